"""`ODAGibbs` under the rest of NumPyro, and the models that it refuses."""

import types

import arviz
import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value, log_likelihood
from numpyro.infer.util import log_density
from scipy import stats

import bvsjax as bvs
from bvsjax.numpyro import ODAGibbs, gibbs_fn, inclusion, regression
from tests.helpers import run_python, small_table, split, tiered

X, Y = (stats.zscore(part) for part in split(small_table(20)))
KEY = jax.random.key(0)


def model(X, y=None):
    regression("beta", X, y, noise_scale=numpyro.sample("sigma", dist.HalfNormal()))


def sampler(**options):
    return MCMC(ODAGibbs(NUTS(model)), num_warmup=50, num_samples=60, progress_bar=False, **options)


@pytest.mark.long
def test_warmup_then_run_prediction_likelihood_and_arviz():
    mcmc = sampler(num_chains=2, chain_method="sequential", jit_model_args=True)
    mcmc.warmup(jax.random.PRNGKey(0), X, Y)
    mcmc.run(jax.random.PRNGKey(1), X, Y, extra_fields=["num_steps"])
    assert mcmc.get_extra_fields()["num_steps"].min() >= 1

    draws = mcmc.get_samples()
    mean, sigma = draws["beta_coef"] @ X.T, draws["sigma"][:, None]
    truth = stats.norm.logpdf(Y, mean, sigma)
    np.testing.assert_allclose(log_likelihood(model, draws, X, Y)["beta_obs"], truth, atol=1e-3)
    residuals = (Predictive(model, draws)(KEY, X[:7])["beta_obs"] - mean[:, :7]) / sigma
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-4
    table = arviz.summary(arviz.from_numpyro(mcmc), var_names=["sigma"])
    assert float(table["mean"].iloc[0]) == pytest.approx(float(sigma.mean()), abs=0.01)

    step = jax.jit(lambda state, X: mcmc.sampler.sample(state, (X, Y), {}).z)
    state = jax.tree.map(lambda leaf: leaf[0], mcmc.last_state)
    # MCMC gives the key of a run to the warmed-up state, and NUTS must follow it too.
    first, second = (step(state._replace(rng_key=jax.random.PRNGKey(s)), X) for s in (1, 2))
    assert first["sigma"] != second["sigma"]
    assert np.isfinite(step(state, X[::-1])["beta_coef"]).all()

    assert "beta_inclusion" in arviz.from_numpyro(mcmc).posterior
    with pytest.warns(bvs.ConvergenceWarning, match="fewer than 4 chains"):
        table = inclusion(mcmc)
    np.testing.assert_allclose(table["probability"], draws["beta_inclusion"].mean(0), atol=1e-5)
    with pytest.raises(bvs.InputError, match="names has 1 name, but 'beta' has 4 terms"):
        inclusion(mcmc, ["a"])
    with pytest.raises(bvs.InputError, match="Did you mean 'beta'"):
        inclusion(mcmc, {"bet": []})


@pytest.mark.long
def test_a_nan_that_is_traced_is_never_fitted():
    mcmc = MCMC(ODAGibbs(NUTS(plain_of)), num_warmup=5, num_samples=5, progress_bar=False)

    def draws(y):
        mcmc.run(KEY, y)
        return mcmc.get_samples(True)

    found = jax.jit(draws)(np.append(np.nan, Y[1:]))
    mcmc.run(KEY, Y)
    mcmc.get_samples = lambda *_: found
    assert np.isnan(mcmc.get_samples()["beta_inclusion"]).all()
    with pytest.raises(bvs.InputError, match=r"NaN.*mask="):
        inclusion(mcmc)


def plain_of(y, **options):
    regression("beta", X, y, **options)


def test_every_way_to_mask_rows_gives_the_density_of_the_others():
    point = {"beta_included": np.array([1, 0, 0, 0]), "beta_coef": np.array([1.0, 0, 0, 0])}
    seen = np.arange(20) > 2
    truth = log_density(regression, ("beta", X[seen], Y[seen]), {}, point)[0]
    holed = np.where(seen, Y, np.nan)
    for masked in (
        lambda: plain_of(holed, mask=seen),
        lambda: plain_of(np.ma.masked_equal(np.where(seen, Y, -99), -99)),
        handlers.mask(lambda: plain_of(holed), seen),
        lambda: regression("beta", X + 0 * holed[:, None], Y, mask=seen),
        lambda: plain_of(Y, offset=0 * holed, noise_scale=1 + 0 * holed, mask=seen),
    ):
        assert log_density(masked, (), {}, point)[0] == pytest.approx(truth)


