"""Keep a chain's sweep in step with its model, and make it again before rounding builds up."""

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.numerics.sweep import Sweep, System

# The steps between sweeps from the data, and between looks at whether one is needed sooner.
_REFRESH, _INSPECT = {"float64": 1024, "float32": 256}, 16
_MOST_ERROR = {
    "float64": {"swept": 1e-4, "active": 1e-8},
    "float32": {"swept": 1e-3, "active": 1e-3},
}


def flipped(included: Array, term: Array) -> Array:
    """Flip a term in a model. A negative term changes nothing."""
    return included ^ (jnp.arange(included.size, dtype=term.dtype) == term)


def flip_term(system: System, included: Array, sweep: Sweep, term: Array) -> tuple[Array, Sweep]:
    """Flip a term in both the model and its sweep."""
    return flipped(included, term), system.flip(sweep, term, ~included[term])


def is_due(sweep: Sweep, age: Array, form: str) -> Array:
    """Say whether to make a sweep again, where that is asked at every step."""
    dtype = sweep.matrix.dtype
    # Less wear will do at a rounder age, so that the chains of a batch are swept together.
    roundness = (age & -age).astype(dtype) / _INSPECT
    worn = roundness * sweep.wear * jnp.finfo(dtype).eps > _MOST_ERROR[dtype.name][form]
    return age % jnp.where(worn, _INSPECT, _REFRESH[dtype.name]).astype(jnp.int32) == 0


def has_fallen_due(sweep: Sweep, age: Array, form: str) -> Array:
    """Say whether to make a sweep again, where that is asked only every `_INSPECT` steps."""
    name = sweep.matrix.dtype.name
    worn = sweep.wear * jnp.finfo(name).eps > _MOST_ERROR[name][form]
    return worn | (age % _REFRESH[name] < _INSPECT)


def sweep_afresh(
    system: System, included: Array, required: Array, due: Array, old: Sweep
) -> tuple[Array, Sweep]:
    """If `due`, sweep the model again from the data, without any term that proves dependent."""
    Carry = tuple[Array, Array, Sweep]

    # This is a loop because under `vmap` a branch would cost every step a copy of the matrix.
    def again(carry: Carry) -> Carry:
        _, included, _ = carry
        sweep = system.swept(included, required)
        held = included & (system.holds(sweep) | sweep.overflowed)
        sweep = sweep._replace(wear=0 * sweep.wear, overflowed=sweep.overflowed | old.overflowed)
        # A wide term may have left some of its columns behind.
        return jnp.any(held != included) & (max(system.widths) > 1), held, sweep

    return lax.while_loop(lambda carry: carry[0], again, (due, included, old))[1:]
