"""A matrix that is mostly zeros, and stays so when its columns are centred and scaled."""

import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy
from numpy.typing import DTypeLike

from bvsjax.numerics.arrays import Floats, Frozen, Indices, Marks, Numeric, Pytree, spans, static

_CHUNK_ELEMENTS = 2**21
# About how many multiplications of a dense product take the time of one in a sparse product.
_SPARSE_COST = 100


class SparseColumns(Pytree, eq=False):
    """The matrix `values` − `centre`, which code on the host can use much as it would an array.

    Picking rows, and arithmetic with one number a column, give another of these. Products and
    `X[:, columns]` give arrays. Only `np.asarray` makes the whole matrix dense.
    """

    # The three arrays of SciPy's compressed columns.
    cells: Any
    places: Any
    starts: Any
    centre: Any  # (columns,)
    num_rows: int = static()

    ndim: ClassVar[int] = 2
    # This makes NumPy leave `v @ X` to `__rmatmul__`.
    __array_ufunc__: ClassVar[None] = None

    @classmethod
    def of(cls, values: "scipy.sparse.sparray", centre: Floats | float = 0.0) -> "SparseColumns":
        """Wrap a matrix of floats that has no cell twice."""
        values = scipy.sparse.csc_array(values)
        count, width = map(int, values.shape)
        places, starts = _pattern(values.indices, values.indptr, count)
        return cls(values.data, places, starts, centre + np.zeros(width), count)

    @functools.cached_property
    def values(self) -> "scipy.sparse.csc_array":
        """The cells before `centre` is taken from them, as a `scipy.sparse.csc_array`."""
        pattern = _pattern(self.places, self.starts, self.num_rows)
        return scipy.sparse.csc_array((np.asarray(self.cells), *pattern), self.shape)

    @functools.cached_property
    def by_row(self) -> "scipy.sparse.csr_array":
        """The same cells as `values`, in the layout that is quick to take rows from."""
        return self.values.tocsr()

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rows, len(self.centre)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.cells.dtype)

    @property
    def counts(self) -> Indices:
        """How many cells each column holds."""
        return np.diff(self.values.indptr)

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def __len__(self) -> int:
        return self.num_rows

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        result = self.values.toarray(order="C")
        result -= np.asarray(self.centre)
        return np.asarray(result, dtype)

    def __getitem__(self, index: Any) -> Any:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        if isinstance(rows, int | np.integer):
            return np.asarray(self[np.array([rows])])[0, columns]
        if not isinstance(index, tuple):
            return SparseColumns.of(self.by_row[rows], self.centre)
        if not (isinstance(rows, slice) and rows == slice(None)):
            return self[rows][:, columns]
        chosen = np.arange(self.shape[1])[columns]
        result = self.values[:, chosen.ravel()].toarray()
        result -= np.asarray(self.centre)[chosen.ravel()]
        return result.reshape(len(self), *chosen.shape)

    def __add__(self, shift: Floats | float) -> "SparseColumns":
        return self._replace(centre=self.centre - shift)

    def __sub__(self, shift: Floats | float) -> "SparseColumns":
        return self._replace(centre=self.centre + shift)

    def __mul__(self, factor: Floats | float) -> "SparseColumns":
        cells = self.cells * self._by_cell(factor)
        return self._replace(cells=cells, centre=self.centre * factor)

    def __truediv__(self, unit: Floats | float) -> "SparseColumns":
        cells = self.cells / self._by_cell(unit)
        return self._replace(cells=cells, centre=self.centre / unit)

    def __matmul__(self, coef: Floats) -> Floats:
        return self.values @ coef - np.asarray(self.centre) @ coef

    def __rmatmul__(self, by_row: Floats) -> Floats:
        totals = np.sum(by_row, axis=-1, keepdims=True)
        return (self.values.T @ by_row.T).T - totals * np.asarray(self.centre)

    def astype(self, dtype: DTypeLike) -> "SparseColumns":
        """Convert the values, on the host. Places stay integers, as float32 would round them."""
        cells, centre = np.asarray(self.cells, dtype), np.asarray(self.centre, dtype)
        return SparseColumns(cells, self.values.indices, self.values.indptr, centre, len(self))

    def only(self, columns: Indices | Marks) -> "SparseColumns":
        """Pick some columns, by their places or by marks, and keep them sparse."""
        return SparseColumns.of(self.values[:, columns], self.centre[columns])

    def min(self, axis: int) -> Floats:
        return self._extreme(np.minimum, axis)

    def max(self, axis: int) -> Floats:
        return self._extreme(np.maximum, axis)

    def gram(self, weights: Floats) -> Floats:
        """Return X' diag(weights) X, as a dense array."""
        values, width = self.values, self.shape[1]
        lengths = np.bincount(values.indices).astype(float)
        if _SPARSE_COST * (lengths @ lengths) > len(self) * width * (width + _SPARSE_COST):
            result = np.zeros((width, width))
            for rows in spans(len(self), _CHUNK_ELEMENTS // max(width, 1)):
                chunk = np.asarray(self[rows])
                result += (chunk.T * weights[rows]) @ chunk
            return result
        result = (self._holding(values.data * weights[values.indices]).T @ values).toarray()
        centre = np.asarray(self.centre)
        lean = values.T @ weights - weights.sum() / 2 * centre
        result -= np.outer(centre, lean)
        result -= np.outer(lean, centre)
        return result

    def squares(self, weights: Floats | None = None) -> Floats:
        """Return the diagonal of `gram`."""
        weights = np.ones(len(self)) if weights is None else weights
        cells, centre = self.values.data, np.asarray(self.centre)
        held = self._holding((cells - self._by_cell(centre)) ** 2).T @ weights
        rest = weights.sum() - self._holding(np.ones_like(cells)).T @ weights
        return held + np.where(self.counts < len(self), rest, 0) * centre**2

    def about_medians(self) -> "SparseColumns":
        """Hold the same matrix with each column's median moved from `values` into `centre`.

        Products then lose nothing to a column that lies far from zero. Only columns that are more
        than half full change, and one that is nearly all ones becomes sparse.
        """
        full = np.flatnonzero(2 * self.counts > len(self))
        if not full.size:
            return self
        block, shift = self.values[:, full].toarray(), np.zeros(self.shape[1])
        shift[full] = np.quantile(block, 0.5, axis=0, method="lower")
        block -= shift[full]
        others = np.delete(np.arange(self.shape[1]), full)
        joined = scipy.sparse.hstack([self.values[:, others], scipy.sparse.csc_array(block)], "csc")
        return SparseColumns.of(joined[:, np.argsort(np.append(others, full))], self.centre - shift)

    def _by_cell(self, by_column: Floats | float) -> Floats:
        return np.repeat(np.broadcast_to(by_column, self.shape[1]), self.counts)

    def _holding(self, cells: Floats) -> "scipy.sparse.csc_array":
        return scipy.sparse.csc_array((cells, self.values.indices, self.values.indptr), self.shape)

    def _extreme(self, pick: np.ufunc, axis: int) -> Floats:
        assert axis == 0
        result, held = np.zeros(self.shape[1]), self.counts > 0
        result[held] = pick.reduceat(self.values.data, self.values.indptr[:-1][held])
        return np.where(self.counts < len(self), pick(result, 0), result) - np.asarray(self.centre)


Matrix = Floats | SparseColumns


class _Transposed(Frozen):
    """Just enough of a transpose for `coef @ X.T`."""

    X: SparseColumns

    __array_ufunc__: ClassVar[None] = None

    def __rmatmul__(self, coef: Floats) -> Floats:
        return (self.X @ coef.T).T


class SparseSquares(NamedTuple):
    """The bordered matrix of a weighted regression on sparse columns, which is never formed."""

    columns: SparseColumns  # each with a weighted mean of 0
    response: Any  # (rows,): with a weighted mean of 0 too
    weights: Any  # (rows,)
    border: Any  # (columns + 1,): the response's products with the columns, and with itself

    @classmethod
    def of(cls, X: SparseColumns, y: Floats, weights: Floats) -> "SparseSquares":
        """Centre the columns and the response, as a flat intercept does."""
        share = weights / weights.sum()
        X, y = X._replace(centre=X.values.T @ share), y - share @ y
        return cls(X, y, weights, np.append((weights * y) @ X, weights @ y**2))

    def scaled(self, unit: Floats) -> "SparseSquares":
        """Divide each column, and last the response, by its `unit`."""
        columns, response = self.columns / unit[:-1], self.response / unit[-1]
        return SparseSquares(columns, response, self.weights, self.border / unit / unit[-1])

    def only(self, columns: Indices | Marks) -> "SparseSquares":
        """Keep some columns, by their places or by marks, and the response."""
        border = np.append(self.border[:-1][columns], self.border[-1])
        return self._replace(columns=self.columns.only(columns), border=border)

    def factor(self) -> Floats:
        """Make dense rows, by column and then response, whose products are the matrix."""
        rows = np.vstack([np.asarray(self.columns).T, self.response])
        rows *= np.sqrt(self.weights)
        return rows

    def diagonal(self) -> Floats:
        return np.append(self.columns.squares(self.weights), self.border[-1])

    def whole(self) -> Floats:
        """Form the whole matrix, as a dense array."""
        result = np.pad(self.columns.gram(self.weights), (0, 1))
        result[-1] = result[:, -1] = self.border
        return (result + result.T) / 2


def only_columns(X: Any, marks: Marks) -> Any:
    """Keep the marked columns of an array or of `SparseColumns`, in the form that they are in."""
    if marks.all():
        return X
    return X.only(marks) if isinstance(X, SparseColumns) else X[:, marks]


def rows_with_nan(X: Any) -> Marks:
    """Mark the rows of an array or of `SparseColumns` that have a missing value."""
    if isinstance(X, SparseColumns):
        return np.bincount(X.values.indices[np.isnan(X.values.data)], minlength=len(X)) > 0
    return np.isnan(X).any(axis=1)


def _pattern(places: Numeric, starts: Numeric, num_rows: int) -> tuple[np.ndarray, np.ndarray]:
    kind = np.int32 if max(len(places), num_rows) < 2**31 else np.int64
    return np.asarray(places, kind), np.asarray(starts, kind)
