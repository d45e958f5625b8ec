"""Importance weights in two stages: of many models by the approximation, and of a few in truth."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from bvsjax.kernels._jump.independent.models import Conditionals
from bvsjax.kernels._jump.independent.surrogate import Blend, ModelSurrogate
from bvsjax.kernels._jump.tuning.fitting import Setting
from bvsjax.kernels._jump.tuning.squares import predictor
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Frozen, Models

_STEP, _LARGEST = 0.05, 0.5
# The line is fitted to the usual sizes, and beyond them must not make a mode of its own.
_MOST_GAIN = 2.5
# This share of the tests ignore the approximation's weights, in case those underrate a model.
_HEEDLESS = 0.15
_MOST_CELLS = 2**15  # of linear predictors at a time, so that they stay in the cache


class Stretch(NamedTuple):
    """The log of a factor on a model's coefficients, as a line in their number."""

    level: float = 0.0
    slope: float = 0.0
    curvature: float = 0.0  # of the log posterior in that log

    @classmethod
    def fit(cls, sizes: Floats, height: Callable[[Self], Floats]) -> Self:
        """Return the line under which some draws have the greatest mean log weight, or `height`."""
        below, here, above = (height(cls(level)) for level in (-_STEP, 0, _STEP))
        rise, bend = (above - below) / (2 * _STEP), (2 * here - above - below) / _STEP**2
        if np.mean(good := np.isfinite(bend) & (bend > 0)) < 0.5:
            return cls()
        line, root = np.vander(sizes[good], 2, increasing=True), np.sqrt(bend[good])
        level, slope = np.linalg.lstsq(line * root[:, None], rise[good] / root, rcond=None)[0]
        return cls(level, slope, float(np.median(bend[good])))

    def logs(self, sizes: Floats) -> Floats:
        """Return the log factors of models with so many coefficients."""
        return np.clip(self.level + self.slope * sizes, -_LARGEST, _LARGEST)

    def gain(self, sizes: Floats) -> Floats:
        """Return twice what stretching adds to the log evidence, as it calls for more tests."""
        return np.minimum(self.curvature * self.logs(sizes) ** 2, _MOST_GAIN)


class WeightedDraws(NamedTuple):
    """What some streams of random numbers gave. Every array has a leading axis for them."""

    candidates: Models  # (streams, candidates, terms)
    log_weight: Floats  # their weights under the approximation
    tested: Models  # (streams, tests, terms): picked from among them
    log_share: Floats  # the rough weight that each of those stands for
    log_ratio: Floats  # of the true posterior to the approximate one, at its coefficients
    coef: Floats  # for the shifted columns, with the intercept last
    log_dispersion: Floats


class Proposal(Frozen):
    """The distribution that models and their coefficients are drawn from."""

    host: Problem
    setting: Setting
    conditionals: Conditionals
    surrogate: ModelSurrogate | Blend
    tilt: Floats  # (terms,): what the approximation's log odds were found to lack
    stretch: Stretch

    def sizes(self, models: Models) -> Floats:
        """Return how many coefficients each of some models has, with the intercept."""
        return models @ self.setting.layout.widths + 1.0

    def log_rough(self, models: Models) -> Floats:
        """Return some models' log posteriors under the approximation, up to a constant."""
        evidence = self.surrogate.log_evidence(models) + models @ self.tilt
        return evidence + self.stretch.gain(self.sizes(models)) + self.host.space.log_prior(models)

    @np.errstate(all="ignore")
    def test(self, models: Models, normals: Floats, uniforms: Floats) -> tuple[Floats, ...]:
        """Return the logs of unbiased estimates of their posteriors, and the draws behind them."""
        coef, log_dispersion, log_density = self.surrogate.draw(models, normals, uniforms)
        coef *= np.exp(stretch := self.stretch.logs(sizes := self.sizes(models)))[:, None]
        logs = self._log_joint(models, coef, log_dispersion) - log_density + sizes * stretch
        logs += self.host.space.log_prior(models)
        return np.where(logs < np.inf, logs, -np.inf), coef, log_dispersion

    @np.errstate(all="ignore")
    def weigh(
        self, streams: Sequence[np.random.Generator], candidates: int, tests: int
    ) -> WeightedDraws:
        """Return so many candidates and tests from each stream, whose means are unbiased."""
        count, shape = len(streams), (tests, self.surrogate.num_variates)
        width = self.conditionals.order.size + 1
        uniforms = np.vstack([stream.random((candidates, width)) for stream in streams])
        models, log_chance = self.conditionals.draw(uniforms)
        log_weight = ((rough := self.log_rough(models)) - log_chance).reshape(count, candidates)
        # The approximation is worst for the models that are stretched most, so they get more tests.
        need = log_weight + self.stretch.gain(self.sizes(models)).reshape(count, candidates)
        which, chance = _picked(need, np.array([s.random() for s in streams]), tests)
        normals = np.vstack([stream.standard_normal(shape) for stream in streams])
        uniforms = np.vstack([stream.random(shape) for stream in streams])
        true, *drawn = self.test(tested := models[which], normals, uniforms)
        log_share = log_weight.ravel()[which] - np.log(candidates * chance)
        log_ratio = np.where(true > -np.inf, true - rough[which], true)
        parts: list[np.ndarray] = [tested, log_share, log_ratio, *drawn]
        by_stream = (part.reshape(count, tests, *part.shape[1:]) for part in parts)
        return WeightedDraws(models.reshape(count, candidates, -1), log_weight, *by_stream)

    def _log_joint(self, models: Models, coef: Floats, log_dispersion: Floats) -> Floats:
        """Return the true log likelihood, with the priors of coefficients and any dispersion."""
        (problem, X, layout, _), host = self.setting, self.host
        rows, columns = np.nonzero(models[:, layout.owner])
        slabs = problem.slab.log_density(columns, coef[rows, columns])
        values: np.ndarray = np.bincount(rows, slabs, len(coef))
        if not problem.law.separable:  # whose stand-in for an intercept is a standard normal
            values = values - coef[:, -1] ** 2 / 2
        # A product needs many draws to be quick, and a likelihood needs few.
        few = max(_MOST_CELLS // X.shape[0], 1)
        many = few * -(-min(32, 2**22 // X.shape[0] + 1) // few)
        parts = []
        for start in range(0, len(coef), many):
            some, dispersion = coef[start:][:many], log_dispersion[start:][:many]
            eta = predictor(problem, X, some[:, -1:], some[:, :-1])
            parts += [
                host.likelihood.value(eta[first:][:few], dispersion[first:][:few])
                for first in range(0, len(eta), few)
            ]
        if host.law.dispersed:
            values = values + host.dispersion_prior(log_dispersion)
        return values + np.concatenate(parts)


def _picked(logs: Floats, uniforms: Floats, count: int) -> tuple[np.ndarray, Floats]:
    """Sample each row systematically. Return places in the flat array, and their chances."""
    rough = np.exp(np.maximum(logs, -1e300) - logs.max(axis=1, initial=-1e300)[:, None])
    size = rough.shape[1]
    chance = (1 - _HEEDLESS) * rough / rough.sum(axis=1, keepdims=True) + _HEEDLESS / size
    marks = (uniforms[:, None] + np.arange(count)) / count + np.arange(len(rough))[:, None]
    which = np.searchsorted(np.cumsum(chance), marks, side="right")
    firsts = size * np.arange(len(rough))[:, None]
    which = np.clip(which, firsts, firsts + size - 1).ravel()
    return which, chance.ravel()[which]
