"""A `Task` is what every way of fitting makes of its input, and what `solve` takes."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from bvsjax.design.design import Cases
from bvsjax.fitting.specification import Specification
from bvsjax.model.problem import Problem
from bvsjax.search.dependence import Dependence


class Task(NamedTuple):
    """A posterior to compute, with all that is known of it so far."""

    model: Specification
    cases: Cases
    problem: Problem
    notes: list[str]  # the warnings about the data
    skipped: Mapping[str, str] = MappingProxyType({})  # as in `Diagnostics`
    dependence: Dependence | None = None  # the dependent sets, if other tasks share the design
    padding: int = 0  # the idle columns that let it share another task's compiled code
