"""`Posterior`: the result of a fit."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvsjax.design.design import Cases, Design
from bvsjax.design.new_rows import NewRows, read_new
from bvsjax.design.request import ByRow, Terms, as_list
from bvsjax.design.terms import is_flat, model_mask
from bvsjax.errors import InputError, check_choice, check_count, check_flag, check_positive, counted
from bvsjax.estimators import clusters
from bvsjax.estimators.chains import Sampled
from bvsjax.estimators.coefficients import Coefficients
from bvsjax.estimators.diagnostics import Diagnostics
from bvsjax.estimators.expected_posterior import ExpectedFindings
from bvsjax.estimators.findings import Estimator, Findings, check_estimator
from bvsjax.model.families.table import resolve_family
from bvsjax.model.prior.training import training_of
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.prediction.draws import Estimate, pick
from bvsjax.prediction.survival import log_partial
from bvsjax.result import export, predictions, sensitivity, storage
from bvsjax.result.credible import CredibleSet, SetFinder
from bvsjax.result.predictions import NUM_CLUSTERS, Predictor, Scale, Unseen, is_link, tails
from bvsjax.result.rendering import Summary
from bvsjax.result.sensitivity import Prior, Priors, Refit
from bvsjax.result.spread import Spread
from bvsjax.result.summary import summarise
from bvsjax.runtime import archive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bvsjax.plots.figures import Figures

_CURVES = 6


class Posterior:
    """The result of `bvsjax.fit`, labelled by term and on the data's scale.

    Attributes:
        method: The method that ran.
        diagnostics: Errors, effective sample sizes, R-hat, and what ran.
        warnings: The text of every warning that the fit issued.
    """

    def __init__(
        self,
        design: Design,
        cases: Cases,
        setup: storage.Setup,
        findings: Findings,
        diagnostics: Diagnostics,
        notes: list[str],
        refit: Callable[..., Refit],
    ) -> None:
        self.method, self.diagnostics, self.warnings = setup.method, diagnostics, notes
        self._design, self._cases, self._setup, self._found = design, cases, setup, findings
        self._problem = findings.problem
        self._predictions = predictions.Predictions(design, cases, findings)
        self._coefficients = Coefficients(findings, design.adjusted and design.adjusted.projection)
        self._refit, self._refits = refit, dict[Prior, Refit]()  # which the table and plot share

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        terms = counted(len(self._design.terms), "term")
        return f"<Posterior of {self._design.response!r} on {terms}, by {self.method}, {verdict}>"

    @property
    def converged(self) -> bool:
        """Whether the run passed every check. `diagnostics.problems` says why not."""
        return not self.diagnostics.problems

    def summary(self, max_terms: int = 20) -> Summary:
        """Return the priors, method and verdict, with tables of the `max_terms` leading terms."""
        return summarise(self, check_count("max_terms", max_terms, 1))

    @property
    def inclusion(self) -> pd.Series:
        """Each term's posterior probability of being in the model."""
        return self._by_term(self._found.inclusion, "inclusion")

    @property
    def inclusion_se(self) -> pd.Series:
        """The Monte Carlo standard error of `inclusion`."""
        return self._by_term(self._found.inclusion_se, "inclusion_se")

    @property
    def inclusion_bayes_factor(self) -> pd.Series:
        """Each term's posterior odds of being in the model, over its prior odds.

        It is NaN for a term that the prior has settled.
        """
        after, before = self._found.inclusion, self._found.marginals.inclusion
        before = np.full(after.size, np.nan) if before is None else before
        with np.errstate(all="ignore"):
            factor = after / (1 - after) * ((1 - before) / before)
        unsettled = (before > 0) & (before < 1)
        return self._by_term(np.where(unsettled, factor, np.nan), "inclusion_bayes_factor")

    def estimate_inclusion(self, estimator: Estimator) -> pd.Series:
        """Return inclusion probabilities by another estimator, to compare with `inclusion`.

        `"frequency"` counts the steps that held a term. `"renormalised"` weights the visited
        models by their exact odds, which needs a conjugate prior and ignores `unsampled_mass`.
        After an enumeration they are all `inclusion`.
        """
        check_estimator(estimator)
        return self._by_term(self._found.estimate_inclusion(estimator), estimator)

    def any_included(self, terms: Terms) -> Estimate:
        """Return the probability that the model has any of `terms`, with its error as `se`."""
        mask = model_mask(self._design, terms := as_list(terms))
        if any(is_flat(self._design, term) for term in terms):
            return Estimate(1.0)
        if mask.sum() <= 1:
            return Estimate(self._found.inclusion[mask].sum(), self._found.inclusion_se[mask].sum())
        return self._found.any_included(mask)

    def credible_sets(self, level: float = 0.95, purity: float = 0.5) -> pd.DataFrame:
        """Return small disjoint sets of terms, each of which very likely holds an included one.

        A row has a set's `terms`, the `probability` that it holds one, that probability's `se`, and
        its `purity`: the least |r| between its terms.

        Args:
            level: The least probability of a set.
            purity: The least purity of a set.
        """
        if purity != 0:
            check_positive("purity", purity, below=1 + 1e-9)
        found = SetFinder(self._found, check_positive("level", level, below=1), purity).sets()
        terms = [tuple(self._design.terms[term] for term in one.terms) for one in found]
        numbers = [one[1:] for one in found]
        table = pd.DataFrame(numbers, columns=CredibleSet._fields[1:], dtype=float)
        table.insert(0, "terms", pd.Series(terms, dtype=object))
        return table.rename_axis("set")

    @property
    def median_model(self) -> tuple[str, ...]:
        """The centroid: the terms whose inclusion probability is above one half."""
        return self._names(self._found.inclusion > 0.5)

    @property
    def size_distribution(self) -> pd.Series:
        """The probability of each number of terms, counting those in `always`."""
        sizes = pd.Series(self._found.size_distribution, name="probability", copy=True)
        return sizes.rename_axis("size")

    def top_models(self, k: int = 10, estimator: Estimator = "rao_blackwell") -> pd.DataFrame:
        """Return the `k` most probable of the models reached: `terms`, `probability` and `size`."""
        check_estimator(estimator)
        return self._by_model(*self._found.top(check_count("k", k, 1, 2**63), estimator))

    def model_probability(self, terms: Terms, estimator: Estimator = "rao_blackwell") -> Estimate:
        """Return the probability of the model with exactly these terms, with its error as `se`.

        The default estimator also scores a model that was never visited.
        """
        check_estimator(estimator)
        return self._found.probability(model_mask(self._design, terms), estimator)

    def occams_window(self, ratio: float = 20, strict: bool = False) -> pd.DataFrame:
        """Return the models that the best one beats by no more than `ratio`, as in `top_models`.

        If `strict`, a model is also dropped when a more probable one is nested in it.
        """
        if check_positive("ratio", ratio) < 1:
            raise InputError(f"ratio must be at least 1, not {ratio}.")
        strict = check_flag("strict", strict)
        return self._by_model(*clusters.occams_window(self._found, ratio, strict))

    def clusters(self, k: int) -> pd.DataFrame:
        """Return up to `k` groups of similar models, with their centroids as in `top_models`.

        The groups come from k-means, weighted by the posterior. A centroid holds the terms that
        most of its group's probability does, and `probability` is the whole group's.
        """
        count = check_count("k", k, 1, predictions.MOST_CLUSTERS)
        return self._by_model(*clusters.cluster(*self._found.weighted(), count))

    @property
    def log_evidence(self) -> float | None:
        """The log Bayes factor of the average over models against the intercept alone.

        It is None unless every model was enumerated. Over training samples it is the median.
        """
        return self._found.log_evidence

    def log_bayes_factor(self, terms: Terms) -> Estimate:
        """Return the log Bayes factor of exactly these terms, against the intercept alone.

        Over training samples it is the median.
        """
        return self._found.log_bayes_factor(model_mask(self._design, terms))

    @property
    def unsampled_mass(self) -> Estimate:
        """The probability of the models that the method did not reach."""
        return self._found.unsampled_mass

    def estimate_unsampled_mass(self, independent: "Posterior") -> Estimate:
        """Return `unsampled_mass` without bias, from a fit of the same model with another seed."""
        if not (isinstance(independent, Posterior) and self._problem.same_as(independent._problem)):
            raise InputError("independent must be a fit of the same data, terms and priors.")
        if not isinstance(self._found, Sampled):
            return self.unsampled_mass
        if not isinstance(independent._found, type(self._found)):
            raise InputError("independent must be a fit by the same sampler, with another seed.")
        if independent._found.seed == self._found.seed:
            raise InputError("independent has the same seed, and so the same chains. Use another.")
        return self._found.mass_outside(independent._found)

    def spread(self, k: int = 5) -> Spread:
        """Return how the terms and `k` best models vary over `ExpectedPosterior`'s samples."""
        if not isinstance(found := self._found, ExpectedFindings):
            raise InputError("Only the prior ExpectedPosterior has training samples to compare.")
        training = training_of(self._problem.slab)
        models, _ = found.top(check_count("k", k, 1), "rao_blackwell")
        labels = [" + ".join(self._names(model)) or "(intercept only)" for model in models]
        index = pd.RangeIndex(training.num_samples, name="sample")
        return Spread(
            training.positions.copy(),
            pd.DataFrame(found.inclusion_by_sample, index, self.inclusion.index, copy=True),
            pd.DataFrame(found.by_sample(models).T, index, pd.Index(labels, name="model")),
            self.method,
            self.diagnostics._verdict,
        )

    @property
    def coef(self) -> pd.DataFrame:
        """Coefficients averaged over models: `mean`, `sd`, and a 95% `lower` and `upper`."""
        return self.coef_interval()

    def coef_interval(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table `coef`, with another level for its equal-tailed intervals."""
        sd, (lower, upper) = self._coefficients.spread(tails(level))
        columns = {"mean": self._coefficients.means(), "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(self._design.coefficients, name="column"))

    def sample(self, n: int, seed: int = 0) -> predictions.Sample:
        """Return joint draws of model, coefficients and σ. Past those kept, they repeat."""
        draws = self._found.predictive.draws
        rows = pick(len(draws), check_count("n", n, 1), check_count("seed", seed, 0, 2**64 - 1))
        return predictions.Sample(
            pd.DataFrame(draws.included[rows], columns=self._design.terms),
            pd.DataFrame(self._coefficients.draws(rows), columns=self._design.coefficients),
            pd.Series(draws.sigma[rows], name="sigma"),
        )

    def predict(
        self,
        new: object,
        estimator: Predictor = "average",
        *,
        scale: Scale = "response",
        offset: ByRow = None,
        num_clusters: int = NUM_CLUSTERS,
        unseen: Unseen = "raise",
    ) -> Floats:
        """Return the posterior mean of the response at new rows.

        Args:
            new: A frame, a dict or a file's path; or an array of the predictors in order.
            estimator: The average over all models, the `"top"` or the `"median"` model alone, or
                the average of the centroids of `num_clusters` `"clusters"`.
            scale: `"response"`, which for a binary family is a probability, or `"link"`.
            offset: The new rows' offset, unless they hold the column that the fit named.
            unseen: For a level that the fit never saw: `"raise"`, or `"missing"` to give that row
                NaN, with a warning.
        """
        self._design.require_rows("predict")
        rows = read_new(self._design, new, offset, unseen=unseen)
        return self._predictions.by(estimator, num_clusters).mean(rows, is_link(scale))

    def predict_interval(
        self,
        new: object,
        level: float = 0.95,
        kind: Literal["observation", "mean"] = "observation",
        *,
        estimator: Predictor = "average",
        scale: Scale = "response",
        offset: ByRow = None,
        weights: ByRow = None,
        trials: ByRow = None,
        num_clusters: int = NUM_CLUSTERS,
        unseen: Unseen = "raise",
    ) -> pd.DataFrame:
        """Return a table of `mean`, `lower` and `upper` for a new observation or for its mean.

        After a weighted fit, an observation needs its weight, given in the same way as `offset`,
        and likewise its trials. On the link scale, outside the Gaussian family, it is the mean's.
        In the Cox family it is the relative hazard's.
        """
        self._design.require_rows("predict_interval")
        check_choice("kind", kind, ("observation", "mean"))
        law, extra = resolve_family(self._problem.family, trials=trials)
        link = is_link(scale) and not law.linear
        noisy = kind == "observation" and not link and law.separable
        rows = read_new(self._design, new, offset, weights, extra=extra, noisy=noisy, unseen=unseen)
        predictive = self._predictions.by(estimator, num_clusters)
        mean = predictive.mean(rows, link) * (rows.extra if noisy and law.binary else 1)
        values = np.column_stack([mean, predictive.quantiles(rows, tails(level), noisy, link)])
        return pd.DataFrame(values, rows.index, ["mean", "lower", "upper"])

    def log_score(
        self,
        new: object,
        y: object = None,
        *,
        estimator: Predictor = "average",
        offset: ByRow = None,
        weights: ByRow = None,
        trials: ByRow = None,
        censored: ByRow = None,
        strata: ByRow = None,
        num_clusters: int = NUM_CLUSTERS,
    ) -> float:
        """Return the sum over new rows of the log predictive density. Higher is better.

        The responses are `y`, or are read from `new` as they were for the fit. In the Cox
        family it is the log of the posterior mean of the new rows' own partial likelihood.
        """
        self._design.require_rows("log_score")
        _, extra = resolve_family(self._problem.family, trials=trials, censored=censored)
        rows = read_new(
            self._design, new, offset, weights, y, extra, noisy=True, scored=True, strata=strata
        )
        if not rows.complete.any():
            raise InputError("new has no complete row to score.")
        predictive = self._predictions.by(estimator, num_clusters)
        if self._design.family.intercept:
            return float(predictive.log_density(rows.take(rows.complete)).sum())
        return log_partial(predictive, rows.take(rows.complete))

    def predict_survival(
        self,
        new: object,
        times: ArrayLike,
        level: float = 0.95,
        *,
        estimator: Predictor = "average",
        offset: ByRow = None,
        strata: ByRow = None,
        num_clusters: int = NUM_CLUSTERS,
        unseen: Unseen = "raise",
    ) -> pd.DataFrame:
        """Return a Cox fit's chance of surviving past each time: `mean`, `lower` and `upper`.

        The index is (`row`, `time`). Beyond a stratum's longest time, `lower` is 0.
        """
        self._require_cox("predict_survival")
        rows = read_new(self._design, new, offset, strata=strata, unseen=unseen)
        predictive = self._predictions.by(estimator, num_clusters)
        return self._predictions.survival(rows, times, level, predictive)

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Return a Cox fit's `coef_interval` as ratios: `ratio`, `lower` and `upper`.

        `ratio` is the exponential of the mean over all models, in many of which it may be 1.
        """
        self._require_cox("hazard_ratios")
        logs = self.coef_interval(level).drop(columns="sd").rename(columns={"mean": "ratio"})
        return np.exp(logs.clip(upper=700))

    def leave_one_out(self) -> predictions.LeftOut:
        """Return the sum of each fitted row's log predictive density, given the others.

        Under a g-prior that is what refitting would give. The other conjugate priors keep the
        columns' scales from the whole data, and `ExpectedPosterior` keeps its training samples.
        Otherwise it comes from Pareto-smoothed importance sampling, and has a `pareto_k` by row.
        """
        self._design.require_rows("leave_one_out")
        return self._predictions.left_out()

    def sensitivity(
        self,
        priors: Priors | None = None,
        *,
        max_time: float | None = None,
        checkpoint: archive.PathLike | None = None,
    ) -> pd.DataFrame:
        """Return inclusion probabilities under other priors, with a row for each term.

        Args:
            priors: A list of priors on coefficients or on models, or a dict of them by name. Each
                takes the place of the fit's own of its kind. By default, a standard few.
            max_time: The seconds that each refit may take. By default, as many as the fit might.
            checkpoint: A folder that keeps the progress of each refit.

        Returns:
            A column for each prior. Its `attrs` give each column's largest `se`, whether it
            `converged`, the `warnings` that it issued, and any guarantees that it `skipped`.
        """
        return sensitivity.table(self, priors, max_time, checkpoint)

    def plot_inclusion(self, ax: "Axes | None" = None, *, max_terms: int = 30) -> "Axes":
        """Return axes that show inclusion, with two Monte Carlo errors either side."""
        return self._figures.inclusion(ax, max_terms)

    def plot_sets(
        self,
        ax: "Axes | None" = None,
        *,
        positions: ArrayLike | None = None,
        level: float = 0.95,
        purity: float = 0.5,
    ) -> "Axes":
        """Return axes that show inclusion in order or at `positions`, coloured by credible set."""
        return self._figures.sets(ax, self.credible_sets(level, purity), positions)

    def plot_models(self, ax: "Axes | None" = None, *, k: int = 20, max_terms: int = 30) -> "Axes":
        """Return axes with the `k` best models as columns of signs, as wide as they are likely."""
        return self._figures.models(ax, k, max_terms)

    def plot_coef(
        self,
        ax: "Axes | None" = None,
        *,
        columns: str | Iterable[str] | None = None,
        standardize: bool = True,
    ) -> "Axes":
        """Return axes with each coefficient's density where it is not zero, and its mass at zero.

        Args:
            columns: By default, the strongest of the most probable terms.
            standardize: Whether to show the effect of a standard deviation, rather than a unit.
        """
        return self._figures.coef(ax, columns, standardize)

    def plot_size(self, ax: "Axes | None" = None) -> "Axes":
        """Return axes that show the prior and the posterior of the number of terms."""
        return self._figures.size(ax)

    def plot_joint(self, ax: "Axes | None" = None, *, max_terms: int = 15) -> "Axes":
        """Return axes with the probability and correlation of each pair of doubtful terms."""
        return self._figures.joint(ax, max_terms)

    def plot_sensitivity(
        self, ax: "Axes | None" = None, *, priors: Priors | None = None, max_terms: int = 20
    ) -> "Axes":
        """Return axes that show `sensitivity`, for the terms that some prior makes probable."""
        return self._figures.sensitivity(ax, self.sensitivity(priors), max_terms)

    def plot_convergence(self, ax: "Axes | None" = None) -> "Axes":
        """Return axes with a sampler's running mean size by start, or the best models' mass."""
        return self._figures.convergence(ax)

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Return axes of residuals against the fit. They are quantile residuals if not Gaussian."""
        self._design.require_rows("plot_residuals")
        return self._figures.residuals(ax)

    def plot_survival(
        self,
        new: object,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        offset: ByRow = None,
        strata: ByRow = None,
    ) -> "Axes":
        """Return axes with a Cox fit's survival curves and intervals for a few new rows."""
        self._require_cox("plot_survival")
        rows, times = read_new(self._design, new, offset, strata=strata), self._problem.observed.y
        first = NewRows._make(part[:_CURVES] for part in rows)
        times = np.unique(np.quantile([0, *times], np.linspace(0, 1, 400), method="lower"))
        table = self._predictions.survival(first, times, level, self._predictions.by("average", 1))
        return self._figures.survival(ax, table, len(rows.index), level)

    def save(self, path: archive.PathLike) -> None:
        """Write one file, which `bvsjax.load` reads back. It holds the rows of the fit too.

        Any file at `path` is replaced only once the new one is whole.

        Raises:
            InputError: The formula holds more than a file may, or `path` cannot be written.
        """
        archive.check_writable(file := archive.as_path("path", path))
        storage.FORMAT.write(file, storage.Saved.of(self))

    def to_arviz(self) -> Any:
        """Return the kept `included`, `size`, `coef` and `sigma`, for ArviZ 0.23 or 1.x."""
        return export.to_arviz(self)

    @property
    def _figures(self) -> "Figures":
        from bvsjax.plots.figures import Figures  # which loads Matplotlib

        return Figures(self._design, self._cases, self._found, self.diagnostics)

    def _require_cox(self, name: str) -> None:
        if self._problem.law.separable:
            raise InputError(f"{name} is for family='cox', not {self._problem.family!r}.")

    def _by_term(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._design.terms, name="term"), name=name, copy=True)

    def _by_model(self, models: Models, probability: Floats) -> pd.DataFrame:
        terms, sizes = [self._names(model) for model in models], models.sum(axis=1)
        return pd.DataFrame({"terms": terms, "probability": probability, "size": sizes})

    def _names(self, model: Models) -> tuple[str, ...]:
        return tuple(self._design.terms[term] for term in np.flatnonzero(model))
