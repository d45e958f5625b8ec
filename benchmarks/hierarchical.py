"""`ODAGibbs` against `DiscreteHMCGibbs` and a regularised horseshoe under NUTS, in each family.

    python -m benchmarks.hierarchical [FAMILY | known | sampled ...]

The model has random intercepts and 50 correlated predictors. Each sampler runs one chain in
float32, in a fresh process. The whole wait is its time to compile and warm up, plus that of as many
steps as would bring the largest error to 0.01. The horseshoe has no inclusion probabilities, so its
error is that of the chance that a coefficient exceeds 0.1 in size. The last two parts set the
block on even noise beside itself on noise with a range of 100, whose pattern is known or sampled.
"""

import json
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

from benchmarks.common import describe_machine, verdict
from bvsjax.numpyro import ODAGibbs, regression

TARGET, MOST_SLOWING, ERROR = 100, 3, 0.01
ROWS, COLUMNS, GROUPS, PROB = 200, 50, 8, 0.2
WARMUP, BATCHES = 500, 40
STEPS = {"block": 4000, "discrete": 12_000, "horseshoe": 2000}
FAMILIES = "gaussian", "logistic", "probit", "poisson", "negative_binomial"

rng = np.random.default_rng(0)
GROUP = np.arange(ROWS) % GROUPS
X = rng.normal(size=(ROWS, COLUMNS)) + 0.6 * rng.normal(size=(ROWS, 1))
X = (X - X.mean(axis=0)) / X.std(axis=0)
ETA = X[:, :6] @ [1, -0.6, 0.4, -0.3, 0.25, -0.2] + rng.normal(size=GROUPS)[GROUP]
NOISE = rng.normal(size=ROWS)
TREND = rng.permutation(np.linspace(-0.5, 0.5, ROWS))
RESPONSES = {
    "gaussian": ETA + NOISE,
    "logistic": 1.0 * (ETA + rng.logistic(size=ROWS) > 0),
    "probit": 1.0 * (ETA + NOISE > 0),
    "poisson": rng.poisson(np.exp(ETA / 2)),
    "negative_binomial": rng.poisson(np.exp(ETA / 2) * rng.gamma(3, 1 / 3, ROWS)),
}


def others(family: str) -> tuple[Any, dict[str, Any]]:
    offset = numpyro.sample("effect", dist.Normal().expand([GROUPS]))[GROUP]
    name = {"gaussian": "noise_scale", "negative_binomial": "dispersion"}.get(family)
    return offset, {name: numpyro.sample(name, dist.HalfNormal(2.0))} if name else {}


def observe(family: str, eta: Any, noise_scale: Any = None, dispersion: Any = None) -> None:
    if family == "probit":  # which NumPyro lacks. This form is safe in the tails, and the quickest
        numpyro.factor("y", jax.scipy.special.log_ndtr((2 * RESPONSES[family] - 1) * eta).sum())
        return
    laws = {
        "gaussian": lambda: dist.Normal(eta, noise_scale),
        "logistic": lambda: dist.BernoulliLogits(eta),
        "poisson": lambda: dist.Poisson(jnp.exp(eta)),
        "negative_binomial": lambda: dist.NegativeBinomial2(jnp.exp(eta), 1 / dispersion),
    }
    numpyro.sample("y", laws[family](), obs=RESPONSES[family])


def block(family: str) -> None:
    if family in FAMILIES:
        offset, spread = others(family)
        regression("beta", X, RESPONSES[family], family=family, offset=offset, prob=PROB, **spread)
        return
    (offset, spread), (kind, ratio) = others("gaussian"), family.split()
    # The deviations run evenly in logs over that ratio, and hold as much information as 1 would.
    truth = float(ratio) ** TREND * np.sqrt(np.mean(float(ratio) ** (-2 * TREND)))
    pattern = truth
    if kind == "sampled":
        pattern = jnp.exp(numpyro.sample("slope", dist.Normal(0, 5)) * TREND)
    noise = spread["noise_scale"] * pattern
    regression("beta", X, ETA + truth * NOISE, offset=offset, noise_scale=noise, prob=PROB)


