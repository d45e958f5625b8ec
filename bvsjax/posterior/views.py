"""The numbers behind the plots that need more than a member of `Posterior`."""

import dataclasses

import numpy as np
from scipy import special

from bvsjax.errors import InputError
from bvsjax.model.problem import Rows
from bvsjax.model.space import ModelSpace
from bvsjax.model.sufficient import Floats
from bvsjax.posterior.findings import Findings
from bvsjax.posterior.glm import FamilyPredictive
from bvsjax.runtime.convergence import superchains
from bvsjax.runtime.run import Run

_MOST_LISTED_TERMS, _MOST_UNEQUAL_TERMS, _MOST_TRACES = 16, 5000, 16


def prior_sizes(space: ModelSpace) -> tuple[Floats | None, str]:
    """The prior probability of each number of terms, if it can be had, and what to call it."""
    count, label = space.log_odds.size, "Prior"
    if (space.needs or space.custom is not None) and count <= _MOST_LISTED_TERMS:
        models = (np.arange(2**count)[:, None] >> np.arange(count)) & 1 > 0
        logs = space.log_prior(models)
        sizes = np.bincount(models.sum(axis=1), np.exp(logs - logs.max()), count + 1)
        return sizes / sizes.sum(), label
    odds = space.log_odds[space.free]
    if space.custom is not None or (odds.size > _MOST_UNEQUAL_TERMS and np.ptp(odds) > 0):
        return None, label
    size = np.arange(odds.size + 1)
    if odds.size and np.ptp(odds) > 0:
        logs = np.append(0, np.full(odds.size, -np.inf))
        for term in odds:
            logs[1:] = np.logaddexp(logs[1:], logs[:-1] + term)
    else:
        logs = np.append(0, np.cumsum(np.log((odds.size - size[:-1]) / size[1:]) + odds))
    logs += dataclasses.replace(space, needs=()).by_size()
    forced = int(np.sum(space.log_odds == np.inf))
    sizes = np.pad(np.exp(logs - logs.max()), (forced, count - forced - odds.size))
    return sizes / sizes.sum(), label + ", before heredity" * bool(space.needs)


def running_sizes(run: Run) -> tuple[Floats, Floats]:
    """Steps, and by (step, superchain) the mean size of the kept models up to each."""
    draws = run.draws
    size = (
        draws["models"].sum(axis=2).mean(axis=2)
        if "models" in draws
        else draws["included"].sum(axis=2)
    )
    group = superchains(run.num_chains, np.arange(run.num_chains))
    members = (group[:, None] == np.unique(group)[:_MOST_TRACES]).astype(float)
    weights = np.cumsum(draws["weight"] @ members, axis=0)
    means = np.cumsum((draws["weight"] * size) @ members, axis=0) / np.maximum(weights, 1e-300)
    return np.linspace(0, run.num_samples, len(means) + 1)[1:], means


def residuals(findings: Findings, rows: Rows) -> tuple[Floats, Floats]:
    """Fitted values, and residuals: plain, or outside the Gaussian family quantile residuals.

    Those are standard normal under the model, and are randomised for a discrete or censored
    response (Dunn and Smyth 1996).
    """
    predictive = findings.predictive
    fitted = predictive.linear(rows.X) + rows.offset
    if not isinstance(predictive, FamilyPredictive):
        return fitted, (rows.y - fitted) * np.sqrt(rows.weights / rows.weights.mean())
    family, dispersion = predictive.family, np.median(predictive.draws.sigma**2, keepdims=True)
    law, *arguments = family.distribution(fitted, rows.extra, dispersion)
    low, high = law.cdf(rows.y - family.discrete, *arguments), law.cdf(rows.y, *arguments)
    high = np.where(rows.extra > 0, 1, high) if family.extra == "censored" else high
    level = low + (high - low) * np.random.default_rng(0).random(len(low))
    return fitted, special.ndtri(np.clip(level, 1e-15, 1 - 1e-15))


def check_some(name: str, chosen: list[str]) -> list[str]:
    """Require something to plot."""
    if not chosen:
        raise InputError(f"{name} is empty, so there is nothing to plot.")
    return chosen
