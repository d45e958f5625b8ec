"""One model's evidence by a normal approximation, for any family and slab.

A heavy-tailed slab is replaced by the normal one that shrinks each coefficient as much, and the
evidence is then corrected for the difference a column at a time, as in expectation propagation.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bvsjax.model.bordered import Bordered, Indices
from bvsjax.model.families import FAMILIES, LOG_DISPERSION_SCALE
from bvsjax.model.problem import Problem
from bvsjax.model.sufficient import Floats
from bvsjax.numerics.arrays import log_total

_MOST_STEPS, _MOST_HALVINGS, _MATCHINGS = 40, 20, 6
_SETTLED = 1e-3
_LOG_MIXING = np.arange(-36, 12.0, 0.5)
# λ starts out small, as a narrow slab could hide large coefficients for good.
_FIRST_MIXING = 1e-7


class Fit(NamedTuple):
    """A model's best parameters, in the problem's scaled units."""

    log_evidence: float
    columns: Indices
    coef: Floats  # with the intercept first, if the problem holds its rows
    log_dispersion: float
    mixing: Floats


def fit(problem: Problem, design: Bordered, columns: Indices) -> Fit:
    """`design` holds the correlations. A model that cannot be fitted has a log evidence of −inf."""
    try:
        with np.errstate(all="ignore"):
            if problem.observed is None:
                found = _from_gram(problem, design, columns)
            else:
                found = _from_rows(problem, columns)
        if np.isfinite(found.log_evidence):
            return found
    except linalg.LinAlgError:
        pass
    return Fit(-np.inf, columns, np.zeros(columns.size + 1), 0.0, np.ones(columns.size))


def log_likelihood(problem: Problem, found: Fit) -> float:
    """At a fit of a problem that holds its rows."""
    eta = found.coef[0] + problem.observed.X[:, found.columns] @ found.coef[1:]
    return float(_expand(problem, eta, found.log_dispersion)[0].sum())


def working_rows(problem: Problem, found: Fit) -> Floats:
    """Rows by column, and then a response, whose least squares match the likelihood near a fit."""
    X = problem.observed.X
    eta = found.coef[0] + X[:, found.columns] @ found.coef[1:]
    with np.errstate(all="ignore"):
        _, slope, curvature = np.nan_to_num(_expand(problem, eta, found.log_dispersion), posinf=0)
    curvature = np.maximum(curvature, 1e-4 * curvature.mean() + 1e-12)
    rows = np.vstack([X.T, eta + slope / curvature])
    rows -= (rows @ curvature / curvature.sum())[:, None]
    rows *= np.sqrt(curvature)
    return rows


def _from_gram(problem: Problem, design: Bordered, columns: Indices) -> Fit:
    """A Gaussian response under a heavy-tailed slab, with σ² integrated out."""
    count, precision = problem.data.num_rows, problem.precision[columns]
    block = count * design.block(np.append(columns, design.size - 1))
    power, mixing = problem.freedom / 2 + problem.noise_shape, np.full(columns.size, _FIRST_MIXING)
    for _ in range(_MATCHINGS):
        ridge, used = np.maximum(precision * mixing, 1e-13 * count), mixing
        covariance, log_determinant = _invert(block[:-1, :-1] + np.diag(ridge))
        coef = covariance @ block[-1, :-1]
        rate = max(block[-1, -1] - coef @ block[-1, :-1], 1e-15 * count) / 2 + problem.noise_scale
        standard = coef * np.sqrt(precision * power / rate)
        mixing, correction = _match(problem, standard, precision * covariance.diagonal(), used)
    value = (np.log(ridge).sum() - log_determinant) / 2 - power * np.log(rate) + correction
    return Fit(value, columns, coef, np.log(rate / power), mixing)


def _from_rows(problem: Problem, columns: Indices) -> Fit:
    """Newton's method, taking turns with any dispersion and precisions."""
    rows, family, precision = problem.observed, FAMILIES[problem.family], problem.precision[columns]
    X, mean = np.column_stack([np.ones(len(rows.y)), rows.X[:, columns]]), problem.prior_mean
    mean, coef = np.append(0, mean[columns]), np.zeros(X.shape[1])
    coef[0], log_dispersion, correction = family.first_level(rows), 0.0, 0.0
    mixing = np.full(columns.size, 1.0 if problem.mixture is None else 1e-3)
    prior, value = np.zeros((len(coef), len(coef))), -np.inf
    prior[1:, 1:] = np.diag(precision * mixing)
    if problem.prior_covaries:
        prior[1:, 1:] = _invert(problem.prior_covariance[np.ix_(columns, columns)])[0]

    def height(coef: Floats) -> tuple[float, Floats, Floats]:
        each, slope, curvature = _expand(problem, X @ coef, log_dispersion)
        return each.sum() - (coef - mean) @ prior @ (coef - mean) / 2, slope, curvature

    for _ in range(_MOST_STEPS):
        before, (here, slope, curvature) = value, height(coef)
        covariance, log_determinant = _invert((X.T * curvature) @ X + prior)
        step = covariance @ (gradient := slope @ X - prior @ (coef - mean))
        value = here + (np.linalg.slogdet(prior[1:, 1:])[1] - log_determinant) / 2
        if problem.mixture is not None:
            parts = (coef + step)[1:] * np.sqrt(precision), precision * covariance.diagonal()[1:]
            mixing, correction = _match(problem, *parts, mixing)
        value += correction + family.dispersed * _dispersion_prior(problem, log_dispersion)
        if step @ gradient < _SETTLED and abs(value - before) < 10 * _SETTLED:
            break
        for _ in range(_MOST_HALVINGS):
            if height(coef + step)[0] >= here:
                coef = coef + step
                break
            step = step / 2
        if family.dispersed:
            log_dispersion = _move_dispersion(problem, X @ coef, log_dispersion, len(coef))
        if problem.mixture is not None:
            prior[1:, 1:] = np.diag(precision * mixing)
    return Fit(value, columns, coef, log_dispersion, mixing)


