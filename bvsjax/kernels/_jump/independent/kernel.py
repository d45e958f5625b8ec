"""A kernel whose steps are independent: each weighs some fresh draws, and keeps one of them."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from bvsjax.kernels._jump.independent.pilot import Pilot, PilotWeights
from bvsjax.kernels._jump.independent.weighing import Proposal
from bvsjax.kernels._shared.contract import Abilities, Info, Patience, Streams, Uniform
from bvsjax.model.problem import Problem
from bvsjax.numerics import workers
from bvsjax.numerics.arrays import Floats, Frozen, Models

_MOST_FREE_TERMS, _MOST_COLUMNS = 200, 1024
# A run has at least about this many steps in all its chains, whatever its tolerance.
_LEAST_STEPS, _MOST_CANDIDATES, _MOST_TESTS = 4096, 128, 32
_AT_ONCE, _LARGEST_LOG = 2048, 200.0


class LastModel(NamedTuple):
    """A chain's last model, which its next step does not depend on."""

    included: Models


class StepPlan(NamedTuple):
    """What a step does, and its cost in seconds of one core."""

    candidates: int
    tests: int
    step_seconds: float
    run_seconds: float  # to reach the tolerance


@jax.tree_util.register_static
class IndependentKernel(Frozen, eq=False):
    """A `HostKernel`. The runner gives up on it after `patience` seconds of one core."""

    form: ClassVar[str] = "independent"

    proposal: Proposal
    weights: PilotWeights
    origin: Floats  # (columns,): where the proposal measures them from
    plan: StepPlan
    patience: float = np.inf

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Say whether a pilot could succeed, and would be cheap."""
        space = problem.space
        small = space.free.sum() <= _MOST_FREE_TERMS and problem.num_columns <= _MOST_COLUMNS
        return bool(small and space.custom is None)

    @classmethod
    def build(
        cls, host: Problem, peaks: tuple[Floats, Floats], seed: int, tolerance: float
    ) -> Self | None:
        """Return the kernel, or None if its weights would be too uneven. See `Pilot`."""
        try:
            weights = (pilot := Pilot(host, peaks, seed)).run()
        except np.linalg.LinAlgError:  # the columns are too collinear for so wide a slab
            return None
        if weights is None:
            return None
        return cls(pilot.proposal, weights, pilot.origin, _plan(pilot.proposal, weights, tolerance))

    @property
    def abilities(self) -> Abilities:
        return Abilities(
            step_seconds=self.plan.step_seconds,
            num_rows=len(self.proposal.host.observed.y),
            independent=True,
            form=self.form,
            num_chains=32,
            patience=Patience(self.patience, uneven=True),
            on_host=True,
        )

    def init(self, uniform: Uniform) -> LastModel:
        """Return the chains' states, which no step reads."""
        return LastModel(np.tile(self.proposal.host.space.required, (len(uniform()), 1)))

    def advance(
        self, state: LastModel, streams: Streams, steps: np.ndarray
    ) -> tuple[LastModel, Info]:
        """Take the steps with these numbers. What comes back has axes (step, chain)."""
        every = np.array([(chain, step) for step in steps for chain in streams.chains])
        threads = workers.available()
        count = -(-len(every) * self.plan.candidates // (_AT_ONCE * threads))
        batches = np.array_split(every, min(count * threads, len(every)))
        parts = workers.each(lambda some: self._steps([streams.apart(*x) for x in some]), batches)
        return jax.tree.map(
            lambda *x: np.concatenate(x).reshape(len(steps), -1, *x[0].shape[1:]), *parts
        )

    def _steps(self, streams: Sequence[np.random.Generator]) -> tuple[LastModel, Info]:
        found, usual = self.proposal.weigh(streams, *self.plan[:2]), self.weights
        log_true = found.log_share + found.log_ratio - usual.log_ratio
        rough, share, true = (
            np.exp(np.minimum(logs - usual.log_weight, _LARGEST_LOG)) / logs.shape[1]
            for logs in (found.log_weight, found.log_share, log_true)
        )
        # The candidates' estimate less the tested ones' has mean 0, and cancels much of the noise.
        sums = _weighted(true - share, found.tested) + _weighted(rough, found.candidates)
        sums -= (rough.sum(axis=1) - share.sum(axis=1))[:, None] * usual.inclusion
        true += 1e-30
        weight, coef = true.sum(axis=1), found.coef[..., :-1]
        mean = _weighted(true := true / weight[:, None], coef)
        variance = _weighted(true, (coef - mean[:, None]) ** 2)

        marks = np.array([stream.random() for stream in streams])[:, None]
        kept = np.arange(len(streams)), np.sum(true.cumsum(axis=1)[:, :-1] < marks, axis=1)
        draw = {
            "coef": coef[kept],
            "level": found.coef[kept][:, -1] - coef[kept] @ self.origin,
            "variance": np.exp(found.log_dispersion[kept]),
        }
        info = Info(sums / weight[:, None], weight, mean, variance, draw)
        return LastModel(found.tested[kept]), info


def _weighted(weights: Floats, values: Floats | Models) -> Any:
    return (weights[:, None] @ values.astype(float, copy=False))[:, 0]


def _plan(proposal: Proposal, weights: PilotWeights, tolerance: float) -> StepPlan:
    """Share the work between candidates and tests so as to reach the tolerance soonest."""
    host, (_, X, layout, _), chance = proposal.host, proposal.setting, weights.inclusion
    size = (chance * ~host.space.required) @ layout.widths + 2
    candidate = 1e-9 * (2000 + 90 * host.num_terms + 22 * size**2)
    test = 3 * candidate + 1e-9 * len(host.observed.y) * host.law.row_cost
    test += 1e-9 * X.size * (0.12 if isinstance(X, np.ndarray) else 2.5)

    costs, variances = np.array([candidate, test]), np.array([weights.models, weights.tests + 0.05])
    draws = max(np.max(chance * (1 - chance), initial=0), 0.05) / tolerance**2
    counts = draws * np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
    each = counts / max(_LEAST_STEPS, *counts / [_MOST_CANDIDATES, _MOST_TESTS])
    tests = int(np.ceil(each[1]))
    candidates = max(int(np.ceil(each[0])), 2 * tests)
    seconds = 6e-5 + candidates * candidate + tests * test
    return StepPlan(candidates, tests, seconds, max(counts @ costs, _LEAST_STEPS * seconds))
