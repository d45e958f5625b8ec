"""One step of the block, for one chain and one outcome.

Every argument of the regression may change between steps. What warm-up learns only shapes the
proposals, so the step is exact whatever it is given.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._block import candidates, moves, reducing
from bvsjax.kernels._block.candidates import Candidates, among, replaced
from bvsjax.kernels._block.clock import Clock
from bvsjax.kernels._block.moves import Moved, Position
from bvsjax.kernels._block.reducing import Basis
from bvsjax.kernels._block.roots import RootSystem
from bvsjax.model.families.family import Family
from bvsjax.model.families.table import FAMILIES
from bvsjax.numerics.arrays import Pytree, static
from bvsjax.numerics.batching import choose_between, greatest, jit_broadcasting
from bvsjax.numerics.elementary import dot, log, safe_log
from bvsjax.numerics.variates import Source
from bvsjax.numerics.wide_terms import layout_of

MOST_CANDIDATES = 128  # columns
# The answer is unresolved if rounding is this share of a row's noise, or of a column's residual.
MOST_ROW_ERROR, MOST_COLUMN_ERROR = 0.02, 0.05
# The surrogate follows η by at most this much in a step, as Newton's method can overshoot.
_LONGEST_STRIDE = 3.0
# With more columns than this to each row, the model of every term would say nothing of the noise.
_MOST_FULL = 0.75
_LEAST_CURVATURE, _MOST_BONUS = 1e-6, 5.0


class BlockData(Pytree):
    """A regression's data and present parameters. A vector may have length 1, to be repeated."""

    X: Any  # (rows, columns)
    y: Any  # (rows,)
    seen: Any  # (rows,): False for one that is left out
    offset: Any  # (rows,)
    spread: Any  # (rows,): the noise's deviation if there is one, and else the dispersion
    trials: Any  # (rows,)
    prob: Any  # (terms,)
    scale: Any  # (columns,)
    widths: tuple[int, ...] = static()
    family: str = static()
    # (rows, any number): more columns, which are the last terms, and are in every model
    effects: Any = None

    @property
    def num_effects(self) -> int:
        return 0 if self.effects is None else self.effects.shape[-1]

    def columns(self, places: Array | None) -> Array:
        """Return some columns, or all, by (column, row). Any effects are the last of the places."""
        own = self.X.T if places is None else self.X.T[places[: len(places) - self.num_effects]]
        return own if self.effects is None else jnp.vstack([own, self.effects.T])

    def fitted(self, coef: Array) -> Array:
        """Return what some coefficients add to each row's η."""
        own = dot(self.X, coef[: self.X.shape[1]])
        return own if self.effects is None else own + dot(self.effects, coef[self.X.shape[1] :])

    @property
    def law(self) -> Family:
        return FAMILIES[self.family]


class BlockDesign(NamedTuple):
    """What all chains share, if the design is narrow enough to be factorised whole."""

    X: Any  # as it was when the chains started
    basis: Basis | None  # in the Gaussian family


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


class BlockState(NamedTuple):
    """One chain's position, in the data's units."""

    included: Array
    coef: Array
    tuning: Tuning


class _Subproblem(NamedTuple):
    """The candidates' part of a regression."""

    columns: Array  # (columns, rows)
    unit: Array  # each column's slab
    log_odds: Array
    bonus: Any
    widths: tuple[int, ...]
    known: tuple[Basis, Array, Array | None] | None  # as `reducing.reduced` takes it


def first_tuning(given: BlockData, num_effects: int = 0) -> Tuning:
    """Return what a chain knows before its first step, which comes from the response alone."""
    tuning, by_term = Tuning(), jnp.zeros(len(given.widths) + num_effects, given.X.dtype)
    if given.X.shape[1] > MOST_CANDIDATES:
        tuning = Tuning(by_term)
    elif given.X.shape[1] <= _MOST_FULL * len(given.X):
        tuning = Tuning(witness=Witness(by_term, by_term[0], by_term[0]))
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


