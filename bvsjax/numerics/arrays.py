"""The types of arrays and of records of them, and what differs between NumPy and JAX.

Compiling takes seconds, so small problems run the same arithmetic in NumPy.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

from bvsjax.numerics import elementary, special

OPTIONAL = {"optional": True}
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


def _either(host: Callable[..., Any], device: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda array: (host if on_host(array) else device)(array)


log = _either(np.log, elementary.log)  # of positive, finite numbers
log1p = _either(np.log1p, special.log1p)  # of finite numbers
exp = _either(np.exp, elementary.exp)  # of numbers that are at most 0
any_exp = _either(np.exp, special.exp)  # of numbers of either sign


def divide(top: SameArray | float, bottom: SameArray) -> SameArray:
    """Divide to within a rounding or two, even on a TPU."""
    return top / bottom if isinstance(bottom, _HOST) else elementary.divide(top, bottom)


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


def static(**options: Any) -> Any:
    """Declare a field of a `Pytree` that is part of its structure, and so is fixed under `jit`."""
    return dataclasses.field(metadata={"static": True}, **options)


def optional() -> Any:
    """Declare a last field that an earlier release lacked, which an identity ignores if empty."""
    return dataclasses.field(default=None, metadata=OPTIONAL)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Frozen:
    """Each subclass is a frozen dataclass, which like a `NamedTuple` is copied by `_replace`."""

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(cls, frozen=True, **options)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


class Pytree(Frozen):
    """Each subclass is also a JAX pytree, whose children are the fields that are not `static`."""

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_dataclass(cls)
