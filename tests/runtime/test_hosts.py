"""Two real processes under `jax.distributed`, on loopback."""

import signal
import socket

import numpy as np
import pytest

from tests.runtime import jobs

pytestmark = pytest.mark.usefixtures("small_blocks")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def assert_as_one_process(names, first, second):
    assert first == second
    for name, result in zip(names, first, strict=True):
        np.testing.assert_allclose(result, jobs.run(name), rtol=1e-8, atol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    "names",
    [["toy", "exact", "expected", "screen"], pytest.param(["informed"], marks=pytest.mark.slow)],
)
def test_every_process_gets_the_result_of_one(launch, names):
    port, shared = free_port(), [(name, {}) for name in names]
    own = [
        [("exact", {"data": index}), ("exact", {"data": index, "devices": 1})] for index in (0, 1)
    ]
    processes = [launch(jobs=shared + own[index], port=port, index=index) for index in (0, 1)]
    first, second = map(jobs.results_of, processes)
    assert_as_one_process(names, first[:-2], second[:-2])
    assert all("The processes differ in 'data'" in result[-2] for result in (first, second))
    np.testing.assert_allclose(second[-1], jobs.run("exact", data=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["toy", "exact"])
def test_a_host_is_killed_and_the_same_call_resumes(launch, tmp_path, name):
    # Only the first process touches the file, so the second needs no such folder.
    paths = tmp_path / "run", tmp_path / "elsewhere" / "run"

    def start(port, index, **death):
        return launch(
            jobs=[(name, {"checkpoint": str(paths[index])})], port=port, index=index, **death
        )

    survivor, victim = start(port := free_port(), 0), start(port, 1, in_block=6)
    assert victim.wait(200) == -signal.SIGKILL
    survivor.kill()
    survivor.wait()
    before = paths[0].read_bytes()
    processes = start(port := free_port(), 0), start(port, 1)
    assert_as_one_process([name], *map(jobs.results_of, processes))
    assert paths[0].read_bytes() != before
