"""The survey of trust: that its truths are right, that it can tell, and a sample of it."""

import collections
import os
import time

import numpy as np
import pytest
from scipy import integrate, stats

import bvsjax as bvs
from benchmarks import blocks, catalogue, listed, quadrature, trust, workers
from benchmarks.blocks import Shape
from benchmarks.quadrature import Slab
from tests.helpers import tiered
from tests.reference.brute import Brute
from tests.reference.integrated import Integrated

SLABS = {
    "normal": (Slab("normal", 0.7, mean=0.2, fixed=True), None),
    "covarying": (Slab("normal", 0.7, correlation=0.6, fixed=True), None),
    "t": (Slab("t", df=7), stats.t(7)),
    "laplace": (Slab("laplace"), stats.laplace),
}
INTEGRALS = [
    *[(family, "normal") for family in blocks.KINDS if family != "gaussian"],
    ("poisson", "covarying"),
    ("logistic", "laplace"),
    ("exponential", "t"),
]


def table_of(family, rows, terms, kind="ordinary", **traits):
    shape = Shape("exact", family, "normal", rows, terms, **traits)
    return blocks.draw_table(np.random.default_rng(0), shape, kind)


@pytest.mark.parametrize("prob", [None, 0.3])
def test_the_quadrature_agrees_with_brute_force(prob):
    table = table_of("gaussian", 40, 5, "twins", factors=True)
    truth = quadrature.solve(table, Slab("normal", 2), prob)
    prior, on_models = bvs.priors.Normal(0.25), catalogue.log_prior(prob)
    exact = listed.Listed.of(brute := Brute(table.X, table.y, prior, on_models, table.terms))
    close = {"rtol": 0, "atol": quadrature.ACCURACY}
    np.testing.assert_allclose(truth.inclusion, exact.inclusion, **close)
    for terms in ([0, 1], [0, 2], [1, 2], [0, 3, 4]):
        np.testing.assert_allclose(truth.any_included(terms), exact.any_included(terms), **close)
    for column, (mean, sd) in enumerate(np.transpose(brute.coef())[1:]):
        values = np.append(0, mean + sd * np.arange(-2, 3))
        np.testing.assert_allclose(
            truth.limits(column, values), exact.limits(column, values), **close
        )


@pytest.mark.parametrize(("family", "name"), tiered(INTEGRALS, quick=[("poisson", "covarying")]))
def test_the_quadrature_agrees_with_importance_sampling(family, name):
    (slab, law), cox = SLABS[name], family == "cox"
    table = table_of(family, 30, 2 if name == "covarying" else 3)
    if family == "negative_binomial":
        # The reference's proposal needs counts that are plainly not Poisson.
        table = table._replace(y=np.random.default_rng(0).geometric(0.1, 30) - 1.0)
    if not cox:
        table = table._replace(weights=1.0 + np.arange(30) % 3)
    truth, trials = quadrature.solve(table, slab, None), family == "logistic"
    reference = Integrated(
        family,
        table.X,
        table.y,
        covariance=slab.scale**2 * (np.eye(2) * 0.4 + 0.6 if slab.correlation else 1),
        mean=slab.mean,
        log_prior=catalogue.log_prior(None),
        weights=1.0 if trials else table.weights,
        extra=table.weights if trials else table.censored,
        slab=law and (lambda coef, used, dispersion: law.logpdf(coef).sum(axis=1)),
        strata=table.strata,
    )
    close = {"rtol": 0, "atol": 2 * quadrature.ACCURACY}  # as the reference has an error too
    np.testing.assert_allclose(truth.inclusion, reference.inclusion, **close)
    for column, draws in enumerate((reference.scaled / reference.spread).T):
        values = reference.coef_mean[1 + column] + reference.coef_sd[1 + column] * np.arange(-2, 3)
        below = reference.weight @ (draws[:, None] < values)
        np.testing.assert_allclose(truth.limits(column, values)[0], below, **close)


def test_the_quadrature_follows_a_narrow_ridge_as_the_intercept_moves():
    shape = Shape("exact", "poisson", "normal", 64, 6)
    case = catalogue.case(catalogue.Entry(7, 62, shape, "rare carriers"))
    # From importance sampling of every model, with 40,000 draws each.
    expected = [1, 0.5231, 0.5235, 0.3422, 0.4048, 0.3606]
    np.testing.assert_allclose(case.inclusion, expected, rtol=0, atol=quadrature.ACCURACY)


