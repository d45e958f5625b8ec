"""The columns that separate the outcomes, named with their counts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bvsjax.checks.columns import StatedColumns, upper_level
from bvsjax.errors import counted, listed
from bvsjax.model import cones, separation
from bvsjax.model.separation import TIED
from bvsjax.numerics.arrays import Floats, Indices, Marks, Models

_MOST_NAMED, _MOST_TOGETHER = 3, 5


class _Lone(NamedTuple):
    """A column that separates by itself, or a factor's reference level that does."""

    term: int
    column: int | None
    sign: int  # 1 if the events are at its greater values
    events: Indices  # the places of the rows that it shows to have only events
    others: Indices  # and of those that it shows to have none


def warnings(columns: StatedColumns, inclusion: Floats) -> list[str]:
    """Warn of each column that separates by itself, and of any that do so in the median model."""
    design, problem, _ = columns
    # A level with no counts matters as much where the prior rules its term out for that.
    if not (design.family.binary or (problem.evidence == "maximised")):
        return []
    lone = list(_lone(columns))
    lone.sort(key=lambda one: (-inclusion[one.term], -one.events.size - one.others.size))
    parts = [", ".join(_describe(columns, one) for one in lone[:_MOST_NAMED])] * bool(lone)
    if (more := len(lone) - _MOST_NAMED) > 0:
        parts[0] += f" and {counted(more, 'more column')}"
    settled = np.zeros(len(problem.observed.y), bool)
    for one in (one for one in lone if inclusion[one.term] > 0.5):
        settled[np.append(one.events, one.others)] = True
    if not (parts := parts + _together(columns, inclusion > 0.5, settled)):
        return []
    said = f"The outcomes are separated by {', and by '.join(parts)}"
    if problem.slab.by_design:
        return [f"{said}. This prior therefore rules out those terms. prior=Normal() weighs them."]
    factors = any(design.widths[one.term] > 1 for one in lone[:_MOST_NAMED])
    remedy = " Merge rare levels to have the data decide." * factors
    if problem.slab.tail <= 1:
        remedy = (
            " Under so heavy a tail they have no mean. Rely on the probabilities, or use "
            "prior=StudentT(4)."
        )
    return [f"{said}. Only the prior limits the size of those coefficients.{remedy}"]


def _lone(columns: StatedColumns) -> Iterator[_Lone]:
    design, problem, _ = columns
    rows, owner = problem.observed, problem.term_of_column
    possible = ~problem.space.barred()

    def among(X: Floats) -> Iterator[tuple[int, int, Indices, Indices]]:
        low, high = separation.borders(problem.law, rows, X)
        for side, place in zip(*np.nonzero(low >= high - TIED), strict=True):
            values = (sign := 1 - 2 * side) * X[:, place]
            events = np.flatnonzero(values > high[side, place] + TIED)
            yield place, sign, events, np.flatnonzero(values < low[side, place] - TIED)

    # The rows at a factor's reference level are those that none of its columns marks.
    references = design.references if max(design.widths) > 1 else {}
    marked: dict[int, Marks] = {}
    for some in separation.column_chunks(rows.X):
        X, terms = columns.take(some), owner[some]
        for place, sign, events, others in among(X):
            if possible[terms[place]]:
                yield _Lone(terms[place], some.start + place, sign, events, others)
        for term in np.unique(terms):
            if design.widths[term] > 1 and possible[term] and design.terms[term] in references:
                own = X[:, terms == term]
                inside = np.any(own > own.min(axis=0) + TIED, axis=1)
                marked[term] = inside | marked.get(term, False)
    for term, inside in marked.items():
        if not inside.all():
            for _, sign, events, others in among(np.where(inside[:, None], 0.0, 1.0)):
                yield _Lone(term, None, sign, events, others)


def _describe(columns: StatedColumns, one: _Lone) -> str:
    design, counts = columns.design, []
    values = columns.take([place := one.column or 0])[:, 0]
    dummy = one.column is None or upper_level(values) is not None
    # Where η is the log of a mean time, it is the censored rows that draw it upward.
    timed = design.family.extra == "censored" and design.family.intercept
    names = ("no event", "only times of 0") if timed else ("only events", "no event")
    for what, rows, sign in zip(names, (one.events, one.others), (1, -1), strict=True):
        if not rows.size:
            continue
        above, count = sign == one.sign, counted(rows.size, "row")
        if dummy:
            counts.append(f"{what} in {'its' if above else 'the other'} {count}")
        else:
            end = columns.as_stated(place, values[rows].min() if above else values[rows].max())
            counts.append(f"{what} in the {count} from {end:.4g} {'up' if above else 'down'}")
    term = design.terms[one.term]
    name = f"{term}[{design.references[term]}]" if one.column is None else design.columns[place]
    return f"{name!r} ({', '.join(counts)})"


def _together(columns: StatedColumns, model: Models, settled: Models) -> list[str]:
    """Describe the columns of a model that separate more rows than those already `settled`."""
    design, problem, _ = columns
    rows, used = problem.observed, np.flatnonzero(problem.to_columns(model))
    flat = np.zeros((len(rows.y), 0)) if problem.flat is None else problem.flat.basis
    if used.size + flat.shape[1] < 2 or not used.size:
        return []
    X = np.hstack([flat, rows.X[:, used]])
    rest = rows._replace(X=None).take(~settled)
    points = separation.as_points(problem.law, rest, X[~settled])
    if not (along := cones.cleared(points)).any():
        return []
    if not (needed := used[cones.fewest(points, along, 1 + flat.shape[1])]).size:
        return []  # the settled rows held every case of one outcome
    names = [design.columns[column] for column in np.sort(needed)]
    if len(names) > _MOST_TOGETHER:
        chief = listed(design.columns[column] for column in needed[:_MOST_NAMED])
        named = f"{len(names):,} columns of the median model, chiefly {chief},"
    else:
        named = listed(names) + " and adjust" * bool(flat.size)
    count = counted(int(along.sum()), "more row" if settled.any() else "row")
    return [f"{named} together ({count} of {len(rows.y):,} fitted without error)"]
