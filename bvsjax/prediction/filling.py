"""Values for the cells that a new row lacks, given those that it has.

The columns, with any offset and strata, are taken to be normal, with the means and covariances of
the fit's completed rows. A factor's level is drawn first, with the expected values of its dummies
as the chances. Interactions are then computed from the values that were drawn.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from bvsjax.design.design import Design
from bvsjax.design.new_rows import NewRows
from bvsjax.model.problem import Problem
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats, Indices
from bvsjax.prediction.draws import pick


class Filling:
    """Draws the cells that new rows lack, after a fit of some `rows` that imputes."""

    def __init__(self, problem: Problem, design: Design, rows: Rows) -> None:
        assert design.incomplete is not None
        self._problem, self._design, self._rows = problem, design, rows
        self._term = problem.term_of_column
        # What `adjust` leaves of a dummy is a number like any other.
        self._factors = design.incomplete.factors & (design.adjusted is None)
        self._by_offset = design.has_offset and not design.family.linear
        self._normals: dict[bool, tuple[Floats, Floats, Floats]] = {}

    def cells(self, rows: NewRows, count: int) -> Iterator[tuple[int, Indices, Floats]]:
        """Yield each incomplete row's place, the columns that it lacks, and draws of those."""
        stratified = self._design.strata is not None and not np.any(rows.strata < 0)
        if stratified not in self._normals:
            self._normals[stratified] = self._normal(stratified)
        (centre, units, precision), lacks = self._normals[stratified], np.isnan(rows.X)
        table = self._with_context(rows.X, rows.offset, rows.strata, stratified)
        products, most_absent = _products(self._design), lacks.sum(axis=1).max(initial=0)
        shares = [(pick(count, count, seed=2 + j) + 0.5) / count for j in range(most_absent)]
        for row in np.flatnonzero(lacks.any(axis=1)):
            absent = np.flatnonzero(lacks[row])
            absent = absent[np.argsort(~self._factors[self._term[absent]], kind="stable")]
            known, unit = np.nan_to_num((table[row] - centre) / units), units[absent]
            variance = linalg.inv(precision[np.ix_(absent, absent)])
            mean = centre[absent] - unit * (variance @ (precision[absent] @ known))
            values = self._drawn(absent, mean, variance * np.outer(unit, unit), shares)
            drawn = dict(zip(absent, values, strict=True))
            removed = np.broadcast_to(rows.removed[row], lacks[row].shape)
            for column in drawn.keys() & products.keys():
                members = (drawn.get(j, rows.X[row, j]) + removed[j] for j in products[column])
                drawn[column][:] = math.prod(members) - removed[column]
            yield int(row), absent, values

    def _with_context(
        self, X: Floats, offset: Floats, strata: np.ndarray, stratified: bool
    ) -> Floats:
        levels = np.unique(self._rows.stratum) if stratified else np.zeros(0)
        return np.column_stack([X, *[offset] * self._by_offset, strata[:, None] == levels])

    def _normal(self, stratified: bool) -> tuple[Floats, Floats, Floats]:
        """Return the means, deviations and inverse correlations, with the sampler's ridge."""
        problem, rows = self._problem, self._rows
        data, holes = problem.data, problem.holes
        if stratified or self._by_offset:
            X = rows.X if holes is None else data.mean[:-1] + problem.observed.X * data.scale[:-1]
            table = self._with_context(X, rows.offset, rows.stratum, stratified)
            mean = table.mean(axis=0)
            unit = np.where(np.ptp(table, axis=0), table.std(axis=0), np.inf)
            table = (table - mean) / unit
            matrix = table.T @ table / len(table)
        else:
            unit = data.scale[:-1] * np.sqrt(data.num_rows / data.total_weight)
            mean = data.mean[:-1] + (0 if holes is None else holes.centre * unit)
            unit = unit * (1 if holes is None else holes.spread)
            matrix = problem.correlations.block(np.arange(len(unit)))
        return mean, unit, linalg.inv(matrix + np.eye(len(unit)) / data.num_rows)

    def _drawn(
        self, absent: Indices, mean: Floats, variance: Floats, shares: list[Floats]
    ) -> Floats:
        """Draw by (column, draw). Fixed `shares` keep the values independent of other rows."""
        values, terms = np.repeat(mean[:, None], len(shares[0]), axis=1), self._term[absent]
        for j, term in enumerate(terms):
            if not self._factors[term]:
                drawn = values[j] + np.sqrt(max(variance[j, j], 0)) * special.ndtri(shares[j])
            else:
                if j == np.argmax(own := terms == term):  # the first dummy draws the level
                    chances = np.maximum([*values[own], 1 - values[own].sum(axis=0)], 0)
                    passed = np.cumsum(chances, axis=0) < shares[j] * chances.sum(axis=0)
                    level = j + passed.sum(axis=0)
                drawn = 1.0 * (level == j)
            slopes = variance[:, j] / variance[j, j]
            values += np.outer(slopes, drawn - values[j])
            variance = variance - np.outer(slopes, variance[j])
        return values


def _products(design: Design) -> dict[int, tuple[int, ...]]:
    """Find each column that is a product of main effects' columns, which its name joins."""
    places = {name: place for place, name in enumerate(design.columns)}
    own = np.split(np.arange(len(places)), np.cumsum(design.widths))
    interactions, found = {outer for outer, _ in design.nested}, {}
    for term in interactions:
        mains = [own[j] for outer, j in design.nested if outer == term and j not in interactions]
        for order in itertools.permutations(mains) if len(mains) > 1 else ():
            for members in itertools.product(*order):
                if (name := ":".join(design.columns[j] for j in members)) in places:
                    found[places[name]] = members
    return found
