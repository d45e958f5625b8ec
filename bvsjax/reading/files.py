"""Read a table from a file, by what the file holds rather than by its name."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import sys
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import pandas as pd

from bvsjax.errors import InputError, InputWarning, filtered, listed, warn
from bvsjax.reading import delimited, packages, text, workbooks
from bvsjax.reading.cells import Reading

MOST_BYTES, _MOST_CELLS = 2**32, 2**29
_CHUNK = 2**24
_COMPRESSED: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\0": lzma}
_COMPRESSED |= {b"BZh%d1AY" % level: bz2 for level in range(1, 10)}


def read_table(
    source: str | os.PathLike[str] | IO[str] | IO[bytes],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    footer_rows: int | None = None,
    na: Iterable[str] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, Excel, Parquet, Stata, SPSS, SAS or R, as `fit` does with a path.

    Whatever is not given is worked out from the file, or asked for if the file leaves it in doubt.
    Rows are numbered from 1, below the header.

    Args:
        source: A path, an open file, or `"-"` for standard input. It may be compressed.
        encoding: Of text that has no byte-order mark, such as `"cp1251"`.
        separator: One character, `"tab"`, or `"space"` for any run of blanks.
        decimal: `"."` or `","`. The other one may then group thousands.
        header_row: The line that holds the names, from 1; or 0 if there is none.
        footer_rows: How many rows at the end are not data.
        na: The spellings of a missing value, besides an empty cell, in place of the usual ones.
        sheet: The name of a workbook's sheet, or of a data frame in an .RData file.

    >>> read_table(io.StringIO("Yields\\n\\ndose;yield\\n1,5;1.200\\n2;NA\\n")).to_numpy().tolist()
    [[1.5, 1200.0], [2.0, nan]]
    """
    options = encoding, separator, decimal, header_row, footer_rows, na, sheet
    table, notes = read(source, *options)
    warn(notes, InputWarning)
    return table


def read(source: object, *options: Any) -> tuple[pd.DataFrame, list[str]]:
    """Return the table, and warnings about what had to be guessed."""
    reading = Reading(_name(source), *options)
    held = [contents(source, reading)]  # so that the bytes can go once they are decoded
    with filtered("ignore"):  # the libraries remark on styles and the like
        table = _from_binary(held[0], source, reading)
        if table is None:
            table = delimited.parse(text.decode(held.pop(), reading), reading)
    return table, reading.notes


def contents(source: object, reading: Reading) -> bytes:
    """Return a file's bytes, decompressed."""
    with blaming(reading.name):
        return _unpack(_bytes(source, reading), reading.name)


def _from_binary(data: bytes, source: object, reading: Reading) -> pd.DataFrame | None:
    kind = packages.kind_of(data)
    with blaming(reading.name):
        if data.startswith(workbooks.MARKS):
            return workbooks.read(data, reading)
        if reading.sheet is not None and kind != "R":
            raise InputError(f"{reading.name} is not a workbook, and so has no sheet.")
        if kind:
            return packages.read(data, kind, source, reading, _MOST_CELLS)
        return _parquet(data, reading) if data[:4] == data[-4:] == b"PAR1" else None


def _name(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return "Standard input" if source == "-" else os.fspath(source)
    if not hasattr(source, "read"):
        raise InputError(f"A table is read from a path or an open file, not from {source!r}.")
    return str(getattr(source, "name", "The file"))


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn the many errors that libraries raise for a damaged file into one that names it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
        raise InputError(f"{name} cannot be read, and may be damaged: {cause}.") from None


def _bytes(source: Any, reading: Reading) -> bytes:
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        if isinstance(source, io.TextIOBase):
            source, reading.encoding = io.BytesIO(source.read().encode()), "utf-8"
        return _limited(source, reading.name)
    file = Path(source).expanduser()
    if not os.path.exists(file) or file.is_dir():
        raise InputError(f"There is no file {reading.name[:200]!r}.")
    _check_size(file.stat().st_size, reading.name)
    with file.open("rb") as stream:
        return _limited(stream, reading.name)


def _limited(stream: IO[bytes], name: str) -> bytes:
    held = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        _check_size(held.tell() + held.write(chunk), name)
    return held.getvalue()


def _inflated(stream: IO[bytes], name: str) -> bytes:
    """Decompress a stream. A large one is measured first, so that refusing it takes no memory."""
    if len(start := stream.read(8 * _CHUNK)) < 8 * _CHUNK:
        _check_size(len(start), name)
        return start
    while stream.read(_CHUNK):
        _check_size(stream.tell(), name)
    stream.seek(0)
    return _limited(stream, name)


def _check_size(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name} holds more than {MOST_BYTES / 2**30:g} GiB, which is the most that is read. "
            "Load it yourself, and pass the arrays."
        )


def _unpack(data: bytes, name: str) -> bytes:
    for mark, module in _COMPRESSED.items():
        if data.startswith(mark):
            with module.open(io.BytesIO(data)) as stream:
                return _inflated(stream, name)
    if not data.startswith(b"PK\3\4"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), name)
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if any(member.startswith("xl/") for member in members):
            return data
        if len(members) != 1:
            raise InputError(f"{name} is an archive of {listed(members)}. Give one table.")
        return archive.read(members[0])


def _parquet(data: bytes, reading: Reading) -> pd.DataFrame:
    from pyarrow import BufferReader, parquet

    file = parquet.ParquetFile(BufferReader(data))
    reading.check_cells(file.metadata.num_rows * file.metadata.num_columns, _MOST_CELLS)
    table = file.read().to_pandas()
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))
