"""The whole wait for an answer, from starting a process, beside the peers'.

    python -m benchmarks.whole_wait [PYTHON_THAT_HAS_MILLIPEDE]

Ours is a fit with nothing cached, to the default tolerance. A peer's sampler has no rule for
stopping, so its time is its start and burn-in, plus the sampling that the spread of short runs
says it would need to bring its largest error down to that tolerance.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.common import Data, describe_machine, load
from benchmarks.families import pima

SEEDS, TOLERANCE = range(1, 13), 0.005
PROGRAM = """
import sys, bvsjax as bvs
from bvsjax.priors import *
post = bvs.fit(sys.argv[1], "v0", progress=False, **eval(f"dict({sys.argv[2]})"))
print(post.inclusion_se.max() if post.converged else "nan")
"""
G_PRIOR = "prior=GPrior(), model_prior=Bernoulli(0.5)"


def ours(data: Data, options: str) -> tuple[float, float]:
    """Seconds, and the largest error."""
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(np.column_stack(data[::-1])).add_prefix("v")
        table.to_csv(file := f"{folder}/data.csv", index=False)
        uncached, began = (
            os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
            time.perf_counter(),
        )
        printed = subprocess.check_output(
            [sys.executable, "-c", PROGRAM, file, options], env=uncached
        )
        return time.perf_counter() - began, float(printed)


def compare(name: str, data: Data | None, options: str, run: Callable[..., peers.Runs]) -> None:
    if data is None:
        return
    (seconds, error), began = ours(data, options), time.perf_counter()
    sampled = run(data, seeds=[0])[0][0]
    theirs = time.perf_counter() - began
    if error:
        times, estimates = run(data, seeds=SEEDS)
        theirs += np.median(times) * estimates.var(axis=0, ddof=1).max() / TOLERANCE**2 - sampled
    print(f"{name}: ours {seconds:.1f} s, error {error:.4f}; theirs {theirs:.1f} s", flush=True)


if __name__ == "__main__":
    describe_machine()
    if peers.has_bms():
        every = functools.partial(peers.bms, method="enumerate", steps=0, burn=0, kept=0)
        sampler = functools.partial(peers.bms, method="bd", steps=30_000, burn=1000, kept=0)
        for name, run in (("hald", every), ("crime", every), ("growth", sampler)):
            compare(f"{name}, BMS", load(name), G_PRIOR, run)
    for python in sys.argv[1:]:
        for name, data, size, family in (
            ("eyedata", load("eyedata"), 5, "gaussian"),
            ("Pima", pima(), 3.5, "logistic"),
        ):
            chain = functools.partial(
                peers.millipede, python, size=size, steps=1500, burn=300, threads=1
            )
            options = f"family={family!r}, model_prior=Bernoulli(expected_size={size})"
            compare(f"{name}, millipede", data, options, chain)
