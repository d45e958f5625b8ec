"""Excel's files. A sheet is written out as text, so that it is judged as a text file would be."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from bvsjax.errors import InputError
from bvsjax.reading import delimited
from bvsjax.reading.cells import Reading

_ZIPPED = b"PK\3\4"
MARKS = _ZIPPED, b"\xd0\xcf\x11\xe0"
_MOST_CELLS, _CHUNK = 2**25, 2**24

Rows = Iterable[Sequence[object]]


def read(data: bytes, reading: Reading) -> pd.DataFrame:
    rows, width = [], 1
    for row in _xlsx(data, reading) if data.startswith(_ZIPPED) else _xls(data, reading):
        rows.append(row)
        reading.check_cells(len(rows) * (width := max(width, len(row))), _MOST_CELLS)
    writer = csv.writer(written := io.StringIO(), "excel-tab", lineterminator="\n")
    writer.writerows([*row, *[None] * (width - len(row))] for row in rows)
    reading.separator = "\t"
    return delimited.parse(written.getvalue(), reading)


def _holds_a_table(rows: Rows) -> bool:
    first = itertools.islice(rows, 100)
    return sum(sum(cell is not None for cell in row) > 1 for row in first) > 1


def _xlsx(data: bytes, reading: Reading) -> Rows:
    import openpyxl

    counts = _count_cells(data)
    reading.check_cells(min(counts.values(), default=0), _MOST_CELLS)
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # which are often wrong
    visible = (name for name, sheet in sheets.items() if sheet.sheet_state == "visible")
    tables = [name for name in visible if _holds_a_table(sheets[name].values)]
    chosen = sheets[reading.choose(list(sheets), tables, "sheet")]
    reading.check_cells(counts.get(getattr(chosen, "_worksheet_path", ""), 0), _MOST_CELLS)
    return chosen.values


def _count_cells(data: bytes) -> dict[str, int]:
    """Count each sheet's cells, up to the limit, by their tags. Parsing would take minutes."""
    counts = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]*\.xml").fullmatch, archive.namelist()):
            with archive.open(name) as stream:
                counts[name] = 0
                while counts[name] <= _MOST_CELLS and (chunk := stream.read(_CHUNK)):
                    counts[name] += sum(map(chunk.count, (b"<c ", b"<c>", b"<x:c ")))
    return counts


def _xls(data: bytes, reading: Reading) -> Rows:
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(f"{reading.name} is encrypted. Save it without a password.")
    reading.require("xlrd", "Excel's old kind")
    import xlrd

    log = io.StringIO()
    book = xlrd.open_workbook(file_contents=data, logfile=log, encoding_override=reading.encoding)

    def value(cell: xlrd.sheet.Cell) -> object:
        match cell.ctype:
            case xlrd.XL_CELL_NUMBER:
                return int(cell.value) if cell.value.is_integer() else cell.value
            case xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
        return cell.value or None

    def rows(sheet: xlrd.sheet.Sheet) -> Iterator[list[object]]:
        return (list(map(value, row)) for row in sheet.get_rows())

    tables = [s.name for s in book.sheets() if not s.visibility and _holds_a_table(rows(s))]
    return rows(book.sheet_by_name(reading.choose(book.sheet_names(), tables, "sheet")))
