"""Columns that nobody means as predictors, and that `.` therefore leaves out."""

import datetime
import re

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionDtype

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid)|id[\W_].*|index|idx|row([\W_]?(names?|num(ber)?|no))?|obs|#"
    r"|(subject|patient|case|record|sample|serial|respondent|participant)[\W_]?(id|no\.?|number)?"
    r"|unnamed: \d+|\.\.\.1)|.*[a-z](Id|ID)"
)
_DATE_NAME = re.compile(r"(?i:(.*[\W_])?(date|datetime|timestamp)([\W_].*)?)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}"
    rf"|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_CODE = re.compile(r"[^\W\d].*\d.*")
# This matches a number with a unit or a sign that was not understood.
DRESSED = re.compile(r"[-+(]?[$€£¥]? ?-?\d[\d., ]* ?[%$€£¥)-]?")


def find_unfit(table: pd.DataFrame, names: list[str]) -> dict[str, str]:
    """Return what each of the columns that is unfit holds, such as "a date"."""
    dtypes = table.dtypes.to_dict()
    empty = table.isna().all().to_dict() if len(table) else {}
    kinds = ((n, "empty" if empty.get(n) else _kind(n, dtypes[n], table)) for n in names)
    return {name: kind for name, kind in kinds if kind}


def mostly_distinct(distinct: int, rows: int) -> bool:
    """Return whether text has too many different values to be a factor."""
    return distinct > max(rows / 2, 10) or distinct == rows > 4


def _kind(name: str, dtype: np.dtype | ExtensionDtype, table: pd.DataFrame) -> str | None:
    if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
        return "a date"
    if dtype.kind in "iuf":
        dated = _DATE_NAME.fullmatch(name)
        if not (dated or _ID_NAME.fullmatch(name)):
            return None
        values = table[name].dropna().to_numpy(float)
        if dated:  # as a spreadsheet's serial number, or as 20240131
            serial = np.all((values > 15_000) & (values < 80_000))
            return "a date" if serial or np.all((values > 19e6) & (values < 21e6)) else None
        whole = np.all(values == np.round(values)) and np.unique(values).size == values.size > 4
        return "an identifier" if whole else None
    if dtype.kind in "bcm" or types.infer_dtype(column := table[name].dropna()) == "mixed":
        return None
    distinct = column.unique()
    some = list(distinct[:200])
    if all(isinstance(c, datetime.date | datetime.time) or _DATE.fullmatch(str(c)) for c in some):
        return None if isinstance(dtype, pd.CategoricalDtype) else "a date"
    if isinstance(dtype, pd.CategoricalDtype):
        return "an identifier" if len(distinct) == len(column) > 4 else None
    numbers = sum(bool(DRESSED.fullmatch(str(cell))) or not isinstance(cell, str) for cell in some)
    # Whole numbers among codes, as on tickets, are labels and not measurements with a few slips.
    codes = sum(bool(_CODE.fullmatch(str(cell))) for cell in some) > max(len(some) / 10, 2)
    codes = codes and not any(re.fullmatch(r"-?\d*\.\d*[1-9]\d*", str(cell)) for cell in some)
    labels = 2 * numbers <= len(some) or codes or _ID_NAME.fullmatch(name)
    return "an identifier" if labels and mostly_distinct(len(distinct), len(column)) else None