@jit_broadcasting
def update(
    design: BlockDesign | None, given: BlockData, key: Array, state: BlockState, clock: Clock
) -> tuple[BlockState, Array, Array]:
    """Return the next state, its inclusion probabilities, and whether rounding has spoilt them.

    The coefficients and the probabilities are NaN if a row that is not left out is.
    """
    X, widths, dtype = given.X, given.widths, given.X.dtype
    for_choice, for_move, for_promise = Source.of(key, dtype).split(3)
    clock = Clock(*map(greatest, clock))  # so that chains under `vmap` skip the same branches
    odds = jnp.broadcast_to(safe_log(given.prob) - safe_log(1 - given.prob), len(widths))
    full = clock.filling & (state.tuning.witness is not None)
    included = jnp.where(jnp.isfinite(odds), state.included | full, odds > 0)
    coef = jnp.where(included[layout_of(widths).owner], state.coef, 0)
    fitted = given.fitted(coef)
    tuning = _refitted(state.tuning, design, given, given.offset + fitted, clock)

    chosen = Candidates(None, None, 0.0, widths)
    if tuning.promise is not None:
        uniform = for_choice.uniform(len(widths))[:, 0]
        chosen = candidates.choose(
            uniform, included, tuning.promise, widths, MOST_CANDIDATES, given.num_effects
        )
    unit = among(jnp.broadcast_to(given.scale, len(coef)), chosen.columns)
    start = Position(among(included, chosen.terms), among(coef, chosen.columns) / unit)
    own_odds = jnp.where(full, jnp.inf, among(odds, chosen.terms) + chosen.correction)
    known = None
    if design is not None and (basis := design.basis or tuning.basis):
        known = basis, reducing.is_close(given.columns(None).T, design.X), chosen.columns
    bonus = None if tuning.bonus is None else among(tuning.bonus, chosen.terms)
    part = _Subproblem(given.columns(chosen.columns), unit, own_odds, bonus, chosen.widths, known)
    moved, unresolved = _move(
        for_move, given, part, start, fitted, tuning.expansion, clock.starting | full
    )

    inclusion = replaced(included.astype(dtype), chosen.terms, moved.inclusion)
    if tuning.bonus is not None and moved.shortfall is not None:
        gap = jnp.clip(jnp.nan_to_num(moved.shortfall), -_MOST_BONUS, _MOST_BONUS) - part.bonus
        bonus = part.bonus + jnp.where(clock.age < clock.num_warmup, clock.rate(dtype) * gap, 0)
        tuning = tuning._replace(bonus=replaced(tuning.bonus, chosen.terms, bonus))
    roots, residual = _least_squares(given, tuning.expansion, fitted)
    if tuning.witness is not None:
        height = _height(given, moved, given.offset + fitted, roots, residual)
        tuning = tuning._replace(witness=_witnessed(tuning.witness, inclusion, height, clock))
    if tuning.promise is not None:

        def learned(promise: Array) -> Array:
            # One column of the model goes back into the residual, so that its near twins show.
            count, terms = X.shape[1], len(widths) - given.num_effects
            uniform = for_promise.uniform(count)[:, 0]
            column = jnp.argmax(jnp.where(coef[:count] != 0, uniform, 0))
            rest, free = (
                residual + roots * X[:, column] * coef[column],
                jnp.where(included, -jnp.inf, odds),
            )
            about = X, roots, rest, given.scale[:count], free[:terms], widths[:terms]
            hints = jnp.pad(candidates.next_to_enter(*about), (0, given.num_effects))
            return promise + clock.rate(dtype) * (jnp.clip(inclusion, hints, 1) - promise)

        promise = lax.cond(clock.age < clock.num_warmup, learned, lambda old: old, tuning.promise)
        tuning = tuning._replace(promise=promise)

    spoilt = 0 * jnp.sum(jnp.where(given.seen, given.y + residual, 0))
    included = replaced(included, chosen.terms, moved.position.included)
    coef = replaced(coef, chosen.columns, moved.position.coef * unit)
    return BlockState(included, coef + spoilt, tuning), inclusion + spoilt, unresolved


