"""Terms that the posterior cannot tell apart, so that their estimates can be pooled."""

from typing import NamedTuple

import numpy as np

from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices

_ALIKE = 1e-11


class Twins(NamedTuple):
    """Each column's `leader` stands for its group, and `sign` is −1 if it is its negative."""

    leader: Indices
    sign: Floats
    starts: Indices  # each term's first column

    def by_term(self, values: Floats) -> Floats:
        return _pooled(values, self.leader[self.starts])

    def by_column(self, values: Floats, signed: bool = False) -> Floats:
        sign = self.sign if signed else 1
        return sign * _pooled(sign * values, self.leader)


def find_twins(problem: Problem) -> Twins:
    """Find single columns that are equal but for their sign, and that have the same priors."""
    widths, matrix, space = np.array(problem.widths), problem.correlations, problem.space
    found = Twins(np.arange(widths.sum()), np.ones(widths.sum()), np.cumsum(widths) - widths)
    if space.custom is not None or problem.slab.covaries or np.any(problem.slab.mean):
        return found
    plain = widths == 1
    plain[np.ravel(space.needs).astype(int)] = False
    # Equal columns have equal products with the response, which is quick to see.
    border, odds = matrix.last_row[:-1], problem.to_columns(space.log_odds)
    probe = np.abs(matrix.probe)
    order = found.starts[plain][np.argsort(probe[found.starts[plain]], kind="stable")]
    tied = np.diff(probe[order]) < _ALIKE
    edges = np.flatnonzero(np.diff(tied, prepend=False, append=False)).reshape(-1, 2)
    for run in (order[start : stop + 1] for start, stop in edges):
        while run.size > 1:
            first, run = run[0], run[1:]
            r = matrix.blocks(np.array([0 * run + first, run]))[0, 1]
            alike = (np.abs(r) > 0.5) & (r * border[run] * border[first] >= 0)
            alike &= odds[run] == odds[first]
            alike &= np.isclose(problem.precision[run], problem.precision[first], rtol=1e-9, atol=0)
            alike &= (np.abs(r) > 1 - _ALIKE) | (problem.split is not None)
            for place in np.flatnonzero(alike & (np.abs(r) < 1 - _ALIKE)):
                # A matrix that was shrunk still shows them by their rows.
                gaps = np.abs(matrix.row(first) - np.sign(r[place]) * matrix.row(run[place]))
                alike[place] = np.delete(gaps, [first, run[place]]).max() < _ALIKE
            found.leader[run[alike]], found.sign[run[alike]] = first, np.sign(r[alike])
            run = run[~alike]
    return found


def _pooled(values: Floats, groups: Indices) -> Floats:
    return np.bincount(groups, values)[groups] / np.bincount(groups)[groups]
