"""Changes of model under the normal approximation alone, which are tested afterwards.

The model's free terms stand in a queue, in a random order. A visit takes out the one at its head,
or none. It then chooses a term to put in, or none, by the odds that the approximation gives. That
one joins the tail, so each term is reconsidered at regular intervals. A visit takes a term out if
the last one put none in, so a model goes on growing or shrinking, where a random walk would dither.
The same visits in the reverse order undo the changes, if the queue and that direction are reversed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._jump import offers
from bvsjax.kernels._jump.factor import EMPTY, InverseFactor, NormalEquations
from bvsjax.kernels._jump.luck import Luck, log_density
from bvsjax.kernels._jump.state import JumpParts, PivotOrder, listed
from bvsjax.kernels._shared.hops import Hops
from bvsjax.numerics.batching import greatest
from bvsjax.numerics.elementary import pick_out, total
from bvsjax.numerics.variates import Source


class Route(NamedTuple):
    """Where some visits have led."""

    included: Array
    factor: InverseFactor
    queue: Array  # (terms,): when each last joined it
    taking: Array  # whether the next visit takes out its head
    credit: Array  # the log ratio of the priors on models and of the proposals
    moved: Array
    heedless: Array  # whether any choice went against the odds
    overflowed: Array
    corrections: Array  # (2, terms): `Offer.corrections`, summed over the visits


class Hop(NamedTuple):
    """A change of many terms at once, between two modes that the search has found."""

    included: Array
    leaving: PivotOrder
    entering: PivotOrder
    credit: Array

    @classmethod
    def of(cls, kernel: JumpParts, hops: Hops, source: Source, included: Array) -> "Hop":
        """Propose a hop from this model."""
        trial = hops.propose(source, included, tested=False)
        goal = trial.reached(included)
        plans = listed(kernel, included & ~goal), listed(kernel, goal & ~included)
        return cls(goal, *plans, trial.credit + kernel.prior.change_to(included, goal))


def visit(
    kernel: JumpParts,
    route: Route,
    luck: Luck,
    time: Array,
    log_deviation: Array,
    hop: Hop | None,
    hopping: Array,
) -> Route:
    """Extend a route by one visit, or if `hopping` by the hop."""
    system = NormalEquations(kernel.quadratic, kernel.columns)
    one, queue = kernel.quadratic.one, route.queue
    terms, none = jnp.arange(queue.size, dtype=jnp.int32), queue.size
    waiting = route.included & (kernel.prior.log_odds < jnp.inf)
    head = jnp.argmin(jnp.where(waiting, queue, jnp.inf)).astype(jnp.int32)
    count = total(waiting.astype(one.dtype))
    # A term that the prior will not let go of is only sent to the back.
    free = ~route.taking | ((count > 0) & kernel.prior.may_leave(route.included, head))
    free &= ~hopping
    old = jnp.where(free & route.taking, head, none)
    emptied, count = route.included & (terms != old), count - (old != none).astype(one.dtype)
    leaving = _plan(kernel, old, hop and hop.leaving, hopping)

    def leave(turn: Array, factor: InverseFactor) -> tuple[InverseFactor, Array]:
        column = leaving.column_at(jnp.maximum(leaving.length - 1 - turn, 0))
        return system.leave(factor, column, turn < leaving.length)

    factor, back = _pivots(kernel, leaving, leave, route.factor)
    offer = offers.make(kernel, factor, emptied, count, log_deviation)
    new, odds = offer.choose(route.taking, luck.which)
    new = jnp.where(free, new, none)
    entering = _plan(kernel, new, hop and hop.entering, hopping)
    fits = entering.length <= total((factor.slots == EMPTY).astype(one.dtype)).astype(jnp.int32)
    entering = entering._replace(length=jnp.where(fits, entering.length, 0))
    wildness = pick_out(kernel.quadratic.wildness, jnp.stack([old, new])).T
    wild, mean, deviation = wildness[0, 1], wildness[1, 1], wildness[2, 1]
    fresh = jnp.where(luck.wild < wild, mean + deviation * luck.fresh, luck.fresh)

    def enter(turn: Array, factor: InverseFactor) -> tuple[InverseFactor, Array]:
        noise = pick_out(fresh, turn)
        return system.enter(factor, entering.column_at(turn), noise, turn < entering.length), noise

    factor, forth = _pivots(kernel, entering, enter, factor)
    # A route that lacks the room is refused, but its later visits still count in the estimates.
    (credit, heedless), included = offer.judge(old, new), emptied | ((terms == new) & fits)
    if hop is not None:
        credit = jnp.where(hopping, hop.credit, credit)
        included = jnp.where(hopping, hop.included, included)
    counts = jnp.stack([leaving.length, entering.length]).astype(one.dtype)
    sums = jnp.stack([back, forth], axis=1)
    back, forth = kernel.quadratic.stored(log_density(sums, counts, wildness))
    last = jnp.where(free | hopping, new, head)
    return Route(
        included,
        factor,
        jnp.where(terms == last, time.astype(queue.dtype), queue),
        jnp.where(hopping, route.taking, free & (new == none)),
        jnp.where(fits, route.credit + credit + back - forth, -jnp.inf),
        route.moved | (leaving.length + entering.length > 0) | ~fits,
        route.heedless | heedless | hopping,
        route.overflowed | (~fits & ~heedless & ~hopping & (route.credit > -jnp.inf)),
        route.corrections + jnp.where(free, offer.corrections(count, old, new, odds), 0),
    )


def _plan(kernel: JumpParts, term: Array, other: PivotOrder | None, hopping: Array) -> PivotOrder:
    """List a term's columns, or none if it is past the last. If `hopping`, take `other`."""
    layout = kernel.layout
    start, width = term, (term < layout.starts.size).astype(jnp.int32)
    if not kernel.singles:
        start, width = pick_out(layout.starts, term), width * pick_out(layout.widths, term)
    if other is None:
        return PivotOrder(lambda turn: start + turn, width)
    return PivotOrder(
        lambda turn: jnp.where(hopping, other.column_at(turn), start + turn),
        jnp.where(hopping, other.length, width),
    )


def _pivots(
    kernel: JumpParts, plan: PivotOrder, pivot: Callable[..., Any], factor: InverseFactor
) -> tuple[InverseFactor, Array]:
    """Make a plan's pivots, and sum the noise that they add or take away, and its squares."""

    def advance(turn: Array, carry: tuple[InverseFactor, Array]) -> tuple[InverseFactor, Array]:
        factor, noise = pivot(turn, carry[0])
        sums = jnp.where(turn < plan.length, jnp.stack([noise, noise * noise]), 0)
        return factor, carry[1] + sums

    start = factor, jnp.zeros(2, factor.noise.dtype)
    if kernel.singles and kernel.hops is None:
        return advance(jnp.int32(0), start)
    return lax.fori_loop(jnp.int32(0), greatest(plan.length), advance, start)
