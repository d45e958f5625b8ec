"""A block's regression as one step sees it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._block.reducing import Basis
from bvsjax.model.families.family import Family
from bvsjax.model.families.table import FAMILIES
from bvsjax.numerics.arrays import Pytree, static
from bvsjax.numerics.elementary import dot, log, safe_log

MOST_CANDIDATES = 128  # the columns that one step moves


class BlockData(Pytree):
    """A regression's data and present parameters. A vector may have length 1, to be repeated."""

    X: Any  # (rows, columns)
    y: Any  # (rows,)
    seen: Any  # (rows,): False for one that is left out
    offset: Any  # (rows,)
    spread: Any  # (rows,): the noise's deviation if there is one, and else the dispersion
    trials: Any  # (rows,)
    prob: Any  # (terms,)
    scale: Any  # (columns,)
    widths: tuple[int, ...] = static()
    family: str = static()
    # (rows, any number): more columns, which are the last terms, and are in every model
    effects: Any = None

    @property
    def log_odds(self) -> Array:
        return jnp.broadcast_to(safe_log(self.prob) - safe_log(1 - self.prob), len(self.widths))

    @property
    def num_effects(self) -> int:
        return 0 if self.effects is None else self.effects.shape[-1]

    def columns(self, places: Array | None) -> Array:
        """Return some columns, or all, by (column, row). Any effects are the last of the places."""
        own = self.X.T if places is None else self.X.T[places[: len(places) - self.num_effects]]
        return own if self.effects is None else jnp.vstack([own, self.effects.T])

    def fitted(self, coef: Array) -> Array:
        """Return what some coefficients add to each row's η."""
        own = dot(self.X, coef[: self.X.shape[1]])
        return own if self.effects is None else own + dot(self.effects, coef[self.X.shape[1] :])

    @property
    def law(self) -> Family:
        return FAMILIES[self.family]

    def rows(self) -> tuple[Array, Array, Array]:
        """Return what a family needs of the rows besides η, with a 0 for any that is left out."""
        return jnp.where(self.seen, self.y, 0), self.trials, log(self.spread)


class BlockDesign(NamedTuple):
    """What all chains share, if the design is narrow enough to be factorised whole."""

    X: Any  # as it was when the chains started
    basis: Basis | None  # in the Gaussian family
