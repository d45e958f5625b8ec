"""Against sums over the missing cells, of their prior times each model's evidence."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.design.building import build
from bvsjax.methods.imputing import Imputing
from docs.generate import job_of
from tests.helpers import assert_within_error, tiered

fit = functools.partial(bvs.fit, missing="impute", model_prior=priors.Bernoulli(0.5))
GRID = np.linspace(-7, 7, 57)


def standard(X):
    return (X - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0)


def row_covariance(W):
    return np.eye(len(W)) + 100 + W @ W.T


def log_matrix_t(U, W):
    """Of variables by (case, row, variable), with B and Σ integrated out."""
    squares = np.eye(count := U.shape[2]) + U.mT @ np.linalg.inv(row_covariance(W)) @ U
    return -(len(W) + count + 1) / 2 * np.linalg.slogdet(squares)[1]


def gaussian(X, y, groups, log_prior, weights=None):
    """Inclusion and mean coefficients under Normal(1), from designs by (case, row, column)."""
    w = np.ones(len(y)) if weights is None else weights
    X, y = ((v - np.average(v, -2, w)[..., None, :]) * w[:, None] ** 0.5 for v in (X, y[:, None]))
    models, logs, means = np.array([*itertools.product([0, 1], repeat=max(groups) + 1)]), [], []
    for model in models:
        Z = X * model[groups]
        matrix, cross = Z.mT @ Z + np.eye(len(groups)), Z.mT @ y
        means.append(coef := np.linalg.solve(matrix, cross))
        left = np.sum(y * y) - np.sum(coef * cross, axis=(1, 2))
        logs.append(log_prior - np.linalg.slogdet(matrix)[1] / 2 - (len(y) - 1) / 2 * np.log(left))
    mass = special.softmax(logs)
    return mass.sum(axis=1) @ models, np.einsum("mc,mcj->j", mass, np.array(means)[..., 0])


def check(post, truth, X, slack=1e-4):
    assert_within_error(post.inclusion, truth[0], post.inclusion_se, slack)
    se, unit = post.diagnostics.by_column["se"], np.nanstd(X, axis=0)
    assert_within_error(post.coef["mean"][se.index] * unit, truth[1], se * unit, slack)


def numeric_case():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 3)) + rng.normal(size=(12, 1))
    y = 3 + 0.7 * X[:, 1] + rng.normal(size=12)
    y[0], X[0, 1], X[1, 2] = 8, np.nan, np.nan
    return X, y


def test_numeric_cells_against_quadrature(tmp_path):
    X, y = numeric_case()
    cases = np.repeat(standard(X)[None], GRID.size**2, axis=0)
    cases[:, 0, 1], cases[:, 1, 2] = np.reshape(np.meshgrid(GRID, GRID), (2, -1))
    log_prior = log_matrix_t(cases[..., 1:], cases[0, :, :1])
    post = fit(X, y, tolerance=0.002)
    check(post, gaussian(cases, y, [0, 1, 2], log_prior), X)
    assert "missing at random" in " ".join(post.summary().split())
    post.save(tmp_path / "saved")
    pd.testing.assert_frame_equal(
        bvs.load(tmp_path / "saved").predict_interval(X), post.predict_interval(X)
    )
    assert len(post.plot_residuals().collections[0].get_offsets()) == 10


@pytest.mark.long
def test_a_factor_of_three_levels_against_draws_from_its_prior():
    rng, levels, y = (
        np.random.default_rng(0),
        np.array([0, 1, 1, 2, 2]),
        np.array([0, 2, 3, 0.5, -1, 2.6]),
    )
    mass = np.zeros(3)
    for _ in range(8):
        count = 500_000
        roots = np.linalg.inv(np.linalg.cholesky((Z := rng.normal(size=(count, 2, 3))) @ Z.mT))
        mean = 1.5 * rng.normal(size=(count, 1, 2))  # in place of the prior's 10, with weights
        U = (mean + rng.normal(size=(count, 6, 2))) @ roots
        drawn = np.where(U.max(axis=2) > 0, U.argmax(axis=2) + 1, 0)
        weights = np.exp(np.sum(mean**2, axis=(1, 2)) * (1 / 1.5**2 - 0.01) / 2)
        mass += np.bincount(drawn[:, 5], weights * np.all(drawn[:, :5] == levels, axis=1), 3)
    X = np.vstack([np.eye(3)[levels, 1:], [np.nan] * 2])
    cases = np.array([np.vstack([X[:5], last]) for last in np.eye(3)[:, 1:]])
    truth = gaussian((cases - np.nanmean(X, 0)) / np.nanstd(X, 0), y, [0, 0], np.log(mass))
    post = fit(pd.DataFrame({"g": [*"abbcc", None]}), y, tolerance=0.002)
    check(post, truth, X, slack=0.01)


@pytest.mark.parametrize("family", tiered(["logistic", "probit"], slow=["logistic"]))
def test_a_binary_response_and_a_binary_predictor_against_quadrature(family):
    x = np.array([0, 0, 0, 0, 1, 1, 1, 1, 1, 0, np.nan, np.nan, np.nan])
    y, offset = np.array([0, 0, 0, 1, 1, 1, 1, 0, 1, 0, 1, 1, 0]), np.linspace(-0.3, 0.3, 13)
    log_cdf, fine = (
        special.log_expit if family == "logistic" else special.log_ndtr,
        np.linspace(-9, 9, 181),
    )
    mass = np.zeros((2, fine.size))
    for cells in itertools.product([0, 1], repeat=3):
        full = np.append(x[:10], cells)
        latent = fine[:, None, None] + np.outer(fine, standard(offset))
        chance = special.ndtr(latent * (2 * full - 1)).prod(axis=2)
        prior = stats.norm.pdf(fine, 0, 10) @ chance @ stats.norm.pdf(fine)
        eta = fine[:, None, None] + np.outer(fine, (full - np.nanmean(x)) / np.nanstd(x)) + offset
        likelihood = prior * np.exp(log_cdf(eta * (2 * y - 1)).sum(axis=2)).sum(axis=0)
        mass += likelihood * [fine == fine[90], 0.1 * stats.norm.pdf(fine)]
    post = fit(x[:, None], y, family=family, offset=offset, tolerance=0.002)
    check(post, (mass[1].sum() / mass.sum(), mass[1] @ fine / mass.sum()), x[:, None])


SLABS = {
    "Cauchy": priors.Cauchy(),
    "FixedNormal": priors.FixedNormal(0.5, mean=0.3),
    "Normal": priors.Normal(0.3),
}


@pytest.mark.parametrize("name", tiered(SLABS))
def test_a_hole_in_a_row_of_no_weight_changes_nothing(name):
    X, y = numeric_case()
    X, weights = np.where(np.arange(12)[:, None] == 1, X, np.nan_to_num(X)), np.arange(2.0, 14)
    weights[1] = 1e-9
    options = {"prior": SLABS[name], "weights": weights, "tolerance": 0.003}
    post, truth = fit(X, y, **options), fit(np.nan_to_num(X), y, missing="drop", **options)
    assert_within_error(
        post.inclusion, truth.inclusion, np.hypot(post.inclusion_se, truth.inclusion_se)
    )
    np.testing.assert_allclose(post.coef, truth.coef, atol=0.15 * truth.coef["sd"].max())


@pytest.mark.slow
def test_an_interaction_and_adjust_against_quadrature():
    rng = np.random.default_rng(3)
    x, z, age = rng.normal(size=(3, 16)) + rng.normal(size=16) + [[2], [0], [5]]
    y = 0.4 * x * z + 2 * age + rng.normal(size=16)
    x[:2], y[0] = np.nan, y[0] + 3
    cases = np.repeat([x], GRID.size**2, axis=0)
    cases[:, :2] = np.nanmean(x) + np.nanstd(x) * np.reshape(np.meshgrid(GRID, GRID), (2, -1)).T
    X = np.column_stack([x, z, x * z])
    cases = (np.stack([cases, 0 * cases + z, cases * z], 2) - np.nanmean(X, 0)) / np.nanstd(X, 0)
    # The complete column is standardised once `age` has been taken out of it.
    flat = np.linalg.qr(np.column_stack([np.ones(16), age]), "complete")[0]
    W = standard(np.column_stack([age, flat[:, 2:] @ (z @ flat[:, 2:])]))
    # Rows that are orthogonal to the flat columns, turned so that `gaussian` finds them centred.
    turn = linalg.helmert(15).T @ flat[:, 2:].T
    truth = gaussian(turn @ cases, turn @ y, [0, 1, 2], log_matrix_t(cases[..., :1], W))
    table = pd.DataFrame({"x": x, "z": z, "age": age, "y": y})
    post = fit("y ~ x * z", data=table, adjust="age", tolerance=0.002)
    check(post, truth, X)
    # Under flat priors the mean residual is orthogonal to `age`, whatever the cells are.
    line = post.coef["mean"]
    plain = line["Intercept"] + X @ line[["x", "z", "x:z"]] + age * line["age"]
    np.testing.assert_allclose(post.predict(table)[2:], plain[2:], atol=1e-8)
    assert abs(line["age"] - 2) < 3 * post.coef["sd"]["age"]


def log_poisson(eta, y, censored):
    """With the flat intercept integrated out."""
    return eta @ y - y.sum() * special.logsumexp(eta, axis=-1)


def log_negative_binomial(eta, y, censored):
    level, log_size = np.linspace(-4, 6, 41)[:, None, None], np.linspace(-5, 12, 18)[:, None]
    mean, size = np.exp(eta[..., None, None, :] + level), np.exp(log_size)
    logs = stats.nbinom.logpmf(y, size, size / (size + mean)).sum(axis=-1)
    return special.logsumexp(logs - log_size[:, 0] ** 2 / 50, axis=(-1, -2))


def log_cox(eta, y, censored):
    """With Efron's correction for the ties."""
    total, hazard = eta @ ~censored, np.exp(eta)
    for time in np.unique(y[~censored]):
        tied = (y == time) & ~censored
        for gone in np.arange(tied.sum()) / tied.sum():
            total -= np.log(hazard @ ((y >= time) - gone * tied))
    return total


