import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bvsjax as bvs
from bvsjax import priors
from bvsjax.model.prior.space import resolve_space
from tests.helpers import small_table, split


@pytest.mark.usefixtures("x64")
@given(seed=st.integers(0, 2**16), exponent=st.integers(-150, 150), shift=st.sampled_from([0, 1e6]))
def test_statistics_are_weighted_correlations_at_any_scale(seed, exponent, shift):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=(12, 4)), rng.exponential(size=12)
    moved = (values + shift) * 10.0**exponent
    problem = bvs.prepare(moved[:, :3], moved[:, 3], weights=weights)
    covariance = np.cov(values.T, aweights=weights)
    expected = 12 * covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    np.testing.assert_allclose(problem.data.bordered, expected, atol=1e-7)


def test_a_problem_does_not_grow_with_the_rows():
    small, large = (bvs.prepare(*split(small_table(rows))) for rows in (10, 10_000))
    assert jax.tree.map(np.shape, small) == jax.tree.map(np.shape, large)
    assert small.dtype == np.float32


@pytest.mark.parametrize(
    "prior", [priors.Bernoulli(expected_size=1.2), priors.BetaBinomial(2, expected_size=1.2)]
)
def test_a_model_prior_sums_to_one_and_counts_only_free_terms(prior):
    models = np.array(list(itertools.product([False, True], repeat=5)))
    mass = np.exp(resolve_space(prior, np.arange(5) == 1).log_prior(models))
    assert mass.sum() == pytest.approx(1)
    np.testing.assert_allclose(mass @ models, [0.3, 1, 0.3, 0.3, 0.3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": [0, 1, 0, 1]}, "side by side"),
        ({"always": [4]}, "always must be between 0 and 3"),
        ({"y": np.full(40, np.nan)}, "y is not a number"),
        ({"y": None}, "y has 0 values"),
        ({"X": np.ones((40, 2))}, "Column 0 of X is constant"),
        ({"X": np.ones((0, 2)), "y": []}, "Too few rows"),
        ({"model_prior": priors.Bernoulli({"a": 0.5})}, "no term names"),
    ],
)
def test_bad_arrays_are_named(change, message):
    X, y = split(small_table())
    with pytest.raises(bvs.InputError, match=message):
        bvs.prepare(**{"X": X, "y": y, **change})
