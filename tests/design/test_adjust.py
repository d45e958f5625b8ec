"""Terms with a flat prior, against references that hold them as dense columns."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import bvsjax as bvs
from bvsjax import priors
from tests.helpers import assert_within_error, small_table, tiered
from tests.reference.brute import Brute
from tests.reference.integrated import Integrated, simulate

EVEN = {"model_prior": priors.Bernoulli(0.5)}
FLAT = ["unit", "C(wave)", "age + I(age^2)"]


def panel():
    table, rng = small_table(), np.random.default_rng(2)
    table = table.assign(
        unit=rng.permutation(np.resize(list("pqrstu"), 40)), wave=np.arange(40) % 3
    )
    table = table.assign(age=2000 + table.c + rng.normal(size=40), w=rng.uniform(0.5, 3, 40))
    return table.assign(y=table.y + 50 * pd.factorize(table.unit)[0] + table.age)


def dense(table):
    dummies = pd.get_dummies(table[["unit", "wave"]], columns=["unit", "wave"], drop_first=True)
    return np.column_stack([dummies, table.age - 2000, (table.age - 2000) ** 2]).astype(float)


TABLE = panel()
X, Z = TABLE[list("abcd")].to_numpy(), dense(TABLE)


def fit(table=TABLE, **options):
    return bvs.fit(
        "y ~ a + b + c + d", data=table, **({"adjust": FLAT, "weights": "w"} | EVEN | options)
    )


CONJUGATE = [priors.Normal(0.5), priors.TwoNormal(1, 100), priors.GPrior(), priors.ZellnerSiow()]


@pytest.mark.parametrize("prior", [*CONJUGATE, priors.HyperG(), priors.BIC()], ids=repr)
@pytest.mark.parametrize("standardize", [True, False])
def test_an_enumeration_matches_brute_force(prior, standardize):
    truth = Brute(X, TABLE.y, prior, weights=TABLE.w, flat=Z, standardize=standardize)
    post = fit(prior=prior, standardize=standardize)
    np.testing.assert_allclose(post.inclusion, truth.inclusion, atol=1e-8)
    assert post.log_evidence == pytest.approx(truth.log_evidence, abs=1e-7)
    mean, sd = truth.coef()
    np.testing.assert_allclose(post.coef.iloc[1:5, :2], np.transpose([mean, sd])[1:], rtol=1e-6)


def test_in_one_model_under_bic_everything_is_that_of_least_squares():
    table = TABLE.assign(age=TABLE.age - 2000)
    post, root = fit(table, prior=priors.BIC(), always=list("abcd")), np.sqrt(table.w.to_numpy())
    design = np.column_stack([np.ones(40), X, Z])
    coef, (squares,), *_ = np.linalg.lstsq(design * root[:, None], table.y * root)
    covariance = np.linalg.inv(design.T * root**2 @ design) * squares / (40 - 14)
    assert list(post.coef.index[[5, 10, 13]]) == ["unit[T.q]", "C(wave)[T.1]", "I(age ** 2)"]
    np.testing.assert_allclose(post.coef["mean"], coef, rtol=1e-8)
    np.testing.assert_allclose(post.coef["sd"], np.sqrt(covariance.diagonal()), rtol=0.02)
    spread = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    np.testing.assert_allclose(post.sample(2**15).coef.corr(), covariance / spread, atol=0.03)

    variance = np.sum(design @ covariance * design, axis=1) + squares / 26 / table.w
    law = stats.t(28, design @ coef, np.sqrt(variance * 26 / 28))
    np.testing.assert_allclose(post.predict(table[::-1]), (design @ coef)[::-1])
    np.testing.assert_allclose(law.cdf(post.predict_interval(table)["upper"]), 0.975, atol=0.004)
    assert post.log_score(table) == pytest.approx(law.logpdf(table.y).sum())
    assert (
        f"R^2 {1 - squares / (table.w @ (table.y - np.average(table.y, weights=table.w)) ** 2):.3f}"
        in post.summary()
    )


def test_leaving_one_out_is_a_refit():
    scores = fit(prior=priors.GPrior()).leave_one_out().by_row
    for row in (0, 17):
        refit = fit(TABLE.drop(row), prior=priors.GPrior())
        assert scores[row] == pytest.approx(refit.log_score(TABLE.loc[[row]]), abs=1e-7)
    with pytest.raises(bvs.InputError, match="rows 3 each have a coefficient"):
        fit(TABLE.assign(unit=TABLE.unit.mask(TABLE.index == 3, "z"))).leave_one_out()


def under_expected(samples):
    """Inclusion probabilities, from the response's n by n covariance given the share s."""
    flat, models = (
        np.column_stack([np.ones(40), Z]),
        np.array([*itertools.product([0, 1], repeat=4)]),
    )
    roots, widths = np.polynomial.legendre.leggauss(80)
    angle, logs = np.pi / 4 * (roots + 1), np.zeros((len(samples), 16, 80))
    share, others = np.sin(angle) ** 2, linalg.null_space(flat.T)
    for (i, rows), (j, model) in itertools.product(enumerate(samples), enumerate(models > 0)):
        design = np.column_stack([flat, X[:, model]])
        seen = others.T @ design
        values, vectors = np.linalg.eigh(
            seen @ np.linalg.solve(design[rows].T @ design[rows], seen.T)
        )
        values, a = np.maximum(values, 0) + share[:, None], (len(rows) - design.shape[1]) / 2
        q = (1 / values) @ (TABLE.y @ others @ vectors) ** 2
        logs[i, j] = -(np.log(values).sum(axis=1) + others.shape[1] * np.log(q)) / 2
        logs[i, j] += stats.beta.logpdf(share, a, a) + np.log(widths * np.sin(2 * angle))
    return special.softmax(special.logsumexp(logs, axis=2), axis=1).mean(axis=0) @ models


