"""Turn what the user passes into a table of float and categorical columns."""

import collections
import contextlib
import io
import numbers
import os
import unicodedata
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from pandas.api import types

from bvsjax.errors import InputError, UnseenLevel, listed, unknown
from bvsjax.model.sparse import SparseColumns, only_columns
from bvsjax.model.sufficient import as_floats, as_vector, check_finite
from bvsjax.numerics.arrays import Floats, Indices
from bvsjax.reading import files
from bvsjax.reading.unfit import DRESSED, mostly_distinct

# A table that holds only some of the columns may list them all in its `attrs`, for errors.
_CHOICES = "bvsjax columns"
_NUMBER_KINDS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}


class SparseTable(NamedTuple):
    """Sparse columns with their names, which serve as a table without being put in one."""

    X: SparseColumns
    names: list[str]

    def only(self, names: Iterable[str]) -> "SparseTable":
        """Keep those of some names that are among the columns, in the order that they have here."""
        wanted = set(names)
        marks = np.array([name in wanted for name in self.names], bool)
        return SparseTable(only_columns(self.X, marks), [n for n in self.names if n in wanted])

    def dense(self, names: Iterable[object]) -> pd.DataFrame:
        """Make a table of the few columns that keywords name, passing over any other value."""
        wanted = {name for name in names if isinstance(name, str)}
        X, found = self.only(wanted)
        table = pd.DataFrame(X[:, :], columns=found)
        if len(found) < len(wanted):
            table.attrs[_CHOICES] = self.names
        return table

    def gaps(self) -> dict[str, Indices]:
        """For each column that has missing values, list their rows."""
        values = self.X.values
        missing = np.flatnonzero(np.isnan(values.data))
        owners = np.searchsorted(values.indptr, missing, side="right") - 1
        columns, starts = np.unique(owners, return_index=True)
        rows = np.split(values.indices[missing], starts)[1:]
        return {self.names[column]: own for column, own in zip(columns, rows, strict=True)}


def is_table(data: object) -> bool:
    """Return whether `data` names its columns, as opposed to being an array."""
    known = str | os.PathLike | pd.DataFrame | pd.Series | Mapping | io.IOBase
    fields = getattr(getattr(data, "dtype", None), "names", None)
    return isinstance(from_foreign(data), known) or bool(fields)


def from_foreign(data: Any) -> Any:
    """Convert a Polars or Arrow object to pandas, and leave anything else as it is."""
    if type(data).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return data
    return (data.collect() if hasattr(data, "collect") else data).to_pandas()


def as_table(data: object, name: str) -> tuple[pd.DataFrame, list[str]]:
    """Return a DataFrame with unique text names, and any warnings. `data` is left unchanged."""
    data, notes = from_foreign(data), list[str]()
    if isinstance(data, str | os.PathLike | io.IOBase):
        data, notes = files.read(data)
    if not is_table(data):
        matrix = as_floats(name, data, 2)
        return pd.DataFrame(matrix, columns=numbered(matrix.shape[1]), copy=False), []
    try:
        if isinstance(data, Mapping):
            one_row = all(map(types.is_scalar, data.values()))
            data = [data] if one_row else {key: _as_column(value) for key, value in data.items()}
        table = pd.DataFrame(data)
    except ValueError as error:
        raise InputError(f"{name} cannot be made into a table: {error}.") from None
    table = table.set_axis([str(column) for column in table.columns], axis=1)
    if table.columns.has_duplicates:
        repeated = listed(table.columns[table.columns.duplicated()].unique())
        raise InputError(f"{name} has more than one column named {repeated}. Rename them.")
    for label, dtype in table.dtypes.items():
        if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "biuf":
            table[label] = table[label].array.__arrow_array__().to_pandas().set_axis(table.index)
    return table, notes


def numbered(count: int) -> list[str]:
    """Make up names for the columns of an array."""
    return [f"x{j}" for j in range(count)]


