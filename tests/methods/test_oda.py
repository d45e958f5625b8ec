"""ODA against published values and brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvsjax as bvs
from bvsjax import priors
from tests import helpers
from tests.helpers import assert_matches, assert_within_error, fit_oda, split, tiered
from tests.reference.brute import under_normal
from tests.reference.rejection import posterior_draws

EVEN = priors.Bernoulli(0.5)
FORMS = [bvs.ODA(form="collapsed"), bvs.ODA(form="uncollapsed")]
both_forms = pytest.mark.parametrize("method", FORMS, ids=lambda method: method.form)

# The uncollapsed form takes many times as long to reach an error.
TOLERANCE = {"collapsed": 0.001, "uncollapsed": 0.004}

HALD = [0.990296, 0.825277, 0.426948, 0.846516]
CRIME = {
    EVEN: ".870776 .318116 .982729 .780954 .616528 .215178 .201887 .350509 .852687 .250521 "
    ".602021 .503021 .996636 .930646 .420593",
    priors.BetaBinomial(1, 1): ".946985 .584536 .991459 .877007 .780433 .525279 .501981 .616323 "
    ".929873 .539550 .814752 .746826 .998391 .969717 .679702",
}


def test_the_reference_gives_the_published_values():
    exact = under_normal(*split(bvs.datasets.load("hald")), prob=0.5)
    np.testing.assert_allclose(exact.inclusion, HALD, atol=5e-7)


@both_forms
@pytest.mark.parametrize(
    ("prior", "truth", "slack"),
    [(priors.Normal(1), HALD, 1e-6), (priors.Cauchy(), [0.996, 0.810, 0.411, 0.705], 0.003)],
)
def test_hald(method, prior, truth, slack):
    data = bvs.datasets.path("hald")
    post = fit_oda(
        "y ~ .",
        data=data,
        prior=prior,
        model_prior=EVEN,
        method=method,
        tolerance=TOLERANCE[method.form],
    )
    assert_within_error(post.inclusion, truth, post.inclusion_se, slack)


@pytest.mark.parametrize(
    ("method", "model_prior"),
    tiered(itertools.product(FORMS, CRIME), slow=list(zip(FORMS, CRIME, strict=True))),
    ids=repr,
)
def test_crime(method, model_prior):
    table = helpers.crime()
    post = fit_oda(
        "y ~ .",
        data=table,
        model_prior=model_prior,
        method=method,
        tolerance=TOLERANCE[method.form],
    )
    assert_within_error(
        post.inclusion, np.fromstring(CRIME[model_prior], sep=" "), post.inclusion_se
    )


@pytest.mark.parametrize("seed", tiered([0, 1], slow=[0]))
def test_nott_kohn(seed):
    X, y = helpers.nott_kohn(seed)
    exact = under_normal(X, y, prob=0.5)
    for method in [*FORMS, bvs.ODA(diagonal="scalar")]:
        assert_matches(fit_oda(X, y, model_prior=EVEN, method=method, tolerance=0.003), exact)


@pytest.mark.long
@both_forms
def test_float32_agrees_with_float64_and_the_truth(method):
    table = helpers.crime()
    single, double = (
        fit_oda("y ~ .", data=table, model_prior=EVEN, method=method, dtype=dtype, seed=seed)
        for seed, dtype in enumerate(["float32", "float64"])
    )
    assert (single.diagnostics.dtype, double.diagnostics.dtype) == ("float32", "float64")
    se = np.hypot(single.inclusion_se, double.inclusion_se)
    assert_within_error(single.inclusion, double.inclusion, se)
    assert_within_error(single.inclusion, np.fromstring(CRIME[EVEN], sep=" "), single.inclusion_se)
    np.testing.assert_allclose(single.coef["sd"], double.coef["sd"], rtol=0.05)


@pytest.mark.parametrize(
    ("slab", "prior"),
    [
        ("student", priors.StudentT(4)),
        ("laplace", priors.Laplace()),
        ("horseshoe", priors.Horseshoe()),
    ],
)
@pytest.mark.slow
def test_heavy_tailed_slabs_from_a_cold_start(table, slab, prior):
    X, y = map(stats.zscore, split(table))
    draws = posterior_draws(X, y, slab, [0, 1, 2, 3], [], None, (1, 1), (0, 0), 500_000)
    post, count = fit_oda(X, y, prior=prior, tolerance=0.002), len(draws["coef"])
    se = np.hypot(post.inclusion_se, 0.5 / np.sqrt(count))
    assert_within_error(post.inclusion, draws["included"].mean(axis=0), se)
    se = np.hypot(post.diagnostics.by_column["se"], draws["coef"].std(axis=0) / np.sqrt(count))
    assert_within_error(post.coef["mean"].iloc[1:], draws["coef"].mean(axis=0), se)


@pytest.mark.parametrize(
    ("options", "exact_options"),
    [
        ({"prior": priors.Normal(0.05)}, {"precision": 0.05}),
        ({"noise_prior": priors.InverseGamma(10, 40)}, {"noise": (10, 40)}),
        ({"model_prior": priors.BetaBinomial(0.5, 3)}, {"beta": (0.5, 3)}),
        ({"model_prior": priors.BetaBinomial(expected_size=1)}, {"beta": (1, 3)}),
        (
            {"model_prior": priors.Bernoulli(expected_size=1), "always": "c"},
            {"prob": 1 / 3, "always": [2]},
        ),
        ({"model_prior": priors.Bernoulli([0.1, 0.9, 0.5, 0.3])}, {"prob": [0.1, 0.9, 0.5, 0.3]}),
        (
            {"model_prior": priors.Bernoulli({"d": 0.3, "a": 0.1, "b": 0.9}), "always": ["c"]},
            {"prob": [0.1, 0.9, 0.3], "always": [2]},
        ),
        ({"always": ["c", 3]}, {"always": [2, 3]}),
        ({"always": list("abcd")}, {"always": [0, 1, 2, 3]}),
        ({"standardize": False}, {"standardize": False}),
    ],
    ids=str,
)
def test_priors_and_options(table, options, exact_options):
    post = fit_oda("y ~ .", data=table, tolerance=0.002, **options)
    assert_matches(post, under_normal(*split(table), **exact_options))


@both_forms
@pytest.mark.parametrize("standardize", [True, False])
def test_weights_and_offset(table, method, standardize):
    rng, (X, y) = np.random.default_rng(0), split(table)
    weights, offset = 5 * rng.exponential(size=len(y)), rng.normal(size=len(y))
    table = table.assign(w=weights, o=offset, y=y + offset)
    options = {"weights": "w", "offset": "o", "standardize": standardize, "method": method}
    post = fit_oda("y ~ .", data=table, tolerance=0.002, **options)
    assert_matches(post, under_normal(X, y, weights=weights, standardize=standardize))


@both_forms
def test_a_factor_is_one_term(method):
    table = helpers.factor_table()
    post = fit_oda("y ~ .", data=table, method=method, tolerance=0.002)
    X = np.column_stack([table.x, pd.get_dummies(table.group, drop_first=True), table.z])
    assert list(post.inclusion.index) == ["x", "group", "z"]
    assert list(post.coef.index) == ["Intercept", "x", "group[T.mid]", "group[T.top]", "z"]
    assert_matches(post, under_normal(X, table.y, groups=[0, 1, 1, 2]))
    draws = post.sample(1000)
    for column in ("group[T.mid]", "group[T.top]"):
        assert (draws.coef[column] != 0).equals(draws.included["group"])


@pytest.mark.slow
def test_more_columns_than_rows():
    X, y = (values[:9] for values in helpers.nott_kohn(0))
    post = fit_oda(X, y)
    assert "BetaBinomial(a=1.0, expected_size=5.0)" in post.summary()
    assert_matches(post, under_normal(X, y, beta=(1, 2)))


@pytest.mark.long
def test_both_forms_agree_on_a_design_too_wide_to_enumerate():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 70))
    y = X[:, :3] @ [1, -0.8, 0.5] + rng.normal(size=60)
    first, second = (fit_oda(X, y, method=method, tolerance=0.02) for method in FORMS)
    se = np.hypot(first.inclusion_se, second.inclusion_se)
    assert_within_error(first.inclusion, second.inclusion, se)


@both_forms
def test_duplicate_columns_share_their_probability(table, method):
    table["b"] = table["a"]
    assert_matches(fit_oda("y ~ .", data=table, method=method), under_normal(*split(table)))


def test_one_predictor(table):
    x, y = table["b"].to_numpy(), table["y"].to_numpy()
    post = fit_oda(x, y)
    assert_matches(post, under_normal(x[:, None], y))
    assert post.predict(x[:3]).shape == (3,)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("unit", [1e-8, 1e8, 1e200])
def test_units_change_only_the_units(table, dtype, unit):
    X, y = split(table)
    units = np.array([1e-8, 1e8, 1, 1e-3])
    plain, scaled = fit_oda(X, y, dtype=dtype), fit_oda(X * units, y * unit, dtype=dtype)
    np.testing.assert_allclose(scaled.inclusion, plain.inclusion, rtol=1e-6)
    factor = np.append(unit, unit / units)[:, None]
    np.testing.assert_allclose(scaled.coef, plain.coef * factor, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_extreme_scales_without_standardising(table, dtype):
    X, y = split(table)
    X = X * [1, 1e-8, 1e8, 1]
    post, exact = (
        fit_oda(X, y, standardize=False, dtype=dtype),
        under_normal(X, y, standardize=False),
    )
    assert_within_error(post.inclusion, exact.inclusion, post.inclusion_se)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_million_rows(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1_000_000, 4)) + np.array([0, 0, 0, 1e6])
    y = X[:, :2] @ [1, 0.003] + rng.normal(size=len(X))
    post, exact = fit_oda(X, y, dtype=dtype, tolerance=0.002), under_normal(X, y)
    assert 0.05 < exact.inclusion[1] < 0.95
    assert_within_error(post.inclusion, exact.inclusion, post.inclusion_se, slack=1e-5)
    np.testing.assert_allclose(post.coef["sd"].iloc[1:3], exact.coef_sd[1:3], rtol=0.02)
    assert abs(post.coef["mean"].iloc[1] - exact.coef_mean[1]) < 0.05 * exact.coef_sd[1]
