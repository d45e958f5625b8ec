"""The programs that move one group of chains, lowered from shapes alone.

So the same code serves a run, and a compiler for a device that is not here.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Lowered

from bvsjax.kernels import Kernel
from bvsjax.kernels._shared.contract import State, abilities_of
from bvsjax.numerics.compiling import kept
from bvsjax.runtime.chains import block, memory
from bvsjax.runtime.chains.replicates import Replicates

_LEAST_DRAWS, _MOST_DRAWS, _MOST_DRAWN_BYTES = 2**10, 2**15, 2**24


class Like(NamedTuple):
    """The shapes of one chain's state, draw and sums."""

    state: State
    draw: block.Arrays
    sums: block.Arrays

    @classmethod
    def of(cls, kernel: Kernel) -> "Like":
        def trace() -> dict[str, Any]:
            shapes = jax.eval_shape(block.describe, kernel, np.zeros(2, np.uint32))
            return {"like": jax.tree.map(lambda x: x.update(sharding=None), cls(*shapes))}

        return kept(("like", kernel), jax.local_devices()[:1], trace)["like"]

    def replicates(self, num_chains: int) -> Replicates:
        parts = (self.sums.get(name) for name in ("inclusion", "coef_mean"))
        return Replicates.of(num_chains, sum(part.size for part in parts if part is not None))

    def num_slots(self, num_chains: int, width: int) -> int:
        """Return how many draws to keep of each chain, which is `width` chains side by side."""
        capacity = _MOST_DRAWN_BYTES // max(map(memory.size, self.draw.values()))
        return -(-max(min(capacity, _MOST_DRAWS // width), _LEAST_DRAWS) // num_chains) | 1


class Programs:
    """The programs for a group of `count` of a run's chains, spread over a mesh."""

    def __init__(
        self, kernel: Kernel, like: Like, mesh: Mesh, on_cpu: bool, num_chains: int, count: int
    ) -> None:
        self._mesh, self._on_cpu, self._abilities = mesh, on_cpu, abilities_of(kernel)
        self.about = kernel, int(on_cpu), num_chains, count
        self._kernel, self._key = self._shaped((kernel, np.zeros(2, np.uint32)), (), block.SHARED)
        by_chain = np.uint32(0), like.state, like.sums
        self._chain, self._state, self._sums = self._shaped(by_chain, (count,), block.BY_CHAIN)
        slots = like.num_slots(num_chains, self._abilities.width)
        self._kept = self._shaped(like.draw, (slots, count), block.BY_SLOT)
        span, most = like.replicates(num_chains).shape(count // mesh.size)
        self._members = self._shaped(np.int32(0), (mesh.size * span, most), block.BY_CHAIN)

    def start(self) -> Lowered:
        arguments = self._kernel, self._key, self._chain, self._chain
        return block.start.lower(*arguments, mesh=self._mesh, reseeds=self._abilities.reseeds)

    def advance(self) -> Lowered:
        """Lower a whole block for a CPU, or a run of `block.RUN` steps for an accelerator."""
        length, sums = (block.LENGTH, None) if self._on_cpu else (block.RUN, self._sums)
        one_step = block.Schedule(np.zeros((), np.uint32), np.zeros((), np.int32))
        schedule = self._shaped(one_step, (length,), block.SHARED)
        arguments = self._kernel, self._key, self._chain, self._state, self._kept, sums, schedule
        axis = -1 if self._abilities.chains_last else 0
        return block.advance.lower(*arguments, mesh=self._mesh, axis=axis)

    def others(self) -> dict[str, Lowered]:
        """Lower what an accelerator does between runs, and between blocks."""
        if self._on_cpu:
            return {}
        found = {"pool": block.pool.lower(self._sums, self._members, mesh=self._mesh)}
        if self._abilities.refreshes:
            found["refresh"] = block.refresh.lower(self._kernel, self._state, mesh=self._mesh)
        return found

    def _shaped(self, tree: Any, lead: tuple[int, ...], spec: PartitionSpec) -> Any:
        def shaped(leaf: object) -> jax.ShapeDtypeStruct:
            like, sharding = jax.typeof(leaf), block.spread(self._mesh, spec)
            shape, weak = lead + like.shape, like.weak_type and not lead
            return jax.ShapeDtypeStruct(shape, like.dtype, sharding=sharding, weak_type=weak)

        return jax.tree.map(shaped, tree)
