"""The expected-posterior prior: speed on prostate, memory on crime, and leave-one-out scores."""

import itertools
import sys
import time
from typing import Any

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

import bvsjax as bvs
from benchmarks import common

TARGET, MOST_MEGABYTES, DRAWS = 200, 1000, 1000
PRIOR = bvs.priors.ExpectedPosterior(100)
CRIME = """
from benchmarks import common, expected
post, seconds = common.timed_fit(common.load("crime"), prior=expected.PRIOR, method="exact")
post.summary()
print(f"crime: {post.diagnostics.num_models:,} models by 100 samples in {seconds:.1f} s")
"""


def log_marginal(design: np.ndarray, squares: np.ndarray | float) -> np.ndarray:
    """The paper's (4), without the constant that cancels."""
    half = (design.shape[0] - design.shape[1]) / 2
    volume = np.linalg.slogdet(design.T @ design)[1] / 2
    return special.gammaln(half) - half * np.log(np.pi * squares) - volume


def as_printed(
    Z: np.ndarray, y: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The logs of the terms of (12), from its four Student densities (9) and (10)."""

    def predictive(seen: np.ndarray, values: np.ndarray, new: np.ndarray) -> tuple:
        """For each column of `values`: the law's freedom, mean and scale; and its shape's root."""
        inverse, freedom = np.linalg.inv(seen.T @ seen), seen.shape[0] - seen.shape[1]
        coef = inverse @ seen.T @ values
        scale = np.sum((values - seen @ coef) ** 2, axis=0) / freedom
        return (
            freedom,
            new @ coef,
            scale,
            np.linalg.cholesky(np.eye(len(new)) + new @ inverse @ new.T),
        )

    def log_density(values: np.ndarray, law: tuple) -> np.ndarray:
        (freedom, mean, scale, root), size = law, len(values)
        squares = np.sum((np.linalg.inv(root) @ (values - mean)) ** 2, axis=0) / scale
        constant = special.gammaln((freedom + size) / 2) - special.gammaln(freedom / 2)
        constant -= size / 2 * np.log(freedom * np.pi * scale) + np.log(np.diagonal(root)).sum()
        return constant - (freedom + size) / 2 * np.log1p(squares / freedom)

    y, one = y[:, None], Z[:, :1]
    freedom, mean, scale, root = law = predictive(Z, y, Z[rows])
    spread = np.sqrt(scale * freedom / rng.chisquare(freedom, DRAWS))
    imagined = mean + spread * (root @ rng.standard_normal((len(rows), DRAWS)))
    model = log_density(y, predictive(Z[rows], imagined, Z)) - log_density(imagined, law)
    null = log_density(y, predictive(one[rows], imagined, one))
    return model - null + log_density(imagined, predictive(one, y, one[rows]))


def simplified(
    Z: np.ndarray, y: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The same terms after Bayes's theorem has cancelled every matrix that is n by n."""
    inverse, star, m = np.linalg.inv(Z.T @ Z), Z[rows], len(rows)
    squares = y @ y - y @ Z @ (coef := inverse @ (Z.T @ y))
    root = np.linalg.cholesky(np.eye(m) + star @ inverse @ star.T)
    sigma = np.sqrt(squares / rng.chisquare(len(y) - Z.shape[1], DRAWS))
    imagined = (star @ coef)[:, None] + sigma * (root @ rng.standard_normal((m, DRAWS)))
    left = imagined - star @ np.linalg.solve(star.T @ star, star.T) @ imagined
    logs = log_marginal(Z, squares) - log_marginal(Z[:, :1], len(y) * y.var())
    logs += log_marginal(star[:, :1], m * imagined.var(axis=0))
    return logs - log_marginal(star, np.sum(left**2, axis=0))


def numpy_loop(
    terms: Any, X: np.ndarray, y: np.ndarray, samples: np.ndarray
) -> tuple[float, np.ndarray]:
    """Seconds, and inclusion by sample."""
    rng, began = np.random.default_rng(0), time.perf_counter()
    models = np.array(list(itertools.product([False, True], repeat=X.shape[1])))
    logs = np.empty((len(models), len(samples)))
    for row, model in enumerate(models):
        Z = np.insert(X[:, model], 0, 1, axis=1)
        for column, rows in enumerate(samples):
            values = terms(Z, y, rows, rng)
            logs[row, column] = values.max() + np.log(np.mean(np.exp(values - values.max())))
    return time.perf_counter() - began, special.softmax(logs, axis=0).T @ models


def speed(data: common.Data) -> bool:
    """A whole fit against each loop, with the better of one BLAS thread and two."""
    post, first = common.timed_fit(data, prior=PRIOR)
    spread, loops = post.spread(), {}
    ours = min(common.timed_fit(data, prior=PRIOR)[1] for _ in range(10))
    for terms in (as_printed, simplified):
        trials = {}
        for threads in (1, 2):
            with threadpool_limits(threads):
                trials[threads] = numpy_loop(terms, *data, spread.rows[:2])[0]
        with threadpool_limits(min(trials, key=trials.get)):
            loops[terms.__name__] = numpy_loop(terms, *data, spread.rows)

    # The truth is the same integral with four times the nodes.
    expected = post._found.expected
    models = np.array(list(itertools.product([False, True], repeat=data[0].shape[1])))
    reach = np.arccosh(expected.rule.share.min() ** -0.5) + 2
    expected.rule = expected._rule(reach, 4 * len(expected.rule.share))
    truth = special.softmax(expected.integrate(models), axis=0).T @ models
    error = np.abs(spread.inclusion_by_sample.to_numpy() - truth).max()
    print(f"prostate: bvsjax {ours:.3f} s (first call {first:.2f} s), largest error {error:.1g}")
    for name, (seconds, estimates) in loops.items():
        theirs = np.abs(estimates - truth).max()
        print(f"  {name}: {seconds:.1f} s, ratio {seconds / ours:.0f}, largest error {theirs:.1g}")
    seconds, estimates = loops["as_printed"]
    met = seconds / ours >= TARGET and error < np.abs(estimates - truth).max()
    print(f"  target {TARGET} {common.verdict(met)}")
    return met


def scores(name: str, data: common.Data) -> None:
    """Leave-one-out log scores, to set beside those of the paper's §6."""
    result = common.timed_fit(data, prior=PRIOR)[0].leave_one_out()
    each, g = result.by_sample, common.timed_fit(data, prior=bvs.priors.GPrior())[0]
    print(
        f"{name}: leave-one-out {result.score:.2f}; by sample {each.min():.1f} to "
        f"{each.max():.1f}, mean {each.mean():.1f}, sd {each.std():.2f}; "
        f"g = n {g.leave_one_out().score:.1f}"
    )


def main() -> int:
    common.describe_machine()
    peak, prostate = common.peak_megabytes(CRIME), common.load("prostate")
    met = peak < MOST_MEGABYTES
    print(f"crime: peak {peak:.0f} MB; target {MOST_MEGABYTES} {common.verdict(met)}")
    for name, data in (("Hald", common.load("hald")), ("prostate", prostate)):
        if data is not None:
            scores(name, data)
    return int(not ((prostate is None or speed(prostate)) and met))


if __name__ == "__main__":
    sys.exit(main())
