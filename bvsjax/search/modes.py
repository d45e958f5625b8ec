"""The search itself: a growing list of the posterior's modes."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.search.climbing import Climber, HostPrior, Summit
from bvsjax.search.dependence import Dependence
from bvsjax.search.landscape import Landscape

# A mode within this much of the best one's log mass could matter, given how rough that mass is.
RIVAL = 10.0
_MOST_MODES, _MOST_RIVALS = 48, 8
_MOST_FULL_COLUMNS = 2048
_MOST_EXPANSIONS = 3
_MOST_GLANCED_COLUMNS = 128
# Sets are tried from this many of the best modes, the best few that lose and interact enough.
_BASES, _MOST_ROUNDS, _LEAPS, _MOST_LOSS, _LEAST_SYNERGY = 3, 24, 4, 8.0, 6.0
# A slab is far from 0 beyond this square of its deviations.
_FAR, _MOST_FAR = 4.0, 32


class Mode(NamedTuple):
    """A model that no single flip improves."""

    model: Models
    score: float  # its log posterior
    mass: float  # the same for the models around it too, if its flips were independent
    chance: Floats  # (terms,): of inclusion, given the other terms as they are there
    strain: float  # the largest of its columns' variance inflation factors
    tried: bool  # whether every dependent set has been flipped from it


class Search:
    """A search for modes, whose whole state is the list `modes`, in order of mass."""

    def __init__(
        self, problem: Problem, known: Dependence | None = None, landscape: Landscape | None = None
    ) -> None:
        self._dependence = known or Dependence(problem)
        self.landscape, self.prior = landscape or Landscape.of(problem), HostPrior(problem.space)
        self.modes: list[Mode] = []
        self._kept: Climber | None = None

    @property
    def rivals(self) -> list[Mode]:
        """The best few modes, as far as they could matter."""
        best = self.modes[:_MOST_RIVALS]
        return [mode for mode in best if mode.mass >= best[0].mass - RIVAL]

    @functools.cached_property
    def far(self) -> Indices:
        """The terms whose priors lie far from 0, so that no one quadratic can judge their flips."""
        problem = self.landscape.problem
        distance = np.bincount(problem.term_of_column, problem.precision * problem.slab.mean**2)
        distance *= self.prior.movable & self.landscape.local
        return np.argsort(-distance, kind="stable")[: min(np.sum(distance > _FAR), _MOST_FAR)]

    def explore(self) -> None:
        """Climb from the least model and from the full one, and then leap by dependent sets."""
        least, problem = self.prior.required, self.landscape.problem
        self._climb(least)
        if problem.num_columns <= _MOST_FULL_COLUMNS:
            climber = self.climber(self.modes[0].model if self.modes else least)
            # With more columns than rows, no term of the full model stands out.
            tall = problem.num_columns < problem.freedom - 1
            if tall or (climber.quadratic.ridged and problem.num_columns <= 512):
                stages = np.array(list(climber.descend()))
                if len(stages):
                    scores = climber.quadratic.score(stages) + problem.space.log_prior(stages)
                    # The best stage, and each other that is better than its neighbours.
                    padded = np.pad(scores, 1, constant_values=-np.inf)
                    peaks = np.flatnonzero((scores > padded[:-2]) & (scores >= padded[2:]))
                    for stage in stages[peaks[scores[peaks] > scores.max() - 4 * RIVAL][:3]]:
                        self._climb(stage)
        self._climb_to_far_slabs()
        self._leap_from(least, _LEAPS // 2)
        self.extend(())

    def glance(self, starts: Iterable[Models] = (), leap: bool = True) -> None:
        """Search far more briefly: climb from both ends and some models, and leap a little."""
        problem, ends = self.landscape.problem, [self.prior.required]
        if problem.num_columns < min(problem.freedom - 2, _MOST_GLANCED_COLUMNS):
            ends.append(self.prior.closed(self.prior.movable))
        for start in [*ends * (not self.modes), *starts]:
            self._climb(start)
        if leap and self.modes and self._dependence.is_cheap:
            self._leap_from(self.modes[0].model, _LEAPS // 2)

    def extend(self, starts: Iterable[Models]) -> list[Models]:
        """Climb from some models, and then leap from any new best modes. Returns the summits."""
        reached = [summit for start in starts if (summit := self._climb(start)) is not None]
        for _ in range(_MOST_ROUNDS):
            place = next((i for i, mode in enumerate(self.modes[:_BASES]) if not mode.tried), None)
            if place is None:
                break
            self.modes[place] = self.modes[place]._replace(tried=True)
            self._leap_from(self.modes[place].model, _LEAPS)
        wanted = {model.tobytes() for model in reached}
        further = [mode for mode in self.modes[_MOST_MODES:] if mode.model.tobytes() in wanted]
        self.modes = self.modes[:_MOST_MODES] + further
        return reached

    def climber(self, model: Models) -> Climber:
        """Return a climber for the neighbourhood of a model."""
        if self._kept is None or self.landscape.local:
            self._kept = Climber(self.landscape.near(model), self.prior)
        return self._kept

    @functools.cached_property
    def _blocks(self) -> Floats | None:
        """The matrix on each set, where it is the same for every model."""
        if self.landscape.local:
            return None
        matrix = self.climber(self.prior.required).quadratic.matrix
        return matrix.blocks(self._dependence.sets.T % matrix.size).transpose(2, 0, 1)

    def _climb_to_far_slabs(self) -> None:
        """Fit the best mode with each `far` term in, and with them all."""
        far = self.far[~self.modes[0].model[self.far]] if self.modes else self.far[:0]
        for terms in [*far, *[far] * (far.size > 1)]:
            start = self.modes[0].model.copy()
            start[terms] = True
            # It is kept as it is, since a climb would go by a quadratic and might undo it.
            if (here := self.climber(start := self.prior.closed(start)).at(start)) is not None:
                here.gains[terms] = -np.inf
                self._record(here)
            self._climb(start)

    def _leap_from(self, base: Models, count: int) -> None:
        climber = self.climber(base)
        if not len(self._dependence.sets) or (here := climber.at(base)) is None:
            return
        gains, synergy, columns = climber.leaps(here, self._dependence.sets, self._blocks)
        good = np.flatnonzero((gains > -_MOST_LOSS) & (synergy > _LEAST_SYNERGY))
        flipped = np.zeros_like(base)
        for row in good[np.argsort(-gains[good], kind="stable")]:
            terms = climber.quadratic.term_of_column[columns[row][columns[row] >= 0]]
            if flipped[terms].all():
                continue
            flipped[terms], start = True, here.swept.model.copy()
            start[terms] = ~here.swept.model[terms]
            self._climb(self.prior.closed(start))
            if not (count := count - 1):
                break

    def _climb(self, model: Models) -> Models | None:
        """Add the mode above a model to the list."""
        summit: Summit | None = None
        for _ in range(_MOST_EXPANSIONS if self.landscape.local else 1):
            if self._known(model):
                return model
            if (summit := self.climber(model).climb(model)) is None:
                return None
            if np.array_equal(model, model := summit.swept.model):
                break
        assert summit is not None
        return self._record(summit)

    def _record(self, summit: Summit) -> Models | None:
        if not self._known(model := summit.swept.model):
            if not np.isfinite(score := float(self.landscape.score(model[None])[0])):
                return None
            mass = score + np.logaddexp(0, np.minimum(summit.gains, 0)).sum()
            chance = special.expit(np.where(model, -summit.gains, summit.gains))
            self.modes.append(Mode(model, score, float(mass), chance, summit.swept.strain, False))
            self.modes.sort(key=lambda mode: -mode.mass)
        return model

    def _known(self, model: Models) -> bool:
        return any(np.array_equal(model, mode.model) for mode in self.modes)
