"""Run other software on the same posterior, each in a process of its own."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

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


def _run(program: list[object], data: Data, arguments: list[object]) -> Runs:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data.csv"
        pd.DataFrame(np.column_stack(data[::-1])).add_prefix("v").to_csv(file, index=False)
        command = list(map(str, [*program, file, *arguments]))
        lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    table = np.loadtxt(lines.splitlines(), ndmin=2)
    return table[:, 0], table[:, 1:]
