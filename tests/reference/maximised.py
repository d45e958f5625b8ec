"""Li and Clyde's (2018) evidence, by a general optimiser and adaptive quadrature."""

import numpy as np
from scipy import integrate, optimize, special, stats

from bvsjax import priors
from tests.reference.integrated import log_density, log_partial


def greatest(family, X, y, weights=1.0, offset=0.0, extra=None, strata=None):
    """The greatest log likelihood with every column of X, and the slopes and dispersion there."""
    weights, Z = weights * np.ones(len(y)), (X - X.mean(axis=0)) / X.std(axis=0)
    extra = (family == "logistic") * np.ones(len(y)) if extra is None else extra

    def loss(point):
        eta = point[0] + Z @ point[2:] + offset
        if family == "cox":
            own = np.zeros(len(y)) if strata is None else strata
            return -log_partial(eta[None], y, extra > 0, own, weights)[0]
        return -weights @ log_density(family, eta, y, extra, np.exp(point[1]))

    start = np.zeros(2 + X.shape[1])
    start[0] = 0 if family in ("probit", "logistic") else np.log(y.mean())
    with np.errstate(all="ignore"):
        best = optimize.minimize(loss, start, jac="3-point", options={"gtol": 1e-7})
    return -best.fun, best.x[2:] / X.std(axis=0), np.exp(best.x[1])


def log_evidence(family, X, y, prior, flat=None, weights=1.0, offset=0.0):
    """Of the model with every column of X, and the mean of its slopes."""
    (n, k), weights = X.shape, weights * np.ones(len(y))
    if isinstance(prior, priors.BIC | priors.AIC):
        Z = X if flat is None else np.column_stack([X, flat])
        best, slopes, _ = greatest(family, Z, y, weights, offset)
        return best - k * (np.log(n) / 2 if isinstance(prior, priors.BIC) else 1), slopes[:k]
    first = np.ones((n, 1)) if flat is None else np.column_stack([np.ones(n), flat])
    Z, inverse = np.hstack([first, X]), special.expit if family == "logistic" else np.exp

    def score(coef):
        return weights * (y - inverse(Z @ coef + offset)) @ Z

    def loss(coef):
        return -weights @ log_density(family, Z @ coef + offset, y, 1, 1)

    start = optimize.minimize(loss, 0 * Z[0], jac=lambda coef: -score(coef)).x
    coef = optimize.root(score, start, tol=1e-13).x
    mean, slopes = inverse(eta := Z @ coef + offset), coef[first.shape[1] :]
    best = weights @ log_density(family, eta, y, 1, 1)

    root = np.sqrt(weights * mean * (1 - mean * (family == "logistic")))[:, None]
    effect, first = root[:, 0] * (X @ slopes), root * first
    wald = np.sum((effect - first @ np.linalg.lstsq(first, effect)[0]) ** 2)
    best -= np.linalg.slogdet(first.T @ first)[1] / 2

    def expected(power):
        if isinstance(prior, priors.GPrior):
            return (u := 1 / (1 + (prior.g or n))) ** power * np.exp(-u * wald / 2)
        density, top = _on_u(prior, n, k + first.shape[1])

        def integral(power, wald):
            def integrand(t):
                return 4 * t**3 * density(u := t**4) * u**power * np.exp(-u * wald / 2)

            return integrate.quad(integrand, 0, top**0.25, epsabs=0, epsrel=1e-10, limit=200)[0]

        return integral(power, wald) / integral(0, 0)

    return best + np.log(expected(k / 2)), slopes * (1 - expected(k / 2 + 1) / expected(k / 2))


def _on_u(prior, n, columns):
    """The density of u = 1 / (1 + g), up to a constant, and its largest value."""
    if isinstance(prior, priors.Robust):
        return lambda u: u**-0.5, columns / (n + 1)
    if isinstance(prior, priors.CCH):
        law = stats.beta(prior.a / 2, (prior.b or n) / 2)
        return lambda u: law.pdf(u) * np.exp(-prior.s * u / 2), 1
    if isinstance(prior, priors.ZellnerSiow):
        return lambda u: stats.invgamma.pdf(1 / u - 1, 0.5, scale=n / 2) / u**2, 1
    scale = n if isinstance(prior, priors.HyperGN) else 1
    return lambda u: (1 + (1 / u - 1) / scale) ** (-prior.a / 2) / u**2, 1
