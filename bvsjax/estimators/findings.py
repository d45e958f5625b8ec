"""What `Posterior` needs from a method, without names or pandas."""

import abc
import functools
from typing import Any, Literal

from bvsjax.errors import InputError, check_choice
from bvsjax.estimators.model_lists import Parts
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.model.prior.marginals import Marginals, marginals
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.numerics.weights import systematic
from bvsjax.prediction.draws import Draws, Estimate, num_draws
from bvsjax.prediction.model_average import ModelMixture, draw_given
from bvsjax.prediction.predictive import FamilyPredictive, Predictive
from bvsjax.search.landscape import Landscape

Estimator = Literal["rao_blackwell", "frequency", "renormalised"]
Record = dict[str, Any]  # the arguments of a kind of findings, which are what a file saves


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
    coef_se: Floats | float = 0.0  # the errors of the means, after an enumeration
    log_evidence: float | None = None
    record: Record  # what its method needs to build it again
    _outside: float  # a bound on the mass that an enumeration did not reach

    @functools.cached_property
    def conjugate(self) -> Conjugate:
        return Conjugate(self.problem)

    @functools.cached_property
    def marginals(self) -> Marginals:
        """The chances that the prior on models gives each term and each size."""
        return marginals(self.problem.space)

    @property
    @abc.abstractmethod
    def predictive(self) -> Predictive:
        """The average over all models, with its draws."""

    @property
    def unsampled_mass(self) -> Estimate:
        """The probability of the models that the method did not reach."""
        return Estimate(self._outside, self._outside)

    def estimate_inclusion(self, estimator: Estimator) -> Floats:
        """Estimate the inclusion probabilities by one of the estimators, if they differ."""
        return self.inclusion

    @abc.abstractmethod
    def any_included(self, mask: Models) -> Estimate:
        """Return the probability of at least one of two or more terms."""

    @abc.abstractmethod
    def probability(self, model: Models, estimator: Estimator) -> Estimate:
        """Return one model's probability."""

    @abc.abstractmethod
    def top(self, count: int, estimator: Estimator) -> tuple[Models, Floats]:
        """List the most probable models, in order, with their probabilities."""

    @abc.abstractmethod
    def weighted(self) -> tuple[Models, Floats]:
        """List distinct models, with weights that make them stand for the whole posterior."""

    @abc.abstractmethod
    def parts(self, most: int) -> Parts:
        """Return about `most` weighted models, in batches from which to judge their error."""

    def listed(self, count: int) -> tuple[Models, Floats]:
        """Return `top`, but only as far as it is known without enumerating again."""
        return self.top(count, "rao_blackwell")

    def known_models(self) -> Models:
        """Return every model that it lists or has drawn."""
        return self.weighted()[0]

    def log_bayes_factor(self, model: Models) -> Estimate:
        """Return a model's log Bayes factor against the intercept alone."""
        if self.problem.holes is not None:
            raise InputError("With imputed cells there is no Bayes factor in closed form.")
        return Estimate(*self._landscape.log_bayes_factor(model, self.seed))

    def given(self, models: Models, weights: Floats) -> Predictive:
        """Return the average over these models alone."""
        which = systematic(weights, num_draws(self.problem))
        draws = draw_given(self.conjugate, models, which, self.seed)
        mixture = ModelMixture(self.conjugate, models, weights)
        return Predictive(self.problem.data, mixture.coef_mean, draws, mixture)

    def _predictive(self, coef_mean: Floats, draws: Draws) -> Predictive:
        """Return the predictive distribution that rests on some draws alone."""
        if self.problem.law.linear:
            return Predictive(self.problem.data, coef_mean, draws)
        return FamilyPredictive(self.problem.data, coef_mean, draws, family=self.problem.law)

    @functools.cached_property
    def _landscape(self) -> Landscape:
        return Landscape.of(self.problem.unfolded())
