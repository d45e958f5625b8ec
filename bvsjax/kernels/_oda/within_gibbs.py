"""A spike-and-slab regression as one block of a larger Gibbs sampler.

The offset, the noise, the slab and the prior odds may change between calls. Only the design is
fixed, so its augmentation is built once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvsjax.kernels._collapsed import given_scales
from bvsjax.kernels._collapsed.given_scales import flip_for
from bvsjax.kernels._oda.augmentation import Augmentation, augment
from bvsjax.kernels._oda.gaussian import ODAState, redraw_model
from bvsjax.model.prior.slabs import Slab
from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.problem import Problem
from bvsjax.numerics.batching import batch_last
from bvsjax.numerics.elementary import dot, log, safe_log
from bvsjax.numerics.sweep import System
from bvsjax.numerics.variates import Source, key_words, normal_excess

# Collapsed moves keep to models of this many columns. ODA alone moves among the larger ones.
_MOST_SLOTS = 96
_DURATION = 2.0


class BlockDesign(NamedTuple):
    """What depends on X alone, with its columns divided by `unit`."""

    unit: Array
    gram: Array
    augmentation: Augmentation
    signature: Array  # to tell whether X is still the same


class BlockData(NamedTuple):
    """A regression's data and its present parameters, as arrays of one float type."""

    X: Array
    y: Any
    offset: Array  # (rows,)
    noise_scale: Array | None  # () or (rows,); None for a probit
    prob: Array  # (terms,)
    scale: Array  # (columns,)


@jax.jit
def build_design(X: Array) -> BlockDesign:
    """Do the costly work that depends on X alone."""
    unit = jnp.sqrt(jnp.mean(X**2, axis=0))
    unit = jnp.where(unit > 0, unit, 1)
    gram = dot((scaled := X / unit[None]).T, scaled)
    return BlockDesign(unit, gram, augment(gram, per_column=True), _signature(X, unit))


@functools.partial(jax.jit, static_argnames="widths")
def update(
    design: BlockDesign,
    given: BlockData,
    key: Array,
    included: Array,
    coef: Array,
    widths: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    """Return new indicators and coefficients, and Rao-Blackwellised inclusion probabilities.

    The coefficients are NaN if `design` was built from another X.
    """
    with jax.numpy_rank_promotion("allow"):
        words, dtype = key_words(key), given.X.dtype
        for_rows, for_move = Source(words[:, None], dtype, stream=2).split(2)
        response, sigma = _common_noise(for_rows, given, coef)
        cross, coef = dot(response, given.X) / (sigma * design.unit), coef * design.unit / sigma
        ridge = (sigma / (given.scale * design.unit)) ** 2
        problem = _problem(ridge, safe_log(given.prob) - safe_log(1 - given.prob), widths)

        capacity, one = min(len(coef), _MOST_SLOTS), jnp.ones((), dtype)
        fits = jnp.sum(problem.to_columns(included)) <= capacity
        system = given_scales.conditional_system(design.gram, cross, ridge, widths, capacity)
        log_odds = problem.space.log_odds + problem.to_terms(log(ridge) / 2)
        duration = jnp.where(fits, _DURATION, 1e-6).astype(dtype)
        moved, drawn, inclusion = _move_model(system, included & fits, log_odds, duration, for_move)
        moved, drawn = jnp.where(fits, moved, included), jnp.where(fits, drawn, coef)
        state = ODAState(moved, one, 0 * one, None, drawn)
        inclusion = jnp.where(fits, inclusion, included.astype(dtype))
        included, coef = _redraw(problem, design.augmentation, words, cross, state)
        same = jnp.allclose(design.signature, _signature(given.X, design.unit), 1e-3, 1e-3)
        return included, jnp.where(same, coef * sigma / design.unit, jnp.nan), inclusion


def _move_model(
    system: System, included: Array, log_odds: Array, duration: Array, source: Source
) -> tuple[Array, Array, Array]:
    """Move the model with β integrated out and σ = 1. Return it, a new β, and inclusion estimates.

    The move keeps to the models that fit the slots, among which it is still exact.
    """
    free, widths = jnp.isfinite(log_odds), jnp.asarray(system.widths, jnp.int32)

    def prior_changes(included: Array) -> Array:
        allowed = free
        if system.capacity:
            room = system.capacity - jnp.sum(jnp.where(included, widths, 0), dtype=jnp.int32)
            allowed &= included | (widths <= room)
        return jnp.where(allowed, jnp.where(included, -log_odds, log_odds), -jnp.inf)

    for_flips, for_coef = source.split(2)
    start, loss = (included, system.swept(included)), lambda _, added: added / 2
    included, sweep, inclusion = flip_for(duration, system, start, prior_changes, loss, for_flips)
    mean, noise = given_scales.coef_given_model(system, included, sweep, for_coef)
    return included, mean + noise, jnp.where(free, inclusion, included.astype(inclusion.dtype))


def _common_noise(source: Source, given: BlockData, coef: Array) -> tuple[Array, Array]:
    """Return responses, less the offset, that share one deviation about Xβ, and that deviation."""
    if given.noise_scale is None:
        sign = 2 * given.y - 1
        bound = -sign * (dot(given.X, coef) + given.offset)
        latent = sign * normal_excess(bound, source.uniform(len(sign))[:, 0])
        return latent - given.offset, jnp.ones((), coef.dtype)
    if not given.noise_scale.ndim:
        return given.y - given.offset, given.noise_scale
    # Each row's noise is the least of them plus more, and the more is imputed and taken away.
    least, mean = given.noise_scale.min(), dot(given.X, coef)
    share = (least / given.noise_scale) ** 2
    spread = least * jnp.sqrt(jnp.maximum(1 - share, 0)) * source.normal_pair(len(mean))[0][:, 0]
    return mean + share * (given.y - given.offset - mean) + spread, least


def _problem(precision: Array, log_odds: Array, widths: tuple[int, ...]) -> Problem:
    """Make a problem of only the parts that a redraw of the model reads."""
    parts: dict[str, Any] = dict.fromkeys(Problem.__dataclass_fields__)
    parts.update(slab=Slab(precision), space=ModelSpace(log_odds), widths=widths)
    return Problem(**parts)


@batch_last
def _redraw(
    problem: Problem, augmentation: Augmentation, words: Array, cross: Array, state: ODAState
) -> tuple[Array, Array]:
    for_normals, *sources = Source(words, problem.dtype).split(4)
    normals = for_normals.normal_pair(problem.num_columns)
    after = redraw_model(problem, augmentation, sources, normals, cross, state)[0]
    assert after.coef is not None
    return after.included, after.coef


def _signature(X: Array, unit: Array) -> Array:
    """Return a few rows of X, since to read them all would cost as much as the update."""
    rows = X[np.unique(np.linspace(0, len(X) - 1, 8).astype(int))]
    return rows / unit[None]
