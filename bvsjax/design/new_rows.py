"""Encode new data as the fit's own data were."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvsjax.design import adjusted, incomplete
from bvsjax.design.design import Design, Source
from bvsjax.design.responses import encode_labels
from bvsjax.design.strata import column_names
from bvsjax.errors import InputError, InputWarning, UnseenLevel, check_choice, counted, listed, warn
from bvsjax.formula import formulas
from bvsjax.formula.encoding import Encoding
from bvsjax.model.families.table import check_responses
from bvsjax.model.projection import Covariates
from bvsjax.model.sparse import Matrix, SparseColumns, only_columns, rows_with_nan
from bvsjax.model.sufficient import as_matrix, check_finite, is_sparse
from bvsjax.numerics.arrays import Floats, Indices, Marks
from bvsjax.reading import dates, tables
from bvsjax.reading.tables import SparseTable, check_cells, column_labels


class NewRows(NamedTuple):
    """Rows to predict or score. The offset is NaN in a row that is not complete, as is a dense X.

    If the design imputes, a row that lacks only predictors counts as complete.
    """

    index: pd.Index
    complete: Marks
    X: Any  # an array, or `SparseColumns`
    y: Floats
    offset: Floats
    noise_share: Floats  # 1 / weight, or 0 where only the mean is wanted
    extra: Floats  # trials, or 1 where a time is censored
    flat: Floats  # as `flat_part` gives it
    strata: Floats  # −1 if they were not read
    removed: Floats  # what `adjust` took from X, or else a column of 0s

    def take(self, which: Marks | slice) -> "NewRows":
        return NewRows._make(part[which] for part in self)


def flat_part(design: Design, given: Covariates | None, count: int) -> Floats:
    """Return the basis of `adjust` by row, or its extra leverage where it is integrated out."""
    if design.adjusted is None or given is None:
        return np.zeros((count, 0))
    fit, total = design.adjusted.projection, design.adjusted.projection.totals.sum()
    if design.family.linear and design.imputed is None:
        return fit.leverage(given)[:, None] - 1 / total
    return fit.basis(given) * np.sqrt(total)


def read_new(
    design: Design,
    new: Any,
    offset: Any,
    weights: Any = None,
    y: Any = None,
    extra: Any = None,
    *,
    noisy: bool = False,
    scored: bool = False,
    strata: Any = False,
    unseen: str = "raise",
) -> NewRows:
    """Read the predictors and offset; the weights if `noisy`; and the response if `scored`.

    Unless `strata` is False, read those too, from it or from the fit's columns.
    """
    check_choice("unseen", unseen, ("raise", "missing"))
    y = tables.from_foreign(y)
    if is_sparse(new) and design.is_plain:
        table, X, holed = _read_sparse(design, new, [offset, weights, y, extra], strata)
        fitted, flat = np.zeros((len(X), 2)), flat_part(design, None, len(X))
        strange = np.zeros(len(X), bool)
    else:
        table = _as_table(design, new)
        X, fitted, flat, strange = _predictors(design, table, unseen == "missing")
        holed = rows_with_nan(X) & (design.incomplete is None)
    offsets = fitted[:, -1] + _with_derived(design, "offset", offset, design.offset, table, 0.0)
    noise_share = response = np.zeros(len(table))
    family = design.family
    extras = response + family.binary
    if family.extra and (scored or (noisy and family.binary)):
        extras = _with_derived(design, family.extra, extra, design.extra, table, family.binary)
    if noisy:
        # Outside the Gaussian family a weight is no part of an observation's distribution.
        source = design.weights if family.linear else False
        precision = _by_row("weights", weights, source, table, 1.0)
        if np.any(precision <= 0):
            row = table.index[int(np.argmax(precision <= 0))]
            raise InputError(f"weights must be positive for a new observation, unlike row {row}.")
        noise_share = 1 / precision
    if scored and design.outcomes:
        y = tables.select(table, [design.response])[design.response] if y is None else y
        y = table.get(y, y) if isinstance(y, str) else y
        y, _ = encode_labels(y, "y", family, design.outcomes)
    if scored and y is None and design.response_encoding is not None:
        response = _evaluate(design.response_encoding, table)
    elif scored:
        named = design.response if design.response in table.columns else True
        response = _by_row("y", y, named, table, 0.0)

    codes = np.zeros(len(table)) - (strata is False)
    if strata is not False and design.strata is not None:
        codes = design.strata.codes(strata, table)
    elif strata is not False and strata is not None:
        raise InputError("The fit had no strata. Leave out strata=.")
    lacking = np.isnan(offsets + noise_share + response + extras + codes) | holed
    complete = ~(lacking | strange)
    if scored or (noisy and family.binary):
        check_responses(family, response[complete], extras[complete], "y", table.index[complete])
    offsets[~complete] = np.nan
    if not isinstance(X, SparseColumns):
        X[~complete] = np.nan
    outcome = "They are left out of the score" if scored else "Their predictions are NaN"
    for marks, fault in (
        (lacking & ~strange, "Values are missing from"),
        (strange, "Levels that the fit never saw are in"),
    ):
        if marks.any():
            rows = f"{counted(int(marks.sum()), 'new row')}: {listed(table.index[marks].tolist())}"
            warn([f"{fault} {rows}. {outcome}."], InputWarning)
    parts = X, response, offsets, noise_share, extras, flat, codes, fitted[:, :-1]
    return NewRows(table.index, complete, *parts)


def _as_table(design: Design, new: Any) -> pd.DataFrame:
    """Name the columns of new rows. A flat array is one row, unless there is one variable."""
    if isinstance(new := tables.from_foreign(new), pd.Series):
        is_row = set(design.variables) <= set(map(str, new.index))
        new = new.to_dict() if is_row else new.to_numpy()
    table, notes = tables.as_table(new, "new")
    warn(notes, InputWarning)
    if tables.is_table(new):
        return table
    if np.ndim(new) == 1 and len(design.variables) > 1:
        table = table.T.reset_index(drop=True)
    _check_width(design, table.shape[1])
    return table.set_axis(design.variables, axis=1)


def _read_sparse(
    design: Design, new: object, keywords: list[object], strata: object
) -> tuple[pd.DataFrame, Matrix, Marks]:
    """Return a table of any columns that are named, the design's columns, and the rows with NaN."""
    X = as_matrix("new", new)
    _check_width(design, X.shape[1])
    holed = rows_with_nan(X)
    labels = column_labels(design.variables)
    check_finite(X[~holed] if holed.any() else X, labels, np.flatnonzero(~holed))
    named = [*keywords, design.offset, design.weights, design.extra, *column_names(strata)]
    named += design.strata.columns if design.strata else []
    return SparseTable(X, design.variables).dense(named), only_columns(X, design.varying), holed


