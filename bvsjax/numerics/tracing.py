"""Let work that belongs on the host, or to one device, be called under JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from bvsjax.errors import InputError
from bvsjax.numerics import jax_internals


def refuse_traced(name: str, arguments: object, remedy: str = "") -> None:
    """Refuse a call that needs its arguments' values, if JAX is tracing any of them."""
    if jax_internals.is_traced(arguments):
        raise InputError(
            f"{name} works on the host, so it cannot take values that JAX is tracing. Call it "
            f"outside jit, vmap, scan and grad{remedy}."
        )


def check_x64(tree: object) -> None:
    """Refuse arrays in float64 while JAX would round whatever is made from them."""
    wide = (
        getattr(leaf, "dtype", None) == np.float64
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array)
    )
    if jax.dtypes.canonicalize_dtype(float) != np.float64 and any(wide):
        raise InputError(
            "This kernel is in float64, and JAX's 64-bit mode is off. Use it within "
            "jax.enable_x64(True), or build it outside that for float32."
        )


def call_on_host(name: str, function: Callable[[Any], Any], arguments: Any, like: Any) -> Any:
    """Call a NumPy function on a pytree when the program runs. It must return a pytree `like` this.

    Arrays cross as 32-bit words, since the thread that makes the call may have 64 bits turned off.
    """
    leaves, structure = jax.tree.flatten(arguments)
    traced = [place for place, leaf in enumerate(leaves) if jax_internals.is_traced(leaf)]
    kinds, fixed = [leaves[place].dtype for place in traced], dict(enumerate(leaves))
    wanted, outline = jax.tree.leaves(like), cast(Any, jax.tree.structure(like))
    for place in traced:
        del fixed[place]

    def call(*words: Any) -> list[np.ndarray]:
        given = (
            _from_words(np.asarray(part), kind) for part, kind in zip(words, kinds, strict=True)
        )
        values = fixed | dict(zip(traced, given, strict=True))
        found = function(jax.tree.unflatten(structure, [values[k] for k in sorted(values)]))
        parts, shape = jax.tree.flatten(found)
        if shape != outline or [*map(np.shape, parts)] != [*map(np.shape, wanted)]:
            raise InputError(
                f"The shapes that {name} returns depend on these values, as they do if a weight is "
                "0. Call it outside jit and vmap."
            )
        return [_to_words(np.asarray(x, own.dtype)) for x, own in zip(parts, wanted, strict=True)]

    @jax.custom_jvp
    def crossing(*values: jax.Array) -> list[jax.Array]:
        shapes = [jax.ShapeDtypeStruct((w := _to_words(own)).shape, w.dtype) for own in wanted]
        found = jax.pure_callback(call, shapes, *map(_to_words, values), vmap_method="sequential")
        return [_from_words(part, own.dtype) for part, own in zip(found, wanted, strict=True)]

    @crossing.defjvp
    def refuse(*_: object) -> Any:
        raise InputError(f"{name} works on the host, so it cannot be differentiated.")

    return jax.tree.unflatten(outline, on_any_mesh(crossing)(*(leaves[place] for place in traced)))


def on_any_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function that knows nothing of devices be called in `shard_map` or on an explicit mesh.

    Both would otherwise want to be told how each loop's carry and each lookup is sharded.
    """

    @functools.wraps(function)
    def anywhere(*args: object) -> object:
        leaves, whole = jax.tree.leaves(args), PartitionSpec()
        if varying := jax_internals.varying_axes(leaves):

            def vary(part: jax.Array) -> jax.Array:
                lacking = varying - jax_internals.varying_axes([part])
                return lax.pcast(part, tuple(sorted(lacking)), to="varying")

            return jax.tree.map(vary, _unchecked(function)(*args))
        meshes = [jax.sharding.get_abstract_mesh()]
        meshes += (jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, jax.Array))
        if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
            return function(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(
                *args
            )

    return anywhere


def _unchecked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a function from `shard_map`'s checks, even when `vmap` later traces it again."""

    @jax.jit
    def untyped(*args: object) -> object:
        return function(*jax.tree.map(_passed_on, args))

    @custom_vmap
    def hidden(*args: object) -> object:
        with jax_internals.unchecked_axes():
            return untyped(*args)

    @hidden.def_vmap
    def batched(size: int, mapped: list[object], *args: object) -> tuple[object, object]:
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        result = _unchecked(jax.vmap(function, axes, axis_size=size))(*args)
        return result, jax.tree.map(lambda _: True, result)

    return hidden


def _passed_on(part: jax.Array) -> jax.Array:
    """Make an argument lose its axes of `shard_map`, which it keeps until its first use."""
    is_key = jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key)
    return part if is_key else lax.select(True, part, part)


def _to_words(array: Any) -> Any:
    if array.dtype.itemsize != 8:
        return array
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array[..., None]).view(np.uint32)
    return lax.bitcast_convert_type(array, np.uint32)


def _from_words(words: Any, dtype: np.dtype) -> Any:
    if dtype.itemsize != 8:
        return words
    if isinstance(words, np.ndarray):
        return np.ascontiguousarray(words).view(dtype)[..., 0]
    return lax.bitcast_convert_type(words, dtype)
