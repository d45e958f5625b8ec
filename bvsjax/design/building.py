"""Build the design of a fit from a formula or arrays."""

import collections
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bvsjax.design import adjusted as adjusting
from bvsjax.design import incomplete, strata
from bvsjax.design.design import INTERCEPT, Cases, Design, Source
from bvsjax.design.request import Request, Terms, as_list, read_request
from bvsjax.design.responses import read_responses
from bvsjax.errors import InputError, check_choice, counted, listed
from bvsjax.formula import formulas
from bvsjax.formula.encoding import Encoding
from bvsjax.formula.formulas import Term
from bvsjax.formula.freezing import Kinds
from bvsjax.model import sufficient
from bvsjax.model.aliasing import aliased
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.sparse import only_columns
from bvsjax.numerics.arrays import Floats, Indices, Marks
from bvsjax.reading import dates, tables

_Imputable = Callable[[tuple[int, int]], bool]
_MOST_LEVELS = 10_000  # each becomes a dense column
_FAR_FROM_ZERO = 2.0  # deviations
_SEVERAL = r"\(.*,"  # a call with several arguments, which may make several columns


def build(
    X: Any,
    y: Any,
    data: Any,
    family: str = "gaussian",
    missing: str = "drop",
    *,
    always: Terms | None = None,
    adjust: Terms | None = None,
    full_rank: bool = False,
    others: Iterable[str] = (),
    imputable: _Imputable = lambda shape: True,
    **by_row: Any,
) -> tuple[Design, Cases, list[str]]:
    """Return the design, its rows, and warnings about whatever was left out.

    `by_row` may have `weights`, `offset` and the family's extra. With `full_rank`, each term
    loses the columns that repeat its own or its margins'. `.` leaves out the columns in `others`.
    `imputable` says if a design of some shape could be imputed, which a warning may then suggest.
    """
    check_choice("missing", missing, ("drop", "raise", "impute"))
    law, (X, y, data) = FAMILIES[family], map(tables.from_foreign, (X, y, data))
    keywords = "weights", "offset", law.extra or "extra", "strata"
    by_row = {name: by_row.get(name) for name in keywords}
    reserved = [name for name in by_row.values() if isinstance(name, str)]
    reserved += [*strata.column_names(by_row["strata"]), *others]
    # Residuals from `adjust` have no zeros, and imputation redraws whole columns.
    if sufficient.is_sparse(X) and not as_list(adjust) and missing != "impute":
        X = sufficient.as_matrix("X", X)
        X = tables.SparseTable(X, tables.numbered(X.shape[1]))
    request = read_request(X, y, data, reserved, as_list(always), as_list(adjust))
    variables = formulas.variables(request.terms, request.table.columns)
    declared = formulas.declared_factors(request.terms)
    table = tables.select(request.table, [] if request.sparse else variables)
    kinds = Kinds(dated := dates.find_dates(table, declared), tables.find_orders(table))
    table = dates.in_days(table, dated)
    gaps = request.sparse.gaps() if request.sparse else tables.gaps(table)
    # The terms of `adjust` are taken out of the others first, and so must be known.
    needed = formulas.variables(request.flat, table.columns)
    holed = [name for name in gaps if name not in needed]
    offered = bool(holed) and missing != "impute" and _can_impute(request, table, holed, imputable)
    if imputing := missing == "impute":
        gaps, holed = {name: gaps[name] for name in gaps if name in needed}, []
    outcome = read_responses(request, gaps, law, missing, holed * offered, y=y, **by_row)
    every, table = table, table if outcome.used.all() else table[outcome.used]

    levels = tables.find_levels(table, declared, request.factors)
    lost = _lost_levels(every, outcome.used, [*levels, *declared.intersection(variables)])
    notes = [*request.notes, *outcome.notes, *tables.similar_levels(levels)]
    sufficient.check_columns(len(request.terms))
    table = tables.typed(table, levels)
    if imputing:
        absent, table = table.isna(), incomplete.filled(table)
    tables.check_cells(table)
    groupings = adjusting.find_groupings(request.terms, request.flat, table, dated)
    terms = [term for term in request.terms if term not in groupings]
    _check_levels(levels, formulas.variables(terms, table.columns))
    matrix: Any
    if request.sparse:
        encoding = Encoding(terms, list(variables), [1] * len(terms), {}, {})
        matrix = request.sparse.X if outcome.used.all() else request.sparse.X[outcome.used]
    else:
        encoding, matrix = Encoding.learn(terms, table, kinds)
    sufficient.check_finite(matrix, tables.column_labels(encoding.columns), table.index)

    owner = np.repeat(np.arange(len(terms)), encoding.widths)
    is_flat = np.array([term in request.flat for term in terms])[owner]
    varying = _varying(encoding, matrix, ~is_flat, notes)
    rows = outcome.rows._replace(X=only_columns(matrix, varying))
    kept, adjusted, covariates = np.ones(varying.sum(), bool), None, None
    names = np.array(encoding.columns, object)[varying]
    if request.flat:
        factors = list(groupings.values())
        covariates = adjusting.covariates(factors, table, matrix[:, is_flat])
        adjusted, rows, absorbed, found = adjusting.remove(
            request.flat, factors, encoding, is_flat, covariates, rows, law
        )
        adjusting.check_proper(adjusted, covariates, rows, law, table.index)
        kept, notes = ~absorbed, notes + found + _absorbed(names, absorbed)
    if outcome.strata is not None:
        between = kept & strata.between_only(only_columns(matrix, varying), rows.stratum)
        kept, notes = kept & ~between, notes + _absorbed(names, between, "strata")
    if full_rank:
        repeats = _repeats(rows.X, np.flatnonzero(kept), owner[varying], terms, bool(adjusted))
        kept, notes = kept & ~repeats, notes + aliased_warning(names[repeats])
    if not kept.all():
        rows, varying[varying] = rows._replace(X=only_columns(rows.X, kept)), kept
        if adjusted:
            adjusted = adjusted._replace(projection=adjusted.projection.take([*kept, True]))

    widths = np.bincount(owner[varying], minlength=len(terms))
    terms, described = list(itertools.compress(terms, widths)), None
    if imputing:
        blanks = np.isnan(incomplete.blank(encoding, matrix, absent)[:, varying])
        rows = rows._replace(X=np.where(blanks, np.nan, rows.X))
        described = incomplete.describe(encoding, varying, matrix, table, absent)
    design = Design(
        response=outcome.name,
        terms=list(map(formulas.name_of, terms)),
        columns=list(itertools.compress(encoding.columns, varying)),
        widths=tuple(widths[widths > 0].tolist()),
        stated_terms=list(map(formulas.name_of, request.stated)),
        nested=formulas.nested(terms),
        variables=variables,
        levels=levels,
        encoding=encoding,
        varying=varying,
        response_variables=outcome.variables,
        response_encoding=outcome.encoding,
        offset=_source(by_row["offset"], request),
        weights=_source(by_row["weights"], request),
        extra=_source(by_row[law.extra or "extra"], request),
        family_name=family,
        outcomes=outcome.outcomes,
        dates=dated,
        derived=outcome.derived,
        adjusted=adjusted,
        uncentred=_uncentred(terms, table),
        strata=outcome.strata,
        lost_levels=lost,
        incomplete=described,
    )
    _check_names(design)
    return design, Cases(rows, np.flatnonzero(outcome.used), table.index, covariates), notes


