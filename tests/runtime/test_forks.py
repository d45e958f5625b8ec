"""A process that was forked after JAX had started is refused, and no other is."""

import sys

import pytest

from bvsjax.numerics import jax_internals
from bvsjax.runtime import hosts
from tests.helpers import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="this reads /proc")

PROGRAM = """
import multiprocessing, os
hooks, register = [], os.register_at_fork
def record(**given):
    hooks.extend(getattr(hook, "__module__", None) or "" for hook in given.values())
    register(**given)
os.register_at_fork = record
import jax

def run():
    import bvsjax as bvs
    from tests.runtime.toys import Flip
    return bvs.run_chains(jax.random.key(0), Flip(0.1, 0.3), num_chains=8, num_samples=8).num_chains

def in_a_fork(work):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(work).get(90), flush=True)

def check():
    from bvsjax.runtime import hosts
    try:
        hosts.check_compiling(hosts.resolve_devices(None))
    except ValueError as error:
        return str(error)
"""


def test_a_fork_is_refused_only_once_the_application_has_started_jax():
    program = f"""{PROGRAM}
import bvsjax
print([hook for hook in hooks if "bvsjax" in hook], flush=True)
in_a_fork(run)
jax.devices()
in_a_fork(check)
"""
    hooks, before, after = run_python("-c", program).splitlines()
    assert (hooks, before) == ("[]", "8")
    assert "forked after JAX had started" in after


def test_a_fork_that_is_the_first_to_import_us_is_refused_too():
    assert "forked after" in run_python("-c", f"{PROGRAM}\njax.devices()\nin_a_fork(check)")


def test_a_process_that_was_not_forked_is_never_refused(monkeypatch):
    monkeypatch.setattr(jax_internals, "THREAD_MARK", b"no thread has this name")
    hosts.check_compiling(hosts.resolve_devices(None))
