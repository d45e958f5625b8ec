"""The plots of a result. Each says above it what it leaves out, and whether the run converged."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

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

_MODELS_COVERED, _COLUMNS_SHOWN = 4096, 12


class Figures:
    """Chooses what each of `Posterior`'s plots shows."""

    def __init__(self, design: Design, cases: Cases, findings: Findings, run: Diagnostics) -> None:
        self._design, self._cases, self._found, self._run = design, cases, findings, run
        self._problem = findings.problem

    def inclusion(self, ax: Axes | None, max_terms: int) -> Axes:
        terms, found = self._leading(max_terms), self._found
        values = self._labelled(found.inclusion, terms), found.inclusion_se[terms]
        return self._stamped(drawing.inclusion(*values, ax), self._of(terms))

    def sets(self, ax: Axes | None, sets: pd.DataFrame, positions: object) -> Axes:
        terms, label = self._design.terms, "Term, in order" if positions is None else "Position"
        if isinstance(positions, pd.Series) and set(terms) <= set(positions.index):
            positions = positions[terms]
        x = np.arange(len(terms)) if positions is None else as_floats("positions", positions, 1)
        if len(x) != len(terms):
            raise InputError(f"positions must have a number for each of the {len(terms):,} terms.")
        points = pd.DataFrame({"x": x, "y": self._found.inclusion}, terms)
        shown = _share(drawing.MOST_SETS, len(sets), "sets")
        return self._stamped(drawing.region(points, sets, label, ax), shown)

    def models(self, ax: Axes | None, k: int, max_terms: int) -> Axes:
        models, probability = self._found.top(check_count("k", k, 1, 1000), "rao_blackwell")
        terms = self._leading(max_terms, among=np.sum(models, axis=0) > 0)
        signs = quantities.signs(self._found, models)[:, terms]
        marks = pd.DataFrame(signs.T, self._labelled(self._found.inclusion, terms).index)
        rest = f"other models hold {1 - probability.sum():.0%}" * bool(probability.sum() < 0.995)
        return self._stamped(drawing.models(marks, probability, ax), self._of(terms), rest)

    def coef(self, ax: Axes | None, columns: str | Iterable[str] | None, standardize: bool) -> Axes:
        names, problem, draws = self._design.columns, self._problem, self._found.predictive.draws
        chance = problem.to_columns(self._found.inclusion)
        places = quantities.leading_columns(self._found, _COLUMNS_SHOWN)
        if columns is not None:
            if not (asked := [columns] if isinstance(columns, str) else [*columns]):
                raise InputError("columns is empty, so there is nothing to plot.")
            for name in set(asked).difference(names):
                raise unknown("column", name, names)
            places = pd.Index(names).get_indexer(asked)
        data = problem.data
        unit = data.scale[places] * np.sqrt(data.num_rows / data.total_weight)
        unit *= 1 if problem.flat is None else problem.flat.spread[places]
        drawn, values = np.isin(places, draws.columns), np.zeros((len(draws), len(places)))
        values[:, drawn] = draws.coef[:, np.searchsorted(draws.columns, places[drawn])]
        values *= unit if check_flag("standardize", standardize) else 1
        at_zero = (1 - chance[places]) * problem.slab.point_mass
        label = "Effect of one standard deviation" if standardize else "Coefficient"
        table = pd.DataFrame(values, columns=[names[place] for place in places])
        total = len(self._design.coefficients) - self._design.family.intercept
        shown = _share(len(places), total, "columns")
        return self._stamped(drawing.coefficients(table, at_zero, label, ax), shown)

    def size(self, ax: Axes | None) -> Axes:
        ax, omitted = drawing.sizes(self._found.size_distribution, self._found.marginals.sizes, ax)
        return self._stamped(ax, omitted)

    def joint(self, ax: Axes | None, max_terms: int) -> Axes:
        inclusion, (models, weights) = self._found.inclusion, self._found.weighted()
        terms = self._leading(max_terms, by=inclusion * (1 - inclusion))
        marks, names = models[:, terms].astype(float), self._labelled(inclusion, terms).index
        both, shown = pd.DataFrame(marks.T * weights @ marks, names, names), self._of(terms)
        return self._stamped(drawing.joint(both, ax), shown and f"{shown}, those most in doubt")

    def sensitivity(self, ax: Axes | None, table: pd.DataFrame, max_terms: int) -> Axes:
        terms = self._leading(max_terms, by=table.max(axis=1).to_numpy() + np.ptp(table, axis=1))
        return self._stamped(drawing.sensitivity(table.iloc[terms], ax), self._of(terms))

    def convergence(self, ax: Axes | None) -> Axes:
        found, run = self._found, self._run
        if not isinstance(found, Sampled):
            weights = found.listed(_MODELS_COVERED)[1]  # type: ignore[attr-defined]
            shown = _share(len(weights), run.num_models, "models")
            return self._stamped(drawing.coverage(weights, ax), "No chains were run", shown)
        ax = drawing.traces(*quantities.running_sizes(found.run), found.inclusion.sum(), ax)
        starts = min(quantities.replicates_of(found.run).num_superchains, run.num_chains)
        figures = f"Nested R-hat {run.max_rhat:.3f}, largest error {run.max_se:.4f}"
        return self._stamped(ax, figures, _share(quantities.MOST_TRACES, starts, "starts"))

    def residuals(self, ax: Axes | None) -> Axes:
        labels, cases = ("Linear predictor", "Quantile residual"), self._cases
        if self._design.family.linear:
            labels = "Fitted value", "Weighted residual" if self._design.weights else "Residual"
        flat = flat_part(self._design, cases.covariates, len(cases.labels))
        whole = ~rows_with_nan(cases.rows.X)
        rows = cases.rows.take(whole)
        fitted, residuals = quantities.residuals(self._found, rows, flat[whole])
        ax = drawing.residuals(fitted, pd.Series(residuals, cases.labels[whole]), labels, ax)
        return self._stamped(ax, _share(len(fitted), int(self._problem.data.num_rows), "rows"))

    def survival(self, ax: Axes | None, table: pd.DataFrame, count: int, level: float) -> Axes:
        """Plot the curves in `table`, which has only the first few of `count` rows."""
        shown = _share(table.index.get_level_values("row").nunique(), count, "rows")
        return self._stamped(drawing.survival(table, level, ax), shown)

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

    def _labelled(self, by_term: Floats, terms: Indices) -> pd.Series:
        return pd.Series(by_term[terms], [self._design.terms[term] for term in terms])

    def _of(self, terms: Indices) -> str:
        return _share(len(terms), len(self._design.terms), "terms")


def _share(shown: int, total: int, things: str) -> str:
    return f"{shown:,} of {total:,} {things}" * (shown < total)
