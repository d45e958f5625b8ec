"""The findings of a run of chains."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import numpy as np
from scipy import special

from bvsjax.errors import ConvergenceWarning, InputError
from bvsjax.model.problem import Problem
from bvsjax.model.space import Models
from bvsjax.model.sufficient import Floats
from bvsjax.posterior.draws import Draws, Estimate
from bvsjax.posterior.findings import Estimator, Findings
from bvsjax.posterior.predictive import Predictive
from bvsjax.posterior.visited import VisitedModels
from bvsjax.runtime.run import Run


class Sampled(Findings):
    """Averages over every step, and a bounded sample of draws. `rerun` samples a like problem."""

    def __init__(
        self, problem: Problem, run: Run, seed: int, rerun: Callable[[Problem], Run]
    ) -> None:
        found = run._assessment
        assert found.coef is not None
        self.problem, self.seed, self._rerun = problem, seed, rerun
        self.inclusion, self.inclusion_se = found.inclusion.mean, found.inclusion.se
        self.size_distribution, self._frequency = found.size_distribution, found.frequency
        self.coef_mean = found.coef.mean * problem.coef_unit
        self.coef_sd = np.append(np.nan, found.coef.sd * problem.coef_unit)
        self.draws = Draws.from_run(run, problem)

    @functools.cached_property
    def predictive(self) -> Predictive:
        return Predictive(self.problem.data, self.coef_mean, self.draws)

    @functools.cached_property
    def visited(self) -> VisitedModels:
        return VisitedModels(self.draws, self.problem)

    @property
    def unsampled_mass(self) -> Estimate:
        return self.visited.unsampled_mass

    def estimate_inclusion(self, estimator: Estimator) -> Floats:
        if estimator == "renormalised":
            return np.minimum(self._renormalised @ self.visited.models, 1)
        return self._frequency if estimator == "frequency" else self.inclusion

    def any_included(self, mask: Models) -> Estimate:
        log_none = special.log_expit(-self.visited.log_odds[:, mask]).sum(axis=1)
        estimate = self.draws.average(-np.expm1(log_none))
        # The terms' own probabilities come from more steps, and bound this one.
        bounds = self.inclusion[mask].max(), self.inclusion[mask].sum()
        return Estimate(np.clip(estimate, *bounds), estimate.se)

    def probability(self, model: Models, estimator: Estimator) -> Estimate:
        if estimator == "rao_blackwell":
            return self.visited.conditional_average(model)
        matches = np.all(self.visited.models == model, axis=1)
        if estimator == "frequency":
            return self.draws.average(matches[self.visited.model_of_draw].astype(float))
        # Its error is a bias: the mass that it ignores, shared out in proportion.
        value = self._renormalised[matches].sum()
        return Estimate(value, value * self.unsampled_mass)

    def top(self, count: int, estimator: Estimator) -> tuple[Models, Floats]:
        models, probability = self.weighted()
        if estimator == "rao_blackwell":
            models, probability = self.visited.shortlist(count)
        elif estimator == "renormalised":
            probability = self._renormalised
        best = np.argsort(-probability, kind="stable")[:count]
        return models[best], probability[best]

    def weighted(self) -> tuple[Models, Floats]:
        return self.visited.models, self.visited.counts / len(self.draws)

    def given(self, models: Models, weights: Floats) -> Predictive:
        if self.problem.mixture is None:
            return super().given(models, weights)
        # A heavy-tailed slab has no closed form, and the chains may never have held the model.
        parts = [self._only(model) for model in models]
        shares = np.rint(weights * len(parts[0].draws)).astype(int)
        draws = Draws.join([(p.draws, p.draws.pick(n)) for p, n in zip(parts, shares, strict=True)])
        return Predictive(self.problem.data, weights @ [part.coef_mean for part in parts], draws)

    @functools.cached_property
    def _renormalised(self) -> Floats:
        """Exact odds, scaled to sum to 1 over the visited models (Ghosh and Clyde 2011, (18))."""
        if self.problem.mixture is not None:
            raise InputError(
                "The renormalised estimator needs each model's evidence, which a heavy-tailed "
                "slab does not have in closed form. Use 'rao_blackwell' or 'frequency'."
            )
        return special.softmax(self.conjugate.log_posterior(self.visited.models))

    def _only(self, model: Models) -> "Sampled":
        space = dataclasses.replace(self.problem.space, log_odds=np.where(model, np.inf, -np.inf))
        problem = dataclasses.replace(self.problem, space=space)
        run = self._rerun(problem)
        if run.problems:
            message = f"The run for a single model has not converged: {'; '.join(run.problems)}."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return Sampled(problem, run, self.seed, self._rerun)
