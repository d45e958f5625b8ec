"""Columns that rest on a few rows, whose likelihoods are far from normal.

Each one's posterior given the rest is found by quadrature on its own rows, which gives its odds.
If the normal approximation is far from that posterior, as it is for a level with no events, its
coefficient is proposed from a table of the quantiles instead.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from bvsjax.kernels._jump.columns import Matrix, entries
from bvsjax.kernels._jump.quadratic import KNOTS
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Marks

# A dummy is rare if its rows hold less information than this, and less than this share of all.
_LEAST_INFORMATION, _MOST_SHARE = 8.0, 1 / 12
# The largest change in any row's linear predictor, at each node: close near 0, and reaching far.
_HALF = np.concatenate([np.arange(0, 3.6, 0.2), np.arange(3.6, 9.1, 0.4), np.arange(9.2, 20, 1.0)])
_EDGES = np.concatenate([-_HALF[:0:-1], _HALF])
_NODES = np.sinh(_MIDDLES := (_EDGES[1:] + _EDGES[:-1]) / 2)
_WIDTHS = np.cosh(_MIDDLES) * np.diff(_EDGES)
_MOST_CELLS, _CHUNK_CELLS = 2**20, 2**13
# A likelihood has levelled off if it is within this much of its top at an end of the nodes.
_LEVEL = 3.0
_MOST_DIVERGENCE = 1.5
_MOST_SHIFT = 60.0  # of a log hazard, beyond which nothing more changes
_ALIKE, _MOST_PAIRS = 0.25, 64
# This share of a table follows the slab, so that no coefficient is too far out to be left.
_DEFENCE = 0.1


class Sites(NamedTuple):
    """The posteriors of some columns' coefficients, each given the others."""

    columns: Indices
    mean: Floats
    variance: Floats
    log_factor: Floats  # the log Bayes factor for including the column
    levels_off: Marks
    quantiles: Floats  # (columns, knots)

    def differs_from(self, mean: Floats, variance: Floats) -> Marks:
        """Mark the posteriors that these normals would propose poorly."""
        ratio = self.variance / variance
        distance = (self.mean - mean) ** 2 / np.minimum(variance, self.variance)
        divergence = distance + ratio + 1 / ratio
        return self.levels_off | (divergence - 2 > _MOST_DIVERGENCE)


class _Cells(NamedTuple):
    """The non-zero cells of some columns, in order of column."""

    which: Indices  # the column of each
    starts: Indices  # each column's first cell
    rows: Indices
    values: Floats
    base: Floats  # the row's linear predictor without that column


def one_sided(problem: Problem, X: Matrix) -> Marks:
    """Mark the columns that can move one way at no cost to any row, as when they have no events."""
    rows = problem.observed
    limits = problem.law.limits(rows.y, rows.extra)
    floored, capped = (1.0 * (marks & (rows.weights > 0)) for marks in limits)
    above, below = X > 0, X < 0
    return (floored @ above + capped @ below == 0) | (capped @ above + floored @ below == 0)


def find_rare(
    problem: Problem, X: Matrix, curvature: Floats, known: Marks, wanted: Marks
) -> tuple[Indices, Marks]:
    """List the `wanted` columns that are `known` to be one-sided, or that a few rows dominate.

    Also marks every column that is one-sided or mostly zero, and so can do without correlations.
    """
    if problem.law.linear:
        return np.zeros(0, int), known
    sizes, curvature = abs(X), np.minimum(curvature, curvature.mean())
    squares = sizes * sizes
    skew = (curvature @ (squares * sizes)) ** 2 / np.maximum(curvature @ squares, 1e-90) ** 3
    least = max(1 / _LEAST_INFORMATION, 1 / (_MOST_SHARE * curvature.sum()))
    counts = np.ones(X.shape[0]) @ (X != 0)
    found = np.flatnonzero(wanted & (counts > 0) & (known | (skew > least)))
    found = found[np.argsort(counts[found], kind="stable")]
    return found[np.cumsum(counts[found]) <= _MOST_CELLS], known | (counts <= X.shape[0] / 4)


def overlapping(X: Matrix, columns: Indices) -> Indices:
    """Return the pairs of these columns that are most alike, padded with −1."""
    some = scipy.sparse.csc_array(X[:, columns])
    products = scipy.sparse.triu(whole := some.T @ some, 1).tocoo()
    likeness = products.data**2 / (whole.diagonal()[products.row] * whole.diagonal()[products.col])
    best = np.argsort(-likeness, kind="stable")[: min(np.sum(likeness > _ALIKE), _MOST_PAIRS)]
    pairs = np.full((_MOST_PAIRS, 2), -1)
    pairs[: best.size] = columns[np.column_stack([products.row, products.col])[best]]
    return pairs


