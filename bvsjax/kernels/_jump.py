"""Jumps between models, proposed from a Laplace approximation and corrected exactly."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._conditional import coef_given_model, conditional_system, flip_for
from bvsjax.kernels._general import General, GeneralState
from bvsjax.kernels._walk import choose_capacity, enlarge, flip_seconds, sweep_afresh
from bvsjax.model.problem import Problem
from bvsjax.numerics.elementary import combine_rows, dot, log
from bvsjax.numerics.sweep import Sweep
from bvsjax.numerics.variates import Source

# How long the informed sampler runs for a proposal, and for each of a chain's first ones.
_DURATION, _FIRST_DURATION, _FIRST_JUMPS = 0.3, 2.0, 2
# A step's sweep and slide cost as much as several jumps, which therefore share them.
_JUMPS = 6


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
        flips = 1.5 * self.capacity * flip_seconds(self.problem.widths, self.capacity, None)
        return 2.5 * (flips + 1e-9 * self.num_rows * (60 + 0.3 * self.problem.num_columns))

    def enlarged(self) -> Self:
        """The same sampler with more slots."""
        return dataclasses.replace(self, capacity=enlarge(self.capacity, self.problem.num_columns))

    def adopt(self, state: GeneralState) -> GeneralState:
        return state

    @classmethod
    def _capacity(cls, problem: Problem) -> int:
        return choose_capacity(problem, "auto") or problem.num_columns

    def _move(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        problem, surrogate, variance = self.problem, self.surrogate, self._variance(state)
        for_here, for_slide, for_jumps = source.split(3)
        precision = problem.precision * (1 if state.mixing is None else state.mixing)
        ridge, centre = precision * variance, problem.prior_mean
        system = conditional_system(
            surrogate.gram, surrogate.cross + ridge * centre, ridge, problem.widths, self.capacity
        )
        required = self.prior.log_odds == jnp.inf
        start = sweep_afresh(system, state.included, required, jnp.array(True), system.unswept())
        mean, noise = coef_given_model(system, *start, for_here)
        state, eta = self._slide(for_slide, state, mean, jnp.sqrt(variance) * noise)

        columns = problem.observed.X.T
        bonus = problem.to_terms(log(ridge) - precision * centre**2) / 2

        def prior_changes(included: Array) -> Array:
            return self.prior.changes(included) + jnp.where(included, -bonus, bonus)

        def jump(number: Array, carry: tuple[_Place, Array, Array]) -> tuple[_Place, Array, Array]:
            here, total, overflowed = carry
            for_flips, for_coef, for_level, for_test = for_jumps.numbered(number).split(4)
            fresh = (state.age == 0) & (number < _FIRST_JUMPS)
            duration = jnp.where(fresh, _FIRST_DURATION, _DURATION).astype(problem.dtype)
            included, sweep, _ = flip_for(
                duration, system, (here.included, here.sweep), prior_changes, variance, for_flips
            )
            mean, noise = coef_given_model(system, included, sweep, for_coef)
            coef = mean + jnp.sqrt(variance) * noise
            shift = for_level.normal_pair(1)[0][0, 0] * jnp.sqrt(
                variance / surrogate.level_precision
            )
            level = surrogate.level + shift - dot(surrogate.centre, coef)
            if sweep.slots is None:
                eta = level + dot(coef, columns)
            else:
                held = jnp.where(sweep.slots < 0, 0, coef[sweep.slots])
                eta = level + combine_rows(held, columns, sweep.slots)
            there = _Place(included, sweep, coef, level, eta, self._excess(state, eta))

            # The proposal is reversible under the surrogate, so only the excess is left to judge.
            chance = jnp.where(fresh, 1, jnp.exp(jnp.minimum(there.excess - here.excess, 0)))
            chance = jnp.where(there.excess > -jnp.inf, chance, 0)
            total += jnp.where(included, chance, 0) + jnp.where(here.included, 1 - chance, 0)
            choose = functools.partial(jnp.where, for_test.uniform(1)[0, 0] < chance)
            return jax.tree.map(choose, there, here), total, overflowed | sweep.overflowed

        place = _Place(*start, state.coef, state.level, eta, self._excess(state, eta))
        carry = place, 0 * bonus, state.overflowed
        place, total, overflowed = lax.fori_loop(jnp.int32(0), jnp.int32(_JUMPS), jump, carry)
        state = state._replace(
            included=place.included, coef=place.coef, level=place.level, overflowed=overflowed
        )
        return state, place.eta, total / _JUMPS


def jump(problem: Problem) -> JumpKernel:
    """Build the sampler that mixes best outside the conjugate priors.

    Under a quadratic approximation to the log likelihood, the coefficients can be integrated out
    and the informed sampler can run. It proposes a new model, with coefficients to match, and a
    Metropolis–Hastings test with the true likelihood makes that exact. An elliptical slice move
    within the model frees a chain from places that the approximation underrates. A step is one
    such move and six jumps.

    Args:
        problem: From `bvsjax.prepare`, with any family but the Gaussian, or with `FixedNormal`.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("pima_train")
    >>> problem = bvs.prepare(table[["glu", "bp"]], table["type"] == "Yes", family="logistic")
    >>> jump(problem).init(jax.random.key(0)).included.shape
    (2,)
    """
    return JumpKernel.from_problem(problem)
