"""Singular, saturated, huge and nearly perfect regressions."""

import warnings

import numpy as np
import pytest

import bvsjax as bvs
from bvsjax import priors
from tests.helpers import small_table, split
from tests.reference.brute import Brute, assert_exact

EVEN = priors.Bernoulli(0.5)
G_PRIORS = [priors.GPrior(), priors.ZellnerSiow(), priors.HyperG(), priors.BIC()]
ALL = [priors.Normal(), priors.TwoNormal(0.1, 100), *G_PRIORS]


def fit(X, y, prior, **options):
    return bvs.fit(X, y, prior=prior, model_prior=EVEN, method="exact", **options)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bvs.InputWarning)
        warnings.simplefilter("ignore", bvs.ConvergenceWarning)
        return fit(*arguments, **options)


@pytest.mark.parametrize("prior", G_PRIORS, ids=repr)
@pytest.mark.parametrize("max_size", [None, 3])
def test_a_singular_model_spoils_no_other(prior, max_size):
    X, y = split(small_table())
    X = np.column_stack([X, X[:, 0] - 3 * X[:, 2]])
    with pytest.warns(bvs.InputWarning, match="'x0', 'x2', 'x4' are linearly dependent"):
        post = fit(X, y, prior, max_size=max_size)
    assert post.converged
    assert post.model_probability([0, 2, 4]) == 0
    assert_exact(post, Brute(X, y, prior, lambda m: 0 if m.sum() <= (max_size or 5) else -np.inf))


def test_a_singular_model_on_a_device(compiled):
    X, y = split(small_table())
    X = X[:, [0, 1, 2, 3, 3]]
    with pytest.warns(bvs.InputWarning, match="'x3', 'x4' are linearly dependent"):
        assert_exact(fit(X, y, priors.GPrior()), Brute(X, y, priors.GPrior()))


@pytest.mark.parametrize("prior", G_PRIORS, ids=repr)
def test_saturated_models_are_impossible(prior):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(6, 7)), rng.normal(size=6)
    post = fit(X, y, prior)
    assert post.top_models(200)["size"].max() == 4
    assert_exact(post, Brute(X, y, prior))


def test_dependent_or_too_many_forced_terms_are_refused():
    X, y = split(small_table())
    for columns, rows in [([0, 0, 1], 40), ([0, 1, 2, 3], 4)]:
        with pytest.raises(bvs.InputError, match="No model is possible"):
            fit(X[:rows, columns], y[:rows], priors.GPrior(), always=[0, 1, 2])


@pytest.fixture(scope="module")
def million():
    rng = np.random.default_rng(0)
    return rng.normal(size=(1_000_000, 3)), rng.normal(size=1_000_000)


@pytest.mark.parametrize("prior", ALL, ids=repr)
@pytest.mark.slow
def test_a_million_rows(million, prior):
    X, noise = million
    y = X @ [1, 0.003, 0] + noise
    assert_exact(fit(X, y, prior), Brute(X, y, prior), tolerance=1e-6)


@pytest.mark.parametrize("prior", ALL, ids=repr)
@pytest.mark.parametrize("rows", [50, 1_000_000])
def test_a_nearly_perfect_fit_is_finite_and_right_or_flagged(million, prior, rows):
    X, noise = (values[:rows] for values in million)
    y = X @ [0.8, 0.6, 0] + 1e-6 * noise
    post, brute = quietly(X, y, prior), Brute(X, y, prior)
    assert np.isfinite([post.log_evidence, post.log_bayes_factor([0, 1])]).all()
    assert np.isfinite(post.coef).all(axis=None)
    assert post.inclusion.iloc[:2].min() == pytest.approx(1)
    assert post.top_models(8)["probability"].sum() == pytest.approx(1)
    if post.converged:
        np.testing.assert_allclose(post.inclusion, brute.inclusion, atol=1e-3)
    else:
        assert "rounding" in post.warnings[-1]
    np.testing.assert_allclose(post.coef["sd"].iloc[:3], brute.coef()[1][:3], rtol=0.05)


@pytest.mark.parametrize("prior", ALL, ids=repr)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6, 1e-8])
def test_an_ill_conditioned_design_is_right_or_flagged(prior, dtype, gap):
    X, y = split(small_table())
    X[:, 3] = X[:, 0] + gap * X[:, 3]
    post = quietly(X, y, prior, dtype=dtype)
    error = np.abs(post.inclusion - Brute(X, y, prior).inclusion).max()
    assert post.warnings or error < (1e-6 if dtype == "float64" else 1e-3)
    assert not post.warnings or (prior in G_PRIORS and gap < (1e-4 if dtype == "float64" else 0.1))


@pytest.mark.parametrize("prior", ALL[:3], ids=repr)
def test_extreme_scales_without_standardising(prior):
    X, y = split(small_table())
    X = X * [1e8, 1e-8, 1e8, 1]
    post = quietly(X, y, prior, standardize=False)
    np.testing.assert_allclose(
        post.inclusion,
        Brute(X / X.std(0) if prior in G_PRIORS else X, y, prior, standardize=False).inclusion,
        atol=1e-7,
    )


def test_units_change_only_the_units():
    X, y = split(small_table())
    units = np.array([1e-8, 1e8, 1, 1e-3])
    plain, scaled = fit(X, y, priors.HyperG()), fit(X * units, y * 1e200, priors.HyperG())
    factor = np.append(1e200, 1e200 / units)[:, None]
    np.testing.assert_allclose(scaled.coef, plain.coef * factor, rtol=1e-8)
