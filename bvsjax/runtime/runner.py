"""Warm up, sample, and decide when to stop, in steps small enough to be saved between."""

import dataclasses
import itertools
from typing import Any, Literal

import jax
import numpy as np

from bvsjax.errors import check_count, check_flag, check_positive
from bvsjax.kernels import Kernel
from bvsjax.runtime import block, convergence
from bvsjax.runtime.checkpoint import Identity
from bvsjax.runtime.convergence import Assessment, Sums
from bvsjax.runtime.ensemble import USUAL_CHAINS, Ensemble
from bvsjax.runtime.watch import Watch

StopReason = Literal["tolerance", "num_samples", "step_cap", "max_time", "interrupt"]
Phase = Literal["Tuning", "Warming up", "Sampling"]

_FIRST_WINDOW = 64
# Work is budgeted in a kernel's own estimate of core-seconds, never by the clock.
_BLOCK_SECONDS, _CAP_SECONDS = 0.5, 120.0
_LEAST_CAP, _MOST_STEPS = 512, 2**30


@dataclasses.dataclass(frozen=True)
class Settings:
    """How long and how wide to run. `run_chains` documents the fields."""

    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    tolerance: float = 0.005
    max_time: float | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name, least in (("num_chains", 1), ("num_warmup", 0), ("num_samples", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least, _MOST_STEPS)
        check_positive("tolerance", self.tolerance, below=1)
        if self.max_time is not None:
            check_positive("max_time", self.max_time)
        if self.progress is not None:
            check_flag("progress", self.progress)

    @property
    def describes_chains(self) -> bool:
        return (self.num_chains, self.num_warmup, self.num_samples) != (None, None, None)

    @property
    def identity(self) -> Identity:
        """A run may be resumed with another `max_time`, or without its bar."""
        counts = {name: getattr(self, name) for name in ("num_chains", "num_warmup", "num_samples")}
        return {
            name: str(value) for name, value in (counts | {"tolerance": self.tolerance}).items()
        }


@dataclasses.dataclass
class Window:
    """The steps, in batches, that estimates rest on.

    Warm-up is a series of windows that are thrown away, so there is always one to return.
    """

    phase: Phase
    discarded: int  # the steps before it
    goal: int  # its least length
    batch_length: int
    batches: list[Sums] = dataclasses.field(default_factory=list)
    blocks: list[int] = dataclasses.field(default_factory=list)  # still to run in the next batch
    partial: Sums = dataclasses.field(default_factory=dict)  # that batch so far


class Runner:
    """Chains and their present window, which together are all of a run's state."""

    def __init__(
        self, key: jax.Array, kernel: Kernel, settings: Settings, devices: list[Any], watch: Watch
    ) -> None:
        self._settings, self._watch = settings, watch
        shapes = [leaf.shape for leaf in jax.tree.leaves(kernel) if hasattr(leaf, "shape")]
        chains, window = watch.resume("chains", str(shapes)) or (None, None)
        self.ensemble = ensemble = Ensemble(
            key, kernel, settings.num_chains, devices, watch, chains
        )
        self._least_batches = convergence.least_batches(ensemble.num_chains)
        self._first_window = getattr(kernel, "least_warmup", _FIRST_WINDOW)
        # An accelerator is budgeted as if its usual chains cost what a CPU's do; and a few
        # chains cost as much as a vector's worth.
        self._load = max(
            ensemble.num_chains * USUAL_CHAINS[True] / USUAL_CHAINS[ensemble.on_cpu], 32
        )
        # A block must also outlast the copying of its sums, which for wide data is slow.
        copying = ensemble.on_cpu * 1.5e-6 * ensemble.num_terms * ensemble.num_chains
        self._block_seconds = max(_BLOCK_SECONDS, copying)
        if window is None:
            self._warm_up()
        else:
            self.window = Window(**window)
            watch.begin(self.window.phase, max(self.window.goal, self.used), done=self.used)

    @property
    def used(self) -> int:
        return self.ensemble.steps - self.window.discarded

    @property
    def warming_up(self) -> bool:
        return self.window.phase != "Sampling"

    def assess(self) -> Assessment:
        steps, tolerance = (self.window.discarded, self.used), self._settings.tolerance
        return convergence.assess(self.window.batches, *steps, tolerance, self.ensemble.width)

    def run(self) -> StopReason:
        """Run blocks until the last window is complete, or the watch calls a halt."""
        halt = None
        while not halt and (self.window.blocks or not (reason := self._plan())):
            self._run_block()
            self._watch.save("chains", self._snapshot)
            halt = self._watch.halt
        self._watch.save("chains", self._snapshot, last=True)
        if not halt:
            assert reason
            return reason
        if self.window.partial:
            self._close_batch()
        complete = not self.warming_up and self.used >= self.window.goal
        return (complete and self._verdict()) or halt

    @property
    def _seconds(self) -> float:
        """For a step of every chain. It rises if the kernel is enlarged."""
        return self.ensemble.step_seconds * self._load

    @property
    def _cap(self) -> int:
        if self._settings.max_time:
            return _MOST_STEPS
        return max(int(_CAP_SECONDS / self._seconds), _LEAST_CAP)

    @property
    def _limit(self) -> int:
        """The most steps to sample for."""
        return max(self._cap - self.ensemble.steps + self.used, self._cap // 2)

    def _snapshot(self) -> tuple[Any, Any]:
        return self.ensemble.snapshot(), dataclasses.asdict(self.window)

    def _plan(self) -> StopReason | None:
        """Queue the blocks of the next batch, in this window or a new one; or say why not."""
        if self.used >= self.window.goal and self.warming_up:
            self._leave_window()
        limit = self.window.goal
        if self.used >= limit:
            if reason := self._verdict():
                return reason
            limit = self._limit
        steps = min(self.window.batch_length, limit - self.used)
        count = -(-steps // int(np.clip(self._block_seconds / self._seconds, 4, block.LENGTH)))
        edges = (steps * i // count for i in range(count + 1))
        self.window.blocks = [stop - start for start, stop in itertools.pairwise(edges)]
        return None

    def _leave_window(self) -> None:
        """Without `num_warmup`, windows double in length until one looks stationary."""
        settings = self._settings
        if self.window.phase == "Warming up":
            # Someone who asked for a short run should not wait for a long warm-up.
            limit = min(self._cap // 2, max(settings.num_samples or self._cap, 1024))
            spent = 2 * self.ensemble.steps > limit or self._watch.time_used > 1 / 3
            if settings.num_warmup is not None or spent or not self.assess().unmixed:
                self._sample()
                return
        if self.ensemble.adapts:
            self.ensemble.adapt()
        self._warm_up()

    def _warm_up(self) -> None:
        asked, steps = self._settings.num_warmup, self.ensemble.steps
        tuning = min(_FIRST_WINDOW, _FIRST_WINDOW if asked is None else asked // 2)
        if self.ensemble.adapts and max(2 * steps, 2) <= tuning:
            self._open("Tuning", max(steps, 2))
        elif asked == 0:
            self._sample()
        else:
            self._open("Warming up", asked - steps if asked else max(steps, self._first_window))

    def _sample(self) -> None:
        # Even if inclusion is settled at once, intervals need the sample of draws filled.
        first = max(self.ensemble.num_slots, 2 * _FIRST_WINDOW // self.ensemble.width)
        first = min(first, max(self._cap - self.ensemble.steps, self._cap // 2))
        first = self._least_batches * -(-first // self._least_batches)
        self._open("Sampling", self._settings.num_samples or first)

    def _open(self, phase: Phase, steps: int) -> None:
        # Batches start short and double, so a window that is cut short can still be judged.
        length = -(-steps // self._least_batches)
        while length > block.LENGTH:
            length = -(-length // 2)
        self.window = Window(phase, self.ensemble.steps, steps, length)
        self.ensemble.forget_draws()
        self._watch.begin(phase, steps)

    def _verdict(self) -> StopReason | None:
        """Why sampling can stop. If it cannot, the bar is told how long it looks like taking."""
        if self._settings.num_samples is not None:
            return "num_samples"
        assessment = self.assess()
        if not (assessment.unmixed or assessment.imprecise):
            return "tolerance"
        if self.used >= self._limit:
            return "step_cap"
        error, length = float(assessment.inclusion.se.max()), self.window.batch_length
        needed = self.used * (error / self._settings.tolerance) ** 2
        batches = max(np.ceil((needed - self.used) / length), 1)
        self._watch.expect(int(min(self.used + batches * length, self._limit)), error)
        return None

    def _run_block(self) -> None:
        window, length = self.window, self.window.blocks.pop(0)
        window.partial = _add(window.partial, self.ensemble.advance(length))
        if not all(np.isfinite(value).all() for value in window.partial.values()):
            raise FloatingPointError(
                "The sampler produced a value that is not finite. Use dtype='float64', "
                "standardize=True or a less extreme prior."
            )
        self._watch.advance(length)
        if not window.blocks:
            self._close_batch()

    def _close_batch(self) -> None:
        window = self.window
        window.batches.append(window.partial)
        window.partial = {}
        if len(window.batches) == 2 * self._least_batches:
            pairs = zip(window.batches[::2], window.batches[1::2], strict=True)
            window.batches = [_add(*pair) for pair in pairs]
            window.batch_length *= 2


def _add(first: Sums, second: Sums) -> Sums:
    return {name: first.get(name, 0) + value for name, value in second.items()}
