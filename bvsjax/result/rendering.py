"""The summary of a result, as text for a terminal and HTML for a notebook."""

import html
import operator
import re
import textwrap

import pandas as pd

_WIDTH = 96
# These classes keep a notebook from typesetting the dollar signs in names as mathematics.
_OPENING = '<div class="tex2jax_ignore mathjax_ignore">'


class Table:
    """A titled table whose cells are already text. The columns in `left` hold words."""

    def __init__(self, title: str, cells: dict | pd.DataFrame, left: tuple[str, ...]) -> None:
        self.title, self.cells, self.left = title, pd.DataFrame(cells), left

    def text(self) -> str:
        rows = [list(self.cells.columns), *self.cells.map(printable).to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.ljust if name in self.left else str.rjust for name in self.cells.columns]
        lines = ("  ".join(map(operator.call, pads, row, widths)) for row in rows)
        return "\n".join([self.title, *(f"  {line}".rstrip() for line in lines)])

    def html(self) -> str:
        sides = ["left" if name in self.left else "right" for name in self.cells.columns]
        rows = [_html_row("th", list(self.cells.columns), sides)]
        rows += [_html_row("td", row, sides) for row in self.cells.to_numpy().tolist()]
        return f"<p><b>{html.escape(self.title)}</b></p><table>{''.join(rows)}</table>"


class Summary(str):
    """Text that prints without quotes, and that a notebook shows as tables."""

    _html: str

    @classmethod
    def of(cls, facts: list[tuple[str, str]], tables: list[Table]) -> "Summary":
        indent = max(len(label) for label, _ in facts) + 2
        wrapper = textwrap.TextWrapper(_WIDTH, "", " " * indent, break_on_hyphens=False)
        lines = []
        for label, value in facts:
            wrapper.initial_indent = label.ljust(indent)
            lines.append(wrapper.fill(printable(value)))
        summary = cls("\n\n".join(["\n".join(lines), *(table.text() for table in tables)]))
        rows = "".join(_html_row("td", list(fact), ["left", "left"]) for fact in facts)
        summary._html = f"{_OPENING}<table>{rows}</table>{''.join(t.html() for t in tables)}</div>"
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def printable(text: str) -> str:
    """Escape the control characters that a name could hold, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _html_row(tag: str, cells: list[str], sides: list[str]) -> str:
    pairs = zip(map(html.escape, cells), sides, strict=True)
    inner = (f'<{tag} style="text-align:{side}">{cell}</{tag}>' for cell, side in pairs)
    return f"<tr>{''.join(inner)}</tr>"
