"""Each test fails if NumPyro changes an undocumented part that we rely on."""

import collections
import pickle

import jax
import jax.numpy as jnp
import numpyro
import pytest
from numpyro.distributions import Normal, Uniform
from numpyro.infer import MCMC, NUTS, init_to_value

from bvsjax.numpyro import _internals

State = collections.namedtuple("State", "z rng_key")


class Counting(_internals.ResumableKernel):
    sample_field, starts = "z", 0

    def init(self, rng_key, *_, **__):
        self._mark_ready()
        self.starts += 1
        return State(jnp.zeros(()), rng_key)

    def sample(self, state, *_):
        return state._replace(z=state.z + 1)


def model():
    numpyro.sample("a", Normal())


def test_a_kernel_is_started_once_and_again_only_after_pickling():
    mcmc = MCMC(kernel := Counting(), num_warmup=2, num_samples=2, progress_bar=False)
    mcmc.warmup(jax.random.key(0))
    mcmc.run(jax.random.key(1))
    assert kernel.starts == 1
    mcmc.sampler = pickle.loads(pickle.dumps(kernel))
    mcmc.run(jax.random.key(1))
    assert mcmc.sampler.starts == 2


def test_initial_values_are_read_and_replaced():
    assert _internals.initial_values(NUTS(model)) == {}
    kernel = NUTS(model, init_strategy=init_to_value(values={"a": 3.0}))
    assert _internals.initial_values(kernel) == {"a": 3.0}
    _internals.set_initial_values(kernel, {"a": jnp.array(5.0)})
    assert kernel.init(jax.random.key(0), 1).z["a"] == 5


def test_each_output_names_the_inputs_that_it_uses():
    found = _internals.dependencies(lambda a, b: {"x": a * 2, "y": [a + b]}, {"a": 1.0, "b": 2.0})
    assert found == {"x": {"a"}, "y": [{"a", "b"}]}


def test_the_plates_masks_and_seed_around_a_line_are_seen():
    assert _internals.surroundings() == ({}, [], False)
    with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.mask(mask=False):
        with numpyro.plate("a", 3), numpyro.plate("b", 2, dim=-3):
            assert _internals.surroundings() == ({-1: 3, -3: 2}, [False], True)
        assert not _internals.surroundings().plates


@pytest.mark.slow
def test_a_support_that_depends_on_another_site_is_seen():
    def bounded():
        numpyro.sample("b", Uniform(0, numpyro.sample("a", Uniform(1, 2))))

    for own in (model, bounded):
        (kernel := NUTS(own)).init(jax.random.key(0), 1)
        assert _internals.has_moving_supports(kernel) == (own is bounded)