def discrete(family: str) -> None:
    offset, spread = others(family)
    with numpyro.plate("terms", COLUMNS):
        included = numpyro.sample("included", dist.Bernoulli(PROB))
        coef = numpyro.sample("coef", dist.Normal())
    observe(family, offset + X @ (included * coef), **spread)


def horseshoe(family: str) -> None:
    """The prior of Piironen and Vehtari (2017), not centred, with a slab of deviation 1."""
    offset, spread = others(family)
    overall = numpyro.sample("overall", dist.HalfCauchy(PROB / (1 - PROB) / ROWS**0.5))
    with numpyro.plate("terms", COLUMNS):
        width = overall * numpyro.sample("local", dist.HalfCauchy(1.0))
        coef = numpyro.sample("standard", dist.Normal()) * width / jnp.sqrt(1 + width**2)
    observe(family, offset + X @ numpyro.deterministic("coef", coef), **spread)


def measure(sampler: str, family: str) -> dict[str, Any]:
    """Time a first run of `MCMC`, which compiles and warms up, and then a long one by itself."""
    kernel, read = {
        "block": (ODAGibbs(NUTS(block)), lambda draws: draws["beta_inclusion"]),
        # Of its two updates, this is the more efficient here.
        "discrete": (DiscreteHMCGibbs(NUTS(discrete), modified=True), lambda d: d["included"]),
        "horseshoe": (NUTS(horseshoe), lambda draws: jnp.abs(draws["coef"]) > 0.1),
    }[sampler]
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=1, progress_bar=False)
    began = time.perf_counter()
    mcmc.run(jax.random.key(0), family)
    jax.block_until_ready(mcmc.get_samples())
    set_up, steps = time.perf_counter() - began, STEPS[sampler]

    def advance(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (family,), {})
        return state, read(kernel.postprocess_fn((family,), {})(state.z))

    run = jax.jit(lambda state: jax.lax.scan(advance, state, length=steps)[1])
    run, began = run.lower(mcmc.last_state).compile(), time.perf_counter()
    values = np.asarray(run(mcmc.last_state), float)
    step = (time.perf_counter() - began) / steps
    means = values.reshape(BATCHES, -1, COLUMNS).mean(axis=1)
    variances = means.var(axis=0, ddof=1) * steps / BATCHES
    return {
        "step": step,
        "efficiency": 1 / (variances.sum() * step),
        "set_up": set_up,
        "wait": set_up + step * variances.max() / ERROR**2,
        "estimate": means.mean(axis=0).tolist(),
    }


def apart(sampler: str, family: str) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.hierarchical", "--one", sampler, family]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    print(
        f"{family}, {sampler}: {1e6 * found['step']:,.0f} µs a step; efficiency "
        f"{found['efficiency']:,.1f}; set-up {found['set_up']:.1f} s; wait {found['wait']:.1f} s",
        flush=True,
    )
    return found


def against_peers(family: str) -> bool:
    ours, theirs, continuous = (apart(sampler, family) for sampler in STEPS)
    ratio = ours["efficiency"] / theirs["efficiency"]
    soonest = ours["wait"] < min(theirs["wait"], continuous["wait"])
    gap = np.abs(np.subtract(ours["estimate"], theirs["estimate"])).max()
    print(
        f"  ratio {ratio:,.0f}, target {TARGET} {verdict(ratio >= TARGET)}; shortest wait "
        f"{verdict(soonest)}; the probabilities differ by at most {gap:.3f}"
    )
    return ratio >= TARGET and soonest


def against_even_noise(kind: str) -> bool:
    even, uneven = (apart("block", f"{kind} {ratio}")["efficiency"] for ratio in (1, 100))
    slowing = even / uneven
    print(f"  slowed {slowing:.1f} times, target {MOST_SLOWING} {verdict(slowing <= MOST_SLOWING)}")
    return slowing <= MOST_SLOWING


if __name__ == "__main__":
    assert not jax.config.read("jax_enable_x64")  # NumPyro's default, and its quicker
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*sys.argv[2:])))
        sys.exit()
    describe_machine()
    parts = sys.argv[1:] or [*FAMILIES, "known", "sampled"]
    met = [(against_peers if part in FAMILIES else against_even_noise)(part) for part in parts]
    sys.exit(not all(met))
