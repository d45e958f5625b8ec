"""Posterior draws, and numbers that carry their errors."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Models

_LEAST_DIRECT, _MOST_DIRECT, _MOST_DIRECT_VALUES = 2**11, 2**15, 2**23


class Estimate(float):
    """A number that carries its Monte Carlo standard error as `se`."""

    se: float

    def __new__(cls, value: float, se: float = 0.0) -> Self:
        estimate = super().__new__(cls, value)
        estimate.se = float(se)
        return estimate


@dataclasses.dataclass(frozen=True)
class Draws:
    """Joint draws of equal weight, in the data's units, one a row."""

    included: Models  # (draws, terms)
    coef: Floats  # (draws, `columns`)
    sigma: Floats  # (draws,)
    columns: Indices  # every other column's coefficient is 0 in all draws
    # The intercept at the columns' means. In the Gaussian family, only what imputed cells add.
    level: Floats | None = None
    flat: Floats | None = None  # and by (draw, column), the coefficients of any `Flat.basis`

    @classmethod
    def join(cls, parts: list[Self], counts: Indices) -> Self:
        """Some draws from each of several samples over the same columns."""
        chosen = [(part, pick(len(part), n)) for part, n in zip(parts, counts, strict=True)]

        def joined(name: str) -> Any:
            if getattr(parts[0], name) is None:
                return None
            return np.concatenate([getattr(part, name)[rows] for part, rows in chosen])

        return cls(
            *map(joined, ("included", "coef", "sigma")),
            columns=parts[0].columns,
            level=joined("level"),
            flat=joined("flat"),
        )  # type: ignore[misc]

    def __len__(self) -> int:
        return len(self.sigma)

    def thinned(self, most: int) -> Self:
        """Evenly, and in the same order."""
        return self._at(
            np.linspace(0, len(self), min(most, len(self)), endpoint=False).astype(np.intp)
        )

    def split(self, length: int) -> Iterator[Self]:
        return (self._at(slice(start, start + length)) for start in range(0, len(self), length))

    def _at(self, rows: Any) -> Self:
        parts = {name: value for name, value in vars(self).items() if name != "columns"}
        return dataclasses.replace(self, **{k: v[rows] for k, v in parts.items() if v is not None})


def pick(total: int, count: int, seed: int = 0) -> NDArray[np.int64]:
    """`count` positions below `total` at random, with none repeated before all are used."""
    return np.resize(np.random.default_rng(seed).permutation(total), count)


def num_draws(problem: Problem) -> int:
    """How many draws to make where they can be made directly."""
    return int(np.clip(_MOST_DIRECT_VALUES // problem.num_columns, _LEAST_DIRECT, _MOST_DIRECT))


def distinct(models: Models) -> tuple[Indices, Indices]:
    """The first row of each distinct model, and each row's place in that list."""
    packed = np.packbits(models, axis=1)
    packed = np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))))
    rows = packed.view("u8" if packed.shape[1] == 8 else f"V{packed.shape[1]}").ravel()
    return np.unique(rows, return_index=True, return_inverse=True)[1:]
