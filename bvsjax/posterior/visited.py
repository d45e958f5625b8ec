"""Probabilities of whole models, and of those never visited (Ghosh and Clyde 2011, §2.2 and §4)."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bvsjax.model.problem import Problem
from bvsjax.model.space import Models
from bvsjax.model.sufficient import Floats
from bvsjax.posterior.draws import Draws, Estimate, distinct

# Pairs of a draw and a model: held at once, and scored in all for the unsampled mass.
_CHUNK_PAIRS, _MASS_PAIRS = 2**21, 2**25
_LEAST_MASS_DRAWS = 1024
_LEAST_CANDIDATES = 1024


class VisitedModels:
    """The distinct models among the kept draws."""

    def __init__(self, draws: Draws, problem: Problem) -> None:
        assert draws.log_odds is not None
        self._draws, self._problem, self.log_odds = draws, problem, draws.log_odds
        first, self.model_of_draw = distinct(draws.included)
        self.models, self.counts = draws.included[first], np.bincount(self.model_of_draw)
        self._first_replicate = draws.replicate[first]

    def conditional_average(self, model: Models) -> Estimate:
        """The Rao-Blackwellised probability of any model."""
        if self._problem.space.log_prior(model[None]) == -np.inf:
            return Estimate(0.0)
        chunks = _conditional(self.log_odds, model[None])
        return self._draws.average(np.concatenate([chunk[:, 0] for _, chunk in chunks]))

    def shortlist(self, count: int) -> tuple[Models, Floats]:
        """Models that should hold the best `count`, with their Rao-Blackwellised probabilities."""
        # Scoring every model against every draw is quadratic. Shortlist by visits, with ties
        # broken by how well a model agrees with the inclusion frequencies.
        agreement = self.models @ (self._draws.included.mean(axis=0) - 0.5)
        order = np.lexsort((-agreement, -self.counts))
        models = self.models[order[: max(2 * count, _LEAST_CANDIDATES)]]
        chunks = _conditional(self.log_odds, models)
        return models, np.sum([c.sum(axis=0) for _, c in chunks], axis=0) / len(self._draws)

    @functools.cached_property
    def unsampled_mass(self) -> Estimate:
        """The split estimator: each part of the run scores the models that the rest visited.

        A draw overrates the models of its own chain. The paper splits the run in half, which
        instead understates the mass of models seen once; holding out one replicate at a time
        makes that loss negligible.
        """
        elsewhere = self._draws.replicate != self._first_replicate[self.model_of_draw]
        shared = np.bincount(self.model_of_draw, elsewhere) > 0
        return self.mass_outside(self._draws, np.where(shared, -1, self._first_replicate))

    def mass_outside(self, scorers: Draws, only_in: NDArray[np.int64] | None = None) -> Estimate:
        """Equation (15) by `scorers`, each of which skips the models `only_in` its replicate."""
        assert scorers.log_odds is not None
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
