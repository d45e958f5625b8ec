"""Any number of chains, laid out over devices and cores, and advanced a block at a time."""

import dataclasses
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from bvsjax.errors import InputError, check_count
from bvsjax.kernels import Kernel
from bvsjax.numerics.variates import fold_in, key_words
from bvsjax.runtime import block

Devices = int | Sequence[Any] | None
Sums = dict[str, NDArray[np.float64]]

_LEAST_DRAWS, _MOST_DRAWS, _MOST_DRAWN_BYTES = 2**10, 2**15, 2**24


@dataclasses.dataclass
class _Group:
    """The chains of one compiled call, sharded over every device."""

    chain: jax.Array
    state: Any
    kept: block.Arrays


class Ensemble:
    """The chains of one run.

    A chain's variates depend only on the key, its number and the step, so the layout changes
    nothing but rounding.
    """

    def __init__(
        self, key: jax.Array, kernel: Kernel, superchain: NDArray[np.integer], devices: list[Any]
    ) -> None:
        self.num_chains = superchain.size
        self.steps = 0
        self._mesh = Mesh(np.array(devices), (block.AXIS,))
        self._x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        self._kernel = self._place(kernel, block.SHARED)
        start_key, self._key = self._place(_split(key), block.SHARED)

        on_cpu = devices[0].platform == "cpu"
        self._threads = max(cores() // len(devices), 1) if on_cpu else 1
        lanes = max((128 if step_seconds(kernel) < 3e-6 else 64) // width(kernel), 1)
        widest = lanes if on_cpu else self.num_chains
        # The last group is padded with extra chains, which are run and thrown away.
        numbers = _lay_out(self.num_chains, len(devices), self._threads, widest)
        self._groups = []
        for row in numbers:
            starts = superchain[row % self.num_chains].astype(np.uint32)
            chain, starts = self._place((row, starts), block.BY_CHAIN)
            state = block.start(self._kernel, start_key, starts, chain, mesh=self._mesh)
            self._groups.append(_Group(chain, state, {}))

        draw = jax.eval_shape(block.describe, self._kernel, self._key, state)[0]
        widest_draw = max(math.prod(like.shape[1:]) * like.dtype.itemsize for like in draw.values())
        capacity = min(_MOST_DRAWN_BYTES // widest_draw, _MOST_DRAWS // width(kernel))
        capacity = max(capacity, _LEAST_DRAWS)
        self.num_slots = -(-capacity // self.num_chains) | 1
        for group in self._groups:
            empty = {k: np.zeros((self.num_slots, *v.shape), v.dtype) for k, v in draw.items()}
            group.kept = self._place(empty, block.BY_SLOT)
        self.forget_draws()
        self._compile()

    def forget_draws(self) -> None:
        """Start the sample of kept draws afresh."""
        self._offered = 0
        self._step_in_slot = np.full(self.num_slots, -1)

    def advance(self, steps: int) -> Sums:
        """Run at most `block.LENGTH` steps, and return every chain's weighted sums over them."""
        schedule = self._schedule(steps)

        def run(group: _Group) -> tuple[Any, Sums]:
            with jax.enable_x64(self._x64):  # the setting belongs to a thread
                state, group.kept, sums = self._advance(*self._arguments(group, schedule))
                return state, {name: np.asarray(value, float) for name, value in sums.items()}

        while True:
            # XLA finds little to parallelise in a small step, so each core takes its own group.
            with ThreadPoolExecutor(self._threads) as pool:
                states, parts = zip(*pool.map(run, self._groups), strict=True)
            sums = self._join(list(parts), axis=0)
            if np.isfinite(sums["weight"]).all() or not self._enlarge(list(states)):
                break
        for group, state in zip(self._groups, states, strict=True):
            group.state = state
        self.steps += steps
        if "coef_mean" in sums:
            weight, mean = sums["weight"][:, None], sums.pop("coef_mean")
            sums["coef"] = weight * mean
            sums["coef_square"] = sums.pop("coef_spread") + weight * mean**2
        return sums

    @property
    def step_seconds(self) -> float:
        return step_seconds(self._kernel)

    @property
    def adapts(self) -> bool:
        return hasattr(self._kernel, "adapted")

    def adapt(self) -> None:
        """Let the kernel tune itself to the chains' present states."""
        self._kernel = self._place(self._kernel.adapted(self.state()), block.SHARED)

    def draws(self) -> dict[str, NDArray[Any]]:
        """The kept draws, with leading axes (draw, chain), in the order they were made."""
        order = np.argsort(self._step_in_slot)[np.sum(self._step_in_slot < 0) :]
        kept = self._join([group.kept for group in self._groups], axis=1)
        return {name: value[order] for name, value in kept.items()}

    def state(self) -> Any:
        """Every chain's present state, with a leading chain axis."""
        return self._join([group.state for group in self._groups], axis=0)

    def _compile(self) -> None:
        """Here, once, rather than in each thread that finds the cache empty."""
        idle = block.Schedule(np.zeros(block.LENGTH, np.uint32), np.zeros(block.LENGTH, np.int32))
        arguments = self._arguments(self._groups[0], self._place(idle, block.SHARED))
        self._advance = block.advance.lower(*arguments, mesh=self._mesh).compile()

    def _enlarge(self, reached: list[Any]) -> bool:
        """If the chains outgrew their kernel on the way to these states, make room to try again."""
        if not hasattr(self._kernel, "enlarged"):
            return False
        if (larger := self._kernel.enlarged(self._join(reached, axis=0))) is None:
            return False
        self._kernel = self._place(larger, block.SHARED)
        for group in self._groups:
            group.state = self._place(block.adopt(self._kernel, group.state), block.BY_CHAIN)
        self._compile()
        return True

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

    def _join(self, trees: list[Any], axis: int) -> Any:
        real = (slice(None),) * axis + (slice(self.num_chains),)
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis)[real], *trees)


def keeping_slots(offered: int, steps: int, num_slots: int) -> NDArray[np.int64]:
    """Where to keep each of the next draws, so that a fixed buffer spans a run of any length.

    Draw m is kept if it is a multiple of the least power of two s with m ≤ s · num_slots. As
    `num_slots` is odd, slot (m − 1) mod num_slots then holds an odd multiple of the last stride,
    which is just the draw that thinning would drop.
    """
    draw = np.arange(offered + 1, offered + steps + 1)
    stride = 2 ** np.frexp((draw - 1) // num_slots)[1].astype(np.int64)
    return np.where(draw % stride == 0, (draw - 1) % num_slots, block.DISCARD)


def step_seconds(kernel: Kernel) -> float:
    """A kernel's estimate of its own cost."""
    return float(getattr(kernel, "step_seconds", 5e-6))


def width(kernel: Kernel) -> int:
    """How many chains side by side each of a kernel's chains is."""
    return int(getattr(kernel, "width", 1))


def resolve_devices(devices: Devices) -> list[Any]:
    """All local devices, the first few of them, or those given."""
    available = jax.local_devices()
    if devices is None:
        return available
    if isinstance(devices, int | np.integer):
        return available[: check_count("devices", devices, 1, len(available))]
    chosen: list[Any] = list(devices) if isinstance(devices, list | tuple) else [devices]
    if not all(isinstance(device, type(available[0])) for device in chosen) or (
        len(set(chosen)) != len(chosen) or len({device.platform for device in chosen}) != 1
    ):
        raise InputError(
            "devices must be a count, or a list of different JAX devices of one kind such as "
            f"jax.local_devices(), not {devices!r}."
        )
    return chosen


def _lay_out(num_chains: int, devices: int, threads: int, widest: int) -> NDArray[np.uint32]:
    """Chain numbers by group: narrow enough for the cache, and a group for each thread."""
    per_device = -(-num_chains // devices)
    groups = max(-(-per_device // widest), min(threads, per_device // 32))
    length = -(-per_device // groups)
    return np.arange(groups * length * devices, dtype=np.uint32).reshape(groups, -1)


@jax.jit
def _split(key: jax.Array) -> list[jax.Array]:
    return [fold_in(key_words(key), jax.numpy.uint32(number)) for number in range(2)]


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
