"""The normal approximation that the jump sampler proposes from.

The sampler corrects for it exactly, so its quality affects only how fast the chains mix. The
intercept and the columns that are in every model are *held*: they are integrated out of it, once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bvsjax.model.problem import Problem
from bvsjax.numerics.compiling import rounded_up

# A table holds a coefficient's quantiles at these normal deviates.
KNOTS = np.linspace(-4, 4, 33)


class Layout(NamedTuple):
    """Where the terms' columns lie, and which are held."""

    starts: Any  # (terms,)
    widths: Any
    owner: Any  # (columns,)
    held: Any  # the held columns, padded with −1, and then the intercept's
    places: Any  # (columns + 1,): of each among those, or −1

    @classmethod
    def of(cls, problem: Problem) -> "Layout":
        """Return the layout of a problem on the host."""
        widths = np.array(problem.widths)
        held = np.flatnonzero(problem.to_columns(problem.space.required))
        held = np.pad(held, (0, rounded_up(held.size) - held.size), constant_values=-1)
        held, places = np.append(held, widths.sum()), np.full(widths.sum() + 1, -1)
        places[held[held >= 0]] = np.flatnonzero(held >= 0)
        return cls(np.cumsum(widths) - widths, widths, problem.term_of_column, held, places)


class NormalApproximation(NamedTuple):
    """Least squares on the free columns given the held ones, at the dispersion that it names."""

    gram: Any  # None for many columns, when it is F X'WX F − E'E for the next three
    scale: Any  # F
    curvature: Any  # W
    explained: Any  # E
    squares: Any  # the diagonal of the Gram matrix
    ridge: Any
    cross: Any
    bonus: Any  # (columns,): what each adds to its term's log odds, besides its pivot and its fit
    band: Any  # (lags, columns): takes out the correlations among the scores of one term's columns
    # The held coefficients are base + spread · noise − loading · free coefficients.
    base: Any
    spread: Any
    whitener: Any  # the inverse of the spread
    loading: Any
    # (columns + 1, knots): where a column has a table, its coefficients at the normal deviates
    quantiles: Any  # None if no column can have one
    tabled: Any  # (columns + 1,)
    centre: Any  # the shifted columns' means, weighted by the rows' information
    log_dispersion: Any
    dispersion_step: Any
    reach: Any  # about the share of a fresh draw of the noise that its errors allow
    # (terms + 1, 3): the chance that a term enters with wild noise, and that noise's mean and
    # deviation. The last row is for a hop.
    wildness: Any
    bounds: Any  # (2, terms): the least and the most log odds that a term is offered at
    length: Any  # of a jump, in visits
    caution: Any  # the share of the visits that heed the odds only a little
    one: Any = 1.0

    def stored(self, values: Any) -> Any:
        """Return some values as floats that XLA will keep in memory, and not compute again.

        It repeats cheap work for each reader, which here would triple the code to compile. It does
        not repeat a division, if it cannot see that the divisor is 1 or is the same for all.
        """
        values = values.astype(self.one.dtype)
        return values / jnp.where(values == 0, 1, self.one)
