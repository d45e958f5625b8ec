"""Any number of chains, laid out over hosts, devices and cores, and advanced a block at a time."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from bvsjax.errors import InputError
from bvsjax.kernels import Kernel
from bvsjax.kernels._guidance import Guidance
from bvsjax.numerics.compiling import compile_hastily
from bvsjax.numerics.variates import split_words
from bvsjax.runtime import block, memory
from bvsjax.runtime.checkpoint import digest
from bvsjax.runtime.convergence import Sums, superchains
from bvsjax.runtime.hosts import cores
from bvsjax.runtime.migration import saved_state
from bvsjax.runtime.watch import Watch

USUAL_CHAINS = {True: 128, False: 4096}  # on a CPU, and on accelerators
_MOST_MARKS = {True: 2**18, False: 2**24}
_MOST_STEP_SECONDS = 0.008
_LEAST_DRAWS, _MOST_DRAWS, _MOST_DRAWN_BYTES = 2**10, 2**15, 2**24

Numbers = NDArray[np.uint32]


@dataclasses.dataclass
class _Group:
    """The chains of one compiled call, sharded over this process's devices."""

    chain: jax.Array
    state: Any
    kept: block.Arrays


class Ensemble:
    """The chains of one run. Each process holds an equal stretch of them.

    A chain's variates depend only on the key, its number and the step, so the layout changes
    nothing but rounding. `saved` is a `snapshot` to carry on from. Without one, the kernel is given
    `guidance` and room for `slots` columns, if it takes them.
    """

    _kernel: Any
    _like: tuple[Any, block.Arrays, block.Arrays]  # the shapes of a chain's state, draw and sums

    def __init__(
        self,
        key: jax.Array,
        kernel: Kernel,
        num_chains: int | None,
        devices: list[Any],
        watch: Watch,
        saved: dict[str, Any] | None = None,
        guidance: Guidance | None = None,
        slots: int | None = None,
    ) -> None:
        self._watch, self._devices, self.on_cpu = watch, devices, devices[0].platform == "cpu"
        self._mesh = Mesh(np.array(devices), (block.AXIS,))
        self._x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        self._threads = max(cores() // len(devices), 1) if self.on_cpu else 1
        self._start_key, self._key = self._place(split_words(key), block.SHARED)
        self.width = int(getattr(kernel, "width", 1))
        self.steps, self._unguided, self.guidance, self._slots = 0, kernel, guidance, slots
        self._enlargements = 0
        self._tuned: dict[int, NDArray[Any]] = {}  # the kernel's leaves that adaptation changed
        if saved is not None:
            num_chains, self._tuned = saved["num_chains"], saved["tuned"]
            self.guidance = saved.get("guidance", guidance)
            self._slots, self._enlargements = saved.get("slots"), saved["enlargements"]
        self._use(self._built())
        self.num_terms = self._like[0].included.size

        self.num_chains = min(watch.hosts.gather(num_chains or self._usual_chains()))
        self._length = -(-self.num_chains // watch.hosts.count)
        self._first = watch.hosts.index * self._length
        capacity = _MOST_DRAWN_BYTES // max(map(memory.size, self._like[1].values()))
        capacity = max(min(capacity, _MOST_DRAWS // self.width), _LEAST_DRAWS)
        self.num_slots = -(-capacity // self.num_chains) | 1
        self.forget_draws()
        if saved is None:
            self._arrange(self._starting())
            return
        self.steps, self._offered, self._step_in_slot = saved["counts"]
        state, adopt = saved_state(self._kernel, self._like[0], saved)
        self._arrange(self._resuming(state, saved["kept"], adopt))

    def forget_draws(self) -> None:
        """Start the sample of kept draws afresh."""
        self._offered = 0
        self._step_in_slot = np.full(self.num_slots, -1)

    def advance(self, steps: int) -> Sums | None:
        """Run at most `block.LENGTH` steps, and return every chain's weighted sums over them.

        If the chains outgrow their kernel, they are left where they were with a larger one.
        """
        schedule = self._schedule(steps)

        def run(group: _Group) -> tuple[Any, Sums]:
            with jax.enable_x64(self._x64):  # the setting belongs to a thread
                state, group.kept, sums = self._advance(*self._arguments(group, schedule))
                return state, {name: np.asarray(value, float) for name, value in sums.items()}

        # XLA finds little to parallelise in a small step, so each core takes its own group.
        with ThreadPoolExecutor(self._threads) as pool:
            states, parts = zip(*pool.map(run, self._groups), strict=True)
        sums = self._join(parts)
        if not np.isfinite(sums["weight"]).all() and self._enlarge(states):
            self._step_in_slot[self._step_in_slot >= self.steps] = -1
            # The attempt has written over some kept draws. If over all, the next steps refill them.
            self._offered = (self._offered - steps) * bool(np.any(self._step_in_slot >= 0))
            return None
        for group, state in zip(self._groups, states, strict=True):
            group.state = state
        self.steps += steps
        for name in [key.removesuffix("_mean") for key in sums if key.endswith("_mean")]:
            weight, mean = sums["weight"][:, None], sums.pop(f"{name}_mean")
            sums[name] = weight * mean
            sums[f"{name}_square"] = sums.pop(f"{name}_spread") + weight * mean**2
        return sums

    @property
    def step_seconds(self) -> float:
        """The kernel's estimate of its own cost."""
        return float(getattr(self._kernel, "step_seconds", 5e-6))

    @property
    def adapts(self) -> bool:
        return hasattr(self._kernel, "adapted")

    def adapt(self) -> None:
        """Let the kernel tune itself to the chains' present states."""
        before, after = self._kernel, self._kernel.adapted(self.state())
        for number, (old, new) in enumerate(
            zip(*map(jax.tree.leaves, (before, after)), strict=True)
        ):
            if new is not old:
                self._tuned[number] = np.asarray(new)
        self._kernel = self._place(after, block.SHARED)

    def guide(self, guidance: Guidance) -> None:
        """Give the kernel new guidance. Only a change in its shape is compiled."""
        if digest(guidance) == digest(self.guidance):
            return
        self.guidance = guidance
        if _outline(kernel := self._built()) == _outline(self._kernel):
            self._kernel = self._place(kernel, block.SHARED)
        else:
            self._change_to(kernel)

    @property
    def like(self) -> Any:
        """The shapes of one chain's state."""
        return self._like[0]

    def relocate(self, terms: NDArray[Any], marks: NDArray[Any], values: dict[str, Any]) -> None:
        """Give some values to each chain that mostly differs from those marks on those terms."""
        for group in self._groups:
            state = jax.tree.map(np.array, group.state)
            stuck = np.mean(state.included[:, terms] != marks, axis=1) >= 0.5
            for name, value in values.items():
                getattr(state, name)[stuck] = value
            group.state = self._place(state, block.BY_CHAIN)

    def draws(self, *names: str) -> dict[str, NDArray[Any]]:
        """Some or all kinds of kept draw, with leading axes (draw, chain), in the order made."""
        order = np.argsort(self._step_in_slot)[np.sum(self._step_in_slot < 0) :]
        return {name: value[order] for name, value in self._kept(*names).items()}

    def state(self) -> Any:
        """Every chain's present state, with a leading chain axis."""
        return self._join([group.state for group in self._groups])

    def snapshot(self) -> dict[str, Any]:
        """All that is needed to carry on, under any layout."""
        return {
            "num_chains": self.num_chains,
            "counts": (self.steps, self._offered, self._step_in_slot.copy()),
            "state": jax.tree.leaves(self.state()),
            "kept": self._kept(),
            "slots": self._slots,
            "enlargements": self._enlargements,
            "guidance": self.guidance,
            "tuned": dict(self._tuned),
        }

    def _built(self) -> Kernel:
        kernel: Any = self._unguided
        if self.guidance is not None and hasattr(kernel, "guided"):
            kernel = kernel.guided(self.guidance)
        if self._slots is not None and self._slots != kernel.slots:
            kernel = kernel.resized(self._slots)
        for _ in range(self._enlargements):
            kernel = kernel.enlarged()
        leaves, structure = jax.tree.flatten(kernel)
        return jax.tree.unflatten(structure, [self._tuned.get(*pair) for pair in enumerate(leaves)])

    def _use(self, kernel: Kernel) -> None:
        self._kernel = self._place(kernel, block.SHARED)
        self._like = jax.eval_shape(block.describe, self._kernel, self._key)
        self._budget = memory.Budget(
            self._devices, self._watch.hosts.count, self._kernel, self._like
        )

    def _usual_chains(self) -> int:
        """Fewer where each chain's numbers for its terms or rows would crowd the cache."""
        usual, marks = USUAL_CHAINS[self.on_cpu], _MOST_MARKS[self.on_cpu]
        marks *= 1 if self.on_cpu else len(self._devices) * self._watch.hosts.count
        each = self.num_terms, getattr(self._kernel, "num_rows", 0) // 8
        room = min(marks // max(each), usual)
        if self.on_cpu:  # where every chain's warm-up is paid for in full
            room = min(room, int(_MOST_STEP_SECONDS / self.step_seconds))
        return max(min(max(room // self.width // 32 * 32, 32), self._budget.most_chains), 1)

    def _starting(self) -> Callable[[Numbers], Any]:
        """Makes a group's first states, and its empty sample of draws."""
        compiled = {}

        def start(numbers: Numbers) -> tuple[Any, Any]:
            starts = superchains(self.num_chains, numbers % self.num_chains).astype(np.uint32)
            arguments = (
                self._kernel,
                self._start_key,
                *self._place((starts, numbers), block.BY_CHAIN),
            )
            if (width := len(numbers)) not in compiled:
                lowered = block.start.lower(*arguments, mesh=self._mesh)
                compiled[width] = compile_hastily(lowered, self.on_cpu)
            likes = self._like[1].items()
            kept = {
                k: np.zeros((self.num_slots, width, *like.shape), like.dtype) for k, like in likes
            }
            return compiled[width](*arguments), kept

        return start

    def _resuming(self, state: Any, kept: Any, adopt: bool = False) -> Callable[[Numbers], Any]:
        """The same for chains that have run."""

        def resume(numbers: Numbers) -> tuple[Any, Any]:
            rows = numbers % self.num_chains
            mine = jax.tree.map(lambda leaf: leaf[rows], state)
            mine = block.adopt(self._kernel, mine) if adopt else mine
            return mine, {name: value[:, rows] for name, value in kept.items()}

        return resume

    def _arrange(self, make: Callable[[Numbers], tuple[Any, Any]]) -> None:
        self._watch.hosts.together(lambda: self._lay_out(make))

    def _lay_out(self, make: Callable[[Numbers], tuple[Any, Any]]) -> None:
        """Make groups as wide as the cache, or an accelerator's memory, allows; and compile."""
        self._budget.check(self.num_chains)
        count, self._groups = len(self._devices), []
        spare = self._budget.spare(self.num_chains, self._threads * count)
        widest = (128 if self.step_seconds < 3e-6 else 64) // self.width
        widest = max(widest, 1) if self.on_cpu else self._length
        # A quick step needs many chains to fill a thread's vectors.
        threads = min(
            self._threads, self._length // count // (32 if self.step_seconds < 3e-5 else 8)
        )

        def group(numbers: Numbers) -> _Group:
            state, kept = make(numbers)
            chains = self._place((numbers, state), block.BY_CHAIN)
            return _Group(*chains, self._place(kept, block.BY_SLOT))  # type: ignore[call-arg]

        while True:
            # The last group is padded with extra chains, which are run and thrown away.
            rows = np.uint32(self._first) + _numbers(self._length, count, threads, widest)
            # Here, once, rather than in each thread that finds the cache empty. The first states
            # are compiled and made meanwhile.
            with ThreadPoolExecutor(1) as pool:
                compiling = pool.submit(self._lowered(rows.shape[1]).compile)
                first, self._advance = group(rows[0]), compiling.result()
            work = getattr(self._advance.memory_analysis(), "temp_size_in_bytes", 0)
            if work <= spare:
                break
            if (widest := rows.shape[1] // count) == 1:
                raise InputError(
                    f"A step of one chain needs {work / 1e9:,.1f} GB, and {spare / 1e9:,.1f} GB "
                    "are left. Use fewer chains or columns, dtype='float32', or a larger device."
                )
            widest = max(math.floor(widest * min(spare / work, 0.5)), 1)
        self._groups = [first, *map(group, rows[1:])]

    def _lowered(self, width: int) -> jax.stages.Lowered:
        """A block for a group of this many chains."""

        def shaped(tree: Any, lead: tuple[int, ...], spec: PartitionSpec) -> Any:
            sharding = NamedSharding(self._mesh, spec)
            return jax.tree.map(
                lambda like: jax.ShapeDtypeStruct(lead + like.shape, like.dtype, sharding=sharding),
                tree,
            )

        group = _Group(
            *shaped((np.uint32(0), self._like[0]), (width,), block.BY_CHAIN),
            kept=shaped(self._like[1], (self.num_slots, width), block.BY_SLOT),
        )  # type: ignore[misc]
        schedule = shaped(block.Schedule(np.uint32(0), np.int32(0)), (block.LENGTH,), block.SHARED)
        return block.advance.lower(*self._arguments(group, schedule), mesh=self._mesh)

    def _enlarge(self, reached: Any) -> bool:
        """If the chains outgrew their kernel on the way to these states, make room to try again."""
        if not hasattr(self._kernel, "enlarged"):
            return False
        if not self._join([state.overflowed for state in reached]).any():
            return False
        self._enlargements += 1
        self._change_to(self._kernel.enlarged())
        return True

    def _change_to(self, kernel: Kernel) -> None:
        state, kept = self.state(), self._kept()
        self._use(kernel)
        self._arrange(self._resuming(state, kept, adopt=True))

    def _schedule(self, steps: int) -> block.Schedule:
        slots = np.full(block.LENGTH, block.SKIP, np.int32)
        slots[:steps] = keeping_slots(self._offered, steps, self.num_slots)
        numbers = np.arange(self.steps, self.steps + block.LENGTH, dtype=np.uint32)
        self._step_in_slot[slots[slots >= 0]] = numbers[slots >= 0]
        self._offered += steps
        return self._place(block.Schedule(numbers, slots), block.SHARED)

    def _arguments(self, group: _Group, schedule: block.Schedule) -> tuple[Any, ...]:
        return self._kernel, self._key, group.chain, group.state, group.kept, schedule

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        return jax.device_put(tree, NamedSharding(self._mesh, spec))

    def _kept(self, *names: str) -> dict[str, NDArray[Any]]:
        kept = [{name: group.kept[name] for name in names or group.kept} for group in self._groups]
        return self._join(kept, axis=1)

    def _join(self, trees: Any, axis: int = 0) -> Any:
        """One pytree over every chain of every process, from one for each group here."""

        def joined(lists: Any, count: int) -> list[NDArray[Any]]:
            real = (slice(None),) * axis + (slice(count),)
            return [np.concatenate(parts, axis)[real] for parts in zip(*lists, strict=True)]

        hosts = self._watch.exchange(joined(map(jax.tree.leaves, trees), self._length))
        leaves = hosts[0] if len(hosts) == 1 else joined(hosts, self.num_chains)
        return jax.tree.unflatten(jax.tree.structure(trees[0]), leaves)


def _outline(kernel: Kernel) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(kernel)
    return structure, [np.shape(leaf) for leaf in leaves]


def keeping_slots(offered: int, steps: int, num_slots: int) -> NDArray[np.int64]:
    """Where to keep each of the next draws, so that a fixed buffer spans a run of any length.

    Draw m is kept if it is a multiple of the least power of two s with m ≤ s · num_slots. As
    `num_slots` is odd, slot (m − 1) mod num_slots then holds an odd multiple of the last stride,
    which is just the draw that thinning would drop.
    """
    draw = np.arange(offered + 1, offered + steps + 1)
    stride = 2 ** np.frexp((draw - 1) // num_slots)[1].astype(np.int64)
    return np.where(draw % stride == 0, (draw - 1) % num_slots, block.DISCARD)


def _numbers(num_chains: int, devices: int, threads: int, widest: int) -> Numbers:
    """Chain numbers by group, with at least a group for each thread."""
    per_device = -(-num_chains // devices)
    groups = max(-(-per_device // widest), threads)
    width = -(-per_device // groups)
    return np.arange(groups * width * devices, dtype=np.uint32).reshape(groups, -1)
