"""A sparse X as the columns of a design, which are those of a table without being put in one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvsjax.model.sparse import SparseColumns, only_columns
from bvsjax.model.sufficient import as_matrix
from bvsjax.numerics.arrays import Indices, Marks
from bvsjax.reading import tables

_LEAST_WITHIN = 1e-12


class SparseTable(NamedTuple):
    """Sparse columns with their names."""

    X: SparseColumns
    names: list[str]

    @classmethod
    def of(cls, name: str, given: object) -> "SparseTable":
        """Name a sparse matrix's columns as an array's are named."""
        X = as_matrix(name, given)
        return cls(X, tables.numbered(X.shape[1]))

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
            table.attrs[tables.CHOICES] = self.names
        return table

    def gaps(self) -> dict[str, Indices]:
        """For each column that has missing values, list their rows."""
        values = self.X.values
        missing = np.flatnonzero(np.isnan(values.data))
        owners = np.searchsorted(values.indptr, missing, side="right") - 1
        columns, starts = np.unique(owners, return_index=True)
        rows = np.split(values.indices[missing], starts)[1:]
        return {self.names[column]: own for column, own in zip(columns, rows, strict=True)}


def between_only(X: SparseColumns, strata: Indices) -> Marks:
    """Mark the columns that are constant within every stratum."""
    X = X.about_medians()
    X, order = X / (X.max(axis=0) - X.min(axis=0)), np.argsort(strata, kind="stable")
    alike = np.diff(strata[order]) == 0
    steps = X.by_row[order[1:][alike]] - X.by_row[order[:-1][alike]]
    mean = np.ones(len(X)) @ X / len(X)
    return (steps**2).sum(axis=0) <= _LEAST_WITHIN * (X - mean).squares()
