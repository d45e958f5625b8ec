"""Each test fails if JAX changes an undocumented part that we rely on."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.serialize_executable import serialize

from bvsjax.numerics import jax_internals
from tests.helpers import run_python

X = np.arange(4, dtype=np.float32)


def test_a_traced_array_is_told_from_a_known_one():
    seen, known = [], jnp.asarray(X)
    jax.jit(lambda x: seen.extend(map(jax_internals.is_traced, ([1, x], X, known))))(X)
    assert seen == [True, False, False]


def test_the_settings_follow_a_context_and_name_jaxs_own_cache():
    for wanted in (True, False):
        with jax.enable_x64(wanted):
            assert jax_internals.settings()["jax_enable_x64"] is wanted
    assert {"jax_compilation_cache_dir", "jax_enable_compilation_cache"} < {
        *jax_internals.settings()
    }


def test_a_pytrees_root_is_taken_apart():
    kind, static, (leaf, pair) = jax_internals.node_parts(jax.tree.structure({"a": 1, "b": (2, 3)}))
    assert (kind, static, pair.num_leaves) == (dict, ["a", "b"], 2)
    assert jax_internals.node_parts(leaf) == (type(None), None, [])


def test_a_program_without_its_constants_is_recognised():
    program = """
import jax, numpy as np
from bvsjax.numerics.jax_internals import hides_constants
texts = [jax.jit(lambda x: x * np.arange(k, k + 999.0)).lower(1.0).as_text() for k in (0, 1)]
print(hides_constants(texts[0]), texts[0] == texts[1])
"""
    assert run_python("-c", program, JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS="1") == "True True\n"
    assert not jax_internals.hides_constants(jax.jit(lambda x: x * X).lower(X).as_text())


def test_a_loaded_program_runs_and_knows_what_it_uses_up():
    made = jax.jit(lambda a, b: a + b[0] * b[1], donate_argnums=0).lower(X, (X, X)).compile()
    loaded = jax_internals.load(serialize(made), devices := jax.local_devices()[:1])
    np.testing.assert_array_equal(loaded(X, (X, X)), X + X * X)
    assert jax_internals.donated(loaded) == [True, False, False]
    assert isinstance(jax_internals.backend_version(devices[0]), str)


def test_xla_heeds_our_options():
    lowered = jax.jit(lambda x: jax.lax.optimization_barrier(x + 1) * 2).lower(X)
    assert "opt-barrier" in lowered.compile(jax_internals.LITERAL).as_text()
    assert "opt-barrier" not in lowered.compile().as_text()
    name, value = next(iter(jax_internals.HASTY.items()))
    np.testing.assert_array_equal(lowered.compile({name: value})(X), 2 * X + 2)


def test_the_trace_state_tells_a_transformation_from_the_top():
    top, inside = jax_internals.trace_state(), []
    jax.vmap(lambda x: inside.append(jax_internals.trace_state()) or x)(np.ones(2))
    assert inside[0] != top == jax_internals.trace_state()


def test_the_axes_along_which_shard_map_lets_an_array_vary():
    mesh, found = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("chains",)), []
    by_chain, whole = jax.sharding.PartitionSpec("chains"), jax.sharding.PartitionSpec()

    @jax.shard_map(mesh=mesh, in_specs=(by_chain, whole), out_specs=by_chain)
    def look(split, shared):
        found.extend(jax_internals.varying_axes([part]) for part in (split, shared))
        with jax_internals.unchecked_axes():
            found.append(jax_internals.varying_axes([split + 1]))
        return split

    jax.eval_shape(look, np.ones(2), np.ones(2))
    assert found == [{"chains"}, set(), set()]
