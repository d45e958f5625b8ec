"""How often a fit warns of its prior when it should not.

    python -m benchmarks.alarms [--seed N] [--count 1000]

The target is silence on the bundled data, and on 95% of well-specified simulations.
"""

import argparse
import collections
import sys
import warnings

import numpy as np
import pandas as pd

import bvsjax as bvs
from benchmarks.common import describe_machine, verdict

LEAST_SILENT = 0.95
BUNDLED = {
    "growth": ("y ~ .", "gaussian"),
    "pima_train": ("type ~ .", "logistic"),
    "pima_test": ("type ~ .", "probit"),
    "leukemia": ("time ~ ag * log(wbc)", "exponential"),
}


def bundled(name: str) -> bvs.Posterior:
    formula, family = BUNDLED[name]
    return bvs.fit(formula, data=bvs.datasets.load(name), family=family)


def simulated(seed: int, number: int) -> list[str]:
    """The warnings of a default fit, to effects of about the size that the default slab expects."""
    rng = np.random.default_rng([seed, number])
    rows, count = int(np.exp(rng.uniform(np.log(20), np.log(3000)))), rng.integers(3, 11)
    correlation = rng.choice([0, 0.5, 0.9, 0.99]) ** np.abs(np.subtract.outer(*[range(count)] * 2))
    X = rng.normal(size=(rows, count)) @ np.linalg.cholesky(correlation).T
    coef = rng.normal(size=count) * (rng.random(count) < rng.random()) * rng.choice([0.2, 1])
    table, y = pd.DataFrame(X).add_prefix("x"), X @ coef + rng.normal(size=rows)
    for name in ("g", "h")[: rng.integers(3)]:
        levels = rng.integers(3, 7)
        codes = rng.choice(levels, rows, p=rng.dirichlet(np.full(levels, 3.0)))
        table[name] = pd.Categorical(codes)
        y += rng.choice([0, 0.3, 1]) * rng.normal(size=levels)[codes]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bvs.InputWarning)
        return bvs.fit(table, y).warnings


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=1000)
    given = parser.parse_args()
    describe_machine()
    found = [simulated(given.seed, number) for number in range(given.count)]
    print(collections.Counter(text[:32] for texts in found for text in texts))
    silent, noisy = (
        np.mean([not texts for texts in found]),
        [n for n in BUNDLED if bundled(n).warnings],
    )
    print(f"Silent on {silent:.1%}, target {LEAST_SILENT:.0%} {verdict(silent >= LEAST_SILENT)}")
    print(f"Bundled data with warnings: {noisy or 'none'}")
    sys.exit(bool(noisy or silent < LEAST_SILENT))
