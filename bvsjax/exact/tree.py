"""Every model of some subtrees, a level at a time, in NumPy or JAX.
Going down, a node keeps only the Schur complement over the undecided columns. Coming back up, it
sums its leaves' moments over those same columns. The matrices shrink as the levels widen, so both
passes cost O(1) a model.
"""

import functools
from typing import Generic, NamedTuple

import numpy as np

from bvsjax.evidence.bayes_factor import POSSIBLE, Evidence
from bvsjax.numerics.arrays import (
    Floats,
    Pytree,
    SameArray,
    add_to_corner,
    exp,
    namespace,
    settle,
    static,
)
from bvsjax.numerics.elimination import Pivot, eliminate, restore

# Leaves are also summed in runs of this many, so that a draw need not read them all.
RUN = 16


class Tail(Pytree, Generic[SameArray]):
    """What all subtrees share. Bit j of a leaf's number says whether it holds term j."""

    evidence: Evidence
    ridge: SameArray  # (columns,)
    bonus: SameArray  # (terms,): what a term adds to the score, besides its pivots
    kind: SameArray  # (leaves,): the leaf's row in `Roots.prior`
    size: SameArray  # (leaves,): its number of columns
    widths: tuple[int, ...] = static()
    with_moments: bool = static()


class Roots(NamedTuple, Generic[SameArray]):
    """Heads with their columns eliminated, along the last axis."""

    matrix: SameArray  # (tail columns + 1, tail columns + 1, heads)
    score: SameArray
    size: SameArray
    prior: SameArray  # (kinds, heads): the rest of each leaf's log prior


class Moments(NamedTuple, Generic[SameArray]):
    """Weighted sums over each head's leaves, with z = (−θ, s) on the tail's columns."""

    products: SameArray  # the sum of zz', with that of z in a further column
    spread: SameArray  # of sσ²
    noise: SameArray  # of σ²


class Leaves(NamedTuple, Generic[SameArray]):
    """The models of some subtrees. Weights are posterior odds over exp(`top`)."""

    logs: SameArray  # (leaves × heads,): log prior plus log Bayes factor
    top: SameArray
    runs: SameArray  # the weight of each `RUN` of them
    mass: SameArray  # (heads,)
    moments: Moments[SameArray] | None


HostRoots = Roots[np.ndarray]
HostLeaves = Leaves[np.ndarray]


def group_scales(leaves: HostLeaves) -> Floats:
    """Return the factor that takes each group's weights to the unit of the highest `top`."""
    return np.exp(leaves.top - leaves.top.max(), dtype=float)


def ungrouped(leaves: HostLeaves, grouped: Floats, count: int) -> Floats:
    """Put one of the groups' sums in that unit, and return it for the first `count` heads."""
    scaled = np.moveaxis(grouped, 0, -2) * group_scales(leaves)[:, None]
    return scaled.reshape(*scaled.shape[:-2], -1)[..., :count]


def grow(tail: Tail[SameArray], roots: Roots[SameArray]) -> tuple[Leaves[SameArray], SameArray]:
    """Grow the subtrees of some heads, and return their leaves and the leaves' weights."""
    xp, heads = namespace(roots.score), len(roots.score)
    remainder, score, levels = descend(tail, roots.matrix, roots.score)
    size = settle((tail.size[:, None] + roots.size[None]).ravel())
    verdict = tail.evidence.judge(remainder, size)
    logs = settle(score + verdict.score + settle(roots.prior[tail.kind].ravel()))
    top = settle(functools.reduce(xp.maximum, logs.reshape(RUN, -1))).max()
    top = xp.maximum(top, POSSIBLE)
    weights = settle(exp(logs - top))
    runs = weights.reshape(-1, RUN).sum(axis=1)

    def by_head(values: SameArray) -> SameArray:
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
    """Count the matrix entries that one subtree writes on the way down, which set its cost."""
    total, size = 0.0, sum(widths) + 1
    for level, width in enumerate(widths):
        total += 2**level * (np.sum(np.arange(size - width, size) ** 2) + (size - width) ** 2)
        size -= width
    return total


def descend(
    tail: Tail[SameArray], matrix: SameArray, score: SameArray
) -> tuple[SameArray, SameArray, list[list[Pivot[SameArray]]]]:
    """Return each leaf's remainder and score, and the pivots of each level."""
    xp, least = namespace(matrix), tail.evidence.least_pivot(matrix.dtype)
    levels, ridges = [], iter(tail.ridge)

    def branch(without: SameArray, within: SameArray) -> SameArray:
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


def _ascend(
    levels: list[list[Pivot[SameArray]]], products: SameArray, spread: SameArray
) -> tuple[SameArray, SameArray]:
    for pivots in levels[::-1]:
        products, spread = products.reshape(*products.shape[:2], 2, -1), spread.reshape(2, -1)
        within = products[:, :, 1]
        for column, pivot in enumerate(pivots[::-1]):
            within = restore(settle(within) if column else within, spread[1], pivot)
        products = settle(add_to_corner(within, products[:, :, 0]))
        spread = settle(spread[0] + spread[1])
    return products, spread
