"""`Posterior`: the result of a fit."""

import functools
import itertools
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from bvsjax.data.design import INTERCEPT, Design
from bvsjax.data.new_rows import read_new
from bvsjax.data.terms import Terms, model_mask
from bvsjax.errors import (
    InputError,
    check_choice,
    check_count,
    check_positive,
    counted,
)
from bvsjax.model.problem import Problem
from bvsjax.model.sufficient import Floats
from bvsjax.posterior import report
from bvsjax.posterior.diagnostics import Diagnostics
from bvsjax.posterior.draws import Draws, Estimate
from bvsjax.posterior.models import Estimator, VisitedModels, check_estimator
from bvsjax.posterior.predictive import Predictive
from bvsjax.posterior.summary import Summary
from bvsjax.runtime.convergence import Assessment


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
        problem: Problem,
        setup: report.Setup,
        assessment: Assessment,
        draws: Draws,
        diagnostics: Diagnostics,
        notes: list[str],
    ) -> None:
        assert assessment.coef is not None
        self._design, self._problem, self._setup = design, problem, setup
        self._assessment, self._draws = assessment, draws
        self._coef_sd = assessment.coef.sd * problem.coef_unit
        self._predictive = Predictive(problem.data, assessment.coef.mean * problem.coef_unit, draws)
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
        return self._by_term(self._assessment.inclusion.mean, "inclusion")

    @property
    def inclusion_se(self) -> pd.Series:
        """The Monte Carlo standard error of `inclusion`."""
        return self._by_term(self._assessment.inclusion.se, "inclusion_se")

    def estimate_inclusion(self, estimator: Estimator) -> pd.Series:
        """Inclusion probabilities by another estimator, to compare with `inclusion`.

        `"frequency"` counts the steps that held a term. `"renormalised"` weights the visited
        models by their exact odds, which needs the Normal prior and ignores `unsampled_mass`.
        """
        check_estimator(estimator)
        if estimator == "renormalised":
            values = np.minimum(self._visited.renormalised @ self._visited.models, 1)
            return self._by_term(values, estimator)
        if estimator == "frequency":
            return self._by_term(self._assessment.frequency, estimator)
        return self.inclusion.rename(estimator)

    def any_included(self, terms: Terms) -> Estimate:
        """The probability that at least one of `terms` is in the model, with its error as `se`."""
        mask = model_mask(self._design, terms)
        inclusion = self._assessment.inclusion
        if mask.sum() <= 1:
            return Estimate(inclusion.mean[mask].sum(), inclusion.se[mask].sum())
        log_none = special.log_expit(-self._draws.log_odds[:, mask]).sum(axis=1)
        estimate = self._draws.average(-np.expm1(log_none))
        # The terms' own probabilities come from more steps, and bound this one.
        bounds = inclusion.mean[mask].max(), inclusion.mean[mask].sum()
        return Estimate(np.clip(estimate, *bounds), estimate.se)

    @property
    def median_model(self) -> tuple[str, ...]:
        """The terms whose inclusion probability is above one half."""
        return self._names(self._assessment.inclusion.mean > 0.5)

    @property
    def size_distribution(self) -> pd.Series:
        """The probability of each number of terms, counting those in `always`."""
        values = self._assessment.size_distribution
        return pd.Series(
            values, pd.RangeIndex(len(values), name="size"), name="probability", copy=True
        )

    def top_models(self, k: int = 10, estimator: Estimator = "rao_blackwell") -> pd.DataFrame:
        """The `k` most probable of the visited models: `terms`, `probability` and `size`."""
        models, probability = self._visited.top(check_count("k", k, 1, 2**63), estimator)
        terms = [self._names(model) for model in models]
        return pd.DataFrame(
            {"terms": terms, "probability": probability, "size": models.sum(axis=1)}
        )

    def model_probability(self, terms: Terms, estimator: Estimator = "rao_blackwell") -> Estimate:
        """The probability of the model with exactly these terms, with its error as `se`.

        The default estimator also scores a model that was never visited.
        """
        return self._visited.probability(model_mask(self._design, terms), estimator)

    @property
    def unsampled_mass(self) -> Estimate:
        """The probability of the models outside the kept draws, by the split estimator."""
        return self._visited.unsampled_mass

    def estimate_unsampled_mass(self, independent: "Posterior") -> Estimate:
        """`unsampled_mass` without bias, from a fit of the same model with another seed."""
        if not isinstance(independent, Posterior) or not _same(self._problem, independent._problem):
            raise InputError("independent must be a fit of the same data, terms and priors.")
        if independent._setup.seed == self._setup.seed:
            raise InputError("independent has the same seed, and so the same chains. Use another.")
        return self._visited.mass_outside(independent._draws)

    @property
    def coef(self) -> pd.DataFrame:
        """Coefficients averaged over models: `mean`, `sd`, and a 95% `lower` and `upper`."""
        return self.coef_interval()

    def coef_interval(self, level: float = 0.95) -> pd.DataFrame:
        """`coef` with another level for its equal-tailed intervals."""
        origin = np.zeros((1, len(self._design.columns)))
        unit = self._problem.data.scale[-1]  # keeps squares from overflowing
        bounds = np.quantile(self._coef_draws, _tails(level), axis=0)
        columns = {
            "mean": np.append(self._predictive.mean(origin), self._predictive.coef_mean),
            "sd": np.append(unit * np.std(self._coef_draws[:, 0] / unit), self._coef_sd),
            "lower": bounds[0],
            "upper": bounds[1],
        }
        return pd.DataFrame(columns, pd.Index([INTERCEPT, *self._design.columns], name="column"))

    def sample(self, n: int, seed: int = 0) -> Sample:
        """Joint draws of model, coefficients and σ. They repeat beyond `diagnostics.num_draws`."""
        rows = self._draws.pick(check_count("n", n, 1), check_count("seed", seed, 0, 2**64 - 1))
        return Sample(
            pd.DataFrame(self._draws.included[rows], columns=self._design.terms),
            pd.DataFrame(self._coef_draws[rows], columns=[INTERCEPT, *self._design.columns]),
            pd.Series(self._draws.sigma[rows], name="sigma"),
        )

    def predict(
        self, new: Any, estimator: Literal["average"] = "average", *, offset: Any = None
    ) -> Floats:
        """The posterior mean of the response at new rows, averaged over models.

        Args:
            new: A DataFrame, a dict or a CSV file's path; or an array of the predictors in order.
            offset: The new rows' offset, unless they hold the column that the fit named.
        """
        check_choice("estimator", estimator, ("average",))
        rows = read_new(self._design, new, offset)
        return self._predictive.mean(rows.X) + rows.offset

    def predict_interval(
        self,
        new: Any,
        level: float = 0.95,
        kind: Literal["observation", "mean"] = "observation",
        *,
        offset: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """`mean`, `lower` and `upper` for a new observation or for its mean.

        After a weighted fit, an observation needs its weight, given in the same way as `offset`.
        """
        check_choice("kind", kind, ("observation", "mean"))
        rows = read_new(self._design, new, offset, weights, noisy=kind == "observation")
        bounds = self._predictive.quantiles(rows.X, rows.noise_share, _tails(level))
        values = np.column_stack([self._predictive.mean(rows.X), bounds]) + rows.offset[:, None]
        return pd.DataFrame(values, rows.index, ["mean", "lower", "upper"])

    def log_score(
        self, new: Any, y: Any = None, *, offset: Any = None, weights: Any = None
    ) -> float:
        """The sum over new rows of the log predictive density. Higher is better.

        The responses are `y`, or are read from `new` as they were for the fit.
        """
        rows = read_new(self._design, new, offset, weights, y, noisy=True, scored=True)
        used = rows.complete
        if not used.any():
            raise InputError("new has no complete row to score.")
        response = (rows.y - rows.offset)[used]
        return float(
            self._predictive.log_density(rows.X[used], response, rows.noise_share[used]).sum()
        )

    @functools.cached_property
    def _visited(self) -> VisitedModels:
        return VisitedModels(self._draws, self._problem)

    @functools.cached_property
    def _coef_draws(self) -> Floats:
        """Draws of the intercept, which is the mean at zero, and of the coefficients."""
        origin = np.zeros((1, len(self._design.columns)))
        (intercept,) = next(self._predictive.simulate(origin, np.zeros(1)))
        return np.column_stack([intercept, self._draws.coef])

    def _by_term(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._design.terms, name="term"), name=name, copy=True)

    def _names(self, model: Any) -> tuple[str, ...]:
        return tuple(itertools.compress(self._design.terms, model))


def _tails(level: float) -> list[float]:
    level = check_positive("level", level, below=1)
    return [(1 - level) / 2, (1 + level) / 2]


def _same(first: Problem, second: Problem) -> bool:
    if (first.widths, type(first.mixture)) != (second.widths, type(second.mixture)):
        return False
    leaves, others = jax.tree.leaves(first), jax.tree.leaves(second)
    pairs = zip(leaves, others, strict=True)
    return len(leaves) == len(others) and all(np.allclose(a, b, rtol=1e-9) for a, b in pairs)
