"""The predictive distribution: a mixture of normals, one for each kept draw.

Given β and σ, the flat intercept makes the mean at x normal about ȳ + (x − x̄)'β with variance
σ²/Σw. A new observation of weight w adds σ²/w.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from scipy import special

from bvsjax.model.sufficient import Floats, Sufficient
from bvsjax.posterior.draws import Draws, pick
from bvsjax.posterior.mixture import ModelMixture

_CHUNK_PAIRS = 2**21


@dataclasses.dataclass(frozen=True)
class Predictive:
    """Predictions at encoded rows, without their offset. A row of NaN gives NaN."""

    data: Sufficient
    coef_mean: Floats
    draws: Draws
    closed_form: ModelMixture | None = None  # for densities without the draws

    def mean(self, X: Floats) -> Floats:
        """The posterior mean."""
        return self.data.mean[-1] + (X - self.data.mean[:-1]) @ self.coef_mean

    def simulate(self, X: Floats, noise_share: Floats) -> Iterator[Floats]:
        """Values by (row, draw), in chunks of rows. `noise_share` is 1/w, or 0 for the mean."""
        for _, centre, spread in self._components(X, noise_share):
            yield centre + spread * self._normals

    def quantiles(self, X: Floats, noise_share: Floats, levels: list[float]) -> Floats:
        """Quantiles by (row, level)."""
        parts = [np.quantile(v, levels, axis=1).T for v in self.simulate(X, noise_share)]
        return np.concatenate([np.empty((0, len(levels))), *parts])

    def log_density(self, X: Floats, y: Floats, noise_share: Floats) -> Floats:
        """The log predictive density of each response."""
        if self.closed_form is not None:
            X, y = X - self.data.mean[:-1], y - self.data.mean[-1]
            return self.closed_form.log_density(X, y, noise_share + 1 / self.data.total_weight)
        result = np.empty(len(X))
        for rows, centre, spread in self._components(X, noise_share):
            logs = -(((y[rows, None] - centre) / spread) ** 2) / 2 - np.log(spread)
            result[rows] = special.logsumexp(logs, axis=1)
        return result - np.log(len(self.draws) * np.sqrt(2 * np.pi))

    @functools.cached_property
    def _normals(self) -> Floats:
        # Evenly spaced quantiles in a fixed random order add less error than fresh variates,
        # and give a row the same interval whichever rows come with it.
        count = len(self.draws)
        return special.ndtri((pick(count, count, seed=1) + 0.5) / count)

    def _components(self, X: Floats, noise_share: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        length = max(_CHUNK_PAIRS // len(self.draws), 1)
        for start in range(0, len(X), length):
            rows = slice(start, start + length)
            centred = X[rows, self.draws.columns] - self.data.mean[self.draws.columns]
            centre = self.data.mean[-1] + centred @ self.draws.coef.T
            share = noise_share[rows, None] + 1 / self.data.total_weight
            yield rows, centre, np.sqrt(share) * self.draws.sigma
