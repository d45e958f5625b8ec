import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bvsjax.numerics.batching import batch_last
from bvsjax.numerics.cholesky import factorise, solve
from bvsjax.numerics.elimination import eliminate, eliminate_all


@batch_last
def solved(bordered, mask, ridge, noise):
    factor = factorise(bordered, mask, ridge)
    return solve(factor, noise), factor.remainder


@pytest.mark.parametrize("size", [1, 9, 20, 70, 130])
def test_mean_covariance_and_remainder_match_dense_algebra(x64, size):
    rng = np.random.default_rng(size)
    rows = rng.normal(size=(size // 2 + 3, size + 1))
    bordered, ridge = rows.T @ rows, rng.uniform(0.1, 2, size)
    masks = np.stack([np.zeros(size, bool), np.ones(size, bool), rng.random(size) < 0.5])
    noises = np.vstack([np.zeros(size), np.eye(size)])
    many = jax.vmap(solved, (None, 0, None, 0))
    for mask in masks:
        values, remainder = map(
            np.asarray, many(bordered, np.tile(mask, (size + 1, 1)), ridge, noises)
        )
        inside = np.ix_(mask, mask)
        inverse = np.zeros((size, size))
        inverse[inside] = np.linalg.inv((bordered[:-1, :-1] + np.diag(ridge))[inside])
        cross, spread = bordered[-1, :-1], values[1:] - values[0]
        np.testing.assert_allclose(values[0], inverse @ cross, atol=1e-10)
        np.testing.assert_allclose(spread.T @ spread, inverse, atol=1e-10)
        np.testing.assert_allclose(
            remainder, bordered[-1, -1] - cross @ inverse @ cross, rtol=1e-10
        )
        assert np.all(values[:, ~mask] == 0)


@pytest.mark.parametrize("size", [12, 40, 130, 400])
def test_identical_columns_with_no_ridge_stay_finite(size):
    # Each seed rounds in its own way, as another processor would.
    for seed in range(40):
        rows = np.repeat(np.random.default_rng(seed).normal(size=(50, 2)), [size, 1], axis=1)
        arguments = (rows.T @ rows, np.ones(size, bool), np.full(size, 1e-30), np.ones(size))
        values, remainder = solved(*map(jnp.asarray, arguments))
        assert values.dtype == np.float32
        assert np.isfinite(values).all()
        assert remainder == pytest.approx(np.linalg.lstsq(rows[:, :1], rows[:, -1])[1][0], 1e-3)


def test_a_matrix_that_rounding_has_made_indefinite_is_factorised():
    size, eps = 130, np.finfo(np.float32).eps
    bordered = np.ones((size + 1, size + 1)) + np.diag([-3 * size * eps] * size + [1])
    arguments = (bordered, np.ones(size, bool), np.full(size, 1e-30), np.zeros(size))
    values, remainder = solved(*map(jnp.asarray, arguments))
    assert (values.sum(), remainder) == pytest.approx((1, 1), 1e-3)


@pytest.mark.parametrize("singular", [False, True])
def test_many_pivots_at_once_are_those_taken_one_by_one(singular):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 33, 5))
    X[:, 3, 0] = X[:, 2, 0] if singular else X[:, 3, 0]
    matrix, ridges = np.einsum("rim,rjm->ijm", X, X), np.where(rng.random((30, 5)) < 0.8, 0, np.inf)
    ridges[2:4] = 0
    rest, pivots = eliminate_all(matrix, ridges, 1e-9)
    for ridge, found in zip(ridges, pivots, strict=True):
        matrix, pivot = eliminate(matrix, ridge, 1e-9)
        np.testing.assert_allclose(found.inverse, pivot.inverse)
        both = np.isfinite(np.pad(ridges, ((0, 3), (0, 0))))[-len(matrix) :]
        np.testing.assert_allclose(found.multipliers[both], pivot.multipliers[both], atol=1e-12)
    np.testing.assert_allclose(rest, matrix)
