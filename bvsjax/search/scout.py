"""What the runner asks of the search: guidance for a kernel, and a check on its draws."""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from scipy import special

from bvsjax.errors import listed
from bvsjax.evidence import laplace
from bvsjax.kernels._collapsed.walk import WalkState
from bvsjax.kernels._glm.common_moves import GeneralState
from bvsjax.kernels._jump.state import JumpState
from bvsjax.kernels._shared.contract import MOST_RAYS, Guidance, Heat
from bvsjax.kernels._shared.sizing import MOST_SLOTS, is_active_quicker
from bvsjax.model import separation
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.numerics.workers import sparing_threads
from bvsjax.search import agreement, hopping
from bvsjax.search.agreement import Finding, KeptDraws
from bvsjax.search.dependence import Dependence
from bvsjax.search.modes import RIVAL, Mode, Search

# An effect is large if it needs a precision below this.
_WIDE = 0.03
_MOST_DENSE_COLUMNS, _LEAST_FREE_TERMS = 128, 32
# Fewer slots than usual are safe if no mode expects more than this many further terms.
_LEAST_SLOTS, _MOST_DOUBT, _FEW_COLUMNS = 24, 8.0, 32
# The active form loses accuracy if a column's variance is inflated this much by a model's others.
_MOST_STRAIN, _MOST_SWEPT, _MOST_TRIED_SWEPT = 1e6, 256, 512
# Chains are moved out of a mode that is worse than another by these log odds.
_HOPELESS = 20.0
# The modes' masses are rough, but not by this factor.
_UNDERRATED = 10.0
# Slow chains get hops even across a shallow valley, if this share of their draws would take one.
_HEAVY_TRAFFIC = 0.1
# With this many modes the chains are heated, until their log weights have about this deviation.
_RUGGED, _WEIGHT_SPREAD, _MOST_HEAT, _HEAT_DRAWS = 12, 0.85, 0.3, 96

# The information that the rows must hold for each coefficient, for a slab's tails not to show.
_SKEWED = 2.0

Method = TypeVar("Method", bound=Callable[..., Any])


def _quietly(method: Method) -> Method:
    @functools.wraps(method)
    def wrapped(scout: "Scout", *arguments: Any, **options: Any) -> Any:
        with sparing_threads(scout._problem.num_columns):
            return method(scout, *arguments, **options)

    return cast(Method, wrapped)


