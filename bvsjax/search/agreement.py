"""Whether a run's draws agree with the odds of the models that the search has found."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.kernels._collapsed.walk import WalkState
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.numerics.weights import systematic
from bvsjax.search.climbing import Climber, HostPrior
from bvsjax.search.landscape import Landscape
from bvsjax.search.quadratic import QuadraticScore

_ERRORS = 5.0
# Models of this many times a draw's share could have been missed by chance.
_UNSEEN = 10.0
# By Markov's inequality, a sound run overrates anything this much at most once in so many runs.
_GROSS = 1000.0
_SCORED = 12
_LEAST_DOUBT = 0.05  # of the tolerance, below which a shortfall is not worth scoring
_LEAST_MISMATCH = 1.5
_CHAINS_CHECKED, _MOST_DRIFT = 8, 0.01


class Finding(NamedTuple):
    """What the search makes of some draws."""

    objection: str | None
    doubt: Floats  # (terms,): mass that a known mode seems to lack, which errors must allow for


class KeptDraws:
    """The kept draws of some chains, with leading axes (draw, chain)."""

    def __init__(self, included: Models, weight: Floats) -> None:
        self._included, self._rng = included, np.random.default_rng(0)
        self._weight = weight.astype(float) / weight.sum(dtype=float)
        self._bytes = np.moveaxis(np.packbits(included, axis=2), 2, 0).copy()
        self._by_chain = np.einsum("dc,dct->ct", self._weight.astype(np.float32), included)
        self.inclusion = np.clip(self._by_chain.sum(axis=0, dtype=float), 0, 1)

    def holding(self, model: Models, terms: Models) -> Floats:
        """Return the weights of the draws that agree with a model on some terms, or else 0."""
        wanted, mask, differ = np.packbits(model), np.packbits(terms), np.uint8(0)
        for place in np.flatnonzero(mask):
            differ = differ | (self._bytes[place] ^ wanted[place]) & mask[place]
        return np.where(differ, 0, self._weight)

    def bounds(self, weights: Floats) -> tuple[float, float]:
        """Return the least and most mass that those draws' models could hold in a sound run."""
        share, totals = weights.sum(), self._weight.sum(axis=0)
        error = np.linalg.norm(weights.sum(axis=0) - share * totals) if len(totals) > 3 else 1.0
        unseen = _UNSEEN * np.sum(self._weight**2)
        return share - _ERRORS * error - unseen, share + _ERRORS * error + unseen

    def pick(self, count: int, weights: Floats | None = None) -> Models:
        """Pick some draws, in proportion to their weights."""
        weights = self._weight if weights is None else weights
        chain, draw = np.divmod(systematic(weights.T, count, self._rng.random()), len(weights))
        return self._included[draw, chain]

    def unusual(self, count: int) -> Iterator[Models]:
        """Yield an unusual draw from each of the chains that are least like the rest."""
        totals = self._weight.sum(axis=0)
        distance = np.sum((self._by_chain / totals[:, None] - self.inclusion) ** 2, axis=1)
        for chain in np.argsort(-distance, kind="stable")[:count]:
            draws = self.pick(8, self._weight * (np.arange(len(totals)) == chain))
            yield draws[np.sum((draws - self.inclusion) ** 2, axis=1).argmax()]


class Shortfall(NamedTuple):
    """A pattern of terms that has fewer draws than its odds call for."""

    model: Models
    terms: Indices
    mass: float  # the probability that is missing
    proven: bool  # whether that is more than chance and the tolerance allow
    log_odds: float  # the least that it has against the other pattern