@pytest.mark.parametrize("coef", [1e-3, 0.5, 4, 100])
def test_the_horseshoes_density_is_its_scale_mixture(coef):
    scales = np.exp(logs := np.linspace(-20, 20, 801))
    each = stats.norm.pdf(coef, scale=scales) * stats.halfcauchy.pdf(scales) * scales
    found = np.exp(Slab("horseshoe").log_density(np.array(coef)))
    np.testing.assert_allclose(found, integrate.trapezoid(each, logs), rtol=1e-3)


def test_a_truth_that_does_not_settle_says_so():
    with pytest.raises(quadrature.Unsettled, match="differ by"):
        quadrature.solve(table_of("poisson", 12, 1), Slab("horseshoe"), None, accuracy=1e-12)


def test_every_kind_of_number_is_found_wrong_under_another_prior():
    table = table_of("gaussian", 30, 4, "twins")
    truth = quadrature.solve(table, Slab("normal"), 0.5)
    right, wrong = (
        catalogue.Case(blocks.arguments(table, Slab("normal"), prob), truth.inclusion, truth)
        for prob in (0.5, 0.8)
    )
    assert [trust.judge(case, 0)["state"] for case in (right, wrong)] == ["converged", "WRONG"]
    checks = trust.compare(bvs.fit(**wrong.arguments), wrong)
    assert set(checks.check[checks.off]) == set(trust.CHECKS)


def test_an_enumerations_errors_allow_for_skewed_models_of_little_mass():
    shape = Shape("exact", "exponential", "normal", 64, 6, grouped=True, factors=True, shared=False)
    case = catalogue.case(catalogue.Entry(7, 211, shape, "rare carriers"))
    fits = [bvs.fit(**case.arguments, method="exact", seed=seed) for seed in range(4)]
    gaps = np.mean([post.inclusion - case.inclusion for post in fits], axis=0)
    errors = np.mean([post.inclusion_se for post in fits], axis=0) / np.sqrt(len(fits))
    assert np.all(np.abs(gaps) < 4 * np.hypot(errors, case.error))


@pytest.mark.slow
def test_an_enumerations_intervals_are_right_though_its_weights_are_uneven():
    shape = Shape("exact", "probit", "fixed", 64, 6, "float32", factors=True)
    case = catalogue.case(catalogue.Entry(9, 379, shape, "separation"))
    found = trust.judge(case, 379)
    assert (found["method"], found["state"]) == ("exact", "converged"), found["note"]


def test_the_first_problems_are_a_fair_sample():
    shapes = [catalogue.entry(0, number).shape for number in range(1000)]
    every, first = (collections.Counter(s.method for s in shapes[:n]) for n in (1000, 100))
    assert set(every) == {"exact", "informed", "oda", "jump", "kuo_mallick", "mc3"}
    assert all(abs(first[method] - count / 10) <= 3 for method, count in every.items())
    assert {shape.family for shape in shapes[:100]} == set(blocks.KINDS)


def test_a_refusal_and_a_crash_are_counted_and_printed(monkeypatch, capsys):
    errors = iter([bvs.InputError("not this"), ZeroDivisionError("nor that")])

    def fail(*_):
        raise next(errors)

    monkeypatch.setattr(catalogue, "case", lambda entry: "a case")
    monkeypatch.setattr(trust, "judge", fail)
    monkeypatch.setattr(
        workers, "deal", lambda run, batches, *_: [(e, run(e)) for b in batches for e in b]
    )
    assert not trust.main(["1", "2"])
    printed = capsys.readouterr().out
    assert "refused; InputError('not this')" in printed
    assert "crashed; ZeroDivisionError('nor that')" in printed
    assert "Converged: 0.0%" in printed


@pytest.mark.long
def test_a_batch_goes_on_after_its_process_dies_or_hangs():
    died = dict(workers.deal(os._exit, [[3, 4]], 1, 60))
    assert [str(died[code])[-6:] for code in (3, 4)] == ["code 3", "code 4"]
    slept = dict(workers.deal(time.sleep, [[600, 0], [0.1]], 1, 10))
    assert isinstance(slept.pop(600), ChildProcessError)
    assert slept == {0: None, 0.1: None}


@pytest.mark.long
@pytest.mark.parametrize("number", range(30))
def test_a_sample_of_the_survey(number):
    entry = catalogue.entry(0, number)
    found = trust.attempt(entry)
    assert found["state"] == "converged" or (
        found["state"] == "unconverged" and "float32" in found["note"]
    ), found["note"]
    # An enumeration hands over to a sampler if its weights fail.
    assert entry.shape.method in (found["method"], "exact")
