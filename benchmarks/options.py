"""The efficiency of each sampler and form, from which the defaults and `auto` are chosen.

    python -m benchmarks.options [oda] [conjugate] [heavy]

Efficiency is 1 / (summed variance of the inclusion estimates × seconds), after compilation and
warm-up, relative to the first method in its row.
"""

import sys

import numpy as np

import bvsjax as bvs
from benchmarks.common import EVEN_ODDS, Data, describe_machine, load, simulate, timed_fit

SPARSE = bvs.priors.Bernoulli(expected_size=5)
# Each table's seconds a cell, slab, designs (a name, or a number of simulated columns) and methods.
TABLES = {
    "oda": (
        10,
        bvs.priors.Normal(),
        ["crime", "growth", "ozone", 32, 64, 96],
        [
            bvs.ODA(form=f, diagonal=d)
            for f in ("collapsed", "uncollapsed")
            for d in ("scalar", "tuned")
        ],
    ),
    "conjugate": (
        3,
        bvs.priors.Normal(),
        ["growth", "ozone", 100, "eyedata"],
        [bvs.Informed(form="swept"), bvs.Informed(form="active"), "gibbs", "metropolis", "oda"],
    ),
    "heavy": (
        8,
        bvs.priors.Cauchy(),
        ["crime", "growth", "ozone", 64, "eyedata"],
        [bvs.ODA(form="interleaved"), bvs.ODA()],
    ),
}


def measure(data: Data, seconds: float, **options: object) -> tuple[float, float, bool]:
    """Efficiency, microseconds a step, and whether the chains mixed."""
    timed_fit(data, num_warmup=0, num_samples=2, **options)
    post, _ = timed_fit(data, num_samples=10**9, tolerance=0.02, max_time=seconds, **options)
    run = post.diagnostics
    step = run.seconds / (run.num_warmup + run.num_samples)
    efficiency = 1 / (np.sum(post.inclusion_se**2) * step * run.num_samples)
    return efficiency, 1e6 * step / run.num_chains, post.converged


def table(name: str) -> None:
    seconds, prior, designs, methods = TABLES[name]
    print(f"efficiency (us a step) under {prior}, of", *methods, sep="\n  ")
    for design in designs:
        if data := load(design) if isinstance(design, str) else simulate(4 * design, design):
            options = {
                "prior": prior,
                "model_prior": SPARSE if data[0].shape[1] >= 100 else EVEN_ODDS,
            }
            found = [measure(data, seconds, method=method, **options) for method in methods]
            cells = [
                f"{value / found[0][0]:.3g}{'' if mixed else '*'} ({step:.1f})"
                for value, step, mixed in found
            ]
            print(f"{design!s:10}", *(f"{cell:>20}" for cell in cells), flush=True)
    print(f"* not converged in {seconds} s, so the figure may flatter it")


if __name__ == "__main__":
    describe_machine()
    for name in sys.argv[1:] or TABLES:
        table(name)
