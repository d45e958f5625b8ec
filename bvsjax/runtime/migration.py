"""Chains from a checkpoint of any format. In format 1 no kernel was guided."""

from typing import Any

import jax
import numpy as np

from bvsjax.kernels._walk import Walk


def saved_state(kernel: Any, like: Any, saved: dict[str, Any]) -> tuple[Any, bool]:
    """The chains' states, and whether the kernel must `adopt` them. `like` is one of its own."""
    leaves, old = saved["state"], "slots" not in saved
    if not (old and isinstance(kernel, Walk)):
        state = jax.tree.unflatten(jax.tree.structure(like), leaves)
        return state, old and hasattr(kernel, "adopt")
    # Its sweeps were laid out in another way, and will be made again.
    memory = None if like.memory is None else leaves[-1]
    pending, age = leaves[-2:] if memory is None else leaves[-3:-1]
    return like._make((np.asarray(leaves[0]), None, pending, age, memory, None, None)), True
