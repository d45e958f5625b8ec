"""`Posterior`: the result of a fit."""

import functools
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from bvsjax.data.design import INTERCEPT, Design
from bvsjax.data.new_rows import read_new
from bvsjax.data.terms import Terms, model_mask
from bvsjax.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    counted,
)
from bvsjax.model.bordered import Indices
from bvsjax.model.conjugate import Conjugate
from bvsjax.model.families import resolve_family
from bvsjax.model.space import Models
from bvsjax.model.sufficient import Floats
from bvsjax.posterior import clusters, report
from bvsjax.posterior.diagnostics import Diagnostics
from bvsjax.posterior.draws import Estimate, pick
from bvsjax.posterior.findings import Estimator, Findings, check_estimator
from bvsjax.posterior.predictive import Predictive
from bvsjax.posterior.sampled import Sampled
from bvsjax.posterior.summary import Summary

Predictor = Literal["average", "top", "median", "clusters"]
Scale = Literal["response", "link"]

_NUM_CLUSTERS, _MOST_CLUSTERS = 4, 256


class Sample(NamedTuple):
    """Joint posterior draws, one a row."""

    included: pd.DataFrame
    coef: pd.DataFrame
    sigma: pd.Series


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
        setup: report.Setup,
        findings: Findings,
        diagnostics: Diagnostics,
        notes: list[str],
    ) -> None:
        self._design, self._setup, self._found = design, setup, findings
        self._problem = findings.problem
        self._given: dict[tuple[str, int], Predictive] = {}
        self.method = setup.method
        self.diagnostics = diagnostics
        self.warnings = notes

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
        mask = model_mask(self._design, terms)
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
        count = check_count("k", k, 1, _MOST_CLUSTERS)
        return self._by_model(*clusters.cluster(*self._found.weighted(), count))

    @property
    def log_evidence(self) -> float | None:
        """The log Bayes factor of the average over models against the intercept alone.

        It is None unless every model was enumerated.
        """
        return self._found.log_evidence

    def log_bayes_factor(self, terms: Terms) -> float:
        """Of the model with exactly these terms, against the intercept alone."""
        if not self._problem.conjugate:
            raise InputError(
                "Outside the conjugate priors there is no Bayes factor in closed form."
            )
        model = model_mask(self._design, terms)
        conjugate = self._found.conjugate
        if np.any(conjugate.required & ~model):
            conjugate = Conjugate(self._problem, reduce=False)
        return float(conjugate.log_bayes_factor(model[None])[0])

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

    @property
    def coef(self) -> pd.DataFrame:
        """Coefficients averaged over models: `mean`, `sd`, and a 95% `lower` and `upper`."""
        return self.coef_interval()

    def coef_interval(self, level: float = 0.95) -> pd.DataFrame:
        """`coef` with another level for its equal-tailed intervals."""
        found, scale = self._found, self._problem.data.scale
        places, draws = self._coef_draws
        bounds, drawn_sd = np.zeros((2, scale.size)), np.zeros(scale.size)
        # Each column's draws are put side by side, which is far quicker to sort.
        bounds[:, places] = np.quantile(draws.T.copy(), _tails(level), axis=1, overwrite_input=True)
        wanting = np.isnan(found.coef_sd[places])
        unit = scale[-1] / np.append(1, scale[:-1])[places[wanting]]  # so that squares are finite
        drawn_sd[places[wanting]] = unit * np.std(draws[:, wanting] / unit, axis=0)
        columns = {
            "mean": np.append(found.predictive.linear(np.zeros(scale.size - 1)), found.coef_mean),
            "sd": np.where(np.isnan(found.coef_sd), drawn_sd, found.coef_sd),
            "lower": bounds[0],
            "upper": bounds[1],
        }
        return pd.DataFrame(columns, pd.Index([INTERCEPT, *self._design.columns], name="column"))

    def sample(self, n: int, seed: int = 0) -> Sample:
        """Joint draws of model, coefficients and σ. They repeat beyond `diagnostics.num_draws`."""
        draws = self._found.predictive.draws
        rows = pick(len(draws), check_count("n", n, 1), check_count("seed", seed, 0, 2**64 - 1))
        places, values = self._coef_draws
        coef = np.zeros((len(rows), 1 + len(self._design.columns)))
        coef[:, places] = values[rows]
        return Sample(
            pd.DataFrame(draws.included[rows], columns=self._design.terms),
            pd.DataFrame(coef, columns=[INTERCEPT, *self._design.columns]),
            pd.Series(draws.sigma[rows], name="sigma"),
        )

    def predict(
        self,
        new: Any,
        estimator: Predictor = "average",
        *,
        scale: Scale = "response",
        offset: Any = None,
        num_clusters: int = _NUM_CLUSTERS,
    ) -> Floats:
        """The posterior mean of the response at new rows.

        Args:
            new: A DataFrame, a dict or a CSV file's path; or an array of the predictors in order.
            estimator: The average over all models, the `"top"` or the `"median"` model alone, or
                the average of the centroids of `num_clusters` `"clusters"`.
            scale: `"response"`, which for a binary family is a probability, or `"link"`.
            offset: The new rows' offset, unless they hold the column that the fit named.
        """
        rows = read_new(self._design, new, offset)
        return self._predictive(estimator, num_clusters).mean(rows, _is_link(scale))

    def predict_interval(
        self,
        new: Any,
        level: float = 0.95,
        kind: Literal["observation", "mean"] = "observation",
        *,
        estimator: Predictor = "average",
        scale: Scale = "response",
        offset: Any = None,
        weights: Any = None,
        trials: Any = None,
        num_clusters: int = _NUM_CLUSTERS,
    ) -> pd.DataFrame:
        """`mean`, `lower` and `upper` for a new observation or for its mean.

        After a weighted fit, an observation needs its weight, given in the same way as `offset`,
        and likewise its trials. On the link scale, outside the Gaussian family, it is the mean's.
        """
        check_choice("kind", kind, ("observation", "mean"))
        family, extra = resolve_family(self._problem.family, trials=trials)
        link = _is_link(scale) and self._problem.family != "gaussian"
        noisy = kind == "observation" and not link
        rows = read_new(self._design, new, offset, weights, extra=extra, noisy=noisy)
        predictive = self._predictive(estimator, num_clusters)
        mean = predictive.mean(rows, link) * (rows.extra if noisy and family.binary else 1)
        values = np.column_stack([mean, predictive.quantiles(rows, _tails(level), noisy, link)])
        return pd.DataFrame(values, rows.index, ["mean", "lower", "upper"])

    def log_score(
        self,
        new: Any,
        y: Any = None,
        *,
        estimator: Predictor = "average",
        offset: Any = None,
        weights: Any = None,
        trials: Any = None,
        censored: Any = None,
        num_clusters: int = _NUM_CLUSTERS,
    ) -> float:
        """The sum over new rows of the log predictive density. Higher is better.

        The responses are `y`, or are read from `new` as they were for the fit.
        """
        _, extra = resolve_family(self._problem.family, trials=trials, censored=censored)
        rows = read_new(self._design, new, offset, weights, y, extra, noisy=True, scored=True)
        if not rows.complete.any():
            raise InputError("new has no complete row to score.")
        return float(
            self._predictive(estimator, num_clusters).log_density(rows.only_complete()).sum()
        )

    def _predictive(self, estimator: Predictor, num_clusters: int) -> Predictive:
        check_choice("estimator", estimator, get_args(Predictor))
        check_count("num_clusters", num_clusters, 1, _MOST_CLUSTERS)
        found, key = self._found, (estimator, num_clusters)
        if estimator == "average":
            return found.predictive
        if key not in self._given:
            models, weights = (found.inclusion > 0.5)[None], np.ones(1)
            if estimator == "top":
                models = found.top(1, "rao_blackwell")[0]
            elif estimator == "clusters":
                models, weights = clusters.cluster(*found.weighted(), num_clusters)
            self._given[key] = found.given(models, weights)
        return self._given[key]

    @functools.cached_property
    def _coef_draws(self) -> tuple[Indices, Floats]:
        """Rows of `coef`, and their draws; the rest are 0. The intercept is the mean at zero."""
        predictive = self._found.predictive
        values = np.column_stack([predictive.intercepts(), predictive.draws.coef])
        return np.append(0, 1 + predictive.draws.columns), values

    def _by_term(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._design.terms, name="term"), name=name, copy=True)

    def _by_model(self, models: Models, probability: Floats) -> pd.DataFrame:
        terms = [self._names(model) for model in models]
        return pd.DataFrame(
            {"terms": terms, "probability": probability, "size": models.sum(axis=1)}
        )

    def _names(self, model: Any) -> tuple[str, ...]:
        return tuple(self._design.terms[term] for term in np.flatnonzero(model))


def _is_link(scale: Scale) -> bool:
    check_choice("scale", scale, get_args(Scale))
    return scale == "link"


def _tails(level: float) -> list[float]:
    level = check_positive("level", level, below=1)
    return [(1 - level) / 2, (1 + level) / 2]
