"""The least squares that match a likelihood near some linear predictor, and its mode by them."""

from typing import NamedTuple

import numpy as np
import scipy

from bvsjax.evidence import laplace
from bvsjax.kernels._jump.columns import Matrix, entries
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Marks

_MOST_GRAM_COLUMNS, _MOST_SOLVED_COLUMNS = 2048, 512
_MOST_ITERATIONS, _MOST_HALVINGS, _SETTLED = 30, 20, 0.1
_LOOSENING, _COLUMNS_AT_ONCE = 0.7, 16


class Points(NamedTuple):
    """Some draws to fit an approximation about. The coefficients are for the shifted columns."""

    level: Floats
    coef: Floats  # (draws, columns)
    log_dispersion: Floats


class Squares:
    """The weighted least squares of a working response, with the intercept taken out."""

    def __init__(
        self, problem: Problem, X: Matrix, eta: Floats, slope: Floats, curvature: Floats
    ) -> None:
        slope, curvature = np.nan_to_num([slope, curvature], posinf=0, neginf=0)
        self._given = problem, X, eta, slope
        curvature = np.maximum(curvature, 1e-6 * curvature.mean() + 1e-12)
        self.X, self.curvature = X, curvature * (problem.observed.weights > 0)
        self.total, working = self.curvature.sum(), slope + self.curvature * eta
        self.centre, self.level = self.curvature @ X / self.total, working.sum() / self.total
        self.cross, self.gram = (working - self.level * self.curvature) @ X, None
        dense, narrow = isinstance(X, np.ndarray), X.shape[1] <= _MOST_GRAM_COLUMNS
        if dense and narrow:
            if problem.law.separable:
                rows = (X.T - self.centre[:, None]) * np.sqrt(self.curvature)
            else:
                rows = problem.likelihood.linearise(X, eta, slope, self.curvature).rows
                rows, self.cross = rows[:-1], rows[:-1] @ rows[-1]
            self.gram = rows @ rows.T
        elif narrow:
            self.gram = self.rows(np.arange(X.shape[1]))
        if self.gram is None:
            self.squares = np.maximum(self.curvature @ (X * X) - self.total * self.centre**2, 0)
        else:
            self.squares = np.maximum(self.gram.diagonal(), 0)

    def loosened(self, variance: Floats) -> "Squares":
        """Return the same with less curvature in the rows whose linear predictor is uncertain.

        A row's likelihood is often flat on one side, and then binds less than its curvature says.
        `variance` is each row's over some draws. A column that is out of those may yet move it.
        """
        size, ridge = self.X.shape[1], self._given[0].precision
        leverage = np.zeros(self.X.shape[0])
        for some in np.array_split(np.arange(size), -(-size // _COLUMNS_AT_ONCE)):
            which, rows, values = entries(self.X, some)
            others = np.maximum(self.squares[some][which] - self.curvature[rows] * values**2, 0)
            np.maximum.at(leverage, rows, values**2 / (others + ridge[some][which]))
        share = 1 / np.sqrt(1 + _LOOSENING * (variance + leverage))
        return Squares(*self._given, self.curvature * share)

    def explained(self) -> Floats:
        """Return the part of `cross` that the linear predictor of the fit accounts for."""
        slope = self._given[-1]
        return self.cross - slope @ self.X + slope.sum() * self.centre

    def rows(self, columns: Indices, among: Indices | slice = slice(None)) -> Floats:
        """Return some rows of the Gram matrix, at the columns `among`."""
        if self.gram is not None:
            return self.gram[columns][:, among]
        products = (self.X[:, columns].T * self.curvature) @ self.X[:, among]
        products = products if isinstance(products, np.ndarray) else products.toarray()
        return products - self.total * np.outer(self.centre[columns], self.centre[among])

    def times(self, coef: Floats) -> Floats:
        """Return the Gram matrix times a vector."""
        if self.gram is not None:
            return self.gram @ coef
        return (self.curvature * (self.X @ coef - self.centre @ coef)) @ self.X


@np.errstate(all="ignore")
def find_mode(problem: Problem, X: Matrix, barred: Marks, sparing: bool = True) -> Points:
    """Return the mode with every term in.

    If `sparing`, many columns are held more tightly, as few will stay.
    """
    family, mean = problem.law, problem.slab.mean[:-1]
    ridge = problem.precision[:-1] * max(1, 10 * sparing * X.shape[1] / X.shape[0])
    ridge = np.where(barred, 1e30, ridge)
    level, coef, dispersion = family.first_level(problem.observed), 0 * mean, np.zeros(1)

    def height(level: float, coef: Floats) -> Floats:
        penalty = ridge @ (coef - mean * ~barred) ** 2 / 2
        return problem.likelihood.value(predictor(problem, X, level, coef), dispersion[0]) - penalty

    for _ in range(_MOST_ITERATIONS):
        eta, here, before = predictor(problem, X, level, coef), height(level, coef), dispersion
        found = Squares(problem, X, eta, *problem.likelihood.expand(eta, dispersion[0])[1:])
        step = _ridge_solution(found, ridge, mean * ~barred, coef) - coef
        shift = found.level - found.centre @ (coef + step) - level
        for _ in range(_MOST_HALVINGS):
            if (gain := height(level + shift * family.intercept, coef + step) - here) >= 0:
                level, coef = level + shift * family.intercept, coef + step
                break
            shift, step = shift / 2, step / 2
        if family.dispersed:
            eta, fitted = (level + X @ coef)[None], min(X.shape[1], X.shape[0] // 2)
            dispersion = laplace.move_dispersion(problem, eta, dispersion, fitted)[0]
        if not (gain > _SETTLED or abs(dispersion - before)[0] > _SETTLED):
            break
    return Points(np.array([level]), coef[None], dispersion)


def predictor(problem: Problem, X: Matrix, level: Floats | float, coef: Floats) -> Floats:
    """Return the linear predictor. Cox's has no intercept, and so is centred."""
    eta, weights = coef @ X.T, problem.observed.weights
    return eta + (level if problem.law.separable else -(eta @ weights / weights.sum())[..., None])


def _ridge_solution(found: Squares, ridge: Floats, mean: Floats, guess: Floats) -> Floats:
    ridge = np.maximum(ridge, 1e-10 * found.squares)
    target = found.cross + ridge * mean
    if found.gram is not None and len(ridge) <= _MOST_SOLVED_COLUMNS:
        return np.linalg.solve(found.gram + np.diag(ridge), target)
    operator, shape = scipy.sparse.linalg.LinearOperator, (len(ridge),) * 2
    matrix = operator(shape, lambda v: found.times(v) + ridge * v, dtype=float)
    scaling = operator(shape, lambda v: v / (found.squares + ridge), dtype=float)
    return scipy.sparse.linalg.cg(matrix, target, guess, maxiter=50, M=scaling)[0]
