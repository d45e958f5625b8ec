"""The families of times and other positive amounts."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from scipy import special

from bvsjax.model.families.family import Expansion, LogLink, Reals
from bvsjax.numerics import special as accurate
from bvsjax.numerics.arrays import Floats, Marks
from bvsjax.numerics.elementary import safe_log


class Exponential(LogLink):
    """Times with a constant hazard, some of which may be censored."""

    name, description = "exponential", "exponential, log link"
    extra, support = "censored", "0 or more"

    def unbounded(self, y: Floats, extra: Floats) -> bool:
        return bool(np.any((y == 0) & (extra == 0)))

    def supports(self, y: Floats, extra: Floats) -> Marks:
        return y >= 0

    def informative(self, y: Floats, extra: Floats) -> bool:
        return bool(y.any() and not extra.all())

    def log_likelihood(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Array:
        return (extra - 1) * eta - accurate.exp(safe_log(y) - eta)

    def expand(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Expansion:
        ratio = y / self.mean(eta)
        return (extra - 1) * eta - ratio, extra - 1 + ratio, ratio

    def distribution(self, eta: Floats, extra: Floats, dispersion: Floats) -> tuple[Any, ...]:
        return scipy.stats.expon, 0, self.mean(eta)

    def log_density(self, eta: Floats, y: Floats, extra: Floats, dispersion: Floats) -> Floats:
        return (extra - 1) * eta - y / self.mean(eta)


class Gamma(LogLink):
    """The variance is φμ²."""

    name, description, support, fit_cost = "gamma", "gamma, log link", "above 0", 3.0
    dispersed = proportional = True

    def supports(self, y: Floats, extra: Floats) -> Marks:
        return y > 0

    def log_likelihood(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Array:
        gap = safe_log(y) - eta
        return accurate.exp(-log_dispersion) * (gap - accurate.expm1(gap))

    def log_normaliser(self, y: Array, log_dispersion: Array) -> Array:
        shape = accurate.exp(-log_dispersion)
        # Stirling's series, where the terms of the plain form would cancel.
        correction = (1 - 1 / (30 * shape**2)) / (12 * shape)
        series = -(log_dispersion + math.log(2 * math.pi)) / 2 - correction
        plain = -shape * (log_dispersion + 1) - accurate.log_gamma(shape)
        return jnp.broadcast_to(jnp.where(shape > 100, series, plain), y.shape)

    def expand(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Expansion:
        shape, ratio = np.exp(-log_dispersion), y / self.mean(eta)
        value = shape * (np.log(y) - eta - ratio - log_dispersion) - special.gammaln(shape)
        return value, shape * (ratio - 1), shape * ratio

    def distribution(self, eta: Floats, extra: Floats, dispersion: Floats) -> tuple[Any, ...]:
        return scipy.stats.gamma, 1 / dispersion, 0, dispersion * self.mean(eta)
