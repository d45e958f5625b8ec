"""The columns of a problem as they were before `adjust` was taken out of them."""

from typing import NamedTuple

import numpy as np

from bvsjax.design.design import Design
from bvsjax.model.problem import Problem
from bvsjax.model.projection import Covariates
from bvsjax.model.separation import TIED
from bvsjax.numerics.arrays import Floats, Indices, Marks


class StatedColumns(NamedTuple):
    """A problem that holds its rows, with their names and their values of any flat terms."""

    design: Design
    problem: Problem
    covariates: Covariates | None

    def take(self, columns: slice | list[int] | Indices) -> Floats:
        """Return some columns in the problem's units, with NaN in any cell that is imputed."""
        problem, adjusted = self.problem, self.design.adjusted
        places, X = np.arange(problem.num_columns)[columns], problem.observed.X[:, columns]
        if adjusted is not None and self.covariates is not None:
            fitted = adjusted.projection.take(places).fitted(self.covariates)
            X = X + (fitted - fitted.mean(axis=0)) / problem.data.scale[places]
        if (holes := problem.holes) is not None:
            absent = np.zeros((problem.num_columns, len(X)), bool)
            absent[holes.columns] = holes.absent
            return np.where(absent[places].T, np.nan, X)
        return X

    def as_stated(self, column: int, values: Floats) -> Floats:
        """Put values from `take` back in the units of the user's table."""
        data, adjusted = self.problem.data, self.design.adjusted
        centre = data.mean[column]
        if adjusted is not None and self.covariates is not None:
            centre += adjusted.projection.take([column]).fitted(self.covariates).mean()
        stated = centre + data.scale[column] * values
        return np.where(np.abs(stated) < TIED * data.scale[column], 0, stated)


def upper_level(values: Floats) -> Marks | None:
    """Mark the rows at the greater of a column's two values, or return None if it has others."""
    low, high = np.nanmin(values), np.nanmax(values)
    upper, lower = (np.abs(values - end) <= TIED * (high - low) for end in (high, low))
    return upper if np.all(upper | lower | np.isnan(values)) else None
