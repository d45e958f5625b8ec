"""An accelerator's layout, run on CPU devices, and what else an application's setting can do."""

import json
import multiprocessing
import types

import jax
import numpy as np
import pytest

import bvsjax as bvs
from bvsjax.runtime import hosts
from bvsjax.runtime.chains import block, forms, groups, replicates, runner
from bvsjax.runtime.chains.policy import Settings
from bvsjax.runtime.chains.programs import Like
from bvsjax.runtime.watch import Watch
from tests.helpers import assert_matches, assert_within_error, run_python, split, tiered
from tests.reference.brute import under_normal
from tests.runtime.toys import Flip

KEY, STEPS = jax.random.key(0), {"num_warmup": 21, "num_samples": 70}
METHODS = {
    "informed": bvs.Informed(form="swept"),
    "active": bvs.Informed(form="active"),
    "gibbs": "gibbs",
    "metropolis": "metropolis",
    "collapsed": bvs.ODA(form="collapsed"),
    "uncollapsed": bvs.ODA(form="uncollapsed"),
    "interleaved": bvs.ODA(form="interleaved"),
    "either": "oda",
}


@pytest.mark.parametrize("name", tiered(METHODS, slow=["informed"]))
def test_a_sampler_finds_the_truth(accelerator, table, name):
    post = bvs.fit("y ~ .", data=table, method=METHODS[name], num_chains=512)
    assert_matches(post, under_normal(*split(table)))


@pytest.mark.long
@pytest.mark.parametrize("method", ["jump", "geweke", "kuo_mallick"])
def test_a_logistic_regression_agrees_with_a_cpus(request, table, method):
    options = {"data": table.assign(y=table["y"] > 3), "family": "logistic", "method": method}
    usual = bvs.fit("y ~ .", tolerance=0.002, **options)
    request.getfixturevalue("accelerator")
    post = bvs.fit("y ~ .", tolerance=0.002, num_chains=512, seed=1, **options)
    se = np.hypot(post.inclusion_se, usual.inclusion_se)
    assert_within_error(post.inclusion, usual.inclusion, se)


def test_the_layout_and_the_pooling_change_only_rounding(request, monkeypatch):
    def run():
        return bvs.run_chains(KEY, Flip(0.1, 0.3, boost=2.0), num_chains=333, **STEPS)

    monkeypatch.setattr(replicates, "_MOST", 128)
    usual = run()
    request.getfixturevalue("accelerator")
    other = run()
    np.testing.assert_array_equal(other.draws["included"], usual.draws["included"])
    np.testing.assert_allclose(other.inclusion, usual.inclusion, rtol=1e-5)
    np.testing.assert_allclose(other.inclusion_se, usual.inclusion_se, rtol=1e-3)
    assert_within_error(other.inclusion, [0.4, 0.25], other.inclusion_se)


def test_what_leaves_a_device_does_not_grow_with_the_chains(x64):
    X = np.random.default_rng(0).normal(size=(20, 4088))
    like, sizes = Like.of(bvs.kernels.informed(bvs.prepare(X, X[:, 0] + X[:, 1]))), []
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), (block.AXIS,))
    for chains in (4096, 65536):
        sums = {k: jax.ShapeDtypeStruct((chains, *x.shape), x.dtype) for k, x in like.sums.items()}
        members = like.replicates(chains).members(0, chains, chains)
        pooled = block.pool.trace(sums, members, mesh=mesh).out_info
        sizes.append(sum(8 * np.prod(part.shape) for part in pooled.values()))
    assert sizes[0] == sizes[1] < 20e6


def test_more_chains_never_shorten_one(accelerator, monkeypatch):
    monkeypatch.setattr(groups.Groups, "lay_out", lambda *_: None)
    plans = [
        runner.Runner(KEY, Flip(0.1, 0.3), Settings(chains), jax.devices(), Watch())
        for chains in (32, 4096, 65536)
    ]
    lengths = {(p._facts.cap, p.window.goal, p.ensemble.block_length(0.5)) for p in plans}
    assert len(lengths) == 1


