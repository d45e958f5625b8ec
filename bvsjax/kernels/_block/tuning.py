"""What a chain of the block learns in warm-up, none of which changes its target."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._block import candidates, reducing
from bvsjax.kernels._block.candidates import among, replaced
from bvsjax.kernels._block.clock import Clock
from bvsjax.kernels._block.data import MOST_CANDIDATES, BlockData, BlockDesign
from bvsjax.kernels._block.moves import Moved, Position
from bvsjax.kernels._block.reducing import Basis
from bvsjax.numerics.batching import choose_between
from bvsjax.numerics.elementary import dot, log
from bvsjax.numerics.variates import Source

# The surrogate follows η by at most this much in a step, as Newton's method can overshoot.
_LONGEST_STRIDE = 3.0
# With more columns than this to each row, the model of every term would say nothing of the noise.
_MOST_FULL = 0.75
_LEAST_CURVATURE, _MOST_BONUS = 1e-6, 5.0


class Expansion(NamedTuple):
    """The mean over warm-up of each row's quadratic approximation to its log likelihood."""

    centre: Array
    curvature: Array
    slope: Array  # at η = 0


class Witness(NamedTuple):
    """What a chain had found before warm-up put every term in, to set beside what it found after.

    A height is a running mean of about the log of the model's posterior mass.
    """

    inclusion: Array
    height_before: Array
    height: Array


class Tuning(NamedTuple):
    """What one chain has learned. A part that its block has no use for is None."""

    promise: Array | None = None  # (terms,): about each one's inclusion probability
    expansion: Expansion | None = None
    bonus: Array | None = None  # (terms,): what the expansion usually lacks of each one's log odds
    basis: Basis | None = None  # for the last expansion of warm-up
    witness: Witness | None = None


def first_tuning(given: BlockData, num_effects: int = 0) -> Tuning:
    """Return what a chain knows before its first step, which comes from the response alone."""
    tuning, by_term = Tuning(), jnp.zeros(len(given.widths) + num_effects, given.X.dtype)
    if given.X.shape[1] > MOST_CANDIDATES:
        tuning = Tuning(by_term)
    if given.X.shape[1] <= min(_MOST_FULL * len(given.X), reducing.MOST_REDUCED):
        tuning = tuning._replace(witness=Witness(by_term, by_term[0], by_term[0]))
    if given.law.linear:
        return tuning
    y = jnp.where(given.seen, given.y, 0)
    guess = log((y + 0.5) / (given.trials - y + 0.5 if given.law.binary else 1))
    tuning = tuning._replace(expansion=_expand(given, guess), bonus=by_term)
    if not reducing.has_basis(given.X.shape, MOST_CANDIDATES):
        return tuning
    least = min(rows := len(given.X), columns := given.X.shape[1] + num_effects)
    empty = (jnp.zeros(shape, y.dtype) for shape in (rows, (least, rows), (columns, least)))
    return tuning._replace(basis=Basis(*empty))


def refitted(
    tuning: Tuning, design: BlockDesign | None, given: BlockData, eta: Array, clock: Clock
) -> Tuning:
    """Move the surrogate towards the present η in warm-up, and factorise it at the end."""
    if (old := tuning.expansion) is None:
        return tuning
    stride = jnp.clip(jnp.nan_to_num(eta - old.centre), -_LONGEST_STRIDE, _LONGEST_STRIDE)
    pairs = zip(old, _expand(given, old.centre + stride), strict=True)
    learning, rate = (clock.age > 0) & (clock.age < clock.num_warmup), clock.rate(eta.dtype)
    expansion = Expansion(*(jnp.where(learning, a + rate * (b - a), a) for a, b in pairs))
    if design is None:
        return tuning._replace(expansion=expansion)
    roots = jnp.where(given.seen, jnp.sqrt(expansion.curvature), 0)
    ending = clock.age == clock.num_warmup
    basis = lax.cond(
        ending, lambda: reducing.basis_on_device(design.X, roots), lambda: tuning.basis
    )
    return tuning._replace(expansion=expansion, basis=basis)


def least_squares(
    given: BlockData, expansion: Expansion | None, fitted: Array
) -> tuple[Array, Array]:
    """Return each row's root and weighted residual, under its likelihood or its surrogate."""
    if expansion is None:
        roots = 1 / given.spread + 0 * fitted
        residual = roots * (given.y - given.offset - fitted)
    else:
        roots = jnp.sqrt(expansion.curvature)
        residual = (expansion.slope - expansion.curvature * (given.offset + fitted)) / roots
    return jnp.where(given.seen, roots, 0), jnp.where(given.seen, residual, 0)


