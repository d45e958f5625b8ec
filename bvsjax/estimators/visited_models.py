"""The models among a run's kept draws, and averages over the draws that carry their errors."""

import numpy as np
from numpy.typing import NDArray

from bvsjax.numerics.arrays import Floats
from bvsjax.numerics.resampling import systematic
from bvsjax.prediction.draws import Estimate, distinct
from bvsjax.runtime.chains.convergence import LEAST_REPLICATES, standard_error
from bvsjax.runtime.chains.run import Run


class Visits:
    """A run's kept draws, resampled to equal weights.

    Attributes:
        replicate: Draws of different replicates are independent.
        models, counts: The distinct models, and how many draws each has.
        model_of_draw: Each draw's place among them.
        only_in: For each model, the one replicate that visited it, or −1 if several did.
    """

    def __init__(self, run: Run) -> None:
        length, chains = run.draws["weight"].shape
        kept = systematic(run.draws["weight"].T, length * chains)
        self._chain, self._step = np.divmod(kept, length)
        stretches = min(-(-LEAST_REPLICATES // chains), length)
        self.replicate = self._step * stretches // length * chains + self._chain

        included = self.kept(run, "included")
        first, self.model_of_draw = distinct(included)
        self.models, self.counts = included[first], np.bincount(self.model_of_draw)
        elsewhere = self.replicate != self.replicate[first][self.model_of_draw]
        shared = np.bincount(self.model_of_draw, elsewhere) > 0
        self.only_in = np.where(shared, -1, self.replicate[first])

    def __len__(self) -> int:
        return len(self.replicate)

    def kept(self, run: Run, name: str) -> np.ndarray:
        """Return one of the run's arrays, with a row for each draw."""
        return run.draws[name][self._step, self._chain]

    def average(self, values: Floats, positions: NDArray[np.int64] | None = None) -> Estimate:
        """Average one probability for each draw, or for each draw in `positions`."""
        replicate = self.replicate if positions is None else self.replicate[positions]
        sums = np.bincount(replicate, values).astype(float)
        counts = np.bincount(replicate).astype(float)
        present = counts > 0
        # One replicate says nothing of its own error, so give the most that a probability can have.
        se = standard_error(sums[present], counts[present]) if present.sum() > 1 else 0.5
        return Estimate(np.clip(np.mean(values), 0, 1), float(se))
