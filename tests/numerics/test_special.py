"""Our float32 functions are right to a few roundings, even where the device's own are not."""

import jax
import numpy as np
import pytest
from scipy import special as truth

from bvsjax.numerics import elementary, special

WIDE, POSITIVE = np.linspace(-30, 30, 6001), np.geomspace(1e-30, 1e30, 6001)
NEAR = np.append(-np.geomspace(1e-12, 0.9, 999), np.geomspace(1e-12, 50, 999))
# Ours, the truth, some arguments, and the most error: in roundings of the result, or of 1.
CASES = {
    "log": (elementary.log, np.log, np.append(1.1 * POSITIVE, 1 + NEAR[np.abs(NEAR) > 1e-6]), 3, 0),
    "log1p": (elementary.log1p, np.log1p, NEAR, 4, 0),
    "exp": (special.exp, np.exp, WIDE, 16, 0),
    "expm1": (special.expm1, np.expm1, NEAR / 5, 8, 0),
    "reciprocal": (lambda x: elementary.divide(1, x), np.reciprocal, POSITIVE[600:-600], 2, 0),
    "sigmoid": (special.sigmoid, truth.expit, WIDE, 16, 0),
    "softplus": (special.softplus, lambda x: np.logaddexp(0, x), WIDE, 16, 0),
    "log_ndtr": (special.log_ndtr, truth.log_ndtr, WIDE, 4, 40),
    "ndtri": (special.ndtri, truth.ndtri, np.geomspace(1e-20, 0.999, 4001), 4, 20),
    "log_gamma": (special.log_gamma, truth.gammaln, POSITIVE[2000:4000], 8, 40),
    "log_beta": (
        lambda x: special.log_beta(x, 3.5),
        lambda x: truth.betaln(x, 3.5),
        POSITIVE[2500:3700],
        8,
        60,
    ),
}


def roundings(name):
    """The worst error, as a share of what is allowed."""
    ours, exact, x, relative, absolute = CASES[name]
    x = x.astype(np.float32)
    wanted, eps = exact(x.astype(float)), np.finfo(np.float32).eps
    error = np.abs(np.asarray(jax.jit(ours)(x), float) - wanted)
    return float(np.max(error / (eps * (relative * np.abs(wanted) + absolute))))


@pytest.mark.parametrize("name", CASES)
def test_a_function_is_right_to_a_few_roundings(name):
    assert roundings(name) < 1


def test_the_ends_of_their_ranges():
    ends = np.array([-np.inf, -200, 200, np.inf], np.float32)
    np.testing.assert_array_equal(special.exp(ends), [0, 0, np.inf, np.inf])
    np.testing.assert_array_equal(special.sigmoid(ends), [0, 0, 1, 1])
    np.testing.assert_array_equal(elementary.safe_log(np.float32([0, np.inf])), [-np.inf, np.inf])
    np.testing.assert_array_equal(elementary.divide(1, jax.numpy.float32([0, np.inf])), [np.inf, 0])


@pytest.mark.parametrize("name", ["log_ndtr", "softplus", "expm1"])
def test_those_in_a_likelihood_have_their_derivatives(name):
    x, (ours, exact) = np.linspace(-8, 8, 33), CASES[name][:2]
    slope, bend = jax.vmap(jax.value_and_grad(jax.grad(ours)))(x.astype(np.float32))
    values = [exact(x + step) for step in (-1e-4, 0, 1e-4)]
    np.testing.assert_allclose(slope, (values[2] - values[0]) / 2e-4, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(bend, np.diff(values, 2, axis=0)[0] / 1e-8, rtol=1e-3, atol=1e-3)
