"""Every sampler and estimator at equal time, and efficiency against the number of chains.

    python -m benchmarks.samplers

The first part repeats Table 1 of Ghosh and Clyde (2011) on their Nott-Kohn design, with runs of a
fraction of a second in place of their minute. Warm-up counts towards the time.
"""

import numpy as np

import bvsjax as bvs
from benchmarks.common import Data, describe_machine, load, timed_fit

SECONDS, REPLICATES, CHAINS = 0.15, 20, 64
ESTIMATORS = ("frequency", "rao_blackwell", "renormalised")
# The paper's short runs: errors of inclusion (x 100) and of model probabilities (x 10^4).
PUBLISHED = {
    ("oda", "frequency"): (1.28, 0.83),
    ("oda", "rao_blackwell"): (1.11, 0.39),
    ("oda", "renormalised"): (2.43, 0.66),
    ("gibbs", "frequency"): (1.98, 2.32),
    ("gibbs", "renormalised"): (6.48, 3.22),
    ("metropolis", "frequency"): (2.03, 1.42),
    ("metropolis", "renormalised"): (3.02, 0.92),
}


def nott_kohn() -> Data:
    rng = np.random.default_rng(0)
    first = rng.normal(size=(50, 10))
    last = (first[:, :5] @ [0.3, 0.5, 0.7, 0.9, 1.1])[:, None] + rng.normal(size=(50, 5))
    X = np.hstack([first, last])
    return X, 4 + X[:, [0, 4, 6, 10, 12]] @ [2, -1, 1.5, 1, 0.5] + 2.5 * rng.normal(size=50)


def steps_in(seconds: float, data: Data, **options: object) -> int:
    """How many steps a compiled sampler takes in about that time."""
    timed_fit(data, num_warmup=0, num_samples=2, **options)
    steps = 200
    for _ in range(3):
        runs = [timed_fit(data, num_warmup=0, num_samples=steps, **options)[0] for _ in "ab"]
        steps = max(int(steps * seconds / min(post.diagnostics.seconds for post in runs)), 8)
    return steps


def table() -> None:
    data = nott_kohn()
    exact, _ = timed_fit(data, method="exact")
    truth = dict(exact.top_models(2**15)[["terms", "probability"]].to_numpy())
    squares = sum(value**2 for value in truth.values())
    for method in ("oda", "gibbs", "metropolis", "informed"):
        options = {"method": method, "num_chains": CHAINS}
        steps = steps_in(SECONDS, data, **options)
        options |= {"num_warmup": steps // 5, "num_samples": steps - steps // 5}
        errors = np.zeros((len(ESTIMATORS), 2))
        for seed in range(REPLICATES):
            post, _ = timed_fit(data, seed=seed, **options)
            for error, estimator in zip(errors, ESTIMATORS, strict=True):
                error[0] += np.mean((post.estimate_inclusion(estimator) - exact.inclusion) ** 2)
                # A model that was not visited counts as an estimate of 0.
                top = post.top_models(2**15, estimator)
                found, true = top["probability"], top["terms"].map(truth.get)
                error[1] += (squares + found @ (found - 2 * true)) / 2**15
        for error, estimator in zip(np.sqrt(errors / REPLICATES), ESTIMATORS, strict=True):
            print(
                f"{method}, {steps:,} steps, {estimator}: inclusion {100 * error[0]:.2f}, models "
                f"{1e4 * error[1]:.3f}; paper {PUBLISHED.get((method, estimator), '-')}"
            )


def curve() -> None:
    data, options = load("growth"), {"prior": bvs.priors.GPrior(), "method": "informed"}
    for chains in (1, 4, 16, 64, 256, 1024, 4096):
        warmup, samples = 500, max(2_000_000 // max(chains, 32), 1000)
        timed_fit(data, num_chains=chains, num_warmup=0, num_samples=2, **options)
        post, _ = timed_fit(
            data, num_chains=chains, num_warmup=warmup, num_samples=samples, **options
        )
        step = post.diagnostics.seconds / (warmup + samples)
        efficiency = 1 / (np.sum(post.inclusion_se**2) * step * samples)
        print(f"{chains} chains: efficiency {efficiency:,.0f}, {1e6 * step / chains:.2f} us a step")


if __name__ == "__main__":
    describe_machine()
    table()
    curve()
