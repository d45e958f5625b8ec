"""Notice a binary response that some predictors classify without error."""

import numpy as np
import scipy

from bvsjax.model.bordered import Indices
from bvsjax.model.problem import Problem
from bvsjax.model.sufficient import Floats

_BATCH, _MOST_ROUNDS = 256, 20


def separating_terms(problem: Problem, inclusion: Floats) -> Indices:
    """The terms that each separate the outcomes, or else the median model's if together they do.

    Ties on the boundary count, since the likelihood then has no maximum either.
    """
    rows = problem.observed
    events, others = rows.X[rows.y > 0], rows.X[rows.y < rows.extra]
    alone = (events.min(axis=0) >= others.max(axis=0)) | (events.max(axis=0) <= others.min(axis=0))
    if alone.any():
        return np.unique(problem.term_of_column[alone]).astype(np.intp)
    columns = problem.to_columns(inclusion > 0.5)
    signed = np.vstack(
        [sign * np.insert(X[:, columns], 0, 1, axis=1) for sign, X in ((1, events), (-1, others))]
    )
    return np.flatnonzero((inclusion > 0.5) & _in_a_half_space(signed))


def _in_a_half_space(points: Floats) -> bool:
    """Whether some direction is against no point and along some, adding points as they object."""
    total, held = points.sum(axis=0), np.zeros(len(points), bool)
    held[:: max(len(points) // _BATCH, 1)] = True
    for _ in range(_MOST_ROUNDS):
        best = scipy.optimize.linprog(-total, -points[held], np.zeros(held.sum()), bounds=(-1, 1))
        if not best.success or -best.fun < 1e-6:
            return False
        margin = points @ best.x
        if margin.min() > -1e-7:
            return True
        held[np.argsort(margin)[:_BATCH]] = True
    return False
