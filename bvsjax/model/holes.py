"""The missing cells of a design."""

from typing import NamedTuple

import numpy as np

from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Floats, Indices, Marks

MOST_COLUMNS, MOST_CELLS = 1000, 2**23


class Products(NamedTuple):
    """The interactions of incomplete predictors. Each of their columns is a sum of products."""

    column: Indices  # (products,): the one that each adds to
    members: Indices  # (products, most): the columns that are multiplied, padded with −1
    base: Floats  # (products, rows): what multiplies them, in the data's units

    def fill(self, X: Floats) -> None:
        """Compute those columns of a design in place, from its others."""
        values = np.where(self.members < 0, 1, X[:, self.members]).prod(axis=2) * self.base.T
        X[:, self.column] = 0
        np.add.at(X.T, self.column, values.T)


class Holes(NamedTuple):
    """Which cells are missing. A problem's rows hold stand-ins in them."""

    columns: Indices  # (incomplete columns,): their places in the design
    absent: Marks  # (incomplete columns, rows)
    factors: Marks  # (terms,): whether a term's columns mark the levels of a factor
    # (columns,), once sampled: the completed columns' means and deviations, when standardised.
    centre: Floats | None = None
    spread: Floats | None = None
    drawn: Floats | None = None  # (draws, missing cells), once sampled
    products: Products | None = None
    # With `adjust`: what it took from each incomplete column, and its own columns, made standard.
    removed: Floats | None = None
    basis: Floats | None = None

    @property
    def own(self) -> Marks:
        """Which of the `columns` are predictors themselves, and not `products` of others."""
        return ~np.isin(self.columns, () if self.products is None else self.products.column)

    def filled(self, X: Floats, cells: Floats | float) -> Floats:
        """Return a design with these values in its missing cells, a column at a time."""
        which, rows = np.nonzero(self.absent)
        X = X.copy()
        X[rows, self.columns[which]] = cells
        return X


def find_holes(X: Floats, factors: Marks, products: Products | None) -> tuple[Holes, Floats]:
    """Return the holes of a design with NaN, and that design with other rows' values in them."""
    columns = np.flatnonzero(np.isnan(X).any(axis=0))
    holes = Holes(columns, np.isnan(X[:, columns]).T, np.asarray(factors), products=products)
    filled = X.copy()
    for column, marks in zip(columns[holes.own], holes.absent[holes.own], strict=True):
        filled[:, column] = X[donors(marks), column]
    if products is not None:
        products.fill(filled)
    return holes, filled


def donors(absent: Marks) -> Indices:
    """Return each row, or if it is absent another that is not. Like marks give like rows."""
    rows = np.arange(len(absent))
    rows[absent] = np.random.default_rng(0).choice(rows[~absent], absent.sum())
    return rows


def seen_moments(values: Floats, weights: Floats, absent: Marks) -> tuple[Floats, Floats]:
    """Return the mean and the deviation of each row of `values`, by the cells that it has."""
    span = np.ptp(values, axis=1, keepdims=True)
    # A product may vary only among its stand-ins.
    least = values.min(axis=1, where=~absent, initial=np.inf)
    varies = values.max(axis=1, where=~absent, initial=-np.inf) > least
    share = weights * ~(absent & varies[:, None])
    share /= share.sum(axis=1, keepdims=True)
    mean = np.sum(share * values, axis=1, keepdims=True)
    return mean[:, 0], span[:, 0] * np.sqrt(np.sum(share * ((values - mean) / span) ** 2, axis=1))


def as_observed(data: Sufficient, X: Floats, weights: Floats, holes: Holes) -> Sufficient:
    """Return the statistics with each incomplete column standardised by the cells that it has."""
    mean, scale = data.mean.copy(), data.scale.copy()
    mean[holes.columns], spread = seen_moments(X.T[holes.columns], weights, holes.absent)
    scale[holes.columns] = spread * np.sqrt(weights.mean())
    return data._replace(mean=mean, scale=scale)
