"""Jumps between models, proposed from a surrogate and corrected exactly.

Under the surrogate a model's coefficients are A⁻¹(b + ξ), where the noise ξ is N(0, A) over all
columns, whatever the model. So a jump can keep ξ, and with it the chain's place within its model.
The true likelihood then changes about as the surrogate does, even in many dimensions. After each
jump ξ is partly redrawn, and one coefficient takes a random walk, which reaches the tails that the
surrogate lacks.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._collapsed import given_scales, heavy_tails
from bvsjax.kernels._glm.common_moves import General, GeneralState
from bvsjax.kernels._shared.sizing import flip_seconds
from bvsjax.numerics import special
from bvsjax.numerics.batching import choose_between
from bvsjax.numerics.compiling import unrolled
from bvsjax.numerics.elementary import combine_rows, cos_turns, dot, log
from bvsjax.numerics.sweep import Sweep, System
from bvsjax.numerics.variates import Source, pick

# How long the informed sampler runs for a proposal, and for each of a chain's first ones.
DURATION, _FIRST_DURATION = 0.3, 2.0
# A step's sweep costs as much as a jump, so two share it.
_JUMPS, _NUDGE = 2, 3.0


class _Position(NamedTuple):
    """What a jump replaces, if it is accepted."""

    included: Array
    sweep: Any
    noise: Array  # standard normal under the surrogate; ξ and the intercept are linear in it
    coef: Array
    level: Array
    eta: Array
    excess: Array


def jump_seconds(kernel: General) -> float:
    """Estimate a CPU's time for `jump_between_models`, to a factor of two."""
    problem, rows = kernel.problem, kernel.num_rows
    slots = kernel.capacity if kernel.capacity < problem.num_columns else None
    wide = rows if kernel.surrogate.gram is None else None
    flips = (2 * kernel.capacity + 8) * flip_seconds(problem.widths, slots, wide)
    each = (8 if problem.law.separable else 25) + (0.08 if slots is None else 0.4) * kernel.capacity
    return flips + 8e-9 * (rows * each + 0.2 * kernel.surrogate.root.size)


