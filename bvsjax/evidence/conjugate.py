"""A problem under a conjugate prior, reduced to the choice of which columns to eliminate.

Whatever all models share is integrated out once, as a **base**: the required terms, and under
`TwoNormal` the spike of every column. A slab is then the spike plus an independent extra of
variance 1/slab − 1/spike, and only the extra is selected. So every prior becomes a point mass.

With θ the selected coefficients and z = (−θ, s), the base's coefficients are normal about a linear
function of z, with a covariance that is sσ² times a fixed matrix.

Units are chosen to give the bordered matrix a unit diagonal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bvsjax.errors import InputError, counted
from bvsjax.evidence.bayes_factor import POSSIBLE, Evidence, Verdict
from bvsjax.model.bordered import Bordered, SplitBordered
from bvsjax.model.prior.slabs import spike_of
from bvsjax.model.problem import Problem
from bvsjax.model.sparse import SparseSquares
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.numerics.elimination import Pivot, eliminate_all

_CHUNK_ELEMENTS, _MOST_BATCH = 2**17, 2048
# A ridge below this could not keep a collinear column's pivot positive.
ROUNDING = 16 * np.finfo(float).eps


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
        margin = ROUNDING * base.size
        for ridge in [0.0 * base] if precision is None else [precision, precision + margin]:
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


class Conjugate:
    """The reduced problem, on the host.

    With `reduce`, the required terms go into the base, and so every model is taken to hold them.
    Wide data are not reduced.
    """

    def __init__(self, problem: Problem, reduce: bool = True) -> None:
        data, widths = problem.data, np.array(problem.widths)
        self.problem, self.evidence = problem, Evidence.of(problem)
        self.required = problem.space.required & (reduce and data.rows is None)
        self._widths, self._starts = widths, np.cumsum(widths) - widths
        total = data.num_rows + 2 * problem.noise_scale
        self.scale = np.sqrt(total / data.num_rows)  # from these units to the problem's
        self.coef_unit = self.scale * problem.coef_unit
        self.noise_unit = np.sqrt(total) * data.scale[-1]

        forced, precision = problem.to_columns(self.required), problem.precision / data.num_rows
        ridged, matrix = self.evidence.ridged, _normalise(problem, self.scale)
        spike = spike_of(problem.slab)
        self.spike = spike = None if spike is None else spike / data.num_rows
        if spike is None:
            self.base = Base(matrix, np.flatnonzero(forced), precision[forced] if ridged else None)
        else:
            kind = Base if data.rows is None else WideBase
            self.base = kind(matrix, np.arange(forced.size), np.where(forced, precision, spike))
            precision = precision / (1 - precision / spike)
        self.matrix = self.base.reduced

        # Each column adds its ridge to its pivot, and its bonus to the score.
        self.ridge = self.bonus = np.zeros(forced.size)
        if ridged:
            scale = 1 if spike is None else self.matrix.diagonal[:-1]
            self.ridge, self.bonus = np.maximum(precision, ROUNDING * scale), np.log(precision) / 2
        dependent = self.base.least_pivot < self.evidence.least_pivot(float)
        if dependent or self.log_bayes_factor(problem.space.required[None]) == -np.inf:
            count = int(widths @ problem.space.required)
            raise InputError(
                f"No model is possible: the {counted(count, 'column')} "
                "in every model are linearly dependent, or leave no residual degree of freedom. "
                "Put fewer terms in always, or use prior=Normal()."
            )

    def covering(self, columns: float) -> Evidence:
        """Make the evidence ready for models of this many columns."""
        self.evidence = self.evidence.covering(columns)
        return self.evidence

    def judge(self, fits: Fits) -> Verdict:
        """Return what the evidence says of fitted models."""
        return self.covering(fits.size.max()).judge(fits.remainder, fits.size)

    def columns_of(self, terms: Indices) -> Indices:
        """List by (column, row) the columns of each row of `terms`, which may be padded with −1."""
        if self.problem.num_terms == self.problem.num_columns:
            return terms.T
        widths = np.where(terms < 0, 0, self._widths[terms])
        counts, widths = widths.sum(axis=1), widths.ravel()
        shift = self._starts[terms].ravel() - (np.cumsum(widths) - widths)
        return _pad(np.repeat(shift, widths) + np.arange(widths.sum()), counts).T

    def fit(self, columns: Indices, rest: Indices | tuple[()] = ()) -> Fits:
        """Eliminate `columns`, keeping the Schur complement on `rest` and the response."""
        columns = np.ascontiguousarray(columns)
        size, real = self.matrix.size, columns >= 0
        shared = np.append(rest, size - 1).astype(np.intp)[:, None]
        index = np.vstack([np.where(real, columns, 0), shared.repeat(columns.shape[1], axis=1)])
        matrix = self.matrix.blocks(index)
        score = self.base.score + np.where(real, self.bonus[columns], 0).sum(axis=0)
        ridges = np.where(real, self.ridge[columns], np.inf)
        matrix, pivots = eliminate_all(matrix, ridges, self.evidence.least_pivot(float))
        for pivot, used in zip(pivots, real, strict=True):
            score += self.evidence.of_pivot(np.where(used, pivot.inverse, 1))
        count = self.base.columns.size + real.sum(axis=0, dtype=float)
        return Fits(columns, pivots, matrix, score, count)

    def fit_models(self, models: Models) -> Iterator[tuple[Indices, Fits]]:
        """Fit the rows of `models`, in batches of like size, each with its rows' positions."""
        owner, terms = np.nonzero(models & ~self.required)
        lists = _pad(terms, np.bincount(owner, minlength=len(models)))
        columns = self.columns_of(lists)
        counts = np.sum(columns >= 0, axis=0)
        order = np.argsort(-counts, kind="stable")
        while order.size:
            values = self.matrix.values_a_block(counts[order[0]] + 1)
            length = np.clip(_CHUNK_ELEMENTS // values, 32, _MOST_BATCH)
            rows, order = order[:length], order[length:]
            yield rows, self.fit(columns[: counts[rows[0]], rows])

    def log_bayes_factor(self, models: Models) -> Floats:
        """Return each row's log Bayes factor, which is −inf if it is singular or saturated."""
        result = np.empty(len(models))
        for rows, fits in self.fit_models(models):
            result[rows] = fits.score + self.judge(fits).score
        return np.where(result > POSSIBLE, result, -np.inf)

    def log_posterior(self, models: Models) -> Floats:
        """Return each row's log Bayes factor plus its log prior."""
        result = self.problem.space.log_prior(models)
        result[result > -np.inf] += self.log_bayes_factor(models[result > -np.inf])
        return result

    def to_coef(self, z: Floats, among: Indices) -> Floats:
        """Return the mean coefficients of the columns `among`, by (column, model), given z on them.

        `among` is sorted, and holds the base.
        """
        coef = -z[:-1]
        mean = self.base.mean(z, np.append(among, self.matrix.size - 1))
        coef[np.searchsorted(among, self.base.columns)] += mean
        return coef

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        """Return for each row x the vector v with E[x·β | z] = v·z, and Var[x·β | z] over sσ²."""
        x = np.asarray(x)
        onto, variance = self.base.project(x[:, self.base.columns])
        onto[:, :-1] -= x
        return onto, variance


def objection(problem: Problem) -> str | None:
    """Say why a method that needs a conjugate prior cannot be used, if so."""
    if problem.conjugate:
        return None
    if problem.evidence == "expected":
        return "it does not take the prior ExpectedPosterior"
    cause = "a heavy-tailed slab" if problem.slab.heavy else "FixedNormal"
    cause = cause if problem.law.linear else f"the {problem.family} family"
    return f"it needs each model's evidence, which {cause} has in no closed form"


def _normalise(problem: Problem, scale: float) -> Bordered:
    data = problem.data
    if (split := problem.split) is not None:
        return SplitBordered(split._replace(border=np.append(split.border[:-1] / scale, 1)))
    if data.rows is None:
        whole = data.bordered / data.num_rows
        whole[-1] = whole[:, -1] = whole[-1] / scale
        whole[-1, -1] = 1
        return Bordered(whole, None)
    if scale == 1:
        return problem.correlations
    if isinstance(data.rows, SparseSquares):
        return problem.correlations.with_border(np.append(data.rows.border[:-1] / scale, 1))
    # One more row of data stands for the noise prior.
    rows = np.pad(data.rows, ((0, 0), (0, 1)))
    rows[-1] /= scale
    rows[-1, -1] = np.sqrt(1 - scale**-2)
    return Bordered(None, rows)


def _pad(values: Indices, counts: Indices) -> Indices:
    """Arrange consecutive runs of `values` as rows, padded with −1."""
    rows = np.full((len(counts), counts.max(initial=0)), -1)
    rows[np.arange(rows.shape[1]) < counts[:, None]] = values
    return rows
