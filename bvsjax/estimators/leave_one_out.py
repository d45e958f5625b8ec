"""The leave-one-out log score (Fouskakis and Ntzoufras 2013, §6.1), without refitting.

Leaving a row out changes a model's matrix by rank one. So its leverage and residual give both the
model's evidence without the row, which reweights the posterior, and its prediction of the row.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from bvsjax.estimators.expected_posterior import ExpectedFindings
from bvsjax.estimators.findings import Findings
from bvsjax.estimators.model_lists import BATCHES, Parts, is_among
from bvsjax.evidence.bayes_factor import Evidence
from bvsjax.evidence.conjugate import Conjugate, Fits
from bvsjax.evidence.expected_posterior import Expected
from bvsjax.model.prior.zellner import zellner_of
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats, Indices, log_total, spans
from bvsjax.prediction.draws import Estimate
from bvsjax.prediction.model_average import fitted_values, log_student
from bvsjax.prediction.reach import MOST_MISSED

_EPS = float(np.finfo(float).eps)
# About so many densities are evaluated in all, and so many at once.
_BUDGET, _CHUNK_ELEMENTS, _CHUNK_ROWS = 2**28, 2**17, 128
_LEAST_PARTS, _MOST_PARTS = 2**10, 2**16
_NODES_OF_G, _MOST_MARKS = 128, 2**26

# This yields pairs' positions, and by (pair, row) their change in log evidence and log density.
_Changes = Iterator[tuple[Indices, Floats, Floats]]


class Scores(NamedTuple):
    total: Estimate
    by_row: Floats
    by_sample: Floats
    shaky: Indices  # rows whose reweighting rests on one batch of draws, or on models not drawn


def score(findings: Findings, rows: Rows, floors: Floats) -> Scores:
    """Return each row's log predictive density given the others.

    `floors` are the leverages of the flat columns alone.
    """
    conjugate, data = findings.conjugate, findings.problem.data
    nodes, count = (1 if conjugate.evidence.splines is None else _NODES_OF_G), 1
    if isinstance(findings, ExpectedFindings):
        nodes, count = len(findings.expected.rule.share), findings.expected.num_samples
    cost = len(rows.y) * (nodes + findings.inclusion.sum() ** 2 / 8)
    parts = findings.parts(int(np.clip(_BUDGET / cost, _LEAST_PARTS, _MOST_PARTS)))
    batch, pair = np.nonzero(parts.weights)
    places, shape = (batch * count + parts.samples[pair], pair), (1 + BATCHES, count)
    entries = parts.weights[batch, pair], places
    gather = scipy.sparse.csc_array(entries, (np.prod(shape), pair.max() + 1))

    rivals, log_chances = _rivals(findings, parts)
    by_row, by_sample, without, shaky = [], np.zeros(count), np.zeros(BATCHES), []
    for some in spans(len(rows.y), _CHUNK_ROWS):
        X, y, offset, weights, floor = (part[some] for part in (*rows[:4], floors))
        x = (X - data.mean[:-1]) * conjugate.coef_unit / conjugate.noise_unit
        y = (y - offset - data.mean[-1]) / conjugate.noise_unit
        if isinstance(findings, ExpectedFindings):
            changes = _of_expected(findings.expected, parts, x, y, weights, floor)
        else:
            changes = _of_conjugate(conjugate, parts, x, y, weights, floor)
        sums = np.full((2, gather.shape[0], len(y)), -np.inf)
        for pairs, change, density in changes:
            for total, logs in zip(sums, (change + density, change), strict=True):
                top = np.maximum(logs.max(axis=0), -1e29)
                with np.errstate(divide="ignore"):
                    np.logaddexp(total, top + np.log(gather[:, pairs] @ np.exp(logs - top)), total)
        sums = np.moveaxis(sums.reshape(2, *shape, -1), 1, 0)
        missed = np.full(len(y), -np.inf)
        if len(rivals.models):
            for pairs, change, _ in _of_conjugate(conjugate, rivals, x, y, weights, floor):
                missed = np.logaddexp(missed, log_total(change + log_chances[pairs, None]))
        with np.errstate(invalid="ignore"):  # a sample that no part holds
            each = np.subtract(*log_total(sums))
            whole = np.exp(sums[1:, 1] - log_total(sums[:, 1]))
            heaviest = np.nan_to_num(whole).mean(axis=1).max(axis=0)
            unreached = special.expit(missed - log_total(sums[:, 1])[0]) > MOST_MISSED
            shaky.append((heaviest > 0.5) | np.isnan(each).all(axis=0) | unreached)
            by_row.append(_average(each))
            by_sample += each.sum(axis=1)
            sums[1:] += np.log(BATCHES / (BATCHES - 1))
            for left in range(BATCHES):
                others = log_total(np.delete(sums, 1 + left, 0))
                without[left] += _average(np.subtract(*others)).sum()

    unit, exact = np.log(conjugate.noise_unit), not parts.weights[1:].any()
    values = np.concatenate(by_row) - unit
    finite = np.isfinite(without).all()
    se = 0 if exact else np.sqrt(BATCHES - 1) * without.std() if finite else np.inf
    doubtful = np.flatnonzero(np.concatenate(shaky))
    return Scores(Estimate(values.sum(), se), values, by_sample - unit * len(values), doubtful)


def _rivals(findings: Findings, parts: Parts) -> tuple[Parts, Floats]:
    """List the best model's neighbours that are too improbable to be drawn, with their log chances.

    One row may be all that rules such a model out, and no reweighting of `parts` would show it.
    """
    if isinstance(findings, ExpectedFindings):
        return parts._replace(models=parts.models[:0]), np.zeros(0)
    best, chance = findings.top(1, "rao_blackwell")
    terms = np.flatnonzero(findings.problem.space.free)
    terms = terms[np.argsort(~best[0, terms], kind="stable")][: _MOST_MARKS // best.size]
    models = best ^ (terms[:, None] == np.arange(best.size))
    odds = findings.conjugate.log_posterior(np.vstack([best, models]))
    logs = odds[1:] - odds[0] + np.log(chance[0])
    rare = ~is_among(models, parts.models) & (logs > -np.inf) & (logs < -np.log(_LEAST_PARTS))
    return parts._replace(models=models[rare]), logs[rare]


def _average(logs: Floats) -> Floats:
    """Return the log of the mean density over the samples that have one."""
    known = ~np.isnan(logs)
    return log_total(np.where(known, logs, -np.inf)) - np.log(np.maximum(known.sum(axis=0), 1))


def _under_ridge(
    residual: Floats, leverage: Floats, weights: Floats, rate: Floats, power: float
) -> Floats:
    """Return a row's log density given the others, with the prior held. `leverage` is over σ²."""
    spare = np.maximum(1 - weights * leverage, _EPS)
    rate = np.maximum(rate - weights * residual**2 / spare, _EPS)
    return log_student(residual / spare, rate / (weights * spare), 2 * power - 1)