def _can_impute(
    request: Request, table: pd.DataFrame, holed: list[str], imputable: _Imputable
) -> bool:
    """Say whether some variables could surely be imputed, without encoding anything."""
    declared = formulas.declared_factors(request.terms)
    factors = [name for name in table if name in declared or table[name].dtype.kind not in "fiub"]
    levels = table[factors].nunique().to_dict()
    used = [formulas.variables([term], table.columns) for term in request.terms]
    width = sum(math.prod(levels.get(name, 1) for name in names) for names in used)
    single = [t for t in request.terms if len(t) == 1 and not re.search(_SEVERAL, t[0].text)]
    mains = incomplete.main_terms(request.terms, single, holed, table.columns)
    return None not in mains.values() and imputable((len(table), width))


def _source(given: object, request: Request) -> Source:
    """Say where new rows get a keyword's values."""
    number = tables.one_number(given, request.table)
    return number if number is not None else given if isinstance(given, str) else given is not None


def _lost_levels(table: pd.DataFrame, used: Marks, names: Iterable[str]) -> dict[str, list[Any]]:
    """Find the levels of some factors that occur only in the rows that a fit left out."""
    found = {}
    for name in names if not used.all() else ():
        dropped = table[name][~used].dropna()
        if lost := dropped[~dropped.isin(table[name][used])].unique().tolist():
            found[name] = tables.plain_labels(lost)
    return found


