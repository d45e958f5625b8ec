"""Build the design of a fit from a formula or arrays, and encode new rows to match."""

import collections
import dataclasses
import itertools
import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bvsjax.data import binary, formulas, tables
from bvsjax.data.encoding import Encoding
from bvsjax.data.formulas import Term
from bvsjax.data.unfit import find_unfit
from bvsjax.errors import InputError, check_choice, counted, listed
from bvsjax.model import sufficient
from bvsjax.model.families import FAMILIES, Family, check_responses
from bvsjax.model.problem import Rows

INTERCEPT = "Intercept"
_MOST_LEVELS = 10_000  # each becomes a dense column
MOST_KEPT_VALUES, _KEPT_ROWS = 2**23, 5000


@dataclasses.dataclass(frozen=True)
class Design:
    """The names of a fit, and the recipe that turns a table into its columns."""

    response: str
    terms: list[str]
    columns: list[str]
    widths: tuple[int, ...]
    stated_terms: list[str]  # including those that were left out
    nested: tuple[tuple[int, int], ...]  # (interaction, a term within it), by position

    variables: list[str]
    levels: dict[str, list[Any]]
    encoding: Encoding
    varying: NDArray[np.bool_]  # which of the encoding's columns are used
    response_variables: list[str]
    response_encoding: Encoding | None
    # A column's name; or True if given as an array, which new data must then give again.
    offset: str | bool
    weights: str | bool
    extra: str | bool  # the trials, or which times are censored

    family_name: str
    outcomes: list[Any]  # the labels of 0 and 1, if a binary response has any

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def labels(self) -> list[str]:
        """How errors refer to the columns, and then the response."""
        less = " less its offset" * (bool(self.offset) and self.family.gaussian)
        return [*column_labels(self.columns), f"The response {self.response!r}{less}"]