def jump_between_models(
    kernel: General, source: Source, state: GeneralState, keep_excluded: bool = False
) -> tuple[GeneralState, Array, Array]:
    """Make some jumps, as a `_move`. With `keep_excluded`, every column holds a coefficient."""
    problem, surrogate, variance = kernel.problem, kernel.surrogate, kernel._variance(state)
    for_noise, for_jumps, for_widening = source.split(3)
    mixing, odds, widened = state.mixing, 0 * problem.precision, None
    if kernel.widening is not None and mixing is not None:
        inside = problem.to_columns(state.included)
        widened = heavy_tails.widen(problem.slab, kernel.widening, for_widening, mixing, inside)
        mixing, odds = widened.mixing, widened.log_odds
    precision = problem.precision * (1 if mixing is None else mixing)
    ridge, centre, root = precision * variance, problem.slab.mean, surrogate.root
    parts = surrogate.cross + ridge * centre, ridge, problem.widths, kernel.capacity
    system = given_scales.conditional_system(surrogate.gram, *parts, root)
    bonus = problem.to_terms(odds + (log(ridge) - precision * centre**2) / 2)
    bonus += 0 if kernel.tilt is None else kernel.tilt
    deviation, (size, rank), own = jnp.sqrt(variance), root.shape, jnp.sqrt(system.ridge)
    level_sd = deviation * lax.rsqrt(surrogate.level_precision)
    fresh = for_noise.normal_pair(_JUMPS + 1, rank + size + 1)[0][..., 0]
    prior_changes, loss = kernel.prior.tilted(bonus), given_scales.known_variance(variance)
    Carry = tuple[_Position, Array, Array]

    def place(included: Array, sweep: Sweep, noise: Array, coef: Array, level: Array) -> _Position:
        active = jnp.where(problem.to_columns(included), coef, 0)
        if sweep.slots is None:
            eta = level + dot(active, kernel.columns)
        else:
            held = jnp.where(sweep.slots < 0, 0, active[sweep.slots])
            eta = level + combine_rows(held, kernel.columns, sweep.slots)
        value = kernel._excess(state, level, active, eta)
        if kernel.tilt is not None:
            value -= jnp.sum(jnp.where(included, kernel.tilt, 0))
        if problem.slab.covaries:
            gap = coef - centre  # the proposal leaves out the prior's correlations
            value += dot(gap, precision * gap - dot(problem.slab.joint_precision, gap)) / 2
        return _Position(included, sweep, noise, coef, level, eta, value)

    def coefficients(included: Array, sweep: Sweep, noise: Array) -> tuple[Array, Array]:
        cross_noise = deviation * (dot(root, noise[:rank]) + own * noise[rank:-1])
        coef = _solve(system, included, sweep, cross_noise)
        return coef, surrogate.level + level_sd * noise[-1] - dot(surrogate.centre, coef)

    def judge(here: _Position, there: _Position, log_ratio: Array | float) -> Array:
        # The proposals are reversible under the surrogate, so only the excess is left to judge.
        chance = special.exp(jnp.minimum(there.excess - here.excess + log_ratio, 0))
        return jnp.where(there.excess > -jnp.inf, jnp.where(state.age == 0, 1, chance), 0)

    def jump(number: Array, carry: Carry) -> Carry:
        here, total, overflowed = carry
        for_flips, for_tests, for_rest = for_jumps.numbered(number).split(3)
        (length, turn, which), tests = for_tests.uniform(2, 3)[..., 0]
        duration = DURATION * jnp.minimum(4 * surrogate.reach * length / (1 - length), 1)
        duration = jnp.where(state.age == 0, _FIRST_DURATION, duration)
        included, sweep, _ = given_scales.flip_for(
            duration, system, here[:2], prior_changes, loss, for_flips, kernel.hops
        )
        coef, level = coefficients(included, sweep, here.noise)
        normals, inside = for_rest.normal_pair(size), problem.to_columns(included)
        if keep_excluded:
            drawn = centre + normals[0][:, 0] * lax.rsqrt(precision)
            outside = jnp.where(problem.to_columns(here.included), drawn, here.coef)
            coef = jnp.where(inside, coef, outside)
        there = place(included, sweep, here.noise, coef, level)
        chance = judge(here, there, 0)
        total += jnp.where(included, chance, 0) + jnp.where(here.included, 1 - chance, 0)
        here = choose_between(tests[2] < chance, there, here)

        inside = problem.to_columns(here.included)
        column = pick(jnp.where(inside, surrogate.skew, 0), which)
        of_ridge = jnp.where(jnp.arange(size, dtype=jnp.int32) == column, own, 0)
        along = jnp.concatenate([root[column], of_ridge, 0 * own[:1]])
        along *= _NUDGE * normals[1][0, 0] * lax.rsqrt(jnp.sum(along * along))
        share = jnp.minimum(0.7 * surrogate.reach * turn / (1 - turn), 1)

        def shift(kind: Array, here: _Position) -> _Position:
            kept, renewed = cos_turns(share / 4), cos_turns(share / 4 - 0.25)
            redrawn = kept * here.noise + renewed * fresh[number]
            noise = jnp.where(kind == 0, redrawn, here.noise + jnp.where(state.age == 0, 0, along))
            log_ratio = jnp.where(kind == 0, 0, -jnp.sum(along * (here.noise + along / 2)))
            coef, level = coefficients(*here[:2], noise)
            there = place(*here[:2], noise, jnp.where(inside, coef, here.coef), level)
            accepted = tests[kind] < judge(here, there, log_ratio)
            moved = choose_between(accepted, there._replace(sweep=None), here._replace(sweep=None))
            return moved._replace(sweep=here.sweep)

        kinds = 1 if problem.law.linear else 2
        here = lax.fori_loop(0, kinds, shift, here, unroll=unrolled(kinds))
        return here, total, overflowed | sweep.overflowed

    # The first noise is drawn given the chain's coefficients, unless it has just begun.
    sweep, inside = system.swept(state.included), problem.to_columns(state.included)
    coef = jnp.where(inside, state.coef, 0)
    gap = (coef - coefficients(state.included, sweep, fresh[-1])[0]) / deviation
    last_noise = (state.level + dot(surrogate.centre, coef) - surrogate.level) / level_sd
    noise = jnp.append(fresh[-1, :-1] + jnp.concatenate([dot(gap, root), own * gap]), last_noise)
    noise = jnp.where(state.age == 0, fresh[-1], noise)
    first = place(state.included, sweep, noise, state.coef, state.level)
    carry = first, 0 * bonus, state.overflowed
    last, total, overflowed = lax.fori_loop(jnp.int32(0), jnp.int32(_JUMPS), jump, carry)
    if widened is not None:
        state = state._replace(mixing=widened.restored(problem.to_columns(last.included)))
    state = state._replace(included=last.included, coef=last.coef, level=last.level)
    return state._replace(overflowed=overflowed), last.eta, total / _JUMPS


def _solve(system: System, included: Array, sweep: Sweep, noise: Array) -> Array:
    """Return A⁻¹(b + noise) on a model's columns, and 0 elsewhere."""
    inside = system.to_columns(included)
    held = noise if sweep.slots is None else noise[sweep.slots]
    spread = jnp.sum(given_scales.inverse_of(sweep, inside) * held, axis=1)
    spread = given_scales.from_slots(sweep, spread, jnp.zeros_like(noise))
    return jnp.where(inside, sweep.cross, 0) + spread
