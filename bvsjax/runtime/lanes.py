"""Run many small jobs side by side, on programs that are compiled once."""

import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from itertools import islice
from typing import TypeVar

import jax

from bvsjax.numerics import compiling, workers
from bvsjax.runtime import hosts
from bvsjax.runtime.hosts import Hardware
from bvsjax.runtime.watch import Watch

Item = TypeVar("Item")
Done = TypeVar("Done")


class _MemoryStore:
    """A `compiling.Store` in memory. A lane that needs what another is compiling waits for it."""

    def __init__(self, behind: compiling.Store) -> None:
        self._behind, self._made, self._turn = behind, dict[tuple, dict](), threading.Lock()

    def __call__(self, about: object, devices: list[jax.Device], make: Callable[[], dict]) -> dict:
        leaves, structure = jax.tree.flatten(about)
        types = (leaf if isinstance(leaf, str | int) else jax.typeof(leaf) for leaf in leaves)
        key = structure, *types, *devices, jax.dtypes.canonicalize_dtype(float)
        if key not in self._made:
            with self._turn:
                if key not in self._made:
                    self._made[key] = self._behind(about, devices, make)
        return self._made[key]


def in_lanes(
    items: Sequence[Item], work: Callable[[Item, Hardware], Done], hardware: Hardware, watch: Watch
) -> Iterator[tuple[Item, Done]]:
    """Yield each item with its result as it finishes. No more begin once the watch has halted.

    A CPU has a lane for each core. An accelerator has two, so that it works while the host judges.
    """
    devices, waiting = hardware.devices, iter(items)
    count = max(workers.cores(), len(devices)) if hosts.is_cpu(devices[0]) else 2 * len(devices)
    lanes = [Hardware([devices[k % len(devices)]], hardware.dtype) for k in range(count)]
    share = max(workers.cores() // max(min(len(items), count), 1), 1)  # so that no core is idle

    with (
        warnings.catch_warnings(),  # libraries that change the filters in threads can leave them so
        compiling.keeping(_MemoryStore(compiling.present())),
        workers.sparing_threads(0),
        workers.pool(lanes, share) as start,
    ):
        running = {start(functools.partial(work, item)): item for item in islice(waiting, count)}
        while running:
            done, _ = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            more = islice(waiting, 0 if watch.halt else len(done))
            running |= {start(functools.partial(work, item)): item for item in more}
            yield from ((running.pop(future), future.result()) for future in done)