def _check_width(design: Design, count: int) -> None:
    if count != len(design.variables):
        raise InputError(
            f"new has {counted(count, 'column')}, but the fit used "
            f"{len(design.variables)}: {listed(design.variables)}."
        )


def _predictors(design: Design, table: pd.DataFrame, lenient: bool) -> tuple[Any, ...]:
    """Return what `_encoded` does, and marks on the rows with a level that the fit never saw.

    Such a level is an error unless `lenient`, the row lacks a value anyway, or the fit dropped it.
    """
    table = dates.in_days(tables.select(table, design.variables), design.dates)
    names, absent = list(design.levels), table.isna()
    new = ~(_among(table, design.levels) | absent[names]).to_numpy(bool)
    excused = absent.to_numpy(bool).any(axis=1) & (design.incomplete is None)
    strange = _among(table, design.lost_levels).to_numpy(bool).any(axis=1)
    strange |= new.any(axis=1) & (excused | lenient)
    table = _emptied(table, strange)
    try:
        return *_encoded(design, table), strange
    except UnseenLevel as error:
        if not lenient:
            remedy = "With unseen='missing', the other rows are predicted."
            raise UnseenLevel(f"{error} {remedy}") from None
    factors = [g.variable for g in design.adjusted.factors] if design.adjusted else []
    factors += formulas.declared_factors(design.encoding.terms).intersection(table.columns)
    if factors:
        whole = ~strange & ~excused
        strange[whole] = _refused_rows(design, table[whole], list(set(factors)))
    return *_encoded(design, _emptied(table, strange)), strange


def _among(table: pd.DataFrame, levels: dict[str, list[Any]]) -> pd.DataFrame:
    """Mark each cell of some factors that has one of the given levels."""
    marks = {name: tables.level_codes(table[name], levels[name]) >= 0 for name in levels}
    return pd.DataFrame(marks, table.index, dtype=bool)