@np.errstate(all="ignore")
def integrate(
    problem: Problem,
    X: Matrix,
    columns: Indices,
    eta: Floats,
    held: Floats,
    log_dispersion: float,
    about_slab: bool = False,
) -> Sites:
    """Return the sites of those columns that the nodes can resolve.

    `eta` is the linear predictor, in which the columns have the coefficients `held`. The nodes
    crowd near 0 on the rows' scale, or if `about_slab`, near the slab on its own.
    """
    which, rows, values = entries(X, columns)
    starts = np.searchsorted(which, np.arange(len(columns)))
    unit = np.maximum.reduceat(np.abs(values), starts) if len(columns) else np.ones(0)
    unit = np.sqrt(problem.precision[columns]) if about_slab else unit
    centre = (problem.slab.mean[columns] * about_slab)[:, None]
    coef, base = centre + _NODES / unit[:, None], eta[rows] - values * held[which]
    cells = _Cells(which, starts, rows, values, base)
    if problem.law.separable:
        gains = _by_row(problem, cells, log_dispersion, coef)
    else:
        gains = _by_risk_set(problem, cells, eta, coef)
    gains = np.nan_to_num(gains, nan=-1e300, neginf=-1e300)

    edges, widths = centre + np.sinh(_EDGES) / unit[:, None], _WIDTHS / unit[:, None]
    prior = problem.slab.log_density(columns[:, None], coef) + np.log(widths)
    # A narrow slab can fall between the nodes, and the usual approximation then does well.
    covered = np.abs(special.logsumexp(prior, axis=1)) < 0.2
    mass, factor = special.softmax(prior + gains, axis=1), special.logsumexp(prior + gains, axis=1)
    mean = np.sum(mass * coef, axis=1)
    variance = np.sum(mass * (coef - mean[:, None]) ** 2, axis=1)
    covered &= variance > np.sum(mass * widths**2, axis=1) / 5
    levels_off = np.maximum(gains[:, 0], gains[:, -1]) > gains.max(axis=1) - _LEVEL
    mass = (1 - _DEFENCE) * mass + _DEFENCE * special.softmax(prior, axis=1)
    totals = np.pad(mass.cumsum(axis=1), ((0, 0), (1, 0)))
    quantiles = np.zeros((len(coef), 1)) + KNOTS
    for place in np.flatnonzero(covered):
        quantiles[place] = np.interp(special.ndtr(KNOTS), totals[place], edges[place])
    sites = Sites(columns, mean, variance, factor, levels_off, quantiles)
    found = Sites._make(part[covered & (factor > -1e200)] for part in sites)
    # Far from 0 a slab falls between the nodes, and there the likelihood may have levelled off.
    missed = ~np.isin(columns, found.columns) & (problem.slab.mean[columns] != 0)
    if about_slab or not missed.any():
        return found
    more = integrate(problem, X, columns[missed], eta, held[missed], log_dispersion, True)
    return Sites._make(map(np.concatenate, zip(found, more, strict=True)))


def _by_row(problem: Problem, cells: _Cells, log_dispersion: float, coef: Floats) -> Floats:
    """Return the gain in the log likelihood over a coefficient of 0, by (column, node)."""
    which, _, rows, values, base = cells
    data, family, gains = problem.observed, problem.law, np.zeros(coef.shape)
    nodes = np.pad(coef, ((0, 0), (0, 1))).T
    for start in range(0, len(rows), _CHUNK_CELLS):
        some = slice(start, start + _CHUNK_CELLS)
        own, firsts = rows[some], np.flatnonzero(np.diff(which[some], prepend=-1))
        eta = base[some] + data.offset[own] + nodes[:, which[some]] * values[some]
        logs = data.weights[own] * family.value(eta, data.y[own], data.extra[own], log_dispersion)
        gains[which[some][firsts]] += np.add.reduceat(logs[:-1] - logs[-1], firsts, axis=1).T
    return gains


def _by_risk_set(problem: Problem, cells: _Cells, eta: Floats, coef: Floats) -> Floats:
    """Return those gains for Cox's likelihood. It needs every row, so later columns get NaN."""
    data, (_, starts, rows, values, base) = problem.observed, cells
    gains, ends = np.full(coef.shape, np.nan), np.append(starts[1:], len(rows))
    for place in range(min(len(starts), _MOST_CELLS // 4 // len(eta))):
        own, moved = slice(starts[place], ends[place]), np.tile(eta, (_NODES.size + 1, 1))
        farthest = _MOST_SHIFT / np.abs(values[own]).max()
        nodes = np.append(coef[place].clip(-farthest, farthest), 0)[:, None]
        moved[:, rows[own]] = base[own] + nodes * values[own]
        logs = data.risk.log_likelihood(moved + data.offset, data.row_weights)
        gains[place] = logs[:-1] - logs[-1]
    return gains
