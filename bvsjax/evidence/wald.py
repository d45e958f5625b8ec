"""The g-priors outside the Gaussian family (Li and Clyde 2018), in NumPy or JAX.
Their evidence is defined by a normal approximation at the maximum of a model's likelihood, so a
model enters through that maximum, its Wald statistic W and its number of columns k.
"""

from typing import NamedTuple

import numpy as np

from bvsjax.evidence.g_mixtures import KNOWN_NOISE, Splines
from bvsjax.evidence.laws_of_g import Law
from bvsjax.model.prior.zellner import zellner_of
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Numeric, Pytree, namespace

# There is no maximum if a step of Newton's method that gains less than this still moves some row's
# η by half, or if the steps run out.
NO_GAIN, MOST_STEPS = {"float64": 1e-7, "float32": 1e-4}, 60


class Shrunk(NamedTuple):
    """What the prior makes of a maximum, with s = g / (1 + g)."""

    score: Numeric  # added to the greatest log likelihood
    shrinkage: Numeric  # E[s]
    doubt: Numeric  # Var[s]

    def beta(self) -> tuple[Numeric, Numeric]:
        """Return the shapes of a Beta with those moments, from which s is drawn."""
        xp = namespace(self.doubt)
        mean = xp.clip(self.shrinkage, 1e-6, 1 - 1e-6)
        total = xp.maximum(mean * (1 - mean) / xp.maximum(self.doubt, 1e-6 * (1 - mean) ** 2), 1.1)
        return (total - 1) * mean, (total - 1) * (1 - mean)


class Wald(Pytree):
    """The constants of one prior's evidence."""

    complement: float  # 1 − s
    penalty: float  # for each column
    volume: float  # 1 if the flat coefficients are integrated out, or 0 under BIC and AIC
    most_columns: float
    splines: Splines | None

    @classmethod
    def of(cls, problem: Problem, columns: int) -> "Wald":
        """Prepare for models of up to so many columns, besides the unfolded flat ones."""
        slab, flat = zellner_of(problem.slab), 1.0 + problem.slab.is_flat.sum()
        law = Law.of(problem)._replace(flat=flat)
        most = max(problem.data.num_rows - flat, 1.0)
        if not slab.adaptive:
            penalty = slab.penalty(problem.data.num_rows)
            return cls(slab.complement, penalty, float(not slab.criterion), most, None)
        return cls(0.0, 0.0, 1.0, most, Splines.of(law, KNOWN_NOISE, int(min(columns, most))))

    def judge(
        self, statistic: Numeric, columns: Numeric, log_information: Numeric | float
    ) -> Shrunk:
        """Score maxima, given the log determinant of the flat coefficients' information."""
        xp, flat = namespace(statistic), -self.volume * log_information / 2
        flat = xp.where(columns > self.most_columns, -np.inf, flat)
        if self.splines is None:
            score = flat - self.penalty * columns - self.complement * statistic / 2
            return Shrunk(score, 1 - self.complement + 0 * statistic, 0 * statistic)
        log_remainder = -statistic / self.splines.stretch
        smooth, shrinkage, product = self.splines.at(log_remainder, columns)
        doubt = xp.maximum(shrinkage * (1 - shrinkage) - product, 0)
        return Shrunk(flat + smooth + columns / 2 * log_remainder, xp.minimum(shrinkage, 1), doubt)
