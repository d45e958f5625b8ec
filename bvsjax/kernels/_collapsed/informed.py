"""Weighted tempered Gibbs sampling (Zanella and Roberts 2019), with regular clocks."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from bvsjax.kernels._collapsed import walk
from bvsjax.kernels._collapsed.walk import Choice, Form, Limit, Walk, WalkState
from bvsjax.kernels._shared.contract import Guidance
from bvsjax.model.problem import Problem, to_device
from bvsjax.numerics.elementary import exp
from bvsjax.numerics.special import sigmoid
from bvsjax.numerics.sweep import PIVOTS_A_PASS
from bvsjax.numerics.variates import Source

# The plain Gibbs rate that is added to the tempered one, and the spread of a clock about 1.
# Both were chosen by the variance of a step on the growth, ozone and eye data.
_GIBBS, _JITTER = 3.0, 0.25
# Where chains need heat, it is the needed terms that mix slowly, and not the doubtful ones.
_HEATED_GIBBS = 0.5
# A chain that has nowhere to go still has to be given a weight.
_LONGEST_STAY = 4.0


class Brake(NamedTuple):
    """Slows, in both directions, any flip that changes the log posterior by more than `start`."""

    start: float
    share: float  # of the excess, that is taken from the log of their rates


class InformedKernel(Walk):
    """The sampler that `informed` builds. Its memory is each term's clock."""

    def guided(self, guidance: Guidance) -> Self:
        """Return the same sampler with hops and heat."""
        heat = to_device(guidance.heat, self.bonus.dtype)
        return Walk.guided(self, guidance)._replace(heat=heat)

    def _remember(self, source: Source) -> Array:
        return stationary_clocks(source, len(self.system.widths))

    def _choose(self, source: Source, state: WalkState, log_ratios: Array, limit: Limit) -> Choice:
        winding, waiting = source.uniform(2)[:, 0]
        limit, widths = jnp.minimum(limit, _LONGEST_STAY), self.system.widths
        gibbs = _GIBBS if self.heat is None else _HEATED_GIBBS
        choice = race(winding, state.included, state.memory, log_ratios, limit, widths, gibbs)
        return walk.sometimes_wait(waiting, choice, state.memory)

    def _period(self, steps: float, size: float) -> float:
        return steps / pace(size)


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

    >>> import jax, bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> kernel = informed(bvs.prepare(table.drop(columns="y"), table["y"]))
    >>> state, info = kernel.step(jax.random.key(1), kernel.init(jax.random.key(0)))
    >>> info.inclusion.shape, info.weight.shape
    ((4,), ())

    Reference: Zanella and Roberts (2019), Journal of the Royal Statistical Society B 81, 489-517.
    """
    return walk.from_problem("informed", InformedKernel, problem, form)


def stationary_clocks(source: Source, count: int) -> Array:
    """Draw what is left on each clock at a moment chosen without looking at them."""
    length, part = source.uniform(2, count)[..., 0]
    return part * jnp.sqrt((1 - _JITTER) ** 2 + 4 * _JITTER * length)


def pace(size: Any) -> Any:
    """Estimate how many flips `race` makes in one unit of time, among models of this size."""
    return 3 * size + 2


def race(
    uniform: Array,
    included: Array,
    clocks: Array,
    log_ratios: Array,
    limit: Limit,
    widths: tuple[int, ...] = (1,),
    gibbs: float = _GIBBS,
    exploring: float = 1.0,
    brake: Brake | None = None,
) -> Choice:
    """Run the clocks until one runs out, or for the time `limit`."""
    if brake is not None:
        size = jnp.where(jnp.isfinite(log_ratios), jnp.abs(log_ratios), 0)
        slowed = jnp.minimum(size, brake.start + (1 - brake.share) * (size - brake.start))
        log_ratios = jnp.where(size > brake.start, jnp.sign(log_ratios) * slowed, log_ratios)
    # Rates and time are rescaled together, as the odds can be beyond any float.
    top = jnp.maximum(log_ratios.max(), 0)
    ratio, unit, explore = exp(log_ratios - top), exp(-top), exploring / included.size
    chance = ratio / jnp.maximum(ratio + unit, jnp.finfo(ratio.dtype).tiny)
    rate = jnp.where(included, unit, ratio) + explore * (ratio + unit)
    if max(widths) > 1:
        # A wide term seldom has a twin, and the widest keep a whole batch of chains waiting.
        share = np.minimum(PIVOTS_A_PASS / np.array(widths), 1) ** 3 / np.array(widths)
        rate *= jnp.asarray(share, rate.dtype)
    rate = jnp.where(log_ratios == -jnp.inf, 0, rate + gibbs * unit * chance)
    if brake is not None:
        rate *= jnp.where(log_ratios < 0, exp(slowed - size), 1)
        chance = sigmoid(jnp.where(size > brake.start, jnp.sign(log_ratios) * size, log_ratios))

    urgency = rate / jnp.maximum(clocks, jnp.finfo(rate.dtype).eps ** 2)
    most, terms = urgency.max(), jnp.arange(included.size, dtype=jnp.int32)
    rings = unit < most * limit
    term = jnp.where(rings, jnp.where(urgency == most, terms, -1).max(), -1)
    time = jnp.where(rings, 1 / most, jnp.where(limit > 0, limit / unit, 0))
    wound = 1 + _JITTER * (2 * uniform - 1)
    clocks = jnp.where(terms == term, wound, clocks - time * rate)
    return Choice(term[None], jnp.where(rings, time * unit, limit), chance, clocks)
