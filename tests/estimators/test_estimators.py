"""Predictions by the average, one model or a few centroids; clusters; Occam's window."""

import itertools

import numpy as np
import pytest

import bvsjax as bvs
from bvsjax import priors
from tests.helpers import assert_within_error, small_table, split
from tests.reference.brute import Brute, names

EVEN = priors.Bernoulli(0.5)
NEW = small_table(3, seed=5).assign(w=[1, 0.5, 4])
SLABS = [
    priors.Normal(),
    priors.TwoNormal(0.3, 50),
    priors.GPrior(5),
    priors.HyperG(),
    priors.BIC(),
]


def marks(terms):
    return [np.isin(list("abcd"), model) for model in terms]


def among(post, brute, estimator):
    if estimator == "average":
        return brute.probability
    if estimator == "clusters":
        clusters = post.clusters(3)
        return brute.given(marks(clusters["terms"]), clusters["probability"])
    model = post.median_model if estimator == "median" else post.top_models(1)["terms"][0]
    return brute.given(marks([model]), [1])


@pytest.mark.parametrize("prior", SLABS, ids=repr)
@pytest.mark.parametrize("estimator", ["average", "top", "median", "clusters"])
def test_predictions_scores_and_intervals(prior, estimator):
    table = small_table(16).assign(w=np.linspace(0.5, 3, 16))
    post = bvs.fit("y ~ .", data=table, prior=prior, model_prior=EVEN, weights="w", always="c")
    X, y = split(table.drop(columns="w"))
    brute = Brute(X, y, prior, lambda m: 0 if m[2] else -np.inf, weights=table.w)
    rows, weights = NEW[list("abcd")].to_numpy(), among(post, brute, estimator)
    truths = [brute.line(x, w, weights) for x, w in zip(rows, NEW.w, strict=True)]
    options = {"estimator": estimator, "num_clusters": 3}

    np.testing.assert_allclose(post.predict(NEW, **options), [t.mean for t in truths], rtol=1e-8)
    score = sum(np.log(truth.pdf(value)) for truth, value in zip(truths, NEW.y, strict=True))
    slack = 1e-4 if prior == priors.HyperG() else 1e-9  # its lightest values of g are merged
    assert post.log_score(NEW, **options) == pytest.approx(score, abs=slack)
    tails, count = np.array([0.1, 0.9]), post.diagnostics.num_draws
    for kind, parts in [
        ("observation", truths),
        ("mean", [brute.line(x, among=weights) for x in rows]),
    ]:
        ends = post.predict_interval(NEW, 0.8, kind, **options)[["lower", "upper"]].to_numpy()
        levels = [[truth.cdf(end) for end in pair] for truth, pair in zip(parts, ends, strict=True)]
        assert_within_error(levels, tails, np.sqrt(0.09 / count), freedom=count)


def test_a_sampler_predicts_from_one_model_exactly(post, table):
    brute = Brute(*split(table), priors.Normal())
    for estimator in ("top", "median", "clusters"):
        weights = among(post, brute, estimator)
        truth = [brute.line(x, among=weights).mean for x in NEW[list("abcd")].to_numpy()]
        np.testing.assert_allclose(post.predict(NEW, estimator, num_clusters=3), truth, rtol=1e-9)


@pytest.mark.long
def test_under_a_heavy_tailed_slab_each_centroid_is_sampled(table):
    post = bvs.fit("y ~ .", data=table, prior=priors.Cauchy())
    clusters, row, mean, density = post.clusters(2), NEW[:1], 0, 0
    for terms, weight in zip(clusters["terms"], clusters["probability"], strict=True):
        only = priors.Bernoulli(marks([terms])[0].astype(float))
        alone = bvs.fit("y ~ .", data=table, prior=priors.Cauchy(), model_prior=only, seed=1)
        mean += weight * alone.predict(row)
        density += weight * np.exp(alone.log_score(row))
    options = {"estimator": "clusters", "num_clusters": 2}
    assert post.predict(row, **options) == pytest.approx(mean, abs=0.01)
    assert post.log_score(row, **options) == pytest.approx(np.log(density), abs=0.01)


def test_a_centroid_that_max_size_rules_out_still_predicts():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(np.column_stack([np.ones(30), rng.normal(size=(30, 4))]))[0][:, 1:]
    X, y = X[:, :3], X @ [1, 1, 1, 0.5]
    post = bvs.fit(X, y, prior=priors.ZellnerSiow(), max_size=2)
    assert len(post.median_model) == 3
    truth = Brute(X, y, priors.ZellnerSiow(), models=[[True] * 3]).line(X[0]).mean
    assert post.predict(X[0], "median") == pytest.approx(truth)


def test_two_clusters_are_the_best_of_all_partitions():
    X, y = split(small_table(12))
    post, brute = bvs.fit(X[:, 1:], y, model_prior=EVEN), Brute(X[:, 1:], y, priors.Normal())

    def explained(side):
        parts = [brute.probability * side, brute.probability * ~side]
        return sum(np.sum((part @ brute.models) ** 2) / part.sum() for part in parts)

    side = max(map(np.array, list(itertools.product([False, True], repeat=8))[1:-1]), key=explained)
    parts = sorted([brute.probability * side, brute.probability * ~side], key=lambda p: -p.sum())
    np.testing.assert_allclose(post.clusters(2)["probability"], [part.sum() for part in parts])
    votes = [part @ brute.models > part.sum() / 2 for part in parts]
    assert list(post.clusters(2)["terms"]) == names(post, votes)
    assert list(post.clusters(1)["terms"]) == [post.median_model]
    assert list(post.clusters(100)["terms"]) == list(post.top_models(100)["terms"])


def test_occams_windows(table):
    post, brute = (
        bvs.fit("y ~ .", data=table, model_prior=EVEN),
        Brute(*split(table), priors.Normal()),
    )
    odds = dict(zip(names(post, brute.models), brute.probability, strict=True))
    window = {model for model in odds if 50 * odds[model] >= max(odds.values())}
    strict = {m for m in window if not any(set(o) < set(m) and odds[o] > odds[m] for o in odds)}
    assert 1 < len(strict) < len(window) < len(odds)
    assert set(post.occams_window(50)["terms"]) == window
    assert set(post.occams_window(50, strict=True)["terms"]) == strict
    with pytest.raises(bvs.InputError, match="at least 1"):
        post.occams_window(0.05)
