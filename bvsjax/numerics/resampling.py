"""Turn weighted draws into draws of equal weight."""

import numpy as np
from numpy.typing import ArrayLike

from bvsjax.numerics.arrays import Indices


def systematic(weights: ArrayLike, count: int, offset: float = 0.5) -> Indices:
    """Return so many places in the flattened weights, evenly spaced along their running total.

    Equal weights keep every place once, if `count` is their number. A uniform `offset` makes the
    sample unbiased.
    """
    ends = np.cumsum(weights, dtype=float)
    return np.searchsorted(ends[:-1], (np.arange(count) + offset) * (ends[-1] / count))
