"""Make `vmap` put its axis last, where a CPU's vector lanes can run across chains.

Code written for a trailing batch axis reads like code for one chain, since NumPy broadcasting
lines the batch axes up. Only sums need `axis=0`, and matrix products need `apply`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from bvsjax.numerics.elementary import dot

Function = TypeVar("Function", bound=Callable[..., object])
Tree = TypeVar("Tree")


def jit_broadcasting(function: Function) -> Function:
    """Compile a function whose arrays of different ranks broadcast, even if the user forbids it."""

    @functools.wraps(function)
    def allowing(*args: object, **named: object) -> object:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **named)

    return cast(Function, jax.jit(allowing))


def batch_last(function: Function) -> Function:
    """Turn a function of arrays with a trailing batch axis into an ordinary one.

    The result takes and returns arrays without that axis. Under `vmap` the whole batch goes
    through one call of `function`, in which a shared argument has a trailing axis of length 1.
    """
    broadcasting = jit_broadcasting(function)

    @custom_vmap
    def single(*args: object) -> object:
        return jax.tree.map(lambda x: x[..., 0], broadcasting(*jax.tree.map(_shared, args)))

    @single.def_vmap
    def batched(size: int, mapped: list[object], *args: object) -> tuple[object, object]:
        def last(x: Array, is_mapped: bool) -> Array:
            return jnp.moveaxis(x, 0, -1) if is_mapped else _shared(x)

        def first(x: Array) -> Array:
            return jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], size)), -1, 0)

        result = jax.tree.map(first, broadcasting(*jax.tree.map(last, list(args), mapped)))
        return result, jax.tree.map(lambda _: True, result)

    return cast(Function, functools.wraps(function)(jax.jit(single)))


@custom_vmap
def greatest(value: Array) -> Array:
    """Return the value itself, or under `vmap` the greatest in the batch.

    A loop whose length is the same for all need not choose between each one's old and new state.
    """
    return value


@greatest.def_vmap
def _greatest_of_batch(size: int, mapped: list[bool], values: Array) -> tuple[Array, bool]:
    return greatest(values.max(axis=0) if mapped[0] else values), False


def choose_between(condition: Array, first: Tree, second: Tree) -> Tree:
    """Return the first pytree if the condition holds, and else the second, without a branch."""
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def apply(matrix: Array, vectors: Array) -> Array:
    """Multiply (m, n, batch) by (n, batch). A shared matrix makes this one product."""
    if matrix.shape[-1] == 1:
        return dot(matrix[..., 0], vectors)
    return jnp.sum(matrix * vectors[None], axis=1)


def _shared(x: Array) -> Array:
    return x[..., None]
