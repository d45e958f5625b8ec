"""Find the separator and the header of delimited text, from its first lines."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from bvsjax.errors import InputError, listed
from bvsjax.model.sufficient import MOST_COLUMNS
from bvsjax.reading.cells import Reading, is_number

_LINES, _CHARACTERS, _COLUMNS_JUDGED = 200, 2**21, 512
_YEAR, _PLAIN = re.compile(r"(1[89]|20)\d\d"), re.compile(r"-?[0-9]+(\.[0-9]*)?")


class Row(NamedTuple):
    line: int  # from 1
    end: int  # the place in the text just after it
    cells: list[str]


class Dialect(NamedTuple):
    separator: str  # a space for any run of blanks
    names: list[str]  # of every field, and empty for those that the header does not name
    start: int  # the place in the text where the data begin
    line: int  # the lines before that


def find_layout(text: str, reading: Reading) -> Dialect:
    """Find the separator and the header, passing over any titles and notes above it."""
    stated = re.match(r'"?sep=([\t !#-/:-@|~])"?\s*\n', text)
    separator = reading.separator or (stated[1] if stated else _separator(text, reading))
    rows = _rows(text, separator, reading)[bool(stated) :]
    if not rows:
        raise InputError(f"{reading.name} is empty.")
    if reading.header_row == 0:
        width = max(len(row.cells) for row in rows)
        return Dialect(separator, [f"x{j}" for j in range(width)], 0, 0)
    asked = (row for row in rows if row.line == reading.header_row)
    header = _header(rows, reading) if reading.header_row is None else next(asked, None)
    if header is None:
        raise InputError(f"Line {reading.header_row} of {reading.name} is empty, and so no header.")
    below = [row.cells for row in rows if row.line > header.line]
    names = [""] * _lacks_row_names(header.cells, below) + header.cells
    if separator == " " and names[0] == "#" and all(len(cells) < len(names) for cells in below):
        del names[0]  # NumPy's savetxt marks its header as a comment
    if repeated := [n for n, count in collections.Counter(names).items() if n and count > 1]:
        cause = f"The header of {reading.name} repeats {listed(repeated)}"
        raise InputError(f"{cause}. Rename those columns.")
    # Empty fields beyond the header are common, and harmless.
    names += [""] * (max(map(len, below), default=0) - len(names))
    return Dialect(separator, names, header.end, text.count("\n", 0, header.end))


def _rows(text: str, separator: str, reading: Reading) -> list[Row]:
    """Return the first rows that hold anything."""
    place, rows = 0, list[Row]()

    def lines() -> Iterator[str]:
        nonlocal place
        while place < len(text):
            start, place = place, text.find("\n", place) + 1 or len(text)
            line = text[start:place]
            if separator == " ":
                line = line.replace("\t", " ").strip() + "\n"
            _check_width(line.count(separator) // 2, reading)
            yield line

    reader, line = csv.reader(lines(), delimiter=separator, skipinitialspace=True), 1
    enough = _LINES + (reading.header_row or 0)
    try:
        for cells in reader:
            if len(cells) > MOST_COLUMNS:
                _check_width(len(cells) - cells.count("") - 1, reading)  # but for a response
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(Row(line, place, cells))
            line = reader.line_num + 1
            far = place > _CHARACTERS and len(rows) > 8 and line > enough - _LINES
            if far or len(rows) >= enough:
                break
    except csv.Error:  # a field too long to be one: the wrong separator, or a quote left open
        pass
    return rows


def _check_width(count: int, reading: Reading) -> None:
    if count > MOST_COLUMNS:
        raise InputError(f"{reading.name} has more than {MOST_COLUMNS:,} columns.")


def with_tabs(text: str, reading: Reading) -> str:
    """Return the text with one kind of separator, if it mixes tabs and blanks between fields."""
    if reading.separator or "\t" not in text[:_CHARACTERS] or _separator(text, reading) != "\t":
        return text
    rows = _rows(text, "\t", reading)
    width = _usual_width(rows)
    # Blanks at work show as numbers that share a cell, or as a line that is short of tabs.
    crowded = [row for row in rows[:_LINES] if any(map(_is_run, row.cells[:_COLUMNS_JUDGED]))]
    short = [row for row in rows if len(row.cells) < width and " " in "".join(row.cells)]
    if not (crowded or short):
        return text
    wide = re.sub(r"(?m)^ +| +$", "", re.sub(r" *\t *|(?<=\S) {2,}(?=\S)", "\t", text))
    for changed, separator in ((wide, "\t"), (text, " ")):
        parted = _rows(changed, separator, reading)
        widths = [len(row.cells) for row in parted]
        # Titles may come first.
        even = list(itertools.takewhile(widths[-1].__eq__, reversed(widths)))
        mended = (row.line >= parted[-len(even)].line for row in (crowded or short))
        if 2 * len(even) > len(widths) and even[0] >= width + (not short) and any(mended):
            reading.separator = separator
            return changed
    if len(crowded) > len(rows) / 2 or any(row in short for row in crowded):
        reading.notes.append(
            f"{reading.name} was split at its tabs, but line {crowded[0].line} has several numbers "
            "in one cell. If blanks part its fields too, put quotes around text that holds a blank."
        )
    return text


def _is_run(cell: str) -> bool:
    return sum(map(is_number, cell.split()[:64])) > 1 and not is_number(cell)


def even_separator(text: str, tried: str, reading: Reading) -> str | None:
    """Name another separator that cuts the first lines all alike, if there is one."""
    for separator, name in (("\t", "tab"), (";", ";"), (",", ","), ("|", "|"), (" ", "space")):
        widths = {len(row.cells) for row in _rows(text, separator, reading)}
        if separator != tried and len(widths) == 1 and min(widths) > 1:
            return name
    return None


def _separator(text: str, reading: Reading) -> str:
    """Return the separator that cuts the most lines alike. Blanks are tried last."""
    shares, head = {}, text[:_CHARACTERS]
    for separator in filter(head.__contains__, "\t;,|"):
        rows = _rows(text, separator, reading)
        width = _usual_width(rows)
        alike = [row for row in rows if max(width - 1, 2) <= len(row.cells)]
        # Decimal commas cut the data alike too, but not the header.
        cut_numbers = separator == "," and rows[:1] != alike[:1] and not re.search(r"\D,|,\D", head)
        if width > 1 and 2 * len(alike) > len(rows) and not cut_numbers:
            even = sum(len(row.cells) == width for row in rows)
            shares[separator] = (len(alike) + even) / len(rows)
    if shares:
        return next(mark for mark, share in shares.items() if share >= 0.85 * max(shares.values()))
    rows = _rows(text, " ", reading)
    width = _usual_width(rows[1:])
    lone = width > 1 and len(rows[0].cells) == 1
    if width > 1 and not (lone and all(is_number(" ".join(r.cells)) for r in rows[1:])):
        return " "
    first = head.lstrip().partition("\n")[0]
    # A lone column can hold decimal commas.
    return next((mark for mark in "\t;,|" if mark in first), "\t")


def _usual_width(rows: list[Row]) -> int:
    counts = collections.Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _header(rows: list[Row], reading: Reading) -> Row:
    """Return the first row that names every column in use, which must come before any data."""
    rows = _past_preamble(rows)
    width = _usual_width(half := rows[max(len(rows) // 2, 1) :])
    late = [row.cells for row in half if len(row.cells) == width]
    used, numeric = [], []
    for place, column in enumerate(zip(*(cells[:_COLUMNS_JUDGED] for cells in late), strict=True)):
        present = [cell for cell in column[:24] if not reading.is_missing(cell)]
        used += [place] * any(column)
        numeric += [place] * (2 * sum(map(is_number, present)) > len(present))

    def among(row: Row, places: list[int]) -> list[str]:
        return [row.cells[place] if place < len(row.cells) else "" for place in places]

    def is_complete(row: Row) -> bool:
        # The first column may hold row names, with no name or, from R, no field at all.
        shifted = len(row.cells) == width - 1 > 1 and all(row.cells)
        return shifted or (all(among(row, list(filter(None, used)))) and not is_comment(row))

    def is_comment(row: Row) -> bool:
        return row.cells[0].startswith(("# ", "##")) and row != rows[-1] and not any(row.cells[2:])

    def count_numbers(row: Row) -> int:
        return sum(map(is_number, among(row, numeric)))

    def is_data(row: Row, after: Row | None) -> bool:
        """Return whether a row has numbers wherever the later rows do, but for missing values."""
        given = [cell for cell in among(row, numeric) if not reading.is_missing(cell)]
        marked = given or {"?", "."} & set(among(row, numeric))
        return bool(marked) and all(map(is_number, given)) and not _names_years(row, after)

    for before, row, after in zip([None, *rows], rows, [*rows[1:], None], strict=False):
        complete, filled = is_complete(row), sum(map(bool, among(row, used)))
        holed = len(row.cells) == width and 2 * filled > len(used) and not is_comment(row)
        if (complete or holed) and is_data(row, after) and not _counts_up(row, before):
            touches = before and before.line + 1 == row.line
            if before and touches and 2 * sum(map(bool, among(before, used))) >= len(used) > 1:
                return before  # whose missing name is reported once the data are read
            if after and (after.line > row.line + 1 or not count_numbers(after)):
                continue  # a detail such as the date of an export
            cause = f"seems to have no header, as line {row.line} holds numbers"
            raise reading.doubt(cause, "header_row", 0)
        if not complete:
            if not numeric and filled > max(len(used) / 2, 2):
                return row
            continue
        words = [c for c in among(after, numeric) if not reading.is_missing(c)] if after else []
        wordy = len(words) > (len(numeric) > 1) * len(numeric) / 2
        if after and wordy and not count_numbers(after):
            if after.line > row.line + 1 and is_complete(after):
                continue
            if len(words) > 1:
                cause = (
                    f"has words above its numbers in both line {row.line} and line {after.line}. "
                    "If one holds units, remove it; otherwise say which holds the names"
                )
                raise reading.doubt(cause, "header_row", after.line)
        pairs = zip(among(row, used), used, strict=True)
        recurring = sum(cell in {cells[j] for cells in late} for cell, j in pairs)
        if not numeric and recurring > max(len(used) / 2, 2) and row.cells not in late:
            cause = f"seems to have no header, as the words of line {row.line} recur below it"
            raise reading.doubt(cause, "header_row", 0)
        return row
    return rows[0]


def _past_preamble(rows: list[Row]) -> list[Row]:
    """Skip to a row that stands apart and is far fuller than all before it, if there is one."""
    fullest, early = 0, rows[: max(len(rows) // 2, 3) + 1]
    for place, (before, row) in enumerate(itertools.pairwise(early), 1):
        fullest = max(fullest, sum(map(bool, before.cells)))
        apart = row.line > before.line + 1 or _names_years(row, next(iter(rows[place + 1 :]), None))
        if apart and sum(map(bool, row.cells)) > 2 * fullest and place < len(rows) - 1:
            return rows[place:]
    return rows


def _names_years(row: Row, after: Row | None) -> bool:
    """Return whether a row's numbers are years in order, unlike those of the next row."""

    def are_years(cells: list[str]) -> bool:
        numbers = [cell.removesuffix(".0") for cell in cells[:_COLUMNS_JUDGED] if is_number(cell)]
        ordered = sorted(set(numbers)) in (numbers, numbers[::-1])
        return len(numbers) > 1 and ordered and all(map(_YEAR.fullmatch, numbers))

    if after is None or not are_years(row.cells):
        return False
    below = [float(cell) for cell in after.cells[:_COLUMNS_JUDGED] if _PLAIN.fullmatch(cell)]
    return not below or not all(1000 < number < 3000 for number in below)


def _counts_up(row: Row, before: Row | None) -> bool:
    """Return whether a row's numbers are names: years, or the positions that pandas writes."""
    numbers = [cell for cell in row.cells if is_number(cell)]
    if (before and any(before.cells[1:])) or not all(map(str.isdecimal, numbers)):
        return False
    steps = {int(b) - int(a) for a, b in itertools.pairwise(numbers)}
    return len(steps) == 1 and min(steps) > 0 and (len(numbers) > 2 or numbers[0] == "0")


def _lacks_row_names(names: list[str], below: list[list[str]]) -> bool:
    """Return whether each row has one field more than the header, which names the row."""
    if not below or any(len(cells) != len(names) + 1 for cells in below):
        return False
    first = [cells[0] for cells in below]
    fractions = any(is_number(cell) and not cell.isdecimal() for cell in first)
    return any(cells[-1] for cells in below) and len(set(first)) == len(first) and not fractions
