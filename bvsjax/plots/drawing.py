"""Draw labelled tables on Matplotlib axes. This is imported only when a plot is asked for."""

import itertools
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bvsjax.errors import InputError
from bvsjax.numerics.arrays import Floats

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8c8c8c"
_SIGNS = {"Positive": BLUE, "Negative": ORANGE, "Several\ncolumns": "#555555"}
_MARKERS = "oDs^vP<X>"
_COLOURS = "black", BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
_MOST_LETTERS, _MOST_BOXES, _MOST_WRITTEN = 40, 30, 10
MOST_SETS = 12
_VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}  # a user's name is not TeX


def stamped(ax: Axes, verdict: str) -> Axes:
    """Write the verdict above a plot, in bold if it is bad."""
    bad = "NOT" in verdict or verdict.isupper()
    colour, weight = (ORANGE, "bold") if bad else (GREY, plt.rcParams["axes.titleweight"])
    ax.set_title(verdict, loc="right", size="small", color=colour, weight=weight)
    return ax


def inclusion(values: pd.Series, errors: Floats, ax: Axes | None) -> Axes:
    ax, places = _axes(ax, 6.4, _height(len(values))), np.arange(len(values))
    ax.barh(places, values, 0.7, color=np.where(values > 0.5, BLUE, "#9ecae1"))
    label = "Inclusion probability"
    if errors.any():
        reach = np.minimum(2 * errors, [values, 1 - values])
        ax.errorbar(values, places, xerr=reach, fmt="none", ecolor="black", capsize=2, linewidth=1)
        label += " ± 2 Monte Carlo errors"
    ax.axvline(0.5, color=GREY, linewidth=0.8, linestyle=":")
    _name_rows(ax, values.index)
    ax.set(xlim=(0, 1.01), xlabel=label)
    return ax


def models(marks: pd.DataFrame, probability: Floats, ax: Axes | None) -> Axes:
    ax, edges = _axes(ax, 7.6, _height(len(marks))), np.append(0, np.cumsum(probability))
    colours = ListedColormap(["#f0f0f0", *_SIGNS.values()])
    rows = np.arange(len(marks) + 1) - 0.5
    ax.pcolormesh(edges, rows, marks.to_numpy(float), cmap=colours, vmin=0, vmax=3)
    ax.hlines(rows, 0, edges[-1], "white", linewidth=1)
    # A line would hide a narrow column altogether.
    ax.vlines(edges[1:][probability > edges[-1] / 60], rows[0], rows[-1], "white", linewidth=0.8)
    _name_rows(ax, marks.index)
    ax.set_xlabel(f"Cumulative probability of the {len(probability)} best models")
    used = [pair for code, pair in enumerate(_SIGNS.items(), 1) if (marks == code).any(axis=None)]
    _legend_beside(ax, [Patch(color=colour, label=label) for label, colour in used])
    return ax


def coefficients(draws: pd.DataFrame, at_zero: Floats, label: str, ax: Axes | None) -> Axes:
    """Draw a bar as high as each chance of zero, and a curve as high as that of anything else."""
    ax = _axes(ax, 6.4, _height(1.7 * draws.shape[1]))
    for row, (values, zero) in enumerate(zip(draws.to_numpy().T, at_zero, strict=True)):
        base, values = row + 0.4, values[values != 0]
        ax.axhline(base, color="#e0e0e0", linewidth=0.6, zorder=0)
        if values.size > 4 and np.ptp(ends := np.quantile(values, [0.002, 0.998])) > 0:
            counts, edges = np.histogram(values, 120, ends + np.ptp(ends) * np.array([-0.1, 0.1]))
            blur = np.exp(-((np.arange(-30, 31) / max(22 * values.size**-0.2, 1.5)) ** 2) / 2)
            height = np.convolve(counts, blur, "same")
            height *= 0.85 * (1 - zero) / height.max()
            centres = (edges[1:] + edges[:-1]) / 2
            ax.fill_between(centres, base, base - height, color=BLUE, alpha=0.6, linewidth=0)
        ax.vlines(0, base, base - 0.85 * zero, color=ORANGE, linewidth=3)
        beside = "axes fraction", "data"
        ax.annotate(f"{zero:.2f}", (1.02, row), xycoords=beside, color=ORANGE, va="center")
    ax.annotate("P(0)", (1.02, 1), xycoords="axes fraction", color=ORANGE, va="bottom")
    _name_rows(ax, draws.columns)
    ax.set_xlabel(label)
    return ax