def gaps(table: pd.DataFrame) -> dict[str, Indices]:
    """For each column that has missing values, list their rows by position."""
    absent = table.isna().to_numpy(bool)
    holed = np.flatnonzero(absent.any(axis=0))
    return {table.columns[column]: np.flatnonzero(absent[:, column]) for column in holed}


def _as_column(values: object) -> object:
    return np.asarray(values) if isinstance(values, jax.Array) else from_foreign(values)


def select(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return some columns, or raise an error that names any that is absent."""
    if absent := [name for name in names if name not in table.columns]:
        others = f" Also absent: {listed(absent[1:])}." * (len(absent) > 1)
        choices = table.attrs.get(_CHOICES, table.columns)
        raise InputError(f"{unknown('column', absent[0], choices)}{others}")
    return table[names]


def row_values(name: str, given: object, table: pd.DataFrame) -> Floats:
    """Return a number for each row of `table`, given a column's name, an array or a number."""
    if name != "y" and (number := one_number(given, table)) is not None:
        return np.full(len(table), number)
    if isinstance(given := from_foreign(given), str):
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


def one_number(given: object, table: pd.DataFrame) -> float | None:
    """Return the one value for every row, if that was given, perhaps as text from a shell."""
    if isinstance(given, str) and given not in table.columns:
        with contextlib.suppress(ValueError):
            return float(given)
    return float(given) if isinstance(given, numbers.Real) else None


def column_labels(columns: Iterable[str]) -> list[str]:
    """Return the words by which errors refer to some columns."""
    return [f"Column {name!r}" for name in columns]


def check_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Name an infinite cell now, before a transform such as scale() spreads it."""
    numeric = table.select_dtypes(float)
    check_finite(numeric.to_numpy(float), column_labels(numeric.columns), table.index)
    return table


def as_numbers(column: pd.Series, label: str) -> Floats:
    """Return a column as floats with NaN for missing, or name a cell that is not a number."""
    if column.dtype.kind in "cmM":
        raise InputError(f"{label} holds {column.dtype} values. Convert them to real numbers.")
    is_numeric = column.dtype.kind in "biuf"
    values = column if is_numeric else pd.to_numeric(column.astype(object), errors="coerce")
    stray = values.isna().to_numpy() & column.notna().to_numpy()
    if stray.any():
        row = int(np.argmax(stray))
        raise InputError(
            f"{label} must hold numbers, but row {column.index[row]} has {column.iloc[row]!r}. "
            "Correct it, or leave it empty if it is missing."
        )
    return values.to_numpy(dtype=float, na_value=np.nan)


def find_orders(table: pd.DataFrame) -> dict[str, list[object]]:
    """Return every level of each ordered factor, used or not."""
    ordered = ((n, t) for n, t in table.dtypes.items() if getattr(t, "ordered", False))
    return {name: plain_labels(dtype.categories.tolist()) for name, dtype in ordered}


def find_levels(
    table: pd.DataFrame, declared: Container[str], wanted: Container[str] = ()
) -> dict[str, list[object]]:
    """Return the levels of each column that is a factor, the reference level first.

    Text is one if it is `declared`. If it is `wanted`, it may look like an identifier.
    """
    levels = {}
    for name, dtype in table.dtypes.items():
        if dtype.kind in "biufcmM":
            continue
        column = table[name].dropna()
        if isinstance(dtype, pd.CategoricalDtype):
            found = column.cat.remove_unused_categories().cat.categories.tolist()
        elif types.infer_dtype(column) not in _NUMBER_KINDS:
            found = _text_levels(name, column, name in declared, name in wanted)
        else:
            continue
        if found is not None:
            levels[name] = plain_labels(found)
    return levels


def plain_labels(labels: list[object]) -> list[object]:
    """Replace labels that a file cannot hold, such as intervals, by their text."""
    return list(dict.fromkeys(v if isinstance(v, str | int | float) else str(v) for v in labels))


def similar_levels(levels: Mapping[str, list[object]]) -> list[str]:
    """Return warnings about levels that look like two spellings of one label."""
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


def typed(table: pd.DataFrame, levels: Mapping[str, list[object]]) -> pd.DataFrame:
    """Give factors their fixed levels and make every other column float64."""
    if not levels and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in table.dtypes):
        # One block, so that a wide or long table is not copied column by column.
        return pd.DataFrame(table.to_numpy(float), table.index, table.columns, copy=False)
    plain = {n for n, t in table.dtypes.items() if isinstance(t, np.dtype) and t.kind in "biuf"}
    numeric = [name for name in table.columns if name in plain and name not in levels]
    others = {}
    for name in (name for name in table.columns if name in levels or name not in plain):
        if name in levels:
            others[name] = as_factor(table[name], levels[name])
        else:
            others[name] = as_numbers(table[name], f"Column {name!r}")
    return pd.concat([typed(table[numeric], {}), pd.DataFrame(others, table.index)], axis=1)


def as_factor(column: pd.Series, levels: Sequence[object]) -> pd.Categorical:
    codes = level_codes(column, levels)
    if (unseen := (codes < 0) & column.notna().to_numpy()).any():
        row = int(np.argmax(unseen))
        raise UnseenLevel(
            f"Column {column.name!r} has the level {column.iloc[[row]].tolist()[0]!r} in row "
            f"{column.index[row]}, which the fit never saw. Its levels are {listed(levels)}."
        )
    return pd.Categorical.from_codes(codes, levels)


def level_codes(column: pd.Series, levels: Sequence[object]) -> Indices:
    """Return each cell's place among the levels, or −1. A number matches its own text."""
    codes, found = pd.factorize(column)
    places: dict[object, int] = {_spelling(level): place for place, level in enumerate(levels)}
    places |= {level: place for place, level in enumerate(levels)}
    lookup = [places.get(value, places.get(_spelling(value), -1)) for value in found.tolist()]
    return np.array([*lookup, -1])[codes]


def _spelling(label: object) -> tuple[str, object]:
    text = unicodedata.normalize("NFC", str(label)).strip()
    with contextlib.suppress(ValueError):
        return ("number", float(text))
    return ("text", text.title() if text.casefold() in ("true", "false") else text)


def _text_levels(name: str, column: pd.Series, declared: bool, wanted: bool) -> list[object] | None:
    """Return the levels of a column of text, or None if it is plainly numbers and not labels."""
    try:
        counts = column.value_counts(sort=False)
    except TypeError:
        raise InputError(f"Column {name!r} must hold numbers or labels, one in a cell.") from None
    labels = counts.index.tolist()
    if declared:
        return sorted(labels, key=str)
    numeric = np.array([_spelling(label)[0] == "number" for label in labels])
    many = mostly_distinct(len(labels), len(column))
    if numeric.all() and (many or any("." in str(label) for label in labels)):
        return None
    # As a factor, a numeric column with a typing error would be analysed without complaint.
    dressed = numeric | [bool(DRESSED.fullmatch(str(label))) for label in labels]
    mostly_numbers = dressed.mean() > 0.5 or counts.to_numpy() @ numeric >= 0.8 * len(column)
    if mostly_numbers and not numeric.all():
        try:
            as_numbers(column, f"Column {name!r}")
        except InputError as error:
            written = name if name.isidentifier() else f"`{name}`"
            remedy = (
                "If the column is a factor, make it categorical, or put it in C(). If it holds "
                f"codes, leave it out, as with 'y ~ . - {written}'."
            )
            raise InputError(f"{error} {remedy}") from None
    if many and not wanted:
        raise InputError(
            f"Column {name!r} holds text with {len(labels):,} different values in "
            f"{len(column):,} rows, such as {column.iloc[0]!r}. Leave it out if it is an "
            "identifier or a date, or put it in C() if it is a factor."
        )
    return sorted(labels, key=str)
