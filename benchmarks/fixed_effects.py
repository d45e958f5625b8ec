"""Time and memory of a fit with a factor of 10,000 levels in `adjust`, as the rows grow.

python -m benchmarks.fixed_effects
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd

import bvsjax as bvs
from benchmarks.common import describe_machine, verdict

ROWS, LEVELS, COLUMNS, MOST_POWER = (250_000, 500_000, 1_000_000), 10_000, 10, 1.2


def measure(rows: int) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, COLUMNS))).add_prefix("x")
    unit = rng.integers(0, LEVELS, rows)
    table["unit"] = np.array([f"u{level}" for level in range(LEVELS)], object)[unit]
    table["y"] = 0.01 * table.x0 + rng.normal(size=LEVELS)[unit] + rng.normal(size=rows)
    began = time.perf_counter()
    post = bvs.fit("y ~ .", data=table, adjust="unit")
    fitted = time.perf_counter()
    post.summary()
    ended = time.perf_counter()
    tracemalloc.start()
    bvs.fit("y ~ .", data=table, adjust="unit")
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"{rows:,} rows: {fitted - began:.1f} s, {peak:,.0f} MB; summary {ended - fitted:.1f} s")
    return fitted - began, peak


if __name__ == "__main__":
    describe_machine()
    first, *_, last = map(measure, ROWS)
    powers = np.log(np.divide(last, first)) / np.log(ROWS[-1] / ROWS[0])
    met = bool(powers.max() <= MOST_POWER)
    print(f"time and memory grow as rows^{powers.round(2)}; target {MOST_POWER} {verdict(met)}")
    sys.exit(not met)
