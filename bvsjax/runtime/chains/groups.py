"""One process's chains, in groups that fit its devices, with the programs that move them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Lowered
from numpy.typing import NDArray

from bvsjax.errors import InputError
from bvsjax.kernels import Kernel
from bvsjax.kernels._shared.contract import HostKernel, Info, State, Streams, abilities_of
from bvsjax.numerics import compiling, workers
from bvsjax.numerics.arrays import Numeric
from bvsjax.runtime.chains import block, replicates
from bvsjax.runtime.chains.programs import Like, Programs
from bvsjax.runtime.chains.replicates import Sums

Numbers = NDArray[np.uint32]
# A source takes the numbers of some chains, and returns their states and kept draws.
Source = Callable[[Numbers], tuple[State, block.Arrays]]
# Each part is the number of a replicate, and the sums of the replicates from that one on.
Parts = list[tuple[int, Sums]]


@dataclasses.dataclass
class Group:
    """The chains of one compiled call, sharded over the devices."""

    numbers: Numbers
    chain: Numeric  # the numbers again, on the devices
    members: Numeric  # as `Replicates.members` gives them, for each device in turn
    state: State
    kept: block.Arrays


class Groups:
    """The stretch `chains` of a run's `num_chains`. The last group is padded with spare chains."""

    def __init__(
        self, devices: list[jax.Device], on_cpu: bool, num_chains: int, chains: range
    ) -> None:
        self._mesh, self._on_cpu = Mesh(np.array(devices), (block.AXIS,)), on_cpu
        self._num_chains, self._chains = num_chains, chains
        self._x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        self.threads = max(workers.available() // len(devices), 1) if on_cpu else 1
        self.all: list[Group] = []

    def place(self, tree: Any, spec: PartitionSpec = block.SHARED) -> Any:
        return place(list(self._mesh.devices), tree, spec)

    def lay_out(self, kernel: Kernel, like: Like, spare: float, origin: Numeric | Source) -> None:
        """Make the groups, whose chains start from a key or are taken up from a source."""
        self._like, self._replicates, self.all = like, like.replicates(self._num_chains), []
        source = origin if callable(origin) else functools.partial(self._fresh, kernel, origin)
        rows = self._divide(kernel, spare, starting=not callable(origin))
        self.all = [self._group(numbers, source) for numbers in rows]

    def advance(
        self, kernel: Kernel, key: Numeric, schedule: block.Schedule
    ) -> tuple[Sequence[State], int, Sums]:
        """Return each group's next state, the first replicate here, and the sums from that on."""
        states, parts = zip(*self._move(kernel, key, schedule), strict=True)
        ends = np.array([self._chains[0], self._chains[-1]])
        first, last = self._replicates.holding(ends).tolist()
        return states, first, replicates.joined(itertools.chain(*parts), first, last + 1 - first)

    def _move(
        self, kernel: Any, key: Numeric, schedule: block.Schedule
    ) -> list[tuple[State, Parts]]:
        if self._on_cpu:
            schedules = [self.place(schedule)]
        else:
            starts = range(0, int(np.sum(schedule.slot != block.SKIP)), block.RUN)
            runs = [block.Schedule(*(a[s : s + block.RUN] for a in schedule)) for s in starts]
            schedules = self.place(runs)

        def run(group: Group) -> tuple[State, Parts]:
            with jax.enable_x64(self._x64):  # the setting belongs to a thread
                state, sums = group.state, None if self._on_cpu else self._zeros(group)
                for part in schedules:
                    if "refresh" in self._compiled:
                        state = self._compiled["refresh"](kernel, state)
                    arguments = kernel, key, group.chain, state, group.kept, sums, part
                    state, group.kept, sums = self._compiled["advance"](*arguments)
                return state, self._pooled(group, sums or {})

        # XLA finds little to parallelise in a small step, so each core takes its own group.
        return workers.each(run, self.all, self.threads)

    def _divide(self, kernel: Kernel, spare: float, starting: bool) -> Numbers:
        """Divide the chains into groups that fit the cache and `spare` bytes, and compile."""
        count, length, abilities = self._mesh.size, len(self._chains), abilities_of(kernel)
        seconds, width = abilities.step_seconds, abilities.width
        widest = max((128 if seconds < 3e-6 else 64) // width, 1) if self._on_cpu else length
        # A quick step needs many chains to fill a thread's vectors.
        threads = min(self.threads, length // count // (32 if seconds < 3e-5 else 8))
        while True:
            rows = np.uint32(self._chains.start) + _numbers(length, count, threads, widest)
            layout = self._mesh, self._on_cpu, self._num_chains, rows.shape[1]
            work = self._compile(Programs(kernel, self._like, *layout), starting)
            if work is not None and work <= spare:
                return rows
            if (widest := rows.shape[1] // count) == 1:
                needs = "more than the device has" if work is None else f"{work / 1e9:,.1f} GB"
                raise InputError(
                    f"A step of one chain needs {needs}, and {spare / 1e9:,.1f} GB are left. Use "
                    "fewer chains or columns, dtype='float32', or a larger device."
                )
            widest = max(math.floor(widest * min(1 if work is None else spare / work, 0.5)), 1)

    def _compile(self, programs: Programs, starting: bool) -> float | None:
        """Return the bytes that a group works in, or None if the compiler found no room."""

        def make() -> dict[str, Any]:
            with workers.pool([programs.advance()]) as start:
                stepping = start(Lowered.compile)
                made = {name: part.compile() for name, part in programs.others().items()}
                first = starting and compiling.compile_hastily(programs.start(), self._on_cpu)
                made["advance"] = stepping.result()
            analyses = (program.memory_analysis() for program in made.values())
            work = max(getattr(analysis, "temp_size_in_bytes", 0) for analysis in analyses)
            return made | ({"start": first} if starting else {}) | {"work": work}

        try:
            about = "chains", programs.about, int(not starting)
            self._compiled = compiling.kept(about, list(self._mesh.devices), make)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return None
        return self._compiled["work"]

    def _fresh(self, kernel: Kernel, key: Numeric, numbers: Numbers) -> tuple[State, block.Arrays]:
        starts = self._replicates.superchains(numbers % self._num_chains).astype(np.uint32)
        shape = self._like.num_slots(self._num_chains, abilities_of(kernel).width), len(numbers)
        kept = {name: np.zeros(shape + x.shape, x.dtype) for name, x in self._like.draw.items()}
        return self._start(kernel, key, starts, numbers), kept

    def _start(self, kernel: Any, key: Numeric, starts: Numbers, numbers: Numbers) -> State:
        return self._compiled["start"](kernel, key, *self.place((starts, numbers), block.BY_CHAIN))

    def _group(self, numbers: Numbers, source: Source) -> Group:
        length, end = len(numbers) // self._mesh.size, min(self._chains.stop, self._num_chains)
        firsts = numbers[::length].tolist()
        members = np.vstack([self._replicates.members(first, length, end) for first in firsts])
        members = members if self._on_cpu else self.place(members, block.BY_CHAIN)
        state, kept = source(numbers)
        chain, state = self.place((numbers, state), block.BY_CHAIN)
        return Group(numbers, chain, members, state, self.place(kept, block.BY_SLOT))

    def _zeros(self, group: Group) -> block.Arrays:
        zeros = functools.partial(jnp.zeros, device=block.spread(self._mesh, block.BY_CHAIN))
        count = len(group.numbers)
        return {name: zeros((count, *x.shape), x.dtype) for name, x in self._like.sums.items()}

    def _pooled(self, group: Group, sums: block.Arrays) -> Parts:
        """Pool a group's sums by replicate, in a part for each device."""
        count = self._mesh.size

        def shards(arrays: block.Arrays) -> list[block.Arrays]:
            split = {name: np.split(np.asarray(values), count) for name, values in arrays.items()}
            return [{name: parts[k] for name, parts in split.items()} for k in range(count)]

        if self._on_cpu:
            own = shards({name: np.asarray(values, float) for name, values in sums.items()})
            pooled = list(map(replicates.pool, own, np.split(group.members, count)))
        else:
            pooled = shards(self._compiled["pool"](sums, group.members))
        firsts = self._replicates.holding(group.numbers[:: len(group.numbers) // count]).tolist()
        return list(zip(firsts, map(replicates.plain, pooled), strict=True))


def place(devices: list[jax.Device], tree: Any, spec: PartitionSpec = block.SHARED) -> Any:
    return jax.device_put(tree, block.spread(Mesh(np.array(devices), (block.AXIS,)), spec))


def _numbers(num_chains: int, devices: int, threads: int, widest: int) -> Numbers:
    """Return the chains' numbers by group, with at least a group for each thread."""
    per_device = -(-num_chains // devices)
    groups = max(-(-per_device // widest), threads)
    width = -(-per_device // groups)
    return np.arange(groups * width * devices, dtype=np.uint32).reshape(groups, -1)


def like_of(kernel: HostKernel) -> Like:
    """Return the shapes of one chain's state, draw and sums, for a kernel that works in NumPy."""
    streams = Streams(np.zeros(2, np.uint32), np.arange(1), 1)
    taken = kernel.advance(kernel.init(streams.together(0)), streams, np.arange(1))
    state, info = jax.tree.map(lambda x: x[0], taken)
    parts = state, block.drawn(state, info), _sums(*taken)
    return Like(*jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), parts))


class HostGroups(Groups):
    """One group of all the chains, for a kernel that works in NumPy and has nothing to compile."""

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
        with workers.sparing_threads(0):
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
