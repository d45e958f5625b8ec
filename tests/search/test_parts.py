"""The search's own parts, on the host."""

import itertools

import numpy as np
import pytest
from scipy import special

import bvsjax as bvs
from benchmarks import hard
from bvsjax import priors
from bvsjax.model.bordered import Bordered
from bvsjax.model.families.table import FAMILIES
from bvsjax.search import agreement, dependence
from bvsjax.search.agreement import KeptDraws
from bvsjax.search.climbing import Climber, HostPrior
from bvsjax.search.landscape import Landscape
from bvsjax.search.modes import Search
from bvsjax.search.scout import Scout
from docs.generate import job_of
from tests.helpers import factor_table, masked, tiered
from tests.methods.test_combinations import DENSITIES, PRIORS
from tests.reference.brute import Brute
from tests.reference.integrated import Integrated, simulate

EVERY = np.array(list(itertools.product([False, True], repeat=3)))
EVEN = priors.Bernoulli(0.5)


def best_model(*data, **options):
    search = Search(job_of(*data, **options).problem)
    search.explore()
    return np.flatnonzero(search.modes[0].model).tolist()


@pytest.mark.parametrize(
    "prior", [priors.Normal(), priors.TwoNormal(1, 50), priors.HyperG(), priors.BIC()], ids=repr
)
def test_scores_and_the_odds_of_flips_are_exact_under_a_conjugate_prior(prior):
    problem = job_of("y ~ x + group + z", factor_table(), prior=prior, model_prior=EVEN).problem
    table = factor_table()
    X = np.column_stack([table.x, table.group == "mid", table.group == "top", table.z])
    truth, landscape = (
        Brute(X, table.y.to_numpy(), prior, groups=[0, 1, 1, 2]),
        Landscape.of(problem),
    )
    np.testing.assert_allclose(
        special.softmax(landscape.score(truth.models)), truth.probability, 1e-6
    )
    for model in EVERY:
        gains = Climber(landscape.near(model), HostPrior(problem.space)).at(model).gains
        exact = landscape.score(model ^ np.eye(3, dtype=bool)) - landscape.score(model[None])
        np.testing.assert_allclose(gains, exact, atol=1e-8)


@pytest.mark.parametrize(
    ("family", "prior"),
    [
        *((family, "FixedNormal") for family in FAMILIES),
        ("gaussian", "Cauchy"),
        ("poisson", "Laplace"),
    ],
)
def test_approximate_scores_are_well_within_their_margin(family, prior):
    X, y, extra = simulate(family)
    given = {FAMILIES[family].extra: extra} if extra is not None else {}
    problem = job_of(X, y, family=family, prior=PRIORS[prior], model_prior=EVEN, **given).problem

    def slab(coef, used, dispersion):
        scale = np.sqrt(dispersion[:, None]) if family == "gaussian" else 1
        return np.sum(DENSITIES[prior](coef / scale) - np.log(scale), axis=1)

    noise = (0, 0) if family == "gaussian" else None
    truth = Integrated(
        family, X, y, extra=extra, noise=noise, slab=slab if prior in DENSITIES else None
    )
    landscape = Landscape.of(problem)
    assert (
        np.ptp(landscape.score(truth.models) - np.log(truth.probability))
        < landscape.margin(1, 0) / 5
    )


@pytest.mark.parametrize(
    ("rows", "columns", "size", "sets"),
    [(500, 300, 5, 1), (300, 2000, 3, 2), (300, 2000, 2, 1), (400, 1000, 8, 1), (500, 60, 20, 1)],
)
def test_sets_that_matter_only_together_are_found(rows, columns, size, sets):
    found = best_model(*masked(rows, columns, size, sets=sets), prior=priors.GPrior())
    assert {*range(size * sets), columns - 1} <= set(found)
    assert len(found) <= size * sets + 3


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "gaussian"])
@pytest.mark.parametrize("prior", [priors.Cauchy(), priors.FixedNormal(20)], ids=repr)
def test_they_are_found_in_every_family(family, prior):
    data = masked(400, 500, 3, strength=2, family=family)
    search = Search(job_of(*data, family=family, prior=prior).problem)
    search.explore()
    assert np.flatnonzero(search.modes[0].model).tolist() == [0, 1, 2, 499]
    assert all(mode.model[499] for mode in search.modes)


