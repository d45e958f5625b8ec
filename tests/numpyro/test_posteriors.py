"""`ODAGibbs` and `gibbs_fn` against exact posteriors."""

import itertools

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, DiscreteGibbs, Gibbs, HMCGibbs, Predictive
from numpyro.infer.gibbs import discrete_latent_sites
from scipy import special, stats

import bvsjax as bvs
from bvsjax.kernels._block import tuning, update
from bvsjax.numpyro import ODAGibbs, _blocks, gibbs_fn, inclusion, regression
from tests.helpers import assert_within_error, tiered
from tests.numpyro import grid

RNG = np.random.default_rng(0)
GROUP = np.arange(24) % 4
X = (RNG.normal(size=(24, 4)) + 0.7 * RNG.normal(size=(24, 1))) * [1, 3, 0.5, 1]
Y = X @ [0.6, 0.1, 0, 0] + np.array([0.8, -0.5, 0.1, 0.4])[GROUP] + 0.7 * RNG.normal(size=24)


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.long)])
def both_dtypes(request):
    with jax.enable_x64(request.param == "float64"):
        yield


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


def test_random_intercepts(both_dtypes):
    def model(X, group, y=None):
        sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
        effect = numpyro.sample("effect", dist.Normal().expand([4]))
        regression("beta", X, y, offset=effect[group], noise_scale=sigma, prob=0.3, scale=0.8)

    mcmc, sigmas = run(ODAGibbs(NUTS(model)), X, GROUP, Y), np.linspace(0.2, 2.5, 60)
    same = GROUP[:, None] == GROUP
    points = [(stats.norm.logpdf(s, 0, 2), same + s**2 * np.eye(24), 0.8, 0.3) for s in sigmas]
    truth, coef, mass = grid.gaussian(X, Y, points)
    assert_block(mcmc, "beta", truth, coef)
    assert_mean(mcmc.get_samples(True)["sigma"], mass @ sigmas)
    draws, extra = mcmc.get_samples(), mcmc.get_extra_fields(True)
    assert np.array_equal(draws["beta_coef"] != 0, draws["beta_included"] == 1)
    assert extra["diverging"].shape == (32, 500)
    table = inclusion(mcmc, list("abcd"))
    assert list(table.index) == list("abcd")
    assert_within_error(table["probability"], truth, table["se"])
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
    inclusion, coef, level = grid.general("probit", X[:, ::3], labels, 0.7, 0.4, 0.7)
    assert_block(mcmc, "second/b", inclusion, coef)
    assert_mean(mcmc.get_samples(True)["second/level"], level)


@pytest.mark.long
def test_nothing_left_for_nuts_and_models_larger_than_the_candidates(monkeypatch, both_dtypes):
    for module in (tuning, update, _blocks):
        monkeypatch.setattr(module, "MOST_CANDIDATES", 2)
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


def responses(family):
    rng, eta = np.random.default_rng(1), 0.3 + 0.5 * X[:, 0]
    if family == "logistic":
        trials = 1 + np.arange(24) % 3
        return rng.binomial(trials, special.expit(eta)), {"trials": trials}
    if family == "probit":
        return 1 * (eta + rng.normal(size=24) > 0), {}
    extra = {"dispersion": 0.6} if family == "negative_binomial" else {}
    return rng.poisson(np.exp(eta) * (rng.gamma(1 / 0.6, 0.6, 24) if extra else 1)), extra


@pytest.mark.parametrize("family", tiered(grid.LIKELIHOODS, slow=["logistic"]))
def test_each_family_with_uncentred_columns_and_a_mask(family, both_dtypes):
    (y, extra), seen, design = responses(family), np.arange(24) % 6 > 0, X[:, ::3] + [1, 0]

    def model(y):
        level = numpyro.sample("level", dist.Normal(0, 0.7))
        options = {"offset": level, "scale": 0.7, "prob": 0.4, "mask": seen}
        regression("b", design, y, family=family, **options, **extra)

    mcmc = run(ODAGibbs(NUTS(model)), holed := np.where(seen, y, np.nan))
    extra_seen = {name: value[seen] if np.ndim(value) else value for name, value in extra.items()}
    truth, coef, level = grid.general(family, design[seen], y[seen], 0.7, 0.4, 0.7, **extra_seen)
    assert_block(mcmc, "b", truth, coef)
    assert_mean(mcmc.get_samples(True)["level"], level)
    filled = np.asarray(Predictive(model, mcmc.get_samples())(jax.random.key(1), holed)["b_obs"])
    assert np.all(filled[:, seen] == y[seen])
    eta = mcmc.get_samples()["level"][:, None] + mcmc.get_samples()["b_coef"] @ design.T
    mean = {"probit": special.ndtr, "logistic": special.expit}.get(family, np.exp)(eta)
    assert_mean((filled - extra.get("trials", 1) * mean)[:, ~seen], np.zeros(4))


