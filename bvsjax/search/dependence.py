"""Small sets of columns that are nearly dependent, found without the response.

Terms can matter together and not apart only if their columns nearly cancel. So each column is
explained greedily by a few others, and the search tries every such set whole.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bvsjax.model.bordered import Bordered, SparseBordered, SplitBordered
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices

Factor = NDArray[np.float32]  # (columns, any number), with rows of length 1

MOST_PARTNERS = 7
# Pairs of a starting column and any other, and multiplications, in one round of the greedy search.
_MOST_PAIRS, _MOST_PRODUCTS, _LEAST_STARTS = 2**24 + 2**20, 2**34, 256
_CHUNK_ELEMENTS, _CHEAP_PRODUCTS = 2**19, 2**30
# Beyond that, columns are compared within blocks: of neighbours, and then of like direction.
_BLOCK, _BLOCKS_A_COLUMN, _MOST_DIRECTIONS, _DIRECTIONS_AT_ONCE = 512, 32, 8192, 128
# A column of which less than this share is left is lost in float32.
_LEAST_LEFT = 1e-5
_STRETCH = 1024
# How many dense multiplications a sparse one is worth, and the most pairs of cells to multiply.
_SPARSE_COST, _MOST_OVERLAPS = 32, 2**27


class Dependence:
    """A problem's sets, found once for all the searches that share this."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @property
    def is_cheap(self) -> bool:
        """Whether the sets are known already, or few enough columns are to be compared."""
        count, rows = self._problem.num_columns, self._problem.data.num_rows
        return "sets" in vars(self) or count**2 * min(count, rows) <= _CHEAP_PRODUCTS

    @functools.cached_property
    def sets(self) -> Indices:
        """The sets, one to a row, each of which ends with the response's place."""
        sets = dependent_sets(self._problem.correlations, self._problem.data.num_rows)
        sets = sets[:, : max(np.sum(sets >= 0, axis=1).max(initial=0), 1)]
        return np.column_stack([sets, np.full(len(sets), self._problem.num_columns)])