LIKELIHOODS = {"poisson": log_poisson, "negative_binomial": log_negative_binomial, "cox": log_cox}
SAMPLED = [*((family, "auto") for family in LIKELIHOODS), ("cox", "geweke")]


@pytest.mark.parametrize(
    ("family", "method"), tiered([*SAMPLED, ("poisson", "kuo_mallick")], slow=[("cox", "auto")])
)
def test_counts_and_times_against_quadrature(family, method):
    x = np.array([np.nan, -1.2, 0.3, 1.1, -0.4, 0.8, -0.9, 0.1, 1.6, -0.2, 0.5, -1.5])
    y = np.array([9.0, 2, 3, 3, 1, 4, 3, 2, 4, 4, 1, 2])
    censored, slopes = np.arange(12) % 4 == 3, np.linspace(-4, 4, 81)
    cases = np.repeat([standard(x)], GRID.size, axis=0)
    cases[:, 0] = GRID
    logs = LIKELIHOODS[family](slopes[:, None, None] * cases, y, censored)
    mass = special.softmax(logs + log_matrix_t(cases[..., None], np.zeros((12, 0)))).sum(axis=1)
    slab = 0.1 * stats.norm.pdf(slopes) * mass
    truth = np.array([slab.sum(), slab @ slopes]) / (slab.sum() + mass[40])
    options = {"censored": censored} if family == "cox" else {}
    post = fit(x[:, None], y, family=family, method=method, tolerance=0.002, **options)
    check(post, truth, x[:, None], slack=1e-3)


