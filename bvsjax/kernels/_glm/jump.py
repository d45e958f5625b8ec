"""Jumps between models, proposed from a Laplace approximation and corrected exactly."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._collapsed import heavy_tails
from bvsjax.kernels._collapsed.given_scales import (
    coef_given_model,
    conditional_system,
    flip_for,
    known_variance,
)
from bvsjax.kernels._glm.common_moves import General, GeneralState
from bvsjax.kernels._shared.sizing import choose_capacity, enlarge, flip_seconds
from bvsjax.model.problem import Problem
from bvsjax.numerics import special
from bvsjax.numerics.compiling import streamlined
from bvsjax.numerics.elementary import combine_rows, dot, log
from bvsjax.numerics.sweep import Sweep
from bvsjax.numerics.variates import Source

# How long the informed sampler runs for a proposal, and for each of a chain's first ones.
_DURATION, _FIRST_DURATION, _FIRST_JUMPS = 0.3, 2.0, 2
# A step's sweep and slide cost as much as several jumps, which therefore share them.
# On an accelerator each makes the host wait, and the sweep and slide do not.
_JUMPS = {False: 6, True: 2}


class _Place(NamedTuple):
    """What a jump replaces, if it is accepted."""

    included: Array
    sweep: Sweep
    coef: Array
    level: Array
    eta: Array
    excess: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JumpKernel(General):
    """The sampler that `jump` builds."""

    name: ClassVar[str] = "jump"

    @property
    def step_seconds(self) -> float:
        return jump_seconds(self)

    @property
    def slots(self) -> int:
        return self.capacity

    def resized(self, slots: int) -> Self:
        return dataclasses.replace(self, capacity=slots)

    def enlarged(self) -> Self:
        """The same sampler with more slots."""
        return self.resized(enlarge(self.capacity, self.problem.num_columns))

    @classmethod
    def _capacity(cls, problem: Problem) -> int:
        return choose_capacity(problem, "auto") or problem.num_columns

    def _move(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        return jump_between_models(self, source, state)


def jump_seconds(kernel: General) -> float:
    """For `jump_between_models`. Fitted to timings on a CPU, to a factor of two."""
    problem = kernel.problem
    flips = 1.5 * kernel.capacity * flip_seconds(problem.widths, kernel.capacity, None)
    return 2.5 * (flips + 1e-9 * kernel.num_rows * (60 + 0.3 * problem.num_columns))


def jump_between_models(
    kernel: General, source: Source, state: GeneralState, keep_excluded: bool = False
) -> tuple[GeneralState, Array, Array]:
    """A slide and some jumps, as a `_move`.

    With `keep_excluded`, the state holds a coefficient for every column, and there is no slide.
    """
    problem, surrogate, variance = kernel.problem, kernel.surrogate, kernel._variance(state)
    for_here, for_slide, for_jumps, for_widening = source.split(4)
    mixing, odds, widened = state.mixing, 0 * problem.precision, None
    if kernel.widening is not None and problem.mixture is not None and mixing is not None:
        inside = problem.to_columns(state.included)
        widened = heavy_tails.widen(problem.mixture, kernel.widening, for_widening, mixing, inside)
        mixing, odds = widened.mixing, widened.log_odds
    precision = problem.precision * (1 if mixing is None else mixing)
    ridge, centre, columns = precision * variance, problem.prior_mean, problem.observed.X.T
    system = conditional_system(
        surrogate.gram, surrogate.cross + ridge * centre, ridge, problem.widths, kernel.capacity
    )
    start = state.included, system.swept(state.included)
    if keep_excluded:
        eta = state.level + dot(
            jnp.where(problem.to_columns(state.included), state.coef, 0), columns
        )
    else:
        mean, noise = coef_given_model(system, *start, for_here)
        state, eta = kernel._slide(for_slide, state, mean, jnp.sqrt(variance) * noise)
    bonus = problem.to_terms(odds + (log(ridge) - precision * centre**2) / 2)
    bonus += 0 if kernel.tilt is None else kernel.tilt

    def prior_changes(included: Array) -> Array:
        return kernel.prior.changes(included) + jnp.where(included, -bonus, bonus)

    def excess(included: Array, coef: Array, eta: Array) -> Array:
        value = kernel._excess(state, eta)
        if kernel.tilt is not None:
            value -= jnp.sum(jnp.where(included, kernel.tilt, 0))
        if problem.fixed is not None and problem.fixed.precision is not None:
            gap = coef - centre  # the proposal leaves out the prior's correlations
            value += dot(gap, precision * gap - dot(problem.fixed.precision, gap)) / 2
        return value

    def jump(number: Array, carry: tuple[_Place, Array, Array]) -> tuple[_Place, Array, Array]:
        here, total, overflowed = carry
        for_flips, for_coef, for_level, for_test, for_rest = for_jumps.numbered(number).split(5)
        fresh = (state.age == 0) & (number < _FIRST_JUMPS)
        duration = jnp.where(fresh, _FIRST_DURATION, _DURATION).astype(problem.dtype)
        included, sweep, _ = flip_for(
            duration,
            system,
            here[:2],
            prior_changes,
            known_variance(variance),
            for_flips,
            kernel.hops,
        )
        mean, noise = coef_given_model(system, included, sweep, for_coef)
        coef = mean + jnp.sqrt(variance) * noise
        shift = for_level.normal_pair(1)[0][0, 0] * jnp.sqrt(variance / surrogate.level_precision)
        level = surrogate.level + shift - dot(surrogate.centre, coef)
        if sweep.slots is None:
            eta = level + dot(coef, columns)
        else:
            held = jnp.where(sweep.slots < 0, 0, coef[sweep.slots])
            eta = level + combine_rows(held, columns, sweep.slots)
        if keep_excluded:
            drawn = centre + for_rest.normal_pair(coef.size)[0][:, 0] * lax.rsqrt(precision)
            rest = jnp.where(problem.to_columns(here.included), drawn, here.coef)
            coef = jnp.where(problem.to_columns(included), coef, rest)
        there = _Place(included, sweep, coef, level, eta, excess(included, coef, eta))

        # The proposal is reversible under the surrogate, so only the excess is left to judge.
        chance = jnp.where(fresh, 1, special.exp(jnp.minimum(there.excess - here.excess, 0)))
        chance = jnp.where(there.excess > -jnp.inf, chance, 0)
        total += jnp.where(included, chance, 0) + jnp.where(here.included, 1 - chance, 0)
        choose = functools.partial(jnp.where, for_test.uniform(1)[0, 0] < chance)
        return jax.tree.map(choose, there, here), total, overflowed | sweep.overflowed

    place = _Place(*start, state.coef, state.level, eta, excess(state.included, state.coef, eta))
    carry = place, 0 * bonus, state.overflowed
    count = _JUMPS[streamlined.value]
    place, total, overflowed = lax.fori_loop(jnp.int32(0), jnp.int32(count), jump, carry)
    if widened is not None:
        state = state._replace(mixing=widened.restored(problem.to_columns(place.included)))
    state = state._replace(
        included=place.included, coef=place.coef, level=place.level, overflowed=overflowed
    )
    return state, place.eta, total / count


def jump(problem: Problem) -> JumpKernel:
    """Build the sampler that mixes best outside the conjugate priors.

    Under a quadratic approximation to the log likelihood, the coefficients can be integrated out
    and the informed sampler can run. It proposes a new model, with coefficients to match, and a
    Metropolis–Hastings test with the true likelihood makes that exact. An elliptical slice move
    within the model frees a chain from places that the approximation underrates. A step is one
    such move and six jumps, or two when the runner lays it out for an accelerator.

    Args:
        problem: From `bvsjax.prepare`, with any family but the Gaussian, or with `FixedNormal`.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("pima_train")
    >>> problem = bvs.prepare(table[["glu", "bp"]], table["type"] == "Yes", family="logistic")
    >>> jump(problem).init(jax.random.key(0)).included.shape
    (2,)
    """
    return JumpKernel.from_problem(problem)
