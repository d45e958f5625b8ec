import itertools
import pickle

import numpy as np
import pytest

import bvsjax as bvs
from bvsjax import priors
from tests import helpers
from tests.helpers import assert_within_error, fit_oda, split
from tests.reference.brute import under_normal

EVEN = priors.Bernoulli(0.5)


@pytest.fixture(scope="module")
def exact():
    return under_normal(*split(helpers.small_table()))


def names(model):
    return tuple(itertools.compress("abcd", model))


def test_every_model_has_a_probability_and_they_sum_to_one(post, exact):
    estimates = [post.model_probability(names(model)) for model in exact.models]
    assert sum(estimates) == pytest.approx(1)
    assert_within_error(estimates, exact.probability, [estimate.se for estimate in estimates])


def test_rao_blackwellising_beats_counting(post):
    counted = post.model_probability(["a", "b"], "frequency")
    smoothed = post.model_probability(["a", "b"])
    assert_within_error(counted, smoothed, counted.se)
    assert smoothed.se < counted.se


@pytest.mark.parametrize("estimator", ["rao_blackwell", "frequency", "renormalised"])
def test_estimators_of_top_models_and_inclusion(post, exact, estimator):
    top, order = post.top_models(3, estimator), np.argsort(-exact.probability)[:3]
    assert list(top.columns) == ["terms", "probability", "size"]
    assert list(top["terms"]) == [names(model) for model in exact.models[order]]
    assert list(top["size"]) == [len(terms) for terms in top["terms"]]
    one_by_one = [post.model_probability(terms, estimator) for terms in top["terms"]]
    np.testing.assert_allclose(top["probability"], one_by_one, rtol=1e-10)
    assert_within_error(one_by_one, exact.probability[order], [each.se for each in one_by_one])
    assert_within_error(post.estimate_inclusion(estimator), exact.inclusion, 0.003)


def test_renormalised_odds_are_exact():
    table = helpers.factor_table()
    weights = np.linspace(1, 3, len(table))
    options = {"prior": priors.Normal(0.3), "noise_prior": priors.InverseGamma(2, 3)}
    post = fit_oda("y ~ .", data=table, always="z", weights=weights, **options)
    X = np.column_stack([table.x, table.group == "mid", table.group == "top", table.z])
    exact = under_normal(
        X, table.y, 0.3, noise=(2, 3), groups=[0, 1, 1, 2], always=[2], weights=weights
    )
    np.testing.assert_allclose(post.estimate_inclusion("renormalised"), exact.inclusion, rtol=1e-10)
    assert post.model_probability(["x"]) == 0


def test_renormalising_needs_the_normal_slab(table):
    with pytest.raises(bvs.InputError, match="closed form"):
        fit_oda("y ~ .", data=table, prior=priors.Cauchy()).estimate_inclusion("renormalised")


def test_sets_sizes_and_the_median_model(post, exact):
    either = post.any_included(["b", "c"])
    assert_within_error(either, exact.probability @ exact.models[:, 1:3].any(axis=1), either.se)
    assert post.any_included("c") == post.inclusion["c"]
    assert post.any_included([]) == 0
    by_size = np.bincount(exact.models.sum(axis=1), exact.probability)
    assert_within_error(post.size_distribution, by_size, 0.003)
    assert post.median_model == names(exact.inclusion > 0.5)


@pytest.fixture(scope="module")
def short_runs():
    """Runs that leave much of the Nott-Kohn posterior unvisited, with the mass they left."""
    X, y = helpers.nott_kohn(0)
    exact, runs = under_normal(X, y, prob=0.5), []
    code = dict(zip(exact.models @ 2 ** np.arange(15), exact.probability, strict=True))
    for seed in range(21):
        with pytest.warns(bvs.ConvergenceWarning):
            post = fit_oda(X, y, model_prior=EVEN, num_warmup=300, num_samples=12, seed=seed)
        visited = post.top_models(2**15, "frequency")["terms"]
        runs.append((post, 1 - sum(code[sum(2 ** int(t[1:]) for t in m)] for m in visited)))
    return exact, runs


@pytest.mark.slow
def test_unsampled_mass_by_both_estimators(short_runs):
    _, runs = short_runs
    assert min(mass for _, mass in runs) > 0.2
    by_split = [(post.unsampled_mass, mass) for post, mass in runs]
    pairs = itertools.pairwise(runs)
    by_other = [(post.estimate_unsampled_mass(other), mass) for (post, mass), (other, _) in pairs]
    for estimates in (by_split, by_other):
        errors = np.array([estimate - mass for estimate, mass in estimates])
        assert_within_error(errors.mean(), 0, errors.std(ddof=1) / np.sqrt(errors.size), freedom=19)
        assert 0.5 < errors.std() / np.mean([estimate.se for estimate, _ in estimates]) < 2


def test_a_model_never_visited_is_scored(short_runs):
    exact, runs = short_runs
    rank = np.argsort(-exact.probability)[600]
    terms = np.flatnonzero(exact.models[rank])
    unseen = [post for post, _ in runs if post.model_probability(terms, "frequency") == 0]
    assert unseen
    assert all(post.model_probability(terms) > 0 for post in unseen)
    scores = np.array([post.model_probability(terms) for post, _ in runs])
    se = scores.std(ddof=1) / np.sqrt(scores.size)
    assert_within_error(scores.mean(), exact.probability[rank], se, freedom=20)


def test_independent_chains_must_be_independent_and_of_the_same_model(post, table):
    with pytest.raises(bvs.InputError, match="same seed"):
        post.estimate_unsampled_mass(post)
    with pytest.raises(bvs.InputError, match="same data, terms and priors"):
        post.estimate_unsampled_mass(fit_oda("y ~ .", data=table, prior=priors.Normal(2), seed=1))


def test_an_unknown_term_or_estimator_gets_a_suggestion(post):
    with pytest.raises(bvs.InputError, match="Did you mean 'a'"):
        post.model_probability(["A"])
    with pytest.raises(bvs.InputError, match="Did you mean 'renormalised'"):
        post.top_models(3, "renormalized")


def test_a_result_is_not_changed_through_its_members_and_crosses_processes(post):
    before, taken = post.inclusion.copy(), post.inclusion
    taken.iloc[:] = 0
    mass = post.unsampled_mass
    copy = pickle.loads(pickle.dumps(post))
    assert copy.inclusion.equals(before)
    assert (copy.unsampled_mass, copy.unsampled_mass.se) == (mass, mass.se)
