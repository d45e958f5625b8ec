"""Notice data whose likelihood has no maximum, as some direction lowers it for no row."""

import numpy as np
import scipy

from bvsjax.model.bordered import Indices
from bvsjax.model.families import FAMILIES
from bvsjax.model.prior.space import Models
from bvsjax.model.problem import Problem, Rows
from bvsjax.model.sufficient import Floats

_BATCH, _MOST_ROUNDS = 256, 20


def separating_terms(problem: Problem, median_model: Models) -> Indices:
    """The terms that each separate a binary response, or else the model's if together they do.

    Ties on the boundary count, since the likelihood then has no maximum either.
    """
    rows = problem.observed
    events, others = rows.X[rows.y > 0], rows.X[rows.y < rows.extra]
    alone = (events.min(axis=0) >= others.max(axis=0)) | (events.max(axis=0) <= others.min(axis=0))
    if alone.any():
        return np.unique(problem.term_of_column[alone]).astype(np.intp)
    X = rows.X[:, problem.to_columns(median_model)]
    X = X if problem.flat is None else np.hstack([X, problem.flat.basis])
    return np.flatnonzero(median_model & runaway_rows(problem.family, rows._replace(X=X)).any())


def runaway_rows(family: str, rows: Rows) -> Models:
    """Rows whose linear predictor can go to infinity, with an intercept, at no cost to any row."""
    floored, capped = FAMILIES[family].limits(rows.y, rows.extra)
    if np.all(floored & capped):
        return ~floored
    X = np.insert(rows.X, 0, 1, axis=1)
    return np.abs(X @ _half_space(np.vstack([X[floored], -X[capped]]))) > 1e-6


def _half_space(points: Floats) -> Floats:
    """A direction against no point and along some, or else zeros. Points join as they object."""
    total, held = points.sum(axis=0), np.zeros(len(points), bool)
    held[:: max(len(points) // _BATCH, 1)] = True
    for _ in range(_MOST_ROUNDS + points.shape[1] // 4):
        best = scipy.optimize.linprog(-total, -points[held], np.zeros(held.sum()), bounds=(-1, 1))
        if not best.success or -best.fun < 1e-6:
            break
        margin = points @ best.x
        if margin.min() > -1e-7:
            return best.x
        held[np.argsort(margin)[:_BATCH]] = True
    return 0 * total
