"""The priors on Zellner's g, each as nodes and masses for models of a given number of columns.
The rule is the trapezoid's, whose error falls geometrically for so smooth an integrand.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.model.prior.zellner import zellner_of
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Pytree, static

MOST_LOG_RATIO = -np.log(np.finfo(float).eps)
_NEGLIGIBLE, _STEP = 28.0, 0.95


class _Beta(NamedTuple):
    """g = floor + scale · (1 − t)/t, where t is Beta(a, b) times exp(−tilt · t)."""

    a: float
    b: float
    scale: float
    floor: float = 0.0
    tilt: float = 0.0


def _over_t(a: float, b: float, top: float, less: float = 0.0) -> _Beta:
    """Return the law of g = top / t − less, where t ~ Beta(a, b)."""
    return _Beta(a, b, top, top - less)


# Each is a function of the rows n, the model's columns k, the flat ones f, and its own parameters.
_LAWS: dict[str, Callable[[float, int, float, Floats], _Beta]] = {
    "robust": lambda n, k, f, _: _over_t(0.5, 1, (n + 1) / (k + f), less=1),
    "intrinsic": lambda n, k, f, _: _over_t(0.5, 0.5, n / (k + f + 1)),
    "power": lambda n, k, f, _: _over_t((n - k - f) / 2, (n - k - f) / 2, n),
    "hyper_n": lambda n, k, f, own: _Beta(own[0] / 2 - 1, 1, n),
    "cch": lambda n, k, f, own: _Beta(own[0] / 2, own[1] / 2, 1, tilt=own[2] / 2),
}


class Law(Pytree):
    """One prior on g, for one design."""

    parameter: float | Floats | tuple[float, ...]
    num_rows: float
    flat: float  # the columns with a flat prior, counting the intercept
    name: str = static()

    @classmethod
    def of(cls, problem: Problem) -> "Law":
        slab, rows = zellner_of(problem.slab), problem.data.num_rows
        return cls(slab.parameter, rows, rows - problem.freedom, slab.law)

    @property
    def shared(self) -> bool:
        """Whether one set of nodes serves every model up to the size that it was made for."""
        return self.name not in _LAWS

    def hashable(self) -> "Law":
        """Return the same law in plain floats, so that its integrals can be cached."""
        own = np.asarray(self.parameter, float).tolist()
        own = tuple(own) if isinstance(own, list) else own
        return Law(own, float(self.num_rows), float(self.flat), self.name)

    def nodes(self, columns: int, power: float) -> tuple[Floats, Floats]:
        """Return values of g and their log masses. `power` is half the null model's freedom."""
        last, own = np.log(2 * power) + MOST_LOG_RATIO, np.ravel(self.parameter)
        if not self.shared:
            law = _LAWS[self.name](self.num_rows, columns, self.flat, own)
            return _of_beta(law, columns, last + 2 * _NEGLIGIBLE / (columns + 1))
        # The posterior of log g is about √(2/k) wide, and its tails fall exponentially.
        step, a, rows = min(0.25, 1.1 / np.sqrt(columns + 3)), own[0], self.num_rows
        siow = self.name == "siow"
        least = np.log(rows) - np.log(columns + 3) - 5 if siow else -np.log(a) - 25
        g = np.exp(log_g := np.arange(least, last + 45, step))
        if siow:
            density = (np.log(rows / (2 * np.pi)) - log_g - rows / g) / 2
        else:
            density = np.log(a / 2 - 1) + log_g - a / 2 * np.log1p(g)
        return g, density + np.log(step)


def _of_beta(law: _Beta, columns: int, last: float) -> tuple[Floats, Floats]:
    """Place nodes in x = log((1 − t)/t), closer where a sharp Beta can hold the posterior."""
    steady, sharp = np.sqrt(columns + 3), 2 * np.sqrt(min(law.a, law.b))

    def stretched(x: Floats) -> tuple[Floats, Floats]:
        return steady * x + sharp * np.arctan(np.sinh(x / 2)), steady + sharp / np.cosh(x / 2) / 2

    first = -(_NEGLIGIBLE + np.log(columns + 3 + law.a + abs(law.tilt))) / min(law.b, 1)
    fine = np.arange(max(first - np.log(law.scale), -700), last - np.log(law.scale), 0.05)
    along = stretched(fine)[0]
    x = np.interp(even := np.arange(along[0], along[-1], _STEP), along, fine)
    for _ in range(3):
        reached, slope = stretched(x)
        x -= (reached - even) / slope
    g = law.floor + law.scale * np.exp(x)
    mass = law.a * special.log_expit(-x) + law.b * special.log_expit(x) + np.log(_STEP / slope)
    # The tilt is normalised by log E[exp(−tilt · t)] under the plain Beta.
    own = law.a if law.tilt >= 0 else law.b
    log_tilted = np.log(special.hyp1f1(own, law.a + law.b, -abs(law.tilt))) + max(-law.tilt, 0)
    mass -= special.betaln(law.a, law.b) + law.tilt * special.expit(-x) + log_tilted
    # A better fit only ever favours a larger g, so what is negligible on the left always is.
    at_worst = mass - columns / 2 * np.log1p(g)
    start = np.argmax(at_worst > at_worst.max() - _NEGLIGIBLE)
    return g[start:], mass[start:]
