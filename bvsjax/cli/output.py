"""Printing, and writing tables and plots."""

import contextlib
import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bvsjax.errors import ConvergenceWarning, InputError, InputWarning
from bvsjax.result import export
from bvsjax.result.rendering import printable
from bvsjax.runtime import archive


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Collect our warnings, so that each is printed once and without a line of our source."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        for ours in (InputWarning, ConvergenceWarning):
            warnings.simplefilter("always", ours)
        yield notes
    notes += dict.fromkeys(str(warning.message) for warning in caught)


def warn(notes: list[str]) -> None:
    for note in notes:
        print(f"bvsjax: warning: {printable(note)}", file=sys.stderr)


def check_places(written: Iterable[tuple[str, object]], read: Iterable[Any]) -> None:
    """Refuse, before any work is done, a flag's path that cannot be written or is used already."""
    taken = {Path(path).expanduser().resolve() for path in read if path}
    for name, path in ((name, path) for name, path in written if isinstance(path, Path)):
        if path.resolve() in taken:
            raise InputError(f"--{name} would overwrite {path}, which this command uses already.")
        taken.add(path.resolve())
        if name != "plots":
            archive.check_writable(path)
        elif not next(filter(Path.exists, (path, *path.resolve().parents))).is_dir():
            raise InputError(f"--plots needs a folder, and {path} cannot be one.")


def show_json(value: object) -> None:
    show(json.dumps(value, indent=2, allow_nan=False))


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
