"""A problem as saved results and checkpoints know it: one flat record, with a field for each prior.
The names, the order and the contents of these fields are fixed by the files that hold them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from bvsjax.model.bordered import Split
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.holes import Holes
from bvsjax.model.prior.mixtures import MixingLaw
from bvsjax.model.prior.slabs import FixedSlab, HeavySlab, Slab, TwoNormalSlab, spike_of
from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.prior.training import ExpectedSlab, Training
from bvsjax.model.prior.zellner import ZellnerSlab
from bvsjax.model.problem import Flat, Problem
from bvsjax.model.risk import Risk
from bvsjax.model.rows import Rows
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Floats, Numeric, Pytree, optional, static

_SHARED = [f.name for f in dataclasses.fields(Problem) if f.name not in ("observed", "slab")]


class StoredRows(NamedTuple):
    """`Rows` whose `extra` has twice the stratum added to it."""

    X: Any
    y: Numeric
    offset: Numeric
    weights: Numeric | None
    extra: Numeric

    @classmethod
    def of(cls, rows: Rows) -> "StoredRows":
        return cls(*rows[:4], rows.extra if rows.strata is None else rows.extra + 2 * rows.strata)

    def restored(self, family: str) -> Rows:
        if FAMILIES[family].separable or not np.any(self.extra > 1):
            return Rows(*self)
        return Rows(*self[:4], self.extra % 2, self.extra // 2)


class StoredFixed(NamedTuple):
    mean: Numeric
    precision: Numeric | None


class StoredProblem(Pytree):
    data: Sufficient
    observed: StoredRows | None
    precision: Numeric
    fixed: StoredFixed | None
    mixture: MixingLaw | None
    training: Training | None
    spike: Numeric | None
    zellner_parameter: Floats | float
    space: ModelSpace
    noise_shape: Numeric | float
    noise_scale: Numeric | float
    widths: tuple[int, ...] = static()
    zellner: str | None = static()
    family: str = static()
    flat: Flat | None = optional()
    risk: Risk | None = optional()
    split: Split | None = optional()
    holes: Holes | None = optional()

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
        return FixedSlab(self.precision, *self.fixed) if self.fixed else Slab(self.precision)


# The names that files know these by.
STORED_NAMES: dict[type, str] = {StoredProblem: "Problem", StoredRows: "Rows", StoredFixed: "Fixed"}


def as_stored(tree: Any) -> Any:
    """Return a pytree with each problem in it in its stored form."""
    parts, outline = jax.tree.flatten(tree, is_leaf=lambda part: isinstance(part, Problem))
    stored = [StoredProblem.of(part) if isinstance(part, Problem) else part for part in parts]
    return jax.tree.unflatten(outline, stored)
