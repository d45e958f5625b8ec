"""Every model of some subtrees, a level at a time, in NumPy or JAX.

Going down, a node keeps only the Schur complement over the undecided columns. Coming back up, it
sums its leaves' moments over those same columns. The matrices shrink as the levels widen, so both
passes cost O(1) a model.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from bvsjax.evidence.bayes_factor import POSSIBLE, Evidence
from bvsjax.numerics.arrays import add_to_corner, exp, namespace, settle
from bvsjax.numerics.elimination import Pivot, eliminate, restore

# Leaves are also summed in runs of this many, so that a draw need not read them all.
RUN = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tail:
    """What all subtrees share. Bit j of a leaf's number says whether it holds term j."""

    evidence: Evidence
    ridge: Any  # (columns,)
    bonus: Any  # (terms,): what a term adds to the score, besides its pivots
    kind: Any  # (leaves,): the leaf's row in `Roots.prior`
    size: Any  # (leaves,): its number of columns
    widths: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    with_moments: bool = dataclasses.field(metadata={"static": True})


class Roots(NamedTuple):
    """Heads with their columns eliminated, along the last axis."""

    matrix: Any  # (tail columns + 1, tail columns + 1, heads)
    score: Any
    size: Any
    prior: Any  # (kinds, heads): the rest of each leaf's log prior


class Moments(NamedTuple):
    """Weighted sums over each head's leaves, with z = (−θ, s) on the tail's columns."""

    products: Any  # of zz', and in a further column of z
    spread: Any  # of sσ²
    noise: Any  # of σ²


class Leaves(NamedTuple):
    """The models of some subtrees. Weights are posterior odds over exp(`top`)."""

    logs: Any  # (leaves × heads,): log prior plus log Bayes factor
    top: Any
    runs: Any  # the weight of each `RUN` of them
    mass: Any  # (heads,)
    moments: Moments | None

    @property
    def scale(self) -> Any:
        """On the host, with a leading axis of groups: what takes each to the highest `top`."""
        return np.exp(self.top - self.top.max(), dtype=float)

    def by_head(self, grouped: Any, count: int) -> Any:
        """One of the groups' sums on that scale, for the first `count` heads."""
        scaled = np.moveaxis(grouped, 0, -2) * self.scale[:, None]
        return scaled.reshape(*scaled.shape[:-2], -1)[..., :count]


def grow(tail: Tail, roots: Roots) -> tuple[Leaves, Any]:
    """The leaves, and their weights."""
    xp, heads = namespace(roots.score), len(roots.score)
    remainder, score, levels = descend(tail, roots.matrix, roots.score)
    size = settle((tail.size[:, None] + roots.size[None]).ravel())
    verdict = tail.evidence.judge(remainder, size)
    logs = settle(score + verdict.score + settle(roots.prior[tail.kind].ravel()))
    top = settle(functools.reduce(xp.maximum, logs.reshape(RUN, -1))).max()
    top = xp.maximum(top, POSSIBLE)
    weights = settle(exp(logs - top))
    runs = weights.reshape(-1, RUN).sum(axis=1)

    def by_head(values: Any) -> Any:
        return values.sum()[None] if heads == 1 else values.reshape(-1, heads).sum(axis=0)

    moments = None
    if tail.with_moments and tail.evidence.splines is None:
        # With s fixed, the moments of z and σ² are multiples of the others.
        products = (weights * verdict.square)[None, None]
        products, spread = _ascend(levels, products, weights * verdict.spread)
        products = xp.concatenate([products, products[:, -1:] / verdict.shrinkage], axis=1)
        moments = Moments(products, spread, spread / verdict.shrinkage)
    elif tail.with_moments:
        products = settle(xp.stack([weights * verdict.square, weights * verdict.shrinkage])[None])
        products, spread = _ascend(levels, products, weights * verdict.spread)
        moments = Moments(products, spread, by_head(settle(weights * verdict.noise)))
    return Leaves(logs, top, runs, by_head(runs if heads == 1 else weights), moments), weights


def values_a_head(widths: tuple[int, ...]) -> float:
    """The matrix entries that one subtree writes on the way down, which set its cost."""
    total, size = 0.0, sum(widths) + 1
    for level, width in enumerate(widths):
        total += 2**level * (np.sum(np.arange(size - width, size) ** 2) + (size - width) ** 2)
        size -= width
    return total


def descend(tail: Tail, matrix: Any, score: Any) -> tuple[Any, Any, list[list[Pivot]]]:
    """Each leaf's remainder and score, and the pivots of each level."""
    xp, least = namespace(matrix), tail.evidence.least_pivot(matrix.dtype)
    levels, ridges = [], iter(tail.ridge)

    def branch(without: Any, within: Any) -> Any:
        return settle(xp.stack([without, within], axis=-2)).reshape(*within.shape[:-1], -1)

    for width, bonus in zip(tail.widths, tail.bonus, strict=True):
        within, gain, pivots = matrix, bonus, []
        for column in range(width):
            within, pivot = eliminate(settle(within) if column else within, next(ridges), least)
            gain = gain + tail.evidence.of_pivot(pivot.inverse)
            pivots.append(pivot)
        matrix, score = branch(matrix[width:, width:], within), branch(score, score + gain)
        levels.append(pivots)
    return matrix[0, 0], score, levels


def _ascend(levels: list[list[Pivot]], products: Any, spread: Any) -> tuple[Any, Any]:
    for pivots in levels[::-1]:
        products, spread = products.reshape(*products.shape[:2], 2, -1), spread.reshape(2, -1)
        within = products[:, :, 1]
        for column, pivot in enumerate(pivots[::-1]):
            within = restore(settle(within) if column else within, spread[1], pivot)
        products = settle(add_to_corner(within, products[:, :, 0]))
        spread = settle(spread[0] + spread[1])
    return products, spread