METHODS = {"exact": "exact", "collapsed": bvs.MC3(form="collapsed"), "imaginary": bvs.MC3()}


@pytest.mark.parametrize("method", tiered(METHODS, quick=["exact"]))
def test_under_the_expected_posterior_prior(method):
    post = fit(prior=priors.ExpectedPosterior(3), weights=None, method=METHODS[method])
    assert post.spread().rows.shape == (3, 4 + 9 + 2)
    assert_within_error(post.inclusion, under_expected(post.spread().rows), post.inclusion_se, 1e-6)


@pytest.mark.parametrize(
    "method", tiered(["informed", "oda", "gibbs", "metropolis", "screen"], quick=["oda"])
)
def test_the_samplers_use_the_right_degrees_of_freedom(method):
    post, truth = fit(method=method), Brute(X, TABLE.y, priors.Normal(), weights=TABLE.w, flat=Z)
    assert_within_error(post.inclusion, truth.inclusion, post.inclusion_se)
    np.testing.assert_allclose(post.coef["sd"][1:5], truth.coef()[1][1:], rtol=0.04)


def horseshoe(coef):
    scale = np.abs(stats.cauchy.ppf((np.arange(400) + 0.5) / 800 + 0.5))
    return np.log(stats.norm.pdf(coef[..., None], scale=scale).mean(axis=-1))


SLABS = {"Normal": stats.norm.logpdf, "Cauchy": stats.cauchy.logpdf, "Horseshoe": horseshoe}
SLABS["FixedNormal"] = stats.norm.logpdf
OTHERS = [("logistic", "Normal", "jump"), ("poisson", "Horseshoe", "jump")]
OTHERS += [("probit", "Cauchy", "oda"), ("negative_binomial", "Normal", "geweke")]
OTHERS += [("exponential", "FixedNormal", "kuo_mallick"), ("gamma", "Cauchy", "jump")]
OTHERS += [("gaussian", "FixedNormal", "jump"), ("gaussian", "Cauchy", "auto")]


