"""Fit the proposal in a few rounds of draws, and find whether it is good enough to go on with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bvsjax.kernels._jump.independent.models import Conditionals
from bvsjax.kernels._jump.independent.surrogate import Blend, ModelSurrogate
from bvsjax.kernels._jump.independent.weighing import Proposal, Stretch, WeightedDraws
from bvsjax.kernels._jump.tuning import fitting, rare
from bvsjax.kernels._jump.tuning.squares import Points, predictor
from bvsjax.model.problem import Problem
from bvsjax.numerics import workers
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.numerics.weights import systematic

# The candidates in each round. After some of the rounds, the approximation is fitted again.
_ROUNDS = (1024, 2048, 2048, 4096, 8192, 8192, *[16384] * 6)
_REFITS, _TESTS, _LAST_TESTS, _POINTS = (0, 1, 2, 6), 256, 768, 64
# Bounds on the weights' `models` and `tests`: to stop at once, to stop, and to go on at all.
_EVEN, _FAIR, _MOST_UNEVEN = 1.6, 7.0, 12.0
# Each term is flipped in this many models, to put its log odds right within this range.
_FLIPPED, _OPEN = 6, 7.0
_SEEDS, _SEEDS_WORTH, _STREAMS = 256, 0.02, 4
# With more rows than this for each coefficient, a `Stretch` would change nothing.
_AMPLE_ROWS = 50
# No model counts for more in a fit than the heaviest so many do.
_HEAVIEST, _MOST_KEPT = 96, 16384


class PilotWeights(NamedTuple):
    """How the weights of a proposal behave."""

    # The log of the mean weight of a candidate, and of the mean ratio in a test.
    log_weight: float
    log_ratio: float
    # How many candidates, and how many tests, add as much variance as one independent draw has.
    models: float
    tests: float
    inclusion: Floats

    @classmethod
    def of(cls, batch: WeightedDraws) -> "PilotWeights":
        """Measure the weights of one stream's batch."""
        weight, share = (_relative(logs) for logs in (batch.log_weight, batch.log_share))
        level = special.logsumexp(batch.log_weight) - np.log(weight.size)
        true = _relative(batch.log_share + batch.log_ratio)
        ratio = special.logsumexp(batch.log_share + batch.log_ratio)
        ratio -= special.logsumexp(batch.log_share)
        uneven = float(np.mean(weight**2)), float(np.mean((true - share) ** 2))
        return cls(level, ratio, *uneven, weight @ batch.candidates / weight.size)


class Pool:
    """The models of the rounds so far, weighted as one sample from the mixture of their proposals.

    So a pattern of terms that one round came upon by luck is neither forgotten nor overrated
    (Cornuet et al. 2012, "Adaptive multiple importance sampling"). Light models are thinned out,
    and each that survives stands for several.
    """

    def __init__(self, num_terms: int, rng: np.random.Generator) -> None:
        self._rng, self._rounds = rng, list[tuple[Conditionals, float]]()
        self.models = np.zeros((0, num_terms), bool)
        # In logs: the target, the draws expected of each model, and how many it stands for.
        self._target, self._expected, self._many = np.zeros((3, 0))

    def add(self, source: Conditionals, models: Models, log_weight: Floats) -> None:
        """Take in a round's models, with their log weights against the same target as before."""
        self._rounds.append((source, log_count := np.log(len(models))))
        self._expected = np.logaddexp(self._expected, source.log_chance(self.models) + log_count)
        kept, many = self._thinned(log_weight)
        chances = [each.log_chance(models[kept]) + count for each, count in self._rounds]
        new = log_weight[kept] + chances[-1] - log_count, np.logaddexp.reduce(chances), many
        parts = np.hstack([[self._target, self._expected, self._many], new])
        self.models = np.vstack([self.models, models[kept]])
        kept, many = self._thinned(parts[0] - parts[1] + parts[2])
        self.models, (self._target, self._expected, self._many) = self.models[kept], parts[:, kept]
        self._many += many

    def retarget(self, proposal: Proposal) -> None:
        """Weigh the same models by another approximation."""
        self._target = proposal.log_rough(self.models)

    def counts(self) -> Floats:
        """Return how many independent draws each model is worth."""
        weights = _capped(self._target - self._expected + self._many)
        return weights * weights.sum() / (weights @ weights)

    def _thinned(self, logs: Floats) -> tuple[np.ndarray, Floats]:
        """Pick places in proportion to their weights, and return minus their log chances too."""
        weights = _capped(logs)
        chance = np.minimum(weights * _MOST_KEPT / weights.sum(), 1)
        kept = np.flatnonzero(self._rng.random(len(logs)) < chance)
        return kept, -np.log(chance[kept])


