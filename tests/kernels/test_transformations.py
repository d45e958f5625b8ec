"""Problems, priors and kernels under `jit`, `vmap` and meshes, and states that change kernels."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bvsjax as bvs
from bvsjax import kernels, priors
from tests.helpers import run_python, small_table, split, tiered

X, Y = split(small_table())
KEY, HALF = jax.random.key(0), np.arange(40) % 2
RESPONSES = {"gaussian": Y, "logistic": 1.0 * (Y > 0), "cox": np.exp(Y)}
RESPONSES |= {"probit": 1.0 * (Y > 0), "negative_binomial": np.round(np.exp(Y))}
BUILDS = {
    "informed": (kernels.informed, {}),
    "gibbs": (functools.partial(kernels.gibbs, form="active"), {}),
    "metropolis": (kernels.metropolis, {"prior": priors.HyperG()}),
    "oda": (kernels.oda, {}),
    "uncollapsed": (functools.partial(kernels.oda, form="uncollapsed"), {}),
    "interleaved": (functools.partial(kernels.oda, form="interleaved"), {}),
    "tied": (kernels.oda, {"prior": priors.Cauchy(), "max_size": 2}),
    "probit": (kernels.oda, {"family": "probit"}),
    "jump": (kernels.jump, {"family": "negative_binomial"}),
    "maximised": (kernels.jump, {"family": "logistic", "prior": priors.GPrior()}),
    "cox": (kernels.jump, {"family": "cox"}),
    "geweke": (kernels.geweke, {"family": "logistic"}),
    "kuo_mallick": (kernels.kuo_mallick, {"family": "logistic"}),
    "mc3": (kernels.mc3, {"prior": priors.ExpectedPosterior(3)}),
}


def kernel_of(name, design=X, **more):
    build, options = BUILDS[name]
    return build(
        bvs.prepare(design, RESPONSES[options.get("family", "gaussian")], **options, **more)
    )


OPTIONS = {
    "normal": lambda v: {"prior": priors.Normal(v), "model_prior": priors.Bernoulli(v / 4)},
    "g": lambda v: {"prior": priors.GPrior(g=10 * v), "weights": v + 0 * Y},
    "cch": lambda v: {"prior": priors.CCH(v, s=v), "model_prior": priors.BetaBinomial(v, 2)},
    "two": lambda v: {"prior": priors.TwoNormal(v, 50), "noise_prior": priors.InverseGamma(v, v)},
    "t": lambda v: {
        "prior": priors.StudentT(v),
        "model_prior": priors.SizeWeights([1, v, v, 1, 1]),
    },
    "trials": lambda v: {"family": "logistic", "trials": v + 0 * Y, "weights": v + 0 * Y},
    "cox": lambda v: {
        "family": "cox",
        "prior": priors.FixedNormal(v),
        "censored": (v - 1 < HALF) * 1,
    },
}


@pytest.mark.parametrize("name", OPTIONS)
def test_prepare_under_jit_and_vmap_gives_what_it_does_outside(x64, name):
    def prepared(value, X, y):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return bvs.prepare(X, y, **OPTIONS[name](value))

    y = RESPONSES[OPTIONS[name](1.0).get("family", "gaussian")]
    values, designs = np.array([1.0, 2.0]), np.stack([X, X[::-1] ** 2])
    together = jax.jit(jax.vmap(prepared, (0, 0, None)))(values, designs, y)
    chex.assert_trees_all_equal(
        jax.tree.map(lambda x: x[1], together), prepared(2.0, designs[1], y)
    )


@pytest.mark.parametrize(
    "name", tiered(["informed", "gibbs", "oda", "probit"], ["informed"], ["oda"])
)
def test_a_kernel_is_built_under_vmap_over_data_and_a_prior(name):
    def built(design, precision):
        return kernel_of(name, design, prior=priors.Normal(precision))

    designs = np.stack([X, X[::-1]]).astype(np.float32)
    together = jax.jit(jax.vmap(built))(designs, np.array([1.0, 0.5]))
    own = jax.tree.map(lambda x: x[1], together)
    chex.assert_trees_all_close(own, built(designs[1], 0.5), rtol=1e-2, atol=1e-2)


def test_wide_problems_give_kernels_under_jit():
    wide = np.random.default_rng(0).normal(size=(40, 300)).astype(np.float32)
    kernel = jax.jit(lambda X: kernels.informed(bvs.prepare(X, Y)))(wide)
    chex.assert_trees_all_close(kernel, kernel_of("informed", wide).resized(kernel.system.capacity))


def traced(call):
    return lambda: jax.jit(call)(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (traced(lambda v: bvs.fit(X * v, Y)), "A fit works on the host"),
        (traced(lambda v: bvs.fit(X, Y, prior=priors.Normal(v))), "A fit works on the host"),
        (traced(lambda v: bvs.fit_many(X, X * v)), "fit_many works on the host"),
        (traced(lambda v: bvs.fit_gram(v * X.T @ X, X.T @ Y, Y @ Y, 40)), "works on the host"),
        (traced(lambda v: bvs.prepare(X, Y, max_size=v)), "prepare's max_size works on the host"),
        (traced(lambda v: kernel_of("geweke", X * v)), "geweke works on the host.*stack"),
        (traced(lambda v: kernel_of("jump", X * v)), "jump works on the host.*stack"),
        (traced(lambda v: kernel_of("tied", X * v)), "oda works on the host"),
        (traced(lambda v: kernel_of("metropolis", X * v)), "mixture of g-priors"),
        (traced(lambda v: bvs.run_chains(KEY, kernel_of("informed", X * v))), "run_chains works"),
        (lambda: jax.grad(lambda v: bvs.prepare(X * v, Y).cross[0])(1.0), "differentiated"),
    ],
)
def test_what_must_stay_on_the_host_is_refused_by_name(call, message):
    with pytest.raises(bvs.InputError, match=message):
        call()


def test_a_bad_traced_value_is_named_when_the_program_runs():
    with pytest.raises(Exception, match="Normal's precision must be positive"):
        jax.block_until_ready(jax.jit(lambda v: bvs.prepare(X, Y, prior=priors.Normal(v)))(-1.0))


@pytest.mark.parametrize("name", tiered(BUILDS, ["informed", "jump"], BUILDS))
def test_kernels_of_one_shape_stack_though_one_has_rare_columns(name):
    rare = np.column_stack([X[:, :2], np.arange(40) < 3, np.arange(40) < 4])
    both = [kernel_of(name, design) for design in (X, rare)]
    if name == "mc3":
        both[1] = kernel_of(name, X[::-1])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *both)
    assert {leaf.shape[0] for leaf in jax.tree.leaves(stacked)} == {2}


@pytest.mark.parametrize("name", tiered(BUILDS, ["informed"], ["uncollapsed", "tied", "jump"]))
def test_a_chain_starts_at_the_model_that_it_is_given(name):
    kernel, model = kernel_of(name, always=[0]), np.array([True, False, True, False])
    assert np.array_equal(kernel.init(KEY, included=model).included, model)
    with pytest.raises(bvs.InputError, match="rules it out"):
        kernel.init(KEY, ~model)
    with pytest.raises(bvs.InputError, match="each of the 4 terms"):
        kernel.init(KEY, model[:3])
    with pytest.raises(bvs.InputError, match="not their numbers"):
        kernel.init(KEY, [0, 1, 2, 3])


@pytest.mark.parametrize("name", tiered(["informed", "gibbs", "maximised"], ["informed"]))
def test_a_state_follows_the_data_of_the_kernel_that_steps_it(name):
    @jax.jit
    def advance(kernel, state):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (info.weight, info.inclusion)

        state, (weight, inclusion) = jax.lax.scan(step, state, jax.random.split(KEY, 600))
        return state, weight[100:] @ inclusion[100:] / weight[100:].sum()

    build, options = BUILDS[name]
    noise = np.random.default_rng(1).normal(size=40)
    ys = [(y > 0) * 1.0 if options else y for y in (3 * X[:, 0] + noise, 1.5 * X[:, 3] + noise)]
    old, new = (build(bvs.prepare(X, y, **options)) for y in ys)
    state, before = advance(old, old.init(KEY))
    assert before.argmax() == 0
    assert_allclose(advance(new, state)[1], advance(new, new.init(KEY))[1], atol=0.15)
    assert advance(new, state)[1].argmax() == 3


@pytest.mark.slow
def test_so_does_the_last_state_of_a_run():
    old, new = kernel_of("informed"), kernel_of("informed", X[::-1])
    run = bvs.run_chains(KEY, old, num_chains=4, num_warmup=5, num_samples=5)
    state = jax.tree.map(lambda leaf: leaf[0], run.state)
    assert [int(kernel.step(KEY, state)[0].age) for kernel in (old, new)] == [11, 1]


def test_a_kernel_in_float64_is_refused_outside_that_mode():
    with jax.enable_x64(True):
        problem = bvs.prepare(X, Y)
        state = (kernel := kernels.informed(problem)).init(KEY)
    for call in (
        lambda: kernel.init(KEY),
        lambda: jax.jit(type(kernel).step)(kernel, KEY, state),
        lambda: bvs.run_chains(KEY, kernel),
        lambda: kernels.oda(problem),
    ):
        with pytest.raises(bvs.InputError, match="64-bit mode is off"):
            call()


@pytest.mark.parametrize("family", ["gaussian", "logistic"])
def test_coefficients_in_the_datas_units_give_the_same_predictor(x64, family):
    design, weights = X * [1, 10, 0.1, 5] + [3, -40, 0, 7], 1.0 + HALF
    options = {"family": family, "prior": priors.FixedNormal(2), "weights": weights}
    problem, coef = bvs.prepare(design, 1.0 * (Y > 0), **options), np.arange(8.0).reshape(2, 4)
    intercept, slopes = kernels.in_data_units(problem, coef, np.array([0.5, -1]))
    inner = np.array([0.5, -1]) + np.asarray(problem.observed.X) @ coef.T
    outer = np.asarray(intercept) + design @ np.asarray(slopes).T
    if family == "gaussian":
        residual = (np.asarray(problem.observed.y)[:, None] - inner) * float(problem.data.scale[-1])
        assert_allclose((Y[:, None] > 0) - outer, residual)
    else:
        assert_allclose(outer, inner)


def on_meshes(name):
    """Step eight chains on two devices in each way, and compare them with the chains on one."""
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    kernel, keys, by_chain = kernel_of(name), jax.random.split(KEY, 8), PartitionSpec("chains")

    @jax.vmap
    def run(key):
        def step(state, turn):
            state, info = kernel.step(jax.random.fold_in(key, turn), state)
            return state, info.inclusion

        return jax.lax.scan(step, kernel.init(key), jnp.arange(2))[1]

    truth, plain = jax.jit(run)(keys), Mesh(np.array(jax.devices()), ("chains",))
    mapped = jax.shard_map(run, mesh=plain, in_specs=by_chain, out_specs=by_chain)
    assert_allclose(jax.jit(mapped)(keys), truth, atol=1e-3)
    mesh = jax.make_mesh((2,), ("chains",))
    placed = jax.device_put(keys, NamedSharding(mesh, by_chain))
    jax.eval_shape(run, placed)
    with jax.set_mesh(mesh):
        jax.eval_shape(jax.shard_map(run, in_specs=by_chain, out_specs=by_chain), placed)
        assert_allclose(jax.jit(run)(placed), truth, atol=1e-3)


@pytest.mark.parametrize("name", tiered(BUILDS, slow=["informed"]))
def test_chains_are_split_by_shard_map_and_make_mesh_at_their_defaults(name):
    program = (
        f"from tests.kernels.test_transformations import on_meshes; on_meshes({name!r}); print(1)"
    )
    assert run_python("-c", program, JAX_NUM_CPU_DEVICES="2").split() == ["1"]