def _refused_rows(design: Design, table: pd.DataFrame, names: list[str]) -> Marks:
    """Mark the rows with a level that `_encoded` refuses, by trial, as its error names none."""
    groups = table.groupby(names, dropna=False, observed=True).ngroup().to_numpy()

    def refused(rows: Indices) -> list[int]:
        try:
            _encoded(design, table.iloc[rows])
        except UnseenLevel:
            return list(rows) if len(rows) == 1 else [*refused(rows[::2]), *refused(rows[1::2])]
        return []

    return np.isin(groups, groups[refused(np.unique(groups, return_index=True)[1])])


def _emptied(table: pd.DataFrame, rows: Marks) -> pd.DataFrame:
    if not rows.any():
        return table
    kept = table.reset_index(drop=True)[~rows]
    return kept.reindex(range(len(table))).set_axis(table.index)


def _encoded(design: Design, table: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    """Return what `adjust` leaves of the columns, its fit of them and of y, and `flat_part`."""
    table = tables.typed(table, design.levels)
    if design.incomplete is None:
        matrix = _encode(design.encoding, table)
    else:
        matrix = _encode(design.encoding, table.fillna(design.incomplete.stand_ins))
        matrix = incomplete.blank(design.encoding, matrix, table.isna())
    if (flat := design.adjusted) is None:
        fitted = np.zeros((len(table), 2))
        return matrix[:, design.varying], fitted, flat_part(design, None, len(table))
    needed = table if design.incomplete is None else table[[one.variable for one in flat.factors]]
    values = matrix[:, flat.encoded]
    lacking = needed.isna().to_numpy(bool).any(axis=1) | np.isnan(values).any(axis=1)
    given = adjusted.covariates(flat.factors, _emptied(table, lacking), np.nan_to_num(values))
    fitted = np.where(lacking[:, None], np.nan, flat.projection.fitted(given))
    return matrix[:, design.varying] - fitted[:, :-1], fitted, flat_part(design, given, 0)


def _with_derived(
    design: Design, name: str, given: object, fitted: Source, table: pd.DataFrame, usual: float
) -> Floats:
    """Add the formula's own part to `_by_row`. Values given now replace a part that was alone."""
    if (encoding := design.derived.get(name)) is None or (given is not None and not fitted):
        return _by_row(name, given, fitted, table, usual)
    if not fitted and set(formulas.variables(encoding.terms, table.columns)) - set(table.columns):
        needed = listed(formulas.variables(encoding.terms, ()))
        raise InputError(f"The new rows need their {name} too: pass {name}=, or give new {needed}.")
    return _evaluate(encoding, table) + _by_row(name, given, fitted, table, 0.0)


def _evaluate(encoding: Encoding, table: pd.DataFrame) -> Floats:
    """Return the sum of some numeric terms in each row."""
    numeric = tables.select(table, formulas.variables(encoding.terms, table.columns))
    return _encode(encoding, tables.typed(numeric, {})).sum(axis=1)


def _encode(encoding: Encoding, table: pd.DataFrame) -> Floats:
    complete = table.notna().to_numpy(bool).all(axis=1)
    matrix = np.full((len(table), len(encoding.columns)), np.nan)
    if complete.any():
        values = encoding.apply(check_cells(table[complete]))
        check_finite(values, column_labels(encoding.columns), table.index[complete])
        matrix[complete] = values
    return matrix


def _by_row(name: str, given: Any, fitted: Source, table: pd.DataFrame, usual: float) -> Floats:
    """Return the values given now, or else those of the number or column that the fit named."""
    at_hand = fitted in table if isinstance(fitted, str) else isinstance(fitted, float)
    if given is None and at_hand:
        given = fitted
    if given is None and fitted:
        column = f", or give new the column {fitted!r}" if isinstance(fitted, str) else ""
        raise InputError(f"The new rows need their {name} too: pass {name}={column}.")
    if given is None or (np.isscalar(given) and not isinstance(given, str)):
        given = np.full(len(table), float(usual) if given is None else given)
    values = tables.row_values(name, given, table)
    known = ~np.isnan(values)
    check_finite(values[known], [name], table.index[known])
    return values
