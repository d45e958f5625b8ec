"""Values for the cells that a new row lacks, given those that it has.

The columns are taken to be normal, with the means and covariances of the fit's completed rows. A
factor's level is drawn first, with the expected values of its dummies as the chances.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.prediction.draws import pick


class Filling:
    """Draws the cells that new rows lack. `factors` marks the terms whose columns are dummies."""

    def __init__(self, problem: Problem, factors: Models) -> None:
        data, holes, size = problem.data, problem.holes, problem.num_columns
        unit = data.scale[:-1] * np.sqrt(data.num_rows / data.total_weight)
        self._mean = data.mean[:-1] + (0 if holes is None else holes.centre * unit)
        self._unit = unit * (1 if holes is None else holes.spread)
        # This is the ridge that the sampler uses.
        matrix = problem.correlations.block(np.arange(size)) + np.eye(size) / data.num_rows
        self._precision = linalg.inv(matrix)
        self._term = problem.term_of_column
        self._factors = factors

    def cells(self, X: Floats, count: int) -> Iterator[tuple[int, Indices, Floats]]:
        """Yield each incomplete row's place, the columns that it lacks, and draws of those."""
        most_absent = np.isnan(X).sum(axis=1).max(initial=0)
        shares = [(pick(count, count, seed=2 + j) + 0.5) / count for j in range(most_absent)]
        for row in np.flatnonzero(np.isnan(X).any(axis=1)):
            absent = np.flatnonzero(np.isnan(X[row]))
            absent = absent[np.argsort(~self._factors[self._term[absent]], kind="stable")]
            known, unit = np.nan_to_num((X[row] - self._mean) / self._unit), self._unit[absent]
            variance = linalg.inv(self._precision[np.ix_(absent, absent)])
            mean = self._mean[absent] - unit * (variance @ (self._precision[absent] @ known))
            variance = variance * np.outer(unit, unit)
            yield int(row), absent, self._drawn(absent, mean, variance, shares)

    def _drawn(
        self, absent: Indices, mean: Floats, variance: Floats, shares: list[Floats]
    ) -> Floats:
        """Draw by (column, draw). Even shares give a row the same values in any company."""
        values, terms = np.repeat(mean[:, None], len(shares[0]), axis=1), self._term[absent]
        for j, term in enumerate(terms):
            if not self._factors[term]:
                drawn = values[j] + np.sqrt(max(variance[j, j], 0)) * special.ndtri(shares[j])
            else:
                if j == np.argmax(own := terms == term):  # the first dummy draws the level
                    chances = np.maximum([*values[own], 1 - values[own].sum(axis=0)], 0)
                    passed = np.cumsum(chances, axis=0) < shares[j] * chances.sum(axis=0)
                    level = j + passed.sum(axis=0)
                drawn = 1.0 * (level == j)
            slopes = variance[:, j] / variance[j, j]
            values += np.outer(slopes, drawn - values[j])
            variance = variance - np.outer(slopes, variance[j])
        return values
