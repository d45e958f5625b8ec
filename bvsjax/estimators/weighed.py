"""The findings of an enumeration that weighs each model by itself, and so lists them all."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.estimators.findings import Estimator, Findings
from bvsjax.estimators.model_lists import Parts
from bvsjax.model.problem import Problem
from bvsjax.model.twins import find_twins
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.prediction.draws import Draws, Estimate
from bvsjax.prediction.predictive import Predictive
from bvsjax.prediction.weighed import Averaged, average
from bvsjax.runtime.weighing import Weighing, errors

_MOST_WEIGHTED_MARKS = 2**24


class Listing(NamedTuple):
    """Every possible model that was reached, from the most probable."""

    models: Models
    log_posterior: Floats  # the log Bayes factor against the null model, plus the log prior
    variance: Floats  # the Monte Carlo variance of that, without the null model's
    null_variance: float
    finished: bool


class Listed(Findings):
    """The posterior over a listing. Its coefficients are drawn, unless `averaged` was saved."""

    def __init__(
        self, problem: Problem, seed: int, listing: Listing, averaged: Averaged | None = None
    ) -> None:
        self.problem, self.seed, self._listing = problem, seed, listing
        models, self._log_mass = listing.models, special.logsumexp(listing.log_posterior)
        self._mass = mass = np.exp(listing.log_posterior - self._log_mass)
        required = problem.space.required
        self.inclusion = np.where(required, 1, np.minimum(np.einsum("m,mt->t", mass, models), 1))
        self.inclusion = find_twins(problem).by_term(self.inclusion)
        self._outside = float(not listing.finished)
        sway = self._outside * np.maximum(self.inclusion, 1 - self.inclusion)
        self.inclusion_se = np.maximum(errors(models, mass, listing.variance), sway) * ~required
        sizes = np.bincount(models.sum(axis=1), mass, problem.num_terms + 1)
        self.size_distribution = sizes.astype(float)
        if listing.finished:
            error = np.sqrt(mass**2 @ listing.variance + listing.null_variance)
            self.log_evidence = Estimate(self._log_mass, error)

        self._averaged = averaged or average(self._weighing, problem, models, mass)
        self.record = {"listing": listing, "averaged": self._averaged}
        self.num_draws, self.coef_mean = len(self._averaged.draws), self._averaged.mean
        self.coef_sd = np.append(np.nan, self._averaged.sd)
        share = problem.to_columns(self.inclusion_se / np.maximum(self.inclusion, 1e-300))
        self.coef_se = np.hypot(self._averaged.se, self.coef_mean * np.minimum(share, 1))

    @functools.cached_property
    def predictive(self) -> Predictive:
        return self._predictive(self.coef_mean, self._averaged.draws)

    def known_models(self) -> Models:
        return self._listing.models

    def any_included(self, mask: Models) -> Estimate:
        return self._of(self._listing.models @ mask)

    def probability(self, model: Models, estimator: Estimator) -> Estimate:
        return self._of(np.all(self._listing.models == model, axis=1))

    def top(self, count: int, estimator: Estimator) -> tuple[Models, Floats]:
        return self._listing.models[:count], self._mass[:count]

    def weighted(self) -> tuple[Models, Floats]:
        parts = self.parts(_MOST_WEIGHTED_MARKS // self.problem.num_terms)
        return parts.models, parts.weights.sum(axis=0)

    def parts(self, most: int) -> Parts:
        models, mass = self.listed(most)
        return Parts.exact(models, mass[:, None]).filled(self._averaged.draws.included, most)

    def given(self, models: Models, weights: Floats) -> Predictive:
        found = average(self._weighing, self.problem, models, weights)
        return self._predictive(found.mean, found.draws)

    @functools.cached_property
    def _weighing(self) -> Weighing:
        return Weighing(self.problem, self.seed)

    def _of(self, marked: Models) -> Estimate:
        (error,) = errors(marked[:, None], self._mass, self._listing.variance)
        return Estimate(min(self._mass @ marked, 1), max(error, self._outside))


RECORDS = Listing, Averaged, Draws
