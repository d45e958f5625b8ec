"""Notice data whose likelihood has no maximum, as it never falls along some direction."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from bvsjax.model import cones
from bvsjax.model.families import FAMILIES
from bvsjax.model.prior.space import Models
from bvsjax.model.problem import Problem, Rows
from bvsjax.model.risk import split_strata
from bvsjax.model.sufficient import Floats

_CHUNK_ELEMENTS = 2**21
TIED = 1e-9  # standardised values that are nearer than this differ only by rounding


def conditions(family: str, rows: Rows) -> Any:
    """Return a sparse matrix with a column for each of the data's rows.

    The likelihood stays away from 0, however far the linear predictor goes along u, just if the
    matrix times u has no negative entry.
    """
    each = scipy.sparse.csr_array(scipy.sparse.identity(len(rows.y)))
    if family == "cox":
        ahead, behind = _rankings(rows)
        return each[ahead] - each[behind]
    floored, capped = FAMILIES[family].limits(rows.y, rows.extra)
    if not has_instant_events(family, rows):
        return scipy.sparse.vstack([each[floored], -each[capped]], "csr")
    # What such events gain as their mean falls can pay for what other events lose as theirs rises.
    events = capped * (1.0 if rows.weights is None else rows.weights)
    total = scipy.sparse.csr_array(events[None] / events.sum())
    return scipy.sparse.vstack([each[floored], -total], "csr")


def has_instant_events(family: str, rows: Rows) -> bool:
    """Tell whether any exponential time is exactly 0, where the density has no upper bound."""
    return family == "exponential" and bool(np.any((rows.y == 0) & (rows.extra == 0)))


def as_points(family: str, rows: Rows, X: Floats) -> Floats:
    """Put the `conditions` in terms of the intercept, which comes first, and of some columns."""
    return conditions(family, rows) @ np.insert(X, 0, 1, axis=1)


def runs_away(family: str, rows: Rows, X: Floats) -> bool:
    """Tell whether the likelihood of an intercept and some columns has no maximum."""
    return bool(cones.direction(as_points(family, rows, X)).any())


def column_chunks(X: Any) -> Iterator[slice]:
    """Yield a few columns' places at a time, so that a sparse X is never dense all at once."""
    length = max(_CHUNK_ELEMENTS // X.shape[0], 1)
    return (slice(at, min(at + length, X.shape[1])) for at in range(0, X.shape[1], length))


def borders(family: str, rows: Rows, X: Floats) -> tuple[Floats, Floats]:
    """Find the least value among the events, and the greatest among the other outcomes.

    Both are by (sign, column), for X and then for −X, and ignore NaN. A column separates the
    outcomes if the first is not below the second.
    """
    events, others = (X[marks] for marks in FAMILIES[family].limits(rows.y, rows.extra))
    (least, most), (low, high) = (
        (np.fmin.reduce(part, initial=np.inf), np.fmax.reduce(part, initial=-np.inf))
        for part in (events, others)
    )
    return np.array([least, -most]), np.array([high, -low])


def rays(problem: Problem, model: Models, most: int) -> Floats:
    """Directions of the intercept and the columns in which the likelihood does not fall.

    They are sought in the terms of a model together, in each wide term, and in each column.
    """
    rows, family = problem.observed, problem.family
    found, widths = [], np.array(problem.widths)
    if family == "cox" or not np.all(FAMILIES[family].limits(rows.y, rows.extra)):
        wide = (np.arange(widths.size) == term for term in np.flatnonzero(widths > 1)[:most])
        for columns in map(problem.to_columns, [model, *wide]):
            found.append(ray := np.zeros(1 + columns.size))
            ray[np.append(True, columns)] = cones.direction(
                as_points(family, rows, rows.X[:, columns])
            )
            ray[0] *= FAMILIES[family].intercept
    parts = [borders(family, rows, rows.X[:, some]) for some in column_chunks(rows.X)]
    usable = ~problem.to_columns(problem.space.barred())  # as padding is level both ways
    for sign, low, high in zip((1, -1), *np.concatenate(parts, axis=-1), strict=True):
        for column in np.flatnonzero(usable & (low >= high - TIED))[:most]:
            found.append(ray := np.zeros(1 + low.size))
            ray[0], ray[1 + column] = -(low + high)[column] / 2, sign
    every = np.reshape(found, (len(found), 1 + problem.num_columns))
    every[np.abs(every) < TIED] = 0
    return every[every[:, 1:].any(axis=1)][:most]


def _rankings(rows: Rows) -> tuple[Any, Any]:
    """List pairs of rows of which the first must have no lower a hazard than the second.

    Each event must lead its whole risk set. It is enough that each row is behind the latest event
    that it was at risk of, and that tied events are level.
    """
    event, strata = split_strata(rows.extra)
    order = np.lexsort((~event, rows.y, strata))
    latest = np.maximum.accumulate(np.where(event[order], np.arange(order.size), -1))[:-1]
    ahead, behind = order[latest], order[1:]
    linked = (latest >= 0) & (strata[ahead] == strata[behind])
    tied = linked & event[behind] & (rows.y[ahead] == rows.y[behind])
    return np.append(ahead[linked], behind[tied]), np.append(behind[linked], ahead[tied])
