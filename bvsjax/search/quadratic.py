"""A posterior as a least-squares problem, in which the odds of any flip are cheap to find.
Under a conjugate prior that is the posterior itself. Otherwise it only guides the search.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import linalg

from bvsjax.model.aliasing import independent
from bvsjax.model.bordered import Bordered
from bvsjax.numerics.arrays import Floats, Frozen, Indices, Models


class QuadraticScore(Frozen):
    """A model scores `fit(remainder, columns)`, plus its columns' `bonus`.

    With a ridge it also loses half of its log determinant. Without one, a pivot below `least`
    makes it impossible.
    """

    matrix: Bordered
    ridge: Floats
    bonus: Floats
    fit: Callable[[Floats, Floats], Floats]
    least: float
    widths: Indices

    @functools.cached_property
    def ridged(self) -> bool:
        return bool(self.ridge.any())

    @functools.cached_property
    def term_of_column(self) -> Indices:
        return np.repeat(np.arange(self.widths.size), self.widths)

    def columns(self, model: Models) -> Indices:
        return np.flatnonzero(model[self.term_of_column])

    def root(self, columns: Indices) -> tuple[Floats, float] | None:
        """Return the Cholesky factor on some columns and their remainder, or None if dependent."""
        block = self.matrix.block(np.append(columns, self.matrix.size - 1))
        if not columns.size:
            return block[:0, :0], block[0, 0]
        lower, failed = linalg.lapack.dpotrf(block[:-1, :-1] + np.diag(self.ridge[columns]), True)
        if failed or lower.diagonal().min() ** 2 < self.least:
            return None
        whitened = linalg.blas.dtrsv(lower, block[-1, :-1], lower=True)
        return lower, block[-1, -1] - whitened @ whitened

    def score(self, models: Models) -> Floats:
        """Return each row's score, without the prior on models."""
        return np.add(*self.parts(models))

    def parts(self, models: Models) -> tuple[Floats, Floats]:
        """Return each row's score in two parts: `fit`, and the rest."""
        own, remainder, size = np.zeros((3, len(models)))
        for row, columns in enumerate(map(self.columns, models)):
            if (root := self.root(columns)) is None:
                own[row], remainder[row] = -np.inf, 1
                continue
            own[row] = self.bonus[columns].sum() - self.ridged * np.log(root[0].diagonal()).sum()
            remainder[row], size[row] = root[1], columns.size
        return self.fit(remainder, size), own

    def independent_part(self, model: Models, first: Models) -> Models:
        """Drop the terms that depend on those before them, taking those marked `first` first."""
        columns = np.concatenate([self.columns(model & first), self.columns(model & ~first)])
        block = self.matrix.block(columns) + np.diag(self.ridge[columns])
        kept = independent(block, np.full(columns.size, 2 * self.least))[0]
        return model & (first | (np.bincount(self.term_of_column[columns], ~kept, model.size) == 0))


class Swept:
    """The bordered matrix swept on a model, held so that any block of it can be read.

    With the model's own rows and columns cleared, the swept matrix is the original less W'W.
    """

    def __init__(self, quadratic: QuadraticScore, model: Models, lower: Floats) -> None:
        matrix, columns = quadratic.matrix, quadratic.columns(model)
        self.quadratic, self.model, self.size = quadratic, model, columns.size
        self.inside = np.append(model[quadratic.term_of_column], False)
        self._ridge = np.append(quadratic.ridge, 0)
        rows = matrix.rows_at(columns)
        rows[:, columns] = -np.eye(columns.size)
        self._lifted = linalg.blas.dtrsm(1.0, lower, rows.T, side=1, lower=True, trans_a=1)
        self.cross = np.where(self.inside, 0, matrix.last_row) - self._lifted @ self._lifted[-1]
        explained = np.einsum("ck,ck->c", self._lifted, self._lifted)
        self.diagonal = np.where(self.inside, 0, matrix.diagonal + self._ridge) - explained

    @property
    def strain(self) -> float:
        """The largest factor by which the model's other columns inflate one's variance."""
        whole = self.quadratic.matrix.diagonal + self._ridge
        return float(np.max(-self.diagonal * whole, where=self.inside, initial=1))

    def blocks(self, index: np.ndarray, original: Floats | None = None) -> Floats:
        """Return the block on each row of `index`. `original` is the matrix's own, if known."""
        if original is None:
            original = self.quadratic.matrix.blocks(index.T).transpose(2, 0, 1)
        outside, held = ~self.inside[index], self._lifted[index]
        result = original * (outside[:, :, None] & outside[:, None])
        result -= held @ held.mT
        along = np.arange(index.shape[1])
        result[:, along, along] = self.diagonal[index]
        return result