def dependent_sets(matrix: Bordered, num_rows: float) -> Indices:
    """Return a row for each set: a column and its partners as found, padded with −1."""
    if isinstance(matrix, SplitBordered) and matrix.size > 2 * _STRETCH:
        # Factorising it all would take too long, and linked variants lie close together.
        stretches = np.array_split(np.arange(matrix.size - 1), matrix.size // _STRETCH)
        blocks = (Bordered(matrix.block(np.append(some, 0)), None) for some in stretches)
        parts = (dependent_sets(block, num_rows) for block in blocks)
        placed = zip(parts, stretches, strict=True)
        return np.vstack([np.where(sets < 0, -1, sets + some[0]) for sets, some in placed])
    factor: Any = _SparseFactor(matrix) if isinstance(matrix, SparseBordered) else _factor(matrix)
    count = len(factor)
    room = max(min(_MOST_PAIRS // count, _MOST_PRODUCTS // factor.size), _LEAST_STARTS)
    starts = np.arange(count) if count <= room else _best_matched(factor, room)
    # About the largest squared correlation that chance alone gives.
    chance = -np.expm1(-2 * np.log(count) / num_rows)
    length = max(_CHUNK_ELEMENTS // count, 64)
    if isinstance(factor, _SparseFactor):  # each start makes its partners' columns dense
        length = max(_CHUNK_ELEMENTS // max(factor.shape), 4)
    chunks = np.split(starts, range(length, len(starts), length))
    sets = np.vstack([_explain(factor, chunk, chance) for chunk in chunks])
    return sets[sets[:, 1] >= 0]


class _SparseFactor:
    """What `_explain` needs of a `Factor`, for sparse columns whose correlations are `matrix`."""

    def __init__(self, matrix: SparseBordered) -> None:
        values, self._centre = matrix.weighted
        self._root = np.sqrt(matrix.rows.weights)
        self.shape, self.size = values.shape[::-1], _SPARSE_COST * values.nnz
        # It is only multiplied by vectors that are centred, so it need not be.
        self.T = values.astype(np.float32)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, columns: Indices) -> Factor:
        rows = self.T[:, columns].T.toarray()
        rows -= np.outer(self._centre[columns], self._root)
        return rows

    def closeness(self) -> Floats:
        """Find each column's largest correlation with another that shares one of its rows."""
        by_row = self.T.tocsr()
        lengths = np.diff(by_row.indptr).astype(float)
        order = np.argsort(lengths, kind="stable")
        by_row = by_row[order[np.cumsum(lengths[order] ** 2) <= _MOST_OVERLAPS]]
        by_column, result = by_row.T.tocsr(), np.zeros(len(self))
        length = max(8 * _CHUNK_ELEMENTS // len(self), 1)
        for start in range(0, len(self), length):
            products = (by_column[start : start + length] @ by_row).tocoo()
            own, other = start + products.row, products.col
            sizes = np.abs(products.data - self._centre[own] * self._centre[other])
            np.maximum.at(result, own, sizes * (own != other))
        return result


def _factor(matrix: Bordered) -> Factor:
    if matrix.rows is not None:
        rows = matrix.rows[:-1].astype(np.float32)
    else:
        upper, order, rank, _ = linalg.lapack.dpstrf(matrix.whole[:-1, :-1])
        rows = np.triu(upper[:rank]).T[np.argsort(order)].astype(np.float32)
    rows /= np.sqrt(np.maximum(np.einsum("ij,ij->i", rows, rows), 1e-30))[:, None]
    return rows


def _explain(factor: Factor, starts: Indices, chance: float) -> Indices:
    """Select partners for each of `starts` in turn, while that does better than chance."""
    sets = np.full((len(starts), MOST_PARTNERS + 1), -1)
    sets[:, 0], going = starts, np.arange(len(starts))
    residual = factor[starts]
    basis = np.zeros((len(starts), 0, factor.shape[1]), np.float32)
    cross = np.ascontiguousarray(residual @ factor.T)
    left = np.ones_like(cross)  # of each other column, given the partners so far
    left[going, starts] = np.inf
    for depth in range(1, MOST_PARTNERS + 1):
        gain, rows = np.square(cross), np.arange(len(going))
        gain /= left
        best = gain.argmax(axis=1)
        unexplained = np.einsum("ij,ij->i", residual, residual)
        good = (gain[rows, best] > chance * unexplained) & (unexplained > _LEAST_LEFT)
        if not good.all():
            parts = going, best, residual, basis, cross, left
            going, best, residual, basis, cross, left = (part[good] for part in parts)
        sets[going, depth] = best
        if depth == MOST_PARTNERS or not going.size:
            break
        new = factor[best]
        new -= np.einsum("sk,skd->sd", np.einsum("skd,sd->sk", basis, new), basis)
        new /= np.maximum(np.linalg.norm(new, axis=1, keepdims=True), 1e-10)
        basis, along = np.hstack([basis, new[:, None]]), np.sum(residual * new, axis=1)[:, None]
        residual, seen = residual - along * new, np.ascontiguousarray(new @ factor.T)
        cross -= along * seen
        left -= np.square(seen, out=seen)
        np.maximum(left, _LEAST_LEFT, out=left)
        left[np.arange(len(going)), best] = np.inf
    return sets


def _best_matched(factor: Factor | _SparseFactor, count: int) -> Indices:
    """Find the columns with the closest partners, at a cost that is linear in their number.

    Columns in a run of close neighbours, such as linked variants, would crowd out the rest, so
    half of the room is kept for distant partners.
    """
    if isinstance(factor, _SparseFactor):
        return np.sort(np.argsort(-factor.closeness(), kind="stable")[:count])
    near, far = np.zeros((2, len(factor)), np.float32)
    for block in _blocks(factor):
        held = factor[block]
        correlation = np.abs(product := held @ held.T, out=product)
        np.fill_diagonal(correlation, 0)
        partner = correlation.argmax(axis=1)
        closest = correlation[np.arange(len(block)), partner]
        distant = np.abs(block - block[partner]) > _BLOCK // 4
        near[block] = np.maximum(near[block], closest)
        far[block] = np.maximum(far[block], np.where(distant, closest, 0))
    near[np.argsort(-far)[: count // 2]] = np.inf
    return np.sort(np.argsort(-near)[:count])


def _blocks(factor: Factor) -> Iterator[Indices]:
    """Yield blocks of neighbours, and then of the columns nearest to some random directions.

    Two correlated columns share such a block far more often than chance would have them.
    """
    rng, size = np.random.default_rng(0), len(factor)
    yield from np.array_split(np.arange(size), -(-size // _BLOCK))
    if size <= _BLOCK:
        return
    count = min(_BLOCKS_A_COLUMN * size // _BLOCK, _MOST_DIRECTIONS)
    for start in range(0, count, _DIRECTIONS_AT_ONCE):
        shape = min(count - start, _DIRECTIONS_AT_ONCE), factor.shape[1]
        for along in rng.standard_normal(shape, np.float32) @ factor.T:
            yield np.argpartition(np.abs(along), -_BLOCK)[-_BLOCK:]