def test_they_are_found_within_the_limits_of_a_prior():
    X, y = masked(300, 40, 3, strength=2)
    assert best_model(X, y, prior=priors.GPrior(), max_size=3) == [0, 1, 2]
    assert best_model(X, y, prior=priors.GPrior(), max_size=2, always=[0]) == [0, 1, 2]
    never = priors.Bernoulli([0] + [0.05] * 39)
    assert 0 not in best_model(X, y, prior=priors.GPrior(), model_prior=never)


def test_shares_that_sum_to_one_exactly_are_no_trouble():
    rng = np.random.default_rng(0)
    X = np.hstack([rng.dirichlet(np.ones(4), 200), rng.normal(size=(200, 30))])
    found = best_model(X, X[:, :3] @ [9, -9, 20] + rng.normal(size=200), prior=priors.GPrior())
    assert len(found) == 3
    assert max(found) < 4


@pytest.mark.parametrize("columns", tiered([20_000, 100_000], quick=[20_000]))
def test_scattered_sets_are_found_among_very_many_columns(columns):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((columns + 1, 400))
    sets = np.split(rng.permutation(columns)[:40], np.cumsum([2, 3, 4, 5, 6] * 2)[:-1])
    for last, *others in sets:
        rows[last] = rows[others].sum(axis=0) + 0.1 * rows[last]
    listed = [set(row) for row in dependence.dependent_sets(Bordered(None, rows), 400)]
    found = sum(any(set(planted) <= row for row in listed) for planted in sets)
    assert found >= 9


def stuck_sample(problem, share_stuck):
    """Draws of the two modes of a masked set, of which some chains hold the wrong one."""
    included = np.zeros((64, 128, problem.num_terms), bool)
    included[..., -1] = True
    included[:, round(128 * share_stuck) :, :4] = True
    return KeptDraws(included, np.ones((64, 128)))


@pytest.mark.parametrize(
    "options", [{"prior": priors.GPrior()}, {"prior": priors.Cauchy()}], ids=str
)
@pytest.mark.parametrize("share", [1, 0.5, 1 / 128, 0])
def test_draws_that_miss_a_far_better_model_are_told_so(options, share):
    problem = job_of(*masked(500, 30, 4), model_prior=priors.Bernoulli(1e-6), **options).problem
    scout = Scout(problem, [f"x{j}" for j in range(30)], 0.005)
    scout.explore()
    objection = scout.follow(stuck_sample(problem, share), thorough=False).objection
    assert "with 'x0', 'x1', 'x2', 'x3' are more probable" in objection if share else not objection


def test_a_mode_too_small_to_fail_a_run_still_widens_its_errors():
    X, y = masked(500, 30, 4)

    def scouted(logit):
        prior = priors.Bernoulli([special.expit(logit)] * 4 + [1e-6] * 25 + [0.5])
        scout = Scout(job_of(X, y, prior=priors.GPrior(), model_prior=prior).problem, "", 0.005)
        return scout, scout._search.landscape.score(stuck_sample(scout._problem, 0.5).pick(2))

    without, within = scouted(-20)[1]
    scout, _ = scouted(-20 + (np.log(0.002) - within + without) / 4)
    scout.explore()
    objection, doubt = scout.follow(stuck_sample(scout._problem, 1), thorough=False)
    assert objection is None
    least = 1 - agreement._UNSEEN / (64 * 128)  # that the model of every draw could hold
    np.testing.assert_allclose(doubt, [0.002 * least] * 4 + [0] * 26, atol=1e-6)


@pytest.mark.parametrize("prior", [hard.Prior(True, None), hard.Prior(False, 0.3)], ids=str)
@pytest.mark.parametrize("rows", [20, 3000])
def test_the_surveys_truth_for_orthogonal_blocks_is_that_of_enumeration(prior, rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 16))
    X = np.linalg.qr(X - X.mean(axis=0))[0]
    X = np.hstack([part @ rng.normal(size=(8, 8)) for part in np.split(X, 2, axis=1)])
    y = X[:, ::5].sum(axis=1) + rng.normal(size=rows)
    truth = bvs.fit(X, y, method="exact", **prior.options).inclusion
    np.testing.assert_allclose(hard.by_blocks(X, y, prior), truth, atol=1e-6)