class Cases(NamedTuple):
    """The rows that a fit uses, with their positions and labels in the data as given."""

    rows: Rows
    positions: NDArray[np.intp]
    labels: pd.Index

    def kept(self) -> "Cases":
        """A copy for a result to hold: of every row, or if they are large of a few."""
        count, columns = self.rows.X.shape
        if count * columns > MOST_KEPT_VALUES:
            count = min(count, _KEPT_ROWS, max(MOST_KEPT_VALUES // 4 // columns, 64))
        some = np.linspace(0, len(self.positions) - 1, count).round().astype(np.intp)
        return Cases(
            Rows(*(part[some] for part in self.rows)), self.positions[some], self.labels[some]
        )


def build(
    X: Any, y: Any, data: Any, weights: Any, offset: Any, missing: str, family_name: str, extra: Any
) -> tuple[Design, Cases, list[str]]:
    """The design, its rows, and warnings about whatever was left out."""
    check_choice("missing", missing, ("drop", "raise"))
    family = FAMILIES[family_name]
    reserved = [name for name in (weights, offset, extra) if isinstance(name, str)]
    X, y, data = map(tables.from_foreign, (X, y, data))
    table, response_term, stated_terms, named, notes = _read_arguments(X, y, data, reserved)
    terms = _fit_to_use(table, stated_terms, named, notes)
    variables = formulas.variables(terms, table.columns)
    predictors = tables.select(table, variables)
    response_variables = formulas.variables([response_term] if response_term else [], table.columns)
    outcomes = tables.select(table, response_variables)
    labels: list[Any] = []
    response = str(getattr(y, "name", None) or (y if isinstance(y, str) else "y"))
    if family.binary and response_term is None:
        y, labels = binary.encode(y, f"The response {response!r}")
    elif (
        family.binary and response_term and response_variables == [formulas.name_of(response_term)]
    ):
        (name,) = response_variables
        values, labels = binary.encode(outcomes[name], f"The response {name!r}")
        outcomes = outcomes.assign(**{name: values})
    outcomes = tables.typed(outcomes, {})
    given = {"y": None if response_term else y, "weights": weights, "offset": offset}
    given[family.extra or "extra"] = extra
    vectors = {k: tables.row_values(k, v, table) for k, v in given.items() if v is not None}

    absent = [predictors.isna(), outcomes.isna(), pd.DataFrame(vectors, table.index).isna()]
    used, dropped = _complete_rows(absent, table.index, missing)
    notes += dropped
    if "weights" in vectors:
        sufficient.check_weights(vectors["weights"][used], table.index[used])
        used &= vectors["weights"] > 0
    if "trials" in vectors:
        used &= (vectors["trials"] != 0) | (
            outcomes.any(axis=1).to_numpy() if response_term else vectors["y"] != 0
        )
    sufficient.check_rows(int(used.sum()), "" if used.all() else f" out of {used.size:,}")
    if not used.all():
        predictors, outcomes = predictors[used], outcomes[used]
        vectors = {name: values[used] for name, values in vectors.items()}

    levels = tables.find_levels(predictors, formulas.declared_factors(terms))
    notes += tables.similar_levels(levels)
    sufficient.check_columns(len(terms))
    for name, values in levels.items():
        if len(values) > _MOST_LEVELS:
            raise InputError(
                f"Column {name!r} has {len(values):,} levels, and a factor can have at most "
                f"{_MOST_LEVELS:,}. Merge the rare ones."
            )
    encoding, matrix = Encoding.learn(terms, check_cells(tables.typed(predictors, levels)))
    sufficient.check_finite(matrix, column_labels(encoding.columns), predictors.index)
    response_encoding = None
    if response_term:
        response = formulas.name_of(response_term)
        response_encoding, values = Encoding.learn([response_term], check_cells(outcomes))
        vectors["y"] = sufficient.as_floats("The response", values, 1)
    ones = np.ones(len(matrix))
    rows = Rows(
        matrix,
        vectors["y"],
        vectors.get("offset", 0 * ones),
        vectors.get("weights", ones),
        vectors.get(family.extra or "", family.binary * ones),
    )
    sufficient.check_finite(rows.y, [f"The response {response!r}"], predictors.index)
    sufficient.check_finite(rows.offset, ["offset"], predictors.index)
    sufficient.check_finite(rows.extra, [family.extra or ""], predictors.index)
    check_responses(family, rows.y, rows.extra, f"The response {response!r}", predictors.index)

    stated = [formulas.name_of(term) for term in terms]
    varying = ~sufficient.is_constant(matrix)
    owner = np.repeat(np.arange(len(terms)), encoding.widths)
    widths = np.bincount(owner[varying], minlength=len(terms))
    constant = [*itertools.compress(encoding.columns, ~varying)]
    constant += [name for name, width in zip(stated, encoding.widths, strict=True) if not width]
    if not varying.any():
        raise InputError(f"Every predictor is constant: {listed(constant)}. Give one that varies.")
    if INTERCEPT in itertools.compress(encoding.columns, varying):
        raise InputError(
            f"Results use the name {INTERCEPT!r} for the intercept. Rename the column."
        )
    for names in (stated, encoding.columns):
        if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
            raise InputError(f"A column and a term are both named {listed(repeated)}. Rename it.")
    if constant:
        notes.append(f"Left out {counted(len(constant), 'constant column')}: {listed(constant)}.")
    design = Design(
        response=response,
        terms=list(itertools.compress(stated, widths)),
        columns=list(itertools.compress(encoding.columns, varying)),
        widths=tuple(widths[widths > 0].tolist()),
        stated_terms=[formulas.name_of(term) for term in stated_terms],
        nested=formulas.nested(list(itertools.compress(terms, widths))),
        variables=variables,
        levels=levels,
        encoding=encoding,
        varying=varying,
        response_variables=response_variables,
        response_encoding=response_encoding,
        offset=offset if isinstance(offset, str) else offset is not None,
        weights=weights if isinstance(weights, str) else weights is not None,
        extra=extra if isinstance(extra, str) else extra is not None,
        family_name=family_name,
        outcomes=labels,
    )
    rows = rows if varying.all() else rows._replace(X=matrix[:, varying])
    return design, Cases(rows, np.flatnonzero(used), predictors.index), notes


def _read_arguments(
    X: Any, y: Any, data: Any, reserved: list[str]
) -> tuple[pd.DataFrame, Term | None, list[Term], set[str], list[str]]:
    """The table, the response if it is in the table, the terms, the columns named, and warnings."""
    response: Term | None
    if isinstance(X, str) and (
        data is not None or ("~" in X and not os.path.isfile(os.path.expanduser(X)))
    ):
        if (y is None) == (data is None):
            raise InputError("A formula needs one table: fit('y ~ .', data=frame_or_path).")
        source = y if data is None else data
        if not tables.is_table(source):
            raise InputError("data must be a DataFrame, a dict of columns or a file's path.")
        table, notes = tables.as_table(source, "data")
        response, terms = formulas.parse(
            X, [name for name in table.columns if name not in reserved]
        )
        stated = set(formulas.named_in(X, table.columns))
    elif y is None or data is not None:
        raise InputError("Call fit(X, y), or fit('y ~ .', data=frame_or_path).")
    else:
        table, notes = tables.as_table(X, "X")
        response, stated = formulas.plain_terms([y])[0] if isinstance(y, str) else None, set()
        taken = [*reserved, *([y] if response else [])]
        terms = formulas.plain_terms(name for name in table.columns if name not in taken)

    return table, response, terms, stated, notes


def _fit_to_use(
    table: pd.DataFrame, terms: list[Term], named: set[str], notes: list[str]
) -> list[Term]:
    """Without the columns that `.` should not have picked up, which are added to `notes`."""
    swept = [name for name in formulas.variables(terms, table.columns) if name not in named]
    if unfit := find_unfit(table, swept):
        terms = [term for term in terms if not any(factor.text in unfit for factor in term)]
        for kind in dict.fromkeys(unfit.values()):
            names = listed(name for name in unfit if unfit[name] == kind)
            notes.append(f"Left out {names}, as {kind}. A column that a formula names is kept.")
        if not terms:
            raise InputError(f"There are no predictors to select from. {' '.join(notes)}")
    return terms


def _complete_rows(
    absent: list[pd.DataFrame], index: pd.Index, missing: str
) -> tuple[NDArray[np.bool_], list[str]]:
    incomplete = np.any([part.to_numpy(bool).any(axis=1) for part in absent], axis=0)
    if not incomplete.any():
        return ~incomplete, []
    names = listed(name for part in absent for name in part.columns[part.any()])
    count = f"{counted(int(incomplete.sum()), 'row')} of {len(index):,}"
    if missing == "raise" or incomplete.all():
        remedy = "Leave out the empty columns" if incomplete.all() else "Pass missing='drop'"
        raise InputError(
            f"Values are missing from {count}, first in row {index[int(np.argmax(incomplete))]}, "
            f"in {names}. {remedy}, or fill them in."
        )
    return ~incomplete, [f"Dropped {count} for missing values in {names}."]


def column_labels(columns: Any) -> list[str]:
    """How errors refer to columns."""
    return [f"Column {name!r}" for name in columns]


def check_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Name an infinite cell now, before a transform such as scale() spreads it."""
    numeric = table.select_dtypes(float)
    sufficient.check_finite(numeric.to_numpy(float), column_labels(numeric.columns), table.index)
    return table
