"""A correction for the growth of a model's coefficients with its size.

Where rows are few for the columns, each further term brings the response nearer to separation, and
the whole posterior moves outwards. One normal approximation for all the models cannot follow that.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from bvsjax.numerics.arrays import Floats

_STEP, _LARGEST = 0.05, 0.5
# The line is fitted to the usual sizes, and beyond them must not make a mode of its own.
_MOST_GAIN = 2.5


class Stretch(NamedTuple):
    """The log of a factor on a model's coefficients, as a line in their number."""

    level: float = 0.0
    slope: float = 0.0
    curvature: float = 0.0  # of the log posterior in that log

    @classmethod
    def fit(cls, sizes: Floats, height: Callable[[Self], Floats]) -> Self:
        """Return the line under which some draws have the greatest mean log weight, or `height`."""
        below, here, above = (height(cls(level)) for level in (-_STEP, 0, _STEP))
        rise, bend = (above - below) / (2 * _STEP), (2 * here - above - below) / _STEP**2
        if np.mean(good := np.isfinite(bend) & (bend > 0)) < 0.5:
            return cls()
        line, root = np.vander(sizes[good], 2, increasing=True), np.sqrt(bend[good])
        level, slope = np.linalg.lstsq(line * root[:, None], rise[good] / root, rcond=None)[0]
        return cls(level, slope, float(np.median(bend[good])))

    def logs(self, sizes: Floats) -> Floats:
        """Return the log factors of models with so many coefficients."""
        return np.clip(self.level + self.slope * sizes, -_LARGEST, _LARGEST)

    def gain(self, sizes: Floats) -> Floats:
        """Return twice what stretching adds to the log evidence, as it calls for more tests."""
        return np.minimum(self.curvature * self.logs(sizes) ** 2, _MOST_GAIN)
