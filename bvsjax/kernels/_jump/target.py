"""The true posterior, with any mixture of a heavy-tailed slab integrated out."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from bvsjax.model import expansion
from bvsjax.model.families import FAMILIES, LOG_DISPERSION_SCALE
from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.problem import Fixed, Problem, Rows
from bvsjax.model.risk import Risk
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics import arrays, special
from bvsjax.numerics.compiling import rounded_up
from bvsjax.numerics.elementary import dot

# The precision of the intercept, which no data can tell from 0.
_FLAT = 1e-30
_LOG_MIXING = np.arange(-30, 20, 0.25)


class Responses(NamedTuple):
    """The distinct responses and their total weights, which are all that a normaliser needs."""

    values: Any
    weights: Any

    @classmethod
    def of(cls, problem: Problem) -> "Responses":
        y, weights = problem.observed.y, expansion.weights_of(problem)
        y = y if FAMILIES[problem.family].discrete else np.ones_like(y)
        values, which = np.unique(y, return_inverse=True)
        spare = 0, max(2 ** (values.size - 1).bit_length(), 32) - values.size
        return cls(np.pad(values, spare, "edge"), np.pad(np.bincount(which, weights), spare))


def stripped(host: Problem, padded: bool = True) -> Problem:
    """Return what the density needs of a problem, in shapes that like problems share.

    It has no design, its rows may be `padded` with some of no weight, and its last coefficient is
    the intercept. Cox's likelihood has none, and so a standard normal stands in.
    """
    rows, cox = host.observed, host.risk is not None
    spare = 0, padded * (rounded_up(len(rows.y), 32) - len(rows.y))
    y, offset, extra = (np.pad(part, spare, "edge") for part in (rows.y, rows.offset, rows.extra))
    weights, risk = np.pad(expansion.weights_of(host), spare), None
    if cox:
        y[len(rows.y) :], extra[len(rows.y) :] = -1, extra[-1] + (extra[-1] % 2 == 0)
        risk = Risk.of(y, extra, weights)
    normal = np.append(host.is_flat, True) if host.mixture is not None else None
    slab: Any = None if normal is None else Marginal.of(host, normal)
    return dataclasses.replace(
        host,
        data=Sufficient(None, None, None, None, host.freedom + 1, None),
        observed=Rows(None, y, offset, weights, extra),
        precision=np.append(host.precision, 1.0 if cox else _FLAT),
        fixed=Fixed(np.append(host.prior_mean + 0 * host.precision, 0), None),
        mixture=slab,
        space=ModelSpace(None),
        widths=(),
        flat=None,
        risk=risk,
    )


class Marginal(NamedTuple):
    """A heavy-tailed slab's own density, which some columns do not have."""

    mixture: Any
    log_constant: Any
    normal: Any  # (columns + 1,): 1 for those with a flat prior

    @classmethod
    def of(cls, host: Problem, normal: Any) -> "Marginal":
        mixture: Any = getattr(host.mixture, "mixture", host.mixture)
        mixture = mixture if hasattr(mixture, "log_marginal") else _Integrated(mixture)
        return cls(mixture, mixture.log_marginal_constant(), normal)


class _Integrated(NamedTuple):
    """A mixture with no closed form for its slab, which is then found by quadrature over log λ."""

    mixture: Any

    def log_marginal(self, square: Any) -> Any:
        xp = arrays.namespace(square)
        nodes = xp.asarray(_LOG_MIXING, square.dtype)
        logs = (
            self.mixture.log_density(nodes)
            + (nodes - arrays.any_exp(nodes) * square[..., None]) / 2
        )
        top = logs.max(axis=-1)
        return top + arrays.log(arrays.exp(logs - top[..., None]).sum(axis=-1))

    def log_marginal_constant(self) -> float:
        return -arrays.log_total(self.mixture.log_density(_LOG_MIXING)) - math.log(2 * math.pi) / 2


def log_slab(problem: Problem, columns: Any, coef: Any) -> Any:
    """Return the log prior densities of some columns' coefficients, in NumPy or JAX."""
    precision, slab = problem.precision[columns], problem.mixture
    square = precision * (coef - problem.prior_mean[columns]) ** 2
    value = -(square + math.log(2 * math.pi)) / 2
    if isinstance(slab, Marginal):
        heavy = slab.mixture.log_marginal(square) + slab.log_constant
        value = arrays.namespace(value).where(slab.normal[columns] > 0, value, heavy)
    return value + arrays.log(precision) / 2


def log_likelihood(
    problem: Problem, responses: Responses | None, eta: Array, log_dispersion: Array
) -> Array:
    """Return it up to a constant, with the log prior of any dispersion's logarithm."""
    rows, family = problem.observed, FAMILIES[problem.family]
    if problem.risk is not None:
        wide = problem.mixture is not None
        return problem.risk.log_likelihood(eta + rows.offset, rows.weights, wide)
    values = family.log_likelihood(eta + rows.offset, rows.y, rows.extra, log_dispersion)
    # A product, since on a CPU a sum takes the likelihood into a slower loop of its own.
    value = dot(values, rows.weights)
    if responses is None:
        return value
    prior = -problem.noise_shape * log_dispersion
    prior -= problem.noise_scale * special.exp(-log_dispersion)
    if family.gaussian:
        return value + prior - problem.data.num_rows / 2 * log_dispersion
    default = -((log_dispersion / LOG_DISPERSION_SCALE) ** 2) / 2
    value += dot(family.log_normaliser(responses.values, log_dispersion), responses.weights)
    return value + arrays.namespace(value).where(problem.noise_shape > 0, prior, default)
