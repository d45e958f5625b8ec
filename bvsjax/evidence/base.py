"""Integrate out the coefficients that every model has: the **base**.

With θ the selected coefficients and z = (−θ, s), the base's coefficients are normal about a linear
function of z, with a covariance that is sσ² times a fixed matrix.
"""

import numpy as np
from scipy import linalg

from bvsjax.model.bordered import Bordered
from bvsjax.numerics.arrays import Floats, Indices

# A ridge below this could not keep a collinear column's pivot positive.
ROUNDING = 16 * np.finfo(float).eps


class Base:
    """Some columns of a matrix that is held whole, each with a ridge, or with none at all.

    Attributes:
        reduced: The Schur complement, still over all columns.
        score: The base's part of a log Bayes factor, if it has a ridge.
        least_pivot: The smallest pivot, or 0 if the factorisation failed.
        variances: The diagonal of the fixed matrix.
    """

    def __init__(self, matrix: Bordered, columns: Indices, precision: Floats | None) -> None:
        self.columns, self.reduced, self.score, self.least_pivot = columns, matrix, 0.0, 1.0
        self._lift, self._root = np.zeros((0, matrix.size)), np.zeros((0, 0))
        self.variances = np.zeros(0)
        if columns.size:
            self._integrate(matrix, precision)

    def mean(self, z: Floats, among: Indices) -> Floats:
        """Return the base's mean coefficients, given z at `among` and zero elsewhere."""
        return (self._lift if len(among) == self.reduced.size else self._lift[:, among]) @ z

    def noise(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw the base's deviations from its mean, for sσ² = 1, by (column, draw)."""
        return self._root @ rng.standard_normal((self.columns.size, count))

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        """Return for each row x the v with E[x·β | z] = v·z, and Var[x·β | z] over sσ²."""
        return x @ self._lift, np.sum((x @ self._root) ** 2, axis=1)

    def _integrate(self, matrix: Bordered, precision: Floats | None) -> None:
        whole, base = matrix.whole, self.columns
        ridges = (
            [0.0 * base] if precision is None else [precision, precision + ROUNDING * base.size]
        )
        for ridge in ridges:
            upper, failed = linalg.lapack.dpotrf(whole[np.ix_(base, base)] + np.diag(ridge))
            if not failed:
                break
        else:
            self.least_pivot = 0.0
            return
        root = np.diagonal(upper)
        self.least_pivot = root.min() ** 2
        if precision is not None:
            self.score = float(np.sum(np.log(precision) / 2 - np.log(root)))
        self._root = linalg.solve_triangular(upper, np.eye(base.size))
        self.variances = np.sum(self._root**2, axis=1)
        whitened = linalg.solve_triangular(upper, whole[base], trans="T")
        self._lift = linalg.solve_triangular(upper, whitened)
        whole = whole - whitened.T @ whitened
        # The same rows again, without the cancellation that a weak ridge would suffer.
        whole[base] = ridge[:, None] * self._lift
        whole[:, base] = whole[base].T
        self.reduced = Bordered(whole, None)


class WideBase(Base):
    """Every column of a matrix that is held as a factor, worked in the space of the data's rows."""

    def mean(self, z: Floats, among: Indices) -> Floats:
        return self._rows @ (self.reduced.rows[among].T @ z) / self._precision[:, None]

    def noise(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw by the method of Bhattacharya, Chakraborty and Mallick (2016)."""
        prior = rng.standard_normal((len(self._rows), count)) / np.sqrt(self._precision)[:, None]
        errors = rng.standard_normal((len(self._lower), count))
        seen = self._rows.T @ prior + linalg.solve_triangular(self._lower, errors, lower=True)
        return prior - self._rows @ seen / self._precision[:, None]

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        seen = x / self._precision @ self._rows
        variance = np.sum(x**2 / self._precision, axis=1) - np.sum(seen**2, axis=1)
        return seen @ self.reduced.rows.T, variance

    def _integrate(self, matrix: Bordered, precision: Floats | None) -> None:
        assert precision is not None
        scaled = matrix.rows[:-1] / np.sqrt(precision)[:, None]
        covariance = scaled.T @ scaled
        covariance += np.eye(len(covariance)) * max(1, ROUNDING * np.trace(covariance))
        self._lower, self._precision = linalg.cholesky(covariance, lower=True), precision
        self.score = -float(np.log(np.diagonal(self._lower)).sum())
        whitened = linalg.solve_triangular(self._lower, matrix.rows.T, lower=True).T
        self.reduced, self._rows = Bordered(None, whitened), whitened[:-1]
        self.variances = (1 - self.reduced.diagonal[:-1] / precision) / precision