def _check_levels(levels: dict[str, list[Any]], variables: list[str]) -> None:
    for name in (name for name in variables if len(levels.get(name, ())) > _MOST_LEVELS):
        raise InputError(
            f"Column {name!r} has {len(levels[name]):,} levels, and a factor can have at most "
            f"{_MOST_LEVELS:,}. Merge the rare ones, or put it in adjust."
        )


def _varying(encoding: Encoding, matrix: Floats, selected: Marks, notes: list[str]) -> Marks:
    """Mark the `selected` columns that vary, and add a warning about the others to `notes`."""
    varying = ~sufficient.is_constant(matrix) & selected
    constant = [*itertools.compress(encoding.columns, ~varying & selected)]
    empty = itertools.compress(encoding.terms, np.equal(encoding.widths, 0))
    constant += map(formulas.name_of, empty)
    if not varying.any():
        raise InputError(f"Every predictor is constant: {listed(constant)}. Give one that varies.")
    if constant:
        notes.append(f"Left out {counted(len(constant), 'constant column')}: {listed(constant)}.")
    return varying


def _absorbed(names: np.ndarray, absorbed: Marks, by: str = "adjust") -> list[str]:
    if absorbed.all():
        raise InputError(f"{by} leaves nothing of any predictor: {listed(names)}.")
    return [
        f"Left out {counted(int(absorbed.sum()), 'column')} that {by} wholly explains, so that "
        f"the data say nothing more of it: {listed(names[absorbed])}."
    ] * bool(absorbed.any())


def _repeats(X: Floats, among: Indices, owner: Indices, terms: list[Term], flat: bool) -> Marks:
    def gram_of(columns: Indices) -> Floats:
        part = X[:, among[columns]]
        part -= part.mean(axis=0)
        part /= np.abs(part).max(axis=0)
        return part.T @ part

    sound = [] if flat else [j for j, t in enumerate(terms) if len(t) == 1 and not t[0].is_code]
    widths, marks = np.bincount(owner[among], minlength=len(terms)), np.zeros(X.shape[1], bool)
    marks[among] = aliased(gram_of, widths, formulas.nested(terms), sound)
    return marks


def aliased_warning(names: Collection[str]) -> list[str]:
    return [
        f"Left out {counted(len(names), 'aliased column')}, as least squares would: "
        f"{listed(names)}. Each repeats others of its term or of the term's margins, as when a "
        "cell is empty. A prediction for such a cell is arbitrary."
    ] * bool(len(names))


def _uncentred(terms: list[Term], table: pd.DataFrame) -> dict[str, list[str]]:
    found = {}
    for term in terms:
        if len(term) == 1 and "*" not in term[0].text:
            continue
        raw = (f for f in term if not f.is_code or re.fullmatch(r"I\([^()+-]*\)", f.text))
        names = formulas.variables([tuple(raw)], table.columns)
        columns = (table[name] for name in names if table[name].dtype == float)
        if far := [x.name for x in columns if abs(x.mean()) > _FAR_FROM_ZERO * x.std()]:
            found[formulas.name_of(term)] = far
    return found


def _check_names(design: Design) -> None:
    if INTERCEPT in design.coefficients[design.family.intercept :]:
        message = f"Results use the name {INTERCEPT!r} for the intercept. Rename the column."
        raise InputError(message)
    for names in (list(map(formulas.name_of, design.encoding.terms)), design.encoding.columns):
        if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
            raise InputError(f"A column and a term are both named {listed(repeated)}. Rename it.")
