"""What the likelihood alone says of a problem's models, as least squares or `glm` would."""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from bvsjax.evidence import laplace
from bvsjax.model.aliasing import LEAST_PIVOT, independent
from bvsjax.model.bordered import Bordered
from bvsjax.model.problem import Problem
from bvsjax.model.sparse import SparseColumns, SparseSquares
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.search.landscape import Landscape
from bvsjax.search.quadratic import QuadraticScore

# A share of the sum of squares that is only rounding.
PERFECT = 1e-12
# Keeps the maximum finite where outcomes are separated.
_WEAK_PRECISION = 1e-8


class LeastSquaresFit(NamedTuple):
    """A least-squares fit, in which a column that repeats others has the coefficient 0."""

    coef: Floats  # (columns,)
    remainder: float
    rank: int


class Test(NamedTuple):
    """The likelihood's test of one term, given the others of a model."""

    log_ratio: float  # of the greatest likelihoods
    log_factor: float  # that less BIC's penalty
    p_value: float


class MaximumLikelihood(Landscape):
    """Scores models by BIC. If the noise is `known`, `matrix` is a working regression's."""

    def __init__(self, problem: Problem, matrix: Bordered, known: bool) -> None:
        super().__init__(problem)
        self.matrix, self.known, freedom = matrix, known, problem.freedom
        self._most = freedom - 3 if problem.num_columns <= freedom - 3 else freedom // 2
        self._penalty, none = np.log(problem.data.num_rows) / 2, np.zeros(problem.num_columns)
        least = LEAST_PIVOT * float(matrix.diagonal[:-1].mean())
        costs = none - self._penalty
        self._quadratic = QuadraticScore(matrix, none, costs, self._fit, least, self.widths)

    @classmethod
    def linear(cls, problem: Problem) -> Self:
        """Score the linear regression of the response itself, whatever the family."""
        if problem.law.linear:
            return cls(problem, problem.correlations, known=False)
        X, y = problem.observed[:2]
        if isinstance(X, SparseColumns):
            squares = SparseSquares.of(X, y, np.ones(len(y)))
            squares = squares.scaled(np.maximum(np.sqrt(squares.diagonal()), 1e-150))
            return cls(problem, Bordered.of_rows(squares), known=False)
        rows = np.vstack([X.T, y])
        rows -= rows.mean(axis=1, keepdims=True)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        return cls(problem, Bordered.of_rows(rows), known=False)

    @classmethod
    def about(cls, problem: Problem, fit: laplace.Fit) -> Self:
        """Score the working regression near some coefficients, outside the Gaussian family."""
        return cls(problem, Bordered.of_rows(laplace.working_rows(problem, fit)), known=True)

    def near(self, model: Models) -> QuadraticScore:
        return self._quadratic

    def evidence(self, models: Models) -> Floats:
        return self._quadratic.score(models)

    def height(self, remainder: Floats | float) -> Floats:
        """Return the log likelihood of a fit that leaves this sum of squares."""
        if self.known:
            return -np.asarray(remainder) / 2
        return -self.problem.freedom / 2 * np.log(np.maximum(remainder, PERFECT))

    def squares(self, model: Models) -> LeastSquaresFit:
        columns, coef = self._quadratic.columns(model), np.zeros(self.problem.num_columns)
        block = self.matrix.block(np.append(columns, self.matrix.size - 1))
        kept, lower = independent(block[:-1, :-1], LEAST_PIVOT * block.diagonal()[:-1])
        if kept.any():
            coef[columns[kept]] = linalg.cho_solve((lower, True), block[-1, :-1][kept])
        remainder = block[-1, -1] - coef[columns] @ block[-1, :-1]
        return LeastSquaresFit(coef, remainder, int(kept.sum()))

    def variance(self, fit: LeastSquaresFit) -> float:
        """Estimate the variance of the noise from a fit, in the problem's units."""
        if self.known:
            return 1.0
        freedom = max(self.problem.freedom - fit.rank, 1)
        return max(fit.remainder, PERFECT) * self.problem.data.num_rows / freedom

    def test(self, model: Models, term: int) -> Test | None:
        """Make an F or likelihood-ratio test, if the model leaves enough rows for one."""
        without = model & (np.arange(model.size) != term)
        large, small = self.squares(model), self.squares(without)
        added, left = large.rank - small.rank, self.problem.freedom - large.rank
        if added < 1 or left < 3:
            return None
        if self.known:
            ratio = max(self._greatest(model) - self._greatest(without), 0)
            p_value = special.chdtrc(added, 2 * ratio)
        else:
            ratio = max(float(self.height(large.remainder) - self.height(small.remainder)), 0)
            unexplained = np.exp(-2 * ratio / self.problem.freedom)
            p_value = special.betainc(left / 2, added / 2, unexplained)
        return Test(ratio, ratio - added * self._penalty, p_value) if np.isfinite(ratio) else None

    def _fit(self, remainder: Floats, size: Floats) -> Floats:
        return np.where(size > self._most, -np.inf, self.height(remainder))

    def _greatest(self, model: Models) -> float:
        weak = np.full(self.problem.num_columns, _WEAK_PRECISION)
        problem = self.problem._replace(slab=self.problem.slab.normal(weak))
        found = laplace.fit_models(problem, self._quadratic.columns(model)[None])
        return found.log_likelihood[0] if found.log_evidence[0] > -np.inf else np.nan
