"""Exact posteriors of small NumPyro models: every model, and a grid over the other sites."""

import itertools

import numpy as np
from scipy import special, stats


def gaussian(X, y, points, groups=None):
    """Inclusion, mean coefficients, and each point's probability.

    A point is (log prior, the rows' other covariance, each column's slab scale, prob).
    """
    groups = np.arange(X.shape[1]) if groups is None else np.asarray(groups)
    models = np.array(list(itertools.product([False, True], repeat=groups.max() + 1)))
    logs, coef = [], []
    for log_prior, covariance, scale, prob in points:
        variance = models[:, groups] * np.square(scale)
        total = covariance + (X * variance[:, None]) @ X.T
        solved = np.linalg.solve(total, np.broadcast_to(y, (len(models), len(y)))[..., None])[
            ..., 0
        ]
        evidence = -(np.linalg.slogdet(total)[1] + solved @ y) / 2
        logs.append(log_prior + evidence + stats.bernoulli.logpmf(models, prob).sum(axis=1))
        coef.append(variance * (solved @ X))
    mass = special.softmax(logs)
    return mass.sum(axis=0) @ models, np.einsum("gm,gmp->p", mass, coef), mass.sum(axis=1)


def probit(X, y, scale, prob, level_scale):
    """The same for two columns and a normal intercept, with that intercept's mean."""
    axis = np.linspace(-4, 4, 49)
    level, *coef = (part.ravel() for part in np.meshgrid(axis, axis, axis))
    coef, masses, means = np.array(coef), [], []
    prior = stats.norm.logpdf(level, 0, level_scale) + stats.norm.logpdf(coef, 0, scale).sum(axis=0)
    models = np.array(list(itertools.product([False, True], repeat=2)))
    for model in models:
        eta = level + X @ (effects := coef * model[:, None])
        weight = np.exp(prior + special.log_ndtr((2 * y - 1)[:, None] * eta).sum(axis=0))
        masses.append(weight.sum() * stats.bernoulli.pmf(model, prob).prod())
        means.append(np.vstack([effects, level]) @ weight / weight.sum())
    mass = np.array(masses) / sum(masses)
    return mass @ models, (mass @ means)[:2], (mass @ means)[2]
