"""Sort the terms into tiers, within which they share no rows and so can be redrawn all at once.

A *unit* is what is redrawn as one: a term, or two columns that are much alike. It has four
candidates. The first leaves it out. The others are three draws of a term; or for a pair, one
column, the other, and both.
"""

from typing import NamedTuple

import numpy as np

from bvsjax.model.problem import Problem
from bvsjax.model.risk import Risk
from bvsjax.numerics.arrays import Floats, Indices, Marks

_ALIKE, _MOST_UNITS = 0.1, 64
_SHUT = -1e200


class Tier(NamedTuple):
    """Units that share no rows, or in the Cox family no strata."""

    columns: Indices
    terms: np.ndarray  # the term of each of those columns
    units: Indices  # the unit of each
    partner: Indices  # the place of the other column of its pair, or its own
    code: Indices  # what it adds to the number of its unit's present candidate, if it is in
    rows: Indices  # in order of their units
    row_units: Indices
    whole: Floats  # (all the columns, rows)
    risk: Risk | None
    masks: Marks  # (4, columns): those that each candidate holds
    counts: Floats  # (4, units): its free terms
    log_prior: Floats  # (4, units)


def units_of(host: Problem, X: Floats) -> list[Indices]:
    """Return each unit's columns, for the shifted design."""
    owner, wanted = host.term_of_column, ~host.space.barred()
    single = np.flatnonzero(((np.array(host.widths) == 1) & wanted)[owner])
    # On a few rows the likelihood can tie two columns together, though they are not correlated.
    used = (X[:, single] != 0) & (np.mean(X[:, single] != 0, axis=0) < 0.5)
    likeness = np.triu(np.maximum(_likeness(X[:, single]), _likeness(1.0 * used) / 2), 1)
    units, (firsts, seconds) = [], np.nonzero(likeness > _ALIKE)
    for place in np.argsort(-likeness[firsts, seconds], kind="stable"):
        if wanted[owner[pair := single[[firsts[place], seconds[place]]]]].all():
            units.append(pair)
            wanted[owner[pair]] = False
    return units + [np.flatnonzero(owner == term) for term in np.flatnonzero(wanted)]


def tiers_of(host: Problem, X: Floats) -> list[Tier]:
    """Return the tiers, each unit in the first that has room for it."""
    clique = np.arange(len(X)) if host.law.separable else host.observed.stratum
    units, tiers = units_of(host, X), list[tuple[list[Indices], Indices]]()
    touched = [np.isin(clique, clique[X[:, unit].any(axis=1)]) for unit in units]
    for number in np.argsort([-rows.sum() for rows in touched], kind="stable"):
        rows = touched[number]
        fitting = (t for t in tiers if len(t[0]) < _MOST_UNITS and np.all(t[1][rows] < 0))
        if (tier := next(fitting, None)) is None:
            tiers.append(tier := ([], np.full(len(X), -1)))
        tier[1][rows] = len(tier[0])
        tier[0].append(units[number])
    return [_tier(host, X, *tier) for tier in tiers]


def _likeness(X: Floats) -> Floats:
    products = X.T @ X
    return products**2 / (np.outer(products.diagonal(), products.diagonal()) + 1e-300)


def _tier(host: Problem, X: Floats, members: list[Indices], unit_of_row: Indices) -> Tier:
    space, columns, sizes = host.space, np.concatenate(members), list(map(len, members))
    terms, units = host.term_of_column[columns], np.repeat(np.arange(len(members)), sizes)
    leads, opens = np.diff(terms, prepend=-1) != 0, np.diff(units, prepend=-1) != 0
    second = leads & ~opens
    first = np.append(second[1:], False)
    masks = np.array([0 * first, ~second, ~first, 1 + 0 * first], bool)

    def by_unit(values: np.ndarray) -> Floats:
        return (leads * values) @ (units[:, None] == np.arange(len(members))).astype(float)

    free = masks & space.free[terms]
    log_prior = by_unit(np.where(free, space.log_odds[terms], 0))
    log_prior[1:] -= np.log(3) * (by_unit(first) == 0)
    log_prior[by_unit(~masks & space.required[terms]) > 0] = _SHUT
    rows = np.argsort(unit_of_row, kind="stable")[np.sum(unit_of_row < 0) :]
    risk = None if host.law.separable else host.observed._replace(X=None).take(rows).risk_sets()
    partner = np.arange(columns.size) + first - second
    about = columns, terms, units, partner, 1 * opens + 2 * second, rows, unit_of_row[rows]
    return Tier(*about, X[rows].T.copy(), risk, masks, by_unit(free), log_prior)
