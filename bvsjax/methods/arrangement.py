"""A problem as its chains run it: in a shape that like problems share, and with no idle factors.

Terms of several columns come first, and columns that are in no model pad the rest to one of a few
lengths. So a refit without some rows or a column usually needs no new compilation. A wide term that
is *settled*, as certain to be in or out, is held there, since its odds are most of a step's cost.
Afterwards the run is turned back into one of the user's own terms.
"""

import functools

import numpy as np
from scipy import special

from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.problem import Problem
from bvsjax.model.twins import Twins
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
    """A new order of the terms. `settled` is 1 for one held in, −1 for one held out, or else 0."""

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
        return problem._replace(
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
        terms = _inverse(self.terms, self._original.num_terms)
        columns = _inverse(self._columns, self._original.num_columns)
        return _selected(run, terms, columns, self.terms.size - int(np.sum(terms >= 0)))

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


def folded(run: Run, problem: Problem) -> Run:
    """Drop the terms that `Problem.unfolded` added. Their coefficients become the draws `flat`."""
    if problem.flat is None or problem.flat.basis is None:
        return run
    flat = {"flat": run.draws["coef"][..., problem.num_columns :]}
    run = cut(run, problem, problem.flat.basis.shape[1])
    return run._replace(draws=run.draws | flat)


def cut(run: Run, problem: Problem, least: int = 0) -> Run:
    """Drop the terms after the problem's own, `least` of which were in every model."""
    return _selected(run, np.arange(problem.num_terms), np.arange(problem.num_columns), least)


def pooled(run: Run, twins: Twins) -> Run:
    """Give terms that cannot be told apart their mean estimate, whose error is no larger."""
    found = run._assessment
    inclusion, coef = found.inclusion, found.coef
    assert coef is not None
    mean, se = twins.by_term(inclusion.mean), twins.by_term(inclusion.se)
    coef = coef._replace(mean=twins.by_column(coef.mean, signed=True), sd=twins.by_column(coef.sd))
    found = found._replace(inclusion=inclusion._replace(mean=mean, se=se), coef=coef)
    return run._replace(_assessment=found)


def _selected(run: Run, terms: Indices, columns: Indices, extra: int) -> Run:
    """Keep a run's terms and columns at some places, where −1 stands for one that is in no model.

    Every model of the run held `extra` terms that its size should not count.
    """

    def taken(values: np.ndarray, places: Indices, absent: float) -> np.ndarray:
        return np.where(places < 0, np.array(absent, values.dtype), values.take(places, -1))

    def estimates(parts: Estimates, places: Indices) -> Estimates:
        absent = 0, 0, 0, parts.ess.max(), 1
        return Estimates(*map(taken, parts, [places] * 5, absent))

    found = run._assessment
    assert found.coef is not None
    sizes = np.pad(found.size_distribution[extra:], (0, terms.size))
    found = found._replace(
        inclusion=estimates(found.inclusion, terms),
        coef=estimates(found.coef, columns),
        frequency=taken(found.frequency, terms, 0),
        size_distribution=sizes[: terms.size + 1],
    )
    kinds = {"included": (terms, False), "log_odds": (terms, -np.inf), "coef": (columns, 0)}
    draws = {k: taken(v, *kinds[k]) if k in kinds else v for k, v in run.draws.items()}
    return run._replace(draws=draws, _assessment=found)


def _inverse(order: Indices, size: int) -> Indices:
    """Return a place at which each number below `size` stands in `order`, or else −1."""
    places = np.full(size, -1)
    places[order] = np.arange(order.size)
    return places
