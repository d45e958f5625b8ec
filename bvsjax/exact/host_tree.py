"""The two passes of `tree`, rearranged for NumPy, whose time goes on allocating and copying.

A node that leaves a term out has its parent's numbers, so it stays where its parent was, and only
the node that takes the term in is written, after all those before it. Of each symmetric matrix only
the upper triangle is held, a row at a time, for as many nodes as there are when that row is used.
"""

import numpy as np

from bvsjax.evidence.bayes_factor import POSSIBLE
from bvsjax.exact.tree import RUN, HostLeaves, HostRoots, Leaves, Moments, Tail
from bvsjax.numerics.arrays import Floats


class HostTree:
    """Grows the subtrees of up to `most` heads at a time, in memory that it uses again."""

    def __init__(self, tail: Tail, dtype: np.dtype, most: int) -> None:
        self._tail, self._depth = tail, len(tail.widths)
        # Each column is decided at some level. The response comes last, among the leaves.
        self._levels = levels = np.repeat(range(self._depth + 1), (*tail.widths, 1)).tolist()
        self._means = int(tail.evidence.splines is not None)  # a further column of moments

        def triangle(extra: int) -> list[Floats]:
            shapes = ((len(levels) - row + extra, most << at) for row, at in enumerate(levels))
            return [np.empty(shape, dtype) for shape in shapes]

        self._rows, self._products = triangle(0), triangle(self._means)
        self._weights, self._spread = np.empty((2, most << self._depth), dtype)
        self._spare = np.empty(2 * max(row.size for row in self._products), dtype)

    def grow(self, roots: HostRoots, logs: Floats, least_top: float) -> tuple[HostLeaves, Floats]:
        """Do as `tree.grow` does, writing into `logs`, with a `top` of `least_top` or more.

        The weights are overwritten by the next call.
        """
        tail, evidence, heads, count = self._tail, self._tail.evidence, len(roots.score), len(logs)
        # Where the score is linear in the size, each term can pay for its columns as it enters.
        linear = not (self._means or evidence.spent)
        linear &= roots.size.max() + tail.size[-1] <= evidence.most_columns
        self._descend(roots, logs, evidence.penalty * linear)
        remainder, spare = self._rows[-1][0, :count], self._spare[:count]
        if linear:
            shrinkage, rate = 1 - evidence.complement, remainder
            np.maximum(remainder, np.finfo(logs.dtype).eps, out=rate)
            if evidence.complement:
                rate *= shrinkage
                rate += evidence.complement
            logs -= np.multiply(np.log(rate, out=spare), evidence.power, out=spare)
            square, spread = shrinkage**2, np.multiply(rate, shrinkage / evidence.freedom, out=rate)
        else:
            verdict = evidence.judge(remainder, (tail.size[:, None] + roots.size).ravel())
            logs += verdict.score
            shrinkage, square = verdict.shrinkage, verdict.square
            spread = np.asarray(verdict.spread)
        logs += roots.prior.take(tail.kind, 0, spare.reshape(-1, heads), "clip").ravel()
        top = np.maximum(logs.max(), logs.dtype.type(max(least_top, POSSIBLE)))
        weights = np.exp(np.subtract(logs, top, out=spare), out=self._weights[:count])

        moments = None
        if tail.with_moments:
            np.multiply(weights, square, out=self._products[-1][0, :count])
            np.multiply(weights, spread, out=self._spread[:count])
            if self._means:
                np.multiply(weights, shrinkage, out=self._products[-1][1, :count])
            products, spread = self._ascend(heads)
            if self._means:
                moments = Moments(products, spread, _by_head(weights * verdict.noise, heads))
            else:  # with s fixed, the moments of z and σ² are multiples of the others
                products[:, -1] = products[:, -2] / shrinkage
                moments = Moments(products, spread, spread / shrinkage)
        runs = np.einsum("ij->i", weights.reshape(-1, RUN))
        return Leaves(logs, top, runs, _by_head(weights, heads), moments), weights

    def _descend(self, roots: HostRoots, score: Floats, penalty: float) -> None:
        """Fill in the leaves' scores and remainders. Each row is left as its `Pivot`."""
        tail, levels, rows, heads = self._tail, self._levels, self._rows, len(roots.score)
        least = tail.evidence.least_pivot(score.dtype)
        for column, row in enumerate(rows):
            row[:, :heads] = roots.matrix[column, column:]
        score[:heads] = roots.score - penalty * roots.size
        for column, level in enumerate(levels[:-1]):
            count, first = heads << level, not column or levels[column - 1] < level
            without, within = slice(count), slice(count, 2 * count)
            inverse, cross = rows[column][0, without], rows[column][1:, without]
            multipliers, spare = self._spare[: 2 * cross.size].reshape(2, -1, count)

            bonus = tail.bonus[level] * first - penalty
            np.add(score[without if first else within], bonus, out=score[within])
            np.maximum(inverse, 0, out=inverse)
            inverse += tail.ridge[column]
            if not inverse.min() >= least:
                inverse[:] = np.where(inverse >= least, 1 / np.maximum(inverse, least), 0)
                score[within] += tail.evidence.of_pivot(inverse)
            else:
                np.divide(1, inverse, out=inverse)
                if tail.evidence.ridged:
                    score[within] += np.multiply(np.log(inverse, out=spare[0]), 0.5, out=spare[0])

            np.multiply(cross, inverse, out=multipliers)
            for place, later in enumerate(range(column + 1, len(rows))):
                # A term's own later columns are needed only by the nodes that hold it.
                target = without if levels[later] == level else within
                change = np.multiply(cross[place:], multipliers[place], out=spare[place:])
                source = rows[later][:, without if first else target]
                np.subtract(source, change, out=rows[later][:, target])
            cross[:] = multipliers

    def _ascend(self, heads: int) -> tuple[Floats, Floats]:
        """Return each head's `products` and `spread`, summed from those of its leaves."""
        levels, products, spread, size = self._levels, self._products, self._spread, len(self._rows)
        for column, level in reversed(list(enumerate(levels[:-1]))):
            count, first = heads << level, not column or levels[column - 1] < level
            without, within = slice(count), slice(count, 2 * count)
            inverse, multipliers = self._rows[column][0, without], self._rows[column][1:, without]
            corner, row = products[column][0, without], products[column][1:, without]
            spare = self._spare[: row.size].reshape(-1, count)
            row[:] = 0
            for place, later in enumerate(range(column + 1, size)):
                own = levels[later] == level
                held = products[later][:, without if own else within]
                row[place:] -= np.multiply(held, multipliers[place], out=spare[place:])
                if later < size - 1:  # the lower triangle's part
                    pair = multipliers[place + 1 :], held[1 : size - later]
                    row[place] -= np.einsum("ib,ib->b", *pair, out=spare[0])
                if first and not own:
                    products[later][:, without] += held
            np.multiply(spread[within], inverse, out=corner)
            corner -= np.einsum("ib,ib->b", multipliers, row[: len(multipliers)], out=spare[0])
            if first:
                spread[without] += spread[within]

        whole = np.empty((size, size + 1, heads), spread.dtype)
        for column, row in enumerate(products):
            whole[column, column : size + self._means] = row[:, :heads]
            whole[column:, column] = row[: size - column, :heads]
        return whole, spread[:heads].copy()


def _by_head(values: Floats, heads: int) -> Floats:
    """Sum over each head's leaves, in two steps, as NumPy is slow along short rows."""
    rows = min(len(values) // heads, 64)
    return values.reshape(rows, -1).sum(axis=0).reshape(-1, heads).sum(axis=0)
