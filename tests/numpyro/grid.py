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


def known_noise(X, y, noise, scale=1.0, prob=0.5, groups=None):
    """Inclusion and mean coefficients by least squares on the prior's rows, at any conditioning."""
    groups = np.arange(X.shape[1]) if groups is None else np.asarray(groups)
    models = np.array(list(itertools.product([False, True], repeat=groups.max() + 1)))
    design, logs = (X * scale) / np.reshape(noise, (-1, 1)), []
    coef = np.zeros((len(models), X.shape[1]))
    for number, model in enumerate(models):
        count = (inside := model[groups]).sum()
        top = np.column_stack([design[:, inside], y / noise])
        upper = np.linalg.qr(np.vstack([top, np.eye(count, count + 1)]), "r")
        volume = np.log(np.abs(np.diagonal(upper)[:-1])).sum()
        logs.append(stats.bernoulli.logpmf(model, prob).sum() - volume - upper[-1, -1] ** 2 / 2)
        coef[number, inside] = np.linalg.solve(upper[:-1, :-1], upper[:-1, -1])
    mass = special.softmax(logs)
    return mass @ models, mass @ coef * scale


LIKELIHOODS = {
    "probit": lambda y, eta: special.log_ndtr((2 * y - 1) * eta),
    "logistic": lambda y, eta, trials=1: y * eta - trials * np.logaddexp(0, eta),
    "poisson": lambda y, eta: y * eta - np.exp(eta),
    "negative_binomial": lambda y, eta, dispersion: (
        y * eta - (y + 1 / dispersion) * np.log1p(dispersion * np.exp(eta))
    ),
}


def general(family, X, y, scale, prob, level_scale, **extra):
    """The same for two columns and a normal intercept, with that intercept's mean."""
    axis = np.linspace(-4.5, 4.5, 91)
    level, *coef = (part.ravel() for part in np.meshgrid(axis * level_scale, *[axis * scale] * 2))
    coef, masses, means = np.array(coef), [], []
    prior = stats.norm.logpdf(level, 0, level_scale) + stats.norm.logpdf(coef, 0, scale).sum(axis=0)
    models = np.array(list(itertools.product([False, True], repeat=2)))
    for model in models:
        eta = level[:, None] + (effects := coef * model[:, None]).T @ X.T
        weight = np.exp(prior + LIKELIHOODS[family](y, eta, **extra).sum(axis=1))
        masses.append(weight.sum() * stats.bernoulli.pmf(model, prob).prod())
        means.append(np.vstack([effects, level]) @ weight / weight.sum())
    mass = np.array(masses) / sum(masses)
    return mass @ models, (mass @ means)[:2], (mass @ means)[2]