@pytest.mark.long
def test_a_rare_column_whose_likelihood_levels_off(both_dtypes):
    y, rare = responses("probit")[0], np.zeros(24)
    rare[np.flatnonzero(y == 0)[:3]] = 3
    design = np.column_stack([X[:, 0] / 4, rare])

    def model():
        level = numpyro.sample("level", dist.Normal(0, 0.7))
        regression("b", design, y, family="logistic", offset=level, scale=3.0)

    truth, coef, _ = grid.general("logistic", design, y, 3.0, 0.5, 0.7)
    assert_block(run(ODAGibbs(NUTS(model)), samples=1000), "b", truth, coef)


@pytest.mark.long
def test_row_noise_that_is_sampled_over_a_range_of_100(both_dtypes):
    trend = np.linspace(-1, 1, 24)
    y = X @ [0.3, 0.03, 0, 0] + np.exp(2.3 * trend) * np.random.default_rng(2).normal(size=24)

    def model():
        slope = numpyro.sample("slope", dist.Normal(2, 0.5))
        regression("beta", X, y, noise_scale=jax.numpy.exp(slope * trend))

    slopes = np.linspace(0, 4, 81)
    points = [
        (stats.norm.logpdf(s, 2, 0.5), np.diag(np.exp(2 * s * trend)), 1, 0.5) for s in slopes
    ]
    truth, coef, mass = grid.gaussian(X, y, points)
    assert_block(mcmc := run(ODAGibbs(NUTS(model))), "beta", truth, coef)
    assert_mean(mcmc.get_samples(True)["slope"], mass @ slopes)


@pytest.mark.long
def test_autoregressive_errors_and_effects_that_are_not_centred(both_dtypes):
    def model():
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        tau = numpyro.sample("tau", dist.HalfNormal())
        effect = tau * numpyro.sample("z", dist.Normal().expand([4]))[GROUP[1:]]
        regression(
            "beta", X[1:] - rho * X[:-1], Y[1:] - rho * Y[:-1], offset=effect, noise_scale=0.7
        )

    rhos, taus = (np.arange(40) + 0.5) / 20 - 1, (np.arange(40) + 0.5) / 10
    same, models = GROUP[1:, None] == GROUP[1:], list(itertools.product([0, 1], repeat=4))
    logs = np.zeros((40, 40, 16))
    for (i, rho), (j, tau) in itertools.product(enumerate(rhos), enumerate(taus)):
        design, y = X[1:] - rho * X[:-1], Y[1:] - rho * Y[:-1]
        total = 0.49 * np.eye(23) + tau**2 * same + design * np.array(models)[:, None] @ design.T
        logs[i, j] = -(tau**2 + np.linalg.slogdet(total)[1] + np.linalg.inv(total) @ y @ y) / 2
    mass, kernel = special.softmax(logs), ODAGibbs(NUTS(model, target_accept_prob=0.9))
    draws = run(kernel).get_samples(True)
    assert kernel._outlines["beta"].effects == ("z",)
    assert_mean(draws["beta_inclusion"], mass.sum(axis=(0, 1)) @ models)
    assert_mean(draws["rho"], mass.sum(axis=(1, 2)) @ rhos)
    assert_mean(draws["tau"], mass.sum(axis=(0, 2)) @ taus)


