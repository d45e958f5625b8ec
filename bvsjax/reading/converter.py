"""A script that reads one file of a statistical package, and leaves its tables beside it.

It imports nothing of ours, so that it starts quickly.
"""

import contextlib
import json
import pickle
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_FUNCTIONS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def _by_readstat(
    path: Path, kind: str, encoding: str | None, most_cells: int, catalogue: str | None
) -> dict[str, object]:
    import pyreadstat

    read, options = getattr(pyreadstat, _FUNCTIONS[kind]), {"encoding": encoding}
    options = {} if kind == "SPSS portable" else options
    about = read(path, metadataonly=True, **options)[1]
    if (cells := (about.number_rows or 0) * about.number_columns) > most_cells:
        return {"cells": cells}
    table, about = read(path, **options)
    labels = about.variable_value_labels
    if catalogue and kind == "SAS":
        formats = pyreadstat.read_sas7bcat(catalogue, **options)[1].value_labels
        labels = {name: formats.get(own, {}) for name, own in about.variable_to_label.items()}
    return {"cells": table.size, "tables": {"": (table, labels)}}


def _by_rdata(path: Path, encoding: str | None, most_cells: int, **_: object) -> dict[str, object]:
    """Read R's data frames and matrices. Functions and promises are parsed, but never run."""
    from rdata import conversion, parser

    def labelled(values: np.ndarray, attributes: Any) -> pd.Series:
        column = pd.Series(_floats(values))
        absent = column.isin(list(attributes.get("na_values", ())))
        if "na_range" in attributes:
            absent |= column.between(*attributes["na_range"])
        column = column.mask(absent)
        if hasattr(codes := attributes.get("labels"), "coords"):
            names = next(iter(codes.coords.values())).values.tolist()
            column.attrs = dict(zip(codes.values.tolist(), names, strict=True))
        return column

    def frame(columns: Mapping[str, object], _: object) -> tuple[pd.DataFrame, dict[str, object]]:
        labels = {str(k): v.attrs for k, v in columns.items() if isinstance(v, pd.Series)}
        return pd.DataFrame({str(name): _floats(v) for name, v in columns.items()}), labels

    kinds = conversion.DEFAULT_CLASS_MAP | {
        "data.frame": frame,
        "haven_labelled": labelled,
        "Date": lambda values, _: pd.to_datetime(_floats(values), unit="D"),
        "POSIXct": lambda values, _: pd.to_datetime(_floats(values), unit="s"),
        "integer64": lambda values, _: np.where(
            (whole := np.asarray(values).view(np.int64)) == -(2**63), np.nan, whole
        ),
    }
    parsed = parser.parse_data(data := path.read_bytes())
    encoding = encoding or parsed.extra.encoding or "utf-8"
    converter = conversion.SimpleConverter(kinds, default_encoding=encoding)
    is_workspace, tables = data.startswith(b"RD"), {}
    for name, one in _named(parsed.object, converter) if is_workspace else [("", parsed.object)]:
        # A workspace also holds functions and fitted models, which need not be understood.
        if not {"dim", "row.names"} & dict(_named(one.attributes, converter)).keys():
            continue
        value = converter.convert(one)
        if getattr(value, "ndim", 0) == 2:
            names = value.coords.get(value.dims[1]) if hasattr(value, "coords") else None
            names = [f"x{j}" for j in range(value.shape[1])] if names is None else names.values
            value = pd.DataFrame(_floats(value), columns=list(map(str, names))), {}
        if isinstance(value, tuple) and isinstance(value[0], pd.DataFrame):
            tables[str(name)] = value
    cells = max((table.size for table, _ in tables.values()), default=0)
    return {"cells": cells, "tables": tables if cells <= most_cells else {}}


def _named(node: Any, converter: Any) -> Iterator[tuple[str, Any]]:
    """Yield the names and objects in one of R's linked lists."""
    while node is not None and node.tag is not None:
        yield converter.convert(node.tag), node.value[0]
        node = node.value[1]


def _floats(values: Any) -> Any:
    """Return R's vector as pandas would have it, with NaN for NA."""
    if isinstance(values, pd.Categorical | pd.DatetimeIndex):
        return values
    if np.ma.is_masked(values):
        return values.astype(object if values.dtype.kind == "b" else float).filled(np.nan)
    if np.ndim(array := np.asarray(values)) == 2 and array.shape[1] == 1:
        array = array[:, 0]  # as scale() leaves a column
    # NA is a signalling NaN, about which NumPy would complain later.
    return np.where(np.isnan(array), np.nan, array) if array.dtype.kind == "f" else array


if __name__ == "__main__":
    file, asked = Path(sys.argv[1]), json.loads(sys.argv[2])
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (2**31 + 200 * file.stat().st_size,) * 2)
    result = (_by_rdata if asked["kind"] == "R" else _by_readstat)(file, **asked)
    file.with_suffix(".read").write_bytes(pickle.dumps(result))
