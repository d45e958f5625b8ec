"""The sweep operator on a square root of the cross-products, which loses half as many digits.

Columns are in units of their slab, and the noise is 1. Above each column stands a row of the
identity for its prior, so that a ridge regression is plain least squares. A column outside the
model is held as its residual from the model. One inside is held as its row of the model's
pseudo-inverse. The response is held as a residual too, whose first entries are then minus the
coefficients. Everything here is for one chain.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvsjax.numerics.arrays import Pytree, static
from bvsjax.numerics.batching import greatest
from bvsjax.numerics.elementary import divide, dot, log, take
from bvsjax.numerics.wide_terms import Changes, layout_of


class RootSweep(NamedTuple):
    """The columns and the response, swept on a model."""

    vectors: Array  # (columns + 1, columns + rows)
    inside: Array  # (columns + 1,)
    log_volume: Array  # the log determinant of the coefficients' precision

    @property
    def remainder(self) -> None:
        """The samplers ask this of any sweep, but with the noise known only its changes matter."""

    @property
    def overflowed(self) -> bool:
        return False

    def coef(self, noise: Array) -> Array:
        """Return the coefficients that fit the response once `noise` has been added to it."""
        count = len(self.inside) - 1
        fitted = dot(self.vectors, noise.T).T[..., :-1] - self.vectors[-1, :count]
        return jnp.where(self.inside[:-1], fitted, 0)


class RootSystem(Pytree):
    """The columns before any sweep, grouped into terms. It stands in for a `System`."""

    vectors: Array
    widths: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, columns: Array, residual: Array, coef: Array, widths: tuple[int, ...]
    ) -> "RootSystem":
        """Build the system from the residual at some coefficients, whose size then costs no digits.

        `columns` is (columns, rows).
        """
        above = jnp.concatenate([jnp.eye(len(coef), dtype=coef.dtype), -coef[None]])
        return cls(jnp.hstack([above, jnp.vstack([columns, residual])]), widths)

    def swept(self, included: Array) -> RootSweep:
        """Return the state for a model, which must hold every coefficient that is not 0."""
        wanted = jnp.append(self.to_columns(included), False)

        def enter(_: Array, roots: RootSweep) -> RootSweep:
            left = wanted & ~roots.inside
            return _pivot(roots, jnp.argmax(left).astype(jnp.int32), left.any())

        count = greatest(jnp.sum(wanted, dtype=jnp.int32))
        start = RootSweep(self.vectors, wanted & False, jnp.zeros((), self.vectors.dtype))
        return lax.fori_loop(jnp.int32(0), count, enter, start)

    def flip(self, roots: RootSweep, term: Array, entering: Array) -> RootSweep:
        """Move a term into or out of the model. A negative term changes nothing."""
        if max(self.widths) == 1:
            return _pivot(roots, jnp.maximum(term, 0), term >= 0)
        start = jnp.asarray(layout_of(self.widths).starts)[term]
        width = jnp.where(term >= 0, jnp.asarray(self.widths, jnp.int32)[term], 0)

        def advance(offset: Array, roots: RootSweep) -> RootSweep:
            return _pivot(roots, start + jnp.minimum(offset, width - 1).clip(0), offset < width)

        return lax.fori_loop(jnp.int32(0), greatest(width), advance, roots)

    def changes(self, roots: RootSweep, included: Array) -> Changes:
        """Return the effect of flipping each term on the remainder and on the determinant."""
        squares, log_determinant, _ = self._by_term(roots, _crosses(roots))
        return Changes(jnp.where(included, squares, -squares), log_determinant, included | True)

    def coef_changes(self, roots: RootSweep, included: Array, noise: Array) -> Array:
        """Return by (term, column) what flipping each term would add to `roots.coef(noise)`."""
        steps = self._by_term(roots, _crosses(roots) + dot(roots.vectors[:-1], noise))[2]
        return jnp.where(included[:, None], -steps, steps)

    def inflation(self, roots: RootSweep) -> Array:
        """Return the most by which the model magnifies the rounding errors of any column."""
        before, after = (jnp.sum(part[:-1] ** 2, axis=1) for part in (self.vectors, roots.vectors))
        return jnp.sqrt(jnp.max(jnp.where(roots.inside[:-1], before * after, before / after)))

    def to_columns(self, by_term: Array) -> Array:
        """Repeat each term's value for its columns."""
        return by_term if max(self.widths) == 1 else by_term[layout_of(self.widths).owner]

    def _by_term(self, roots: RootSweep, crosses: Array) -> tuple[Array, Array, Array]:
        """Project on each term's vectors: the square, the log volume, and the first entries."""
        vectors, layout = roots.vectors[:-1], layout_of(self.widths)
        found = _projected(vectors, crosses, len(crosses))
        if not layout.wide:
            return found
        parts = [tuple(part[layout.singles] for part in found)]
        for _, columns, real in layout.wide:
            parts.append(_orthogonalised(vectors[columns], crosses[columns], real, len(crosses)))
        squares, logs, steps = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        return squares[layout.order], logs[layout.order], steps[layout.order]


