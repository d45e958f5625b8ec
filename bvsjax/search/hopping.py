"""Which modes to hop between, and how often."""

from typing import NamedTuple

import numpy as np

from bvsjax.kernels._shared.hops import Hops
from bvsjax.numerics.arrays import Models
from bvsjax.search.agreement import KeptDraws
from bvsjax.search.modes import Mode, Search

# The arrays keep one shape from window to window, so as to compile once.
_MOST_PAIRS, _LEAST_MEMBERS = 32, 16
# Single flips cross a shallower valley, in log posterior, without help. There are few
# ways across one that a small set must enter whole, so less will do to hold a chain.
_DEEP, _DEEP_FOR_A_SET, _SMALL_SET = 10.0, 5.0, 8
# A term takes part in a hop if its chances at the two modes differ by this much.
_LEAST_DIFFERENCE, _CERTAIN = 0.2, 0.002
# Hops take about half of all flips if this share of the draws would make one, and else far fewer.
_BUSY, _IDLE_REST, _LONGEST_PERIOD = 0.005, 10.0, 256.0
_SHALLOW_SHARE, _LEAST_TRAFFIC = 0.05, 1e-3


class Pair(NamedTuple):
    """A mode and a better one."""

    worse: Mode
    better: Mode
    deep: bool

    def traffic(self, sample: KeptDraws) -> float:
        """Estimate the share of the draws that would accept a hop, in either direction."""
        terms, odds = self.worse.model != self.better.model, self.better.score - self.worse.score
        ends = (self.worse.model, odds), (self.better.model, -odds)
        return max(sample.holding(end, terms).sum() * np.exp(min(gain, 0)) for end, gain in ends)


def choose_pairs(search: Search, held: list[Models]) -> list[Pair]:
    """Pair each rival, and each mode that holds chains, with the best and the nearest rival."""
    rivals, traps = search.rivals, {model.tobytes() for model in held}
    pairs: dict[bytes, tuple[Mode, Mode]] = {}
    for place, mode in enumerate(search.modes):
        if place and (place < len(rivals) or mode.model.tobytes() in traps):
            nearest = min(rivals[:place], key=lambda other: np.sum(other.model != mode.model))
            for other in (nearest, rivals[0]):
                pairs.setdefault((mode.model != other.model).tobytes(), (mode, other))
    return [Pair(*pair, _divided(search, *pair)) for pair in list(pairs.values())[:_MOST_PAIRS]]


def plan_hops(
    pairs: list[Pair],
    needs: tuple[tuple[int, int], ...],
    sample: KeptDraws | None,
    earlier: Hops | None,
    urgent: bool,
) -> Hops | None:
    """Return the hops between some pairs, in the shape of the `earlier` ones if they fit it."""
    if not pairs:
        return earlier and earlier._replace(period=_LONGEST_PERIOD)
    depth = np.bincount([child for child, _ in needs], minlength=pairs[0].worse.model.size)
    members = []
    for worse, better, _ in pairs:
        differ = np.abs(worse.chance - better.chance) > _LEAST_DIFFERENCE
        some = np.flatnonzero(differ | (worse.model != better.model))
        members.append(some[np.argsort(depth[some], kind="stable")])
    lengths = np.array([len(some) for some in members])
    width = _LEAST_MEMBERS * -(-lengths.max() // _LEAST_MEMBERS)
    width = max(width, 0 if earlier is None else earlier.terms.shape[1])
    terms, chance = np.full((_MOST_PAIRS, width), -1), np.zeros((_MOST_PAIRS, 2, width))
    for row, (pair, some) in enumerate(zip(pairs, members, strict=True)):
        terms[row, : len(some)] = some
        chance[row, :, : len(some)] = pair.worse.chance[some], pair.better.chance[some]
    # A chain that holds a certain term otherwise is then refused at once, which costs no flips.
    chance = np.where(np.minimum(chance, 1 - chance) < _CERTAIN, np.round(chance), chance)

    deep = np.array([pair.deep for pair in pairs])
    traffic = np.array([1 if sample is None else pair.traffic(sample) for pair in pairs])
    share = np.where(deep, 1, _SHALLOW_SHARE) * np.sqrt((traffic + _LEAST_TRAFFIC) / lengths)
    share /= share.sum()
    ends = np.pad(np.cumsum(share)[:-1], (0, _MOST_PAIRS + 1 - len(pairs)), constant_values=1)
    # Most hops do not apply to a given chain, and cost it one step.
    flips = 1 + float(share**2 @ lengths)
    rest = 1 if urgent or traffic @ deep > _BUSY else _IDLE_REST
    return Hops(terms, chance, ends, flips * rest)


def _divided(search: Search, first: Mode, second: Mode) -> bool:
    leaving, entering = first.model & ~second.model, second.model & ~first.model
    fewer, more = sorted([leaving.sum(), entering.sum()])
    if more < 2:
        return False
    deep = _DEEP_FOR_A_SET if fewer == 0 and more <= _SMALL_SET else _DEEP
    for start, goal in ((first, second), (second, first)):
        valley = search.climber(start.model).valley(start.model, goal.model)
        if not valley - max(start.score - goal.score, 0) > deep:
            return False
    return True
