"""The models of a pilot's rounds so far, weighted as one sample from the mixture of its proposals.

So a pattern of terms that one round came upon by luck is neither forgotten nor overrated (Cornuet
et al. 2012, "Adaptive multiple importance sampling").
"""

import numpy as np

from bvsjax.kernels._jump.independent.models import Conditionals
from bvsjax.kernels._jump.independent.weighing import Proposal
from bvsjax.numerics.arrays import Floats, Models

# No model counts for more in a fit than the heaviest so many do.
_HEAVIEST, _MOST_KEPT = 96, 16384


class Pool:
    """Light models are thinned out, and each that survives stands for several."""

    def __init__(self, num_terms: int, rng: np.random.Generator) -> None:
        self._rng, self._rounds = rng, list[tuple[Conditionals, float]]()
        self.models = np.zeros((0, num_terms), bool)
        # In logs: the target, the draws expected of each model, and how many it stands for.
        self._target, self._expected, self._many = np.zeros((3, 0))

    def add(self, source: Conditionals, models: Models, log_weight: Floats) -> None:
        """Take in a round's models, with their log weights against the same target as before."""
        self._rounds.append((source, log_count := np.log(len(models))))
        self._expected = np.logaddexp(self._expected, source.log_chance(self.models) + log_count)
        kept, many = self._thinned(log_weight)
        chances = [each.log_chance(models[kept]) + count for each, count in self._rounds]
        new = log_weight[kept] + chances[-1] - log_count, np.logaddexp.reduce(chances), many
        parts = np.hstack([[self._target, self._expected, self._many], new])
        self.models = np.vstack([self.models, models[kept]])
        kept, many = self._thinned(parts[0] - parts[1] + parts[2])
        self.models, (self._target, self._expected, self._many) = self.models[kept], parts[:, kept]
        self._many += many

    def retarget(self, proposal: Proposal) -> None:
        """Weigh the same models by another approximation."""
        self._target = proposal.log_rough(self.models)

    def counts(self) -> Floats:
        """Return how many independent draws each model is worth."""
        weights = _capped(self._target - self._expected + self._many)
        return weights * weights.sum() / (weights @ weights)

    def _thinned(self, logs: Floats) -> tuple[np.ndarray, Floats]:
        """Pick places in proportion to their weights, and return minus their log chances too."""
        weights = _capped(logs)
        chance = np.minimum(weights * _MOST_KEPT / weights.sum(), 1)
        kept = np.flatnonzero(self._rng.random(len(logs)) < chance)
        return kept, -np.log(chance[kept])


def _capped(logs: Floats) -> Floats:
    finite = np.sort(logs[logs > -np.inf])
    return np.exp(np.minimum(logs - finite[-min(_HEAVIEST, -(-finite.size // 4))], 0))
