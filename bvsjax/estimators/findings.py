"""What `Posterior` needs from a method, without names or pandas."""

import abc
import functools
from typing import Any, Literal

import numpy as np

from bvsjax.errors import InputError, check_choice
from bvsjax.estimators.model_lists import Parts
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.model.prior.marginals import Marginals, marginals
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.numerics.resampling import systematic
from bvsjax.prediction.draws import Estimate, num_draws
from bvsjax.prediction.gaussian import Predictive
from bvsjax.prediction.model_average import ModelMixture, draw_given
from bvsjax.prediction.weighed import log_evidence as evidence_of
from bvsjax.runtime.weighing import Weighing

Estimator = Literal["rao_blackwell", "frequency", "renormalised"]


def check_estimator(estimator: object) -> None:
    check_choice("estimator", estimator, ("rao_blackwell", "frequency", "renormalised"))


class Findings(abc.ABC):
    """One method's account of a posterior. Coefficients are in the data's units."""

    problem: Problem
    seed: int
    num_draws: int
    inclusion: Floats
    inclusion_se: Floats
    size_distribution: Floats
    coef_mean: Floats
    coef_sd: Floats  # with the intercept first; NaN where the draws must give it
    coef_se: Any = 0.0  # of the means, after an enumeration
    log_evidence: float | None = None

    @functools.cached_property
    def conjugate(self) -> Conjugate:
        return Conjugate(self.problem)

    @functools.cached_property
    def marginals(self) -> Marginals:
        """Of the prior on models."""
        return marginals(self.problem.space)

    @property
    @abc.abstractmethod
    def predictive(self) -> Predictive:
        """The average over all models, with its draws."""

    @property
    @abc.abstractmethod
    def unsampled_mass(self) -> Estimate:
        """The probability of the models that the method did not reach."""

    @abc.abstractmethod
    def estimate_inclusion(self, estimator: Estimator) -> Floats:
        """Inclusion probabilities by one of the samplers' estimators."""

    @abc.abstractmethod
    def any_included(self, mask: Models) -> Estimate:
        """The probability of at least one of two or more terms."""

    @abc.abstractmethod
    def probability(self, model: Models, estimator: Estimator) -> Estimate:
        """One model's probability."""

    @abc.abstractmethod
    def top(self, count: int, estimator: Estimator) -> tuple[Models, Floats]:
        """The most probable models, in order, with their probabilities."""

    @abc.abstractmethod
    def weighted(self) -> tuple[Models, Floats]:
        """Distinct models, with weights that make them stand for the whole posterior."""

    @abc.abstractmethod
    def parts(self, most: int) -> Parts:
        """The same with about `most` entries, and with the means to judge their error."""

    @abc.abstractmethod
    def record(self) -> dict[str, Any]:
        """What its method needs to build it again."""

    def known_models(self) -> Models:
        """Every model that it lists or has drawn."""
        return self.weighted()[0]

    def log_bayes_factor(self, model: Models) -> Estimate:
        """Against the intercept alone."""
        if not self.problem.law.linear:
            weighing = Weighing(self.problem, self.seed)
            (own, fault), (null, other) = (evidence_of(weighing, m) for m in (model, model & False))
            if fault or other:
                raise InputError(f"This Bayes factor cannot be estimated, as {fault or other}.")
            return Estimate(own - null, np.hypot(own.se, null.se) * model.any())
        if not self.problem.conjugate:
            raise InputError(
                "Outside the conjugate priors there is no Bayes factor in closed form."
            )
        conjugate = self.conjugate
        if np.any(conjugate.required & ~model):
            conjugate = Conjugate(self.problem, reduce=False)
        return Estimate(conjugate.log_bayes_factor(model[None])[0])

    def given(self, models: Models, weights: Floats) -> Predictive:
        """The average over these models alone."""
        count = num_draws(self.problem)
        which = systematic(weights, count)
        draws = draw_given(self.conjugate, models, which, self.seed)
        mixture = ModelMixture(self.conjugate, models, weights)
        return Predictive(self.problem.data, mixture.coef_mean, draws, mixture)
