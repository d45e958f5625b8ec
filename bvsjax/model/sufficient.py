"""Check the arrays of a regression and reduce them to its sufficient statistics."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from bvsjax.errors import InputError, counted
from bvsjax.model.sparse import Matrix, SparseColumns, SparseSquares
from bvsjax.numerics.arrays import Floats, Marks, spans
from bvsjax.numerics.tracing import refuse_traced

# With three rows the posterior of σ², and so of every coefficient's variance, has no mean.
LEAST_ROWS = 4
MOST_COLUMNS, MOST_GRAM_COLUMNS = 1_000_000, 10_000
MOST_VALUES = 2**31
# Up to this many columns the Gram matrix is used, even when the data are smaller.
_LEAST_WIDE = 256
# Beyond this many sparse columns it is used only if there are so many rows to each.
_LEAST_WIDE_SPARSE, _ROWS_A_COLUMN = 2048, 8
_CHUNK_ELEMENTS = 2**21


class Sufficient(NamedTuple):
    """Statistics of [X, y], each column centred and scaled to a mean square of 1."""

    bordered: Any  # (columns + 1, columns + 1): [[G, b], [b', y'y]]; None for wide data
    # For wide data, (columns + 1, rows): times its transpose, the correlations. If the data are
    # sparse too, those correlations as `SparseSquares`.
    rows: Any
    mean: Any  # (columns + 1,)
    scale: Any  # (columns + 1,)
    num_rows: Any
    total_weight: Any

    def take(self, columns: Marks) -> "Sufficient":
        """Return the statistics of the marked columns of X, and of the response."""
        kept, rows = np.append(columns, True), self.rows
        if rows is not None:
            rows = rows.only(columns) if isinstance(rows, SparseSquares) else rows[kept]
        bordered = None if self.bordered is None else self.bordered[np.ix_(kept, kept)]
        mean, scale = self.mean[kept], self.scale[kept]
        return self._replace(bordered=bordered, rows=rows, mean=mean, scale=scale)

    def filled(self) -> "Sufficient":
        """Return the statistics in the form that a dense X would have given."""
        if not isinstance(self.rows, SparseSquares):
            return self
        if self.rows.columns.shape[1] <= min(self.num_rows, MOST_GRAM_COLUMNS):
            return self._replace(bordered=self.num_rows * self.rows.whole(), rows=None)
        check_dense(self.rows.columns)
        return self._replace(rows=self.rows.factor())


def is_sparse(values: Any) -> bool:
    """Say whether this is a sparse matrix with two axes, either SciPy's or our own."""
    if isinstance(values, SparseColumns):
        return True
    # The first test spares other data the import of scipy.sparse.
    return hasattr(values, "tocsc") and scipy.sparse.issparse(values) and values.ndim == 2


def as_matrix(name: str, values: Any) -> Any:
    """Convert to float64 with two axes: as `SparseColumns` if it is sparse, or else an array."""
    if not is_sparse(values):
        return as_floats(name, values, 2)
    if isinstance(values, SparseColumns):
        return values
    if values.dtype.kind == "c":
        raise InputError(f"{name} must be an array of real numbers: it is complex.")
    values = scipy.sparse.csc_array(values, copy=True)
    values.sum_duplicates()
    values.eliminate_zeros()
    return SparseColumns.of(values.astype(float, copy=False))


