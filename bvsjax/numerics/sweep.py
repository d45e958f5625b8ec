"""A bordered matrix swept on a set of columns, kept up to date by rank-one updates.

Let M = [[G + Λ, b], [b', c]] be swept on the columns S. Moving column j into or out of S then
takes M_jy² / M_jj from the corner, and multiplies |G_SS + Λ_S| by |M_jj|. A `Sweep` holds those
entries for every column. An update also needs one whole row of M, which the **swept** form stores
and the **active** form works out from the inverse over S, kept in a fixed number of slots.

Everything here is for one chain.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from bvsjax.numerics.elementary import combine_rows, dot, log

_EMPTY = -1


class Sweep(NamedTuple):
    """The entries of M that a move can change."""

    diagonal: Array  # (columns,): negative in S
    cross: Array  # (columns,): in S, the solution of the ridge system
    remainder: Array
    blocks: tuple[Array, ...]  # for each width above 1, (terms, width, width) on the diagonal
    matrix: Array  # M itself, or the inverse over the slots
    slots: Array | None  # the column in each slot
    wear: Array  # a bound on the rounding errors so far, in roundings
    overflowed: Array  # whether a column has found no free slot


class Changes(NamedTuple):
    """What flipping each term would do."""

    remainder: Array
    log_determinant: Array
    regular: Array  # whether every pivot would be at least `System.least`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The matrix before any sweep, with its columns grouped into terms that move together."""

    gram: Any  # (columns, columns), or None if it is given as rows · rows'
    rows: Any  # (columns, any number)
    squares: Any  # (columns,): the diagonal of G
    ridge: Any
    cross: Any
    corner: Any
    least: Any  # pivot
    widths: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    capacity: int | None = dataclasses.field(metadata={"static": True})  # None in the swept form

    def unswept(self) -> Sweep:
        """The state with S empty."""
        blocks = tuple(self._block(columns) for columns in _layout(self.widths).wide)
        matrix, slots = self.gram, None
        if self.capacity is not None:
            matrix = jnp.zeros((self.capacity, self.capacity), self.ridge.dtype)
            slots = jnp.full(self.capacity, _EMPTY, jnp.int32)
        start = self.squares + self.ridge, self.cross, self.corner, blocks, matrix, slots
        return Sweep(*start, jnp.zeros_like(self.corner), jnp.array(False))

    def flip(self, sweep: Sweep, term: Array, entering: Array) -> Sweep:
        """Move a term into or out of S. A negative term changes nothing."""
        if max(self.widths) == 1:
            return self._pivot(sweep, jnp.maximum(term, 0), entering, term >= 0)
        start = jnp.asarray(_layout(self.widths).starts)[term]
        width = jnp.where(term >= 0, jnp.asarray(self.widths, jnp.int32)[term], 0)

        def pivot(offset: Array, sweep: Sweep) -> Sweep:
            column = start + jnp.clip(offset, 0, jnp.maximum(width - 1, 0))
            return self._pivot(sweep, column, entering, offset < width)

        return lax.fori_loop(jnp.int32(0), jnp.int32(max(self.widths)), pivot, sweep)

    def changes(self, sweep: Sweep, included: Array) -> Changes:
        """The effect of flipping each term, given which are `included`."""
        layout = _layout(self.widths)
        sign = jnp.where(included, -1, 1).astype(sweep.cross.dtype)
        size = self.pivots(sweep, self.to_columns(included))
        single = Changes(sweep.cross**2 / size, log(size), size > self.least)
        if layout.wide:
            parts = [jax.tree.map(lambda by_column: by_column[layout.singles], single)]
            for columns, terms, block in zip(layout.wide, layout.terms, sweep.blocks, strict=True):
                parts.append(self._eliminate(sweep, columns, included[terms], block))
            single = jax.tree.map(lambda *part: jnp.concatenate(part)[layout.order], *parts)
        return Changes(-sign * single.remainder, single.log_determinant, single.regular | included)

    def pivots(self, sweep: Sweep, inside: Array) -> Array:
        """|M_jj| for every column, given which are `inside` S."""
        return self._size(sweep.diagonal, slice(None), inside)

    def size(self, sweep: Sweep, included: Array) -> Array:
        """The number of columns in S."""
        marks = self.to_columns(included) if sweep.slots is None else sweep.slots != _EMPTY
        return jnp.sum(marks, dtype=sweep.cross.dtype)

    def to_columns(self, by_term: Any) -> Array:
        """Repeat each term's value for its columns."""
        return by_term if max(self.widths) == 1 else by_term[_layout(self.widths).owner]

    def widen(self, sweep: Sweep) -> Sweep:
        """Give this system's number of slots to the state of one with fewer."""
        assert sweep.slots is not None
        assert self.capacity is not None
        extra = (0, self.capacity - len(sweep.slots))
        slots = jnp.pad(sweep.slots, extra, constant_values=_EMPTY)
        return sweep._replace(matrix=jnp.pad(sweep.matrix, extra), slots=slots)

    def _size(self, diagonal: Array, columns: Any, inside: Array) -> Array:
        """The magnitudes of some columns' pivots, within the bounds that rounding can break."""
        ridge, squares = self.ridge[columns], self.squares[columns]
        outside = jnp.maximum(diagonal, jnp.maximum(ridge, self.least))
        return jnp.where(inside, jnp.maximum(-diagonal, 1 / (squares + ridge)), outside)

    def _pivot(self, sweep: Sweep, column: Array, entering: Array, active: Array) -> Sweep:
        sign = jnp.where(entering, 1, -1).astype(sweep.cross.dtype)
        size = self._size(sweep.diagonal[column], column, ~entering)
        inverse, cross = jnp.where(active, sign / size, 0), sweep.cross[column]
        # Clear the pivot's row and column, and put −sign in its place in the update: one formula
        # then gives every entry.
        kept = (jnp.arange(sweep.cross.size, dtype=column.dtype) != column) | ~active
        if sweep.slots is None:
            row = jnp.where(kept, sweep.matrix[column], -sign)
            sweep = sweep._replace(matrix=_update(sweep.matrix, kept, row, inverse))
        else:
            row, sweep = self._pivot_slots(sweep, column, entering, active, inverse)
            row = jnp.where(kept, row, -sign)
        whole = self.squares[column] + self.ridge[column]
        return sweep._replace(
            diagonal=jnp.where(kept, sweep.diagonal, 0) - row * row * inverse,
            cross=jnp.where(kept, sweep.cross, 0) - row * (cross * inverse),
            remainder=sweep.remainder - cross * cross * inverse,
            blocks=tuple(
                _update(block, kept[columns], row[columns], inverse)
                for block, columns in zip(sweep.blocks, _layout(self.widths).wide, strict=True)
            ),
            wear=sweep.wear + whole * jnp.where(entering, inverse, jnp.where(active, size, 0)),
        )

    def _pivot_slots(
        self, sweep: Sweep, column: Array, entering: Array, active: Array, inverse: Array
    ) -> tuple[Array, Sweep]:
        """The row of M, as a combination of rows of G, and the state with its slots updated."""
        assert sweep.slots is not None
        matches = sweep.slots == jnp.where(entering, _EMPTY, column)
        slot = jnp.argmax(matches)
        here = (jnp.arange(matches.size, dtype=slot.dtype) == slot) & active
        slots = jnp.where(here, column, sweep.slots)
        held = None if self.rows is None else self.rows[slots]
        products = self.gram[column, slots] if held is None else dot(held, held[slot])
        solved = jnp.where(here, 1, -dot(products, sweep.matrix))
        weights = jnp.where(entering, solved, sweep.matrix[slot])
        if held is None:
            row = combine_rows(weights, self.gram, slots)
        else:
            row = dot(dot(weights, held), self.rows.T)
        row = row.at[slots].set(-weights, mode="drop", wrap_negative_indices=False)

        slots = jnp.where(here & ~entering, _EMPTY, slots)
        used = slots != _EMPTY
        matrix = jnp.where(
            used[:, None] & used, sweep.matrix + jnp.outer(weights, weights * inverse), 0
        )
        overflowed = sweep.overflowed | (active & ~matches[slot])
        return row, sweep._replace(matrix=matrix, slots=slots, overflowed=overflowed)

    def _block(self, columns: NDArray[np.int32]) -> Array:
        if self.rows is None:
            return self.gram[columns[:, :, None], columns[:, None, :]]
        return dot(self.rows[columns], self.rows[columns].transpose(0, 2, 1))

    def _eliminate(
        self, sweep: Sweep, columns: NDArray[np.int32], inside: Array, block: Array
    ) -> Changes:
        """`changes` for terms of one width, without the sign, by eliminating their blocks."""
        width, sign = columns.shape[1], jnp.where(inside, -1, 1).astype(block.dtype)
        block = jnp.where(np.eye(width, dtype=bool), sweep.diagonal[columns][:, None], block)

        def step(i: Array, carry: tuple[Array, Array, Changes]) -> tuple[Array, Array, Changes]:
            block, cross, total = carry
            size = self._size(block[:, i, i], jnp.asarray(columns)[:, i], inside)
            multipliers = block[:, i] * (sign / size)[:, None]
            return (
                block - multipliers[:, :, None] * block[:, None, i],
                cross - multipliers * cross[:, i, None],
                Changes(
                    total.remainder + cross[:, i] ** 2 / size,
                    total.log_determinant + log(size),
                    total.regular & (size > self.least),
                ),
            )

        start = block, sweep.cross[columns], Changes(0 * sign, 0 * sign, jnp.ones_like(inside))
        return lax.fori_loop(0, width, step, start)[2]


