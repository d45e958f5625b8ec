"""The tasks of many responses on one design, which share all that the responses leave alone."""

import os
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, listed
from bvsjax.fitting.options import Options
from bvsjax.fitting.specification import Task
from bvsjax.model import sufficient
from bvsjax.model.assembly import needs_rows
from bvsjax.model.bordered import Split, aligned_square
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.problem import Problem
from bvsjax.reading import tables
from bvsjax.search.dependence import Dependence

# Up to here a Gram matrix makes steps quicker, and their code free of the number of rows.
_MOST_SHARED_COLUMNS = 4096


class Responses:
    """This makes a task for each of `names`. `notes` are the warnings from reading the tables."""

    def __init__(self, X: object, Y: object, data: object, options: Options) -> None:
        self._options, self._formula = options, _right_side(X, data)
        self._X, self.notes = _predictors(X, "X") if data is None else _predictors(data, "data")
        columns = list(getattr(self._X, "columns", []))
        if named := _column_names(Y := tables.from_foreign(Y), columns):
            Y = tables.select(self._X, named)
        given: Any = Y.to_frame() if isinstance(Y, pd.Series) else Y
        self._Y, found = tables.as_table(given, "Y")
        self._labelled, self.notes, count = tables.is_table(Y), found + self.notes, self._Y.shape[1]
        names = getattr(given, "columns", self._Y.columns) if self._labelled else range(count)
        self.names: list[Hashable] = list(names)
        if not count or len(set(self.names)) < count:
            raise InputError(
                f"Y needs one or more columns with different names, not {listed(names)}."
            )
        if len(self._X) != len(self._Y):
            rows = f"{'data' if self._formula else 'X'} has {len(self._X):,}"
            raise InputError(f"Y has {len(self._Y):,} rows, and {rows}. They must match.")
        if self._labelled and columns:  # This refuses the same rows in another order.
            tables.row_values("Y", pd.Series(0.0, self._Y.index), self._X)
        # A column of the predictors' table that is one of the responses is not swept up by `.`.
        self._others = list(self._Y.columns) if self._labelled and (named or self._formula) else []
        self._first: Task | None = None
        by_rows = needs_rows(options.prior) or options.missing == "impute"
        if FAMILIES[options.family].linear and not (options.adjust or by_rows):
            # A response that no column could share stands in, to show what all have in common.
            stand_in = np.random.default_rng([0, 2**32 + 3]).normal(size=len(self._Y))
            first = self._built(pd.Series(stand_in, name=self._unused("y")))
            self._first = first._replace(dependence=Dependence(first.problem))

    def task(self, place: int) -> Task:
        """Return a response's task. With the usual rows it shares the design's arithmetic."""
        name = self.names[place] if self._labelled else self._unused(f"y{place}")
        column = self._Y.iloc[:, place].rename(name)
        task = self._like_first(column) if column.dtype.kind in "iuf" else None
        return task or self._built(column)

    def _unused(self, name: str) -> str:
        """Make up a name for a response, which no column of a formula's table has."""
        return self._unused(f"{name}_") if self._formula and name in self._X else name

    def _built(self, y: pd.Series) -> Task:
        y = y.set_axis(getattr(self._X, "index", pd.RangeIndex(len(y))))
        given = self._X, y, None
        if self._formula:
            given = f"`{y.name}` ~ {self._formula}", None, self._X.assign(**{str(y.name): y})
        task = self._options.task(*given, others=self._others)
        return task._replace(problem=_with_gram(task.problem))

    def _like_first(self, column: pd.Series) -> Task | None:
        """Put a response in the stand-in's place. For any fault, return None to have it named."""
        if self._first is None or (split := self._first.problem.split) is None:
            return None
        model, cases, problem, *_ = self._first
        y = column.to_numpy(float, na_value=np.nan)[cases.positions]
        rows, data = cases.rows, problem.data
        if not np.isfinite(y).all() or sufficient.is_constant(y - rows.offset) or np.ptp(y) > 1e150:
            return None
        share = rows.weights / rows.weights.sum()
        centred = y - rows.offset - (mean := share @ (y - rows.offset))
        spread, unit = np.sqrt(share @ centred**2), np.sqrt(rows.weights.mean())
        border = (share * centred) @ (rows.X - data.mean[:-1]) / spread / (data.scale[:-1] / unit)
        if not np.abs(border).max() < 1 - 1e-9:
            return None
        means, scales = np.append(data.mean[:-1], mean), np.append(data.scale[:-1], spread * unit)
        data = data._replace(mean=means, scale=scales)
        design = model.design._replace(
            response=str(column.name), response_variables=[], response_encoding=None
        )
        model, cases = self._options.specify(design), cases._replace(rows=rows._replace(y=y))
        problem = model.problem(cases, self._options.seed, data)
        problem = problem._replace(split=Split(split.gram, np.append(border, 1)))
        return self._first._replace(model=model, cases=cases, problem=problem)


def _right_side(X: object, data: object) -> str | None:
    """Return the terms of a formula, or None if X is the predictors themselves."""
    written = isinstance(X, str) and "~" in X
    if data is None and (not written or os.path.isfile(os.path.expanduser(str(X)))):
        return None
    if not (isinstance(X, str) and X.strip("~ ") and tables.is_table(data)):
        raise InputError("Call fit_many(X, Y), or fit_many('~ a + b', Y, data=frame_or_path).")
    # A ~ between backticks is part of a column's name.
    sides = re.fullmatch(r"((?:`[^`]*`|[^`~])*)~(.*)", X, re.DOTALL)
    left, right = sides.groups() if sides else ("", X)
    if left.strip():
        raise InputError(
            f"The responses of fit_many are in Y, so its formula has no left side. Write "
            f"{'~' + right!r}, and give {left.strip()!r} in Y."
        )
    return right.strip()


def _predictors(given: object, name: str) -> tuple[Any, list[str]]:
    """Return a frame, an array or sparse columns, and any warnings from reading a file."""
    given = tables.from_foreign(given)
    if (not isinstance(given, np.ndarray) and tables.is_table(given)) or name == "data":
        return tables.as_table(given, name)
    return given if isinstance(given, np.ndarray) else sufficient.as_matrix(name, given), []


def _column_names(Y: object, columns: list[str]) -> list[str]:
    """Return the names that Y lists, or none if it holds the responses or is a file's path."""
    if isinstance(Y, str):
        named = columns and (Y in columns or not os.path.exists(os.path.expanduser(Y)))
        return [Y] if named else []
    listing = list(Y) if columns and isinstance(Y, list | tuple | pd.Index) else []
    return listing if all(isinstance(name, str) for name in listing) else []


def _with_gram(problem: Problem) -> Problem:
    """Hold the columns' correlations apart from the response's, so that others can share them."""
    if not problem.conjugate or problem.num_columns > _MOST_SHARED_COLUMNS:
        return problem
    whole, gram = problem.dense().correlations.whole, aligned_square(problem.num_columns)
    gram[:], data = whole[:-1, :-1], problem.data._replace(bordered=None, rows=None)
    return problem._replace(data=data, split=Split(gram, whole[-1].copy()))
