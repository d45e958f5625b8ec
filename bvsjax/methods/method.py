"""What `fit` asks of a method, and what it gets back."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bvsjax.design.design import Design
from bvsjax.estimators.diagnostics import Diagnostics
from bvsjax.estimators.findings import Findings
from bvsjax.exact.expected import split_expected
from bvsjax.exact.split import TermSplit, choose_split
from bvsjax.model.problem import Problem
from bvsjax.runtime.hardware import Hardware
from bvsjax.runtime.settings import Settings
from bvsjax.runtime.watch import Watch
from bvsjax.search.dependence import Dependence


@dataclasses.dataclass(frozen=True)
class Job:
    """A problem, held on the host in float64, and how to run it."""

    design: Design
    problem: Problem
    settings: Settings
    seed: int
    hardware: Hardware
    resumable: bool = False  # whether `max_time` only ends a slice of the job
    known_dependence: Dependence | None = None  # from another job on the same design
    padding: int = 0  # idle columns, with which a sampler can share another job's compiled code

    @functools.cached_property
    def unfolded(self) -> Problem:
        """The problem as a sampler or a search sees it."""
        return self.problem.padded(self.padding) if self.padding else self.problem.unfolded()

    @functools.cached_property
    def dependence(self) -> Dependence:
        return self.known_dependence or Dependence(self.unfolded)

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


class Method(abc.ABC):
    """A method with its options."""

    name: ClassVar[str]

    @abc.abstractmethod
    def _objection(self, job: Job) -> str | None:
        """Why this method cannot do the job, if it cannot."""

    @abc.abstractmethod
    def _run(self, job: Job, watch: Watch) -> Outcome:
        """Do the job."""

    @abc.abstractmethod
    def _findings(
        self, problem: Problem, seed: int, dtype: np.dtype[Any], record: dict[str, Any]
    ) -> Findings:
        """From what a run gave, or from what `Findings.record` saved of it."""
