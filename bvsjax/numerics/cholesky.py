"""Factorise a ridge system restricted to a mask, for a batch of chains at once.

Throughout, A = G + diag(ridge) on the rows and columns in the mask, A = U' diag(U)⁻¹ U with U
upper triangular, and `bordered` is the symmetric matrix [[G, b], [b', c]]. Every array has a
trailing batch axis, which the shapes given here leave out.

Batched LAPACK calls can deadlock in jax 0.10, and at small sizes their overhead exceeds their
work. Small systems are therefore factorised in plain JAX, and on a CPU larger ones go one by one.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bvsjax.numerics.batching import batch_last
from bvsjax.numerics.compiling import streamlined
from bvsjax.numerics.elementary import divide, take

# The plain form's code, and so its compilation time, grows with the number of columns.
_MOST_PLAIN = 128
# Narrow stages waste less arithmetic, but each is compiled separately.
_STAGE_WIDTH, _MOST_STAGES = 8, 8
_PANEL = 4

# A failed factorisation is tried again with more ridge, in units of its rounding error.
_LIFT, _MOST_LIFT = 4.0, 4096.0

_put = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)
_Carry = tuple[Array, Array, Array]


class CholeskyFactor(NamedTuple):
    """The factorisation of one masked system."""

    upper: Array  # (p, at least p): U above the diagonal, arbitrary elsewhere
    pivot: Array  # (p,): diag(U), and infinite outside the mask, which removes that row
    reduced: Array  # (p,): b after elimination, so that U A⁻¹b = reduced
    remainder: Array  # (): c − b'A⁻¹b


def factorise(
    bordered: Array, mask: Array, ridge: Array, most_plain: int = _MOST_PLAIN
) -> CholeskyFactor:
    """Factorise A. Shapes: `bordered` (p + 1, p + 1); `mask` and `ridge` (p,)."""
    size = len(mask)
    batch = max(x.shape[-1] for x in (bordered, mask, ridge))
    # A ridge below the rounding error of G could not keep a collinear column's pivot positive.
    rounding = jnp.finfo(bordered.dtype).eps * jnp.diagonal(bordered).T[:-1]
    ridge = jnp.where(mask, jnp.maximum(ridge, max(8, size / 4) * rounding), jnp.inf)
    ridge = jnp.broadcast_to(ridge, (size, batch))
    if size <= most_plain:
        return (_factorise_panels if streamlined.value else _factorise_plain)(bordered, ridge)

    def one(i: Array) -> CholeskyFactor:
        return _factorise_library(bordered[..., i if bordered.shape[-1] > 1 else 0], ridge[:, i])

    in_turn = functools.partial(lax.map, one)
    factors = lax.platform_dependent(jnp.arange(batch), cpu=in_turn, default=jax.vmap(one))
    return CholeskyFactor(*(jnp.moveaxis(part, 0, -1) for part in factors))


def solve(factor: CholeskyFactor, noise: Array) -> Array:
    """Return A⁻¹b, with covariance A⁻¹ if `noise` is standard normal, and 0 outside the mask."""
    size = len(noise)
    rows = jnp.arange(size)[:, None]
    inside = factor.pivot < jnp.inf

    def eliminate(done: Array, rest: Array) -> Array:
        j = size - 1 - done
        solved = divide(take(rest, j, 0), take(factor.pivot, j, 0))
        return rest - jnp.where(rows < j, take(factor.upper, j, 1), 0) * solved[None]

    target = jnp.where(inside, factor.reduced + jnp.sqrt(factor.pivot) * noise, 0)
    if streamlined.value and size <= _MOST_PLAIN:
        return _solve_panels(factor, target)
    return divide(lax.fori_loop(0, size, eliminate, target), factor.pivot)


@batch_last
def factorise_one(matrix: Array, vector: Array, mask: Array) -> CholeskyFactor:
    """Factorise one chain's system, which has no ridge. Under `vmap` the chains go together."""
    batch = max(part.shape[-1] for part in (matrix, vector, mask))
    whole = jnp.zeros((len(vector) + 1, len(vector) + 1, batch), vector.dtype)
    whole = whole.at[:-1, :-1].set(matrix).at[-1, :-1].set(vector).at[:-1, -1].set(vector)
    return factorise(whole, mask, 0 * vector)


solve_one = batch_last(solve)


def reduction(factor: CholeskyFactor, coef: Array) -> Array:
    """Return what `reduced` would be for a system that `coef` solves. There is no batch axis."""
    above = jnp.triu(factor.upper[:, : len(coef)], 1)
    return jnp.where(factor.pivot < jnp.inf, factor.pivot * coef + jnp.sum(above * coef, axis=1), 0)


