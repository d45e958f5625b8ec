"""Products with the Gram matrix of sparse, centred columns, on a device, without forming it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from scipy.sparse import csc_array

from bvsjax.numerics.arrays import Numeric, Pytree, static
from bvsjax.numerics.batching import batch_last, greatest
from bvsjax.numerics.compiling import rounded_up
from bvsjax.numerics.elementary import dot, pick_out

_PIECE, _PIECES_A_TURN = 8, 64


class SparseGram(Pytree):
    """The matrix G = V'V − cc'. Each column of V is cut into pieces of one length.

    A method that takes `slots` works on those columns alone, and skips any that is negative.
    """

    cells: Numeric  # (pieces, length): padded with 0
    places: Numeric  # (pieces, length): their rows
    owners: Numeric  # (pieces,): their columns
    starts: Numeric  # (columns + 1,): each column's first piece
    centre: Numeric  # the vector c
    blocks: tuple[Any, ...]  # on G's diagonal, for the terms that have several columns
    num_rows: int = static()

    @classmethod
    def of(cls, values: csc_array, centre: Numeric, blocks: tuple[Any, ...]) -> "SparseGram":
        """Lay out V, which is given on the host in SciPy's compressed columns."""
        counts = np.diff(values.indptr)
        starts = np.append(0, np.cumsum(-(-counts // _PIECE))).astype(np.int32)
        shifts = _PIECE * starts[:-1].astype(np.intp) - values.indptr[:-1]
        spots = np.arange(counts.sum()) + np.repeat(shifts, counts)
        count = rounded_up(int(starts[-1]), _PIECES_A_TURN)
        cells, places = np.zeros((count, _PIECE)), np.zeros((count, _PIECE), np.int32)
        cells.ravel()[spots], places.ravel()[spots] = values.data, values.indices
        owners = np.repeat(np.arange(counts.size, dtype=np.int32), np.diff(starts))
        owners = np.pad(owners, (0, count - owners.size), constant_values=counts.size - 1)
        return cls(cells, places, owners, starts, centre, blocks, int(values.shape[0]))

    def astype(self, dtype: DTypeLike) -> "SparseGram":
        """Convert the values, on the host. Places stay integers."""
        blocks = tuple(np.asarray(block, dtype) for block in self.blocks)
        cells, centre = np.asarray(self.cells, dtype), np.asarray(self.centre, dtype)
        return self._replace(cells=cells, centre=centre, blocks=blocks)

    def combine(self, weights: Array, slots: Array) -> Array:
        """Return weights · G[slots], in one pass over every cell."""
        by_row, level = self.spread(weights, slots)
        return self.crossed(by_row) - level * self.centre

    def crossed(self, by_row: Array) -> Array:
        """Return V' times a vector."""
        return _products(self.cells, self.places, self.owners, self.centre, by_row)

    @jax.jit
    def among(self, weights: Array, slots: Array) -> Array:
        """Return weights · G[slots][:, slots], from the cells of those columns."""
        by_row, level = self.spread(weights, slots)

        def add(totals: Array, slot: Array, places: Array, cells: Array) -> Array:
            return totals.at[slot].add(jnp.sum(by_row[places] * cells, axis=1))

        return self._visit(slots, add, jnp.zeros_like(weights)) - level * self._centre_at(slots)

    def whole(self) -> Array:
        """Form G as a dense matrix, for a caller that cannot do without it."""
        one, columns = jnp.ones(1, self.centre.dtype), jnp.arange(self.centre.size, dtype=jnp.int32)
        return lax.map(lambda column: self.combine(one, column[None]), columns)

    @jax.jit
    def spread(self, weights: Array, slots: Array) -> tuple[Array, Array]:
        """Return the weighted sums of some columns of V, and of their entries of c."""

        def add(by_row: Array, slot: Array, places: Array, cells: Array) -> Array:
            return by_row.at[places].add(weights[slot, None] * cells)

        by_row = self._visit(slots, add, jnp.zeros(self.num_rows, weights.dtype))
        return by_row, dot(weights, self._centre_at(slots))

    def _centre_at(self, slots: Array) -> Array:
        return jnp.where(slots >= 0, self.centre[slots], 0)

    def _visit(self, slots: Array, add: Callable[..., Array], start: Array) -> Array:
        """Fold `add` over the slots' pieces, a few at a time, as their number is not known."""
        firsts = self.starts[slots]
        counts = jnp.where(slots >= 0, self.starts[slots + 1] - firsts, 0)
        ends = jnp.cumsum(counts, dtype=jnp.int32)

        def advance(turn: Array, total: Array) -> Array:
            rank = _PIECES_A_TURN * turn + jnp.arange(_PIECES_A_TURN, dtype=jnp.int32)
            slot = jnp.sum(rank[:, None] >= ends[None, :-1], axis=1, dtype=jnp.int32)
            real = rank < ends[-1]
            piece = jnp.where(real, rank + (firsts + counts - ends)[slot], 0)
            cells = jnp.where(real[:, None], self.cells[piece], 0)
            return add(total, slot, self.places[piece], cells)

        return lax.fori_loop(jnp.int32(0), greatest(-(-ends[-1] // _PIECES_A_TURN)), advance, start)


@batch_last
def _products(
    cells: Numeric, places: Numeric, owners: Numeric, centre: Numeric, by_row: Array
) -> Array:
    """Multiply by V'. With the chains last, each cell is read once for them all."""
    sums = sum(cells[:, i] * pick_out(by_row, places[:, i, 0]) for i in range(_PIECE))
    return jax.ops.segment_sum(sums, owners[:, 0], len(centre), indices_are_sorted=True)
