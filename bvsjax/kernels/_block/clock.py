"""The stages of a block's warm-up.

A chain first settles from a small model. For a while every term is then put in, so that the other
sites come to suit any terms that matter only together, and the chain settles again from there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

# A shorter warm-up than this could not settle twice.
LEAST_WARMUP = 60
_LONGEST_FILL, _LONGEST_TRUST = 50, 30


class Clock(NamedTuple):
    """How far a chain has come."""

    age: Any
    num_warmup: Any

    @property
    def first_fill(self) -> Array:
        """The step at which every term is put in."""
        return self.num_warmup // 4

    @property
    def filling(self) -> Array:
        """Whether every term is now held in the model."""
        since, length = self.age - self.first_fill, jnp.minimum(self.num_warmup // 8, _LONGEST_FILL)
        return (self.num_warmup >= LEAST_WARMUP) & (since >= 0) & (since < length)

    @property
    def starting(self) -> Array:
        """Whether the chain may still be far from where any surrogate is good."""
        return self.age < jnp.minimum(self.num_warmup // 8, _LONGEST_TRUST)

    def rate(self, dtype: DTypeLike) -> Array:
        """Return this step's weight in a running mean that soon forgets the start."""
        return 4 / (self.age.astype(dtype) + 4)
