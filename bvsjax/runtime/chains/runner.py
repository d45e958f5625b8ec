"""Run chains as `policy` directs, in blocks that are small enough to be saved between."""

import dataclasses
import itertools
from typing import TypeVar

import jax
import numpy as np

from bvsjax.kernels import Kernel
from bvsjax.kernels._shared.contract import Guidance, abilities_of
from bvsjax.runtime import hosts
from bvsjax.runtime.chains import block, convergence, policy
from bvsjax.runtime.chains.convergence import Assessment
from bvsjax.runtime.chains.ensemble import Ensemble, guided
from bvsjax.runtime.chains.forms import Form, quickest
from bvsjax.runtime.chains.migration import layout_of, saved_window
from bvsjax.runtime.chains.policy import MOST_STEPS, Facts, Phase, Settings, StopReason
from bvsjax.runtime.chains.replicates import Sums
from bvsjax.runtime.checkpoint import RECORDS
from bvsjax.runtime.watch import Watch
from bvsjax.search.agreement import Finding, KeptDraws
from bvsjax.search.scout import Scout

Value = TypeVar("Value")

_BLOCK_SECONDS, _DEFAULT_MAX_TIME = 0.5, 300.0


@dataclasses.dataclass
class Window:
    """The steps that estimates rest on. Warm-up is a series of these, so there is always one."""

    phase: Phase
    discarded: int  # the steps before it
    goal: int  # its least length
    batch_length: int
    batches: list[Sums] = dataclasses.field(default_factory=list)
    blocks: list[int] = dataclasses.field(default_factory=list)  # still to run in the next batch
    partial: Sums = dataclasses.field(default_factory=dict)  # that batch so far

    def close_batch(self, least: int) -> None:
        """End the present batch, and join the batches in pairs if there are twice the `least`."""
        self.batches, self.partial = [*self.batches, self.partial], {}
        if len(self.batches) == 2 * least:
            self.batches = list(map(_add, self.batches[::2], self.batches[1::2]))
            self.batch_length *= 2


