"""Resample weighted draws, and smooth their weights by a Pareto fit (Vehtari et al. 2024)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bvsjax.numerics.arrays import Floats, Indices

# With a heavier tail than this, no practical number of draws gives a reliable average.
MOST_SHAPE = 0.7


def systematic(weights: ArrayLike, count: int, offset: float = 0.5) -> Indices:
    """Return so many places in the flattened weights, evenly spaced along their running total.

    Equal weights keep every place once, if `count` is their number. A uniform `offset` makes the
    sample unbiased.
    """
    ends = np.cumsum(weights, dtype=float)
    return np.searchsorted(ends[:-1], (np.arange(count) + offset) * (ends[-1] / count))


@np.errstate(all="ignore")
def pareto_smooth(log_weights: Floats) -> tuple[Floats, Floats]:
    """Return each row's log weights with the largest replaced by their fit, and its shape k."""
    count = log_weights.shape[1]
    length = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    logs = log_weights - log_weights.max(axis=1, keepdims=True)
    top = np.argpartition(logs, count - length - 1, axis=1)[:, -length - 1 :]
    top = np.take_along_axis(top, np.argsort(np.take_along_axis(logs, top, 1), axis=1), 1)
    cut, tail = np.split(np.exp(np.take_along_axis(logs, top, 1)), [1], axis=1)
    shape, scale = _fit(tail - cut)
    shape = (length * shape + 5) / (length + 10)  # a weak prior about 1/2
    above = -np.log1p(-(np.arange(length) + 0.5) / length)
    fitted = np.minimum(cut + scale * above * special.exprel(shape * above), 1)
    known = np.isfinite(fitted).all(axis=1, keepdims=True)
    np.put_along_axis(logs, top[:, 1:], np.log(np.where(known, fitted, tail)), 1)
    # A tail that cannot be fitted is either level, or all in a few draws.
    return logs, np.where(known, shape, np.where(cut > 0.01, 0, np.inf))[:, 0]


def _fit(excess: Floats) -> tuple[Floats, Floats]:
    """Estimate each sorted row's shape and scale by Zhang and Stephens's (2009) posterior mean."""
    length = excess.shape[1]
    nodes = 30 + int(np.sqrt(length))
    # Repeated draws can leave the first quartile at 0.
    quartile = np.maximum(excess[:, int(length / 4 + 0.5) - 1, None], 1e-12 * excess[:, -1:])
    rates = 1 / excess[:, -1:] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[..., None] * excess[:, None]).mean(axis=2)
    weights = special.softmax(length * (np.log(-rates / shapes) - shapes - 1), axis=1)
    rate = np.sum(weights * rates, axis=1, keepdims=True)
    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    return shape, -shape / rate
