"""Update what stands for a training sample's imaginary responses, given its model.

Each update also returns two bordered matrices, the sample's own and one that joins it to the data,
and what a column adds to a model's log odds. Arrays have a trailing axis of samples.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bvsjax.numerics import special
from bvsjax.numerics.cholesky import CholeskyFactor, factorise, solve
from bvsjax.numerics.elementary import divide, log, log1p
from bvsjax.numerics.variates import Source


class Samples(NamedTuple):
    """The data and the training samples, in units that give `matrix` a unit diagonal."""

    matrix: Array  # the data's, which has no axis of samples
    num_data: Array
    grams: Array  # each W, with a border of zeros
    rows: Array  # these three are as in `Training`
    roots: Array
    shift: Array

    def half(self, size: Array | int) -> Array:
        """Return half of a sample's residual degrees of freedom, given this many columns."""
        return jnp.asarray((len(self.roots) - 1 - size) / 2, self.matrix.dtype)


def update_share(
    samples: Samples, source: Source, mask: Array, logit: Array
) -> tuple[Array, Array, Array, Array]:
    """Take a random-walk step on s, the share that the collapsed form samples."""
    for_step, for_test = source.split(2)
    a, half = samples.half(jnp.sum(mask, axis=0, dtype=logit.dtype)), samples.half(0)
    proposed = logit + 2.2 * jnp.sqrt(1 / half + 1 / a) * for_step.normal_pair(1)[0][0]
    logits = jnp.stack([logit, proposed])
    matrices = samples.matrix[..., None, None] + samples.grams[:, :, None] * special.sigmoid(logits)
    factor = _factorise_pairs(matrices, mask)
    volume = jnp.sum(log(jnp.where(mask[:, None], factor.pivot, 1)), axis=0)
    logs = half * special.log_sigmoid(logits) + a * special.log_sigmoid(-logits) - volume / 2
    before, after = floored(factor.remainder)
    growth = log1p(divide(after - before, before))
    log_ratio = logs[1] - logs[0] - (samples.num_data - 1) / 2 * growth
    logit = jnp.where(log(for_test.uniform(1)[0]) < log_ratio, proposed, logit)
    joint = samples.matrix[..., None] + samples.grams * special.sigmoid(logit)
    return logit, samples.grams, joint, -special.log_sigmoid(-logit) / 2


def update_responses(
    samples: Samples, source: Source, mask: Array, responses: Array
) -> tuple[Array, Array, Array, Array]:
    """Take the paper's step, and then one that rescales y*."""
    for_proposal, for_scale = source.split(2)
    own, mean, centred = _apart(samples, lambda: _propose(samples, for_proposal, mask, responses))
    stretch, own, joint = _rescale(samples, for_scale, mask, own, mean)
    return samples.roots * mean + stretch * centred, own, joint, 0 * mean