def _crosses(roots: RootSweep) -> Array:
    """Return each vector's product with the whole response, which in the model is a coefficient."""
    residual, inside = roots.vectors[-1], roots.inside[:-1]
    return jnp.where(inside, -residual[: len(inside)], dot(roots.vectors, residual)[:-1])


def _pivot(roots: RootSweep, column: Array, active: Array) -> RootSweep:
    vectors, inside, log_volume = roots
    own, leaving = take(vectors, column, 0), take(inside, column, 0)
    products = dot(vectors, own)
    # Between a residual and a row of the pseudo-inverse, the product that is needed is an entry.
    across = jnp.where(leaving, -take(vectors, column, 1), own[: len(inside)])
    here = (jnp.arange(len(inside), dtype=column.dtype) == column) & active
    shares = jnp.where(here, 1, jnp.where(inside == leaving, -products, across))
    shares = jnp.where(active, divide(shares, pivot := take(products, column, 0)), 0)
    moved = jnp.where(here[:, None], 0, vectors) + shares[:, None] * own
    return RootSweep(moved, inside ^ here, log_volume + jnp.where(active, jnp.log(pivot), 0))


def _projected(vectors: Array, crosses: Array, count: int) -> tuple[Array, Array, Array]:
    # A product, as a CPU hands a large sum to a library that is slow to start.
    size = dot(vectors * vectors, np.ones(vectors.shape[1], vectors.dtype))
    size = jnp.maximum(size, jnp.finfo(vectors.dtype).tiny)
    share = divide(crosses, size)
    return crosses * share, log(size), share[:, None] * vectors[:, :count]


def _orthogonalised(
    vectors: Array, crosses: Array, real: np.ndarray, count: int
) -> tuple[Array, Array, Array]:
    """Do as `_projected` does for terms of several vectors each, by Gram and Schmidt's method."""
    Carry = tuple[Array, Array, tuple[Array, ...]]

    def advance(offset: Array, carry: Carry) -> Carry:
        vectors, crosses, totals = carry
        own, cross, used = (take(jnp.asarray(part), offset, 1) for part in (*carry[:2], real))
        products = jnp.sum(vectors * own[:, None], axis=2)
        shares = jnp.where(used[:, None], divide(products, take(products, offset, 1)[:, None]), 0)
        added = (jnp.where(used, part.T, 0).T for part in _projected(own, cross, count))
        totals = tuple(total + part for total, part in zip(totals, added, strict=True))
        return vectors - shares[..., None] * own[:, None], crosses - shares * cross[:, None], totals

    zeros = 0 * crosses[:, 0], 0 * crosses[:, 0], 0 * vectors[:, 0, :count]
    squares, logs, steps = lax.fori_loop(0, real.shape[1], advance, (vectors, crosses, zeros))[2]
    return squares, logs, steps
