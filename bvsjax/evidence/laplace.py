"""Approximate models' evidence by a normal about their modes, for any family and slab.

A heavy-tailed slab is replaced by the normal one that shrinks each coefficient as much, and the
evidence is then corrected for the difference a column at a time, as in expectation propagation.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bvsjax.evidence import wald
from bvsjax.model.aliasing import LEAST_PIVOT
from bvsjax.model.bordered import Bordered
from bvsjax.model.prior.zellner import ZellnerSlab
from bvsjax.model.problem import Problem
from bvsjax.model.sparse import SparseColumns, SparseSquares
from bvsjax.numerics.arrays import Floats, Indices, Marks, log_total

_MOST_HALVINGS, _MATCHINGS, _MOST_BATCHED = 30, 6, 32
_SETTLED, _AT_REST = 1e-3, 1e-6  # changes in the log evidence and in η that count as none
LOG_MIXING = np.arange(-36, 12.0, 0.5)
_GRID = np.exp(LOG_MIXING)[:, None, None]
# λ starts out small, as a narrow slab could hide large coefficients for good.
_FIRST_MIXING = 1e-7
TWINS = 0.95  # the correlation above which either of two columns might hold a large effect


class Fit(NamedTuple):
    """A model's best parameters, in the problem's scaled units."""

    log_evidence: float
    columns: Indices
    coef: Floats  # with the intercept first, if the problem holds its rows
    log_dispersion: float
    mixing: Floats


class LaplaceFits(NamedTuple):
    """The best parameters of models with as many columns each, along the first axis."""

    log_evidence: Floats
    columns: Indices
    coef: Floats
    log_dispersion: Floats
    mixing: Floats
    log_likelihood: Floats
    lower: Floats  # the Cholesky factor of the coefficients' precision
    dispersion_bend: Floats  # the precision of log φ
    singular: Marks  # under a g-prior, whether the columns are dependent
    unbounded: Marks  # under a g-prior, whether the likelihood has no maximum


def fit(problem: Problem, design: Bordered, columns: Indices) -> Fit:
    """Fit one model, given the correlations as `design`. A failure has a log evidence of −inf."""
    one = columns[None]
    with contextlib.suppress(linalg.LinAlgError):
        if problem.observed is None:
            found = fit_squares(problem, blocks_of(problem, design, one), one)[0]
        else:
            found = fit_models(problem, one)[: len(Fit._fields)]
        if np.isfinite(found[0][0]):
            return Fit(*(part[0] for part in found))
    return Fit(-np.inf, columns, np.zeros(columns.size + 1), 0.0, np.ones(columns.size))


def working_rows(problem: Problem, found: Fit) -> Floats | SparseSquares:
    """Return rows for `Bordered.of_rows`, whose least squares match the likelihood near a fit."""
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


@np.errstate(all="ignore")
def fit_squares(problem: Problem, blocks: Floats, columns: Indices) -> tuple[tuple, Floats]:
    """Fit Gaussian models under a heavy-tailed slab from their `blocks_of`, with σ² integrated out.

    Returns the fields of `Fit` by model, and by (node of `LOG_MIXING`, model, column) the rough
    posterior of each λ. That is averaged over the rounds, as like columns take turns to be large.
    """
    count, precision = problem.data.num_rows, problem.precision[columns]
    power = problem.freedom / 2 + problem.noise_shape
    gram, cross = blocks[:, :-1, :-1], blocks[:, -1, :-1]
    # If twins started alike, each would leave a large effect to the other, and neither keep it.
    mixing = np.where(np.tril(np.abs(gram) > TWINS * count, -1).any(axis=2), 1, _FIRST_MIXING)
    chances, identity = np.zeros((LOG_MIXING.size, *columns.shape)), np.eye(columns.shape[1])
    log_weight = _prior_on_grid(problem)
    for _ in range(_MATCHINGS):
        ridge = np.maximum(precision * mixing, 1e-13 * count)
        lower = factors(gram + ridge[..., None] * identity)
        white = ((root := inverses(lower)) @ cross[..., None])[..., 0]
        left = np.maximum(blocks[:, -1, -1] - np.sum(white**2, axis=1), 1e-15 * count)
        coef, rate = _times(white, root), left / 2 + problem.noise_scale
        standard, variance = coef * np.sqrt(precision * power / rate[:, None]), (root**2).sum(1)
        mixing, correction, latest = _match(log_weight, standard, precision * variance, mixing)
        chances = (chances + latest) / 2
    value = np.sum(np.log(ridge) / 2 - np.log(np.linalg.diagonal(lower)) + correction, axis=1)
    return (value - power * np.log(rate), columns, coef, np.log(rate / power), mixing), chances


def blocks_of(problem: Problem, design: Bordered, columns: Indices) -> Floats:
    """Return each model's cross-products, of its columns and then the response."""
    index = np.column_stack([columns, np.full(len(columns), design.size - 1)])
    return problem.data.num_rows * design.blocks(index.T).transpose(2, 0, 1)


