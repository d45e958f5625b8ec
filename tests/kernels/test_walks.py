"""The collapsed samplers keep the posterior invariant, and their updates do not drift.

A draw's weight is how long its chain stays there. So chains that start from exact posterior draws
must be so distributed at any fixed total of their weights.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import bvsjax as bvs
from bvsjax import priors
from bvsjax.kernels._collapsed import upkeep
from tests.helpers import FALSE_ALARM, crime, masked, split
from tests.reference.brute import Brute

pytestmark = pytest.mark.usefixtures("x64")

CHAINS = 20_000
DURATION = {"informed": 0.7, "gibbs": 1.55, "metropolis": 9.5}
SIZES = np.array([0, 2, 0, 1, 3, 0, 0])


def together(model):
    return jnp.where(model[0] == model[3], 0.5 * model[1], -jnp.inf)


# The options of `prepare`, the form, the float type, and the log prior written out again.
SETTINGS = {
    "twins": (
        {"prior": priors.GPrior(), "model_prior": priors.Bernoulli(0.4)},
        "swept",
        np.float64,
        lambda m: m.sum() * np.log(0.4 / 0.6),
    ),
    "restricted": (
        {
            "prior": priors.HyperG(),
            "groups": [0, 1, 1, 2, 3, 4],
            "always": [3],
            "needs": [(4, 1), (1, 0)],
            "max_size": 3,
        },
        "active",
        np.float64,
        lambda m: (
            special.betaln(m.sum(), 6 - m.sum())
            if m[3] and m[4] <= m[1] <= m[0] and m.sum() <= 4
            else -np.inf
        ),
    ),
    "gaps": (
        {"prior": priors.TwoNormal(0.5, 30), "model_prior": priors.SizeWeights(SIZES)},
        "active",
        np.float32,
        lambda m: np.log(SIZES[m.sum()] / special.comb(6, m.sum())) if SIZES[m.sum()] else -np.inf,
    ),
    "custom": (
        {"model_prior": priors.Custom(together), "groups": [0, 1, 1, 1, 2, 3]},
        "swept",
        np.float64,
        lambda m: float(together(m)),
    ),
}


def regression():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(14, 6)) + 0.8 * rng.normal(size=(14, 1))
    X[:, 5] = X[:, 0] + 0.01 * X[:, 5]
    return stats.zscore(X), stats.zscore(0.6 * X[:, 0] + rng.normal(size=14))


@functools.cache
def brute(setting):
    options, _, _, log_prior = SETTINGS[setting]
    prior = options.get("prior", priors.Normal())
    return Brute(*regression(), prior, log_prior, options.get("groups"))


def build(name, setting):
    options, form, dtype, _ = SETTINGS[setting]
    problem = bvs.prepare(*(values.astype(dtype) for values in regression()), **options)
    return getattr(bvs.kernels, name)(problem, form=form)


@jax.jit
def at_time(kernel, keys, models, duration, weighted):
    def one(key, model):
        def advance(carry):
            number, time, state, _ = carry
            state, info = kernel.step(jax.random.fold_in(key, number), state)
            return number + 1, time + jnp.where(weighted, info.weight, 0.2), state, info

        state = kernel.init(key)._replace(included=model)
        info = jax.tree.map(jnp.zeros_like, jax.eval_shape(kernel.step, key, state)[1])
        _, _, state, info = jax.lax.while_loop(
            lambda carry: carry[1] <= duration, advance, (1, info.weight, state, info)
        )
        return state.included, info

    return jax.vmap(one)(keys, models)


def least_p(kernel, name, setting, weighted=True):
    """The least p-value, times the number of tests, and the share of chains that moved."""
    truth = brute(setting)
    starts = np.random.default_rng(0).choice(truth.models, CHAINS, p=truth.probability)
    keys = jax.random.split(jax.random.key(1), CHAINS)
    ends, info = jax.tree.map(np.asarray, at_time(kernel, keys, starts, DURATION[name], weighted))

    counts = np.all(ends[:, None] == truth.models, axis=2).sum(axis=0)
    assert counts.sum() == CHAINS or not weighted
    pairs = zip(counts, truth.probability, strict=True)
    p_values = [stats.binomtest(count, CHAINS, share).pvalue for count, share in pairs]
    mean, sd = (values[1:] for values in truth.coef())
    values = np.hstack([info.inclusion, info.coef_mean, info.coef_mean**2 + info.coef_variance])
    gap = values.mean(axis=0, dtype=float) - np.hstack([truth.inclusion, mean, mean**2 + sd**2])
    z = gap * np.sqrt(CHAINS) / (values.std(axis=0, dtype=float) + 1e-9)
    p_values += list(2 * stats.norm.sf(np.abs(z)))
    return min(p_values) * len(p_values), np.any(ends != starts, axis=1).mean()


@pytest.mark.parametrize(
    "setting", [pytest.param(s, marks=[pytest.mark.slow] * (s != "twins")) for s in SETTINGS]
)
@pytest.mark.parametrize("name", DURATION)
def test_the_posterior_is_invariant(name, setting):
    p_value, moved = least_p(build(name, setting), name, setting)
    assert p_value > FALSE_ALARM
    assert moved > 0.25


@pytest.mark.parametrize("name", DURATION)
def test_a_kernel_broken_on_purpose_is_rejected(name):
    kernel = build(name, "twins")
    evidence = dataclasses.replace(kernel.evidence, power=kernel.evidence.power + 0.5)
    prior = dataclasses.replace(kernel.prior, growth=kernel.prior.growth + 0.1)
    for fault in ({"evidence": evidence}, {"prior": prior}):
        assert least_p(dataclasses.replace(kernel, **fault), name, "twins")[0] < FALSE_ALARM


def test_the_weights_are_needed():
    assert least_p(build("informed", "twins"), "informed", "twins", False)[0] < FALSE_ALARM


@pytest.mark.parametrize("setting", ["restricted", "gaps"])
def test_starts_are_admissible_and_of_every_size(setting):
    kernel, truth = build("informed", setting), brute(setting)
    starts = np.asarray(jax.vmap(kernel.init)(jax.random.split(jax.random.key(0), 256)).included)
    sizes = truth.models.sum(axis=1)
    assert (starts.sum(axis=1).min(), starts.sum(axis=1).max()) == (sizes.min(), sizes.max())
    if setting == "restricted":
        assert np.all(starts[:, None] == truth.models, axis=2).any(axis=1).all()


ROUNDING = 125 * np.finfo(np.float32).eps


def worst_drift(form, dtype, steps):
    """The largest error of an inclusion probability, over the last of many updates of one chain."""
    X, y = split(crime())
    kernel = bvs.kernels.informed(bvs.prepare(X.astype(dtype), y.astype(dtype)), form=form)

    def advance(state, key):
        state, info = kernel.step(key, state)
        return state, (state.included, info.inclusion)

    keys = jax.random.split(jax.random.key(0), steps)
    models, found = jax.jit(lambda: jax.lax.scan(advance, kernel.init(keys[0]), keys)[1])()
    errors = []
    for model, inclusion in zip(np.asarray(models[-1024::100]), found[-1024::100], strict=True):
        near = np.vstack([model, model ^ np.eye(15, dtype=bool)])
        prior = lambda m: special.betaln(1 + m.sum(), 16 - m.sum())  # noqa: E731
        own, *others = Brute(X, y, priors.Normal(), prior, models=near).probability
        errors.append(np.where(model, own, others) / (own + others) - np.asarray(inclusion))
    return np.abs(errors).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "dtype", "bound"),
    [
        ("swept", np.float64, 1e-11),
        ("active", np.float64, 1e-11),
        ("swept", np.float32, ROUNDING),
        ("active", np.float32, 20 * ROUNDING),  # an explicit inverse starts out less accurate
    ],
)
def test_no_drift_after_a_million_updates(form, dtype, bound):
    assert worst_drift(form, dtype, 1_000_000) < bound


@pytest.mark.slow
def test_without_fresh_sweeps_there_would_be_drift(monkeypatch):
    monkeypatch.setattr(upkeep, "_REFRESH", {"float32": 2**30})
    monkeypatch.setattr(upkeep, "_INSPECT", 2**30)
    jax.clear_caches()
    try:
        assert worst_drift("swept", np.float32, 1_000_000) > ROUNDING
    finally:
        jax.clear_caches()


def collinear(kind):
    rng = np.random.default_rng(0)
    if kind == "masked":
        return masked(1000, 30, 4, gap=0.02, sets=2, strength=0.2)
    # Smooth curves, like spectra, whose differences carry the response.
    X = np.cumsum(np.cumsum(rng.normal(size=(200, 60)), axis=1), axis=1)[:, 30:]
    return X, np.diff(X[:, 10:13], 2)[:, 0] + rng.normal(size=200)


@pytest.mark.parametrize("kind", ["masked", "spectra"])
def test_the_active_form_keeps_its_accuracy_on_nearly_dependent_columns(kind):
    X, y = collinear(kind)
    problem = bvs.prepare(X, y, prior=priors.GPrior(), model_prior=priors.Bernoulli(0.3))
    kernel = bvs.kernels.informed(problem, form="active")

    @jax.jit
    def run(kernel, keys):
        def advance(state, key):
            state, info = kernel.step(key, state)
            return state, (state.included, info.inclusion)

        return jax.lax.scan(advance, kernel.init(keys[0]), keys)[1]

    models, found = map(np.asarray, run(kernel, jax.random.split(jax.random.key(0), 4000)))
    for model, inclusion in zip(models[99::300], found[99::300], strict=True):
        near = np.vstack([model, model ^ np.eye(30, dtype=bool)])
        prior = lambda m: m.sum() * special.logit(0.3)  # noqa: E731
        own, *others = Brute(X, y, priors.GPrior(), prior, models=near).probability
        np.testing.assert_allclose(
            inclusion, np.where(model, own, others) / (own + others), atol=1e-4
        )
