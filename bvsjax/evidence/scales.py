"""Importance draws for Gaussian models under a heavy-tailed slab, from cross-products alone.

Given each column's λ the slab is normal, and the evidence has a closed form. So only the λ are
proposed: first a cell about a node of the Laplace fit's grid, and then a value in it by the prior.
"""

import numpy as np
from scipy import special

from bvsjax.evidence import laplace
from bvsjax.model.bordered import Bordered
from bvsjax.model.problem import Problem
from bvsjax.model.rows import spans
from bvsjax.numerics.arrays import Floats, Indices

FINE_LOG_MIXING = np.arange(-60, 45, 0.05)
_HEDGE = 0.05  # the share of draws from the prior and from each next cell, to bound the weights
_CHUNK_ELEMENTS, _LEAST_RIDGE = 2**18, 4e-15


def draw(
    problem: Problem, design: Bordered, columns: Indices, owner: Indices, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Return models' rough log evidence, two points for each in `owner`, and their log weights."""
    fits, chances = laplace.fit_squares(problem, design, columns)
    log_mixing, logs = _draw_mixing(problem, np.nan_to_num(np.moveaxis(chances, 0, -1)), owner, rng)
    blocks = laplace.blocks_of(problem, design, columns)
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
    problem: Problem, chances: Floats, owner: Indices, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return opposite pairs of log λ, and the log of their prior over their proposal."""
    fine, nodes = FINE_LOG_MIXING, laplace.LOG_MIXING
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
    quantiles = edges[1 + cells] + np.log1p(-shares[cells] * rng.random(cells.shape))
    logs = edges[1 + cells] + np.log(shares[cells] / chances.ravel()[which * nodes.size + cells])
    return np.interp(quantiles, below, ends), logs.sum(axis=1)
