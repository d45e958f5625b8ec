"""Leave-one-out scores by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017).

Dividing the posterior by one row's likelihood gives the posterior without that row.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.errors import InputError
from bvsjax.model.problem import Problem
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats, Marks, Models, spans
from bvsjax.numerics.weights import pareto_smooth
from bvsjax.prediction import reach
from bvsjax.prediction.draws import Draws, Estimate
from bvsjax.prediction.survival import fitted_etas

_LEAST_DRAWS, _MOST_DRAWS, _BUDGET, _CHUNK, _BATCHES = 1024, 16384, 2**26, 2**18, 32
# Pairs of a row and an event, each of which costs a logarithm for every draw.
_MOST_PAIRS = 2**23
_Chunks = Iterator[tuple[Floats, Floats]]


class Smoothed(NamedTuple):
    total: Estimate
    by_row: Floats
    pareto_k: Floats
    unreached: Marks  # marks the rows without which the posterior would go where no draw is


def score(problem: Problem, draws: Draws, rows: Rows, flat: Floats, model: Models) -> Smoothed:
    """Score each row. `flat` is the rows' `flat_part`, and `model` is a probable one."""
    separable = problem.law.separable
    pairs = len(rows.y) * (1 if separable else np.sum(rows.extra == 0))
    if not separable and pairs > _MOST_PAIRS:
        raise InputError(
            f"In the Cox family leave_one_out takes at most {_MOST_PAIRS:,} rows times events. "
            "Hold some rows out of the fit, and use log_score."
        )
    draws = draws.thinned(int(np.clip(_BUDGET // pairs, _LEAST_DRAWS, _MOST_DRAWS)))
    by_row, shapes, influence = [], [], np.zeros(len(draws))
    chunks = _of_rows(problem, draws, rows, flat) if separable else _of_cox(problem, draws)
    for logs, power in chunks:
        smoothed, shape = pareto_smooth(-power[:, None] * logs)
        smoothed = special.log_softmax(smoothed, axis=1)
        density = special.logsumexp(smoothed + logs, axis=1)
        influence += power @ (np.exp(smoothed + logs - density[:, None]) - np.exp(smoothed))
        by_row.append(power * density)
        shapes.append(shape)
    # Neighbouring draws may be from one chain.
    batches = np.array([part.sum() for part in np.array_split(influence, _BATCHES)])
    values = np.concatenate(by_row)
    unreached = reach.missed(problem, draws, rows, flat, model) > reach.MOST_MISSED
    total = Estimate(values.sum(), np.sqrt(batches @ batches))
    return Smoothed(total, values, np.concatenate(shapes), unreached)


def _of_rows(problem: Problem, draws: Draws, rows: Rows, flat: Floats) -> _Chunks:
    """Yield log densities by (row, draw), and the power of each in the likelihood."""
    family, data = problem.law, problem.data
    for some in spans(len(rows.y), _CHUNK // len(draws)):
        X, y, offset, weights, extra = rows.take(some)[:5]
        eta = (X - data.mean[:-1])[:, draws.columns] @ draws.coef.T + offset[:, None]
        if family.linear:  # whose flat coefficients are integrated out, given the other rows
            spare = (1 - weights * (flat[some].sum(axis=1) + 1 / data.total_weight))[:, None]
            gap, variance = y[:, None] - data.mean[-1] - eta, draws.sigma**2 / weights[:, None]
            logs = -(gap**2 / (spare * variance) + np.log(2 * np.pi * variance / spare)) / 2
            yield logs, 1 + 0 * y
            continue
        assert draws.level is not None
        eta += draws.level + (0 if draws.flat is None else flat[some] @ draws.flat.T)
        logs = family.log_density(eta, y[:, None], extra[:, None], draws.sigma**2)
        yield np.maximum(logs, -1e300), weights


def _of_cox(problem: Problem, draws: Draws) -> _Chunks:
    """Yield the partial likelihood's loss with each row (Verweij and van Houwelingen 1993)."""
    risk, rows, weights = problem.observed.risk, problem.observed, problem.observed.row_weights
    eta, event, strata = np.vstack(list(fitted_etas(problem, draws))), rows.extra == 0, rows.stratum
    eta -= eta.max(axis=1, keepdims=True)
    scores = weights * np.exp(eta)
    sums, totals = risk.at_risk(scores).T.copy(), risk.totals(scores)
    for row, score in enumerate(scores.T):
        alike = event & (strata == strata[row])
        tied = alike & (rows.y == rows.y[row]) & event[row]
        seen = alike & (rows.y <= rows.y[row]) & ~tied
        logs = risk.weight[seen] @ np.log(np.maximum(1 - score / sums[seen], 1e-16))
        if event[row]:
            logs += weights[row] * eta[:, row] - risk.weight[tied] @ np.log(sums[tied])
        if (others := int(tied.sum()) - 1) > 0:
            rest, whole = totals[:, int(risk.before[row])], totals[:, int(risk.through[row])]
            left = np.maximum(whole - rest - score, 1e-16 * whole)
            fewer = rest + (1 - np.arange(others)[:, None] / others) * left
            logs += (weights[tied].sum() - weights[row]) * np.log(fewer).mean(axis=0)
        yield logs[None], np.ones(1)
