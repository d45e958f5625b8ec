"""Random variates in straight-line code.
On a CPU, `jax.random` runs Threefry as a loop and its rejection samplers as nested loops, which
together cost more than the rest of a sampler's step. The same generator, unrolled, fuses into
one vectorised pass.
"""

import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from bvsjax.numerics import special
from bvsjax.numerics.arrays import Frozen
from bvsjax.numerics.elementary import cos_turns, log, log1p

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_MOST_SPLITS = 8


@functools.partial(jax.jit, inline=True)  # so that each shape is traced once
def threefry(key: Array, first: ArrayLike, second: ArrayLike) -> tuple[Array, Array]:
    """Hash a counter of two uint32 words by 20 rounds of Threefry-2x32 (Salmon et al. 2011)."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = jnp.broadcast_arrays(schedule[0] + first, schedule[1] + second)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = lax.add(x, y)
            left = lax.shift_left(y, np.uint32(bits))
            right = lax.shift_right_logical(y, np.uint32(32 - bits))
            y = lax.bitwise_xor(x, lax.bitwise_or(left, right))
        x = x + schedule[group % 3]
        y = y + (schedule[(group + 1) % 3] + np.uint32(group))
    return x, y


def key_words(key: Array) -> Array:
    """Return the two uint32 words of a JAX key, typed or legacy."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def split_words(key: Array) -> list[np.ndarray]:
    """Return the words of two new keys, made on the host, where nothing need be compiled."""
    seeds = np.random.SeedSequence(np.asarray(key_words(key)).tolist())
    return list(seeds.generate_state(4).reshape(2, 2))


def fold_in(words: Array, number: Array) -> Array:
    """Do what `jax.random.fold_in` does, on the words of a key."""
    return jnp.stack(threefry(words, np.uint32(0), number.astype(jnp.uint32)))


class Source(Frozen):
    """A stream of variates. As with a key, draw from it once or split it.

    Streams of one key differ in a static counter word, so splitting costs nothing at run time.
    Every variate has a trailing batch axis, with one key for each place on it.
    """

    words: Array  # (2, batch)
    dtype: DTypeLike
    stream: int = 1

    @classmethod
    def of(cls, key: Array, dtype: DTypeLike, stream: int = 1) -> Self:
        """Return a stream of one JAX key, whose batch axis has length 1."""
        return cls(key_words(key)[:, None], dtype, stream)

    def split(self, count: int) -> list[Self]:
        """Return so many independent streams."""
        assert count <= _MOST_SPLITS
        first = self.stream * _MOST_SPLITS
        return [self._replace(stream=first + i) for i in range(count)]

    def numbered(self, number: Array) -> Self:
        """Return a stream of its own for one turn of a loop."""
        return self._replace(words=fold_in(self.words, number[None]))

    def uniform(self, *shape: int, turn: Array | None = None) -> Array:
        """Draw uniformly from the open interval (0, 1), using the whole mantissa.

        In a loop, each `turn` takes the next stretch of the stream.
        """
        index = lax.iota(jnp.uint32, math.prod(shape)).reshape(*shape, 1)
        if turn is not None:
            index += turn.astype(jnp.uint32) * np.uint32(index.size)
        high, low = threefry(self.words, np.uint32(self.stream), index)
        if self.dtype == jnp.float64:
            bits = (high.astype(jnp.uint64) << 20) ^ low.astype(jnp.uint64) | (1023 << 52)
        else:
            bits = (high >> 9) | (127 << 23)
        below_one = 1 - jnp.finfo(self.dtype).eps / 2
        return lax.bitcast_convert_type(bits, self.dtype) - below_one

    def normal_pair(self, *shape: int, turn: Array | None = None) -> tuple[Array, Array]:
        """Draw two independent arrays of standard normals."""
        return box_muller(*self.uniform(2, *shape, turn=turn))

    def log_gamma(self, shape: Array, attempts: int) -> tuple[Array, Array]:
        """Draw the logarithm of a Gamma(shape, 1) variate, and say whether it is valid.

        This is Marsaglia and Tsang's (2000) rejection sampler, stopped after `attempts` tries
        that each succeed with probability above 0.95. The chance of failure depends on `shape`
        alone, so a Gibbs update that keeps its old value on failure is still exact.
        """
        radius, angle, accept, shrink = self.uniform(4, attempts, *shape.shape[:-1])
        normal, _ = box_muller(radius, angle)
        # Gamma(a) is Gamma(a + 1) · U^(1/a), which brings small shapes into the sampler's range.
        mode = shape + 2 / 3
        step = normal * lax.rsqrt(9 * mode)
        log_cube = 3 * log1p(jnp.where(step > -1, step, 0))
        bound = normal**2 / 2 + mode * (log_cube - step * (3 + step * (3 + step)))
        valid = (step > -1) & (log(accept) < bound)
        scaled = shape * (log(mode) + log_cube) + log(shrink)
        value, *others = jnp.where(valid, scaled, jnp.inf) / shape
        for other in others:
            value = jnp.where(value < jnp.inf, value, other)
        return value, value < jnp.inf


def normal_excess(bound: Array, uniform: Array) -> Array:
    """Draw how far above `bound` a standard normal lies, given that it lies above.

    `jax.random.truncated_normal` fails beyond a few deviations. This inverts the distribution
    function while its tail is a normal float, and beyond that solves for it by Mills's ratio.
    """
    far = 25.0 if bound.dtype == jnp.float64 else 9.0
    share = uniform * special.ndtr(-jnp.minimum(bound, far))
    near = -special.ndtri(jnp.minimum(share, 1 - jnp.finfo(bound.dtype).epsneg)) - bound

    start, excess = jnp.maximum(bound, far), jnp.zeros_like(bound)
    for _ in range(3):
        ratio = special.mills_inverse(start, 3) / special.mills_inverse(start + excess, 3)
        fall = 2 * jnp.maximum(-log(uniform / ratio), 0)
        excess = fall / (start + jnp.sqrt(start**2 + fall))
    return jnp.maximum(jnp.where(bound < far, near, excess), 0)


def box_muller(radius: Array, angle: Array) -> tuple[Array, Array]:
    """Turn two uniforms into two independent standard normals."""
    length = jnp.sqrt(-2 * log(radius))
    return length * cos_turns(angle), length * cos_turns(angle - 0.25)
