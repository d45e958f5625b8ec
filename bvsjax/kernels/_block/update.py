"""One step of the block, for one chain and one outcome.

Every argument of the regression may change between steps. What warm-up learns only shapes the
proposals, so the step is exact whatever it is given.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._block import candidates, moves, reducing
from bvsjax.kernels._block.candidates import Candidates, among, replaced
from bvsjax.kernels._block.clock import Clock
from bvsjax.kernels._block.data import MOST_CANDIDATES, BlockData, BlockDesign
from bvsjax.kernels._block.moves import Moved, Position
from bvsjax.kernels._block.reducing import Basis
from bvsjax.kernels._block.roots import RootSystem
from bvsjax.kernels._block.tuning import (
    Expansion,
    Tuning,
    joint_fit,
    learned,
    least_squares,
    refitted,
)
from bvsjax.numerics.batching import greatest, jit_broadcasting
from bvsjax.numerics.elementary import dot
from bvsjax.numerics.variates import Source
from bvsjax.numerics.wide_terms import layout_of

# The answer is unresolved if rounding is this share of a row's noise, or of a column's residual.
MOST_ROW_ERROR, MOST_COLUMN_ERROR = 0.02, 0.05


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


@jit_broadcasting
def update(
    design: BlockDesign | None, given: BlockData, key: Array, state: BlockState, clock: Clock
) -> tuple[BlockState, Array, Array]:
    """Return the next state, its inclusion probabilities, and whether rounding has spoilt them.

    The coefficients and the probabilities are NaN if a row that is not left out is.
    """
    widths, dtype = given.widths, given.X.dtype
    for_choice, for_move, for_promise = Source.of(key, dtype).split(3)
    clock = Clock(*map(greatest, clock))  # so that chains under `vmap` skip the same branches
    odds = given.log_odds
    full = clock.filling & (state.tuning.witness is not None)
    included = jnp.where(jnp.isfinite(odds), state.included | full, odds > 0)
    coef = jnp.where(inside := included[layout_of(widths).owner], state.coef, 0)
    if state.tuning.promise is not None and state.tuning.witness is not None:
        at_once = functools.partial(joint_fit, given, state.tuning.expansion, inside)
        coef = lax.cond(full & (clock.age == clock.first_fill), at_once, lambda: coef)
    fitted = given.fitted(coef)
    tuning = refitted(state.tuning, design, given, given.offset + fitted, clock)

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
    before = Position(included, coef)
    tuning = learned(tuning, given, before, moved, chosen.terms, inclusion, clock, for_promise)
    spoilt = 0 * jnp.sum(jnp.where(given.seen, given.y + given.offset + given.spread + fitted, 0))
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
    roots, residual = least_squares(given, expansion, fitted)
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


def _gain(given: BlockData, eta: Array) -> moves.Gain:
    """Return the function that gives the change in the log likelihood for some changes in η."""
    rows = given.rows()
    before = jnp.maximum(given.law.log_likelihood(eta, *rows), -1e30)

    def gain(change: Array) -> Array:
        after = given.law.log_likelihood(eta + change, *rows)
        return jnp.sum(jnp.where(given.seen, after - before, 0), axis=-1)

    return gain


def _is_unresolved(given: BlockData, system: RootSystem, moved: Moved, roots: Array) -> Array:
    eps, count = jnp.finfo(roots.dtype).eps, len(moved.position.coef)
    parts = jnp.sum((moved.position.coef[:, None] * system.vectors[:-1, count:]) ** 2)
    parts += jnp.sum(jnp.where(given.seen, roots * given.offset, 0) ** 2)
    by_row = eps * jnp.sqrt(parts / jnp.maximum(jnp.sum(roots > 0, dtype=roots.dtype), 1))
    by_column = eps * system.inflation(moved.roots)
    return ~((by_row < MOST_ROW_ERROR) & (by_column < MOST_COLUMN_ERROR))
