"""The augmented design: a diagonal D ⪰ G, and a square root of D − G.

The smaller D is, the less of the complete data is imputed and the faster ODA mixes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvsjax.numerics.elementary import dot

_MARGIN = 1e-3  # the paper's ε
_TUNING_STEPS = 300
_TUNING_RANK = 16
_LEAK = 0.03


class Augmentation(NamedTuple):
    """The rows added to X, as they enter the sampler."""

    diagonal: Array  # (p,): δ
    completion: Array  # (p, p): D − G
    root: Array  # (p, p): L, where LL' = D − G


def augment(gram: Array, per_column: bool) -> Augmentation:
    """Take the least multiple of a shape that dominates G: the identity, or a tuned diagonal."""
    width = jnp.exp(_tune(gram) / 2) if per_column else jnp.ones(len(gram), gram.dtype)
    values, vectors = jnp.linalg.eigh(gram / jnp.outer(width, width))
    # D ⪰ G holds by this scaling, however well the tuning went.
    top = values[-1] + _MARGIN
    diagonal = top * width**2
    root = width[:, None] * vectors * jnp.sqrt(top - values)[None, :]
    return Augmentation(diagonal, jnp.diag(diagonal) - gram, root)


def _tune(gram: Array) -> Array:
    """Minimise Σ log δ subject to D ⪰ G, and return log δ up to a constant.

    The objective, mean(log δ) + log λ_max(D^(−½) G D^(−½)), is convex in log δ. Its gradient
    needs the top eigenvectors, so a few directions follow them by one power step an iteration,
    at O(p²) where a decomposition would cost O(p³). The top eigenvalues tie at the optimum, and
    there the search would oscillate if the starting directions did not leak back in.
    """
    import optax  # here, because only tuning needs it and it is slow to import

    size = len(gram)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, _TUNING_STEPS), b1=0, eps=0.3)
    normals = np.random.default_rng(0).normal(size=(size, _TUNING_RANK))
    even = normals / np.linalg.norm(normals, axis=1, keepdims=True) / np.sqrt(size)
    probes = jnp.asarray(even, gram.dtype)

    def iterate(carry: tuple[Array, Array, Any], _: None) -> tuple[tuple[Array, Array, Any], None]:
        log_diagonal, directions, state = carry
        shrink = jnp.exp(-log_diagonal / 2)[:, None]
        directions = shrink * dot(gram, shrink * directions)
        directions = directions / jnp.linalg.norm(directions) + _LEAK * probes
        loading = jnp.sum(directions**2, axis=1)
        change, state = optimiser.update(1 - loading / jnp.mean(loading), state)
        return (log_diagonal + change.astype(gram.dtype), directions, state), None

    start = jnp.zeros(size, gram.dtype)
    carry = (start, probes, optimiser.init(start))
    with jax.numpy_dtype_promotion("standard"):  # which optax needs
        (log_diagonal, _, _), _ = lax.scan(iterate, carry, length=_TUNING_STEPS)
    return log_diagonal - jnp.mean(log_diagonal)
