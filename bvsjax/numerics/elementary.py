"""Elementary functions that vectorise, and products at full precision.

XLA's CPU backend calls the C library for a float64 logarithm or cosine, one element at a time,
which also keeps the surrounding loop scalar. These polynomial forms stay in vector registers.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

_CHUNK = 8
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_EXP_SERIES = [1 / math.factorial(k) for k in range(13)]
# Adding this rounds to a whole number, and leaves it, as a biased exponent, in the lowest bits.
_ROUNDER = 1.5 * 2**52 + 1023

take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def dot(left: Array, right: Array) -> Array:
    """Multiply matrices without the reduced precision that GPUs and TPUs default to."""
    return jnp.matmul(left, right, precision="highest")


def combine_rows(weights: Array, table: Array, rows: Array) -> Array:
    """Σ weights[i] · table[rows[i]]. Where a weight is 0, the index may be out of range."""

    # Written out, a chunk is one pass over the rows where they lie, with no copy of them.
    def add(total: Array, chunk: list[Array]) -> tuple[Array, None]:
        for weight, row in zip(*chunk, strict=True):
            total += weight * take(table, row, 0)
        return total, None

    padding = 0, -len(rows) % _CHUNK
    chunks = [jnp.pad(part, padding).reshape(-1, _CHUNK) for part in (weights, rows)]
    return lax.scan(add, jnp.zeros_like(table[0]), chunks)[0]


@jax.custom_jvp
def log(x: Array) -> Array:
    """Natural logarithm of a positive, finite, normal number. Other inputs give garbage."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split x into 2^exponent and a mantissa in [1/√2, √2), where the atanh series is short.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    high = lax.shift_right_logical(bits - _ROOT_HALF_BITS + (1023 << 52), jnp.int64(52))
    mantissa = lax.bitcast_convert_type(bits - ((high - 1023) << 52), jnp.float64)
    exponent = (high.astype(jnp.int32) - 1023).astype(jnp.float64)
    return exponent * math.log(2) + _log_over(mantissa, 1.0)


def log_one_to_two(x: Array) -> Array:
    """`log` between 1 and 2. It needs no exponent, for which XLA would compute x a second time."""
    return math.log(2) / 2 + _log_over(x, math.sqrt(2))


def log1p(x: Array) -> Array:
    """log(1 + x), for a caller that will multiply it by up to about a million."""
    # In float32 the rounding of 1 + x would then swamp the result.
    return log(1 + x) if x.dtype == jnp.float64 else jnp.log1p(x)


@jax.custom_jvp
def exp(x: Array) -> Array:
    """The exponential of a number that is at most 0, to a few roundings of x, and 0 below −700."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    whole = jnp.floor(x * math.log2(math.e) + 0.5)
    exponent = lax.bitcast_convert_type(whole + _ROUNDER, jnp.int64) << 52
    value = _polynomial(_EXP_SERIES, x - whole * math.log(2))
    return jnp.where(x > -700, value * lax.bitcast_convert_type(exponent, jnp.float64), 0)


# The bit patterns hide the derivatives from JAX.
log.defjvps(lambda change, _, x: change / x)
exp.defjvps(lambda change, value, _: change * value)


def cos_turns(turns: Array) -> Array:
    """cos(2π · turns) for turns in [-1/4, 1]."""
    angle = 2 * math.pi * (jnp.abs(jnp.abs(turns) - 0.5) - 0.25)
    return angle * _polynomial(_SINE_SERIES, angle * angle)


def _log_over(x: Array, centre: float) -> Array:
    """log(x / centre), for x within a factor of √2 of it."""
    ratio = (x - centre) / (x + centre)
    return ratio * _polynomial(_ATANH_SERIES, ratio * ratio)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