@pytest.mark.parametrize("formula", ["x * g * z", "g + g:z + x + C(k) * x", "log(w) * g"])
def test_interactions_are_the_products_that_the_formula_makes(formula):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(2000, 5, (90, 4)), columns=[*"xzwy"])
    table = table.assign(g=rng.choice([*"abc"], 90), k=rng.choice(3, 90))
    holed = table.assign(**{name: table[name].mask(rng.random(90) < 0.1) for name in "xgwk"})
    products = build(f"y ~ {formula}", None, holed, missing="impute")[0].incomplete.products
    X = build(f"y ~ {formula}", None, table)[1].rows.X
    rebuilt = np.where(np.isin(range(X.shape[1]), products.column), np.nan, X)
    products.fill(rebuilt)
    np.testing.assert_allclose(rebuilt, X, rtol=1e-7, atol=1e-3)


@pytest.mark.long
def test_chains_start_from_different_imputations(x64):
    X, y = numeric_case()
    table = pd.DataFrame(X, columns=[*"abc"]).assign(y=y)
    kernel = Imputing()._build(job_of("y ~ .", table, missing="impute").problem, np.dtype(float))
    cells = jax.vmap(kernel.init)(jax.random.split(jax.random.key(0), 64)).variables
    spread = np.std(cells, axis=0)
    np.testing.assert_array_equal(spread > 0.7, np.isnan(X[:, 1:].T))
    assert np.all(spread[~np.isnan(X[:, 1:].T)] < 1e-12)


