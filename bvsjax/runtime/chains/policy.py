"""Decide how long to warm up and when to stop, by pure functions of what a run knows.

Steps are counted for one chain. Work is budgeted by the kernel's own estimate of its cost, and
never by the clock, so that one seed gives one result.
"""

import math
from typing import Literal, NamedTuple

from bvsjax.errors import check_count, check_flag, check_positive
from bvsjax.kernels._shared.contract import FIRST_WINDOW, Abilities
from bvsjax.numerics.arrays import Frozen
from bvsjax.runtime.chains import convergence
from bvsjax.runtime.chains.convergence import DRIFT, LEAST_REPLICATES, SHORT, Assessment
from bvsjax.runtime.identity import Identity

MOST_STEPS = 2**30
StopReason = Literal["tolerance", "num_samples", "step_cap", "max_time", "interrupt"]
Phase = Literal["Tuning", "Warming up", "Sampling"]

# In seconds of one core: a usual run at most, filling the sample of draws, and a compilation.
_CAP_SECONDS, _FILLING_SECONDS, _COMPILING_SECONDS = 120.0, 5.0, 4.0
_LEAST_CAP, _LEAST_SAMPLE, _DRAWS_IN_A_LANE, _LEAST_CHAINS_CHARGED = 512, 128, 4096, 32
_LEAST_AUTOCORRELATION_TIMES = 4
# A last batch aims this far beyond the steps that the present errors call for.
_MARGIN = 1.1


