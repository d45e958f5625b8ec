"""The files of Stata, SPSS, SAS and R, with value labels as factors."""

import collections
import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bvsjax.errors import InputError, listed
from bvsjax.reading.cells import Reading

_MARKS = {
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0",
    "SPSS": rb"\$FL[23]@\(#\)",
    "SPSS portable": rb"(?s).{0,60}SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\s+[23](\s+\d{6}){2}\s+\d\s",
}
_LEAST_SECONDS, _BYTES_A_SECOND = 30, 1e5


def kind_of(data: bytes) -> str | None:
    return next((kind for kind, mark in _MARKS.items() if re.match(mark, data[:100])), None)


def read(data: bytes, kind: str, source: object, reading: Reading, most_cells: int) -> pd.DataFrame:
    reading.require("rdata" if kind == "R" else "pyreadstat", kind)
    asked = {"kind": kind, "encoding": reading.encoding, "most_cells": most_cells}
    found = _in_a_process(data, asked | {"catalogue": _catalogue(source)}, reading)
    reading.check_cells(found["cells"], most_cells)
    if not (names := list(found["tables"])):
        raise InputError(f"{reading.name} holds no data frame or matrix.")
    table, labels = found["tables"][reading.choose(names, names, "data frame")]
    columns = {name: _column(table[name], labels.get(name, {}), reading) for name in table}
    return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(table) + 1))


def _catalogue(source: object) -> str | None:
    """Find the separate file in which SAS keeps a table's value labels."""
    if not isinstance(source, str | os.PathLike) or not (path := Path(source).expanduser()).name:
        return None
    beside = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    return next((str(file) for file in beside if file.is_file()), None)


def _in_a_process(data: bytes, asked: Mapping[str, object], reading: Reading) -> dict[str, Any]:
    """Read in another process, as a damaged file can crash a reader or exhaust the memory."""
    own = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    own["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(data)
        script = Path(__file__).with_name("converter.py")
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-W", "ignore", script, path, json.dumps(asked)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                env=os.environ | own,
                timeout=_LEAST_SECONDS + len(data) / _BYTES_A_SECOND,
            )
        except subprocess.TimeoutExpired:
            raise ValueError("its reader did not finish") from None
        if not done.returncode:
            return pickle.loads(path.with_suffix(".read").read_bytes())
    cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "its reader stopped"
    if re.search("encoding|codec|byte sequence", cause) and reading.encoding is None:
        raise reading.doubt("has text that is not in the encoding it states", "encoding", "latin1")
    raise ValueError(f"as {asked['kind']}, {cause[:200].rstrip('.')}")


def _column(column: pd.Series, labels: dict[Any, str], reading: Reading) -> pd.Series:
    """Make a factor if every value has a label. `na` may name more missing codes or labels."""
    if reading.na is not None:
        numbers = pd.to_numeric(pd.Series(reading.spellings), errors="coerce").dropna().tolist()
        named = [value for value, label in labels.items() if label in reading.spellings]
        column = column.mask(column.isin([*reading.spellings, *numbers, *named]))
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.mask(column.isin([""])).infer_objects()
    present = set(column.dropna().unique().tolist()) if labels else set()
    used = {value: labels[value] for value in sorted(present & labels.keys())}
    if used and len(used) == len(present):
        counts = collections.Counter(used.values())
        names = [label + f" ({value})" * (counts[label] > 1) for value, label in used.items()]
        return pd.Series(pd.Categorical(column, list(used)).rename_categories(names), column.index)
    if used:
        reading.notes.append(
            f"Only some values of {column.name!r} have labels, so it keeps its codes. If any of "
            f"{listed(used.values())} means missing, pass it as na."
        )
    return column
