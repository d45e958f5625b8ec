"""One step of the jump sampler: a series of moves, each tested against the true posterior.

Most are jumps, of one visit or several. The likelihood of a long table is dear and its
approximation is good, so many visits there share one test. The other moves shift the coefficients
or any dispersion, as does a jump whose visits change nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._jump import state as states
from bvsjax.kernels._jump.luck import Luck, StepVariates
from bvsjax.kernels._jump.state import JumpParts, JumpState, Place
from bvsjax.kernels._jump.visits import Hop, Route, visit
from bvsjax.numerics import special
from bvsjax.numerics.batching import choose_between, greatest
from bvsjax.numerics.elementary import total
from bvsjax.numerics.variates import Source

SHIFTS = 6
# A chain's first steps are not exact, as the runner is still tuning the approximation. A chain that
# is far out in its tails goes to its mean, unless that loses so much of the log posterior. In the
# first and last of those steps, a jump that follows the odds needs only to fit as well as before.
_LAST_EARLY, _MOST_LOST = 8, 15.0
# The chains have left their starts by this age, so that a model too large for them is no accident.
_SETTLED_AGE = _LAST_EARLY + 2


class _Progress(NamedTuple):
    here: Place
    queue: Array
    taking: Array
    estimates: Array  # (terms,): of inclusion, summed over the visits
    refused: Array
    overflowed: Array


def advance(kernel: JumpParts, source: Source, state: JumpState) -> tuple[JumpState, Array]:
    """Return the state after a step, and an unbiased estimate of each term's inclusion."""
    for_hop, for_moves = source.split(2)
    one, length = kernel.quadratic.one, kernel.quadratic.length
    start, overflowed = states.arrive(kernel, state)
    hop = kernel.hops and Hop.of(kernel, kernel.hops, for_hop, state.included)
    # Move 0 finds the height of the start, or follows a move that does. Move 1 makes any hop.
    first, jumps = 1 if hop is None else 2, kernel.num_visits // length
    size, dispersed = kernel.capacity + start.held.size, kernel.responses is not None
    turns = first + kernel.num_visits + SHIFTS
    draws, order = StepVariates.of(for_moves, kernel.quadratic, turns, size, dispersed)

    early, noise = state.age <= _LAST_EARLY, jnp.concatenate([start.factor.noise, start.held])
    lost = ~(total(noise * noise - 2 * (noise != 0).astype(one.dtype)) < _MOST_LOST)

    def move(number: Array, now: _Progress) -> _Progress:
        here, hopping = now.here, (number == 1) & (hop is not None)
        jumping = (number >= first) & (number < first + jumps)
        turn = number + jnp.clip(number - first, 0, jumps) * (length - 1)
        luck, log_deviation = draws.at(turn), states.log_deviation(kernel, here.log_dispersion)

        def extend(turn: Array, route: Route) -> Route:
            return visit(kernel, route, draws.at(turn), turn + 1, log_deviation, hop, hopping)

        no, corrections = jnp.array(False), jnp.zeros((2, now.queue.size), one.dtype)
        origin = here.included, here.factor, now.queue, now.taking
        route = Route(*origin, 0 * one, no, no, no, corrections)
        visits = jnp.where(jumping, length, hopping.astype(jnp.int32))
        route = lax.fori_loop(turn, turn + visits, extend, route)
        restarting = early & (number == 0)
        to_mean = luck._replace(kept=0 * one, share=0 * one, stride=0 * one)
        luck = choose_between(restarting, to_mean, luck)
        active = ~route.moved & ((number > 0) | restarting)
        shifted, credit = _shift(kernel, here._replace(factor=route.factor), luck, active)
        there = states.judged(kernel, shifted._replace(included=route.included))
        rise = jnp.where(there.height > -jnp.inf, there.height - here.height, -jnp.inf)
        credit = jnp.where(route.moved, route.credit, credit)
        gain = jnp.where(credit > -jnp.inf, rise + credit, -jnp.inf)
        heedful = early & route.moved & ~route.heedless & (credit > -jnp.inf)
        gain = jnp.where(heedful & (state.age % _LAST_EARLY == 0), jnp.maximum(gain, rise), gain)
        restarts = (rise > -_MOST_LOST) & (lost | (rise > _MOST_LOST))
        gain = jnp.where(restarting, jnp.where(restarts, 0, -jnp.inf), gain)
        gain = jnp.where((number <= 0) & ~restarting, 0, jnp.minimum(gain, 0))
        gain = kernel.quadratic.stored(gain)
        accepted, chance = gain > luck.log_test, jnp.where(route.moved, special.exp(gain), 1)

        estimate = length.astype(one.dtype) * here.included.astype(one.dtype)
        estimate += route.corrections[0] + chance * route.corrections[1]
        onward = accepted | ~route.moved | ~jumping
        return _Progress(
            choose_between(accepted, there, here),
            jnp.where(onward, route.queue, _turned(kernel, now, turn)),
            jnp.where(onward, route.taking, ~now.taking),
            now.estimates + jnp.where(jumping, estimate, 0),
            now.refused + jnp.where(jumping, 1 - chance, 0),
            now.overflowed | (route.overflowed & (state.age >= _SETTLED_AGE)),
        )

    queue, taking = order[: state.included.size], order[-1] < 0.5
    overflowed = state.overflowed | overflowed
    begun = _Progress(start, queue, taking, jnp.zeros_like(queue), 0 * one, overflowed)
    # Where long jumps are accepted, the coefficients hardly need moves of their own.
    shifts = jnp.where((length > 2) & (not dispersed), SHIFTS // 2, SHIFTS).astype(jnp.int32)
    end = lax.fori_loop(-greatest(early).astype(jnp.int32), first + jumps + shifts, move, begun)
    coef, jumps = end.here.coef[:-1], jumps.astype(one.dtype)
    level = end.here.coef[-1] - states.shift_of_level(kernel, coef)
    position = end.here.included, coef, level, end.here.log_dispersion
    after = JumpState(*position, state.age + 1, end.overflowed, end.refused / jumps)
    return after, end.estimates / (jumps * length.astype(one.dtype))


def _turned(kernel: JumpParts, now: _Progress, turn: Array) -> Array:
    """After a refusal the queue is reversed, unless a single visit can put its term last."""
    queue = now.queue
    order = jnp.where(now.here.included & (kernel.prior.log_odds < jnp.inf), queue, jnp.inf)
    last = jnp.where(now.taking & (order == order.min()), (turn + 1).astype(queue.dtype), queue)
    return jnp.where(kernel.quadratic.length == 1, last, -queue)


def _shift(kernel: JumpParts, here: Place, luck: Luck, active: Array) -> tuple[Place, Array]:
    """Move the noise or any dispersion, if `active`. Also returns the proposals' log ratio."""
    used = (jnp.concatenate([here.factor.slots, kernel.layout.held]) >= 0) & active
    old = jnp.concatenate([here.factor.noise, here.held])
    new = jnp.where(used, luck.kept * old + luck.share * luck.fresh, old)
    log_ratio = total(jnp.where(used, luck.pull * (new * new - old * old) + luck.log_growth, 0))
    there = here._replace(
        factor=here.factor._replace(noise=new[: kernel.capacity]),
        held=new[kernel.capacity :],
        log_dispersion=here.log_dispersion + jnp.where(active, luck.stride, 0),
    )
    return there, log_ratio
