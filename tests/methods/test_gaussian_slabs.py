"""Enumeration in the Gaussian family, under the slabs that give its evidence no closed form."""

import functools

import numpy as np
import pytest
from scipy import special, stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.prediction import weighed
from tests.helpers import FALSE_ALARM, assert_within_error, tiered
from tests.methods.test_combinations import DENSITIES
from tests.reference.integrated import Integrated, simulate

EVEN = priors.Bernoulli(0.5)
exact = functools.partial(bvs.fit, method="exact", model_prior=EVEN)


def test_hald_has_its_known_probabilities():
    hald = bvs.datasets.load("hald")
    post = exact("y ~ .", hald, prior=priors.Cauchy())
    assert_within_error(post.inclusion, [0.996, 0.810, 0.411, 0.705], post.inclusion_se, 0.003)
    noise = priors.InverseGamma(0.005, 0.005)
    post = exact("y ~ .", hald, prior=priors.FixedNormal(4), noise_prior=noise, standardize=False)
    assert_within_error(post.inclusion, [0.9886, 0.7796, 0.1538, 0.3131], post.inclusion_se, 1e-4)


@pytest.mark.parametrize(
    "prior",
    [
        priors.Cauchy(scale=0.2),
        priors.StudentT(4, scale=3),
        priors.Laplace(scale=0.3),
        priors.Horseshoe(scale=4),
        priors.FixedNormal(covariance=0.2 + 0.3 * np.eye(3), mean=0.2),
    ],
    ids=lambda prior: type(prior).__name__,
)
@pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")
def test_each_slab_and_its_scale_match_the_reference(prior, tmp_path):
    X, y, _ = simulate("gaussian", rows=25)
    y, weights = 3 * y, np.linspace(0.5, 1.5, 25)

    def slab(coef, used, dispersion):
        scale = prior.scale * np.sqrt(dispersion[:, None])
        return np.sum(DENSITIES[type(prior).__name__](coef / scale) - np.log(scale), axis=1)

    fixed = isinstance(prior, priors.FixedNormal)
    own = {"covariance": 0.2 + 0.3 * np.eye(3), "mean": 0.2} if fixed else {"slab": slab}
    truth = Integrated("gaussian", X, y, weights=weights, noise=(2, 5), **own)
    post = exact(X, y, prior=prior, weights=weights, noise_prior=priors.InverseGamma(2, 5))
    assert_within_error(post.inclusion, truth.inclusion, post.inclusion_se, 2e-3)
    logs, factor = np.log(truth.probability / truth.probability[0]), post.log_bayes_factor([0, 1])
    assert_within_error(factor, logs[6], factor.se, 0.01)
    assert_within_error(
        post.log_evidence, special.logsumexp(logs, b=1 / 8), post.log_evidence.se, 0.01
    )
    errors = post.diagnostics.by_column
    assert_within_error(post.coef["mean"][1:], truth.coef_mean[1:], errors["se"], 3e-3)
    np.testing.assert_allclose(post.coef["sd"], truth.coef_sd, rtol=0.05)
    np.testing.assert_allclose(errors["ess"], (post.coef["sd"][1:] / errors["se"]) ** 2)
    sigma = truth.weight @ np.exp(truth.log_dispersion / 2)
    assert np.mean(post.sample(20_000).sigma) == pytest.approx(sigma, rel=0.01)

    post.save(tmp_path / "result")
    again = bvs.load(tmp_path / "result")
    assert again.summary() == post.summary()
    np.testing.assert_array_equal(again.predict(X, "median"), post.predict(X, "median"))
    np.testing.assert_allclose(
        post.predict(X), truth.coef_mean[0] + X @ truth.coef_mean[1:], atol=0.06
    )


@pytest.mark.parametrize("slab", tiered(["cauchy", "fixed"], slow=["cauchy", "fixed"]))
def test_the_errors_are_honest(slab):
    prior = priors.Cauchy() if slab == "cauchy" else priors.FixedNormal(10)
    fits = [exact("y ~ .", bvs.datasets.load("hald"), prior=prior, seed=seed) for seed in range(24)]
    low, high = stats.chi2.ppf([FALSE_ALARM / 10, 1 - FALSE_ALARM / 10], 23) / 23
    values = [[*post.inclusion, post.log_evidence] for post in fits]
    errors = [[*post.inclusion_se, post.log_evidence.se] for post in fits]
    ratio = np.var(values, axis=0, ddof=1) / np.mean(np.square(errors), axis=0)
    assert np.all((low < ratio) & (ratio < high))


