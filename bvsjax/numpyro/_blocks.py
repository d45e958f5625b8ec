"""Start and move one block of a model, over all its outcomes and with its effects."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvsjax.errors import InputError
from bvsjax.kernels._block import reducing
from bvsjax.kernels._block.clock import Clock
from bvsjax.kernels._block.data import MOST_CANDIDATES, BlockData, BlockDesign
from bvsjax.kernels._block.tuning import Tuning, first_tuning
from bvsjax.kernels._block.update import BlockState, update
from bvsjax.numerics.arrays import namespace, on_host
from bvsjax.numerics.elementary import dot
from bvsjax.numerics.jax_internals import is_traced
from bvsjax.numerics.variates import Source, fold_in, key_words
from bvsjax.numpyro._arguments import Block, Shape
from bvsjax.numpyro._effects import Effects, normal_prior
from bvsjax.numpyro._inspect import BlockSites, Values


class Groundwork(NamedTuple):
    """What is worked out for a block when the chains start, and is the same for all of them."""

    design: BlockDesign | None
    means: Any  # of the columns, if some effect can raise every row alike
    direction: Any  # in which that effect does so

    def shift(self, coef: Array) -> Array:
        """Return by outcome the change in that effect that is worth the terms at their means."""
        by_outcome = (part.reshape(-1, coef.shape[-1]) for part in (coef, self.means))
        return jnp.sum(next(by_outcome) * next(by_outcome), axis=1)[:, None] * self.direction


class Stepped(NamedTuple):
    """A block after one step."""

    values: Values  # by site
    tuning: Tuning
    inclusion: Array
    unresolved: Array


def share(block: Block, effects: Effects) -> Groundwork:
    """Do the costly work on the design, in float64 on the host if its values are known."""
    given, design = block.given, None
    X = given.X if is_traced(given.X) else np.nan_to_num(np.asarray(block.stated.X, float), nan=1)
    means = None if effects.level is None else X.mean(axis=-2)
    if reducing.has_basis(X.shape, MOST_CANDIDATES):
        if effects.design is not None:
            X = _joined(X, X.shape[-1], effects.design)
        design = BlockDesign(X, _basis(X, given) if given.law.linear else None)
    shared = Groundwork(design, means, effects.direction)
    return jax.device_put(jax.tree.map(lambda part: part.astype(given.X.dtype), shared))


def begin(block: Block, effects: list[Array], key: Array) -> tuple[Array, Tuning]:
    """Return a chain's first indicators, and what it knows before warm-up."""
    width = sum(effect.size for effect in effects) // math.prod(block.outcomes)
    return _begin(block.given, key, width, block.batch, block.outcomes)


def step(
    sites: BlockSites,
    values: Values,
    effects: dict[str, dict[str, Any]],
    slopes: Array | None,
    design: BlockDesign | None,
    tuning: Tuning,
    clock: Clock,
    key: Array,
) -> Stepped:
    """Move a block from the present `values`, given its effects' sites and the offset's slopes."""
    block, given = sites.block, sites.block.given
    terms, columns = len(given.widths), given.X.shape[-1]

    def by_outcome(parts: Iterable[Any]) -> Array:
        return jnp.concatenate([jnp.reshape(part, (*block.outcomes, -1)) for part in parts], -1)

    def of_priors(name: str) -> Array:
        parts = ((getattr(normal_prior(own), name), own["value"]) for own in effects.values())
        return by_outcome(part + jnp.zeros_like(value) for part, value in parts)

    included, coef = by_outcome([values[sites.included]]) != 0, by_outcome([values[sites.coef]])
    if slopes is not None:
        gaps = by_outcome(values[site] for site in effects) - (means := of_priors("loc"))
        given = _with_effects(given, slopes, gaps, of_priors("scale"))
        included, coef = _joined(included, terms, jnp.ones_like(gaps)), _joined(coef, columns, gaps)
    if design is not None and design.X.shape[-2:] != (given.X.shape[-2], coef.shape[-1]):
        raise InputError(
            f"The X of {sites.obs!r} has another shape than in warm-up. Warm up again."
        )

    design_axes = design and BlockDesign(
        _axis(design.X, 2), design.basis and _axis(design.basis.roots)
    )
    mapped = _mapped(update, (design_axes, _axes(given), 0, 0, None), block.outcomes)
    state, keys = BlockState(included, coef, tuning), _keys(key, block.outcomes)
    state, inclusion, unresolved = mapped(design, given, keys, state, clock)
    marks = state.included[..., :terms].astype(values[sites.included].dtype)
    moved = {sites.included: marks, sites.coef: state.coef[..., :columns]}
    if slopes is not None:
        ends = np.cumsum([values[site].size for site in effects]) // math.prod(block.outcomes)
        parts = jnp.split(means + state.coef[..., columns:], ends[:-1], axis=-1)
        moved |= zip(effects, parts, strict=True)
    moved = {site: value.reshape(values[site].shape) for site, value in moved.items()}
    return Stepped(
        moved, state.tuning, block.as_site(inclusion[..., :terms], terms), unresolved.any()
    )


