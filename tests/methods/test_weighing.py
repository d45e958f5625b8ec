"""Enumeration outside the Gaussian family, and BAS's priors there."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.methods import sampling
from bvsjax.numerics.weights import pareto_smooth
from bvsjax.runtime import weighing
from tests.helpers import FALSE_ALARM, assert_within_error, tiered
from tests.methods.test_families import EVEN, pima
from tests.reference import maximised
from tests.reference.integrated import Integrated, simulate

BAS = [priors.CCH(), priors.Robust(), priors.GPrior(), priors.BIC()]
OTHERS = [
    priors.AIC(),
    priors.HyperGN(),
    priors.CCH(1, 3, 2),
    priors.HyperG(),
    priors.ZellnerSiow(),
]
PIMA = [
    ".946299 1.000000 .084231 .088525 .997319 .990361 .326249",
    ".952298 1.000000 .122882 .124972 .997536 .993237 .405745",
    ".938938 1.000000 .045478 .050816 .997068 .984609 .230508",
    ".938566 1.000000 .045509 .050884 .997032 .984364 .230651",
]


@pytest.mark.parametrize(("prior", "row"), list(zip(BAS, PIMA, strict=True)), ids=repr)
def test_pima_matches_bas(prior, row):
    post = bvs.fit("type ~ .", pima(), family="logistic", prior=prior, model_prior=EVEN)
    np.testing.assert_allclose(post.inclusion, np.array(row.split(), float), atol=2e-6)
    assert "evidence is an approximation" in " ".join(post.summary().split())


@pytest.mark.parametrize("prior", BAS + OTHERS, ids=repr)
def test_the_definition_holds_with_weights_an_offset_and_adjust(prior):
    X, y, _ = simulate("poisson")
    given = {"weights": np.linspace(0.5, 2, 60), "offset": np.cos(np.arange(60)) / 3}
    post = bvs.fit(X, y, family="poisson", prior=prior, model_prior=EVEN, adjust=[1], **given)
    models, logs, means = [[], [0], [2], [0, 2]], [], np.zeros((4, 3))
    for mean, model in zip(means, models, strict=True):
        value, mean[model] = maximised.log_evidence(
            "poisson", X[:, model], y, prior, X[:, 1], **given
        )
        logs.append(value)
    found = [post.log_bayes_factor(model) for model in models]
    np.testing.assert_allclose(found, np.subtract(logs, logs[0]), atol=1e-5)
    assert post.log_evidence == pytest.approx(
        special.logsumexp(logs) - logs[0] - np.log(4), abs=1e-5
    )
    truth = special.softmax(logs) @ means
    np.testing.assert_allclose(post.coef["mean"][["x0", "x2"]], truth[[0, 2]], atol=1e-5)
    drawn = post.sample(32_000).coef
    assert_within_error(drawn.mean(), post.coef["mean"], post.coef["sd"] / 150)
    np.testing.assert_allclose(drawn.std(), post.coef["sd"], rtol=0.06)


def with_a_separator():
    X, y, _ = simulate("probit")
    return pd.DataFrame(X, columns=list("abc")).assign(s=y * (X[:, 2] > 0.5), twin=2 * X[:, 0], y=y)


@pytest.mark.parametrize("prior", [priors.CCH(), priors.BIC()], ids=repr)
@pytest.mark.filterwarnings("ignore:The outcomes are separated")
def test_a_model_with_no_maximum_has_probability_0_and_spoils_no_other(prior):
    table, options = with_a_separator(), {"family": "logistic", "prior": prior, "model_prior": EVEN}
    with pytest.warns(bvs.InputWarning) as caught:
        post = bvs.fit("y ~ .", table, **options)
    said = " ".join(str(warning.message) for warning in caught)
    assert "no maximum, as when outcomes are separated; the smallest holds 's'" in said
    assert "dependent columns; the smallest holds 'a', 'twin'" in said
    assert (post.inclusion["s"], post.log_bayes_factor(["a", "s"])) == (0, -np.inf)
    plain = bvs.fit("y ~ a + b + c", table, **options)
    odds = [fit.model_probability(["a", "b"]) / fit.model_probability("c") for fit in (post, plain)]
    assert odds[0] == pytest.approx(odds[1])
    assert post.coef.abs().max(axis=None) < 10


@pytest.mark.parametrize(
    ("prior", "dtype"),
    tiered(
        itertools.product([priors.Robust(), priors.BIC(), priors.GPrior()], ["float64", "float32"]),
        slow=[(priors.Robust(), "float64")],
    ),
    ids=str,
)
@pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")
def test_the_sampler_agrees_with_the_enumeration(prior, dtype):
    table = with_a_separator().assign(g=np.resize(list("uvw"), 60))
    options = {"family": "logistic", "prior": prior, "adjust": "c"}
    exact, post = (
        bvs.fit("y ~ .", table, method=m, dtype=dtype, **options) for m in ("exact", "jump")
    )
    assert_within_error(post.inclusion, exact.inclusion, post.inclusion_se)
    se, columns = post.diagnostics.by_column["se"], post.diagnostics.by_column.index
    assert_within_error(post.coef["mean"][columns], exact.coef["mean"][columns], se)
    np.testing.assert_allclose(post.coef["sd"], exact.coef["sd"], rtol=0.08)


@pytest.mark.long
def test_the_sampler_takes_more_columns_than_it_has_slots():
    X, y, _ = simulate("poisson", rows=200, coef=[0.3, -0.2, *[0] * 78])
    options = {"family": "poisson", "prior": priors.CCH(), "max_size": 2, "model_prior": EVEN}
    exact, post = (bvs.fit(X, y, method=method, **options) for method in ("exact", "jump"))
    assert_within_error(post.inclusion, exact.inclusion, post.inclusion_se, 1e-4)


@functools.cache
def skewed():
    """So few rows that the approximation alone is off by far more than the errors."""
    X, y, _ = simulate("poisson", rows=10, level=-0.5)
    options = {"family": "poisson", "prior": priors.Normal(0.1), "model_prior": EVEN}
    return functools.partial(bvs.fit, X, y, **options), Integrated("poisson", X, y, 10.0)


def test_the_errors_are_honest():
    fit, truth = skewed()
    fits = [fit(seed=seed) for seed in range(24)]
    for values, errors in (
        zip(*((post.inclusion, post.inclusion_se) for post in fits), strict=True),
        zip(*((post.log_evidence, post.log_evidence.se) for post in fits), strict=True),
    ):
        ratio = np.var(values, axis=0, ddof=1) / np.mean(np.square(errors), axis=0)
        low, high = stats.chi2.ppf([FALSE_ALARM / 8, 1 - FALSE_ALARM / 8], 23) / 23
        assert np.all((low < ratio) & (ratio < high))
    assert_within_error(fits[0].inclusion, truth.inclusion, fits[0].inclusion_se, 1e-3)
    log_evidence = -np.log(8 * truth.probability[0])
    assert_within_error(fits[0].log_evidence, log_evidence, fits[0].log_evidence.se, 3e-3)


def test_a_tighter_tolerance_takes_more_draws():
    fit, _ = skewed()
    assert fit(tolerance=5e-4).inclusion_se.max() < 5e-4 < fit().inclusion_se.max()


def test_every_question_is_answered_and_saved(tmp_path):
    post, truth = skewed()[0](), skewed()[1]
    post.save(tmp_path / "result")
    again, X = bvs.load(tmp_path / "result"), np.eye(3)
    assert again.summary() == post.summary()
    np.testing.assert_array_equal(again.predict(X, "median"), post.predict(X, "median"))
    either, factor = post.any_included([1, 2]), post.log_bayes_factor([0, 1, 2])
    assert_within_error(
        either, truth.probability @ truth.models[:, 1:].any(axis=1), either.se, 1e-3
    )
    assert_within_error(
        factor, np.log(truth.probability[-1] / truth.probability[0]), factor.se, 3e-3
    )
    assert post.occams_window(1e9)["probability"].sum() == pytest.approx(1)
    assert post.clusters(2)["probability"].sum() == pytest.approx(1)
    assert post.sensitivity().shape == (3, 4)
    assert post.unsampled_mass == 0


def test_weights_that_fail_hand_over_to_a_sampler(monkeypatch):
    def stop(*_):
        raise LookupError("sampling")

    monkeypatch.setattr(sampling.Sampler, "_run", stop)
    X, _, _ = simulate("probit")
    options = {"family": "logistic", "prior": priors.Cauchy()}
    with pytest.raises(LookupError, match="sampling"):
        bvs.fit(X, X[:, 0] > X[:, 1], **options)
    with (
        pytest.warns(bvs.ConvergenceWarning, match="method='jump'"),
        pytest.warns(bvs.InputWarning),
    ):
        assert not bvs.fit(X, X[:, 0] > X[:, 1], method="exact", **options).converged


@pytest.mark.parametrize(("shape", "fails"), [(0.2, False), (0.9, True)])
def test_a_heavy_tail_of_weights_is_measured_and_refused(shape, fails):
    weights = 1 + stats.genpareto.rvs(shape, size=20_000, random_state=0)
    (found,) = pareto_smooth(np.log(weights)[None])[1]
    assert found == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(425))
    assert bool(weighing.doubt_weights(weights / weights.mean())) == fails


def test_a_halted_enumeration_says_so_and_goes_on_from_its_checkpoint(monkeypatch, tmp_path):
    monkeypatch.setattr(weighing, "_BATCHES_A_BLOCK", 1)
    fit, _ = skewed()
    counts = []
    for _ in range(2):
        with pytest.warns(bvs.ConvergenceWarning, match="cut short"):
            part = fit(method="exact", max_time=1e-9, checkpoint=tmp_path / "work")
        counts.append(part.diagnostics.num_models)
    assert (counts, part.log_evidence) == ([1, 4], None)
    assert fit(method="exact", checkpoint=tmp_path / "work").inclusion.equals(fit().inclusion)


@pytest.mark.parametrize("family", ["logistic", "gamma"])
def test_leave_one_out_against_refitting(family):
    X, y, trials = simulate(family)
    table = pd.DataFrame(X).add_prefix("x").assign(y=y, o=np.sin(np.arange(60)) / 3)
    options = {"family": family, "offset": "o", "adjust": "x2", "standardize": False}
    if trials is not None:
        table, options = table.assign(n=trials), options | {"trials": "n"}
    post = bvs.fit("y ~ .", table, **options)
    score, by_row, _ = found = post.leave_one_out()
    rows = np.argsort(by_row.to_numpy())[[0, 1, 30]]
    truth = [
        bvs.fit("y ~ .", table.drop(index=r), **options).log_score(table.loc[[r]]) for r in rows
    ]
    np.testing.assert_allclose(by_row[rows], truth, atol=0.05)
    assert post.log_score(table.loc[rows[:1]]) > truth[0] + 0.1
    assert 0 < score.se < 0.2
    assert found.pareto_k.max() < 0.7


def test_leave_one_out_names_a_row_that_decides_the_fit():
    X, y, _ = simulate("poisson")
    X[7, 2], y[7] = 12, 400
    post = bvs.fit(X, y, family="poisson")
    with pytest.warns(bvs.ConvergenceWarning, match=r"rows .*7.* Pareto k"):
        assert post.leave_one_out().pareto_k.idxmax() == 7
