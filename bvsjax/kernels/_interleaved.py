"""ODA with collapsed moves between its steps, for heavy-tailed slabs on correlated designs."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._conditional import conditional_system, move_model
from bvsjax.kernels._contract import Info, Kernel
from bvsjax.kernels._walk import enlarge, flip_seconds
from bvsjax.model.problem import Problem
from bvsjax.numerics.elementary import log
from bvsjax.numerics.variates import Source, key_words

# How long the informed sampler runs in a step: long enough for most terms in the model to flip.
_DURATION = 0.5
_FIRST_SLOTS, _MOST_UNPADDED = 32, 64


class InterleavedState(NamedTuple):
    """An ODA state, and whether its model has ever been too large for the slots."""

    included: Array
    variance: Array
    shift: Array
    mixing: Array | None
    coef: Array | None
    overflowed: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InterleavedKernel:
    """Given σ², the columns' precisions and the shift, every slab is normal.

    So the informed sampler can move the model with β integrated out. It runs for a fixed time,
    which leaves draws of equal weight. β is then redrawn, and `inner` takes an uncollapsed step.
    """

    problem: Problem
    inner: Kernel
    capacity: int = dataclasses.field(metadata={"static": True})

    form: ClassVar[str] = "interleaved"
    chains_last: ClassVar[bool] = False

    @classmethod
    def around(cls, problem: Problem, inner: Kernel) -> Self:
        p = problem.num_columns
        return cls(problem, inner, p if p <= _MOST_UNPADDED else _FIRST_SLOTS)

    @property
    def step_seconds(self) -> float:
        flips = flip_seconds(self.problem.widths, self.capacity, None)
        return getattr(self.inner, "step_seconds", 0) + 1.5 * self.capacity * flips

    def init(self, key: Array) -> InterleavedState:
        """As ODA does, but with the model thinned to fit the slots."""
        return _init(self, key)

    def step(self, key: Array, state: InterleavedState) -> tuple[InterleavedState, Info]:
        """The weight is NaN once the model has had more columns than there are slots."""
        return _step(self, key, state)

    def enlarged(self) -> Self:
        """The same sampler with more slots."""
        return dataclasses.replace(self, capacity=enlarge(self.capacity, self.problem.num_columns))

    def adopt(self, state: InterleavedState) -> InterleavedState:
        return state


@jax.jit
def _init(kernel: InterleavedKernel, key: Array) -> InterleavedState:
    problem, state = kernel.problem, kernel.inner.init(key)
    included = state.included
    if kernel.capacity < problem.num_columns:
        with jax.numpy_rank_promotion("allow"):
            source = Source(key_words(key)[:, None], problem.dtype, stream=2)
            kept = (
                source.uniform(problem.num_terms)[:, 0] < kernel.capacity / 3 / problem.num_columns
            )
        included &= kept | (problem.space.log_odds == jnp.inf)
    return InterleavedState(included, *state[1:], jnp.array(False))  # type: ignore[call-arg]


@jax.jit
def _step(
    kernel: InterleavedKernel, key: Array, state: InterleavedState
) -> tuple[InterleavedState, Info]:
    problem = kernel.problem
    ridge = problem.precision * (1 if state.mixing is None else state.mixing)
    system = conditional_system(problem.gram, problem.cross, ridge, problem.widths, kernel.capacity)
    odds = problem.space.log_odds + state.shift + problem.to_terms(log(ridge) / 2)
    duration = jnp.full_like(state.shift, _DURATION)
    with jax.numpy_rank_promotion("allow"):
        source = Source(key_words(key)[:, None], problem.dtype, 2)
        included, mean, noise, inclusion, overflowed = move_model(
            system, state.included, odds, state.variance, duration, source
        )
    coef = mean + jnp.sqrt(state.variance) * noise
    inner = jax.eval_shape(kernel.inner.init, key)._make((included, *state[1:4], coef))
    inner, info = kernel.inner.step(key, inner)
    overflowed |= state.overflowed
    info = info._replace(inclusion=inclusion, weight=jnp.where(overflowed, jnp.nan, info.weight))
    return InterleavedState(*inner, overflowed), info  # type: ignore[call-arg]
