"""Steps a second through `fit`, against one chain of the same sampler in NumPy.

    python -m benchmarks.speed [BASELINE.py]

The baseline defines `inclusion(X, y, steps)`. The two sides take turns, and each keeps its best
round; the baseline is tried with one BLAS thread and with all.
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import bvsjax as bvs
from benchmarks.common import SHARED, describe_machine, load, timed_fit, verdict

TARGETS = {"crime": 50, "growth": 15}
CHAINS, WARMUP, SAMPLES = 1024, 500, 1500
BASELINE_STEPS, ROUNDS = 20_000, 5


def main(baseline_file: Path) -> bool:
    describe_machine()
    if not baseline_file.exists():
        print(f"skipped: the baseline {baseline_file} is absent")
        return True
    baseline = runpy.run_path(str(baseline_file))["inclusion"]
    options = {"method": bvs.ODA(form="collapsed"), "dtype": "float64", "num_chains": CHAINS}
    results = []
    for name, target in TARGETS.items():
        data = load(name)
        first, again = (timed_fit(data, num_warmup=0, num_samples=2, **options)[1] for _ in "ab")
        ours, theirs, estimates = [], [], []
        for seed in range(ROUNDS):
            for threads in (1, None):
                with threadpool_limits(threads):
                    began = time.perf_counter()
                    estimates.append(baseline(*data, BASELINE_STEPS, len(estimates)))
                    theirs.append((time.perf_counter() - began) / BASELINE_STEPS)
            post, seconds = timed_fit(
                data, num_warmup=WARMUP, num_samples=SAMPLES, seed=seed, **options
            )
            ours.append(seconds / (CHAINS * (WARMUP + SAMPLES)))
        ratio = min(theirs) / min(ours)
        gap = np.abs(post.inclusion - np.mean(estimates, axis=0)).max()
        results.append(ratio >= target and gap < 0.05)
        print(
            f"{name} (p = {data[0].shape[1]}): bvsjax {1e6 * min(ours):.2f} us a step, NumPy "
            f"{1e6 * min(theirs):.1f} us, ratio {ratio:.0f} (of medians "
            f"{np.median(theirs) / np.median(ours):.0f}), target {target} {verdict(results[-1])}; "
            f"compilation {first - again:.1f} s; answers differ by at most {gap:.3f}"
        )
    return all(results)


if __name__ == "__main__":
    given = Path(sys.argv[1]) if len(sys.argv) > 1 else SHARED / "baselines" / "oda_numpy.py"
    sys.exit(not main(given))
