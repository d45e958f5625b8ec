"""Elementary functions that vectorise and are accurate on every device, and exact products.

XLA's CPU backend calls the C library for a float64 logarithm or cosine, one element at a time,
which also keeps the surrounding loop scalar. A TPU's float32 logarithm can be off by 4,030 units in
the last place, and its exponential and reciprocal by over 100, and we multiply them by the rows. So
these are polynomials, and in float32 a quotient is refined by a step of Newton's method.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_CHUNK, _RUN = 8, 32
# Each float has an integer of its size, its mantissa's bits, its exponent's bias, and 1/√2 in bits.
_FORMATS: dict[str, tuple[type, int, int, int]] = {
    "float64": (jnp.int64, 52, 1023, 0x3FE6A09E667F3BCD),
    "float32": (jnp.int32, 23, 127, 0x3F3504F3),
}
# This polynomial gives log(1 + x) / x, for a mantissa of 1 + x.
_LOG_FIT = np.polynomial.Chebyshev.interpolate(lambda x: np.log1p(x) / x, 9, [-0.293, 0.415])
_LOG_SERIES: list[Any] = _LOG_FIT.convert(kind=np.polynomial.Polynomial).coef.tolist()
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(16)]
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_EXP_SERIES = [1 / math.factorial(k) for k in range(13)]

take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def dot(left: Array, right: ArrayLike) -> Array:
    """Multiply matrices without the reduced precision that GPUs and TPUs default to."""
    return jnp.matmul(left, right, precision="highest")


def combine_rows(weights: Array, table: Array, rows: Array, count: Array | None = None) -> Array:
    """Return Σ weights[i] · table[rows[i]]. Where a weight is 0, its index may be out of range.

    If the weights after the first `count` are all 0, most of those are skipped.
    """

    # Written out, a chunk is one pass over the rows where they lie, with no copy of them.
    def add(total: Array, chunk: list[Array]) -> tuple[Array, None]:
        for weight, row in zip(*chunk, strict=True):
            total += weight * take(table, row, 0)
        return total, None

    padding = 0, -len(rows) % _CHUNK
    chunks = [jnp.pad(part, padding).reshape(-1, _CHUNK) for part in (weights, rows)]
    if count is None:
        return lax.scan(add, jnp.zeros_like(table[0]), chunks)[0]

    def add_chunk(turn: Array, total: Array) -> Array:
        return add(total, [take(part, turn, 0) for part in chunks])[0]

    return lax.fori_loop(jnp.int32(0), -(-count // _CHUNK), add_chunk, jnp.zeros_like(table[0]))


def total(values: Array) -> Array:
    """Return the sum of a vector, as a product, for which a CPU has no loops to compile."""
    return dot(values, np.ones(len(values), values.dtype))


def pick_out(table: Array, places: ArrayLike) -> Array:
    """Return `table[places]`, with the nearest entry for a place that is out of range."""
    return table.at[places].get(mode="clip", wrap_negative_indices=False)


def running_total(values: Array) -> Array:
    """Return the cumulative sums of finite values, by products, which a CPU does far quicker."""
    size = len(values)
    if size <= 4 * _RUN:
        return dot(values, np.triu(np.ones((size, size), values.dtype)))
    runs = jnp.pad(values, (0, -size % _RUN)).reshape(-1, _RUN)
    runs = dot(runs, np.triu(np.ones((_RUN, _RUN), values.dtype)))
    before = jnp.pad(running_total(runs[:-1, -1]), (1, 0))
    return (runs + before[:, None]).ravel()[:size]


def divide(top: Array | float, bottom: Array) -> Array:
    """Return the quotient, to within a rounding or two."""
    rough = top / bottom
    if rough.dtype != jnp.float32:
        return rough
    better = rough + (top - rough * bottom) / bottom
    return jnp.where(jnp.isfinite(better), better, rough)


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return the logarithm of a positive, finite, normal number. Other inputs give garbage."""
    # Split x into 2^exponent and a mantissa in [1/√2, √2), where the series are short.
    kind, shift, bias, root_half = _FORMATS[x.dtype.name]
    bits = lax.bitcast_convert_type(x, kind)
    high = lax.shift_right_logical(bits - root_half + (bias << shift), kind(shift))
    mantissa = lax.bitcast_convert_type(bits - ((high - bias) << shift), x.dtype)
    exponent = (high.astype(jnp.int32) - bias).astype(x.dtype)
    return exponent * math.log(2) + _log_over(mantissa, 1.0)


def safe_log(x: Array) -> Array:
    """Return the logarithm of any number that is not negative, including 0 and infinity."""
    small = x < jnp.finfo(x.dtype).tiny
    return jnp.where(small, -jnp.inf, jnp.where(x < jnp.inf, log(jnp.where(small, 1, x)), x))


def log_one_to_two(x: Array) -> Array:
    """Return log x from 1 to 2. It needs no exponent, for which XLA would compute x twice."""
    return math.log(2) / 2 + _log_over(x, math.sqrt(2))


def log1p_of_fraction(x: Array) -> Array:
    """Return log(1 + x) for x from 0 to 1, to the full precision of a small x."""
    ratio = divide(x, 2 + x)
    return ratio * polynomial(_ATANH_SERIES[: 16 if x.dtype == jnp.float64 else 7], ratio * ratio)


def log1p(x: Array) -> Array:
    """Return log(1 + x), for a caller that will multiply it by up to about a million."""
    if x.dtype == jnp.float64:
        return log(1 + x)
    # In float32 the rounding of 1 + x would then swamp the result.
    near = jnp.abs(x) < 0.29
    return jnp.where(near, _log1p_near(jnp.where(near, x, 0)), safe_log(1 + x))


@jax.custom_jvp
def exp(x: Array) -> Array:
    """Return eˣ for x of at most 0, to within a few roundings of x, or 0 if it underflows."""
    kind, shift, bias, _ = _FORMATS[x.dtype.name]
    whole = jnp.floor(x * math.log2(math.e) + 0.5)
    # Adding this rounds to a whole number, and leaves it, as a biased exponent, in the lowest bits.
    exponent = lax.bitcast_convert_type(whole + (1.5 * 2**shift + bias), kind) << shift
    value = polynomial(_EXP_SERIES[: 13 if shift > 23 else 8], x - whole * math.log(2))
    return jnp.where(x > -0.684 * bias, value * lax.bitcast_convert_type(exponent, x.dtype), 0)


# The bit patterns hide the derivatives from JAX.
log.defjvps(lambda change, _, x: change / x)
exp.defjvps(lambda change, value, _: change * value)


def cos_turns(turns: Array) -> Array:
    """Return cos(2π · turns) for turns in [-1/4, 1]."""
    angle = 2 * math.pi * (jnp.abs(jnp.abs(turns) - 0.5) - 0.25)
    return angle * polynomial(_SINE_SERIES, angle * angle)


def _log_over(x: Array, centre: float) -> Array:
    """Return log(x / centre), for x within a factor of √2 of the centre."""
    if x.dtype != jnp.float64:
        return _log1p_near((x - centre) * (1 / centre))
    ratio = (x - centre) / (x + centre)
    return ratio * polynomial(_ATANH_SERIES[:10], ratio * ratio)


def _log1p_near(x: Array) -> Array:
    return x * polynomial(_LOG_SERIES, x)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluate a polynomial, given from its constant up, with no loop to compile."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
