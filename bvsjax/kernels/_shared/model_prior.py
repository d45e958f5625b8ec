"""The model prior as a sampler that flips one term at a time needs it."""

from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvsjax.model.prior.custom import CustomPrior
from bvsjax.model.prior.space import ModelSpace
from bvsjax.numerics.arrays import Numeric, Pytree, static
from bvsjax.numerics.elementary import total

_CUSTOM_BATCH = 256


class FlipPrior(Pytree):
    """The prior that chains move under.

    Flips cannot jump a size of probability 0, or a model that `Custom` rules out. So those are
    opened to the chains, and draws of them are given no weight.
    """

    log_odds: Numeric  # (terms,): infinite for a term that heredity or the prior has settled
    counted: Numeric  # (terms,): 1 for the terms in a model's size
    growth: Numeric  # (terms + 2,): the change in the log prior from size k − 1 to size k
    possible: Numeric  # (terms + 1,): 1 for the sizes that the true prior allows
    bridged: bool = static()  # whether any other size is open
    needs: tuple[tuple[int, int], ...] = static()
    custom: CustomPrior | None = static()

    @classmethod
    def of(cls, space: ModelSpace) -> Self:
        """Build the prior in NumPy, from a space on the host."""
        by_size = np.full(space.log_odds.size + 1, -np.inf)
        by_size[: space.free.sum() + 1] = space.by_size()
        allowed = np.flatnonzero(by_size > -np.inf)
        # With one size alone, a term must leave before another can enter.
        sizes = np.arange(max(allowed[0] - (allowed.size == 1), 0), allowed[-1] + 1)
        growth = np.where(np.arange(by_size.size + 1) <= sizes[0], np.inf, -np.inf)
        growth[sizes[1:]] = np.diff(np.interp(sizes, allowed, by_size[allowed]))
        return cls(
            log_odds=np.select([space.required, space.barred()], [np.inf, -np.inf], space.log_odds),
            counted=space.free.astype(float),
            growth=growth,
            possible=(by_size > -np.inf).astype(float),
            bridged=sizes.size > allowed.size,
            needs=space.needs,
            custom=space.custom,
        )

    def changes(self, included: Array) -> Array:
        """Return the change in the log prior from flipping each term."""
        size = self._size(included)
        entering, leaving = self.growth[size + 1] + self.log_odds, self.growth[size] + self.log_odds
        change = jnp.where(included, -leaving, entering)
        blocked = ~jnp.isfinite(self.log_odds)
        if self.needs:
            child, parent = np.transpose(self.needs).astype(np.int32)
            blocked = blocked.at[child].max(~included[parent]).at[parent].max(included[child])
        if self.custom is not None:
            terms = jnp.arange(included.size, dtype=jnp.int32)

            def flipped(term: Array) -> Array:
                return self._custom(included ^ (terms == term))

            change += lax.map(flipped, terms, batch_size=_CUSTOM_BATCH) - self._custom(included)
        return jnp.where(blocked, -jnp.inf, change)

    def tilted(self, bonus: Array) -> Callable[[Array], Array]:
        """Return `changes` for a prior that adds `bonus` to each term's log odds."""
        return lambda included: self.changes(included) + jnp.where(included, -bonus, bonus)

    def may_leave(self, included: Array, term: Array) -> Array:
        """Say whether the model is still open to the chains without one of its free terms."""
        free = self.growth[self._size(included)] < jnp.inf
        if self.needs:
            child, parent = np.transpose(self.needs).astype(np.int32)
            free &= ~jnp.any(included[child] & (parent == term))
        return free

    def change_to(self, included: Array, goal: Array) -> Array:
        """Return the change in the log prior from one model to any other."""
        before, after = self._size(included), self._size(goal)
        sizes = jnp.arange(self.growth.size, dtype=jnp.int32)
        change = jnp.sum(jnp.where((before < sizes) & (sizes <= after), self.growth, 0))
        change -= jnp.sum(jnp.where((after < sizes) & (sizes <= before), self.growth, 0))
        signed = jnp.where(goal, 1, -1).astype(change.dtype) * self.log_odds
        change += jnp.sum(jnp.where(goal == included, 0, signed))
        if self.needs:
            child, parent = np.transpose(self.needs).astype(np.int32)
            change = jnp.where(jnp.any(goal[child] & ~goal[parent]), -jnp.inf, change)
        if self.custom is not None:
            change += self._custom(goal) - self._custom(included)
        return change

    def allows(self, included: Array) -> Array:
        """Say whether the true prior allows a model that a chain has reached."""
        allowed = self.possible[self._size(included)] > 0 if self.bridged else jnp.array(True)
        if self.custom is None:
            return allowed
        return allowed & (self._custom(included) != self._penalty)

    def weigh(self, included: Array, inclusion: Array) -> tuple[Array, Array]:
        """Return a draw's inclusion estimates and its weight, given averages on the way to it."""
        # Where the chain may stand on a model of no weight, only its own marks go with that weight.
        if self.bridged or self.custom is not None:
            inclusion = included.astype(inclusion.dtype)
        return inclusion, jnp.where(self.allows(included), jnp.ones_like(inclusion[0]), 1e-30)

    def admits(
        self, included: Array, widths: Sequence[int] | Numeric, slots: Array | float
    ) -> Array:
        """Say whether the prior allows a model, and it has no more columns than there are slots."""
        sound = jnp.all(jnp.isfinite(self.log_odds) | (included == (self.log_odds > 0)))
        sound &= (self.possible[self._size(included)] > 0) & self.allows(included)
        if self.needs:
            child, parent = np.transpose(self.needs).astype(np.int32)
            sound &= ~jnp.any(included[child] & ~included[parent])
        return sound & (
            total(jnp.where(included, jnp.asarray(widths, self.counted.dtype), 0)) <= slots
        )

    def disperse(
        self, uniform: Array, widths: Sequence[int] | Numeric, most_columns: Array
    ) -> Array:
        """Draw an admissible model of any size, from a uniform for each term and one more."""
        priority = jnp.where(jnp.isfinite(self.log_odds), uniform[1:], -self.log_odds)
        depth = np.bincount([child for child, _ in self.needs], minlength=len(widths))
        if self.needs:
            child, parent = np.transpose(self.needs).astype(np.int32)
            priority = priority.at[child].max(priority[parent])
        order = jnp.lexsort((depth.astype(np.int32), priority))
        sizes = jnp.cumsum(self.counted[order]).astype(jnp.int32)
        fits = jnp.cumsum(jnp.asarray(widths, uniform.dtype)[order]) <= most_columns
        fits &= (self.growth[sizes] > -jnp.inf) & (priority[order] < jnp.inf)
        # The least size that is open comes before the room for columns.
        needed = (priority[order] == -jnp.inf) | (self.growth[sizes] == jnp.inf)
        count = (1.5 * uniform[0] - 0.25) * jnp.sum(fits, dtype=uniform.dtype)
        chosen = needed | (fits & (jnp.arange(len(widths), dtype=uniform.dtype) + 0.5 < count))
        return jnp.zeros(len(widths), bool).at[order].set(chosen) & (priority < jnp.inf)

    @property
    def _penalty(self) -> float:
        """This stands for −inf, and is as large as leaves the other changes their precision."""
        return -1e7 if self.log_odds.dtype == np.float64 else -1e4

    def _custom(self, included: Array) -> Array:
        assert self.custom is not None
        value = self.custom.trace(included).astype(self.log_odds.dtype)
        return jnp.where(value == -jnp.inf, self._penalty, value)

    def _size(self, included: Array) -> Array:
        return total(jnp.where(included, self.counted, 0)).astype(jnp.int32)


def untraceable(space: ModelSpace) -> str | None:
    """Say why a prior cannot be compiled into a sampler, if so."""
    if space.custom is None or space.custom.traceable:
        return None
    return "JAX cannot trace Custom's log_prob (write it with jax.numpy, and without `if`)"
