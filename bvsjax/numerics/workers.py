"""The package's one way to use several cores. A worker keeps to its own share of them."""

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# With more columns than this, a search gains more from the threads than the chains then lose.
_MOST_COLUMNS = 1500
# The limit is the whole process's, so it is put back only when its last user has left.
_TURN, _users = threading.Lock(), list[Any]()
_controller = functools.cache(ThreadpoolController)


class _Thread(threading.local):
    share = 0  # the cores that a worker may use, or 0 if this thread is not one


_thread = _Thread()


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available() -> int:
    """Return how many threads the caller's work can be spread over."""
    return _thread.share or cores()


@contextlib.contextmanager
def pool(
    tools: Sequence[Item], share: int = 1
) -> Iterator[Callable[[Callable[[Item], Result]], Future[Result]]]:
    """Yield a function that starts a job, on a pool with a worker for each tool, such as a device.

    A job is called with a tool that no other job is using. On leaving, jobs that have begun are
    waited for and the rest are cancelled. Each job may use `share` cores. Inside a worker that has
    only one, a job is run as soon as it is started.
    """
    free: queue.SimpleQueue[Item] = queue.SimpleQueue()
    spare = available()
    for tool in tools:
        free.put(tool)

    def run(job: Callable[[Item], Result]) -> Result:
        _thread.share, tool = min(share, spare), free.get()
        try:
            return job(tool)
        finally:
            free.put(tool)

    def start(job: Callable[[Item], Result]) -> Future[Result]:
        if _thread.share != 1:
            return executor.submit(run, job)
        (done := Future[Result]()).set_result(run(job))
        return done

    executor = ThreadPoolExecutor(len(tools))  # which makes no thread until it has a job
    try:
        yield start
    finally:
        executor.shutdown(cancel_futures=True)


def each(work: Callable[[Item], Result], items: Iterable[Item], threads: int = 0) -> list[Result]:
    """Do the work for each item on so many threads, or on all cores. The results are in order."""
    with pool(range(threads or available())) as start:
        futures = [start(functools.partial(lambda item, _: work(item), item)) for item in items]
        return [future.result() for future in futures]


@contextlib.contextmanager
def sparing_threads(num_columns: int) -> Iterator[None]:
    """Hold BLAS to one thread in a small problem, as its idle ones spin on the workers' cores."""
    if num_columns > _MOST_COLUMNS:
        yield
        return
    with _TURN:
        _users.append(_users[0] if _users else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _TURN:
            if (limit := _users.pop()) not in _users:
                limit.restore_original_limits()
