"""NumPy's random numbers for some chains, which depend on the key, the chain and the step alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bvsjax.model.sufficient import Floats

# Takes one chain's shape, and returns uniforms of that shape for each chain, along the first axis.
Uniform = Callable[..., Floats]


class Streams(NamedTuple):
    """The random numbers of the `chains` with these numbers, in a run of `num_chains`."""

    key: Any
    chains: Any
    num_chains: int

    def apart(self, chain: int, step: int) -> np.random.Generator:
        """Return one chain's generator for a step."""
        return np.random.default_rng([*self.key, chain, step])

    def together(self, step: int) -> Uniform:
        """Return every chain's numbers for a step from one generator, which is quicker."""
        rng, own = np.random.default_rng([*self.key, step]), self.chains % self.num_chains
        return lambda *shape: rng.random((self.num_chains, *shape))[own]
