"""From a CSV file to a design, against rows and columns. A tenth of the columns are factors."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import describe_machine, verdict
from bvsjax.design import building

# The time a cell may grow by this much when a table is four times as large.
MOST_GROWTH, MOST_SECONDS = 1.6, 10


def seconds(rows: int, columns: int) -> float:
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(rows, columns - columns // 10)).round(4)).add_prefix(
        "x"
    )
    labels = pd.DataFrame(rng.choice(["u", "v", "w"], (rows, columns // 10))).add_prefix("g")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        pd.concat([numbers, labels], axis=1).to_csv(path, index=False)
        began = time.perf_counter()
        building.build("x0 ~ .", None, path)
        return time.perf_counter() - began


if __name__ == "__main__":
    describe_machine()
    met = True
    for shapes in (((100, 5_000), (100, 20_000)), ((100_000, 20), (400_000, 20))):
        small, large = (seconds(*shape) for shape in shapes)
        linear = large < min(4 * MOST_GROWTH * small, MOST_SECONDS)
        print(f"{shapes[0]}: {small:.2f} s; {shapes[1]}: {large:.2f} s; target {verdict(linear)}")
        met &= linear
    sys.exit(not met)
