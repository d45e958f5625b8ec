"""Parse delimited text into a table, through pandas."""

import io
import re

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, filtered
from bvsjax.reading.cells import Reading, is_number, number_pattern
from bvsjax.reading.layout import Dialect, even_separator, find_layout, with_tabs

_TOTALS = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|mean|average", re.IGNORECASE)
_AMBIGUOUS = r"[+\-−]?[1-9]\d{0,2}%s\d{3}"


def parse(text: str, reading: Reading) -> pd.DataFrame:
    """Parse the text, leaving out row names, empty rows, and empty columns that have no name."""
    text = re.sub(r"\A\s*```.*|```\s*\Z", "", text) if "```" in text[:80] else text
    layout = find_layout(text := with_tabs(text, reading), reading)
    bare = rf'\n[ \t"{re.escape(layout.separator)}]+(?=\n|\Z)'
    body = f"\n{text[layout.start :]}"
    body = re.sub(bare, lambda line: "\n" + '"' * (line[0].count('"') % 2), body)
    decimal = reading.decimal or _decimal(body, layout.separator, reading)
    table = _read(body[1:], layout, decimal, reading)
    loose = [place for place, dtype in table.dtypes.items() if dtype.kind not in "biuf"]
    for place in loose if reading.decimal is None else ():
        _check_mark(table[place], layout.names[place], decimal, reading)
    if loose:
        tidy = pd.DataFrame({place: reading.interpret(table[place], decimal) for place in loose})
        table = pd.concat([table.drop(columns=loose), tidy], axis=1).sort_index(axis=1)
    table.index = pd.RangeIndex(1, len(table) + 1)
    return _without_footer(_named(table, layout.names, reading), reading)


def _read(body: str, layout: Dialect, decimal: str, reading: Reading) -> pd.DataFrame:
    try:
        # pandas only warns when it cuts the ends off rows that are longer than the header.
        with filtered("error", pd.errors.ParserWarning):
            return pd.read_csv(
                io.BytesIO(body.encode()),
                index_col=False,
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
                sep=r"\s+" if layout.separator == " " else layout.separator,
                decimal=decimal,
                names=range(len(layout.names)),
                na_values=reading.spellings,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        cause = str(error).strip().rpartition("C error: ")[2]
        cause = re.sub(r"(?<=line )\d+", lambda line: str(int(line[0]) + layout.line), cause)
        cause = cause.replace("EOF inside string", "a quotation mark is never closed,")
        cause = f"has rows that do not fit its header ({cause})"
        if other := even_separator(body, layout.separator, reading):
            raise reading.doubt(cause, "separator", other) from None
        remedy = "Put quotes around any cell that holds the separator."
        raise InputError(f"{reading.name} {cause}. {remedy}") from None


def _decimal(body: str, separator: str, reading: Reading) -> str:
    """Find the decimal mark from cells that are numbers under one mark alone, unlike 1,234."""
    edge = re.escape(separator) + r'\n"' + r"\t" * (separator == " ")

    def cell(pattern: str) -> re.Match[str] | None:
        if separator == ",":
            return re.search(rf'"[ ]*({pattern})[ ]*"', body) if '"' in body else None
        return re.search(rf"[{edge}][ ]*({pattern})[ ]*(?![^{edge}])", body)

    def decisive(mark: str, other: str) -> bool:
        if mark not in body and other not in body:
            return False
        either = rf"(?:{_AMBIGUOUS % '[.,]'})(?![\d.,eE])"
        marked = rf"(?=[^{edge.replace(',', '')}]*?[.,])"
        return bool(cell(rf"{marked}(?!{either}){number_pattern(mark)}"))

    if "," not in body and separator != ";":
        return "."
    comma = decisive(",", ".")
    if separator == ",":
        return "," if comma and not re.search(r"(?<![^,\n\"])-?\d+\.\d+(?![^,\n\"])", body) else "."
    point = decisive(".", ",")
    if comma or point:
        return "," if comma and (not point or separator == ";") else "."
    if found := cell(_AMBIGUOUS % ("[.,]" if separator == ";" else ",")):
        cause = f"has {found[1]}, whose mark may be decimal or group thousands"
        raise reading.doubt(cause, "decimal", ",")
    return "."


def _check_mark(column: pd.Series, name: str, decimal: str, reading: Reading) -> None:
    """Refuse a column of numbers under the other decimal mark, which would pass for labels."""
    other = "." if decimal == "," else ","
    first = dict.fromkeys(column.array[:200].dropna().tolist())
    cells = [cell for cell in map(str.strip, map(str, first)) if not reading.is_missing(cell)]
    foreign = [cell for cell in cells if not is_number(cell, decimal)]
    if 2 * len(foreign) > len(cells) and all(is_number(cell, other) for cell in foreign):
        cause = f"has the decimal mark {decimal!r}, but column {name!r} holds {foreign[0]}"
        raise reading.doubt(cause, "decimal", decimal)


def _named(table: pd.DataFrame, names: list[str], reading: Reading) -> pd.DataFrame:
    """Name the columns, dropping the first as row names if it has no name or only pandas's."""
    kept, first = list[int](), True
    for place, name in enumerate(names):
        if name and not (not kept and re.fullmatch(r"Unnamed: 0(\.\d+)?", name)):
            kept.append(place)
            first = False
        elif name or not (rows := table[place].dropna().index).size:
            continue
        elif first:
            first = False
        else:
            raise InputError(
                f"Column {place + 1} of {reading.name} has no name in the header, but has a value "
                f"in row {rows[0]}. Name it; or if the row has a field too many, put quotes around "
                "the cell that holds the separator."
            )
    table = table if len(kept) == len(names) else table[kept]
    return table.set_axis([names[place] for place in kept], axis=1)


def _without_footer(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    if reading.footer_rows:
        # The footer may have been all that kept a column from being numeric.
        table = table.iloc[: -reading.footer_rows].copy()
        for name in table.select_dtypes(exclude=["number", "bool"]):
            table[name] = reading.interpret(table[name], ".")
    if reading.footer_rows is not None or len(table) < 4:
        return table
    words = table.iloc[:, :64].select_dtypes(exclude=["number", "bool"])
    last = ((words[name], words[name].iloc[-1]) for name in words)
    named = any(_TOTALS.fullmatch(str(cell)) and (own == cell).sum() == 1 for own, cell in last)
    numbers = table.iloc[:, :64].select_dtypes("number").to_numpy(float)
    with np.errstate(all="ignore"):
        sums = np.isclose(np.nansum(numbers[:-1], axis=0), numbers[-1], 1e-6, 0)
    sums &= numbers[-1] != 0
    if named or (len(table) > 8 and sums.sum() > max(np.isfinite(numbers[-1]).sum() * 0.8, 1)):
        cause = "seems to end in a row of totals (give 0 if it is data)"
        raise reading.doubt(cause, "footer_rows", 1)
    return table
