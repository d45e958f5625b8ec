"""The Gaussian predictive distribution: a mixture of normals, one for each kept draw.

Given β and σ, the flat intercept makes the mean at x normal about ȳ + (x − x̄)'β with variance
σ²/Σw. A new observation of weight w adds σ²/w, and the terms of `adjust` add their leverage.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from scipy import special

from bvsjax.design.new_rows import NewRows
from bvsjax.model.rows import spans
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Floats, Indices
from bvsjax.prediction.draws import Draws, pick
from bvsjax.prediction.filling import Filling

CHUNK_PAIRS = 2**21
_CHUNK_CELLS = 2**22  # of new rows, which a closed form makes dense


class ClosedForm(Protocol):
    def log_density(self, centred: Floats, y: Floats, share: Floats) -> Floats:
        """Score centred responses at centred rows, where `share`·σ² is the variance given β."""


@dataclasses.dataclass(frozen=True)
class Predictive:
    """Predictions at encoded rows. A row of NaN gives NaN. `link` asks for the scale of η."""

    data: Sufficient
    coef_mean: Floats
    draws: Draws
    closed_form: ClosedForm | None = None  # for densities without the draws
    filling: Callable[[], Filling] | None = None  # with which a NaN is averaged over

    def linear(self, X: Floats) -> Floats:
        """Return the posterior mean of the linear predictor, without an offset."""
        if self._fills(X):
            X = X.copy()
            for row, absent, values in self._cells(X):
                X[row, absent] = values.mean(axis=1)
        return np.mean(self._level) + (X - self.data.mean[:-1]) @ self.coef_mean

    def intercepts(self) -> Floats:
        """Return an intercept for each draw."""
        flat = np.zeros((1, 0 if self.draws.flat is None else self.draws.flat.shape[1]))
        _, centre, spread = next(self._components(0 * self.data.mean[None, :-1], np.zeros(1), flat))
        return (centre + spread * self._normals)[0]

    def mean(self, rows: NewRows, link: bool) -> Floats:
        flat = 0 if self.draws.flat is None else rows.flat @ self.draws.flat.mean(axis=0)
        return self.linear(rows.X) + rows.offset + flat

    def quantiles(self, rows: NewRows, levels: list[float], noisy: bool, link: bool) -> Floats:
        """Return quantiles by (row, level), of an observation if `noisy` or else of its mean."""
        parts = [
            np.quantile(centre + spread * self._normals, levels, axis=1).T
            for _, centre, spread in self._components(rows.X, rows.noise_share * noisy, rows.flat)
        ]
        return np.concatenate([np.empty((0, len(levels))), *parts]) + rows.offset[:, None]

    def log_density(self, rows: NewRows) -> Floats:
        """Return the log predictive density of each response, in rows that are all complete."""
        X, y, share = rows.X, rows.y - rows.offset, rows.noise_share
        if self.closed_form is not None and not self._fills(X):
            X, y = X - self.data.mean[:-1], y - self.data.mean[-1]
            share = share + rows.flat.sum(axis=1) + 1 / self.data.total_weight
            chunks = spans(len(X), _CHUNK_CELLS // X.shape[1])
            parts = (self.closed_form.log_density(X[c], y[c], share[c]) for c in chunks)
            return np.concatenate([[], *parts])
        result = np.empty(len(X))
        for chunk, centre, spread in self._components(X, share, rows.flat):
            logs = -(((y[chunk, None] - centre) / spread) ** 2) / 2 - np.log(spread)
            result[chunk] = special.logsumexp(logs, axis=1)
        return result - np.log(len(self.draws) * np.sqrt(2 * np.pi))

    @functools.cached_property
    def _normals(self) -> Floats:
        # Evenly spaced quantiles in a fixed random order add less error than fresh variates,
        # and give a row the same interval whichever rows come with it.
        count = len(self.draws)
        return special.ndtri((pick(count, count, seed=1) + 0.5) / count)

    def effects(self, X: Floats, flat: Floats) -> Floats:
        """Return the linear predictor by (row, draw), without its intercept or any offset."""
        own = self._own_effects(X)
        return own if self.draws.flat is None else own + flat @ self.draws.flat.T

    def _own_effects(self, X: Floats) -> Floats:
        columns = self.draws.columns
        centred = X[:, columns] - self.data.mean[columns]
        if not self._fills(X):
            return centred @ self.draws.coef.T
        effects = np.nan_to_num(centred) @ self.draws.coef.T
        for row, absent, values in self._cells(X):
            used = np.isin(absent, columns)
            coef = self.draws.coef[:, np.searchsorted(columns, absent[used])]
            cells = values[used] - self.data.mean[absent[used], None]
            effects[row] += np.einsum("cd,dc->d", cells, coef)
        return effects

    @property
    def _level(self) -> Floats | float:
        """The linear predictor at the columns' means. Imputed cells make it differ by draw."""
        return self.data.mean[-1] + (0 if self.draws.level is None else self.draws.level)

    def _fills(self, X: Floats) -> bool:
        return self.filling is not None and bool(np.isnan(X).any())

    def _cells(self, X: Floats) -> Iterator[tuple[int, Indices, Floats]]:
        assert self.filling is not None
        return self.filling().cells(X, len(self.draws))

    def _components(
        self, X: Floats, noise_share: Floats, flat: Floats
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        for chunk in spans(len(X), CHUNK_PAIRS // len(self.draws)):
            share = noise_share[chunk, None] + 1 / self.data.total_weight
            centre = self._level + self.effects(X[chunk], flat[chunk])
            if self.draws.flat is None:
                share = share + flat[chunk].sum(axis=1, keepdims=True)
            yield chunk, centre, np.sqrt(share) * self.draws.sigma
