"""What the findings of every run of chains share."""

import abc
import dataclasses
import functools
from typing import Any, Self

import numpy as np
from scipy import special

from bvsjax.errors import InputError
from bvsjax.estimators.findings import Estimator, Findings
from bvsjax.estimators.model_lists import Parts
from bvsjax.estimators.visited_models import Visits
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.prediction.draws import Estimate, distinct
from bvsjax.runtime.chains.run import Run


class Sampled(Findings):
    """Averages over every step, and a bounded sample of draws."""

    def __init__(self, problem: Problem, run: Run, seed: int) -> None:
        found = run._assessment
        assert found.coef is not None
        self.problem, self.seed, self.visits = problem, seed, Visits(run)
        self.run = dataclasses.replace(run, state=None)
        self.num_draws = len(self.visits)
        self.inclusion, self.inclusion_se = found.inclusion.mean, found.inclusion.se
        self.size_distribution, self._frequency = found.size_distribution, found.frequency
        self.coef_mean = found.coef.mean * problem.coef_unit
        self.coef_sd = np.append(np.nan, found.coef.sd * problem.coef_unit)

    @property
    def unsampled_mass(self) -> Estimate:
        """The share of each replicate's draws that no other replicate visited."""
        alone = self.visits.only_in >= 0
        return self.visits.average(alone[self.visits.model_of_draw].astype(float))

    def record(self) -> dict[str, Any]:
        return {"run": self.run}

    def mass_outside(self, independent: Self) -> Estimate:
        """Return the probability of the models not visited, as another run estimates it."""
        ours, theirs = self.visits, independent.visits
        place = distinct(np.vstack([ours.models, theirs.models]))[1]
        unseen = ~np.isin(place[len(ours.models) :], place[: len(ours.models)])
        return theirs.average(unseen[theirs.model_of_draw].astype(float))

    @abc.abstractmethod
    def lost_precision(self, dtype: np.dtype) -> str | None:
        """Return a reason to distrust the run, if rounding can have changed the posterior."""

    def estimate_inclusion(self, estimator: Estimator) -> Floats:
        if estimator == "renormalised":
            return np.minimum(np.einsum("m,mt->t", self._renormalised, self.visits.models), 1)
        return self._frequency if estimator == "frequency" else self.inclusion

    def any_included(self, mask: Models) -> Estimate:
        estimate = self.visits.average(self._chance_of_any(mask))
        # The terms' own probabilities come from more steps, and bound this one.
        bounds = self.inclusion[mask].max(), self.inclusion[mask].sum()
        return Estimate(np.clip(estimate, *bounds), estimate.se)

    def probability(self, model: Models, estimator: Estimator) -> Estimate:
        if self.problem.space.log_prior(model[None]) == -np.inf:
            return Estimate(0.0)
        if estimator == "rao_blackwell":
            return self._smoothed(model)
        matches = np.all(self.visits.models == model, axis=1)
        if estimator == "frequency":
            return self.visits.average(matches[self.visits.model_of_draw].astype(float))
        # Its error is a bias: the mass that it ignores, shared out in proportion.
        value = self._renormalised[matches].sum()
        return Estimate(value, value * self.unsampled_mass)

    def top(self, count: int, estimator: Estimator) -> tuple[Models, Floats]:
        models, probability = self.weighted()
        if estimator == "rao_blackwell":
            models, probability = self._shortlist(count)
        elif estimator == "renormalised":
            probability = self._renormalised
        best = np.argsort(-probability, kind="stable")[:count]
        return models[best], probability[best]

    def weighted(self) -> tuple[Models, Floats]:
        return self.visits.models, self.visits.counts / len(self.visits)

    def parts(self, most: int) -> Parts:
        return self._parts(np.zeros(len(self.visits), np.intp), most)

    def _parts(self, samples: Indices, most: int) -> Parts:
        visits, nothing = self.visits, Parts.exact(self.visits.models[:0], np.zeros((0, 1)))
        return nothing.filled(visits.models[visits.model_of_draw], samples, visits.replicate, most)

    def _chance_of_any(self, mask: Models) -> Floats:
        """Estimate from each draw, without bias, the probability of any of some terms."""
        holds = np.asarray(self.visits.models[:, mask].any(axis=1), float)
        return holds[self.visits.model_of_draw]

    def _smoothed(self, model: Models) -> Estimate:
        """Return the default estimate of any admissible model's probability."""
        counted = self.probability(model, "frequency")
        return Estimate(counted, max(counted.se, 1 / len(self.visits)))

    def _shortlist(self, count: int) -> tuple[Models, Floats]:
        """Return visited models that should hold the best `count`, with their default estimates."""
        return self.weighted()

    @functools.cached_property
    def _log_posterior(self) -> Floats:
        """The log posterior of each visited model, up to a constant."""
        if not self.problem.conjugate:
            raise InputError(
                "The renormalised estimator needs each model's evidence, which only the "
                "conjugate priors have in closed form. Use 'rao_blackwell' or 'frequency'."
            )
        return self.conjugate.log_posterior(self.visits.models)

    @property
    def _renormalised(self) -> Floats:
        """Exact odds, scaled to sum to 1 over the visited models (Ghosh and Clyde 2011, (18))."""
        return special.softmax(self._log_posterior)
