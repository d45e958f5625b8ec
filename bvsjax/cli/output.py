"""Printing, and writing tables and plots."""

import contextlib
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import bvsjax as bvs
from bvsjax.result import export
from bvsjax.result.rendering import printable
from bvsjax.runtime import archive


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Collect our warnings, so that each is printed once and without a line of our source."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        for ours in (bvs.InputWarning, bvs.ConvergenceWarning):
            warnings.simplefilter("always", ours)
        yield notes
    notes += dict.fromkeys(str(warning.message) for warning in caught)


def warn(notes: list[str]) -> None:
    for note in notes:
        print(f"bvsjax: warning: {printable(note)}", file=sys.stderr)


def as_json(value: object) -> str:
    return json.dumps(value, indent=2, allow_nan=False)


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def write_csv(table: pd.DataFrame, path: Path | str) -> None:
    text = export.as_csv(table)
    if path == "-":
        show(text.replace("\r\n", "\n").removesuffix("\n"))
        return
    with archive.replacing(Path(path)) as stream:
        # Without a byte-order mark, Excel would garble any name that is not ASCII.
        stream.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def write_plots(plots: dict[Path, Callable[[], Any]]) -> None:
    """Draw each plot and write it as a PNG."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot as plt

    with collecting() as notes:
        for path, plot in plots.items():
            figure = plot().figure
            with archive.replacing(path) as stream:
                figure.savefig(stream, format="png", dpi=150)
            plt.close(figure)
    if any("missing from font" in note for note in notes):
        warn(["The plots' font lacks some letters. Set font.family in a matplotlibrc file."])
