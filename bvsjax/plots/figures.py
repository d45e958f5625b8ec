"""The plots of a result. Each says above it what it leaves out, and whether the run converged."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bvsjax.design.design import Cases, Design
from bvsjax.design.new_rows import flat_part
from bvsjax.errors import InputError, check_count, check_flag, unknown
from bvsjax.estimators.chains import Sampled
from bvsjax.estimators.diagnostics import Diagnostics
from bvsjax.estimators.findings import Findings
from bvsjax.model.sparse import rows_with_nan
from bvsjax.model.sufficient import as_floats
from bvsjax.numerics.arrays import Floats, Indices, Marks
from bvsjax.plots import drawing, quantities
from bvsjax.plots.drawing import BLUE, GREY, ORANGE, VERBATIM, plain

_MODELS_COVERED, _COLUMNS_SHOWN, _MOST_SETS, _MOST_WRITTEN = 4096, 12, 12, 10
_SIGNS = {"Positive": BLUE, "Negative": ORANGE, "Several\ncolumns": "#555555"}
_MARKERS = "oDs^vP<X>"
_COLOURS = "black", BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9"


class Figures:
    """This draws each of `Posterior`'s plots."""

    def __init__(self, design: Design, cases: Cases, findings: Findings, run: Diagnostics) -> None:
        self._design, self._cases, self._found, self._run = design, cases, findings, run
        self._names = pd.Index(design.terms)

    def inclusion(self, ax: Axes | None, max_terms: int) -> Axes:
        terms, label = self._leading(max_terms), "Inclusion probability"
        values, errors = self._found.inclusion[terms], self._found.inclusion_se[terms]
        ax, rows = drawing.axes_by_row(ax, 6.4, self._names[terms]), np.arange(len(terms))
        ax.barh(rows, values, 0.7, color=np.where(values > 0.5, BLUE, "#9ecae1"))
        if errors.any():
            reach = np.minimum(2 * errors, [values, 1 - values])
            ax.errorbar(values, rows, xerr=reach, fmt="none", ecolor="black", capsize=2, lw=1)
            label += " ± 2 Monte Carlo errors"
        ax.axvline(0.5, color=GREY, linewidth=0.8, linestyle=":")
        ax.set(xlim=(0, 1.01), xlabel=label)
        return self._stamped(ax, self._of(terms))

    def sets(self, ax: Axes | None, sets: pd.DataFrame, positions: object) -> Axes:
        terms, label = self._design.terms, "Term, in order" if positions is None else "Position"
        if isinstance(positions, pd.Series) and set(terms) <= set(positions.index):
            positions = positions[terms]
        x = np.arange(len(terms)) if positions is None else as_floats("positions", positions, 1)
        if len(x) != len(terms):
            raise InputError(f"positions must have a number for each of the {len(terms):,} terms.")
        ax, y, handles = drawing.axes(ax, 8.4, 3.8), self._found.inclusion, []
        ax.scatter(x, y, s=9, color=GREY, linewidths=0)
        styles = zip(itertools.cycle(_COLOURS[1:]), itertools.cycle(_MARKERS))
        for (colour, marker), members in zip(styles, sets["terms"][:_MOST_SETS], strict=False):
            own = self._names.get_indexer(list(members))
            name = plain(members[0]) + f" and {len(own) - 1} more" * (len(own) > 1)
            handles.append(ax.scatter(x[own], y[own], 28, color=colour, marker=marker, label=name))
        ax.set(ylim=(-0.03, 1.04), xlabel=label, ylabel="Inclusion probability")
        if handles:
            drawing.legend_beside(ax, handles)
        return self._stamped(ax, _share(_MOST_SETS, len(sets), "sets"))

    def models(self, ax: Axes | None, k: int, max_terms: int) -> Axes:
        models, probability = self._found.top(check_count("k", k, 1, 1000), "rao_blackwell")
        terms = self._leading(max_terms, among=np.sum(models, axis=0) > 0)
        signs = quantities.signs(self._found, models)[:, terms]
        ax = drawing.axes_by_row(ax, 7.6, self._names[terms])
        edges, rows = np.append(0, np.cumsum(probability)), np.arange(len(terms) + 1) - 0.5
        colours = ListedColormap(["#f0f0f0", *_SIGNS.values()])
        ax.pcolormesh(edges, rows, signs.T.astype(float), cmap=colours, vmin=0, vmax=3)
        ax.hlines(rows, 0, edges[-1], "white", linewidth=1)
        wide = probability > edges[-1] / 60  # a line would hide a narrow column altogether
        ax.vlines(edges[1:][wide], rows[0], rows[-1], "white", linewidth=0.8)
        ax.set_xlabel(f"Cumulative probability of the {len(probability)} best models")
        used = [label for code, label in enumerate(_SIGNS, 1) if code in signs]
        drawing.legend_beside(ax, [Patch(color=_SIGNS[label], label=label) for label in used])
        rest = f"other models hold {1 - probability.sum():.0%}" * bool(probability.sum() < 0.995)
        return self._stamped(ax, self._of(terms), rest)

    def coef(self, ax: Axes | None, columns: str | Iterable[str] | None, standardize: bool) -> Axes:
        """Draw a bar as high as each chance of zero, and a curve as high as that of the rest."""
        names = self._design.columns
        places = quantities.leading_columns(self._found, _COLUMNS_SHOWN)
        if columns is not None:
            if not (asked := [columns] if isinstance(columns, str) else [*columns]):
                raise InputError("columns is empty, so there is nothing to plot.")
            for name in set(asked).difference(names):
                raise unknown("column", name, names)
            places = pd.Index(names).get_indexer(asked)
        check_flag("standardize", standardize)
        draws, at_zero = quantities.coefficients(self._found, places, standardize)
        ax = drawing.axes_by_row(ax, 6.4, [names[place] for place in places], 1.7)
        for row, (values, zero) in enumerate(zip(draws.T, at_zero, strict=True)):
            base, beside = row + 0.4, ("axes fraction", "data")
            ax.axhline(base, color="#e0e0e0", linewidth=0.6, zorder=0)
            drawing.density(ax, values[values != 0], base, 0.85 * (1 - zero))
            ax.vlines(0, base, base - 0.85 * zero, color=ORANGE, linewidth=3)
            ax.annotate(f"{zero:.2f}", (1.02, row), xycoords=beside, color=ORANGE, va="center")
        ax.annotate("P(0)", (1.02, 1), xycoords="axes fraction", color=ORANGE, va="bottom")
        ax.set_xlabel("Effect of one standard deviation" if standardize else "Coefficient")
        total = len(self._design.coefficients) - self._design.family.intercept
        return self._stamped(ax, _share(len(places), total, "columns"))

    def size(self, ax: Axes | None) -> Axes:
        posterior, prior = self._found.size_distribution, self._found.marginals.sizes
        first, last = np.searchsorted(np.cumsum(posterior), [1e-4, 1 - 1e-4])
        if prior is not None:
            # Show as much of the prior as leaves the posterior readable.
            low, high = np.searchsorted(np.cumsum(prior), [0.005, 0.995])
            room = max(2 * (last - first), 20)
            first, last = max(min(first, low), first - room), min(max(last, high), last + room)
        ax, size = drawing.axes(ax), np.arange(len(posterior))[first : last + 1]
        ax.bar(size, posterior[size], 0.8, color=BLUE, label="Posterior")
        omitted = "The prior is too costly to show"
        if prior is not None:
            ax.plot(size, prior[size], "o-", color=ORANGE, markersize=3, linewidth=1, label="Prior")
            beyond = 1 - prior[size].sum()
            omitted = f"{beyond:.0%} of the prior is on other sizes" * bool(beyond > 0.015)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set(xlabel="Number of terms", ylabel="Probability")
        ax.legend(frameon=False)
        return self._stamped(ax, omitted)

    def joint(self, ax: Axes | None, max_terms: int) -> Axes:
        terms = self._leading(max_terms, by=self._found.inclusion * (1 - self._found.inclusion))
        values, count = quantities.pairs(self._found, terms), len(terms)
        ax = drawing.axes(ax, 3.6 + 0.28 * count, 2.6 + 0.28 * count)
        image = ax.imshow(values, cmap="RdBu", vmin=-1, vmax=1)
        ax.stairs(np.arange(count) - 0.5, np.arange(count + 1) - 0.5, baseline=None, color="black")
        for (row, column), value in np.ndenumerate(values) if count <= _MOST_WRITTEN else ():
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour, size=7)
        drawing.name_rows(ax, self._names[terms])
        ax.set_xticks(range(count), list(map(plain, self._names[terms])), rotation=90, **VERBATIM)
        ax.set(xlim=(-0.5, count - 0.5), ylim=(count - 0.5, -0.5))
        ax.figure.colorbar(image, ax=ax, label="Below: P(both)\nAbove: correlation", shrink=0.8)
        return self._stamped(ax, self._of(terms, "terms, those most in doubt"))

    def sensitivity(self, ax: Axes | None, table: pd.DataFrame, max_terms: int) -> Axes:
        terms = self._leading(max_terms, by=table.max(axis=1).to_numpy() + np.ptp(table, axis=1))
        table, rows = table.iloc[terms], np.arange(len(terms))
        ax = drawing.axes_by_row(ax, 8.4, table.index, 1.3)
        ax.hlines(rows, table.min(axis=1), table.max(axis=1), "#d9d9d9", linewidth=7, zorder=0)
        for number, (name, values) in enumerate(table.items()):
            doubt = "" if table.attrs["converged"][name] else "\nNOT CONVERGED"
            y = rows + 0.4 * ((number + 0.5) / table.shape[1] - 0.5)
            marker, colour = _MARKERS[number % len(_MARKERS)], _COLOURS[number % len(_COLOURS)]
            ax.plot(values, y, marker, color=colour, markersize=4.5, label=plain(name) + doubt)
        drawing.legend_beside(ax, ax.lines[:])
        ax.axvline(0.5, color=GREY, linewidth=0.8, linestyle=":")
        ax.set(xlim=(-0.02, 1.02), xlabel="Inclusion probability under each prior")
        return self._stamped(ax, self._of(terms))

    def convergence(self, ax: Axes | None) -> Axes:
        ax, found, run = drawing.axes(ax), self._found, self._run
        if not isinstance(found, Sampled):
            return self._coverage(ax, found.listed(_MODELS_COVERED)[1])
        steps, means = quantities.running_sizes(found.run)
        marker = "." * (len(steps) < 9)
        lines = ax.plot(steps, means, color=BLUE, alpha=0.5, linewidth=1, marker=marker)
        lines[0].set_label("Chains that share a start")
        ax.axhline(found.inclusion.sum(), color=ORANGE, label="Estimate")
        ax.set(xlabel="Step after warm-up", ylabel="Running mean of the model's size")
        ax.legend(frameon=False)
        starts = min(quantities.replicates_of(found.run).num_superchains, run.num_chains)
        figures = f"Nested R-hat {run.max_rhat:.3f}, largest error {run.max_se:.4f}"
        return self._stamped(ax, figures, _share(quantities.MOST_TRACES, starts, "starts"))

    def _coverage(self, ax: Axes, probability: Floats) -> Axes:
        rank = 1 + np.arange(len(probability))
        ax.semilogx(rank, np.cumsum(probability), color=BLUE, marker="." * (len(rank) <= 64))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.set(xlabel="Number of best models", ylabel="Their total probability", ylim=(0, 1.02))
        shown = _share(len(rank), self._run.num_models, "models")
        return self._stamped(ax, "No chains were run", shown)

    def residuals(self, ax: Axes | None) -> Axes:
        cases, whole = self._cases, ~rows_with_nan(self._cases.rows.X)
        flat = flat_part(self._design, cases.covariates, len(cases.labels))
        fitted, values = quantities.residuals(self._found, cases.rows.take(whole), flat[whole])
        ax, many = drawing.axes(ax, 6.4, 3.8), len(values) > 1000
        size, alpha = (4, 0.3) if many else (14, 0.7)
        ax.scatter(fitted, values, size, BLUE, alpha=alpha, linewidths=0, rasterized=many)
        ax.axhline(0, color=GREY, linewidth=0.8)
        for row in np.argsort(-np.abs(values))[:3]:
            name, point = plain(cases.labels[whole][row]), (fitted[row], values[row])
            ax.annotate(name, point, (3, 3), textcoords="offset points", size=8).set(**VERBATIM)
        if self._design.family.linear:
            label = "Weighted residual" if self._design.weights else "Residual"
            ax.set(xlabel="Fitted value", ylabel=label)
        else:
            ax.set(xlabel="Linear predictor", ylabel="Quantile residual")
        total = int(self._found.problem.data.num_rows)
        return self._stamped(ax, _share(len(fitted), total, "rows"))

    def survival(self, ax: Axes | None, table: pd.DataFrame, count: int, level: float) -> Axes:
        """Plot the curves in `table`, which has only the first few of `count` rows."""
        ax, curves, lines = drawing.axes(ax, 7.2, 4.2), table.groupby(level="row", sort=False), []
        for colour, (label, curve) in zip(_COLOURS, curves, strict=False):
            times, name = curve.index.get_level_values("time"), f"Row {plain(label)}"
            low, high = curve["lower"], curve["upper"]
            ax.fill_between(times, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
            lines += ax.step(times, curve["mean"], where="post", color=colour, label=name)
        ax.set(ylim=(0, 1.02), xlabel="Time", ylabel=f"Survival, with {100 * level:g}% intervals")
        ax.margins(x=0)
        drawing.legend_beside(ax, lines)
        return self._stamped(ax, _share(curves.ngroups, count, "rows"))

    def _stamped(self, ax: Axes, *omitted: str) -> Axes:
        ax.set_title("; ".join(filter(None, omitted)), loc="left", size="medium")
        return drawing.stamped(ax, self._run._verdict)

    def _leading(
        self, max_terms: int, among: Marks | None = None, by: Floats | None = None
    ) -> Indices:
        """Choose the most probable terms, or the highest `by` another score, from `among` first."""
        inclusion = self._found.inclusion
        count = check_count("max_terms", max_terms, 1)
        if among is not None and inclusion.size > count:
            count = int(np.clip(among.sum(), 1, count))
        score = np.asarray(inclusion if by is None else by) + 2 * (True if among is None else among)
        chosen = np.argsort(-score, kind="stable")[:count]
        return chosen[np.argsort(-inclusion[chosen], kind="stable")]

    def _of(self, terms: Indices, things: str = "terms") -> str:
        return _share(len(terms), len(self._names), things)


def _share(shown: int, total: int, things: str) -> str:
    return f"{shown:,} of {total:,} {things}" * (shown < total)
