"""One process's chains, for a kernel that works in NumPy and so has nothing to compile."""

from typing import Any

import jax
import numpy as np

from bvsjax.kernels._shared.contract import HostKernel, Info
from bvsjax.kernels._shared.streams import Streams
from bvsjax.numerics.workers import available, sparing_threads
from bvsjax.runtime.chains import block, replicates
from bvsjax.runtime.chains.groups import Group, Source
from bvsjax.runtime.chains.programs import Like
from bvsjax.runtime.chains.replicates import Sums


def like_of(kernel: HostKernel) -> Like:
    """Return the shapes of one chain's state, draw and sums."""
    streams = Streams((0, 0), np.arange(1), 1)
    taken = kernel.advance(kernel.init(streams.together(0)), streams, [0])
    state, info = jax.tree.map(lambda x: x[0], taken)
    parts = state, block.drawn(state, info), _sums(*taken)
    return Like(*jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), parts))


class HostGroups:
    """What `Groups` is to a compiled kernel. All the chains are in one group."""

    def __init__(self, num_chains: int, chains: range) -> None:
        self._num_chains, self._chains, self.threads = num_chains, chains, available()
        self.all: list[Group] = []

    def place(self, tree: Any, spec: object = None) -> Any:
        return tree

    def lay_out(self, kernel: Any, like: Like, spare: float, origin: Any | Source) -> None:
        """Start the chains from a key, or take up their states and kept draws."""
        numbers, self._replicates = np.array(self._chains), like.replicates(self._num_chains)
        end, count = min(self._chains.stop, self._num_chains), numbers.size
        members = self._replicates.members(self._chains.start, count, end)
        if callable(origin):
            state, kept = origin(numbers)
        else:
            starts = self._replicates.superchains(numbers % self._num_chains)
            state = kernel.init(
                Streams(origin, starts, self._replicates.num_superchains).together(0)
            )
            slots = like.num_slots(self._num_chains, 1)
            kept = {k: np.zeros((slots, count, *x.shape), x.dtype) for k, x in like.draw.items()}
        self.all = [Group(numbers, numbers, members, state, kept)]

    def advance(
        self, kernel: HostKernel, key: Any, schedule: block.Schedule
    ) -> tuple[Any, int, Sums]:
        """The group's next state, and the sums of the replicates from the number returned on."""
        (group,), taken = self.all, schedule.slot != block.SKIP
        streams = Streams(key, group.numbers, self._num_chains)
        with sparing_threads(0):
            states, info = kernel.advance(group.state, streams, schedule.number[taken])
        for name, values in block.drawn(states, info).items():
            for slot, value in zip(schedule.slot[taken], values, strict=True):
                if slot >= 0:
                    group.kept[name][slot] = value
        sums = replicates.plain(replicates.pool(_sums(states, info), group.members))
        first, last = self._replicates.holding(group.numbers[[0, -1]]).tolist()
        state = jax.tree.map(lambda x: x[-1], states)
        return [state], first, replicates.joined([(first, sums)], first, last + 1 - first)


def _sums(states: Any, info: Info) -> Sums:
    """Each chain's, as `block.advance` gives them, from arrays by (step, chain)."""
    weight, included = info.weight[..., None], states.included
    sizes = included.sum(axis=-1, keepdims=True) == np.arange(included.shape[-1] + 1)
    totals = {"inclusion": info.inclusion, "frequency": included, "size": sizes}
    sums: dict[str, Any] = {name: np.sum(weight * value, axis=0) for name, value in totals.items()}
    for name, (value, variance) in block.moments(info).items():
        sums[f"{name}_mean"] = mean = np.sum(weight * value, axis=0) / weight.sum(axis=0)
        sums[f"{name}_spread"] = np.sum(weight * ((value - mean) ** 2 + variance), axis=0)
    sums["weight"] = info.weight.sum(axis=0)
    return sums
