"""One process's chains, in groups that fit its devices, with the programs that move them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Lowered
from numpy.typing import NDArray

from bvsjax.errors import InputError
from bvsjax.kernels import Kernel
from bvsjax.kernels._shared.abilities import abilities_of
from bvsjax.numerics import compiling, workers
from bvsjax.runtime.chains import block, replicates
from bvsjax.runtime.chains.programs import Like, Programs
from bvsjax.runtime.chains.replicates import Sums

Numbers = NDArray[np.uint32]
# Some chains' states and kept draws, by their numbers.
Source = Callable[[Numbers], tuple[Any, Any]]


@dataclasses.dataclass
class Group:
    """The chains of one compiled call, sharded over the devices."""

    numbers: Numbers
    chain: Any  # the same, on the devices
    members: Any  # as `Replicates.members` gives them, for each device in turn
    state: Any
    kept: block.Arrays


class Groups:
    """The stretch `chains` of a run's `num_chains`. The last group is padded with spare chains."""

    def __init__(self, devices: list[Any], on_cpu: bool, num_chains: int, chains: range) -> None:
        self._mesh, self._on_cpu = Mesh(np.array(devices), (block.AXIS,)), on_cpu
        self._num_chains, self._chains = num_chains, chains
        self._x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        self.threads = max(workers.available() // len(devices), 1) if on_cpu else 1
        self.all: list[Group] = []

    def place(self, tree: Any, spec: PartitionSpec = block.SHARED) -> Any:
        return place(list(self._mesh.devices), tree, spec)

    def lay_out(self, kernel: Kernel, like: Like, spare: float, origin: jax.Array | Source) -> None:
        """Make groups as wide as the cache, or `spare` bytes, allow. `origin` may be a key."""
        self._like, self._replicates, self.all = like, like.replicates(self._num_chains), []
        count, length = self._mesh.size, len(self._chains)
        abilities = abilities_of(kernel)
        seconds, width = abilities.step_seconds, abilities.width
        widest = max((128 if seconds < 3e-6 else 64) // width, 1) if self._on_cpu else length
        # A quick step needs many chains to fill a thread's vectors.
        threads = min(self.threads, length // count // (32 if seconds < 3e-5 else 8))
        while True:
            rows = np.uint32(self._chains.start) + _numbers(length, count, threads, widest)
            programs = Programs(
                kernel, like, self._mesh, self._on_cpu, self._num_chains, rows.shape[1]
            )
            work, source = self._compile(programs, kernel, origin)
            if work <= spare and source is not None:
                break
            if (widest := rows.shape[1] // count) == 1:
                needs = f"{work / 1e9:,.1f} GB" if source else "more than the device has"
                raise InputError(
                    f"A step of one chain needs {needs}, and {spare / 1e9:,.1f} GB are left. Use "
                    "fewer chains or columns, dtype='float32', or a larger device."
                )
            widest = max(math.floor(widest * min(spare / work if source else 1, 0.5)), 1)
        self.all = [self._group(numbers, source) for numbers in rows]

    def advance(
        self, kernel: Kernel, key: jax.Array, schedule: block.Schedule
    ) -> tuple[Any, int, Sums]:
        """Each group's next state, and the sums of the replicates from the number returned on."""
        if self._on_cpu:
            schedules = [self.place(schedule)]
        else:
            starts = range(0, int(np.sum(schedule.slot != block.SKIP)), block.RUN)
            schedules = self.place(
                [block.Schedule(*(a[s : s + block.RUN] for a in schedule)) for s in starts]
            )

        def run(group: Group) -> tuple[Any, list[tuple[int, Sums]]]:
            with jax.enable_x64(self._x64):  # the setting belongs to a thread
                state = group.state
                sums: Any = None if self._on_cpu else self._zeros(group)
                for part in schedules:
                    if "refresh" in self._compiled:
                        state = self._compiled["refresh"](kernel, state)
                    arguments = kernel, key, group.chain, state, group.kept, sums, part
                    state, group.kept, sums = self._compiled["advance"](*arguments)
                return state, self._pooled(group, sums)

        # XLA finds little to parallelise in a small step, so each core takes its own group.
        states, parts = zip(*workers.each(run, self.all, self.threads), strict=True)
        first, last = self._replicates.holding(
            np.array([self._chains[0], self._chains[-1]])
        ).tolist()
        return (
            states,
            first,
            replicates.joined((p for some in parts for p in some), first, last + 1 - first),
        )

    def _compile(
        self, programs: Programs, kernel: Kernel, origin: Any
    ) -> tuple[float, Source | None]:
        """The bytes that a group works in, and its source; None if the compiler found no room."""

        def make() -> dict[str, Any]:
            # Here, once, rather than in each thread that finds the cache empty.
            with workers.pool([programs.advance()]) as start:
                stepping = start(Lowered.compile)
                made = {name: part.compile() for name, part in programs.others().items()}
                first = (
                    {}
                    if callable(origin)
                    else {"start": compiling.compile_hastily(programs.start(), self._on_cpu)}
                )
                made["advance"] = stepping.result()
            analyses = (program.memory_analysis() for program in made.values())
            return (
                made | first | {"work": max(getattr(a, "temp_size_in_bytes", 0) for a in analyses)}
            )

        try:
            about = "chains", programs.about, int(callable(origin))
            self._compiled = compiling.kept(about, list(self._mesh.devices), make)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return math.inf, None

        def fresh(numbers: Numbers) -> tuple[Any, Any]:
            starts = self._replicates.superchains(numbers % self._num_chains).astype(np.uint32)
            slots = self._like.num_slots(self._num_chains, programs.abilities.width)
            likes = self._like.draw.items()
            kept = {k: np.zeros((slots, len(numbers), *x.shape), x.dtype) for k, x in likes}
            chains = self.place((starts, numbers), block.BY_CHAIN)
            return self._compiled["start"](kernel, origin, *chains), kept

        return self._compiled["work"], origin if callable(origin) else fresh

    def _group(self, numbers: Numbers, source: Source) -> Group:
        length, end = len(numbers) // self._mesh.size, min(self._chains.stop, self._num_chains)
        members = np.vstack(
            [self._replicates.members(int(n), length, end) for n in numbers[::length]]
        )
        members = members if self._on_cpu else self.place(members, block.BY_CHAIN)
        state, kept = source(numbers)
        chain, state = self.place((numbers, state), block.BY_CHAIN)
        return Group(numbers, chain, members, state, self.place(kept, block.BY_SLOT))

    def _zeros(self, group: Group) -> block.Arrays:
        sharding, likes = block.spread(self._mesh, block.BY_CHAIN), self._like.sums.items()
        return {
            k: jnp.zeros((len(group.numbers), *x.shape), x.dtype, device=sharding) for k, x in likes
        }

    def _pooled(self, group: Group, sums: block.Arrays) -> list[tuple[int, Sums]]:
        """For each device, its first replicate and the sums from there."""
        count = self._mesh.size

        def shards(arrays: dict[str, Any]) -> list[dict[str, Any]]:
            split = {name: np.split(np.asarray(values), count) for name, values in arrays.items()}
            return [{name: parts[k] for name, parts in split.items()} for k in range(count)]

        if self._on_cpu:
            own = shards({name: np.asarray(values, float) for name, values in sums.items()})
            pooled = list(map(replicates.pool, own, np.split(group.members, count)))
        else:
            pooled = shards(self._compiled["pool"](sums, group.members))
        firsts = self._replicates.holding(group.numbers[:: len(group.numbers) // count]).tolist()
        return list(zip(firsts, map(replicates.plain, pooled), strict=True))


def place(devices: list[Any], tree: Any, spec: PartitionSpec = block.SHARED) -> Any:
    return jax.device_put(tree, block.spread(Mesh(np.array(devices), (block.AXIS,)), spec))


def _numbers(num_chains: int, devices: int, threads: int, widest: int) -> Numbers:
    """Chain numbers by group, with at least a group for each thread."""
    per_device = -(-num_chains // devices)
    groups = max(-(-per_device // widest), threads)
    width = -(-per_device // groups)
    return np.arange(groups * width * devices, dtype=np.uint32).reshape(groups, -1)
