"""Which term a visit offers to put into a model, and what that says of each term's inclusion."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._jump.factor import InverseFactor, NormalEquations
from bvsjax.kernels._jump.state import JumpParts
from bvsjax.numerics import special
from bvsjax.numerics.elementary import divide, exp, log, pick_out, running_total, total

_MOST_GAIN, _TINY = 1e4, 1e-30
# Below 1, so that terms of like odds can still change places.
_MOST_CHANGE = 0.92


class Offer(NamedTuple):
    """The chances of choosing each term for an emptied model, and then of choosing none."""

    chance: Array
    log_prior: Array  # with the chance that a visit would take the term out again
    heedful: Array  # the part of `chance` that follows the odds

    def choose(self, taken: Array, uniform: Array) -> tuple[Array, Array]:
        """Return a term, or the number of terms for none, and each term's chance of being that.

        The choice leans as far as balance allows to none if a term was `taken` out, and otherwise
        to some term.
        """
        ends, none = running_total(self.chance[:-1]), self.chance[-1]
        some = ends[-1]
        change = _MOST_CHANGE * jnp.minimum(none, some) / (jnp.where(taken, some, none) + _TINY)
        scale = jnp.where(taken, 1 - change, change) / (some + _TINY)
        chosen = total((scale * ends <= uniform).astype(ends.dtype)).astype(jnp.int32)
        return chosen, scale * self.chance[:-1]

    def judge(self, old: Array, new: Array) -> tuple[Array, Array]:
        """Return the log ratio of priors and proposals, and whether the odds were unheeded."""
        chance, log_prior, heedful = pick_out(jnp.stack(self, axis=1), jnp.stack([old, new])).T
        log_ratio = log_prior[1] - log_prior[0] + log(divide(chance[0], chance[1]))
        return log_ratio, heedful[1] < chance[1] / 2

    def corrections(self, count: Array, old: Array, new: Array, odds: Array) -> Array:
        """Return two things to add to the marks of inclusion, which cancel most of their noise.

        The first is the luck of the choice. The second is the change that it makes, which counts as
        far as it is accepted. Both are multiplied by about how many visits such a change lasts. As
        that depends only on the emptied model, the mean of each is exactly 0.
        """
        chance, none = self.chance[:-1], self.chance[-1]
        terms, rivals = jnp.arange(chance.size, dtype=jnp.int32), 1 - chance
        taken, chosen = (terms == old).astype(none.dtype), (terms == new).astype(none.dtype)
        # A term is offered at any visit if its rivals are weak, and otherwise only in place of one.
        spread = none * none + rivals * rivals / 16 + 1e-12
        lasting = divide(2 * (count + 1) * spread, spread + (count + 1) * chance * rivals * none)
        first = jnp.arange(2, dtype=jnp.int32)[:, None] == 0
        return lasting * jnp.where(first, odds - chosen, chosen - taken)


def make(
    kernel: JumpParts, factor: InverseFactor, emptied: Array, count: Array, log_deviation: Array
) -> Offer:
    """Return the offer for a model that has `count` free terms."""
    quadratic, layout = kernel.quadratic, kernel.layout
    pivots = NormalEquations(quadratic, kernel.columns).pivots(factor)
    scores = factor.moments[0] * special.exp(-log_deviation)
    if (lags := len(quadratic.band)) > 1:
        padded = jnp.pad(scores / jnp.sqrt(pivots), (lags, 0))
        lagged = (padded[lags - lag :][: scores.size] for lag in range(lags))
        fits = functools.reduce(jnp.add, map(jnp.multiply, quadratic.band, lagged)) ** 2
    else:
        fits = scores * scores / pivots
    gains = jnp.minimum((fits - log(pivots)) / 2 + quadratic.bonus + log_deviation, _MOST_GAIN)
    if not kernel.singles:
        ends = running_total(jnp.where(factor.places < 0, gains, 0))
        gains = jnp.diff(pick_out(ends, layout.starts + layout.widths - 1), prepend=0 * ends[:1])
    log_prior = jnp.where(emptied, -jnp.inf, kernel.prior.changes(emptied) - log(count + 1))
    log_prior = quadratic.stored(jnp.pad(log_prior, (0, 1)))
    logs = log_prior[:-1] + gains
    logs = jnp.where(logs > -jnp.inf, jnp.clip(logs, *(quadratic.bounds - log(count + 1))), logs)
    logs = quadratic.stored(jnp.pad(logs, (0, 1)))
    # Every term has some chance, and none a greater one than it would have at even odds.
    least = jnp.pad(layout.widths.astype(gains.dtype) ** -3 / emptied.size, (0, 1))
    heedless = jnp.minimum(exp(jnp.minimum(logs, 0)) * (count + 1), 1) + least
    heedless = quadratic.stored(jnp.where(log_prior > -jnp.inf, heedless, 0))
    heedful = quadratic.stored(exp(logs - logs.max()))
    heedful *= divide(1 - quadratic.caution, total(heedful))
    chance = heedful + heedless * divide(quadratic.caution, total(heedless))
    return Offer(chance, log_prior, heedful)
