"""Every use of a part of JAX or XLA that is not documented. A test fails if one of them changes."""

from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load
from jax.extend.core import get_opaque_trace_state
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

# These make a CPU compile quickly. A release of XLA may know only some of them.
HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# These stop a CPU from dropping barriers before it fuses, and from sharing a loop among its cores.
LITERAL = {"xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner"}
THREAD_MARK = b"XLA"  # Linux shows this in the names of the CPU backend's threads


def is_traced(tree: object) -> bool:
    """Return whether any array in a pytree is being traced, and so has no value yet."""
    if isinstance(tree, dict):  # whose keys JAX might not be able to sort
        return any(map(is_traced, tree.values()))
    leaves = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, dict))
    return any(
        is_traced(x) if isinstance(x, dict) else isinstance(x, jax.core.Tracer) for x in leaves
    )


def trace_state() -> object:
    """Return a token that differs inside and outside `jit`, `vmap` or any other transformation."""
    return get_opaque_trace_state()


def varying_axes(leaves: list[Any]) -> frozenset[Any]:
    """Return the axes of `shard_map` along which it knows that some arrays may differ."""
    types = (jax.typeof(leaf) for leaf in leaves if isinstance(leaf, jax.core.Tracer))
    return frozenset[Any]().union(*(own.manual_axis_type.varying for own in types))


def unchecked_axes() -> AbstractContextManager[object]:
    """Stop `shard_map` from following those axes, as its own `check_vma=False` would."""
    setting: Any = jax.config._value_holders["check_vma"]
    return setting(False)


def settings() -> dict[str, object]:
    """Return all of JAX's settings by name, as this thread sees them."""
    return jax.config.values


def node_parts(node: PyTreeDef) -> tuple[type, object, list[PyTreeDef]]:
    """Return the type of a pytree's root (NoneType for a leaf), its static data and children."""
    kind, static = node.node_data() or (type(None), None)
    return kind, static, node.children()


def hides_constants(lowered_text: str) -> bool:
    """Return whether JAX has left large constants out of a program's text, as it can be set to."""
    return "jax.const" in lowered_text


def donated(program: Compiled) -> list[bool]:
    """Return whether a call uses up each leaf of its arguments."""
    return [about.donated for about in jax.tree.leaves(program.args_info)]


def backend_version(device: jax.Device) -> str:
    """Return the version of the compiler and the driver behind a device."""
    return device.client.platform_version


def load(parts: tuple[bytes, PyTreeDef, PyTreeDef], devices: list[jax.Device]) -> Compiled:
    """Turn what `serialize_executable.serialize` returned into a program for these devices."""
    return deserialize_and_load(*parts, backend=devices[0].client, execution_devices=devices)
