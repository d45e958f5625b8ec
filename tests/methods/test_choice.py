"""Which method runs, and what is said when one cannot."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax import priors
from bvsjax.methods import enumerating, sampling


@pytest.fixture
def chosen(monkeypatch):
    """The name of the method that a fit would run."""

    def stop(method, *_):
        raise LookupError(method.name)

    def choose(columns, **options):
        rng = np.random.default_rng(0)
        with pytest.raises(LookupError) as caught:
            bvs.fit(rng.normal(size=(100, columns)), rng.normal(size=100), **options)
        return str(caught.value)

    monkeypatch.setattr(enumerating.Exact, "_run", stop)
    monkeypatch.setattr(sampling.Sampler, "_run", stop)
    return choose


def test_auto_enumerates_when_that_is_quicker(chosen):
    assert chosen(4) == chosen(26) == chosen(250, max_size=3) == "exact"
    assert chosen(40, always=range(20)) == "exact"
    assert chosen(32, tolerance=0.0005) == "exact"
    assert chosen(32) == chosen(26, max_time=1) == chosen(4, num_chains=64) == "informed"
    assert chosen(60, prior=priors.HyperG(), max_size=20) == chosen(20_000) == "informed"
    assert chosen(4, prior=priors.Cauchy()) == "oda"
    assert chosen(4, prior=priors.FixedNormal(1)) == "jump"
    assert chosen(15, prior=priors.ExpectedPosterior()) == "exact"
    assert chosen(22, prior=priors.ExpectedPosterior()) == "mc3"


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (60, {}, r"1,152,921,504,606,846,976 models.*max_size.*'informed'.*'oda'.*'screen'"),
        (3000, {"prior": priors.BIC()}, r"about 1.23e903 models.*years.*Use method='informed'"),
        (3000, {"max_size": 5}, f"{sum(math.comb(3000, k) for k in range(6)):,} models"),
        (20_000, {"max_size": 1}, "at most 10,000 columns"),
        (23, {"prior": priors.Cauchy()}, r"at most 4,194,304. Use method='oda'\."),
    ],
)
def test_an_enumeration_that_cannot_be_done_is_refused(chosen, columns, options, message):
    with pytest.raises(bvs.InputError, match=message):
        chosen(columns, method="exact", **options)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": priors.GPrior()},
        {"prior": priors.TwoNormal(1, 100)},
        {"max_size": 2},
        {"model_prior": priors.SizeWeights([1] * 5)},
    ],
    ids=str,
)
def test_oda_names_the_methods_that_take_what_it_cannot(chosen, options):
    with pytest.raises(bvs.InputError, match=r"method='oda' cannot be used.*Use method='exact'"):
        chosen(4, method="oda", **options)


@pytest.mark.filterwarnings("ignore:.*binary response")
def test_auto_outside_the_gaussian_family(chosen):
    def choose(share, columns=24, **options):
        rng = np.random.default_rng(0)
        with pytest.raises(LookupError) as caught:
            bvs.fit(rng.normal(size=(200, columns)), rng.random(200) < share, **options)
        return str(caught.value)

    assert choose(0.5, 12, family="probit") == choose(0.5, family="logistic", max_size=3) == "exact"
    assert choose(0.5, 2, family="logistic", num_chains=32) == "jump"
    assert choose(0.5, family="probit") == "oda"
    assert choose(0.05, family="probit") == choose(0.5, family="probit", max_size=9) == "jump"
    assert choose(0.5, family="logistic") == choose(0.5, prior=priors.FixedNormal(1)) == "jump"
    assert choose(0.5, 2, prior=priors.FixedNormal(covariance=np.eye(2))) == "kuo_mallick"


def test_a_problem_that_suits_no_method_gets_each_reason(chosen):
    options = {"prior": priors.Cauchy(), "model_prior": priors.Custom(lambda m: 1 if m[0] else 0)}
    with pytest.raises(bvs.InputError, match=r"8,388,608 models.*cannot trace Custom"):
        chosen(23, **options)
    assert chosen(4, **options) == "exact"
    assert chosen(4, prior=priors.Cauchy(), max_size=2) == "oda"


def test_heredity_prunes_the_tree():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(100, 31))).add_prefix("x")
    formula = "x0 ~ ({})**2".format(" + ".join(table.columns[1:]))
    post = bvs.fit(formula, data=table, heredity=True, max_size=3)
    pairs = list(itertools.combinations(range(30), 2))
    assert post.diagnostics.num_models == 1 + 30 + len(pairs) + 4060 + len(pairs)
    with pytest.raises(bvs.InputError, match=r"at least .* models"):
        bvs.fit(formula, data=table, heredity=True, method="exact")
