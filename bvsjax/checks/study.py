"""Ways of collecting data that the model would misread: weights, matching and missing cells."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from bvsjax.checks.columns import StatedColumns, upper_level
from bvsjax.design.adjusted import MATCHED_REMEDY, are_tiny
from bvsjax.errors import counted, listed
from bvsjax.formula import formulas
from bvsjax.numerics.arrays import Floats

# Weights are questioned if they multiply the precision by more than this.
_MOST_INFLATION = 2.5
# A table of frequencies with this many rows has some cells with fewer cases than this.
_LONG_TABLE, _LARGE_COUNT = 100, 10
# A column is far from normal if its normal scores miss this share of it, and more than by chance.
# Short tails, as of a rating from 1 to 5, do less harm than long ones.
_LONG_MISFIT, _SHORT_MISFIT, _CHANCE_MISFIT = 0.075, 0.25, 5.0
_LEAST_MISSING = 0.05


def warnings(columns: StatedColumns) -> list[str]:
    """Return every warning about the study, none of which needs a posterior."""
    return _sampling_weights(columns) + _tiny_groups(columns) + _far_from_normal(columns)


def _sampling_weights(columns: StatedColumns) -> list[str]:
    design, problem, _ = columns
    if design.family.linear or (weights := problem.observed.weights) is None:
        return []
    counts = weights * (problem.observed.extra if design.family.binary else 1)
    # An estimate's true variance is about this many times its posterior one (Kish 1965).
    inflation = counts @ weights / counts.sum()
    if inflation <= _MOST_INFLATION or _like_frequencies(columns):
        return []
    return [
        f"In this family a weight counts as that many identical rows, so these {len(weights):,} "
        f"rows count as {weights.sum():,.0f}. If the weights are for sampling and are not "
        "frequencies, terms that are only noise can look certain. Multiply the weights by "
        f"{1 / inflation:.2g}, so that they sum to the effective number of rows."
    ]


def _like_frequencies(columns: StatedColumns) -> bool:
    """Tell whether the weights could be the counts in the cells of a table."""
    rows = columns.problem.observed
    if np.any(rows.weights != np.round(rows.weights)):
        return False
    if np.median(rows.weights) < _LARGE_COUNT:
        return True
    if len(rows.y) >= _LONG_TABLE and np.quantile(rows.weights, 0.1) >= _LARGE_COUNT:
        return False
    # Many cases with the same predictors would not all have the same response.
    patterns = np.sort(rows.X @ np.random.default_rng(0).normal(size=rows.X.shape[1]))
    return bool(np.mean(np.diff(patterns) < 1e-9) > 0.1)


def _tiny_groups(columns: StatedColumns) -> list[str]:
    """Warn of the bias from an intercept for each of many small groups (Neyman and Scott 1948).

    The other families with an intercept have a log link, under which a flat one does no such harm.
    """
    design, problem, _ = columns
    if design.family.intercept and not design.family.binary:
        return []
    trials = problem.observed.extra if design.family.binary else np.ones(len(problem.observed.y))
    counts = trials * np.maximum(problem.observed.row_weights, 1)
    loose: dict[str, float] = {}
    for term, sizes in _group_sizes(columns, counts):
        if are_tiny(sizes, counts.sum()):
            return [_matched(repr(term), sizes, design.family.binary)]
        if sizes.size == 1:
            loose[term] = sizes[0]
    if are_tiny(sizes := np.array([*loose.values()]), counts.sum()):
        return [_matched(listed(loose, 3), sizes, design.family.binary)]
    return []


def _group_sizes(columns: StatedColumns, counts: Floats) -> Iterator[tuple[str, Floats]]:
    """Yield each term that is in every model, with the sizes of the groups that it marks."""
    design, problem, given = columns

    def sizes(dummies: Iterator[Floats]) -> Floats:
        return np.array([counts @ m for m in map(upper_level, dummies) if m is not None])

    if (adjusted := design.adjusted) is not None and given is not None:
        for factor, codes in zip(adjusted.factors, given.codes.T, strict=True):
            yield factor.term, np.bincount(codes, counts).astype(float)
        names = list(map(formulas.name_of, design.encoding.terms))
        owners = np.repeat(names, design.encoding.widths)[adjusted.encoded]
        for term in dict.fromkeys(owners.tolist()):
            yield term, sizes(iter(given.values.T[owners == term]))
    for term in np.flatnonzero(problem.space.required):
        own = np.flatnonzero(problem.term_of_column == term)
        parts = np.array_split(own, 1 + own.size * counts.size // 2**21)
        yield design.terms[term], sizes(x for some in parts for x in columns.take(some).T)


def _matched(name: str, sizes: Floats, binary: bool) -> str:
    remedy = MATCHED_REMEDY if binary else "Give the groups as strata= instead."
    return (
        f"Through {name}, groups of about {counted(round(np.median(sizes)), 'row')} each have an "
        f"intercept of their own, which overstates every other effect and its evidence. {remedy}"
    )


def _far_from_normal(columns: StatedColumns) -> list[str]:
    design, problem, _ = columns
    if (holes := problem.holes) is None:
        return []
    complete = problem.observed.X[:, np.delete(np.arange(problem.num_columns), holes.columns)]
    found, plain = [], ~problem.to_columns(holes.factors)
    for column, absent in zip(holes.columns[holes.own], holes.absent[holes.own], strict=True):
        if not plain[column] or absent.mean() < _LEAST_MISSING:
            continue
        values = columns.as_stated(column, columns.take([column])[~absent, 0])
        # With too many other columns, their residuals would look normal whatever the column is.
        given = complete[~absent] if 4 * complete.shape[1] < values.size else complete[~absent, :0]
        if not _misfits(values, given):
            continue
        name, shift, better = design.columns[column], values.min() == 0, None
        if upper_level(values) is not None:
            better = f"C({name})"
        elif values.min() >= 0 and not _misfits(np.log(values + shift), given):
            better = f"log({name}{' + 1' * int(shift)})"
        found.append((f"{name!r} ({absent.mean():.0%} missing)", better))
    named = listed((description for description, _ in found), 5, str)
    forms = ", ".join(better for _, better in found[:5] if better)
    remedy = f"Write {forms} in the formula, or pass" if forms else "Pass"
    return [
        f"Missing cells are imputed as normal, given the complete columns, but the values of "
        f"{named} are far from that, which can bias the coefficients. {remedy} missing='drop'."
    ] * bool(found)


def _misfits(values: Floats, given: Floats) -> bool:
    """Test a column's residuals by their correlation with normal scores."""
    values, given = values - values.mean(), given - given.mean(axis=0)
    left = np.sort(values - given @ linalg.lstsq(given, values)[0] if given.size else values)
    if left @ left <= 1e-12 * (values @ values):
        return False
    scores = special.ndtri((np.arange(left.size) + 0.625) / (left.size + 0.25))
    misfit = 1 - (left @ scores) ** 2 / (left @ left) / (scores @ scores)
    long = np.mean((left / left.std()) ** 4) > 3
    return bool(misfit > max(_LONG_MISFIT if long else _SHORT_MISFIT, _CHANCE_MISFIT / left.size))
