"""The members of `Posterior` that draw, each on the axes that it is given or on new ones."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bvsjax.data.new_rows import flat_part
from bvsjax.errors import check_count, check_flag, unknown
from bvsjax.model.bordered import Indices
from bvsjax.posterior import views
from bvsjax.posterior.predicting import Predicting
from bvsjax.posterior.sampled import Sampled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MODELS_COVERED, _COLUMNS_SHOWN = 4096, 12


class Plotting(Predicting):
    """Each plot says above it what it leaves out, and whether the run converged."""

    def plot_inclusion(self, ax: "Axes | None" = None, *, max_terms: int = 30) -> "Axes":
        """Inclusion probabilities, with two Monte Carlo errors either side."""
        terms, found = self._leading(max_terms), self._found
        values = self._labelled(found.inclusion, terms), found.inclusion_se[terms]
        return self._stamped(_plots().inclusion(*values, ax), self._of(terms))

    def plot_models(self, ax: "Axes | None" = None, *, k: int = 20, max_terms: int = 30) -> "Axes":
        """The `k` best models as columns, each as wide as its probability, with their signs."""
        models, probability = self._found.top(check_count("k", k, 1, 1000), "rao_blackwell")
        terms = self._leading(max_terms, among=models.any(axis=0))
        signs = views.signs(self._found, models)[:, terms]
        marks = pd.DataFrame(signs.T, self._labelled(self._found.inclusion, terms).index)
        rest = f"other models hold {1 - probability.sum():.0%}" * bool(probability.sum() < 0.995)
        return self._stamped(_plots().models(marks, probability, ax), self._of(terms), rest)

    def plot_coef(
        self,
        ax: "Axes | None" = None,
        *,
        columns: str | Iterable[str] | None = None,
        standardize: bool = True,
    ) -> "Axes":
        """Each coefficient's posterior: its density where it is not zero, and its mass at zero.

        Args:
            columns: By default, the strongest of the most probable terms.
            standardize: Whether to show the effect of a standard deviation, rather than a unit.
        """
        names, problem, draws = self._design.columns, self._problem, self._found.predictive.draws
        chance = problem.to_columns(self._found.inclusion)
        places = views.leading_columns(self._found, _COLUMNS_SHOWN)
        if columns is not None:
            asked = views.check_some(
                "columns", [columns] if isinstance(columns, str) else [*columns]
            )
            for name in set(asked).difference(names):
                raise unknown("column", name, names)
            places = pd.Index(names).get_indexer(asked)
        data = problem.data
        unit = data.scale[places] * np.sqrt(data.num_rows / data.total_weight)
        unit *= 1 if problem.flat is None else problem.flat.spread[places]
        drawn, values = np.isin(places, draws.columns), np.zeros((len(draws), len(places)))
        values[:, drawn] = draws.coef[:, np.searchsorted(draws.columns, places[drawn])]
        values *= unit if check_flag("standardize", standardize) else 1
        at_zero = (1 - chance[places]) * (problem.spike is None)
        label = "Effect of one standard deviation" if standardize else "Coefficient"
        table = pd.DataFrame(values, columns=[names[place] for place in places])
        shown = _share(len(places), len(self._design.coefficients) - 1, "columns")
        return self._stamped(_plots().coefficients(table, at_zero, label, ax), shown)

    def plot_size(self, ax: "Axes | None" = None) -> "Axes":
        """The prior and the posterior of the number of terms."""
        ax, omitted = _plots().sizes(self._found.size_distribution, self._found.marginals.sizes, ax)
        return self._stamped(ax, omitted)

    def plot_joint(self, ax: "Axes | None" = None, *, max_terms: int = 15) -> "Axes":
        """For the terms most in doubt, the probability of each pair, and its correlation."""
        inclusion, (models, weights) = self._found.inclusion, self._found.weighted()
        terms = self._leading(max_terms, by=inclusion * (1 - inclusion))
        marks, names = models[:, terms].astype(float), self._labelled(inclusion, terms).index
        both, shown = pd.DataFrame(marks.T * weights @ marks, names, names), self._of(terms)
        return self._stamped(_plots().joint(both, ax), shown and f"{shown}, those most in doubt")

    def plot_sensitivity(
        self, ax: "Axes | None" = None, *, priors: Any = None, max_terms: int = 20
    ) -> "Axes":
        """The table of `sensitivity`, for the terms that are probable under some prior."""
        table = self.sensitivity(priors)
        terms = self._leading(max_terms, by=table.max(axis=1).to_numpy() + np.ptp(table, axis=1))
        return self._stamped(_plots().sensitivity(table.iloc[terms], ax), self._of(terms))

    def plot_convergence(self, ax: "Axes | None" = None) -> "Axes":
        """For a sampler, the running mean size from each start. Or the best models' mass."""
        found, run = self._found, self.diagnostics
        if not isinstance(found, Sampled):
            weights = found.listed(_MODELS_COVERED)[1]  # type: ignore[attr-defined]
            shown = _share(len(weights), run.num_models, "models")
            return self._stamped(_plots().coverage(weights, ax), "No chains were run", shown)
        ax = _plots().traces(*views.running_sizes(found.run), found.inclusion.sum(), ax)
        starts = min(views.replicates_of(found.run).num_superchains, run.num_chains)
        figures = f"Nested R-hat {run.max_rhat:.3f}, largest error {run.max_se:.4f}"
        return self._stamped(ax, figures, _share(views.MOST_TRACES, starts, "starts"))

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Residuals against the fit averaged over models: quantile residuals if not Gaussian."""
        labels, cases = ("Linear predictor", "Quantile residual"), self._cases
        if self._design.family.gaussian:
            labels = "Fitted value", "Weighted residual" if self._design.weights else "Residual"
        flat = flat_part(self._design, cases.covariates, len(cases.labels))
        fitted, residuals = views.residuals(self._found, cases.rows, flat)
        ax = _plots().residuals(fitted, pd.Series(residuals, cases.labels), labels, ax)
        return self._stamped(ax, _share(len(fitted), int(self._problem.data.num_rows), "rows"))

    @property
    def _verdict(self) -> str:
        run = self.diagnostics
        if run.problems:
            return "NOT CONVERGED" if run.num_chains else "APPROXIMATE"
        return "Converged" if run.num_chains or run.max_se else "Exact"

    def _stamped(self, ax: "Axes", *omitted: str) -> "Axes":
        ax.set_title("; ".join(filter(None, omitted)), loc="left", size="medium")
        return _plots().stamped(ax, self._verdict)

    def _leading(self, max_terms: int, among: Any = True, by: Any = None) -> Indices:
        """The most probable terms, or the highest `by` something else; first those in `among`."""
        inclusion = self._found.inclusion
        count = check_count("max_terms", max_terms, 1)
        if among is not True and inclusion.size > count:
            count = int(np.clip(among.sum(), 1, count))
        chosen = np.argsort(
            -np.asarray(inclusion if by is None else by) - 2 * among, kind="stable"
        )[:count]
        return chosen[np.argsort(-inclusion[chosen], kind="stable")]

    def _labelled(self, by_term: Any, terms: Indices) -> pd.Series:
        return pd.Series(by_term[terms], [self._design.terms[term] for term in terms])

    def _of(self, terms: Indices) -> str:
        return _share(len(terms), len(self._design.terms), "terms")


def _share(shown: int, total: int, things: str) -> str:
    return f"{shown:,} of {total:,} {things}" * (shown < total)


def _plots() -> Any:
    from bvsjax.posterior import plots

    return plots
