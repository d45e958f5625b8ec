"""Hops, heat and the moves for large effects keep the posterior invariant.

The guidance here is arbitrary, as none may change the target. Hops come so often that they make
most of the moves, and each test also rejects a move that is broken on purpose.
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.kernels._collapsed import heavy_tails
from bvsjax.kernels._mc3 import sampler
from bvsjax.kernels._oda import interleaved
from bvsjax.kernels._shared import hops
from bvsjax.kernels._shared.contract import Guidance, Heat
from bvsjax.numerics.variates import Source
from tests.helpers import FALSE_ALARM, small_table, split, tiered
from tests.kernels import test_general, test_invariance, test_walks

pytestmark = pytest.mark.usefixtures("x64")


def guidance(num_terms, period=0.5, **others):
    """Three pairs of modes: one uncertain in every term, one sharp, and one of mixed kind."""
    terms = np.full((3, num_terms), -1)
    terms[0], terms[1, :2], terms[2, :2] = np.arange(num_terms), [0, 1], [0, num_terms - 1]
    chance = np.zeros((3, 2, num_terms))
    chance[0] = np.linspace(0.2, 0.5, num_terms), np.linspace(0.9, 0.6, num_terms)
    chance[1, :, :2], chance[2, :, :2] = [[0, 0], [1, 1]], [[1, 0.1], [0, 0.8]]
    return Guidance(hops.Hops(terms, chance, np.array([0.5, 0.75, 1]), period), 1.0, **others)


@pytest.fixture
def careless(monkeypatch):
    """Makes hops favour the first term, or wider offers forget the prior."""

    def propose(*arguments, real=hops.Hops.propose, **options):
        trial = real(*arguments, **options)
        return trial._replace(credit=jnp.where(trial.goal[0], 9.0, trial.credit))

    def widen(*arguments, real=heavy_tails.widen):
        widened = real(*arguments)
        return widened._replace(log_odds=0 * widened.log_odds)

    def spoil(move):
        faults = {"propose": (hops.Hops, propose), "widen": (heavy_tails, widen)}
        monkeypatch.setattr(faults[move][0], move, faults[move][1])
        jax.clear_caches()

    yield spoil
    monkeypatch.undo()
    jax.clear_caches()


WALKS = [(name, setting) for name in test_walks.DURATION for setting in test_walks.SETTINGS]


@pytest.mark.parametrize(
    ("name", "setting"),
    tiered(WALKS, [("informed", "twins")], [("gibbs", "restricted"), ("metropolis", "custom")]),
)
def test_a_walk_with_hops(name, setting):
    kernel = test_walks.build(name, setting)
    kernel = kernel.guided(guidance(len(kernel.system.widths)))
    p_value, moved = test_walks.least_p(kernel, name, setting)
    assert p_value > FALSE_ALARM
    assert moved > 0.25


@pytest.mark.slow
def test_a_walk_with_careless_hops_is_rejected(careless):
    careless("propose")
    kernel = test_walks.build("informed", "twins").guided(guidance(6))
    assert test_walks.least_p(kernel, "informed", "twins")[0] < FALSE_ALARM


@pytest.mark.parametrize("setting", tiered(test_walks.SETTINGS, slow=["twins"]))
def test_a_heated_walk_keeps_the_posterior_by_its_weights(setting):
    kernel = test_walks.build("informed", setting)
    heated = kernel.guided(Guidance(None, 1.0, heat=Heat(0.4, 0.2, 0.0)))
    assert test_walks.least_p(heated, "informed", setting)[0] > FALSE_ALARM
    if setting == "twins":
        evidence = dataclasses.replace(kernel.evidence, power=kernel.evidence.power + 0.5)
        broken = dataclasses.replace(heated, evidence=evidence)
        assert test_walks.least_p(broken, "informed", setting)[0] < FALSE_ALARM


def interleaved_miss(slab, setting, dtype=np.float64):
    kernel = test_invariance.build(slab, setting, "interleaved", dtype=dtype)
    widening = np.array([0.02, 0.1, 1, 0.05]) if slab != "normal" else None
    kernel = kernel.guided(guidance(kernel.problem.num_terms, widening=widening))
    return test_invariance.largest_z(kernel, slab, setting)[0]


HEAVY = [(slab, setting) for slab in test_invariance.SLABS for setting in test_invariance.SETTINGS]


@pytest.mark.parametrize(("slab", "setting"), tiered(HEAVY))
def test_interleaved_oda_with_hops_and_large_effects(slab, setting):
    assert interleaved_miss(slab, setting) < 1


@pytest.mark.long
def test_the_same_in_float32():
    assert interleaved_miss("cauchy", "factor", dtype=np.float32) < 1


@pytest.mark.long
@pytest.mark.parametrize("move", ["propose", "widen"])
def test_each_of_its_moves_is_rejected_if_broken(careless, move):
    careless(move)
    assert interleaved_miss("cauchy", "plain") > 1


@pytest.mark.parametrize("slab", tiered(["cauchy", "laplace", "horseshoe"], slow=["cauchy"]))
def test_exchanges_alone_unless_they_are_broken(slab):
    # In a whole step, the other updates of the precisions would hide a fault in these.
    kernel = test_invariance.build(slab, "plain", "interleaved")
    kernel = kernel.guided(Guidance(None, 100.0, np.full(4, 0.02)))
    exact = test_invariance.exact_draws(slab, "plain")
    words = np.random.default_rng(0).integers(
        2**32, size=(len(exact["mixing"]), 2), dtype=np.uint32
    )

    @jax.jit
    def exchange(power, words, included, mixing):
        def loss(remainder, added):
            return power * jnp.log1p(added / (10 + remainder))

        sweep, source = (
            interleaved._system(kernel, mixing).swept(included),
            Source(words[:, None], mixing.dtype),
        )
        return interleaved._exchange(kernel, source, sweep, mixing, included, loss)

    def largest_z(power):
        with jax.numpy_rank_promotion("allow"):
            after = jax.vmap(exchange, (None, 0, 0, 0))(
                power, words, exact["included"], exact["mixing"]
            )
        both = (np.tanh(np.log(mixing) / 4) for mixing in (np.asarray(after), exact["mixing"]))
        change = np.subtract(*(np.hstack([part, part**2]) for part in both))
        assert np.mean(change[:, 0] != 0) > 0.1
        return np.max(np.abs(change.mean(axis=0)) / stats.sem(change))

    assert largest_z(4.5) < stats.norm.isf(FALSE_ALARM / 16) < largest_z(2.5)


GENERAL = [("jump", "gamma"), ("geweke", "poisson"), ("kuo_mallick", "poisson"), ("oda", "probit")]


@pytest.mark.parametrize(("name", "family"), tiered(GENERAL))
def test_other_families_with_hops(name, family):
    assert test_general.largest_z(name, family, lambda kernel: kernel.guided(guidance(3))) < 1


@pytest.mark.parametrize("family", tiered(["poisson", "cox"], slow=["poisson"]))
def test_stretches_unless_the_kernel_is_broken(family):
    def stretching(kernel):
        return kernel.guided(Guidance(None, 1.0, rays=np.array([[0.5, 1, 0, -2.0]])))

    def broken(kernel):
        return stretching(test_general.narrower(kernel))

    assert test_general.largest_z("jump", family, stretching, priors.StudentT(3)) < 1
    assert test_general.largest_z("jump", family, broken, priors.StudentT(3)) > 1


@pytest.mark.long
def test_jumps_with_hops_unless_those_are_careless(careless):
    def guide(kernel):
        # Visits would undo what a careless hop did, so here the odds keep them from moving.
        bounds = jnp.full_like(kernel.quadratic.bounds, -9.0)
        quadratic = kernel.quadratic._replace(bounds=bounds, caution=kernel.quadratic.caution / 100)
        return dataclasses.replace(kernel, quadratic=quadratic).guided(guidance(3))

    assert test_general.largest_z("jump", "poisson", guide) < 1
    careless("propose")
    assert test_general.largest_z("jump", "poisson", guide) > 1


@pytest.mark.long
def test_hops_under_a_prior_covariance():
    covariance = 0.4 * np.eye(3) + 0.6
    given = priors.FixedNormal(covariance=covariance), covariance
    assert (
        test_general.largest_z("kuo_mallick", "poisson", lambda k: k.guided(guidance(3)), *given)
        < 1
    )


@pytest.mark.long
def test_the_scan_of_mc3_with_a_hop_unless_that_is_broken(careless):
    X, y = split(small_table(12))
    kernel = bvs.kernels.mc3(bvs.prepare(X, y, prior=priors.ExpectedPosterior(1)), form="collapsed")
    kernel, rng = kernel.guided(guidance(4)), np.random.default_rng(0)
    # The law of the model given a share of one half.
    own, slope = np.asarray(kernel.samples.grams[..., 0]), np.log(2) / 2
    joint, logs = np.asarray(kernel.samples.matrix) + own / 2, []
    for model in (models := np.array(list(itertools.product([False, True], repeat=4)))):
        size, block, bordered = (
            model.sum(),
            np.ix_([*model, False], [*model, False]),
            [*model, True],
        )
        volume = np.linalg.slogdet(joint[block])[1]
        left = np.linalg.slogdet(joint[np.ix_(bordered, bordered)])[1] - volume
        prior = special.betaln(1 + size, 5 - size) + float(kernel.growth[size]) + size * slope
        logs.append(prior + (np.linalg.slogdet(own[block])[1] - volume - 11 * left) / 2)
    law = special.softmax(logs)
    starts = rng.choice(models, 20_000, p=law)
    noise = rng.random(starts.shape), rng.integers(2**32, size=(len(starts), 2), dtype=np.uint32)

    def p_value():
        scan = functools.partial(
            sampler._scan, kernel, *map(jnp.asarray, (own, joint, float(slope)))
        )
        with jax.numpy_rank_promotion("allow"):
            ends = np.asarray(jax.jit(jax.vmap(scan))(starts, *noise)[0])
        counts = np.all(ends[:, None] == models, axis=2).sum(axis=0)
        return stats.chisquare(counts, len(starts) * law).pvalue

    assert p_value() > FALSE_ALARM
    careless("propose")
    assert p_value() < FALSE_ALARM
