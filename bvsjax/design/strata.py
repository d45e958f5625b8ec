"""The strata of a Cox model, each of which has a baseline hazard of its own."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, counted, listed
from bvsjax.model.separation import column_chunks
from bvsjax.model.sparse import Matrix, SparseColumns
from bvsjax.numerics.arrays import Floats, Indices, Marks
from bvsjax.reading import tables

_LEAST_WITHIN = 1e-12


class Strata(NamedTuple):
    columns: list[str]  # empty if the labels were given as an array
    levels: list[str]

    def codes(self, given: object, table: pd.DataFrame) -> Floats:
        """Return the stratum of each new row, with NaN where its label is missing."""
        if given is None and not (self.columns and set(self.columns) <= set(table.columns)):
            columns = f", or give new {listed(self.columns)}" if self.columns else ""
            raise InputError(f"The new rows need their strata too: pass strata={columns}.")
        labels = read_labels(self.columns if given is None else given, table)
        codes = tables.as_factor(labels.rename("strata"), self.levels).codes
        return np.where(codes < 0, np.nan, codes)


def column_names(given: object) -> list[str]:
    """List the columns that `strata=` names. A list of the rows' own labels names none."""
    if isinstance(given, str):
        return [given]
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        return list(given) if len(set(given)) == len(given) else []
    return []


def read_labels(given: Any, table: pd.DataFrame) -> pd.Series:
    """Read each row's label from one or more named columns, an array, or a single label."""
    names, given = column_names(given), tables.from_foreign(given)
    if names and (set(names) <= set(table.columns) or len(names) not in (1, len(table))):
        parts = [column for _, column in tables.select(table, names).items()]
    elif np.ndim(given) == 0 or np.shape(given) == (len(table),):
        labels = given if np.ndim(given) == 0 else np.asarray(given, object)
        parts = [pd.Series(labels, table.index)]
    else:
        rows = counted(len(table), "row")
        raise InputError(f"strata must name columns, or have one label for each of {rows}.")
    texts = [part.astype(object).map(_text, na_action="ignore").astype(object) for part in parts]
    return sum((", " + text for text in texts[1:]), texts[0])


def between_only(X: Matrix, strata: Indices) -> Marks:
    """Mark the columns that are constant within every stratum."""
    if isinstance(X, SparseColumns):  # whose differences between rows are sparse too
        X = X.about_medians()
        X, order = X / (X.max(axis=0) - X.min(axis=0)), np.argsort(strata, kind="stable")
        alike = np.diff(strata[order]) == 0
        steps = X.by_row[order[1:][alike]] - X.by_row[order[:-1][alike]]
        mean = np.ones(len(X)) @ X / len(X)
        return (steps**2).sum(axis=0) <= _LEAST_WITHIN * (X - mean).squares()
    marks = np.empty(X.shape[1], bool)
    for some in column_chunks(X):
        part = X[:, some]
        within = part - pd.DataFrame(part).groupby(strata).transform("mean").to_numpy()
        marks[some] = np.mean(within**2, axis=0) <= _LEAST_WITHIN * part.var(axis=0)
    return marks


def _text(label: object) -> str:
    return str(label).removesuffix(".0")