def test_coefficients_alone_predict_and_a_row_that_lacks_its_predictors_does_not():
    design, coef = np.vstack([X[:19], np.full(4, np.nan)]), np.array([[1.0, 0, 2, 0]] * 20)

    def model():
        regression("beta", design, Y, noise_scale=1e-4, mask=np.arange(20) < 18)

    filled = Predictive(model, {"beta_coef": coef})(KEY)["beta_obs"]
    np.testing.assert_allclose(filled[:, 18:], coef @ design[18:].T, atol=1e-2)


def effects_of(offset):
    def model():
        a, b = numpyro.sample("a", dist.Normal()), numpyro.sample("b", dist.Normal().expand([2]))
        plain_of(Y, offset=offset(a, b[np.arange(20) % 2]), mask=np.arange(20) > 1)

    (kernel := ODAGibbs(NUTS(model)))._study((), {})
    return kernel._outlines["beta"].effects


@pytest.mark.parametrize(
    ("offset", "effects"),
    [
        (lambda a, b: a + 2 * b, ("a", "b")),
        (lambda a, b: a * b, ("a",)),
        (lambda a, b: jax.numpy.exp(a) * b, ("b",)),
        (lambda a, b: jax.numpy.clip(a, -100, 100) + b + (b > 3), ()),
    ],
)
def test_only_sites_in_which_the_offset_is_linear_move_with_the_block(offset, effects):
    assert effects_of(offset) == effects


def test_inclusion_and_gibbs_fn_refuse_what_they_cannot_take():
    with pytest.raises(bvs.InputError, match="after its run"):
        inclusion(sampler())
    with pytest.raises(bvs.InputError, match="does not take the poisson family"):
        gibbs_fn(X, 0 * Y, family="poisson")


@pytest.mark.long
def test_each_run_after_one_warmup_follows_its_own_key():
    mcmc = sampler(num_chains=2, chain_method="sequential", jit_model_args=True)
    mcmc.warmup(jax.random.PRNGKey(0), X, Y)
    runs = []
    for seed in (2, 1):
        mcmc.run(jax.random.PRNGKey(seed), X, Y)
        runs.append(mcmc.get_samples()["sigma"])
    assert not np.array_equal(*runs)


def test_the_prior_predictive():
    draws = Predictive(model, num_samples=4000)(KEY, X)
    inside = np.asarray(draws["beta_included"]) == 1
    assert stats.binomtest(int(inside.sum()), inside.size).pvalue > 1e-4
    assert stats.kstest(draws["beta_coef"][inside], "norm").pvalue > 1e-4
    assert not draws["beta_coef"][~inside].any()


@pytest.mark.parametrize(
    "make_key", [jax.random.PRNGKey, pytest.param(jax.random.key, marks=pytest.mark.slow)]
)
def test_init_params_and_a_step_that_builds_nothing(make_key):
    keys = jax.random.split(make_key(0), 2)
    kernel, start = ODAGibbs(NUTS(model)), np.array([[0, 1.5, 0, 0], [2, 0, 0, -1]])
    given = {"sigma": np.array([0.5, -0.5]), "beta_coef": start}
    state = kernel.init(keys, 10, given, (X, Y), {})
    np.testing.assert_array_equal(state.hmc_state.z["sigma"], given["sigma"])
    np.testing.assert_array_equal(state.z["beta_coef"], start)
    np.testing.assert_array_equal(state.z["beta_included"], start != 0)
    step = jax.jit(lambda state: kernel.sample(state, (X, Y), {})).trace(state)
    assert "eigh" not in str(step.jaxpr)
    for platform in ("cuda", "tpu"):
        assert "callback" not in step.lower(lowering_platforms=(platform,)).as_text()
    with pytest.raises(bvs.InputError, match="another shape than in warm-up"):
        jax.eval_shape(lambda state: kernel.sample(state, (X[1:], Y[1:]), {}), state)
    with pytest.raises(bvs.InputError, match="Did you mean 'sigma'"):
        kernel.init(keys, 10, {"sigam": given["sigma"]}, (X, Y), {})


@pytest.mark.long
def test_parallel_chains():
    program = """
import jax, numpy as np
from tests.numpyro.test_interface import X, Y, sampler
mcmc = sampler(num_chains=2, chain_method="parallel")
mcmc.warmup(jax.random.key(0), X, Y, init_params={"sigma": np.zeros(2)})
mcmc.run(jax.random.key(1), X, Y)
first, second = mcmc.get_samples(True)["sigma"]
print(mcmc.chain_method, *(0.4 < s.mean() < 1.2 for s in (first, second)), (first != second).all())
"""
    assert run_python("-c", program, JAX_NUM_CPU_DEVICES="2").split() == ["parallel", *["True"] * 3]


def used_in_a_factor():
    numpyro.factor("penalty", -regression("beta", X, Y).sum())


def used_by_another_block():
    regression("second", X, Y, offset=X @ regression("beta", X, Y))


def subsampled():
    with numpyro.plate("rows", 20, subsample_size=10) as rows:
        pass
    regression("beta", jax.numpy.asarray(X)[rows], jax.numpy.asarray(Y)[rows])