def _factorise_panels(bordered: Array, ridge: Array) -> CholeskyFactor:
    """Factorise a few rows at a time with no loop, whose every turn would be a GPU's launch."""
    (size, batch), panels = ridge.shape, list[tuple[int, Array, list[Array]]]()
    pivots: list[Array] = []
    for start in range(0, size + 1, _PANEL):
        block = bordered[start : start + _PANEL, start:]
        block = jnp.broadcast_to(block, (*block.shape[:2], batch))
        for first, rows, inverses in panels:
            for row, inverse in zip(rows[:, start - first :], inverses, strict=True):
                block -= (row[: len(block)] * inverse)[:, None] * row
        lines, inverses = list(lax.optimization_barrier(block)), []
        for j in range(min(_PANEL, size - start)):
            pivots.append(jnp.maximum(lines[j][j], 0) + ridge[start + j])
            inverses.append(divide(1, pivots[-1]))
            for later in range(j + 1, len(lines)):
                lines[later] -= lines[j][later] * inverses[-1] * lines[j]
        panels.append((start, lax.optimization_barrier(jnp.stack(lines)), inverses))
    padded = [jnp.pad(rows, ((0, 0), (first, 0), (0, 0))) for first, rows, _ in panels]
    upper = jnp.concatenate(padded)
    return CholeskyFactor(upper[:size], jnp.stack(pivots), upper[:size, size], upper[size, size])


def _solve_panels(factor: CholeskyFactor, rest: Array) -> Array:
    inverses, solved = divide(1, factor.pivot), list[Array]()
    for start in reversed(range(0, len(rest), _PANEL)):
        columns, found = range(start, len(rest)), dict[int, Array]()
        for j in reversed(columns):
            residual = rest[j] - sum(factor.upper[j, k] * x for k, x in found.items())
            found[j] = inverses[j] * residual
        solved.insert(0, own := lax.optimization_barrier(jnp.stack([found[j] for j in columns])))
        rest = rest[:start] - sum(factor.upper[:start, j] * own[j - start] for j in columns)
    return jnp.concatenate(solved)


def _factorise_plain(bordered: Array, ridge: Array) -> CholeskyFactor:
    size, batch = ridge.shape

    def advance(start: int, stop: int, j: Array, carry: _Carry) -> _Carry:
        """Store row j, then form row j + 1 from those stored."""
        upper, pivot, row = carry
        diagonal = jnp.maximum(take(row, j - start, 0), 0) + take(ridge, j, 0)
        upper, pivot = _put(upper, row[None], (j, start, 0)), _put(pivot, diagonal[None], (j, 0))
        # XLA's CPU backend vectorises the sum below only if it is a loop of its own: unrolled,
        # with its result in the carry, and after a division, which it will not fuse in.
        multipliers = divide(take(upper[:stop], j + 1, 1), pivot[:stop])
        row = take(bordered, j + 1, 0)[start:]
        for k in range(stop):
            earlier = lax.squeeze(lax.slice(upper, (k, start, 0), (k + 1, size + 1, batch)), [0])
            row = lax.sub(row, lax.mul(earlier, lax.slice_in_dim(multipliers, k, k + 1)))
        return upper, pivot, row

    # An odd row length keeps the rows that one sum reads out of the same cache set.
    upper = jnp.zeros((size, (size + 1) | 1, batch), bordered.dtype)
    pivot, row = ridge, jnp.broadcast_to(bordered[0], (size + 1, batch))
    stages = min(-(-size // _STAGE_WIDTH), _MOST_STAGES)
    for start, stop in itertools.pairwise(size * i // stages for i in range(stages + 1)):
        carry = (upper, pivot, row[start - size - 1 :])
        body = functools.partial(advance, start, stop)
        upper, pivot, row = lax.fori_loop(start, stop, body, carry)
    return CholeskyFactor(upper, pivot, upper[:, size], row[-1])


def _factorise_library(bordered: Array, ridge: Array) -> CholeskyFactor:
    inside = ridge < jnp.inf
    gram = jnp.where(inside[:, None] & inside[None, :], bordered[:-1, :-1], 0)
    rounding = len(ridge) * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)

    # The library gives NaN for a pivot that is not positive, and its order of rounding is its own.
    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lifted = jnp.where(inside, ridge + carry[0] * rounding, 1)
        return _LIFT * jnp.maximum(carry[0], 1), jnp.linalg.cholesky(gram + jnp.diag(lifted))

    def failed(carry: tuple[Array, Array]) -> Array:
        # A pivot under half of its ridge is mostly rounding, and would spoil those after it.
        sound = jnp.diagonal(carry[1]) ** 2 > jnp.where(inside, ridge / 2, 0)
        return ~sound.all() & (carry[0] <= _MOST_LIFT)

    lower = lax.while_loop(failed, attempt, (jnp.zeros((), gram.dtype), jnp.zeros_like(gram)))[1]
    whitened = solve_triangular(lower, jnp.where(inside, bordered[-1, :-1], 0), lower=True)
    root = jnp.diagonal(lower)
    upper, pivot = root[:, None] * lower.T, jnp.where(inside, root**2, jnp.inf)
    return CholeskyFactor(upper, pivot, root * whitened, bordered[-1, -1] - jnp.sum(whitened**2))
