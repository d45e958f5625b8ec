"""The options for reading a file, and what its cells mean: numbers, labels or nothing."""

import dataclasses
import importlib.util
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, check_choice, check_count, listed

MISSING = ("NA", "N/A", "NaN", "NULL", "#N/A", "#NA", "<NA>", "N.A.", "NaT")
# These are also common labels, so they mean missing only among numbers.
_MISSING_NUMBER = {"none", "nil", "missing", "#null!", "-nan", ".", "..", "?", "-", "--", "–", "—"}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


def number_pattern(decimal: str) -> str:
    """Return the pattern of a number, whose thousands may be grouped in any usual way."""
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group} '’\xa0\u202f]\d{{3}})+|(?:,\d\d)+,\d{{3}}(?![\d,]))"
    return rf"[+\-−]?(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


_NUMBER = {decimal: re.compile(number_pattern(decimal)) for decimal in ".,"}


@dataclasses.dataclass
class Reading:
    """A file's name, `read_table`'s options, and the warnings that reading it gives rise to."""

    name: str
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    footer_rows: int | None = None
    na: Iterable[str] | None = None
    sheet: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        try:
            b"a".decode(self.encoding or "ascii", "ignore")
        except (LookupError, TypeError):
            message = f"Unknown encoding {self.encoding!r}. Try one such as cp1252."
            raise InputError(message) from None
        if self.separator is not None:
            self.separator = mark = _SEPARATORS.get(self.separator, self.separator)
            if not re.fullmatch(r'[^\w"\n\r\x80-\U0010ffff]', str(mark)):
                raise InputError(f"separator must be one mark, tab or space, not {mark!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        for name in ("header_row", "footer_rows"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 0)
        given = MISSING if self.na is None else [self.na] if isinstance(self.na, str) else self.na
        self.spellings = ["", *map(str, given)]
        self._folded = {spelling.casefold() for spelling in self.spellings}

    def doubt(self, cause: str, option: str, value: object) -> InputError:
        """Build the error for a doubt that only an option can settle."""
        flag = f"--{option.replace('_', '-')} {value if str(value).isalnum() else repr(value)}"
        return InputError(
            f"{self.name} {cause}. Settle it with {flag}, say, or in Python with "
            f"bvsjax.read_table(..., {option}={value!r})."
        )

    def check_cells(self, count: int, most: int) -> None:
        if count > most:
            limit = f"{most:,} cells, which is the most that is read"
            raise InputError(f"{self.name} has more than {limit}.")

    def choose(self, present: list[str], tables: list[str], noun: str) -> str:
        """Return the sheet that was asked for, or the only one `present` that holds a table."""
        if self.sheet is not None and self.sheet not in present:
            raise InputError(f"{self.name} has no {noun} {self.sheet!r}, but {listed(present)}.")
        if self.sheet is None and len(tables) > 1:
            raise self.doubt(f"has tables on the {noun}s {listed(tables)}", "sheet", tables[0])
        return self.sheet or (tables or present)[0]

    def require(self, module: str, kind: str) -> None:
        if importlib.util.find_spec(module) is None:
            raise InputError(
                f"{self.name} is a file of {kind}, whose reader is an extra. Install it with "
                "pip install 'bvsjax[files]'."
            )

    def is_missing(self, cell: str, among_numbers: bool = True) -> bool:
        folded = cell.casefold()
        doubtful = among_numbers and self.na is None and folded in _MISSING_NUMBER
        return doubtful or folded in self._folded

    def interpret(self, column: pd.Series, decimal: str) -> pd.Series:
        """Read a column that is not plainly numeric as numbers, truth values or tidy labels."""
        codes, distinct = pd.factorize(column)
        labels = [unicodedata.normalize("NFC", str(cell)).strip() for cell in distinct.tolist()]
        present = [label for label in labels if not self.is_missing(label)]
        numbers = {label: _as_number(label, decimal) for label in present}
        count = sum(number is not None for number in numbers.values())
        values: list[object]
        if count == len(numbers):
            values = [float(numbers.get(label) or "nan") for label in labels]
        elif {label.casefold() for label in present} <= {"true", "false"}:
            values = [{"true": True, "false": False}.get(label.casefold()) for label in labels]
        elif 2 * count > len(numbers):
            # A stray word is reported only if the column is used, and must then stand out.
            values = [(numbers[label] or label) if label in numbers else None for label in labels]
        else:
            values = [None if self.is_missing(label, False) else label for label in labels]
        taken = np.array([*values, np.nan], float if count == len(numbers) else object)[codes]
        return pd.Series(taken, column.index).infer_objects()


def is_number(cell: str, decimals: str = ".,") -> bool:
    """Return whether the cell is a number with one of these decimal marks."""
    return any(_as_number(cell, decimal) for decimal in decimals)


def _as_number(cell: str, decimal: str) -> str | None:
    """Return the same number as Python writes it, or None if the cell holds none."""
    unsigned = cell.lstrip("+-")
    if unsigned.casefold() in ("inf", "infinity") and len(unsigned) >= len(cell) - 1:
        return cell
    if re.search("[\uff0b-\uff19]", cell):
        cell = unicodedata.normalize("NFKC", cell)
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    return re.sub(rf"[^\deE+\-{decimal}]", "", cell.replace("−", "-")).replace(",", ".")