def _move(
    source: Source,
    given: BlockData,
    part: _Subproblem,
    start: Position,
    fitted: Array,
    expansion: Expansion | None,
    trusting: Array,
) -> tuple[Moved, Array]:
    """Move the candidates, given what all terms have `fitted`, and say if that is unresolved.

    While `trusting`, a surrogate goes untested, so that the chain reaches where it is good.
    """
    (for_prior, for_move), scaled = source.split(2), part.unit[:, None] * part.columns
    count = len(part.widths) - given.num_effects
    if expansion is not None:
        gain = _gain(given, given.offset + fitted)
        start, change = moves.draw_from_prior(
            for_prior, start, part.log_odds, part.widths, count, scaled, gain
        )
        fitted += change
    roots, residual = _least_squares(given, expansion, fitted)
    triangle, rest = reducing.reduced(part.columns, roots, residual, part.known)
    system = RootSystem.of(part.unit[:, None] * triangle, rest, start.coef, part.widths)
    if expansion is None:
        moved = moves.move_exactly(for_move, system, start, part.log_odds)
    else:
        gain = _gain(given, given.offset + fitted)

        def excess(change: Array) -> Array:
            weighted = roots * (shift := dot(change, scaled))
            value = gain(shift) - jnp.sum(weighted * (residual - weighted / 2), axis=-1)
            return jnp.where(trusting, 0, jnp.where(jnp.isnan(value), -jnp.inf, value))

        moved = moves.move_with_tests(
            for_move, system, start, part.log_odds, excess, part.bonus, count
        )
    return moved, _is_unresolved(given, system, moved, roots)


def _least_squares(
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


def _likelihood(given: BlockData) -> tuple[Array, Array, Array]:
    """Return what a family needs of the rows besides η, with a 0 for any that is left out."""
    return jnp.where(given.seen, given.y, 0), given.trials, log(given.spread)


def _gain(given: BlockData, eta: Array) -> moves.Gain:
    """Return the function that gives the change in the log likelihood for some changes in η."""
    rows = _likelihood(given)
    before = jnp.maximum(given.law.log_likelihood(eta, *rows), -1e30)

    def gain(change: Array) -> Array:
        after = given.law.log_likelihood(eta + change, *rows)
        return jnp.sum(jnp.where(given.seen, after - before, 0), axis=-1)

    return gain


def _expand(given: BlockData, eta: Array) -> Expansion:
    slope, curvature = given.law.derivatives(eta, *_likelihood(given))
    curvature = jnp.maximum(curvature, _LEAST_CURVATURE)
    return Expansion(eta, curvature, slope + curvature * eta)


def _refitted(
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


def _height(given: BlockData, moved: Moved, eta: Array, roots: Array, residual: Array) -> Array:
    """Return an estimate of the log of the model's mass, given the other sites."""
    (included, coef), (y, trials, log_dispersion) = moved.position, _likelihood(given)
    if given.law.linear:
        by_row = jnp.log(roots) - residual * residual / 2
    else:
        by_row = given.law.log_likelihood(eta, y, trials, log_dispersion)
        by_row += given.law.log_normaliser(y, log_dispersion)
    prior = jnp.log(jnp.where(included, given.prob, 1 - given.prob)).sum()
    spread = jnp.sum(moved.roots.inside, dtype=coef.dtype) - moved.roots.log_volume
    return jnp.sum(jnp.where(given.seen, by_row, 0)) + prior + (spread - dot(coef, coef)) / 2


def _witnessed(old: Witness, inclusion: Array, height: Array, clock: Clock) -> Witness:
    height = jnp.where(clock.age > 0, old.height + (height - old.height) / 4, height)
    height = jnp.where(jnp.isfinite(height), height, old.height)
    inclusion = old.inclusion + (inclusion - old.inclusion) / 4
    before = choose_between(clock.age < clock.first_fill, (inclusion, height), old[:2])
    return Witness(before[0], before[1], height)


def _is_unresolved(given: BlockData, system: RootSystem, moved: Moved, roots: Array) -> Array:
    eps, count = jnp.finfo(roots.dtype).eps, len(moved.position.coef)
    parts = jnp.sum((moved.position.coef[:, None] * system.vectors[:-1, count:]) ** 2)
    parts += jnp.sum(jnp.where(given.seen, roots * given.offset, 0) ** 2)
    by_row = eps * jnp.sqrt(parts / jnp.maximum(jnp.sum(roots > 0, dtype=roots.dtype), 1))
    by_column = eps * system.inflation(moved.roots)
    return ~((by_row < MOST_ROW_ERROR) & (by_column < MOST_COLUMN_ERROR))
