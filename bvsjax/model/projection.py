"""Take the terms of `adjust` out of the other columns, by weighted least squares.

Under a flat prior that changes no posterior: it only moves part of every other column's effect
into the flat coefficients. The largest factor is removed by its levels' means, so its dummies are
never formed. Any other flat columns are formed a few rows at a time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy import linalg

from bvsjax.errors import InputError
from bvsjax.model.aliasing import independent
from bvsjax.numerics.arrays import Floats, Indices, Marks, spans

_CHUNK_ELEMENTS, _MOST_OTHERS, _MOST_MEANS = 2**21, 5000, 2**28
_LEAST_SHARE = 1e-11


class Covariates(NamedTuple):
    """Some rows of the terms with a flat prior."""

    codes: Indices  # (rows, factors): levels, with the largest factor first
    values: Floats  # (rows, columns): of the terms that are not plain factors

    def take(self, rows: Indices | Marks | slice) -> "Covariates":
        return Covariates(self.codes[rows], self.values[rows])


class Projection(NamedTuple):
    """A fit of some columns V on the first factor, or else the intercept, and on the others."""

    levels: tuple[int, ...]  # of each factor
    kept: Marks  # which of the other flat columns do not depend on those before them
    totals: Floats  # (first levels,): of the weights
    centres: Floats  # (first levels, others): the means of the other flat columns
    whitening: Floats  # (others, others): makes them orthonormal, once centred
    means: Floats  # (first levels, V's columns)
    loadings: Floats  # (others, V's columns): on the orthonormal columns

    @property
    def width(self) -> int:
        """The number of flat columns besides the intercept."""
        return len(self.totals) - 1 + len(self.whitening)

    def take(self, columns: Indices | Marks | list[int]) -> "Projection":
        """Return the fit of some of V's columns."""
        return self._replace(means=self.means[:, columns], loadings=self.loadings[:, columns])

    def fitted(self, given: Covariates) -> Floats:
        """Return V's fitted values at some rows."""
        result = self.means[_first(given)]
        for rows, basis in self._bases(given):
            result[rows] += basis @ self.loadings
        return result

    def leverage(self, given: Covariates) -> Floats:
        """Return the variance of `fitted`, for a noise of variance 1 at a weight of 1."""
        result = 1 / self.totals[_first(given)]
        for rows, basis in self._bases(given):
            result[rows] += np.einsum("ij,ij->i", basis, basis)
        return result

    def basis(self, given: Covariates) -> Floats:
        """Return the flat columns, (rows, `width`), centred and made orthonormal."""
        parts = [part for _, part in self._bases(given)] or [np.zeros((len(given.codes), 0))]
        contrasts = self._contrast(np.eye(len(self.totals) - 1))
        return np.hstack([contrasts[_first(given)], np.vstack(parts)])

    def coefficients(self, coef: Floats, level: Floats, effects: Floats) -> Floats:
        """Return the intercept and flat coefficients by draw, given those of V's residuals.

        `level` is the intercept that goes with them, and `effects` are the coefficients of `basis`.
        """
        split = len(self.totals) - 1
        slopes = self.whitening @ (effects[split:] - self.loadings @ coef)
        result = level + self._contrast(effects[:split]) - self.means @ coef - self.centres @ slopes
        result[1:] -= result[0]
        return np.vstack([result, slopes])

    def _contrast(self, effects: Floats) -> Floats:
        """Return the first factor's level effects, by a reflection of linear cost."""
        roots = np.sqrt(self.totals)
        axis = roots / np.linalg.norm(roots) + (np.arange(roots.size) == 0)
        padded = np.pad(effects, ((1, 0), (0, 0)))
        return (padded - np.outer(axis / axis[0], axis @ padded)) / roots[:, None]

    def _bases(self, given: Covariates) -> Iterator[tuple[slice, Floats]]:
        """Yield the other flat columns, made orthonormal, in chunks of rows."""
        first, width = _first(given), self.kept.size + self.means.shape[1]
        for rows in spans(len(first) * bool(self.kept.any()), max(_CHUNK_ELEMENTS // width, 64)):
            dummies = _dummies(given.codes[rows], self.levels).toarray()
            others = np.hstack([dummies, given.values[rows]])[:, self.kept]
            yield rows, (others - self.centres[first[rows]]) @ self.whitening


def project(
    given: Covariates, levels: tuple[int, ...], values: Floats, weights: Floats
) -> Projection:
    """Fit `values`, which are overwritten by their residuals."""
    first, count = _first(given), sum(levels[1:]) - len(levels[1:]) + given.values.shape[1]
    totals = np.bincount(first, weights).astype(float)
    if count > _MOST_OTHERS or count * totals.size > _MOST_MEANS:
        raise InputError(
            f"Besides its largest factor, adjust has {count:,} columns, and beside that one it can "
            f"have at most {min(_MOST_OTHERS, _MOST_MEANS // totals.size):,}. Merge rare levels."
        )
    averaging = scipy.sparse.csr_array((weights / totals[first], (first, np.arange(first.size))))
    centres = [(averaging @ _dummies(given.codes, levels)).toarray(), averaging @ given.values]
    shares, every = totals / totals.sum(), np.ones(count, bool)
    means, loadings = np.zeros((totals.size, values.shape[1])), np.zeros((count, values.shape[1]))
    fit = Projection(levels, every, totals, np.hstack(centres), np.eye(count), means, loadings)

    def gram(fit: Projection) -> Floats:
        rooted = (basis * np.sqrt(weights[rows, None]) for rows, basis in fit._bases(given))
        return sum((part.T @ part for part in rooted), 0 * fit.whitening)

    within = gram(fit)
    squares = within.diagonal() + totals @ (fit.centres - shares @ fit.centres) ** 2
    kept, lower = independent(within, _LEAST_SHARE * squares)
    fit = fit._replace(kept=kept, centres=fit.centres[:, kept], loadings=fit.loadings[kept])
    # Each step is done twice, as the second mends the rounding of the first.
    fit = fit._replace(whitening=_inverse(lower).T)
    fit = fit._replace(whitening=fit.whitening @ _inverse(np.linalg.cholesky(gram(fit))).T)
    for _ in range(2):
        fit.means[...] += (means := averaging @ values)
        for rows in spans(first.size, _CHUNK_ELEMENTS // values.shape[1]):
            values[rows] -= means[first[rows]]
    for rows, basis in fit._bases(given):
        fit.loadings[...] += (basis.T * weights[rows]) @ values[rows]
    for rows, basis in fit._bases(given):
        values[rows] -= basis @ fit.loadings
    return fit


def flat_columns(given: Covariates, fit: Projection) -> "scipy.sparse.csc_array":
    """Return the flat columns that `fit` kept as a sparse matrix, with factors as plain dummies."""
    first = _first(given)
    largest = scipy.sparse.csc_array((np.ones(first.size), (np.arange(first.size), first)))
    others = [_dummies(given.codes, fit.levels), scipy.sparse.csr_array(given.values)]
    kept = scipy.sparse.hstack(others, "csc")[:, fit.kept]
    return scipy.sparse.hstack([largest[:, 1:], kept], "csc")


def _first(given: Covariates) -> Indices:
    return given.codes[:, 0] if given.codes.shape[1] else np.zeros(len(given.codes), np.intp)


def _dummies(codes: Indices, levels: tuple[int, ...]) -> "scipy.sparse.csr_array":
    """Return the dummies of every factor but the first, as a sparse matrix."""
    starts, (row, factor) = np.cumsum([0, *np.subtract(levels[1:], 1)]), np.nonzero(codes[:, 1:])
    places = row, starts[factor].astype(np.intp) + codes[row, 1 + factor] - 1
    return scipy.sparse.csr_array((np.ones(row.size), places), (len(codes), int(starts[-1])))


def _inverse(lower: np.ndarray) -> Floats:
    return linalg.lapack.dtrtri(lower, lower=True)[0] if lower.size else lower