class Scout:
    """A search that goes on beside a run. `names` are the terms', for messages.

    With `any_form`, it may change a sampler between the swept form and the active one.
    """

    _bounded = True  # whether the landscape's `margin` bounds the error of its odds

    def __init__(
        self,
        problem: Problem,
        names: Sequence[Any],
        tolerance: float,
        any_form: bool = False,
        dependence: Dependence | None = None,
    ) -> None:
        self._problem, self._names, self._search = problem, names, Search(problem, dependence)
        self._tolerance, self._any_form = tolerance, any_form
        self._jumps = problem.observed is not None and not problem.slab.by_design
        self.uncertain = self._search.prior.movable
        self._sample: KeptDraws | None = None  # the draws last followed
        self._held: list[Models] = []  # the summits above them
        self._hopeless: agreement.Shortfall | None = None  # a pattern that dwarfs theirs

    def snapshot(self) -> list[Any]:
        return [tuple(mode) for mode in self._search.modes]

    def restore(self, saved: list[Any]) -> None:
        self._search.modes = [Mode(*mode) for mode in saved]

    def anew(self) -> "Scout":
        """Return a scout for another run, which knows of the same modes."""
        other = copy.copy(self)
        other._sample = other._hopeless = None
        return other

    def observe(self, states: Callable[[], Any]) -> None:
        """Take what the search needs of the chains' states, before it follows their draws."""

    def peaks(self) -> tuple[Floats, Floats]:
        """Return each term's chance at every mode that could matter, and the modes' log masses."""
        modes = [m for m in self._search.modes if m.mass >= self._search.modes[0].mass - RIVAL]
        return np.array([mode.chance for mode in modes]), np.array([mode.mass for mode in modes])

    @_quietly
    def explore(self) -> Guidance:
        """Search before any chain has run."""
        if not self._search.modes:
            self._search.explore()
        self._held = [mode.model for mode in self._search.modes]
        return self.guide(Guidance(None, 1.0))

    @_quietly
    def slots(self, usual: int, coarse: bool = False) -> list[int]:
        """Say how many columns a chain should have room for. All of them means the swept form.

        The first answer suits a CPU. Any other is as sound, and may be quicker on an accelerator.
        If `coarse`, there are few answers, so that like problems share their compiled code.
        """
        rivals, widths = self._search.rivals, self._search.landscape.widths
        count = int(widths.sum())
        if rivals and self._jumps:
            # Terms that enter make room for others, and more slots later would cost a compilation.
            free = np.where(self._search.prior.required, 0, widths)
            outside = float((rivals[0].chance * ~rivals[0].model) @ free)
            # In a wide table very many might, but a model's size varies far less than that.
            further = min(10 * outside, max(3 * outside, _FEW_COLUMNS))
            most = max(mode.chance @ free for mode in rivals) + further + 16
            return [min(max(16 * int(np.ceil(most / 16)), _FEW_COLUMNS), count)]
        if not rivals or (usual == count and not self._any_form):
            return [usual]
        strained = max(mode.strain for mode in rivals) > _MOST_STRAIN and count <= _MOST_SWEPT
        if self._dense or (strained and (self._any_form or not self._problem.conjugate)):
            return [count]
        # Large effects shrink σ, under which further terms come cheaply.
        spare = 1.25 if self._widening() is None else 2.1
        wanted = max(spare * mode.chance @ widths for mode in rivals) + widths.max() + 10
        wanted = int(min(max(8 * np.ceil(wanted / 8), _LEAST_SLOTS), count, MOST_SLOTS))
        sparse = max(mode.chance[~mode.model].sum() for mode in rivals) < _MOST_DOUBT
        slots = wanted if sparse and usual > _LEAST_SLOTS else max(wanted, usual)
        if coarse:
            doublings = ((slots - 1) // _LEAST_SLOTS).bit_length()
            slots = min(_LEAST_SLOTS << doublings, count, MOST_SLOTS)
        if not self._any_form:
            return [slots]
        both = [slots, count] if is_active_quicker(count, slots) else [count, slots]
        return both if slots < count <= _MOST_TRIED_SWEPT else both[:1]

    @_quietly
    def follow(self, sample: KeptDraws, thorough: bool) -> Finding:
        """Search on from some draws, and say how they disagree with what has been found."""
        strays, self._sample = list(sample.unusual(12 if thorough else 3)), sample
        self._held = self._search.extend([*sample.pick(4 if thorough else 1), *strays])
        rivals, landscape = self._search.rivals, self._search.landscape
        doubt, found, self._hopeless = np.zeros(self._problem.num_terms), None, None
        if not rivals:
            return Finding(None, doubt)
        held = list({model.tobytes(): model for model in self._held}.values())
        pairs = [(near, mode.model) for mode in rivals for near in held]
        # A chain can also be stuck on a slope, without terms that nearly all the draws hold.
        pairs += [(stray, stray | (sample.inclusion > 0.9)) for stray in strays]
        tops = np.array([mode.model for mode in rivals]), np.array([mode.score for mode in rivals])
        for short in agreement.shortfalls(landscape, sample, pairs, self._tolerance):
            # The estimates are Rao-Blackwellised, so they already weigh a single flip exactly.
            if short.terms.size > 1 and (landscape.exact or self._bounded):
                moved = next((m.chance for m in rivals if m.model is short.model), sample.inclusion)
                moved = np.abs(moved - sample.inclusion)
                moved[short.terms] = 1
                # Of a mass that rough odds give, only what is beyond their margin is sure.
                margin = landscape.margin(short.terms.size, sample.inclusion.sum())
                doubt = np.maximum(
                    doubt, short.mass * moved * np.exp(-margin * (not landscape.exact))
                )
            if short.proven:
                found = short.model, short.terms
                self._hopeless = short if short.log_odds > _HOPELESS else None
                break
        found = found or agreement.outweighing(landscape, sample, *tops, self._tolerance)
        if (found := found or self._unreached(sample)) is None:
            return Finding(None, doubt)
        model, terms = found
        sides = (("with", terms[model[terms]]), ("without", terms[~model[terms]]))
        names = [(word, [self._names[j] for j in some]) for word, some in sides]
        named = " and ".join(f"{word} {listed(some)}" for word, some in names if some)
        claim = f"a search found that models {named} are more probable than the chains make them"
        return Finding(claim, doubt)

    @_quietly
    def refuge(self, state: object) -> tuple[Indices, Models, dict[str, Any]] | None:
        """Return the terms that mark chains stuck in a far worse mode, and a better state.

        A sampler that proposes from one quadratic can refuse every move from where that fits badly.
        """
        if self._hopeless is None or not isinstance(state, GeneralState | JumpState):
            return None
        model, terms = self._hopeless[:2]
        fit = self._search.landscape.fit(model)
        coef = np.zeros(self._problem.num_columns)
        coef[fit.columns] = fit.coef[1:]
        better = {"included": model, "coef": coef, "level": fit.coef[0]}
        return terms, model[terms], better | {"log_dispersion": fit.log_dispersion}

    @_quietly
    def check_rounding(self, state: object) -> str | None:
        """Say if the chains' last states have lost their accuracy."""
        if not isinstance(state, WalkState):
            return None
        quadratic = self._search.landscape.near(self._search.prior.required)
        if not agreement.drifted(quadratic, self._search.prior, state):
            return None
        dtype = state.sweep.cross.dtype
        remedy = "dtype='float64'" if dtype == np.float32 else "form='swept', or a narrower prior"
        return f"the columns are so collinear that {dtype} rounding moved the odds (use {remedy})"

    @_quietly
    def guide(self, before: Guidance, disagreed: bool = False, slow: bool = False) -> Guidance:
        """Advise on the modes so far. A new kind of move costs a compilation, so needs a cause."""
        search, hops, heat, first = self._search, before.hops, before.heat, self._sample is None
        if not search.modes:
            return before
        # Later modes may hide it, but it stays true.
        dense = before.dense or (first and self._dense)
        if hops or disagreed or ((slow or first) and not dense):
            pairs, needs = hopping.choose_pairs(search, self._held), self._problem.space.needs
            planned = hopping.plan_hops(pairs, needs, self._sample, hops, disagreed)
            if hops or disagreed or any(self._wants_hops(pair) for pair in pairs):
                hops = planned
        rugged = len(search.modes) >= _RUGGED and (slow or first)
        if search.landscape.exact and (heat or rugged):
            heat = self._heat() or heat or Heat(0.0, 0.0, 0.0)
        size = max(float(mode.chance.sum()) for mode in search.rivals)
        size = self._problem.num_terms if dense else size
        widening = self._widening()
        wanted = before.widening is not None or slow or disagreed or first
        if widening is None or before.dense or not wanted:
            widening = before.widening
        return self._shaped(Guidance(hops, size, widening, heat, dense), before, slow)

    def _unreached(self, sample: KeptDraws) -> tuple[Models, Indices] | None:
        """Find a mode on the side of a far slab that the draws all but lack, and that term."""
        modes = self._search.modes
        mass = special.softmax([mode.mass for mode in modes])
        for term, side in itertools.product(self._search.far, (True, False)):
            there = np.array([mode.model[term] == side for mode in modes])
            drawn = sample.inclusion[term] if side else 1 - sample.inclusion[term]
            if mass @ there > max(_UNDERRATED * drawn, 2 * self._tolerance):
                return modes[there.argmax()].model, np.array([term])
        return None

    def _shaped(self, guidance: Guidance, before: Guidance, slow: bool) -> Guidance:
        """Add advice for a likelihood that says too little of each coefficient to be normal."""
        problem, best = self._problem, self._search.modes[0].model
        if problem.law.linear or not problem.slab.heavy:
            return guidance
        fit, first = self._search.landscape.fit(best), self._sample is None
        eta = laplace.linear_predictor(problem, fit)
        information = problem.likelihood.expand(eta, fit.log_dispersion)[2].sum()
        sizes = guidance.size, 0 if self._sample is None else self._sample.inclusion.sum()
        each = information / (1 + max(sizes) * np.mean(problem.widths))
        skewed = before.skewed or ((first or slow) and each < _SKEWED)
        rays = separation.rays(problem, best, MOST_RAYS) if first else before.rays
        return guidance._replace(skewed=bool(skewed), rays=rays)

    def _wants_hops(self, pair: hopping.Pair) -> bool:
        if self._sample is None:
            return pair.deep
        if self._jumps and not pair.deep:  # its own swaps cross a shallow valley
            return False
        return pair.traffic(self._sample) > (self._tolerance if pair.deep else _HEAVY_TRAFFIC)

    @property
    def _dense(self) -> bool:
        """Whether a few large effects explain so much that, under heavy tails, the rest are in."""
        search = self._search
        if self._problem.num_columns > _MOST_DENSE_COLUMNS or self._widening() is None:
            return False
        full = search.prior.closed(search.prior.movable)
        if full.sum() < max(mode.model.sum() for mode in search.rivals) + _LEAST_FREE_TERMS:
            return False
        score = search.landscape.score(full[None])[0] + search.landscape.margin(0, full.sum() / 2)
        return bool(score > search.modes[0].mass - RIVAL)

    def _heat(self) -> Heat | None:
        """Fit the heat to the draws that are near the best modes, if enough of them are."""
        if self._sample is None:
            return None
        draws, best = self._sample.pick(_HEAT_DRAWS), self._search.modes[0]
        fit, rest = self._search.landscape.near(best.model).parts(draws)
        lost = best.score - fit - rest - self._problem.space.log_prior(draws)
        near = lost < 2 * (best.mass - best.score) + 3 * RIVAL
        if near.mean() < 0.5:
            return None
        size, fit = draws[near].sum(axis=1), fit[near]
        slope = np.cov(size, fit)[0, 1] / (size.var(ddof=1) + 0.01)
        rest = fit - slope * size
        share = _WEIGHT_SPREAD / max(rest.std(), _WEIGHT_SPREAD / _MOST_HEAT)
        return Heat(share, share * slope, share * rest.mean())

    def _widening(self) -> Floats | None:
        """Return each column's least λ at any good mode, and for the others a typical one."""
        problem, search = self._problem, self._search
        if not problem.slab.heavy:
            return None
        least = np.full(problem.num_columns, np.inf)
        for mode in search.rivals:
            columns = problem.to_columns(mode.model)
            least[columns] = np.minimum(least[columns], search.landscape.mixing(mode.model))
        if not np.any(wide := least < _WIDE):
            return None
        typical = np.exp(np.median(np.log(least[wide])))
        return np.where(wide, least, np.where(least < np.inf, 1, typical))
