"""The rows of a regression, as arrays."""

from typing import Any, NamedTuple

import numpy as np

from bvsjax.model.risk import Risk
from bvsjax.numerics.arrays import Floats, Indices


class Rows(NamedTuple):
    """Complete, finite rows of a regression."""

    X: Any  # an array, or `SparseColumns`
    y: Any
    offset: Any
    weights: Any  # in a `Problem`, None if they are all 1
    extra: Any  # the number of trials, or 1 where a time is censored
    strata: Any = None  # each row's, counted from 0
    risk: Any = None  # the `Risk` sets, once a family that has them has `prepared` the rows

    def take(self, which: object) -> "Rows":
        """Return some of the rows, without the risk sets of the whole."""
        return Rows(*(None if part is None else part[which] for part in self[:-1]))

    @property
    def row_weights(self) -> Floats:
        """The weights as an array, even where they are all 1."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def stratum(self) -> Indices:
        """Each row's stratum as a whole number, which is 0 if there are none."""
        return np.asarray(0 * self.extra if self.strata is None else self.strata, np.intp)

    def risk_sets(self) -> Risk:
        """Return the risk sets of these rows, taken as times of which some are censored."""
        return Risk.of(self.y, self.extra == 0, self.stratum, self.row_weights)
