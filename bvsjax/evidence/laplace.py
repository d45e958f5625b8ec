"""Models' evidence by a normal approximation, for any family and slab.

A heavy-tailed slab is replaced by the normal one that shrinks each coefficient as much, and the
evidence is then corrected for the difference a column at a time, as in expectation propagation.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bvsjax.evidence import wald
from bvsjax.model.aliasing import LEAST_PIVOT
from bvsjax.model.bordered import Bordered
from bvsjax.model.prior.zellner import ZellnerSlab
from bvsjax.model.problem import Problem
from bvsjax.model.sparse import SparseColumns
from bvsjax.numerics.arrays import Floats, Indices, log_total

_MOST_HALVINGS, _MATCHINGS, _MOST_BATCHED = 30, 6, 32
_SETTLED, _AT_REST = 1e-3, 1e-6  # in the log evidence, and in η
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


class Fits(NamedTuple):
    """`Fit` for models with the same number of columns, along the first axis."""

    log_evidence: Floats
    columns: Indices
    coef: Floats
    log_dispersion: Floats
    mixing: Floats
    log_likelihood: Floats
    lower: Floats  # the Cholesky factor of the coefficients' precision
    dispersion_bend: Floats  # and that of log φ
    singular: Any  # under a g-prior, whether the columns are dependent
    unbounded: Any  # or else, whether the likelihood has no maximum


def fit(problem: Problem, design: Bordered, columns: Indices) -> Fit:
    """`design` holds the correlations. A model that cannot be fitted has a log evidence of −inf."""
    try:
        with np.errstate(all="ignore"):
            if problem.observed is None:
                found = _from_gram(problem, design, columns)
            else:
                every = fit_models(problem, columns[None])
                found = Fit(*(part[0] for part in every[: len(Fit._fields)]))
        if np.isfinite(found.log_evidence):
            return found
    except linalg.LinAlgError:
        pass
    return Fit(-np.inf, columns, np.zeros(columns.size + 1), 0.0, np.ones(columns.size))


def working_rows(problem: Problem, found: Fit) -> Any:
    """Rows for `Bordered.of_rows`, whose least squares match the likelihood near a fit."""
    eta = linear_predictor(problem, found)
    with np.errstate(all="ignore"):
        parts = problem.likelihood.expand(eta, found.log_dispersion)[1:]
    slope, curvature = np.nan_to_num(parts, posinf=0)
    curvature = np.maximum(curvature, 1e-4 * curvature.mean() + 1e-12)
    return problem.likelihood.linearise(problem.observed.X, eta, slope, curvature).rows


def linear_predictor(problem: Problem, found: Fit) -> Floats:
    X = problem.observed.X
    chosen = X.only(found.columns) if isinstance(X, SparseColumns) else X[:, found.columns]
    return found.coef[0] + chosen @ found.coef[1:]


def _from_gram(problem: Problem, design: Bordered, columns: Indices) -> Fit:
    """A Gaussian response under a heavy-tailed slab, with σ² integrated out."""
    count, precision = problem.data.num_rows, problem.precision[columns]
    block = count * design.block(np.append(columns, design.size - 1))
    power, mixing = problem.freedom / 2 + problem.noise_shape, np.full(columns.size, _FIRST_MIXING)
    for _ in range(_MATCHINGS):
        ridge, used = np.maximum(precision * mixing, 1e-13 * count), mixing
        lower = np.linalg.cholesky(block[:-1, :-1] + np.diag(ridge))
        (root,) = inverses(lower[None])
        covariance, log_determinant = root.T @ root, 2 * np.log(lower.diagonal()).sum()
        coef = covariance @ block[-1, :-1]
        rate = max(block[-1, -1] - coef @ block[-1, :-1], 1e-15 * count) / 2 + problem.noise_scale
        standard = coef * np.sqrt(precision * power / rate)
        mixing, correction = _match(problem, standard, precision * covariance.diagonal(), used)
    value = (np.log(ridge).sum() - log_determinant) / 2 - power * np.log(rate) + correction.sum()
    return Fit(value, columns, coef, np.log(rate / power), mixing)


@np.errstate(all="ignore")
def fit_models(problem: Problem, columns: Indices, start: Fits | None = None) -> Fits:
    """Newton's method, taking turns with any dispersion and precisions, from any `start`.

    Under a g-prior it finds the likelihood's own maximum, and `log_evidence` is only roughly BIC's.
    """
    rows, family, (count, size) = problem.observed, problem.law, columns.shape
    used, place = np.unique(columns, return_inverse=True)
    X = np.vstack([np.ones(len(rows.y)), rows.X[:, used].T])
    X, bare = X[np.pad(1 + place.reshape(count, size), ((0, 0), (1, 0)))], problem.slab.by_design
    now = Fits(
        np.full(count, -np.inf),
        columns,
        np.pad(np.full((count, 1), family.first_level(rows)), ((0, 0), (0, size))),
        np.zeros(count),
        np.full(columns.shape, 1.0 if not problem.slab.heavy else 1e-3),
        np.zeros(count),
        np.zeros((count, size + 1, size + 1)),
        np.ones(count),
        *np.zeros((2, count), bool),
    )
    if start is not None:
        now = now._replace(coef=start.coef, log_dispersion=start.log_dispersion)
    result, live = Fits._make(map(np.copy, now)), np.arange(count)
    eta, prior = _times(now.coef, X), prior_precision(problem, columns, now.mixing)
    like, slope, curvature = problem.likelihood.expand(eta, now.log_dispersion)
    for turn in range(wald.MOST_STEPS):
        matrix = problem.likelihood.information(eta, curvature, X) + prior
        lower, mean = _factors(matrix), np.pad(problem.slab.mean[now.columns], ((0, 0), (1, 0)))
        root, pull = inverses(lower), _times(now.coef - mean, prior)
        gradient = (X @ slope[..., None])[..., 0] - pull
        step = _times((root @ gradient[..., None])[..., 0], root)
        change, gain = _times(step, X), np.sum(step * gradient, axis=1)
        here, pivots = like - np.sum(pull * (now.coef - mean), axis=1) / 2, _diagonal(lower)
        value, mixing = here - np.log(pivots).sum(axis=1), now.mixing
        value += 0 if bare else np.linalg.slogdet(prior[:, 1:, 1:])[1] / 2
        if problem.slab.heavy:
            unit, variance = problem.precision[now.columns], np.sum(root**2, axis=1)[:, 1:]
            parts = (now.coef + step)[:, 1:] * np.sqrt(unit), unit * variance, mixing
            mixing, correction = _match(problem, *parts)
            value += correction.sum(axis=1)
        if family.dispersed:
            value += problem.dispersion_prior(now.log_dispersion)

        done = gain < _SETTLED
        if family.dispersed or problem.slab.heavy:
            done &= np.abs(value - now.log_evidence) < 10 * _SETTLED
        if bare:
            reach, least = np.abs(change).max(axis=1), LEAST_PIVOT * _diagonal(matrix)
            done, singular = reach < _AT_REST, ~np.all(pivots**2 > least, axis=1)
            lost = (gain < wald.NO_GAIN["float64"]) & (reach > 0.5) | (turn + 1 == wald.MOST_STEPS)
            lost = (lost | singular | np.isnan(gain)) & ~(done & ~singular)
            now = now._replace(singular=singular & (turn == 0), unbounded=lost & (turn > 0))
            value, done = np.where(lost, -np.inf, value), done | lost
        now = now._replace(log_evidence=value, log_likelihood=like, lower=lower)
        done |= np.isnan(gain) | (turn + 1 == wald.MOST_STEPS)
        if done.any():
            for whole, part in zip(result, now, strict=True):
                whole[live[done]] = part[done]
            if done.all():
                break
            now = Fits(*(part[~done] for part in now))
            live, X, eta, prior, mean, step, change, here, mixing = (
                part[~done] for part in (live, X, eta, prior, mean, step, change, here, mixing)
            )

        length = np.ones((len(live), 1))
        for halving in range(_MOST_HALVINGS + 1):
            coef, moved = now.coef + length * step, eta + length * change
            like, slope, curvature = problem.likelihood.expand(moved, now.log_dispersion)
            there = like - np.sum(_times(coef - mean, prior) * (coef - mean), axis=1) / 2
            if not np.any(worse := ~(there >= here - 1e-12 * np.abs(here))):
                break
            length[worse] *= 0.5 * (halving + 1 < _MOST_HALVINGS)
        now, eta = now._replace(coef=coef, mixing=mixing), moved
        if family.dispersed:
            log_dispersion, bend = move_dispersion(problem, eta, now.log_dispersion, size + 1)
            now = now._replace(log_dispersion=log_dispersion, dispersion_bend=bend)
            like, slope, curvature = problem.likelihood.expand(eta, log_dispersion)
        if problem.slab.heavy:
            prior = prior_precision(problem, now.columns, mixing)
    return result._replace(
        log_evidence=np.nan_to_num(result.log_evidence, nan=-np.inf, neginf=-np.inf)
    )


def has_maximum(problem: Problem, terms: Any) -> bool:
    """Whether Newton's method finds one for a model's likelihood, which is a quick proof."""
    columns = np.flatnonzero(problem.to_columns(terms))
    if problem.law.dispersed or columns.size >= problem.data.num_rows:
        return False
    bare = dataclasses.replace(problem, slab=ZellnerSlab(problem.precision, 0.0, "bic"))
    return bool(fit_models(bare, columns[None]).log_evidence[0] > -np.inf)


def prior_precision(problem: Problem, columns: Indices, mixing: Any = 1.0) -> Floats:
    """Return the prior precision by model, over the intercept and the columns."""
    return np.pad(problem.slab.precision_of(columns, mixing), ((0, 0), (1, 0), (1, 0)))


def inverses(lower: Floats) -> Floats:
    """Of a stack of triangular matrices."""
    if lower.shape[-1] <= _MOST_BATCHED:
        return np.asarray(np.linalg.inv(lower), float)
    return np.array([linalg.lapack.dtrtri(one, lower=True)[0] for one in lower])


def _factors(matrix: Floats) -> Floats:
    """Cholesky factors, with NaN on the diagonal of any that does not exist."""
    try:
        return np.asarray(np.linalg.cholesky(matrix), float)
    except np.linalg.LinAlgError:
        if len(matrix) == 1:
            return np.diag(np.full(matrix.shape[1], np.nan))[None]
        return np.concatenate([_factors(half) for half in np.array_split(matrix, 2)])


def _times(vectors: Floats, matrices: Floats) -> Floats:
    return (vectors[:, None] @ matrices)[:, 0]


def _diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=1, axis2=2)


def move_dispersion(
    problem: Problem, eta: Floats, value: Floats, fitted: int
) -> tuple[Floats, Floats]:
    """A Newton step of bounded length, which allows for the degrees of freedom that were fitted."""
    spent = problem.law.proportional * min(fitted, eta.shape[-1] - 1) / 2
    low, here, high = (
        problem.likelihood.value(eta, at) + problem.dispersion_prior(at) + spent * at
        for at in (value - 0.05, value, value + 0.05)
    )
    slope, bend = (high - low) / 0.1, (2 * here - low - high) / 0.05**2
    step = slope / np.maximum(np.maximum(bend, np.abs(slope) / 2), 1e-9)
    return np.clip(value + step, -30, 15), bend


def _match(
    problem: Problem, coef: Floats, variance: Floats, mixing: Floats
) -> tuple[Floats, Floats]:
    """New precisions, and each column's log evidence that the true slab adds to the normal one.

    `coef` and `variance` are posterior moments under the precisions `mixing`, in the slab's units.
    """
    nodes = _LOG_MIXING.reshape(-1, *[1] * coef.ndim)
    grid, log_weight = np.exp(nodes), problem.slab.log_mixing_density(nodes)
    # What the data and the other columns say of each coefficient, without its own prior.
    information, score = np.maximum(1 / variance - mixing, 1e-6 * mixing), coef / variance

    def log_factor(at: Floats) -> Floats:
        share = at / (at + information)
        return (np.log(share) - share * score**2 / information) / 2

    logs = (log_weight - log_total(log_weight)) + log_factor(grid)
    total = log_total(logs)
    weight = np.exp(logs - total) / (grid + information)
    matched = np.sum(weight * grid, axis=0) / np.sum(weight, axis=0)
    return matched, total - log_factor(mixing)
