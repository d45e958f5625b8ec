"""The families of counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from scipy import special

from bvsjax.model.families.family import Expansion, LogLink, Reals
from bvsjax.numerics import special as accurate
from bvsjax.numerics.arrays import Floats, Marks
from bvsjax.numerics.elementary import exp, log, log1p_of_fraction


class Poisson(LogLink):
    """The variance is the mean μ."""

    name, description, support = "poisson", "Poisson, log link", "a whole number from 0 up"
    discrete = takes_g = True

    def supports(self, y: Floats, extra: Floats) -> Marks:
        return (y >= 0) & (y == np.round(y))

    def log_likelihood(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Array:
        # Measured from its maximum, so that a count of a million loses no precision.
        count = jnp.maximum(y, 1)
        gap = eta - log(count)
        return y * gap - count * accurate.expm1(gap)

    def expand(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Expansion:
        mean = self.mean(eta)
        return y * eta - mean, y - mean, mean

    def distribution(self, eta: Floats, extra: Floats, dispersion: Floats) -> tuple[Any, ...]:
        return scipy.stats.poisson, np.minimum(self.mean(eta), 1e15)


class NegativeBinomial(Poisson):
    """The variance is μ + φμ²."""

    name, description = "negative_binomial", "negative binomial, log link"
    other_names = "quasipoisson", "negbin", "nb"
    dispersed, takes_g, row_cost, fit_cost = True, False, 40, 4.0

    def log_likelihood(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Array:
        odds = eta + log_dispersion
        size, positive = accurate.exp(-log_dispersion), odds > 0
        rest = log1p_of_fraction(exp(jnp.where(positive, -odds, odds)))
        return jnp.where(positive, -size, y) * odds - (y + size) * rest

    def log_normaliser(self, y: Array, log_dispersion: Array) -> Array:
        size = accurate.exp(-log_dispersion)
        return -accurate.log_beta(y + 1, size) - log(y + size)

    def expand(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Expansion:
        size, share = np.exp(-log_dispersion), special.expit(eta + log_dispersion)
        value = self.value(eta, y, extra, log_dispersion)
        return value, y - (y + size) * share, (y + size) * share * (1 - share)

    def value(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Floats:
        size, (counts, which) = np.exp(-log_dispersion), np.unique(y, return_inverse=True)
        # Stirling's series takes over as φ nears 0, where SciPy's terms would cancel.
        rise = (size - 0.5) * np.log1p(counts / size) + counts * (np.log(counts + size) - 1)
        series = special.gammaln(counts + 1) - rise + counts / (12 * size * (counts + size))
        plain = special.betaln(counts + 1, size) + np.log(counts + size)
        ways = np.where(size > 1e3, series, plain)
        return self.relative(eta, y, extra, log_dispersion) - ways.take(which, axis=-1)

    def relative(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Floats:
        size, odds = np.exp(-log_dispersion), eta + log_dispersion
        rest = (y + size) * np.log1p(np.exp(-np.abs(odds)))
        return y * np.minimum(odds, 0) - size * np.maximum(odds, 0) - rest

    def distribution(self, eta: Floats, extra: Floats, dispersion: Floats) -> tuple[Any, ...]:
        dispersion = np.maximum(dispersion, 1e-10)
        chance = 1 / (1 + dispersion * np.minimum(self.mean(eta), 1e12))
        return scipy.stats.nbinom, 1 / dispersion, chance
