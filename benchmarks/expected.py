"""The expected-posterior prior: speed on prostate, memory on crime, and leave-one-out scores."""

import itertools
import sys
import time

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


def numpy_loop(X: np.ndarray, y: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Inclusion by sample from estimator (12), in its cheapest form: no matrix is n by n."""
    rng, one = np.random.default_rng(0), np.ones((len(y), 1))
    models = np.array(list(itertools.product([False, True], repeat=X.shape[1])))
    logs, null = np.empty((len(models), len(samples))), log_marginal(one, len(y) * y.var())
    for row, model in enumerate(models):
        Z = np.hstack([one, X[:, model]])
        coef, (squares,), *_ = np.linalg.lstsq(Z, y)
        inverse, known = np.linalg.inv(Z.T @ Z), log_marginal(Z, squares) - null
        for column, rows in enumerate(samples):
            star, m = Z[rows], len(rows)
            root = np.linalg.cholesky(np.eye(m) + star @ inverse @ star.T)
            sigma = np.sqrt(squares / rng.chisquare(len(y) - Z.shape[1], DRAWS))
            imagined = (star @ coef)[:, None] + sigma * (root @ rng.standard_normal((m, DRAWS)))
            left = imagined - star @ np.linalg.solve(star.T @ star, star.T) @ imagined
            ratios = log_marginal(one[:m], m * imagined.var(axis=0))
            ratios -= log_marginal(star, np.sum(left**2, axis=0))
            top = ratios.max()
            logs[row, column] = known + top + np.log(np.mean(np.exp(ratios - top)))
    return special.softmax(logs, axis=0).T @ models


def speed(data: common.Data) -> bool:
    """A whole fit against the loop, which takes the better of one BLAS thread and two."""
    post, first = common.timed_fit(data, prior=PRIOR)
    spread, theirs = post.spread(), np.inf
    ours = min(common.timed_fit(data, prior=PRIOR)[1] for _ in range(10))
    for threads in (1, 2):
        with threadpool_limits(threads):
            began = time.perf_counter()
            estimates = numpy_loop(*data, spread.rows)
            theirs = min(theirs, time.perf_counter() - began)

    # The truth is the same integral with four times the nodes.
    expected = post._found.expected
    models = np.array(list(itertools.product([False, True], repeat=data[0].shape[1])))
    reach = np.arccosh(expected.rule.share.min() ** -0.5) + 2
    expected.rule = expected._rule(reach, 4 * len(expected.rule.share))
    truth = special.softmax(expected.integrate(models), axis=0).T @ models
    errors = [
        np.abs(found - truth).max() for found in (spread.inclusion_by_sample.to_numpy(), estimates)
    ]
    met = theirs / ours >= TARGET and errors[0] < errors[1]
    print(
        f"prostate: bvsjax {ours:.3f} s (first call {first:.2f} s), NumPy {theirs:.1f} s, ratio "
        f"{theirs / ours:.0f}; largest error in a sample's inclusion {errors[0]:.1g} against "
        f"{errors[1]:.1g}; target {TARGET} {common.verdict(met)}"
    )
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
