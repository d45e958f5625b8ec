"""Credible sets: small disjoint groups of correlated terms, each likely to hold an included one.

Half of the draws put a group's terms in order. The other half say how many of them are needed, and
what probability they have, so that choosing them does not flatter it.
"""

from typing import NamedTuple

import numpy as np
import scipy

from bvsjax.estimators.findings import Findings
from bvsjax.estimators.model_lists import BATCHES
from bvsjax.model.twins import find_twins
from bvsjax.numerics.arrays import Floats, Indices, Marks

_MOST_MARKS, _MOST_SEEDS, _LEAST_SEED = 2**26, 256, 1e-3
# A sum of inclusion probabilities bounds a set's, but for their errors.
_SLACK = 1.2


class CredibleSet(NamedTuple):
    terms: Indices  # from the most probable
    probability: float
    se: float
    purity: float


class SetFinder:
    """This grows each set from its most probable term. A term in every model is in no set."""

    def __init__(self, findings: Findings, level: float, purity: float) -> None:
        self._found, self._level, self._purity, problem = findings, level, purity, findings.problem
        parts, twins = findings.parts(_MOST_MARKS // problem.num_terms), find_twins(problem)
        self._matrix, self._starts = problem.correlations, twins.starts
        self._group, self._batches = twins.leader[twins.starts], parts.weights[1:]
        self._choosing, self._scoring = (
            parts.weights[0] + _scaled(self._batches[half::2], self._batches) for half in (0, 1)
        )
        self._holds = scipy.sparse.csc_array(parts.models)
        self._seen = self._choosing @ self._holds
        self._free = ~problem.space.required

    def sets(self) -> list[CredibleSet]:
        inclusion, tried, sets = self._found.inclusion, np.zeros_like(self._free), []
        for seed in np.argsort(-inclusion, kind="stable"):
            if inclusion[seed] < (0.5 if tried.sum() > _MOST_SEEDS else _LEAST_SEED):
                break
            if self._free[seed] and not tried[seed]:
                members, found = self._grow(int(seed))
                if found is None:
                    tried[members] = True
                else:
                    self._free[members] = False
                    sets.append(found)
        return sets

    def _grow(self, term: int) -> tuple[list[int], CredibleSet | None]:
        """Add the terms that are in just when the others are out, while the set stays pure."""
        inclusion, members, least = self._found.inclusion, list[int](), np.ones(self._free.size)
        if inclusion[term] >= self._level and np.sum(self._group == self._group[term]) == 1:
            se = self._found.inclusion_se[term]
            return [term], CredibleSet(np.array([term]), inclusion[term], se, 1.0)
        near = self._free & (self._likeness(term) >= self._purity)
        if _SLACK * inclusion @ near < self._level:
            return [term], None
        covered, purity = np.zeros(self._holds.shape[0], bool), 1.0
        usable, seen = self._free.copy(), self._seen
        while True:
            # Terms that cannot be told apart enter together.
            joining = np.flatnonzero(usable & (self._group == self._group[term]))
            purity, usable[joining] = min(purity, least[term]), False
            members += joining.tolist()
            covered[self._holds[:, joining].indices] = True
            if (held := self._scoring @ covered) >= self._level:
                order = np.array(members)[np.argsort(-inclusion[members], kind="stable")]
                se = self._error(covered, order)
                return members, CredibleSet(order, min(held, 1), se, purity)
            least = np.minimum(least, self._likeness(term))
            usable &= least >= self._purity
            if not usable.any() or held + _SLACK * inclusion @ usable < self._level:
                return members, None
            # Where the draws have not seen a term, its own probability breaks the tie.
            gain, floor = (self._choosing * ~covered) @ self._holds, 0.01 * inclusion + 1e-12
            term = int(np.argmax(np.where(usable, (gain + floor) ** 4 / (seen + floor) ** 3, -1)))

    def _likeness(self, term: int) -> Floats:
        """Return |r| with each term. Between wide terms it is the largest of any two columns."""
        columns = self._starts[term] + np.arange(self._found.problem.widths[term])
        rows = np.abs(self._matrix.rows_at(columns)[:, :-1]).max(axis=0)
        return np.minimum(np.maximum.reduceat(rows, self._starts), 1)

    def _error(self, covered: Marks, terms: Indices) -> float:
        totals = self._batches.sum(axis=1)
        if not totals.any():
            mask = np.isin(np.arange(self._free.size), terms)
            return self._found.any_included(mask).se if self._found.inclusion_se.any() else 0.0
        share = self._batches.sum(axis=0) @ covered / totals.sum()
        gaps = self._batches @ covered - totals * share
        unseen = 2 * totals.sum() / self._found.num_draws
        return float(np.sqrt(2 * gaps @ gaps * BATCHES / (BATCHES - 1) + unseen**2))


def _scaled(some: Floats, every: Floats) -> Floats:
    """Add up the weights of some batches, and scale them to stand for all."""
    some = some if some.any() else every
    return some.sum(axis=0) * (every.sum() / max(some.sum(), 1e-300))
