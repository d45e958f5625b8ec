"""The findings of an enumeration."""

import functools

import numpy as np

from bvsjax.errors import InputError
from bvsjax.estimators.findings import Estimator, Findings
from bvsjax.estimators.model_lists import Parts
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.exact.plan import HostPlan
from bvsjax.exact.tally import Keyed, Tally
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.prediction.draws import Estimate, distinct
from bvsjax.prediction.model_average import ModelMixture, draw_given
from bvsjax.prediction.predictive import Predictive
from bvsjax.runtime.enumeration import AnyPlan, enumerate_models
from bvsjax.runtime.hosts import Hardware, resolve_devices
from bvsjax.runtime.watch import Watch

# A list of models may hold this many marks, one for each term of each model.
_MOST_LISTED_MARKS = 2**29
# A variance needs to be this many rounding errors of the second moment, or more.
_LEAST_ROUNDINGS = 1e4


class Enumerated(Findings):
    """The exact posterior over the models that lack the terms in `without`.

    It lists the best models and some draws. A question that they cannot answer exactly runs the
    enumeration again. `doubt` is the probability thought to belong to each term in `without`,
    and `finished` is false if the enumeration was halted.
    """

    def __init__(
        self,
        conjugate: Conjugate,
        seed: int,
        dtype: np.dtype,
        tally: Tally,
        without: Models,
        finished: bool,
        doubt: Floats,
    ) -> None:
        check_possible(tally)
        self.conjugate, self.problem, self.seed = conjugate, conjugate.problem, seed
        self._dtype, self._without, self._finished = dtype, without, finished
        self._log_mass, mass = tally.log_mass, tally.by_size.sum()
        required = self.problem.space.required
        self.inclusion = np.where(required, 1, np.minimum(tally.inclusion / mass, 1))
        # The models not reached could all hold a term, or all lack it.
        none = np.prod(1 - doubt[without]) if finished else 0.0
        self._outside = float(1 - none)
        sway = self._outside * np.maximum(self.inclusion, 1 - self.inclusion)
        self.inclusion_se = np.where(without, doubt, sway * ~required)
        self.size_distribution = tally.by_size / mass
        if finished and not without.any():
            self.log_evidence = float(tally.log_mass - tally.log_prior)
        self.coef_mean, self.coef_sd = _coef_moments(conjugate, tally, dtype)
        self._drawn = tally.draws.in_order().models
        self.record = {"tally": tally, "without": without, "finished": finished, "doubt": doubt}
        self.num_draws = len(self._drawn)
        self._listed, self._lists_all = _listing(tally)

    @functools.cached_property
    def predictive(self) -> Predictive:
        first, which = distinct(self._drawn)
        draws = draw_given(self.conjugate, self._drawn[first], which, self.seed)
        mixture = ModelMixture(self.conjugate, *self.weighted())
        return Predictive(self.problem.data, self.coef_mean, draws, mixture)

    def known_models(self) -> Models:
        return np.vstack([self._listed.models, self._drawn[distinct(self._drawn)[0]]])

    def any_included(self, mask: Models) -> Estimate:
        error, bounds = self._outside, self.inclusion[mask]
        if np.any(mask & self.problem.space.required):
            return Estimate(1.0)
        if self._lists_all or not self._finished:
            models, weights = self.weighted()
            value = float(weights @ models[:, mask].any(axis=1))
        else:
            value = -np.expm1(self._again(self._without | mask).log_mass - self._log_mass)
        return Estimate(np.clip(value, bounds.max(), min(bounds.sum(), 1)), error)

    def probability(self, model: Models, estimator: Estimator) -> Estimate:
        # The listed value shares its rounding errors with the total, which a new one would not.
        listed = self._listed.keys[np.all(self._listed.models == model, axis=1)]
        (log_weight,) = listed if listed.size else self.conjugate.log_posterior(model[None])
        value = np.exp(min(log_weight - self._log_mass, 0))
        return Estimate(value, value * self.unsampled_mass)

    def top(self, count: int, estimator: Estimator) -> tuple[Models, Floats]:
        if count <= len(self._listed.keys) or self._lists_all or not self._finished:
            return self.listed(count)
        keys, models = self._again(self._without, count).top.in_order()
        return models, np.exp(np.minimum(keys - self._log_mass, 0))

    def listed(self, count: int) -> tuple[Models, Floats]:
        keys, models = self._listed
        return models[:count], np.exp(np.minimum(keys[:count] - self._log_mass, 0))

    def weighted(self) -> tuple[Models, Floats]:
        """Give the listed models their probabilities, and let the other draws share the rest."""
        parts = Enumerated.parts(self, 2 * (len(self._listed.keys) + len(self._drawn)))
        return parts.models, parts.weights.sum(axis=0)

    def parts(self, most: int) -> Parts:
        models, probability = self.listed(self._room(most, 1))
        return Parts.exact(models, probability[:, None]).filled(self._drawn, most // 2)

    def _room(self, most: int, samples: int) -> int:
        """Count the models to list: all if they fit, or else as many as leave half for draws."""
        fits = self._lists_all and len(self._listed.keys) * samples <= most
        return most // samples // (1 if fits else 2)

    def _plan(self, without: Models, num_top: int) -> AnyPlan:
        return HostPlan(self.conjugate, without, num_top=num_top)

    def _again(self, without: Models, num_top: int = 0) -> Tally:
        plan = self._plan(without, num_top)
        if min(num_top, plan.split.num_models) > (most := _MOST_LISTED_MARKS // without.size):
            raise InputError(f"At most {most:,} models can be listed. Ask for fewer.")
        with Watch() as watch:
            hardware = Hardware(resolve_devices(None), self._dtype)
            hardware = hardware.in_float64() if self._dtype == np.float64 else hardware
            tally, finished = enumerate_models(plan, hardware, watch, skip=not num_top)
        if not finished:
            raise KeyboardInterrupt
        return tally


def check_possible(tally: Tally) -> None:
    """Refuse an enumeration that found no weight."""
    if tally.log_mass == -np.inf:
        raise InputError(
            "No model is possible: those that model_prior allows are all ruled out by "
            "heredity or max_size, or are rank-deficient or saturated under this prior."
        )


def _listing(tally: Tally) -> tuple[Keyed, bool]:
    """List the best models down to where some may have been skipped, and say if that is all."""
    keys, models = tally.top.in_order()
    sure = keys >= tally.skipped_below
    had_room = len(keys) < tally.top.keep or len(keys) == tally.num_models
    return Keyed(keys[sure], models[sure]), tally.skipped_below == -np.inf and had_room


def _coef_moments(conjugate: Conjugate, tally: Tally, dtype: np.dtype) -> tuple[Floats, Floats]:
    """Return the means, and the deviations with the intercept's first, or NaN if rounded away."""
    data, base, mass = conjugate.problem.data, conjugate.base.columns, tally.by_size.sum()
    products, (spread, noise) = tally.products[:, :-1], tally.variances / mass
    mean = conjugate.to_coef(tally.products[:, -1:] / mass, np.arange(len(products) - 1))[:, 0]

    # The intercept is a combination of the coefficients, and so is each one of the base.
    contrasts = np.zeros((1 + base.size, mean.size))
    contrasts[0] = data.mean[:-1] * (conjugate.coef_unit / conjugate.noise_unit)
    contrasts[1 + np.arange(base.size), base] = 1
    onto, shared = conjugate.project(contrasts)
    squares = np.append(0, np.diagonal(products)[:-1] / mass)
    combined = np.sum(onto @ products * onto, axis=1) / mass + spread * shared
    squares[np.append(0, 1 + base)] = combined
    squares[0] += noise / data.total_weight

    variance = squares - np.append(contrasts[0] @ mean, mean) ** 2
    variance[variance < _LEAST_ROUNDINGS * np.finfo(dtype).eps * squares] = np.nan
    units = np.append(conjugate.noise_unit, conjugate.coef_unit)
    return mean * conjugate.coef_unit + 0.0, np.sqrt(variance) * units