@pytest.mark.parametrize("axis", tiered([-1, -2], slow=[-1]))
def test_outcomes_in_a_plate_under_the_mask_handler(axis, both_dtypes):
    ys, noise = np.array([Y, Y[::-1] + X[:, 2], 3 + Y]), np.array([0.7, 1.0, 1.3])
    seen = np.arange(72).reshape(3, 24) % 7 > 0

    def model():
        with numpyro.plate("outcomes", 3, dim=axis):
            level = numpyro.sample("level", dist.Normal(0, 2))
            with numpyro.handlers.mask(mask=seen):
                y, own = np.where(seen, ys, np.nan), noise.reshape(level.shape)
                regression("beta", X + 2, y, offset=level, noise_scale=own, groups=[0, 1, 1, 2])

    mcmc = run(ODAGibbs(NUTS(model)))
    table, draws = inclusion(mcmc), mcmc.get_samples()
    for outcome, rows in enumerate(seen):
        point = 0, 4 + noise[outcome] ** 2 * np.eye(rows.sum()), 1, 0.5
        truth, coef, _ = grid.gaussian(X[rows] + 2, ys[outcome, rows], [point], [0, 1, 1, 2])
        own = table.loc[outcome]
        assert_within_error(own["probability"], truth, own["se"])
        assert_mean(draws["beta_coef"].reshape(-1, 3, 4)[:, outcome], coef)
    filled = np.asarray(Predictive(model, draws)(jax.random.key(1))["beta_obs"])
    assert np.all((np.ptp(filled, axis=0) > 0) == ~seen)


@pytest.mark.long
def test_beside_a_discrete_site_in_numpyros_gibbs(both_dtypes):
    def model():
        switch = numpyro.sample("switch", dist.Bernoulli(0.5))
        sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
        level = numpyro.sample("level", dist.Normal())
        regression(
            "beta", X, Y, offset=level * switch, noise_scale=sigma * (1 + switch * (GROUP == 0))
        )

    blocks = [(DiscreteGibbs(model), discrete_latent_sites), (ODAGibbs(NUTS(model)), None)]
    mcmc = run(Gibbs(blocks), chain_method=jax.vmap, samples=2000)
    switches, sigmas = np.array(list(itertools.product([0, 1], np.linspace(0.2, 2.5, 60)))).T
    points = [
        (stats.norm.logpdf(s, 0, 2), on + np.diag((s + s * on * (GROUP == 0)) ** 2), 1, 0.5)
        for on, s in zip(switches, sigmas, strict=True)
    ]
    truth, _, mass = grid.gaussian(X, Y, points)
    table = inclusion(mcmc, tolerance=0.01)
    assert_within_error(table["probability"], truth, table["se"])
    assert_mean(mcmc.get_samples(True)["switch"], mass @ switches)
    assert_mean(mcmc.get_samples(True)["sigma"], mass @ sigmas)


@pytest.mark.long
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_twenty_thousand_columns_with_two_near_twins(family, both_dtypes):
    """All but a few columns are empty, so the truth is that of the few, and the prior's."""
    wide, places = np.zeros((24, 20_000), np.float32), [7, 15_000]
    wide[:, places] = X[:, [0, 0]] + np.outer(X[:, 3], [0, 0.1])
    few = wide[:, places].astype(float)
    y = 1.5 * few[:, 0] + X[:, 2] if family == "gaussian" else np.round(np.exp(few[:, 0]))

    def model():
        level = numpyro.sample("level", dist.Normal(0, 0.7))
        regression("b", wide, y, family=family, offset=level, prob=2e-4, scale=0.7)

    kernel = ODAGibbs(NUTS(model))
    mcmc = run(kernel, chains=4, samples=1500)
    assert max(leaf.size for leaf in jax.tree.leaves(mcmc.last_state)) <= wide.size
    if family == "gaussian":
        truth = grid.gaussian(few, y, [(0, 0.49 + np.eye(24), 0.7, 2e-4)])[0]
    else:
        truth = grid.general(family, few, y, 0.7, 2e-4, 0.7)[0]
    table = inclusion(mcmc, tolerance=0.05)
    assert_within_error(table["probability"].iloc[places], truth, table["se"].iloc[places])
    assert table["probability"].sum() - truth.sum() == pytest.approx(4, abs=1)


@pytest.mark.long
@pytest.mark.parametrize("strength", [200, 71])
def test_terms_that_matter_only_together_are_found_or_the_run_is_not_converged(strength):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 6))
    design[:, 5] = -design[:, :5].sum(axis=1) + 0.02 * rng.normal(size=60)
    y = strength * design.sum(axis=1) + rng.normal(size=60)

    def model():
        sigma = numpyro.sample("sigma", dist.LogNormal(0, 1))
        regression("beta", design, y, scale=100.0, prob=0.2, noise_scale=sigma)

    mcmc = run(ODAGibbs(NUTS(model)), chains=4, samples=300)
    if strength < 100:  # the two modes are then too alike for chains that cannot cross to judge
        with pytest.warns(bvs.ConvergenceWarning, match="has not converged"):
            inclusion(mcmc)
    else:
        assert inclusion(mcmc)["probability"].min() > 0.99
