"""Posterior draws, and numbers that carry their errors."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Frozen, Indices, Models, spans

_LEAST_DIRECT, _MOST_DIRECT, _MOST_DIRECT_VALUES = 2**11, 2**15, 2**23


class Estimate(float):
    """A number that carries its Monte Carlo standard error as `se`."""

    se: float

    def __new__(cls, value: float, se: float = 0.0) -> Self:
        estimate = super().__new__(cls, value)
        estimate.se = float(se)
        return estimate


class Draws(Frozen):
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
        """Join `counts[i]` draws from each `parts[i]`, which all have the same columns."""
        chosen = [p._at(pick(len(p), n))._by_draw for p, n in zip(parts, counts, strict=True)]
        joined = {name: np.concatenate([one[name] for one in chosen]) for name in chosen[0]}
        return parts[0]._replace(**joined)

    def __len__(self) -> int:
        return len(self.sigma)

    def thinned(self, most: int) -> Self:
        """Keep at most `most` draws, evenly spaced and in the same order."""
        places = np.linspace(0, len(self), min(most, len(self)), endpoint=False)
        return self._at(places.astype(np.intp))

    def split(self, length: int) -> Iterator[Self]:
        return map(self._at, spans(len(self), length))

    @property
    def _by_draw(self) -> dict[str, np.ndarray]:
        return {k: v for k, v in vars(self).items() if k != "columns" and v is not None}

    def _at(self, rows: Indices | slice) -> Self:
        return self._replace(**{k: v[rows] for k, v in self._by_draw.items()})


def pick(total: int, count: int, seed: int = 0) -> NDArray[np.int64]:
    """Pick `count` positions below `total` at random, repeating none until all are used."""
    return np.resize(np.random.default_rng(seed).permutation(total), count)


def num_draws(problem: Problem) -> int:
    """Say how many draws to make, where they can be made directly."""
    return int(np.clip(_MOST_DIRECT_VALUES // problem.num_columns, _LEAST_DIRECT, _MOST_DIRECT))


def distinct(models: Models) -> tuple[Indices, Indices]:
    """Return the first row of each distinct model, and each row's place in that list."""
    packed = np.packbits(models, axis=1)
    packed = np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))))
    rows = packed.view("u8" if packed.shape[1] == 8 else f"V{packed.shape[1]}").ravel()
    return np.unique(rows, return_index=True, return_inverse=True)[1:]
