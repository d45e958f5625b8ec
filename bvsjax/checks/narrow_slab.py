"""A slab that is too narrow for the data, and so forces real effects into the noise.

For a close fit it can leave two accounts of the data: large coefficients with little noise, or
small ones with much. The valley between them can be too deep for a method to cross.
"""

import numpy as np
from scipy import linalg, special

from bvsjax.estimators.findings import Findings
from bvsjax.evidence import laplace
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Models

# A second mode needs a coefficient that would be this many of the slab's deviations from its mean.
_CONFLICT, _WIDENING = 3.0, 1e-8
_LEAST_MASS, _MARGIN, _MOST_WORK = 0.01, 0.3, 2**27
# Warn when the slab alone inflates the noise deviation by this factor.
_MOST_INFLATION = 1.5
_MOST_LEAST_SQUARES_COLUMNS = 1000


def narrow_slab(problem: Problem, prior: str, median_model: Models, standardize: bool) -> list[str]:
    """Warn if the slab, which `prior` names, is far too narrow.

    The slab scales with σ, so coefficients far outside it are explained by inflating σ. That is
    measured against least squares, on the median model and, in case the slab has hidden the
    effects altogether, on every column.
    """
    slab = problem.slab
    inflates = problem.law.linear and slab.scaled and slab.point_mass and not slab.by_design
    if not (inflates and slab.light_tailed):
        return []
    for terms in (median_model, problem.space.log_odds > -np.inf):
        inflation, width = _inflation(problem, problem.to_columns(terms))
        if inflation > _MOST_INFLATION:
            spread = 1 if problem.flat is None else problem.flat.spread[:-1] ** 2
            wider = np.median(slab.precision / spread) / width**2
            advice = f"prior=Cauchy(), which adapts, or prior=Normal({wider:.1g})"
            if not standardize:
                advice = "standardize=True with prior=Cauchy()"
            return [
                f"The prior {prior} is far too narrow for these data: it inflates the noise "
                f"deviation about {inflation:,.1f} times over least squares, which widens "
                f"intervals and blurs the selection. Use {advice}."
            ]
    return []


def _inflation(problem: Problem, mask: Models) -> tuple[float, float]:
    """Return σ under the slab over least squares' σ, and the effects' size in slab widths.

    Both are 1 where there is no evidence either way.
    """
    num_rows, spare = problem.data.num_rows, problem.freedom
    if not 0 < mask.sum() <= min(spare - 2, _MOST_LEAST_SQUARES_COLUMNS):
        return 1, 1
    block = num_rows * problem.correlations.block(np.flatnonzero([*mask, True]))
    gram, cross, total = block[:-1, :-1], block[-1, :-1], block[-1, -1]
    precision = problem.precision[mask]
    coef, _, rank, _ = linalg.lstsq(gram, cross, cond=1e-12, lapack_driver="gelsy")
    freedom = spare - rank
    squares = max(total - cross @ coef, np.finfo(float).eps * total)
    if not problem.slab.heavy:
        ridge = np.diag(np.maximum(precision, 1e-12 * num_rows))
        inflated = (total - cross @ np.linalg.solve(gram + ridge, cross)) / spare
    else:
        # The mode of σ, with the penalty Σ|β|/σ taken at the least-squares coefficients.
        pull = np.sqrt(precision) @ np.abs(coef) / (2 * spare)
        inflated = (pull + np.sqrt(pull**2 + squares / spare)) ** 2
        inflated = min(inflated, total / spare)
    # With few residual degrees of freedom, least squares can fit well by luck.
    if inflated <= squares / special.chdtri(freedom, 0.99):
        return 1, 1
    variance = squares / freedom
    return np.sqrt(inflated / variance), np.sqrt(np.mean(precision * coef**2) / variance)


@np.errstate(all="ignore")
def missed_mode(problem: Problem, findings: Findings) -> str | None:
    """Describe any missed mode. `problem` is unfolded, and `findings` lack its further terms."""
    plain = problem.observed is not None and not (problem.slab.by_design or problem.slab.covaries)
    if not (plain and problem.law.dispersed):
        return None
    extra = 0, problem.num_terms - findings.inclusion.size
    chance = np.pad(findings.inclusion, extra, constant_values=1).clip(1e-3, 1 - 1e-3)
    median, rows = chance > 0.5, len(problem.observed.y)
    whole = ~problem.space.barred() if problem.num_columns < rows - 2 else median
    if rows * problem.to_columns(whole).sum() ** 2 > _MOST_WORK:
        return None
    free, strong = _unshrunk(problem, whole), np.zeros(problem.num_columns)
    (columns,) = free.columns
    gaps = np.abs(free.coef[0, 1:] - problem.slab.mean[columns])
    if not np.any(gaps * np.sqrt(problem.precision[columns]) > _CONFLICT):
        return None
    errors = np.linalg.norm(laplace.inverses(free.lower)[0], axis=0)
    strong[columns] = np.abs(free.coef[0] / errors)[1:] > _CONFLICT
    needed = (np.bincount(problem.term_of_column, strong) > 0) | problem.space.required

    drawn = 2 * np.log(findings.predictive.draws.sigma / problem.data.scale[-1])
    low, high = np.quantile(drawn, [0.001, 0.999]) + np.array([-_MARGIN, _MARGIN])
    reached, other = -np.inf, (-np.inf, 0.0)
    for model in (median, whole, needed):
        start = free if model is whole else _unshrunk(problem, model)
        log_prior = problem.space.log_prior(model[None])[0]
        for fit in (laplace.fit_models(problem, start.columns, first) for first in (None, start)):
            mass = fit.log_evidence[0] + log_prior - np.log(fit.dispersion_bend[0]) / 2
            if not np.isfinite(mass):
                continue
            if not low < fit.log_dispersion[0] < high:
                other = max(other, (mass, fit.log_dispersion[0]))
            elif model is median:  # which stands for all that was reached, by its share of that
                reached = max(reached, mass - np.log(np.maximum(chance, 1 - chance)).sum())
    if not -np.inf < reached < other[0] - np.log(_LEAST_MASS):
        return None
    ours, theirs = np.exp(np.array([np.median(drawn), other[1]]) / 2) * problem.data.scale[-1]
    return (
        f"the slab conflicts with the data, so that sigma has a mode near {theirs:.2g} as well as "
        f"the one that was found, near {ours:.2g} (use a wider slab, or one with heavy tails)"
    )


def _unshrunk(problem: Problem, model: Models) -> laplace.LaplaceFits:
    wide = problem._replace(slab=problem.slab.normal(problem.precision * _WIDENING))
    return laplace.fit_models(wide, np.flatnonzero(problem.to_columns(model))[None])
