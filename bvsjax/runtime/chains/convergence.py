"""Estimates, Monte Carlo errors and the verdict, from the sums of replicates.

Many short chains shrink variance but not warm-up bias, so a small error proves nothing alone.
Chains therefore start in superchains that share a state (Margossian et al. 2022), and the
verdict asks separately whether the starts have been forgotten.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.numerics.arrays import Floats, Marks
from bvsjax.runtime.chains.replicates import Replicates, Sums

MOST_RHAT = 1.01
# The chance that either significance test fails a stationary run, over all quantities.
FALSE_ALARM = 0.001
# With fewer chains than this, stretches of a chain stand in as replicates.
LEAST_REPLICATES = 32
LEAST_CHAINS = 4
_LEAST_AUTOCORRELATION_TIMES = 10
# An indicator's variance below this is too small to matter; so is a coefficient's, in proportion.
_VARIANCE_FLOOR = 1e-4
# A rare term's coefficient is a few spikes, which no test of significance can judge. So its
# variance is taken as at least this share of the largest one, in deciding what is material.
_LEAST_SHARE = 0.1
# A chain has moved on a term if its own estimate changes by this much between the halves of a run.
_MOVED, _LEAST_MOVERS = 0.02, 10

DRIFT = "the estimates drift between the first and second halves of the run"
SHORT = "the chains are too short for the rate at which they move"
_PARAMETERS = {"level": "the intercept", "variance": "the dispersion"}


class Estimates(NamedTuple):
    """Posterior moments of some quantities, and how far to trust them."""

    mean: Floats
    sd: Floats
    se: Floats  # Monte Carlo error of the mean
    ess: Floats
    rhat: Floats


class Assessment(NamedTuple):
    """Everything that one stretch of sampling says."""

    inclusion: Estimates
    coef: Estimates | None
    frequency: Floats
    size_distribution: Floats
    rhat: float  # the largest, over every quantity that is monitored
    unmixed: tuple[str, ...]  # signs that the chains are not yet stationary
    imprecise: tuple[str, ...]  # signs that they are, but have not run for long enough


def least_batches(num_chains: int) -> int:
    """Return an even number of stretches that gives enough replicates."""
    return 2 * -(-LEAST_REPLICATES // (2 * num_chains))


def standard_error(sums: Floats, weights: Floats) -> Floats:
    """Return the error of Σ sums / Σ weights, where the rows are independent replicates."""
    count = len(weights)
    return np.sqrt(np.sum(_residuals(sums, weights) ** 2, axis=0) * count / max(count - 1, 1))


def assess(
    batches: list[Sums],
    replicates: Replicates,
    num_warmup: int,
    num_samples: int,
    tolerance: float,
    width: int = 1,
    uncertain: Marks | bool = False,
) -> Assessment:
    """Judge consecutive stretches of every chain, `num_samples` steps in all.

    Each chain is `width` chains side by side. `uncertain` marks the terms that the prior is known
    to leave open, whose errors must allow for models that the run has not seen.
    """
    weights = np.stack([batch["weight"] for batch in batches])

    def average(name: str) -> Floats:
        return np.sum([batch[name].sum(axis=0) for batch in batches], axis=0) / weights.sum()

    size_distribution = average("size")
    parameters = [name for name in _PARAMETERS if all(name in batch for batch in batches)]
    sums, variance, unit = _monitored(batches, average, parameters)
    # Both are added up in the same order, so that a term in every draw gets exactly 1.
    mean = sums.sum(axis=(0, 1)) / weights.cumsum()[-1]
    num_terms, num_chains = size_distribution.size - 1, replicates.num_chains
    floor = _VARIANCE_FLOOR * np.ones_like(variance)
    coefs = slice(num_terms + 1, variance.size - len(parameters))
    floor[coefs] *= 4 * variance[coefs].max(initial=0) + np.finfo(float).tiny ** 0.5
    # A coefficient that is surely not 0 has an interval of its own, however narrow beside others.
    own = _VARIANCE_FLOOR * variance + 1e-12 * mean**2
    floor[coefs] = np.where(mean**2 > 4 * variance, np.minimum(floor, own), floor)[coefs]
    floor[coefs.stop :] *= unit[coefs.stop :] ** 2
    material = tolerance * unit

    by_chain = sums.sum(axis=0), weights.sum(axis=0)
    by_batch = sums.reshape(weights.size, -1), weights.ravel()
    se, span = standard_error(*by_chain), num_warmup + num_samples
    if num_chains < LEAST_REPLICATES:
        # Stretches are replicates only if each is long, and few chains can still disagree.
        se, span = standard_error(*by_batch), num_samples // len(batches)
    if weights.size == 1:
        se = np.sqrt(variance)
    compared = by_chain if num_chains > 1 else by_batch
    starts = _compare_starts(compared[0], compared[1], replicates.num_superchains)
    remembered = starts.differ & (np.sqrt(starts.excess) > material)
    # The posterior variance holds the superchains' spread too, with divisor K rather than K − 1.
    within = np.maximum(variance - (starts.between - starts.se**2), 0)
    rhat = np.sqrt(1 + starts.between / (within + floor))
    se = np.where(remembered | (rhat > MOST_RHAT), np.maximum(se, starts.se), se)
    draws = num_chains * num_samples * width
    ess = (variance + floor) / (se**2 + floor / draws)

    # Near 0 or 1 an estimate rests on a few visits to rare models, and the spread of the chains
    # cannot show the visits that did not happen. One is worth about one effective draw, and as in
    # a score interval for a count, four are added to the variance.
    unseen = 2 / min(ess[: num_terms + 1].min(), draws)
    # Such a model could lack any term, but could hold only a few of many improbable ones.
    chance = mean[:num_terms]
    share = np.minimum((chance / unseen) ** 2 + (chance.sum() + 1) / num_terms, 1)
    se[:num_terms] = np.hypot(se[:num_terms], min(unseen, 0.5) * np.sqrt(share) * uncertain)

    def naming(failed: Marks) -> str:
        names = itertools.compress(parameters, failed[coefs.stop :])
        named = " and ".join(_PARAMETERS[name] for name in names)
        return named and f" ({'also ' * bool(failed[: coefs.stop].any())}for {named})"

    unmixed, imprecise = [], []
    if remembered.any():
        unmixed.append(f"the chains still depend on where they started{naming(remembered)}")
    if np.any(drifting := _drift(sums, weights, num_terms, num_chains) > material):
        unmixed.append(DRIFT + naming(drifting))
    if span < _LEAST_AUTOCORRELATION_TIMES * draws / ess.min():
        unmixed.append(SHORT)
    if not rhat.max() <= MOST_RHAT:
        named = naming(rhat > MOST_RHAT)
        imprecise.append(f"nested R-hat is {rhat.max():.3f}, above {MOST_RHAT}{named}")
    imprecise += _too_large(se[:num_terms], tolerance)

    columns = (mean, np.sqrt(variance), se, ess, rhat)
    inclusion = Estimates(*(column[:num_terms] for column in columns))
    coef = Estimates(*(column[coefs] for column in columns))
    inclusion = inclusion._replace(mean=np.clip(inclusion.mean, 0, 1))
    estimates = inclusion, coef if coef.mean.size else None, average("frequency"), size_distribution
    return Assessment(*estimates, float(rhat.max()), tuple(unmixed), tuple(imprecise))


def widened(found: Assessment, doubt: Floats, tolerance: float) -> Assessment:
    """Widen the errors to allow for a further doubt about each inclusion probability."""
    se = np.hypot(found.inclusion.se, doubt)
    imprecise = found.imprecise or _too_large(se, tolerance)
    return found._replace(inclusion=found.inclusion._replace(se=se), imprecise=imprecise)


def _too_large(se: Floats, tolerance: float) -> tuple[str, ...]:
    text = f"the largest Monte Carlo error is {se.max():.2g}, above the tolerance of {tolerance:g}"
    return () if se.max() <= tolerance else (text,)


def _monitored(
    batches: list[Sums], average: Callable[[str], Floats], parameters: list[str]
) -> tuple[Floats, Floats, Floats]:
    """Return sums by (batch, chain, quantity), posterior variances, and the unit of `tolerance`.

    The quantities are the inclusion probabilities, the model's size, the coefficients and any
    other parameters. An indicator's deviation is at most 1/2, so for the others the unit is twice
    their deviation.
    """
    inclusion, by_size = np.clip(average("inclusion"), 0, 1), average("size")
    sizes = np.arange(by_size.size)
    size_variance = by_size @ (sizes - by_size @ sizes) ** 2
    variances = [inclusion * (1 - inclusion), np.array([size_variance])]
    parts = [[b["inclusion"], b["inclusion"].sum(axis=1, keepdims=True)] for b in batches]
    if "coef" in batches[0]:
        variances.append(np.maximum(average("coef_square") - average("coef") ** 2, 0))
        parts = [[*part, batch["coef"]] for part, batch in zip(parts, batches, strict=True)]
    variance = np.concatenate(variances)
    unit = 2 * np.sqrt(np.maximum(variance, _LEAST_SHARE * variances[-1].max()))
    unit[: inclusion.size], unit[inclusion.size] = 1, max(2 * np.sqrt(size_variance), 1)
    for name in parameters:
        # One that is constant, as in a family with no dispersion, still varies by its rounding.
        own = np.maximum(average(f"{name}_square") - average(name) ** 2, 0)
        variance, unit = np.append(variance, own), np.append(unit, 2 * np.sqrt(own + 1e-10))
        parts = [[*part, batch[name]] for part, batch in zip(parts, batches, strict=True)]
    return np.stack([np.hstack(part) for part in parts]), variance, unit


class _Starts(NamedTuple):
    se: Floats  # the error if superchains are the replicates
    between: Floats  # variance of the superchains' means
    excess: Floats  # the part of it that chance does not explain
    differ: Marks  # whether that part is significant


def _compare_starts(sums: Floats, weights: Floats, most_groups: int) -> _Starts:
    """Compare the superchains by a one-way analysis of variance of their replicates."""
    group = np.arange(len(weights)) % most_groups
    num_chains, num_groups = len(weights), int(group.max()) + 1
    group_sums = np.stack([sums[group == k].sum(axis=0) for k in range(num_groups)])
    group_weights = np.bincount(group, weights).astype(float)
    se = standard_error(group_sums, group_weights)
    between = num_groups * se**2
    if num_chains < 2 * num_groups:
        return _Starts(se, between, 0 * between, np.zeros(se.shape, bool))
    expected = (group_sums / group_weights[:, None])[group] * weights[:, None]
    freedom = num_chains - num_groups
    within = np.sum((sums - expected) ** 2, axis=0) / weights.sum() ** 2 * num_chains / freedom
    critical = special.fdtri(num_groups - 1, freedom, 1 - FALSE_ALARM / se.size)
    excess = num_groups * np.maximum(se**2 - within, 0)
    return _Starts(se, between, excess, se**2 > critical * within)


def _drift(sums: Floats, weights: Floats, num_terms: int, num_chains: int) -> Floats:
    """Return the change between the halves of the run, or 0 where chance explains it."""
    half = len(weights) // 2
    if half == 0 or weights.shape[1] < LEAST_CHAINS:
        return np.zeros(sums.shape[-1])
    early = sums[:half].sum(axis=0), weights[:half].sum(axis=0)
    late = sums[half:].sum(axis=0), weights[half:].sum(axis=0)
    change = np.abs(late[0].sum(axis=0) / late[1].sum() - early[0].sum(axis=0) / early[1].sum())
    # Pairing by chain cancels whatever a slow chain carries from one half to the other.
    paired, count = _residuals(*late) - _residuals(*early), weights.shape[1]
    error = np.sqrt(np.sum(paired**2, axis=0) * count / (count - 1))
    critical = special.stdtrit(count - 1, 1 - FALSE_ALARM / (2 * change.size))
    significant = change > critical * error
    # Chains that were stuck and got free all move one way, which a sign test sees sooner.
    own = (late[0] / late[1][:, None] - early[0] / early[1][:, None])[:, :num_terms]
    least = _MOVED * count / num_chains
    up, down = np.sum(own > least, axis=0), np.sum(own < -least, axis=0)
    tested = up + down >= _LEAST_MOVERS
    chance = 2 * special.bdtr(np.minimum(up, down), up + down, 0.5) * tested.sum()
    significant[:num_terms] |= tested & (chance < FALSE_ALARM / 10)
    return np.where(significant, change, 0)


def _residuals(sums: Floats, weights: Floats) -> Floats:
    total = weights.sum()
    return (sums - np.multiply.outer(weights, sums.sum(axis=0) / total)) / total
