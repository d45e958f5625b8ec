"""What every kernel promises: purity, stable types, batching, and lowering for accelerators."""

import functools
import itertools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import bvsjax as bvs
from bvsjax import priors
from bvsjax.kernels._shared.contract import Heat
from bvsjax.runtime.chains import block
from tests.helpers import small_table, split
from tests.kernels.test_guided import guidance

pytestmark = pytest.mark.usefixtures("x64")

ODAS = {
    form: functools.partial(bvs.kernels.oda, form=form)
    for form in ("collapsed", "uncollapsed", "interleaved")
}
WALKS = {
    "informed": bvs.kernels.informed,
    "active": functools.partial(bvs.kernels.informed, form="active"),
    "gibbs": bvs.kernels.gibbs,
    "metropolis": functools.partial(bvs.kernels.metropolis, form="active"),
}
KERNELS = ODAS | WALKS
QUICK, ALIKE = ("collapsed", "informed"), ("uncollapsed", "active")  # those are parts of others
HEAVY = [priors.Normal(), priors.StudentT(3), priors.Laplace(), priors.Horseshoe()]
CONJUGATE = [priors.TwoNormal(1, 100), priors.HyperG()]
OTHERS = [
    (bvs.kernels.oda, {"family": "probit", "prior": priors.Cauchy()}),
    (bvs.kernels.jump, {"family": "negative_binomial", "prior": priors.Horseshoe()}),
    (bvs.kernels.jump, {"family": "logistic"}),
    (bvs.kernels.jump, {"family": "poisson", "prior": priors.CCH()}),
    (bvs.kernels.jump, {"family": "cox", "prior": priors.Cauchy()}),
    (bvs.kernels.geweke, {"family": "gamma"}),
    (bvs.kernels.kuo_mallick, {"prior": priors.FixedNormal(covariance=np.eye(4))}),
    (bvs.kernels.mc3, {"prior": priors.ExpectedPosterior(3)}),
]
OPTIONAL = [
    (bvs.kernels.informed, {}),
    (bvs.kernels.oda, {"prior": priors.Cauchy(), "max_size": 2}),
    *OTHERS,
]


def guided(build):
    """With every move that the search can ask for."""
    every = guidance(3, widening=np.full(4, 0.01), heat=Heat(0.2, 0.1, 0.0), skewed=True)
    return lambda problem: build(problem).guided(
        every._replace(rays=np.ones((1, 5)) if problem.slab.heavy else None)
    )


PAIRS = [*itertools.product(ODAS, HEAVY), *itertools.product(WALKS, CONJUGATE)]
SAMPLED = [*zip(itertools.cycle(ODAS), HEAVY), *zip(WALKS, itertools.cycle(CONJUGATE))]
slow, long = pytest.mark.slow, pytest.mark.long
every_kernel = pytest.mark.parametrize(
    "build",
    [
        pytest.param(b, id=k, marks=[long if k in ALIKE else slow] * (k not in QUICK))
        for k, b in KERNELS.items()
    ],
)
every_slab = pytest.mark.parametrize(
    ("build", "options"),
    [
        *(
            pytest.param(
                KERNELS[k],
                {"prior": p},
                id=f"{k}-{p}",
                marks=[slow] * (k not in QUICK) if (k, p) in SAMPLED else long,
            )
            for k, p in PAIRS
        ),
        *(pytest.param(b, o, id=f"{b.__name__}-{o.get('family')}", marks=slow) for b, o in OTHERS),
        *(
            pytest.param(guided(b), o, id=f"guided-{b.__name__}-{o.get('family')}", marks=mark)
            for (b, o), mark in zip(
                OPTIONAL, itertools.chain([slow] * 2, [long] * len(OTHERS)), strict=False
            )
        ),
    ],
)


def problem(seed=0, rows=40, dtype=np.float64, family="gaussian", **options):
    X, y = split(small_table(rows, seed))
    y = y > 3 if family in ("probit", "logistic") else y if family == "gaussian" else np.ceil(y**2)
    return bvs.prepare(
        X.astype(dtype), y.astype(dtype), groups=[0, 1, 1, 2], family=family, **options
    )


@jax.jit
def first_step(kernel, key):
    return kernel.step(key, kernel.init(key))


@every_slab
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_step_keeps_shapes_and_follows_the_input_dtype(build, options, dtype):
    kernel, key = build(problem(dtype=dtype, **options)), jax.random.key(0)
    before = jax.eval_shape(kernel.init, key)
    after, info = jax.eval_shape(kernel.step, key, before)
    chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
    chex.assert_shape([after.included, info.inclusion], (3,))
    types = {leaf.dtype for leaf in jax.tree.leaves((after, info))}
    assert types - {np.dtype(bool), np.dtype(np.int32)} == {np.dtype(dtype)}


