"""A quadratic stand-in for a log likelihood, from which samplers draw their proposals.

It is fitted on the host: first at a mode, and during warm-up about the chains themselves. A sampler
corrects for it exactly, so its quality affects only how fast the chains mix.
"""

from typing import Any, Generic, NamedTuple

import numpy as np
from jax import Array
from scipy import linalg

from bvsjax.kernels._jump.tuning.fitting import Setting, middle
from bvsjax.kernels._jump.tuning.squares import Points, find_mode
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, SameArray
from bvsjax.numerics.elementary import dot

_LEAST_REACH, _MOST_REACH = 0.05, 1e3


class Surrogate(NamedTuple, Generic[SameArray]):
    """The quadratic −|β · root − target|² / 2, which a proportional family divides by φ.

    About columns centred at `centre`, the intercept is independent of the coefficients.
    """

    root: SameArray  # (columns, the lesser of columns and rows)
    target: SameArray
    gram: Any  # root · root', or None if the data are wide
    cross: SameArray  # root · target
    centre: SameArray
    level: Any  # the intercept's mean
    level_precision: SameArray | float
    reach: SameArray | float  # about the share of a whole move that its errors allow


def log_likelihood(problem: Problem, eta: Array, log_dispersion: Array) -> Array:
    """Return the weighted sum over rows, without the parts that are free of η."""
    value, weights = problem.likelihood.traced(eta, log_dispersion), problem.observed.weights
    return value if problem.law.intercept else value - (dot(eta, weights) / weights.sum()) ** 2 / 2


def full_log_likelihood(problem: Problem, eta: Array, log_dispersion: Array) -> Array:
    """Return the log likelihood, with the parts that depend on φ alone."""
    value, rows = log_likelihood(problem, eta, log_dispersion), problem.observed
    if not problem.law.dispersed:
        return value
    return value + dot(problem.law.log_normaliser(rows.y, log_dispersion), rows.weights)


@np.errstate(all="ignore")
def about(problem: Problem, points: Points, dense: bool) -> Surrogate[np.ndarray]:
    """Average the slope and curvature over some draws, as a Gaussian variational fit would.

    If `dense`, the surrogate has a Gram matrix even if the data are wide.
    """
    level, coef, log_dispersion = points
    eta = level[:, None] + coef @ problem.observed.X.T
    scale = np.exp(log_dispersion * problem.law.proportional)
    fit, slope, curvature = problem.likelihood.expand(eta, log_dispersion)
    at_one = problem.likelihood.value(eta, np.median(log_dispersion) + 0 * level)
    # The worst fits are left out, as one stray chain could swamp the average.
    at_one = np.where(np.isfinite(at_one + slope.sum(axis=1)), at_one, -np.inf)
    kept = at_one >= np.sort(at_one)[len(fit) // 8]
    slope, curvature = (np.mean((x * scale[:, None])[kept], axis=0) for x in (slope, curvature))
    found = _fitted(problem, middle(eta[kept]), slope, curvature, dense)

    shift = level + coef @ found.centre - found.level
    gap = coef @ found.root - found.target
    loss = np.sum(gap**2, axis=1) + found.level_precision * shift**2
    excesses = at_one + loss / 2 / np.median(scale)
    spread = 1.5 * np.median(np.abs(excesses - np.median(excesses))) if len(level) >= 8 else 1
    reach = np.clip(1 / np.nan_to_num(spread, nan=np.inf), _LEAST_REACH, _MOST_REACH)
    return found._replace(reach=reach)


def at_mode(problem: Problem, dense: bool) -> Surrogate[np.ndarray]:
    """Fit the surrogate at the mode of the model that has every term."""
    (stripped, X, _, barred), origin = Setting.on_host(problem)
    mode = find_mode(stripped, X, barred)
    return about(problem, mode._replace(level=mode.level - mode.coef @ origin), dense)


def _fitted(
    problem: Problem, eta: Floats, slope: Floats, curvature: Floats, dense: bool
) -> Surrogate[np.ndarray]:
    slope, curvature = np.nan_to_num([slope, curvature], posinf=0, neginf=0)
    curvature = np.maximum(curvature, 1e-6 * curvature.mean() + 1e-12)
    X = problem.observed.X
    rows, centre, level, total = problem.likelihood.linearise(X, eta, slope, curvature)
    root, target, gram = rows[:-1], rows[-1], None
    if len(root) <= len(eta):
        gram = root @ root.T
        gram += np.diag(1e-15 * (len(gram) + 16) * gram.diagonal() + 1e-20)
        cross, root = root @ target, linalg.cholesky(gram, lower=True)
        target = linalg.solve_triangular(root, cross, lower=True)
    elif dense:
        gram = root @ root.T
    return Surrogate(root, target, gram, root @ target, centre, level, total, 1.0)
