"""`Posterior`: the result of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from bvsjax.data.request import Terms, as_list
from bvsjax.data.terms import is_flat, model_mask
from bvsjax.errors import InputError, check_count, check_flag, check_positive, counted
from bvsjax.model.space import Models
from bvsjax.model.sufficient import Floats
from bvsjax.posterior import clusters, export, report, storage
from bvsjax.posterior.draws import Estimate
from bvsjax.posterior.expected import ExpectedFindings
from bvsjax.posterior.findings import Estimator, check_estimator
from bvsjax.posterior.plotting import Plotting
from bvsjax.posterior.predicting import MOST_CLUSTERS
from bvsjax.posterior.sampled import Sampled
from bvsjax.posterior.spread import Spread
from bvsjax.posterior.summary import Summary
from bvsjax.runtime import archive


class Posterior(Plotting):
    """The result of `bvsjax.fit`, labelled by term and on the data's scale.

    Attributes:
        method: The method that ran.
        diagnostics: Errors, effective sample sizes, R-hat, and what ran.
        warnings: The text of every warning that the fit issued.
    """

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        terms = counted(len(self._design.terms), "term")
        return f"<Posterior of {self._design.response!r} on {terms}, by {self.method}, {verdict}>"

    @property
    def converged(self) -> bool:
        """Whether the run passed every check. `diagnostics.problems` says why not."""
        return not self.diagnostics.problems

    def summary(self, max_terms: int = 20) -> Summary:
        """The priors, method and verdict, and tables of the `max_terms` most probable terms."""
        return report.summarise(self, check_count("max_terms", max_terms, 1))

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
        """Inclusion probabilities by another estimator, to compare with `inclusion`.

        `"frequency"` counts the steps that held a term. `"renormalised"` weights the visited
        models by their exact odds, which needs a conjugate prior and ignores `unsampled_mass`.
        After an enumeration they are all `inclusion`.
        """
        check_estimator(estimator)
        return self._by_term(self._found.estimate_inclusion(estimator), estimator)

    def any_included(self, terms: Terms) -> Estimate:
        """The probability that at least one of `terms` is in the model, with its error as `se`."""
        mask = model_mask(self._design, terms := as_list(terms))
        if any(is_flat(self._design, term) for term in terms):
            return Estimate(1.0)
        if mask.sum() <= 1:
            return Estimate(self._found.inclusion[mask].sum(), self._found.inclusion_se[mask].sum())
        return self._found.any_included(mask)

    @property
    def median_model(self) -> tuple[str, ...]:
        """The centroid: the terms whose inclusion probability is above one half."""
        return self._names(self._found.inclusion > 0.5)

    @property
    def size_distribution(self) -> pd.Series:
        """The probability of each number of terms, counting those in `always`."""
        values = self._found.size_distribution
        return pd.Series(
            values, pd.RangeIndex(len(values), name="size"), name="probability", copy=True
        )

    def top_models(self, k: int = 10, estimator: Estimator = "rao_blackwell") -> pd.DataFrame:
        """The `k` most probable of the models reached: `terms`, `probability` and `size`."""
        check_estimator(estimator)
        return self._by_model(*self._found.top(check_count("k", k, 1, 2**63), estimator))

    def model_probability(self, terms: Terms, estimator: Estimator = "rao_blackwell") -> Estimate:
        """The probability of the model with exactly these terms, with its error as `se`.

        The default estimator also scores a model that was never visited.
        """
        check_estimator(estimator)
        return self._found.probability(model_mask(self._design, terms), estimator)

    def occams_window(self, ratio: float = 20, strict: bool = False) -> pd.DataFrame:
        """The models that the best one beats by no more than `ratio`, listed as by `top_models`.

        If `strict`, a model is also dropped when a more probable one is nested in it.
        """
        if check_positive("ratio", ratio) < 1:
            raise InputError(f"ratio must be at least 1, not {ratio}.")
        strict = check_flag("strict", strict)
        return self._by_model(*clusters.occams_window(self._found, ratio, strict))

    def clusters(self, k: int) -> pd.DataFrame:
        """Up to `k` groups of similar models, with their centroids listed as by `top_models`.

        The groups come from k-means, weighted by the posterior. A centroid holds the terms that
        most of its group's probability does, and `probability` is the whole group's.
        """
        count = check_count("k", k, 1, MOST_CLUSTERS)
        return self._by_model(*clusters.cluster(*self._found.weighted(), count))

    @property
    def log_evidence(self) -> float | None:
        """The log Bayes factor of the average over models against the intercept alone.

        It is None unless every model was enumerated. Over training samples it is the median.
        """
        return self._found.log_evidence

    def log_bayes_factor(self, terms: Terms) -> Estimate:
        """Of the model with exactly these terms, against the intercept alone.

        Over training samples it is the median.
        """
        return self._found.log_bayes_factor(model_mask(self._design, terms))

    @property
    def unsampled_mass(self) -> Estimate:
        """The probability of the models that the method did not reach."""
        return self._found.unsampled_mass

    def estimate_unsampled_mass(self, independent: "Posterior") -> Estimate:
        """`unsampled_mass` without bias, from a fit of the same model with another seed."""
        if not isinstance(independent, Posterior) or not self._problem.same_as(
            independent._problem
        ):
            raise InputError("independent must be a fit of the same data, terms and priors.")
        if not isinstance(self._found, Sampled):
            return self.unsampled_mass
        if not isinstance(independent._found, type(self._found)):
            raise InputError("independent must be a fit by the same sampler, with another seed.")
        if independent._found.seed == self._found.seed:
            raise InputError("independent has the same seed, and so the same chains. Use another.")
        return self._found.mass_outside(independent._found)

    def spread(self, k: int = 5) -> Spread:
        """Under `ExpectedPosterior`: how the terms and the `k` best models vary by sample."""
        found, training = self._found, self._problem.training
        if training is None or not isinstance(found, ExpectedFindings):
            raise InputError("Only the prior ExpectedPosterior has training samples to compare.")
        models, _ = found.top(check_count("k", k, 1), "rao_blackwell")
        labels = [" + ".join(self._names(model)) or "(intercept only)" for model in models]
        index = pd.RangeIndex(training.num_samples, name="sample")
        return Spread(
            training.positions.copy(),
            pd.DataFrame(found.inclusion_by_sample, index, self.inclusion.index, copy=True),
            pd.DataFrame(found.by_sample(models).T, index, pd.Index(labels, name="model")),
            self.method,
            self._verdict,
        )

    def save(self, path: archive.PathLike) -> None:
        """Write one file, which `bvsjax.load` reads back. It holds the rows of the fit too.

        Any file at `path` is replaced only once the new one is whole.

        Raises:
            InputError: The formula holds more than a file may, or `path` cannot be written.
        """
        archive.check_writable(file := archive.as_path("path", path))
        parts = self._design, self._cases, self._setup, self.diagnostics, self.warnings
        storage.FORMAT.write(file, storage.Saved.of(*parts, self._found))

    def to_arviz(self) -> Any:
        """The kept draws of `included`, `size`, `coef` and `sigma`, for ArviZ 0.23 or 1.x."""
        return export.to_arviz(self)

    def _by_term(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._design.terms, name="term"), name=name, copy=True)

    def _by_model(self, models: Models, probability: Floats) -> pd.DataFrame:
        terms = [self._names(model) for model in models]
        return pd.DataFrame(
            {"terms": terms, "probability": probability, "size": models.sum(axis=1)}
        )

    def _names(self, model: Any) -> tuple[str, ...]:
        return tuple(self._design.terms[term] for term in np.flatnonzero(model))
