"""The expected-posterior prior by brute force on the rows. Shares no code with the package."""

import itertools

import numpy as np
from scipy import special, stats

from tests.reference.brute import Brute, Students

_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(160)
_ANGLE = np.pi / 4 * (_ROOTS + 1)
_SHARE, _WIDTH = np.sin(_ANGLE) ** 2, np.pi / 4 * _WEIGHTS * np.sin(2 * _ANGLE)


class Imaginary(Brute):
    """Given s, the response is normal with covariance sI + Z(Z*'Z*)⁻¹Z' about a flat level."""

    def __init__(
        self, X, y, samples, log_prior=lambda model: 0.0, groups=None, weights=None, training=None
    ):
        X, y = np.asarray(X, float), np.asarray(y, float)
        root = np.ones(len(y)) if weights is None else np.sqrt(np.asarray(weights))
        groups = np.arange(X.shape[1]) if groups is None else np.asarray(groups)
        self.centre = np.zeros(X.shape[1])
        self._Z, self._y = np.column_stack([root, X * root[:, None]]), y * root
        self._rows = self._Z if training is None else np.insert(training, 0, 1, axis=1)
        models = np.array(list(itertools.product([False, True], repeat=groups.max() + 1)))
        priors = np.array([log_prior(model) for model in models], float)
        self.models, priors = models[priors > -np.inf], priors[priors > -np.inf]
        self.num_admissible = len(self.models)
        self._fits = [
            [self._fit(np.append(True, model[groups]), list(rows)) for rows in samples]
            for model in self.models
        ]
        null = special.logsumexp(self._fit(np.arange(X.shape[1] + 1) == 0, list(samples[0]))[0])
        logs = np.array([[fit[0] for fit in row] for row in self._fits])
        self.log_factors = special.logsumexp(logs, axis=2) - null
        self.by_sample = special.softmax(self.log_factors + priors[:, None], axis=0)
        self._share = special.softmax(logs, axis=2)
        totals = special.logsumexp(self.log_factors + priors[:, None], axis=0)
        self.log_evidence = np.median(totals) - special.logsumexp(priors)
        self.probability = self.by_sample.mean(axis=1)
        self.inclusion = self.probability @ self.models
        self.by_size = np.bincount(self.models.sum(axis=1), self.probability, models.shape[1] + 1)

    def _mixture(self, contrast, level, share, among):
        return self._combine(np.append(level, contrast), share, among)

    def line(self, x, weight=np.inf, among=None):
        return self._combine(np.append(1, x), 1 / weight, among)

    def _combine(self, contrast, noise, among):
        count, freedom, parts = self.by_sample.shape[1], len(self._y) - 1, []
        mass = self.by_sample if among is None else np.tile(among[:, None], count)
        for pair in np.ndindex(mass.shape):
            _, used, mean, inverse, squares = self._fits[pair[0]][pair[1]]
            scale = np.sqrt(squares / freedom * (noise + inverse @ contrast[used] @ contrast[used]))
            weight = mass[pair] / count * self._share[pair]
            parts.append([weight, 0 * scale + freedom, mean @ contrast[used], scale])
        return Students(*np.hstack(parts))

    def _fit(self, used, rows):
        Z, y, n = self._Z[:, used], self._y, len(self._y)
        training, one = self._rows[rows][:, used].T @ self._rows[rows][:, used], Z[:, 0]
        values, vectors = np.linalg.eigh(Z @ np.linalg.solve(training, Z.T))
        values = np.where(np.arange(n) < n - used.sum(), 0, values) + _SHARE[:, None]
        ones, cross, total = (
            (1 / values) @ ((a @ vectors) * (b @ vectors))
            for a, b in ((one, one), (one, y), (y, y))
        )
        q, a = total - cross**2 / ones, (len(rows) - used.sum()) / 2
        logs = -(np.log(values).sum(axis=1) + np.log(ones) + (n - 1) * np.log(q)) / 2
        logs += stats.beta.logpdf(_SHARE, a, a) + np.log(_WIDTH)
        flat = training - np.outer(training[0], training[0]) / training[0, 0]
        inverse = np.linalg.inv(Z.T @ Z + _SHARE[:, None, None] * flat)
        return logs, used, inverse @ (Z.T @ y), inverse, _SHARE * q


def paper_draws(X, y, rows, count, rng):
    """The paper's §4 for one model, with its (6) as an importance law: weights, β and σ."""
    Z = np.column_stack([np.ones(len(y)), X])
    (n, d), star, m = Z.shape, Z[rows], len(rows)
    coef, (squares,), *_ = np.linalg.lstsq(Z, y)
    shape = squares / (n - d) * (np.eye(m) + star @ np.linalg.solve(Z.T @ Z, star.T))
    imagined = stats.multivariate_t(star @ coef, shape, n - d).rvs(count, rng).T
    weight = np.linalg.lstsq(star, imagined)[1] ** ((m - d) / 2) / imagined.var(0) ** ((m - 1) / 2)
    both = np.vstack([Z, star])
    mean, squares, *_ = np.linalg.lstsq(both, np.vstack([np.tile(y[:, None], count), imagined]))
    sigma = np.sqrt(squares / rng.chisquare(n + m - d, count))
    noise = rng.multivariate_normal(np.zeros(d), np.linalg.inv(both.T @ both), count)
    return weight / weight.sum(), mean.T + sigma[:, None] * noise, sigma
