"""The types of arrays, and the few operations that differ between NumPy and JAX.

Compiling takes seconds, so small problems run the same arithmetic in NumPy.
"""

import functools
import operator
from collections.abc import Iterator
from types import ModuleType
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
Models: TypeAlias = Marks  # a mark for each term, on the last axis
Numeric: TypeAlias = np.ndarray | jax.Array  # for code that runs under NumPy or JAX
SameArray = TypeVar("SameArray", np.ndarray, jax.Array)  # returned as the kind that was given
_HOST = np.ndarray, np.generic


def spans(count: int, length: int) -> Iterator[slice]:
    """Cut `count` places into slices of some length, which is taken to be at least 1."""
    length = max(length, 1)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def on_host(array: object) -> bool:
    """Return whether this is NumPy's array rather than JAX's."""
    return isinstance(array, _HOST)


def namespace(array: object) -> ModuleType:
    """Return `numpy` or `jax.numpy`, whichever made the array."""
    return np if on_host(array) else jnp


def settle(array: SameArray) -> SameArray:
    """Have XLA store this array, rather than compute it again for each reader."""
    return array if isinstance(array, _HOST) else lax.optimization_barrier(array)


def log(array: SameArray) -> SameArray:
    """Return the logarithm of positive, finite numbers."""
    return np.log(array) if isinstance(array, _HOST) else elementary.log(array)


def log1p(array: SameArray) -> SameArray:
    """Return log(1 + x) for finite numbers."""
    return np.log1p(array) if isinstance(array, _HOST) else special.log1p(array)


def exp(array: SameArray) -> SameArray:
    """Return the exponential of numbers that are at most 0."""
    return np.exp(array) if isinstance(array, _HOST) else elementary.exp(array)


def divide(top: SameArray | float, bottom: SameArray) -> SameArray:
    """Divide to within a rounding or two, even on a TPU."""
    return top / bottom if isinstance(bottom, _HOST) else elementary.divide(top, bottom)


def any_exp(array: SameArray) -> SameArray:
    """Return the exponential of numbers of either sign."""
    return np.exp(array) if isinstance(array, _HOST) else special.exp(array)


def log_total(logs: Floats) -> Any:
    """Take `logsumexp` over the first axis, without SciPy's third of a millisecond a call."""
    top = np.maximum(logs.max(axis=0), -1e29)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top).sum(axis=0))


def add_to_corner(array: SameArray, corner: SameArray) -> SameArray:
    """Add to the last rows and columns of `array`, which must not be used again."""
    margin = len(array) - len(corner)
    if isinstance(array, _HOST):
        array[margin:, margin:] += corner
        return array
    return array + jnp.pad(corner, ((margin, 0), (margin, 0), (0, 0)))


def combine(weights: SameArray, rows: SameArray) -> SameArray:
    """Return Σ weights[i] · rows[i], where both have a trailing batch axis."""
    if on_host(rows):
        return np.einsum("ib,i...b->...b", weights, rows)
    # XLA's CPU backend does not vectorise a reduction over a leading axis.
    return functools.reduce(operator.add, (w * row for w, row in zip(weights, rows, strict=True)))
