"""Convert between a normal deviate and the coefficient that a table of quantiles gives it.

A table is straight between its knots and beyond its ends. Other columns are left as they are.
"""

import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._jump.quadratic import KNOTS, NormalApproximation
from bvsjax.numerics.elementary import divide, log, pick_out

_FIRST, _SPACING = float(KNOTS[0]), float(KNOTS[1] - KNOTS[0])


def from_deviates(quadratic: NormalApproximation, deviates: Array) -> tuple[Array, Array | float]:
    """Return every column's coefficient, and the log of its slope in the deviate."""
    if quadratic.quantiles is None:
        return deviates, 0.0
    position = (deviates - _FIRST) / _SPACING
    piece = jnp.clip(jnp.floor(position), 0, KNOTS.size - 2)
    low, rise = _piece(quadratic, piece.astype(jnp.int32))
    values = jnp.where(quadratic.tabled, low + (position - piece) * rise, deviates)
    return values, jnp.where(quadratic.tabled, log(rise / _SPACING), 0)


def to_deviates(quadratic: NormalApproximation, values: Array) -> Array:
    """Return the deviates that `from_deviates` takes to these coefficients."""
    if quadratic.quantiles is None:
        return values
    piece = jnp.sum(quadratic.quantiles[:, 1:-1] <= values[:, None], axis=1, dtype=jnp.int32)
    low, rise = _piece(quadratic, piece)
    position = piece.astype(values.dtype) + divide(values - low, rise)
    return jnp.where(quadratic.tabled, _FIRST + _SPACING * position, values)


def _piece(quadratic: NormalApproximation, piece: Array) -> tuple[Array, Array]:
    table, places = quadratic.quantiles.ravel(), jnp.arange(piece.size, dtype=jnp.int32)
    low, high = (pick_out(table, places * KNOTS.size + piece + end) for end in (0, 1))
    return low, high - low