def test_either_of_two_equal_columns_can_carry_a_large_effect():
    """The sum of two Cauchy coefficients is Cauchy, with twice the scale."""
    X, y, _ = simulate("gaussian", coef=(40,))
    both = exact(X[:, [0, 0]], y, prior=priors.Cauchy()).log_bayes_factor([0, 1])
    one = exact(X, y, prior=priors.Cauchy(scale=2)).log_bayes_factor([0])
    assert_within_error(both, one, np.hypot(both.se, one.se))
    assert both.se < 0.1


def test_cross_products_serve_as_well_as_rows():
    X, y, _ = simulate("gaussian")
    X, y = X - X.mean(axis=0), y - y.mean()
    rows = exact(X, y, prior=priors.Horseshoe())
    gram = bvs.fit_gram(X.T @ X, X.T @ y, y @ y, 60, prior=priors.Horseshoe(), **exact.keywords)
    np.testing.assert_allclose(gram.inclusion, rows.inclusion, atol=1e-9)


@pytest.mark.parametrize("slab", tiered(["horseshoe", "fixed"], slow=["horseshoe"]))
def test_the_samplers_agree_with_weights_and_adjust(slab):
    table = np.log(bvs.datasets.load("uscrime").drop(columns="So"))
    options = {"weights": np.linspace(1, 4, 47), "adjust": ["M", "Pop"], "model_prior": EVEN}
    options["prior"] = priors.FixedNormal(0.3) if slab == "fixed" else priors.Horseshoe(scale=0.5)
    formula = "y ~ Ed + Po1 + Po2 + NW + U2 + GDP + Ineq + Prob"
    post, sampled = (bvs.fit(formula, table, method=m, **options) for m in ("exact", "auto"))
    assert sampled.method == ("jump" if slab == "fixed" else "oda")
    errors = np.hypot(post.inclusion_se, sampled.inclusion_se)
    assert_within_error(post.inclusion, sampled.inclusion, errors)
    se = np.hypot(post.diagnostics.by_column["se"], sampled.diagnostics.by_column["se"])
    assert_within_error(post.coef["mean"][se.index], sampled.coef["mean"][se.index], se)
    np.testing.assert_allclose(post.coef["sd"], sampled.coef["sd"], rtol=0.06)
    assert sampled.log_bayes_factor("Ed") == pytest.approx(post.log_bayes_factor("Ed"))


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"prior": priors.Cauchy()}, "method='oda'"),
        ({"prior": priors.FixedNormal(1)}, "method='jump'"),
        ({"prior": priors.FixedNormal(covariance=np.eye(3))}, "method='kuo_mallick'"),
        (
            {"prior": priors.Cauchy(), "model_prior": priors.Custom(lambda m: 1 if m[0] else 0)},
            "another prior",
        ),
    ],
)
def test_a_failure_advises_what_the_call_would_accept(options, advice, monkeypatch):
    monkeypatch.setattr("bvsjax.runtime.weighing._MOST_PAIRS", 2**12)
    with pytest.warns(bvs.ConvergenceWarning, match=f"use {advice}"):
        exact(*simulate("gaussian")[:2], tolerance=1e-6, **options)


def test_uneven_weights_add_draws_to_the_first_ones(monkeypatch):
    weighted, made = weighed._weighted, []

    def uneven(*arguments):
        values, weights, *rest = weighted(*arguments)
        weights[:] = np.resize([2.5, 0, 0, 0, 2.5], len(weights))
        values[:, 0] = len(made)
        made.append(len(weights))
        return values, weights, *rest

    monkeypatch.setattr(weighed, "_weighted", uneven)
    X, y, _ = simulate("gaussian")
    post = exact(X, y, prior=priors.Cauchy())
    assert made[0] == made[1]
    assert post.coef["mean"]["x0"] == pytest.approx(0.5 * y.std() / X[:, 0].std())


@pytest.mark.long
def test_no_bayes_factor_is_made_from_one_filling_of_the_missing_cells():
    X, y, _ = simulate("gaussian")
    X[::9, 0] = np.nan
    with pytest.raises(bvs.InputError, match="imputed cells"):
        bvs.fit(X, y, missing="impute").log_bayes_factor([0])


@pytest.mark.parametrize(("seed", "both"), [(0, [0.692, 0.808]), (1, [0.899, 0.601])])
@pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")
def test_either_of_two_twins_can_hold_a_large_effect(seed, both):
    # The values are from quadrature over the two variances, on a grid of 281² points.
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 2)) @ [[1, 1], [0, 0.01]]
    post = exact(X, 30 * X[:, 0] + rng.normal(size=100), prior=priors.StudentT(10, scale=0.05))
    assert post.converged
    assert_within_error(post.inclusion, both, post.inclusion_se, 1e-3)
