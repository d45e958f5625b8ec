"""What the jump sampler's moves work on: its fields, and a chain's position in two coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._jump import target
from bvsjax.kernels._jump.columns import ShiftedColumns
from bvsjax.kernels._jump.factor import EMPTY, InverseFactor, NormalEquations, whitened
from bvsjax.kernels._jump.quadratic import Layout, NormalApproximation, from_deviates, to_deviates
from bvsjax.kernels._shared.contract import Redesign
from bvsjax.kernels._shared.hops import Hops
from bvsjax.kernels._shared.model_prior import FlipPrior
from bvsjax.model.problem import Problem
from bvsjax.numerics import special
from bvsjax.numerics.arrays import Pytree, static
from bvsjax.numerics.batching import greatest
from bvsjax.numerics.elementary import dot, pick_out, running_total, total


class JumpParts(Pytree):
    """The fields of the sampler. No shape among them tells the exact number of rows."""

    problem: Problem  # as `target.stripped` gives it
    responses: target.ResponseCounts | None  # if the family has a dispersion
    columns: ShiftedColumns
    layout: Layout[Array]
    prior: FlipPrior
    quadratic: NormalApproximation[Array]
    first_level: Array  # the intercept of the model with no terms
    capacity: int = static()  # the most free columns in a model
    singles: bool = static()  # whether every term is one column
    hops: Hops | None = None
    rays: Any = None
    pairs: Any = None  # (any number, 2): rare columns that share their rows, padded with −1
    design: Redesign | None = None  # one chain's design, where it differs from `columns`

    def predictor(self, coef: Array, used: Array) -> Array:
        """Return η for some coefficients. `used` lists those that are in use, or else −1."""
        eta = self.columns.combined(coef, used)
        if self.design is None:
            return eta
        return eta + dot(coef[self.design.places], self.design.change)

    @property
    def num_visits(self) -> int:
        return min(2 * self.layout.starts.shape[-1] + 8, 48)


class JumpState(NamedTuple):
    """One chain's position, in the problem's scaled units."""

    included: Array  # (terms,)
    coef: Array  # (columns,), with 0 for an excluded term's
    level: Array  # the intercept
    log_dispersion: Array
    age: Array  # the steps so far
    overflowed: Array  # whether a model has needed more slots than there are
    refused: Array  # the share of the last step's jumps that the test refused


class Place(NamedTuple):
    """What a move replaces, if it is accepted."""

    included: Array
    factor: InverseFactor
    held: Array  # the noise of the held coefficients
    log_dispersion: Array
    coef: Array  # with the intercept last
    height: Array  # the log posterior density of all the noise


class PivotOrder(NamedTuple):
    """Some columns that leave or enter, in turn."""

    column_at: Callable[[Array], Array]
    length: Array


def shift_of_level(kernel: JumpParts, coef: Array) -> Array | float:
    """Return how much greater the intercept is for the shifted columns than the centred ones."""
    return dot(coef, kernel.columns.origin[:-1]) if kernel.problem.law.separable else 0.0


def log_deviation(kernel: JumpParts, log_dispersion: Array) -> Array:
    """Return the log of the factor by which a dispersion multiplies the noise."""
    if kernel.problem.law.proportional:
        return (log_dispersion - kernel.quadratic.log_dispersion) / 2
    return jnp.zeros_like(log_dispersion)


def arrive(kernel: JumpParts, state: JumpState) -> tuple[Place, Array]:
    """Factorise a state's model and find its noise. Also says whether it lacked the room."""
    quadratic, system = kernel.quadratic, NormalEquations(kernel.quadratic, kernel.columns)
    plan = listed(kernel, state.included & (kernel.prior.log_odds < jnp.inf))
    zero, count = jnp.zeros_like(state.level), jnp.minimum(plan.length, kernel.capacity)

    def enter(turn: Array, factor: InverseFactor) -> InverseFactor:
        return system.enter(factor, plan.column_at(turn), zero, turn < count)

    most = greatest(count)
    factor = lax.fori_loop(jnp.int32(0), most, enter, system.empty(kernel.capacity))
    coef = jnp.append(state.coef, state.level + shift_of_level(kernel, state.coef))
    deviates = to_deviates(quadratic, coef)
    deviation = special.exp(log_deviation(kernel, state.log_dispersion))
    free = jnp.where(factor.slots == EMPTY, 0, pick_out(deviates, factor.slots))
    noise = whitened(factor.matrix[:-1], free, most) - factor.matrix[-1]
    held = jnp.where(kernel.layout.held < 0, 0, pick_out(deviates, kernel.layout.held))
    held += dot(quadratic.loading, factor.by_column(free)) - quadratic.base
    noise, held = noise / deviation, dot(quadratic.whitener, held) / deviation
    parts = factor._replace(noise=noise), held, state.log_dispersion, coef, zero
    return Place(state.included, *parts), plan.length > kernel.capacity


def listed(kernel: JumpParts, terms: Array) -> PivotOrder:
    """List the columns of some marked terms, in order."""
    marked = terms if kernel.singles else pick_out(terms, kernel.layout.owner)
    ranks = running_total(marked.astype(kernel.quadratic.one.dtype))

    def column_at(turn: Array) -> Array:
        return total((ranks <= turn.astype(ranks.dtype)).astype(ranks.dtype)).astype(jnp.int32)

    return PivotOrder(column_at, ranks[-1].astype(jnp.int32))


def judged(kernel: JumpParts, place: Place) -> Place:
    """Return the place with the coefficients and the height that its noise gives it."""
    quadratic, factor, layout = kernel.quadratic, place.factor, kernel.layout
    deviation = special.exp(log_scale := log_deviation(kernel, place.log_dispersion))
    free = dot(factor.matrix, factor.matrix[-1] + deviation * factor.noise)
    free = factor.by_column(free)
    held = quadratic.base + deviation * dot(quadratic.spread, place.held)
    held -= dot(quadratic.loading, free)
    deviates = jnp.where(layout.places < 0, jnp.pad(free, (0, 1)), pick_out(held, layout.places))
    inside = (layout.places >= 0) | jnp.pad(factor.places != EMPTY, (0, 1))
    coef, log_slopes = from_deviates(quadratic, deviates)
    coef = quadratic.stored(jnp.where(inside, coef, 0))
    eta = kernel.predictor(coef, jnp.concatenate([factor.slots, layout.held]))
    value = target.log_likelihood(kernel.problem, kernel.responses, eta, place.log_dispersion)
    each = kernel.problem.slab.log_density(slice(None), coef) + log_slopes + log_scale
    value += factor.log_volume + total(jnp.where(inside, each, 0))
    height = quadratic.stored(jnp.where(jnp.isnan(value), -jnp.inf, value))
    return place._replace(coef=coef, height=height)
