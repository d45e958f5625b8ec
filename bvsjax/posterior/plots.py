"""Draw labelled tables on Matplotlib axes. This is imported only when a plot is asked for."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from bvsjax.errors import InputError

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8c8c8c"
_MOST_LETTERS, _MOST_BOXES = 40, 30


def boxes(fits: list[tuple[str, pd.DataFrame]], label: str, ax: Axes | None) -> Axes:
    """A box for each column of the first table, with any others' beside it."""
    first = fits[0][1]
    names = first.columns[first.columns.isin(first.median().nlargest(_MOST_BOXES).index)]
    ax = _axes(ax, 6.4, _height(len(names) * (1 + len(fits)) / 1.5))
    for number, ((method, table), colour) in enumerate(zip(fits, (BLUE, ORANGE), strict=False)):
        places = np.flatnonzero(names.isin(table.columns))
        if not places.size:
            raise InputError("The two fits have no term or leading model in common.")
        drawn = ax.boxplot(
            table[names[places]].to_numpy(),
            positions=places + 0.36 * (number - (len(fits) - 1) / 2),
            widths=0.6 / len(fits),
            orientation="horizontal",
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": (colour, 0.35), "edgecolor": colour},
            medianprops={"color": colour, "gid": "median", "linewidth": 2},
            flierprops={"markersize": 3, "markeredgecolor": colour},
        )
        drawn["boxes"][0].set_label(method)
    if len(fits) > 1:
        ax.legend(frameon=False)
    _name_rows(ax, names)
    ax.set_xlabel(f"{label}, over training samples")
    return ax


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be Matplotlib axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _height(rows: float) -> float:
    return max(1.1 + 0.22 * rows, 2.6)


def _name_rows(ax: Axes, names: Iterable[Any]) -> None:
    """Label rows from the top down."""
    labels = [_plain(name) for name in names]
    ax.set_yticks(range(len(labels)), labels, parse_math=False, usetex=False)
    ax.set_ylim(len(labels) - 0.4, -0.6)


def _plain(name: object) -> str:
    """A name on one line, shortened in the middle, where names are the least likely to differ."""
    text = "".join(" " if unicodedata.category(c) == "Cc" else c for c in str(name))
    half = _MOST_LETTERS // 2
    return text if len(text) <= _MOST_LETTERS else f"{text[:half]}…{text[1 - half :]}"
