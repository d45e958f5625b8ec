"""The compiled part of a run: a group of chains, a block of steps, and their sums."""

import collections
import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from bvsjax.kernels._shared.contract import Info, Kernel, State
from bvsjax.numerics.arrays import log, namespace
from bvsjax.numerics.compiling import streamlined
from bvsjax.numerics.elementary import take
from bvsjax.numerics.variates import fold_in
from bvsjax.runtime.chains import replicates

AXIS = "chains"
BY_CHAIN = PartitionSpec(AXIS)
BY_SLOT = PartitionSpec(None, AXIS)
SHARED = PartitionSpec()

# The most steps in a block. An accelerator takes them in runs of a fixed length.
LENGTH, RUN = 256, 16
# A step's slot is where its draw is kept, or one of these.
DISCARD, SKIP = -1, -2

Arrays = dict[str, Any]  # NumPy's, JAX's, or only their shapes
Carry = tuple[State, Arrays, Arrays | None]  # the state, the kept draws, and the sums if any

# A negative index is taken as 0.
_put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


class Schedule(NamedTuple):
    """The steps of one block. Blocks of every length share one compilation, by skipping."""

    number: np.ndarray  # (LENGTH,) uint32: counted from the start of the run, to derive keys
    slot: np.ndarray  # (LENGTH,) int32


@functools.partial(jax.jit, static_argnames=("mesh", "reseeds"))
def start(
    kernel: Any, key: Array, superchain: Array, chain: Array, *, mesh: Mesh, reseeds: bool
) -> State:
    """Return the first state of each chain. The chains of a superchain start alike."""

    def one(kernel: Any, key: Array, superchain: Array, chain: Array) -> State:
        words = fold_in(key, superchain)
        state = kernel.init(_as_key(words))
        return kernel.reseed(_as_key(fold_in(words, ~chain)), state) if reseeds else state

    specs = SHARED, SHARED, BY_CHAIN, BY_CHAIN
    each = _sharded(jax.vmap(one, (None, None, 0, 0)), mesh, specs, BY_CHAIN)
    return each(kernel, key, superchain, chain)


@functools.partial(jax.jit, static_argnames=("mesh", "axis"), donate_argnames=("kept", "sums"))
def advance(
    kernel: Kernel,
    key: Array,
    chain: Array,
    state: State,
    kept: Arrays,
    sums: Arrays | None,
    schedule: Schedule,
    *,
    mesh: Mesh,
    axis: int,
) -> tuple[State, Arrays, Arrays]:
    """Take some steps. Returns the new state, the kept draws and each chain's weighted sums.

    Given `sums` to add to, it is laid out for an accelerator, and never makes the host wait.
    Inside the loop the chains lie along `axis`. The last is the one that XLA vectorises.
    """
    carried = BY_CHAIN, BY_SLOT, BY_CHAIN
    inputs = SHARED, SHARED, BY_CHAIN, carried, SHARED
    steps = _sharded(functools.partial(_advance, axis), mesh, inputs, carried)
    with contextlib.nullcontext() if sums is None else streamlined(True):
        return steps(kernel, key, chain, (state, kept, sums), schedule)


@functools.partial(jax.jit, static_argnames="mesh")
def refresh(kernel: Any, state: State, *, mesh: Mesh) -> State:
    """Do the rare work that a streamlined step leaves out."""
    each = jax.vmap(type(kernel).refreshed, (None, 0))
    return _sharded(each, mesh, (SHARED, BY_CHAIN), BY_CHAIN)(kernel, state)


@functools.partial(jax.jit, static_argnames="mesh")
def pool(sums: Arrays, members: Array, *, mesh: Mesh) -> Arrays:
    """Pool each device's sums by replicate."""
    with jax.numpy_rank_promotion("allow"):
        return _sharded(replicates.pool, mesh, (BY_CHAIN, BY_CHAIN), BY_CHAIN)(sums, members)


@jax.jit
def adopt(kernel: Any, state: State) -> State:
    """Convert each chain's state for a kernel whose slots or guidance have changed."""
    return jax.vmap(kernel.adopt)(state)


@jax.jit
def describe(kernel: Kernel, key: Array) -> tuple[State, Arrays, Arrays]:
    """Return one chain's state, draw and sums, so that `jax.eval_shape` can find their shapes."""
    state, info = kernel.step(_as_key(key), kernel.init(_as_key(key)))
    return state, drawn(state, info), _add(None, state, info)


