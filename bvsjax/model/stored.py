"""A problem as saved results and checkpoints know it: one flat record, with a field for each prior.

The names, the order and the contents of these fields are fixed by the files that hold them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from bvsjax.model.families.table import FAMILIES
from bvsjax.model.prior.slabs import FixedSlab, HeavySlab, Slab, TwoNormalSlab, spike_of
from bvsjax.model.prior.training import ExpectedSlab
from bvsjax.model.prior.zellner import ZellnerSlab
from bvsjax.model.problem import OPTIONAL, Problem
from bvsjax.model.rows import Rows

_STATIC = {"static": True}
_SHARED = (
    "data",
    "space",
    "noise_shape",
    "noise_scale",
    "widths",
    "family",
    "flat",
    "split",
    "holes",
)


class StoredRows(NamedTuple):
    """`Rows` whose `extra` has twice the stratum added to it."""

    X: Any
    y: Any
    offset: Any
    weights: Any
    extra: Any

    @classmethod
    def of(cls, rows: Rows) -> "StoredRows":
        return cls(*rows[:4], rows.extra if rows.strata is None else rows.extra + 2 * rows.strata)

    def restored(self, family: str) -> Rows:
        if FAMILIES[family].separable or not np.any(self.extra > 1):
            return Rows(*self)
        return Rows(*self[:4], self.extra % 2, self.extra // 2)


class StoredFixed(NamedTuple):
    mean: Any
    precision: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StoredProblem:
    data: Any
    observed: Any
    precision: Any
    fixed: Any
    mixture: Any
    training: Any
    spike: Any
    zellner_parameter: Any
    space: Any
    noise_shape: Any
    noise_scale: Any
    widths: Any = dataclasses.field(metadata=_STATIC)
    zellner: Any = dataclasses.field(metadata=_STATIC)
    family: Any = dataclasses.field(metadata=_STATIC)
    flat: Any = dataclasses.field(default=None, metadata=OPTIONAL)
    risk: Any = dataclasses.field(default=None, metadata=OPTIONAL)
    split: Any = dataclasses.field(default=None, metadata=OPTIONAL)
    holes: Any = dataclasses.field(default=None, metadata=OPTIONAL)

    @classmethod
    def of(cls, problem: Problem) -> "StoredProblem":
        slab, rows = problem.slab, problem.observed
        return cls(
            observed=rows and StoredRows.of(rows),
            precision=slab.precision,
            fixed=StoredFixed(slab.centre, slab.joint) if isinstance(slab, FixedSlab) else None,
            mixture=getattr(slab, "mixture", None),
            training=getattr(slab, "training", None),
            spike=spike_of(slab),
            zellner_parameter=getattr(slab, "parameter", 0 * problem.noise_shape),
            zellner=getattr(slab, "law", None),
            risk=rows and rows.risk,
            **{name: getattr(problem, name) for name in _SHARED},
        )

    def restored(self, prior: str) -> Problem:
        """Return the problem, given the text of its prior."""
        rows = self.observed and self.observed.restored(self.family)._replace(risk=self.risk)
        shared = {name: getattr(self, name) for name in _SHARED}
        return Problem(observed=rows, slab=self._slab(prior), **shared)

    def _slab(self, prior: str) -> Slab:
        if self.zellner is not None:
            narrow = len(self.precision) ** 2 < self.data.num_rows
            counts = prior == "GPrior()" or (prior == "GPrior(g='benchmark')" and narrow)
            return ZellnerSlab(self.precision, self.zellner_parameter, self.zellner, counts)
        if self.mixture is not None:
            return HeavySlab.of(self.precision, self.mixture)
        if self.training is not None:
            return ExpectedSlab(self.precision, self.training)
        if self.spike is not None:
            return TwoNormalSlab(self.precision, self.spike)
        return (
            Slab(self.precision) if self.fixed is None else FixedSlab(self.precision, *self.fixed)
        )


# The names that files know these by.
STORED_NAMES: dict[type, str] = {StoredProblem: "Problem", StoredRows: "Rows", StoredFixed: "Fixed"}


def as_stored(tree: Any) -> Any:
    """Return a pytree with each problem in it in its stored form."""

    def is_problem(part: object) -> bool:
        return isinstance(part, Problem)

    return jax.tree.map(
        lambda x: StoredProblem.of(x) if is_problem(x) else x, tree, is_leaf=is_problem
    )
