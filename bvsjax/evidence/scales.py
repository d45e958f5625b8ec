"""Importance draws for Gaussian models under a heavy-tailed slab, from cross-products alone.

Given each column's λ the slab is normal, and the evidence has a closed form. So only the λ are
proposed: first a cell about a node of the Laplace fit's grid, and then a value in it by the prior.
"""

import numpy as np
from scipy import special

from bvsjax.evidence import laplace
from bvsjax.model.bordered import Bordered
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, spans

_FINE_LOG_MIXING = np.arange(-60, 45, 0.05)
_HEDGE = 0.05  # the share of draws from the prior and from each next cell, to bound the weights
_CHUNK_ELEMENTS, _LEAST_RIDGE = 2**18, 4e-15


def draw(
    problem: Problem, design: Bordered, columns: Indices, owner: Indices, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Return models' rough log evidence, two points for each in `owner`, and their log weights."""
    blocks = laplace.blocks_of(problem, design, columns)
    fits, chances = laplace.fit_squares(problem, blocks, columns)
    chances = np.nan_to_num(np.moveaxis(chances, 0, -1))
    # Each column's twin is the one with the widest slab of those that are nearly the same as it.
    alike = np.abs(blocks[:, :-1, :-1]) > laplace.TWINS * problem.data.num_rows
    means = np.where(alike, (chances @ laplace.LOG_MIXING)[:, None], np.inf)
    twins = means.argmin(axis=2) if columns.size else columns
    log_mixing, logs = _draw_mixing(problem, chances, twins, owner, rng)
    size, owner = columns.shape[1], owner.repeat(2)
    power, points = problem.freedom / 2 + problem.noise_shape, np.zeros((owner.size, size + 2))
    for some in spans(owner.size, _CHUNK_ELEMENTS // (size + 1) ** 2):
        ridge = problem.precision[columns[owner[some]]] * np.exp(log_mixing[some])
        added = np.pad(ridge, [(0, 0), (0, 1)], constant_values=2 * problem.noise_scale)
        added = np.maximum(added, _LEAST_RIDGE * problem.data.num_rows)
        lower = laplace.factors(blocks[owner[some]] + added[..., None] * np.eye(size + 1))
        pivots = np.linalg.diagonal(lower)
        logs[some] += np.log(np.sqrt(ridge) / pivots[:, :-1]).sum(axis=1)
        logs[some] -= 2 * power * np.log(pivots[:, -1])
        sigma = pivots[:, -1:] / np.sqrt(rng.chisquare(2 * power, (len(ridge), 1)))
        white = lower[:, -1, :-1] + sigma * rng.standard_normal(ridge.shape)
        coef = np.linalg.solve(lower[:, :-1, :-1].mT, white[..., None])[..., 0]
        points[some, 1:] = np.hstack([coef, 2 * np.log(sigma)])
    return np.fmax(fits[0], -np.inf), np.nan_to_num(points), np.fmax(logs, -np.inf)


def _draw_mixing(
    problem: Problem, chances: Floats, twins: Indices, owner: Indices, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return opposite pairs of log λ, and the log of their prior over their proposal."""
    fine, nodes = _FINE_LOG_MIXING, laplace.LOG_MIXING
    below = np.logaddexp.accumulate(special.log_softmax(problem.slab.log_mixing_density(fine)))
    ends = fine + (fine[1] - fine[0]) / 2
    edges = np.concatenate([[-np.inf], np.interp((nodes[1:] + nodes[:-1]) / 2, ends, below), [0]])
    # This is the share of the prior below each cell's upper edge that lies within the cell.
    shares = -np.expm1(np.minimum(edges[:-1] - edges[1:], 0))
    beside = np.roll(chances, 1, -1) + np.roll(chances, -1, -1)
    chances = chances + _HEDGE * (beside + shares * np.exp(edges[1:]))
    chances /= chances.sum(axis=-1, keepdims=True)

    # Every column's chances sum to 1, so that one running total serves them all.
    size, uniform = chances.shape[1], rng.random((owner.size, 1, chances.shape[1]))
    which = owner.repeat(2)[:, None] * size + np.arange(size)
    places = which + np.hstack([uniform, 1 - uniform]).reshape(which.shape)
    cells = (np.searchsorted(chances.cumsum(), places) - which * nodes.size).clip(0, nodes.size - 1)
    excess = _trade(cells, chances, twins, owner.repeat(2), rng)
    quantiles = edges[1 + cells] + np.log1p(-shares[cells] * rng.random(cells.shape))
    logs = edges[1 + cells] + np.log(shares[cells] / chances.ravel()[which * nodes.size + cells])
    return np.interp(quantiles, below, ends), logs.sum(axis=1) - excess


def _trade(
    cells: Indices, chances: Floats, twins: Indices, owner: Indices, rng: np.random.Generator
) -> Floats:
    """In some draws, swap the cells of a column and its twin, as the fit found one mode of several.

    Return the log of each draw's chance under this mixture, over its chance without the swaps.
    """
    movable, excess = twins != np.arange(twins.shape[1]), np.zeros(len(owner))
    if not (some := np.flatnonzero(movable.any(axis=1)[owner])).size:
        return excess
    model, movable, twins = owner[some, None], movable[owner[some]], twins[owner[some]]
    swapped = rng.random(some.size) < 0.5
    one = np.argmax(movable * rng.random(movable.shape), axis=1)[swapped]
    rows, other = some[swapped], twins[swapped, one]
    cells[rows, one], cells[rows, other] = cells[rows, other], cells[rows, one]
    own, theirs, places = cells[some], cells[some[:, None], twins], np.arange(twins.shape[1])
    ratios = chances[model, places, theirs] / chances[model, places, own]
    ratios *= chances[model, twins, own] / chances[model, twins, theirs]
    excess[some] = np.log((1 + np.mean(ratios, axis=1, where=movable)) / 2)
    return excess
