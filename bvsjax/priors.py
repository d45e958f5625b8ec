"""Priors on the coefficients, the models and the noise."""

from bvsjax.model.priors import (
    BIC,
    Bernoulli,
    BetaBinomial,
    Cauchy,
    Custom,
    FixedNormal,
    GPrior,
    Horseshoe,
    HyperG,
    InverseGamma,
    Laplace,
    Normal,
    SizeWeights,
    StudentT,
    TwoNormal,
    ZellnerSiow,
)

__all__ = [
    "BIC",
    "Bernoulli",
    "BetaBinomial",
    "Cauchy",
    "Custom",
    "FixedNormal",
    "GPrior",
    "Horseshoe",
    "HyperG",
    "InverseGamma",
    "Laplace",
    "Normal",
    "SizeWeights",
    "StudentT",
    "TwoNormal",
    "ZellnerSiow",
]
