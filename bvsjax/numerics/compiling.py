"""Compile code that runs once, and so is not worth optimising."""

import contextlib
import functools
from typing import Any

import jax

_HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def compile_hastily(lowered: Any, on_cpu: bool) -> Any:
    """On a CPU this is several times as quick, and the code many times as slow."""
    return lowered.compile(_hasty_options() if on_cpu else None)


@functools.cache
def _hasty_options() -> dict[str, Any]:
    """Those that this XLA knows, found by compiling a program with nothing in it."""
    known, empty = {}, jax.jit(lambda: None).lower()
    for name, value in _HASTY.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            empty.compile({name: value})
            known[name] = value
    return known
