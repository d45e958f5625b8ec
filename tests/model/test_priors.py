import dataclasses

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax import priors

EXAMPLES = [
    priors.Normal(2),
    priors.StudentT(3),
    priors.Cauchy(),
    priors.Laplace(),
    priors.Horseshoe(),
    priors.TwoNormal(0.01, 100),
    priors.FixedNormal(4),
    priors.FixedNormal([1, 2], mean=[0, -1]),
    priors.FixedNormal(covariance=[[2, 1], [1, 2]]),
    priors.GPrior(),
    priors.GPrior(13),
    priors.ZellnerSiow(),
    priors.HyperG(),
    priors.BIC(),
    priors.SizeWeights(np.array([1, 0, 2])),
    priors.Bernoulli(),
    priors.Bernoulli(np.array([0, 0.5, 1])),
    priors.Bernoulli(pd.Series({"a": 0.1})),
    priors.Bernoulli(expected_size=2),
    priors.BetaBinomial(2, 3),
    priors.BetaBinomial(expected_size=2),
    priors.InverseGamma(1, 2),
]


@pytest.mark.parametrize("prior", EXAMPLES, ids=repr)
def test_priors_are_immutable_values_that_print_as_code(prior):
    assert {eval(repr(prior), vars(priors).copy()), prior} == {prior}
    with pytest.raises(dataclasses.FrozenInstanceError):
        prior.precision = 3


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("Normal(0)", "precision must be positive"),
        ("Normal(float('inf'))", "precision must be positive and finite"),
        ("TwoNormal(100, 0.01)", "must be above its slab_precision"),
        ("FixedNormal()", "either scale or covariance"),
        ("FixedNormal([1, 0])", "scale must be positive"),
        ("FixedNormal(covariance=[[1, 2], [2, 1]])", "positive definite"),
        ("GPrior(0)", "g must be positive"),
        ("HyperG(2)", "above 2"),
        ("SizeWeights([0, 0])", "not all 0"),
        ("SizeWeights([1, -1])", "not negative"),
        ("SizeWeights(3)", "a flat list"),
        ("Custom(0.5)", "takes a function"),
        ("Normal('1')", "must be a number"),
        ("StudentT(float('nan'))", "df must be positive"),
        ("Bernoulli(1.5)", "prob must be above 0 and below 1"),
        ("Bernoulli(0)", "prob must be above 0"),
        ("Bernoulli([0.5, -1])", "between 0 and 1, not -1"),
        ("Bernoulli([[0.5]])", "flat list"),
        ("Bernoulli('half')", "must hold numbers"),
        ("Bernoulli(0.5, expected_size=2)", "not both"),
        ("BetaBinomial(1, -1)", "b must be positive"),
        ("BetaBinomial(1, 1, expected_size=2)", "not both"),
        ("InverseGamma(1, 0)", "scale must be positive"),
    ],
)
def test_an_impossible_prior_is_refused(code, message):
    with pytest.raises(bvs.InputError, match=message):
        eval(code, vars(priors).copy())
