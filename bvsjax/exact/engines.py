"""Run the subtrees of a block of heads: in NumPy, or compiled on a device.

Both return `Leaves` with a leading axis of groups, padded with heads of no weight, and then the
block's weight in each place of a group, over the exponential of its highest `top`.
"""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvsjax.evidence.bayes_factor import POSSIBLE
from bvsjax.evidence.g_mixtures import Splines
from bvsjax.exact.host_tree import HostTree
from bvsjax.exact.tree import RUN, Leaves, Roots, Tail, grow
from bvsjax.model.problem import Tree
from bvsjax.numerics import jax_internals
from bvsjax.numerics.arrays import Floats, Numeric
from bvsjax.numerics.compiling import Programs, kept
from bvsjax.numerics.elementary import exp

_COMPILING = threading.Lock()
# A group on the host has enough leaves to hide Python's overhead, and few enough to stay in cache.
_HOST_LEAVES = 2**18
_SPLINE_SIZES = 64


class HostEngine:
    """Grows subtrees in NumPy, with nothing to compile. The next call overwrites its result."""

    def __init__(self, tail: Tail, dtype: np.dtype) -> None:
        self._dtype, self._leaves = dtype, len(tail.kind)
        self._width = max(_HOST_LEAVES // self._leaves, 1)
        self._tail, self._logs, self._room = cast(tail, dtype), np.empty(0, dtype), 0

    def __call__(self, roots: Roots) -> tuple[Leaves, Floats]:
        heads, multiple = len(roots.score), -(-RUN // self._leaves)
        groups = -(-heads // self._width)
        width = -(-heads // (groups * multiple)) * multiple
        padded = _pad(cast(roots, self._dtype), groups * width - heads)
        if self._room < width:
            self._room = min(2 * width, self._width)
            self._tree = HostTree(self._tail, self._dtype, self._room)
        if len(self._logs) < (count := groups * width * self._leaves):
            self._logs = np.empty(count, self._dtype)
        logs, parts = self._logs[:count].reshape(groups, -1), []
        total, top = np.zeros_like(logs[0]), POSSIBLE
        for group in range(groups):
            mine = Roots(*(part[..., group * width : (group + 1) * width] for part in padded))
            # As on a device, the sums of impossible models may overflow on their way to weight 0.
            with np.errstate(over="ignore"):
                np.setbufsize(32)  # until the end of this block; or NumPy would copy short rows
                leaves, weights = self._tree.grow(mine, logs[group], top)
            if group and leaves.top > top:
                total *= np.exp(top - leaves.top)
            total += weights
            top = float(leaves.top)
            parts.append(leaves._replace(logs=logs[0, :0]))  # the logs are stacked already
        return jax.tree.map(lambda *each: np.stack(each), *parts)._replace(logs=logs), total


class DeviceEngine:
    """Loops over groups of `width` heads. What it returns is overwritten by the next call."""

    def __init__(
        self, tail: Tail, dtype: np.dtype, device: jax.Device, groups: int, width: int
    ) -> None:
        self._dtype, self._device, self._shape = dtype, device, (groups, width)
        self._buffers: Leaves | None = None
        with jax.enable_x64(dtype == np.float64):
            self._tail = jax.device_put(cast(_in_few_shapes(tail), dtype), device)

    def __call__(self, roots: Roots) -> tuple[Leaves, Floats]:
        (groups, width), heads = self._shape, len(roots.score)
        used = -(-heads // width)
        padded = _pad(cast(roots, self._dtype), groups * width - heads)
        grouped = Roots(*(np.moveaxis(a.reshape(*a.shape[:-1], groups, -1), -2, 0) for a in padded))
        with jax.enable_x64(self._dtype == np.float64):  # the setting belongs to a thread
            arguments = self._tail, grouped, np.int32(used)
            if self._buffers is None:
                made = kept(("subtrees", arguments), [self._device], lambda: self._make(*arguments))
                self._run, self._buffers = made["run"], self._zeros(made["like"])
            self._buffers, weights = self._run(self._buffers, *arguments)
        return jax.tree.map(lambda x: np.asarray(x)[:used], self._buffers), np.asarray(weights)

    def _make(self, tail: Tail, grouped: Roots, used: np.int32) -> Programs:
        like = jax.eval_shape(_grow, tail, Roots(*(part[0] for part in grouped)))[0]
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
        run = _on_cpu if self._device.platform == "cpu" else grow_groups
        with _COMPILING:  # so that the other threads find it in JAX's cache
            compiled = run.lower(self._zeros(like), tail, grouped, used).compile()
        return {"run": compiled, "like": like}

    def _zeros(self, like: Leaves) -> Leaves:
        zeros = jax.tree.map(lambda x: np.zeros((self._shape[0], *x.shape), x.dtype), like)
        return jax.device_put(zeros, self._device)


@functools.partial(jax.jit, inline=True)
def _grow(tail: Tail, roots: Roots) -> tuple[Leaves, Array]:
    with jax.numpy_rank_promotion("allow"):
        return grow(tail, roots)


def _grow_groups(buffers: Leaves, tail: Tail, roots: Roots, used: Array) -> tuple[Leaves, Array]:
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False)

    def step(group: Array, carry: tuple[Leaves, Array, Array]) -> tuple[Leaves, Array, Array]:
        buffers, total, before = carry
        mine = lax.optimization_barrier(Roots(*(take(part, group) for part in roots)))
        leaves, weights = lax.optimization_barrier(_grow(tail, mine))
        top = jnp.maximum(before, leaves.top)
        old, new = lax.optimization_barrier(exp(jnp.stack([before, leaves.top]) - top))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=group, axis=0)
        return jax.tree.map(put, buffers, leaves), old * total + new * weights, top

    start = buffers, jnp.zeros_like(buffers.logs[0]), jnp.full_like(buffers.top[0], POSSIBLE)
    return lax.fori_loop(jnp.int32(0), used, step, start)[:2]


# The buffers are reused, because fresh pages would cost more than the arithmetic.
grow_groups = jax.jit(_grow_groups, donate_argnums=0)
# On a CPU, XLA drops barriers before it fuses, and then repeats each level for the next: ten
# times the work. It also shares each level among cores that already have blocks of their own.
# Neither pass changes a result.
_on_cpu = jax.jit(_grow_groups, donate_argnums=0, compiler_options=jax_internals.LITERAL)


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """Convert every leaf of a pytree, but for its indices, to floats of one type."""

    def convert(leaf: Numeric) -> Numeric:
        return leaf if np.asarray(leaf).dtype == np.int32 else np.asarray(leaf, dtype)

    return jax.tree.map(convert, tree)


def _in_few_shapes(tail: Tail) -> Tail:
    """Pad a g-mixture's table by model size, so that a column more or less compiles nothing."""
    if not isinstance(splines := tail.evidence.splines, Splines):
        return tail
    sizes, table = splines.most_columns + 1, splines.coefficients
    extra = -sizes % _SPLINE_SIZES * (table.shape[-1] // sizes)
    splines = splines._replace(coefficients=np.pad(table, ((0, 0), (0, 0), (0, extra))))
    return tail._replace(evidence=tail.evidence._replace(splines=splines))


def _pad(roots: Roots, extra: int) -> Roots:
    if not extra:
        return roots
    padded = Roots(*(np.concatenate([a, a[..., :1].repeat(extra, axis=-1)], -1) for a in roots))
    padded.score[-extra:] = -np.inf
    return padded