@pytest.mark.parametrize(("column", "count"), tiered([(-1, 1), (2, 1), (2, 8)], slow=[(-1, 1)]))
@pytest.mark.filterwarnings("ignore::bvsjax.ConvergenceWarning", "ignore::bvsjax.InputWarning")
def test_blank_cells_hide_no_terms_that_matter_only_together(column, count):
    rng = np.random.default_rng(2)
    X, signal = rng.normal(size=(40, 60)), rng.normal(size=40)
    X[:, 5] = X[:, :5].sum(axis=1) + 0.2 * signal
    X[:count, column], y = np.nan, signal + 0.08 * rng.normal(size=40)
    post = bvs.fit(X, y, prior=priors.Normal(0.001), missing="impute", max_size=12, max_time=60)
    # Those six terms are better than none by over 20 in logs, even on the complete rows alone.
    assert post.converged or column == 2
    assert post.inclusion[:6].min() > (0.99 if post.converged else 0.1)


@pytest.mark.long
def test_the_prior_is_checked_against_the_completed_table():
    X, y = numeric_case()
    with pytest.warns(bvs.InputWarning, match="far too narrow"):
        fit(X, 0.01 * y + 50 * X[:, 0], tolerance=0.02)


def test_new_rows_average_over_what_they_lack():
    rng = np.random.default_rng(0)
    a, g = rng.normal(size=4000), rng.random(4000) < 0.3
    b = 0.6 * a + 0.8 * rng.normal(size=4000)
    table = pd.DataFrame({"a": a, "b": b, "g": np.where(g, "v", "u")})
    post = fit(table, 2 * b + 20 * g + 0.1 * rng.normal(size=4000), prior=priors.GPrior())
    found = post.predict_interval({"a": [1, 1], "b": [np.nan, 0], "g": ["u", None]}, 0.9)
    np.testing.assert_allclose(found.iloc[0], 1.2 + np.array([0, -1, 1]) * 1.645 * 1.6, atol=0.12)
    np.testing.assert_allclose(found.iloc[1], [6, -0.15, 20.1], atol=0.5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + I(a**2)", {}, "'a' has missing values, and makes several columns"),
        ("y ~ a:b + a:c", {}, "'a' has missing values, and makes several columns"),
        ("y ~ .", {"prior": priors.GPrior()}, "depends on the missing cells"),
        ("y ~ .", {"method": "exact"}, "Use method='informed'"),
        ("I(y > 0) ~ .", {"family": "poisson", "weights": 2}, "cells of their own"),
    ],
)
def test_what_cannot_be_imputed_is_named(table, formula, options, message):
    table.loc[0, "a"] = np.nan
    with pytest.raises(bvs.InputError, match=message):
        fit(formula, data=table, **options)


