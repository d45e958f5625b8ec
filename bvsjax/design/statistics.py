"""A design that is known only by its cross-products."""

import collections
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvsjax.design.design import INTERCEPT, Cases, Design
from bvsjax.errors import InputError, check_choice, counted, listed
from bvsjax.formula import formulas
from bvsjax.formula.encoding import Encoding
from bvsjax.model import sufficient
from bvsjax.model.bordered import aligned_square
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats, Indices, spans
from bvsjax.reading import tables

_ROWS_AT_ONCE, _ASYMMETRY = 256, 1e-3


class Statistics(NamedTuple):
    """The cross-products of those columns that can be used."""

    names: list[str]
    stated: list[str]
    vector: Floats
    correlations: Floats  # a copy of our own
    roots: Floats  # of the matrix's diagonal
    notes: list[str]

    def design(self, response: str) -> tuple[Design, Cases]:
        count, terms = len(self.names), formulas.plain_terms(self.names)
        encoding = Encoding(terms, self.names, [1] * count, {}, {})
        names: Any = self.names, self.names, (1,) * count, self.stated, (), self.names, {}
        rest: Any = encoding, np.ones(count, bool), [], None, False, False, False, "gaussian", []
        rows = Rows(np.zeros((0, count)), *np.zeros((4, 0)))
        design = Design(response, *names, *rest)._replace(has_rows=False)
        return design, Cases(rows, np.zeros(0, np.intp), pd.RangeIndex(0))


def read_statistics(
    vector: Any, matrix: Any, labels: tuple[str, str], missing: str = "drop"
) -> Statistics:
    """Read a value for each column and a symmetric matrix, which `labels` name in errors."""
    check_choice("missing", missing, ("drop", "raise"))
    short, square = labels
    vector, matrix = tables.from_foreign(vector), tables.from_foreign(matrix)
    values = sufficient.as_floats(short, vector, 1)
    ready = isinstance(matrix, np.ndarray) and matrix.dtype.kind == "f"
    whole = matrix if ready else sufficient.as_floats(square, matrix, 2)
    if whole.shape != (values.size, values.size):
        raise InputError(
            f"{square} is of the wrong size: it has the shape {whole.shape}, and {short} has "
            f"{counted(values.size, 'value')}. It must be square, with a row for each."
        )
    names, diagonal = _names(vector, matrix, short, square), np.diagonal(whole).astype(float)
    known = np.nan_to_num(values, posinf=np.inf, neginf=np.inf)
    sufficient.check_finite(known[None], [f"{short} of {n!r}" for n in names])
    counts = (np.isnan(whole[some]).sum(axis=1) for some in spans(len(whole), _ROWS_AT_ONCE))
    holes, absent = np.concatenate([[], *counts]), np.isnan(values) | np.isnan(diagonal)
    if holes.size:
        absent |= holes > max(np.median(holes), len(holes) / 2)
    if absent.any() and missing == "raise":
        raise InputError(f"Values are missing for {listed(np.array(names)[absent].tolist())}.")
    if np.any(diagonal < 0):
        name = names[np.argmax(diagonal < 0)]
        raise InputError(f"{square} is negative on its diagonal, at {name!r}.")
    kept, notes = np.flatnonzero(~absent & (diagonal > 0)), []
    faults = {"with missing values": absent, "that do not vary": ~absent & (diagonal == 0)}
    for kind, marks in faults.items():
        if marks.any():
            notes.append(f"Left out the columns {kind}: {listed(np.array(names)[marks].tolist())}.")
    sufficient.check_columns(kept.size)
    used, roots = [names[place] for place in kept], np.sqrt(diagonal[kept])
    correlations = _correlations(whole, kept, roots, used, square)
    return Statistics(used, names, values[kept], correlations, roots, notes)


def _names(vector: Any, matrix: Any, short: str, square: str) -> list[str]:
    def numbered(index: pd.Index) -> bool:
        return index.dtype.kind in "iu" and index.min() <= 1 and bool(np.all(np.diff(index) == 1))

    given = [vector.index] if isinstance(vector, pd.Series | pd.DataFrame) else []
    given += [matrix.columns, matrix.index] if isinstance(matrix, pd.DataFrame) else []
    lists = [list(map(str, index)) for index in given if not numbered(index)]
    names = lists[0] if lists else tables.numbered(len(matrix))
    for other in (other for other in lists if other != names):
        if sorted(other) == sorted(names):
            raise InputError(
                f"{square} has its names in another order than {short}, or than its own columns. "
                f"Pass {square}.loc[{short}.index, {short}.index]."
            )
        lone = listed(sorted({*names} ^ {*other}))
        raise InputError(f"{short} and {square} differ in their names: {lone}.")
    uses = collections.Counter([INTERCEPT, *names])
    if repeated := [name for name, count in uses.items() if count > 1]:
        raise InputError(f"The names {listed(repeated)} are used twice, or kept for the intercept.")
    return names


def _correlations(
    whole: Floats, kept: Indices, roots: Floats, names: list[str], label: str
) -> Floats:
    """Scale and check the matrix a few rows at a time, as it may fill much of the memory."""
    result = aligned_square(kept.size)
    for some in spans(kept.size, _ROWS_AT_ONCE):
        result[some] = whole[kept[some]].take(kept, axis=1) / roots[some, None] / roots
    for some in spans(kept.size, _ROWS_AT_ONCE):
        rows, columns = result[some, some.start :], result[some.start :, some].T
        for faulty, fault in (
            (~np.isfinite(rows + columns), "has a missing or infinite value"),
            (np.abs(rows - columns) > _ASYMMETRY, "is not symmetric (a triangle will not do)"),
            (np.abs(rows) > 1 + _ASYMMETRY, "implies a correlation beyond 1"),
        ):
            if faulty.any():
                first, second = (names[some.start + place] for place in np.argwhere(faulty)[0])
                raise InputError(f"{label} {fault}, as between {first!r} and {second!r}.")
        rows[:] = columns[:] = np.clip((rows + columns) / 2, -1, 1)
    np.fill_diagonal(result, 1)
    return result