@pytest.mark.parametrize(("family", "slab", "method"), tiered(OTHERS))
def test_every_family_against_integration(family, slab, method):
    X, y, extra = simulate(family, coef=(0.6, -0.3, 0.9))
    table = pd.DataFrame(X, columns=["a", "b", "z"]).assign(y=y, g=np.resize(list("uvw"), 60))
    X = np.column_stack([X[:, :2], table.g == "v", table.g == "w", X[:, 2]])

    def density(coef, used, dispersion):
        scale = np.sqrt(dispersion[:, None]) if (family, slab) == ("gaussian", "Cauchy") else 1.0
        return np.sum(SLABS[slab](coef[:, :-3] / scale) - np.log(scale), axis=1)

    truth = Integrated(
        *(family, X, y),
        groups=[0, 1, 2, 2, 2],
        log_prior=lambda model: 0.0 if model[2] else -np.inf,
        extra=extra,
        slab=density,
        noise=(0, 0) if family == "gaussian" else None,
    )
    options = {"logistic": {"trials": extra}, "exponential": {"censored": extra}}.get(family, {})
    options |= {"prior": getattr(priors, slab)(*[1.0] * (slab == "FixedNormal")), "method": method}
    post = bvs.fit("y ~ .", data=table, family=family, adjust=["z", "g"], **options, **EVEN)
    assert_within_error(post.inclusion, truth.inclusion[:2], post.inclusion_se, 0.004)
    np.testing.assert_allclose((post.coef["mean"] - truth.coef_mean) / truth.coef_sd, 0, atol=0.05)
    np.testing.assert_allclose(post.coef["sd"], truth.coef_sd, rtol=0.05)
    ends = post.predict_interval(table[4:5], kind="mean", scale="link").iloc[0]
    assert truth.weight @ (truth.eta(X[4]) < ends["upper"]) == pytest.approx(0.975, abs=0.006)
    assert post.size_distribution @ np.arange(3) == pytest.approx(post.inclusion.sum(), abs=0.02)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda t: (t.a > 0) | (t.unit == "q")}, {"family": "logistic"}, "'unit' is 'q'"),
        ({"y": lambda t: 2 * (t.unit != "q")}, {"family": "poisson"}, "improper.*'unit' is 'q'"),
        ({"y": lambda t: t.age > 2001}, {"family": "probit", "adjust": "age"}, "improper.*'age'"),
        ({"y": lambda t: 3 * t.age}, {}, "nothing of the response"),
        ({"unit": lambda t: t.index.astype(str) + "u"}, {}, "Too few rows"),
        ({}, {"adjust": "unti"}, "Did you mean 'unit'"),
        ({}, {"adjust": list("abcd")}, "Every term is in adjust"),
        ({}, {"adjust": "y"}, "response 'y' is in adjust"),
        ({}, {"adjust": "a:b", "heredity": True}, "needs 'a', 'b' in adjust too"),
    ],
)
def test_what_has_no_posterior_is_named(change, options, message):
    with pytest.raises(bvs.InputError, match=message):
        fit(TABLE.assign(**change), **options)


def test_columns_that_the_flat_ones_span_are_named_and_change_nothing():
    table = TABLE.assign(north=1.0 * (TABLE.unit < "s"), copy=TABLE.wave)
    with pytest.warns(bvs.InputWarning) as caught:
        post = bvs.fit(
            "y ~ . - w",
            data=table.drop(columns="copy"),
            adjust=[*FLAT, "copy"][:3],
            weights="w",
            **EVEN,
        )
    assert ["'north'" in str(warning.message) for warning in caught] == [True]
    pd.testing.assert_series_equal(post.inclusion, fit().inclusion)
    with pytest.warns(bvs.InputWarning, match="1 column of adjust.*'copy'"):
        np.testing.assert_allclose(
            fit(table, adjust=[*FLAT, "copy"]).predict(table), post.predict(table)
        )
    assert post.any_included(["unit", "d"]) == 1
    assert post.model_probability(["a", "unit"]) == post.model_probability(["a"])
    with pytest.raises(bvs.InputError, match="'new' in row 0, which the fit never saw"):
        post.predict(table.assign(unit="new"))


def test_arrays_take_positions():
    prior = priors.Bernoulli([0.2, 0.4, 0.6])
    post = bvs.fit(X, small_table().y, adjust=[1], model_prior=prior)
    odds = special.logit(prior.prob)
    truth = Brute(X[:, [0, 2, 3]], small_table().y, priors.Normal(), odds.__matmul__, flat=X[:, 1])
    np.testing.assert_allclose(post.inclusion[["x0", "x2", "x3"]], truth.inclusion)
    assert post.predict(X[:2]).shape == (2,)


def test_a_factor_of_many_levels_has_no_dummies():
    rng, rows, levels = np.random.default_rng(0), 60_000, 12_000
    table = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc"))
    table["unit"], effects = np.arange(rows) % levels, rng.normal(0, 9, levels)
    table["y"] = 0.01 * table.a + effects[table.unit] + rng.normal(size=rows)
    tracemalloc.start()
    post = bvs.fit("y ~ .", data=table, adjust="C(unit)", prior=priors.GPrior())
    fitted, (_, peak) = post.predict(table), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1000 * rows
    within = table - table.groupby("unit").transform("mean")
    left = 1 - np.corrcoef(within.a, within.y)[0, 1] ** 2
    truth = (rows - levels - 1) / 2 * np.log1p(rows) - (rows - levels) / 2 * np.log1p(rows * left)
    assert post.log_bayes_factor(["a"]) == pytest.approx(truth, abs=1e-7)
    np.testing.assert_allclose((table.y - fitted).groupby(table.unit).mean(), 0, atol=1e-9)
    assert len(post.coef) == 3 + levels
