"""A model's coefficients under the normal approximation, as columns enter and leave.

The coefficients are root · (centre + noise), where root · root' is their covariance. A column that
enters adds one dimension, and one that leaves takes one away, while the rest of the noise is kept.
So the other coefficients shift as they would under the approximation.

Everything here is for one chain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._jump.columns import ShiftedColumns
from bvsjax.kernels._jump.quadratic import NormalApproximation
from bvsjax.numerics.batching import greatest
from bvsjax.numerics.elementary import combine_rows, divide, dot, log, pick_out, total

EMPTY = -1
_MOST_MULTIPLIED = 256


class InverseFactor(NamedTuple):
    """A model, with room for a fixed number of columns. Few arrays make little code to compile."""

    slots: Array  # the column in each
    places: Array  # (columns,): the slot of each
    # The root and then the centre, with zeros in the row and the column of an empty slot.
    matrix: Array
    noise: Array
    log_volume: Array  # the log determinant of the root
    # Each column's product with the residual, and its sum of squares given the model.
    moments: Array

    def by_column(self, by_slot: Array) -> Array:
        """Return values for the slots in their columns' places, with 0 for the other columns."""
        return jnp.where(self.places == EMPTY, 0, pick_out(by_slot, self.places))


class NormalEquations(NamedTuple):
    """The approximation, with the design that it may need for a row of its Gram matrix."""

    quadratic: NormalApproximation[Array]
    columns: ShiftedColumns

    def empty(self, capacity: int) -> InverseFactor:
        """Return the model with no columns."""
        moments = jnp.stack([self.quadratic.cross, self.quadratic.squares])
        matrix = jnp.zeros((capacity + 1, capacity), moments.dtype)
        slots, places = (jnp.full(size, EMPTY, jnp.int32) for size in (capacity, len(moments.T)))
        return InverseFactor(slots, places, matrix, matrix[0], matrix[0, 0], moments)

    def pivots(self, factor: InverseFactor) -> Array:
        """Return the precision that each column's coefficient would have if it entered."""
        least = 16 * jnp.finfo(factor.moments.dtype).eps * self.quadratic.squares
        return jnp.maximum(factor.moments[1], least) + self.quadratic.ridge

    def enter(
        self, factor: InverseFactor, column: Array, noise: Array, active: Array
    ) -> InverseFactor:
        """Put a column in the first empty slot with this noise, if `active`."""
        size, slot = factor.slots.size, jnp.argmin(factor.slots).astype(jnp.int32)
        column, rows = jnp.where(active, column, EMPTY), jnp.arange(size + 1, dtype=jnp.int32)
        here = (rows[:-1] == slot) & active
        own = jnp.arange(factor.places.size, dtype=jnp.int32) == column
        if self.quadratic.gram is None:
            products = self._row(column[None], jnp.ones_like(noise)[None], own.astype(noise.dtype))
        else:
            products = pick_out(self.quadratic.gram, column)
        products = jnp.pad(pick_out(products, factor.slots), (0, 1))
        cross, pivot = pick_out(jnp.stack([factor.moments[0], self.pivots(factor)]).T, column)
        along = jnp.where(rows == size, cross, -dot(factor.matrix, dot(products, factor.matrix)))
        along = jnp.where(active, jnp.where(rows == slot, 1, along), 0)
        along = self.quadratic.stored(divide(along, jnp.sqrt(pivot)))
        after = InverseFactor(
            jnp.where(here, column, factor.slots),
            jnp.where(own, slot, factor.places),
            factor.matrix + jnp.outer(along, self.quadratic.stored(here)),
            jnp.where(here, noise, factor.noise),
            factor.log_volume - jnp.where(active, log(pivot) / 2, 0),
            factor.moments,
        )
        return after._replace(moments=factor.moments - self._explained(after, along))

    def leave(
        self, factor: InverseFactor, column: Array, active: Array
    ) -> tuple[InverseFactor, Array]:
        """Take a column out, if `active`. Also returns the noise that would bring it back."""
        slot = jnp.where(active, pick_out(factor.places, column), EMPTY)
        rows = jnp.arange(len(factor.matrix), dtype=jnp.int32)
        # Products are quicker than picking a row and a column out of each chain's matrix.
        mark, here = self.quadratic.stored(rows == slot), rows[:-1] == slot
        own = dot(mark, factor.matrix)
        along = dot(factor.matrix, own)
        length = jnp.sqrt(jnp.where(active, pick_out(along, slot), 1))
        along, noise = divide(along, length), divide(total(factor.noise * own), length)
        # A reflection turns that direction into the slot's own, which can then be dropped.
        corner = pick_out(own, slot)
        sign = jnp.where(corner < 0, -1, 1).astype(own.dtype)
        mirror = self.quadratic.stored(divide(own, length + jnp.abs(corner)))
        across = self.quadratic.stored(along + sign * dot(factor.matrix, mark[:-1]))
        reflected = factor.noise - (noise + sign * pick_out(factor.noise, slot)) * mirror
        after = InverseFactor(
            jnp.where(here, EMPTY, factor.slots),
            jnp.where(factor.places == slot, EMPTY, factor.places),
            (factor.matrix - jnp.outer(across, mirror)) * jnp.outer(1 - mark, 1 - mark[:-1]),
            jnp.where(here, 0, reflected),
            factor.log_volume - log(length),
            factor.moments + self._explained(factor, along),
        )
        return after, noise

    def _explained(self, factor: InverseFactor, along: Array) -> Array:
        """Return what one direction of the noise, with its centre last, takes from the moments."""
        row = self._row(factor.slots, along[:-1], factor.by_column(along[:-1]))
        return row * jnp.where(jnp.arange(2, dtype=jnp.int32)[:, None] == 0, along[-1], row)

    def _row(self, columns: Array, weights: Array, by_column: Array) -> Array:
        """Sum some rows of the Gram matrix, given their weights both as a list and by column."""
        quadratic = self.quadratic
        if quadratic.gram is None:
            scaled = jnp.pad(by_column * quadratic.scale, (0, 1))
            by_row = quadratic.curvature * self.columns.combined(scaled, columns)
            whole = quadratic.scale * self.columns.crossed(by_row)[:-1]
            return whole - dot(dot(quadratic.explained, by_column), quadratic.explained)
        if len(quadratic.gram) > _MOST_MULTIPLIED:
            ends = jnp.where(columns < 0, 0, jnp.arange(1, columns.size + 1, dtype=jnp.int32))
            return combine_rows(weights, quadratic.gram, columns, greatest(ends.max()))
        return dot(by_column, quadratic.gram)


def whitened(root: Array, values: Array, count: Array) -> Array:
    """Solve for the first `count` slots of a root whose columns entered in order and never left."""
    places = jnp.arange(values.size, dtype=jnp.int32)

    def substitute(done: Array, rest: Array) -> Array:
        column = pick_out(root.T, place := count - 1 - done)
        pivot = pick_out(column, place)
        solved = jnp.where(pivot > 0, divide(pick_out(rest, place), pivot), 0)
        return jnp.where(places == place, solved, rest - solved * column)

    return lax.fori_loop(jnp.int32(0), count, substitute, values)
