"""The draws that a run of chains kept, and what the findings of every such run share."""

import abc
import functools
from typing import Self

import numpy as np
from scipy import special

from bvsjax.errors import InputError
from bvsjax.estimators.findings import Estimator, Findings
from bvsjax.estimators.model_lists import Parts, is_among
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Marks, Models
from bvsjax.numerics.weights import systematic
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

    def average(self, values: Floats, positions: Indices | None = None) -> Estimate:
        """Average one probability for each draw, or for each draw in `positions`."""
        replicate = self.replicate if positions is None else self.replicate[positions]
        sums = np.bincount(replicate, values).astype(float)
        counts = np.bincount(replicate).astype(float)
        present = counts > 0
        # One replicate says nothing of its own error, so give the most that a probability can have.
        se = standard_error(sums[present], counts[present]) if present.sum() > 1 else 0.5
        return Estimate(np.clip(np.mean(values), 0, 1), float(se))

    def share(self, marked: Marks) -> Estimate:
        """Return the share of the draws whose model is marked."""
        return self.average(marked[self.model_of_draw].astype(float))


class Sampled(Findings):
    """Findings that rest on averages over every step, and on a bounded sample of draws."""

    def __init__(self, problem: Problem, run: Run, seed: int) -> None:
        found = run._assessment
        assert found.coef is not None
        self.problem, self.seed, self.visits = problem, seed, Visits(run)
        self.run = run._replace(state=None)
        self.record, self._samples = {"run": self.run}, np.zeros(len(self.visits), np.intp)
        self.num_draws = len(self.visits)
        self.inclusion, self.inclusion_se = found.inclusion.mean, found.inclusion.se
        self.size_distribution, self._frequency = found.size_distribution, found.frequency
        self.coef_mean = found.coef.mean * problem.coef_unit
        self.coef_sd = np.append(np.nan, found.coef.sd * problem.coef_unit)

    @property
    def unsampled_mass(self) -> Estimate:
        """The share of each replicate's draws that no other replicate visited."""
        return self.visits.share(self.visits.only_in >= 0)

    def mass_outside(self, independent: Self) -> Estimate:
        """Return the probability of the models not visited, as another run estimates it."""
        return independent.visits.share(~is_among(independent.visits.models, self.visits.models))

    @abc.abstractmethod
    def lost_precision(self, dtype: np.dtype) -> str | None:
        """Return a reason to distrust the run, if rounding can have changed the posterior."""

    def estimate_inclusion(self, estimator: Estimator) -> Floats:
        if estimator == "renormalised":
            return np.minimum(np.einsum("m,mt->t", self._renormalised, self.visits.models), 1)
        return self._frequency if estimator == "frequency" else self.inclusion

    def any_included(self, mask: Models) -> Estimate:
        estimate = self.visits.average(self._chance_of_any(mask))
        # The terms' own probabilities come from more steps, and bound this one.
        bounds = self.inclusion[mask].max(), self.inclusion[mask].sum()
        return Estimate(np.clip(estimate, *bounds), estimate.se)

    def probability(self, model: Models, estimator: Estimator) -> Estimate:
        if self.problem.space.log_prior(model[None]) == -np.inf:
            return Estimate(0.0)
        if estimator == "rao_blackwell":
            return self._smoothed(model)
        matches = np.all(self.visits.models == model, axis=1)
        if estimator == "frequency":
            return self.visits.share(matches)
        # Its error is a bias: the mass that it ignores, shared out in proportion.
        value = self._renormalised[matches].sum()
        return Estimate(value, value * self.unsampled_mass)

    def top(self, count: int, estimator: Estimator) -> tuple[Models, Floats]:
        models, probability = self.weighted()
        if estimator == "rao_blackwell":
            models, probability = self._shortlist(count)
        elif estimator == "renormalised":
            probability = self._renormalised
        best = np.argsort(-probability, kind="stable")[:count]
        return models[best], probability[best]

    def weighted(self) -> tuple[Models, Floats]:
        return self.visits.models, self.visits.counts / len(self.visits)

    def parts(self, most: int) -> Parts:
        visits, nothing = self.visits, Parts.exact(self.visits.models[:0], np.zeros((0, 1)))
        drawn = visits.models[visits.model_of_draw]
        return nothing.filled(drawn, most, self._samples, visits.replicate)

    def _chance_of_any(self, mask: Models) -> Floats:
        """Estimate from each draw, without bias, the probability of any of some terms."""
        holds = np.asarray(self.visits.models[:, mask].any(axis=1), float)
        return holds[self.visits.model_of_draw]

    def _smoothed(self, model: Models) -> Estimate:
        """Return the default estimate of any admissible model's probability."""
        counted = self.probability(model, "frequency")
        return Estimate(counted, max(counted.se, 1 / len(self.visits)))

    def _shortlist(self, count: int) -> tuple[Models, Floats]:
        """Return visited models that should hold the best `count`, with their default estimates."""
        return self.weighted()

    @functools.cached_property
    def _log_posterior(self) -> Floats:
        """The log posterior of each visited model, up to a constant."""
        if not self.problem.conjugate:
            raise InputError(
                "The renormalised estimator needs each model's evidence, which only the "
                "conjugate priors have in closed form. Use 'rao_blackwell' or 'frequency'."
            )
        return self.conjugate.log_posterior(self.visits.models)

    @property
    def _renormalised(self) -> Floats:
        """Exact odds, scaled to sum to 1 over the visited models (Ghosh and Clyde 2011, (18))."""
        return special.softmax(self._log_posterior)
