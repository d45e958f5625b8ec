"""A bounded list of models that stands for a posterior, in batches that show its error."""

from typing import NamedTuple

import numpy as np

from bvsjax.numerics.arrays import Floats, Indices, Marks, Models
from bvsjax.prediction.draws import distinct, pick

BATCHES = 16


class Parts(NamedTuple):
    """Distinct pairs of a model and a training sample, which is 0 if the prior has none."""

    models: Models
    samples: Indices
    weights: Floats  # (1 + BATCHES, pairs): exact probabilities, and then independent estimates

    @classmethod
    def exact(cls, models: Models, probability: Floats) -> "Parts":
        """List the pairs that have any probability, given by (model, sample)."""
        model, sample = np.nonzero(probability)
        weights = np.pad([probability[model, sample]], ((0, BATCHES), (0, 0)))
        return cls(models[model], sample, weights)

    def filled(
        self, drawn: Models, most: int, samples: Indices | int = 0, replicate: Indices | None = None
    ) -> "Parts":
        """Share what probability is left among the draws of other models, as up to `most` pairs.

        Without `replicate`, every draw is independent of the others.
        """
        left, place = 1 - self.weights.sum(), distinct(np.vstack([self.models, drawn]))[1]
        listed, place = np.split(place, [len(self.models)])
        others, samples = np.flatnonzero(~np.isin(place, listed)), samples + np.zeros_like(place)
        pair = place * (samples.max() + 1) + samples
        if left <= 0 or not others.size:
            return self._replace(weights=self.weights / self.weights.sum())
        if np.unique(pair[others]).size > most:
            others = others[pick(others.size, most)]
        _, first, which = np.unique(pair[others], return_index=True, return_inverse=True)
        weights = np.zeros((1 + BATCHES, len(first)))
        batch = (others if replicate is None else replicate[others]) % BATCHES
        np.add.at(weights, (1 + batch, which), left / others.size)
        return Parts(
            np.vstack([self.models, drawn[others[first]]]),
            np.append(self.samples, samples[others[first]]),
            np.hstack([self.weights, weights]),
        )


def is_among(models: Models, listed: Models) -> Marks:
    """Mark the models that are also in a list."""
    place = distinct(np.vstack([listed, models]))[1]
    return np.isin(place[len(listed) :], place[: len(listed)])
