"""Predictions outside the Gaussian family, averaged over the kept draws."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import special

from bvsjax.design.new_rows import NewRows
from bvsjax.errors import ConvergenceWarning, listed, warn
from bvsjax.model.families.family import Family
from bvsjax.model.problem import Problem
from bvsjax.model.rows import spans
from bvsjax.numerics.arrays import Floats
from bvsjax.prediction.draws import Draws
from bvsjax.prediction.gaussian import CHUNK_PAIRS, Predictive

# A mean that is worth fewer equal draws than this has an error of over a tenth.
_LEAST_WORTH = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class FamilyPredictive(Predictive):
    """The draws hold the intercept at the columns' means, and √φ in place of σ."""

    family: Family

    @classmethod
    def of(cls, problem: Problem, coef_mean: Floats, draws: Draws) -> "FamilyPredictive":
        return cls(problem.data, coef_mean, draws, family=problem.law)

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
            warn([message], ConvergenceWarning, depth=3)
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
        for chunk in spans(len(rows.X), CHUNK_PAIRS // len(self.draws)):
            eta = self._level + self.effects(rows.X[chunk], rows.flat[chunk])
            yield chunk, eta + rows.offset[chunk, None]
