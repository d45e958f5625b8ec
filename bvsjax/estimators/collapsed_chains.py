"""The findings of a collapsed sampler, which knows any model's probability up to one constant."""

import functools

import numpy as np
from scipy import special

from bvsjax.errors import InputError
from bvsjax.estimators import rounding
from bvsjax.estimators.chains import Sampled
from bvsjax.evidence.bayes_factor import POSSIBLE
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.prediction.draws import Estimate
from bvsjax.prediction.model_average import ModelMixture, draw_given
from bvsjax.prediction.predictive import Predictive
from bvsjax.runtime.chains.run import Run


class Walked(Sampled):
    """Findings from drawn models. The coefficients are drawn afterwards, given each kept model."""

    def __init__(self, conjugate: Conjugate, run: Run, seed: int) -> None:
        super().__init__(conjugate.problem, run, seed)
        self.conjugate = conjugate
        self._leading = self.top(rounding.MODELS_CHECKED, "frequency")
        if np.all(self.problem.space.log_prior(self._leading[0]) == -np.inf):
            raise InputError(
                "The chains found no model that model_prior allows. Rule out fewer models, run "
                "for longer, or use method='exact'."
            )

    @functools.cached_property
    def predictive(self) -> Predictive:
        models, scores = self.visits.models, np.empty(len(self.visits.models))
        draws = draw_given(self.conjugate, models, self.visits.model_of_draw, self.seed, scores)
        if self.problem.space.custom is None:
            scores[scores <= POSSIBLE] = -np.inf
            vars(self).setdefault("_log_posterior", scores + self.problem.space.log_prior(models))
        mixture = ModelMixture(self.conjugate, *self.weighted())
        return Predictive(self.problem.data, self.coef_mean, draws, mixture)

    @property
    def unsampled_mass(self) -> Estimate:
        return Estimate(1 - self._visited_mass, self._visited_mass.se)

    def lost_precision(self, dtype: np.dtype) -> str | None:
        return rounding.rounded_scores(self.conjugate, *self._leading, dtype, measured=True)

    @functools.cached_property
    def _visited_mass(self) -> Estimate:
        """The visited models' mass, by capture and recapture (George and McCulloch 1997).

        The share of a replicate's draws that the rest also visited estimates the mass that the
        rest visited, and exact odds take that to the mass of all the visited models.
        """
        visits, alone = self.visits, self.visits.only_in >= 0
        count = visits.replicate.max() + 1
        own = np.bincount(visits.only_in[alone], self._renormalised[alone], count)
        rest = np.maximum(1 - own[visits.replicate], np.finfo(float).eps)
        estimate = visits.average(~alone[visits.model_of_draw] / rest)
        # No recapture, or no miss, shows only that they are rarer than one draw.
        least = 1 / len(visits)
        return Estimate(max(estimate, least), max(estimate.se, least))

    def _smoothed(self, model: Models) -> Estimate:
        log_total, mass = special.logsumexp(self._log_posterior), self._visited_mass
        (log_share,) = self.conjugate.log_posterior(model[None]) - log_total
        value = np.exp(min(log_share + np.log(mass), 0))
        return Estimate(value, value * mass.se / mass)

    def _shortlist(self, count: int) -> tuple[Models, Floats]:
        return self.visits.models, self._renormalised * self._visited_mass