def sizes(posterior: Floats, prior: Floats | None, ax: Axes | None) -> tuple[Axes, str]:
    """Draw the distribution of the model's size, and also return a note of what is left out."""
    ax = _axes(ax, 6.4, 3.6)
    first, last = np.searchsorted(np.cumsum(posterior), [1e-4, 1 - 1e-4])
    if prior is not None:
        # Show as much of the prior as leaves the posterior readable.
        low, high = np.searchsorted(np.cumsum(prior), [0.005, 0.995])
        room = max(2 * (last - first), 20)
        first, last = max(min(first, low), first - room), min(max(last, high), last + room)
    size = np.arange(len(posterior))[first : last + 1]
    ax.bar(size, posterior[size], 0.8, color=BLUE, label="Posterior")
    if prior is not None:
        ax.plot(size, prior[size], "o-", color=ORANGE, markersize=3, linewidth=1, label="Prior")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Number of terms", ylabel="Probability")
    ax.legend(frameon=False)
    if prior is None:
        return ax, "The prior is too costly to show"
    beyond = 1 - prior[size].sum()
    return ax, f"{beyond:.0%} of the prior is on other sizes" * bool(beyond > 0.015)


def sensitivity(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, places = _axes(ax, 8.4, _height(1.3 * len(table))), np.arange(len(table))
    ax.hlines(places, table.min(axis=1), table.max(axis=1), "#d9d9d9", linewidth=7, zorder=0)
    for number, (name, values) in enumerate(table.items()):
        doubt = "" if table.attrs["converged"][name] else "\nNOT CONVERGED"
        y = places + 0.4 * ((number + 0.5) / table.shape[1] - 0.5)
        marker, colour = _MARKERS[number % len(_MARKERS)], _COLOURS[number % len(_COLOURS)]
        ax.plot(values, y, marker, color=colour, markersize=4.5, label=_plain(name) + doubt)
    ax.axvline(0.5, color=GREY, linewidth=0.8, linestyle=":")
    _name_rows(ax, table.index)
    ax.set(xlim=(-0.02, 1.02), xlabel="Inclusion probability under each prior")
    _legend_beside(ax, ax.lines[:-1])
    return ax


def joint(both: pd.DataFrame, ax: Axes | None) -> Axes:
    values, count = both.to_numpy(), len(both)
    ax, each = _axes(ax, 3.6 + 0.28 * count, 2.6 + 0.28 * count), np.diagonal(values)
    # A term that is nearly always in, or out, has no correlation worth showing.
    spread = np.sqrt(np.maximum(each * (1 - each), 1e-3))
    below = np.tri(count, dtype=bool)
    shown = np.where(below, values, (values - np.outer(each, each)) / np.outer(spread, spread))
    image = ax.imshow(shown, cmap="RdBu", vmin=-1, vmax=1)
    ax.stairs(np.arange(count) - 0.5, np.arange(count + 1) - 0.5, baseline=None, color="black")
    for row, column in np.ndindex(shown.shape if count <= _MOST_WRITTEN else (0, 0)):
        colour = "white" if abs(value := shown[row, column]) > 0.6 else "black"
        ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour, size=7)
    _name_rows(ax, both.index)
    names = [_plain(name) for name in both.index]
    ax.set_xticks(range(count), names, rotation=90, **_VERBATIM)
    ax.set(xlim=(-0.5, count - 0.5), ylim=(count - 0.5, -0.5))
    ax.figure.colorbar(image, ax=ax, label="Below: P(both)\nAbove: correlation", shrink=0.8)
    return ax


def traces(steps: Floats, means: Floats, estimate: float, ax: Axes | None) -> Axes:
    ax = _axes(ax, 6.4, 3.6)
    lines = ax.plot(steps, means, color=BLUE, alpha=0.5, linewidth=1, marker="." * (len(steps) < 9))
    lines[0].set_label("Chains that share a start")
    ax.axhline(estimate, color=ORANGE, label="Estimate")
    ax.set(xlabel="Step after warm-up", ylabel="Running mean of the model's size")
    ax.legend(frameon=False)
    return ax


