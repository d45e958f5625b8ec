"""Seeded problems of every family, made of the independent blocks that `quadrature` can solve."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.quadrature import DISPERSED, Slab, Table
from bvsjax import priors

_EVERY = ("ordinary", "twins", "rare carriers", "outliers")
_EVENTS = (*_EVERY, "rare carriers", "rare events", "separation")
# The kinds of problem in each family. One that is listed twice is twice as common.
KINDS = {
    "gaussian": _EVERY,
    "probit": (*_EVENTS, "complete separation"),
    "logistic": (*_EVENTS, "complete separation", "huge counts"),
    "poisson": (*_EVENTS, "huge counts"),
    "negative_binomial": (*_EVENTS, "huge counts"),
    "exponential": _EVENTS,
    "gamma": _EVERY,
    "cox": (*_EVERY, "rare carriers", "rare events", "monotone"),
}
_FACTOR_WIDTHS, _MOST_VALUES = (2, 3), 5


class Shape(NamedTuple):
    """What problems have in common if they share compiled code."""

    method: str  # that `auto` is expected to pick
    family: str
    slab: str
    rows: int
    terms: int
    dtype: str = "float64"
    grouped: bool = False  # whether rows have weights, or trials
    factors: bool = False  # whether the last two terms are factors
    shared: bool = True  # whether the terms share an unknown rate of inclusion


def kinds(shape: Shape) -> list[str]:
    """Those that a shape can have, and that leave `auto` with its method."""
    barred = ["huge counts"] * (
        shape.slab == "BAS" or (shape.family == "logistic" and not shape.grouped)
    )
    barred += ["rare events", "complete separation"] * (shape.method == "oda")
    # With a flat intercept, that posterior is proper only if the slab has a mean. In a large
    # cohort it is too long a ridge for the quadrature.
    barred += ["complete separation"] * (shape.slab in ("t", "horseshoe") or shape.grouped)
    return [kind for kind in KINDS[shape.family] if kind not in barred]


def draw_slab(rng: Any, name: str) -> Slab:
    """The parameters of a kind of slab."""
    match name:
        case "normal":
            return Slab("normal", rng.choice([1, 1, 1, 0.5, 3]))
        case "fixed":
            return Slab("normal", rng.choice([0.3, 1, 2.5]), mean=rng.choice([0, 0.1]), fixed=True)
        case "covarying":
            correlation = rng.choice([-0.5, 0.5, 0.8])
            return Slab("normal", rng.choice([0.3, 1]), correlation=correlation, fixed=True)
    return Slab(name, df=rng.choice([1, 1, 3, 7]))


def arguments(table: Table, slab: Slab, prob: float | None) -> dict[str, Any]:
    """What `fit` takes for the same posterior."""
    frame, family = {}, table.family
    for term in np.unique(table.terms):
        columns = table.X[:, table.terms == term]
        levels = (columns @ (1 + np.arange(columns.shape[1]))).astype(int)
        frame[f"x{term}"] = columns[:, 0] if columns.shape[1] == 1 else pd.Categorical(levels)
    given = {"X": pd.DataFrame(frame), "y": table.y, "family": family, "prior": _prior(table, slab)}
    given["model_prior"] = priors.BetaBinomial(1, 1) if prob is None else priors.Bernoulli(prob)
    if np.any(table.weights != 1):
        given["trials" if family == "logistic" else "weights"] = table.weights
    if family in ("exponential", "cox"):
        given["censored"] = table.censored
    return given | ({"strata": table.strata} if family == "cox" else {})


def _prior(table: Table, slab: Slab) -> Any:
    if slab.correlation:
        paired = (table.X != 0).T @ (table.X != 0)
        if table.family == "cox":
            home = table.strata[np.argmax(table.X != 0, axis=0)]
            paired = home[:, None] == home
        matrix = slab.correlation * paired + (1 - slab.correlation) * np.eye(len(paired))
        return priors.FixedNormal(covariance=slab.scale**2 * matrix)
    if slab.fixed:
        return priors.FixedNormal(float(slab.scale), mean=float(slab.mean))
    if slab.law == "t":
        return priors.Cauchy() if slab.df == 1 else priors.StudentT(float(slab.df))
    if slab.law == "normal":
        return priors.Normal(float(slab.scale) ** -2)
    return priors.Laplace() if slab.law == "laplace" else priors.Horseshoe()


def draw_table(rng: Any, shape: Shape, kind: str) -> Table:
    """Up to four blocks are marked, and get what is hard about the kind."""
    family, widths = shape.family, _FACTOR_WIDTHS * shape.factors
    plain = shape.terms - len(widths)
    pairs = min(2 + (kind == "twins") - (family in DISPERSED), plain // 2)
    order = rng.permutation(plain)
    blocks = [*order[: 2 * pairs].reshape(-1, 2), *order[2 * pairs :, None]]
    blocks += [*plain + np.arange(sum(widths))[:, None]]
    marked = rng.permutation(len(blocks))[: rng.integers(1, 5)]
    if kind == "twins":
        marked = np.arange(pairs)

    # Rows in no block hold the intercept, of which the Cox family has none.
    sizes = np.full(len(blocks), 4 if family == "cox" else 3)
    room = shape.rows if family == "cox" else int(shape.rows * rng.uniform(0.6, 0.8))
    appetite = rng.gamma(2, size=len(blocks))
    appetite[marked] *= 3
    if kind == "rare carriers" and family != "cox":
        sizes[marked], appetite[marked] = rng.integers(1, 6, len(marked)), 1e-9
        sizes[:pairs] = np.maximum(sizes[:pairs], 2)
    sizes += rng.multinomial(room - sizes.sum(), appetite / appetite.sum())
    block = np.repeat(np.arange(len(blocks) + 1), [*sizes, shape.rows - room])
    base, special_rows = block == len(blocks), np.isin(block, marked)

    weights = _weights(rng, shape, kind, base, special_rows)
    level, dispersion, information = _setting(rng, shape, kind, weights)
    X, eta = np.zeros((shape.rows, plain + sum(widths))), np.full(shape.rows, level)
    active = rng.choice([0.1, 0.25, 0.6])
    for number, columns in enumerate(blocks):
        rows, hard = block == number, kind if number in marked else ""
        x = _columns(rng, family, sizes[number], len(columns), hard, columns[0] >= plain)
        X[np.ix_(rows, columns)], effect = x, x[:, 0]
        if len(columns) == 2 and rng.random() < 0.4 and np.any(x[:, 0] != x[:, 1]):
            effect = x[:, 0] - x[:, 1]  # so that they matter only together
        if hard == "twins" or rng.random() < active:
            size = rng.choice([-1, 1]) * rng.choice([2, 3, 4, 6, 10])
            size /= np.sqrt(information * weights[rows] @ effect**2)
            most = np.inf if family == "gaussian" else 4 / np.abs(effect).max()
            eta[rows] += np.clip(size, -most, most) * effect

    y, censored = _responses(rng, family, kind, eta, dispersion, weights)
    terms = np.repeat(np.arange(shape.terms), [1] * plain + [*widths])
    table = Table(family, X, y, terms, weights, censored, block)
    for number in marked:
        _harden(rng, table, kind, np.flatnonzero(block == number), blocks[number][0])
    _anchor(table, np.flatnonzero(base))
    if kind == "complete separation":
        x = X[:, blocks[marked[0]][0]]
        y[:] = weights * (x * x.sum() > 0)
    shuffled = rng.permutation(shape.rows)
    by_row = ("X", "y", "weights", "censored", "strata")
    return table._replace(**{name: getattr(table, name)[shuffled] for name in by_row})


def _weights(rng: Any, shape: Shape, kind: str, base: Any, marked: Any) -> np.ndarray:
    """A large cohort in few rows. Weights in a block would inflate its effect, unlike trials."""
    if not shape.grouped:
        return np.ones(shape.rows)
    many = np.exp(rng.uniform(np.log(3), np.log(3000)))
    if shape.family != "logistic":
        return np.where(base, np.round(many), 1.0)
    many = 10 ** rng.uniform(4, 6) if kind == "huge counts" else many
    trials = np.ceil(many * rng.uniform(0.5, 1.5, shape.rows) / np.where(base, 1, 10))
    return np.where(marked & (kind in ("rare carriers", "separation")), 1, trials)


def _setting(rng: Any, shape: Shape, kind: str, weights: Any) -> tuple[float, float, float]:
    """The intercept, the dispersion, and about what a row then says of its linear predictor."""
    family, dispersion = shape.family, rng.choice([0.1, 0.5, 2])
    chance = rng.uniform(0.3, 0.7) if shape.method == "oda" else rng.uniform(0.1, 0.7)
    mean = 10 ** (rng.uniform(3, 7) if kind == "huge counts" else rng.uniform(-0.5, 1.3))
    if kind == "rare events":
        chance = mean = rng.uniform(3, 12) / (weights.sum() if family == "logistic" else shape.rows)
    match family:
        case "probit":
            return special.ndtri(chance), 1, 2.5 * chance * (1 - chance)
        case "logistic":
            return special.logit(chance), 1, chance * (1 - chance)
        case "poisson":
            return np.log(mean), 1, mean
        case "negative_binomial":
            return np.log(mean), dispersion, mean / (1 + dispersion * mean)
        case "gaussian" | "gamma":
            return rng.normal(0, 2), dispersion, 1 / dispersion
    return rng.normal(0, 2), 1, 0.7 if family == "exponential" else 0.3


def _columns(rng: Any, family: str, rows: int, count: int, hard: str, level: bool) -> np.ndarray:
    """A block's predictors. They take few values, which keeps its integrals cheap."""
    style = "carrier" if level else rng.choice(["carrier", "dosage", "continuous"])
    if hard == "outliers" and not level and rng.random() < 0.5:
        style = "leverage"
    cell = rng.permutation(np.arange(rows) % (_MOST_VALUES - count + 1))
    if style in ("carrier", "dosage"):
        x = 1.0 + (style == "dosage") * (cell == 1)
        if family == "cox":
            carriers = rng.integers(1, 3) if hard == "rare carriers" else rows // 2
            x[carriers:] = 0
        other = x.copy()
        if count == 2 and rng.random() < 0.75:  # or else they are exact twins
            other[: rng.choice([1, 1, max(rows // 3, 1)])] = (
                0 if np.sum(x > 0) > rows // 3 + 1 else 3
            )
    else:
        values = rng.normal(size=_MOST_VALUES)
        x, other = values[cell], (values + rng.choice([0.05, 0.3, 1]) * rng.normal(size=5))[cell]
        if style == "leverage":
            x[0] *= rng.choice([10, 50])
    return np.column_stack([x, other])[:, :count]


def _responses(
    rng: Any, family: str, kind: str, eta: np.ndarray, dispersion: float, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The responses, and whether each is censored."""
    censored = np.zeros(eta.size, bool)
    match family:
        case "gaussian":
            y = rng.normal(eta, np.sqrt(dispersion))
        case "probit":
            y = rng.normal(eta) > 0
        case "logistic":
            y = rng.binomial(weights.astype(int), special.expit(eta))
        case "poisson":
            y = rng.poisson(np.exp(eta))
        case "negative_binomial":
            y = rng.poisson(np.exp(eta) * rng.gamma(1 / dispersion, dispersion, eta.size))
        case "gamma":
            y = np.exp(eta) * rng.gamma(1 / dispersion, dispersion, eta.size)
        case _:
            y = rng.exponential(np.exp(-eta if family == "cox" else eta))
            share = rng.uniform(0.04, 0.1) if kind == "rare events" else rng.uniform(0.5, 1)
            limit = np.quantile(y, share) * rng.uniform(0.5, 1.5, eta.size)
            y, censored = np.minimum(y, limit), y > limit
            if family == "cox" and rng.random() < 0.4:
                y = np.ceil(5 * y / np.median(y))  # for ties
    return y.astype(float), censored


def _harden(rng: Any, table: Table, kind: str, rows: np.ndarray, column: int) -> None:
    """Change a marked block's responses, in place."""
    family, y, x = table.family, table.y, table.X[rows, column]
    if kind == "outliers":
        if family == "gaussian":
            y[rows[-1]] += rng.choice([-10, 10, 40])
        elif family in ("probit", "logistic"):
            y[rows[0]] = table.weights[rows[0]] - y[rows[0]]
        else:
            y[rows[-1]] = np.ceil(np.median(y) + 1e-9) * rng.choice([20, 100, 500])
        return
    # A third of rare carriers keep the few events that they drew.
    one_sided = kind in ("separation", "monotone") or (
        kind == "rare carriers" and rng.random() < 2 / 3
    )
    if not one_sided or family in ("gaussian", "gamma"):
        return
    sign = rng.choice([-1, 1])
    if family in ("probit", "logistic"):
        y[rows] = table.weights[rows] * (sign * x > 0)
    elif family != "cox":
        y[rows] *= family == "exponential"
        table.censored[rows] = family == "exponential"
    elif kind == "rare carriers" and sign < 0:
        table.censored[rows[x != 0]] = True
    else:
        y[rows[np.argsort(-sign * x, kind="stable")]] = np.sort(y[rows]) * np.linspace(1, 2, x.size)


def _anchor(table: Table, base: np.ndarray) -> None:
    """Give the rows in no block both outcomes, which makes the posterior proper under any slab."""
    table.censored[base[:1]] = False
    if table.family in ("probit", "logistic", "poisson", "negative_binomial"):
        table.y[base[0]] = max(table.y[base[0]], 1)
    if table.family in ("probit", "logistic"):
        table.y[base[1]] = min(table.y[base[1]], table.weights[base[1]] - 1)