def _update(matrix: Array, kept: Array, row: Array, inverse: Array) -> Array:
    kept = kept[..., :, None] & kept[..., None, :]
    return jnp.where(kept, matrix, 0) - row[..., :, None] * (row * inverse)[..., None, :]


class _Layout(NamedTuple):
    starts: NDArray[np.int32]  # each term's first column
    owner: NDArray[np.int32]  # each column's term
    singles: NDArray[np.int32]  # the columns that are terms of their own
    wide: list[NDArray[np.int32]]  # for each other width, the columns by (term, offset)
    terms: list[NDArray[np.int32]]  # and those terms
    order: NDArray[np.int32]  # takes the singles, then each width in turn, to the terms' order


@functools.lru_cache(maxsize=8)
def _layout(widths: tuple[int, ...]) -> _Layout:
    sizes = np.array(widths)
    starts = np.cumsum(sizes) - sizes
    terms = [np.flatnonzero(sizes == width) for width in np.unique(sizes[sizes > 1])]
    layout = _Layout(
        starts=starts,
        owner=np.repeat(np.arange(sizes.size), sizes),
        singles=starts[sizes == 1],
        wide=[starts[alike, None] + np.arange(sizes[alike[0]]) for alike in terms],
        terms=terms,  # type: ignore[arg-type]
        order=np.argsort(np.argsort(sizes, kind="stable")),  # type: ignore[arg-type]
    )
    return jax.tree.map(lambda indices: indices.astype(np.int32), layout)
