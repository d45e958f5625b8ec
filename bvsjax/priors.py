"""Priors on the coefficients, the models and the noise."""

from bvsjax.model.priors import (
    Bernoulli,
    BetaBinomial,
    Cauchy,
    Horseshoe,
    InverseGamma,
    Laplace,
    Normal,
    StudentT,
)

__all__ = [
    "Bernoulli",
    "BetaBinomial",
    "Cauchy",
    "Horseshoe",
    "InverseGamma",
    "Laplace",
    "Normal",
    "StudentT",
]
