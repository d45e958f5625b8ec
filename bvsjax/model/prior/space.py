"""The prior over models, resolved against a design's terms."""

import graphlib
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from bvsjax.errors import InputError, check_count, counted
from bvsjax.model.prior import stated as priors
from bvsjax.model.prior.custom import CustomPrior
from bvsjax.numerics.arrays import Floats, Models, Pytree, static
from bvsjax.numerics.variates import Source

_WIDE_MEAN_SIZE = 5
Needs = tuple[tuple[int, int], ...]  # (term, a term that it needs, directly or through others)


class ModelSpace(Pytree):
    """A model's log prior is its terms' log odds, plus a function of its size, plus `custom`."""

    log_odds: Any  # (terms,): +inf for a term in every model, −inf for one in none
    beta: Any = None  # (2,): a and b of a Beta prior on the probability that the terms share
    size_weights: Any = None  # (free terms + 1,): the log probability of each size
    max_size: int | None = static(default=None)
    needs: Needs = static(default=())
    custom: CustomPrior | None = static(default=None)

    @property
    def independent(self) -> bool:
        """Whether the terms enter independently, given a shared shift of their log odds."""
        plain = self.size_weights is None and self.custom is None
        return plain and self.max_size is None and not self.needs

    @property
    def free(self) -> Models:
        """The terms that the prior counts."""
        return np.isfinite(self.log_odds)

    @property
    def required(self) -> Models:
        """The terms in every model: those forced, and those they need."""
        return self._spread(self.log_odds == np.inf, self.needs)

    def barred(self, besides: Models | bool = False) -> Models:
        """Mark the terms that are in no model, if those in `besides` are ruled out as well."""
        return self._spread((self.log_odds == -np.inf) | besides, (n[::-1] for n in self.needs))

    def forcing(self, count: int, odds: float = np.inf) -> "ModelSpace":
        """Add `count` terms at the end, which are in every model, or in none if `odds` is −inf."""
        log_odds = np.pad(self.log_odds, (0, count), constant_values=odds)
        custom = self.custom and self.custom.ignoring(count)
        return self._replace(log_odds=log_odds, custom=custom)

    def by_size(self) -> Floats:
        """Return the part of the log prior that depends on the number of free terms alone."""
        count = int(self.free.sum())
        size = np.arange(count + 1)
        if self.beta is not None:
            a, b = self.beta
            value = special.betaln(a + size, b + count - size) - special.betaln(a, b)
        elif self.size_weights is not None:
            value = self.size_weights + special.betaln(1 + size, 1 + count - size)
            value += np.log(count + 1)
        else:
            value = np.full(count + 1, -np.logaddexp(0, self.log_odds[self.free]).sum())
        return np.where(size <= (count if self.max_size is None else self.max_size), value, -np.inf)

    def mean_size(self) -> float:
        """Return the prior mean number of free terms, ignoring every restriction."""
        count = self.free.sum()
        if self.beta is not None:
            return float(count * self.beta[0] / self.beta.sum())
        if self.size_weights is not None:
            return float(np.exp(self.size_weights) @ np.arange(count + 1))
        return float(special.expit(self.log_odds[self.free]).sum())

    def log_prior(self, models: Models, custom: bool = True) -> Floats:
        """Return each model's log prior, before it is conditioned on the admissible models."""
        value = np.einsum("mt,t->m", models, np.where(self.free, self.log_odds, 0))
        value += self.by_size()[np.sum(models, axis=1, where=self.free)]
        broken = models[:, self.barred()].any(axis=1) | ~models[:, self.required].all(axis=1)
        if self.needs:
            child, parent = np.transpose(self.needs)
            broken |= np.any(models[:, child] & ~models[:, parent], axis=1)
        value[broken] = -np.inf
        if self.custom is None or not custom:
            return value
        return value + self.custom(models, value > -np.inf)

    def update_shift(self, source: Source, shift: Array, included: Array) -> Array:
        """Draw the shift given the model, with a trailing batch axis on every array."""
        if self.beta is None:
            return shift
        free = jnp.isfinite(self.log_odds)
        counts = jnp.stack([jnp.sum(free & included, axis=0), jnp.sum(free & ~included, axis=0)])
        log_gamma, valid = source.log_gamma(self.beta + counts.astype(shift.dtype), attempts=4)
        return jnp.where(valid[0] & valid[1], log_gamma[0] - log_gamma[1], shift)

    @staticmethod
    def _spread(marked: Models, links: Iterable[tuple[int, ...]]) -> Models:
        result = marked.copy()
        result[[target for source, target in links if marked[source]]] = True
        return result


