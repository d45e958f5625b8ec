"""The findings of ODA, whose draws give every model a probability (Ghosh and Clyde 2011)."""

import functools
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import special

from bvsjax.estimators.coefficient_chains import Drawn
from bvsjax.numerics.arrays import Floats, Indices, Models, spans
from bvsjax.prediction.draws import Estimate, pick

# Odds of e^±300 are certainties, and sums of larger ones would cancel badly.
_MOST_LOG_ODDS = 300.0
# Pairs of a draw and a model: held at once, and scored in all for the unsampled mass.
_CHUNK_PAIRS, _MASS_PAIRS = 2**21, 2**25
_LEAST_MASS_DRAWS = 1024
_LEAST_CANDIDATES = 1024


class Augmented(Drawn):
    """Findings whose every draw comes with the terms' log odds, given its augmented data."""

    @functools.cached_property
    def _log_odds(self) -> Floats:
        log_odds = self.visits.kept(self.run, "log_odds").astype(float)
        return np.clip(log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)

    @functools.cached_property
    def unsampled_mass(self) -> Estimate:
        """The mass of unvisited models, as each part of the run scores those that the rest visited.

        A draw overrates the models of its own chain. The paper splits the run in half, which
        instead understates the mass of models seen once; holding out one replicate at a time
        makes that loss negligible.
        """
        return self.mass_outside(self, self.visits.only_in)

    def mass_outside(self, independent: Self, only_in: Indices | None = None) -> Estimate:
        """Apply equation (15), in which a draw skips the models `only_in` its replicate."""
        scorers, models = independent.visits, self.visits.models
        count = max(_MASS_PAIRS // len(models), _LEAST_MASS_DRAWS)
        positions = pick(len(scorers), min(count, len(scorers)))
        outside = np.empty(len(positions))
        for rows, chunk in _conditional(independent._log_odds[positions], models):
            if only_in is not None:
                chunk[scorers.replicate[positions[rows], None] == only_in] = 0
            outside[rows] = 1 - chunk.sum(axis=1)
        return scorers.average(outside, positions)

    def _chance_of_any(self, mask: Models) -> Floats:
        return -np.expm1(special.log_expit(-self._log_odds[:, mask]).sum(axis=1))

    def _smoothed(self, model: Models) -> Estimate:
        chunks = _conditional(self._log_odds, model[None])
        return self.visits.average(np.concatenate([chunk[:, 0] for _, chunk in chunks]))

    def _shortlist(self, count: int) -> tuple[Models, Floats]:
        # Scoring every model against every draw is quadratic. Shortlist by visits, with ties
        # broken by how well a model agrees with the inclusion probabilities.
        models = self.visits.models
        order = np.lexsort((-(models @ (self.inclusion - 0.5)), -self.visits.counts))
        models = models[order[: max(2 * count, _LEAST_CANDIDATES)]]
        chunks = _conditional(self._log_odds, models)
        return models, np.sum([c.sum(axis=0) for _, c in chunks], axis=0) / len(self.visits)


def _conditional(log_odds: Floats, models: Models) -> Iterator[tuple[slice, Floats]]:
    """Yield P(model | a draw's augmented data) by (draw, model), in chunks: equation (14a)."""
    indicators = models.T.astype(float)
    for rows in spans(len(log_odds), _CHUNK_PAIRS // len(models)):
        odds = log_odds[rows]
        logs = odds @ indicators
        logs -= np.logaddexp(0, odds).sum(axis=1, keepdims=True)
        yield rows, np.exp(logs, out=logs)
