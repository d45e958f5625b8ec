"""The log likelihood of all of a problem's rows, with its derivatives in the linear predictor η.

η leaves out the offset, has the rows on its last axis, and may have others before it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jax import Array

from bvsjax.model.rows import Rows
from bvsjax.model.sparse import Matrix, SparseColumns, SparseSquares
from bvsjax.numerics.arrays import Floats
from bvsjax.numerics.elementary import dot
from bvsjax.numerics.variates import Source

# Takes η, and returns each row's log likelihood, its slope and its curvature.
ByRow = Callable[[Array], tuple[Array, Array, Array]]


class Linear(NamedTuple):
    """Least squares that match a likelihood near some η, with the intercept apart."""

    rows: Any  # by column, and then a response; or `SparseSquares`, if X is sparse
    centre: Floats  # the columns' values at which the intercept is independent of the rest
    level: float  # the intercept's mean there
    level_precision: float


class Likelihood:
    """A weighted sum over the rows. It is in NumPy, but for `traced` and `by_row`."""

    def __init__(self, family: Any, rows: Rows) -> None:
        self.family, self.rows, self.weights = family, rows, rows.row_weights

    def value(self, eta: Floats, log_dispersion: Floats | float = 0.0) -> Floats:
        """Return the log likelihood up to a constant, given a log φ for each row of η."""
        each = self.family.value(*self._given(eta, log_dispersion))
        return each @ self.weights + self._rest(eta, log_dispersion)

    def expand(self, eta: Floats, log_dispersion: Floats | float) -> tuple[Floats, Floats, Floats]:
        """Return `value`, and each row's slope and curvature."""
        each, slope, curvature = self.family.expand(*self._given(eta, log_dispersion))
        if self.rows.weights is not None:
            slope, curvature = self.weights * slope, self.weights * curvature
        return each @ self.weights + self._rest(eta, log_dispersion), slope, curvature

    def information(self, eta: Floats, curvature: Floats, columns: Floats) -> Floats:
        """Return the information of some columns, by (model, column, row) from the intercept's."""
        return (columns * curvature[:, None]) @ columns.transpose(0, 2, 1)

    def exact_information(self, eta: Floats, curvature: Floats, columns: Floats) -> Floats:
        """Return `information` without any approximation that is made there for stability."""
        return self.information(eta, curvature, columns)

    def linearise(self, X: Matrix, eta: Floats, slope: Floats, curvature: Floats) -> Linear:
        """Return least squares on X with the derivatives at one η, or their averages about it."""
        response, total = eta + slope / curvature, curvature.sum()
        if isinstance(X, SparseColumns):
            squares = SparseSquares.of(X, response, curvature)
            centre = squares.columns.centre - X.centre
            return Linear(squares, centre, curvature @ response / total, total)
        rows = np.vstack([X.T, response])
        centre = rows @ curvature / total
        rows -= centre[:, None]
        rows *= np.sqrt(curvature)
        return Linear(rows, centre[:-1], centre[-1], total)

    def conditions(self) -> scipy.sparse.csr_array:
        """Return a sparse matrix with a column for each of the data's rows.

        The likelihood stays away from 0, however far the linear predictor goes along u, just if the
        matrix times u has no negative entry.
        """
        y, extra = self.rows.y, self.rows.extra
        each = scipy.sparse.csr_array(scipy.sparse.identity(len(y)))
        floored, capped = self.family.limits(y, extra)
        if not self.family.unbounded(y, extra):
            return scipy.sparse.vstack([each[floored], -each[capped]], "csr")
        # What some rows gain as their mean falls can pay for what others lose as theirs rises.
        events = capped * self.weights
        total = scipy.sparse.csr_array(events[None] / events.sum())
        return scipy.sparse.vstack([each[floored], -total], "csr")

    def traced(self, eta: Array, log_dispersion: Array, wide: bool = False) -> Array:
        """Return `value` in JAX, without the parts that are free of η. An extreme η is `wide`."""
        rows = self.rows
        values = self.family.log_likelihood(eta + rows.offset, rows.y, rows.extra, log_dispersion)
        # A product, since on a CPU a sum takes the likelihood into a slower loop of its own.
        return dot(values, rows.weights)

    def by_row(self, source: Source, eta: Array, log_dispersion: Array) -> ByRow:
        """Return the likelihood as independent rows, drawing at this η whatever makes them so."""

        def each(eta: Array) -> tuple[Array, Array, Array]:
            given = eta + self.rows.offset, self.rows.y, self.rows.extra, log_dispersion
            value = self.family.log_likelihood(*given)
            slope, curvature = self.family.derivatives(*given)
            return self.weights * value, self.weights * slope, self.weights * curvature

        return each

    def _given(self, eta: Floats, log_dispersion: Floats | float) -> tuple[Floats, ...]:
        rows = self.rows
        return eta + rows.offset, rows.y, rows.extra, np.expand_dims(log_dispersion, -1)

    def _rest(self, eta: Floats, log_dispersion: Floats | float) -> Floats | float:
        """Return any part that is not in the weighted sum."""
        return 0.0
