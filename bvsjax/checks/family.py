"""Responses that the family does not suit."""

import numpy as np
from scipy import special

from bvsjax.checks.likelihood import PERFECT, MaximumLikelihood
from bvsjax.design.design import Design
from bvsjax.errors import listed
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats, Indices
from bvsjax.search.modes import Search

_LEAST_BINARY_ROWS = 8
_MOST_DISPERSION, _FALSE_ALARM = 1.5, 1e-3


def binary_response(design: Design, y: Floats) -> list[str]:
    low, high = y.min(), y.max()
    two = len(y) >= _LEAST_BINARY_ROWS and np.all((y == low) | (y == high))
    recoded = "" if (low, high) == (0, 1) else f", with the response as I(y == {high:g})"
    return [
        f"The response {design.response!r} is only ever {low:g} or {high:g}, but is fitted as "
        f"Gaussian. For a binary response, use family='logistic'{recoded}."
    ] * bool(two and design.family.linear)


def exact_columns(search: Search) -> Indices | None:
    """Return the columns that give the response, if `search` of its linear regression found any."""
    assert isinstance(search.landscape, MaximumLikelihood)
    if not search.modes:
        return None
    fit = search.landscape.squares(search.modes[0].model)
    return None if fit.remainder > 10 * PERFECT else np.flatnonzero(np.abs(fit.coef) > 1e-6)


def exact_sum(design: Design, used: Indices, logged: bool) -> str:
    """Word the warning that some columns give the response, or if `logged` its logarithm."""
    needed = np.isin(np.arange(len(design.columns)), used)
    terms = np.repeat(design.terms, design.widths)[needed].tolist()
    parts = [listed(dict.fromkeys(terms))] * bool(terms) + ["adjust"] * bool(design.adjusted)
    return (
        f"The {'logarithm of the ' * logged}response {design.response!r} is an exact weighted sum "
        f"of {' and '.join(parts) or 'the intercept and any offset'}, so there is no "
        "noise by which to judge any other term. If they are parts of the response, leave them "
        "out."
    ) + " If the fit really is exact, give an InverseGamma noise_prior." * design.family.dispersed


def overdispersion(design: Design, rows: Rows, eta: Floats, fitted: float) -> list[str]:
    """Warn if Pearson's statistic is too large about `eta`, a fit of `fitted` parameters."""
    family = design.family
    if family.dispersed or not family.discrete or (family.binary and rows.extra.max() == 1):
        return []
    mean = np.clip(family.mean(eta), 1e-10, 1 - 1e-10 if family.binary else np.inf)
    trials = rows.extra if family.binary else 1
    variance = trials * mean * (1 - mean * family.binary)
    # A weight above 1 stands for that many rows. One below 1 already allows for some excess.
    counts = np.maximum(rows.row_weights, 1)
    if (freedom := counts.sum() - fitted) < 1:
        return []
    ratio = rows.row_weights @ ((rows.y - trials * mean) ** 2 / variance) / freedom
    # Small counts have long tails, and so are worth fewer degrees of freedom.
    spread = counts**2 @ (2 + np.minimum(1 / variance, 100)) / counts.sum()
    worth = 2 * freedom / spread
    if ratio < _MOST_DISPERSION or special.chdtrc(worth, ratio * worth) > _FALSE_ALARM:
        return []
    remedy = "Use family='negative_binomial'"
    if family.binary:
        given = "Multiply the weights by " if design.weights else "Use weights="
        given += f"{1 / ratio:.2g}"
        remedy = f"{given}, which discounts the likelihood as a quasi-binomial fit does"
    return [
        f"The response is overdispersed: it varies {ratio:,.1f} times as much as this family "
        f"allows, so terms that are only noise can look certain. {remedy}."
    ]
