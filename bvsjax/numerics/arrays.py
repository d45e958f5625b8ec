"""The types of arrays, and the few operations that differ between NumPy and JAX.

Compiling takes seconds, so small problems run the same arithmetic in NumPy.
"""

import functools
import operator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

from bvsjax.numerics import elementary, special

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Marks: TypeAlias = NDArray[np.bool_]
Numeric: TypeAlias = np.ndarray | jax.Array  # for code that runs under NumPy or JAX
SameArray = TypeVar("SameArray", np.ndarray, jax.Array)  # returned as the kind that was given


def on_host(array: Any) -> bool:
    """Whether this is NumPy's array rather than JAX's."""
    return isinstance(array, np.ndarray | np.generic)


def namespace(array: Any) -> Any:
    """`numpy` or `jax.numpy`, whichever made the array."""
    return np if on_host(array) else jnp


def settle(array: Any) -> Any:
    """Have XLA store this array, rather than compute it again for each reader."""
    return array if on_host(array) else lax.optimization_barrier(array)


def log(array: Any) -> Any:
    """The logarithm of positive, finite numbers."""
    return np.log(array) if on_host(array) else elementary.log(array)


def log1p(array: Any) -> Any:
    """The logarithm of 1 more than some finite numbers."""
    return np.log1p(array) if on_host(array) else special.log1p(array)


def exp(array: Any) -> Any:
    """The exponential of numbers that are at most 0."""
    return np.exp(array) if on_host(array) else elementary.exp(array)


def divide(top: Any, bottom: Any) -> Any:
    """To a rounding or two, even on a TPU."""
    return top / bottom if on_host(bottom) else elementary.divide(top, bottom)


def any_exp(array: Any) -> Any:
    """The exponential of any numbers."""
    return np.exp(array) if on_host(array) else special.exp(array)


def log_total(logs: Any) -> Any:
    """SciPy's `logsumexp` over the first axis, without its third of a millisecond a call."""
    top = np.maximum(logs.max(axis=0), -1e29)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top).sum(axis=0))


def add_to_corner(array: Any, corner: Any) -> Any:
    """Add to the last rows and columns of `array`, which must not be used again."""
    margin = len(array) - len(corner)
    if on_host(array):
        array[margin:, margin:] += corner
        return array
    return array + jnp.pad(corner, ((margin, 0), (margin, 0), (0, 0)))


def combine(weights: Any, rows: Any) -> Any:
    """Σ weights[i] · rows[i], where both have a trailing batch axis."""
    if on_host(rows):
        return np.einsum("ib,i...b->...b", weights, rows)
    # XLA's CPU backend does not vectorise a reduction over a leading axis.
    return functools.reduce(operator.add, (w * row for w, row in zip(weights, rows, strict=True)))
