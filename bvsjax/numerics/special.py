"""Special functions that are accurate on every device.

In float64, which no TPU has, most are JAX's own. In float32 they are built on `elementary`.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special
from jax.typing import ArrayLike

from bvsjax.numerics import elementary
from bvsjax.numerics.elementary import divide, log, log1p, polynomial

_EXPM1_SERIES = [1 / math.factorial(k) for k in range(1, 9)]
_SHIFT = 6  # from which Stirling's series is good to float32
# Laplace's continued fraction for Mills's ratio takes over from the power series here.
_FAR, _FRACTION_TERMS = 2.0, 26
_NORMAL_SERIES = [1 / math.prod(range(1, 2 * k + 2, 2)) for k in range(15)]

Function = Callable[..., Array]


def _or_else(theirs: Function) -> Callable[[Function], Function]:
    def decorate(ours: Function) -> Function:
        @functools.wraps(ours)
        def either(*arguments: ArrayLike) -> Array:
            return (ours if jnp.result_type(*arguments) == jnp.float32 else theirs)(*arguments)

        return either

    return decorate


@_or_else(jnp.exp)
def exp(x: Array) -> Array:
    """Return eˣ for any x, where `elementary.exp` takes only those of at most 0."""
    value = elementary.exp(jnp.minimum(x, 88))
    return jnp.where(x < 88, value, jnp.where(jnp.isnan(x), x, jnp.inf))


@_or_else(jnp.expm1)
def expm1(x: Array) -> Array:
    near = jnp.where(small := jnp.abs(x) < 0.5, x, 0)
    return jnp.where(small, near * polynomial(_EXPM1_SERIES, near), exp(x) - 1)


@_or_else(jax.nn.sigmoid)
def sigmoid(x: Array) -> Array:
    small = elementary.exp(-jnp.abs(x))
    return jnp.where(jnp.isnan(x), x, divide(jnp.where(x > 0, 1, small), 1 + small))


@_or_else(jax.nn.softplus)
def softplus(x: Array) -> Array:
    """Return log(1 + eˣ)."""
    positive = x > 0
    return jnp.where(positive, x, 0) + log1p(elementary.exp(jnp.where(positive, -x, x)))


def log_sigmoid(x: Array) -> Array:
    return -softplus(-x)


@_or_else(special.gammaln)
def log_gamma(x: Array) -> Array:
    """Return log Γ(x) for a positive x."""
    shifted = x + _SHIFT
    stirling = (shifted - 0.5) * log(shifted) - shifted + math.log(2 * math.pi) / 2
    return stirling + _stirling_rest(shifted) - sum(log(x + k) for k in range(_SHIFT))


@_or_else(special.betaln)
def log_beta(a: Array, b: Array) -> Array:
    """Return log B(a, b), without the cancellation of three `log_gamma` when one is far larger."""
    small, large = jnp.minimum(a, b), jnp.maximum(a, b)
    first, last = large + _SHIFT, large + small + _SHIFT
    rise = (first - 0.5) * log1p(divide(small, first)) + small * (log(last) - 1)
    rise += _stirling_rest(last) - _stirling_rest(first)
    return log_gamma(small) - rise + sum(log1p(divide(small, large + k)) for k in range(_SHIFT))


@_or_else(special.log_ndtr)
def log_ndtr(x: Array) -> Array:
    """Return the log of the standard normal distribution function."""
    inside = jnp.abs(x) < _FAR
    near, far = jnp.where(inside, x, 0), jnp.where(inside, _FAR, jnp.abs(x))
    central = 0.5 + exp(_log_density(near)) * near * polynomial(_NORMAL_SERIES, near * near)
    tail = _log_density(far) - log(mills_inverse(far, _FRACTION_TERMS))
    return jnp.where(inside, log(central), jnp.where(x < 0, tail, log1p(-elementary.exp(tail))))


def normal_log_odds(x: Array) -> Array:
    """Return the log odds that a standard normal is below x, from one evaluation of its tail."""
    size = jnp.abs(x)
    tail = ndtr(-jnp.minimum(size, 9))
    far = _log_density(size) - log(mills_inverse(jnp.maximum(size, 9), 12))
    return jnp.sign(-x) * jnp.where(size < 9, log(tail / (1 - tail)), far)


def mills_inverse(x: Array, terms: int) -> Array:
    """Return the normal density over its upper tail at a large x, by Laplace's fraction."""
    fraction = x
    for k in range(terms, 0, -1):
        fraction = x + (divide(k, fraction) if k < 4 else k / fraction)
    return fraction


@_or_else(lambda x: lax.erfc(-x / math.sqrt(2)) / 2)
def ndtr(x: Array) -> Array:
    return elementary.exp(log_ndtr(x))


@_or_else(special.ndtri)
def ndtri(share: Array) -> Array:
    """Return a normal quantile: JAX's own, mended by a Newton step in the nearer tail."""
    tail = jnp.minimum(share, 1 - share)
    rough = special.ndtri(tail)
    reached = log_ndtr(rough)
    better = rough - (reached - log(tail)) * exp(reached - _log_density(rough))
    return jnp.where(share < 0.5, better, -better)


def _log_density(x: Array) -> Array:
    return -(x * x + math.log(2 * math.pi)) / 2


def _stirling_rest(x: Array) -> Array:
    return polynomial([1 / 12, -1 / 360, 1 / 1260], 1 / (x * x)) / x
