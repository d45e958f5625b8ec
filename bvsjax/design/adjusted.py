"""The terms of `adjust`: read from a table, and taken out of the other columns."""

import itertools
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bvsjax.errors import InputError, counted, listed
from bvsjax.formula import formulas
from bvsjax.formula.encoding import Encoding
from bvsjax.formula.formulas import Term
from bvsjax.model import cones, sufficient
from bvsjax.model.families.family import Family
from bvsjax.model.projection import Covariates, Projection, flat_columns, project
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats, Marks
from bvsjax.reading import dates, tables

# A column is absorbed if less than this share of its variance is left.
_LEAST_LEFT = 1e-14
_MOST_DENSE_DUMMIES = 32
# An intercept for each group of m rows inflates a binary model's effects by m / (m − 1) or more.
_TINY_GROUP, _MANY_GROUPS = 8, 5

MATCHED_REMEDY = (
    "For matched or small groups, condition on them: use family='cox' with the groups as strata=, "
    "a response that is 1 in every row, and censored= true where there was no event."
)


class Grouping(NamedTuple):
    """A factor that is held as its rows' levels, and never as dummies."""

    term: str
    variable: str
    levels: list[Any]
    labels: list[str]


class Adjusted(NamedTuple):
    """The terms with a flat prior."""

    terms: list[str]
    columns: list[str]  # without those that repeat others
    owners: list[str]  # the term of each
    factors: list[Grouping]  # the largest first
    encoded: Marks  # which of the encoding's columns are the other terms'
    projection: Projection  # of the design's columns, and then of a Gaussian response


def find_groupings(
    terms: list[Term], flat: Container[Term], table: pd.DataFrame, dated: Container[str]
) -> dict[Term, Grouping]:
    """Find the flat terms that are plain factors, and that no interaction needs coded."""
    tangled, found = {factor for term in terms if len(term) > 1 for factor in term}, {}
    for term in (term for term in terms if term in flat and term[0] not in tangled):
        inner = term[0].arguments("C", "factor") if term[0].is_code else [term[0]]
        if inner is None or len(inner) != 1 or inner[0].is_code:
            continue
        column = table[name := inner[0].text]
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories.tolist()
            labels = list(map(str, levels))
        elif term[0].is_code:
            levels = np.unique(column).tolist()
            labels = [str(level).removesuffix(".0") for level in levels]
            labels = dates.date_label(levels).tolist() if name in dated else labels
        else:
            continue
        found[term] = Grouping(formulas.name_of(term), name, levels, labels)
    return dict(sorted(found.items(), key=lambda item: -len(item[1].levels)))


def covariates(factors: list[Grouping], table: pd.DataFrame, values: Floats) -> Covariates:
    """Read the flat terms' rows from a typed table. A missing level is given as the first."""
    codes = np.zeros((len(table), len(factors)), np.intp)
    for place, factor in enumerate(factors):
        codes[:, place] = tables.as_factor(table[factor.variable], factor.levels).codes
    return Covariates(np.maximum(codes, 0), values)


def remove(
    flat: list[Term],
    factors: list[Grouping],
    encoding: Encoding,
    encoded: Marks,
    given: Covariates,
    rows: Rows,
    law: Family,
) -> tuple[Adjusted, Rows, Marks, list[str]]:
    """Project the flat terms out of some rows. `encoded` marks their columns of the encoding.

    Return the fit, the residuals, marks on the columns of which nothing is left, and warnings.
    """
    values = np.column_stack([rows.X, (rows.y - rows.offset) * law.linear])
    # Working in units of the range keeps squares finite.
    span = np.where((span := np.ptp(values, axis=0)) > 0, span, 1)
    values /= span
    before, weights = values.var(axis=0), rows.weights * (rows.extra if law.binary else 1)
    fit = project(given, tuple(len(factor.levels) for factor in factors), values, weights)
    absorbed = np.einsum("ij,ij->j", values, values) <= _LEAST_LEFT * len(values) * before
    values *= span
    fit = fit._replace(means=fit.means * span, loadings=fit.loadings * span)

    named = [(f"{f.term}[T.{label}]", f.term) for f in factors for label in f.labels[1:]]
    owners = np.repeat(list(map(formulas.name_of, encoding.terms)), encoding.widths).tolist()
    named += itertools.compress(zip(encoding.columns, owners, strict=True), encoded)
    kept = np.append(np.ones(len(fit.totals) - 1, bool), fit.kept)
    notes, repeats = [], [name for name, _ in itertools.compress(named, ~kept)]
    if repeats:
        notes.append(
            f"Left out {counted(len(repeats), 'column')} of adjust that the others already span, "
            f"as least squares would: {listed(repeats)}."
        )
    columns, owners = ([pair[side] for pair in itertools.compress(named, kept)] for side in (0, 1))
    adjusted = Adjusted(list(map(formulas.name_of, flat)), columns, owners, factors, encoded, fit)
    _check_rows(fit.width, rows, law)
    if law.linear and absorbed[-1] and before[-1] > 0:
        raise InputError(f"adjust ({listed(adjusted.terms)}) leaves nothing of the response.")
    offset = rows.y - values[:, -1] if law.linear else rows.offset
    return adjusted, rows._replace(X=values[:, :-1], offset=offset), absorbed[:-1], notes


