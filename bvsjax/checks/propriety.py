"""Refuse a posterior that has no finite total, given one whose flat terms alone would have one.

Each refusal is proved. The search for a proof covers every column by itself, and the columns of
one model together.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from bvsjax.checks.columns import StatedColumns
from bvsjax.design.design import Design
from bvsjax.errors import InputError, counted, listed
from bvsjax.model import cones, separation
from bvsjax.model.problem import Problem
from bvsjax.model.rows import Rows
from bvsjax.model.separation import TIED
from bvsjax.numerics.arrays import Floats, Indices, Models

# Up to this size, the model that is searched before any sampling has every column.
_MOST_COLUMNS, _MOST_VALUES, _MOST_SINGLES = 256, 2**20, 16
_ROUNDING = 64 * np.finfo(float).eps


def check(columns: StatedColumns) -> None:
    """Make the checks that need no posterior, apart from that of an exact fit."""
    problem = columns.problem
    if problem.observed is None:
        return
    if problem.law.linear:
        _check_interpolation(problem)
        return
    _check_dispersion(columns.design, problem)
    _check_each_column(columns)
    every = ~problem.space.barred()
    count = every @ problem.widths
    small = count <= min(_MOST_COLUMNS, _MOST_VALUES // len(problem.observed.y))
    check_model(columns, every if small else problem.space.required)


def check_model(columns: StatedColumns, model: Models) -> None:
    """Look among a model's columns for a direction in which the slab's tail is too heavy."""
    design, problem, _ = columns
    if problem.law.linear or not problem.slab.heavy:
        return
    rows = problem.observed
    used = np.flatnonzero(problem.to_columns(model))
    tail = problem.slab.tail
    used = used if problem.holes is None else np.setdiff1d(used, problem.holes.columns)
    free = design.family.intercept + (0 if problem.flat is None else problem.flat.basis.shape[1])
    instant = problem.law.unbounded(rows.y, rows.extra)
    if not used.size or not (instant or tail <= free):
        return
    X = rows.X[:, used]
    X = X if problem.flat is None else np.hstack([problem.flat.basis, X])
    points = separation.as_points(problem.law, rows, X)[:, 1 - design.family.intercept :]
    if instant:
        costs = np.append(np.zeros(free), np.sqrt(problem.precision[used]))
        found = cones.cheapest(points, np.arange(len(points)) == len(points) - 1, costs)
        if found is not None:
            _check_growth(columns, used[np.abs(found[free:]) > TIED], 1 / (costs @ np.abs(found)))
    # With one flat coefficient and such a tail, only a column by itself can be at fault.
    if tail <= free and (free > 1 or 2 * tail <= 1 or not design.family.binary):
        for some in _suspects(points, free):
            # At a distance t the likelihood is level on a volume of t^dimension, and the slab's
            # density there is t^−(1+ν) for each column.
            own = points[:, np.append(np.arange(free), free + some)]
            dimension = own.shape[1] - cones.rank(own[~cones.cleared(own)])
            if dimension >= some.size * (1 + tail):
                _refuse_separation(columns, used[some], free)


def check_exact_fit(design: Design, problem: Problem, rows: Rows, used: Indices) -> None:
    """Refuse a Gaussian response that the columns `used` give with no error at all.

    The posterior then piles up at σ = 0, unless the prior makes large β/σ unlikely enough.
    """
    if not problem.law.linear or problem.noise_shape > 0 or not _possible(problem, used):
        return
    if problem.slab.by_design:
        spare = problem.freedom - _least_model(problem, used) @ problem.widths
        improper = spare >= problem.slab.tail_of_g
    else:
        improper = not problem.slab.scaled or used.size * (1 + problem.slab.tail) <= problem.freedom
    if improper and used.size and not np.isnan(rows.X[:, used]).any() and _is_exact(rows, used):
        names = listed(design.columns[column] for column in used)
        raise InputError(
            f"The response {design.response!r} is an exact weighted sum of {names}"
            f"{' and adjust' * bool(design.adjusted)}, so under this prior the posterior is "
            "improper. If they are parts of the response, leave them out. If the fit really is "
            "exact, use prior=Normal()."
        )


def _is_exact(rows: Rows, used: Indices) -> bool:
    """Judge by the rows, since cross-products cannot tell a very close fit from an exact one."""
    X, left = rows.X[:, used], rows.y - rows.offset
    size, span = np.abs(rows.y).max() + np.abs(rows.offset).max(), np.ptp(X, axis=0)
    reach = np.abs(X).max(axis=0) / span
    X = np.insert((X - X.mean(axis=0)) / span, 0, 1, axis=1)
    coef = np.linalg.lstsq(X, left, rcond=None)[0]
    coef += np.linalg.lstsq(X, left - X @ coef, rcond=None)[0]
    return bool(np.abs(left - X @ coef).max() <= _ROUNDING * (size + reach @ np.abs(coef[1:])))


def _check_interpolation(problem: Problem) -> None:
    """Refuse a model that fits any response, if its evidence stays as σ goes to 0."""
    if problem.slab.scaled or problem.noise_shape > 0 or problem.num_columns < problem.freedom:
        return
    space, X, model = problem.space, problem.observed.X, problem.space.required.copy()
    room = np.flatnonzero(space.by_size() > -np.inf).max() - np.sum(model & space.free)
    others = np.flatnonzero(~model & ~space.barred())
    if not space.needs:  # or else margins come first, as they stand
        others = others[np.argsort(-np.array(problem.widths)[others], kind="stable")]
    model[others[:room]] = True
    used = problem.to_columns(model)
    if used.sum() < problem.freedom or not _possible(problem, np.flatnonzero(used)):
        return
    parts = (X[:, some][:, used[some]] for some in separation.column_chunks(X))
    values = np.linalg.eigvalsh(sum(part @ part.T for part in parts))
    if np.sum(values > 1e-11 * values[-1]) >= problem.freedom:
        raise InputError(
            f"A model with {counted(int(problem.freedom), 'column')} can fit these rows exactly, "
            "so under FixedNormal the posterior is improper. Lower max_size, or give a "
            "noise_prior, such as InverseGamma(0.01, 0.01)."
        )


def _check_dispersion(design: Design, problem: Problem) -> None:
    """Refuse too few positive responses: each costs a factor of φ, which a flat column gains."""
    if not (design.family.dispersed and problem.noise_shape > 0):
        return
    flat = problem.data.num_rows - problem.freedom
    count = problem.observed.row_weights @ (problem.observed.y > 0)
    if count + problem.noise_shape <= flat:
        raise InputError(
            f"The posterior of the dispersion is improper: the responses above 0 have a weight of "
            f"{count:.3g} in all, for {counted(int(flat), 'coefficient')} with a flat prior. Leave "
            f"out noise_prior, or give it a shape above {flat - count:.3g}."
        )


def _check_each_column(columns: StatedColumns) -> None:
    design, problem, _ = columns
    rows, flat = problem.observed, int(problem.data.num_rows - problem.freedom)
    instant = problem.slab.heavy and problem.law.unbounded(rows.y, rows.extra)
    if not (instant or (design.family.binary and problem.slab.tail <= flat)):
        return
    events = problem.observed.row_weights * (rows.extra == 0)
    for some in separation.column_chunks(rows.X):
        low, high = separation.borders(problem.law, rows, X := columns.take(some))
        if instant:
            high = np.outer([1, -1], events @ X / events.sum())
        gaps = np.max(low - high, axis=0)
        for place in np.flatnonzero(gaps > TIED):
            column = np.array([some.start + place])
            if instant:
                _check_growth(columns, column, gaps[place] / np.sqrt(problem.precision[column[0]]))
            else:
                _refuse_separation(columns, column, 1)


def _check_growth(columns: StatedColumns, used: Indices, rate: float) -> None:
    """Refuse a likelihood that outgrows the slab. Its log gains `rate` an event, each width."""
    design, problem, _ = columns
    rate *= problem.observed.row_weights @ (problem.observed.extra == 0)
    if (rate > 1 or not problem.slab.light_tailed) and _possible(problem, used):
        raise InputError(
            f"The posterior is improper: {listed(design.columns[column] for column in used)} can "
            "single out events at a time of exactly 0, whose likelihood grows faster than this "
            "slab falls. Give those times a small positive value, or use prior=Normal()."
        )


def _suspects(points: Floats, free: int) -> Iterator[Indices]:
    """Yield the sets of columns in which the likelihood is likeliest to be level far and wide."""
    if not (along := cones.cleared(points)).any():
        return
    needed, every = cones.fewest(points, along, free), np.arange(points.shape[1] - free)
    singles = every if every.size <= _MOST_SINGLES else needed[:_MOST_SINGLES]
    yield from itertools.chain(singles[:, None], [np.sort(needed)] * (needed.size > 1))


def _refuse_separation(columns: StatedColumns, used: Indices, free: int) -> None:
    """Raise the error for some columns, unless the prior on models keeps them out."""
    design, problem, _ = columns
    if not _possible(problem, used):
        return
    flat = int(problem.data.num_rows - problem.freedom) - (not design.family.intercept)
    beside = " beside adjust" * (free > design.family.intercept)
    fault = "order the events" if not problem.law.separable else "separate the outcomes"
    raise InputError(
        f"The posterior is improper: {listed(design.columns[column] for column in used)}{beside} "
        f"can {fault} without error, and this slab's tail is too heavy to make up for the flat "
        f"prior on {'adjust' if beside else 'the intercept'}. Use prior=Normal() or "
        f"prior=StudentT({max(4, flat + 3)}), or leave out what gives the response away."
    )


def _least_model(problem: Problem, used: Indices) -> Models:
    model = problem.space.required.copy()
    model[problem.term_of_column[used]] = True
    model[[parent for child, parent in problem.space.needs if model[child]]] = True
    return model


def _possible(problem: Problem, used: Indices) -> bool:
    """Tell whether the prior allows some model that holds these columns."""
    space, model = problem.space, _least_model(problem, used)
    if space.custom is not None:
        return bool(space.log_prior(model[None])[0] > -np.inf)
    larger = space.by_size()[np.sum(model & space.free) : np.sum(space.free & ~space.barred()) + 1]
    return bool(np.any(larger > -np.inf)) and not np.any(model & space.barred())
