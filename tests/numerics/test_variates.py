import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bvsjax.numerics.elementary import combine_rows, cos_turns, log, log_one_to_two
from bvsjax.numerics.variates import Source, fold_in, key_words
from tests.helpers import FALSE_ALARM

DTYPES = [jnp.float32, jnp.float64]


@pytest.fixture(autouse=True)
def broadcasting(x64):
    """As under `batch_last`, where these functions run."""
    with jax.numpy_rank_promotion("allow"):
        yield


def source(dtype, batch=1000):
    return Source(jax.random.key_data(jax.random.split(jax.random.key(0), batch)).T, dtype)


def test_log_is_accurate_to_rounding():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-700, 700, 10_000)), 1 + rng.normal(size=10_000) * 1e-9])
    x = np.append(x, np.linspace(0.5, 2, 10_001))
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)


def test_the_log_between_one_and_two_and_its_derivatives():
    x = np.linspace(1, 2, 1001)
    slope = jax.grad(log_one_to_two)
    truths = [(log_one_to_two, np.log(x)), (slope, 1 / x), (jax.grad(slope), -1 / x**2)]
    for order, (function, truth) in enumerate(truths):
        np.testing.assert_allclose(jax.vmap(function)(x), truth, rtol=0, atol=3e-16 * 100**order)


@pytest.mark.parametrize("count", [3, 8, 21])
def test_rows_are_combined_in_any_number(count):
    rng = np.random.default_rng(0)
    table, rows = rng.normal(size=(30, 5)), rng.integers(-1, 30, count)
    weights = rng.normal(size=count) * (rows >= 0)
    found = jax.jit(combine_rows)(weights, table, rows)
    np.testing.assert_allclose(found, weights @ table[rows], rtol=0, atol=1e-14)


def test_cosine_is_accurate_to_rounding():
    turns = np.linspace(-0.25, 1, 10_001)
    np.testing.assert_allclose(cos_turns(jnp.array(turns)), np.cos(2 * np.pi * turns), atol=2e-15)


def test_the_generator_is_jax_threefry_bit_for_bit():
    for seed, number in [(0, 0), (7, 1), (2**40 + 3, 2**32 - 1)]:
        key = jax.random.key(seed)
        expected = jax.random.key_data(jax.random.fold_in(key, number))
        np.testing.assert_array_equal(fold_in(key_words(key), jnp.uint32(number)), expected)


def test_every_kind_of_key_gives_two_words():
    np.testing.assert_array_equal(key_words(jax.random.PRNGKey(3)), key_words(jax.random.key(3)))
    first, second = (key_words(jax.random.key(seed, impl="rbg")) for seed in (0, 1))
    assert first.shape == (2,)
    assert np.all(first != second)


@pytest.mark.parametrize("dtype", DTYPES)
def test_uniforms_are_uniform_and_streams_independent(dtype):
    first, second = (np.ravel(stream.uniform(500)) for stream in source(dtype).split(2))
    assert first.dtype == dtype
    assert 0 < first.min() < first.max() < 1
    assert stats.kstest(first, "uniform").pvalue > FALSE_ALARM
    assert stats.pearsonr(first, second).pvalue > FALSE_ALARM


@pytest.mark.parametrize("dtype", DTYPES)
def test_normal_pairs_are_normal_and_independent(dtype):
    first, second = (np.ravel(z).astype(float) for z in source(dtype).normal_pair(500))
    for values in (first, second, (first + second) / np.sqrt(2)):
        assert stats.kstest(values, "norm").pvalue > FALSE_ALARM
    assert stats.pearsonr(first**2, second**2).pvalue > FALSE_ALARM


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [0.01, 0.5, 6.0, 5e5])
@pytest.mark.parametrize("attempts", [1, 2])
def test_gamma_variates(dtype, shape, attempts):
    value, valid = source(dtype).log_gamma(jnp.full((200, 1), shape, dtype), attempts)
    assert np.mean(valid) > 1 - 0.05**attempts
    accepted = np.asarray(value, float)[np.asarray(valid)]
    assert stats.kstest(accepted, stats.loggamma(shape).cdf).pvalue > FALSE_ALARM
