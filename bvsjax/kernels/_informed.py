"""Weighted tempered Gibbs sampling (Zanella and Roberts 2019), with regular clocks."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._walk import Choice, Form, Walk, WalkState, from_problem, sometimes_wait
from bvsjax.model.problem import Problem
from bvsjax.numerics.elementary import exp
from bvsjax.numerics.variates import Source

# The plain Gibbs rate that is added to the tempered one, and the spread of a clock about 1.
# Both were chosen by the variance of a step on the growth, ozone and eye data.
_GIBBS, _JITTER = 3.0, 0.25
# A chain that has nowhere to go still has to be given a weight.
_LONGEST_STAY = 4.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InformedKernel(Walk):
    """The sampler that `informed` builds. Its memory is each term's clock."""

    def _remember(self, source: Source) -> Array:
        return stationary_clocks(source, len(self.system.widths))

    def _choose(self, source: Source, state: WalkState, log_ratios: Array) -> Choice:
        winding, waiting = source.uniform(2)[:, 0]
        choice = race(winding, state.included, state.memory, log_ratios, _LONGEST_STAY)
        return sometimes_wait(waiting, choice, state.memory)


def informed(problem: Problem, *, form: Form = "auto") -> InformedKernel:
    """Build the informed sampler, which flips a term at nearly every step and weights its draws.

    With π a term's inclusion probability given the rest, and P that of its present state, the
    term flips at the rate

        (π + 1/p) / P + 3 (1 − P).

    The first part is weighted tempered Gibbs, which lets even a needed term leave, so that a near
    twin can take its place. Each term has a clock that runs down at its rate, and is wound up to
    about 1 when it flips. Exponential clocks would give the paper's sampler. Regular ones keep the
    same posterior, since the rates are in detailed balance, and spare the chain from undoing its
    own moves. A draw's weight is the time until the next flip.

    Args:
        problem: From `bvsjax.prepare`, with a conjugate prior.
        form: `"swept"` keeps a square matrix over all columns. `"active"` keeps one over the
            model's own, and suits wide data. `"auto"` goes by size.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> kernel = informed(bvs.prepare(table.drop(columns="y"), table["y"]))
    >>> state, info = kernel.step(jax.random.key(1), kernel.init(jax.random.key(0)))
    >>> info.inclusion.shape, info.weight.shape
    ((4,), ())

    Reference: Zanella and Roberts (2019), Journal of the Royal Statistical Society B 81, 489-517.
    """
    return from_problem(InformedKernel, problem, form)


def stationary_clocks(source: Source, count: int) -> Array:
    """What is left on each clock at a moment chosen without looking at them."""
    length, part = source.uniform(2, count)[..., 0]
    return part * jnp.sqrt((1 - _JITTER) ** 2 + 4 * _JITTER * length)


def race(
    uniform: Array, included: Array, clocks: Array, log_ratios: Array, limit: Array | float
) -> Choice:
    """Run the clocks until one runs out, or for the time `limit`."""
    # Rates and time are rescaled together, as the odds can be beyond any float.
    top = jnp.maximum(log_ratios.max(), 0)
    ratio, unit, explore = exp(log_ratios - top), exp(-top), 1 / included.size
    chance = ratio / jnp.maximum(ratio + unit, jnp.finfo(ratio.dtype).tiny)
    rate = jnp.where(included, unit, ratio) + explore * (ratio + unit) + _GIBBS * unit * chance
    rate = jnp.where(log_ratios == -jnp.inf, 0, rate)

    urgency = rate / jnp.maximum(clocks, jnp.finfo(rate.dtype).eps ** 2)
    most, terms = urgency.max(), jnp.arange(included.size, dtype=jnp.int32)
    rings = unit < most * limit
    term = jnp.where(rings, jnp.where(urgency == most, terms, -1).max(), -1)
    time = jnp.where(rings, 1 / most, limit / unit)
    wound = 1 + _JITTER * (2 * uniform - 1)
    clocks = jnp.where(terms == term, wound, clocks - time * rate)
    return Choice(term[None], jnp.where(rings, time * unit, limit), chance, clocks)
