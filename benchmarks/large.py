"""The informed sampler on very wide and very long tables.

python -m benchmarks.large
"""

import sys
import time

import numpy as np

import bvsjax as bvs
from benchmarks.common import Data, describe_machine, peak_megabytes, timed_fit, verdict

SIGNALS, MOST_MEGABYTES = 10, 4000
SPARSE = {"model_prior": bvs.priors.BetaBinomial(expected_size=5)}


def planted(rows: int, columns: int) -> tuple[Data, np.ndarray]:
    """Independent predictors, ten of which each have half the noise's deviation."""
    rng = np.random.default_rng(0)
    X, signals = rng.normal(size=(rows, columns)), rng.choice(columns, SIGNALS, replace=False)
    return (X, 0.5 * X[:, signals].sum(axis=1) + rng.normal(size=rows)), signals


def find(rows: int, columns: int) -> None:
    """Fit with the default method and length, and fail unless just the signals are found."""
    data, signals = planted(rows, columns)
    began = time.perf_counter()
    post, _ = timed_fit(data, **SPARSE)
    post.summary()
    run = post.diagnostics
    print(
        f"n = {rows:,}, p = {columns:,}: {time.perf_counter() - began:.1f} s with its summary, "
        f"{run.seconds:.1f} s in the sampler, {run.num_chains} chains of {run.num_warmup} + "
        f"{run.num_samples} steps, converged {post.converged}, least inclusion of a signal "
        f"{post.inclusion.iloc[signals].min():.3f}"
    )
    if set(post.median_model) != {f"x{signal}" for signal in signals}:
        sys.exit("the median model is not the planted one")


def peak(rows: int, columns: int) -> float:
    megabytes = peak_megabytes(f"from benchmarks.large import find; find({rows}, {columns})")
    print(f"  peak {megabytes:,.0f} MB, of which the data are {8e-6 * rows * columns:,.0f}")
    return megabytes


def step_cost(columns: int) -> float:
    data, options = planted(500, columns)[0], {"num_chains": 32, "num_warmup": 0, **SPARSE}
    lengths = (2, 16, 16 + 4_000_000 // columns)
    _, short, long = (timed_fit(data, num_samples=n, **options)[0].diagnostics for n in lengths)
    cost = (long.seconds - short.seconds) / (32 * (lengths[2] - lengths[1]))
    print(f"p = {columns:,}: {1e6 * cost:,.0f} us a step, {1e9 * cost / columns:.0f} ns a column")
    return cost / columns


def wide() -> bool:
    small, costs = peak(500, 100_000) < MOST_MEGABYTES, [step_cost(p) for p in (10_000, 100_000)]
    linear = costs[1] < 1.5 * costs[0]
    print(f"under 4 GB: {verdict(small)}; a step linear in p, within a half: {verdict(linear)}")
    return small and linear


def long() -> bool:
    counts = (250_000, 500_000, 1_000_000)
    peaks, times = [peak(rows, 100) for rows in counts], []
    for rows in counts:
        data = planted(rows, 100)[0]
        runs = [timed_fit(data, num_warmup=0, num_samples=2, **SPARSE) for _ in "abc"]
        times.append(min(taken - post.diagnostics.seconds for post, taken in runs))
        print(f"n = {rows:,}: {times[-1]:.2f} s outside the sampler")
    met = max(times[2] / times[0], peaks[2] / peaks[0]) < 1.25 * 4
    print(f"time and memory at most linear in n: {verdict(met)}")
    return met


if __name__ == "__main__":
    describe_machine()
    sys.exit(not all([wide(), long()]))
