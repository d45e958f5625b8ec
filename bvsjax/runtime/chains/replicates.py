"""Pool the sums of many chains into a bounded number of replicates, before they leave a device.

Errors and the verdict need only independent replicates. Each is a run of consecutive chains, so
that a device or a host holds few of them, however the chains are laid out.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bvsjax.numerics.arrays import Floats, Numeric, namespace

Sums = dict[str, Floats]

_LEAST, _MOST, _MOST_VALUES = 128, 4096, 2**18
# These are only ever averaged, and so have one row for all the replicates.
_TOTALS = ("frequency", "size")


class Replicates(NamedTuple):
    """A division of a run's chains into `number` replicates."""

    num_chains: int
    number: int

    @classmethod
    def of(cls, num_chains: int, width: int) -> "Replicates":
        """Choose the division for chains that each estimate `width` quantities."""
        most = int(np.clip(2 ** int(np.log2(max(_MOST_VALUES // width, 1))), _LEAST, _MOST))
        return cls(num_chains, min(num_chains, most))

    @property
    def num_superchains(self) -> int:
        """The groups that share a start: 16, or more when each can have 128 chains."""
        return max(16, min(self.num_chains // 128, self.number // 2))

    def holding(self, chains: NDArray[np.integer]) -> NDArray[np.int64]:
        """Return each chain's replicate."""
        return chains.astype(np.int64) * self.number // self.num_chains

    def superchains(self, chains: NDArray[np.integer]) -> NDArray[np.int64]:
        return self.holding(chains) % self.num_superchains

    def shape(self, length: int) -> tuple[int, int]:
        """Return the most replicates in a stretch of so many chains, and the most chains in one."""
        span = min((length - 1) * self.number // self.num_chains + 2, length, self.number)
        return span, -(-self.num_chains // self.number)

    def members(self, first: int, length: int, end: int) -> NDArray[np.int32]:
        """List each replicate's chains below `end`, counted from `first` and padded with −1."""
        span, most = self.shape(length)
        replicate = first * self.number // self.num_chains + np.arange(span + 1)
        edges = np.clip(-(-replicate * self.num_chains // self.number), first, first + length)
        chains = edges[:-1, None] + np.arange(most)
        real = chains < np.minimum(edges[1:, None], end)
        return np.where(real, chains - first, -1).astype(np.int32)


def pool(sums: dict[str, Any], members: Numeric) -> dict[str, Any]:
    """Pool a block's sums by replicate, in NumPy or JAX. Means become gaps from a `_centre`."""
    xp, real = namespace(sums["weight"]), members >= 0

    def add(values: Numeric) -> Numeric:
        held = values[members]
        return xp.where(real.reshape(real.shape + (1,) * (values.ndim - 1)), held, 0).sum(axis=1)

    weight, result = sums["weight"][:, None], {}
    for name, values in sums.items():
        if name.endswith("_mean"):
            name, total = name.removesuffix("_mean"), xp.maximum(add(weight).sum(), 1e-37)
            centre = add(weight * values).sum(axis=0, keepdims=True) / total
            spread = sums[f"{name}_spread"] + weight * (values - centre) ** 2
            result[name], result[f"{name}_centre"] = add(weight * (values - centre)), centre
            result[f"{name}_spread"] = add(spread).sum(axis=0, keepdims=True)
        elif not name.endswith("_spread"):
            added = add(values)
            result[name] = added.sum(axis=0, keepdims=True) if name in _TOTALS else added
    return result


def plain(pooled: dict[str, Numeric]) -> Sums:
    """Convert what `pool` gave to sums of values and of their squares, in float64."""
    sums = {name: np.asarray(values, float) for name, values in pooled.items()}
    weight = sums["weight"][:, None]
    for name in [key.removesuffix("_centre") for key in sums if key.endswith("_centre")]:
        centre, gaps = sums.pop(f"{name}_centre"), sums[name]
        sums[name] = gaps + weight * centre
        rest = centre * (2 * gaps.sum(axis=0) + weight.sum() * centre)
        sums[f"{name}_square"] = sums.pop(f"{name}_spread") + rest
    return sums


def joined(parts: Iterable[tuple[int, Sums]], first: int, count: int) -> Sums:
    """Add up the sums of `count` replicates from `first`. Each part starts at its own replicate."""
    result: Sums = {}
    for start, sums in parts:
        for name, values in sums.items():
            total = is_total(name)
            whole = result.setdefault(name, np.zeros((1 if total else count, *values.shape[1:])))
            rows = whole if total else whole[start - first :][: len(values)]
            rows += values[: len(rows)]
    return result


def is_total(name: str) -> bool:
    return name in _TOTALS or name.endswith("_square")
