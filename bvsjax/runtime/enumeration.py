"""Run the blocks of an enumeration over the cores and devices."""

import collections
import functools
import itertools
from concurrent.futures import Future
from typing import Any

import numpy as np

from bvsjax.exact.device_plan import MOST_TOP, DevicePlan, Reducer
from bvsjax.exact.engines import DeviceEngine, HostEngine
from bvsjax.exact.expected import ExpectedPlan
from bvsjax.exact.plan import HostPlan
from bvsjax.exact.tally import Cutoffs, Part, Tally
from bvsjax.numerics import workers
from bvsjax.runtime import hosts
from bvsjax.runtime.hosts import Hardware
from bvsjax.runtime.identity import digest
from bvsjax.runtime.watch import Watch

AnyPlan = HostPlan | ExpectedPlan

_LONG_SECONDS = 20.0  # on one core: worth compiling for an accelerator, if not for a CPU
_QUEUED = 3  # blocks for each thread
_MOST_HOST_THREADS = 4  # beyond which they would only wait for the interpreter


def enumerate_models(
    plan: AnyPlan,
    hardware: Hardware,
    watch: Watch | None = None,
    skip: bool = True,
    stage: str | None = "enumeration",
) -> tuple[Tally, bool]:
    """Return the sums, and whether they cover every model, as they do unless `watch` halts.

    Blocks are added in order, and each has its own random numbers, so the number of threads,
    devices and processes changes only rounding. In a turn, each process takes one block. Without
    `skip`, even negligible subtrees are visited.
    """
    watch, split = watch or Watch(progress=False), plan.split
    work: Any = _laid_out(plan, hardware, watch.layout(stage))
    # With the cutoffs that its queue was given, a run that is resumed repeats even the rounding.
    tally, done, queued = watch.resume(stage, digest(work.layout)) or (plan.tally(), 0, [])
    # A future is None if the last turn has no block for this process.
    pending: collections.deque[tuple[Cutoffs, Future[Part] | None]] = collections.deque()
    engines, models_a_head = _engines(work, hardware, skip), split.num_models / split.num_heads
    watch.begin("Enumerating", split.num_models, "models", tally.num_heads * models_a_head)
    blocks, before = itertools.islice(enumerate(work.blocks()), done, None), done

    def state() -> tuple[Tally, int, list[Cutoffs]]:
        return tally, done, [*(cutoffs for cutoffs, _ in pending), *queued]

    def collect(leave: int) -> None:
        nonlocal done
        while len(pending) > leave and not halted():
            _, future = pending.popleft()
            for part in filter(None, watch.exchange(future and future.result())):
                tally.add(part)
                done += 1
                watch.advance(part.num_heads * models_a_head)
            watch.save(stage, state)

    def halted() -> bool:
        return bool(watch.halt) and tally.log_mass > -np.inf and done > before

    with workers.pool(engines) as start:  # an engine reuses its buffers, so no two blocks share one
        while not halted() and (turn := list(itertools.islice(blocks, watch.hosts.count))):
            number, future = turn[0][0] // watch.hosts.count, None
            cutoffs = queued.pop(0) if queued else tally.cutoffs(split.num_heads, skip)
            for block in turn[watch.hosts.index :][:1]:
                future = start(functools.partial(work.run, *block, cutoffs))
            pending.append((cutoffs, future))
            collect(min(number, _QUEUED * len(engines)))
        collect(0)
        watch.save(stage, state, last=True)
    return tally, not pending and next(blocks, None) is None


def _laid_out(plan: AnyPlan, hardware: Hardware, resumed: str | None) -> AnyPlan | DevicePlan:
    """Return the plan in the blocks that suit the devices, or that a checkpoint was begun with."""
    large = plan.split.compiled or plan.split.seconds > _LONG_SECONDS
    if not (isinstance(plan, HostPlan) and large and plan.num_top <= MOST_TOP):
        return plan
    short = resumed == digest(plan.layout) if resumed else hosts.is_cpu(hardware.devices[0])
    return plan if short else DevicePlan(plan)


def _compiles(plan: AnyPlan, skip: bool) -> bool:
    """Say whether to compile. What is compiled already is ignored, so that a fit repeats."""
    return plan.split.compiled and (isinstance(plan, ExpectedPlan) or plan.repays_compiling(skip))


def _engines(plan: AnyPlan | DevicePlan, hardware: Hardware, skip: bool) -> list[Any]:
    devices, dtype = hardware.devices, hardware.dtype
    if not isinstance(plan, DevicePlan) and not _compiles(plan, skip):
        threads = min(workers.available(), _MOST_HOST_THREADS)
        return [HostEngine(plan.tail, dtype) for _ in range(threads)]
    hosts.check_compiling(devices, dtype)
    # On an accelerator, one thread prepares a block while the other's runs.
    if isinstance(plan, DevicePlan):
        return [Reducer(plan.shared, dtype, device) for device in devices] * 2
    if hosts.is_cpu(devices[0]):
        each, shape = max(workers.available() // len(devices), 1), (plan.groups, plan.width)
    else:
        each, shape = 2, (1, plan.groups * plan.width)
    return [DeviceEngine(plan.tail, dtype, device, *shape) for device in devices * each]