@every_kernel
def test_one_chain_is_pure_and_vmap_changes_nothing(build):
    kernel, keys = build(problem()), jax.random.split(jax.random.key(0), 5)
    alone = first_step(kernel, keys[3])
    chex.assert_trees_all_equal(alone, first_step(kernel, keys[3]))
    chex.assert_trees_all_close(alone, first_step(kernel, jax.random.key_data(keys[3])))
    together = jax.vmap(first_step, (None, 0))(kernel, keys)
    chex.assert_trees_all_close(
        alone, jax.tree.map(lambda x: x[3], together), rtol=1e-10, atol=1e-12
    )


@every_kernel
def test_data_sets_of_one_shape_can_be_batched(build):
    problems, keys = [problem(seed) for seed in range(3)], jax.random.split(jax.random.key(0), 2)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(build, problems))
    together = jax.vmap(jax.vmap(first_step, (None, 0)), (0, None))(stacked, keys)
    alone = first_step(build(problems[2]), keys[1])
    chex.assert_trees_all_close(
        alone, jax.tree.map(lambda x: x[2, 1], together), rtol=1e-10, atol=1e-12
    )


@every_kernel
def test_other_data_rows_and_prior_values_need_no_new_trace(build):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(kernel):
        return jax.eval_shape(kernel.step, key, jax.eval_shape(kernel.init, key))[1].weight.size

    key, slab = jax.random.key(0), priors.StudentT if build in ODAS.values() else priors.GPrior
    first, second = problem(prior=slab(1)), problem(seed=1, rows=4000, prior=slab(7), always=[1])
    assert step(build(first)) == step(build(second))


@every_kernel
def test_starts_are_dispersed_and_respect_the_prior(build):
    kernel = build(problem(model_prior=priors.Bernoulli([0.5, 0.0, 0.5]), always=[2]))
    starts = np.asarray(jax.vmap(kernel.init)(jax.random.split(jax.random.key(0), 64)).included)
    assert {tuple(start) for start in starts} == {(False, False, True), (True, False, True)}


def test_no_two_kernels_can_share_compiled_code():
    structures = [jax.tree.structure(build(problem())) for build in KERNELS.values()]
    assert not any(first == second for first, second in itertools.combinations(structures, 2))


def lowered_block(kernel, platform):
    """In an accelerator's layout."""
    mesh, key = Mesh(np.array(jax.devices()[:1]), (block.AXIS,)), np.zeros(2, np.uint32)
    chain = np.arange(8, dtype=np.uint32)
    start = block.start.trace(
        kernel, key, chain, chain, mesh=mesh, reseeds=kernel.abilities.reseeds
    )
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), start.out_info)
    _, draw, sums = jax.eval_shape(block.describe, kernel, key)
    kept = {name: np.zeros((3, 8, *like.shape), like.dtype) for name, like in draw.items()}
    sums = {name: np.zeros((8, *like.shape), like.dtype) for name, like in sums.items()}
    schedule = block.Schedule(np.zeros(block.RUN, np.uint32), np.zeros(block.RUN, np.int32))
    layout = {"mesh": mesh, "axis": -1 if kernel.abilities.chains_last else 0}
    advance = block.advance.trace(kernel, key, chain, state, kept, sums, schedule, **layout)
    return "".join(
        part.lower(lowering_platforms=(platform,)).as_text() for part in (start, advance)
    )


def assert_fit_for_accelerators(text):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert "stablehlo" in text
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search("callback|infeed|outfeed|is_host_transfer|lapack", text)


@every_slab
@pytest.mark.parametrize(("platform", "dtype"), [("cuda", np.float64), ("tpu", np.float32)])
def test_the_whole_loop_lowers_for_accelerators(build, options, platform, dtype):
    with jax.enable_x64(dtype == np.float64):
        text = lowered_block(build(problem(dtype=dtype, **options)), platform)
    assert_fit_for_accelerators(text)
    assert ("f64" in text) == (dtype == np.float64)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_wide_factorisation_and_the_tuning_lower_too(platform):
    rng = np.random.default_rng(0)
    with jax.enable_x64(False):
        wide = bvs.prepare(rng.normal(size=(20, 130)), rng.normal(size=20))
        assert_fit_for_accelerators(lowered_block(KERNELS["collapsed"](wide), platform))
        tuning = jax.jit(KERNELS["collapsed"]).trace(wide).lower(lowering_platforms=(platform,))
    assert_fit_for_accelerators(tuning.as_text())


def test_the_lowering_check_notices_a_default_product_and_a_callback():
    def with_callback(x):
        jax.debug.callback(print, x)
        return jnp.matmul(x, x, precision="highest")

    for function in (lambda x: x @ x, with_callback):
        with pytest.raises(AssertionError):
            assert_fit_for_accelerators(jax.jit(function).lower(jnp.eye(2)).as_text())
