"""Predictions of a result, labelled and on the data's scale."""

from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvsjax import errors
from bvsjax.design.design import MOST_KEPT_VALUES, Cases, Design
from bvsjax.design.new_rows import NewRows, flat_part
from bvsjax.errors import ConvergenceWarning, InputError, listed
from bvsjax.estimators import clusters, leave_one_out
from bvsjax.estimators.findings import Findings
from bvsjax.model.sufficient import LEAST_ROWS, as_floats
from bvsjax.numerics.arrays import Floats
from bvsjax.numerics.weights import MOST_SHAPE
from bvsjax.prediction import left_out, survival
from bvsjax.prediction.draws import Estimate
from bvsjax.prediction.filling import Filling
from bvsjax.prediction.predictive import Predictive

Predictor = Literal["average", "top", "median", "clusters"]
Scale = Literal["response", "link"]
Unseen = Literal["raise", "missing"]
NUM_CLUSTERS, MOST_CLUSTERS = 4, 256


class Sample(NamedTuple):
    """Joint posterior draws, one a row."""

    included: pd.DataFrame
    coef: pd.DataFrame
    sigma: pd.Series


class _LeftOutFields(NamedTuple):
    score: Estimate
    by_row: pd.Series
    by_sample: pd.Series | None  # under `ExpectedPosterior`, the score of each training sample


class LeftOut(_LeftOutFields):
    """The leave-one-out log score, with its Monte Carlo error as `score.se`."""

    # Where the scores come from importance sampling, each row's diagnostic. Above 0.7 it is bad.
    pareto_k: pd.Series | None = None


class Predictions:
    """This keeps the predictive distribution of each estimator that has been asked for."""

    def __init__(self, design: Design, cases: Cases, findings: Findings) -> None:
        self._design, self._cases, self._found = design, cases, findings
        self._given: dict[tuple[str, int], Predictive] = {}
        self._filling = design.incomplete and Filling(findings.problem, design, cases.rows)

    def by(self, estimator: Predictor, num_clusters: int) -> Predictive:
        errors.check_choice("estimator", estimator, get_args(Predictor))
        errors.check_count("num_clusters", num_clusters, 1, MOST_CLUSTERS)
        found, key = self._found, (estimator, num_clusters)
        if estimator != "average" and key not in self._given:
            models, weights = (found.inclusion > 0.5)[None], np.ones(1)
            if estimator == "top":
                models = found.top(1, "rao_blackwell")[0]
            elif estimator == "clusters":
                models, weights = clusters.cluster(*found.weighted(), num_clusters)
            self._given[key] = found.given(models, weights)
        predictive = found.predictive if estimator == "average" else self._given[key]
        return predictive._replace(filling=self._filling) if self._filling else predictive

    def left_out(self) -> LeftOut:
        problem, cases = self._found.problem, self._cases
        if problem.holes is not None:
            raise InputError(
                "leave_one_out does not take imputed rows. Hold some rows out, and use log_score."
            )
        if not LEAST_ROWS < problem.data.num_rows == len(cases.labels):
            raise InputError(
                f"leave_one_out needs more than {LEAST_ROWS} rows, and at most "
                f"{MOST_KEPT_VALUES:,} values in all. Hold some rows out, and use log_score."
            )
        flat = flat_part(self._design, cases.covariates, len(cases.labels))
        floor = (flat.sum(axis=1) + 1 / problem.data.total_weight) * (problem.law.linear)
        if (alone := cases.rows.weights * floor > 1 - 1e-9).any() and problem.flat:
            raise InputError(
                f"The rows {listed(cases.labels[alone].tolist())} each have a coefficient of "
                "adjust to themselves, so the others cannot predict them. Leave them out."
            )
        if problem.evidence not in ("conjugate", "expected"):
            return self._smoothed(cases, flat)
        scores = leave_one_out.score(self._found, cases.rows, floor)
        if scores.shaky.size:
            message = (
                f"Leaving out the rows {listed(cases.labels[scores.shaky].tolist())} favours "
                "models that were seldom drawn, so their scores are uncertain. Refit without each."
            )
            errors.warn([message], ConvergenceWarning)
        by_sample = pd.Series(scores.by_sample, name="log_score").rename_axis("sample")
        by_row = pd.Series(scores.by_row, cases.labels, name="log_score")
        return LeftOut(scores.total, by_row, None if problem.conjugate else by_sample)

    def survival(
        self, rows: NewRows, times: ArrayLike, level: float, predictive: Predictive
    ) -> pd.DataFrame:
        grid = as_floats("times", np.atleast_1d(times), 1)
        if not (grid.size and np.all(grid >= 0)):
            raise InputError("times must hold one or more numbers, each of them 0 or more.")
        values = survival.curves(self._found.problem, predictive, rows, grid, tails(level))
        pairs = [rows.index.to_flat_index(), grid]
        index = pd.MultiIndex.from_product(pairs, names=["row", "time"])
        return pd.DataFrame(values.reshape(-1, 3), index, ["mean", "lower", "upper"])

    def _smoothed(self, cases: Cases, flat: Floats) -> LeftOut:
        problem, draws = self._found.problem, self._found.predictive.draws
        model = self._found.top(1, "rao_blackwell")[0][0]
        found = left_out.score(problem, draws, cases.rows, flat, model)
        heavy = found.pareto_k > MOST_SHAPE
        for marks, fault in (
            (heavy, f"have a Pareto k above {MOST_SHAPE}"),
            (found.unreached & ~heavy, "each move the coefficients too far to reweight"),
        ):
            if marks.any():
                message = (
                    f"The rows {listed(cases.labels[marks].tolist())} {fault}, so their scores are "
                    "likely too high. Check them for mistakes, and refit without each."
                )
                errors.warn([message], ConvergenceWarning)
        result = LeftOut(found.total, pd.Series(found.by_row, cases.labels, name="log_score"), None)
        result.pareto_k = pd.Series(found.pareto_k, cases.labels, name="pareto_k")
        return result


def is_link(scale: Scale) -> bool:
    errors.check_choice("scale", scale, get_args(Scale))
    return scale == "link"


def tails(level: float) -> list[float]:
    level = errors.check_positive("level", level, below=1)
    return [(1 - level) / 2, (1 + level) / 2]
