"""The random numbers of all the visits of a step, drawn at once.

XLA repeats a cheap calculation for each of its readers, and so would compile the generator a dozen
times if it ran inside the loop over visits.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._jump.quadratic import NormalApproximation
from bvsjax.numerics import special
from bvsjax.numerics.elementary import log, pick_out
from bvsjax.numerics.variates import Source, box_muller

# The shares of the coefficients' moves that are random walks, that scale the noise, and that move
# any dispersion instead.
_WALKS, _SCALINGS, _DISPERSIONS = 0.12, 0.08, 0.3
_CHOICES = 7


class Luck(NamedTuple):
    """What one visit needs."""

    which: Array  # a uniform, to choose the term to put in
    log_test: Array
    wild: Array  # a uniform, to decide whether its noise is widened
    # A move of the coefficients takes the noise to kept · noise + share · fresh.
    kept: Array
    share: Array
    # Its log ratio is pull times the growth in the noise's squares, plus log_growth a dimension.
    pull: Array
    log_growth: Array
    stride: Array  # the change in the log of the dispersion
    fresh: Array


class StepVariates(NamedTuple):
    """Every visit's numbers, along the first axis."""

    numbers: Array
    normals: Array

    @classmethod
    def of(
        cls, source: Source, quadratic: NormalApproximation, turns: int, size: int, dispersed: bool
    ) -> tuple["StepVariates", Array]:
        """Draw for noise of this size. Also returns uniforms, one for each column and one more."""
        width, columns = 2 * (size + 1) + _CHOICES, quadratic.cross.size + 1
        uniform = quadratic.stored(source.uniform(turns * width + columns)[:, 0])
        table = uniform[columns:].reshape(turns, width)
        normals = quadratic.stored(box_muller(*jnp.split(table[:, _CHOICES:], 2, axis=1))[0])
        which, test, wild, length, kind, other, far = table[:, :_CHOICES].T
        dispersing = (other < _DISPERSIONS) & dispersed
        walking, scaling = kind < _WALKS, kind > 1 - _SCALINGS
        share = jnp.minimum(quadratic.reach * length / (1 - length), 1)
        log_growth = jnp.where(scaling & ~dispersing, far * normals[:, -1], 0)
        usual = ~(dispersing | walking | scaling)
        kept = jnp.where(usual, jnp.sqrt(1 - share * share), special.exp(log_growth))
        share = jnp.where(usual, share, jnp.where(walking & ~dispersing, far * share, 0))
        stride = jnp.where(far < 0.2, 1, quadratic.dispersion_step) * dispersing.astype(far.dtype)
        pull, stride = usual.astype(share.dtype) / 2, stride * normals[:, -1]
        numbers = [which, log(test), wild, kept, share, pull, log_growth, stride]  # as in `Luck`
        return cls(jnp.stack(numbers, axis=1), normals), uniform[:columns]

    def at(self, turn: Array) -> Luck:
        """Return the numbers of one visit."""
        return Luck._make([*pick_out(self.numbers, turn), pick_out(self.normals, turn)[:-1]])


def log_density(sums: Array, count: Array, wildness: Array) -> Array:
    """Return the log density of `count` entering columns' noise, from its sum and its squares'.

    `wildness` holds the chance that the noise is not standard, and then its mean and deviation.
    """
    (first, second), (wild, mean, deviation) = sums, wildness
    shifted = (second - mean * (2 * first - count * mean)) / deviation**2
    odds = log(wild / (1 - wild)) - count * log(deviation) + (second - shifted) / 2
    value = log(1 - wild) + special.softplus(odds) - (second + count * math.log(2 * math.pi)) / 2
    return jnp.where(count > 0, value, 0)
