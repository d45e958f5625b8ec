"""Proportional hazards, against R's survival package and against integration."""

import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax import priors
from bvsjax.cli import main
from bvsjax.model.risk import Risk
from docs.generate import job_of
from tests import helpers
from tests.helpers import assert_within_error, tiered
from tests.methods.test_families import EVEN, assert_matches
from tests.reference.integrated import Integrated, log_partial, simulate

OPTIONS = {"family": "cox", "censored": "c", "strata": "s", "weights": "w", "offset": "o"}


@functools.cache
def case():
    """With many ties, and strata of unlike sizes."""
    X, y, censored = simulate("exponential")
    table = pd.DataFrame(X).add_prefix("x").assign(y=np.ceil(2 * y), c=censored)
    table = table.assign(s=["p"] * 40 + ["q"] * 17 + ["r"] * 2 + ["t"], w=np.linspace(0.5, 1.5, 60))
    table = table.assign(o=np.cos(np.arange(60)) / 3)
    given = {
        "weights": table.w.to_numpy(),
        "offset": table.o.to_numpy(),
        "strata": table.s.to_numpy(),
    }
    return table, Integrated("cox", X, table.y.to_numpy(), extra=censored, **given)


@pytest.mark.parametrize(
    ("coarse", "stratified", "value"),
    [
        (False, False, -494.4765563183),
        (True, False, -498.8081109208),
        (True, True, -653.1900192575),
    ],
)
def test_the_likelihood_is_that_of_coxph_on_pbc(x64, coarse, stratified, value):
    table = helpers.shared_table("pbc.csv")
    times = np.ceil(table.time / 200) if coarse else table.time
    weights = 1 + stratified * (np.arange(1, 277) % 3) / 2
    event, strata = (table.status == 2).to_numpy(), (stratified * table.stage).to_numpy()
    risk = Risk.of(times.to_numpy(float), event, strata, weights)
    eta = table[["age", "bili", "albumin"]].to_numpy() @ [0.03, 0.1, -1]
    assert risk.log_likelihood(eta, weights) == pytest.approx(value, abs=1e-8)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        found, slope = jax.jit(jax.value_and_grad(Risk.log_likelihood, 1))(risk, eta, weights)
    assert found == pytest.approx(value, abs=1e-8)
    np.testing.assert_allclose(risk.events - risk.expected(eta, weights), slope, atol=1e-9)


def test_a_wide_prior_on_pbc_gives_the_estimates_and_the_curve_of_coxph():
    table = helpers.shared_table("pbc.csv")
    options = {"censored": table.status != 2, "prior": priors.Normal(1e-4), "always": [0, 1, 2]}
    post = bvs.fit("time ~ age + bili + albumin", table, family="cox", **options)
    coef, se = [0.038530454, 0.132402050, -1.318529743], [0.009750220, 0.014377286, 0.243865957]
    # A posterior mean and a maximum differ by the likelihood's skew.
    assert np.all(np.abs(post.coef["mean"] - coef) < 0.15 * np.array(se))
    np.testing.assert_allclose(post.coef["sd"], se, rtol=0.03)
    np.testing.assert_allclose(post.hazard_ratios()["ratio"], np.exp(post.coef["mean"]))
    curve = [[0.952501, 0.918224, 0.972623], [0.782142, 0.683257, 0.853406]]
    np.testing.assert_allclose(post.predict_survival(table[1:2], [1000, 3000]), curve, atol=0.015)
    assert "111 events" in post.summary()
    assert "hazard ratio" in post.summary()


def test_the_likelihood_holds_where_the_hazards_are_too_far_apart_for_a_float(x64):
    times, weights = np.array([1.0, 2, 2, 3, 1, 2]), np.ones(6)
    risk = Risk.of(times, np.ones(6, bool), np.array([0, 0, 0, 0, 1, 1]), weights)
    eta = np.array([[5000, 0, 0, -5000, 1, 0], [0.3, 0, 0, -0.2, 1, 0]])
    # Only the tied pair and the second stratum are in doubt.
    far = -np.log(2) - np.log1p(np.exp(-1))
    found = risk.log_likelihood(eta, weights)
    assert found[0] == pytest.approx(far)
    with jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(risk.log_likelihood(jax.numpy.array(eta), weights, True), found)


