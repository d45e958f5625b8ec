"""Gaussian elimination of a symmetric matrix, one pivot at a time, and its reverse.

For a quadratic form z'Mz, eliminating z[0] minimises over it, at z[0] = −multipliers · z[1:], and
leaves the Schur complement. Every array has a trailing batch axis, and may be NumPy's or JAX's.
"""

import contextlib
from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np
from scipy import linalg

from bvsjax.numerics.arrays import Floats, Numeric, SameArray, combine, divide, namespace, settle

_LEAST_FACTORISED = 24


class Pivot(NamedTuple, Generic[SameArray]):
    """What one elimination must keep so that it can be undone."""

    multipliers: SameArray  # (remaining, batch)
    inverse: SameArray  # (batch,): 1 / pivot, or 0 where the column was passed over


def eliminate(
    matrix: SameArray, ridge: Numeric | float, least: Numeric | float
) -> tuple[SameArray, Pivot[SameArray]]:
    """Pivot on the first diagonal entry plus `ridge`, unless that is below `least`."""
    xp = namespace(matrix)
    pivot = xp.maximum(matrix[0, 0], 0) + ridge
    inverse = settle(xp.where(pivot >= least, divide(1, xp.maximum(pivot, least)), 0))
    multipliers = settle(matrix[0, 1:] * inverse)
    return matrix[1:, 1:] - multipliers[:, None] * matrix[None, 0, 1:], Pivot(multipliers, inverse)


def restore(moments: SameArray, variance: Numeric, pivot: Pivot[SameArray]) -> SameArray:
    """Put the eliminated variable back in front of E[zz'], given noise of variance / pivot.

    Any further columns of `moments` hold the products of z with other quantities.
    """
    xp, size = namespace(moments), len(moments)
    row = settle(-combine(pivot.multipliers, moments))
    corner = variance * pivot.inverse - combine(pivot.multipliers, row[:size])
    top = xp.concatenate([corner[None], row])
    return xp.concatenate([top[None], xp.concatenate([row[:size, None], moments], axis=1)])


def eliminate_all(matrix: Floats, ridges: Floats, least: float) -> tuple[Floats, list[Pivot]]:
    """Call `eliminate` for each row of `ridges`, or use LAPACK where it is quicker and safe."""
    count, used, pivots = len(ridges), np.isfinite(ridges).T, []
    if count >= _LEAST_FACTORISED:
        whole = np.moveaxis(matrix, -1, 0)
        own = whole[:, :count, :count] * (used[:, :, None] & used[:, None])
        own[:, range(count), range(count)] += np.where(used, ridges.T, 1)
        with contextlib.suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(own)
            if (roots := np.linalg.diagonal(lower)).min() ** 2 > least:
                sides = whole[:, :count, count:] * used[..., None]
                pairs = zip(lower, sides, strict=True)
                seen = np.array([linalg.blas.dtrsm(1.0, a.T, b, trans_a=1) for a, b in pairs])
                rest = whole[:, count:, count:] - seen.mT @ seen
                rows = np.concatenate([lower.mT, seen], axis=2) / roots[..., None]
                rows, inverses = np.moveaxis(rows, 0, -1).copy(), (used / roots**2).T
                pivots = [Pivot(rows[j, j + 1 :], inverses[j]) for j in range(count)]
                return np.moveaxis(rest, 0, -1), pivots
    for ridge in ridges:
        matrix, pivot = eliminate(matrix, ridge, least)
        pivots.append(pivot)
    return matrix, pivots


def substitute(pivots: Sequence[Pivot[SameArray]], last: SameArray, noise: SameArray) -> SameArray:
    """Solve for the eliminated variables, each moved by its `noise` / √pivot, then add `last`."""
    xp = namespace(last)
    for pivot, shift in zip(pivots[::-1], noise[::-1], strict=True):
        value = shift * xp.sqrt(pivot.inverse) - combine(pivot.multipliers, last)
        last = xp.concatenate([value[None], last])
    return last
