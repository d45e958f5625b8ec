"""The members of `Posterior` that concern coefficients and predictions."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from bvsjax.data.design import MOST_KEPT_VALUES, Cases, Design
from bvsjax.data.new_rows import flat_part, read_new
from bvsjax.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_count,
    check_positive,
    listed,
)
from bvsjax.model.families import resolve_family
from bvsjax.model.priors import GPrior
from bvsjax.model.sufficient import LEAST_ROWS, Floats
from bvsjax.posterior import clusters, left_out
from bvsjax.posterior.coefficients import Coefficients
from bvsjax.posterior.diagnostics import Diagnostics
from bvsjax.posterior.draws import Estimate, pick
from bvsjax.posterior.findings import Findings
from bvsjax.posterior.predictive import Predictive
from bvsjax.posterior.report import Setup
from bvsjax.posterior.sensitivity import Refit, Sensitivity

Predictor = Literal["average", "top", "median", "clusters"]
Scale = Literal["response", "link"]

_NUM_CLUSTERS, MOST_CLUSTERS = 4, 256


class Sample(NamedTuple):
    """Joint posterior draws, one a row."""

    included: pd.DataFrame
    coef: pd.DataFrame
    sigma: pd.Series


class LeftOut(NamedTuple):
    """The leave-one-out log score, with its Monte Carlo error as `score.se`."""

    score: Estimate
    by_row: pd.Series
    by_sample: pd.Series | None  # under `ExpectedPosterior`, the score of each training sample


class Predicting:
    """Coefficients and predictions, labelled and on the data's scale."""

    def __init__(
        self,
        design: Design,
        cases: Cases,
        setup: Setup,
        findings: Findings,
        diagnostics: Diagnostics,
        notes: list[str],
        refit: Callable[[Any, Any], Refit],
    ) -> None:
        self.method, self.diagnostics, self.warnings = setup.method, diagnostics, notes
        self._design, self._cases, self._setup, self._found = design, cases, setup, findings
        self._problem = findings.problem
        self._given: dict[tuple[str, int], Predictive] = {}
        self._coefficients = Coefficients(findings, design.adjusted and design.adjusted.projection)
        own = Refit(findings.inclusion, findings.inclusion_se, diagnostics.problems)
        self._sensitivity, self._refit = Sensitivity(findings.problem, setup, own), refit

    @property
    def coef(self) -> pd.DataFrame:
        """Coefficients averaged over models: `mean`, `sd`, and a 95% `lower` and `upper`."""
        return self.coef_interval()

    def coef_interval(self, level: float = 0.95) -> pd.DataFrame:
        """`coef` with another level for its equal-tailed intervals."""
        sd, (lower, upper) = self._coefficients.spread(_tails(level))
        columns = {"mean": self._coefficients.means(), "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(self._design.coefficients, name="column"))

    def sample(self, n: int, seed: int = 0) -> Sample:
        """Joint draws of model, coefficients and σ. They repeat beyond `diagnostics.num_draws`."""
        draws = self._found.predictive.draws
        rows = pick(len(draws), check_count("n", n, 1), check_count("seed", seed, 0, 2**64 - 1))
        return Sample(
            pd.DataFrame(draws.included[rows], columns=self._design.terms),
            pd.DataFrame(self._coefficients.draws(rows), columns=self._design.coefficients),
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
            new: A frame, a dict or a file's path; or an array of the predictors in order.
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

    def leave_one_out(self) -> LeftOut:
        """The sum over the fit's rows of each one's log predictive density, given the others.

        Under a g-prior that is what refitting would give. The other conjugate priors keep the
        columns' scales from the whole data, and `ExpectedPosterior` keeps its training samples.
        """
        problem, cases = self._problem, self._cases
        if not problem.conjugate and problem.training is None:
            raise InputError(
                "leave_one_out needs the Gaussian family, with a conjugate prior or "
                "ExpectedPosterior. Hold some rows out of the fit, and use log_score."
            )
        if not LEAST_ROWS < problem.data.num_rows == len(cases.labels):
            raise InputError(
                f"leave_one_out needs more than {LEAST_ROWS} rows, and at most "
                f"{MOST_KEPT_VALUES:,} values in all. Hold some rows out, and use log_score."
            )
        floor = flat_part(self._design, cases.covariates, len(cases.labels)).sum(axis=1)
        floor += 1 / problem.data.total_weight
        if (alone := cases.rows.weights * floor > 1 - 1e-9).any() and problem.flat:
            raise InputError(
                f"The rows {listed(cases.labels[alone].tolist())} each have a coefficient of "
                "adjust to themselves, so the others cannot predict them. Leave them out."
            )
        scores = left_out.score(self._found, cases.rows, floor, self._setup.prior == repr(GPrior()))
        if scores.shaky.size:
            message = (
                f"Leaving out the rows {listed(cases.labels[scores.shaky].tolist())} favours "
                "models that were seldom drawn, so their scores are uncertain. Refit without each."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        by_sample = pd.Series(scores.by_sample, name="log_score").rename_axis("sample")
        by_row = pd.Series(scores.by_row, cases.labels, name="log_score")
        return LeftOut(scores.total, by_row, None if problem.training is None else by_sample)

    def sensitivity(self, priors: Any = None) -> pd.DataFrame:
        """Inclusion probabilities under other priors, with a row for each term.

        Args:
            priors: A list of priors on coefficients or on models, or a dict of them by name. Each
                takes the place of the fit's own of its kind. By default, a standard few.
        """
        terms = pd.Index(self._design.terms, name="term")
        return self._sensitivity.table(priors, terms, lambda prior: self._refit(self, prior))

    def _predictive(self, estimator: Predictor, num_clusters: int) -> Predictive:
        check_choice("estimator", estimator, get_args(Predictor))
        check_count("num_clusters", num_clusters, 1, MOST_CLUSTERS)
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


def _is_link(scale: Scale) -> bool:
    check_choice("scale", scale, get_args(Scale))
    return scale == "link"


def _tails(level: float) -> list[float]:
    level = check_positive("level", level, below=1)
    return [(1 - level) / 2, (1 + level) / 2]
