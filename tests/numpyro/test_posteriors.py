"""`ODAGibbs` and `gibbs_fn` against exact posteriors."""

import itertools

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, HMCGibbs
from scipy import stats

from bvsjax.kernels._oda import within_gibbs
from bvsjax.numpyro import ODAGibbs, gibbs_fn, regression
from tests.helpers import assert_within_error
from tests.numpyro import grid

RNG = np.random.default_rng(0)
GROUP = np.arange(24) % 4
X = (RNG.normal(size=(24, 4)) + 0.7 * RNG.normal(size=(24, 1))) * [1, 3, 0.5, 1]
Y = X @ [0.6, 0.1, 0, 0] + np.array([0.8, -0.5, 0.1, 0.4])[GROUP] + 0.7 * RNG.normal(size=24)


def run(kernel, *args, chains=32, samples=500, **options):
    options = {"chain_method": "vectorized"} | options
    mcmc = MCMC(
        kernel,
        num_warmup=300,
        num_samples=samples,
        num_chains=chains,
        progress_bar=False,
        **options,
    )
    mcmc.run(jax.random.key(0), *args)
    return mcmc


def assert_mean(draws, truth, slack=1e-4):
    """`draws` is by (chain, draw), and stretches of a lone chain stand in for chains."""
    means = np.asarray(draws, float).reshape(32, -1, *np.shape(truth)).mean(axis=1)
    assert_within_error(means.mean(axis=0), truth, stats.sem(means), slack)


def assert_block(mcmc, name, inclusion, coef):
    assert_mean(mcmc.get_extra_fields(True)["inclusion"][name], inclusion)
    assert_mean(mcmc.get_samples(True)[f"{name}_included"], inclusion)
    assert_mean(mcmc.get_samples(True)[f"{name}_coef"], coef)


def test_random_intercepts():
    def model(X, group, y=None):
        sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
        effect = numpyro.sample("effect", dist.Normal().expand([4]))
        regression("beta", X, y, offset=effect[group], noise_scale=sigma, prob=0.3, scale=0.8)

    mcmc, sigmas = run(ODAGibbs(NUTS(model)), X, GROUP, Y), np.linspace(0.2, 2.5, 60)
    same = GROUP[:, None] == GROUP
    points = [(stats.norm.logpdf(s, 0, 2), same + s**2 * np.eye(24), 0.8, 0.3) for s in sigmas]
    inclusion, coef, mass = grid.gaussian(X, Y, points)
    assert_block(mcmc, "beta", inclusion, coef)
    assert_mean(mcmc.get_samples(True)["sigma"], mass @ sigmas)
    draws, extra = mcmc.get_samples(), mcmc.get_extra_fields(True)
    assert np.array_equal(draws["beta_coef"] != 0, draws["beta_included"] == 1)
    assert extra["diverging"].shape == (32, 500)
    counted = mcmc.get_samples(True)["beta_included"].mean(axis=1).var(axis=0).sum()
    assert extra["inclusion"]["beta"].mean(axis=1).var(axis=0).sum() < counted


@pytest.mark.long
def test_two_blocks_with_a_latent_slab_probability_and_uneven_noise():
    spread, labels, groups = np.linspace(0.6, 1.6, 24), (Y > 0.3).astype(int), [0, 1, 1, 2]

    def model():
        scale = numpyro.sample("scale", dist.LogNormal(-0.5, 0.5))
        prob = numpyro.sample("prob", dist.Beta(2, 3))
        coef = regression("a", X, Y, noise_scale=spread, prob=prob, scale=scale, groups=groups)
        numpyro.deterministic("total", coef.sum())
        with numpyro.handlers.scope(prefix="second"):
            level = numpyro.sample("level", dist.Normal(0, 0.7))
            regression("b", X[:, ::3], labels, family="probit", offset=level, scale=0.7, prob=0.4)

    mcmc = run(ODAGibbs(NUTS(model)), samples=1000)
    logs, probs = np.array(
        list(itertools.product(np.linspace(-3.5, 2.5, 31), np.arange(0.01, 1, 0.02)))
    ).T
    prior = stats.norm.logpdf(logs, -0.5, 0.5) + stats.beta.logpdf(probs, 2, 3)
    points = zip(prior, itertools.repeat(np.diag(spread**2)), np.exp(logs), probs)
    inclusion, coef, mass = grid.gaussian(X, Y, points, groups)
    assert_block(mcmc, "a", inclusion, coef)
    for name, truth in (
        ("scale", mass @ np.exp(logs)),
        ("prob", mass @ probs),
        ("total", coef.sum()),
    ):
        assert_mean(mcmc.get_samples(True)[name], truth)
    inclusion, coef, level = grid.probit(X[:, ::3], labels, 0.7, 0.4, 0.7)
    assert_block(mcmc, "second/b", inclusion, coef)
    assert_mean(mcmc.get_samples(True)["second/level"], level)


@pytest.mark.long
def test_nothing_left_for_nuts_and_models_too_large_for_the_slots(monkeypatch):
    monkeypatch.setattr(within_gibbs, "_MOST_SLOTS", 2)
    wide, prob = np.column_stack([X, 0 * Y, X[:, 0]]), np.array([0.5, 0.6, 0.7, 0, 0.3, 0.5])
    mcmc = run(ODAGibbs(NUTS(lambda: regression("beta", wide, Y, prob=prob))), samples=2000)
    assert_block(mcmc, "beta", *grid.gaussian(wide, Y, [(0, np.eye(24), 1, prob)])[:2])
    assert not mcmc.get_extra_fields()["diverging"].any()


@pytest.mark.slow
def test_the_function_for_hmcgibbs():
    def model():
        sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
        gamma = numpyro.sample("gamma", dist.Bernoulli(0.3).expand([4]))
        beta = numpyro.sample("beta", dist.Normal(0, sigma / 2).expand([4]))
        numpyro.sample("y", dist.Normal(X @ (gamma * beta), sigma), obs=Y)

    draw = gibbs_fn(
        X,
        Y,
        included="gamma",
        coef="beta",
        noise_scale="sigma",
        prob=0.3,
        scale=lambda s: s["sigma"] / 2,
    )
    mcmc = run(HMCGibbs(NUTS(model), draw, ["gamma", "beta"]), chains=1, samples=32_000)
    sigmas, draws = np.linspace(0.2, 2.5, 60), mcmc.get_samples()
    points = [(stats.norm.logpdf(s, 0, 2), s**2 * np.eye(24), s / 2, 0.3) for s in sigmas]
    inclusion, coef, mass = grid.gaussian(X, Y, points)
    assert_mean(draws["gamma"], inclusion)
    assert_mean(draws["gamma"] * draws["beta"], coef)
    assert_mean(draws["sigma"], mass @ sigmas)
