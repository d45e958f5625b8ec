"""How often the default sampler converges on hard problems, and whether it is then right.

    python -m benchmarks.trust [--seed N] [--count 300] [--jobs 2] [NUMBER...]

A result is wrong if it is converged, and off by more than 0.02 and five stated errors. The targets
are that none is, and that 95% converge.
"""

import argparse
import functools
import logging
import multiprocessing
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bvsjax as bvs
from benchmarks import hard
from benchmarks.common import describe_machine, verdict

LEAST_CONVERGED, MOST_GAP, MOST_ERRORS = 0.95, 0.02, 5
LINE = (
    "{number} {kind}, by {known by}, {rows} x {terms}, {dtype}: {seconds:.1f} s, "
    "off by {gap:.3f} or {z:.1f} errors"
)


def attempt(seed: int, number: int) -> dict[str, Any]:
    """One fit, with the defaults but for the sampler, where `auto` would enumerate."""
    problem, began = hard.problem(seed, number), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logging.getLogger("bvsjax").setLevel(logging.ERROR)
        post = bvs.fit(problem.X, problem.y, method="informed", seed=number, **problem.options)
    gap, se = np.abs(post.inclusion.to_numpy() - problem.truth), post.inclusion_se.to_numpy()
    z, middling = gap / np.maximum(se, 1e-12), np.abs(problem.truth - 0.5) < 0.49
    return {
        "number": number,
        "kind": problem.kind,
        "known by": problem.known_by,
        "rows": len(problem.y),
        "terms": gap.size,
        "dtype": problem.options["dtype"],
        "seconds": time.perf_counter() - began,
        "converged": post.converged,
        "wrong": post.converged and bool(np.any((gap > MOST_GAP) & (z > MOST_ERRORS))),
        "gap": gap.max(),
        "z": z.max(),
        "middling": z[middling],
        "extreme": z[~middling],
        "problems": "; ".join(post.diagnostics.problems),
    }


def report(results: pd.DataFrame) -> bool:
    good = results[results.converged]
    for by in ("kind", "known by", "dtype"):
        table = results.groupby(by).agg(
            problems=("number", "size"), converged=("converged", "sum"), wrong=("wrong", "sum")
        )
        print(table.join(good.groupby(by)[["gap", "z"]].max().add_prefix("largest ").round(3)))
    for name, where in (("middling", "between 0.01 and 0.99"), ("extreme", "beyond those")):
        z = np.concatenate([[], *good[name]])
        within = ", ".join(f"{np.mean(z <= k):.2%} within {k}" for k in (1, 2, 3, 5) if z.size)
        print(f"Of {z.size:,} converged probabilities {where}: {within} errors")
    share, wrong = results.converged.mean(), results.wrong.sum()
    print(
        f"{len(results)} problems of {results.rows.min():,} to {results.rows.max():,} rows; median "
        f"{results.seconds.median():.1f} s. Converged: {share:.1%}, target {LEAST_CONVERGED:.0%} "
        f"{verdict(share >= LEAST_CONVERGED)}. Wrong: {wrong}, target 0 {verdict(not wrong)}"
    )
    return bool(share >= LEAST_CONVERGED and not wrong)


def main(words: list[str] | None = None) -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="only these problems")
    for name, default in (("seed", 4), ("count", 300), ("jobs", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given, results = parser.parse_args(words), []
    describe_machine()
    # Compiling keeps one core busy, so several processes get through more.
    with multiprocessing.get_context("spawn").Pool(given.jobs) as pool:
        numbers = given.numbers or range(given.count)
        for found in pool.imap_unordered(functools.partial(attempt, given.seed), numbers):
            results.append(found)
            state = "WRONG" if found["wrong"] else found["problems"] or "converged"
            print(f"{LINE.format(**found)}; {state}", flush=True)
    return report(pd.DataFrame(results))


if __name__ == "__main__":
    sys.exit(not main())
