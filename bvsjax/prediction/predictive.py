"""The predictive distribution: a mixture with one part for each kept draw.
In the Gaussian family, given β and σ, the flat intercept makes the mean at x normal about
ȳ + (x − x̄)'β with variance σ²/Σw. A new observation of weight w adds σ²/w, and the terms of
`adjust` add their leverage.
"""

import functools
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import special

from bvsjax.design.new_rows import NewRows
from bvsjax.errors import ConvergenceWarning, listed, warn
from bvsjax.model.families.family import Family
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Floats, Frozen, spans
from bvsjax.prediction.draws import Draws, pick
from bvsjax.prediction.filling import Filling

_CHUNK_PAIRS = 2**21
_CHUNK_CELLS = 2**22  # of new rows, which a closed form makes dense
# A mean that is worth fewer equal draws than this has an error of over a tenth.
_LEAST_WORTH = 100


class ClosedForm(Protocol):
    def log_density(self, centred: Floats, y: Floats, share: Floats) -> Floats:
        """Score centred responses at centred rows, where `share`·σ² is the variance given β."""


class Predictive(Frozen):
    """Predictions at encoded rows. A row of NaN gives NaN. `link` asks for the scale of η."""

    data: Sufficient
    coef_mean: Floats
    draws: Draws
    closed_form: ClosedForm | None = None  # for densities without the draws
    filling: Filling | None = None  # with which a NaN is averaged over

    def linear(self, X: Floats) -> Floats:
        """Return the posterior mean of the linear predictor, without an offset."""
        return np.mean(self._level) + (X - self.data.mean[:-1]) @ self.coef_mean

    def intercepts(self) -> Floats:
        """Return an intercept for each draw."""
        centre = self._level - self.draws.coef @ self.data.mean[self.draws.columns]
        return centre + self.draws.sigma * self._normals / np.sqrt(self.data.total_weight)

    def mean(self, rows: NewRows, link: bool) -> Floats:
        flat = 0 if self.draws.flat is None else rows.flat @ self.draws.flat.mean(axis=0)
        X = rows.X
        if filling := self._filling_for(X):
            X = X.copy()
            for row, absent, values in filling.cells(rows, len(self.draws)):
                X[row, absent] = values.mean(axis=1)
        return self.linear(X) + rows.offset + flat

    def quantiles(self, rows: NewRows, levels: list[float], noisy: bool, link: bool) -> Floats:
        """Return quantiles by (row, level), of an observation if `noisy` or else of its mean."""
        parts = [
            np.quantile(centre + spread * self._normals, levels, axis=1).T
            for _, centre, spread in self._components(rows, rows.noise_share * noisy)
        ]
        return np.concatenate([np.empty((0, len(levels))), *parts]) + rows.offset[:, None]

    def log_density(self, rows: NewRows) -> Floats:
        """Return the log predictive density of each response, in rows that are all complete."""
        X, y, share = rows.X, rows.y - rows.offset, rows.noise_share
        if self.closed_form is not None and not self._filling_for(X):
            X, y = X - self.data.mean[:-1], y - self.data.mean[-1]
            share = share + rows.flat.sum(axis=1) + 1 / self.data.total_weight
            chunks = spans(len(X), _CHUNK_CELLS // X.shape[1])
            parts = (self.closed_form.log_density(X[c], y[c], share[c]) for c in chunks)
            return np.concatenate([[], *parts])
        result = np.empty(len(X))
        for chunk, centre, spread in self._components(rows, share):
            logs = -(((y[chunk, None] - centre) / spread) ** 2) / 2 - np.log(spread)
            result[chunk] = special.logsumexp(logs, axis=1)
        return result - np.log(len(self.draws) * np.sqrt(2 * np.pi))

    @functools.cached_property
    def _normals(self) -> Floats:
        # Evenly spaced quantiles in a fixed random order add less error than fresh variates,
        # and give a row the same interval whichever rows come with it.
        count = len(self.draws)
        return special.ndtri((pick(count, count, seed=1) + 0.5) / count)

    def effects(self, rows: NewRows) -> Floats:
        """Return the linear predictor by (row, draw), without its intercept or any offset."""
        columns, coef = self.draws.columns, self.draws.coef
        centred = rows.X[:, columns] - self.data.mean[columns]
        filling = self._filling_for(rows.X)
        effects = (np.nan_to_num(centred) if filling else centred) @ coef.T
        for row, absent, values in filling.cells(rows, len(coef)) if filling else ():
            used = np.isin(absent, columns)
            cells = values[used] - self.data.mean[absent[used], None]
            slopes = coef[:, columns.searchsorted(absent[used])]
            effects[row] += np.einsum("cd,dc->d", cells, slopes)
        return effects if self.draws.flat is None else effects + rows.flat @ self.draws.flat.T

    @property
    def _level(self) -> Floats | float:
        """The linear predictor at the columns' means. Imputed cells make it differ by draw."""
        return self.data.mean[-1] + (0 if self.draws.level is None else self.draws.level)

    def _filling_for(self, X: Floats) -> Filling | None:
        return self.filling if self.filling and np.isnan(X).any() else None

    def _components(self, rows: NewRows, noise: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        for chunk in spans(len(rows.X), _CHUNK_PAIRS // len(self.draws)):
            share = noise[chunk, None] + 1 / self.data.total_weight
            centre = self._level + self.effects(rows.take(chunk))
            if self.draws.flat is None:
                share = share + rows.flat[chunk].sum(axis=1, keepdims=True)
            yield chunk, centre, np.sqrt(share) * self.draws.sigma


class FamilyPredictive(Predictive, kw_only=True):
    """For the other families. The draws hold the intercept at the columns' means, and √φ as σ."""

    family: Family

    def intercepts(self) -> Floats:
        return self._level - self.draws.coef @ self.data.mean[self.draws.columns]

    def mean(self, rows: NewRows, link: bool) -> Floats:
        if link:
            return super().mean(rows, link)
        means, worth = np.empty((2, len(rows.X)))
        for chunk, eta in self._etas(rows):
            with np.errstate(all="ignore"):
                means[chunk] = (values := self.family.mean(eta)).mean(axis=1)
                shares = values / means[chunk, None] / len(self.draws)
                worth[chunk] = np.where(means[chunk] == np.inf, 1, 1 / np.sum(shares**2, axis=1))
        few = worth < min(_LEAST_WORTH, len(self.draws) / 10)
        if few.any() and not self.family.binary:
            message = (
                f"The means of the rows {listed(rows.index[few].tolist())} rest on a few extreme "
                "draws, so they are far above a typical value, and change with the seed. Use "
                "scale='link', or the ends from predict_interval(kind='mean')."
            )
            warn([message], ConvergenceWarning)
        return means

    def quantiles(self, rows: NewRows, levels: list[float], noisy: bool, link: bool) -> Floats:
        result, dispersion = np.full((len(rows.X), len(levels)), np.nan), self.draws.sigma**2
        for chunk, etas in self._etas(rows):
            if not noisy:
                ends = np.quantile(etas, levels, axis=1).T
                result[chunk] = ends if link else self.family.mean(ends)
                continue
            for row, eta in enumerate(etas, chunk.start):
                if rows.complete[row]:
                    law, *arguments = self.family.distribution(eta, rows.extra[row], dispersion)
                    # One seed for every row gives a row the same interval in any company.
                    values = law.rvs(*arguments, random_state=np.random.default_rng(0))
                    result[row] = np.quantile(values, levels, method="inverted_cdf")
        return result

    def log_density(self, rows: NewRows) -> Floats:
        result = np.empty(len(rows.X))
        for chunk, eta in self._etas(rows):
            given = rows.y[chunk, None], rows.extra[chunk, None], self.draws.sigma**2
            result[chunk] = special.logsumexp(self.family.log_density(eta, *given), axis=1)
        return (result - np.log(len(self.draws))) / rows.noise_share

    def _etas(self, rows: NewRows) -> Iterator[tuple[slice, Floats]]:
        """Yield the linear predictor by (row, draw), in chunks of rows."""
        for chunk in spans(len(rows.X), _CHUNK_PAIRS // len(self.draws)):
            eta = self._level + self.effects(rows.take(chunk))
            yield chunk, eta + rows.offset[chunk, None]