def _expand(problem: Problem, eta: Floats, log_dispersion: float) -> tuple[Floats, Floats, Floats]:
    """Each row's weighted log likelihood, with its slope and curvature in η."""
    rows, weights = problem.observed, problem.observed.weights
    parts = FAMILIES[problem.family].expand(eta + rows.offset, rows.y, rows.extra, log_dispersion)
    if weights is None:
        return parts
    # A Gaussian's weights are precisions, which leave its normalising constant alone.
    spared = (problem.family == "gaussian") * (weights - 1) * log_dispersion / 2
    return weights * parts[0] + spared, weights * parts[1], weights * parts[2]


def _dispersion_prior(problem: Problem, value: float) -> float:
    if problem.family == "gaussian" or problem.noise_shape > 0:
        shape = problem.noise_shape - (problem.data.num_rows - 1 - problem.freedom) / 2
        return -shape * value - problem.noise_scale * np.exp(-value)
    return -((value / LOG_DISPERSION_SCALE) ** 2) / 2


def _move_dispersion(problem: Problem, eta: Floats, value: float, fitted: int) -> float:
    """A Newton step of bounded length, which allows for the degrees of freedom that were fitted."""
    spent = FAMILIES[problem.family].proportional * min(fitted, len(eta) - 1) / 2
    low, here, high = (
        _expand(problem, eta, at)[0].sum() + _dispersion_prior(problem, at) + spent * at
        for at in (value - 0.05, value, value + 0.05)
    )
    slope, bend = (high - low) / 0.1, (2 * here - low - high) / 0.05**2
    return float(np.clip(value + slope / max(bend, abs(slope) / 2, 1e-9), -30, 15))


def _match(
    problem: Problem, coef: Floats, variance: Floats, mixing: Floats
) -> tuple[Floats, float]:
    """New precisions, and the log evidence that the true slab adds to the normal one.

    `coef` and `variance` are posterior moments under the precisions `mixing`, in the slab's units.
    """
    assert problem.mixture is not None
    grid, log_weight = np.exp(_LOG_MIXING)[:, None], problem.mixture.log_density(_LOG_MIXING)
    # What the data and the other columns say of each coefficient, without its own prior.
    information, score = np.maximum(1 / variance - mixing, 1e-6 * mixing), coef / variance

    def log_factor(at: Floats) -> Floats:
        share = at / (at + information)
        return (np.log(share) - share * score**2 / information) / 2

    logs = (log_weight - log_total(log_weight))[:, None] + log_factor(grid)
    total = log_total(logs)
    weight = np.exp(logs - total) / (grid + information)
    matched = np.sum(weight * grid, axis=0) / np.sum(weight, axis=0)
    return matched, float(np.sum(total - log_factor(mixing)))


def _invert(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and the log determinant."""
    lower = np.linalg.cholesky(matrix)
    root = linalg.lapack.dtrtri(lower, lower=True)[0] if len(lower) else lower
    return root.T @ root, 2 * float(np.log(lower.diagonal()).sum())
