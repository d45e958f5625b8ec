"""A problem under a conjugate prior, reduced to the choice of which columns to eliminate.

Whatever all models share is integrated out once. That **base** holds the required terms, and under
`TwoNormal` the spike of every column: a slab is then the spike plus an independent extra of
variance 1/slab − 1/spike, and only the extra is selected. So every prior becomes a point mass.

Units are chosen to give the bordered matrix a unit diagonal. With θ the selected coefficients and
z = (−θ, s), the base's coefficients are normal about `lift` · z.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bvsjax.errors import InputError, counted
from bvsjax.model.evidence import POSSIBLE, Evidence
from bvsjax.model.problem import Problem
from bvsjax.model.space import Models
from bvsjax.model.sufficient import Floats
from bvsjax.numerics.elimination import Pivot, eliminate

Indices = NDArray[np.intp]

# A ridge below the rounding error of the matrix could not keep a collinear pivot positive.
_ROUNDING = 16 * np.finfo(float).eps
_CHUNK_ELEMENTS, _MOST_BATCH = 2**17, 2048


class Fits(NamedTuple):
    """Some models with their columns eliminated. Every array has a trailing axis of models."""

    columns: Indices  # (most columns,): padded with −1
    pivots: list[Pivot]
    matrix: Floats  # the Schur complement on the remaining columns and the response
    score: Floats  # the pivots' part of the log Bayes factor
    size: Floats  # the number of columns, with the base's

    @property
    def remainder(self) -> Floats:
        return self.matrix[-1, -1]

    def take(self, which: Indices) -> "Fits":
        pivots = [Pivot(*(part.take(which, -1) for part in pivot)) for pivot in self.pivots]
        rest = (part.take(which, -1) for part in self[2:])
        return Fits(self.columns.take(which, -1), pivots, *rest)


class Conjugate:
    """The reduced problem, on the host, for models that hold the `required` terms."""

    def __init__(self, problem: Problem, required: Models | None = None) -> None:
        self.problem = problem
        self.required = problem.space.required if required is None else required
        rows, widths = problem.data.num_rows, np.array(problem.widths)
        total = rows + 2 * problem.noise_scale
        self.coef_unit = np.sqrt(total / rows) * problem.coef_unit
        self.noise_unit = np.sqrt(total) * problem.data.scale[-1]
        self._widths, self._starts = widths, np.cumsum(widths) - widths

        self.matrix = problem.data.bordered / rows
        self.matrix[-1] = self.matrix[:, -1] = self.matrix[-1] * np.sqrt(rows / total)
        self.matrix[-1, -1] = 1
        forced, precision = problem.to_columns(self.required), problem.precision / rows
        self.base, shared = np.flatnonzero(forced), precision[forced]
        if problem.spike is not None:
            spike = problem.spike / rows
            self.base, shared = np.arange(forced.size), np.where(forced, precision, spike)
            precision = precision / (1 - precision / spike)
        self._integrate_base(shared)

        # What each column adds to its pivot, and to the score.
        self.ridge = self.bonus = np.zeros(forced.size)
        if problem.zellner is None:
            scale = 1 if problem.spike is None else np.diagonal(self.matrix)[:-1]
            self.ridge, self.bonus = np.maximum(precision, _ROUNDING * scale), np.log(precision) / 2

    @functools.cached_property
    def evidence(self) -> Evidence:
        space = self.problem.space
        most = int(np.flatnonzero(space.by_size() > -np.inf)[-1])
        widest = np.sort(self._widths[~self.required])[::-1][:most]
        return Evidence.of(self.problem, self.base.size + int(widest.sum()))

    def columns_of(self, terms: Indices) -> Indices:
        """The columns of each row of `terms`, which may be padded with −1, by (column, row)."""
        if self.problem.num_terms == self.problem.num_columns:
            return terms.T
        widths = np.where(terms < 0, 0, self._widths[terms])
        counts, widths = widths.sum(axis=1), widths.ravel()
        shift = self._starts[terms].ravel() - (np.cumsum(widths) - widths)
        return _pad(np.repeat(shift, widths) + np.arange(widths.sum()), counts).T

    def fit(self, columns: Indices, rest: Any = ()) -> Fits:
        """Eliminate `columns`, keeping the Schur complement on `rest` and the response."""
        columns = np.ascontiguousarray(columns)
        size, real = len(self.matrix), columns >= 0
        shared = np.append(rest, size - 1).astype(np.intp)[:, None]
        index = np.vstack([np.where(real, columns, 0), shared.repeat(columns.shape[1], axis=1)])
        matrix = self.matrix.ravel().take(index[:, None] * size + index)
        score = self.base_score + np.where(real, self.bonus[columns], 0).sum(axis=0)
        pivots, least = [], self.evidence.least_pivot(float)
        for ridge, used in zip(np.where(real, self.ridge[columns], np.inf), real, strict=True):
            matrix, pivot = eliminate(matrix, ridge, least)
            score += self.evidence.of_pivot(np.where(used, pivot.inverse, 1))
            pivots.append(pivot)
        return Fits(columns, pivots, matrix, score, self.base.size + real.sum(axis=0, dtype=float))

    def fit_models(self, models: Models) -> Iterator[tuple[Indices, Fits]]:
        """Fit the rows of `models`, in batches of like size, each with its rows' positions."""
        chosen = self.problem.to_columns((models & ~self.required).T).T
        counts = chosen.sum(axis=1)
        order = np.argsort(-counts, kind="stable")
        while order.size:
            length = np.clip(_CHUNK_ELEMENTS // (counts[order[0]] + 1) ** 2, 32, _MOST_BATCH)
            rows, order = order[:length], order[length:]
            yield rows, self.fit(_pad(np.nonzero(chosen[rows])[1], counts[rows]).T)

    def log_bayes_factor(self, models: Models) -> Floats:
        """Each row's against the intercept alone, or −inf if it is singular or saturated."""
        result = np.empty(len(models))
        for rows, fits in self.fit_models(models):
            result[rows] = fits.score + self.evidence.judge(fits.remainder, fits.size).score
        return np.where(result > POSSIBLE, result, -np.inf)

    def log_posterior(self, models: Models) -> Floats:
        """Each row's log Bayes factor plus its log prior."""
        result = self.problem.space.log_prior(models)
        result[result > -np.inf] += self.log_bayes_factor(models[result > -np.inf])
        return result

    def to_coef(self, z: Floats) -> Floats:
        """The mean of all coefficients given z, with any trailing axes."""
        coef = -z[:-1]
        coef[self.base] += self.lift @ z
        return coef

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        """For each row x: the vector v with E[x·β | z] = v·z, and Var[x·β | z] over sσ²."""
        onto = x[:, self.base] @ self.lift
        onto[:, :-1] -= x
        return onto, np.sum((x[:, self.base] @ self.base_root) ** 2, axis=1)

    def _integrate_base(self, precision: Floats) -> None:
        base, ridged = self.base, self.problem.zellner is None
        self.lift, self.base_root = np.zeros((0, len(self.matrix))), np.zeros((0, 0))
        self.base_score = 0.0
        if not base.size:
            return
        for ridge in (precision, precision + _ROUNDING * base.size) if ridged else (0 * precision,):
            upper, failed = linalg.lapack.dpotrf(self.matrix[np.ix_(base, base)] + np.diag(ridge))
            if not failed:
                break
        root = np.diagonal(upper)
        if failed or not (ridged or self._fits_in(root**2)):
            raise InputError(
                f"No model is possible: the {counted(base.size, 'column')} in every model are "
                "linearly dependent, or leave no residual degree of freedom. Put fewer terms in "
                "always, or use prior=Normal()."
            )
        self.base_root = linalg.solve_triangular(upper, np.eye(base.size))
        whitened = linalg.solve_triangular(upper, self.matrix[base], trans="T")
        self.lift = linalg.solve_triangular(upper, whitened)
        self.base_score = float(np.sum(np.log(precision) / 2 - np.log(root))) if ridged else 0.0
        self.matrix -= whitened.T @ whitened
        # The same rows again, without the cancellation that a weak spike would suffer.
        self.matrix[base] = ridge[:, None] * self.lift
        self.matrix[:, base] = self.matrix[base].T

    def _fits_in(self, pivots: Floats) -> bool:
        evidence = self.evidence
        return pivots.size <= evidence.most_columns and pivots.min() >= evidence.least_pivot(float)


def _pad(values: Indices, counts: Indices) -> Indices:
    """Consecutive runs of `values` as rows, padded with −1."""
    rows = np.full((len(counts), counts.max(initial=0)), -1)
    rows[np.arange(rows.shape[1]) < counts[:, None]] = values
    return rows
