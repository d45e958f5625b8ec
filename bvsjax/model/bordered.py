"""The matrix [[G, b], [b', y'y]] on the host, held whole or, for wide data, as a factor."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from bvsjax.model.sparse import SparseSquares
from bvsjax.model.sufficient import is_wide
from bvsjax.numerics.arrays import Floats, Indices
from bvsjax.numerics.sparse_gram import SparseGram
from bvsjax.numerics.wide_terms import layout_of

# Several blocks of a sparse matrix are read from one product, of at most this many columns.
_MOST_JOINED = 512


class Bordered:
    """The matrix `whole`, or else `rows` · `rows`', which is then never formed."""

    def __init__(self, whole: Any, rows: Any) -> None:
        self.whole, self.rows = whole, rows
        self.size = len(self.whole if self.rows is None else self.rows)

    @classmethod
    def of_rows(cls, rows: Floats | SparseSquares) -> "Bordered":
        """Hold the products of some rows whole or as a factor, whichever is smaller."""
        if isinstance(rows, SparseSquares):
            return SparseBordered(rows) if is_wide(rows.columns) else cls(rows.whole(), None)
        return cls(None, rows) if len(rows) > rows.shape[1] else cls(rows @ rows.T, None)

    @functools.cached_property
    def diagonal(self) -> Floats:
        if self.rows is None:
            return np.diagonal(self.whole)
        return np.einsum("ij,ij->i", self.rows, self.rows)

    @functools.cached_property
    def last_row(self) -> Floats:
        return self.row(-1)

    @property
    def probe(self) -> Floats:
        """A number for each column, which equal columns share and few others do."""
        return self.last_row[:-1]

    def row(self, index: int) -> Floats:
        return self.rows_at(np.array([index % self.size]))[0]

    def rows_at(self, index: Indices) -> Floats:
        return self.whole[index] if self.rows is None else self.rows[index] @ self.rows.T

    def square(self, z: Floats) -> float:
        """Return the quadratic form z'Mz, where M is this matrix."""
        return z @ self.whole @ z if self.rows is None else np.sum((z @ self.rows) ** 2)

    def blocks(self, index: Indices) -> Floats:
        """Return the square block on each column of `index`, along the last axis."""
        if self.rows is None:
            return self.whole.ravel().take(index[:, None] * self.size + index)
        held = self.rows[index.T]
        return np.ascontiguousarray((held @ held.transpose(0, 2, 1)).transpose(1, 2, 0))

    def block(self, index: Indices) -> Floats:
        return self.blocks(index[:, None])[..., 0]

    def values_a_block(self, count: int) -> int:
        """Count the numbers that `blocks` holds for one block with a side of `count`."""
        return count * (count if self.rows is None else count + self.rows.shape[1] // 8)

    def with_border(self, border: Floats) -> "Bordered":
        """Replace the response's row and column."""
        whole = self.whole.copy() if self.rows is None else self.rows @ self.rows.T
        whole[-1] = whole[:, -1] = border
        return Bordered(whole, None)

    def parts(self, dense: bool, widths: tuple[int, ...] = ()) -> tuple[Floats | None, Any]:
        """Return G and None or, unless it must be `dense`, None and the rows of G's factor."""
        if self.rows is None:
            return self.whole[:-1, :-1], None
        rows = self.rows[:-1]
        return (rows @ rows.T, None) if dense else (None, rows)


class Split(NamedTuple):
    """Correlations, with the response's apart, so that the large part need never be copied."""

    gram: Any
    border: Any  # (columns + 1,)


class SplitBordered(Bordered):
    """A `Split` matrix, which is put together only for a method that needs it `whole`."""

    def __init__(self, split: Split) -> None:
        (self.gram, self._border), self.rows, self.size = split, None, len(split.border)

    @functools.cached_property
    def whole(self) -> Floats:
        return self.rows_at(np.arange(self.size))

    @functools.cached_property
    def diagonal(self) -> Floats:
        return np.append(np.diagonal(self.gram), self._border[-1])

    def rows_at(self, index: Indices) -> Floats:
        result = np.column_stack([self.gram.take(index, axis=0, mode="clip"), self._border[index]])
        result[index == self.size - 1] = self._border
        return result

    def square(self, z: Floats) -> float:
        fitted = z[:-1] @ self.gram @ z[:-1]
        return fitted + z[-1] * (2 * z @ self._border - z[-1] * self._border[-1])

    def blocks(self, index: Indices) -> Floats:
        own = np.minimum(index, self.size - 2)
        last = index == self.size - 1
        border = self._border[index]
        result = self.gram.ravel().take(own[:, None] * (self.size - 1) + own)
        return np.where(last[:, None], border, np.where(last, border[:, None], result))

    def parts(self, dense: bool, widths: tuple[int, ...] = ()) -> tuple[Floats | None, Any]:
        return self.gram, None


class SparseBordered(Bordered):
    """Wide, sparse data. A row or a block costs only the products of cells that share a row."""

    def __init__(self, squares: SparseSquares) -> None:
        self.whole, self.rows, self.size = None, squares, len(squares.border)
        self._X, _, self._weights, self._border = squares

    @functools.cached_property
    def diagonal(self) -> Floats:
        return self.rows.diagonal()

    @property
    def probe(self) -> Floats:
        # Rare columns often have the same product with a response that takes few values.
        return (self._weights * np.random.default_rng(0).normal(size=len(self._X))) @ self._X

    @functools.cached_property
    def weighted(self) -> tuple["scipy.sparse.csc_array", Floats]:
        """The sparse V and the vector c for which G = V'V − cc'."""
        values = self._X.values.copy()
        values.data *= np.sqrt(self._weights)[values.indices]
        return values, self._X.centre * np.sqrt(self._weights.sum())

    @functools.cached_property
    def _by_row(self) -> "scipy.sparse.csr_array":
        return self.weighted[0].tocsr()

    def rows_at(self, index: Indices) -> Floats:
        (values, centre), own = self.weighted, np.minimum(index, self.size - 2)
        gram = (values[:, own].T @ self._by_row).toarray()
        gram -= np.outer(centre[own], centre)
        result = np.column_stack([gram, self._border[index]])
        result[index == self.size - 1] = self._border
        return result

    def square(self, z: Floats) -> float:
        fitted = self._weights @ (self._X @ z[:-1]) ** 2
        return fitted + z[-1] * (2 * z @ self._border - z[-1] * self._border[-1])

    def blocks(self, index: Indices) -> Floats:
        used, place = np.unique(index % self.size, return_inverse=True)
        if used.size > _MOST_JOINED and index.shape[1] > 1:
            halves = np.array_split(index, 2, axis=1)
            return np.concatenate([self.blocks(half) for half in halves], axis=2)
        whole = self.rows.only(used[used < self.size - 1]).whole()
        return Bordered(whole, None).blocks(place.reshape(index.shape))

    def values_a_block(self, count: int) -> int:
        return count * count

    def with_border(self, border: Floats) -> Bordered:
        return SparseBordered(self.rows._replace(border=border))

    def parts(self, dense: bool, widths: tuple[int, ...] = ()) -> tuple[Floats | None, Any]:
        if dense:
            return self.rows.whole()[:-1, :-1], None
        groups = layout_of(widths).wide if widths else ()
        blocks = (self.blocks(group.columns.T.astype(np.intp)) for group in groups)
        return None, SparseGram.of(*self.weighted, tuple(b.transpose(2, 0, 1) for b in blocks))


def aligned_square(size: int) -> Floats:
    """Return an empty matrix, placed so that JAX's CPU backend can use it without a copy."""
    room = np.empty(size * size + 8)
    return room[-room.ctypes.data % 64 // 8 :][: size * size].reshape(size, size)
