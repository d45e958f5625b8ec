"""Collapsed single-site Gibbs sampling (George and McCulloch 1997)."""

import math

import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._collapsed import walk
from bvsjax.kernels._collapsed.walk import Choice, Form, Limit, Walk, WalkState
from bvsjax.model.problem import Problem
from bvsjax.numerics.special import sigmoid
from bvsjax.numerics.variates import Source


class GibbsKernel(Walk):
    """The sampler that `gibbs` builds. Its memory is the next term in the scan."""

    def _remember(self, source: Source) -> Array:
        return (source.uniform(1)[0, 0] * len(self.system.widths)).astype(jnp.int32)

    def _choose(self, source: Source, state: WalkState, log_ratios: Array, limit: Limit) -> Choice:
        count, chance = log_ratios.size, sigmoid(log_ratios)
        ahead = jnp.arange(count, dtype=jnp.int32) - state.memory
        ahead = jnp.where(ahead < 0, ahead + count, ahead)
        uniform = source.uniform(count + 1)[:, 0]
        first = jnp.where(uniform[1:] < chance, ahead, count).min()
        longest = jnp.minimum(limit, 1)
        most = jnp.round(longest * count).astype(jnp.int32)
        term = jnp.where(first < most, (state.memory + first) % count, -1)
        visited = jnp.minimum(first + 1, most)
        weight = jnp.where(visited < most, visited.astype(chance.dtype) / count, longest)
        choice = Choice(term[None], weight, chance, (state.memory + visited) % count)
        return walk.sometimes_wait(uniform[0], choice, state.memory)

    def _period(self, steps: float, size: float) -> float:
        return float(math.ceil(steps / (1 + size / 2)))


def gibbs(problem: Problem, *, form: Form = "auto") -> GibbsKernel:
    """Build the sampler that redraws each term in turn given the others, known as SSVS.

    Redraws that change nothing cost nothing: a step scans on to the next flip, and its weight is
    the share of the terms that it visited.

    Args:
        problem, form: As in `informed`.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> gibbs(bvs.prepare(table.drop(columns="y"), table["y"])).form
    'swept'

    Reference: George and McCulloch (1997), Statistica Sinica 7, 339-373.
    """
    return walk.from_problem("gibbs", GibbsKernel, problem, form)
