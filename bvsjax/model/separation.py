"""Notice data whose likelihood has no maximum, as it never falls along some direction."""

from collections.abc import Iterator

import numpy as np

from bvsjax.model import cones
from bvsjax.model.families.family import Family
from bvsjax.model.problem import Problem
from bvsjax.model.rows import Rows
from bvsjax.model.sparse import Matrix
from bvsjax.numerics.arrays import Floats, Models, spans

_CHUNK_ELEMENTS = 2**21
TIED = 1e-9  # standardised values that are nearer than this differ only by rounding


def as_points(law: Family, rows: Rows, X: Floats) -> Floats:
    """Put the likelihood's `conditions` in terms of the intercept and then some columns."""
    return law.likelihood(rows).conditions() @ np.insert(X, 0, 1, axis=1)


def runs_away(law: Family, rows: Rows, X: Floats) -> bool:
    """Tell whether the likelihood of an intercept and some columns has no maximum."""
    return bool(cones.direction(as_points(law, rows, X)).any())


def column_chunks(X: Matrix) -> Iterator[slice]:
    """Yield a few columns' places at a time, so that a sparse X is never dense all at once."""
    return spans(X.shape[1], _CHUNK_ELEMENTS // X.shape[0])


def borders(family: Family, rows: Rows, X: Floats) -> tuple[Floats, Floats]:
    """Find the least value among the events, and the greatest among the other outcomes.

    Both are by (sign, column), for X and then for −X, and ignore NaN. A column separates the
    outcomes if the first is not below the second.
    """
    events, others = (X[marks] for marks in family.limits(rows.y, rows.extra))
    (least, most), (low, high) = (
        (np.fmin.reduce(part, initial=np.inf), np.fmax.reduce(part, initial=-np.inf))
        for part in (events, others)
    )
    return np.array([least, -most]), np.array([high, -low])


def rays(problem: Problem, model: Models, most: int) -> Floats:
    """Find directions of the intercept and the columns in which the likelihood does not fall.

    They are sought in the terms of a model together, in each wide term, and in each column.
    """
    rows, family = problem.observed, problem.law
    found, widths = [], np.array(problem.widths)
    if not family.separable or not np.all(family.limits(rows.y, rows.extra)):
        wide = (np.arange(widths.size) == term for term in np.flatnonzero(widths > 1)[:most])
        for columns in map(problem.to_columns, [model, *wide]):
            found.append(ray := np.zeros(1 + columns.size))
            points = as_points(family, rows, rows.X[:, columns])
            ray[np.append(True, columns)] = cones.direction(points)
            ray[0] *= family.intercept
    parts = [borders(family, rows, rows.X[:, some]) for some in column_chunks(rows.X)]
    usable = ~problem.to_columns(problem.space.barred())  # as padding is level both ways
    for sign, low, high in zip((1, -1), *np.concatenate(parts, axis=-1), strict=True):
        for column in np.flatnonzero(usable & (low >= high - TIED))[:most]:
            found.append(ray := np.zeros(1 + low.size))
            ray[0], ray[1 + column] = -(low + high)[column] / 2, sign
    every = np.reshape(found, (len(found), 1 + problem.num_columns))
    every[np.abs(every) < TIED] = 0
    return every[every[:, 1:].any(axis=1)][:most]
