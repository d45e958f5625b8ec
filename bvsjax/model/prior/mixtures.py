"""Heavy-tailed slabs as scale mixtures: β ~ N(0, σ²/λ), with a prior on each column's λ.

A slab's `update` leaves p(λ | β, σ², included) invariant. `square` is β²/σ² in the slab's
units, and is zero for an excluded column, whose λ is drawn from the prior. Arrays have a
trailing batch axis. `log_density` is that of log λ, up to a constant, in NumPy or JAX.
`log_marginal` is that of the standardised β with λ integrated out, less `log_marginal_constant`.
A slab need not have those two, but the jump sampler is then slower. If its density falls as
|β|^−(1+ν), `tail` is ν, and if it falls exponentially, `light_tailed` is true.
"""

import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from bvsjax.numerics import arrays
from bvsjax.numerics.arrays import SameArray, any_exp
from bvsjax.numerics.elementary import cos_turns, log
from bvsjax.numerics.variates import Source, box_muller

# With these the horseshoe's density is good to eight digits.
_SERIES_END, _SERIES_TERMS, _FRACTION_TERMS = 2.0, 16, 15
_LOG_MIXING = np.arange(-30, 20, 0.25)


class MixingLaw(Protocol):
    """A NamedTuple of a mixture's parameters."""

    def update(self, source: Source, mixing: Array, included: Array, square: Array) -> Array: ...
    def log_density(self, log_mixing: SameArray) -> SameArray: ...


class GammaMixture(NamedTuple):
    """λ ~ Gamma(df/2, df/2) gives Student's t (Ghosh and Clyde 2011, §5.1)."""

    df: Array | float

    @property
    def tail(self) -> float:
        return float(self.df)

    def update(self, source: Source, mixing: Array, included: Array, square: Array) -> Array:
        shape = (self.df + included.astype(square.dtype)) / 2
        log_gamma, valid = source.log_gamma(shape, attempts=1)
        return jnp.where(valid, 2 * any_exp(log_gamma) / (self.df + square), mixing)

    def log_density(self, log_mixing: SameArray) -> SameArray:
        return self.df / 2 * (log_mixing - any_exp(log_mixing))

    def log_marginal(self, square: SameArray) -> SameArray:
        return -(self.df + 1) / 2 * arrays.log1p(square / self.df)

    def log_marginal_constant(self) -> float:
        return -special.betaln(self.df / 2, 0.5) - math.log(self.df) / 2


class ExponentialMixture(NamedTuple):
    """1/λ ~ Exponential(rate 1/2) gives the Laplace distribution."""

    @property
    def light_tailed(self) -> bool:
        return True

    def update(self, source: Source, mixing: Array, included: Array, square: Array) -> Array:
        radius, angle, choice = source.uniform(3, len(square))
        # λ is inverse Gaussian with mean 1/size. These are the two roots of Michael, Schucany
        # and Haas (1976), written for 1/λ so that nothing cancels as size goes to 0.
        size = jnp.sqrt(square)
        half = box_muller(radius, angle)[0] ** 2 / 2
        root = size + half + jnp.sqrt(half * (half + 2 * size))
        given_coef = jnp.where(choice * (root + size) <= root, 1 / root, root / square)
        return jnp.where(included, given_coef, -0.5 / log(choice))

    def log_density(self, log_mixing: SameArray) -> SameArray:
        return -log_mixing - any_exp(-log_mixing) / 2

    def log_marginal(self, square: SameArray) -> SameArray:
        return -arrays.namespace(square).sqrt(square)

    def log_marginal_constant(self) -> float:
        return -math.log(2)


class HalfCauchyMixture(NamedTuple):
    """A half-Cauchy 1/√λ gives the horseshoe."""

    @property
    def tail(self) -> float:
        return 1.0

    def update(self, source: Source, mixing: Array, included: Array, square: Array) -> Array:
        first, second = source.uniform(2, len(square))
        # p(λ | β) ∝ exp(−λ·square/2) / (1 + λ), and an exponential latent rate removes the divisor.
        rate = -log(first) / (1 + mixing) + square / 2
        from_prior = (cos_turns(first / 4) / cos_turns(first / 4 - 0.25)) ** 2
        return jnp.where(included, -log(second) / rate, from_prior)

    def log_density(self, log_mixing: SameArray) -> SameArray:
        return -abs(log_mixing) / 2 - arrays.log(1 + arrays.exp(-abs(log_mixing)))

    def log_marginal(self, square: SameArray) -> SameArray:
        """Return log(eˣ E₁(x)) at half the square, by its series or its continued fraction."""
        xp, half = arrays.namespace(square), square / 2
        near, far = xp.clip(half, 1e-30, _SERIES_END), xp.maximum(half, _SERIES_END)
        series, fraction = 0 * near, far + 2 * _FRACTION_TERMS + 1
        for k in range(_SERIES_TERMS, 0, -1):
            series = near * (1 / (k * math.factorial(k)) - series)
        for k in range(_FRACTION_TERMS, 0, -1):
            fraction = far + (2 * k - 1) - k * k / fraction
        series = near + arrays.log(series - np.euler_gamma - arrays.log(near))
        return xp.where(half < _SERIES_END, series, -arrays.log(fraction))

    def log_marginal_constant(self) -> float:
        return -math.log(2 * math.pi**3) / 2


class IntegratedMixture(NamedTuple):
    """A mixture with no closed form for its slab, which is then found by quadrature over log λ."""

    mixture: MixingLaw

    def log_marginal(self, square: SameArray) -> SameArray:
        xp = arrays.namespace(square)
        nodes = xp.asarray(_LOG_MIXING, square.dtype)
        log_normal = (nodes - any_exp(nodes) * square[..., None]) / 2
        logs = self.mixture.log_density(nodes) + log_normal
        top = logs.max(axis=-1)
        return top + arrays.log(arrays.exp(logs - top[..., None]).sum(axis=-1))

    def log_marginal_constant(self) -> float:
        return -arrays.log_total(self.mixture.log_density(_LOG_MIXING)) - math.log(2 * math.pi) / 2


def bounded(mixing: Array) -> Array:
    """Clip λ, whose far tails would overflow the products that it enters."""
    limit = float(jnp.finfo(mixing.dtype).max) ** 0.35
    return jnp.clip(mixing, 1 / limit, limit)
