"""Moves that let a heavy-tailed slab reach coefficients far outside its usual width.

A column enters only if its precision λ happens to suit its effect, and the prior seldom offers one
for an effect of a hundred σ. Where the search has found such effects, these moves offer it.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._collapsed.given_scales import Loss
from bvsjax.kernels._collapsed.informed import race, stationary_clocks
from bvsjax.model.prior.mixtures import bounded
from bvsjax.model.prior.slabs import Slab
from bvsjax.numerics import special
from bvsjax.numerics.batching import choose_between, greatest
from bvsjax.numerics.elementary import divide, log
from bvsjax.numerics.sweep import PIVOTS_A_PASS, Backlog
from bvsjax.numerics.variates import Source

# The centre and scale of a logistic law of log λ for usual effects, and the scale for large ones.
_USUAL_CENTRE, _USUAL_SCALE, _LARGE_SCALE = -0.7, 1.2, 1.6
# The large law's centre is this share of the way to the least λ that the search found. A round
# lasts about two flips of each large effect, and spends little on the doubtful ones.
_CENTRE_SHARE, _DURATION, _GIBBS = 0.72, 2.0, 0.5
# Large effects tend to come in pairs, the first of which has to enter unasked.
_EXPLORING = 4.0
_POWERS = 0.85, 0.7, 0.55
MOST_ROUNDS = len(_POWERS)


class Widened(NamedTuple):
    """Precisions for a run of flips, under a pseudo-prior."""

    mixing: Array  # with each excluded column's multiplied by its `factor`
    log_odds: Array  # what each column's inclusion gains by that: its true prior over the other
    factor: Array

    def restored(self, inside: Array) -> Array:
        """Return the precisions after the flips, with an excluded column's true prior again."""
        return jnp.where(inside, self.mixing, bounded(self.mixing / self.factor))


def widen(slab: Slab, widening: Array, source: Source, mixing: Array, inside: Array) -> Widened:
    """Half of the time, offer each excluded column a precision on the scale of `widening`."""
    factor = jnp.where(source.uniform(1)[0, 0] < 0.5, widening, 1)
    mixing = jnp.where(inside, mixing, mixing * factor)
    log_odds = slab.log_mixing_density(log(mixing)) - slab.log_mixing_density(log(mixing / factor))
    return Widened(mixing, log_odds, factor)


class ConditionalPosterior(NamedTuple):
    """A model's posterior, given the precisions of its columns."""

    inverse: Array  # (G + Λ)⁻¹, but for its diagonal
    diagonal: Array
    mean: Array
    remainder: Array


class _Race(NamedTuple):
    number: Array
    large: Array
    diagonal: Array
    mean: Array
    remainder: Array
    clocks: Array
    left: Array
    gain: Array


