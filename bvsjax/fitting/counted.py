"""Make a task of data as scikit-learn means them, where `fit` would read them in another way."""

import numpy as np

from bvsjax.errors import InputError
from bvsjax.fitting.options import Options
from bvsjax.fitting.task import Task
from bvsjax.model import sufficient
from bvsjax.model.prior import stated as priors


def counted_task(X: object, y: object, options: Options) -> Task:
    """Let a weight count its row that many times, and let a feature be a copy of the response.

    Outside the Gaussian family `fit` does both already.
    """
    design, cases, notes = options.build(X, y)
    model, rows, data = options.specify(design), cases.rows, None
    weighted, imputed = options.weights is not None, design.imputed is not None
    if design.family.linear and weighted:
        _check_counts(rows.weights.sum(), options.prior, imputed)
    if design.family.linear and not imputed:
        data = sufficient.summarise(rows.X, rows.y, rows.weights, design.labels, copies=True)
    if data and weighted:
        times = data.total_weight / data.num_rows
        bordered = None if data.bordered is None else data.bordered * times
        scale = data.scale / np.sqrt(times)
        data = data._replace(bordered=bordered, scale=scale, num_rows=data.total_weight)
    return Task(model, cases, model.problem(cases, options.seed, data), notes)


def _check_counts(total: float, prior: priors.CoefficientPrior, imputed: bool) -> None:
    """Refuse weights that sufficient statistics cannot stand for."""
    if total < sufficient.LEAST_ROWS:
        raise InputError(
            f"sample_weight counts rows, and sums to {total:.3g}, where at least "
            f"{sufficient.LEAST_ROWS} are needed. Scale it to sum to the number of observations."
        )
    if imputed or isinstance(prior, priors.FixedNormal | priors.ExpectedPosterior):
        cause = "missing='impute'" if imputed else type(prior).__name__
        raise InputError(
            f"{cause} needs a row for each observation, so sample_weight must hold whole numbers "
            "that are small enough for the rows to be repeated."
        )
