"""Mixtures of g-priors (Liang et al. 2008), integrated over g once and then interpolated.

A model enters the integral only through its number of columns k and its unexplained share R of
the sum of squares, so one spline in R for each k serves every model.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy

from bvsjax.model.sufficient import Floats
from bvsjax.numerics.arrays import log, namespace, settle

_CELLS = 1024
_MOST_LOG_RATIO = -np.log(np.finfo(float).eps)


@dataclasses.dataclass(frozen=True)
class Quadrature:
    """The trapezoid rule in log g, whose error falls geometrically for so smooth an integrand."""

    g: Floats
    log_weight: Floats  # the prior mass of each node
    power: float  # half the residual degrees of freedom of the null model

    @classmethod
    def of(cls, a: float, num_rows: float, power: float, columns: int) -> "Quadrature":
        """The rule for hyper-g with parameter `a`, or for Zellner–Siow if that is 0."""
        # The posterior of log g is about √(2/k) wide, and its tails fall exponentially.
        step = min(0.25, 1.1 / np.sqrt(columns + 3))
        least = np.log(num_rows) - np.log(columns + 3) - 5 if a == 0 else -np.log(a) - 25
        log_g = np.arange(least, np.log(2 * power) + _MOST_LOG_RATIO + 45, step)
        g = np.exp(log_g)
        if a == 0:
            density = (np.log(num_rows / (2 * np.pi)) - log_g - num_rows / g) / 2
        else:
            density = np.log(a / 2 - 1) + log_g - a / 2 * np.log1p(g)
        return cls(g, density + np.log(step), power)

    def fit(self, remainder: Floats) -> Floats:
        """The part of the log integrand that depends on R, less −power·log R, by (model, node)."""
        return -self.power * np.log1p((1 / remainder[:, None] - 1) / (1 + self.g))

    def weigh(self, fit: Floats, columns: Any) -> tuple[Floats, Floats]:
        """The posterior of g by (model, node), and the log of its normalising constant."""
        logs = fit + (self.log_weight - np.multiply.outer(columns, np.log1p(self.g) / 2))
        top = logs.max(axis=1, keepdims=True)
        # Far smaller terms count for nothing, and are slow to exponentiate.
        weights = np.exp(logs - top, out=np.zeros_like(logs), where=logs > top - 50)
        total = weights.sum(axis=1, keepdims=True)
        return weights / total, (top + np.log(total))[:, 0]


class Splines(NamedTuple):
    """Cubic splines in log(1 − 2·power·log R), in which the integrals are smooth for every n."""

    coefficients: Any  # (3 functions, 4 powers, sizes × cells)
    a: Any
    num_rows: Any
    stretch: Any  # 2·power
    density: Any  # cells in one unit of the splines' variable

    @classmethod
    def of(cls, a: float, num_rows: float, power: float, most_columns: int) -> "Splines":
        """Tabulate log BF + (power − k/2)·log R, E[s] and E[s(1 − s)], where s = g / (1 + g)."""
        rule, stretch = Quadrature.of(a, num_rows, power, most_columns), 2 * power
        knots = np.linspace(0, np.log1p(stretch * _MOST_LOG_RATIO), _CELLS + 1)
        log_ratio = np.expm1(knots) / stretch
        fit, shrinkage = rule.fit(np.exp(-log_ratio)), rule.g / (1 + rule.g)
        moments = np.column_stack([shrinkage, shrinkage / (1 + rule.g)])
        values = np.empty((3, most_columns + 1, _CELLS + 1))
        for columns in range(most_columns + 1):
            weights, log_total = rule.weigh(fit, columns)
            # The null model's integral is the prior's, whose tail may outrun the nodes.
            values[0, columns] = log_total + columns / 2 * log_ratio if columns else 0
            values[1:, columns] = (weights @ moments).T
        spline = scipy.interpolate.CubicSpline(np.arange(_CELLS + 1), values, axis=2)
        coefficients = spline.c.transpose(2, 0, 3, 1).reshape(3, 4, -1)
        return cls(np.ascontiguousarray(coefficients), a, num_rows, stretch, 1 / knots[1])

    @property
    def most_columns(self) -> int:
        return self.coefficients.shape[-1] // _CELLS - 1

    def at(self, log_remainder: Any, columns: Any) -> list[Any]:
        """The three functions. `columns` is a float, and beyond `most_columns` gives garbage."""
        xp = namespace(log_remainder)
        place = settle(self.density * log(1 - self.stretch * xp.minimum(log_remainder, 0)))
        cell = xp.minimum(xp.floor(place), _CELLS - 1)
        index, offset = settle((columns * _CELLS + cell).astype(np.int32)), settle(place - cell)
        values = []
        for function in self.coefficients:
            cubic, square, linear, constant = (xp.take(c, index, mode="clip") for c in function)
            values.append(settle(((cubic * offset + square) * offset + linear) * offset + constant))
        return values