def test_the_working_regression_has_the_likelihoods_slope_and_curvature():
    table, _ = case()
    problem = job_of(
        "y ~ .", table.assign(y=table.y + table.index / 1000), **OPTIONS | {"weights": 1}
    ).problem
    X, coef = problem.observed.X, np.array([0.4, -0.3, 0.2, 0.1])

    def slope_at(coef):
        return problem.likelihood.expand(X @ coef, 0.0)[1] @ X

    likelihood = problem.likelihood
    rows = likelihood.linearise(X, X @ coef, *likelihood.expand(X @ coef, 0.0)[1:]).rows
    bend = [(slope_at(coef - step) - slope_at(coef + step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(rows[:-1] @ rows[:-1].T, bend, atol=1e-6)
    np.testing.assert_allclose(rows[:-1] @ (rows[-1] - coef @ rows[:-1]), slope_at(coef), atol=1e-9)


@pytest.mark.parametrize(
    "method", tiered(["exact", "jump", "geweke", "kuo_mallick"], quick=["exact"], slow=["jump"])
)
def test_the_posterior_against_integration(method):
    table, truth = case()
    post = bvs.fit("y ~ .", table, model_prior=EVEN, method=method, **OPTIONS)
    assert_matches(post, truth)
    assert list(post.coef.index) == list(post.sample(2).coef.columns) == ["x0", "x1", "x2"]
    eta = truth.eta(table.iloc[0, :3].to_numpy(float), table.o[0]) - truth.level
    assert post.predict(table[:1]) == pytest.approx(np.exp(eta) @ truth.weight, rel=0.01)


@pytest.mark.filterwarnings("ignore:The rows .* have a Pareto k")  # those that outlive the rest
def test_scores_against_integration():
    table, truth = case()
    post = bvs.fit("y ~ .", table, model_prior=EVEN, **OPTIONS)
    etas = np.column_stack(
        [truth.eta(row[:3], row[3]) for row in table[["x0", "x1", "x2", "o"]].values]
    )

    def logs(rows, weights):
        parts = (table[name].to_numpy()[rows] for name in ("y", "c", "s"))
        return log_partial(etas[:, rows], *parts, weights[rows])

    every, weights = np.arange(60), table.w.to_numpy()
    expected = np.log(np.exp(logs(every[:8], 1 + 0 * weights)) @ truth.weight)
    assert post.log_score(table[:8]) == pytest.approx(expected, abs=0.03)
    whole, rows = logs(every, weights), [0, 1, int(np.argmax(table.c)), 45, 58]
    left = [-np.log(np.exp(logs(every != row, weights) - whole) @ truth.weight) for row in rows]
    np.testing.assert_allclose(post.leave_one_out().by_row[rows], left, atol=0.03)


def test_curves_follow_the_stratum_and_survive_a_file(tmp_path, capsys):
    table, _ = case()
    post, times = bvs.fit("y ~ .", table, **OPTIONS), [0, 1, 3, 1e9]
    curves = post.predict_survival(table.iloc[[0, 45]], times)
    assert curves.loc[(0, 0.0)].tolist() == [1, 1, 1]
    assert curves.loc[45, "mean"].is_monotonic_decreasing
    assert curves.loc[(45, 1e9), "lower"] == 0 < curves.loc[(45, 3.0), "lower"]
    moved = post.predict_survival(table.iloc[[45]].drop(columns="s"), times, strata=["p"])
    assert not np.allclose(moved, curves.loc[45])
    assert len(post.plot_survival(table).lines) == 6
    assert post.plot_residuals().collections or post.plot_residuals().lines

    table.to_csv(file := str(tmp_path / "t.csv"), index=False)
    flags = [word for name, value in OPTIONS.items() for word in (f"--{name}", value)]
    saved = ["--save", str(tmp_path / "r"), "--csv"]
    assert main(["fit", file, "--response", "y", *flags, *saved]) == 0
    assert "Intercept" not in capsys.readouterr().out
    assert main(["predict", saved[1], file, "--times", "3", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["mean"][45] == pytest.approx(curves.loc[(45, 3.0), "mean"])


@pytest.mark.long
def test_intervals_for_survival_cover():
    hits = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        X, coef = rng.normal(size=(80, 2)), rng.normal(size=2) * rng.integers(2, size=2)
        y, limit = rng.exponential(np.exp(-X @ coef)), rng.exponential(3, 80)
        post = bvs.fit(X, np.minimum(y, limit), family="cox", censored=y > limit, model_prior=EVEN)
        _, lower, upper = post.predict_survival([0.5, -0.5], 0.7, 0.8).iloc[0]
        hits.append(lower < np.exp(-0.7 * np.exp(coef @ [0.5, -0.5])) < upper)
    assert_within_error(np.mean(hits), 0.8, 0.4 / np.sqrt(120))


def test_what_the_strata_absorb_is_left_out_or_refused():
    table = case()[0].assign(k=lambda t: t.s == "p")
    with pytest.warns(bvs.InputWarning, match="strata wholly explains.*'k'"):
        assert "k" not in bvs.fit("y ~ .", table, **OPTIONS).inclusion
    with pytest.raises(bvs.InputError, match="constant within every stratum"):
        bvs.fit("y ~ .", table, adjust="k", **OPTIONS)
    halves = table.assign(k=table.index % 2, both=lambda t: t.s + t.k.astype(str))
    first, second = (
        bvs.fit("y ~ x0 + x1", halves, adjust="x2", **OPTIONS | {"strata": strata})
        for strata in (["s", "k"], halves.both.to_numpy())
    )
    np.testing.assert_allclose(first.coef, second.coef, atol=1e-9)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, -1, 2, 1, 3], {}, "is -1 in row 1"),
        ([1, 1, 2, 1, 3], {"censored": True}, "no events"),
        ([1, 1, 2, 1, 3], {"censored": [0, 0, 2, 0, 1]}, "censored is 2 in row 2"),
        ([1, 1, 2, 1, 3], {"strata": [1, 2]}, "one label for each of 5 rows"),
        ([1, 1, 2, 1, 3], {"strata": "site"}, "'site'"),
        ([1, 1, 2, 1, 3], {"family": "gamma", "strata": [1] * 5}, "strata is for family='cox'"),
        ([1, 1, 2, 1, 3], {"prior": priors.GPrior()}, "the logistic and the Poisson"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(bvs.InputError, match=message):
        bvs.fit(np.arange(5.0), y, **{"family": "cox"} | options)


def test_no_interval_is_certain_for_want_of_events():
    """Five rows, all censored at 1; and sixty, of which the first dies at 2 and 50 leave at 3."""
    times = np.r_[[1] * 5, 2, [3] * 50, [9] * 9]
    options = {"censored": times != 2, "strata": times > 1, "prior": priors.Normal(1e8)}
    post = bvs.fit(np.cos(np.arange(65)), times, family="cox", **options)
    small, large = (post.predict_survival([[0]], [0.9, 8], strata=[s]) for s in (False, True))
    # Clopper and Pearson's lower end, for n survivors of n.
    assert small["lower"].tolist() == [pytest.approx(0.025 ** (1 / 5), abs=0.03), 0]
    assert large["lower"].iloc[0] == pytest.approx(0.025 ** (1 / 60), abs=0.005)
    assert large["lower"].iloc[1] == pytest.approx(0.025 ** (1 / 9) * 59 / 60, abs=0.03)
    assert small["upper"].tolist() == [1, 1]
