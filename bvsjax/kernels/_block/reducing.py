"""Reduce a design's rows to a triangle, and do so again only when the design or its weights change.

A row's `root` is the square root of its precision, or 0 if it is left out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bvsjax.numerics.arrays import Numeric
from bvsjax.numerics.batching import greatest
from bvsjax.numerics.elementary import dot

# A design with more columns than this, or than rows, is reduced a few columns at a time.
MOST_REDUCED = 1024
_ROUNDINGS = 8


class Basis(NamedTuple):
    """The QR factorisation of a design whose rows have been multiplied by `roots`."""

    roots: Any  # (rows,)
    orthonormal: Any  # Q', (at most columns, rows)
    triangle: Any  # R', (columns, at most columns)


def has_basis(shape: tuple[int, ...], most_candidates: int) -> bool:
    """Say whether a design of some shape is worth factorising whole."""
    return shape[-1] <= max(min(shape[-2], MOST_REDUCED), most_candidates)


def basis_on_host(X: Numeric, roots: Numeric) -> Basis:
    """Factorise in float64. Any leading axes are those of several outcomes."""
    weighted = np.asarray(roots, float)[..., None] * np.asarray(X, float)
    orthonormal, triangle = (np.swapaxes(part, -1, -2) for part in np.linalg.qr(weighted))
    return Basis(np.broadcast_to(roots, weighted.shape[:-1]), orthonormal, triangle)


def basis_on_device(X: Array, roots: Array) -> Basis:
    """Factorise one design in its own precision."""
    orthonormal, triangle = _qr(roots[:, None] * X, "reduced")
    return Basis(roots, orthonormal.T, triangle.T)


def is_close(new: Array, old: Array) -> Array:
    """Say whether two arrays differ by no more than a few roundings."""
    return jnp.all(jnp.abs(new - old) <= _ROUNDINGS * jnp.finfo(new.dtype).eps * jnp.abs(old))


def reduced(
    columns: Array, roots: Array, residual: Array, known: tuple[Basis, Array, Array | None] | None
) -> tuple[Array, Array]:
    """Return weighted columns and a weighted residual with the same products, in fewer rows.

    `columns` is (columns, rows). `known` holds a basis, whether the design is still the one that
    it was made from, and the places of `columns` in that design, unless they are the whole.
    """

    def afresh() -> tuple[Array, Array]:
        return _triangle(columns * roots, residual)

    if known is None:
        return afresh()
    basis, same, places = known
    factor = roots.max() / jnp.maximum(basis.roots.max(), jnp.finfo(roots.dtype).tiny)

    def reused() -> tuple[Array, Array]:
        inner = dot(basis.orthonormal, residual)
        if places is None:
            return factor * basis.triangle, inner
        return _triangle(factor * basis.triangle[places], inner)

    return lax.cond(greatest(~(same & is_close(roots, factor * basis.roots))), afresh, reused)


def ridge_fit(columns: Array, response: Array) -> Array:
    """Return the least-squares coefficients under a ridge of 1. `columns` is (columns, rows)."""
    ridged = jnp.hstack([columns, jnp.eye(len(columns), dtype=columns.dtype)])
    lower, rest = _triangle(ridged, jnp.pad(response, (0, len(columns))))
    return solve_triangular(lower, rest, trans="T", lower=True)


def _triangle(columns: Array, residual: Array) -> tuple[Array, Array]:
    lower = _qr(jnp.vstack([columns, residual]).T, "r")[: len(columns)].T
    return lower[:-1], lower[-1]


def _qr(matrix: Array, mode: str) -> Any:
    def factorise(matrix: Array) -> Any:
        return jnp.linalg.qr(matrix, mode)

    # A batched call of LAPACK can deadlock.
    in_turn = jax.custom_batching.sequential_vmap(factorise)
    return lax.platform_dependent(matrix, cpu=in_turn, default=factorise)
