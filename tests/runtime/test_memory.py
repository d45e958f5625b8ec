import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bvsjax as bvs
from bvsjax.runtime.chains import groups, memory
from tests.runtime.toys import Flip

KEY, STEPS = jax.random.key(0), {"num_warmup": 0, "num_samples": 4}


class Bulky(NamedTuple):
    """A step needs a megabyte that the state does not hold."""

    inner: Flip

    def init(self, key):
        return self.inner.init(key)

    def step(self, key, state):
        state, info = self.inner.step(key, state)
        scratch = jnp.cumsum(jax.random.uniform(key, (2**18,), jnp.float32))
        return state, info._replace(weight=scratch[-1] / 2**17)


def test_too_many_chains_are_refused_with_a_number_that_runs(monkeypatch):
    with pytest.raises(bvs.InputError, match=r"1,000,000,000 chains would hold .* GB"):
        bvs.run_chains(KEY, Flip(0.1, 0.3), num_chains=10**9)
    monkeypatch.setattr(memory, "host_bytes", lambda: 1e6)
    with pytest.raises(bvs.InputError, match="the host has room") as caught:
        bvs.run_chains(KEY, Flip(0.1, 0.3), num_chains=4096)
    most = int(re.search(r"num_chains=(\d+) would fit", str(caught.value))[1])
    assert bvs.run_chains(KEY, Flip(0.1, 0.3), num_chains=most, **STEPS).num_chains == most


def test_work_that_does_not_fit_a_device_is_done_in_batches(monkeypatch):
    def run(limit):
        monkeypatch.setattr(memory, "device_bytes", lambda _: limit)
        return bvs.run_chains(KEY, Bulky(Flip(0.1, 0.3)), num_chains=16, **STEPS)

    widths, numbers = [], groups._numbers
    monkeypatch.setattr(
        groups, "_numbers", lambda *a: widths.append(numbers(*a).shape[1]) or numbers(*a)
    )
    whole = run(1e12)
    np.testing.assert_allclose(run(2e7).inclusion, whole.inclusion, rtol=1e-5)
    assert widths[0] == 16 > 2 * widths[-1] - 1
    with pytest.raises(bvs.InputError, match="A step of one chain needs"):
        run(1e5)
