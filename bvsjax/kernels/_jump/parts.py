"""What the jump sampler's moves work with."""

from typing import Any

from jax import Array

from bvsjax.kernels._jump import target
from bvsjax.kernels._jump.columns import ShiftedColumns
from bvsjax.kernels._jump.quadratic import Layout, NormalApproximation
from bvsjax.kernels._shared.contract import Redesign
from bvsjax.kernels._shared.hops import Hops
from bvsjax.kernels._shared.model_prior import FlipPrior
from bvsjax.model.problem import Problem
from bvsjax.numerics.elementary import dot
from bvsjax.numerics.records import Pytree, static


class JumpParts(Pytree):
    """The fields of the sampler. No shape among them tells the exact number of rows."""

    problem: Problem  # as `target.stripped` gives it
    responses: target.ResponseCounts | None  # if the family has a dispersion
    columns: ShiftedColumns
    layout: Layout[Array]
    prior: FlipPrior
    quadratic: NormalApproximation[Array]
    first_level: Array  # the intercept of the model with no terms
    capacity: int = static()  # the most free columns in a model
    singles: bool = static()  # whether every term is one column
    hops: Hops | None = None
    rays: Any = None
    pairs: Any = None  # (any number, 2): rare columns that share their rows, padded with −1
    design: Redesign | None = None  # one chain's design, where it differs from `columns`

    def predictor(self, coef: Array, used: Array) -> Array:
        """Return η for some coefficients. `used` lists those that are in use, or else −1."""
        eta = self.columns.combined(coef, used)
        if self.design is None:
            return eta
        return eta + dot(coef[self.design.places], self.design.change)

    @property
    def num_visits(self) -> int:
        return min(2 * self.layout.starts.shape[-1] + 8, 48)
