"""The summary of a result, as text for a terminal and HTML for a notebook."""

import dataclasses
import html
import textwrap

import pandas as pd

_WIDTH = 96


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """A titled table whose cells are already text."""

    title: str
    cells: pd.DataFrame
    left: tuple[str, ...]  # the columns that hold words, not numbers

    def text(self) -> str:
        rows = [list(self.cells.columns), *self.cells.to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.ljust if name in self.left else str.rjust for name in self.cells.columns]
        lines = [
            "  ".join(pad(cell, width) for cell, pad, width in zip(row, pads, widths, strict=True))
            for row in rows
        ]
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
        lines = [
            textwrap.fill(
                value,
                _WIDTH,
                initial_indent=label.ljust(indent),
                subsequent_indent=" " * indent,
                break_on_hyphens=False,
            )
            for label, value in facts
        ]
        summary = cls("\n\n".join(["\n".join(lines), *(table.text() for table in tables)]))
        rows = "".join(_html_row("td", list(fact), ["left", "left"]) for fact in facts)
        summary._html = f"<div><table>{rows}</table>{''.join(t.html() for t in tables)}</div>"
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _html_row(tag: str, cells: list[str], sides: list[str]) -> str:
    pairs = zip(cells, sides, strict=True)
    inner = (
        f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>' for cell, side in pairs
    )
    return f"<tr>{''.join(inner)}</tr>"
