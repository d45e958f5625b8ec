"""The design as the jump sampler multiplies by it, at a cost that follows its non-zero cells.

A column that mostly takes one value is measured from that value, which a flat intercept allows.
The intercept's own column comes last.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from bvsjax.numerics.arrays import Floats, Indices, Numeric
from bvsjax.numerics.compiling import rounded_up
from bvsjax.numerics.elementary import combine_rows, dot, pick_out
from bvsjax.numerics.sparse_gram import SparseGram

Matrix: TypeAlias = "Floats | scipy.sparse.csc_array"  # the shifted columns on the host, by row

# A column is measured from its median if at least this share of the rows lie there.
MOSTLY = 0.75
# A cell costs about twenty times as much in a list as in a dense product.
_MOST_FILLED, _LEAST_LISTED_COLUMNS = 0.04, 64
# With this many columns for each one in use, it is quicker to fetch those than to multiply by all.
_FETCHED = 8


class ShiftedColumns(NamedTuple):
    """Some columns held whole, and any others as a list of cells."""

    whole: Any  # (columns held whole, rows)
    places: Any  # where those lie among all the columns; None if they are all
    cells: SparseGram | None
    origin: Numeric  # (columns + 1,): where each is measured from, on the standardised scale

    @classmethod
    def of(
        cls, X: Any, num_rows: int, intercept: bool, mostly: float = MOSTLY, dense: bool = False
    ) -> "ShiftedColumns":
        """Shift a standardised design on the host, and add rows of zeros up to `num_rows`."""
        count, width = X.shape
        if isinstance(X, np.ndarray):
            origin = np.partition(X, count // 2, axis=0)[count // 2]
            filled = np.count_nonzero(origin != X, axis=0) / count
            origin = np.where(filled <= 1 - mostly, origin, 0)
            # Without an intercept the proposals need the whole matrix, for Cox's risk sets.
            shifted, listed = X - origin, (filled < _MOST_FILLED) & (intercept and not dense)
            listed &= np.sum(listed & (filled > 0)) >= _LEAST_LISTED_COLUMNS
            whole, some = shifted[:, ~listed], shifted[:, listed]
        else:
            origin, listed = -X.centre, np.diff(X.values.indptr) < count / 4
            whole, some = X.values[:, ~listed].toarray(), X.values[:, listed]
        places = np.append(np.flatnonzero(~listed), width)
        table = np.zeros((rounded_up(places.size) if listed.any() else places.size, num_rows))
        table[: places.size - 1, :count], table[places.size - 1] = whole.T, intercept
        if not listed.any():
            return cls(table, None, None, np.append(origin, 0))
        some = scipy.sparse.coo_array(some)
        spots = some.row, np.flatnonzero(listed)[some.col]
        cells = scipy.sparse.csc_array((some.data, spots), (num_rows, width + 1))
        places = np.pad(places, (0, len(table) - places.size))
        listing = SparseGram.of(cells, np.zeros(width + 1), ())
        return cls(table, places, listing, np.append(origin, 0))

    def on_host(self) -> Matrix:
        """Return the columns without the intercept's, by row, as a NumPy or a SciPy array."""
        whole = np.asarray(self.whole, float)
        if self.cells is None:
            return whole[:-1].T
        (which, rows), cells = np.nonzero(whole), jax.device_get(self.cells)
        owners = cells.owners.repeat(cells.places.shape[1])
        listed = cells.places.ravel(), owners, cells.cells.ravel()
        parts = (rows, np.asarray(self.places)[which], whole[which, rows]), listed
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        shape = whole.shape[1], self.origin.size
        matrix = scipy.sparse.csc_array((values, (rows, columns)), shape)[:, :-1]
        matrix.eliminate_zeros()
        return matrix

    def combined(self, coef: Array, used: Array) -> Array:
        """Return the columns times their coefficients. `used` lists those in use, or else −1."""
        weights = jnp.where(used < 0, 0, pick_out(coef, used))
        if self.cells is not None:
            # The choice gives XLA's quicker routine the layout that it needs.
            dense = jnp.where(self.places < 0, 0, pick_out(coef, self.places))
            return dot(dense, self.whole) + self.cells.spread(weights, used)[0]
        if len(self.whole) > _FETCHED * used.size:
            return combine_rows(weights, self.whole, used)
        return dot(coef, self.whole)

    def crossed(self, by_row: Array) -> Array:
        """Return each column's product with a vector."""
        products = dot(self.whole, by_row)
        if self.cells is None:
            return products
        return self.cells.crossed(by_row).at[self.places].add(products)


def entries(X: Matrix, columns: Indices) -> tuple[Indices, Indices, Floats]:
    """Return some columns' non-zero cells on the host: which column, the row and the value."""
    if isinstance(X, np.ndarray):
        which, rows = np.nonzero(some := X.T[columns])
        return which, rows, some[which, rows]
    some = X[:, columns]
    return np.repeat(np.arange(len(columns)), np.diff(some.indptr)), some.indices, some.data
