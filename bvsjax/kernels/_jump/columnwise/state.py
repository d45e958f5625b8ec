"""Many chains' positions, and the point that their proposals start from."""

from typing import Any, NamedTuple

from bvsjax.kernels._jump.tuning import rare
from bvsjax.kernels._jump.tuning.squares import Squares, find_mode, predictor
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Marks, Models


class Chains(NamedTuple):
    """The positions of many chains, along a leading axis of every array."""

    included: Models
    coef: Floats  # for the shifted columns
    level: Floats
    log_dispersion: Floats
    shift: Floats  # added to every free term's prior log odds, if they share an unknown rate


class Anchor(NamedTuple):
    """A mode with many terms in, and what the likelihood is like there."""

    coef: Floats
    level: float
    log_dispersion: float
    ridge: Floats  # the precisions of the normal priors that stand for the slab
    one_sided: Marks  # marks the columns whose likelihood levels off
    curvature: Floats  # by row
    gram: Any  # with the intercept taken out

    @classmethod
    def of(cls, problem: Problem, X: Floats, barred: Marks) -> "Anchor":
        """Find the anchor of a problem as `target.stripped` gives it, on the shifted columns."""
        (level,), (coef,), (dispersion,) = find_mode(problem, X, barred, sparing=False)
        ridge, eta = problem.precision[:-1], predictor(problem, X, level, coef)
        ridge = ridge if not problem.slab.heavy else ridge / (1 + ridge * coef**2)
        found = Squares(problem, X, eta, *problem.likelihood.expand(eta, dispersion)[1:])
        one_sided = rare.one_sided(problem, X)
        return cls(coef, level, dispersion, ridge, one_sided, found.curvature, found.gram)
