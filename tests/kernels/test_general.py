"""The samplers for other families keep the posterior invariant."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.numerics.variates import normal_excess
from tests.helpers import FALSE_ALARM
from tests.reference.integrated import Integrated, simulate

pytestmark = pytest.mark.usefixtures("x64")

CHAINS, STEPS = 10_000, 6


@jax.jit
def advance(kernel, keys, state):
    return jax.vmap(kernel.step)(keys, state)


def narrower(kernel):
    slab = dataclasses.replace(kernel.problem.slab, precision=1.5 * kernel.problem.precision)
    problem = dataclasses.replace(kernel.problem, slab=slab)
    return dataclasses.replace(kernel, problem=problem)


def largest_z(name, family, fault=lambda kernel: kernel, prior=None, covariance=1.0):
    # So few rows leave the surrogate far from the truth, and its correction with work to do.
    X, y, extra = simulate(family, rows=12)
    extra = extra if family == "cox" else None
    noise = (3, 2) if family == "gamma" else None
    options = {
        "model_prior": priors.Bernoulli(0.5),
        "noise_prior": noise and priors.InverseGamma(*noise),
        "prior": prior or priors.Normal(),
    }
    kernel = fault(
        getattr(bvs.kernels, name)(bvs.prepare(X, y, family=family, censored=extra, **options))
    )
    heavy, rng = prior == priors.StudentT(3), np.random.default_rng(0)
    slab = (lambda coef, *_: stats.t.logpdf(coef, 3).sum(axis=1)) if heavy else None
    truth = Integrated(family, X, y, covariance, noise=noise, slab=slab, extra=extra)
    rows = rng.choice(len(truth.weight), CHAINS, p=truth.weight)
    start = {
        "included": truth.included[rows],
        "coef": truth.scaled[rows],
        "level": truth.level[rows],
    }
    if name == "kuo_mallick":
        # The excluded coefficients follow the prior, given the others.
        whole = covariance * np.eye(3) if np.ndim(covariance) < 2 else covariance
        drawn, inside = rng.multivariate_normal(np.zeros(3), whole, CHAINS), start["included"]
        blocks = np.where(inside[:, :, None] & inside[:, None], whole, np.eye(3))
        gaps = (inside * (start["coef"] - drawn))[..., None]
        start["coef"] = drawn + np.linalg.solve(blocks, gaps)[..., 0] @ whole
    start |= {"log_dispersion": truth.log_dispersion[rows]} if noise else {}

    state = jax.tree.map(
        lambda x: np.broadcast_to(x, (CHAINS, *x.shape)), kernel.init(jax.random.key(0))
    )
    state = state._replace(**start, **({} if name == "oda" else {"age": state.age + 100}))
    for key in jax.random.split(jax.random.key(1), STEPS):
        state, info = advance(kernel, jax.random.split(key, CHAINS), state)

    def features(parts):
        columns = np.tanh(np.column_stack(parts).astype(float))
        return np.hstack([columns, columns**2])

    change = features([getattr(state, name) for name in start]) - features(list(start.values()))
    change = np.hstack([change, np.asarray(info.inclusion) - start["included"]])
    assert np.any(np.asarray(state.included) != start["included"], axis=1).mean() > 0.2
    z = np.abs(change.mean(axis=0)) * np.sqrt(CHAINS) / change.std(axis=0)
    return z.max() / stats.norm.isf(FALSE_ALARM / 2 / z.size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"),
    [("jump", "gamma"), ("geweke", "poisson"), ("kuo_mallick", "poisson"), ("oda", "probit")],
)
def test_the_posterior_is_invariant_unless_the_kernel_is_broken(name, family):
    assert largest_z(name, family) < 1 < largest_z(name, family, narrower)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 2e-4)])
def test_the_truncated_normal_is_right_far_into_the_tail(dtype, error):
    bound = np.array([-40, -3, 0, 4, 8, 8.9, 9.1, 24.9, 25.1, 40, 1000])[:, None]
    uniform = np.array([1e-6, 0.01, 0.5, 0.99]) + 0 * bound
    excess = np.asarray(
        normal_excess(jnp.asarray(bound + 0 * uniform, dtype), jnp.asarray(uniform, dtype))
    )
    assert excess.dtype == dtype
    survival = special.log_ndtr(-bound - excess) - special.log_ndtr(-bound)
    np.testing.assert_allclose(survival, np.log(uniform), atol=error, rtol=error)
