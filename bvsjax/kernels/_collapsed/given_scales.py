"""Collapsed moves for a sampler whose slab is normal once some other variables are given."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._collapsed.informed import Brake, race, stationary_clocks
from bvsjax.kernels._collapsed.upkeep import flip_term
from bvsjax.kernels._shared.hops import Hops, Trial
from bvsjax.numerics.batching import batch_last, greatest
from bvsjax.numerics.compiling import unrolled
from bvsjax.numerics.elementary import dot, log
from bvsjax.numerics.sweep import Sweep, System
from bvsjax.numerics.variates import Source

# The log likelihood that is lost when a remainder grows by some amounts.
Loss = Callable[[Array, Array], Array]
Swept = TypeVar("Swept")


class _FlipTest(NamedTuple):
    height: Array  # the excess at the last model that was accepted
    refused: Array  # the term whose flip is to be undone next, or −1


def conditional_system(
    gram: Any, cross: Array, ridge: Array, widths: tuple[int, ...], capacity: int, rows: Any = None
) -> System:
    """Build a system whose remainder matters only through its changes.

    It has the swept form if all columns fit. A missing `gram` is `rows` times its transpose.
    """
    slots, zero = capacity if capacity < len(cross) else None, jnp.zeros_like(cross[0])
    gram = dot(rows, rows.T) if gram is None and slots is None else gram
    squares = jnp.sum(rows * rows, axis=1) if gram is None else jnp.diagonal(gram)
    ridge = jnp.maximum(ridge, 16 * jnp.finfo(cross.dtype).eps * squares)
    rows = rows if gram is None else None
    return System(gram, rows, squares, ridge, cross, zero, zero, widths, slots)


def flip_for(
    duration: Array,
    system: Any,
    start: tuple[Array, Swept],
    prior_changes: Callable[[Array], Array],
    loss: Loss,
    source: Source,
    hops: Hops | None = None,
    ridged: bool = True,
    brake: Brake | None = None,
    excess: Callable[[Any], Array] | None = None,
) -> tuple[Array, Swept, Array]:
    """Run the informed sampler for a fixed time.

    Its clocks, and the wait for a hop, start as they would stand at a random moment, which makes
    the move reversible. `prior_changes` holds all of a flip's log odds but its pivots and
    remainder. Returns the model, its sweep, and the average inclusion probabilities on the way.
    Unless `ridged`, pivots cost nothing, and only keep dependent columns out.

    `system` is a `System`, or has its `widths`, `changes` and `flip`. If it is only a surrogate,
    `excess` is what it lacks of the log posterior. That must be 0 at the start. Each flip is then
    tested, and undone if it fails. The probabilities that come back are still the surrogate's.
    """
    for_clocks, for_flips, for_wait, for_hops = source.split(4)
    Carry = tuple[Array, Array, Any, Array, Array, Array, Trial | None, _FlipTest | None]

    # Once a chain's time is up, this changes nothing.
    def advance(carry: Carry) -> Carry:
        number, included, sweep, clocks, left, total, trial, test = carry
        changes = system.changes(sweep, included)
        cost = changes.log_determinant / 2 if ridged else jnp.where(changes.regular, 0, jnp.inf)
        cost += loss(sweep.remainder, changes.remainder)
        log_ratios, winding = prior_changes(included) - cost, for_flips.numbered(number)
        limit = left if trial is None else jnp.minimum(left, trial.wait)
        limit = limit if test is None else jnp.where(test.refused < 0, limit, 0)
        uniform = winding.uniform(1 if test is None else 2)[:, 0]
        running = uniform[0], included, clocks, log_ratios, limit, system.widths
        (term,), time, chance, clocks = race(*running, brake=brake)
        if hops is not None and trial is not None:
            for_hop = for_hops.numbered(number)
            hopping, other, trial = hops.advance(trial, for_hop, included, log_ratios, time)
            term = jnp.where(hopping & (left > 0), other, term)
        total += jnp.where(time > 0, time * jnp.where(included, 1 - chance, chance), 0)
        flipped = term if test is None else jnp.maximum(term, test.refused)
        included, sweep = flip_term(system, included, sweep, flipped)
        if excess is not None and test is not None:
            height = excess(sweep)
            fails = (term >= 0) & ~(log(uniform[1]) < height - test.height)
            height = jnp.where((term < 0) | fails, test.height, height)
            test = _FlipTest(height, jnp.where(fails, term, -1))
        left = jnp.where(sweep.overflowed, 0, jnp.maximum(left - time, 0))
        return number + 1, included, sweep, clocks, left, total, trial, test

    clocks = stationary_clocks(for_clocks, len(system.widths))
    trial = hops and hops.waiting(for_wait.uniform(1)[0, 0])
    test = excess and _FlipTest(0 * duration, jnp.int32(-1))

    def unfinished(carry: Carry) -> Array:
        return greatest((carry[4] > 0) | (carry[7] is not None and carry[7].refused >= 0))

    carry = jnp.uint32(0), *start, clocks, duration, 0 * clocks, trial, test
    _, included, sweep, _, _, total, *_ = lax.while_loop(unfinished, advance, carry)
    return included, sweep, total / duration


def coef_given_model(
    system: System, included: Array, sweep: Sweep, source: Source
) -> tuple[Array, Array]:
    """Return the coefficients' mean, and a draw about it for a noise variance of 1."""
    inside, normal = system.to_columns(included), source.normal_pair(len(sweep.matrix))[0][:, 0]
    mean = jnp.where(inside, sweep.cross, 0)
    noise = _correlate(inverse_of(sweep, inside), normal)
    return mean, from_slots(sweep, noise, jnp.zeros_like(mean))


def inverse_of(sweep: Sweep, inside: Array) -> Array:
    """Return (G + Λ)⁻¹ on the model, over the slots if there are any, and 0 elsewhere."""
    if sweep.slots is not None:
        return sweep.matrix
    swept = jnp.where(jnp.eye(len(inside), dtype=bool), sweep.diagonal, sweep.matrix)
    return jnp.where(inside[:, None] & inside, -swept, 0)


def from_slots(sweep: Sweep, values: Array, others: Array) -> Array:
    """Put values that are in the order of `inverse_of` in their columns' places among `others`."""
    if sweep.slots is None:
        return values
    return others.at[sweep.slots].set(values, mode="drop", wrap_negative_indices=False)


@batch_last
def _correlate(covariance: Array, normal: Array) -> Array:
    """Turn standard normals into a draw with this covariance, which may have empty rows."""

    def column_of(covariance: Array, row: Array | int) -> Array:
        pivot = covariance[row, row]
        return covariance[row] * jnp.where(pivot > 0, lax.rsqrt(pivot), 0)

    # The column is carried, or XLA would fuse it into the update, which would not vectorise.
    def draw(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        covariance, column, noise = carry
        covariance -= column[:, None] * column
        return covariance, column_of(covariance, row + 1), noise + normal[row] * column

    first = column_of(covariance, 0)
    start = covariance, first, 0 * (normal * first)
    return lax.fori_loop(0, len(normal), draw, start, unroll=unrolled(len(normal)))[2]