def _basis(X: Any, given: BlockData) -> reducing.Basis:
    if is_traced((X, given.seen, given.spread)):
        roots = jnp.where(given.seen, 1 / given.spread, 0) + jnp.zeros(X.shape[-2], given.X.dtype)
        factorise = jnp.vectorize(reducing.basis_on_device, signature="(r,c),(r)->(r),(k,r),(c,k)")
        return reducing.Basis(*factorise(jnp.asarray(X, roots.dtype), roots))
    weights = np.asarray(given.seen) / np.asarray(given.spread, float) + np.zeros(X.shape[-2])
    weights /= np.maximum(weights.max(axis=-1, keepdims=True), 1e-300)
    first = weights.reshape(-1, X.shape[-2])[0]
    return reducing.basis_on_host(X, first if np.allclose(weights, first, 1e-7, 0) else weights)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _begin(
    given: BlockData, key: Array, num_effects: int, batch: Shape, outcomes: Shape
) -> tuple[Array, Tuning]:
    def one(given: BlockData, key: Array) -> tuple[Array, Tuning]:
        (rows, columns), prob = given.X.shape, given.prob
        uniform = Source.of(key, prob.dtype).uniform(len(given.widths) + 1)[:, 0]
        # Starts run from no terms to half of them, unless there are very many.
        chance = (uniform[0] - 0.25) * min(2 / 3, rows / columns)
        free = (prob > 0) & (prob < 1) & (columns <= MOST_CANDIDATES)
        tuning = first_tuning(given, num_effects)
        return uniform[1:] < jnp.where(free, chance, prob), tuning

    included, tuning = _mapped(one, (_axes(given), 0), outcomes)(given, _keys(key, outcomes))
    return included.astype(int).reshape(*batch, -1), tuning


def _with_effects(given: BlockData, slopes: Array, gaps: Array, scales: Array) -> BlockData:
    """Move the effects, which are `gaps` from their prior means, out of the offset into columns."""
    return given._replace(
        effects=slopes,
        offset=given.offset - dot(slopes, gaps[..., None])[..., 0],
        prob=_joined(given.prob, len(given.widths), np.ones(gaps.shape[-1])),
        scale=_joined(given.scale, given.X.shape[-1], scales),
        widths=given.widths + (1,) * gaps.shape[-1],
    )


def _joined(values: Any, length: int, more: Any) -> Any:
    """Append to a last axis of some length, for which one of length 1 may stand."""
    xp = namespace(values) if on_host(more) else jnp
    lead = np.broadcast_shapes(values.shape[:-1], more.shape[:-1])
    last = xp.broadcast_to(more.astype(values.dtype), (*lead, more.shape[-1]))
    return xp.concatenate([xp.broadcast_to(values, (*lead, length)), last], axis=-1)


def _axis(array: Any, rank: int = 1) -> Any:
    """Return an array's axis for `vmap`, which it has only if it differs between outcomes."""
    return 0 if np.ndim(array) > rank else None


def _axes(given: BlockData) -> BlockData:
    return jax.tree.map(_axis, given)._replace(X=_axis(given.X, 2), effects=_axis(given.effects, 2))


def _keys(key: Array, outcomes: Shape) -> Array:
    if not outcomes:
        return key
    words = fold_in(key_words(key), jnp.arange(math.prod(outcomes)))
    return jax.random.wrap_key_data(words.T.reshape(*outcomes, 2), impl="threefry2x32")


def _mapped(function: Callable[..., Any], axes: tuple, outcomes: Shape) -> Callable[..., Any]:
    for _ in outcomes:
        function = jax.vmap(function, axes)
    return function
