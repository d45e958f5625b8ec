"""The families of successes and failures."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from scipy import special

from bvsjax.model.families.family import Expansion, Family, Reals, Slopes
from bvsjax.numerics import special as accurate
from bvsjax.numerics.arrays import Floats, Marks
from bvsjax.numerics.elementary import exp, log_one_to_two


class Logistic(Family):
    """Each trial succeeds with log odds η."""

    name = description = "logistic"
    other_names: tuple[str, ...] = "binomial", "quasibinomial", "bernoulli", "binary", "logit"
    extra: str | None = "trials"
    support = "0 or 1, or a whole number up to its trials"
    binary = discrete = takes_g = True
    _log_mean = staticmethod(special.log_expit)

    def supports(self, y: Floats, extra: Floats) -> Marks:
        return (y >= 0) & (y <= extra) & (y == np.round(y))

    def informative(self, y: Floats, extra: Floats) -> bool:
        return bool(y.any() and np.any(y < extra))

    def limits(self, y: Floats, extra: Floats) -> tuple[Marks, Marks]:
        return y > 0, y < extra

    def log_likelihood(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Array:
        positive = eta > 0
        rest = log_one_to_two(1 + exp(jnp.where(positive, -eta, eta)))
        return jnp.where(positive, y - extra, y) * eta - extra * rest

    def derivatives(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Slopes:
        small = exp(-jnp.abs(eta))
        lesser = small / (1 + small)
        slope = jnp.where(eta > 0, y - extra * (1 - lesser), y - extra * lesser)
        return slope, extra * lesser * (1 - lesser)

    def expand(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Expansion:
        small = np.exp(-np.abs(eta))
        value = y * eta - extra * (np.maximum(eta, 0) + np.log1p(small))
        mean = np.where(eta > 0, 1, small) / (1 + small)
        return value, y - extra * mean, extra * small / (1 + small) ** 2

    def value(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Floats:
        size = np.abs(eta)
        return (y - extra / 2) * eta - extra * (size / 2 + np.log(1 + np.exp(-size)))

    def link(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def distribution(self, eta: Floats, extra: Floats, dispersion: Floats) -> tuple[Any, ...]:
        return scipy.stats.binom, extra.astype(np.int64), self.mean(eta)

    def log_density(self, eta: Floats, y: Floats, extra: Floats, dispersion: Floats) -> Floats:
        ways = -np.log1p(extra) - special.betaln(y + 1, extra - y + 1)
        return ways + y * self._log_mean(eta) + (extra - y) * self._log_mean(-eta)


class Probit(Logistic):
    """The response is 1 where η plus a standard normal is positive."""

    name = description = "probit"
    other_names, extra, support = (), None, "0 or 1"
    latent_normal, takes_g, row_cost, fit_cost = True, False, 50, 2.5
    _log_mean, derivatives = staticmethod(special.log_ndtr), Family.derivatives

    def log_likelihood(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Array:
        return accurate.log_ndtr((2 * y - 1) * eta)

    def expand(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Expansion:
        value = special.log_ndtr(signed := (2 * y - 1) * eta)
        hazard = np.exp(-(signed**2) / 2 - value) / math.sqrt(2 * math.pi)
        return value, (2 * y - 1) * hazard, hazard * np.maximum(hazard + signed, 0)

    def value(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Floats:
        return special.log_ndtr((2 * y - 1) * eta)

    def link(self, mean: Floats) -> Floats:
        return special.ndtri(mean)

    def mean(self, eta: Floats) -> Floats:
        return special.ndtr(eta)
