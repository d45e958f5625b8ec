"""Findings under the expected-posterior prior, which are averages over its training samples."""

import abc
import dataclasses
import functools

import numpy as np

from bvsjax.estimators import rounding
from bvsjax.estimators.chains import Sampled
from bvsjax.estimators.enumeration import Enumerated
from bvsjax.estimators.findings import Estimator, Findings
from bvsjax.estimators.model_lists import Parts, is_among
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.evidence.expected_posterior import Expected
from bvsjax.exact.expected import ExpectedPlan
from bvsjax.exact.tally import Tally
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Models, log_total, spans
from bvsjax.numerics.weights import systematic
from bvsjax.prediction.draws import Draws, Estimate, distinct, num_draws, pick
from bvsjax.prediction.model_average import log_student
from bvsjax.prediction.predictive import Predictive
from bvsjax.runtime.chains.run import Run

_MOST_PAIRS, _CHUNK_ROWS = 2**16, 128
# The exact odds of this many pairs of a model and a sample sharpen a sampler's frequencies.
_ANCHOR_PAIRS = 2**13


class ExpectedFindings(Findings):
    """The findings under this prior that an enumeration and MC³ have in common."""

    expected: Expected
    inclusion_by_sample: Floats  # (samples, terms)

    @abc.abstractmethod
    def by_sample(self, models: Models) -> Floats:
        """Return the probabilities of some models, by (model, sample)."""

    @abc.abstractmethod
    def _drawn_pairs(self) -> tuple[Models, Indices]:
        """Return posterior draws of a model and its sample."""

    @functools.cached_property
    def predictive(self) -> Predictive:
        draws = self._draw(*self._drawn_pairs())
        return Predictive(self.problem.data, self.coef_mean, draws, _Mixture(self))

    def given(self, models: Models, weights: Floats) -> Predictive:
        count, total = self.expected.num_samples, num_draws(self.problem)
        parts = Parts.exact(models, weights[:, None].repeat(count, axis=1) / count)
        which = systematic(parts.weights[0], total)
        draws = self._draw(parts.models[which], parts.samples[which])
        mean = np.zeros(self.problem.num_columns)
        for rows, spectra in self.expected.decompose(parts.models, parts.samples):
            shrinkage = spectra.given(self.expected.rule.share[None])[0]
            shrunk = shrinkage @ np.exp(self.expected.log_posterior(spectra))[..., None]
            coef = (spectra.basis @ (spectra.effects[..., None] * shrunk))[..., 0]
            np.add.at(mean, spectra.columns, parts.weights[0, rows, None] * coef)
        mixture = _Mixture(self, parts)
        return Predictive(self.problem.data, mean * self.conjugate.coef_unit, draws, mixture)

    def log_bayes_factor(self, model: Models) -> Estimate:
        """Return the median over every sample, where a `Landscape` would take only a few."""
        (values,), (errors,) = self.expected.log_bayes_factors(model[None])
        return Estimate(np.median(values), np.median(errors))

    def _log_weights(self, models: Models) -> tuple[Floats, Floats]:
        values, errors = self.expected.log_bayes_factors(models)
        return values + self.problem.space.log_prior(models)[:, None], errors

    def _draw(self, models: Models, samples: Indices) -> Draws:
        """Draw the share, σ and the coefficients for each model and sample (the paper's §4)."""
        expected, rng = self.expected, np.random.default_rng([self.seed, 2**32])
        pairs = distinct(models)[1] * expected.num_samples + samples
        _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
        coef, sigma = np.zeros((len(models), expected.problem.num_columns)), np.empty(len(models))
        for rows, spectra in expected.decompose(models[first], samples[first]):
            draws = np.flatnonzero(np.isin(which, rows))
            ends = np.cumsum(np.exp(expected.log_posterior(spectra)), axis=1)
            place = np.searchsorted(rows, which[draws])
            node = np.sum(ends[place, :-1] < rng.random((len(draws), 1)), axis=1)
            spectra = spectra.take(place)
            share = expected.rule.share[node, None]
            shrinkage, rate = (part[..., 0] for part in spectra.given(share))
            sigma[draws] = np.sqrt(rate / rng.chisquare(2 * expected.power, len(draws)))
            noise = sigma[draws, None] * np.sqrt(shrinkage) * rng.standard_normal(shrinkage.shape)
            turned = spectra.basis @ (spectra.effects * shrinkage + noise)[..., None]
            coef[draws[:, None], spectra.columns] = turned[..., 0]
        coef *= self.conjugate.coef_unit
        return Draws(models, coef, sigma * self.conjugate.noise_unit, np.arange(coef.shape[1]))