def coverage(probability: Floats, ax: Axes | None) -> Axes:
    ax, rank = _axes(ax, 6.4, 3.6), 1 + np.arange(len(probability))
    ax.semilogx(rank, np.cumsum(probability), color=BLUE, marker="." * (len(rank) <= 64))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set(xlabel="Number of best models", ylabel="Their total probability", ylim=(0, 1.02))
    return ax


def residuals(fitted: Floats, values: pd.Series, labels: tuple[str, str], ax: Axes | None) -> Axes:
    ax, many = _axes(ax, 6.4, 3.8), len(values) > 1000
    size, alpha = (4, 0.3) if many else (14, 0.7)
    ax.scatter(fitted, values, size, BLUE, alpha=alpha, linewidths=0, rasterized=many)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for row in np.argsort(-values.abs().to_numpy())[:3]:
        name, point = _plain(values.index[row]), (fitted[row], values.iloc[row])
        ax.annotate(name, point, (3, 3), textcoords="offset points", size=8).set(**_VERBATIM)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax


def boxes(fits: list[tuple[str, pd.DataFrame]], label: str, ax: Axes | None) -> Axes:
    """Draw a box for each column of the first table, with those of any others beside it."""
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
    if len(names) < first.shape[1]:
        ax.set_title(f"{len(names)} of {first.shape[1]:,}", loc="left", size="medium")
    return ax


def region(points: pd.DataFrame, sets: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    ax, handles = _axes(ax, 8.4, 3.8), []
    ax.scatter(points["x"], points["y"], s=9, color=GREY, linewidths=0)
    styles = zip(itertools.cycle(_COLOURS[1:]), itertools.cycle(_MARKERS))
    for (colour, marker), terms in zip(styles, sets["terms"][:MOST_SETS], strict=False):
        own, more = points.loc[list(terms)], f" and {len(terms) - 1} more" * (len(terms) > 1)
        name = _plain(terms[0]) + more
        handles.append(ax.scatter(own["x"], own["y"], 28, color=colour, marker=marker, label=name))
    ax.set(ylim=(-0.03, 1.04), xlabel=label, ylabel="Inclusion probability")
    if handles:
        _legend_beside(ax, handles)
    return ax


def survival(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    ax, lines = _axes(ax, 7.2, 4.2), []
    curves = table.groupby(level="row", sort=False)
    for colour, (label, curve) in zip(_COLOURS, curves, strict=False):
        times, name = curve.index.get_level_values("time"), f"Row {_plain(label)}"
        low, high = curve["lower"], curve["upper"]
        ax.fill_between(times, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
        lines += ax.step(times, curve["mean"], where="post", color=colour, label=name)
    ax.set(ylim=(0, 1.02), xlabel="Time", ylabel=f"Survival, with {100 * level:g}% intervals")
    ax.margins(x=0)
    _legend_beside(ax, lines)
    return ax


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be Matplotlib axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend_beside(ax: Axes, handles: Iterable[Artist]) -> None:
    legend = ax.legend(handles=handles, frameon=False, loc="upper left", fontsize="small")
    legend.set_bbox_to_anchor((1, 1))
    for text in legend.get_texts():
        text.set(**_VERBATIM)


def _height(rows: float) -> float:
    return max(1.1 + 0.22 * rows, 2.6)


def _name_rows(ax: Axes, names: Iterable[object]) -> None:
    """Label rows from the top down."""
    labels = [_plain(name) for name in names]
    ax.set_yticks(range(len(labels)), labels, **_VERBATIM)
    ax.set_ylim(len(labels) - 0.4, -0.6)


def _plain(name: object) -> str:
    """Put a name on one line, shortened in the middle, where names are least likely to differ."""
    text = "".join(" " if unicodedata.category(c) == "Cc" else c for c in str(name))
    half = _MOST_LETTERS // 2
    return text if len(text) <= _MOST_LETTERS else f"{text[:half]}…{text[1 - half :]}"
