"""A light-tailed slab that forces real effects into the noise."""

import numpy as np
from scipy import linalg, special

from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Models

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
