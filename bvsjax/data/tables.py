"""Turn what the user passes into a table of float and categorical columns."""

import collections
import os
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bvsjax.data.files import read_table
from bvsjax.errors import InputError, listed, unknown
from bvsjax.model.sufficient import Floats, as_floats, as_vector

_NUMBER_KINDS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}


def is_table(data: object) -> bool:
    """Whether `data` names its columns, as opposed to being an array."""
    return isinstance(data, str | os.PathLike | pd.DataFrame | pd.Series | Mapping)


def as_table(data: Any, name: str) -> pd.DataFrame:
    """A DataFrame with unique text names, from a file, table or array. Never changes `data`."""
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if not is_table(data):
        matrix = as_floats(name, data, 2)
        return pd.DataFrame(matrix, columns=[f"x{j}" for j in range(matrix.shape[1])], copy=False)
    try:
        one_row = isinstance(data, Mapping) and all(map(types.is_scalar, data.values()))
        table = pd.DataFrame([data] if one_row else data)
    except ValueError as error:
        raise InputError(f"{name} cannot be made into a table: {error}.") from None
    table = table.set_axis([str(column) for column in table.columns], axis=1)
    if table.columns.has_duplicates:
        repeated = listed(table.columns[table.columns.duplicated()].unique())
        raise InputError(f"{name} has more than one column named {repeated}. Rename them.")
    return table


def select(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Some columns, naming any that is absent."""
    for name in names:
        if name not in table.columns:
            raise unknown("column", name, table.columns)
    return table[names]


def row_values(name: str, given: Any, table: pd.DataFrame) -> Floats:
    """One number for each row of `table`, given as a column's name or as an array."""
    if isinstance(given, str):
        given = select(table, [given])[given]
    if isinstance(given, pd.Series):
        reordered = len(given) == len(table) and not given.index.equals(table.index)
        if reordered and given.index.isin(table.index).all():
            raise InputError(
                f"{name} has the predictors' row labels in another order. Put the rows in one "
                "order, or pass its values alone with .to_numpy()."
            )
        given = as_numbers(given, name if given.name is None else f"{name} ({given.name!r})")
    return as_vector(name, given, len(table))


def as_numbers(column: pd.Series, label: str) -> Floats:
    """A column as floats with NaN for missing, naming the first cell that is not a number."""
    if column.dtype.kind in "cmM":
        raise InputError(f"{label} holds {column.dtype} values. Convert them to real numbers.")
    numbers = column if column.dtype.kind in "biuf" else _parse(column)
    stray = numbers.isna().to_numpy() & column.notna().to_numpy()
    if stray.any():
        row = int(np.argmax(stray))
        raise InputError(
            f"{label} must hold numbers, but row {column.index[row]} has {column.iloc[row]!r}. "
            "Correct it, or leave it empty if it is missing."
        )
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def find_levels(table: pd.DataFrame) -> dict[str, list[Any]]:
    """The levels of each column that is a factor, the reference level first."""
    levels = {}
    for name, dtype in table.dtypes.items():
        if dtype.kind in "biufcmM":
            continue
        column = table[name].dropna()
        if isinstance(dtype, pd.CategoricalDtype):
            levels[str(name)] = list(column.cat.remove_unused_categories().cat.categories)
        elif types.infer_dtype(column) not in _NUMBER_KINDS:
            levels[str(name)] = _text_levels(str(name), column)
    return levels


def similar_levels(levels: Mapping[str, list[Any]]) -> list[str]:
    """Warnings about levels that look like two spellings of one label."""
    notes = []
    for name, values in levels.items():
        spellings = collections.defaultdict(list)
        for value in values:
            folded = unicodedata.normalize("NFKC", str(value)).casefold()
            spellings["".join(folded.split()).rstrip(".\0")].append(value)
        if alike := [value for group in spellings.values() if len(group) > 1 for value in group]:
            notes.append(
                f"Column {name!r} has labels that look alike but count as different levels: "
                f"{listed(alike)}. Spell them one way if they mean the same."
            )
    return notes


def typed(table: pd.DataFrame, levels: Mapping[str, list[Any]]) -> pd.DataFrame:
    """Give factors their fixed levels and make every other column float64."""
    if not levels and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in table.dtypes):
        # One block, so that a wide or long table is not copied column by column.
        return pd.DataFrame(table.to_numpy(float), table.index, table.columns, copy=False)
    columns: dict[str, Any] = {}
    for name in table.columns:
        column = table[name]
        if name not in levels:
            columns[name] = as_numbers(column, f"Column {name!r}")
            continue
        unseen = column[column.notna() & ~column.isin(levels[name])]
        if len(unseen):
            raise InputError(
                f"Column {name!r} has the level {unseen.tolist()[0]!r} in row {unseen.index[0]}, "
                f"which the fit never saw. Its levels are {listed(levels[name])}."
            )
        columns[name] = pd.Categorical(column.to_numpy(object), categories=levels[name])
    return pd.DataFrame(columns, index=table.index)


def _parse(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.astype(object), errors="coerce")


def _text_levels(name: str, column: pd.Series) -> list[Any]:
    try:
        distinct = pd.Series(sorted(column.unique(), key=str), dtype=object)
    except TypeError:
        raise InputError(f"Column {name!r} must hold numbers or labels, one in a cell.") from None
    # As a factor, a numeric column with a typing error would be analysed without complaint.
    if 0.5 < _parse(distinct).notna().mean() < 1:
        try:
            as_numbers(column, f"Column {name!r}")
        except InputError as error:
            raise InputError(f"{error} If the column is a factor, make it categorical.") from None
    if len(distinct) > max(len(column) / 2, 10):
        raise InputError(
            f"Column {name!r} holds text with {len(distinct):,} different values in "
            f"{len(column):,} rows, such as {column.iloc[0]!r}. Leave it out if it is an "
            "identifier, convert it if it holds numbers, or make it categorical if it is a factor."
        )
    return distinct.tolist()
