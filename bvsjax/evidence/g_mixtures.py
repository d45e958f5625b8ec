"""Mixtures of g-priors (Liang et al. 2008), integrated over g once and then interpolated.

A model enters the integral only through its number of columns k and its unexplained share R of
the sum of squares, so one spline in R for each k serves every model.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from bvsjax.evidence.laws_of_g import MOST_LOG_RATIO, Law
from bvsjax.numerics import special
from bvsjax.numerics.arrays import Floats, Numeric, divide, log, namespace, on_host, settle

_CELLS = 1024
# With so many degrees of freedom the noise is known, and −2·power·log R is a Wald statistic.
KNOWN_NOISE = 5e8


class Quadrature(NamedTuple):
    """A law's nodes, for models of one size."""

    g: Floats
    log_weight: Floats  # the prior mass of each node
    power: float  # half the residual degrees of freedom of the null model

    def fit(self, remainder: Floats) -> Floats:
        """Return by (model, node) the log integrand's part in R, less −power·log R."""
        return -self.power * np.log1p((1 / remainder[:, None] - 1) / (1 + self.g))

    def weigh(self, fit: Floats, columns: int | np.ndarray) -> tuple[Floats, Floats]:
        """Return the posterior of g by (model, node), and the log of its normalising constant."""
        logs = fit + (self.log_weight - np.multiply.outer(columns, np.log1p(self.g) / 2))
        top = logs.max(axis=1, keepdims=True)
        # Far smaller terms count for nothing, and are slow to exponentiate.
        weights = np.exp(logs - top, out=np.zeros_like(logs), where=logs > top - 50)
        total = weights.sum(axis=1, keepdims=True)
        return weights / total, (top + np.log(total))[:, 0]


class Splines(NamedTuple):
    """Cubic splines in log(1 − 2·power·log R), in which the integrals are smooth for every n."""

    coefficients: Floats  # (3 functions, 4 powers, sizes × cells)
    law: Law
    stretch: float  # 2·power
    density: float  # cells in one unit of the splines' variable

    @classmethod
    def of(cls, law: Law, power: float, most_columns: int) -> "Splines":
        """Tabulate log BF + (power − k/2)·log R, E[s] and E[s(1 − s)], where s = g / (1 + g)."""
        law, sizes = law.hashable(), range(most_columns + 1)
        spans = [sizes] if law.shared else [range(size, size + 1) for size in sizes]
        values = np.concatenate([_integrals(law, power, span) for span in spans], axis=1)
        spline = scipy.interpolate.CubicSpline(np.arange(_CELLS + 1), values, axis=2)
        coefficients = spline.c.transpose(2, 0, 3, 1).reshape(3, 4, -1)
        return cls(np.ascontiguousarray(coefficients), law, 2 * power, 1 / _knots(power)[0][1])

    @property
    def most_columns(self) -> int:
        return self.coefficients.shape[-1] // _CELLS - 1

    def at(self, log_remainder: Numeric, columns: Numeric) -> list[Numeric]:
        """Evaluate the three functions. `columns` is a float, and at most `most_columns`."""
        xp = namespace(log_remainder)
        place = settle(self.density * log(1 - self.stretch * xp.minimum(log_remainder, 0)))
        cell = xp.minimum(xp.floor(place), _CELLS - 1)
        index, offset = settle((columns * _CELLS + cell).astype(np.int32)), settle(place - cell)
        values = []
        for function in self.coefficients:
            cubic, square, linear, constant = (xp.take(c, index, mode="clip") for c in function)
            values.append(settle(((cubic * offset + square) * offset + linear) * offset + constant))
        return values

    def rises(self) -> Floats:
        """Return for each k the most that further columns could add to a score at the same R."""
        scores = self.coefficients[0, -1].reshape(-1, _CELLS)
        scores = scores - np.arange(len(scores))[:, None] / 2 * _knots(self.stretch / 2)[1][:-1]
        return np.max(np.maximum.accumulate(scores[::-1])[::-1] - scores, axis=1)

    def support(self, remainder: Floats, columns: int, most: int = 0) -> tuple[Floats, Floats]:
        """Return for models of one size the likely values of 1 − s and their log prior masses.

        The first axis is of nodes, and the others broadcast against `remainder`. Where the law
        allows, they are the nodes of `most` columns, so that a batch of models shares them.
        """
        power, size = self.stretch / 2, max(columns, most * self.law.shared)
        rule = Quadrature(*self.law.nodes(size, power), power)
        ends = np.array([remainder.min(initial=1), remainder.max(initial=0)]).clip(1e-300, 1)
        used = np.flatnonzero(rule.weigh(rule.fit(ends), columns)[0].max(axis=0) > 1e-12)
        some = slice(used[0], used[-1] + 1), *[None] * remainder.ndim
        return 1 / (1 + rule.g[some]), rule.log_weight[some]


class Maximised(NamedTuple):
    """Stands in for `Splines` where each model has its best g, which is its F statistic less 1."""

    stretch: float

    def at(self, log_remainder: Numeric, columns: Numeric) -> list[Numeric]:
        xp, expm1 = namespace(columns), np.expm1 if on_host(columns) else special.expm1
        some, log_remainder = xp.maximum(columns, 1), xp.minimum(log_remainder, 0)
        spare, explained = xp.maximum(self.stretch - some, 1), -expm1(log_remainder)
        ratio = divide(explained * spare, some)  # F·R
        inside = (columns > 0) & (ratio > 1 - explained)
        log_ratio = log(xp.where(inside, ratio, 1))
        best = self.stretch * log(divide(spare, xp.asarray(self.stretch))) - some * log_ratio
        rest = xp.where(inside, divide(1 - explained, xp.where(inside, ratio, 1)), 1)
        smooth = xp.where(inside, best, (self.stretch - columns) * log_remainder) / 2
        return [smooth, 1 - rest, rest * (1 - rest)]

    def rises(self) -> Floats:
        return np.zeros(1)

    def support(self, remainder: Floats, columns: int, most: int = 0) -> tuple[Floats, Floats]:
        rest = 1 - self.at(np.log(remainder), np.full(remainder.shape, float(columns)))[1]
        return np.maximum(rest, 1e-300)[None], np.zeros((1, *remainder.shape))


def _knots(power: float) -> tuple[Floats, Floats]:
    """Return the knots in the splines' variable, and in −log R."""
    knots = np.linspace(0, np.log1p(2 * power * MOST_LOG_RATIO), _CELLS + 1)
    return knots, np.expm1(knots) / (2 * power)


@functools.lru_cache(256)
def _integrals(law: Law, power: float, sizes: range) -> Floats:
    """Integrate over g by (function, size, knot). A fit asks for the same ones several times."""
    rule, log_ratio = Quadrature(*law.nodes(sizes[-1], power), power), _knots(power)[1]
    if power == KNOWN_NOISE:
        fit = -power * log_ratio[:, None] / (1 + rule.g)
    else:
        fit = rule.fit(np.exp(-log_ratio))
    shrinkage = rule.g / (1 + rule.g)
    moments = np.column_stack([shrinkage, shrinkage / (1 + rule.g)])
    values = np.empty((3, len(sizes), _CELLS + 1))
    for place, columns in enumerate(sizes):
        weights, log_total = rule.weigh(fit, columns)
        # The null model's integral is the prior's, whose tail may outrun the nodes.
        values[0, place] = log_total + columns / 2 * log_ratio if columns else 0
        values[1:, place] = (weights @ moments).T
    return values
