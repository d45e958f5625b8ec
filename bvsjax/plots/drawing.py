"""Axes, labels and marks that the plots are made of. Importing this loads Matplotlib."""

import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bvsjax.errors import InputError
from bvsjax.numerics.arrays import Floats

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8c8c8c"
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}  # a user's name is not TeX
_MOST_LETTERS, _MOST_BOXES = 40, 30


def axes(ax: Axes | None, width: float = 6.4, height: float = 3.6) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be Matplotlib axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def axes_by_row(ax: Axes | None, width: float, names: Collection[str], spacing: float = 1) -> Axes:
    """Return axes that have a row for each name, and are tall enough for them if they are new."""
    ax = axes(ax, width, max(1.1 + 0.22 * (spacing * len(names)), 2.6))
    name_rows(ax, names)
    return ax


def name_rows(ax: Axes, names: Iterable[object]) -> None:
    """Label rows from the top down."""
    labels = [plain(name) for name in names]
    ax.set_yticks(range(len(labels)), labels, **VERBATIM)
    ax.set_ylim(len(labels) - 0.4, -0.6)


def legend_beside(ax: Axes, handles: Iterable[Artist]) -> None:
    legend = ax.legend(handles=handles, frameon=False, loc="upper left", fontsize="small")
    legend.set_bbox_to_anchor((1, 1))
    for text in legend.get_texts():
        text.set(**VERBATIM)


def plain(name: object) -> str:
    """Put a name on one line, shortened in the middle, where names are least likely to differ."""
    text = "".join(" " if unicodedata.category(c) == "Cc" else c for c in str(name))
    half = _MOST_LETTERS // 2
    return text if len(text) <= _MOST_LETTERS else f"{text[:half]}…{text[1 - half :]}"


def stamped(ax: Axes, verdict: str) -> Axes:
    """Write the verdict above a plot, in bold if it is bad."""
    bad = "NOT" in verdict or verdict.isupper()
    colour, weight = (ORANGE, "bold") if bad else (GREY, plt.rcParams["axes.titleweight"])
    ax.set_title(verdict, loc="right", size="small", color=colour, weight=weight)
    return ax


def density(ax: Axes, values: Floats, base: float, peak: float) -> None:
    """Draw a smoothed histogram that rises by `peak` from `base`, if the values have any spread."""
    if values.size > 4 and np.ptp(ends := np.quantile(values, [0.002, 0.998])) > 0:
        counts, edges = np.histogram(values, 120, ends + np.ptp(ends) * np.array([-0.1, 0.1]))
        blur = np.exp(-((np.arange(-30, 31) / max(22 * values.size**-0.2, 1.5)) ** 2) / 2)
        height, centres = np.convolve(counts, blur, "same"), (edges[1:] + edges[:-1]) / 2
        height *= peak / height.max()
        ax.fill_between(centres, base, base - height, color=BLUE, alpha=0.6, linewidth=0)


def boxes(fits: list[tuple[str, pd.DataFrame]], label: str, ax: Axes | None) -> Axes:
    """Draw a box for each column of the first table, with those of any others beside it."""
    first = fits[0][1]
    names = first.columns[first.columns.isin(first.median().nlargest(_MOST_BOXES).index)]
    ax = axes_by_row(ax, 6.4, names, (1 + len(fits)) / 1.5)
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
    ax.set_xlabel(f"{label}, over training samples")
    if len(names) < first.shape[1]:
        ax.set_title(f"{len(names)} of {first.shape[1]:,}", loc="left", size="medium")
    return ax
