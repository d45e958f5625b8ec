"""The efficiency of each form and diagonal of ODA, from which the defaults are chosen.

    python -m benchmarks.options

Efficiency is 1 / (summed variance of the inclusion estimates × seconds), after compilation and
warm-up, relative to the collapsed form with the paper's scalar diagonal.
"""

import itertools

import numpy as np

import bvsjax as bvs
from benchmarks.common import Data, describe_machine, load, simulate, timed_fit

OPTIONS = list(itertools.product(("collapsed", "uncollapsed"), ("scalar", "tuned")))
SECONDS = 10


def measure(data: Data, form: str, diagonal: str) -> tuple[float, float, bool]:
    """Efficiency, microseconds a step, and whether the chains mixed."""
    options = {"method": bvs.ODA(form=form, diagonal=diagonal)}
    timed_fit(data, num_warmup=0, num_samples=2, **options)
    post, seconds = timed_fit(data, num_samples=10**9, tolerance=0.02, max_time=SECONDS, **options)
    run = post.diagnostics
    step = seconds / (run.num_warmup + run.num_samples)
    efficiency = 1 / (np.sum(post.inclusion_se**2) * step * run.num_samples)
    return efficiency, 1e6 * step / run.num_chains, post.converged


def main() -> None:
    describe_machine()
    print(f"{'efficiency (us a step)':22}", *(f"{f'{f}, {d}':>20}" for f, d in OPTIONS))
    designs = {name: load(name) for name in ("crime", "growth", "ozone")}
    designs |= {f"simulated {p}": simulate(4 * p, p) for p in (32, 64, 96)}
    for name, data in designs.items():
        if data is not None:
            found = [measure(data, *option) for option in OPTIONS]
            cells = [
                f"{value / found[0][0]:.2f}{'' if mixed else '*'} ({step:.1f})"
                for value, step, mixed in found
            ]
            print(f"{name:22}", *(f"{cell:>20}" for cell in cells), flush=True)
    print(f"* not converged in {SECONDS} s, so the figure may flatter it")


if __name__ == "__main__":
    main()
