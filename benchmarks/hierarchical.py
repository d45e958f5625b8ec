"""`ODAGibbs` against `DiscreteHMCGibbs` on a random-intercept model with 50 predictors."""

import sys
import time
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import NUTS, DiscreteHMCGibbs

from benchmarks.common import describe_machine, verdict
from benchmarks.efficiency import efficiency
from benchmarks.peers import Runs, numpyro_chains
from bvsjax.numpyro import ODAGibbs, regression

TARGET, ROWS, COLUMNS, GROUPS, PROB = 50, 200, 50, 8, 0.2
WARMUP, STEPS, SEEDS = 500, 1500, range(1, 17)

rng = np.random.default_rng(0)
GROUP = np.arange(ROWS) % GROUPS
X = rng.normal(size=(ROWS, COLUMNS)) + 0.6 * rng.normal(size=(ROWS, 1))
X = (X - X.mean(axis=0)) / X.std(axis=0)
Y = (
    X[:, :6] @ [1, -0.6, 0.4, -0.3, 0.25, -0.2]
    + rng.normal(size=GROUPS)[GROUP]
    + rng.normal(size=ROWS)
)


def others() -> tuple[Any, Any]:
    effect = numpyro.sample("effect", dist.Normal().expand([GROUPS]))
    return effect[GROUP], numpyro.sample("sigma", dist.HalfNormal(2.0))


def with_block() -> None:
    offset, sigma = others()
    regression("beta", X, Y, offset=offset, noise_scale=sigma, prob=PROB)


def by_hand() -> None:
    offset, sigma = others()
    with numpyro.plate("terms", COLUMNS):
        included = numpyro.sample("included", dist.Bernoulli(PROB))
        coef = numpyro.sample("coef", dist.Normal())
    numpyro.sample("y", dist.Normal(offset + X @ (included * coef), sigma), obs=Y)


def runs(name: str, kernel: Any, read: Any) -> Runs:
    began = time.perf_counter()
    result = numpyro_chains(kernel, read, WARMUP, STEPS, SEEDS)
    rest = time.perf_counter() - began - result[0].sum() / 0.8
    print(f"{name}: {1e6 * result[0].mean() / STEPS:,.0f} µs a step; set-up {rest:.0f} s")
    return result


if __name__ == "__main__":
    describe_machine()
    assert not jax.config.read("jax_enable_x64")  # NumPyro's default, and its quicker
    ours = runs("ODAGibbs", ODAGibbs(NUTS(with_block)), lambda state: state.inclusion["beta"])
    truth, ratios = ours[1].mean(axis=0), []
    for modified in (True, False):
        kernel = DiscreteHMCGibbs(NUTS(by_hand), modified=modified)
        theirs = runs(f"DiscreteHMCGibbs, {modified=}", kernel, lambda state: state.z["included"])
        ratios.append(efficiency(ours, truth)[0] / efficiency(theirs, truth)[0])
        gap = np.abs(theirs[1].mean(axis=0) - truth).max()
        print(
            f"  efficiency {efficiency(theirs, truth)[0]:.3g}; answers differ by at most {gap:.3f}"
        )
    met = min(ratios) >= TARGET
    print(
        f"ours {efficiency(ours, truth)[0]:,.0f}; ratio {min(ratios):,.0f}; target {verdict(met)}"
    )
    sys.exit(not met)
