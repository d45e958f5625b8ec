"""BIC and AIC in every family, against maxima that a general optimiser finds."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bvsjax as bvs
from bvsjax import priors
from tests.helpers import assert_within_error, tiered
from tests.reference.integrated import log_partial, simulate
from tests.reference.maximised import greatest

EVEN = priors.Bernoulli(0.5)
FAMILIES = ["probit", "negative_binomial", "exponential", "gamma", "cox"]
MODELS = [list(model) for k in range(3) for model in itertools.combinations("ab", k)]

pytestmark = pytest.mark.filterwarnings("ignore:.*dispersed")


def real_table(family):
    """Two terms and one to adjust for, with the options that the family takes."""
    if family == "probit":
        given = bvs.datasets.load("pima_train")
        columns = given.bp, given.skin, given.glu, 1.0 * (given["type"] == "Yes")
    else:
        given = bvs.datasets.load("leukemia")
        columns = np.log(given.wbc), 1.0 * (given.ag == "present"), given.index % 7, given.time
    table = pd.DataFrame(dict(zip("abcy", columns, strict=True)), dtype=float)
    rows = np.arange(len(table))
    options = {"weights": np.linspace(0.5, 2, rows.size), "offset": np.cos(rows) / 3}
    options |= {"censored": rows % 5 == 0} if family in ("exponential", "cox") else {}
    return table, options | ({"strata": rows % 2} if family == "cox" else {})


@pytest.mark.parametrize("prior", [priors.BIC(), priors.AIC()], ids=repr)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_evidence_is_the_penalised_maximum(family, prior, tmp_path):
    table, given = real_table(family)
    post = bvs.fit(
        "y ~ .", table, family=family, prior=prior, model_prior=EVEN, adjust="c", **given
    )
    given["extra"] = given.pop("censored", None)
    fits = [greatest(family, table[[*m, "c"]].values, table.y.values, **given) for m in MODELS]
    cost = np.log(len(table)) / 2 if isinstance(prior, priors.BIC) else 1
    logs = np.array([fit[0] - cost * len(m) for fit, m in zip(fits, MODELS, strict=True)])
    np.testing.assert_allclose(list(map(post.log_bayes_factor, MODELS)), logs - logs[0], atol=1e-5)
    assert post.log_evidence == pytest.approx(special.logsumexp(logs - logs[0], b=0.25), abs=1e-5)

    slopes = [dict(zip(m, fit[1], strict=False)) for fit, m in zip(fits, MODELS, strict=True)]
    truth = (mass := special.softmax(logs)) @ pd.DataFrame(slopes).fillna(0)
    np.testing.assert_allclose(post.coef["mean"][["a", "b"]], truth, rtol=1e-3)
    sigma, truths = post.sample(20_000).sigma, np.sqrt([fit[2] for fit in fits])
    assert np.abs(np.subtract.outer(np.unique(sigma), truths)).min(axis=1).max() < 1e-3
    assert np.mean(sigma) == pytest.approx(mass @ truths, rel=2e-3)

    post.save(tmp_path / "result")
    again, rows = bvs.load(tmp_path / "result"), {"offset": given["offset"]}
    assert again.summary() == post.summary()
    assert "Noise prior" not in post.summary()
    np.testing.assert_array_equal(again.predict(table, **rows), post.predict(table, **rows))


def test_cox_deviations_are_those_of_the_information_even_with_many_ties():
    X, y, censored = simulate("cox", rows=200, coef=(0.8,))
    y, ones = np.ceil(y), np.ones(200)
    post = bvs.fit(X, y, family="cox", censored=censored, prior=priors.BIC())
    (mean,), (sd,) = post.coef["mean"], post.coef["sd"]
    assert mean == pytest.approx(greatest("cox", X, y, extra=censored)[1][0], rel=1e-5)
    heights = log_partial(np.outer(mean + np.array([-1e-3, 0, 1e-3]), X), y, censored, ones, ones)
    assert sd == pytest.approx(1e-3 / np.sqrt(heights @ [-1, 2, -1]), rel=1e-4)


@pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")
def test_columns_that_are_alike_within_strata_are_dependent():
    table, given = real_table("cox")
    table = table.assign(d=table.a + 3 * given["strata"])
    post = bvs.fit("y ~ a + b + d", table, family="cox", prior=priors.AIC(), **given)
    assert post.log_bayes_factor(["a", "d"]) == -np.inf
    assert post.log_bayes_factor("a") == pytest.approx(post.log_bayes_factor("d"))


def even_counts(rows):
    """Counts that vary less than Poisson's would, in every model."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 3))
    return X, rng.binomial(12, special.expit(X @ [4, 2, 0] / np.sqrt(rows) / 2))


@pytest.mark.parametrize("rows", tiered([80, 20_000], [80], [20_000]))
def test_a_negative_binomial_whose_dispersion_vanishes_is_poisson(rows):
    post, plain = (
        bvs.fit(*even_counts(rows), family=family, prior=priors.AIC())
        for family in ("negative_binomial", "poisson")
    )
    assert post.log_evidence == pytest.approx(plain.log_evidence, abs=1e-5)
    np.testing.assert_allclose(post.inclusion, plain.inclusion, atol=1e-5)
    assert np.max(post.sample(100).sigma) < 1e-3


@pytest.mark.parametrize("family", ["probit", "negative_binomial", "exponential", "cox"])
@pytest.mark.filterwarnings("ignore:The outcomes are separated")
def test_a_level_with_no_events_has_no_maximum(family):
    table, given = real_table(family)
    censored = given.get("censored")
    none = table.index % 10 == 0
    table = table.assign(s=none * 1.0, y=table.y.mask(none & (censored is None), 0))
    with pytest.warns(bvs.InputWarning, match="no maximum.*smallest holds 's'"):
        post = bvs.fit("y ~ .", table, family=family, prior=priors.BIC(), censored=censored)
    assert post.inclusion["s"] == 0 < post.inclusion["a"]


@pytest.mark.parametrize(
    ("family", "dtype"),
    tiered(
        itertools.product([*FAMILIES, "vanishing"], ["float64", "float32"]),
        slow=[("negative_binomial", "float64"), ("cox", "float32")],
    ),
)
def test_the_sampler_agrees_with_the_enumeration(family, dtype):
    if family == "vanishing":
        X, y = even_counts(80)
        table, given = pd.DataFrame(X, columns=list("abc")).assign(y=y), {}
        family = "negative_binomial"
    else:
        table, given = real_table(family)
    given |= {"family": family, "prior": priors.BIC(), "adjust": "c", "dtype": dtype}
    exact, post = (bvs.fit("y ~ a * b", table, method=m, **given) for m in ("exact", "jump"))
    assert_within_error(post.inclusion, exact.inclusion, post.inclusion_se)
    se, columns = post.diagnostics.by_column["se"], post.diagnostics.by_column.index
    assert_within_error(post.coef["mean"][columns], exact.coef["mean"][columns], se)
    np.testing.assert_allclose(post.coef["sd"], exact.coef["sd"], rtol=0.08)
    sigmas = [np.mean(fit.sample(4000).sigma) for fit in (post, exact)]
    assert sigmas[0] == pytest.approx(sigmas[1], abs=0.01)


def test_a_level_whose_times_are_all_censored_is_said_to_have_no_event():
    level, times = np.arange(60) % 3 == 0, np.random.default_rng(0).exponential(size=60)
    with pytest.warns(bvs.InputWarning) as said:
        bvs.fit(1.0 * level, times, family="exponential", censored=level, prior=bvs.priors.BIC())
    assert any("no event in its 20 rows" in str(warning.message) for warning in said)