class Pilot:
    """The trial run. `peaks` holds each term's chance at some modes, and their log masses."""

    def __init__(self, host: Problem, peaks: tuple[Floats, Floats], seed: int) -> None:
        self._rng, (chances, masses) = np.random.default_rng(seed), peaks
        setting, self.origin = fitting.Setting.on_host(host)
        quadratic, self._spread = fitting.first_fit(setting)[0], 3 / np.sqrt(host.data.num_rows)
        self._tables, self._pool = quadratic.quantiles is not None, Pool(host.num_terms, self._rng)
        chances = chances[systematic(special.softmax(masses / 2), _SEEDS, self._rng.random())]
        self._seeds = self._rng.random(chances.shape) < chances
        conditionals = Conditionals.fit(host.space, self._seeds, np.full(_SEEDS, 0.25))
        none, tilt = np.zeros(host.num_columns, bool), np.zeros(host.num_terms)
        surrogate = ModelSurrogate(setting, quadratic, self._spread, none, none)
        self.proposal = Proposal(host, setting, conditionals, surrogate, tilt, Stretch())

    @np.errstate(all="ignore")
    def run(self) -> PilotWeights | None:
        """Return how the last `proposal` weighs, or None if its weights are too uneven to trust."""
        before = np.inf
        for number, candidates in enumerate(_ROUNDS):
            refitting = number in _REFITS
            batch = self._batch(candidates, _TESTS if refitting else 1)
            if refitting and not np.sum(batch.log_ratio > -np.inf) > _POINTS:
                return None
            uneven = float(np.mean(_relative(batch.log_weight) ** 2))
            if not np.isfinite(uneven):
                return None
            self._pool.add(self.proposal.conditionals, batch.candidates, batch.log_weight)
            if refitting:
                blend = self._refit(batch, calibrating=number > 0)
            self._fit_models()
            if number > 1 and (uneven < _EVEN or (number > 3 and max(uneven, before) < _FAIR)):
                break
            before = uneven
        if not self.proposal.host.law.linear:
            self._change(surrogate=blend())
        found = PilotWeights.of(self._batch(max(candidates, 4096), _LAST_TESTS))
        found = found._replace(models=max(found.models, np.sqrt(found.models * uneven)))
        # A rare column's posterior can have a tail that so few tests would not show.
        rare = self.proposal.surrogate.rare @ found.inclusion[self.proposal.setting.layout.owner]
        return found if max(found.models, found.tests * (1 + rare / 4)) < _MOST_UNEVEN else None

    def _batch(self, candidates: int, tests: int) -> WeightedDraws:
        def weigh(stream: np.random.Generator) -> WeightedDraws:
            return self.proposal.weigh([stream], candidates // _STREAMS, -(-tests // _STREAMS))

        parts = zip(*workers.each(weigh, self._rng.spawn(_STREAMS)), strict=True)
        return WeightedDraws(*(np.concatenate(part, axis=1)[0] for part in parts))

    def _fit_models(self) -> None:
        """Fit the draws of models. The search's modes keep a share, in case one was missed."""
        counts = self._pool.counts()
        counts = np.append(counts, np.full(_SEEDS, _SEEDS_WORTH * counts.sum() / _SEEDS))
        models = np.vstack([self._pool.models, self._seeds])
        self._change(conditionals=Conditionals.fit(self.proposal.host.space, models, counts))

    def _refit(self, batch: WeightedDraws, calibrating: bool) -> Callable[[], Blend]:
        """Fit the approximation about the best of some tests. Returns how to add a loose one."""
        logs, setting = batch.log_share + batch.log_ratio, self.proposal.setting
        weights = np.exp(np.minimum(logs - np.sort(logs)[-_POINTS // 2], 0))
        some = systematic(weights, _POINTS, self._rng.random())
        points = Points(batch.coef[some, -1], batch.coef[some, :-1], batch.log_dispersion[some])
        quadratic = fitting.fit(setting, points, self._tables, 1)
        self._spread = max(points.log_dispersion.std(), self._spread / 3)
        problem, X, _, barred = setting
        eta = predictor(problem, X, points.level.mean(), points.coef.mean(axis=0))
        curvature = problem.likelihood.expand(eta, quadratic.log_dispersion)[2]
        skewed = rare.find_rare(problem, X, curvature, np.zeros_like(barred), ~barred)[0]
        marks = np.all(points.coef != 0, axis=0), np.isin(np.arange(barred.size), skewed)
        surrogate = ModelSurrogate(setting, quadratic, self._spread, *marks)
        self._change(surrogate=surrogate, tilt=0 * self.proposal.tilt, stretch=Stretch())
        if calibrating:
            self._change(stretch=self._stretch(batch.tested))
            flipped = batch.tested[self._rng.choice(some, _FLIPPED, replace=False)]
            self._change(tilt=self._tilt(flipped))
        self._pool.retarget(self.proposal)

        def loose() -> Blend:
            quadratic = fitting.fit(setting, points, self._tables, 1, loose=True)
            return Blend(surrogate, ModelSurrogate(setting, quadratic, self._spread, *marks))

        return loose

    def _change(self, **parts: Any) -> None:
        self.proposal = self.proposal._replace(**parts)

    def _stretch(self, models: Models) -> Stretch:
        proposal, sizes = self.proposal, self.proposal.sizes(models)
        if proposal.host.law.linear or proposal.setting.X.shape[0] > _AMPLE_ROWS * sizes.max():
            return Stretch()
        normals = self._rng.standard_normal((len(models), proposal.surrogate.num_variates))
        usual = np.full_like(normals, 0.75)

        def height(stretch: Stretch) -> Floats:
            # Noise and its opposite cancel most of the chance in a slope.
            tried = proposal._replace(stretch=stretch)
            return np.mean([tried.test(models, x, usual)[0] for x in (normals, -normals)], axis=0)

        return Stretch.fit(sizes, height)

    def _tilt(self, models: Models) -> Floats:
        """Find what each term's log odds lack, by flipping it in some models with fixed noise."""
        proposal, size = self.proposal, models.shape[1]
        flips = np.eye(size + 1, size, dtype=bool)[np.append(proposal.conditionals.order, size)]
        flipped, shape = (models[:, None] ^ flips).reshape(-1, size), (len(models), len(flips))
        normals = self._rng.standard_normal((len(models), proposal.surrogate.num_variates))
        normals = normals.repeat(len(flips), axis=0)
        tested = proposal.test(flipped, normals, np.full_like(normals, 0.75))[0]
        odds = np.reshape([tested, proposal.log_rough(flipped)], (2, *shape))
        true, rough = np.clip(np.nan_to_num(odds[..., :-1] - odds[..., -1:]), -_OPEN, _OPEN)
        gaps = (true - rough) * np.where(models[:, proposal.conditionals.order], -1, 1)
        mean, error = gaps.mean(axis=0), gaps.var(axis=0, ddof=1) / len(models)
        return mean * np.maximum(1 - 2 * error / (mean**2 + 1e-9), 0) @ flips[:-1]


def _relative(logs: Floats) -> Floats:
    return special.softmax(logs) * logs.size


def _capped(logs: Floats) -> Floats:
    finite = np.sort(logs[logs > -np.inf])
    return np.exp(np.minimum(logs - finite[-min(_HEAVIEST, -(-finite.size // 4))], 0))
