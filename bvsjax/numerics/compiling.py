"""How code is to be compiled: for an accelerator, in haste, for shared shapes, or not at all."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from bvsjax.numerics import jax_internals

_MOST_UNROLLED = 16

# This is true while a step is traced for an accelerator, where each branch and each loop of unknown
# length makes the host wait, and each turn of a loop is a launch. `jit` keeps the traces apart.
streamlined = jax.make_user_context(False)

Programs = dict[str, Any]  # compiled programs and the shapes of their results, by name
# A store takes a pytree that tells one piece of work from another, its devices, and the work.
Store = Callable[[object, list[jax.Device], Callable[[], Programs]], Programs]
_stores: list[Store] = [lambda _, __, make: make()]


def keep_always(store: Store) -> None:
    """Use this store for the rest of the process, except where `keeping` names another."""
    _stores[0] = store


@contextlib.contextmanager
def keeping(store: Store) -> Iterator[None]:
    """Use this store for a while, in every thread, since it returns only what would be made."""
    _stores.append(store)
    try:
        yield
    finally:
        _stores.remove(store)


def kept(about: object, devices: list[jax.Device], make: Callable[[], Programs]) -> Programs:
    """Return the programs that `make` compiles, or the same ones from a store that has them."""
    return present()(about, devices, make)


def present() -> Store:
    """Return the store that `kept` would ask now."""
    return _stores[-1]


def compile_hastily(lowered: jax.stages.Lowered, on_cpu: bool) -> jax.stages.Compiled:
    """Compile code that runs once. On a CPU this is several times as quick, and the code slow."""
    return lowered.compile(_hasty_options() if on_cpu else None)


def call_once(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function as one hasty program, where JAX would compile each of its operations."""
    traced = jax.jit(function).trace(*arguments)
    if len(traced.jaxpr.in_avals) > len(jax.tree.leaves(arguments)) or jax_internals.is_traced(
        traced.jaxpr.consts
    ):
        return function(*arguments)  # it uses values that some outer transformation is tracing
    return compile_hastily(traced.lower(), jax.default_backend() == "cpu")(*arguments)


@functools.cache
def _hasty_options() -> dict[str, str | bool]:
    """Return the hasty options that this XLA knows, by trying each on an empty program."""
    known, empty = {}, jax.jit(lambda: None).lower()
    for name, value in jax_internals.HASTY.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            empty.compile({name: value})
            known[name] = value
    return known


def unrolled(turns: int) -> bool:
    """Return whether a loop should be written out, so that its turns can share launches."""
    return streamlined.value and turns <= _MOST_UNROLLED


def rounded_up(count: int, least: int = 8) -> int:
    """Round a size up to one of a few, so that like problems share their compiled code.

    It becomes a multiple of an eighth of the power of 2 below it, or of `least` if that is greater.
    """
    step = max(least, 1 << max(count.bit_length() - 4, 0))
    return -(-count // step) * step
