"""Terms of several columns: where they lie, and what a flip of each would do to a sweep."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from bvsjax.numerics.arrays import Indices, Marks
from bvsjax.numerics.batching import batch_last
from bvsjax.numerics.elementary import divide, log


class Changes(NamedTuple):
    """What flipping each term would do."""

    remainder: Array
    log_determinant: Array
    regular: Array  # whether every pivot would be at least `System.least`


class Blocks(NamedTuple):
    """The wide terms' parts of the swept matrix M, by term and then by column."""

    matrix: Array
    diagonal: Array
    cross: Array
    floor: Array  # the least magnitude of each pivot, or 0 for padding
    sign: Array  # (terms,)


@batch_last
def eliminate_blocks(groups: list[Blocks], least: Array) -> Changes:
    """Work out `System.changes` for the wide terms, but for the sign.

    A group is eliminated until it is as narrow as the next, and the two then go on together.
    """
    batch = max(part.shape[-1] for part in jax.tree.leaves((groups, least)))
    Carry = tuple[Array, Array, Array, Array, Changes]

    def step(i: Array, carry: Carry) -> Carry:
        block, cross, floor, sign, total = carry
        # The row is stored, so that the block can be updated where it lies.
        row, used = lax.optimization_barrier(block[:, i]), floor[:, i] > 0
        size = jnp.where(used, jnp.maximum(sign * row[:, i], floor[:, i]), 1)
        multipliers = row * jnp.where(used, divide(sign, size), 0)[:, None]
        total = Changes(
            total.remainder + jnp.where(used, divide(cross[:, i] ** 2, size), 0),
            total.log_determinant + log(size),
            total.regular & (size > least),
        )
        block -= multipliers[:, :, None] * row[:, None]
        return block, cross - multipliers * cross[:, i, None], floor, sign, total

    rest: Carry | None = None
    widths = [group.cross.shape[1] for group in groups]
    for group, width, left in zip(groups, widths, [*widths[1:], 0], strict=True):
        on_diagonal = np.eye(width, dtype=bool)[..., None]
        block = jnp.where(on_diagonal, group.diagonal[:, None], group.matrix)
        zero = jnp.zeros_like(group.sign)
        carry = block, group.cross, group.floor, group.sign, Changes(zero, zero, zero == 0)
        carry = jax.tree.map(lambda part: jnp.broadcast_to(part, (*part.shape[:-1], batch)), carry)
        if rest is not None:
            carry = jax.tree.map(lambda *parts: jnp.concatenate(parts), rest, carry)
        block, cross, floor, sign, total = lax.fori_loop(0, done := width - left, step, carry)
        rest = block[:, done:, done:], cross[:, done:], floor[:, done:], sign, total
    return total


class WidthGroup(NamedTuple):
    """Some terms that have several columns each, and about as many as each other."""

    terms: NDArray[np.int32]
    columns: NDArray[np.int32]  # by (term, offset), with a term's first in place of any it lacks
    real: Marks


def group_by_width(widths: Indices) -> list[WidthGroup]:
    """Group wide terms, widest first. Few groups compile quickly; padding at most doubles one."""
    starts, kinds = np.cumsum(widths) - widths, np.frexp(np.maximum(widths, 4) - 1)[1]
    groups = []
    for kind in np.unique(kinds[widths > 1])[::-1]:
        terms = np.flatnonzero((kinds == kind) & (widths > 1))
        offsets = np.arange(widths[terms].max())
        real = offsets < widths[terms, None]
        columns = starts[terms, None] + real * offsets
        groups.append(WidthGroup(terms.astype(np.int32), columns.astype(np.int32), real))
    return groups


class TermLayout(NamedTuple):
    starts: NDArray[np.int32]  # each term's first column
    owner: NDArray[np.int32]  # each column's term
    singles: NDArray[np.int32]  # the columns that are terms of their own
    order: NDArray[np.int32]  # takes the singles, then each group in turn, to the terms' order
    wide: list[WidthGroup]


@functools.lru_cache(maxsize=8)
def layout_of(widths: tuple[int, ...]) -> TermLayout:
    sizes = np.array(widths)
    starts, wide = np.cumsum(sizes) - sizes, group_by_width(sizes)
    order = np.argsort(np.concatenate([np.flatnonzero(sizes == 1), *(g.terms for g in wide)]))
    owner = np.repeat(np.arange(sizes.size, dtype=np.int32), sizes)
    starts = starts.astype(np.int32)
    return TermLayout(starts, owner, starts[sizes == 1], order.astype(np.int32), wide)