class ExpectedEnumerated(ExpectedFindings, Enumerated):
    """The findings of two passes: `first` has each sample's total, and `tally` probabilities."""

    def __init__(
        self, expected: Expected, seed: int, first: Tally, tally: Tally, finished: bool
    ) -> None:
        problem, doubt = expected.problem, np.zeros(expected.problem.num_terms)
        conjugate, dtype = Conjugate(problem, reduce=False), np.dtype(np.float64)
        super().__init__(conjugate, seed, dtype, tally, doubt > 0, finished, doubt)
        self.record = {"first": first, "tally": tally, "finished": finished}
        self.expected, self._log_totals = expected, first.by_sample[:, 0]
        self._drawn, self._samples = self._drawn[:, :-1] > 0, self._drawn[:, -1].astype(np.intp)
        sums, squares = np.split(tally.by_sample, 2, axis=1)
        share = np.minimum(np.exp(sums[:, 1:] - sums[:, :1]), 1)
        self.inclusion_by_sample = np.where(problem.space.required, 1, share)
        if finished:
            self.log_evidence = float(np.median(self._log_totals) - first.log_prior)
        # The errors follow by the delta method, as each pair's estimate has its own draws.
        squares = np.exp(squares - 2 * sums[:, :1])
        self._variance = squares[:, 0]
        variance = squares[:, 1:] * (1 - 2 * share) + squares[:, :1] * share**2
        simulated = np.sqrt(np.maximum(variance, 0).sum(axis=0)) / len(share)
        simulated *= ~problem.space.required
        self.inclusion_se = np.hypot(self.inclusion_se, simulated)
        relative = np.minimum(simulated / np.maximum(self.inclusion, 1e-300), 1)
        self.coef_se = np.abs(self.coef_mean) * problem.to_columns(relative)

    def by_sample(self, models: Models) -> Floats:
        return np.exp(np.minimum(self._log_weights(models)[0] - self._log_totals, 0))

    def probability(self, model: Models, estimator: Estimator) -> Estimate:
        (logs,), (errors,) = self._log_weights(model[None])
        each = np.exp(np.minimum(logs - self._log_totals, 0))
        variance = each**2 @ np.maximum(errors**2 * (1 - 2 * each) + self._variance, 0)
        value = min(each.mean() / np.exp(self._log_mass), 1)
        return Estimate(value, np.sqrt(variance) / len(each) + value * self.unsampled_mass)

    def any_included(self, mask: Models) -> Estimate:
        value = super().any_included(mask)
        return Estimate(value, max(value.se, self.inclusion_se[mask].max() * (value < 1)))

    def parts(self, most: int) -> Parts:
        models, _ = self.listed(self._room(most, self.expected.num_samples))
        exact = Parts.exact(models, self.by_sample(models) / self.expected.num_samples)
        return exact.filled(self._drawn, most // 2, self._samples)

    def _drawn_pairs(self) -> tuple[Models, Indices]:
        return self._drawn, self._samples

    def _plan(self, without: Models, num_top: int) -> ExpectedPlan:
        return ExpectedPlan(self.expected, without, self._log_totals, num_top=num_top)


class ExpectedSampled(ExpectedFindings, Sampled):
    """The findings of MC³, in which every sample's model at each kept step is a draw."""

    def __init__(self, problem: Problem, run: Run, seed: int) -> None:
        models = np.moveaxis(run.draws["models"], -1, 0)
        count, steps, chains, terms = models.shape
        # Within a chain the order is by step and then by sample, so its stretches stay in order.
        draws = {
            "included": models.swapaxes(0, 1).reshape(-1, chains, terms),
            "sample": np.tile(np.arange(count), steps)[:, None].repeat(chains, axis=1),
            "weight": np.ones((steps * count, chains)),
        }
        folded = run._replace(draws=draws)
        super().__init__(problem, folded, seed)
        self.expected, self._samples = Expected(problem), self.visits.kept(folded, "sample")
        self.run = run._replace(state=None)
        self.record = {"run": self.run}
        self.conjugate = Conjugate(problem, reduce=False)
        self.num_draws = min(len(self.visits), num_draws(problem))
        self.inclusion_by_sample = run.draws["chance"].mean(axis=(0, 1), dtype=float).T

    def by_sample(self, models: Models) -> Floats:
        _, log_total, share = self._anchors
        odds = np.exp(np.minimum(self._log_weights(models)[0] - log_total, 300))
        return np.minimum(odds * share, 1)

    def lost_precision(self, dtype: np.dtype) -> str | None:
        if np.any(self.problem.space.log_prior(self.visits.models) == -np.inf):
            return "some chains have not left the models that model_prior rules out"
        return rounding.rounded_expected(self.expected, self._anchors[0], dtype)

    @functools.cached_property
    def _anchors(self) -> tuple[Models, Floats, Floats]:
        """List the most visited models, with their log weight and share of each sample's draws."""
        visits, count = self.visits, self.expected.num_samples
        best = np.argsort(-visits.counts, kind="stable")[: max(_ANCHOR_PAIRS // count, 16)]
        # A model that one replicate alone visited owes its count to luck.
        best = best[shared] if (shared := visits.only_in[best] < 0).any() else best
        inside = np.isin(visits.model_of_draw, best)
        share = np.bincount(self._samples, inside) / np.bincount(self._samples)
        models = visits.models[best]
        return models, np.maximum(log_total(self._log_weights(models)[0]), -1e29), share

    def _smoothed(self, model: Models) -> Estimate:
        anchors, log_total, _ = self._anchors
        odds = np.exp(np.minimum(self._log_weights(model[None])[0][0] - log_total, 300))
        inside = is_among(self.visits.models, anchors)[self.visits.model_of_draw]
        estimate = self.visits.average(inside * odds[self._samples])
        return Estimate(estimate, max(estimate.se, estimate / len(self.visits)))

    def _shortlist(self, count: int) -> tuple[Models, Floats]:
        models, _ = self.top(max(2 * count, len(self._anchors[0])), "frequency")
        return models, self.by_sample(models).mean(axis=1)

    def _drawn_pairs(self) -> tuple[Models, Indices]:
        rows = np.sort(pick(len(self.visits), self.num_draws))
        return self.visits.models[self.visits.model_of_draw[rows]], self._samples[rows]


@dataclasses.dataclass
class _Mixture:
    """Predictive densities, from pairs that are listed only when one is asked for."""

    findings: ExpectedFindings
    given: Parts | None = None  # by default, the whole posterior

    @functools.cached_property
    def _parts(self) -> Parts:
        return self.given or self.findings.parts(_MOST_PAIRS)

    def log_density(self, centred: Floats, y: Floats, share: Floats) -> Floats:
        conjugate, expected, parts = self.findings.conjugate, self.findings.expected, self._parts
        x, y = centred * conjugate.coef_unit / conjugate.noise_unit, y / conjugate.noise_unit
        total, log_weights = np.full(len(y), -np.inf), np.log(parts.weights.sum(axis=0))
        for rows in spans(len(y), _CHUNK_ROWS):
            batches = expected.project(parts.models, parts.samples, x[rows])
            for pairs, logs, rate, fitted, leverage in batches:
                width = rate[..., None] * (share[rows] + leverage)
                logs = (logs + log_weights[pairs, None])[..., None]
                logs = logs + log_student(y[rows] - fitted, width, 2 * expected.power)
                total[rows] = np.logaddexp(total[rows], log_total(logs.reshape(-1, logs.shape[2])))
        return total - np.log(conjugate.noise_unit)
