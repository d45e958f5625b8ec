"""The block is right in float32 on awkward columns, or says that it cannot be."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import NUTS

import bvsjax as bvs
from bvsjax.kernels._block.clock import Clock
from bvsjax.kernels._block.tuning import first_tuning
from bvsjax.kernels._block.update import BlockState, update
from bvsjax.numpyro import ODAGibbs, inclusion, regression
from bvsjax.numpyro._arguments import Block, Stated
from bvsjax.numpyro._blocks import share
from bvsjax.numpyro._effects import Effects
from bvsjax.numpyro._rounding import foresee_rounding
from tests.helpers import assert_within_error
from tests.numpyro import grid
from tests.numpyro.test_posteriors import run

RNG, TIME = np.random.default_rng(1), np.linspace(0, 6, 60)
NOISE, PLAIN, EVEN = RNG.normal(size=60), RNG.normal(size=(60, 6)), np.ones(60)
U, V = (2 + wave(TIME) * np.exp(-0.1 * TIME) for wave in (np.cos, np.sin))
WEAK = PLAIN[:, :4] @ [1, 0.3, 0.25, 0]
UNITS = 10.0 ** np.array([-6, 6, 3, -3, 0, 8])
YEARS = np.column_stack([EVEN, 2000 + PLAIN[:, :5]])
TWINS = np.column_stack([PLAIN[:, :4], PLAIN[:, 0], PLAIN[:, 0] + 2e-4 * PLAIN[:, 5]])
# Each has a design, the mean of its response, each row's noise and each column's slab.
CASES = {
    "library": (np.column_stack([EVEN, U, V, U * U, U * V, V * V]), 2.2 - 0.1 * U - V, 1e-3, 1),
    "powers": (np.vander(1 + TIME, 6), 3 + (1 + TIME) ** 2, 0.03, 1),
    "years": (YEARS, WEAK, 1, np.array([3000, 1, 1, 1, 1, 1])),
    "units": (PLAIN * UNITS, WEAK, 1, 1 / UNITS),
    "wide slabs": (PLAIN * UNITS, WEAK, 1, 1),
    "twins": (TWINS, PLAIN[:, 0] + 5e-4 * PLAIN[:, 1], 1e-3, 1),
    "one precise row": (PLAIN, WEAK, np.r_[1 / 30, EVEN[1:]], 1),
    "a range of 1000": (PLAIN, WEAK / 30, np.geomspace(0.03, 30, 60), 1),
}


@jax.jit
def chains(design, given):
    def chain(key):
        def advance(state, turn):
            state, *report = update(design, given, turn, state, Clock(np.int32(0), np.int32(0)))
            return state, report

        start = BlockState(np.ones(6, bool), 0 * given.scale, first_tuning(given))
        chances, unresolved = jax.lax.scan(advance, start, jax.random.split(key, 250))[1]
        return chances[50:].mean(axis=0), unresolved[50:].mean()

    return jax.vmap(chain)(jax.random.split(jax.random.key(0), 32))


def outcome(X, mean, noise, scale, afresh):
    y, noise, scale = mean + noise * NOISE, noise * EVEN, scale * np.ones(6)
    block = Block.of(Stated(X, y, noise_scale=noise, scale=scale), {})
    design = share(block, Effects()).design
    design = design._replace(X=design.X + afresh)  # which makes the update factorise for itself
    means, unresolved = (np.asarray(part, float) for part in chains(design, block.given))
    truth = grid.known_noise(X, y, noise, scale)[0]
    return means, truth, unresolved.mean(), foresee_rounding("beta", block)


@pytest.mark.parametrize("afresh", [0, 1e9])
@pytest.mark.parametrize("name", CASES)
def test_awkward_columns_and_rows_in_float32(name, afresh):
    means, truth, unresolved, foreseen = outcome(*CASES[name], afresh)
    assert not unresolved
    assert not foreseen
    assert_within_error(means.mean(axis=0), truth, means.std(axis=0) / 32**0.5, 0.002)
    assert means.std(axis=0).max() < 0.05


@pytest.mark.parametrize("afresh", [0, 1e9])
@pytest.mark.parametrize("name", ["library", "twins", "years"])
def test_as_the_noise_shrinks_it_is_right_until_it_says_otherwise(name, afresh):
    X, mean, noise, scale = CASES[name]
    told = []
    for factor in 10.0 ** -np.arange(0.5, 6, 0.5):
        means, truth, unresolved, foreseen = outcome(X, mean, noise * factor, scale, afresh)
        told.append(unresolved > 0.01 and bool(foreseen))
        if unresolved <= 0.01:
            assert_within_error(means.mean(axis=0), truth, means.std(axis=0) / 32**0.5, 0.01)
    assert told[-1]
    assert not told[0]


@pytest.mark.long
def test_a_whole_run_says_so_before_and_after_and_float64_mends_it():
    X, mean, *_ = CASES["library"]
    y = mean + 1e-7 * NOISE

    def model():
        regression("beta", X, y, noise_scale=1e-7)

    with pytest.warns(bvs.InputWarning, match="float32 cannot resolve.*enable_x64"):
        mcmc = run(ODAGibbs(NUTS(model)))
    with pytest.warns(bvs.ConvergenceWarning, match="float32 cannot resolve"):
        inclusion(mcmc)
    with jax.enable_x64(True):
        table = inclusion(run(ODAGibbs(NUTS(model))))
    assert_within_error(table["probability"], grid.known_noise(X, y, 1e-7)[0], table["se"])


@pytest.mark.long
def test_a_sampled_intercept_and_noise_with_years_for_columns():
    X, y = YEARS[:, 1:], 1e3 * PLAIN[:, 0] + WEAK + NOISE
    scale = np.array([1e3, 1, 1, 1, 1])

    def model():
        level = numpyro.sample("level", dist.Normal(0, 3e6))
        sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.01))
        regression("beta", X - 1990, y, offset=level, noise_scale=sigma, scale=scale)

    table = inclusion(run(ODAGibbs(NUTS(model))))
    whole, prob = np.column_stack([X - 1990, EVEN]), [0.5] * 5 + [1]
    truth = grid.known_noise(whole, y, 1.0, np.append(scale, 3e6), prob)[0][:5]
    assert_within_error(table["probability"], truth, table["se"], 0.002)
