"""The normal approximation that the jump sampler proposes from.

The sampler corrects for it exactly, so its quality affects only how fast the chains mix. The
intercept and the columns that are in every model are *held*: they are integrated out of it, once.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Numeric
from bvsjax.numerics.compiling import rounded_up
from bvsjax.numerics.elementary import divide, log, pick_out

# A table holds a coefficient's quantiles at these normal deviates. It is straight between them and
# beyond its ends. A column with no table has its deviate as its coefficient.
KNOTS = np.linspace(-4, 4, 33)
_FIRST, _SPACING = float(KNOTS[0]), float(KNOTS[1] - KNOTS[0])
Kind = TypeVar("Kind", bound=Numeric)  # NumPy's array on the host, and JAX's in a kernel


class Layout(NamedTuple, Generic[Kind]):
    """Where the terms' columns lie, and which are held."""

    starts: Kind  # (terms,)
    widths: Kind
    owner: Kind  # (columns,)
    held: Kind  # the held columns, padded with −1, and then the intercept's
    places: Kind  # (columns + 1,): the place of each among those, or −1

    @classmethod
    def of(cls, problem: Problem) -> "Layout[np.ndarray]":
        """Return the layout of a problem on the host."""
        widths = np.array(problem.widths)
        held = np.flatnonzero(problem.to_columns(problem.space.required))
        held = np.pad(held, (0, rounded_up(held.size) - held.size), constant_values=-1)
        held, places = np.append(held, widths.sum()), np.full(widths.sum() + 1, -1)
        places[held[held >= 0]] = np.flatnonzero(held >= 0)
        return Layout(np.cumsum(widths) - widths, widths, problem.term_of_column, held, places)


class NormalApproximation(NamedTuple, Generic[Kind]):
    """Least squares on the free columns given the held ones, at the dispersion that it names."""

    gram: Kind | None  # None for many columns, when it is F X'WX F − E'E for the next three
    scale: Any  # F
    curvature: Any  # W
    explained: Any  # E
    squares: Kind  # the diagonal of the Gram matrix
    ridge: Kind
    cross: Kind
    bonus: Kind  # (columns,): what each adds to its term's log odds, besides its pivot and its fit
    band: Kind  # (lags, columns): takes out the correlations among the scores of one term's columns
    # The held coefficients are base + spread · noise − loading · free coefficients.
    base: Kind
    spread: Kind
    whitener: Kind  # the inverse of the spread
    loading: Kind
    # (columns + 1, knots): where a column has a table, its coefficients at the normal deviates
    quantiles: Any  # None if no column can have one
    tabled: Kind  # (columns + 1,)
    centre: Kind  # the shifted columns' means, weighted by the rows' information
    log_dispersion: Any
    dispersion_step: Kind | float
    reach: Kind | float  # about the share of fresh noise that its errors allow
    # (terms + 1, 3): the chance that a term enters with wild noise, and that noise's mean and
    # deviation. The last row is for a hop.
    wildness: Kind
    bounds: Kind  # (2, terms): the least and the most log odds that a term is offered at
    length: Any  # the number of visits in a jump
    caution: Kind | float  # the share of the visits that heed the odds only a little
    one: Any = 1.0

    def stored(self, values: Array) -> Array:
        """Return some values as floats that XLA will keep in memory, and not compute again.

        It repeats cheap work for each reader, which here would triple the code to compile. It does
        not repeat a division, if it cannot see that the divisor is 1 or is the same for all.
        """
        values = values.astype(self.one.dtype)
        return values / jnp.where(values == 0, 1, self.one)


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