def _of_expected(
    expected: Expected, parts: Parts, x: Floats, y: Floats, weights: Floats, floor: Floats
) -> _Changes:
    batches = expected.project(parts.models, parts.samples, x)
    for pairs, posterior, rate, fitted, leverage in batches:
        logs = _under_ridge(y - fitted, floor + leverage, weights, rate[..., None], expected.power)
        change = log_total(np.moveaxis(posterior[..., None] - logs, 1, 0))
        yield pairs, change, -change


def _of_conjugate(
    conjugate: Conjugate, parts: Parts, x: Floats, y: Floats, weights: Floats, floor: Floats
) -> _Changes:
    problem, (onto, shared) = conjugate.problem, conjugate.project(x)
    fewer = conjugate.evidence
    if not fewer.ridged:
        data = problem.data._replace(num_rows=problem.data.num_rows - 1)
        slab = zellner_of(problem.slab)
        slab = slab._replace(parameter=slab.parameter - slab.counts_rows)
        fewer = Evidence.of(problem._replace(data=data, slab=slab))
    for pairs, fits in conjugate.fit_models(parts.models):
        fitted, leverage = (part.T for part in fitted_values(fits, onto, shared))
        if fewer.ridged:
            rate = fits.remainder[:, None]
            density = _under_ridge(y - fitted, floor + leverage, weights, rate, fewer.power)
            yield pairs, -density, density
            continue
        fewer = fewer.covering(fits.size.max())
        change, density = _under_g(fewer, fits, y, y - fitted, floor, leverage, weights)
        yield pairs, change - conjugate.judge(fits).score[:, None], density


def _under_g(
    evidence: Evidence,
    fits: Fits,
    y: Floats,
    residual: Floats,
    floor: Floats,
    leverage: Floats,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """Return the log Bayes factor and the log density of a g-prior fitted to the other rows."""
    alone, spare = 1 - weights * floor, 1 - weights * (floor + leverage)
    regular, spare = spare > evidence.least_pivot(float), np.maximum(spare, _EPS)
    total = np.maximum(1 - weights * y**2 / alone, _EPS)
    remainder = np.clip((fits.remainder[:, None] - weights * residual**2 / spare) / total, _EPS, 1)
    size = np.broadcast_to(fits.size[:, None], remainder.shape)
    factor = np.where(regular, evidence.judge(remainder, size).score, -np.inf)
    sizes, density = np.minimum(fits.size, evidence.most_columns), np.empty_like(factor)
    length = max(_CHUNK_ELEMENTS // len(y) // (1 if evidence.splines is None else _NODES_OF_G), 1)
    for count in np.unique(sizes):
        alike = np.flatnonzero(sizes == count)
        for some in np.array_split(alike, -(-alike.size // length)):
            rest, mass = np.full((1, 1, 1), evidence.complement), np.zeros((1, 1, 1))
            if evidence.splines is not None:
                likely = np.where(regular[some], remainder[some], remainder[some].max())
                rest, mass = evidence.splines.support(likely, int(count))
                mass = mass + count / 2 * np.log(rest)
            rate = rest + (1 - rest) * remainder[some]
            logs = special.log_softmax(mass - evidence.power * np.log(rate), axis=0)
            gap = rest * (y / alone) + (1 - rest) * (residual[some] / spare[some])
            width = total / weights * rate * (rest / alone + (1 - rest) / spare[some])
            freedom = evidence.freedom + 2 - evidence.spent * count
            density[some] = log_total(logs + log_student(gap, width, freedom))
    return factor, density