def shortfalls(
    landscape: Landscape, sample: KeptDraws, pairs: list[tuple[Models, Models]], tolerance: float
) -> Iterator[Shortfall]:
    """Yield the models that the draws seem to underrate.

    Each pair is a model near which there are draws, and another. Changing those draws on the terms
    where the two differ gives exact odds, which say how many draws the other should have.
    """
    scores: dict[bytes, float] = {}

    def score(model: Models) -> float:
        if (key := model.tobytes()) not in scores:
            scores[key] = float(landscape.score(model[None])[0])
        return scores[key]

    for near, other in pairs:
        if not (terms := near != other).any():
            continue
        here, there = sample.holding(near, terms), sample.holding(other, terms)
        shares = here.sum(), there.sum()
        if shares[0] < 1e-12 or score(near) == -np.inf:
            continue
        seen = np.log(shares[1] + 1e-12) - np.log(shares[0])
        rough = score(other) - score(near)
        # Rough odds can prove nothing within their margin, and scoring draws by them is slow.
        if rough < seen + max(_LEAST_MISMATCH, landscape.margin(terms.sum(), 0)):
            continue
        if _misplaced(*shares, rough + 3) < tolerance * _LEAST_DOUBT:
            continue
        draws = sample.pick(_SCORED, here)
        with np.errstate(invalid="ignore"):
            odds = landscape.score(draws ^ terms) - landscape.score(draws)
        typical = np.sort(np.nan_to_num(odds, nan=-np.inf))[_SCORED // 2]
        # The mean of the odds is at least an eighth of their upper octile, and so of this median.
        least = typical - np.log(8) - landscape.margin(terms.sum(), sample.inclusion.sum())
        allowed = sample.bounds(there)[1] * np.exp(np.clip(-least, -600, 600))
        shown = max(sample.bounds(here)[0], shares[0] / _GROSS)
        mass = _misplaced(*shares, typical)
        if shown > allowed and mass > tolerance:
            yield Shortfall(other, np.flatnonzero(terms), mass, True, least)
        # Where both have many draws, the chains' own spread already shows the error.
        elif typical > seen + _LEAST_MISMATCH and min(shares) < tolerance:
            # The first model was picked from the draws, and so may have far more than its share.
            if shares[1] < shares[0]:
                mass = min(shown * np.exp(min(typical, 600)), 1) - shares[1]
            yield Shortfall(other, np.flatnonzero(terms), max(mass, 0), False, least)


def outweighing(
    landscape: Landscape, sample: KeptDraws, models: Models, scores: Floats, tolerance: float
) -> tuple[Models, Indices] | None:
    """Find a model with more mass than the draws leave for it, and its terms at issue.

    The log mass of all that the chains visit is their mean score plus their entropy, which is at
    most the sum of the terms' own entropies.
    """
    draws, inclusion = sample.pick(2 * _SCORED), sample.inclusion
    if not np.isfinite(drawn := landscape.score(draws)).all():
        return None
    entropy = np.sum(special.entr(inclusion) + special.entr(1 - inclusion))
    total = drawn.mean() + entropy + _ERRORS * (drawn.std() + 1) / np.sqrt(len(drawn))
    for model, score in zip(models, scores, strict=True):
        agreement = np.where(model, inclusion, 1 - inclusion)
        flips = np.sum(draws != model, axis=1).mean()
        least = np.exp(min(score - total - landscape.margin(flips, inclusion.sum()), 1))
        worst = np.arange(model.size) == agreement.argmin()
        if least > sample.bounds(sample.holding(model, worst))[1] + tolerance:
            return model, np.flatnonzero(worst | (agreement < min(least, 0.5)))
    return None


def _misplaced(here: float, there: float, log_odds: float) -> float:
    """Return the mass that those odds would move, going by the better known of two shares."""
    odds = np.exp(np.clip(log_odds, -600, 600))
    return min(here * odds, 1) - there if there < here else here - there / odds


def drifted(quadratic: QuadraticScore, prior: HostPrior, state: WalkState) -> bool:
    """Say whether rounding has moved the odds that some collapsed chains go by."""
    climber, errors = Climber(quadratic, prior), []
    for chain, model in enumerate(state.included[:_CHAINS_CHECKED]):
        if not state.age[chain]:  # as when a finished checkpoint has just been migrated
            continue
        here, sweep = climber.at(model), state.sweep
        if here is None or np.any(here.swept.model != model):
            errors.append(1.0)
            continue
        diagonal = np.append(sweep.diagonal[chain], 0).astype(float)
        cross = np.append(sweep.cross[chain], sweep.remainder[chain]).astype(float)
        own = climber.gains(here.swept, diagonal, cross)
        moved = np.abs(special.expit(own) - special.expit(here.gains))
        if state.trial is not None:  # a hop adds up even the odds that are overwhelming
            summed = model & np.isfinite(own + here.gains)
            moved[summed] = np.abs(own[summed] - here.gains[summed]) / 4
        errors.append(moved.max())
    return bool(errors) and not np.mean(errors) < _MOST_DRIFT