def _propose(samples: Samples, source: Source, mask: Array, responses: Array) -> tuple[Array, ...]:
    """Step by equations (6) and (7). Return the sample's matrix, y*'s mean and the rest of y*."""
    for_noise, for_coef, for_rows, for_test = source.split(4)
    size, roots = jnp.sum(mask, axis=0, dtype=responses.dtype), samples.roots

    def predict() -> tuple[Array, Array]:
        factor = factorise(samples.matrix[..., None], mask, jnp.zeros(mask.shape, size.dtype))
        log_gamma, valid = for_noise.log_gamma((samples.num_data - 1 - size) / 2, attempts=2)
        inverse_gamma = special.exp(-jnp.where(valid, log_gamma, 0))
        sigma = jnp.sqrt(floored(factor.remainder) / 2 * inverse_gamma)
        coef = solve(factor, sigma * for_coef.normal_pair(len(mask))[0])
        errors, shared = for_rows.normal_pair(len(roots))
        level = jnp.sum(samples.shift * coef, axis=0) + sigma * shared[0]
        return jnp.sum(samples.rows * coef, axis=1) + roots * level + sigma * errors, valid

    proposed, valid = _apart(samples, predict)
    both = jnp.stack([responses, proposed])
    means = jnp.sum(roots * both, axis=1) / jnp.sum(roots**2, axis=0)
    centred = both - roots * means[:, None]
    total = jnp.sum(centred**2, axis=1)
    cross = jnp.einsum("mpk,bmk->pbk", samples.rows, centred, precision="highest")
    border = jnp.concatenate([cross, total[None]])
    own = jnp.stack([samples.grams] * 2, axis=2).at[-1].set(border).at[:, -1].set(border)

    def judge() -> Array:
        scale = jnp.where(total > 0, total, 1)
        unexplained = floored(divide(_factorise_pairs(own, mask).remainder, scale))
        logs = samples.half(size) * log(unexplained) - size / 2 * log(scale)
        return valid & ((log(for_test.uniform(1)[0]) < logs[1] - logs[0]) | (total[0] == 0))

    accept, pairs = _apart(samples, judge), (jnp.moveaxis(own, 2, 0), means, centred)
    return tuple(jnp.where(accept, pair[1], pair[0]) for pair in pairs)


def _rescale(
    samples: Samples, source: Source, mask: Array, own: Array, mean: Array
) -> tuple[Array, Array, Array]:
    """Take a random-walk step on the spread of y*, and return the two matrices after it.

    The weight in (7) has no bound as that spread shrinks. Alone, the paper's step would reach such
    values so seldom, and leave them so slowly, that a long run still underrates the large models.
    """
    for_step, for_test = source.split(2)
    a = samples.half(jnp.sum(mask, axis=0, dtype=mean.dtype))
    spread = 1.2 * jnp.sqrt((1 + 1 / a) / a)
    step = _apart(samples, lambda: spread * for_step.normal_pair(1)[0][0])
    stretch = jnp.stack([jnp.ones_like(step), special.exp(step)])
    sides = jnp.ones((len(own), *stretch.shape), step.dtype).at[-1].set(stretch)
    own, weight = own[:, :, None] * sides * sides[:, None], jnp.sum(samples.roots**2, axis=0)
    gap = jnp.concatenate([samples.shift, mean[None]])
    shared = samples.matrix[..., None] + gap[:, None] * gap * (weight / (1 + weight))
    joint = own + shared[:, :, None]

    def judge() -> Array:
        before, after = floored(_factorise_pairs(joint, mask).remainder)
        growth = log1p(divide(after - before, before))
        return log(for_test.uniform(1)[0]) < 2 * a * step - (a + samples.num_data / 2) * growth

    accept = _apart(samples, judge)
    own, joint = (jnp.where(accept, pair[:, :, 1], pair[:, :, 0]) for pair in (own, joint))
    return jnp.where(accept, stretch[1], 1), own, joint


def _apart(samples: Samples, compute: Callable[[], Any]) -> Any:
    """Compute in a branch that is always taken, or XLA would repeat it for each matrix entry."""
    once = jax.jit(compute)
    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(once))
    return lax.cond(samples.num_data > 0, once, lambda: zeros)


def _factorise_pairs(matrices: Array, mask: Array) -> CholeskyFactor:
    """Factorise matrices by (row, column, present or proposed, sample), in one compiled loop."""
    mask = jnp.concatenate([mask, mask], axis=1)
    ridge = jnp.zeros(mask.shape, matrices.dtype)
    factor = factorise(matrices.reshape(*matrices.shape[:2], -1), mask, ridge)
    return CholeskyFactor(*(part.reshape(*part.shape[:-1], 2, -1) for part in factor))


def floored(remainder: Array) -> Array:
    """Keep a remainder positive, as rounding can take a near-perfect fit's below zero."""
    return jnp.maximum(remainder, jnp.finfo(remainder.dtype).eps)
