"""Small public data sets, bundled untransformed. CREDITS.md beside them gives their sources.

| Name | Rows | Response |
| --- | --- | --- |
| `hald` | 13 | `y`, heat given off by setting cement |
| `uscrime` | 47 | `y`, a state's crime rate; usually every column but `So` is logged |
| `growth` | 72 | `y`, a country's economic growth |
| `pima_train`, `pima_test` | 200, 332 | `type`, whether a woman has diabetes |
| `leukemia` | 33 | `time`, weeks survived |
"""

from pathlib import Path

import pandas as pd

from bvsjax.errors import check_choice
from bvsjax.reading.files import read_table

__all__ = ["load", "names", "path"]

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """Return the names of the bundled data sets."""
    return sorted(file.stem for file in _FOLDER.glob("*.csv"))


def path(name: str) -> Path:
    """Return the path of a data set's CSV file."""
    check_choice("data set", name, names())
    return _FOLDER / f"{name}.csv"


def load(name: str) -> pd.DataFrame:
    """Return a data set as a new DataFrame.

    >>> load("hald").shape
    (13, 5)
    """
    return read_table(path(name)).reset_index(drop=True)
