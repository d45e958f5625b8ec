"""A whole block of an enumeration as one program: from its heads to its sums, lists and draws.
This is the layout for an accelerator, where the host could not keep up with the heads, nor read
the leaves. A model is known by its head's rank in the block and its leaf.
"""

import functools
import math
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bvsjax.evidence.bayes_factor import POSSIBLE
from bvsjax.exact.ranges import unrank
from bvsjax.exact.tree import Leaves, Roots, Tail, grow
from bvsjax.numerics.arrays import Numeric, Pytree, SameArray, static
from bvsjax.numerics.elementary import dot, exp, take
from bvsjax.numerics.elimination import Pivot, eliminate, restore

_FAN = 16  # choices at each level of a draw
# Heads add to this many copies of a sum, so that few wait for one address or round one total.
_MOST_COPIED, _HEADS_A_COPY = 2**22, 64


class Shared(Pytree, Generic[SameArray]):
    """What all blocks share. An item is a position among the heads' terms, or one more for none."""

    tail: Tail[SameArray]
    matrix: SameArray  # the Gram matrix, bordered by the response
    ridge: SameArray  # (columns,)
    score: float  # of the columns that are in every model, as is the size
    size: float
    bonus: SameArray  # (items,)
    odds: SameArray
    starts: SameArray
    widths: SameArray
    rest: SameArray  # the tail's columns, and then the response's
    marks: SameArray  # (2 × tail terms + 1, leaves): whether a leaf has each term, and each size
    by_kind: SameArray  # (kinds, head terms + 1): the log prior, less the odds
    most_columns: int = static()  # in a head
    width: int = static()  # heads in a group
    num_top: int = static()
    num_draws: int = static()


class ListedHeads(NamedTuple):
    """Heads that the host has listed, with a leading axis of groups."""

    items: Numeric  # (groups, places, heads)
    prior: Numeric  # (groups, kinds, heads)


Heads = ListedHeads | Numeric  # a list, or a table for `unrank`


class Totals(NamedTuple):
    """Sums of weights, which are posterior odds over the exponential of a unit."""

    items: Array
    tail: Array
    by_size: Array  # of head and tail together
    products: Array  # as in `Moments`, over all columns
    variances: Array


class BlockSummary(NamedTuple):
    """The sums, best models and draws of a block. Models are columns of (rank, leaf)."""

    unit: Array
    totals: Totals
    singular: Array  # one rank-deficient model, or −1
    keys: Array  # the log weights of the best models, from the highest
    top: Array
    draws: Array  # independent, from the block's own posterior


