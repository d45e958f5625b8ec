"""Efficiency of the sampler that `auto` picks, against BMS and millipede on the same posterior.

    python -m benchmarks.efficiency [PYTHON_THAT_HAS_MILLIPEDE]

Efficiency is 1 / (summed variance of the inclusion estimates × seconds), over independent runs,
after compilation and warm-up. It is given again with the squared error about a long run in place
of the variance, so that a stuck chain cannot win.
"""

import sys
from collections.abc import Callable

import numpy as np

import bvsjax as bvs
from benchmarks import peers
from benchmarks.common import Data, describe_machine, load, timed_fit, verdict

SEEDS = range(1, 13)
# The target and the aim for the ratio, then our warm-up and sampling steps.
CASES = {
    "growth": (200, 500, 1000, 4000),
    "ozone": (200, 500, 1000, 4000),
    "eyedata": (150, 150, 500, 2000),
    "riboflavin": (40, 100, 500, 1000),
}


def efficiency(runs: peers.Runs, truth: np.ndarray) -> tuple[float, float]:
    """By the variance, and by the squared error."""
    seconds, estimates = runs
    errors = estimates.var(axis=0, ddof=1).sum(), np.mean((estimates - truth) ** 2, axis=0).sum()
    return 1 / (errors[0] * np.median(seconds)), 1 / (errors[1] * np.median(seconds))


def compare(name: str, data: Data, options: dict, peer: str, run: Callable[[], peers.Runs]) -> bool:
    target, aim, warmup, samples = CASES[name]
    first, again = (timed_fit(data, num_warmup=0, num_samples=2, **options)[1] for _ in "ab")
    long, _ = timed_fit(data, num_warmup=4 * warmup, num_samples=12 * samples, **options)
    fits = [
        timed_fit(data, num_warmup=warmup, num_samples=samples, seed=s, **options) for s in SEEDS
    ]
    seconds = np.array([taken for _, taken in fits]) * samples / (warmup + samples)
    truth = long.inclusion.to_numpy()
    ours = efficiency((seconds, np.array([post.inclusion for post, _ in fits])), truth)
    theirs = efficiency(runs := run(), truth)
    ratios = np.divide(ours, theirs)
    step = seconds.mean() / samples / long.diagnostics.num_chains
    print(
        f"{name}: {long.method} {ours[0]:,.0f}, {peer} {theirs[0]:.3g}; ratio {ratios[0]:,.0f}, or "
        f"{ratios[1]:,.0f} by error; target {target} {verdict(ratios.min() >= target)}, aim {aim} "
        f"{verdict(ratios.min() >= aim)}; {1e6 * step:.2f} us a step; compilation "
        f"{first - again:.1f} s; answers differ by at most "
        f"{np.abs(runs[1].mean(axis=0) - truth).max():.3f}"
    )
    return bool(ratios.min() >= target)


def against_bms(name: str) -> bool:
    if not (data := load(name)):
        return True
    # Its birth-death sampler, with no list of best models to keep up, is its quickest.
    options = {"prior": bvs.priors.GPrior()}
    return compare(
        name, data, options, "BMS", lambda: peers.bms(data, "bd", 60_000, 2000, 0, SEEDS)
    )


def against_millipede(name: str, python: str) -> bool:
    if not (data := load(name)):
        return True

    def run() -> peers.Runs:
        trials = {n: peers.millipede(python, data, 5, 1000, 200, n, [0])[0][0] for n in (1, 2)}
        return peers.millipede(python, data, 5, 4000, 1000, min(trials, key=trials.get), SEEDS)

    options = {"model_prior": bvs.priors.Bernoulli(expected_size=5)}
    return compare(name, data, options, "millipede", run)


if __name__ == "__main__":
    describe_machine()
    results = [against_bms(name) for name in ("growth", "ozone")] if peers.has_bms() else []
    if len(sys.argv) > 1:
        results += [against_millipede(name, sys.argv[1]) for name in ("eyedata", "riboflavin")]
    else:
        print("skipped millipede: give a Python that has millipede-regression 0.1.6")
    sys.exit(not all(results))
