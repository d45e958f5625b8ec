"""The prior over models, resolved against a design's terms."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy import special

from bvsjax.errors import InputError, counted
from bvsjax.model import priors
from bvsjax.numerics.variates import Source

_WIDE_MEAN_SIZE = 5


class ModelSpace(NamedTuple):
    """Terms enter independently, given a shared shift of their log odds."""

    log_odds: Any  # (terms,): +inf for a term in every model, −inf for one in none
    beta: Any  # (2,): a and b of the Beta prior on expit(shift); None when the shift is 0

    def update_shift(self, source: Source, shift: Array, included: Array) -> Array:
        """Draw the shift given the model, with a trailing batch axis on every array."""
        if self.beta is None:
            return shift
        free = jnp.isfinite(self.log_odds)
        counts = jnp.stack([jnp.sum(free & included, axis=0), jnp.sum(free & ~included, axis=0)])
        log_gamma, valid = source.log_gamma(self.beta + counts.astype(shift.dtype), attempts=4)
        return jnp.where(valid[0] & valid[1], log_gamma[0] - log_gamma[1], shift)

    def allows(self, models: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Whether each row of `models` has positive prior probability."""
        return np.all(np.where(models, self.log_odds > -np.inf, self.log_odds < np.inf), axis=-1)

    def log_prior(self, models: NDArray[np.bool_]) -> NDArray[np.float64]:
        """The log prior probability of each row of `models`, on the host."""
        free = np.isfinite(self.log_odds)
        chosen, odds = models[:, free], self.log_odds[free]
        if self.beta is None:
            value = chosen @ odds - np.logaddexp(0, odds).sum()
        else:
            (a, b), size = self.beta, chosen.sum(axis=1)
            value = special.betaln(a + size, b + free.sum() - size) - special.betaln(a, b)
        return np.where(self.allows(models), value, -np.inf)


def default_model_prior(forced: NDArray[np.bool_], num_rows: int) -> priors.ModelPrior:
    """Uniform on size, unless that would put most of the mass on saturated models."""
    if forced.size >= num_rows and np.sum(~forced) > _WIDE_MEAN_SIZE:
        return priors.BetaBinomial(expected_size=_WIDE_MEAN_SIZE)
    return priors.BetaBinomial(1, 1)


def resolve_space(prior: object, forced: NDArray[np.bool_]) -> ModelSpace:
    """Spread a model prior over the terms that are not `forced`."""
    if not isinstance(prior, priors.Bernoulli | priors.BetaBinomial):
        raise InputError(
            f"model_prior must be a prior on models, not {prior!r}. "
            "Use Bernoulli(prob) or BetaBinomial(a, b) from bvsjax.priors."
        )
    num_free = int(np.sum(~forced))
    size = prior.expected_size
    if size is not None and size >= num_free:
        raise InputError(
            f"model_prior has expected_size={size:g}, but the design has only "
            f"{counted(num_free, 'free term')}. Give a smaller expected_size."
        )
    if isinstance(prior, priors.BetaBinomial):
        b = prior.b if size is None else prior.a * (num_free - size) / size
        return ModelSpace(np.where(forced, np.inf, 0.0), np.array([prior.a, b]))
    if prior.terms is not None:
        raise InputError("Arrays have no term names: give Bernoulli its probabilities as a list.")
    prob = per_term(prior.prob if size is None else size / num_free, forced)
    return ModelSpace(special.logit(prob), None)


def per_term(prob: Any, forced: NDArray[np.bool_]) -> NDArray[np.float64]:
    """One probability a term, from one in all, one a term, or one a free term."""
    given, result = np.asarray(prob, dtype=float), np.ones(forced.size)
    if given.shape == forced.shape:
        if np.any(forced & (given == 0)):
            position = np.flatnonzero(forced & (given == 0))[0]
            raise InputError(
                f"The term at position {position} is in always, but model_prior gives it "
                "probability 0. Change one of the two."
            )
        given = given[~forced]
    if given.ndim and given.size != np.sum(~forced):
        raise InputError(
            f"model_prior has {given.size} probabilities, but the design has "
            f"{counted(forced.size, 'term')}. Give one for each term; a factor is one term."
        )
    result[~forced] = given
    return result