@pytest.mark.long
def test_a_predictor_that_differs_by_stratum_keeps_its_effect():
    rng = np.random.default_rng(1)
    s, e, noise = rng.integers(0, 2, 400), *rng.normal(size=(2, 400))
    table = pd.DataFrame({"s": s, "x": 3 * s + e, "z": 0.6 * e + 0.8 * noise})
    table["t"] = rng.exponential(size=400) / np.exp(0.8 * e)
    table["x"] = table.x.mask(rng.random(400) < 0.4)
    post = fit("t ~ x + z", table, family="cox", strata="s", tolerance=0.02)
    assert post.coef.loc["x", "lower"] < 0.8 < post.coef.loc["x", "upper"]
    # A row that lacks x is an ordinary member of its stratum, whose median time is log 2.
    new = pd.DataFrame({"s": [0, 1], "x": np.nan, "z": 0.0})
    np.testing.assert_allclose(post.predict_survival(new, [np.log(2)])["mean"], 0.5, atol=0.1)


@pytest.mark.long
def test_a_predictor_that_grows_with_the_offset_is_imputed_from_it():
    rng = np.random.default_rng(1)
    o, e, z = rng.normal(size=(3, 600)) * [[1.5], [0.5], [1]]
    table = pd.DataFrame({"o": o, "x": o + e, "z": z, "y": rng.poisson(np.exp(1.4 * o + 0.4 * e))})
    table["x"] = table.x.mask(rng.random(600) < 0.5)
    post = fit("y ~ x + z", table, family="poisson", offset="o", tolerance=0.02)
    new = pd.DataFrame({"o": [-2.0, 2.0], "x": np.nan, "z": 0.0})
    np.testing.assert_allclose(post.predict(new, scale="link"), 1.4 * new.o, atol=0.2)


@pytest.mark.parametrize(
    ("adjust", "holed"), [(None, False), pytest.param("w", True, marks=pytest.mark.long)]
)
def test_a_new_row_s_interactions_are_products_of_what_it_lacks(adjust, holed):
    rng = np.random.default_rng(1)
    g, (x, noise, w, e) = rng.integers(0, 2, 400), rng.normal(size=(4, 400))
    table = pd.DataFrame({"g": np.array(["a", "b"])[g], "x": x, "z": x + 0.3 * noise, "w": w + g})
    table = table.assign(y=3 * g * x + 0.5 * e, x=table.x.mask(holed & (rng.random(400) < 0.3)))
    post = fit("y ~ x * g + z + w", table, prior=priors.Normal(0.01), adjust=adjust, tolerance=0.02)
    new = pd.DataFrame({"g": ["a", "b"], "x": np.nan, "z": 2.0, "w": 1.0})
    found = post.predict_interval(new, kind="mean")
    np.testing.assert_allclose(found["mean"], [0, 6 / 1.09], atol=0.3)
    assert np.ptp(found.iloc[0]) < 1 < np.ptp(found.iloc[1])


@pytest.mark.long
def test_closely_matched_pairs_are_imputed_as_close():
    rng = np.random.default_rng(0)
    pair, x = np.arange(400) // 2, rng.normal(size=400)
    first = rng.random(200) < special.expit(x[::2] - x[1::2])
    x = np.where(rng.random(400) < 0.25, np.nan, x + 6 * rng.normal(size=200)[pair])
    options = {"family": "cox", "strata": pair, "censored": ~np.c_[first, ~first].ravel()}
    post = fit(x[:, None], np.ones(400), tolerance=0.02, **options)
    holes = post._problem.holes
    # A cell's error about its partner has the deviation of a true difference, which is √2.
    lone = np.isnan(x) & ~np.isnan(partner := x.reshape(-1, 2)[:, ::-1].ravel())
    drawn = post._problem.data.mean[0] + holes.drawn * post._problem.data.scale[0]
    gaps = drawn[:, lone[np.isnan(x)]] - partner[lone]
    assert gaps.std() == pytest.approx(2**0.5, rel=0.25)
