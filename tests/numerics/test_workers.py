"""All threads come from one place, and a worker starts none beyond its share of the cores."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bvsjax as bvs
from bvsjax.numerics import workers
from bvsjax.runtime.hosts import Hardware
from bvsjax.runtime.lanes import in_lanes
from bvsjax.runtime.watch import Watch
from tests.helpers import ROOT


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 3)


def test_work_is_spread_over_the_cores_and_comes_back_in_order():
    together = threading.Barrier(3, timeout=20)

    def square(number):
        together.wait()
        return number**2

    assert workers.each(square, range(6)) == [0, 1, 4, 9, 16, 25]


def test_work_that_a_worker_starts_stays_in_that_worker():
    def outer(_):
        inner = workers.each(lambda _: threading.current_thread(), range(4), threads=4)
        return set(inner) == {threading.current_thread()}, workers.available()

    assert workers.each(outer, range(3)) == [(True, 1)] * 3
    assert workers.available() == 3


@pytest.mark.parametrize(("entries", "share"), [(1, 3), (2, 1), (7, 1)])
def test_the_entries_of_a_small_batch_share_the_idle_cores(entries, share):
    def work(*_):
        together = threading.Barrier(share, timeout=20)
        return workers.each(lambda _: (together.wait(), workers.available())[1], range(share))

    found = in_lanes(range(entries), work, Hardware.of(1, None), Watch(progress=False))
    assert dict(found) == dict.fromkeys(range(entries), [1] * share)


def test_no_two_jobs_hold_one_tool():
    def job(lock):
        if held := lock.acquire(blocking=False):
            time.sleep(0.005)
            lock.release()
        return held

    with workers.pool([threading.Lock(), threading.Lock()]) as start:
        assert all(future.result() for future in [start(job) for _ in range(20)])


def test_a_failure_is_raised_and_cancels_the_jobs_that_wait():
    begun = []

    def work(number):
        begun.append(number)
        time.sleep(0.05)
        return 1 / number

    with pytest.raises(ZeroDivisionError):
        workers.each(work, range(200), threads=1)
    assert len(begun) < 200


def test_no_other_module_makes_threads():
    texts = {file: file.read_text(encoding="utf-8") for file in (ROOT / "bvsjax").rglob("*.py")}
    words = "ThreadPoolExecutor", "threading.Thread("
    assert [f.name for f, text in texts.items() if any(w in text for w in words)] == ["workers.py"]


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("gaussian", "exact"),
        ("logistic", "exact"),
        ("logistic", "jump"),
        pytest.param("gaussian", "informed", marks=pytest.mark.slow),
    ],
)
def test_the_fits_of_a_batch_start_no_threads_of_their_own(monkeypatch, family, method):
    starters, submit = set(), ThreadPoolExecutor.submit

    def spy(*arguments):
        starters.add(threading.current_thread())
        return submit(*arguments)

    monkeypatch.setattr(ThreadPoolExecutor, "submit", spy)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 4))
    Y = X[:, :2] + 2 * rng.normal(size=(80, 2))
    many = bvs.fit_many(X, Y if family == "gaussian" else Y > 0, family=family, method=method)
    assert not len(many.failed)
    assert starters == {threading.current_thread()}