def as_floats(name: str, values: object, ndim: int) -> Floats:
    """Convert to float64 with `ndim` axes, reading a flat matrix as one column."""
    if isinstance(values, jax.Array):
        refuse_traced(f"This use of {name}", values)
    if is_sparse(values):
        check_dense(values := as_matrix(name, values))
        values = np.asarray(values)
    elif hasattr(values, "toarray"):
        values = values.toarray()
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError("it is complex")
        array: Floats = np.ma.asarray(values, dtype=float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    if ndim == 2 and array.ndim == 1:
        return array[:, None]
    if ndim == 1 and array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != ndim:
        wanted = "one value a row" if ndim == 1 else "the shape (rows, columns)"
        raise InputError(f"{name} must have {wanted}, but its shape is {array.shape}.")
    return np.asarray(array)


def as_vector(name: str, values: object, num_rows: int) -> Floats:
    """Convert to float64 with one value a row."""
    vector = as_floats(name, values, 1)
    if vector.size != num_rows:
        raise InputError(
            f"{name} has {counted(vector.size, 'value')}, but the predictors have "
            f"{counted(num_rows, 'row')}. The lengths must match."
        )
    return vector


def check_finite(values: Matrix, labels: Sequence[str], rows: Any = None) -> None:
    """Name the first cell that is not finite. `labels` and `rows` name columns and rows."""
    if isinstance(values, SparseColumns):
        if (faulty := values.values.indices[~np.isfinite(values.cells)]).size:
            row = int(faulty.min())
            check_finite(values[row, None], labels, [row if rows is None else rows[row]])
        return
    matrix = values.reshape(len(values), len(labels))
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        fault = "is not a number (NaN)" if np.isnan(matrix[row, column]) else "is infinite"
        raise InputError(
            f"{labels[column]} {fault} in row {row if rows is None else rows[row]}. "
            "Correct the value or remove the row."
        )


def check_weights(weights: Floats, rows: Any = None) -> None:
    """Require finite weights that are not negative."""
    check_finite(weights, ["weights"], rows)
    if np.any(weights < 0):
        row = np.flatnonzero(weights < 0)[0]
        raise InputError(
            f"weights is negative ({weights[row]:g}) in row {row if rows is None else rows[row]}. "
            "Weights are precisions, so they must be zero or more."
        )


def check_rows(num_rows: int, cause: str = "") -> None:
    """Require enough rows for the posterior to have a mean and a variance."""
    if num_rows < LEAST_ROWS:
        raise InputError(
            f"Too few rows: the data have {counted(num_rows, 'usable row')}{cause}, "
            f"and at least {LEAST_ROWS} are needed."
        )


def check_trials(trials: Floats) -> None:
    """Do as `check_rows` does for binomial rows, each of which stands for its trials."""
    if trials.size < 2 or trials.sum() < LEAST_ROWS:
        raise InputError(
            f"Too few rows: the data have {counted(trials.size, 'usable row')} of "
            f"{trials.sum():,.0f} trials in all, and at least 2 of {LEAST_ROWS} are needed."
        )


def check_columns(num_columns: int) -> None:
    """Require a design that has columns, and not too many."""
    if num_columns == 0:
        raise InputError("There are no predictors to select from. Give at least one that varies.")
    if num_columns > MOST_COLUMNS:
        raise InputError(
            f"The design has {num_columns:,} columns, and at most {MOST_COLUMNS:,} are supported. "
            "Screen the predictors first, or merge the rare levels of a factor."
        )


def check_size(num_rows: int, num_columns: int) -> None:
    """Refuse, before it is built, a design too large for any ordinary machine."""
    check_columns(num_columns)
    if num_rows * num_columns > MOST_VALUES:
        raise InputError(
            f"The design would have {num_rows:,} rows of {num_columns:,} columns, and at most "
            f"{MOST_VALUES:,} values are supported. Use fewer interactions or levels."
        )


def check_dense(X: SparseColumns) -> None:
    """Refuse to fill in a sparse matrix that no ordinary machine could then hold."""
    if len(X) * X.shape[1] > MOST_VALUES:
        raise InputError(
            f"These options need X as a dense array, which would have {len(X):,} rows of "
            f"{X.shape[1]:,} columns, and at most {MOST_VALUES:,} values are supported. The "
            "default method and prior keep it sparse, with always in place of adjust."
        )


def is_constant(values: Floats) -> Any:
    """Mark each column that varies by no more than its rounding error."""
    low, high = values.min(axis=0), values.max(axis=0)
    return high / 2 - low / 2 <= 2 * np.finfo(float).eps * np.maximum(-low, high)


def is_wide(X: Matrix) -> bool:
    """Say whether the Gram matrix would be too large beside the data to be worth forming."""
    num_rows, num_columns = X.shape
    most = min(max(num_rows, _LEAST_WIDE), MOST_GRAM_COLUMNS)
    if isinstance(X, SparseColumns):
        most = min(most, max(num_rows // _ROWS_A_COLUMN, _LEAST_WIDE_SPARSE))
    return num_columns > most


def summarise(
    X: Any, y: Floats, weights: Floats, labels: Sequence[str], copies: bool = False
) -> Sufficient:
    """Reduce finite data with positive weights. `labels` names X's columns, then y.

    A column that is a copy of the response is refused, unless `copies` are allowed.
    """
    num_rows, num_columns = X.shape
    check_columns(num_columns)
    if is_constant(y):
        raise InputError(f"{labels[-1]} is constant, so there is nothing to explain.")
    if (constant := is_constant(X)).any():
        raise InputError(f"{labels[int(np.argmax(constant))]} is constant. Leave it out.")

    # Working in units of the range keeps squares far from overflow and underflow.
    span, share = np.append(X.max(axis=0) - X.min(axis=0), np.ptp(y)), weights / weights.sum()
    reduce = _of_sparse if isinstance(X, SparseColumns) else _of_dense
    bordered, factor, mean, deviation, with_y = reduce(X, y, share, span)
    spread = deviation * span

    suspects = (np.abs(with_y[:-1]) > 1 - 1e-9) & (num_rows > 2 and not copies)
    for column in np.flatnonzero(suspects).tolist():
        # The correlation is too coarse to tell a copy from a very good predictor.
        signed = np.sign(with_y[column]) * (X[:, column] - mean[column]) / spread[column]
        if share @ (signed - (y - mean[-1]) / spread[-1]) ** 2 < 1e-14:
            raise InputError(
                f"{labels[column]} is a copy of the response, up to a change of units. "
                "Leave it out of the predictors."
            )
    scale = spread * np.sqrt(weights.mean())
    return Sufficient(bordered, factor, mean, scale, float(num_rows), weights.sum())


class _Reduction(NamedTuple):
    bordered: Floats | None
    factor: Floats | SparseSquares | None
    mean: Floats
    deviation: Floats  # in units of each column's range
    with_y: Floats  # each column's correlation with the response


def _of_dense(X: Floats, y: Floats, share: Floats, span: Floats) -> _Reduction:
    (num_rows, num_columns), origin, wide = X.shape, np.append(X[0], y[0]), is_wide(X)

    def chunks() -> Iterator[tuple[Floats, Floats]]:
        for rows in spans(num_rows, max(_CHUNK_ELEMENTS // num_columns, 1 if wide else 1024)):
            chunk = np.column_stack([X[rows], y[rows]])
            chunk -= origin
            chunk /= span
            yield chunk, share[rows]

    centre = sum(part @ chunk for chunk, part in chunks())
    centred = ((chunk - centre) * np.sqrt(part)[:, None] for chunk, part in chunks())
    mean = origin + centre * span
    if wide:
        factor, start = np.empty((num_columns + 1, num_rows)), 0
        for chunk in centred:
            factor[:, start : start + len(chunk)], start = chunk.T, start + len(chunk)
        deviation = np.sqrt(np.einsum("ij,ij->i", factor, factor))
        factor /= deviation[:, None]
        return _Reduction(None, factor, mean, deviation, factor @ factor[-1])
    covariance = np.zeros((num_columns + 1, num_columns + 1))
    for chunk in centred:
        covariance += chunk.T @ chunk
    deviation = np.sqrt(np.diagonal(covariance))
    bordered = num_rows * (covariance / deviation / deviation[:, None])
    return _Reduction(bordered, None, mean, deviation, bordered[-1] / num_rows)


def _of_sparse(X: SparseColumns, y: Floats, share: Floats, span: Floats) -> _Reduction:
    X, response = X.about_medians() / span[:-1], (y - y[0]) / span[-1]
    squares = SparseSquares.of(X, response, share)
    mean = np.append(squares.columns.centre - X.centre, share @ response) * span
    mean[-1] += y[0]
    squares = squares.scaled(deviation := np.sqrt(squares.diagonal()))
    if is_wide(X):
        return _Reduction(None, squares, mean, deviation, squares.border)
    return _Reduction(len(X) * squares.whole(), None, mean, deviation, squares.border)
