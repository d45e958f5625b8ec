"""The directions that have a product of 0 or more with each of some points, which are rows.

Points may be an array or a SciPy sparse array, and their columns should be of like size.
"""

from typing import TypeAlias

import numpy as np
import scipy
from scipy import linalg

from bvsjax.model.aliasing import independent
from bvsjax.numerics.arrays import Floats, Indices, Models

_BATCH, _MOST_ROUNDS, _NEWTON_STEPS, _MOST_PRUNED = 256, 20, 12, 12
# A smaller product with a direction, whose largest entry is 1, is only rounding.
_ROUNDING, _CLEAR = 1e-7, 1e-5
_Bounds = tuple[int, int | None]
Points: TypeAlias = "Floats | scipy.sparse.csr_array"


def direction(points: Points) -> Floats:
    """Find a direction that is against no point and along some, or else return zeros."""
    if points.shape[0] and not _balanced(points):
        found = _minimise(-points.sum(axis=0), points, np.zeros(points.shape[0]), (-1, 1))
        if found is not None and np.max(points @ found) > _CLEAR:
            return found
    return np.zeros(points.shape[1])


def cleared(points: Points) -> Models:
    """Mark every point that one direction can be along, while it is against none."""
    marks = np.zeros(points.shape[0], bool)
    # Enough of an earlier direction makes up for whatever a later one does to its points.
    while (along := (rest := points[~marks]) @ direction(rest) > _CLEAR).any():
        marks[~marks] = along
    return marks


def rank(points: Points) -> int:
    """Count the dimensions that the points span."""
    gram = _gram(points, np.ones(points.shape[0]))
    return int(independent(gram, np.maximum(1e-11 * gram.diagonal(), 1e-18))[0].sum())


def cheapest(points: Floats, along: Models, costs: Floats) -> Floats | None:
    """Minimise `costs @ abs(b)` over the directions b that reach 1 on the points marked `along`.

    Return None if there are none.
    """
    both_signs = np.hstack([points, -points])
    parts = _minimise(np.tile(costs, 2), both_signs, along.astype(float), (0, None))
    return None if parts is None else np.subtract(*np.split(parts, 2))


def fewest(points: Floats, along: Models, free: int) -> Indices:
    """Pick few columns that suffice to clear the points marked `along`, the weightiest first.

    The first `free` columns are always there, and the others are numbered without them.
    """

    def used(columns: Indices) -> Indices | None:
        chosen = np.append(np.arange(free), free + columns)
        if (found := cheapest(points[:, chosen], along, (chosen >= free).astype(float))) is None:
            return None
        sizes = np.abs(found[free:])
        return columns[np.argsort(-sizes)[: np.sum(sizes > 1e-9 * sizes.max(initial=0))]]

    every = np.arange(points.shape[1] - free)
    kept = every if (first := used(every)) is None else first
    for column in kept[::-1] if 1 < kept.size <= _MOST_PRUNED else ():
        if column in kept and (fewer := used(kept[kept != column])) is not None:
            kept = fewer
    return kept


def _balanced(points: Points) -> bool:
    """Try to prove that no direction exists, which is far quicker than a linear program.

    None does if some positive weights sum the points to 0 (Stiemke's lemma). After any Newton step
    on Σ exp(−margin), `weights * (1 - change)` sum them to 0, and need only be positive.
    """
    margin = np.zeros(points.shape[0])
    for _ in range(_NEWTON_STEPS):
        weights = np.maximum(np.exp(margin.min() - margin), 1e-6)
        gram, step = _gram(points, weights), np.zeros(points.shape[1])
        kept, lower = independent(gram, np.maximum(1e-13 * gram.diagonal(), 1e-24))
        if kept.any():
            step[kept] = linalg.cho_solve((lower, True), (weights @ points)[kept])
        if (change := points @ step).max() < 0.5:
            return True
        # A point that the step is far against must not come to outweigh all the others.
        while np.min(margin + change) < margin.min() - np.log(weights.sum()) - 1:
            change /= 2
        if (margin := margin + change).min() > _CLEAR:
            break
    return False


def _gram(points: Points, weights: Floats) -> Floats:
    gram = points.T @ (points * weights[:, None])
    return gram if isinstance(gram, np.ndarray) else gram.toarray()


def _minimise(costs: Floats, points: Points, floors: Floats, bounds: _Bounds) -> Floats | None:
    """Solve a linear program with `points @ x >= floors`, to which points join as they object."""
    held = np.zeros(len(floors), bool)
    held[:: max(len(floors) // _BATCH, 1)] = True
    for _ in range(_MOST_ROUNDS + points.shape[1] // 4):
        best = scipy.optimize.linprog(costs, -points[held], -floors[held], bounds=bounds)
        if not best.success:
            break
        slack = np.where(held, np.inf, points @ best.x - floors)
        if slack.min() > -_ROUNDING:
            return best.x
        held[np.argsort(slack)[:_BATCH]] = True
    return None
