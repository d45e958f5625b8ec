"""The numbers behind the plots that need more than a member of `Posterior`."""

import numpy as np
from scipy import special

from bvsjax.estimators.findings import Findings
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.prediction.model_average import ModelMixture
from bvsjax.prediction.predictive import FamilyPredictive
from bvsjax.runtime.chains.replicates import Replicates
from bvsjax.runtime.chains.run import Run

MOST_TRACES = 16


def replicates_of(run: Run) -> Replicates:
    found = run._assessment
    size = sum(part.mean.size for part in (found.inclusion, found.coef) if part)
    return Replicates.of(run.num_chains, size)


def running_sizes(run: Run) -> tuple[Floats, Floats]:
    """Return some steps, and by (step, superchain) the mean size of the models kept up to each."""
    draws = run.draws
    size = draws["models" if "models" in draws else "included"].sum(axis=2)
    size = size.mean(axis=2) if "models" in draws else size
    group = replicates_of(run).superchains(np.arange(run.num_chains))
    members = (group[:, None] == np.unique(group)[:MOST_TRACES]).astype(float)
    weights = np.cumsum(draws["weight"] @ members, axis=0)
    means = np.cumsum((draws["weight"] * size) @ members, axis=0) / np.maximum(weights, 1e-300)
    return np.linspace(0, run.num_samples, len(means) + 1)[1:], means


def leading_columns(findings: Findings, count: int) -> Indices:
    """Choose columns of probable terms, with each term's strongest before any term's second."""
    problem, effect = findings.problem, np.abs(findings.coef_mean / findings.problem.coef_unit)
    chance, rank = problem.to_columns(findings.inclusion), np.empty(effect.size, int)
    starts = problem.to_columns(np.cumsum(problem.widths) - problem.widths)
    rank[np.lexsort((-effect, problem.term_of_column))] = np.arange(effect.size) - starts
    chosen = np.lexsort((-effect, -chance.round(2) / (1 + rank)))[:count]
    return chosen[np.lexsort((chosen, -chance[chosen]))]


def coefficients(findings: Findings, columns: Indices, standardize: bool) -> tuple[Floats, Floats]:
    """Return draws of some columns' coefficients, and the chance that each is zero."""
    problem, data, draws = findings.problem, findings.problem.data, findings.predictive.draws
    drawn, values = np.isin(columns, draws.columns), np.zeros((len(draws), len(columns)))
    values[:, drawn] = draws.coef[:, np.searchsorted(draws.columns, columns[drawn])]
    if standardize:
        values *= data.scale[columns] * np.sqrt(data.num_rows / data.total_weight)
        values *= 1 if problem.flat is None else problem.flat.spread[columns]
    return values, (1 - problem.to_columns(findings.inclusion)[columns]) * problem.slab.point_mass


def pairs(findings: Findings, terms: Indices) -> Floats:
    """Return the probability of both of two terms, but above the diagonal their correlation."""
    models, weights = findings.weighted()
    marks = models[:, terms].astype(float)
    each = np.diagonal(both := marks.T * weights @ marks)
    # A term that is nearly always in, or out, has no correlation worth showing.
    spread = np.sqrt(np.maximum(each * (1 - each), 1e-3))
    correlation = (both - np.outer(each, each)) / np.outer(spread, spread)
    return np.where(np.tri(len(terms), dtype=bool), both, correlation)


def signs(findings: Findings, models: Models) -> np.ndarray:
    """Code each (model, term): 0 if it is out, 1 if positive, 2 if negative, 3 if it is wide."""
    problem, means = findings.problem, []
    for model in models:
        mean = findings.coef_mean.copy()
        if problem.conjugate:
            mean = ModelMixture(findings.conjugate, model[None], np.ones(1)).coef_mean
        elif (own := np.all((draws := findings.predictive.draws).included == model, axis=1)).any():
            mean[draws.columns] = draws.coef[own].mean(axis=0)
        means.append(mean[np.cumsum(problem.widths) - 1])
    return models * np.where(np.array(problem.widths) > 1, 3, 1 + (np.array(means) < 0))


def residuals(findings: Findings, rows: Rows, flat: Floats | None = None) -> tuple[Floats, Floats]:
    """Return fitted values and residuals, which outside the Gaussian family are quantile ones.

    Those are standard normal under the model, and are randomised for a discrete or censored
    response (Dunn and Smyth 1996).
    """
    predictive = findings.predictive
    fitted = predictive.linear(rows.X) + rows.offset
    if not isinstance(predictive, FamilyPredictive):
        return fitted, (rows.y - fitted) * np.sqrt(rows.weights / rows.weights.mean())
    if flat is not None and predictive.draws.flat is not None:
        fitted += flat @ predictive.draws.flat.mean(axis=0)
    family, dispersion = predictive.family, np.median(predictive.draws.sigma**2, keepdims=True)
    if family.intercept:
        law, *arguments = family.distribution(fitted, rows.extra, dispersion)
        low, high = law.cdf(rows.y - family.discrete, *arguments), law.cdf(rows.y, *arguments)
    else:
        hazard = rows.risk_sets().expected(fitted, rows.weights)
        low = high = -np.expm1(-hazard / rows.weights)
    high = np.where(rows.extra == 0, high, 1) if family.extra == "censored" else high
    level = low + (high - low) * np.random.default_rng(0).random(len(low))
    return fitted, special.ndtri(np.clip(level, 1e-15, 1 - 1e-15))
