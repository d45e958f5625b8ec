"""A problem as its chains run it: in a shape that like problems share, and with no idle factors.

Terms of several columns come first, and columns that are in no model pad the rest to one of a few
lengths. So a refit without some rows or a column usually needs no new compilation. A wide term that
is *settled*, as certain to be in or out, is held there, since its odds are most of a step's cost.
"""

import dataclasses
import functools

import numpy as np
from scipy import special

from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices
from bvsjax.numerics.compiling import rounded_up
from bvsjax.runtime.chains.convergence import Estimates
from bvsjax.runtime.chains.run import Run
from bvsjax.search.dependence import Dependence

_MOST_COPIED = 2**25


def can_arrange(problem: Problem) -> bool:
    """Say whether a problem's terms can be moved about, and its data copied cheaply."""
    tied = problem.space.needs or problem.space.custom or problem.slab.covaries
    parts = problem.data.bordered, problem.data.rows, problem.observed and problem.observed.X
    small = all(x is None or (isinstance(x, np.ndarray) and x.size <= _MOST_COPIED) for x in parts)
    return small and not tied and problem.split is None and problem.slab.point_mass


class Arrangement:
    """`settled` is 1 for each term that is held in every model, −1 for one held out, and else 0."""

    def __init__(self, problem: Problem, settled: np.ndarray) -> None:
        self._original, self._settled, widths = problem, settled, np.array(problem.widths)
        inside = (settled > 0) | problem.space.required
        order = np.argsort(-np.where(inside, 1, widths), kind="stable")
        order = order[settled[order] >= 0]
        # A term that never leaves is as good as its columns, each a term of its own.
        self.terms = np.repeat(order, np.where(inside, widths, 1)[order])
        starts = np.cumsum(widths) - widths
        self._columns = np.concatenate([starts[j] + np.arange(widths[j]) for j in order])
        self._widths = np.where(inside, 1, widths)[self.terms]
        self._spare = rounded_up(self._columns.size) - self._columns.size

    @functools.cached_property
    def problem(self) -> Problem:
        """The arranged problem, whose posterior is the original's given the settled terms."""
        problem, columns, spare = self._original, self._columns, self._spare
        data, observed = problem.data, problem.observed

        def moved(values: Floats, filler: float, axis: int = 0) -> Floats:
            """Reorder and pad the columns. Whatever follows them, such as y, stays last."""
            order = np.append(columns, np.arange(problem.num_columns, values.shape[axis]))
            return np.insert(values.take(order, axis), [columns.size] * spare, filler, axis)

        bordered = rows = None
        if data.bordered is not None:
            bordered, idle = moved(moved(data.bordered, 0), 0, 1), columns.size + np.arange(spare)
            bordered[idle, idle] = data.num_rows
        else:
            rows = moved(data.rows, 0)
            rows = np.pad(rows, ((0, 0), (0, rounded_up(rows.shape[1]) - rows.shape[1])))
        mean, scale = moved(data.mean, 0), moved(data.scale, 1)
        return dataclasses.replace(
            problem,
            data=data._replace(bordered=bordered, rows=rows, mean=mean, scale=scale),
            observed=observed and observed._replace(X=moved(observed.X, 0, 1)),
            slab=problem.slab.moved(moved),
            flat=problem.flat and problem.flat._replace(spread=moved(problem.flat.spread, 1)),
            space=self._space().forcing(spare, -np.inf),
            widths=(*self._widths.tolist(), *[1] * spare),
        )

    def dependence(self, known: Dependence) -> Dependence:
        """Return the original problem's dependent sets, with their columns' new places."""
        places = np.full(self._original.num_columns + 2, -1)
        places[self._columns], places[-2] = np.arange(self._columns.size), self.problem.num_columns
        found = Dependence(self.problem)
        found.sets = places[known.sets]
        return found

    def restored(self, run: Run) -> Run:
        """Return a run of the arranged problem as one of the original."""
        problem, found = self._original, run._assessment
        terms = _inverse(self.terms, problem.num_terms)
        columns = _inverse(self._columns, problem.num_columns)

        def back(values: np.ndarray, places: Indices, absent: float) -> np.ndarray:
            return np.where(places < 0, np.array(absent, values.dtype), values[..., places])

        def estimates(parts: Estimates, places: Indices) -> Estimates:
            absent = 0, 0, 0, parts.ess.max(), 1
            return Estimates(*map(back, parts, [places] * 5, absent))

        assert found.coef is not None
        extra = self.terms.size - np.sum(terms >= 0)
        sizes = np.pad(found.size_distribution[extra:], (0, problem.num_terms))
        found = found._replace(
            inclusion=estimates(found.inclusion, terms),
            coef=estimates(found.coef, columns),
            frequency=back(found.frequency, terms, 0),
            size_distribution=sizes[: problem.num_terms + 1],
        )
        kinds = {"included": (terms, False), "log_odds": (terms, -np.inf), "coef": (columns, 0)}
        draws = {k: back(v, *kinds[k]) if k in kinds else v for k, v in run.draws.items()}
        return dataclasses.replace(run, draws=draws, _assessment=found)

    def _space(self) -> ModelSpace:
        """Return the prior on models, given the settled terms."""
        space = self._original.space
        held, dropped = np.sum(self._settled > 0), np.sum(self._settled < 0)
        log_odds, weights = np.where(self._settled > 0, np.inf, space.log_odds)[self.terms], None
        if space.size_weights is not None:
            count = np.isfinite(log_odds).sum()
            sizes = np.arange(count + 1)
            uniform = special.betaln(1 + sizes, 1 + count - sizes)
            weights = space.by_size()[held:][: count + 1] - uniform
            weights -= special.logsumexp(weights)
        beta = None if space.beta is None else space.beta + np.array([held, dropped])
        most = None if space.max_size is None else space.max_size - int(held)
        return ModelSpace(log_odds, beta, weights, most)


def _inverse(order: Indices, size: int) -> Indices:
    """Return a place at which each number below `size` stands in `order`, or else −1."""
    places = np.full(size, -1)
    places[order] = np.arange(order.size)
    return places
