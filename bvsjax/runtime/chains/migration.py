"""Chains from a checkpoint of any format.

In format 1 no kernel was guided, and each chain had sums of its own. Before format 4 the jump
sampler made no visits, and its state held a heavy-tailed slab's precisions.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from bvsjax.kernels._collapsed.walk import Walk
from bvsjax.kernels._glm.common_moves import General
from bvsjax.kernels._imputing.sampler import ImputingKernel, Point
from bvsjax.kernels._jump.sampler import JumpKernel
from bvsjax.kernels._shared.contract import State, abilities_of
from bvsjax.numerics.arrays import Indices
from bvsjax.runtime.chains.block import Arrays
from bvsjax.runtime.chains.first_release import as_released
from bvsjax.runtime.chains.programs import Like
from bvsjax.runtime.chains.replicates import Replicates, Sums, is_total


def layout_of(kernel: object, saved: str | None) -> str:
    """Return what tells the forms of a sampler apart. Format 1 went by the shapes of its arrays."""
    if saved is not None and saved.startswith("["):
        if isinstance(kernel, General | JumpKernel):  # which had only one form
            return saved
        leaves = jax.tree.leaves(as_released(kernel))
        return str([leaf.shape for leaf in leaves if hasattr(leaf, "shape")])
    return abilities_of(kernel).form


def is_outdated(kernel: object, saved: dict[str, Any]) -> bool:
    """Say whether the kernel was tuned in another shape, and must be tuned again to the chains."""
    if isinstance(kernel, JumpKernel | ImputingKernel):
        return abilities_of(kernel).adapts and "visits" not in saved
    return isinstance(kernel, General) and "slots" not in saved


def saved_chains(kernel: object, like: Like, saved: dict[str, Any]) -> tuple[State, Arrays, bool]:
    """Return the states and the kept draws, and whether the kernel must `adopt` those states."""
    leaves, kept, unguided = saved["state"], saved["kept"], "slots" not in saved
    if "pooled" not in saved:
        order = _order(like.replicates(saved["num_chains"]))
        leaves, kept = [leaf[order] for leaf in leaves], {k: v[:, order] for k, v in kept.items()}
    if isinstance(kernel, JumpKernel) and "visits" not in saved:
        leaves = [*leaves[:4], *leaves[-2:], np.full_like(leaves[2], 0.5)]
    if isinstance(kernel, ImputingKernel) and "visits" not in saved:
        return _imputing_states(kernel, *leaves), kept, False
    if not (unguided and isinstance(kernel, Walk)):
        state = jax.tree.unflatten(jax.tree.structure(like.state), leaves)
        return state, kept, unguided
    # Its sweeps were laid out in another way, and will be made again.
    memory = None if like.state.memory is None else leaves[-1]
    pending, age = leaves[-2:] if memory is None else leaves[-3:-1]
    return type(like.state)(leaves[0], None, pending, age, memory), kept, True


def saved_window(
    window: dict[str, Any], saved: dict[str, Any], pooling: Replicates
) -> dict[str, Any]:
    """Pool a saved window's sums by replicate, as older checkpoints kept them for each chain."""
    if "pooled" in saved:
        return window
    order = _order(pooling)
    starts = np.searchsorted(pooling.holding(np.arange(order.size)), np.arange(pooling.number))

    def pooled(sums: Sums) -> Sums:
        return {k: np.add.reduceat(sums[k][order], [0] if is_total(k) else starts) for k in sums}

    batches = [pooled(batch) for batch in window["batches"]]
    return window | {"batches": batches, "partial": pooled(window["partial"])}


@jax.jit
def _imputing_states(kernel: ImputingKernel, *leaves: Array) -> State:
    """Place the chains of a sampler that imputed by itself, as one did before format 4."""

    def place(included: Array, coef: Array, level: Array, variance: Array, *rest: Array) -> State:
        inner = kernel.inner.init(jax.random.key(0))
        known = {"age": np.int32(2**20), "mixing": rest[0] if len(rest) > 1 else None}
        inner = inner._replace(**{name: known[name] for name in inner._fields if name in known})
        held = level[None] / jax.numpy.sqrt(kernel.rows.weights.mean())
        return kernel.placed(inner, Point(included, coef, held, variance), rest[-1])

    return jax.vmap(place)(*leaves)


def _order(pooling: Replicates) -> Indices:
    """Return each chain's old number, so that those that shared a start share a superchain."""
    chains, order = np.arange(pooling.num_chains), np.empty(pooling.num_chains, np.intp)
    old = chains % max(16, pooling.num_chains // 128)
    order[np.argsort(pooling.superchains(chains), kind="stable")] = np.argsort(old, kind="stable")
    return order
