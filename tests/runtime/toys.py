"""Kernels with known behaviour, on two terms, that use only the required parts of the contract."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from bvsjax.kernels import Info


class State(NamedTuple):
    included: jax.Array


class Flip(NamedTuple):
    """Each term enters and leaves at fixed rates. Draws that hold term 0 have weight `boost`."""

    enter: float
    leave: float
    start: float = 0.5
    boost: float = 1.0

    def init(self, key):
        return State(jax.random.uniform(key, (2,)) < self.start)

    def step(self, key, state):
        chance = jnp.where(state.included, self.leave, self.enter)
        included = state.included ^ (jax.random.uniform(key, (2,)) < chance)
        weight = jnp.where(included[0], self.boost, 1.0).astype(jnp.float32)
        return State(included), Info(included.astype(jnp.float32), weight)
