"""The true posterior, with any mixture of a heavy-tailed slab integrated out."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.problem import Problem
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Numeric
from bvsjax.numerics.compiling import rounded_up
from bvsjax.numerics.elementary import dot

# The precision of the intercept, which no data can tell from 0.
_FLAT = 1e-30


class ResponseCounts(NamedTuple):
    """The distinct responses and their total weights, which are all that a normaliser needs."""

    values: Any
    weights: Numeric

    @classmethod
    def of(cls, problem: Problem, uniform: bool = False) -> "ResponseCounts":
        y, weights = problem.observed.y, problem.observed.row_weights
        y = y if problem.law.discrete else np.ones_like(y)
        values, which = np.unique(y, return_inverse=True)
        most = len(y) if uniform and problem.law.discrete else values.size
        spare = 0, max(2 ** (most - 1).bit_length(), 32) - values.size
        return cls(np.pad(values, spare, "edge"), np.pad(np.bincount(which, weights), spare))


def stripped(host: Problem, padded: bool = True) -> Problem:
    """Return what the density needs of a problem, in shapes that like problems share.

    It has no design, its rows may be `padded` with some of no weight, and its last coefficient is
    the intercept. Cox's likelihood has none, and so a standard normal stands in.
    """
    rows, law = host.observed, host.law
    spare = padded * (rounded_up(len(rows.y), 32) - len(rows.y))
    rows = law.prepared(rows._replace(X=None, weights=rows.row_weights), spare)
    # One kind of normal slab, so that both share their compiled code.
    slab = host.slab
    if not slab.heavy:
        slab = slab.normal(host.precision)._replace(flat=None)
    return host._replace(
        data=Sufficient(None, None, None, None, host.freedom + 1, None),
        observed=rows._replace(strata=None),
        slab=slab.with_flat(1, _FLAT if law.intercept else 1.0),
        space=ModelSpace(None),
        widths=(),
        flat=None,
        holes=None,
    )


def log_likelihood(
    problem: Problem, responses: ResponseCounts | None, eta: Array, log_dispersion: Array
) -> Array:
    """Return the log likelihood up to a constant, with the log prior of any log dispersion."""
    family, value = problem.law, problem.likelihood.traced(eta, log_dispersion, problem.slab.heavy)
    if responses is None:
        return value
    prior = problem.dispersion_prior(log_dispersion)
    if family.linear:
        return value + prior - len(eta) / 2 * log_dispersion
    value += dot(family.log_normaliser(responses.values, log_dispersion), responses.weights)
    return value + prior
