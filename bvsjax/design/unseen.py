"""Levels of new rows that the fit never saw."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvsjax.errors import UnseenLevel
from bvsjax.numerics.arrays import Indices, Marks
from bvsjax.reading import tables


def only_in_dropped(table: pd.DataFrame, used: Marks, names: Iterable[str]) -> dict[str, list[Any]]:
    """Find the levels of some factors that occur only in the rows that a fit left out."""
    found = {}
    for name in names if not used.all() else ():
        dropped = table[name][~used].dropna()
        if lost := dropped[~dropped.isin(table[name][used])].unique().tolist():
            found[name] = tables.plain_labels(lost)
    return found


def among(table: pd.DataFrame, levels: Mapping[str, list[Any]]) -> pd.DataFrame:
    """Mark each cell of some factors that has one of the given levels."""
    marks = {name: tables.level_codes(table[name], levels[name]) >= 0 for name in levels}
    return pd.DataFrame(marks, table.index, dtype=bool)


def refused_rows(
    table: pd.DataFrame, names: list[str], encode: Callable[[pd.DataFrame], object]
) -> Marks:
    """Mark the rows with a level that `encode` refuses, by trial, as its error names none."""
    groups = table.groupby(names, dropna=False, observed=True).ngroup().to_numpy()

    def refused(rows: Indices) -> list[int]:
        try:
            encode(table.iloc[rows])
        except UnseenLevel:
            return list(rows) if len(rows) == 1 else [*refused(rows[::2]), *refused(rows[1::2])]
        return []

    return np.isin(groups, groups[refused(np.unique(groups, return_index=True)[1])])