def in_a_plate():
    with numpyro.plate("copies", 20):
        regression("beta", X, np.tile(Y, (20, 1)), noise_scale=np.ones(20))


def in_a_plate_of_rows():
    with numpyro.plate("rows", 20):
        regression("beta", X, Y)


def in_a_scan():
    scan(lambda carry, y: (carry, regression("beta", X, y)), 0.0, jax.numpy.stack([Y, Y]))


def in_vmap():
    jax.vmap(lambda y: regression("beta", X, y))(np.stack([Y, Y]))


def discrete():
    regression("beta", X, Y, offset=numpyro.sample("switch", dist.Bernoulli(0.5)))


def plain(**options):
    return lambda: regression("beta", **({"X": X, "y": Y} | options))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (used_in_a_factor, "'penalty': its density uses 'beta_coef'"),
        (used_by_another_block, "'second': its offset depends on 'beta_coef'"),
        (subsampled, "subsampled"),
        (in_a_plate, "by the plate or by the rows"),
        (in_a_plate_of_rows, "If that plate is over the rows"),
        (in_a_scan, "inside vmap, scan"),
        (in_vmap, "inside vmap, scan"),
        (discrete, "'switch': it is discrete.*DiscreteGibbs"),
        (handlers.scale(plain(), 2.0), "scaled"),
        (handlers.condition(plain(), {"beta_included": np.ones(4)}), "conditioned"),
        (handlers.condition(plain(), {"beta_obs": 2 * Y}), "replaced its y"),
        (handlers.block(plain(), hide=["beta_obs"]), "hidden or replaced"),
        (lambda: numpyro.sample("x", dist.Normal()), "no block"),
        (plain(y=None), "has no y"),
        (plain(y=Y[:5]), r"each of the 20 rows.*\(5,\)"),
        (plain(X=X[0]), r"shape \(rows, columns\)"),
        (plain(X=np.where(X > 1.5, np.nan, X)), "not a number"),
        (plain(family="probit"), "0 or 1"),
        (plain(family="gamma"), "Unknown family"),
        (plain(y=np.stack([Y, Y])), "in a numpyro.plate"),
        (plain(y=np.append(Y[1:], np.nan)), r"NaN\) in row 19.*mask="),
        (plain(mask=np.arange(20)), "mask must be True"),
        (plain(trials=3), "gaussian family has no trials"),
        (plain(y=2 + 0 * Y, family="logistic", trials=1), "up to its trials"),
        (plain(y=0 * Y, family="negative_binomial"), "needs a dispersion"),
        (plain(y=0 * Y, family="poisson", noise_scale=1), "has no noise_scale"),
        (plain(prob=1.5), "between 0 and 1"),
        (plain(scale=np.zeros(4)), "scale must be positive"),
    ],
)
def test_a_model_that_the_update_would_get_wrong_is_refused(wrong, message):
    with pytest.raises(bvs.InputError, match=message):
        ODAGibbs(NUTS(wrong)).init(KEY, 10)


@pytest.mark.slow
def test_init_to_value_takes_python_numbers_and_the_blocks_own_sites():
    values = {"sigma": 2, "beta_included": [1, 0, 1, 0], "beta_coef": np.full(4, 0.5)}
    kernel = ODAGibbs(NUTS(model, init_strategy=init_to_value(values=values)))
    z = kernel.init(KEY, 10, None, (X, Y)).z
    np.testing.assert_allclose(z["beta_coef"], [0.5, 0, 0.5, 0])
    assert z["sigma"] == pytest.approx(np.log(2))


HEURISTIC = """
import sys, jax
from numpyro.infer import MCMC, NUTS
from tests.numpyro.test_interface import ODAGibbs, X, Y, model
kernel = ODAGibbs(NUTS(model, find_heuristic_step_size=True))
options = {"num_chains": 2, "chain_method": sys.argv[1], "progress_bar": False}
mcmc = MCMC(kernel, num_warmup=100, num_samples=100, **options)
mcmc.warmup(jax.random.key(0), X, Y)
mcmc.run(jax.random.key(1), X, Y, extra_fields=["accept_prob"])
print(mcmc.get_extra_fields()["accept_prob"].mean())
"""


@pytest.mark.parametrize("method", tiered(["vectorized", "parallel", "sequential"]))
def test_the_search_for_a_step_size_works_under_every_chain_method(method):
    assert float(run_python("-c", HEURISTIC, method, JAX_NUM_CPU_DEVICES="2")) > 0.6


def test_float64_on_a_tpu_is_refused(x64, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda: [types.SimpleNamespace(platform="tpu")])
    with pytest.raises(bvs.InputError, match="A TPU has no float64"):
        ODAGibbs(NUTS(model)).init(KEY, 10, None, (X, Y))
