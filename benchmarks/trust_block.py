"""The survey of trust for the NumPyro block, on the kinds of problem that `benchmarks.trust` has.

    python -m benchmarks.trust_block [--seed N] [--count 8] [FAMILY | hard ...]

Each family gets `count` tables with a truth by quadrature. `hard` has Gaussian problems of up to
304 columns, with masked sets and rival modes. The columns are not centred, and the intercept and
any dispersion are sampled. Four chains run in float32, and `inclusion` judges them at a tolerance
of 0.01. A result is wrong by the rule of that survey, and the target is that none is.
"""

import argparse
import functools
import itertools
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

from benchmarks import blocks, hard, quadrature
from benchmarks.common import describe_machine, verdict
from benchmarks.trust import MOST_ERRORS, MOST_GAP
from bvsjax import priors
from bvsjax.numpyro import ODAGibbs, inclusion, regression

FAMILIES = "gaussian", "logistic", "probit", "poisson", "negative_binomial"
MOST_ROWS, MOST_TERMS = 5000, 304
WARMUP, DRAWS, TOLERANCE = 500, 1500, 0.01
# A kind, the model's arguments, and the true probabilities.
Problem = tuple[str, dict[str, Any], np.ndarray]


def model(family: str, X: Any, y: Any, scale: Any, prob: Any, trials: Any = None) -> None:
    """`fit`'s model, with very wide normals for its flat priors. No `scale` means σ itself."""
    options = {"trials": trials}
    if family == "gaussian":
        options["noise_scale"] = jnp.exp(numpyro.sample("log_sigma", dist.Normal(0, 100)))
    elif family == "negative_binomial":
        options["dispersion"] = jnp.exp(numpyro.sample("log_phi", dist.Normal(0, 5)))
    options["scale"] = options["noise_scale"] if scale is None else scale
    options["prob"] = numpyro.sample("prob", dist.Uniform()) if prob is None else prob
    level = numpyro.sample("level", dist.Normal(0, 100))
    regression("beta", X, y, family=family, offset=level, **options)


def of_family(family: str, seed: int) -> Iterator[Problem]:
    """Tables of one shape, with each of the family's hard kinds in turn."""
    grouped = family == "logistic"
    shape = blocks.Shape("jump", family, "fixed", 192, 24, "float32", grouped, False, False)
    for number, kind in enumerate(itertools.cycle(blocks.kinds(shape))):
        rng = np.random.default_rng([seed, FAMILIES.index(family), number])
        table, prob = blocks.draw_table(rng, shape, kind), rng.choice([0.1, 0.5])
        slab = quadrature.Slab("normal", rng.choice([0.3, 1, 2.5]), fixed=True)
        try:
            truth = quadrature.solve(table, slab, prob).inclusion
        except quadrature.Unsettled:
            continue
        spread = np.sqrt(np.diag(np.cov(table.X.T, aweights=table.weights, ddof=0)))
        given = {"X": table.X / spread, "y": table.y, "scale": slab.scale, "prob": prob}
        yield kind, given | ({"trials": table.weights} if grouped else {}), truth


def of_hard(seed: int) -> Iterator[Problem]:
    """The hard problems whose priors the block can state."""
    for number in itertools.count():
        _, kind, known_by, count = hard.outline(seed, number)
        if kind == "rare levels" or known_by == "max_size" or count > MOST_TERMS:
            continue
        problem = hard.problem(seed, number)
        prior, on_models = problem.options["prior"], problem.options["model_prior"]
        if prior == priors.Normal(1) and len(problem.y) <= MOST_ROWS:
            given = {"X": problem.X / problem.X.std(axis=0), "y": problem.y / problem.y.std()}
            given |= {"scale": None, "prob": getattr(on_models, "prob", None)}
            yield problem.kind, given, problem.truth


def survey(part: str, seed: int, count: int) -> list[str]:
    """Run some problems, print how each went, and return their states."""
    problems = of_hard(seed) if part == "hard" else of_family(part, seed)
    kernel = ODAGibbs(NUTS(functools.partial(model, "gaussian" if part == "hard" else part)))
    options = {"num_chains": 4, "progress_bar": False, "jit_model_args": True}
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, chain_method="vectorized", **options)
    states = []
    for number, (kind, given, truth) in zip(range(count), problems, strict=False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mcmc.run(jax.random.key(number), **given)
            table = inclusion(mcmc, tolerance=TOLERANCE)
        gaps = np.abs(table["probability"] - truth)
        off = np.any((gaps > MOST_GAP) & (gaps > MOST_ERRORS * np.hypot(table["se"], 0.002)))
        converged, reasons = table.attrs["converged"], table.attrs["problems"]
        states.append("unconverged" if not converged else "WRONG" if off else "converged")
        about = f"{part} {number}, {kind}, {len(truth)} terms: {states[-1]}"
        print(about, f"largest gap {gaps.max():.3f}", *reasons, sep="; ", flush=True)
    return states


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*FAMILIES, "hard"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=8)
    given = parser.parse_args()
    describe_machine()
    states = [state for part in given.parts for state in survey(part, given.seed, given.count)]
    wrong = states.count("WRONG")
    print(
        f"{len(states)} problems; {len(states) - states.count('unconverged')} converged. "
        f"Wrong: {wrong}, target 0 {verdict(not wrong)}"
    )
    return not wrong


if __name__ == "__main__":
    sys.exit(not main())