def _advance(
    axis: int, kernel: Kernel, key: Array, chain: Array, carry: Carry, schedule: Schedule
) -> Carry:
    state, kept, sums = carry
    fixed = sums is not None

    def move(words: Array, state: State, sums: Arrays | None, active: Array) -> Carry:
        after, info = kernel.step(_as_key(words), state)
        draw = drawn(after, info)
        if fixed:  # a step that is to be skipped is taken, and has no effect
            after = jax.tree.map(functools.partial(jnp.where, active), after, state)
            info = info._replace(weight=jnp.where(active, info.weight, 0))
        return after, draw, _add(sums, after, info)

    def keep(kept: Arrays, draw: Arrays, slot: Array) -> Arrays:
        draw = _move_axis(draw, axis, 0)
        if fixed:
            draw = {k: jnp.where(slot >= 0, draw[k], take(kept[k], slot, 0)) for k in kept}
        return {name: _put(kept[name], draw[name], slot, 0) for name in kept}

    def step(turn: Array, carry: Carry) -> Carry:
        (state, kept, sums), slot = carry, schedule.slot[turn]
        # Threefry's streams are independent for any distinct keys, even consecutive ones.
        words = key[:, None] + jnp.stack(jnp.broadcast_arrays(chain, schedule.number[turn]))
        each = jax.vmap(move, in_axes=(-1, axis, axis, None), out_axes=axis)
        state, draw, sums = each(words, state, sums, slot != SKIP)
        if fixed:
            return state, keep(kept, draw, slot), sums
        return state, lax.cond(slot >= 0, keep, lambda kept, *_: kept, kept, draw, slot), sums

    if sums is None:
        likes = jax.eval_shape(describe, kernel, key)[2].items()
        sums = {name: jnp.zeros((len(chain), *like.shape), like.dtype) for name, like in likes}
    state, sums = _move_axis((state, sums), 0, axis)
    length = len(schedule.slot) if fixed else jnp.sum(schedule.slot != SKIP, dtype=jnp.int32)
    first = 0 if fixed else jnp.int32(0)
    state, kept, sums = lax.fori_loop(first, length, step, (state, kept, sums))
    return _move_axis(state, axis, 0), kept, _move_axis(sums, axis, 0)


def spread(mesh: Mesh, spec: PartitionSpec) -> Sharding:
    """Return a sharding. One device gets no mesh, as that would make JAX trace everything anew."""
    if mesh.size > 1:
        return NamedSharding(mesh, spec)
    single = getattr(jax.sharding, "make_single_device_sharding", None)  # in later versions
    return (single or jax.sharding.SingleDeviceSharding)(mesh.devices.flat[0])


def _sharded(function: Callable, mesh: Mesh, inputs: tuple, outputs: object) -> Callable:
    if mesh.size == 1:  # so that the kernel's traces from `describe` are used again
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def drawn(state: State, info: Info) -> Arrays:
    """Return what is kept of a step."""
    return {"included": state.included, "weight": info.weight, **(info.draw or {})}


def _add(sums: Arrays | None, state: State, info: Info) -> Arrays:
    """Add one step to one chain's sums."""
    before = collections.defaultdict(lambda: jnp.zeros_like(info.weight), sums or {})
    weight, included = info.weight, state.included
    sizes = jnp.arange(included.size + 1, dtype=jnp.int32)
    terms = {
        "weight": weight,
        "inclusion": weight * info.inclusion,
        "frequency": jnp.where(included, weight, 0),
        "size": jnp.where(sizes == jnp.sum(included, dtype=jnp.int32), weight, 0),
    }
    after = {name: before[name] + term for name, term in terms.items()}
    # Welford's update: in float32 a plain sum of squares would lose a small variance.
    share = jnp.where(weight > 0, weight / after["weight"], 0)
    for name, (value, variance) in moments(info).items():
        gap = value - before[f"{name}_mean"]
        spread = weight * ((1 - share) * gap**2 + variance)
        after[f"{name}_mean"] = before[f"{name}_mean"] + share * gap
        after[f"{name}_spread"] = before[f"{name}_spread"] + spread
    return after


def moments(info: Info) -> dict[str, tuple[Array, Array | int]]:
    """Return what the verdict follows besides the model, as vectors with any variances."""
    found: dict[str, tuple[Array, Array | int]] = {}
    if info.coef_mean is not None and info.coef_variance is not None:
        found["coef"] = info.coef_mean, info.coef_variance
    for name, transform in (("level", operator.pos), ("variance", _log)):
        value = (info.draw or {}).get(name)
        alike = info.weight.shape, info.weight.dtype
        if value is not None and (value.shape, value.dtype) == alike:
            found[name] = transform(value)[..., None], 0
    return found


def _log(variance: Array) -> Array:
    return log(namespace(variance).maximum(variance, jnp.finfo(variance.dtype).tiny))


def _move_axis(tree: Any, source: int, destination: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)


def _as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")
