"""A prior or a family that does not suit the data is named, with a remedy that works."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from benchmarks import alarms as survey
from bvsjax import priors
from tests.helpers import assert_within_error, crime, tiered
from tests.reference.integrated import Integrated


def warned(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bvs.InputWarning)
        post = bvs.fit(*arguments, **options)
    return post, " ".join(post.warnings)


def advised_prior(text):
    name, value = re.findall(r"prior=(\w+)\(([^)]*)\)", text)[-1]
    return getattr(priors, name)(*map(float, value.split()))


def years(rows=200, others=0):
    rng = np.random.default_rng(5)
    table = pd.DataFrame(rng.normal(size=(rows, others))).add_prefix("x")
    table = table.assign(year=rng.integers(1995, 2021, rows), g=rng.choice(["a", "b"], rows))
    return table, (table.year - 2008) / 7.5, rng


@pytest.mark.parametrize("formula", ["y ~ year + I(year**2)", "y ~ year*g"])
def test_an_uncentred_variable_is_named_and_both_remedies_work(formula):
    table, t, rng = years()
    table["y"] = (t * (table.g == "b") if "g" in formula else t**2 / 2) + rng.normal(size=200)
    post, text = warned(formula, data=table, heredity=True)
    assert post.inclusion.iloc[-1] < 0.9
    assert f"{post.inclusion.index[-1]!r} (probability" in text
    centred = formula.replace("year", re.search(r"Write (\S+)", text)[1])
    assert bvs.fit(centred, data=table, heredity=True).inclusion.iloc[-1] > 0.99
    assert bvs.fit(formula, data=table, prior=advised_prior(text)).inclusion.iloc[-1] > 0.99


@pytest.mark.slow
def test_so_it_is_among_more_columns_than_rows():
    table, t, rng = years(100, 300)
    post, text = warned("y ~ . + I(year**2)", data=table.assign(y=t**2 + rng.normal(size=100)))
    assert post.inclusion["I(year ** 2)"] < 0.5
    assert "center(year)" in text


def test_columns_that_nearly_cancel_are_named_without_a_formula():
    X, rng = (rng := np.random.default_rng(0)).normal(size=(200, 10)), rng
    y, X[:, 2] = X[:, 2] + rng.normal(size=200), X[:, 0] + X[:, 1] + 0.001 * X[:, 2]
    post, text = warned(X, y)
    assert post.inclusion[:3].max() < 0.5
    assert all(f"'x{j}' (probability" in text for j in range(3))
    assert bvs.fit(X, y, prior=advised_prior(text)).inclusion[:3].min() > 0.99


def test_a_null_term_that_stands_in_for_shrunken_unit_effects():
    rng = np.random.default_rng(3)
    effects = np.repeat(rng.normal(size=70), 8)
    table = pd.DataFrame({"unit": np.repeat([f"u{i}" for i in range(70)], 8)})
    table = table.assign(
        z=effects + 0.1 * rng.normal(size=560), y=5 * effects + rng.normal(size=560)
    )
    post, text = warned("y ~ .", data=table, always="unit")
    assert post.inclusion["z"] > 0.9
    assert "'z' (probability" in text
    adjust = ast.literal_eval(re.search(r"adjust=(\[.*?\])", text)[1])
    assert bvs.fit("y ~ .", data=table, adjust=adjust).inclusion["z"] < 0.5


@pytest.mark.parametrize("prior", [priors.Normal(1e-30), priors.GPrior(1e30)], ids=repr)
def test_a_prior_so_wide_that_it_hides_a_plain_effect(prior):
    X = (rng := np.random.default_rng(0)).normal(size=(200, 4))
    post, text = warned(X, y := 0.5 * X[:, 0] + rng.normal(size=200), prior=prior)
    assert post.inclusion["x0"] < 0.5
    assert re.search("'x0' .*(far wider|width does not suit)", text)
    assert bvs.fit(X, y, prior=advised_prior(text)).inclusion["x0"] > 0.99


def test_the_range_over_reference_levels_is_that_of_refitting():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"g": np.repeat(list("abcd"), [2, 300, 200, 98]), "x": rng.normal(size=600)}
    )
    table["y"] = table.x + 0.41 * (table.g == "c") + rng.normal(size=600)
    options = {"always": "x", "model_prior": priors.Bernoulli(0.5)}
    fits = [warned("y ~ .", data=table.replace({level: "0ref"}), **options) for level in "abcd"]
    chances = [post.inclusion["g"] for post, _ in fits]
    for _, text in fits:
        assert f"'g' (from {min(chances):.2f} to {max(chances):.2f})" in text
    options["prior"] = advised_prior(fits[0][1])
    first, second = (bvs.fit("y ~ .", data=table.replace({k: "0ref"}), **options) for k in "ab")
    assert first.inclusion["g"] == pytest.approx(second.inclusion["g"])


def test_the_small_bundled_tables_are_silent():
    for table in (bvs.datasets.load("hald"), bvs.datasets.load("uscrime"), crime()):
        for prior in (priors.Normal(), priors.GPrior(), priors.BIC()):
            assert bvs.fit("y ~ .", data=table, prior=prior).warnings == []


@pytest.mark.parametrize("name", tiered(survey.BUNDLED, slow=["growth"]))
def test_so_are_the_others(name):
    assert survey.bundled(name).warnings == []


@pytest.mark.parametrize("count", tiered([40, 600], quick=[40]))
def test_well_specified_simulations_are_silent(count):
    assert np.mean([not survey.simulated(0, number) for number in range(count)]) >= 0.95


def test_a_binary_response_is_pointed_to_the_logistic_family(table):
    assert "family='logistic'." in warned("I(y > 3) ~ a + b", data=table)[1]
    assert "I(y == 2)" in warned("y ~ a + b", data=table.assign(y=1 + (table.y > 3)))[1]


@pytest.mark.parametrize("columns", [6, 90])
def test_an_exact_sum_is_named_before_any_sampling(columns):
    X = np.random.default_rng(0).integers(0, 900, (60, columns))
    with pytest.raises(bvs.InputWarning, match="exact weighted sum of 'x1', 'x4', 'x5', so"):
        bvs.fit(X, X[:, [1, 4, 5]].sum(axis=1))
    with pytest.raises(bvs.InputWarning, match="exact weighted sum of 'x1', 'x4', so"):
        bvs.fit(X, X[:, [1, 4]].sum(axis=1), family="poisson")


@pytest.mark.parametrize("family", tiered(["logistic", "poisson"], slow=["logistic"]))
def test_overdispersion_is_named_and_the_remedy_silences_it(family):
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(60, 3)), rng.normal(size=60)
    options = {"family": family, "trials": 40 if family == "logistic" else None}

    def response(eta):
        return (
            rng.binomial(40, 1 / (1 + np.exp(-eta)))
            if options["trials"]
            else rng.poisson(9 * np.exp(eta))
        )

    assert bvs.fit(X, response(X[:, 0] / 2), **options).warnings == []
    _, text = warned(X, y := response(X[:, 0] / 2 + noise), **options)
    name, value = re.search(r"overdispersed.*Use (\w+)=([\w.']*[\w'])", text).groups()
    assert bvs.fit(X, y, **(options | {name: ast.literal_eval(value)})).warnings == []


@pytest.mark.long
def test_an_uncentred_variable_in_a_logistic_fit():
    table, t, rng = years(600)
    table["y"] = t**2 - 1 + rng.logistic(size=600) > 0
    post, text = warned("y ~ year + I(year**2)", data=table, family="logistic")
    assert post.inclusion.max() < 0.5
    assert "center(year)" in text


@pytest.mark.long
def test_two_arms_of_many_trials():
    arm, successes, trials = np.array([[0.0], [1]]), np.array([170, 205]), np.array([400, 400])
    post = bvs.fit(arm, successes, family="logistic", trials=400)
    truth = Integrated("logistic", arm, successes, extra=trials)
    assert_within_error(post.inclusion, truth.inclusion, post.inclusion_se, 0.002)
