"""Factors whose probability rests on which of their levels is the reference.

An independent slab is for each level's difference from that one, so it changes with the choice.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from bvsjax.checks.likelihood import MaximumLikelihood
from bvsjax.design.design import Design
from bvsjax.estimators.findings import Findings
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.search.modes import Search

_MOST_SWAY = 0.4
_MOST_FACTORS, _MOST_LEVELS, _TRIED, _MOST_NAMED = 64, 200, 3, 5


def swayed_factors(
    design: Design, findings: Findings, search: Search, model: Models, standardize: bool
) -> list[str]:
    """Warn of factors that their reference level sways, each beside the terms of `model`."""
    problem, likelihood, found = findings.problem, search.landscape, []
    assert isinstance(likelihood, MaximumLikelihood)
    if problem.slab.by_design or not problem.slab.point_mass:
        return []
    shares = problem.data.mean
    if design.adjusted is not None:
        fit = design.adjusted.projection
        shares = fit.totals @ fit.means / fit.totals.sum()
    for term, columns in _factors(design, findings):
        share = np.append(1 - shares[columns].sum(), shares[columns])
        variance = share * (1 - share) if standardize else np.ones_like(share)
        changes = _changes(likelihood, model, columns, share, variance)
        chances = special.expit(special.logit(findings.inclusion[term]) + changes)
        if np.ptp(chances) > _MOST_SWAY:
            reach = f"from {chances.min():.2f} to {chances.max():.2f}"
            found.append(f"{design.terms[term]!r} ({reach})")
    remedy = "Use prior=GPrior(), which does not depend on it"
    if not problem.law.linear:
        remedy = "Merge rare levels, or make a common one the reference with C(g, Treatment(level))"
    more = f" and {len(found) - _MOST_NAMED} more" * (len(found) > _MOST_NAMED)
    return [
        f"The choice of reference level decides the probability of {', '.join(found[:_MOST_NAMED])}"
        f"{more}, as the slab is for differences from that level. {remedy}."
    ] * bool(found)


def _factors(design: Design, findings: Findings) -> Iterator[tuple[int, Indices]]:
    """Yield the free factors with a dummy for each level but one, the most doubtful first."""
    widths = np.array(design.widths)
    terms = np.flatnonzero((widths > 1) & (widths < _MOST_LEVELS) & findings.problem.space.free)
    references = design.references if terms.size else {}
    for term in terms[np.argsort(np.abs(findings.inclusion[terms] - 0.5))][:_MOST_FACTORS]:
        if design.terms[term] in references:
            yield term, widths[:term].sum() + np.arange(widths[term])


def _changes(
    likelihood: MaximumLikelihood, model: Models, columns: Indices, share: Floats, variance: Floats
) -> Floats:
    """Return how the log evidence changes with a few likely references, the fit's own first."""
    problem, size = likelihood.problem, columns.size
    others = np.setdiff1d(np.flatnonzero(problem.to_columns(model)), columns)
    block = likelihood.matrix.block(np.concatenate([others, columns, [likelihood.matrix.size - 1]]))
    ridge = problem.precision / (1 if likelihood.known else problem.data.num_rows)
    if not problem.slab.scaled:
        ridge = ridge * likelihood.variance(likelihood.squares(model))
    ridge, count = np.maximum(ridge, 1e-12 * likelihood.matrix.diagonal[:-1]), others.size
    if count:
        lower = linalg.cholesky(block[:count, :count] + np.diag(ridge[others]), lower=True)
        seen = linalg.solve_triangular(lower, block[:count, count:], lower=True)
        block = block[count:, count:] - seen.T @ seen
    gram, cross = block[:-1, :-1], block[-1, :-1]
    scale = problem.data.scale[columns] / problem.data.scale[columns[0]]
    precision = variance * ridge[columns[0]] / variance[1]
    effects = np.append(0, np.linalg.solve(gram + np.diag(ridge[columns]), cross) / scale)
    ends = [np.argsort(key)[[*range(_TRIED), *range(-_TRIED, 0)]] for key in (share, effects)]
    levels, values = np.vstack([np.zeros(size), np.diag(1 / scale)]), []
    for reference in np.unique([0, *np.ravel(ends)]):
        differences = levels - levels[reference]
        whole = gram + differences.T * precision @ differences
        left = block[-1, -1] - cross @ np.linalg.solve(whole, cross)
        volume = np.log(precision[reference]) + np.linalg.slogdet(whole)[1]
        values.append(likelihood.height(left) - volume / 2)
    return np.array(values) - values[0]
