"""Warm up, sample, and decide when to stop, in steps small enough to be saved between."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from bvsjax.kernels import Kernel
from bvsjax.kernels._shared.abilities import abilities_of
from bvsjax.runtime import hosts
from bvsjax.runtime.chains import block, convergence
from bvsjax.runtime.chains.convergence import Assessment
from bvsjax.runtime.chains.ensemble import Ensemble, guided
from bvsjax.runtime.chains.forms import Form, quickest
from bvsjax.runtime.chains.migration import layout_of, saved_window
from bvsjax.runtime.chains.replicates import Sums
from bvsjax.runtime.checkpoint import RECORDS
from bvsjax.runtime.settings import MOST_STEPS, Settings
from bvsjax.runtime.watch import Watch
from bvsjax.search.agreement import Finding, Sample
from bvsjax.search.scout import Scout

StopReason = Literal["tolerance", "num_samples", "step_cap", "max_time", "interrupt"]
Phase = Literal["Tuning", "Warming up", "Sampling"]

_FIRST_WINDOW = 64
# Work is budgeted in a kernel's own estimate of core-seconds, never by the clock.
_BLOCK_SECONDS, _CAP_SECONDS, _FILLING_SECONDS = 0.5, 120.0, 5.0
_LEAST_CAP, _DRAWS_IN_A_LANE = 512, 4096
_LEAST_LOAD, _ACCELERATED_LOAD = 32, 8  # in chains
# A run that is left to itself has no cap on its steps, and ends by the clock.
_DEFAULT_MAX_TIME = 300.0
# Chains that have not mixed after as much work as a compilation get any moves that could help.
_PATIENCE_SECONDS = 4.0
# A last batch aims this far beyond the steps that the present errors call for.
_MARGIN = 1.1
# A kernel that has another behind it is given up if it needs this many times its patience.
_HOPELESS = 2
_LEAST_WARMUP_TIMES = 4  # of autocorrelation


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
    """Chains, their present window and the search's modes, which are all of a run's state."""

    def __init__(
        self,
        key: jax.Array,
        kernel: Kernel,
        settings: Settings,
        devices: list[Any],
        watch: Watch,
        scout: Scout | None = None,
    ) -> None:
        self._settings, self._watch, self._scout = settings, watch, scout
        self._cache: dict[tuple[str, int, int], Any] = {}
        self._expected = 0  # how long the sampling window looks like being
        self._by_default = not settings.describes_chains and settings.max_time is None
        if self._by_default:
            watch.limit(_DEFAULT_MAX_TIME)
        layout = layout_of(kernel, watch.layout("chains"))
        chains, window, *modes = watch.resume("chains", layout) or (None, None)
        self._modes = modes[0] if modes else None
        guidance = slots = None
        if scout is not None and self._modes is not None:
            scout.restore(self._modes)
        elif scout is not None:
            watch.begin("Searching", 1)
            guidance, usual = scout.explore(), abilities_of(kernel).slots
            watch.begin("Compiling", 1)
            choices = scout.slots(usual, settings.in_lane) if usual else [None]
            if len(choices) > 1 and not hosts.is_cpu(devices[0]):
                forms = [Form(guided(kernel, guidance, slots)) for slots in choices]
                choices = choices[quickest(forms, devices, settings.num_chains) :]
            guidance, slots = self._agree((guidance, choices[0]))
        self.ensemble = ensemble = Ensemble(
            key,
            kernel,
            settings.num_chains,
            devices,
            watch,
            chains,
            guidance,
            slots,
            settings.in_lane,
        )
        self._least_batches = convergence.least_batches(ensemble.num_chains)
        self._first_window = (
            0 if ensemble.abilities.independent else ensemble.abilities.least_warmup
        )
        self._patience = (
            ensemble.abilities.patience.seconds if ensemble.abilities.patience else None
        )
        # Only a CPU's own choice of chains is budgeted as it is, so that asking for more chains or
        # devices never shortens a chain.
        own_choice = ensemble.on_cpu and settings.num_chains is None
        self._load = max(ensemble.num_chains * own_choice, _LEAST_LOAD)
        # A block must also outlast the copying of its sums, which for wide data is slow.
        copying = ensemble.on_cpu * 1.5e-6 * ensemble.num_terms * ensemble.num_chains
        self._block_seconds = max(_BLOCK_SECONDS, copying)
        if chains is None or window is None:
            self._warm_up()
        else:
            self.window = Window(**saved_window(window, chains, ensemble.replicates))
            watch.begin(self.window.phase, max(self.window.goal, self.used), done=self.used)

    @property
    def used(self) -> int:
        return self.ensemble.steps - self.window.discarded

    @property
    def warming_up(self) -> bool:
        return self.window.phase != "Sampling"

    def assess(self) -> Assessment:
        window, tolerance = self.window, self._settings.tolerance
        uncertain = self._scout is not None and self._scout.uncertain
        return self._once(
            "assess",
            lambda: convergence.assess(
                window.batches,
                self.ensemble.replicates,
                window.discarded,
                self.used,
                tolerance,
                self.ensemble.abilities.width,
                uncertain,
            ),
        )

    def conclude(self) -> Assessment:
        """`assess`, with errors that allow for modes that the draws seem to underrate."""
        doubt = self._finding().doubt
        return convergence.widened(self.assess(), doubt, self._settings.tolerance)

    def disagreement(self) -> str | None:
        """How the window's draws contradict the search."""
        return self._finding().objection

    def run(self) -> StopReason:
        """Run blocks until the last window is complete, or the watch calls a halt."""
        while self.window.blocks or not (reason := self._plan()):
            if not self._run_block():
                continue
            halt = self._watch.halt
            ends = not self.window.blocks and self.used >= self.window.goal and not self.warming_up
            self._watch.save("chains", self._snapshot, last=bool(halt))
            if halt:
                # Only where the run would have stopped anyway is its result the seed's own.
                if self.window.partial:
                    self._close_batch()
                return (ends and self._verdict()) or halt
        self._watch.save("chains", self._snapshot, last=True)
        return reason

    @property
    def _seconds(self) -> float:
        """What a step counts for. It rises if the kernel is enlarged."""
        return self.ensemble.abilities.step_seconds * self._load

    @property
    def _usual_cap(self) -> int:
        steps = min(self._patience or _CAP_SECONDS, _CAP_SECONDS) / self._seconds
        least = _LEAST_CAP if self._settings.describes_chains else min(_LEAST_CAP, 2 * steps)
        return int(max(steps, least, 8))

    @property
    def _cap(self) -> int:
        if self._patience is not None:
            return max(int(min(self._patience / self._seconds, MOST_STEPS)), 2 * _FIRST_WINDOW)
        timed = self._settings.max_time or (self._by_default and not self._settings.in_lane)
        return MOST_STEPS if timed else self._usual_cap

    @property
    def _limit(self) -> int:
        """The most steps to sample for."""
        return max(self._cap - self.window.discarded, self._cap // 2)

    @property
    def _hops(self) -> bool:
        return self.ensemble.guidance is not None and self.ensemble.guidance.hops is not None

    @property
    def _overdue(self) -> bool:
        return self.ensemble.steps * self._seconds >= _PATIENCE_SECONDS

    @property
    def _block_length(self) -> int:
        # An accelerator takes its chains side by side.
        chains = max(self.ensemble.num_chains, 32) if self.ensemble.on_cpu else _ACCELERATED_LOAD
        least = 4 if (seconds := self.ensemble.abilities.step_seconds * chains) < 2 else 1
        return int(np.clip(self._block_seconds / seconds, least, block.LENGTH))

    def _agree(self, value: Any) -> Any:
        """The first process's, as another's search may have rounded differently."""
        return self._watch.hosts.gather(value, RECORDS)[0]

    def _once(self, name: str, compute: Callable[[], Any]) -> Any:
        """For the window as it stands."""
        if (key := (name, self.window.discarded, self.used)) not in self._cache:
            self._cache = {k: v for k, v in self._cache.items() if k[1:] == key[1:]}
            self._cache[key] = compute()
        return self._cache[key]

    def _finding(self) -> Finding:
        """The search's, once it has gone on from the window's draws."""

        def follow() -> Finding:
            if self._scout is None:
                return Finding(None, np.zeros(self.ensemble.num_terms))
            draws = self.ensemble.draws("included", "weight")
            thorough = bool(self.assess().unmixed) and self._overdue
            return Finding(*self._agree(tuple(self._scout.follow(Sample(**draws), thorough))))

        return self._once("follow", follow)

    def _snapshot(self) -> tuple[Any, ...]:
        return self.ensemble.snapshot(), dataclasses.asdict(self.window), self._modes

    def _plan(self) -> StopReason | None:
        """Queue the blocks of the next batch, in this window or a new one; or say why not."""
        if self.used >= self.window.goal and self.warming_up:
            self._leave_window()
        elif self.used >= self.window.goal:
            if reason := self._verdict():
                return reason
            if self._began_too_soon():
                self._reguide(slow=True)
                self._adapt()
                self._open("Warming up", self._first_window)
        limit = self.window.goal if self.used < self.window.goal else self._limit
        self._queue(min(self._next_batch, limit - self.used))
        return None

    @property
    def _next_batch(self) -> int:
        """A shorter one if that should reach the tolerance, and batches are not the replicates."""
        length, many = self.window.batch_length, convergence.LEAST_REPLICATES
        if self.used < self.window.goal or self.ensemble.num_chains < many:
            return length
        found = self.assess()
        wanted = _MARGIN * (found.inclusion.se.max() / self._settings.tolerance) ** 2 - 1
        if found.unmixed or wanted < _MARGIN - 1:
            return length
        return int(min(np.ceil(wanted * self.used), length))

    def _queue(self, steps: int) -> None:
        count = -(-steps // self._block_length)
        edges = (steps * i // count for i in range(count + 1))
        self.window.blocks = [stop - start for start, stop in itertools.pairwise(edges)]

    def _leave_window(self) -> None:
        """Without `num_warmup`, windows double in length until one looks stationary."""
        settings, steps, longest = self._settings, self.ensemble.steps, MOST_STEPS
        if self.window.phase == "Warming up":
            # Someone who asked for a short run should not wait for a long warm-up.
            limit = min(self._usual_cap // 2, max(settings.num_samples or MOST_STEPS, 1024))
            spent = 2 * steps > limit or settings.num_warmup is not None
            # Chains that are still on their way are bound to disagree, so a search would be wasted.
            unmixed, guidance, hopped = self._unmixed(), self.ensemble.guidance, self._hops
            aided = guidance is not None and (guidance.hops or guidance.heat)
            early = bool(unmixed) and (spent or not self._overdue)
            if aided or not early:
                self._reguide(slow=bool(unmixed) and not early, early=early)
            if spent or not (unmixed or self.disagreement()):
                self._sample()
                return
            # New hops do their work quickly, and the windows can start short again.
            fresh = ((aided or not early) and self._rescue()) or (self._hops and not hopped)
            longest = self._first_window if fresh else 2 * self.window.goal
        self._adapt()
        self._warm_up(longest)

    def _unmixed(self) -> tuple[str, ...]:
        """Why warm-up should go on. A long one leaves most of a chain's length to sampling."""
        found, ensemble = self.assess(), self.ensemble
        if found.unmixed != (convergence.SHORT,) or not self._overdue:
            return found.unmixed
        least = min(part.ess.min() for part in (found.inclusion, found.coef) if part is not None)
        times = (
            ensemble.steps * least / (self.used * ensemble.num_chains * ensemble.abilities.width)
        )
        return found.unmixed if times < _LEAST_WARMUP_TIMES else ()

    def _began_too_soon(self) -> bool:
        """Whether the window holds a bias, which more steps would only dilute."""
        fixed = self._settings.num_warmup is not None or not self._first_window
        if fixed or 2 * self.ensemble.steps > self._cap:
            return False
        found = self.assess()
        if any(problem.startswith(convergence.DRIFT) for problem in found.unmixed):
            return True
        return not (found.unmixed or found.imprecise) and bool(self.disagreement())

    def _adapt(self) -> None:
        if self.ensemble.abilities.adapts:
            self.ensemble.adapt()

    def _reguide(self, slow: bool, early: bool = False) -> None:
        """Search on from the window's draws, and pass on to the kernel what comes of it."""
        before, disagreed = self.ensemble.guidance, bool(self.disagreement())
        if self._scout is not None and before is not None:
            disagreed &= not early or self._hops
            after = self._scout.guide(before, disagreed, slow)
            self.ensemble.guide(self._agree(after))

    def _rescue(self) -> bool:
        """Move any chains that the search has found stuck in a far worse mode."""
        if self._scout is None or not self.disagreement():
            return False
        if (refuge := self._agree(self._scout.refuge(self.ensemble.like.state))) is not None:
            self.ensemble.relocate(*refuge)
        return refuge is not None

    def _warm_up(self, longest: int = MOST_STEPS) -> None:
        asked, steps = self._settings.num_warmup, self.ensemble.steps
        tuning = min(self._first_window, self._usual_cap // 4) if asked is None else asked // 2
        if self.ensemble.abilities.adapts and max(2 * steps, 2) <= min(tuning, _FIRST_WINDOW):
            self._open("Tuning", max(steps, 2))
        elif asked == 0 or not self._first_window:
            self._sample()
        elif asked:
            self._open("Warming up", asked - steps)
        else:
            first = min(self._first_window, self._usual_cap // 4)
            self._open("Warming up", max(min(steps, longest), first))

    @property
    def _first_sample(self) -> int:
        # Even if inclusion is settled at once, intervals need the sample of draws filled.
        first = max(self.ensemble.num_slots, 2 * _FIRST_WINDOW // self.ensemble.abilities.width)
        cap = self._usual_cap
        if self._settings.in_lane:
            first = min(first, max(_DRAWS_IN_A_LANE // self.ensemble.num_chains, 2 * _FIRST_WINDOW))
        if self.ensemble.abilities.num_rows is not None:
            # Where nothing was compiled, the same time would be most of the wait.
            filling = _FILLING_SECONDS / self._seconds / (1 if self._patience is None else 5)
            first = min(first, max(int(filling), 2 * _FIRST_WINDOW))
        first = min(first, max(cap - self.ensemble.steps, cap // 2))
        return self._settings.num_samples or self._least_batches * -(-first // self._least_batches)

    def _sample(self) -> None:
        self._open("Sampling", self._first_sample)

    def _open(self, phase: Phase, steps: int) -> None:
        # Batches start short and double, so a window that is cut short can still be judged.
        length = -(-steps // self._least_batches)
        while length > block.LENGTH:
            length = -(-length // 2)
        self.window, self._expected = Window(phase, self.ensemble.steps, steps, length), 0
        self.ensemble.forget_draws()
        self._watch.begin(phase, steps)

    def _verdict(self) -> StopReason | None:
        """Why sampling can stop. If it cannot, the bar is told how long it looks like taking."""
        if self._settings.num_samples is not None:
            return "num_samples"
        assessment = self.assess()
        if not (assessment.unmixed or assessment.imprecise):
            assessment = self.conclude()
            if not (assessment.imprecise or self.disagreement()):
                return "tolerance"
            if self._patience is not None and self.disagreement():
                return "step_cap"
        if self.used >= self._limit:
            return "step_cap"
        error, length = float(assessment.inclusion.se.max()), self.window.batch_length
        needed = self.used * (error / self._settings.tolerance) ** 2
        # Where draws are independent one heavy weight can make the error, which then falls as 1/n.
        least = needed if self._first_window else np.sqrt(needed * self.used)
        if self._patience is not None and least > _HOPELESS * self._limit:
            return "step_cap"
        batches = max(np.ceil((needed - self.used) / length), 1)
        self._expected = int(min(self.used + batches * length, self._limit))
        self._watch.expect(self._expected, error)
        return None

    def _run_block(self) -> bool:
        """False if the kernel had to be enlarged instead."""
        window, began = self.window, self._watch.seconds
        # As they were before the verdict on this block, which a resumed run will give again.
        self._modes = self._scout and self._scout.snapshot()
        if (sums := self.ensemble.advance(window.blocks[0])) is None:
            self._replan()
            return False
        window.partial, length = _add(window.partial, sums), window.blocks.pop(0)
        if not all(np.isfinite(value).all() for value in window.partial.values()):
            raise FloatingPointError(
                "The sampler produced a value that is not finite. Use dtype='float64', "
                "standardize=True or a less extreme prior."
            )
        self._watch.advance(length)
        self._forecast((self._watch.seconds - began) / length)
        if not window.blocks:
            self._close_batch()
        return True

    def _replan(self) -> None:
        """A step has become dearer, so blocks must be shorter, and the window may have to be."""
        window, settings = self.window, self._settings
        if (settings.num_warmup if self.warming_up else settings.num_samples) is None:
            room = self._usual_cap // 2 - window.discarded if self.warming_up else self._limit
            window.goal = min(window.goal, max(room, self.used + 1))
        left = window.goal - self.used
        self._queue(min(sum(window.blocks), left if left > 0 else max(self._limit - self.used, 1)))

    def _forecast(self, seconds_a_step: float) -> None:
        likely = max(self.window.goal, self._expected) - self.used
        likely += self.warming_up * self._first_sample
        most = self._cap - self.ensemble.steps if self.warming_up else self._limit - self.used
        if self._settings.num_samples is not None and not self.warming_up:
            most = 0
        self._watch.forecast(likely * seconds_a_step, max(most, likely) * seconds_a_step)

    def _close_batch(self) -> None:
        window = self.window
        window.batches.append(window.partial)
        window.partial = {}
        if len(window.batches) == 2 * self._least_batches:
            pairs = zip(window.batches[::2], window.batches[1::2], strict=True)
            window.batches = [_add(*pair) for pair in pairs]
            window.batch_length *= 2


def _add(first: Sums, second: Sums) -> Sums:
    """Sums from a checkpoint of format 1 lack some names, which are then left out."""
    return {name: first[name] + second[name] for name in first if name in second} or second
