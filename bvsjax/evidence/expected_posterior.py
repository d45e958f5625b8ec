"""Evidence under the expected-posterior prior (Fouskakis and Ntzoufras 2013), on the host.

Let W be the centred Gram matrix of a training sample of m rows. Integrating out its imaginary
responses leaves a model of k columns with the prior β ~ N(0, σ²(sW)⁻¹), where the **share** s is
Beta(a, a) and a = (m − 1 − k) / 2. Given s that is a conjugate prior, so one integral remains.

Units give the data's bordered matrix a unit diagonal.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.model.prior.training import training_of
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Models, log_total, spans

_CHUNK_ELEMENTS = 2**18
_EPS = float(np.finfo(float).eps)
# The rule is refined until the log Bayes factors of some trial models settle to within this.
_TOLERANCE, _MOST_NODES = 3e-9, 2048
_TRIAL_SAMPLES, _TRIAL_SIZES = 6, 12


class Spectra(NamedTuple):
    """Pairs of a model and a sample, all of one size, in a basis where G = I and W is diagonal."""

    columns: Indices  # (pairs, k)
    basis: Floats  # (pairs, k, k)
    values: Floats  # (pairs, k): the diagonal of W, which is at most 1
    effects: Floats  # (pairs, k): the least-squares coefficients
    remainder: Floats  # (pairs,): of least squares

    def take(self, which: Indices) -> "Spectra":
        return Spectra(self.columns[which], *(part[which] for part in self[1:]))

    def given(self, share: Floats) -> tuple[Floats, Floats]:
        """Return the shrinkage by (pair, direction, node) and R, given s by (pair or 1, node)."""
        ridge = self.values[:, :, None] * share[:, None]
        shrinkage = 1 / (1 + ridge)
        lost = (self.effects[:, None] ** 2 @ (ridge * shrinkage))[:, 0]
        return shrinkage, self.remainder[:, None] + lost


class Rule(NamedTuple):
    """Gauss–Legendre nodes in v, where s = 1/cosh²v is smooth at 1 and logarithmic towards 0."""

    share: Floats  # (nodes,)
    log_weight: Floats  # (sizes, nodes): the prior mass, times the s^(k/2) of |sW|^½


class Expected:
    """One problem's prior. With `draws`, evidence comes from the paper's estimator (12)."""

    def __init__(self, problem: Problem, draws: int | None = None, seed: int = 0) -> None:
        training = training_of(problem.slab)
        self.problem, self.draws, self._seed = problem, draws, seed
        self.matrix = problem.data.bordered / problem.data.num_rows
        self.grams = training.rows.mT @ training.rows
        self.num_samples, self._length = training.roots.shape
        self.power = problem.freedom / 2

    @functools.cached_property
    def rule(self) -> Rule:
        """The fewest nodes that serve models of all sizes, from the best to the worst."""
        p, half = self.problem.num_columns, (self._length - 1) / 2
        everything = np.broadcast_to(np.arange(p), (self.num_samples, p))
        full = self._decompose(everything, np.arange(self.num_samples))
        # No integrand's slope in log s is below half − s·steep, so none reaches further left.
        steep = self.power * full.values.max() / full.remainder[0] + p / 2 + 2 * half
        depth = np.log(steep / half) + 22 / half + min(1, np.sqrt(44 / half))
        rule = functools.partial(self._rule, float(np.arccosh(np.exp(depth / 2))))

        strength = np.abs(full.basis[0] @ full.effects[0]) / np.linalg.norm(full.basis[0], axis=1)
        order = np.argsort(-strength)
        samples = np.argsort(np.sum(full.values * full.effects**2, axis=1))
        samples = samples[np.unique(np.linspace(0, len(samples) - 1, _TRIAL_SAMPLES).astype(int))]
        trials = []
        for k in np.unique(np.linspace(0, p, _TRIAL_SIZES).astype(int)):
            best_and_worst = np.repeat([order[:k], order[p - k :]], len(samples), axis=0)
            trials.append(self._decompose(best_and_worst, np.tile(samples, 2)))

        def integrals(nodes: int) -> Floats:
            candidate = rule(nodes)
            return np.concatenate([log_total(self._integrand(t, candidate).T) for t in trials])

        nodes, coarse = 20, integrals(20)
        while nodes < _MOST_NODES:
            fine = integrals(more := 4 * -(-nodes * 9 // 32))
            if np.all(np.abs(fine - coarse) < _TOLERANCE + 64 * _EPS * (np.abs(fine) + self.power)):
                break
            nodes, coarse = more, fine
        return rule(nodes)

    def decompose(self, models: Models, samples: Indices) -> Iterator[tuple[Indices, Spectra]]:
        """Diagonalise each model with its sample, in batches, each with its rows' positions."""
        marks = self.problem.to_columns(models.T).T
        sizes, nodes = marks.sum(axis=1), len(self.rule.share)
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            for some in spans(len(alike), _CHUNK_ELEMENTS // ((size + 1) * max(size, nodes))):
                rows = alike[some]
                columns = np.nonzero(marks[rows])[1].reshape(len(rows), size)
                yield rows, self._decompose(columns, samples[rows])

    def log_posterior(self, spectra: Spectra) -> Floats:
        """Return the log probabilities of the share, by (pair, node)."""
        logs = self._integrand(spectra, self.rule)
        return logs - log_total(logs.T)[:, None]

    def project(
        self, models: Models, samples: Indices, x: Floats
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield what each batch of pairs of a model and a sample predicts at the rows of x.

        That is their positions, then `log_posterior` and R by (pair, node), and then by (pair,
        node, row) the mean of x·β and its variance over σ².
        """
        x = np.asarray(x)
        for rows, spectra in self.decompose(models, samples):
            logs = self.log_posterior(spectra)
            shrinkage, rate = spectra.given(self.rule.share[None])
            for some in spans(len(rows), _CHUNK_ELEMENTS // (2 * len(x) * len(self.rule.share))):
                turned = spectra.basis[some].mT @ x.T[spectra.columns[some]]
                by_node = shrinkage[some].mT
                fitted = by_node @ (turned * spectra.effects[some, :, None])
                yield rows[some], logs[some], rate[some], fitted, by_node @ turned**2

    def integrate(self, models: Models) -> Floats:
        """Return the log Bayes factors against the intercept alone, by (model, sample)."""
        count, result = self.num_samples, np.empty(len(models) * self.num_samples)
        pairs = models.repeat(count, axis=0), np.tile(np.arange(count), len(models))
        for rows, spectra in self.decompose(*pairs):
            result[rows] = log_total(self._integrand(spectra, self.rule).T)
        return result.reshape(-1, count) * models.any(axis=1, keepdims=True)

    def log_bayes_factors(self, models: Models) -> tuple[Floats, Floats]:
        """Return log Bayes factors by the integral or the estimator, and their standard errors."""
        if self.draws is None:
            values = self.integrate(models)
            return values, np.zeros_like(values)
        result = np.zeros((2, len(models), self.num_samples))
        for row in np.flatnonzero(models.any(axis=1)):
            # A model's draws are its own, so that it gets the same estimate whenever it is asked.
            rng = np.random.default_rng([self._seed, 2**32 + 2, *np.packbits(models[row])])
            copies = np.broadcast_to(models[row], (self.num_samples, models.shape[1]))
            for samples, spectra in self.decompose(copies, np.arange(self.num_samples)):
                result[:, row, samples] = self._simulate(spectra, self.draws, rng)
        return result[0], result[1]

    def _rule(self, reach: float, nodes: int) -> Rule:
        roots, weights = _legendre(nodes)
        v, half = reach * (roots + 1) / 2, (self._length - 1) / 2
        a = half - np.arange(self.problem.num_columns + 1)[:, None] / 2
        log_share = -2 * np.log(np.cosh(v))
        density = half * log_share + (2 * a - 1) * np.log(np.tanh(v)) - special.betaln(a, a)
        return Rule(np.exp(log_share), density + np.log(reach * weights))

    def _decompose(self, columns: Indices, samples: Indices) -> Spectra:
        down, across = columns[:, :, None], columns[:, None]
        # Neighbours often share a model, and so G's factor.
        new = np.append(True, np.any(columns[1:] != columns[:-1], axis=1))
        root = np.linalg.inv(np.linalg.cholesky(self.matrix[down[new], across[new]]))
        root = root[np.cumsum(new) - 1]
        training = self.grams[samples[:, None, None], down, across]
        values, vectors = np.linalg.eigh(root @ training @ root.mT)
        basis = root.mT @ vectors
        effects = (self.matrix[-1, columns][:, None] @ basis)[:, 0]
        remainder = np.maximum(1 - np.sum(effects**2, axis=1), _EPS)
        return Spectra(columns, basis, np.maximum(values, _EPS**2), effects, remainder)

    def _integrand(self, spectra: Spectra, rule: Rule) -> Floats:
        shrinkage, remainder = spectra.given(rule.share[None])
        volume = np.log(spectra.values).sum(axis=1)[:, None] + np.log(shrinkage.prod(axis=1))
        size = spectra.columns.shape[1]
        return rule.log_weight[size] + volume / 2 - self.power * np.log(remainder)

    def _simulate(self, spectra: Spectra, draws: int, rng: np.random.Generator) -> Floats:
        """Apply estimator (12), which needs only two sums of squares of each imaginary response."""
        (count, size), half = spectra.values.shape, (self._length - 1) / 2
        a, b = half - size / 2, self.power - size / 2
        constant = special.gammaln([b, half]).sum() - special.gammaln([self.power, a]).sum()
        result = np.empty((2, count))
        for pair, (values, effects, remainder) in enumerate(zip(*spectra[2:], strict=True)):
            variance = remainder / rng.chisquare(2 * b, draws)
            within = variance * rng.chisquare(2 * a, draws)
            fitted = np.sqrt(variance) * rng.standard_normal((size, draws))
            fitted = fitted * np.sqrt(1 + values)[:, None] + (np.sqrt(values) * effects)[:, None]
            logs = a * np.log(within) - half * np.log(within + np.sum(fitted**2, axis=0))
            ratios = np.exp(logs - (top := logs.max()))
            known = constant + np.log(values).sum() / 2 - b * np.log(remainder)
            error = ratios.std(ddof=1) / ratios.mean() / np.sqrt(draws)
            result[:, pair] = known + top + np.log(ratios.mean()), error
        return result


_legendre = functools.lru_cache(maxsize=64)(special.roots_legendre)