def are_tiny(sizes: np.ndarray, total: float) -> bool:
    """Tell whether groups too small to bear an intercept each hold half of `total` rows or more."""
    tiny = sizes[sizes <= _TINY_GROUP]
    return bool(tiny.size >= _MANY_GROUPS and 2 * tiny.sum() >= total)


def check_proper(
    adjusted: Adjusted, given: Covariates, rows: Rows, law: Family, labels: pd.Index
) -> None:
    """Require a likelihood that falls every way, as a flat prior does outside least squares."""
    remedy = ""
    if law.linear or not law.informative(rows.y, rows.extra):
        return
    floored, capped = law.limits(rows.y, rows.extra)
    for factor, codes in zip(adjusted.factors, given.codes.T, strict=True):
        if (loose := (np.bincount(codes, floored) == 0) | (np.bincount(codes, capped) == 0)).any():
            levels = listed(itertools.compress(factor.labels, loose))
            fault = "every response is at one extreme" if law.intercept else "there is no event"
            cause: str | None = f"{fault} where {factor.term!r} is {levels}"
            if law.binary and are_tiny(np.bincount(codes, rows.extra), rows.extra.sum()):
                remedy = f" {MATCHED_REMEDY}"
            break
    else:
        # The levels of one factor are judged one by one, but for the ranks of a Cox model.
        judged = law.intercept and adjusted.factors and not adjusted.projection.kept.any()
        level = judged or (law.intercept and np.all(floored & capped))
        cause = None if level else _level_direction(adjusted, given, rows, law, labels)
    if cause:
        remedy = remedy if law.intercept else " A factor can also be given as strata=."
        raise InputError(
            f"With a flat prior on adjust the posterior is improper, as {cause}. Leave out those "
            f"rows, merge levels, or put the term in always, which gives it the slab.{remedy}"
        )


def _level_direction(
    adjusted: Adjusted, given: Covariates, rows: Rows, law: Family, labels: pd.Index
) -> str | None:
    """Name the fewest flat terms along which the likelihood never falls, if there are any."""
    conditions = law.likelihood(rows).conditions()
    X, owners = flat_columns(given, adjusted.projection), np.array(adjusted.owners)
    plain = np.isin(owners, [factor.term for factor in adjusted.factors])

    def points_of(terms: list[str]) -> cones.Points:
        chosen = np.isin(owners, terms)
        # Powers of a variable far from 0 are nearly collinear, which a linear program cannot bear.
        values = X[:, chosen & ~plain].toarray()
        values = np.linalg.qr(values - values.mean(axis=0))[0] * np.sqrt(len(values))
        values = np.insert(values, [0] * law.intercept, 1, axis=1)
        dummies = conditions @ X[:, chosen & plain]
        if dummies.shape[1] <= _MOST_DENSE_DUMMIES:
            return np.hstack([conditions @ values, dummies.toarray()])
        return scipy.sparse.hstack([scipy.sparse.csr_array(conditions @ values), dummies], "csr")

    def unseen(points: cones.Points) -> bool:
        return cones.rank(points) < points.shape[1]

    def loose(terms: list[str]) -> bool:
        return unseen(points := points_of(terms)) or bool(cones.direction(points).any())

    if not (terms := list(dict.fromkeys(adjusted.owners))) or not loose(terms):
        return None
    for term in terms[::-1]:
        if len(terms) > 1 and loose(fewer := [other for other in terms if other != term]):
            terms = fewer
    named = listed(terms) if len(terms) == 1 else f"a combination of {listed(terms)}"
    if unseen(points := points_of(terms)):
        if not law.separable:
            return f"part of {named} is constant within every stratum's rows that are at risk"
        return f"the times above 0 say nothing of part of {named}"
    if not law.separable:
        return f"{named} can rank every event first among the rows at risk, ties allowed"
    if (along := cones.cleared(points))[-1] and law.unbounded(rows.y, rows.extra):
        return f"{named} can single out events at a time of exactly 0"
    fitted = np.unique(conditions[along].indices)
    return f"{named} can fit the rows {listed(labels[fitted].tolist())} without error"


def _check_rows(count: int, rows: Rows, law: Family) -> None:
    if len(rows.y) - count < (sufficient.LEAST_ROWS if law.dispersed else 2):
        raise InputError(
            f"Too few rows: adjust has {counted(count, 'column')} with a flat prior, and the data "
            f"have {counted(len(rows.y), 'usable row')}. Put some terms in always instead."
        )
    if not law.linear:
        sufficient.check_size(len(rows.y), count + rows.X.shape[1])
        if count + rows.X.shape[1] > sufficient.MOST_GRAM_COLUMNS:
            raise InputError(
                f"Outside the Gaussian family the columns of adjust are sampled too, and with the "
                f"others they can number at most {sufficient.MOST_GRAM_COLUMNS:,}. Merge levels."
            )
