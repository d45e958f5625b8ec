"""A model's Bayes factor against the null model, from its pivots and what they leave unexplained.
Throughout, R is the corner of the bordered matrix after a model's columns are eliminated, as a
share of the null model's, and k is the number of those columns. Given s = g / (1 + g), which is 1
outside the g-priors, the coefficients are normal about s times the ridge estimate, and σ² is
inverse gamma with rate (1 − s + sR) / 2. Arrays may be NumPy's or JAX's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from bvsjax.evidence.g_mixtures import Maximised, Splines
from bvsjax.evidence.laws_of_g import Law
from bvsjax.model.aliasing import LEAST_PIVOT
from bvsjax.model.prior.zellner import zellner_of
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Numeric, Pytree, log, namespace, static
from bvsjax.numerics.elementary import divide, log1p

# This is added to a rank-deficient model's score. Unlike −inf, it tells why that is impossible.
SINGULAR = -1e30
POSSIBLE = SINGULAR / 10  # every other finite score is above this


class Verdict(NamedTuple):
    """What R and k say of a model."""

    score: Numeric  # the log Bayes factor, without the pivots' part
    shrinkage: Numeric | float  # E[s]
    square: Numeric | float  # E[s²]
    noise: Numeric  # E[σ²]
    spread: Numeric  # E[sσ²]


class Evidence(Pytree):
    """The constants of one prior's Bayes factor."""

    power: float  # of 1 − s + sR
    complement: Numeric | float  # 1 − s
    penalty: float  # for each column
    most_columns: float
    freedom: float  # E[σ²] = (1 − s + sR) / (freedom − spent·k)
    spent: float
    splines: Splines | Maximised | None
    ridged: bool = static()

    @classmethod
    def of(cls, problem: Problem) -> "Evidence":
        """Find a problem's constants. Call `covering` before judging any model."""
        power, ridged = problem.freedom / 2 + problem.noise_shape, not problem.slab.by_design
        ridged |= problem.evidence == "expected"
        most = np.inf if ridged else min(problem.num_columns, problem.freedom - 1)
        plain = cls(power, 0.0, 0.0, float(most), 2 * power - 2, 0.0, None, ridged)
        if ridged:
            return plain
        slab, rows = zellner_of(problem.slab), problem.data.num_rows
        if slab.law == "empirical":
            return plain._replace(splines=Maximised(2 * power))
        if slab.adaptive:
            return plain._replace(splines=Splines.of(Law.of(problem), float(power), 0))
        if slab.criterion:  # its noise is as in least squares
            plain = plain._replace(power=rows / 2, freedom=problem.freedom, spent=1.0)
        return plain._replace(complement=slab.complement, penalty=slab.penalty(rows))

    def covering(self, columns: float) -> "Evidence":
        """Return the same evidence, with any tables long enough for models of this many columns."""
        old, columns = self.splines, int(min(columns, self.most_columns))
        if not isinstance(old, Splines) or columns <= old.most_columns:
            return self
        splines = Splines.of(old.law, float(self.power), columns)
        return self._replace(splines=splines)

    def least_pivot(self, dtype: DTypeLike) -> float:
        """Return the pivot below which a column counts as dependent on those before it."""
        limits = np.finfo(dtype)
        return float(limits.tiny**0.5 if self.ridged else max(LEAST_PIVOT, 200 * limits.eps))

    def of_pivot(self, inverse: Numeric) -> Numeric:
        """Return what a pivot adds to the score."""
        xp = namespace(inverse)
        gain = log(xp.where(inverse > 0, inverse, 1)) / 2 if self.ridged else xp.zeros_like(inverse)
        return xp.where(inverse > 0, gain, SINGULAR)

    def judge(self, remainder: Numeric, columns: Numeric) -> Verdict:
        """Score models by R and k, which are arrays of one float type."""
        xp = namespace(remainder)
        # Rounding can take the remainder of a near-perfect fit below zero.
        remainder = xp.maximum(remainder, float(np.finfo(remainder.dtype).eps))
        saturated, columns = columns > self.most_columns, xp.minimum(columns, self.most_columns)
        if self.splines is None:
            shrinkage = 1 - self.complement
            rate = self.complement + shrinkage * remainder
            score = -self.power * log(rate) - self.penalty * columns
            noise = rate / (self.freedom - self.spent * columns)
            moments = shrinkage, shrinkage**2, noise, shrinkage * noise
        else:
            log_remainder = log(remainder)
            smooth, shrinkage, product = self.splines.at(log_remainder, columns)
            score = smooth - (self.power - columns / 2) * log_remainder
            square = shrinkage - product
            noise = (1 - shrinkage + shrinkage * remainder) / self.freedom
            moments = shrinkage, square, noise, (product + square * remainder) / self.freedom
        return Verdict(xp.where(saturated, -np.inf, score), *moments)

    def ceiling(self, remainder: Numeric, columns: Numeric) -> Numeric:
        """Bound, on the host, the score of any model with no less of R and no fewer columns."""
        score = self.judge(remainder, columns).score
        if self.splines is None:
            return score
        return score + self.splines.rises().take(columns.astype(int), mode="clip")

    def change(self, remainder: Array, columns: Array, added: Array, entered: Array) -> Array:
        """Return the change in the score when R and k grow by `added` and `entered`, in JAX.

        The difference of two scores would lose too much in float32.
        """
        eps = float(np.finfo(remainder.dtype).eps)
        remainder = jnp.maximum(remainder, eps)
        added, after = jnp.maximum(added, eps / 2 - remainder), columns + entered
        if self.splines is None:
            rest = jnp.asarray(self.complement, remainder.dtype)
            slope = divide(1 - rest, rest + (1 - rest) * remainder)
            value = -self.power * log1p(slope * added) - self.penalty * entered
        else:
            before, step = log(remainder), log1p(divide(added, remainder))
            smooth = self.splines.at(before + step, after)[0] - self.splines.at(before, columns)[0]
            value = smooth - (self.power - after / 2) * step + entered / 2 * before
        return value if self.ridged else jnp.where(after > self.most_columns, -jnp.inf, value)
