"""Cox's proportional hazards, by the partial likelihood.

That has no intercept. On the host it is given one, with a standard normal likelihood that involves
no other coefficient, so that every method can treat it like any other family.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from bvsjax.model.families.likelihood import ByRow, Likelihood, Linear
from bvsjax.model.families.positive import Exponential
from bvsjax.model.rows import Rows
from bvsjax.model.sparse import Matrix, SparseColumns
from bvsjax.numerics import special as accurate
from bvsjax.numerics.arrays import Floats, Indices, Marks
from bvsjax.numerics.elementary import exp
from bvsjax.numerics.variates import Source

_ATTEMPTS = 8  # at a gamma variate, each of which succeeds with a probability above 0.95


class PartialLikelihood(Likelihood):
    """The likelihood of the order of the events, within the risk sets of `Rows.risk`."""

    def value(self, eta: Floats, log_dispersion: Floats | float = 0.0) -> Floats:
        level = eta @ self.weights / self.weights.sum()
        return self.rows.risk.log_likelihood(eta + self.rows.offset, self.weights) - level**2 / 2

    def expand(self, eta: Floats, log_dispersion: Floats | float) -> tuple[Floats, Floats, Floats]:
        risk, share = self.rows.risk, self.weights / self.weights.sum()
        expected = risk.expected(eta + self.rows.offset, self.weights)
        return self.value(eta), risk.events - expected - (eta @ share)[..., None] * share, expected

    def information(self, eta: Floats, curvature: Floats, columns: Floats) -> Floats:
        columns, share = self.rows.risk.contrasts(self._scores(eta)[:, None], columns)
        matrix = (columns * (share * curvature[:, None])) @ columns.transpose(0, 2, 1)
        matrix[:, 0, 0] = 1
        return matrix

    def exact_information(self, eta: Floats, curvature: Floats, columns: Floats) -> Floats:
        """Return the information with Efron's ties, which `information` puts in some order."""
        risk, scores = self.rows.risk, self._scores(eta)[:, None]
        columns = columns - columns.min(axis=-1, keepdims=True)
        means = risk.at_risk(scores * columns) / risk.at_risk(scores) * np.sqrt(risk.weight)
        matrix = super().information(eta, curvature, columns) - means @ means.transpose(0, 2, 1)
        matrix[:, 0, 0] = 1
        return matrix

    def linearise(self, X: Matrix, eta: Floats, slope: Floats, curvature: Floats) -> Linear:
        """Sparse columns keep the slope exactly, but are centred once and not in each risk set."""
        slope = slope - slope.sum() * self.weights / self.weights.sum()
        if isinstance(X, SparseColumns):
            rows = super().linearise(X, eta, slope, curvature).rows
        else:
            slope = self.rows.risk.innovations(scores := self._scores(eta), slope)
            rows, share = self.rows.risk.contrasts(scores, np.vstack([X.T, eta]))
            rows *= (root := np.sqrt(share * curvature))
            rows[-1] += np.divide(slope, root, out=np.zeros_like(root), where=root > 0)
        return Linear(rows, np.zeros(X.shape[1]), 0.0, 1.0)

    def conditions(self) -> scipy.sparse.csr_array:
        each = scipy.sparse.csr_array(scipy.sparse.identity(len(self.rows.y)))
        ahead, behind = _rankings(self.rows)
        return each[ahead] - each[behind]

    def traced(self, eta: Array, log_dispersion: Array, wide: bool = False) -> Array:
        return self.rows.risk.log_likelihood(eta + self.rows.offset, self.weights, wide)

    def by_row(self, source: Source, eta: Array, log_dispersion: Array) -> ByRow:
        """Given a draw of the baseline hazard's jumps, each row is like a Poisson count."""
        risk, offset = self.rows.risk, self.rows.offset
        offset = offset - jnp.max(eta + offset)
        sums, back = jax.vjp(risk.at_risk, self.weights * exp(eta + offset))
        shape = jnp.where(risk.weight > 0, risk.weight, 1)
        logs, valid = source.log_gamma(shape[:, None], _ATTEMPTS)
        jumps = jnp.where(valid[:, 0], accurate.exp(logs[:, 0]), risk.weight) / sums
        exposure = self.weights * back(jnp.where(risk.weight > 0, jumps, 0))[0]

        def each(eta: Array) -> tuple[Array, Array, Array]:
            expected = exposure * accurate.exp(eta + offset)
            return risk.events * eta - expected, risk.events - expected, expected

        return each

    def _scores(self, eta: Floats) -> Floats:
        eta = eta + self.rows.offset
        return self.weights * np.exp(eta - eta.max(axis=-1, keepdims=True))


class Cox(Exponential):
    """Times with any baseline hazard. The mean is a relative hazard."""

    name, description, other_names = "cox", "Cox, proportional hazards", ("coxph", "survival")
    separable, row_cost, fit_cost = False, 45, 3.0
    _likelihood = PartialLikelihood

    def prepared(self, rows: Rows, spare: int = 0) -> Rows:
        if spare:  # those rows are censored before any time, and so in no risk set
            rows = super().prepared(rows, spare)
            rows.y[-spare:], rows.extra[-spare:] = -1, 1
        return rows._replace(risk=rows.risk_sets())

    def informative(self, y: Floats, extra: Floats) -> bool:
        return bool(np.any(extra == 0))

    def limits(self, y: Floats, extra: Floats) -> tuple[Marks, Marks]:
        return extra == 0, np.ones(y.shape, bool)

    def unbounded(self, y: Floats, extra: Floats) -> bool:
        return False


def _rankings(rows: Rows) -> tuple[Indices, Indices]:
    """List pairs of rows of which the first must have no lower a hazard than the second.

    Each event must lead its whole risk set. It is enough that each row is behind the latest event
    that it was at risk of, and that tied events are level.
    """
    event, strata = rows.extra == 0, rows.stratum
    order = np.lexsort((~event, rows.y, strata))
    latest = np.maximum.accumulate(np.where(event[order], np.arange(order.size), -1))[:-1]
    ahead, behind = order[latest], order[1:]
    linked = (latest >= 0) & (strata[ahead] == strata[behind])
    tied = linked & event[behind] & (rows.y[ahead] == rows.y[behind])
    return np.append(ahead[linked], behind[tied]), np.append(behind[linked], ahead[tied])
