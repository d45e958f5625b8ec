"""The strata of a Cox model, each of which has a baseline hazard of its own."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, counted, listed
from bvsjax.model.separation import column_chunks
from bvsjax.numerics.arrays import Floats, Indices
from bvsjax.reading import tables

_LEAST_WITHIN = 1e-12


class Strata(NamedTuple):
    columns: list[str]  # empty if the labels were given as an array
    levels: list[str]

    def codes(self, given: Any, table: pd.DataFrame) -> Floats:
        """For new rows, with NaN where a label is missing."""
        if given is None and not (self.columns and set(self.columns) <= set(table.columns)):
            columns = f", or give new {listed(self.columns)}" if self.columns else ""
            raise InputError(f"The new rows need their strata too: pass strata={columns}.")
        labels = read_labels(self.columns if given is None else given, table)
        codes = tables.as_factor(labels.rename("strata"), self.levels).codes
        return np.where(codes < 0, np.nan, codes)


def column_names(given: Any) -> list[str]:
    """Those that the keyword names. A list of as many labels as a fit has rows names none."""
    if isinstance(given, str):
        return [given]
    few = isinstance(given, list | tuple) and len(set(map(str, given))) == len(given)
    return list(given) if few and all(isinstance(name, str) for name in given) else []


def read_labels(given: Any, table: pd.DataFrame) -> pd.Series:
    """From one or more columns' names, an array or, for every row, one label."""
    names, given = column_names(given), tables.from_foreign(given)
    if names and (set(names) <= set(table.columns) or len(names) not in (1, len(table))):
        parts = [column for _, column in tables.select(table, names).items()]
    elif np.ndim(given) == 0 or np.shape(given) == (len(table),):
        parts = [
            pd.Series(given if np.ndim(given) == 0 else np.asarray(given, object), table.index)
        ]
    else:
        raise InputError(
            f"strata must name columns, or have one label for each of {counted(len(table), 'row')}."
        )
    texts = [part.astype(object).map(_text, na_action="ignore").astype(object) for part in parts]
    return sum((", " + text for text in texts[1:]), texts[0])


def between_only(X: Floats, strata: Indices) -> Any:
    """Marks the columns that are constant within every stratum."""
    parts = (X[:, some] for some in column_chunks(X))
    return np.concatenate(
        [np.mean(_within(x, strata) ** 2, axis=0) <= _LEAST_WITHIN * x.var(axis=0) for x in parts]
    )


def _within(X: Floats, strata: Indices) -> Floats:
    return X - pd.DataFrame(X).groupby(strata).transform("mean").to_numpy()


def _text(label: object) -> str:
    return str(label).removesuffix(".0")
