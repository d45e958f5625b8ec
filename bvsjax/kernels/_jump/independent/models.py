"""A distribution on models that is quick to draw from, and is fitted to resemble the posterior.

The terms are decided in turn, each by a logistic regression on the earlier ones (Schäfer and Chopin
2013, "Sequential Monte Carlo on large binary sampling spaces").
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bvsjax.model.prior.space import ModelSpace
from bvsjax.numerics.arrays import Floats, Indices, Marks, Models

# A term is regressed on the count of the earlier ones, and on the few that matter by this much.
_MOST_PARENTS, _LEAST_SCORE = 10, 2.5
_RIDGE, _TOGETHER, _MOST_ITERATIONS, _LONGEST_STEP, _SETTLED = 0.3, 8, 8, 2.0, 0.2
# Against a poor fit, a model has about this many terms that defy their odds, and this share of the
# models follow odds that are flattened.
_DEFIANT, _FLAT_SHARE, _FLATTENING = 0.15, 0.1, 0.75


class Conditionals(NamedTuple):
    """The regressions of the free terms. The other terms are as the prior has them."""

    required: Models
    order: Indices  # the free terms, in the order of their draws
    intercepts: Floats
    slopes: Floats  # strictly lower triangular

    @classmethod
    def fit(cls, space: ModelSpace, models: Models, counts: Floats) -> "Conditionals":
        """Return the fit to some models, each of which is worth so many independent draws."""
        free, size = np.flatnonzero(~space.required & ~space.barred()), counts.sum()
        share = (counts @ models[:, free] + 0.25) / (size + 0.5)
        ranks = np.argsort(np.abs(share - 0.5), kind="stable")
        order, share = free[ranks], share[ranks]
        intercepts, slopes = special.logit(share), np.zeros((order.size, order.size))
        if varying := int(np.sum(np.abs(share - 0.5) < 0.5 - 8 / size)):
            some, marks = slice(varying), models.T[order[:varying]]
            intercepts[some], slopes[some, some] = _regress(marks, counts, share[some])
        return cls(space.required, order, intercepts, slopes)

    def draw(self, uniforms: Floats) -> tuple[Models, Floats]:
        """Return models and their log probabilities, from uniforms by (model, free term + 1)."""
        cuts = uniforms.T[1:].copy()
        cuts = np.log(cuts / (1 - cuts)) / np.where(uniforms[:, 0] < _FLAT_SHARE, _FLATTENING, 1)
        cuts[np.abs(cuts) > self._bound] *= np.inf  # as if the log odds were held within it
        marks, odds = np.empty_like(cuts), np.empty_like(cuts)
        for term, intercept in enumerate(self.intercepts):
            np.add(self.slopes[term, :term] @ marks[:term], intercept, out=odds[term])
            np.less(cuts[term], odds[term], out=marks[term])
        models = np.tile(self.required, (len(uniforms), 1))
        models[:, self.order] = marks.T
        return models, self._log_chance(marks, odds)

    def log_chance(self, models: Models) -> Floats:
        """Return the log probability of drawing each of some models."""
        marks = models.T[self.order].astype(float)
        return self._log_chance(marks, self.slopes @ marks + self.intercepts[:, None])

    @property
    def _bound(self) -> float:
        return np.log(max(self.order.size, 10) / _DEFIANT)

    def _log_chance(self, marks: Floats, odds: Floats) -> Floats:
        against = np.clip(odds, -self._bound, self._bound) * (1 - 2 * marks)
        products = (np.prod(1 + np.exp(power * against), axis=0) for power in (1, _FLATTENING))
        usual, flat = (-np.log(np.minimum(product, 1e300)) for product in products)
        return np.logaddexp(usual + np.log1p(-_FLAT_SHARE), flat + np.log(_FLAT_SHARE))


def _regress(marks: Models, counts: Floats, share: Floats) -> tuple[Floats, Floats]:
    """Return the intercepts and slopes. Terms with like numbers of parents are fitted together."""
    size, centred = len(marks), (marks - share[:, None]).astype(np.float32)
    (parents, chosen), earlier = _parents(centred, counts), np.cumsum(centred, axis=0) - centred
    coef, widths = np.zeros((size, 2 + parents.shape[1])), 2 + chosen.sum(axis=1)
    coef[:, 0] = special.logit(share)
    for some in np.array_split(np.argsort(widths, kind="stable"), -(-size // _TOGETHER)):
        features = np.ones((some.size, width := widths[some].max(), len(counts)), np.float32)
        features[:, 1] = earlier[some]
        features[:, 2:] = centred[parents[some, : width - 2]] * chosen[some, : width - 2, None]
        coef[some, :width] = _newton(features, marks[some], counts, coef[some, :width])
    slopes = np.tri(size, k=-1) * coef[:, 1:2]
    slopes[np.arange(size)[:, None], parents] += coef[:, 2:] * chosen
    return coef[:, 0] - slopes @ share, slopes


def _newton(features: Floats, marks: Models, counts: Floats, coef: Floats) -> Floats:
    """Fit logistic regressions with a ridge, from features by (term, feature, model)."""
    ridge, counts = np.append(0.01, [_RIDGE] * (coef.shape[1] - 1)), counts.astype(np.float32)
    for _ in range(_MOST_ITERATIONS):
        chance = (1 + np.tanh((coef[:, None] / 2).astype(np.float32) @ features)) / 2
        slope = features @ (counts * (marks[:, None] - chance)).transpose(0, 2, 1)
        information = (features * (counts * chance * (1 - chance))) @ features.transpose(0, 2, 1)
        step = np.linalg.solve(information + np.diag(ridge), slope - (ridge * coef)[..., None])
        longest = np.abs(step).max(axis=1)
        coef = coef + step[..., 0] / np.maximum(longest / _LONGEST_STEP, 1)
        if longest.max() < _SETTLED:
            break
    return coef


def _parents(centred: np.ndarray, counts: Floats) -> tuple[Indices, Marks]:
    """Rank the earlier terms that best predict each one linearly, and mark those to use."""
    products = (centred * counts) @ centred.T + np.eye(len(centred))
    root = np.linalg.cholesky(products)
    inverse = linalg.solve_triangular(root, np.eye(len(centred)), lower=True)
    # Each row of the inverse root is one regression, and the rows above it give its errors.
    variances = np.cumsum(inverse**2, axis=0) - inverse**2
    scores = np.tril(np.abs(inverse), -1) * np.sqrt(counts.sum() / np.maximum(variances, 1e-300))
    most = min(np.sum(scores > _LEAST_SCORE, axis=1).max(), _MOST_PARENTS)
    parents = np.argsort(-scores, axis=1, kind="stable")[:, :most]
    return parents, np.take_along_axis(scores, parents, axis=1) > _LEAST_SCORE
