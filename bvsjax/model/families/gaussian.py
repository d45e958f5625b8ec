"""The Gaussian family."""

from typing import Any

import numpy as np
import scipy
from jax import Array

from bvsjax.model.families.family import Expansion, Family, Reals
from bvsjax.model.families.likelihood import Likelihood
from bvsjax.numerics import special as accurate
from bvsjax.numerics.arrays import Floats


class _LeastSquares(Likelihood):
    """Weights are precisions here, so they leave the normalising constant alone."""

    def _rest(self, eta: Floats, log_dispersion: Reals) -> Reals:
        return np.sum(self.weights - 1) * log_dispersion / 2


class Gaussian(Family):
    """The response is normal about η, with variance φ."""

    name, description, other_names = "gaussian", "Gaussian", ("normal", "linear")
    linear = dispersed = proportional = takes_g = True
    _likelihood = _LeastSquares

    def log_likelihood(self, eta: Array, y: Array, extra: Array, log_dispersion: Array) -> Array:
        return -((y - eta) ** 2) / 2 * accurate.exp(-log_dispersion)

    def expand(self, eta: Floats, y: Floats, extra: Floats, log_dispersion: Reals) -> Expansion:
        slope = (y - eta) * (precision := np.exp(-log_dispersion))
        return -((y - eta) * slope + log_dispersion) / 2, slope, precision + 0 * eta

    def link(self, mean: Floats) -> Floats:
        return mean

    def mean(self, eta: Floats) -> Floats:
        return eta

    def distribution(self, eta: Floats, extra: Floats, dispersion: Floats) -> tuple[Any, ...]:
        return scipy.stats.norm, eta, np.sqrt(dispersion)
