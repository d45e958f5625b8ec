"""The posterior by brute force. Shares no code with the package, and works from the rows."""

import itertools

import numpy as np
from scipy import optimize, special, stats


class Exact:
    """Every model under the Normal slab, as least squares with the prior as extra rows."""

    def __init__(
        self,
        X,
        y,
        precision=1.0,
        prob=None,
        beta=(1, 1),
        noise=(0, 0),
        groups=None,
        always=(),
        weights=None,
        standardize=True,
    ):
        X, y = np.asarray(X, float), np.asarray(y, float)
        n, p = X.shape
        w = np.ones(n) if weights is None else np.asarray(weights, float)
        groups = np.arange(p) if groups is None else np.asarray(groups)
        self.centre = np.average(X, axis=0, weights=w)
        spread = np.sqrt(w @ (X - self.centre) ** 2 / n) if standardize else np.ones(p)
        design = np.column_stack([np.ones(n), X - self.centre]) * np.sqrt(w)[:, None]
        penalty = np.diag(np.append(0, np.sqrt(precision) * spread))
        target = np.append(y * np.sqrt(w), np.zeros(p + 1))
        self.freedom = n - 1 + 2 * noise[0]

        num_terms = groups.max() + 1
        free = np.setdiff1d(np.arange(num_terms), always)
        self.models = np.ones((2**free.size, num_terms), bool)
        self.models[:, free] = list(itertools.product([False, True], repeat=free.size))
        self.location = np.zeros((len(self.models), p + 1))
        self.shape = np.zeros((len(self.models), p + 1, p + 1))
        self.variance, log_post = np.zeros((2, len(self.models)))
        for m, model in enumerate(self.models):
            used = np.append(True, model[groups])
            stacked = np.vstack([design, penalty])[:, used]
            q, r = np.linalg.qr(stacked)
            inverse = np.linalg.inv(r)
            self.location[m, used] = inverse @ (q.T @ target)
            squares = np.sum((target - stacked @ self.location[m, used]) ** 2) + 2 * noise[1]
            self.variance[m] = squares / self.freedom
            self.shape[m][np.ix_(used, used)] = self.variance[m] * inverse @ inverse.T
            log_post[m] = (
                np.log(np.diag(penalty)[used][1:]).sum()
                - np.log(np.abs(np.diag(r))).sum()
                - self.freedom / 2 * np.log(squares)
            )
        chosen = self.models[:, free]
        if prob is None:
            size = chosen.sum(axis=1)
            log_post += stats.betabinom.logpmf(size, free.size, *beta)
            log_post -= np.log(special.comb(free.size, size))
        else:
            log_post += stats.bernoulli.logpmf(chosen, prob).sum(axis=1)
        self.probability = special.softmax(log_post)
        self.inclusion = self.probability @ self.models

        contrasts = np.eye(p + 1)
        contrasts[0, 1:] = -self.centre
        means, scales = zip(*map(self._project, contrasts), strict=True)
        self.coef_mean = np.array(means) @ self.probability
        second = np.square(scales) * self.freedom / (self.freedom - 2)
        second += (means - self.coef_mean[:, None]) ** 2
        self.coef_sd = np.sqrt(second @ self.probability)
        self._coefficients = list(zip(means, scales, strict=True))

    def of(self, model):
        return self.probability[np.all(self.models == np.asarray(model, bool), axis=1)].sum()

    def coef_cdf(self, column, value):
        """P(coefficient < value) and P(coefficient ≤ value). Column 0 is the intercept."""
        mean, scale = self._coefficients[column]
        slab = scale > 0
        smooth = self.probability[slab] @ stats.t.cdf(value, self.freedom, mean[slab], scale[slab])
        atom = self.probability[~slab].sum()
        return smooth + atom * (value > 0), smooth + atom * (value >= 0)

    def predictive(self, x, weight=1.0):
        """Each model's t distribution for an observation at x; its mean if weight is infinite."""
        mean, scale = self._project(np.append(1, x - self.centre))
        return stats.t(self.freedom, mean, np.sqrt(scale**2 + self.variance / weight))

    def quantile(self, x, level, weight=1.0):
        parts = self.predictive(x, weight)
        ends = parts.ppf(level)
        return optimize.brentq(
            lambda v: self.probability @ parts.cdf(v) - level, ends.min() - 1, ends.max() + 1
        )

    def _project(self, contrast):
        return self.location @ contrast, np.sqrt(self.shape @ contrast @ contrast)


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
