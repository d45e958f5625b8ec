"""Run other software on the same posterior."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks.common import Data

HERE = Path(__file__).parent
# Seconds by run, and inclusion probabilities by (run, term).
Runs = tuple[np.ndarray, np.ndarray]


def has_bms() -> bool:
    """Whether R and BMS (Debian's r-cran-bms) are installed. Says so if they are not."""
    check = ["Rscript", "-e", "library(BMS)"]
    found = shutil.which("Rscript") and subprocess.run(check, capture_output=True).returncode == 0
    if not found:
        print("skipped BMS: install R and its package BMS")
    return bool(found)


def bms(data: Data, method: str, steps: int, burn: int, kept: int, seeds: Sequence[int]) -> Runs:
    """BMS under g = n and even odds, keeping the best `kept` models."""
    return _run(["Rscript", HERE / "bms.R"], data, [method, steps, burn, kept, *seeds])


def millipede(
    python: str, data: Data, size: float, steps: int, burn: int, threads: int, seeds: Sequence[int]
) -> Runs:
    """millipede under Normal(1), with a Bernoulli prior of mean `size`."""
    # Without -O it stops, on an assertion, whenever its chain holds every term.
    program = [python, "-O", HERE / "millipede_runs.py"]
    return _run(program, data, [size, steps, burn, threads, *seeds])


def numpyro_chains(kernel: Any, read: Any, warmup: int, steps: int, seeds: Sequence[int]) -> Runs:
    """One compiled chain for each seed, from one warm-up. `read` takes inclusion from a state."""
    from numpyro.infer import MCMC

    chain = MCMC(kernel, num_warmup=warmup, num_samples=1, progress_bar=False)
    chain.warmup(jax.random.PRNGKey(0))

    @jax.jit
    def sample(state: object) -> jax.Array:
        def step(state: object, _: None) -> tuple:
            state = kernel.sample(state, (), {})
            return state, read(state)

        return jax.lax.scan(step, state, length=steps + steps // 4)[1][steps // 4 :].mean(axis=0)

    def start(seed: int) -> object:
        # Each of the kernel's blocks keeps a key of its own.
        keys = iter(jax.random.split(jax.random.PRNGKey(seed), 16))
        return jax.tree.map_with_path(
            lambda path, leaf: next(keys) if "rng_key" in str(path[-1]) else leaf,
            chain.post_warmup_state,
        )

    compiled, seconds, estimates = sample.lower(start(0)).compile(), [], []
    for state in map(start, seeds):
        began = time.perf_counter()
        estimates.append(np.asarray(compiled(state), float))
        seconds.append(0.8 * (time.perf_counter() - began))
    return np.array(seconds), np.array(estimates)


def _run(program: list[object], data: Data, arguments: list[object]) -> Runs:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data.csv"
        pd.DataFrame(np.column_stack(data[::-1])).add_prefix("v").to_csv(file, index=False)
        command = list(map(str, [*program, file, *arguments]))
        lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    table = np.loadtxt(lines.splitlines(), ndmin=2)
    return table[:, 0], table[:, 1:]
