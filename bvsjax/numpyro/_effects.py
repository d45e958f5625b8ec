"""Find the normal sites that only add to a block's offset, such as an intercept or group effects.

The block moves those with its coefficients, as more columns that are in every model. Its terms then
need not wait for them, however closely the two are tied. NUTS goes on moving them too.
"""

import math
from collections.abc import Sequence, Set
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.primitives import Messenger

from bvsjax.numerics.arrays import Floats
from bvsjax.numerics.compiling import call_once
from bvsjax.numerics.jax_internals import is_traced
from bvsjax.numpyro._inspect import Model, Trace, Uses, Values, find_blocks, latent_values, trace_at
from bvsjax.numpyro._internals import dependencies

# Beyond these the columns would cost a step more than they save.
_MOST_COLUMNS, _MOST_CELLS = 128, 2**21


class Effects(NamedTuple):
    """A block's effects, as they were when the chains started."""

    sites: tuple[str, ...] = ()
    design: Floats | None = None  # (rows, columns), after any axes of outcomes that differ in it
    level: str | None = None  # a site that can raise every row alike
    direction: Floats | None = None  # the change in one outcome's part of it that adds 1 to them


class Shifted(Messenger):
    """Make some normal sites stand for their values plus a shift, unknown to the model."""

    def __init__(self, shifts: Values) -> None:
        self._shifts = shifts
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self._shifts:
            prior, shift = normal_prior(msg), self._shifts[msg["name"]]
            msg["fn"] = dist.Normal(prior.loc + shift, prior.scale).to_event(msg["fn"].event_dim)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self._shifts:
            msg["value"] = msg["value"] - self._shifts[msg["name"]]


def normal_prior(site: dict[str, Any]) -> Any:
    """Return a site's distribution if that is a plain normal, perhaps repeated, and else None."""
    law = site["fn"]
    while type(law) in (dist.ExpandedDistribution, dist.Independent):
        law = law.base_dist
    return law if type(law) is dist.Normal and site["scale"] is None else None


def find_effects(model: Model, trace: Trace, uses: Uses, name: str, others: Set[str]) -> Effects:
    """Return the effects of a block, smallest first. `others` belong to other kernels."""
    latents, block = latent_values(trace), find_blocks(trace)[name].block
    if is_traced((latents, block.offset)):
        return Effects()
    outcomes, room = (
        block.outcomes,
        min(_MOST_COLUMNS, max(_MOST_CELLS // block.given.X.shape[-2], 1)),
    )
    designs, needs, level = dict[str, Floats](), dict[str, frozenset[str]](), dict[str, Any]()
    for site in sorted(uses.arguments[name]["offset"] - others, key=lambda k: (latents[k].size, k)):
        users = [other for other, sources in uses.densities.items() if site in sources]
        users += [k for own in uses.arguments.values() for k, used in own.items() if site in used]
        width = latents[site].size // math.prod(outcomes)
        shaped = latents[site].shape[: len(outcomes)] == outcomes and 0 < width <= room
        if not (shaped and users == [site, "offset"] and normal_prior(trace[site])):
            continue
        # The offset is linear in all the effects if its slope in each depends on none of them.
        sources = dependencies(lambda site=site, **at: design_of(model, at, [site], name), latents)
        tied = sources & {site, *designs} or any(site in used for used in needs.values())
        if tied or (outcomes and sources) or (own := _verified(model, latents, site, name)) is None:
            continue
        designs[site], needs[site], room = own, sources, room - width
        if not (level or sources) and own.ndim == 2:
            direction = np.linalg.lstsq(own, np.ones(len(own)), rcond=None)[0]
            level = (
                {"level": site, "direction": direction} if np.allclose(own @ direction, 1) else {}
            )
    if not designs:
        return Effects()
    lead = np.broadcast_shapes(*(own.shape[:-1] for own in designs.values()))
    whole = [np.broadcast_to(own, (*lead, own.shape[-1])) for own in designs.values()]
    return Effects(tuple(designs), np.concatenate(whole, axis=-1), **level)


def design_of(model: Model, values: Values, sites: Sequence[str], name: str) -> Array:
    """Return the slopes of a block's offset in some sites, by (outcome, row, part of a site)."""
    outcomes = find_blocks(trace_at(model, values))[name].block.outcomes
    widths = [values[site].size // math.prod(outcomes) for site in sites]

    def offset(change: Array) -> Array:
        moved = dict(values)
        for site, part in zip(sites, jnp.split(change, np.cumsum(widths)[:-1]), strict=True):
            moved[site] += jnp.broadcast_to(part, (*outcomes, len(part))).reshape(moved[site].shape)
        return _offset(model, moved, name)

    return jax.jacfwd(offset)(jnp.zeros(sum(widths), values[sites[0]].dtype))


def _offset(model: Model, values: Values, name: str) -> Array:
    block = find_blocks(trace_at(model, values))[name].block
    return jnp.broadcast_to(block.offset, (*block.outcomes, block.given.X.shape[-2]))


def _verified(model: Model, latents: Values, site: str, name: str) -> Floats | None:
    """Return a site's slopes if they foretell a long stride, which a jump would spoil."""
    start = np.asarray(latents[site])
    stride = np.random.default_rng(0).uniform(20, 40, start.shape).astype(start.dtype)

    def probe(values: Values, ends: Array) -> tuple[Array, Array]:
        reached = jax.vmap(lambda end: _offset(model, values | {site: end}, name))(ends)
        return design_of(model, values, [site], name), reached

    found = call_once(probe, latents, np.stack([start - stride, start + stride]))
    slopes, (low, high) = (np.asarray(part, float) for part in found)
    parts = 2 * slopes * stride.reshape(*slopes.shape[:-2], 1, -1)
    error = (
        16 * np.finfo(start.dtype).eps * (np.abs(low) + np.abs(high) + np.abs(parts).sum(axis=-1))
    )
    if not np.all(np.abs(high - low - parts.sum(axis=-1)) <= error):
        return None
    first = slopes.reshape(-1, *slopes.shape[-2:])[0]
    return first if np.all(slopes == first) else slopes
