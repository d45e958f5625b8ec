"""NumPy's random numbers for some chains, which depend on the key, the chain and the step alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvsjax.numerics.arrays import Floats, Numeric

# This takes one chain's shape, and returns such uniforms for each chain along a first axis.
Uniform = Callable[..., Floats]


class Streams(NamedTuple):
    """The random numbers of the `chains` with these numbers, in a run of `num_chains`."""

    key: Numeric
    chains: np.ndarray
    num_chains: int

    def apart(self, chain: int, step: int) -> np.random.Generator:
        """Return one chain's generator for a step."""
        return np.random.default_rng([*self.key, chain, step])

    def together(self, step: int) -> Uniform:
        """Return every chain's numbers for a step from one generator, which is quicker."""
        rng, own = np.random.default_rng([*self.key, step]), self.chains % self.num_chains
        return lambda *shape: rng.random((self.num_chains, *shape))[own]
