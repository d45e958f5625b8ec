"""A bordered matrix swept on a set of columns, kept up to date by rank-one updates.
Let M = [[G + Λ, b], [b', c]] be swept on the columns S. Moving column j into or out of S then
takes M_jy² / M_jj from the corner, and multiplies |G_SS + Λ_S| by |M_jj|. A `Sweep` holds those
entries for every column. An update also needs one whole row of M, which the **swept** form stores
and the **active** form works out from the inverse over S, kept in a fixed number of slots.

Everything here is for one chain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.typing import NDArray

from bvsjax.numerics.arrays import Numeric, Pytree, static
from bvsjax.numerics.batching import choose_between, greatest
from bvsjax.numerics.compiling import unrolled
from bvsjax.numerics.elementary import combine_rows, divide, dot, log
from bvsjax.numerics.sparse_gram import SparseGram
from bvsjax.numerics.wide_terms import Blocks, Changes, eliminate_blocks, layout_of

_EMPTY = -1
# A cell of a sparse factor takes as long as about this many of a dense one.
_SPARSE_COST = 16
# In the swept form, one pass over the matrix serves this many pivots.
PIVOTS_A_PASS, _LEAST_LAZY = 8, 56

_Entries = tuple[Array, Array, Array]
_Map = Callable[[Array], Array]


class Sweep(NamedTuple):
    """The entries of M that a move can change."""

    diagonal: Array  # (columns,): negative in S
    cross: Array  # (columns,): in S, the solution of the ridge system
    remainder: Array
    blocks: tuple[Array, ...]  # in the active form, those of the wide terms on the diagonal
    matrix: Array  # M itself, or the inverse over the slots
    slots: Array | None  # the column in each slot
    wear: Array  # the rounding errors from small pivots so far, in roundings
    overflowed: Array  # whether a column has found no free slot


class Backlog(NamedTuple):
    """Pivots of the swept form whose updates of the matrix are put off, so as to share one pass.

    M is the stored matrix with the rows and columns that are not `kept` cleared, less the outer
    product of each of `rows` times its inverse.
    """

    rows: Array  # (pivots, columns): each is cleared at the columns of later pivots
    inverses: Array  # (pivots,): 0 where there is none
    kept: Array  # (columns,)

    @classmethod
    def empty(cls, length: int, num_columns: int, dtype: DTypeLike) -> Self:
        rows, kept = jnp.zeros((length, num_columns), dtype), jnp.ones(num_columns, bool)
        return cls(rows, rows[:, 0], kept)

    def row(self, stored: Array, column: Array) -> Array:
        """Return a row of M, given that row of the stored matrix."""
        row = jnp.where(self.kept & self.kept[column], stored, 0)
        for share, earlier in zip(self.rows[:, column] * self.inverses, self.rows, strict=True):
            row -= share * earlier
        return row

    def joined(self, place: Array, row: Array, inverse: Array, kept: Array) -> "Backlog":
        """Return the backlog with one more pivot, put in a place that is empty."""
        here = jnp.arange(self.inverses.size, dtype=place.dtype) == place
        rows = jnp.where(here[:, None], row, jnp.where(kept, self.rows, 0))
        return Backlog(rows, jnp.where(here, inverse, self.inverses), self.kept & kept)

    def applied(self, matrix: Array) -> Array:
        """Return M itself, by making every update that was put off."""
        matrix = jnp.where(self.kept[:, None] & self.kept, matrix, 0)
        for row, scaled in zip(self.rows, self.rows * self.inverses[:, None], strict=True):
            matrix -= scaled[:, None] * row
        return matrix


_Lazy = tuple[Sweep, Backlog]


class System(Pytree):
    """The matrix before any sweep, with its columns grouped into terms that move together."""

    gram: Any  # (columns, columns), or None if it is given as rows · rows'
    rows: Any  # (columns, any number); or a `SparseGram`
    squares: Any  # (columns,): the diagonal of G
    ridge: Any
    cross: Any
    corner: Any
    least: Any  # the smallest pivot that counts as regular
    widths: tuple[int, ...] = static()
    capacity: int | None = static()  # None in the swept form

    @property
    def depth(self) -> int | None:
        """Return the length of a row of G's factor, or of a dense one that would cost as much."""
        if isinstance(self.rows, SparseGram):
            return -(-_SPARSE_COST * self.rows.cells.size // sum(self.widths))
        return None if self.rows is None else self.rows.shape[-1]

    def whole_gram(self) -> Array:
        """Return G, forming it from its factor if need be."""
        if isinstance(self.rows, SparseGram):
            return self.rows.whole()
        return self.gram if self.rows is None else dot(self.rows, self.rows.T)

    def unswept(self) -> Sweep:
        """Return the state in which S is empty."""
        blocks: tuple[Array, ...] = ()
        matrix, slots = self.gram, None
        if self.capacity is not None:
            blocks = self._blocks()
            matrix = jnp.zeros((self.capacity, self.capacity), self.ridge.dtype)
            slots = jnp.full(self.capacity, _EMPTY, jnp.int32)
        start = self.squares + self.ridge, self.cross, self.corner, blocks, matrix, slots
        return Sweep(*start, jnp.zeros_like(self.corner), jnp.array(False))

    def swept(self, included: Array, first: Array | None = None) -> Sweep:
        """Return the state for a model, leaving out any column that depends on those before it.

        `first` marks the terms to begin with.
        """
        inside = self.to_columns(included)
        most = inside.size if self.capacity is None else self.capacity + 1
        ranks = jnp.cumsum(inside, dtype=jnp.int32)
        if first is not None:
            early = inside & self.to_columns(first)
            ahead = jnp.cumsum(early, dtype=jnp.int32)
            ranks = jnp.where(early, ahead, ranks - ahead + ahead[-1])
        places = jnp.where(inside, ranks - 1, most)
        columns = jnp.arange(inside.size, dtype=jnp.int32)
        columns = jnp.zeros(most, jnp.int32).at[places].set(columns, mode="drop")
        count = jnp.minimum(jnp.sum(inside, dtype=jnp.int32), most)
        return self._pivot_each(self.unswept(), lambda i: columns[i], count, most, None)

    def holds(self, sweep: Sweep) -> Array:
        """Mark the terms whose columns are all in S."""
        inside = sweep.diagonal * (self.squares + self.ridge) < -0.5
        if max(self.widths) == 1:
            return inside
        return jnp.ones(len(self.widths), bool).at[layout_of(self.widths).owner].min(inside)

    def flip(self, sweep: Sweep, term: Array, entering: Array) -> Sweep:
        """Move a term into or out of S. A negative term changes nothing."""
        if max(self.widths) == 1:
            return self._pivot(sweep, jnp.maximum(term, 0), entering, term >= 0)
        start = jnp.asarray(layout_of(self.widths).starts)[term]
        width = jnp.where(term >= 0, jnp.asarray(self.widths, jnp.int32)[term], 0)
        return self._pivot_each(sweep, lambda i: start + i, width, max(self.widths), entering)

    def backlog(self) -> Backlog | None:
        """Return an empty backlog for `flip_lazily`, if the matrix is large enough to gain."""
        if self.capacity is not None or max(self.widths) > 1 or len(self.widths) < _LEAST_LAZY:
            return None
        return Backlog.empty(PIVOTS_A_PASS, len(self.widths), self.ridge.dtype)

    def flip_lazily(
        self, sweep: Sweep, backlog: Backlog, term: Array, entering: Array, age: Array
    ) -> tuple[Sweep, Backlog]:
        """Flip a term, for a caller that counts its calls by `age` and never reads the matrix.

        The backlog is empty after a call whose age is a multiple of `PIVOTS_A_PASS`.
        """
        column, place = jnp.maximum(term, 0), age % PIVOTS_A_PASS
        turn = sweep.matrix[column], column, term >= 0, place
        sweep, backlog = self._put_off((sweep, backlog), turn, entering)

        def settle(_: Array, carry: tuple[Array, Backlog]) -> tuple[Array, Backlog]:
            matrix, (rows, inverses, kept) = carry
            return carry[1].applied(matrix), Backlog(rows, 0 * inverses, kept | True)

        turns = greatest(place == 0).astype(jnp.int32)
        matrix, backlog = lax.fori_loop(jnp.int32(0), turns, settle, (sweep.matrix, backlog))
        return sweep._replace(matrix=matrix), backlog

    def changes(self, sweep: Sweep, included: Array) -> Changes:
        """Return the effect of flipping each term, given which are `included`."""
        layout = layout_of(self.widths)
        sign = jnp.where(included, -1, 1).astype(sweep.cross.dtype)
        size = self.pivots(sweep, self.to_columns(included))
        single = Changes(divide(sweep.cross**2, size), log(size), size > self.least)
        if layout.wide:
            blocks = []
            for number, (terms, columns, real) in enumerate(layout.wide):
                block = sweep.blocks[number] if sweep.blocks else _on(sweep.matrix, columns)
                floor = jnp.where(real, self._least_size(columns, included[terms, None]), 0)
                entries = sweep.diagonal[columns], sweep.cross[columns], floor, sign[terms]
                blocks.append(Blocks(block, *entries))
            pairs = zip(single, eliminate_blocks(blocks, self.least), strict=True)
            joined = (jnp.concatenate([alone[layout.singles], wide]) for alone, wide in pairs)
            single = Changes(*(part[layout.order] for part in joined))
        return Changes(-sign * single.remainder, single.log_determinant, single.regular | included)

    def pivots(self, sweep: Sweep, inside: Array) -> Array:
        """Return |M_jj| for every column, given which are `inside` S."""
        return self._size(sweep.diagonal, slice(None), inside)

    def size(self, sweep: Sweep, included: Array) -> Array:
        """Return the number of columns in S."""
        marks = self.to_columns(included) if sweep.slots is None else sweep.slots != _EMPTY
        return jnp.sum(marks, dtype=sweep.cross.dtype)

    def to_columns(self, by_term: Array) -> Array:
        """Repeat each term's value for its columns."""
        return by_term if max(self.widths) == 1 else by_term[layout_of(self.widths).owner]

    def _size(self, diagonal: Array, columns: Numeric | slice, inside: Array) -> Array:
        """Return the sizes of some columns' pivots, held to bounds that rounding can break."""
        size = jnp.where(inside, -diagonal, diagonal)
        return jnp.maximum(size, self._least_size(columns, inside))

    def _least_size(self, columns: Numeric | slice, inside: Array) -> Array:
        ridge, squares = self.ridge[columns], self.squares[columns]
        return jnp.where(inside, 1 / (squares + ridge), jnp.maximum(ridge, self.least))

    def _pivot_each(
        self, sweep: Sweep, column_at: _Map, count: Array, most: int, entering: Array | None
    ) -> Sweep:
        """Pivot on the first `count` of some columns, of which there are never more than `most`.

        If `entering` is None they enter, but for those that prove dependent.
        """
        stride = min(most, PIVOTS_A_PASS) if sweep.slots is None else 1

        def advance(turn: Array, sweep: Sweep) -> Sweep:
            offsets = stride * turn + jnp.arange(stride, dtype=jnp.int32)
            columns = column_at(jnp.clip(offsets, 0, jnp.maximum(count - 1, 0)))
            if stride == 1:
                return self._pivot(sweep, columns[0], entering, offsets[0] < count)
            return self._pivot_together(sweep, columns, entering, offsets < count)

        if stride == most:
            return advance(jnp.int32(0), sweep)
        return lax.fori_loop(jnp.int32(0), greatest(-(-count // stride)), advance, sweep)

    def _pivot(self, sweep: Sweep, column: Array, entering: Array | None, active: Array) -> Sweep:
        entering, active = self._direction(sweep, column, entering, active)
        if sweep.slots is None:
            inverse = self._inverse(sweep.diagonal[column], column, entering, active)
            row, cross = sweep.matrix[column], sweep.cross[column]
            row, kept, sweep = self._eliminate(sweep, row, cross, column, entering, inverse)
            return sweep._replace(matrix=_update(sweep.matrix, kept, row, inverse))
        row, cross, inverse, sweep = self._pivot_slots(sweep, column, entering, active)
        row, kept, sweep = self._eliminate(sweep, row, cross, column, entering, inverse)
        pairs = zip(sweep.blocks, (g.columns for g in layout_of(self.widths).wide), strict=True)
        blocks = tuple(_update(block, kept[own], row[own], inverse) for block, own in pairs)
        return sweep._replace(blocks=blocks)

    def _pivot_together(
        self, sweep: Sweep, columns: Array, entering: Array | None, active: Array
    ) -> Sweep:
        """Make several pivots of the swept form, with one pass over its matrix."""
        matrix, places = sweep.matrix, jnp.arange(columns.size, dtype=jnp.int32)

        def pivot(carry: _Lazy, turn: tuple[Array, ...]) -> tuple[_Lazy, None]:
            return self._put_off(carry, turn, entering), None

        empty = Backlog.empty(columns.size, len(matrix), matrix.dtype)
        start = sweep._replace(matrix=matrix[0, 0]), empty
        turns = matrix[columns], columns, active, places
        sweep, backlog = lax.scan(pivot, start, turns, unroll=unrolled(columns.size))[0]
        return sweep._replace(matrix=backlog.applied(matrix))

    def _put_off(self, lazy: _Lazy, turn: tuple[Array, ...], entering: Array | None) -> _Lazy:
        """Add a pivot to the backlog, given its stored row, column, activity and place there."""
        (sweep, backlog), (stored, column, active, place) = lazy, turn
        entering, active = self._direction(sweep, column, entering, active)
        inverse = self._inverse(sweep.diagonal[column], column, entering, active)
        entries = backlog.row(stored, column), sweep.cross[column]
        row, kept, sweep = self._eliminate(sweep, *entries, column, entering, inverse)
        return sweep, backlog.joined(place, row, inverse, kept)

    def _inverse(self, pivot: Array, column: Array, entering: Array, active: Array) -> Array:
        """Return the reciprocal of a pivot, with its sign, or else 0, which changes nothing."""
        size = self._size(pivot, column, ~entering)
        return jnp.where(active, divide(jnp.where(entering, 1, -1).astype(size.dtype), size), 0)

    def _direction(
        self, sweep: Sweep, column: Array, entering: Array | None, active: Array
    ) -> tuple[Array, Array]:
        """Return `entering` and `active`. None means that the column enters if it is regular."""
        if entering is not None:
            return entering, active
        regular = self._size(sweep.diagonal[column], column, jnp.array(False)) > self.least
        return jnp.array(True), active & regular

    def _eliminate(
        self, sweep: Sweep, row: Array, cross: Array, column: Array, entering: Array, inverse: Array
    ) -> tuple[Array, Array, Sweep]:
        """Return a pivot's row, the entries that it keeps, and the new state but for matrices."""
        # Clear the pivot's row and column, and put −sign in its place in the update: one formula
        # then gives every entry.
        active = inverse != 0
        kept = (jnp.arange(row.size, dtype=column.dtype) != column) | ~active
        row = jnp.where(kept, row, jnp.where(entering, -1, 1).astype(row.dtype))
        strain = jnp.where(entering | ~active, inverse, -1 / inverse)
        strain *= self.squares[column] + self.ridge[column]
        sweep = sweep._replace(
            diagonal=jnp.where(kept, sweep.diagonal, 0) - row * row * inverse,
            cross=jnp.where(kept, sweep.cross, 0) - row * (cross * inverse),
            remainder=sweep.remainder - cross * cross * inverse,
            wear=sweep.wear + jnp.where(_is_strained(strain), strain, 0),
        )
        return row, kept, sweep

    def _pivot_slots(
        self, sweep: Sweep, column: Array, entering: Array, active: Array
    ) -> tuple[Array, Array, Array, Sweep]:
        """Return M's row (from rows of G), its border, 1 over its pivot, and the new slots."""
        assert sweep.slots is not None
        matches = sweep.slots == jnp.where(entering, _EMPTY, column)
        slot = jnp.argmax(matches)
        here = (jnp.arange(matches.size, dtype=slot.dtype) == slot) & active
        slots = jnp.where(here, column, sweep.slots)
        products, combine = self._reading(slots, column, slot)
        solved = jnp.where(here, 1, -dot(products, sweep.matrix))
        rough = jnp.where(entering, solved, sweep.matrix[slot])
        pivot = jnp.where(entering, sweep.diagonal[column], -rough[slot])
        entries = rough, pivot, sweep.cross[column]
        weights, pivot, cross = self._refined(sweep, slots, here, entering, entries)
        row = combine(weights).at[slots].set(-weights, mode="drop", wrap_negative_indices=False)
        inverse = self._inverse(pivot, column, entering, active)

        # The inverse sheds its own errors along with a column only if it goes by its own row.
        own = jnp.where(entering, inverse, self._inverse(-rough[slot], column, entering, active))
        change = jnp.where(entering, weights, rough)
        slots = jnp.where(here & ~entering, _EMPTY, slots)
        used = slots != _EMPTY
        matrix = jnp.where(used[:, None] & used, sweep.matrix + jnp.outer(change, change * own), 0)
        overflowed = sweep.overflowed | (active & ~matches[slot])
        sweep = sweep._replace(matrix=matrix, slots=slots, overflowed=overflowed)
        return row, cross, inverse, sweep

    def _refined(
        self, sweep: Sweep, slots: Array, here: Array, entering: Array, entries: _Entries
    ) -> _Entries:
        """Refine a row's weights, pivot and border, if any columns have been nearly dependent.

        An explicit inverse would otherwise multiply its errors by its condition at every turn.
        """
        inverse, scale = sweep.matrix, self.squares[slots] + self.ridge[slots]
        needed = _is_strained(jnp.max(jnp.diagonal(inverse) * scale)) | (sweep.wear > 0)

        def refine(zero: Array, entries: _Entries) -> _Entries:
            index = slots + zero  # or XLA would move the work out of the loop, and always do it
            times = self._ridged(index, scale)
            residual = times(entries[0]) - (here & ~entering).astype(scale.dtype)
            weights = entries[0] - dot(jnp.where(here & entering, 0, residual), inverse)
            pivot = jnp.where(entering, times(weights), -weights)[jnp.argmax(here)]
            better = weights, pivot, dot(weights, self.cross[slots])
            return choose_between(needed, better, entries)

        return lax.fori_loop(jnp.int32(0), greatest(needed).astype(jnp.int32), refine, entries)

    def _blocks(self) -> tuple[Array, ...]:
        if isinstance(self.rows, SparseGram):
            return self.rows.blocks
        groups = (group.columns for group in layout_of(self.widths).wide)
        if self.rows is None:
            return tuple(_on(self.gram, columns) for columns in groups)
        return tuple(dot(self.rows[own], self.rows[own].mT) for own in groups)

    def _reading(self, slots: Array, column: Array, slot: Array) -> tuple[Array, _Map]:
        """Return G[column, slots], and the function that multiplies weights by G[slots]."""
        rows = self.rows
        if rows is None:
            return self.gram[column, slots], lambda w: combine_rows(w, self.gram, slots)
        if isinstance(rows, SparseGram):
            own = (jnp.arange(slots.size, dtype=slot.dtype) == slot).astype(self.ridge.dtype)
            return rows.among(own, slots), lambda w: rows.combine(w, slots)
        held = rows[slots]
        return dot(held, held[slot]), lambda w: dot(dot(w, held), rows.T)

    def _ridged(self, slots: Array, scale: Array) -> _Map:
        """Return the function that multiplies by G + Λ on the slots, whose diagonal is `scale`."""
        rows = self.rows
        if isinstance(rows, SparseGram):
            return lambda w: rows.among(w, slots) + self.ridge[slots] * w
        gram = self.gram[slots[:, None], slots] if rows is None else dot(rows[slots], rows[slots].T)
        gram = jnp.where(np.eye(slots.size, dtype=bool), scale, gram)
        return lambda w: dot(w, gram)


def _is_strained(inflation: Array) -> Array:
    """Return whether the others inflate a column's variance so much that rounding needs care."""
    return inflation > jnp.finfo(inflation.dtype).eps ** -0.15


def _on(matrix: Array, columns: NDArray[np.int32]) -> Array:
    return matrix[columns[:, :, None], columns[:, None, :]]


def _update(matrix: Array, kept: Array, row: Array, inverse: Array) -> Array:
    kept = kept[..., :, None] & kept[..., None, :]
    return jnp.where(kept, matrix, 0) - row[..., :, None] * (row * inverse)[..., None, :]
