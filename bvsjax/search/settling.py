"""Wide terms whose odds are so long that no chain would ever flip them."""

import numpy as np

from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.numerics.workers import sparing_threads
from bvsjax.search.dependence import Dependence
from bvsjax.search.landscape import Landscape
from bvsjax.search.modes import RIVAL, Search

_LEAST_WIDTH = 12
# The log odds against a flip: at every good mode to settle a term, and among the draws to keep it.
_CERTAIN, _STILL_CERTAIN = 30.0, 15.0
_MODELS_CHECKED = 4


def settle(problem: Problem, dependence: Dependence) -> Indices:
    """Return 1 for each wide term that is certain to be in, −1 for one certain to be out, or 0."""
    settled = np.zeros(problem.num_terms, int)
    wide = np.flatnonzero((np.array(problem.widths) >= _LEAST_WIDTH) & problem.space.free)
    # A model's worth of free terms must be left, and a limit on size would tie the wide ones.
    if not 0 < wide.size < problem.space.free.sum() or problem.space.max_size is not None:
        return settled
    with sparing_threads(problem.num_columns):
        (search := Search(problem, dependence)).explore()
        if not search.modes:
            return settled
        near = search.modes[0].mass - _CERTAIN - RIVAL
        models = np.array([mode.model for mode in search.modes if mode.mass > near])
        wide = wide[np.all(models[:, wide] == models[0, wide], axis=0)]
        # Where rows are sampled, a term that is out costs little, and its odds are hard to tell.
        wide = wide[models[0, wide] | (problem.observed is None)]
        wide = wide[_log_odds(search.landscape, models[:_MODELS_CHECKED], wide) < -_CERTAIN]
    settled[wide] = np.where(models[0, wide], 1, -1)
    return settled


def doubted(problem: Problem, settled: Indices, draws: Models) -> Indices:
    """Return the settled terms whose odds are no longer so long among some draws.

    The draws that are checked are those least like the rest, and one that is typical.
    """
    if not (terms := np.flatnonzero(settled)).size:
        return terms
    order = np.argsort(np.sum((draws - draws.mean(axis=0)) ** 2, axis=1), kind="stable")
    sizes, chosen = draws.sum(axis=1), [order[0], order[-1]]
    models = np.unique(draws[[*chosen, sizes.argmin(), sizes.argmax()]], axis=0)
    with sparing_threads(problem.num_columns):
        return terms[~(_log_odds(Landscape.of(problem), models, terms) < -_STILL_CERTAIN)]


def _log_odds(landscape: Landscape, models: Models, terms: Indices) -> Floats:
    """Return the most that flipping each term could gain at any of the models."""
    flips, widths = np.eye(models.shape[1], dtype=bool)[terms], landscape.widths[terms]
    if not terms.size:
        return np.zeros(0)
    with np.errstate(invalid="ignore"):
        gains = [landscape.score(m ^ flips) - landscape.score(m[None]) for m in models]
    return np.max(gains, axis=0) + np.array([landscape.margin(width, width) for width in widths])