@pytest.mark.slow
def test_a_compiler_that_finds_no_room_is_given_smaller_groups(accelerator, monkeypatch):
    whole, texts = bvs.run_chains(KEY, Flip(0.1, 0.3), num_chains=64, **STEPS), []
    real = jax.stages.Lowered.compile

    def refusing(lowered, *arguments):
        texts.append(text := lowered.as_text())
        if "tensor<64xui32>" in text or "tensor<32xui32>" in text:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return real(lowered, *arguments)

    monkeypatch.setattr(jax.stages.Lowered, "compile", refusing)
    parts = bvs.run_chains(KEY, Flip(0.1, 0.3), num_chains=64, **STEPS)
    assert any("tensor<16xui32>" in text for text in texts)
    np.testing.assert_allclose(parts.inclusion, whole.inclusion, rtol=1e-5)


def test_the_form_is_chosen_by_its_cost_over_its_worth(monkeypatch):
    seconds = iter([3.0, 2.0, 4.0])
    monkeypatch.setattr(forms, "step_cost", lambda _: forms.Cost(seconds=next(seconds)))
    choices = [forms.Form(Flip(0.1, 0.3), worth) for worth in (1, 1, 3)]
    assert forms.quickest(choices, jax.devices(), 8) == 2


def test_a_long_gather_goes_in_pieces(monkeypatch):
    from jax.experimental import multihost_utils

    held = []
    monkeypatch.setattr(hosts, "GATHERED_BYTES", 2**15)
    monkeypatch.setattr(
        multihost_utils,
        "process_allgather",
        lambda x, tiled: held.append(3 * x.nbytes) or np.repeat(x, 3, axis=0),
    )
    values = np.random.default_rng(0).normal(size=20_000)
    np.testing.assert_array_equal(hosts.Hosts(3, 0).gather(values), [values] * 3)
    assert max(held) <= 2**15


def test_float64_on_a_tpu_is_refused(x64, table, monkeypatch):
    kernel = bvs.kernels.informed(bvs.prepare(*split(table)))
    tpu = types.SimpleNamespace(platform="tpu", process_index=0)
    monkeypatch.setattr(jax, "local_devices", lambda: [tpu])
    with pytest.raises(bvs.InputError, match="A TPU has no float64"):
        bvs.run_chains(KEY, kernel)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.slow
def test_a_forked_worker_is_refused_and_an_applications_mesh_is_left_alone():
    program = """
import multiprocessing, jax, bvsjax as bvs
from tests.runtime.toys import Flip
def run():
    try:
        return bvs.run_chains(key, Flip(0.1, 0.3), num_chains=8, num_samples=8).num_chains
    except bvs.InputError as error:
        return str(error)
key = jax.random.key(0)
jax.set_mesh(jax.make_mesh((2,), ("x",)))
print(run(), jax.sharding.get_abstract_mesh().axis_names, flush=True)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(run).get(60))
"""
    here, forked = run_python("-c", program, JAX_NUM_CPU_DEVICES="2").splitlines()
    assert here == "8 ('x',)"
    assert "forked after JAX had started" in forked


ON_FOUR = """
import json, bvsjax as bvs
from bvsjax.runtime import hosts
from bvsjax.runtime.chains import replicates
from tests.helpers import small_table
hosts.is_cpu, replicates._MOST = lambda _: False, 128
post = bvs.fit("y ~ .", data=small_table(), method=bvs.ODA(form="uncollapsed"), num_chains=1001)
print(json.dumps([post.converged, list(post.inclusion), list(post.inclusion_se)]))
"""


@pytest.mark.slow
def test_a_mesh_of_four_finds_the_truth(table):
    output = run_python("-c", ON_FOUR, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    converged, inclusion, se = json.loads(output)
    assert converged
    assert_within_error(inclusion, under_normal(*split(table)).inclusion, se)


@pytest.mark.parametrize(
    "name", tiered(["exact", "informed", "oda", "logistic", "probit", "poisson"], slow=["exact"])
)
@pytest.mark.timeout(600)
def test_no_result_rests_on_a_function_that_a_tpu_gets_wrong(name):
    found = json.loads(run_python("-m", "tests.runtime.rough", name, timeout=550))
    assert found["log_error"] > 1e-4
    assert found["converged"]
    assert_within_error(found["rough"], found["true"], found["se"], slack=0.002)
