"""Levels of new rows that the fit never saw."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvsjax.errors import UnseenLevel
from bvsjax.numerics.arrays import Marks
from bvsjax.reading import tables


def only_in_dropped(table: pd.DataFrame, used: Any, names: Iterable[str]) -> dict[str, list[Any]]:
    """For some factors, the levels that went with the rows that a fit left out."""
    found = {}
    for name in names if not used.all() else ():
        dropped = table[name][~used].dropna()
        if lost := dropped[~dropped.isin(table[name][used])].unique().tolist():
            found[name] = tables.plain_labels(lost)
    return found


def among(table: pd.DataFrame, levels: Mapping[str, list[Any]]) -> pd.DataFrame:
    """Whether each cell of those factors has one of those levels."""
    marks = {name: tables.level_codes(table[name], levels[name]) >= 0 for name in levels}
    return pd.DataFrame(marks, table.index, dtype=bool)


def refused_rows(
    table: pd.DataFrame, names: list[str], encode: Callable[[pd.DataFrame], Any]
) -> Marks:
    """The rows with such a level in C() of some columns. The encoder names none, so it is asked."""
    groups = table.groupby(names, dropna=False, observed=True).ngroup().to_numpy()

    def refused(rows: Any) -> list[int]:
        try:
            encode(table.iloc[rows])
        except UnseenLevel:
            return list(rows) if len(rows) == 1 else [*refused(rows[::2]), *refused(rows[1::2])]
        return []

    return np.isin(groups, groups[refused(np.unique(groups, return_index=True)[1])])
