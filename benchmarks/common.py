"""Data, timing and reporting for the benchmarks. Run them from the root with `python -m`."""

import os
import platform
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import bvsjax as bvs

SHARED = Path(__file__).resolve().parents[2] / "shared"
EVEN_ODDS = bvs.priors.Bernoulli(0.5)

Data = tuple[np.ndarray, np.ndarray]


def load(name: str) -> Data | None:
    """A design and response, or None with a message if its file is not at hand."""
    if name in ("hald", "crime", "growth"):
        table = bvs.datasets.load("uscrime" if name == "crime" else name)
    elif paths := list((SHARED / "data").glob(f"{name}.csv*")):
        table = pd.read_csv(paths[0])
    else:
        print(f"skipped {name}: it is not in {SHARED / 'data'}")
        return None
    if name == "crime":
        table = table.apply(lambda column: column if column.name == "So" else np.log(column))
    y, X = (
        table.pop({"ozone": "upo3", "prostate": "lpsa"}.get(name, "y")).to_numpy(float),
        table.to_numpy(float),
    )
    if name == "ozone":
        X, (first, second) = (X - X.mean(0)) / X.std(0), np.triu_indices(X.shape[1])
        X = np.hstack([X, X[:, first] * X[:, second]])
    return X, y


def simulate(rows: int, columns: int) -> Data:
    """Mildly correlated predictors, five of which have effects of four standard errors."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    X += 0.4 * rng.normal(size=(rows, 1))
    return X, X[:, :5].sum(axis=1) * 4 / np.sqrt(rows) + rng.normal(size=rows)


def timed_fit(data: Data, **options: Any) -> tuple[bvs.Posterior, float]:
    """A whole call of `fit`, and its seconds."""
    with warnings.catch_warnings():
        # Runs of a fixed length are timed whether or not they converge.
        warnings.simplefilter("ignore", bvs.ConvergenceWarning)
        began = time.perf_counter()
        post = bvs.fit(*data, progress=False, **({"model_prior": EVEN_ODDS} | options))
        return post, time.perf_counter() - began


def peak_megabytes(program: str) -> float:
    """The peak resident size of a fresh interpreter that runs `program`."""
    report = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    # A shell in between keeps this process's own size from counting.
    command = ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, f"{program}\n{report}"]
    *printed, peak = subprocess.check_output(command, text=True).splitlines()
    print(*printed, sep="\n", end="\n" * bool(printed))
    return int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6


def describe_machine() -> None:
    """Print what the figures were measured on."""
    devices = jax.local_devices()
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {len(devices)} x {devices[0].device_kind}; "
        f"Python {platform.python_version()}, jax {jax.__version__}, NumPy {np.__version__}"
    )


def verdict(met: bool) -> str:
    """How a line reports its target."""
    return "met" if met else "MISSED"
