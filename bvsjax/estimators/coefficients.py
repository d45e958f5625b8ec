"""Every coefficient on the data's scale: the intercept's, the columns' and those of `adjust`."""

import numpy as np

from bvsjax.estimators.findings import Findings
from bvsjax.model.projection import Projection
from bvsjax.numerics.arrays import Floats, Indices
from bvsjax.prediction.draws import pick

_MOST_FLAT_VALUES, _LEAST_FLAT_DRAWS = 2**24, 128


class Coefficients:
    """The intercept comes first. It is the mean at 0 and at each factor's reference level."""

    def __init__(self, findings: Findings, projection: Projection | None) -> None:
        self._findings, self._projection = findings, projection
        self._count = findings.problem.num_columns
        self._first = int(not findings.problem.law.intercept)

    def means(self) -> Floats:
        found, fit = self._findings, self._projection
        level = np.atleast_1d(found.predictive.linear(np.zeros(self._count)))
        if fit is not None:
            flat = found.predictive.draws.flat
            effects = np.zeros(fit.width) if flat is None else flat.mean(axis=0)
            effects = effects * np.sqrt(fit.totals.sum())
            coef = np.append(found.coef_mean, -1)
            level = fit.coefficients(coef[:, None], level, effects[:, None])[:, 0]
        return np.concatenate([level[:1], found.coef_mean, level[1:]])[self._first :]

    def spread(self, levels: list[float]) -> tuple[Floats, Floats]:
        """Return the deviations, and the quantiles by (level, coefficient)."""
        found, draws = self._findings, self._findings.predictive.draws
        rows, count = np.arange(len(draws)), 1 + (self._projection.width if self._projection else 0)
        if count * len(rows) > _MOST_FLAT_VALUES:
            rows = pick(len(rows), max(_MOST_FLAT_VALUES // count, _LEAST_FLAT_DRAWS))
        sd = np.append(found.coef_sd, np.full(count - 1, np.nan))
        sd[0] = sd[0] if self._projection is None else np.nan
        bounds, drawn_sd = np.zeros((2, sd.size)), np.zeros(sd.size)
        flat = np.append(0, np.arange(1 + self._count, sd.size))
        # Each coefficient's draws are put side by side, which is far quicker to sort.
        for places, values in ((flat, self._flat(rows)), (1 + draws.columns, draws.coef.T.copy())):
            wanting = np.isnan(sd[places])
            unit = np.maximum(np.abs(values[wanting]).max(axis=1, initial=0), 1e-300)
            drawn_sd[places[wanting]] = unit * np.std(values[wanting] / unit[:, None], axis=1)
            bounds[:, places] = np.quantile(values, levels, axis=1, overwrite_input=True)
        return np.where(np.isnan(sd), drawn_sd, sd)[self._first :], bounds[:, self._first :]

    def draws(self, rows: Indices) -> Floats:
        """Return some of the kept draws, by (draw, coefficient)."""
        draws, flat = self._findings.predictive.draws, self._flat(rows).T
        coef = np.zeros((len(rows), self._count))
        coef[:, draws.columns] = draws.coef[rows]
        return np.hstack([flat[:, :1], coef, flat[:, 1:]])[:, self._first :]

    def _flat(self, rows: Indices) -> Floats:
        """Draw the intercept and the coefficients of `adjust`, by (coefficient, draw)."""
        predictive, fit = self._findings.predictive, self._projection
        draws, level = predictive.draws, predictive.intercepts()[rows]
        if fit is None:
            return level[None]
        if draws.flat is None:
            rng = np.random.default_rng([self._findings.seed, 2**32 + 4])
            effects = draws.sigma[rows] * rng.standard_normal((fit.width, len(rows)))
        else:
            effects = draws.flat[rows].T * np.sqrt(fit.totals.sum())
        coef = np.vstack([draws.coef[rows].T, -np.ones(len(rows))])
        return fit.take([*draws.columns, -1]).coefficients(coef, level, effects)