@np.errstate(all="ignore")
def fit_models(problem: Problem, columns: Indices, start: LaplaceFits | None = None) -> LaplaceFits:
    """Fit models by Newton's method from any `start`, in turns with any φ and precisions.

    Under a g-prior it finds the likelihood's own maximum, and `log_evidence` is only roughly BIC's.
    """
    rows, family, (count, size) = problem.observed, problem.law, columns.shape
    used, place = np.unique(columns, return_inverse=True)
    X = np.vstack([np.ones(len(rows.y)), rows.X[:, used].T])
    X, bare = X[np.pad(1 + place.reshape(count, size), ((0, 0), (1, 0)))], problem.slab.by_design
    now = LaplaceFits(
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
    result, live = LaplaceFits._make(map(np.copy, now)), np.arange(count)
    eta, prior = _times(now.coef, X), prior_precision(problem, columns, now.mixing)
    like, slope, curvature = problem.likelihood.expand(eta, now.log_dispersion)
    unsettled = np.full(count, family.dispersed)  # whether φ is still on its way to a maximum
    information = problem.likelihood.exact_information if bare else problem.likelihood.information
    for turn in range(wald.MOST_STEPS):
        matrix = information(eta, curvature, X) + prior
        lower, mean = factors(matrix), np.pad(problem.slab.mean[now.columns], ((0, 0), (1, 0)))
        root, pull = inverses(lower), _times(now.coef - mean, prior)
        gradient = (X @ slope[..., None])[..., 0] - pull
        step = _times((root @ gradient[..., None])[..., 0], root)
        change, gain = _times(step, X), np.sum(step * gradient, axis=1)
        here = like - np.sum(pull * (now.coef - mean), axis=1) / 2
        pivots = np.linalg.diagonal(lower)
        value, mixing = here - np.log(pivots).sum(axis=1), now.mixing
        value += 0 if bare else np.linalg.slogdet(prior[:, 1:, 1:])[1] / 2
        if problem.slab.heavy:
            unit, variance = problem.precision[now.columns], np.sum(root**2, axis=1)[:, 1:]
            parts = (now.coef + step)[:, 1:] * np.sqrt(unit), unit * variance, mixing
            mixing, correction, _ = _match(_prior_on_grid(problem), *parts)
            value += correction.sum(axis=1)
        if family.dispersed and not bare:
            value += problem.dispersion_prior(now.log_dispersion)

        done = gain < _SETTLED
        if family.dispersed or problem.slab.heavy:
            done &= np.abs(value - now.log_evidence) < 10 * _SETTLED
        if bare:
            reach, least = np.abs(change).max(axis=1), LEAST_PIVOT * np.linalg.diagonal(matrix)
            done = (reach < _AT_REST) & ~unsettled[live]
            singular = ~np.all(pivots**2 > least, axis=1)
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
            now = LaplaceFits(*(part[~done] for part in now))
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
            log_dispersion, bend, rise = move_dispersion(problem, eta, now.log_dispersion, size + 1)
            unsettled[live] = rise > _AT_REST
            now = now._replace(log_dispersion=log_dispersion, dispersion_bend=bend)
            like, slope, curvature = problem.likelihood.expand(eta, log_dispersion)
        if problem.slab.heavy:
            prior = prior_precision(problem, now.columns, mixing)
    value = np.nan_to_num(result.log_evidence, nan=-np.inf, neginf=-np.inf)
    return result._replace(log_evidence=value)


def has_maximum(problem: Problem, terms: Marks) -> bool:
    """Say whether Newton's method proves that a model's likelihood has a maximum."""
    columns = np.flatnonzero(problem.to_columns(terms))
    if problem.law.dispersed or columns.size >= problem.data.num_rows:
        return False
    bare = problem._replace(slab=ZellnerSlab(problem.precision, 0.0, "bic"))
    return bool(fit_models(bare, columns[None]).log_evidence[0] > -np.inf)


def prior_precision(problem: Problem, columns: Indices, mixing: Floats | float = 1.0) -> Floats:
    """Return the prior precision by model, over the intercept and the columns."""
    return np.pad(problem.slab.precision_of(columns, mixing), ((0, 0), (1, 0), (1, 0)))


def inverses(lower: Floats) -> Floats:
    """Invert each of a stack of lower triangular matrices."""
    if lower.shape[-1] <= _MOST_BATCHED:
        return np.asarray(np.linalg.inv(lower), float)
    return np.array([linalg.lapack.dtrtri(one, lower=True)[0] for one in lower])


def factors(matrix: Floats) -> Floats:
    """Return Cholesky factors, with NaN on the diagonal of any that does not exist."""
    try:
        return np.asarray(np.linalg.cholesky(matrix), float)
    except np.linalg.LinAlgError:
        if len(matrix) == 1:
            return np.diag(np.full(matrix.shape[1], np.nan))[None]
        return np.concatenate([factors(half) for half in np.array_split(matrix, 2)])


def _times(vectors: Floats, matrices: Floats) -> Floats:
    return (vectors[:, None] @ matrices)[:, 0]


def move_dispersion(
    problem: Problem, eta: Floats, value: Floats, fitted: int
) -> tuple[Floats, Floats, Floats]:
    """Take a Newton step of bounded length in log φ, and return it, its precision and its gain.

    It allows for the prior and the `fitted` degrees of freedom, unless a maximum is all it seeks.
    """
    spent = problem.law.proportional * min(fitted, eta.shape[-1] - 1) / 2
    bare = problem.slab.by_design
    low, here, high = (
        problem.likelihood.value(eta, at)
        + (0 if bare else problem.dispersion_prior(at) + spent * at)
        for at in (value - 0.05, value, value + 0.05)
    )
    slope, bend = (high - low) / 0.1, (2 * here - low - high) / 0.05**2
    step = slope / np.maximum(np.maximum(bend, np.abs(slope) / 2), 1e-9)
    return (moved := np.clip(value + step, -30, 15)), bend, slope * (moved - value)


def _prior_on_grid(problem: Problem) -> Floats:
    """Return the log prior mass of each λ in `_GRID`."""
    logs = problem.slab.log_mixing_density(LOG_MIXING[:, None, None])
    return logs - log_total(logs)


def _match(
    log_weight: Floats, coef: Floats, variance: Floats, mixing: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return for each column a new λ, the log evidence that the true slab adds, and λ's posterior.

    `coef` and `variance` are posterior moments under the precisions `mixing`, in the slab's units.
    """
    # These are what the data and the other columns say of each coefficient, without its own prior.
    information, score = np.maximum(1 / variance - mixing, 1e-6 * mixing), coef / variance

    def log_factor(at: Floats) -> Floats:
        share = at / (at + information)
        return (np.log(share) - share * score**2 / information) / 2

    logs = log_weight + log_factor(_GRID)
    total = log_total(logs)
    weight = (chances := np.exp(logs - total)) / (_GRID + information)
    matched = np.sum(weight * _GRID, axis=0) / np.sum(weight, axis=0)
    return matched, total - log_factor(mixing), chances