def joint_fit(given: BlockData, expansion: Expansion | None, inside: Array) -> Array:
    """Return the ridge estimate of some columns at once, which a few at a time would not reach."""
    roots, response = least_squares(given, expansion, jnp.zeros(len(given.X), given.X.dtype))
    unit = jnp.where(inside, given.scale, 0)
    return unit * reducing.ridge_fit(unit[:, None] * given.columns(None) * roots, response)


def learned(
    tuning: Tuning,
    given: BlockData,
    before: Position,
    moved: Moved,
    terms: Array | None,
    inclusion: Array,
    clock: Clock,
    source: Source,
) -> Tuning:
    """Return what a chain knows after a move of some `terms`. Only its witness outlasts warm-up."""
    fitted, warming = given.fitted(before.coef), clock.age < clock.num_warmup
    (roots, residual), rate = (
        least_squares(given, tuning.expansion, fitted),
        clock.rate(fitted.dtype),
    )
    if tuning.bonus is not None and moved.shortfall is not None:
        old = among(tuning.bonus, terms)
        gap = jnp.clip(jnp.nan_to_num(moved.shortfall), -_MOST_BONUS, _MOST_BONUS) - old
        tuning = tuning._replace(
            bonus=replaced(tuning.bonus, terms, old + jnp.where(warming, rate * gap, 0))
        )
    if tuning.witness is not None:
        height = _height(given, moved, given.offset + fitted, roots, residual)
        after = replaced(before.included, terms, moved.position.included)
        height += jnp.log(jnp.where(after, given.prob, 1 - given.prob)).sum()
        tuning = tuning._replace(witness=_witnessed(tuning.witness, inclusion, height, clock))
    if tuning.promise is None:
        return tuning

    def promised(old: Array) -> Array:
        hints = _hints(source, given, before, roots, residual)
        return old + rate * (jnp.clip(inclusion, hints, 1) - old)

    warming &= ~clock.filling | (tuning.witness is None)
    return tuning._replace(promise=lax.cond(warming, promised, lambda old: old, tuning.promise))


def _hints(source: Source, given: BlockData, at: Position, roots: Array, residual: Array) -> Array:
    """Return each term's chance of entering if a column of the model left, so that twins show."""
    count, terms = given.X.shape[1], len(given.widths) - given.num_effects
    column = jnp.argmax(jnp.where(at.coef[:count] != 0, source.uniform(count)[:, 0], 0))
    residual += roots * given.X[:, column] * at.coef[column]
    odds = jnp.where(at.included, -jnp.inf, given.log_odds)
    about = given.X, roots, residual, given.scale[:count], odds[:terms], given.widths[:terms]
    return jnp.pad(candidates.next_to_enter(*about), (0, given.num_effects))


def _expand(given: BlockData, eta: Array) -> Expansion:
    slope, curvature = given.law.derivatives(eta, *given.rows())
    curvature = jnp.maximum(curvature, _LEAST_CURVATURE)
    return Expansion(eta, curvature, slope + curvature * eta)


def _height(given: BlockData, moved: Moved, eta: Array, roots: Array, residual: Array) -> Array:
    """Return an estimate of the model's log evidence, given the other sites."""
    coef, (y, trials, log_dispersion) = moved.position.coef, given.rows()
    if given.law.linear:
        by_row = jnp.log(roots) - residual * residual / 2
    else:
        by_row = given.law.log_likelihood(eta, y, trials, log_dispersion)
        by_row += given.law.log_normaliser(y, log_dispersion)
    spread = jnp.sum(moved.roots.inside, dtype=coef.dtype) - moved.roots.log_volume
    return jnp.sum(jnp.where(given.seen, by_row, 0)) + (spread - dot(coef, coef)) / 2


def _witnessed(old: Witness, inclusion: Array, height: Array, clock: Clock) -> Witness:
    height = jnp.where(clock.age > 0, old.height + (height - old.height) / 4, height)
    height = jnp.where(jnp.isfinite(height), height, old.height)
    inclusion = old.inclusion + (inclusion - old.inclusion) / 4
    before = choose_between(clock.age < clock.first_fill, (inclusion, height), old[:2])
    return Witness(before[0], before[1], height)
