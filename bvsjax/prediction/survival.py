"""Survival curves under a Cox model, averaged over the models and over the baseline hazard.

Given the coefficients, the cumulative baseline hazard rises at each event by a gamma variate over
Efron's sum for its risk set. That is its posterior under a vanishing gamma-process prior, and its
mean is the usual estimate. That hazard cannot rise between events, however few rows were watched,
so an interval's lower end allows for one more event among those still at risk. Without covariates
or censoring the ends are then nearly Clopper and Pearson's.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bvsjax.design.new_rows import NewRows
from bvsjax.model.problem import Problem
from bvsjax.model.risk import Risk
from bvsjax.numerics.arrays import Floats
from bvsjax.prediction.draws import Draws
from bvsjax.prediction.predictive import Predictive

_LEAST_DRAWS, _MOST_DRAWS, _BUDGET, _CHUNK = 512, 4096, 2**26, 2**20


def curves(
    problem: Problem, predictive: Predictive, new: NewRows, times: Floats, levels: list[float]
) -> Floats:
    """Return by (row, time) the mean chance of surviving past it, and its interval's ends."""
    risk, rows, rng = problem.observed.risk, problem.observed, np.random.default_rng(0)
    most = int(np.clip(_BUDGET // len(rows.y), _LEAST_DRAWS, _MOST_DRAWS))
    draws = predictive.draws.thinned(most)
    effects = predictive._replace(draws=draws).effects
    wanted, which = np.unique(np.nan_to_num(new.strata), return_inverse=True)
    order, strata = np.argsort(risk.place), rows.stratum
    # The places of the latest row that is not after each time, and the earliest not before it.
    places, watched = np.zeros((2, wanted.size, times.size), np.intp)
    for number, stratum in enumerate(wanted):
        own = order[strata[order] == stratum]
        places[number] = np.append(risk.place[own], 0)[np.searchsorted(-rows.y[own], -times)]
        reached = np.searchsorted(-rows.y[own], -times, "right")
        watched[number] = np.append(0, risk.place[own])[reached]

    baseline = []
    for eta in fitted_etas(problem, draws):
        top = eta.max(axis=1, keepdims=True)
        scores = rows.row_weights * np.exp(eta - top)
        jumps = rng.gamma(risk.weight + 0 * eta) / risk.at_risk(scores)
        hazard = risk.totals(jumps, backward=True)[:, places]
        with np.errstate(divide="ignore", over="ignore"):
            unseen = rng.exponential(size=(len(eta), 1, 1)) / risk.totals(scores)[:, watched]
            greater = hazard + np.where(times > 0, unseen, 0)
            baseline.append(np.log([hazard, greater]) - top[..., None])
    logs, result = np.concatenate(baseline, axis=1), np.full((len(new.X), times.size, 3), np.nan)
    for row in np.flatnonzero(new.complete):
        eta = effects(new.take(slice(row, row + 1)))[0] + new.offset[row]
        chance, lesser = np.exp(-np.exp(np.minimum(logs[:, :, which[row]] + eta[:, None], 700)))
        ends = np.quantile(lesser, levels[0], axis=0), np.quantile(chance, levels[1], axis=0)
        result[row] = np.column_stack([chance.mean(axis=0), *ends])
    return result


def log_partial(predictive: Predictive, new: NewRows) -> float:
    """Return the log of the posterior mean of the new rows' own partial likelihood."""
    weights, draws = 1 / new.noise_share, predictive.draws.thinned(_MOST_DRAWS)
    risk = Risk.of(new.y, new.extra == 0, new.strata.astype(np.intp), weights)
    chunks = draws.split(_CHUNK // len(weights))
    parts = (predictive._replace(draws=some) for some in chunks)
    logs = [risk.log_likelihood(part.effects(new).T + new.offset, weights) for part in parts]
    return float(special.logsumexp(np.concatenate(logs)) - np.log(len(draws)))


def fitted_etas(problem: Problem, draws: Draws) -> Iterator[Floats]:
    """Yield η at the fit's own rows, with their offset, by (draw, row) in chunks of draws."""
    rows, holes = problem.observed, problem.holes
    cells = np.zeros((0, 0)) if holes is None or holes.drawn is None else holes.drawn
    # Each draw goes with one of the imputations that were kept.
    length = min(_CHUNK // len(rows.y), len(draws) // max(len(cells), 1))
    for number, some in enumerate(draws.split(length)):
        X = holes.filled(rows.X, cells[number % len(cells)]) if holes and len(cells) else rows.X
        eta = (X @ (some.coef / problem.coef_unit).T).T + rows.offset
        yield eta if problem.flat is None else eta + some.flat @ problem.flat.basis.T
