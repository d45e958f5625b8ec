"""Metropolis–Hastings with additions, deletions and swaps (Brown, Vannucci and Fearn 1998)."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._collapsed.upkeep import flip_term
from bvsjax.kernels._collapsed.walk import Choice, Form, Limit, Walk, WalkState, from_problem
from bvsjax.model.problem import Problem
from bvsjax.numerics import special
from bvsjax.numerics.elementary import safe_log
from bvsjax.numerics.variates import Source


class MetropolisKernel(Walk):
    """The sampler that `metropolis` builds."""

    flips: ClassVar[int] = 2

    def _choose(self, source: Source, state: WalkState, log_ratios: Array, limit: Limit) -> Choice:
        move, for_leaving, for_entering, accept = source.uniform(4)[:, 0]
        free = jnp.isfinite(self.prior.log_odds)
        leaving, num_in = _pick(free & state.included, for_leaving)
        entering, num_out = _pick(free & ~state.included, for_entering)
        deletes, adds = move < 2 / 3, move > 1 / 3
        possible = (~deletes | (num_in > 0)) & (~adds | (num_out > 0))
        leaving, entering = jnp.where(deletes, leaving, -1), jnp.where(adds, entering, -1)

        # A swap is scored as a deletion and then an addition.
        between = self.log_ratios(*flip_term(self.system, state.included, state.sweep, leaving))
        log_ratio = jnp.where(deletes, log_ratios[leaving], 0)
        log_ratio += jnp.where(adds, between[entering], 0)
        back = jnp.where(adds, num_out / (num_in + 1), num_in / (num_out + 1))
        accepted = possible & (safe_log(accept / jnp.where(adds & deletes, 1, back)) < log_ratio)
        pending = jnp.where(accepted, jnp.stack([leaving, entering]), -1)
        return Choice(pending, jnp.ones_like(accept), special.sigmoid(log_ratios), None)

    def _period(self, steps: float, size: float) -> float:
        return float(math.ceil(steps))


def metropolis(problem: Problem, *, form: Form = "auto") -> MetropolisKernel:
    """Build the sampler that proposes to add, delete or swap terms chosen at random.

    Each move is proposed a third of the time, and every draw has weight 1.

    Args:
        problem, form: As in `informed`.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> metropolis(bvs.prepare(table.drop(columns="y"), table["y"]), form="active").form
    'active'

    Reference: Brown, Vannucci and Fearn (1998), Journal of Chemometrics 12, 173-182.
    """
    return from_problem("metropolis", MetropolisKernel, problem, form)


def _pick(marked: Array, uniform: Array) -> tuple[Array, Array]:
    """Return a marked term at random, or −1 if there is none, and how many are marked."""
    running = jnp.cumsum(marked, dtype=uniform.dtype)
    term = jnp.sum(running < uniform * running[-1], dtype=jnp.int32)
    return jnp.where(running[-1] > 0, term, -1), running[-1]
