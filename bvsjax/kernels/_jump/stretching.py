"""Moves along the directions in which a likelihood levels off, as when outcomes are separated.

There the posterior spans many times the width that the rows give it elsewhere, and under a
heavy-tailed slab many orders of magnitude. So these multiply some coefficients by a factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._jump import target
from bvsjax.kernels._jump.state import JumpParts, JumpState, shift_of_level
from bvsjax.numerics import special
from bvsjax.numerics.batching import choose_between
from bvsjax.numerics.elementary import dot, log, pick_out, safe_log, total
from bvsjax.numerics.variates import Source, box_muller

# The square of a coefficient, in the slab's units, at which it is as likely as not to be large.
_LARGE = 4.0
_TRIES_OF_PAIRS, _MOST_TRIES, _CHOICES = 2, 16, 6


class _Direction(NamedTuple):
    """What grows by a factor: part of the coefficients and of the intercept."""

    coef: Array
    level: Array
    dimensions: Array
    labelled: Array  # (columns,): those that were picked, each by its chance of being large


def _num_rays(kernel: JumpParts) -> Array:
    """Count the rays, which are padded with rows of zeros."""
    return jnp.sum(jnp.any(kernel.rays != 0, axis=1), dtype=jnp.int32)


def stretch(kernel: JumpParts, source: Source, state: JumpState) -> JumpState:
    """Return the state after some tries, each tested against the true posterior."""
    problem, count, most = kernel.problem, jnp.int32(0), _TRIES_OF_PAIRS
    if kernel.pairs is not None:
        count = _TRIES_OF_PAIRS * (kernel.pairs[0, 0] >= 0).astype(jnp.int32)
    of_pairs = count
    if kernel.rays is not None:
        count, most = count + jnp.minimum(_num_rays(kernel) + 4, _MOST_TRIES), most + _MOST_TRIES
    inside = jnp.append(pick_out(state.included, kernel.layout.owner), True)
    size, width = kernel.capacity + kernel.layout.held.size, _CHOICES + inside.size - 1
    (used,) = jnp.nonzero(inside, size=size, fill_value=-1)
    uniforms = kernel.quadratic.stored(source.uniform(most + 1, width)[..., 0])

    def attempt(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (coef, level, height), uniform = carry, pick_out(uniforms, number)
        radius, angle, length, test = uniform[:4]
        # The first try only finds the height of the start.
        log_factor = jnp.where(number > 0, box_muller(radius, angle)[0] * 2 * length, 0)
        ways = [] if kernel.pairs is None else [_of_pair(kernel, inside, coef, uniform[4])]
        ways += [] if kernel.rays is None else [_of_tails(kernel, inside, coef, level, uniform[4:])]
        way = choose_between(number <= of_pairs, ways[0], ways[-1])
        growth = kernel.quadratic.stored(special.expm1(log_factor))
        moved = kernel.quadratic.stored(coef + growth * way.coef)
        lifted = level + growth * way.level

        values = jnp.append(moved, lifted + shift_of_level(kernel, moved))
        eta = kernel.predictor(values, used)
        after = target.log_likelihood(problem, kernel.responses, eta, state.log_dispersion)
        after += total(jnp.where(inside, problem.slab.log_density(slice(None), values), 0))
        log_ratio = after - height + way.dimensions * log_factor
        if kernel.rays is not None:
            odds = _largeness(kernel, moved) / _largeness(kernel, coef)
            log_ratio += total(safe_log(jnp.where(way.labelled, odds, 1)))
        accepted = (log(test) < kernel.quadratic.stored(log_ratio)) | (number == 0)
        return choose_between(accepted, (moved, lifted, after), carry)

    start = state.coef, state.level, jnp.zeros_like(state.level)
    coef, level, _ = lax.fori_loop(jnp.int32(0), count + jnp.sign(count), attempt, start)
    return state._replace(coef=coef, level=level)


def _of_pair(kernel: JumpParts, inside: Array, coef: Array, uniform: Array) -> _Direction:
    """Pick two rare columns of the model that share their rows, and so may all but cancel."""
    both = ((kernel.pairs >= 0) & pick_out(inside, kernel.pairs)).all(axis=1)
    ranks = jnp.cumsum(both.astype(coef.dtype))
    pair = pick_out(kernel.pairs, jnp.sum(ranks <= uniform * ranks[-1], dtype=jnp.int32))
    columns = jnp.arange(coef.size, dtype=jnp.int32)
    change = jnp.where(both.any() & ((columns == pair[0]) | (columns == pair[1])), coef, 0)
    level = -shift_of_level(kernel, change) + 0 * uniform
    return _Direction(change, level, 2 * both.any().astype(coef.dtype), jnp.zeros(coef.size, bool))


def _of_tails(
    kernel: JumpParts, inside: Array, coef: Array, level: Array, uniform: Array
) -> _Direction:
    """Pick one of the kernel's rays, or the chain's large coefficients, or all of them."""
    (kind, which), rays = uniform[:2], kernel.rays
    centre = kernel.quadratic.centre + kernel.columns.origin[:-1]
    free = inside[:-1] & (kernel.problem.slab.flat[:-1] == 0)
    labelled = (which < 0.6) & free & (uniform[2:] < _largeness(kernel, coef))
    change = jnp.where(moving := jnp.where(which < 0.6, labelled, free), coef, 0)
    # Either the intercept grows too, or it keeps η as it was where the information is.
    whole = (which < 0.3) | (which > 0.7)
    shift = jnp.where(whole, level + dot(centre, coef), 0) - dot(centre, change)
    dimensions = total(moving.astype(coef.dtype)) + whole.astype(coef.dtype)
    own = _Direction(change, shift, dimensions, labelled)
    count = _num_rays(kernel).astype(coef.dtype)
    ray = pick_out(rays, (which * count).astype(jnp.int32))
    amount = dot(ray[1:], coef) / jnp.where(count > 0, dot(ray[1:], ray[1:]), 1)
    taken = (count > 0) & (kind > 3 / (count + 4)) & jnp.all(inside[:-1] | (ray[1:] == 0))
    along = _Direction(amount * ray[1:], amount * ray[0], jnp.ones_like(level), labelled & False)
    return choose_between(taken, along, own)


def _largeness(kernel: JumpParts, coef: Array) -> Array:
    return 1 / (1 + _LARGE / (kernel.problem.precision[:-1] * coef**2))
