"""Run the blocks of an enumeration over the cores and devices."""

import collections
import contextlib
import dataclasses
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from bvsjax.exact.engines import DeviceEngine, HostEngine
from bvsjax.exact.expected import ExpectedPlan
from bvsjax.exact.plan import Engine, Plan
from bvsjax.exact.tally import Part, Tally
from bvsjax.runtime.ensemble import cores
from bvsjax.runtime.watch import Watch

AnyPlan = Plan | ExpectedPlan

_QUEUED = 3  # blocks for each thread
_MOST_HOST_THREADS = 4  # beyond which they would only wait for the interpreter


@dataclasses.dataclass(frozen=True)
class Hardware:
    """Where a method runs, and in what precision."""

    devices: list[Any]
    dtype: np.dtype[Any]

    @property
    def cores(self) -> int:
        """How many CPU cores it is worth. For an accelerator that is a guess."""
        return cores() if self.devices[0].platform == "cpu" else 16 * len(self.devices)

    def in_float64(self) -> "Hardware":
        """The same devices, unless they have no float64."""
        on_tpu = self.devices[0].platform == "tpu"
        return Hardware(
            jax.local_devices(backend="cpu") if on_tpu else self.devices, np.dtype(float)
        )


def enumerate_models(
    plan: AnyPlan, hardware: Hardware, watch: Watch | None = None, skip: bool = True
) -> tuple[Tally, bool]:
    """The sums, and whether they cover every model, which they do unless `watch` calls a halt.

    Blocks are added in order, and each has its own random numbers, so the number of threads and
    devices changes only rounding. Without `skip`, even negligible subtrees are visited.
    """
    split, tally = plan.split, plan.tally()
    pending: collections.deque[Future[Part]] = collections.deque()
    engines = _engines(plan, hardware)
    if watch:
        watch.begin("Enumerating", split.num_models, "models")

    def collect(leave: int) -> None:
        while len(pending) > leave:
            part = pending.popleft().result()
            tally.add(part)
            if watch:
                watch.advance(part.num_heads * split.num_models / split.num_heads)

    with contextlib.ExitStack() as stack:
        # A thread for each engine, as an engine reuses its buffers.
        threads = [stack.enter_context(ThreadPoolExecutor(1)) for _ in engines]
        for number, heads in enumerate(plan.blocks()):
            if watch and watch.halt and tally.log_mass > -np.inf:
                collect(0)
                return tally, False
            lane, cutoffs = number % len(engines), tally.cutoffs(split.num_heads, skip)
            pending.append(threads[lane].submit(plan.run, number, heads, cutoffs, engines[lane]))
            collect(min(number, _QUEUED * len(engines)))
        collect(0)
    return tally, True


def _engines(plan: AnyPlan, hardware: Hardware) -> list[Engine]:
    devices, dtype = hardware.devices, hardware.dtype
    if not plan.split.compiled:
        return [HostEngine(plan.tail, dtype)] * min(cores(), _MOST_HOST_THREADS)
    if devices[0].platform == "cpu":
        each, shape = max(cores() // len(devices), 1), (plan.groups, plan.width)
    else:
        # One thread prepares a block while the other's is on the device, all at once.
        each, shape = 2, (1, plan.groups * plan.width)
    return [DeviceEngine(plan.tail, dtype, device, *shape) for device in devices * each]