def default_model_prior(forced: Models, num_rows: float) -> priors.ModelPrior:
    """Choose a prior that is uniform on size, unless that would favour saturated models."""
    if forced.size >= num_rows and np.sum(~forced) > _WIDE_MEAN_SIZE:
        return priors.BetaBinomial(expected_size=_WIDE_MEAN_SIZE)
    return priors.BetaBinomial(1, 1)


def close_needs(pairs: Iterable[tuple[int, int]], num_terms: int) -> Needs:
    """Check pairs (term, a term it needs), and add those that follow from them."""
    parents: dict[int, set[int]] = {}
    for pair in pairs:
        if np.shape(pair) != (2,):
            raise InputError(f"needs must hold pairs of term numbers, not {pair!r}.")
        child, parent = (check_count("Each term in needs", j, 0, num_terms - 1) for j in pair)
        parents.setdefault(child, set()).add(parent)
    try:
        for term in graphlib.TopologicalSorter(parents).static_order():
            for parent in list(parents.get(term, ())):
                parents[term] |= parents.get(parent, set())
    except graphlib.CycleError as error:
        raise InputError(f"needs goes round in a circle, through {error.args[1]}.") from None
    return tuple(sorted((child, parent) for child in parents for parent in parents[child]))


def resolve_space(
    prior: object, forced: Models, max_size: int | None = None, needs: Needs = ()
) -> ModelSpace:
    """Spread a model prior over the terms that are not `forced`, and restrict it."""
    if max_size is not None:
        max_size = check_count("max_size", max_size, 0)
        max_size = max_size if max_size < np.sum(~forced) else None
    space = _spread(prior, forced, max_size)._replace(max_size=max_size, needs=needs)
    if np.any(clash := space.required & space.barred()):
        raise InputError(
            f"The term at position {np.argmax(clash)} has prior probability 0, but heredity ties "
            "it to a term that is in every model. Change one of the two."
        )
    least = int(np.sum(space.required & space.free))
    if np.all(space.by_size()[least:] == -np.inf):
        cause = f"heredity puts {counted(least, 'free term')} in every model, and " * (least > 0)
        raise InputError(
            f"No model is possible: {cause}max_size and model_prior leave no size for one."
        )
    return space


def _spread(prior: object, forced: Models, max_size: int | None) -> ModelSpace:
    num_free, even = int(np.sum(~forced)), np.where(forced, np.inf, 0.0)
    if isinstance(prior, priors.Custom):
        return ModelSpace(even, custom=CustomPrior(prior.log_prob, forced.size))
    if isinstance(prior, priors.SizeWeights):
        return ModelSpace(even, size_weights=_size_weights(prior.weights, num_free, max_size))
    if not isinstance(prior, priors.Bernoulli | priors.BetaBinomial):
        raise InputError(
            f"model_prior must be a prior on models, not {prior!r}. Use Bernoulli(prob), "
            "BetaBinomial(a, b), SizeWeights(weights) or Custom(log_prob) from bvsjax.priors."
        )
    size = prior.expected_size
    if size is not None and size >= num_free:
        raise InputError(
            f"model_prior has expected_size={size:g}, but the design has only "
            f"{counted(num_free, 'free term')}. Give a smaller expected_size."
        )
    if isinstance(prior, priors.BetaBinomial):
        b = prior.b if size is None else prior.a * (num_free - size) / size
        return ModelSpace(even, np.array([prior.a, b]))
    if prior.terms is not None:
        raise InputError("Arrays have no term names: give Bernoulli its probabilities as a list.")
    prob = per_term(prior.prob if size is None else size / num_free, forced)
    return ModelSpace(special.logit(prob))


def _size_weights(weights: tuple[float, ...], num_free: int, max_size: int | None) -> Floats:
    most = num_free if max_size is None else max_size
    if not most < len(weights) <= num_free + 1:
        raise InputError(
            f"SizeWeights has {counted(len(weights), 'weight')}, but the design has "
            f"{counted(num_free, 'free term')}. Give one for each size from 0 to {most}."
        )
    padded = np.pad(weights, (0, num_free + 1 - len(weights))) / max(weights)
    with np.errstate(divide="ignore"):
        return np.log(padded / padded.sum())


def per_term(prob: Any, forced: Models) -> Floats:
    """Return a probability for each term, given one in all, one a term, or one a free term."""
    given, result = np.asarray(prob, dtype=float), np.ones(forced.size)
    if given.shape == forced.shape:
        if np.any(clash := forced & (given == 0)):
            raise InputError(
                f"The term at position {np.argmax(clash)} is in always, but model_prior gives it "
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


def every_model(count: int) -> Models:
    """List every model of `count` terms. Bit j of a row's number says whether it holds term j."""
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1 > 0
