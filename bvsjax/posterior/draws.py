"""The bounded sample of posterior draws, and averages over it that carry their errors."""

import dataclasses
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bvsjax.model.problem import Problem
from bvsjax.model.space import Models
from bvsjax.model.sufficient import Floats
from bvsjax.runtime.convergence import LEAST_REPLICATES, standard_error
from bvsjax.runtime.run import Run

# Odds of e^±300 are certainties, and sums of larger ones would cancel badly.
_MOST_LOG_ODDS = 300.0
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
    """Joint draws in the data's units, one a row."""

    included: NDArray[np.bool_]  # (draws, terms)
    coef: Floats  # (draws, columns)
    sigma: Floats  # (draws,)
    replicate: NDArray[np.int64]  # (draws,): draws of different replicates are independent
    log_odds: Floats | None = None  # (draws, terms): of inclusion, given the augmented data

    @classmethod
    def from_run(cls, run: Run, problem: Problem) -> Self:
        length, chains = run.draws["weight"].shape
        flat = {k: v.reshape(length * chains, *v.shape[2:]) for k, v in run.draws.items()}
        stretches = min(-(-LEAST_REPLICATES // chains), length)
        stretch = np.arange(length) * stretches // length
        return cls(
            included=flat["included"],
            log_odds=np.clip(flat["log_odds"].astype(float), -_MOST_LOG_ODDS, _MOST_LOG_ODDS),
            coef=flat["coef"] * problem.coef_unit,
            sigma=np.sqrt(flat["variance"].astype(float)) * problem.data.scale[-1],
            replicate=(stretch[:, None] * chains + np.arange(chains)).ravel(),
        )

    @classmethod
    def join(cls, parts: list[tuple["Draws", NDArray[np.int64]]]) -> Self:
        """The draws at some positions of each of several samples."""
        names = ("included", "coef", "sigma", "replicate")
        return cls(*(np.concatenate([getattr(d, n)[rows] for d, rows in parts]) for n in names))

    def __len__(self) -> int:
        return len(self.sigma)

    def pick(self, count: int, seed: int = 0) -> NDArray[np.int64]:
        """Positions of `count` draws at random, with none repeated before all are used."""
        return np.resize(np.random.default_rng(seed).permutation(len(self)), count)

    def average(self, values: Floats, positions: NDArray[np.int64] | None = None) -> Estimate:
        """The mean of one probability for each draw, or for each draw in `positions`."""
        replicate = self.replicate if positions is None else self.replicate[positions]
        sums = np.bincount(replicate, values).astype(float)
        counts = np.bincount(replicate).astype(float)
        present = counts > 0
        # One replicate says nothing of its own error, so give the most that a probability can have.
        se = standard_error(sums[present], counts[present]) if present.sum() > 1 else 0.5
        return Estimate(np.clip(np.mean(values), 0, 1), float(se))


def num_draws(problem: Problem) -> int:
    """How many draws to make where they can be made directly."""
    return int(np.clip(_MOST_DIRECT_VALUES // problem.num_columns, _LEAST_DIRECT, _MOST_DIRECT))


def distinct(models: Models) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first row of each distinct model, and each row's place in that list."""
    packed = np.packbits(models, axis=1)
    packed = np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))))
    rows = packed.view("u8" if packed.shape[1] == 8 else f"V{packed.shape[1]}").ravel()
    return np.unique(rows, return_index=True, return_inverse=True)[1:]
