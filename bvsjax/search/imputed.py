"""The search beside a run that imputes, which works on the table as some chain has completed it."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from bvsjax.evidence import laplace
from bvsjax.kernels._imputing.design import held_columns
from bvsjax.kernels._imputing.sampler import Point
from bvsjax.model.completion import complete_rows, completed
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats
from bvsjax.numerics.workers import sparing_threads
from bvsjax.search.modes import Search
from bvsjax.search.scout import Scout

_STARTS, _WIDENING = 4, 1e-4


class ImputedScout(Scout):
    """A scout for missing cells. `design_of` takes the chains' states to the first one's design.

    On average a completed table gives each model its true probability, so it seldom makes one far
    more probable. That is all that the search needs, to object to the draws.
    """

    _bounded = False  # another imputation would give other odds

    def __init__(
        self, problem: Problem, names: list[str], tolerance: float, design_of: Callable[..., Floats]
    ) -> None:
        super().__init__(completed(problem, problem.observed.X).unfolded(), names, tolerance)
        self._holed, self._design_of, self._search.landscape.exact = problem, design_of, False

    def observe(self, states: Callable[[], Any]) -> None:
        known = [mode.model for mode in self._search.rivals]
        self._problem = completed(self._holed, self._design_of(states())).unfolded()
        self._search = Search(self._problem)
        self._search.landscape.exact = False
        with sparing_threads(self._problem.num_columns):
            self._search.explore()
            self._search.extend(known)


def starts_of(problem: Problem) -> Point:
    """Return the best modes of the complete rows of an unfolded problem, or points of no variance.

    Terms that matter only together can be hidden by imputations that were made without them. So
    some chains start there, and if that is right they stay, and disagree with the rest.
    """
    held, count = held_columns(problem), problem.num_columns
    held = held if problem.law.linear else held[:1]
    shapes = (problem.num_terms,), (count,), (len(held),), ()
    included, coefs, levels, variances = parts = [np.zeros((_STARTS, *s)) for s in shapes]
    starts = Point._make(parts)
    if (rows := complete_rows(problem)) is None or not problem.space.free.any():
        return starts
    with sparing_threads(count):
        (search := Search(completed(problem, problem.observed.X, rows))).explore()
    # The flat columns are fitted with the others, and in the units of the whole problem.
    observed = problem.observed._replace(X=np.hstack([problem.observed.X, held[1:].T])).take(rows)
    slab = problem.slab.normal(problem.precision * (_WIDENING if problem.law.linear else 1))
    plain = problem._replace(
        data=problem.data._replace(num_rows=float(rows.sum())),
        observed=problem.law.prepared(observed),
        slab=slab.with_flat(len(held) - 1),
        flat=None,
    )
    for place, mode in zip(range(_STARTS), itertools.cycle(search.rivals), strict=False):
        columns = np.flatnonzero([*problem.to_columns(mode.model), *[True] * (len(held) - 1)])
        fit = laplace.fit(plain, search.landscape.design, columns)
        coef = np.zeros(len(plain.precision))
        coef[columns] = fit.coef[1:]
        included[place], coefs[place] = mode.model, coef[:count]
        levels[place] = np.append(fit.coef[0], coef[count:])
        variances[place] = np.exp(fit.log_dispersion) * np.isfinite(fit.log_evidence)
    return starts
