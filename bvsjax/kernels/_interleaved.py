"""ODA with collapsed moves between its steps, for heavy-tailed slabs on correlated designs."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvsjax.kernels._contract import Info, Kernel
from bvsjax.kernels._informed import race, stationary_clocks
from bvsjax.kernels._walk import enlarge, flip_seconds, flip_term, sweep_afresh
from bvsjax.model.problem import Problem
from bvsjax.numerics.elementary import log
from bvsjax.numerics.sweep import Sweep, System
from bvsjax.numerics.variates import Source, fold_in, key_words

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

    def enlarged(self, states: InterleavedState) -> Self | None:
        """The same sampler with more slots, if any of these chains has run out of them."""
        if not np.any(states.overflowed):
            return None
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
    problem, rows = kernel.problem, kernel.problem.data.num_rows
    system = System(
        gram=problem.gram / rows,
        rows=None,
        squares=jnp.diagonal(problem.gram) / rows,
        ridge=problem.precision * (1 if state.mixing is None else state.mixing) / rows,
        cross=problem.cross / rows,
        corner=jnp.ones_like(rows),
        least=jnp.zeros_like(rows),
        widths=problem.widths,
        capacity=kernel.capacity,
    )
    rounding = 16 * jnp.finfo(problem.dtype).eps
    system = dataclasses.replace(system, ridge=jnp.maximum(system.ridge, rounding))
    with jax.numpy_rank_promotion("allow"):
        for_clocks, for_flips, for_coef = Source(key_words(key)[:, None], problem.dtype, 2).split(3)
        included, sweep, inclusion = _flip(problem, system, state, for_clocks, for_flips)
        coef = _draw_coef(sweep, for_coef, state.variance / rows)
    inner = jax.eval_shape(kernel.inner.init, key)._make((included, *state[1:4], coef))
    inner, info = kernel.inner.step(key, inner)
    overflowed = state.overflowed | sweep.overflowed
    info = info._replace(inclusion=inclusion, weight=jnp.where(overflowed, jnp.nan, info.weight))
    return InterleavedState(*inner, overflowed), info  # type: ignore[call-arg]


def _flip(
    problem: Problem, system: System, state: InterleavedState, for_clocks: Source, for_flips: Source
) -> tuple[Array, Sweep, Array]:
    """The model after the informed sampler has run, and its average inclusion probabilities."""
    odds = problem.space.log_odds + state.shift + problem.to_terms(log(system.ridge) / 2)
    Carry = tuple[Array, Array, Sweep, Array, Array, Array]

    def advance(carry: Carry) -> Carry:
        number, included, sweep, clocks, left, total = carry
        changes = system.changes(sweep, included)
        cost = changes.log_determinant + changes.remainder * problem.data.num_rows / state.variance
        ratios = jnp.where(
            jnp.isfinite(odds), jnp.where(included, -odds, odds) - cost / 2, -jnp.inf
        )
        source = dataclasses.replace(for_flips, words=fold_in(for_flips.words, number[None]))
        (term,), time, chance, clocks = race(
            source.uniform(1)[0, 0], included, clocks, ratios, left
        )
        total += time * jnp.where(included, 1 - chance, chance)
        left = jnp.where(term >= 0, left - time, 0)
        return number + 1, *flip_term(system, included, sweep, term), clocks, left, total

    first = problem.space.log_odds == jnp.inf
    swept = sweep_afresh(system, state.included, first, jnp.array(True), system.unswept())
    clocks = stationary_clocks(for_clocks, problem.num_terms)
    start = jnp.uint32(0), *swept, clocks, jnp.full_like(state.shift, _DURATION), 0 * clocks
    end = lax.while_loop(lambda carry: (carry[4] > 0) & ~carry[2].overflowed, advance, start)
    return (
        end[1],
        end[2],
        jnp.where(jnp.isfinite(odds), end[5] / _DURATION, end[1].astype(odds.dtype)),
    )


def _draw_coef(sweep: Sweep, source: Source, variance: Array) -> Array:
    """β given the model, a slot at a time, with each conditioning the rest."""
    assert sweep.slots is not None
    normal = source.normal_pair(len(sweep.slots))[0][:, 0] * jnp.sqrt(variance)

    def draw(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, noise = carry
        pivot = inverse[slot, slot]
        column = jnp.where(pivot > 0, inverse[slot] * lax.rsqrt(pivot), 0)
        return inverse - jnp.outer(column, column), noise + normal[slot] * column

    noise = lax.fori_loop(0, len(sweep.slots), draw, (sweep.matrix, 0 * normal))[1]
    values, coef = sweep.cross[sweep.slots] + noise, jnp.zeros_like(sweep.cross)
    return coef.at[sweep.slots].set(values, mode="drop", wrap_negative_indices=False)
