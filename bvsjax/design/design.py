"""The names of a fit, the recipe for its columns, and the rows that it uses."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvsjax.design.adjusted import Adjusted
from bvsjax.design.incomplete import Incomplete
from bvsjax.design.strata import Strata
from bvsjax.errors import InputError
from bvsjax.formula.encoding import Encoding
from bvsjax.model.families.family import Family
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.holes import Products
from bvsjax.model.projection import Covariates
from bvsjax.model.rows import Rows
from bvsjax.model.sparse import SparseColumns
from bvsjax.numerics.arrays import Frozen, Indices, Marks
from bvsjax.reading.tables import column_labels

INTERCEPT = "Intercept"
MOST_KEPT_VALUES, _KEPT_ROWS = 2**23, 5000
# A column's name; one number for every row; or True for an array, which new data must give again.
Source = str | float | bool


class Design(Frozen):
    """The names of a fit, and the recipe that turns a table into its columns."""

    response: str
    terms: list[str]
    columns: list[str]
    widths: tuple[int, ...]
    stated_terms: list[str]  # including those that were left out, or adjusted for
    nested: tuple[tuple[int, int], ...]  # (interaction, a term within it), by position

    variables: list[str]
    levels: dict[str, list[Any]]
    encoding: Encoding
    varying: Marks  # which of the encoding's columns are `columns`
    response_variables: list[str]
    response_encoding: Encoding | None
    offset: Source
    weights: Source
    extra: Source  # the trials, or which times are censored

    family_name: str
    outcomes: list[Any]  # the labels of 0 and 1, if a binary response has any

    dates: dict[str, str] = dataclasses.field(default_factory=dict)  # with their time zones
    # The "offset" or the "trials", as a sum of terms, where the formula gives them.
    derived: dict[str, Encoding] = dataclasses.field(default_factory=dict)
    adjusted: Adjusted | None = None
    # For each power or product of variables that lie far from 0, those variables.
    uncentred: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    strata: Strata | None = None
    has_rows: bool = True  # or else the fit was from summary statistics
    lost_levels: dict[str, list[Any]] = dataclasses.field(default_factory=dict)  # with their rows
    incomplete: Incomplete | None = None  # under missing="impute"

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def imputed(self) -> tuple[Marks, Products | None] | None:
        """Which terms are factors, and any interactions; or None if no cell is imputed."""
        found = self.incomplete
        return (found.factors, found.products) if found and found.counts else None

    def require_rows(self, what: str) -> None:
        if not self.has_rows:
            raise InputError(f"{what} needs the rows, and this fit is from summary statistics.")

    @property
    def is_plain(self) -> bool:
        """Whether the columns are just the variables, so that sparse new rows can stay sparse."""
        more = self.levels, self.dates, self.derived, self.adjusted, self.incomplete
        return self.encoding.columns == self.variables and not any(more)

    @property
    def has_offset(self) -> bool:
        return bool(self.offset) or "offset" in self.derived

    @property
    def has_extra(self) -> bool:
        return bool(self.extra) or "trials" in self.derived

    @property
    def labels(self) -> list[str]:
        """How errors refer to the columns, and then the response."""
        less = " less its offset" * (self.has_offset and self.family.linear)
        return [*column_labels(self.columns), f"The response {self.response!r}{less}"]

    @property
    def coefficients(self) -> list[str]:
        """The name of every coefficient."""
        flat = self.adjusted.columns if self.adjusted else ()
        return [*[INTERCEPT] * self.family.intercept, *self.columns, *flat]

    @property
    def references(self) -> dict[str, Any]:
        """The level of each factor that its other levels are compared with."""
        flat = self.adjusted.factors if self.adjusted else []
        return self.encoding.references(self.levels) | {f.term: f.labels[0] for f in flat}


class Cases(NamedTuple):
    """The rows that a fit uses, with their positions and labels in the data as given.

    With `adjust`, X holds residuals, and a Gaussian offset includes the fit of the response. Under
    `missing="impute"`, X holds NaN.
    """

    rows: Rows
    positions: Indices
    labels: pd.Index
    covariates: Covariates | None = None

    def kept(self) -> "Cases":
        """Return a copy for a result to hold, with every row, or with a few if they are large."""
        count, columns = self.rows.X.shape
        if isinstance(self.rows.X, SparseColumns):
            columns = -(-len(self.rows.X.cells) // count)
        if count * columns > MOST_KEPT_VALUES:
            count = min(count, _KEPT_ROWS, max(MOST_KEPT_VALUES // 4 // columns, 64))
        some = np.linspace(0, len(self.positions) - 1, count).round().astype(np.intp)
        rows, flat = self.rows.take(some), self.covariates
        return Cases(rows, self.positions[some], self.labels[some], flat and flat.take(some))
