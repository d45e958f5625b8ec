"""Probabilities of whole models, and of those never visited (Ghosh and Clyde 2011, §2.2 and §4)."""

import functools
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bvsjax.errors import InputError, check_choice
from bvsjax.model.evidence import log_evidence
from bvsjax.model.problem import Problem
from bvsjax.model.sufficient import Floats
from bvsjax.posterior.draws import Draws, Estimate

Estimator = Literal["rao_blackwell", "frequency", "renormalised"]
Models = NDArray[np.bool_]

# Pairs of a draw and a model: held at once, and scored in all for the unsampled mass.
_CHUNK_PAIRS, _MASS_PAIRS = 2**21, 2**25
_LEAST_MASS_DRAWS = 1024
_LEAST_CANDIDATES = 1024


def check_estimator(estimator: object) -> None:
    check_choice("estimator", estimator, ("rao_blackwell", "frequency", "renormalised"))


class VisitedModels:
    """The distinct models among the kept draws."""

    def __init__(self, draws: Draws, problem: Problem) -> None:
        self._draws, self._problem = draws, problem
        packed = np.ascontiguousarray(np.packbits(draws.included, axis=1))
        _, first, self._model_of_draw, self._counts = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        self._first_replicate = draws.replicate[first]
        self.models: Models = draws.included[first]

    @functools.cached_property
    def renormalised(self) -> Floats:
        """Exact posterior odds, scaled to sum to 1 over the visited models: equation (18)."""
        if self._problem.mixture is not None:
            raise InputError(
                "The renormalised estimator needs each model's evidence, which only the Normal "
                "prior has in closed form. Use 'rao_blackwell' or 'frequency'."
            )
        log_prior = self._problem.space.log_prior(self.models)
        return special.softmax(log_evidence(self._problem, self.models) + log_prior)

    def probability(self, model: Models, estimator: Estimator) -> Estimate:
        """One model's probability."""
        check_estimator(estimator)
        matches = np.all(self.models == model, axis=1)
        if estimator == "renormalised":
            # Its error is a bias: the mass that it ignores, shared out in proportion.
            value = self.renormalised[matches].sum()
            return Estimate(value, value * self.unsampled_mass)
        if estimator == "frequency":
            return self._draws.average(matches[self._model_of_draw].astype(float))
        if not self._problem.space.allows(model):
            return Estimate(0.0)
        chunks = _conditional(self._draws.log_odds, model[None])
        return self._draws.average(np.concatenate([chunk[:, 0] for _, chunk in chunks]))

    def top(self, count: int, estimator: Estimator) -> tuple[Models, Floats]:
        """The most probable visited models, in order."""
        check_estimator(estimator)
        models = self.models
        if estimator == "rao_blackwell":
            # Scoring every model against every draw is quadratic. Shortlist by visits, with ties
            # broken by how well a model agrees with the inclusion frequencies.
            agreement = models @ (self._draws.included.mean(axis=0) - 0.5)
            order = np.lexsort((-agreement, -self._counts))
            models = models[order[: max(2 * count, _LEAST_CANDIDATES)]]
            chunks = _conditional(self._draws.log_odds, models)
            probability = np.sum([c.sum(axis=0) for _, c in chunks], axis=0) / len(self._draws)
        elif estimator == "frequency":
            probability = self._counts / len(self._draws)
        else:
            probability = self.renormalised
        best = np.argsort(-probability, kind="stable")[:count]
        return models[best], probability[best]

    @functools.cached_property
    def unsampled_mass(self) -> Estimate:
        """The split estimator: each part of the run scores the models that the rest visited.

        A draw overrates the models of its own chain. The paper splits the run in half, which
        instead understates the mass of models seen once; holding out one replicate at a time
        makes that loss negligible.
        """
        elsewhere = self._draws.replicate != self._first_replicate[self._model_of_draw]
        shared = np.bincount(self._model_of_draw, elsewhere) > 0
        return self.mass_outside(self._draws, np.where(shared, -1, self._first_replicate))

    def mass_outside(self, scorers: Draws, only_in: NDArray[np.int64] | None = None) -> Estimate:
        """Equation (15) by `scorers`, each of which skips the models `only_in` its replicate."""
        count = max(_MASS_PAIRS // len(self.models), _LEAST_MASS_DRAWS)
        positions = scorers.pick(min(count, len(scorers)))
        outside = np.empty(len(positions))
        for rows, chunk in _conditional(scorers.log_odds[positions], self.models):
            if only_in is not None:
                chunk[scorers.replicate[positions[rows], None] == only_in] = 0
            outside[rows] = 1 - chunk.sum(axis=1)
        return scorers.average(outside, positions)


def _conditional(log_odds: Floats, models: Models) -> Iterator[tuple[slice, Floats]]:
    """P(model | a draw's augmented data), by (draw, model), in chunks of draws: equation (14a)."""
    indicators = models.T.astype(float)
    length = max(_CHUNK_PAIRS // len(models), 1)
    for start in range(0, len(log_odds), length):
        odds = log_odds[start : start + length]
        logs = odds @ indicators
        logs -= np.logaddexp(0, odds).sum(axis=1, keepdims=True)
        yield slice(start, start + length), np.exp(logs, out=logs)