class Settings(Frozen):
    """How long and how wide to run. `run_chains` documents the fields."""

    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    tolerance: float = 0.005
    max_time: float | None = None
    progress: bool | None = None
    in_lane: bool = False  # it is one of many jobs, which should be short and share their shapes

    def __post_init__(self) -> None:
        for name, least in (("num_chains", 1), ("num_warmup", 0), ("num_samples", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least, MOST_STEPS)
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
        """What a resumed run must share, which leaves out `max_time` and the progress bar."""
        names = "num_chains", "num_warmup", "num_samples", "tolerance"
        return {name: str(getattr(self, name)) for name in names}


class Facts(NamedTuple):
    """What is known of a run without looking at its draws, and the limits that follow."""

    settings: Settings
    abilities: Abilities
    num_chains: int
    num_slots: int  # the draws that are kept of each chain
    on_cpu: bool
    steps: int
    used: int  # the steps in the present window

    @property
    def seconds(self) -> float:
        """The charge for a step. Asking for more chains or devices never shortens a chain."""
        own_choice = self.on_cpu and self.settings.num_chains is None
        charged = max(self.num_chains * own_choice, _LEAST_CHAINS_CHARGED)
        return self.abilities.step_seconds * charged

    @property
    def overdue(self) -> bool:
        """Whether the run has cost as much as compiling any new moves that could help it."""
        return self.steps * self.seconds >= _COMPILING_SECONDS

    @property
    def usual_cap(self) -> int:
        """The steps that a run is planned within, even if the clock would allow more."""
        patience = self.abilities.patience
        steps = min(patience.seconds if patience else math.inf, _CAP_SECONDS) / self.seconds
        least = _LEAST_CAP if self.settings.describes_chains else min(_LEAST_CAP, 2 * steps)
        return int(max(steps, least, 8))

    @property
    def cap(self) -> int:
        """The most steps of the whole run. One that the clock will end has no other cap."""
        if patience := self.abilities.patience:
            return max(int(min(patience.seconds / self.seconds, MOST_STEPS)), _LEAST_SAMPLE)
        unattended = not (self.settings.describes_chains or self.settings.in_lane)
        return MOST_STEPS if self.settings.max_time or unattended else self.usual_cap

    @property
    def limit(self) -> int:
        """The most steps to sample for, which is half of the cap however long warm-up took."""
        return max(self.cap - (self.steps - self.used), self.cap // 2)


class WindowReview(NamedTuple):
    """What to do at the end of a window of warm-up."""

    unmixed: bool  # the chains are not yet stationary
    spent: bool  # warm-up must end regardless
    early: bool  # they are still on their way, and so are bound to disagree with the search
    search: bool  # the search should go on from their draws

    def ends_warmup(self, disagreed: bool) -> bool:
        return self.spent or not (self.unmixed or disagreed)


def next_window(facts: Facts, longest: int = MOST_STEPS) -> tuple[Phase, int]:
    """Return the phase and length of the next window, while warm-up has not ended.

    A kernel that adapts is first tuned on short windows. Without `num_warmup`, each window is as
    long as all before it, up to `longest`.
    """
    asked, abilities, steps = facts.settings.num_warmup, facts.abilities, facts.steps
    first = min(abilities.least_warmup, facts.usual_cap // 4)
    tuning = min(first if asked is None else asked // 2, FIRST_WINDOW)
    if abilities.adapts and max(2 * steps, 2) <= tuning:
        return "Tuning", max(steps, 2)
    if asked == 0 or abilities.independent:
        return "Sampling", first_sample(facts)
    return "Warming up", asked - steps if asked else max(min(steps, longest), first)


def review_warmup(facts: Facts, found: Assessment, aided: bool) -> WindowReview:
    """Judge a window of warm-up. The kernel is `aided` if it already has hops or heat."""
    settings, unmixed = facts.settings, bool(found.unmixed)
    if found.unmixed == (SHORT,) and facts.overdue:
        # A long warm-up is held to less, so as to leave most of a chain's length to sampling.
        least = min(part.ess.min() for part in (found.inclusion, found.coef) if part is not None)
        times = facts.steps * least / (facts.used * facts.num_chains * facts.abilities.width)
        unmixed = bool(times < _LEAST_AUTOCORRELATION_TIMES)
    # Someone who asked for a short run should not wait for a long warm-up.
    most = min(facts.usual_cap // 2, max(settings.num_samples or MOST_STEPS, 1024))
    spent = 2 * facts.steps > most or settings.num_warmup is not None
    early = unmixed and (spent or not facts.overdue)
    return WindowReview(unmixed, spent, early, search=aided or not early)


def first_sample(facts: Facts) -> int:
    """Return the least length of sampling, which fills the kept draws that intervals rest on."""
    abilities, cap = facts.abilities, facts.usual_cap
    first = max(facts.num_slots, _LEAST_SAMPLE // abilities.width)
    if facts.settings.in_lane:
        first = min(first, max(_DRAWS_IN_A_LANE // facts.num_chains, _LEAST_SAMPLE))
    if abilities.num_rows is not None:  # then a full sample could be the longest part of the run
        # Where nothing was compiled, the same time would be most of the wait.
        filling = _FILLING_SECONDS / facts.seconds / (5 if abilities.on_host else 1)
        first = min(first, max(int(filling), _LEAST_SAMPLE))
    first = min(first, max(cap - facts.steps, cap // 2))
    batches = convergence.least_batches(facts.num_chains)
    return facts.settings.num_samples or batches * -(-first // batches)


def stop_reason(facts: Facts, found: Assessment, disagreed: bool) -> StopReason | None:
    """Say why sampling can stop. The search has `disagreed` if it objects to sound draws."""
    if facts.settings.num_samples is not None:
        return "num_samples"
    if not (found.unmixed or found.imprecise or disagreed):
        return "tolerance"
    patience, needed = facts.abilities.patience, steps_needed(facts, found)
    given_up = patience and (disagreed or patience.is_hopeless(needed, facts.used, facts.limit))
    return "step_cap" if given_up or facts.used >= facts.limit else None


def began_too_soon(facts: Facts, found: Assessment, disagreed: bool) -> bool:
    """Say whether to warm up again, as more steps would only dilute the sample's bias."""
    fixed = facts.settings.num_warmup is not None or facts.abilities.independent
    biased = disagreed or any(problem.startswith(DRIFT) for problem in found.unmixed)
    return biased and not fixed and 2 * facts.steps <= facts.cap


def steps_needed(facts: Facts, found: Assessment) -> float:
    """Return the length of window at which the largest error should reach the tolerance."""
    return facts.used * (float(found.inclusion.se.max()) / facts.settings.tolerance) ** 2


def next_batch(facts: Facts, found: Assessment, length: int) -> int:
    """Return the steps to add: fewer than `length` if that should do, unless batches must match."""
    wanted = _MARGIN * (found.inclusion.se.max() / facts.settings.tolerance) ** 2 - 1
    if facts.num_chains >= LEAST_REPLICATES and not found.unmixed and wanted >= _MARGIN - 1:
        length = math.ceil(min(wanted * facts.used, length))
    return min(length, facts.limit - facts.used)


def shortened(facts: Facts, phase: Phase, goal: int) -> int:
    """Return a window's length now that a step is dearer, unless the user set that length."""
    settings, sampling = facts.settings, phase == "Sampling"
    if (settings.num_samples if sampling else settings.num_warmup) is not None:
        return goal
    room = facts.limit if sampling else facts.usual_cap // 2 - (facts.steps - facts.used)
    return min(goal, max(room, facts.used + 1))
