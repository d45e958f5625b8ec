"""The members of `Posterior` that draw, each on the axes that it is given or on new ones."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bvsjax.errors import check_count, check_flag, unknown
from bvsjax.model.bordered import Indices
from bvsjax.posterior import views
from bvsjax.posterior.predicting import Predicting
from bvsjax.posterior.sampled import Sampled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MODELS_COVERED = 4096


class Plotting(Predicting):
    """Where there are many terms, a plot shows the most probable."""

    def plot_inclusion(self, ax: "Axes | None" = None, *, max_terms: int = 30) -> "Axes":
        """Inclusion probabilities, with two Monte Carlo errors either side."""
        terms, found = self._leading(max_terms), self._found
        values = self._labelled(found.inclusion, terms), found.inclusion_se[terms]
        return _plots().inclusion(*values, self._of(terms), ax)

    def plot_models(self, ax: "Axes | None" = None, *, k: int = 20, max_terms: int = 30) -> "Axes":
        """The `k` best models as columns, each as wide as its probability."""
        models, probability = self._found.top(check_count("k", k, 1, 1000), "rao_blackwell")
        terms = self._leading(max_terms, among=models.any(axis=0))
        marks = pd.DataFrame(models[:, terms].T, self._labelled(self._found.inclusion, terms).index)
        return _plots().models(marks, probability, self._of(terms), ax)

    def plot_coef(
        self,
        ax: "Axes | None" = None,
        *,
        columns: str | Iterable[str] | None = None,
        standardize: bool = True,
    ) -> "Axes":
        """Each coefficient's posterior: its density where it is not zero, and its mass at zero.

        Args:
            columns: By default, those of the most probable terms.
            standardize: Whether to show the effect of a standard deviation, rather than a unit.
        """
        names, problem, draws = self._design.columns, self._problem, self._found.predictive.draws
        chance = problem.to_columns(self._found.inclusion)
        places = np.argsort(-chance, kind="stable")[:12]
        if columns is not None:
            asked = views.check_some(
                "columns", [columns] if isinstance(columns, str) else [*columns]
            )
            for name in set(asked).difference(names):
                raise unknown("column", name, names)
            places = pd.Index(names).get_indexer(asked)
        data = problem.data
        unit = data.scale[places] * np.sqrt(data.num_rows / data.total_weight)
        drawn, values = np.isin(places, draws.columns), np.zeros((len(draws), len(places)))
        values[:, drawn] = draws.coef[:, np.searchsorted(draws.columns, places[drawn])]
        values *= unit if check_flag("standardize", standardize) else 1
        at_zero = (1 - chance[places]) * (problem.spike is None)
        label = "Effect of one standard deviation" if standardize else "Coefficient"
        table = pd.DataFrame(values, columns=[names[place] for place in places])
        return _plots().coefficients(table, at_zero, label, ax)

    def plot_size(self, ax: "Axes | None" = None) -> "Axes":
        """The prior and the posterior of the number of terms."""
        prior = views.prior_sizes(self._problem.space)
        return _plots().sizes(self._found.size_distribution, *prior, ax)

    def plot_joint(self, ax: "Axes | None" = None, *, max_terms: int = 15) -> "Axes":
        """The probability that two terms are both in, with their correlation above the diagonal."""
        terms, (models, weights) = self._leading(max_terms), self._found.weighted()
        marks, names = (
            models[:, terms].astype(float),
            self._labelled(self._found.inclusion, terms).index,
        )
        return _plots().joint(
            pd.DataFrame(marks.T * weights @ marks, names, names), self._of(terms), ax
        )

    def plot_convergence(self, ax: "Axes | None" = None) -> "Axes":
        """For a sampler, the running mean size from each start. Or the best models' mass."""
        found, verdict = self._found, "NOT CONVERGED" if self.diagnostics.problems else "Converged"
        if not isinstance(found, Sampled):
            weights = found.listed(_MODELS_COVERED)[1]  # type: ignore[attr-defined]
            return _plots().coverage(
                weights, "Approximate" if self.diagnostics.problems else "Enumerated", ax
            )
        run = self.diagnostics
        title = f"{verdict}: nested R-hat {run.max_rhat:.3f}, largest error {run.max_se:.4f}"
        return _plots().traces(*views.running_sizes(found.run), found.inclusion.sum(), title, ax)

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Residuals against the fit averaged over models: quantile residuals if not Gaussian."""
        labels = "Linear predictor", "Quantile residual"
        if self._design.family.gaussian:
            labels = "Fitted value", "Weighted residual" if self._design.weights else "Residual"
        fitted, residuals = views.residuals(self._found, self._cases.rows)
        return _plots().residuals(fitted, pd.Series(residuals, self._cases.labels), labels, ax)

    def _leading(self, max_terms: int, among: Any = True) -> Indices:
        """The most probable terms, first those marked in `among`."""
        inclusion = self._found.inclusion
        count = check_count("max_terms", max_terms, 1)
        if among is not True and inclusion.size > count:
            count = int(np.clip(among.sum(), 1, count))
        chosen = np.argsort(-inclusion - 2 * among, kind="stable")[:count]
        return chosen[np.argsort(-inclusion[chosen], kind="stable")]

    def _labelled(self, by_term: Any, terms: Indices) -> pd.Series:
        return pd.Series(by_term[terms], [self._design.terms[term] for term in terms])

    def _of(self, terms: Indices) -> str:
        total = len(self._design.terms)
        return f"{len(terms)} of {total:,} terms" * (len(terms) < total)


def _plots() -> Any:
    from bvsjax.posterior import plots

    return plots
