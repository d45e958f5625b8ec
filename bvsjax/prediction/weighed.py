"""Draw the coefficients of some models by importance sampling, and average them."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.numerics.weights import systematic
from bvsjax.prediction.draws import Draws, num_draws
from bvsjax.runtime.weighing import Weighing

_DRAWING, _DRAWING_MORE = 2**20, 2**20 + 3  # stages that no enumeration reaches
_NEGLIGIBLE = 1e-12
_MOST_TIMES, _MOST_VALUES = 8, 2**24


class Averaged(NamedTuple):
    """The coefficients over some models, in the data's units."""

    mean: Floats
    sd: Floats
    se: Floats
    draws: Draws


def average(weighing: Weighing, problem: Problem, models: Models, mass: Floats) -> Averaged:
    """Draw from each model in proportion to its mass, and resample the draws to equal weights."""
    rng, width = np.random.default_rng([weighing.seed, 2**32 + 6]), weighing.problem.num_columns
    affordable, exact = weighing.weigher.affordable, problem.slab.by_design
    total = affordable(num_draws(problem) // 2)
    *drawn, moments = _weighted(weighing, models, mass, total, _DRAWING, rng)
    # Uneven weights would leave the ends of an interval to a few draws, so more are added.
    times = int(np.clip(np.nan_to_num(np.mean(drawn[1] ** 2)), 1, _MOST_TIMES))
    if (more := min(affordable(times * total), _MOST_VALUES // (2 * width)) - total) > 0:
        added = _weighted(weighing, models, mass, more, _DRAWING_MORE, rng)
        drawn = [np.concatenate(both) for both in zip(drawn, added, strict=False)]
    values, weights, included = drawn[0], drawn[1] / drawn[1].sum(), drawn[2]

    mean = moments[0] if exact else weights @ values
    variance = moments[1] - mean**2 if exact else weights @ (values - mean) ** 2
    sd, count, unit = np.sqrt(np.maximum(variance, 0)), problem.num_columns, problem.coef_unit
    kept = rng.permutation(systematic(weights, min(len(weights), 2 * total)))
    values, family = values[kept], problem.law
    draws = Draws(
        included=included[kept],
        coef=values[:, :count] * unit,
        sigma=np.exp(values[:, -1] / 2) * problem.data.scale[-1],
        columns=np.arange(count),
        level=None if family.linear else values[:, width] * family.intercept,
        flat=values[:, count:width] if width > count else None,
    )
    se = sd * np.sqrt(weights @ weights) * (not exact)
    return Averaged(mean[:count] * unit, sd[:count] * unit, se[:count] * unit, draws)


def _weighted(
    weighing: Weighing, models: Models, mass: Floats, total: int, stage: int, rng: Generator
) -> tuple[np.ndarray, ...]:
    """Return `total` pairs of draws, their weights and models, and any moments known exactly."""
    width, exact = weighing.problem.num_columns, weighing.problem.slab.by_design
    pairs = np.diff(np.floor(np.cumsum(mass) * total + rng.random()), prepend=0).astype(np.intp)
    used = (pairs > 0) | (exact & (mass > _NEGLIGIBLE))
    models, mass, pairs = models[used], mass[used], pairs[used]
    # The last two columns are for the intercept and log φ.
    values, weights = np.zeros((2 * pairs.sum(), width + 2)), np.empty(2 * pairs.sum())
    owner, moments, start = np.empty(len(weights), np.intp), np.zeros((2, width + 2)), 0
    for rows, columns, found in weighing.batches(models, pairs, stage):
        places = np.pad(columns, [(0, 0), (1, 1)], constant_values=(width, width + 1))
        places = places[:, : found.points.shape[1]]
        local = np.repeat(np.arange(rows.size), 2 * pairs[rows])
        own, start = slice(start, start + local.size), start + local.size
        np.put_along_axis(values[own], places[local], found.points, axis=1)
        owner[own], weights[own] = rows[local], found.ratios
        if found.moments is not None:
            mean, variance = found.moments
            for whole, part in zip(moments, (mean, variance + mean**2), strict=True):
                whole += np.bincount(places.ravel(), (mass[rows, None] * part).ravel(), width + 2)
    return values, weights, models[owner], moments
