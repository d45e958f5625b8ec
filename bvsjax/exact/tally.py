"""Running sums over blocks of models, in memory that does not grow with their number."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from bvsjax.exact.tree import Moments
from bvsjax.numerics.arrays import Floats, Indices, Models

# However little they weigh, this many of the best models are never skipped.
_LEAST_LISTED = 1024
# Sums are rescaled only when a block is this many e-folds heavier than their unit.
_HEADROOM = 200.0


class Keyed(NamedTuple):
    """Models, each with a number to rank it by."""

    keys: Floats
    models: Models


class Cutoffs(NamedTuple):
    """What a block can leave out, given the blocks before it."""

    subtree: float  # a subtree whose log weight is bounded below this
    top: float
    draws: float


class Sums(NamedTuple):
    """A block's weighted sums, over exp(`unit`)."""

    unit: float
    inclusion: Floats
    by_size: Floats
    columns: Indices  # (columns + 1, heads): the column that each row of the moments stands for
    moments: Moments[np.ndarray] | None


@dataclasses.dataclass
class Part:
    """What one block of heads adds."""

    num_heads: int
    num_models: int
    log_prior: float  # the block's prior mass
    skipped_below: float = -np.inf
    singular: Models | None = None  # an admissible model that is rank-deficient
    sums: Sums | None = None
    top: Keyed | None = None
    draws: Keyed | None = None
    by_sample: Floats | None = None  # the logs of any further sums


@dataclasses.dataclass
class Best:
    """The models with the highest keys so far."""

    keep: int
    parts: list[Keyed]
    cutoff: float = -np.inf
    waiting: int = 0

    @classmethod
    def empty(cls, keep: int, num_terms: int) -> Self:
        return cls(keep, [Keyed(np.zeros(0), np.zeros((0, num_terms), bool))])

    def add(self, part: Keyed) -> None:
        self.parts.append(part)
        self.waiting += len(part.keys)
        if 2 * self.waiting > self.keep:
            self._merge()

    def in_order(self) -> Keyed:
        keys, models = self._merge()
        order = np.argsort(-keys, kind="stable")
        return Keyed(keys[order], models[order])

    def _merge(self) -> Keyed:
        keys, models = map(np.concatenate, zip(*self.parts, strict=True))
        if len(keys) >= self.keep > 0:
            best = highest(keys, self.keep)
            keys, models, self.cutoff = keys[best], models[best], keys[best].min()
        self.parts, self.waiting = [Keyed(keys, models)], 0
        return self.parts[0]


@dataclasses.dataclass
class Tally:
    """The sums of an enumeration. Weights are posterior odds over exp(`unit`)."""

    inclusion: Floats
    by_size: Floats
    products: Floats
    variances: Floats
    top: Best
    draws: Best
    leading: Best
    num_heads: int = 0
    num_models: int = 0
    unit: float = -np.inf
    log_prior: float = -np.inf
    skipped_below: float = -np.inf
    singular: Models | None = None
    by_sample: Any = -np.inf  # an array, once a block has added one

    @classmethod
    def empty(cls, terms: int, columns: int, num_top: int, num_draws: int, tags: int = 0) -> Self:
        """Return the sums of no models. A draw has `tags` more columns than there are terms."""
        size = (columns + 1) * bool(num_draws)
        sums = np.zeros(terms), np.zeros(terms + 1), np.zeros((size, size + 1)), np.zeros(2)
        top, draws = Best.empty(num_top, terms), Best.empty(num_draws, terms + tags)
        return cls(*sums, top, draws, Best.empty(_LEAST_LISTED, 0))

    @property
    def log_mass(self) -> float:
        return self.unit + np.log(self.by_size.sum()) if self.unit > -np.inf else -np.inf

    def cutoffs(self, num_heads: int, skip: bool) -> Cutoffs:
        """Return what the next block can leave out. Without `skip`, that is never a subtree."""
        negligible = negligible_beside(self.log_mass, num_heads) if skip else -np.inf
        subtree = min(negligible, self.leading.cutoff) if self.top.keep else negligible
        return Cutoffs(subtree, max(self.top.cutoff, self.skipped_below), self.draws.cutoff)

    def add(self, part: Part) -> None:
        self.num_heads += part.num_heads
        self.num_models += part.num_models
        self.log_prior = np.logaddexp(self.log_prior, part.log_prior)
        self.skipped_below = max(self.skipped_below, part.skipped_below)
        self.singular = part.singular if self.singular is None else self.singular
        if part.by_sample is not None:
            self.by_sample = np.logaddexp(self.by_sample, part.by_sample)
        if part.top is not None:
            self.top.add(part.top)
            self.leading.add(Keyed(part.top.keys, part.top.models[:, :0]))
        if part.draws is not None:
            self.draws.add(part.draws)
        if part.sums is not None:
            self._add_sums(part.sums)

    def _add_sums(self, sums: Sums) -> None:
        if sums.unit > self.unit + _HEADROOM:
            for total in (self.inclusion, self.by_size, self.products, self.variances):
                total *= np.exp(self.unit - sums.unit)
            self.unit = sums.unit
        scale = np.exp(sums.unit - self.unit)
        self.inclusion += scale * sums.inclusion
        self.by_size += scale * sums.by_size
        if sums.moments is not None:
            width, (products, spread, noise) = self.products.shape[1], sums.moments
            across = np.vstack([sums.columns, np.full(sums.columns.shape[1], width - 1)])
            places = sums.columns[:, None] * width + across
            np.add.at(self.products.ravel(), places.ravel(), scale * products.ravel())
            self.variances += scale * np.array([spread.sum(), noise.sum()])


RECORDS = {kind.__name__: kind for kind in (Keyed, Cutoffs, Moments, Sums, Part, Best, Tally)}


def negligible_beside(log_mass: float, num_heads: int) -> float:
    """Return the log weight at which all `num_heads` subtrees would add one rounding error."""
    return log_mass + np.log(np.finfo(float).eps / num_heads)


def highest(keys: Floats, count: int) -> Indices:
    """Return the positions of the `count` highest keys, in no order."""
    return np.argpartition(-keys, count - 1)[:count] if len(keys) > count else np.arange(len(keys))
