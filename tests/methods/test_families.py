"""Binary, count and survival-time regressions, and the prior that does not scale with σ."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bvsjax as bvs
from bvsjax import priors
from tests import helpers
from tests.helpers import assert_within_error, tiered
from tests.reference.integrated import Integrated, from_the_prior, log_density, simulate

EVEN = priors.Bernoulli(0.5)
FAMILIES = ["probit", "logistic", "poisson", "negative_binomial", "exponential", "gamma"]
EXTRA = {"logistic": "trials", "exponential": "censored"}
KUO_MALLICK = {"prior": priors.FixedNormal(4), "noise_prior": priors.InverseGamma(0.005, 0.005)}
# The error of the integrals, in probabilities and in posterior deviations.
SLACK = 0.003
slow, long = pytest.mark.slow, pytest.mark.long


def assert_matches(post, truth):
    assert_within_error(post.inclusion, truth.inclusion, post.inclusion_se, SLACK)
    se, sd = post.diagnostics.by_column["se"], truth.coef_sd
    assert_within_error(post.coef["mean"][se.index], truth.coef_mean[1:], se, 3 * SLACK * sd[1:])
    if truth.family != "cox":
        assert abs(post.coef["mean"].iloc[0] - truth.coef_mean[0]) < 0.06 * sd[0]
    np.testing.assert_allclose(post.coef["sd"], sd[-len(post.coef) :], rtol=0.07)


@functools.cache
def case(family, method):
    """A fit with weights and an offset, its reference, and its rows."""
    X, y, extra = simulate(family)
    given = {"offset": np.cos(np.arange(60)) / 3}
    given |= {} if method == "oda" else {"weights": np.linspace(0.5, 1.5, 60)}
    options = {EXTRA[family]: extra} if family in EXTRA else {}
    post = bvs.fit(X, y, family=family, model_prior=EVEN, method=method, **given, **options)
    return post, Integrated(family, X, y, extra=extra, **given), (X, y, extra)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("logistic", "jump"),
        *((family, "exact") for family in FAMILIES),
        *(
            pytest.param(family, "jump", marks=slow if family == "negative_binomial" else long)
            for family in FAMILIES
            if family != "logistic"
        ),
        ("probit", "oda"),
        pytest.param("gamma", "geweke", marks=slow),
        pytest.param("logistic", "geweke", marks=long),
        *(pytest.param(f, "kuo_mallick", marks=long) for f in ("exponential", "negative_binomial")),
    ],
)
def test_every_family_against_integration(family, method):
    post, truth, (X, y, extra) = case(family, method)
    assert_matches(post, truth)
    given = {"offset": 0.2} | ({EXTRA[family]: extra[:3]} if family in EXTRA else {})
    extra = np.ones(3) if extra is None else extra
    etas = np.array([truth.eta(x, 0.2) for x in X[:3]])
    spread = np.sqrt(etas**2 @ truth.weight - (etas @ truth.weight) ** 2)
    inverse = {"probit": special.ndtr, "logistic": special.expit}.get(family, np.exp)
    assert_within_error(
        post.predict(X[:3], scale="link", offset=0.2), etas @ truth.weight, spread / 80
    )
    np.testing.assert_allclose(
        post.predict(X[:3], offset=0.2), inverse(etas) @ truth.weight, rtol=0.02
    )

    dispersion = np.exp(truth.log_dispersion.clip(-25, 25))
    logs = log_density(family, etas, y[:3, None], extra[:3, None], dispersion)
    score = np.log(np.nan_to_num(np.exp(logs)) @ truth.weight).sum()
    assert post.log_score(X[:3], y[:3], **given) == pytest.approx(score, abs=0.04)
    link = post.predict_interval(X[:3], 0.8, scale="link", offset=0.2)[["lower", "upper"]]
    levels = [
        (eta < ends[:, None]) @ truth.weight for eta, ends in zip(etas, link.values, strict=True)
    ]
    assert_within_error(levels, [0.1, 0.9], 0.004)
    mean = post.predict_interval(X[:3], 0.8, "mean", offset=0.2)[["lower", "upper"]]
    np.testing.assert_allclose(mean, inverse(link))


@pytest.mark.parametrize(
    "family", tiered(["poisson", "gamma", "logistic"], slow=["gamma", "logistic"])
)
def test_intervals_for_observations(family):
    post, truth, (X, _, _) = case(family, "auto")
    trials = {"trials": 40} if family == "logistic" else {}
    _, lower, upper = post.predict_interval(X[0], 0.8, offset=1.0, **trials).iloc[0]
    eta, dispersion = truth.eta(X[0], 1.0), np.exp(truth.log_dispersion.clip(-25, 25))
    law = {
        "poisson": stats.poisson(np.exp(eta)),
        "gamma": stats.gamma(1 / dispersion, scale=dispersion * np.exp(eta)),
        "logistic": stats.binom(40, special.expit(eta)),
    }[family]
    for end, level in ((lower, 0.1), (upper, 0.9)):
        below, within = (truth.weight @ law.cdf(value) for value in (end - 1e-9, end))
        assert below - 0.012 < level < within + 0.012


@pytest.mark.parametrize("method", tiered(["exact", "jump"], quick=["exact"]))
@pytest.mark.parametrize("estimator", ["top", "clusters"])
def test_predictions_from_single_models(estimator, method):
    post, truth, (X, _, _) = case("poisson", method)
    chosen = post.top_models(1).assign(probability=1) if estimator == "top" else post.clusters(2)
    expected = 0
    for terms, probability in zip(chosen["terms"], chosen["probability"], strict=True):
        weight = truth.weight * np.all(truth.included == post.inclusion.index.isin(terms), axis=1)
        expected += probability * np.average(np.exp(truth.eta(X[0])), weights=weight)
    assert post.predict(X[0], estimator, offset=0, num_clusters=2) == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.parametrize(
    "method", tiered(["exact", "jump", "geweke", "kuo_mallick"], slow=["exact"])
)
def test_factors_restrictions_and_a_prior_mean(method):
    rng = np.random.default_rng(0)
    table = helpers.factor_table().assign(y=lambda t: rng.poisson(np.exp(0.4 * t.y)))
    dummies = np.column_stack([table.group == "mid", table.group == "top"])
    X = np.column_stack([table.x, dummies, table.z, dummies * table.x.to_numpy()[:, None]])
    scale, mean = np.array([0.5, 0.3, 0.3, 1, 0.2, 0.2]), np.array([0.3, 0, 0.2, 0, 0, -0.1])
    prior, covariance = priors.FixedNormal(scale, mean), np.diag(scale**2)
    if method in ("kuo_mallick", "exact"):
        covariance = np.outer(scale, scale) * (0.4 + 0.6 * np.eye(6))
        prior = priors.FixedNormal(mean=mean, covariance=covariance)
    options = {"always": "z", "heredity": True, "model_prior": priors.SizeWeights([1, 0, 2, 3])}
    post = bvs.fit(
        "y ~ x + group + z + x:group",
        table,
        family="poisson",
        prior=prior,
        method=method,
        **options,
    )

    def log_prior(m):
        allowed = m[2] and m[3] <= min(m[:2]) and m.sum() != 2
        return np.log([1, 0, 2 / 3, 3][m.sum() - 1]) if allowed else -np.inf

    assert_matches(
        post,
        Integrated(
            "poisson", X, table.y.to_numpy(), covariance, mean, log_prior, [0, 1, 1, 2, 3, 3]
        ),
    )


@pytest.mark.long
def test_jumps_with_fewer_slots_than_columns(monkeypatch):
    monkeypatch.setattr("bvsjax.kernels._jump.sampler.choose_capacity", lambda *_: 3)
    X, y, _ = simulate("poisson", coef=(0.3, 0, -0.3, 0.2, 0))
    post = bvs.fit(X, y, family="poisson", model_prior=EVEN, max_size=3, method="jump")
    assert_matches(post, Integrated("poisson", X, y, log_prior=lambda m: [0, -np.inf][sum(m) // 4]))


def pima():
    return pd.concat(map(bvs.datasets.load, ("pima_train", "pima_test")), ignore_index=True)


@pytest.mark.parametrize(
    ("family", "method", "values", "slack"),
    [
        ("probit", "oda", [0.947, 1.000, 0.075, 0.099, 0.997, 0.969, 0.389], 0.001),
        ("logistic", "jump", [0.952, 1.000, 0.124, 0.154, 0.998, 0.994, 0.473], 0.003),
        ("probit", "auto", [0.947, 1.000, 0.075, 0.099, 0.997, 0.969, 0.389], 0.001),
        ("logistic", "auto", [0.952, 1.000, 0.124, 0.154, 0.998, 0.994, 0.473], 0.003),
    ],
)
@slow
def test_pima(family, method, values, slack):
    post = bvs.fit("type ~ .", pima(), family=family, model_prior=EVEN, method=method)
    assert_within_error(post.inclusion, values, post.inclusion_se, slack)
    assert "the event is 'Yes'" in post.summary()
    if method == "oda":
        first, second = post.top_models(2)["probability"]
        assert 1.7 < first / second < 2.1
        assert 0 < post.model_probability(["bp"]) < 1e-12
        assert post.unsampled_mass < 0.001


@slow
def test_the_averaged_probit_classifies_pima_as_published():
    train, test = map(bvs.datasets.load, ("pima_train", "pima_test"))
    post = bvs.fit("type ~ .", train, family="probit", model_prior=EVEN)
    assert np.mean((post.predict(test) > 0.5) != (test["type"] == "Yes")) == pytest.approx(
        0.19, abs=0.01
    )
    assert post.log_score(test) == post.log_score(test.drop(columns="type"), test["type"] == "Yes")


def conditional(model):
    """§5.2: the interaction has even odds given both main effects, and none otherwise."""
    return jnp.where(model[0] & model[1], jnp.log(0.5), jnp.where(model[2], -jnp.inf, 0.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "odds"),
    [
        ({"model_prior": EVEN, "heredity": True}, [1, 1]),
        ({"model_prior": priors.Bernoulli([0.5, 0.5, 0.8]), "heredity": True}, [1, 4]),
        ({"model_prior": priors.Custom(conditional)}, [0.5, 0.5]),
    ],
    ids=["heredity", "equation 1.2", "section 5.2"],
)
def test_leukemia_with_each_way_to_tie_an_interaction(options, odds):
    table = bvs.datasets.load("leukemia")
    post = bvs.fit("time ~ ag * log(wbc)", table, family="exponential", **options)
    # Under heredity alone the inclusions are .930, .843 and .311, and both main effects have .465.
    both, full = 0.465 * odds[0], 0.311 * odds[1]
    truth = np.array([0.930 - 0.776 + both + full, 0.843 - 0.776 + both + full, full])
    assert_within_error(post.inclusion, truth / (0.224 + both + full), post.inclusion_se, 0.002)
    assert post.top_models(1)["size"][0] == (3 if odds[1] == 4 else 2)


@pytest.mark.parametrize("method", tiered(["auto", "kuo_mallick", "geweke"], slow=["kuo_mallick"]))
def test_hald_under_a_fixed_normal(method):
    options = {"model_prior": EVEN, "standardize": False, "method": method, "tolerance": 0.01}
    post = bvs.fit("y ~ .", bvs.datasets.load("hald"), **KUO_MALLICK, **options)
    assert_within_error(post.inclusion, [0.9886, 0.7796, 0.1538, 0.3131], post.inclusion_se, 1e-4)
    assert_within_error(top := post.model_probability(["x1", "x2"]), 0.615, top.se, 1e-3)
    assert post.top_models(1)["terms"][0] == ("x1", "x2")


@pytest.mark.parametrize("method", tiered(["auto", "geweke"], slow=["geweke"]))
def test_fitness_under_a_fixed_normal(method):
    table = helpers.shared_table("fitness.csv")
    post = bvs.fit("oxygen ~ .", table, model_prior=EVEN, method=method, **KUO_MALLICK)
    truth = [0.5588, 0.1560, 1.0000, 0.1222, 0.7375, 0.5400]
    assert_within_error(post.inclusion, truth, post.inclusion_se, 1e-4)


@long
@pytest.mark.parametrize("proxy", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_examples_4_1_1_and_5_1(family, proxy):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 5))
    X[:, 2] = X[:, 4] + 0.15 * X[:, 2] if proxy else X[:, 2]
    if family == "gaussian":
        y, options = X[:, 3:] @ [1, 1.2] + 2.5 * rng.normal(size=60), KUO_MALLICK
    else:
        y, options = rng.poisson(np.exp(X[:, 3:] @ [0.8, 1])), {"prior": KUO_MALLICK["prior"]}
    post = bvs.fit(X, y, family=family, model_prior=EVEN, **options)
    truth = Integrated(family, X, y, 16.0, noise=(0.005, 0.005) if family == "gaussian" else None)
    assert_within_error(post.inclusion, truth.inclusion, post.inclusion_se, SLACK)
    assert post.any_included([2, 4] if proxy else [4]) > 0.8


@long
def test_example_4_1_2():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 30)) + rng.normal(size=(60, 1))
    y = X @ np.repeat([0, 1, 2], 10) + 2 * rng.normal(size=60)
    first, second = (
        bvs.fit(X, y, model_prior=EVEN, method=method, tolerance=0.01, **KUO_MALLICK)
        for method in ("jump", "geweke")
    )
    se = np.hypot(first.inclusion_se, second.inclusion_se)
    assert_within_error(first.inclusion, second.inclusion, se, 1e-3)
    assert first.inclusion.iloc[20:].min() > 0.9
    assert first.inclusion.iloc[:10].mean() < 0.25 < 0.6 < first.inclusion.iloc[10:20].mean()


@long
@pytest.mark.parametrize("prior", [priors.Cauchy(), priors.Horseshoe()], ids=repr)
def test_the_two_probit_samplers_agree_under_heavy_tails(prior):
    X, y, _ = simulate("probit")
    first, second = (bvs.fit(X, y, family="probit", prior=prior, method=m) for m in ("oda", "jump"))
    assert_within_error(
        first.inclusion, second.inclusion, np.hypot(first.inclusion_se, second.inclusion_se)
    )


@pytest.mark.parametrize("method", tiered(["exact", "jump"], slow=["exact"]))
def test_separated_outcomes_give_a_finite_result_and_a_warning(method):
    X, _, _ = simulate("probit")
    for y, named in [(X[:, 1] > 0, "by 'x1' .only"), (X[:, 0] > X[:, 1], "by 'x0', 'x1'")]:
        with pytest.warns(bvs.InputWarning, match=f"separated {named}"):
            post = bvs.fit(X, y, family="logistic", model_prior=EVEN, method=method)
        assert_matches(post, Integrated("logistic", X, 1.0 * y))


@pytest.mark.parametrize("kind", tiered(["whole", "partial"], slow=["whole"]))
def test_separated_outcomes_under_a_cauchy_slab(kind):
    X = np.random.default_rng(0).normal(size=(12, 3))
    y = 1.0 * (X[:, 0] > X[:, 1] + 0.3)
    if kind == "partial":
        X[:, 0], y = np.arange(12) < 3, 1.0 * ((np.arange(12) < 3) | (np.arange(12) % 3 == 0))
    with pytest.warns(bvs.InputWarning, match="no mean"):
        post = bvs.fit(X, y, family="logistic", prior=priors.Cauchy(), model_prior=EVEN)
    inclusion, error, quantiles = from_the_prior(X, y)
    assert (post.method, post.converged) == ("jump", True)
    assert_within_error(post.inclusion, inclusion, np.hypot(post.inclusion_se, error))
    size = np.abs(post.sample(30_000).coef["x0"]) * X[:, 0].std()
    assert_within_error([np.mean(size <= end) for end in quantiles], [0.5, 0.9], 0.012)


@long
@pytest.mark.parametrize("family", ["logistic", "poisson", "cox"])
@pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")
def test_far_more_columns_than_rows(family):
    X, y, extra = simulate(
        family.replace("logistic", "probit"), 14, coef=[0.8, *[0] * 299], level=-0.5
    )
    options = {"family": family, "max_size": 2, "censored": extra}
    exact, post = (bvs.fit(X, y, method=method, **options) for method in ("exact", "jump"))
    se = np.hypot(exact.inclusion_se, post.inclusion_se)
    assert_within_error(post.inclusion, exact.inclusion, se, 1e-4)
    np.testing.assert_allclose(post.size_distribution, exact.size_distribution, atol=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "dtype"), [("exact", None), ("jump", None), ("jump", "float32")]
)
def test_counts_of_a_million(method, dtype):
    X, y, _ = simulate("poisson", coef=(0.6, 3e-4, 0), level=14)
    post = bvs.fit(
        X, y, family="poisson", model_prior=priors.Bernoulli(0.999), dtype=dtype, method=method
    )
    # So many counts make the posterior normal, about the weighted least squares of log y.
    logs, Z = [], stats.zscore(X)
    for model in ([0], [0, 1], [0, 2], [0, 1, 2]):
        design = np.insert(Z[:, model], 0, 1, axis=1) * np.sqrt(y)[:, None]
        coef, (squares,), _, singular = np.linalg.lstsq(design, np.log(y) * np.sqrt(y))
        logs.append(
            len(model) * np.log(999) - (squares + coef[1:] @ coef[1:]) / 2 - np.log(singular).sum()
        )
    truth = special.softmax(logs) @ [[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]]
    assert_within_error(post.inclusion, truth, post.inclusion_se, SLACK)


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "jump"])
def test_rare_events(method):
    X, _, _ = simulate("probit", rows=1000)
    y = np.random.default_rng(0).random(1000) < special.expit(0.7 * X[:, 0] - 4.9)
    assert 0.005 < y.mean() < 0.015
    assert_matches(
        bvs.fit(X, y, family="logistic", model_prior=EVEN, method=method),
        Integrated("logistic", X, 1.0 * y),
    )


@slow
def test_the_units_of_gaussian_weights_change_nothing():
    X, y = helpers.split(helpers.small_table())
    weights, prior = np.linspace(1, 3, len(y)), priors.FixedNormal(0.3, mean=0.1)
    first, second = (bvs.fit(X, y, prior=prior, weights=unit * weights) for unit in (1, 100))
    se = np.hypot(first.inclusion_se, second.inclusion_se)
    assert_within_error(first.inclusion, second.inclusion, se)


def test_a_binary_response_in_any_form():
    X, y, _ = simulate("probit")
    words = np.where(y, "ill", "well")
    forms = [(y, 1), (y > 0, True), (np.where(y, "yes", "no"), "yes")]
    forms.append((pd.Series(pd.Categorical(words, ["well", "ill"])), "ill"))
    fits = [bvs.fit(X, values, family="logistic") for values, _ in forms]
    for post, (values, event) in zip(fits, forms, strict=True):
        assert post.inclusion.equals(fits[0].inclusion)
        assert f"the event is {event!r}" in post.summary()
        assert post.log_score(X[:5], values[:5]) == fits[0].log_score(X[:5], y[:5])


@pytest.mark.parametrize(
    ("family", "y", "options", "message"),
    [
        ("probit", [0, 1, 2, 1, 3], {}, "is 2 in row 2.*0 or 1"),
        ("logistic", list("abacb"), {}, "is 'c' in row 3"),
        ("logistic", [0, 1, 2, 4, 1], {"trials": [3] * 5}, "is 4 in row 3"),
        ("logistic", [0, 1, 0, 1, 1], {"trials": [1, 1.5, 1, 1, 1]}, "trials is 1.5 in row 1"),
        ("logistic", [1] * 5, {}, "constant"),
        ("poisson", [0, 1, 2, -1, 3], {}, "is -1 in row 3"),
        ("negative_binomial", [0, 1.5, 2, 1, 3], {}, "is 1.5 in row 1"),
        ("gamma", [1, 1, 0, 1, 3], {}, "is 0 in row 2.*above 0"),
        ("exponential", [1, -1, 2, 1, 3], {}, "is -1 in row 1"),
        ("exponential", [1, 1, 2, 1, 3], {"censored": [0, 0, 2, 0, 1]}, "censored is 2 in row 2"),
        ("exponential", [1, 1, 2, 1, 3], {"censored": [True] * 5}, "wholly censored"),
        ("poisson", [0, 1, 2, 1, 3], {"trials": [3] * 5}, "trials is for family='logistic'"),
        ("poisson", [0, 1, 2, 1, 3], {"prior": priors.Intrinsic()}, "is for the Gaussian family"),
        ("poisson", [0, 1, 2, 1, 3], {"noise_prior": priors.InverseGamma(1, 1)}, "no dispersion"),
        ("poisson", [0, 1, 2, 1, 3], {"method": "gibbs"}, "poisson family.*or method='jump'"),
        ("poisson", [0, 1, 2, 1, 3], {"prior": priors.FixedNormal([1, 2])}, "length 2"),
        ("probit", [0, 1, 0, 1, 1], {"method": "oda", "weights": [1, 2, 1, 1, 1]}, "no weights"),
        ("gaussian", [0, 1, 2, 1, 3], {"method": "geweke"}, "only the prior FixedNormal"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(family, y, options, message):
    with pytest.raises(bvs.InputError, match=message):
        bvs.fit(np.arange(5.0), y, family=family, **options)
