"""How a chain's design follows from its values of the incomplete predictors."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvsjax.model.holes import seen_moments
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Numeric
from bvsjax.numerics.elementary import dot


class Recipe(NamedTuple):
    """A predictor's **values** are its column, standardised by the cells that were seen."""

    places: Numeric  # (incomplete columns,): in the design, with the predictors' own first
    reference: Numeric  # (predictors, rows): the values of the stand-ins
    unit: Numeric  # (predictors,): what a column gains by a unit of its values
    # For any interactions: (2, predictors), the centre and spread that take values to the data's
    # units; and `Products`, whose members count the predictors and whose columns are marks.
    stated: Numeric | None = None
    members: Numeric | None = None
    base: Numeric | None = None
    targets: Numeric | None = None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the recipe of a problem on the host."""
        holes = problem.holes
        assert holes is not None
        own, data = holes.columns[holes.own], problem.data
        X = problem.observed.X.T[own] + (0 if holes.removed is None else holes.removed[holes.own])
        centre, unit = seen_moments(X, problem.observed.row_weights, holes.absent[holes.own])
        places = np.append(own, holes.columns[~holes.own])
        plain = cls(places, (X - centre[:, None]) / unit[:, None], unit)
        if holes.products is None:
            return plain
        column, members, base = holes.products
        return plain._replace(
            stated=np.array([data.mean[own] + data.scale[own] * centre, data.scale[own] * unit]),
            members=np.where(members < 0, own.size, np.searchsorted(own, members)),
            base=base / data.scale[column, None],
            targets=1.0 * (places[own.size :, None] == column),
        )

    def change(self, values: Array) -> Array:
        """Return what the incomplete columns gain over their stand-ins, by (column, row)."""
        own = (values - self.reference) * self.unit[:, None]
        if self.targets is None:
            return own
        gains = self._products(values) - self._products(self.reference)
        return jnp.vstack([own, dot(jnp.asarray(self.targets), gains)])

    def slopes(self, values: Array, coef: Array) -> Array:
        """Return η's slope in each value, given the coefficients of the incomplete columns."""
        if self.targets is None:
            return (coef * self.unit)[:, None]
        return jax.grad(lambda values: jnp.sum(coef[:, None] * self.change(values)))(values)

    def _products(self, values: Numeric) -> Array:
        assert self.stated is not None
        assert self.members is not None
        assert self.base is not None
        centre, spread = self.stated[:, :, None]
        padded = jnp.vstack([centre + spread * values, jnp.ones_like(values[0])])
        return padded[self.members.astype(np.int32)].prod(axis=1) * self.base


def held_columns(problem: Problem) -> Floats:
    """Return the intercept's column and then those of `adjust`, which are orthogonal."""
    assert problem.holes is not None
    ones, basis = np.ones((1, len(problem.observed.y))), problem.holes.basis
    return ones if basis is None else np.vstack([ones, basis.T])