class Runner:
    """The chains, their present window and the search's modes, which are all of a run's state."""

    def __init__(
        self,
        key: jax.Array,
        kernel: Kernel,
        settings: Settings,
        devices: list[jax.Device],
        watch: Watch,
        scout: Scout | None = None,
    ) -> None:
        self._settings, self.watch, self.scout = settings, watch, scout
        # What has been made of the window as it stands. A new block or window clears both.
        self._assessment: Assessment | None = None
        self._finding: Finding | None = None
        self._expected = 0  # how long the sampling window looks like being
        if not settings.describes_chains and settings.max_time is None:
            watch.limit(_DEFAULT_MAX_TIME)
        layout = layout_of(kernel, watch.layout("chains"))
        chains, window, *modes = watch.resume("chains", layout) or (None, None)
        self._modes, guidance, slots = modes[0] if modes else None, None, None
        if scout is not None and self._modes is not None:
            scout.restore(self._modes)
        elif scout is not None:
            guidance, slots = self._explore(scout, kernel, devices)
        self.ensemble = Ensemble(key, kernel, settings, devices, watch, chains, guidance, slots)
        self._least_batches = convergence.least_batches(self.ensemble.num_chains)
        if chains is None or window is None:
            self._open(*policy.next_window(self.ensemble.facts(used=0)))
        else:
            self.window = Window(**saved_window(window, chains, self.ensemble.replicates))
            watch.begin(self.window.phase, max(self.window.goal, self.used), done=self.used)

    @property
    def used(self) -> int:
        return self.ensemble.steps - self.window.discarded

    @property
    def warming_up(self) -> bool:
        return self.window.phase != "Sampling"

    def run(self) -> StopReason:
        """Run blocks until the last window is complete, or the watch calls a halt."""
        while self.window.blocks or not (reason := self._plan()):
            if not self._run_block():
                continue
            halt = self.watch.halt
            ends = not self.window.blocks and self.used >= self.window.goal and not self.warming_up
            self.watch.save("chains", self._snapshot, last=bool(halt))
            if halt:
                if self.window.partial:
                    self.window.close_batch(self._least_batches)
                # Only where the run would have stopped anyway is its result the seed's own.
                return (ends and policy.stop_reason(self._facts, *self._judge())) or halt
        self.watch.save("chains", self._snapshot, last=True)
        return reason

    def conclude(self) -> Assessment:
        """Assess the window, with errors that allow for modes that its draws seem to underrate."""
        return convergence.widened(self._assess(), self._follow().doubt, self._settings.tolerance)

    def disagreement(self) -> str | None:
        """Say how the window's draws contradict the search, if they do."""
        return self._follow().objection

    @property
    def _facts(self) -> Facts:
        return self.ensemble.facts(self.used)

    def _assess(self) -> Assessment:
        if self._assessment is None:
            uncertain = self.scout is not None and self.scout.uncertain
            window, tolerance = self.window, self._settings.tolerance
            run = window.batches, self.ensemble.replicates, window.discarded, self.used, tolerance
            self._assessment = convergence.assess(*run, self.ensemble.abilities.width, uncertain)
        return self._assessment

    def _judge(self) -> tuple[Assessment, bool]:
        """Assess the window. Only if it looks sound is the search asked whether it disagrees."""
        if (found := self._assess()).unmixed or found.imprecise:
            return found, False
        return self.conclude(), bool(self.disagreement())

    def _plan(self) -> StopReason | None:
        """Queue the blocks of the next batch, in this window or a new one, or say why to stop."""
        if self.used >= self.window.goal and self.warming_up:
            self._open(*self._after_warmup_window())
        elif self.used >= self.window.goal:
            facts, (found, disagreed) = self._facts, self._judge()
            if reason := policy.stop_reason(facts, found, disagreed):
                return reason
            if not policy.began_too_soon(facts, found, disagreed):
                self._expect(found)
                self._queue(policy.next_batch(facts, self._assess(), self.window.batch_length))
                return None
            self._reguide(slow=True)
            self.ensemble.adapt()
            self._open("Warming up", self.ensemble.abilities.least_warmup)
        self._queue(min(self.window.batch_length, self.window.goal - self.used))
        return None

    def _after_warmup_window(self) -> tuple[Phase, int]:
        """Improve the kernel from the window's draws, and return the next phase and its length."""
        ensemble, longest = self.ensemble, MOST_STEPS
        if self.window.phase == "Warming up":
            hopped, heated = ensemble.hops, bool(ensemble.guidance and ensemble.guidance.heat)
            review = policy.review_warmup(self._facts, self._assess(), aided=hopped or heated)
            if review.search:
                self._reguide(slow=review.unmixed and not review.early, early=review.early)
            disagreed = review.search and bool(self.disagreement())
            if review.ends_warmup(disagreed):
                return "Sampling", policy.first_sample(self._facts)
            # A rescue or new hops do their work quickly, so the windows can start short again.
            fresh = (disagreed and self._rescue()) or (ensemble.hops and not hopped)
            longest = ensemble.abilities.least_warmup if fresh else 2 * self.window.goal
        ensemble.adapt()
        return policy.next_window(self._facts, longest)

    def _open(self, phase: Phase, steps: int) -> None:
        # Batches start short and double, so a window that is cut short can still be judged.
        length = -(-steps // self._least_batches)
        while length > block.LENGTH:
            length = -(-length // 2)
        self.window, self._expected = Window(phase, self.ensemble.steps, steps, length), 0
        self._assessment = self._finding = None
        self.ensemble.forget_draws()
        self.watch.begin(phase, steps)

    def _queue(self, steps: int) -> None:
        count = -(-steps // self.ensemble.block_length(_BLOCK_SECONDS))
        edges = (steps * i // count for i in range(count + 1))
        self.window.blocks = [stop - start for start, stop in itertools.pairwise(edges)]

    def _run_block(self) -> bool:
        """Run the next block and return true, unless the kernel had to be enlarged instead."""
        window, began = self.window, self.watch.seconds
        # The modes are saved from before the verdict on this block, which a resumed run repeats.
        self._modes = self.scout and self.scout.snapshot()
        if (sums := self.ensemble.advance(window.blocks[0])) is None:
            window.goal = policy.shortened(self._facts, window.phase, window.goal)
            end = window.goal if window.goal > self.used else self._facts.limit
            self._queue(min(sum(window.blocks), max(end - self.used, 1)))
            return False
        window.partial, length = _add(window.partial, sums), window.blocks.pop(0)
        self._assessment = self._finding = None
        if not all(np.isfinite(value).all() for value in window.partial.values()):
            raise FloatingPointError(
                "The sampler produced a value that is not finite. Use dtype='float64', "
                "standardize=True or a less extreme prior."
            )
        self.watch.advance(length)
        self._forecast((self.watch.seconds - began) / length)
        if not window.blocks:
            window.close_batch(self._least_batches)
        return True

    def _expect(self, found: Assessment) -> None:
        """Tell the progress bar how long sampling looks like taking."""
        facts, length = self._facts, self.window.batch_length
        batches = max(np.ceil((policy.steps_needed(facts, found) - facts.used) / length), 1)
        self._expected = int(min(facts.used + batches * length, facts.limit))
        self.watch.expect(self._expected, float(found.inclusion.se.max()))

    def _forecast(self, seconds_a_step: float) -> None:
        facts, likely = self._facts, max(self.window.goal, self._expected) - self.used
        most = 0 if self._settings.num_samples else facts.limit - facts.used
        if self.warming_up:
            likely, most = likely + policy.first_sample(facts), facts.cap - facts.steps
        self.watch.forecast(likely * seconds_a_step, max(most, likely) * seconds_a_step)

    def _snapshot(self) -> tuple[object, ...]:
        return self.ensemble.snapshot(), dataclasses.asdict(self.window), self._modes

    def _explore(
        self, scout: Scout, kernel: Kernel, devices: list[jax.Device]
    ) -> tuple[Guidance, int | None]:
        """Search before the chains start, and return the kernel's first guidance and slots."""
        self.watch.begin("Searching", 1)
        guidance, usual = scout.explore(), abilities_of(kernel).slots
        self.watch.begin("Compiling", 1)
        choices = scout.slots(usual, self._settings.in_lane) if usual else [None]
        if len(choices) > 1 and not hosts.is_cpu(devices[0]):
            forms = [Form(guided(kernel, guidance, slots)) for slots in choices]
            choices = choices[quickest(forms, devices, self._settings.num_chains) :]
        return self._agree((guidance, choices[0]))

    def _follow(self) -> Finding:
        """Return what the search finds when it goes on from the window's draws."""
        if self.scout is None:
            return Finding(None, np.zeros(self.ensemble.num_terms))
        if self._finding is None:
            sample = KeptDraws(**self.ensemble.draws("included", "weight"))
            thorough = bool(self._assess().unmixed) and self._facts.overdue
            self.scout.observe(self.ensemble.state)
            found = self.scout.follow(sample, thorough)
            self._finding = Finding._make(self._agree(tuple(found)))
        return self._finding

    def _reguide(self, slow: bool, early: bool = False) -> None:
        """Search on from the window's draws, and pass on to the kernel what comes of it."""
        disagreed = bool(self.disagreement()) and (not early or self.ensemble.hops)
        if self.scout is not None and (before := self.ensemble.guidance) is not None:
            self.ensemble.guide(self._agree(self.scout.guide(before, disagreed, slow)))

    def _rescue(self) -> bool:
        """Move any chains that the search has found stuck in a far worse mode, and say if so."""
        refuge = self._agree(self.scout.refuge(self.ensemble.like.state) if self.scout else None)
        if refuge is not None:
            self.ensemble.relocate(*refuge)
        return refuge is not None

    def _agree(self, value: Value) -> Value:
        """Return the first process's value, as another's search may have rounded differently."""
        return self.watch.hosts.gather(value, RECORDS)[0]


def _add(first: Sums, second: Sums) -> Sums:
    """Add two sets of sums, leaving out any name that a checkpoint of format 1 lacks."""
    return {name: first[name] + second[name] for name in first if name in second} or second
