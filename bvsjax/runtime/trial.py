"""Programs from the disk may load and still not run, so the first call of each is a trial."""

import threading
from collections.abc import Callable
from typing import Any

import jax

from bvsjax.numerics import jax_internals


def on_trial(loaded: dict[str, Any], afresh: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The same programs, each of which gives way to its namesake from `afresh` if it fails."""
    programs = (name for name, part in loaded.items() if isinstance(part, jax.stages.Compiled))
    return loaded | {name: _Trial(name, loaded[name], afresh) for name in programs}


class _Trial:
    def __init__(self, name: str, program: Any, afresh: Callable[[], dict[str, Any]]) -> None:
        self._name, self._program, self._turn = name, program, threading.Lock()
        self._afresh: Callable[[], dict[str, Any]] | None = afresh

    def __call__(self, *arguments: Any) -> Any:
        with self._turn:
            if self._afresh is not None:
                try:
                    return jax.block_until_ready(self._program(*self._spared(arguments)))
                except jax.errors.JaxRuntimeError as error:
                    if "RESOURCE_EXHAUSTED" in str(error):  # no fault of the file's
                        raise
                    self._program = self._afresh()[self._name]
                finally:
                    self._afresh = None  # it holds the data of the fit that loaded it
        return self._program(*arguments)

    def _spared(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """The arguments, with copies of those that a call uses up even when it fails."""

        def spare(donated: bool, leaf: Any) -> Any:
            if donated and isinstance(leaf, jax.Array):
                return jax.device_put(leaf, leaf.sharding, may_alias=False)
            return leaf

        leaves, structure = jax.tree.flatten(arguments)
        return jax.tree.unflatten(
            structure, map(spare, jax_internals.donated(self._program), leaves)
        )
