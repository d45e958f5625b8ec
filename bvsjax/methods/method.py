"""What `fit` asks of a method, and what it gets back."""

import abc
import functools
import math
from typing import ClassVar, NamedTuple

import numpy as np

from bvsjax.design.design import Design
from bvsjax.estimators.diagnostics import Diagnostics
from bvsjax.estimators.findings import Findings, Record
from bvsjax.exact.expected import split_expected
from bvsjax.exact.split import TermSplit, choose_split
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Frozen
from bvsjax.runtime.chains.policy import Settings
from bvsjax.runtime.hosts import Hardware
from bvsjax.runtime.watch import Watch
from bvsjax.search.dependence import Dependence


class Job(Frozen):
    """A problem, held on the host in float64, and how to run it."""

    design: Design
    problem: Problem
    settings: Settings
    seed: int
    hardware: Hardware
    resumable: bool = False  # whether `max_time` only ends a slice of the job
    known_dependence: Dependence | None = None  # what another job found in the same design
    padding: int = 0  # idle columns, with which a sampler can share another job's compiled code

    @functools.cached_property
    def unfolded(self) -> Problem:
        """The problem as a sampler or a search sees it."""
        return self.problem.padded(self.padding) if self.padding else self.problem.unfolded()

    @functools.cached_property
    def dependence(self) -> Dependence:
        return self.known_dependence or Dependence(self.unfolded)

    @property
    def models_in_words(self) -> str:
        """How many models there are, for a message."""
        count, exponent = self.split.num_models, math.log10(self.split.num_models)
        rounded = f"about {10 ** (exponent % 1):.2f}e{int(exponent)}"
        return "at least " * (not self.split.counted) + (f"{count:,}" if exponent < 21 else rounded)

    @functools.cached_property
    def split(self) -> TermSplit:
        """How every model would be enumerated."""
        if self.problem.evidence != "expected":
            return choose_split(self.problem)
        return split_expected(self.problem)


class Outcome(NamedTuple):
    """What a method found, and what the user should be told."""

    findings: Findings
    diagnostics: Diagnostics
    details: str  # how a summary describes the method
    distrust: str  # the warning to give if `diagnostics` has problems
    notes: tuple[str, ...] = ()  # warnings about the input
    method: "Method | None" = None  # the one that ran, if another was chosen


class Summed(NamedTuple):
    """What an `Enumeration` found, before it is judged."""

    findings: Findings
    num_models: int
    finished: bool
    details: str  # how a summary describes the method
    problems: list[str | None]  # each check's reason to distrust it, if the check has one
    notes: tuple[str, ...] = ()  # warnings about the input
    remedy: str = ""  # what to do about large errors, if they are Monte Carlo errors


class Enumeration(abc.ABC):
    """How every model is weighed, for one kind of evidence."""

    in_float64: ClassVar[bool] = False  # whether it works in float64 whatever was asked for
    may_fail: ClassVar[bool] = False  # whether a sampler could succeed where it has problems

    def objection(self, job: Job) -> str | None:
        """Say why it cannot do a job, apart from the time that it would take."""
        return None

    def seconds(self, job: Job) -> float:
        """Estimate the time that one core would take."""
        return job.split.seconds

    def patience(self, job: Job, sampling: float) -> float:
        """Return the seconds that `auto` allows it, given those of a collapsed sampler."""
        return sampling

    @abc.abstractmethod
    def summed(self, job: Job, watch: Watch) -> Summed:
        """Weigh every model, or as many as are reached before `watch` calls a halt."""

    @abc.abstractmethod
    def rebuilt(self, problem: Problem, seed: int, dtype: np.dtype, record: Record) -> Findings:
        """Build the findings again from what `Findings.record` saved."""


class Method(abc.ABC):
    """A method with its options."""

    name: ClassVar[str]

    @abc.abstractmethod
    def _objection(self, job: Job) -> str | None:
        """Say why this method cannot do the job, if it cannot."""

    @abc.abstractmethod
    def _run(self, job: Job, watch: Watch) -> Outcome:
        """Do the job."""

    @abc.abstractmethod
    def _findings(self, problem: Problem, seed: int, dtype: np.dtype, record: Record) -> Findings:
        """Build the findings again from what `Findings.record` saved."""
