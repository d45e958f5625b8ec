"""One process's chains, for a kernel that works in NumPy and so has nothing to compile."""

from typing import Any

import jax
import numpy as np

from bvsjax.kernels._shared.contract import HostKernel, Info, State
from bvsjax.kernels._shared.streams import Streams
from bvsjax.numerics.arrays import Numeric
from bvsjax.numerics.workers import sparing_threads
from bvsjax.runtime.chains import block
from bvsjax.runtime.chains.groups import Groups, Numbers, Parts
from bvsjax.runtime.chains.programs import Like
from bvsjax.runtime.chains.replicates import Sums


def like_of(kernel: HostKernel) -> Like:
    """Return the shapes of one chain's state, draw and sums."""
    streams = Streams(np.zeros(2, np.uint32), np.arange(1), 1)
    taken = kernel.advance(kernel.init(streams.together(0)), streams, np.arange(1))
    state, info = jax.tree.map(lambda x: x[0], taken)
    parts = state, block.drawn(state, info), _sums(*taken)
    return Like(*jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), parts))


class HostGroups(Groups):
    """All the chains are in one group, whose arrays stay in NumPy."""

    def place(self, tree: Any, spec: object = None) -> Any:
        return tree

    def _divide(self, kernel: object, spare: float, starting: bool) -> Numbers:
        return np.array([self._chains], np.uint32)

    def _start(self, kernel: HostKernel, key: Numeric, starts: Numbers, numbers: Numbers) -> State:
        return kernel.init(Streams(key, starts, self._replicates.num_superchains).together(0))

    def _move(
        self, kernel: HostKernel, key: Numeric, schedule: block.Schedule
    ) -> list[tuple[State, Parts]]:
        (group,), taken = self.all, schedule.slot != block.SKIP
        streams = Streams(key, group.numbers, self._num_chains)
        with sparing_threads(0):
            states, info = kernel.advance(group.state, streams, schedule.number[taken])
        for name, values in block.drawn(states, info).items():
            for slot, value in zip(schedule.slot[taken], values, strict=True):
                if slot >= 0:
                    group.kept[name][slot] = value
        return [(jax.tree.map(lambda x: x[-1], states), self._pooled(group, _sums(states, info)))]


def _sums(states: State, info: Info) -> Sums:
    """Return each chain's sums as `block.advance` would, from arrays by (step, chain)."""
    weight, included = info.weight[..., None], states.included
    sizes = included.sum(axis=-1, keepdims=True) == np.arange(included.shape[-1] + 1)
    totals = {"inclusion": info.inclusion, "frequency": included, "size": sizes}
    sums: dict[str, Any] = {name: np.sum(weight * value, axis=0) for name, value in totals.items()}
    for name, (value, variance) in block.moments(info).items():
        sums[f"{name}_mean"] = mean = np.sum(weight * value, axis=0) / weight.sum(axis=0)
        sums[f"{name}_spread"] = np.sum(weight * ((value - mean) ** 2 + variance), axis=0)
    sums["weight"] = info.weight.sum(axis=0)
    return sums