@jax.jit
def reduce_block(
    shared: Shared[Array], heads: Heads, count: Array, cutoff: Array, seed: Array
) -> BlockSummary:
    """Enumerate the first `count` heads of a block. No model below `cutoff` need be listed."""
    key, width = jax.random.wrap_key_data(seed, impl="threefry2x32"), shared.width

    def add_group(group: Array, before: BlockSummary) -> BlockSummary:
        def models(places: Array) -> Array:
            return jnp.stack([group * width + places % width, places // width]).astype(jnp.int32)

        leaves, weights, found = _grow_group(shared, *_heads_of(shared, heads, group, count))
        unit = jnp.maximum(before.unit, leaves.top)
        old, new = exp(before.unit - unit), exp(leaves.top - unit)
        totals = jax.tree.map(lambda a, b: old * a + new * b, before.totals, found)
        bad = (leaves.logs <= POSSIBLE) & (leaves.logs > -jnp.inf)
        singular = jnp.where(bad.any(), models(jnp.argmax(bad)), before.singular)

        def merge() -> tuple[Array, Array]:
            keys, places = _highest(leaves.logs, shared.num_top)
            keys, order = lax.top_k(jnp.append(before.keys, keys), shared.num_top)
            return keys, jnp.hstack([before.top, models(places)])[:, order]

        best, draws = (before.keys, before.top), before.draws
        if shared.num_top:
            best = lax.cond(leaves.top >= jnp.maximum(best[0][-1], cutoff), merge, lambda: best)
        if shared.num_draws:
            # Each draw moves to this group with the group's share of the weight so far.
            for_share, for_places = jax.random.split(jax.random.fold_in(key, group))
            uniform = jax.random.uniform(for_share, (shared.num_draws,), unit.dtype)
            moved = uniform * totals.by_size.sum() < new * found.by_size.sum()
            draws = jnp.where(moved, models(_draw(for_places, weights, shared.num_draws)), draws)
        return BlockSummary(unit, totals, singular, *best, draws)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return lax.fori_loop(jnp.int32(0), (count - 1) // width + 1, add_group, _nothing(shared))


def _nothing(shared: Shared[Array]) -> BlockSummary:
    zeros, terms = functools.partial(jnp.zeros, dtype=shared.matrix.dtype), len(shared.tail.widths)
    side, sizes = len(shared.matrix) * shared.tail.with_moments, shared.by_kind.shape[1] + terms
    totals = Totals(*map(zeros, (len(shared.odds), terms, sizes, (side, side + 1), 2)))
    top, draws = (jnp.zeros((2, n), jnp.int32) for n in (shared.num_top, shared.num_draws))
    none = jnp.full(2, -1, jnp.int32)
    unit, keys = zeros(()) + POSSIBLE, zeros(shared.num_top) - jnp.inf
    return BlockSummary(unit, totals, none, keys, top, draws)


def _heads_of(
    shared: Shared[Array], heads: Heads, group: Array, count: Array
) -> tuple[Array, Array]:
    """Return a group's items by (place, head), and its log prior by (kind, head)."""
    ranks = group * shared.width + jnp.arange(shared.width, dtype=jnp.int32)
    if isinstance(heads, ListedHeads):
        items, prior = (take(part, group, 0) for part in heads)
    else:
        items = unrank(heads, jnp.minimum(ranks, count - 1))
        prior = shared.by_kind[:, _sizes(shared, items)] + shared.odds[items].sum(axis=0)
    return items, jnp.where(ranks < count, prior, -jnp.inf)


def _sizes(shared: Shared[Array], items: Array) -> Array:
    return jnp.sum(items < len(shared.odds) - 1, axis=0, dtype=jnp.int32)


def _grow_group(
    shared: Shared[Array], items: Array, prior: Array
) -> tuple[Leaves[Array], Array, Totals]:
    columns, kept = _columns(shared, items), len(shared.rest)
    used, rest = columns >= 0, jnp.broadcast_to(shared.rest[:, None], (kept, shared.width))
    index = jnp.vstack([jnp.maximum(columns, 0), rest])
    ridges = jnp.where(used, shared.ridge[jnp.maximum(columns, 0)], jnp.inf)
    evidence, matrix = shared.tail.evidence, shared.matrix[index[:, None], index]

    # Zeros keep the shapes fixed, so that a head of any length compiles as quickly.
    def down(matrix: Array, ridge: Array) -> tuple[Array, Pivot[Array]]:
        matrix, pivot = eliminate(matrix, ridge, evidence.least_pivot(matrix.dtype))
        return jnp.pad(matrix, ((0, 1), (0, 1), (0, 0))), pivot

    matrix, pivots = lax.scan(down, matrix, ridges) if len(columns) else (matrix, None)
    score = shared.score + shared.bonus[items].sum(axis=0)
    if pivots is not None:
        score += jnp.where(used, evidence.of_pivot(pivots.inverse), 0).sum(axis=0)
    size = shared.size + used.sum(axis=0, dtype=score.dtype)
    leaves, weights = grow(shared.tail, Roots(matrix[:kept, :kept], score, size, prior))

    terms, totals = len(shared.tail.widths), _nothing(shared).totals
    marked = dot(shared.marks, weights.reshape(-1, shared.width))
    sizes = _sizes(shared, items) + jnp.arange(terms + 1, dtype=jnp.int32)[:, None]
    by_item, by_tail = _added(totals.items, items, leaves.mass), marked[:terms].sum(axis=1)
    by_size = _added(totals.by_size, sizes, marked[terms:])
    totals = totals._replace(items=by_item, tail=by_tail, by_size=by_size)
    if leaves.moments is None:
        return leaves, weights, totals
    products, spread, noise = leaves.moments

    def up(products: Array, pivot: Pivot[Array]) -> tuple[Array, None]:
        return restore(jnp.hstack([products[:-1, :-2], products[:-1, -1:]]), spread, pivot), None

    if pivots is not None:
        products = jnp.pad(products, ((0, len(columns)), (0, 0), (0, 0)))
        gap = jnp.zeros((len(index), *columns.shape), products.dtype)
        products = jnp.hstack([products[:, :-1], gap, products[:, -1:]])
        products = lax.scan(up, products, pivots, reverse=True)[0]
    side = len(shared.matrix)
    places = index[:, None] * (side + 1) + jnp.vstack([index, jnp.full_like(index[:1], side)])
    products = _added(totals.products, places, products)
    variances = jnp.stack([spread.sum(), noise.sum()])
    return leaves, weights, totals._replace(products=products, variances=variances)


def _columns(shared: Shared[Array], items: Array) -> Array:
    """Return the columns of some heads by (place, head), padded with −1."""
    if shared.most_columns == len(items):
        return shared.starts[items]
    widths = shared.widths[items]
    into = jnp.arange(shared.most_columns, dtype=jnp.int32)[:, None, None]
    into -= jnp.cumsum(widths, axis=0, dtype=jnp.int32) - widths
    found = jnp.where((into >= 0) & (into < widths), shared.starts[items] + into, -1)
    return found.max(axis=1)


def _added(like: Array, places: Array, values: Array) -> Array:
    """Sum the values at each flat place. Both have a trailing axis of heads."""
    heads = places.shape[-1]
    copies = max(min(_MOST_COPIED // like.size, heads // _HEADS_A_COPY), 1)
    places += jnp.arange(heads, dtype=jnp.int32) % copies * like.size
    sums = jnp.zeros(copies * like.size, like.dtype).at[places].add(values)
    return sums.reshape(copies, *like.shape).sum(axis=0)


def _highest(logs: Array, count: int) -> tuple[Array, Array]:
    """Do `top_k` without sorting everything, as the best lie in the runs with the best maxima."""
    count = min(count, len(logs))
    runs = logs.reshape(-1, 2 ** int(math.log2(len(logs) / count) / 2))
    chosen = lax.top_k(runs.max(axis=1), count)[1]
    keys, places = lax.top_k(runs[chosen].ravel(), count)
    return keys, chosen[places // runs.shape[1]] * runs.shape[1] + places % runs.shape[1]


def _draw(key: Array, weights: Array, count: int) -> Array:
    """Draw places in proportion to their weights, down a tree of sums, which float32 resolves."""
    levels = []
    while len(weights) > 1:
        levels.append(weights.reshape(-1, min(_FAN, len(weights))))
        weights = levels[-1].sum(axis=1)
    places = jnp.zeros(count, jnp.int32)
    uniform = jax.random.uniform(key, (len(levels), count, 1), weights.dtype)
    for level, share in zip(levels[::-1], uniform, strict=True):
        # Rounding must not let a choice of no weight be made.
        ends = jnp.where(level[places] > 0, jnp.cumsum(level[places], axis=1), -1)
        chosen = jnp.argmax(ends >= share * ends.max(axis=1, keepdims=True), axis=1)
        places = places * level.shape[1] + chosen.astype(jnp.int32)
    return places
