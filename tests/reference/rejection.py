"""Exact joint draws under the heavy-tailed slabs, which have no closed form."""

import numpy as np
from scipy import special

# Prior draws of λ, where β ~ N(0, σ²/λ), from each slab's textbook construction.
MIXING = {
    "normal": lambda rng, size: np.ones(size),
    "student": lambda rng, size: rng.chisquare(4, size) / 4,
    "cauchy": lambda rng, size: rng.chisquare(1, size),
    "laplace": lambda rng, size: 1 / rng.exponential(2, size),
    "horseshoe": lambda rng, size: rng.standard_cauchy(size) ** -2,
}


def posterior_draws(X, y, slab, groups, always, prob, beta, noise, proposals, seed=0):
    """Exact joint draws under any slab, by rejection from the prior. X and y are standardised."""
    rng, (n, p) = np.random.default_rng(seed), X.shape
    chance = rng.beta(*beta, (proposals, 1)) if prob is None else np.full((proposals, 1), 0.5)
    included = rng.random((proposals, max(groups) + 1)) < (chance if prob is None else prob)
    included[:, list(always)] = True
    mixing = MIXING[slab](rng, (proposals, p))

    # With β = σ · width · u and u standard normal a priori, an excluded column has width 0.
    width = included[:, groups] / np.sqrt(mixing)
    root = np.linalg.cholesky(np.eye(p) + width[:, :, None] * (X.T @ X) * width[:, None, :])
    whitened = np.linalg.solve(root, (width * (y @ X))[:, :, None])
    rate = (y @ y - np.sum(whitened**2, axis=(1, 2))) / 2 + noise[1]
    shape = (n - 1) / 2 + noise[0]
    log_evidence = -np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1) - shape * np.log(rate)
    kept = rng.random(proposals) < np.exp(log_evidence - log_evidence.max())

    variance = rate[kept] / rng.gamma(shape, size=kept.sum())
    shifted = whitened[kept] + np.sqrt(variance)[:, None, None] * rng.normal(
        size=(kept.sum(), p, 1)
    )
    coef = width[kept] * np.linalg.solve(root[kept].transpose(0, 2, 1), shifted)[:, :, 0]
    return {
        "included": included[kept],
        "variance": variance,
        "shift": special.logit(chance[kept, 0]),
        "mixing": mixing[kept],
        "coef": coef,
    }
