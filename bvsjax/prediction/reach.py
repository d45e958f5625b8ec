"""Rows without which the posterior would go where no draw is.

Importance weights say nothing of such a region, so Pareto's k can look fine. A row with a miscoded
predictor is the usual cause, as it alone holds a real effect at 0. Under a quadratic approximation
to the likelihood, leaving a row out has a closed form. That gives its linear predictor from the
other rows, in a good model and in each with one more term, to set beside the range of its draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bvsjax.evidence.laplace import prior_precision
from bvsjax.model.problem import Problem
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.prediction.draws import Draws

# If draws miss this share of a row's posterior, its score can be too high by a third.
MOST_MISSED = 0.3
_AVERAGED, _CHUNK, _LEAST_LEVERAGE, _SPREAD = 256, 2**20, 0.1, 3.5


class _Working(NamedTuple):
    """A regression with a noise of variance 1, in which each row is multiplied by its `root`."""

    root: Floats
    response: Floats
    low: Floats  # the range of the draws' linear predictors, in the same units
    high: Floats
    floor: Floats  # the leverage of flat columns that have been projected out
    variance: float  # of the noise, in the slab's units


def missed(problem: Problem, draws: Draws, rows: Rows, flat: Floats, model: Models) -> Floats:
    """Estimate how much of the posterior without each row lies beyond the draws.

    `flat` is the rows' `flat_part`, and `model` is a probable one.
    """
    X = (rows.X - problem.data.mean[:-1]) / problem.data.scale[:-1]
    work, used = _working(problem, draws, rows, X, flat), np.flatnonzero(problem.to_columns(model))
    fixed = np.insert(flat[:, : 0 if problem.law.linear else None], 0, 1, axis=1)
    base = np.hstack([fixed, X[:, used]]) * work.root[:, None]
    gram, free = base.T @ base, fixed.shape[1]
    centred = gram[free:, free:] - np.outer(gram[0, free:], gram[0, free:]) / gram[0, 0]
    gram[free:, free:] += _precision(problem, draws, used, centred, work.variance)
    basis = _whitened(base, gram)[0]
    shift = work.root * (X[:, used] @ problem.slab.mean[used])
    residual = (gap := work.response - shift) - basis @ (gap @ basis)
    spare = np.maximum(1 - work.floor - np.sum(basis**2, axis=1), 1e-12)
    total, here = _beyond(work, residual, spare), problem.space.log_prior(model[None])[0]

    for term in np.flatnonzero(~model & ~problem.space.barred()):
        own = np.flatnonzero(problem.term_of_column == term)
        added = X[:, own] * work.root[:, None]
        left = added - basis @ (basis.T @ added)
        prior = _precision(problem, draws, own, gram := added.T @ left, work.variance)
        new, volume = _whitened(left, gram + prior)
        if np.all((leverage := np.sum(new**2, axis=1)) < _LEAST_LEVERAGE * spare):
            continue
        larger = model | (np.arange(model.size) == term)
        gain, less = gap @ new, np.maximum(spare - leverage, 1e-12)
        after = residual - new @ gain
        # The term's log odds from all the rows, and then without each.
        odds = problem.space.log_prior(larger[None])[0] - here
        odds += (gain @ gain + np.linalg.slogdet(prior)[1] - volume) / 2
        odds += (after**2 / less - residual**2 / spare - np.log(less / spare)) / 2
        total += special.expit(odds) * _beyond(work, after, less)
    return total


def _working(problem: Problem, draws: Draws, rows: Rows, X: Floats, flat: Floats) -> _Working:
    """Match the likelihood's slope and curvature, as averaged over the draws."""
    data, gaussian = problem.data, problem.law.linear
    used, unit = X[:, draws.columns], problem.coef_unit[draws.columns]

    def etas(some: Draws) -> Floats:
        eta = some.coef / unit @ used.T
        if gaussian or some.level is None:
            return eta
        return eta + some.level[:, None] + (0 if some.flat is None else some.flat @ flat.T)

    length, few = _CHUNK // len(X), draws.thinned(_AVERAGED)
    variance, floor, sums = 1.0, np.zeros(len(X)), np.zeros((3, len(X)))
    if gaussian:
        variance = float(np.median(draws.sigma) / data.scale[-1]) ** 2
        curvature, floor = rows.weights / variance, rows.weights * flat.sum(axis=1)
        response = (rows.y - rows.offset - data.mean[-1]) / data.scale[-1]
    else:
        for some in few.split(length):
            with np.errstate(all="ignore"):
                parts = problem.likelihood.expand(eta := etas(some), 2 * np.log(some.sigma))[1:]
            sums += np.nan_to_num([eta, *parts], posinf=0, neginf=0).sum(axis=1) / len(few)
        curvature = np.maximum(sums[2], 1e-8 * sums[2].mean())
        response = sums[0] + sums[1] / curvature

    # Draws have no intercept in these two families, so the range must make room for one.
    levelled, share = gaussian or not problem.law.separable, curvature / curvature.sum()
    low, high, root = np.full(len(X), np.inf), np.full(len(X), -np.inf), np.sqrt(curvature)
    for eta in map(etas, draws.split(length)):
        if not problem.law.separable:
            eta -= ((eta - sums[0]) @ share)[:, None]
        low, high = np.minimum(low, eta.min(axis=0)), np.maximum(high, eta.max(axis=0))
    room = _SPREAD * np.sqrt(floor + share) * levelled
    return _Working(root, root * response, root * low - room, root * high + room, floor, variance)


def _precision(
    problem: Problem, draws: Draws, columns: Indices, information: Floats, variance: float
) -> Floats:
    """Return the precision of a normal prior that shrinks about as much as the fit's own."""
    if problem.slab.by_design:
        g = problem.slab.typical_g(problem.data.num_rows)
        return information / g + 1e-12 * np.eye(columns.size)
    variance, mixing = variance if problem.slab.scaled else 1, np.ones(columns.size)
    if problem.slab.heavy:
        drawn = np.isin(draws.columns, columns)
        sizes = np.mean((draws.coef[:, drawn] / problem.coef_unit[draws.columns[drawn]]) ** 2, 0)
        squares = sizes * problem.precision[draws.columns[drawn]] / variance
        mixing[np.isin(columns, draws.columns)] /= 1 + squares
    return prior_precision(problem, columns[None], mixing)[0, 1:, 1:] / variance


def _whitened(columns: Floats, precision: Floats) -> tuple[Floats, float]:
    """Return V with V V' = columns · precision⁻¹ · columns', and the log determinant."""
    values, vectors = linalg.eigh(precision)
    values = np.maximum(values, 1e-14 * values[-1])
    return columns @ (vectors / np.sqrt(values)), float(np.log(values).sum())


def _beyond(work: _Working, residual: Floats, spare: Floats) -> Floats:
    """Return the chance that each row's linear predictor, given the others, is out of range."""
    mean, sd = work.response - residual / spare, np.sqrt(np.maximum(1 / spare - 1, 1e-300))
    return special.ndtr((work.low - mean) / sd) + special.ndtr((mean - work.high) / sd)
