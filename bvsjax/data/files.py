"""Read a table from a file."""

import contextlib
import os
import warnings
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from bvsjax.errors import InputError, listed

# pandas's own list also has "None", which is a common level of a factor.
_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"]
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a UTF-8 CSV file with a header. Rows are numbered from 1, below the header."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {os.fspath(path)!r}.")
    # The header is read as data because pandas would rename blank and repeated names.
    header = _read(file, header=None, nrows=1, dtype=str, na_filter=False)
    names = [name.strip() for name in header.iloc[0]]
    _check_header(file, names)
    table = _read(
        file,
        header=0,
        names=names,
        index_col=False,
        keep_default_na=False,
        na_values=_MISSING,
        low_memory=False,
    )
    table.index = pd.RangeIndex(1, len(table) + 1)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        if pd.api.types.infer_dtype(table[name]) == "string":
            text = table[name].str.strip()
            table[name] = text.mask(text.isin(_MISSING))
            with contextlib.suppress(ValueError):  # numbers, once a padded "NA " has gone
                table[name] = pd.to_numeric(table[name])
    return table


def _read(file: Path, **options: Any) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            # pandas only warns when it cuts the ends off rows that are longer than the header.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(file, encoding="utf-8-sig", skipinitialspace=True, **options)
    except UnicodeDecodeError:
        raise InputError(f"{file} is not UTF-8 text. Save it as 'CSV UTF-8'.") from None
    except pd.errors.EmptyDataError:
        raise InputError(f"{file} is empty.") from None
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise InputError(
            f"{file} must start with a header that names every field, with commas between "
            f"fields, but its rows do not fit: {str(error).strip()}"
        ) from None
    except (OSError, EOFError, ValueError, ImportError, zlib.error) as error:
        raise InputError(f"{file} cannot be read: {error}.") from None


def _check_header(file: Path, names: list[str]) -> None:
    if len(names) == 1:
        for separator, called in _SEPARATORS.items():
            if separator in names[0]:
                raise InputError(f"{file} has {called} between its fields. Save it with commas.")
    if "" in names:
        raise InputError(
            f"Column {names.index('') + 1} of {file} has no name in the first line. Name it, or "
            "remove it if it is empty or holds row names."
        )
    index = pd.Index(names)
    if index.has_duplicates:
        repeated = listed(index[index.duplicated()].unique())
        raise InputError(f"The header of {file} repeats {repeated}. Give each column its own name.")