def exchange(
    slab: Slab,
    widening: Array,
    source: Source,
    precision: Array,
    inside: Array,
    loss: Loss,
    number: Array,
    carry: tuple[ConditionalPosterior, Array],
) -> tuple[ConditionalPosterior, Array]:
    """Redraw a model's precisions, which decide where its large effects are, for one round.

    Each column is labelled usual or large, by a mixture that stands in for the prior of log λ, and
    draws a spare λ for the other label. The informed sampler then flips labels with β integrated
    out, so that a large effect can pass from a column to its twin. It runs on the posterior to a
    power, which lowers the valleys, and a Metropolis–Hastings test makes up the difference.
    """
    (given, mixing), log_prior = carry, slab.log_mixing_density
    for_labels, for_clocks, for_flips, for_test = source.numbered(number).split(4)
    power = jnp.asarray(_POWERS, mixing.dtype)[number]
    centre = _CENTRE_SHARE * log(jnp.min(widening))
    log_share = log_prior(centre) - log_prior(0 * centre + _USUAL_CENTRE)

    def stand_in(at: Array) -> tuple[Array, Array]:
        large = log_share + _log_logistic(at, centre, _LARGE_SCALE)
        usual = _log_logistic(at, _USUAL_CENTRE, _USUAL_SCALE)
        return large, large + special.softplus(usual - large)

    here, (choice, place) = log(mixing), for_labels.uniform(2, mixing.size)[..., 0]
    part, whole = stand_in(here)
    large, logit = log(choice) < part - whole, log(place / (1 - place))
    spare = jnp.where(large, _USUAL_CENTRE + _USUAL_SCALE * logit, centre + _LARGE_SCALE * logit)
    odds = log_prior(spare) - stand_in(spare)[1] - log_prior(here) + whole
    odds += jnp.where(large, -log_share, log_share) + (spare - here) / 2
    other = special.exp(spare)
    free, first, change = inside & (other == bounded(other)), large, precision * (other - mixing)
    limit, places = jnp.finfo(mixing.dtype).eps ** 0.7, jnp.arange(PIVOTS_A_PASS, dtype=jnp.int32)

    def flip(inverse: Array, carry: tuple[_Race, Backlog], place: Array) -> tuple[tuple, None]:
        (number, large, diagonal, mean, remainder, clocks, left, gain), backlog = carry
        sign = jnp.where(large == first, 1, -1).astype(mean.dtype)
        stretch = 1 + sign * change * diagonal
        # A smaller one would be mostly rounding, and so would the reverse of a larger one.
        sound = free & (change != 0) & (stretch > limit) & (stretch < 1 / limit)
        stretch = jnp.where(sound, stretch, 1)
        pull = jnp.where(sound, divide(sign * change, stretch), 0)
        log_ratios = sign * odds - log(stretch) / 2 - loss(remainder, pull * mean**2)
        winding = for_flips.numbered(number).uniform(1)[0, 0]
        tempered = jnp.where(sound, power * log_ratios, -jnp.inf)
        choice = race(winding, large, clocks, tempered, left, gibbs=_GIBBS, exploring=_EXPLORING)
        (column,), time, _, clocks = choice
        row, moved = backlog.row(inverse[column], column), mean[column]
        pull, moving = jnp.where(column >= 0, pull[column], 0), column >= 0
        # The column's own entries shrink by `stretch`, which as a difference would be lost.
        kept = jnp.arange(large.size, dtype=column.dtype) != column
        row = jnp.where(kept, row, divide(-1, jnp.where(moving, (sign * change)[column], 1)))
        after = _Race(
            number + 1,
            large ^ ~kept,
            jnp.where(kept, diagonal - pull * row * row, divide(diagonal, stretch)),
            jnp.where(kept, mean - pull * moved * row, divide(mean, stretch)),
            remainder + pull * moved**2,
            clocks,
            jnp.maximum(left - time, 0),
            gain + jnp.where(moving, log_ratios[column], 0),
        )
        return (after, backlog.joined(place, row, pull, kept)), None

    def advance(carry: tuple[Array, _Race]) -> tuple[Array, _Race]:
        start = carry[1], Backlog.empty(PIVOTS_A_PASS, mixing.size, mixing.dtype)
        state, backlog = lax.scan(functools.partial(flip, carry[0]), start, places)[0]
        return backlog.applied(carry[0]), state

    clocks = stationary_clocks(for_clocks, mixing.size)
    left = jnp.full_like(given.remainder, _DURATION)
    start = given.inverse, _Race(jnp.uint32(0), large, *given[1:], clocks, left, 0 * left)
    inverse, end = lax.while_loop(lambda c: greatest(c[1].left > 0), advance, start)
    after = ConditionalPosterior(inverse, end.diagonal, end.mean, end.remainder)
    moved = after, jnp.where(end.large == first, mixing, other)
    accepted = log(for_test.uniform(1)[0, 0]) < (1 - power) * end.gain
    return choose_between(accepted, moved, carry)


def _log_logistic(x: Array, centre: Array | float, scale: float) -> Array:
    distance = jnp.abs(x - centre) / scale
    return -distance - 2 * special.softplus(-distance) - math.log(scale)
