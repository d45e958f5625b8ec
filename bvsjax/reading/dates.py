"""Dates and durations as numbers of days, with dates counted from 1970 as R counts them."""

import datetime
import re
from collections.abc import Container, Mapping

import numpy as np
import pandas as pd

from bvsjax.errors import InputError
from bvsjax.reading.unfit import mostly_distinct

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[\d:.]*)?")
_DAY, _EPOCH = pd.Timedelta(days=1), pd.Timestamp("1970-01-01")
PARTS = ("year", "quarter", "month", "day", "dayofweek", "weekday", "dayofyear", "hour", "minute")


def find_dates(table: pd.DataFrame, factors: Container[str]) -> dict[str, str]:
    """Return the columns of dates, each with its time zone or "". Text counts if few repeat."""
    found = {}
    for name, dtype in table.dtypes.items():
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
            found[name] = str(getattr(dtype, "tz", None) or "")
        elif dtype.kind in "OU" and dtype != "category" and name not in factors:
            cells = table[name].dropna()
            dated = all(map(_is_date, cells.iloc[:200]))
            if dated and mostly_distinct(cells.nunique(), len(cells)):
                found[name] = ""
    return found


def in_days(table: pd.DataFrame, dates: Mapping[str, str]) -> pd.DataFrame:
    """Return the table with those dates, and any durations, as floats."""
    changed = {name: table[name] / _DAY for name, t in table.dtypes.items() if t.kind == "m"}
    changed |= {name: _days(table[name], dates[name]) for name in dates if name in table.columns}
    return table.assign(**changed) if changed else table


def day_of(text: str) -> float:
    """Return the number of days to a date that a formula writes out."""
    try:
        return float((pd.Timestamp(text).tz_localize(None) - _EPOCH) / _DAY)
    except ValueError:
        raise InputError(f"{text!r} is compared with dates. Write it as '2024-01-31'.") from None


def date_part(days: pd.Series, part: str) -> pd.Series:
    """Return one part of some dates, such as the year or the month."""
    if part not in PARTS:
        raise ValueError(f"a date has no part {part!r}")
    return getattr(_moments(days).dt, part).astype(float)


def date_label(days: pd.Series) -> pd.Series:
    """Return some dates as text that sorts as they do."""
    text = _moments(days).dt.strftime("%Y-%m-%d %H:%M:%S")
    return text.str.removesuffix(" 00:00:00").astype(object)


def _moments(days: pd.Series) -> pd.Series:
    return pd.to_datetime(pd.Series(np.round(np.asarray(days, float) * 86400)), unit="s")


def _is_date(cell: object) -> bool:
    return isinstance(cell, datetime.date) or (isinstance(cell, str) and bool(_ISO.fullmatch(cell)))


def _days(column: pd.Series, zone: str) -> pd.Series:
    """Count the days from 1970 to each date, by the clock of that time zone."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind != "M":
        given = column.astype(object)
        column = pd.to_datetime(given.astype(str), errors="coerce", format="ISO8601")
        numbers = given.map(lambda cell: isinstance(cell, int | float | np.number)).astype(bool)
        if (stray := (given.notna() & (column.isna() | numbers)).to_numpy()).any():
            row = int(np.argmax(stray))
            raise InputError(
                f"Column {given.name!r} must hold dates such as 2024-01-31, but row "
                f"{given.index[row]} has {given.iloc[row]!r}."
            )
    if column.dt.tz is not None:
        column = (column.dt.tz_convert(zone) if zone else column).dt.tz_localize(None)
    return (column - _EPOCH) / _DAY
