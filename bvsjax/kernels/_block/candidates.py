"""Choose the terms that may move in one step, where there are too many to move them all.

Each term gets a random priority, which is higher if it is in the model or has shown promise. The
first few are the candidates. Given the priority of the first that was left out, each term was
chosen independently and with a known chance. So a correction to its prior odds keeps the posterior,
whatever the size of the model. Terms of each width are chosen apart, which keeps every shape fixed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from bvsjax.numerics.elementary import dot, log
from bvsjax.numerics.wide_terms import layout_of

# A term whose inclusion probability is 1 / _EAGERNESS or more is nearly always a candidate.
_EAGERNESS, _MOST_WEIGHT = 30.0, 8.0


class Candidates(NamedTuple):
    """Some terms of a design, in an order of their own. None stands for all of them."""

    terms: Array | None
    columns: Array | None
    correction: Array | float  # to each one's prior log odds
    widths: tuple[int, ...]


def among(values: Array, places: Array | None) -> Array:
    """Return the candidates' values."""
    return values if places is None else values[places]


def replaced(values: Array, places: Array | None, new: Array) -> Array:
    """Return all the values, with new ones for the candidates."""
    return new if places is None else values.at[places].set(new, unique_indices=True)


def choose(
    uniform: Array, included: Array, promise: Array, widths: tuple[int, ...], most: int, held: int
) -> Candidates:
    """Choose terms of about `most` columns in all, and then the last `held` terms.

    `promise` must not depend on the model.
    """
    terms, columns, corrections, kept = [], [], [], list[int]()
    for width, members, quota in _classes(widths, most, held):
        chosen, correction = jnp.asarray(members), jnp.zeros(quota, promise.dtype)
        if quota < len(members):
            own = uniform[members], included[members], promise[members]
            places, correction = _by_priority(*own, quota)
            chosen = chosen[places]
        starts = jnp.asarray(layout_of(widths).starts)[chosen]
        columns.append((starts[:, None] + np.arange(width, dtype=np.int32)).ravel())
        terms.append(chosen)
        corrections.append(correction)
        kept += [width] * quota
    joined = (jnp.concatenate(parts) for parts in (terms, columns, corrections))
    return Candidates(next(joined), next(joined), next(joined), tuple(kept))


def next_to_enter(
    X: Array, roots: Array, residual: Array, scale: Array, log_odds: Array, widths: tuple[int, ...]
) -> Array:
    """Return roughly each term's chance of being the one that best explains a weighted residual."""
    weights = roots * roots
    share = weights / jnp.maximum(weights.sum(), jnp.finfo(roots.dtype).tiny)
    level = roots * residual - share * dot(roots, residual)
    gaps = X - dot(share, X)
    size, cross = 1 + scale**2 * dot(weights, gaps * gaps), scale * dot(level, gaps)
    gains = (cross * (cross / size) - log(size)) / 2
    if max(widths) > 1:
        gains = jax.ops.segment_sum(gains, layout_of(widths).owner, len(widths), True)
    scores = jnp.where(jnp.isfinite(log_odds), gains + log_odds, -jnp.inf)
    return jnp.nan_to_num(jax.nn.softmax(jnp.append(scores, 0))[:-1])


@functools.lru_cache(maxsize=8)
def _classes(
    widths: tuple[int, ...], most: int, held: int
) -> list[tuple[int, NDArray[np.int32], int]]:
    """List each width, with its terms and how many of them are candidates."""
    found, sizes = [], np.array(widths[: len(widths) - held])
    for width in np.unique(sizes).tolist():
        members = np.flatnonzero(sizes == width).astype(np.int32)
        quota = max(members.size * most // sizes.sum(), most // (8 * width), 2)
        found.append((width, members, min(int(quota), members.size)))
    return found + [(1, np.arange(len(sizes), len(widths), dtype=np.int32), held)] * (held > 0)


def _by_priority(
    uniform: Array, included: Array, promise: Array, quota: int
) -> tuple[Array, Array]:
    eager, half = jnp.minimum(_EAGERNESS * promise, 1), quota / 2
    outside = half / len(promise) + eager * half / jnp.maximum(eager.sum(), half)
    inside = jnp.maximum(outside, half / jnp.maximum(promise.sum(), half / _MOST_WEIGHT))
    priority = jnp.where(included, inside, outside) / uniform
    # A CPU has a quick selection in float32 alone.
    places = lax.top_k(priority.astype(jnp.float32), quota + 1)[1]
    bar, places = priority[places[-1]], places[:-1]
    return places, log(jnp.minimum(inside[places], bar) / jnp.minimum(outside[places], bar))
