"""Find models' evidence and draws from their Laplace approximations, if they have no closed form.

Under a slab, importance sampling from a Student t about the mode makes both exact. Draws come in
pairs on opposite sides of it, which cancels most of the skew. Under a g-prior the approximation
is the definition, and nothing is corrected.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.evidence import laplace, scales
from bvsjax.evidence.wald import Shrunk, Wald
from bvsjax.model.problem import LOG_DISPERSION_SCALE, Problem
from bvsjax.numerics.arrays import Floats, Indices, Marks, Models, spans
from bvsjax.numerics.weights import pareto_smooth

_CHUNK_ELEMENTS = 2**16
# These are the degrees of freedom of a proposal, and of one that had to be fitted again.
_FREEDOM, _WARY_FREEDOM = 16.0, 5.0
# With so many pairs to draw, a model is first tried, and refitted if too few of its draws count.
_LEAST_TUNED, _TRIAL, _TUNING, _TUNINGS, _GOOD = 64, 64, 384, 3, 0.7
# The trial draws from further out, since a proposal's own draws seldom show a tail that it lacks.
_TRIAL_FREEDOM, _TRIAL_SCALE = 3.0, 1.3
# Weights fail if too few of them count, or if their tail is heavy and reaches far.
_LEAST_JUDGED, _LEAST_EFFICIENCY, _MOST_SHAPE, _FAR = 128, 0.1, 0.6, 30.0
_ROW_BUDGET, _PAIRS_FOR_ONE, _ONE_MODEL = 2**26, 2**11, 2**20 + 1
_ROWS_OF_SQUARES = 256  # a draw from cross-products costs about as much as one that reads these


class ImportanceSample(NamedTuple):
    """The evidence of some models, and then their draws in order of model."""

    log_evidence: Floats
    variance: Floats  # the Monte Carlo variance of `log_evidence`
    rough: Floats  # the log evidence without the draws, up to a constant
    singular: Marks
    unbounded: Marks
    points: Floats  # the intercept, the coefficients, and any log φ
    ratios: Floats  # each draw's weight, over its model's mean
    moments: Floats | None = None  # by (2, model, parameter), exact means and variances if known


class _StudentProposal(NamedTuple):
    """A Student t for the parameters of each of some models."""

    columns: Indices
    centre: Floats
    root: Floats  # of the scale matrix
    freedom: Floats


class Weigher:
    """Weighs the models of one problem, whose flat columns have been unfolded."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._dispersed = problem, problem.law.dispersed
        self.rows = _ROWS_OF_SQUARES if problem.observed is None else len(problem.observed.y)
        self._design = problem.correlations if problem.observed is None else None
        self._walds: dict[int, Wald] = {}

    def affordable(self, pairs: int) -> int:
        """Reduce a number of pairs for a long table, where the approximation is also better."""
        return int(np.clip(_ROW_BUDGET // self.rows, pairs // 16, pairs))

    def columns_of(self, models: Models) -> Indices:
        """List the columns of models of one size, after the flat ones, which need not be marked."""
        order = np.argsort(~self.problem.slab.is_flat, kind="stable")
        flat = np.ones((self.problem.num_terms - models.shape[1], len(models)), bool)
        marks = self.problem.to_columns(np.vstack([models.T, flat]))[order].T
        return order[np.nonzero(marks)[1]].reshape(len(models), -1)

    def log_evidence(self, model: Models, seed: int) -> tuple[float, float, str | None]:
        """Return a model's log evidence up to a constant, its variance, and any doubt about it."""
        pairs = np.array([0 if self.problem.slab.by_design else self.affordable(_PAIRS_FOR_ONE)])
        rng = stream(seed, _ONE_MODEL + int(model.any()), 0)
        found = self(self.columns_of(model[None]), pairs, rng)
        return found.log_evidence[0], found.variance[0], doubt_weights(found.ratios)

    @np.errstate(all="ignore")
    def __call__(
        self, columns: Indices, pairs: Indices, rng: np.random.Generator
    ) -> ImportanceSample:
        """Fit some models, and draw so many pairs from each."""
        owner = np.repeat(np.arange(len(pairs)), pairs)
        if self._design is not None:
            return _averaged(pairs, *scales.draw(self.problem, self._design, columns, owner, rng))
        fits = laplace.fit_models(self.problem, columns)
        sound = fits.log_evidence > -np.inf
        lower = np.where(sound[:, None, None], fits.lower, np.eye(columns.shape[1] + 1))
        root = laplace.inverses(fits.lower if sound.all() else lower).mT
        if self.problem.slab.by_design:
            return self._by_definition(fits._replace(lower=lower), root, owner.repeat(2), rng)
        centre, freedom = np.nan_to_num(fits.coef), np.full(len(pairs), _FREEDOM)
        if self._dispersed:
            centre = np.column_stack([centre, fits.log_dispersion])
            root = np.pad(root, [(0, 0), (0, 1), (0, 1)])
            root[:, -1, -1] = np.fmax(fits.dispersion_bend, LOG_DISPERSION_SCALE**-2) ** -0.5
        proposal = _StudentProposal(columns, centre, root, freedom)
        if (tried := np.flatnonzero((pairs >= _LEAST_TUNED) & sound)).size:
            efficiency = self._try(columns[tried], centre[tried], root[tried], rng)
            for model in tried[~(efficiency > _GOOD)]:
                freedom[model] = _WARY_FREEDOM
                for _ in range(_TUNINGS):
                    drawn = self._draw(proposal, np.full(_TUNING, model), rng)
                    centre[model], root[model] = _matched(*drawn, root[model])
        return _averaged(pairs, fits.log_evidence, *self._draw(proposal, owner, rng))

    def _try(
        self, columns: Indices, centre: Floats, root: Floats, rng: np.random.Generator
    ) -> Floats:
        """Estimate the share of each model's draws that would count, under the usual proposal."""
        (count, size), owner = centre.shape, np.arange(len(centre)).repeat(_TRIAL)
        freedom = np.full(count, _TRIAL_FREEDOM)
        wider = _StudentProposal(columns, centre, _TRIAL_SCALE * root, freedom)
        points, logs = self._draw(wider, owner, rng)
        gaps = points.reshape(count, -1, size) - centre[:, None]
        squares = np.sum((gaps @ np.linalg.pinv(root).mT) ** 2, axis=2)
        usual = _log_student(squares, _FREEDOM, size)
        usual -= _log_student(squares / _TRIAL_SCALE**2, _TRIAL_FREEDOM, size)
        logs = logs.reshape(count, -1)
        sums = [special.logsumexp(part, axis=1) for part in (logs, 2 * logs - usual, usual)]
        return np.exp(2 * sums[0] - sums[1] - sums[2])

    def _draw(
        self, proposal: _StudentProposal, owner: Indices, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw a pair of points for each model in `owner`, with their log weights."""
        columns, centre, root, freedom = proposal
        size, own = centre.shape[1], freedom[owner]
        unit = rng.standard_normal((owner.size, size)) * np.sqrt(own / rng.chisquare(own))[:, None]
        scale = special.gammaln((freedom + size) / 2) - special.gammaln(freedom / 2)
        scale -= size / 2 * np.log(np.pi * freedom) + np.linalg.slogdet(root)[1]
        density = scale[owner] + _log_student(np.sum(unit**2, axis=1), own, size)
        gap = (root[owner] @ unit[..., None])[..., 0]
        points = np.stack([centre[owner] + gap, centre[owner] - gap], axis=1).reshape(-1, size)
        owner = owner.repeat(2)
        logs = self._log_likelihood(columns[owner], points)
        logs += self._log_prior(columns, owner, points)
        return points, np.where(np.isnan(logs), -np.inf, logs) - density.repeat(2)

    def _log_likelihood(self, columns: Indices, points: Floats) -> Floats:
        X, result = self.problem.observed.X, np.empty(len(points))
        used, place = np.unique(columns, return_inverse=True)
        held, place = np.vstack([np.ones(len(X)), X[:, used].T]), 1 + place.reshape(columns.shape)
        size = columns.shape[1]
        for some in spans(len(points), max(_CHUNK_ELEMENTS // len(X), 4)):
            coef = np.zeros((len(points[some]), len(held)))
            coef[:, 0] = points[some, 0]
            np.put_along_axis(coef, place[some], points[some, 1 : 1 + size], axis=1)
            log_dispersion = points[some, -1].clip(-40, 40) if self._dispersed else 0.0
            result[some] = self.problem.likelihood.value(coef @ held, log_dispersion)
        return result

    def _log_prior(self, columns: Indices, owner: Indices, points: Floats) -> Floats:
        problem, size = self.problem, columns.shape[1]
        coef, own = points[:, 1 : 1 + size], columns[owner]
        total = problem.dispersion_prior(points[:, -1]) if self._dispersed else 0.0
        if not problem.slab.covaries:
            return total + problem.slab.log_density(own, coef).sum(axis=1)
        precision, gap = problem.slab.precision_of(columns), coef - problem.slab.mean[own]
        squares = np.einsum("di,dij,dj->d", gap, precision[owner], gap)
        return total + (np.linalg.slogdet(precision / (2 * np.pi))[1][owner] - squares) / 2

    def _by_definition(
        self, fits: laplace.LaplaceFits, root: Floats, owner: Indices, rng: np.random.Generator
    ) -> ImportanceSample:
        """Weigh models by their maxima. The flat coefficients come first, and do not shrink."""
        sound, flat = fits.log_evidence > -np.inf, 1 + int(self.problem.slab.is_flat.sum())
        white = (np.where(sound[:, None], fits.coef, 0)[:, None] @ fits.lower)[:, 0]
        size, slopes = white.shape[1] - flat, np.arange(white.shape[1]) >= flat
        if (room := 8 * -(-size // 8)) not in self._walds:
            self._walds[room] = Wald.of(self.problem, room)
        volume = 2 * np.log(np.linalg.diagonal(fits.lower)[:, :flat]).sum(axis=1)
        found = self._walds[room].judge(white**2 @ slopes, np.full(len(white), 1.0 * size), volume)
        value = np.where(sound, fits.log_likelihood + found.score, -np.inf)

        kept = np.where(slopes, found.shrinkage[:, None], 1)
        mean, shrunk = (np.einsum("mij,mj->mi", root, white * part) for part in (kept, slopes))
        variance = np.einsum("mij,mj->mi", root**2, kept) + found.doubt[:, None] * shrunk**2
        own = Shrunk(*(part[owner] for part in found))
        drawn = np.where(own.doubt > 0, rng.beta(*own.beta()), own.shrinkage)
        kept = np.where(slopes, drawn[:, None], 1)
        white = kept * white[owner] + np.sqrt(kept) * rng.standard_normal(kept.shape)
        points, faults = (root[owner] @ white[..., None])[..., 0], (fits.singular, fits.unbounded)
        moments = np.array([mean, variance])
        if self._dispersed:  # each model's φ stays at its maximum
            points = np.column_stack([points, fits.log_dispersion[owner]])
            moments = np.dstack([moments, np.outer([1, 0], fits.log_dispersion)])
        draws = points, np.ones(owner.size), moments
        return ImportanceSample(value, np.zeros(len(value)), value, *faults, *draws)


def stream(seed: int, stage: int, first: int) -> np.random.Generator:
    """Return the variates of one batch of models, given the place of its `first`."""
    return np.random.default_rng([seed, 2**32 + 5, stage, first])


def doubt_weights(ratios: Floats) -> str | None:
    """Say why some importance weights, whose mean is 1, cannot be trusted, if they cannot."""
    if ratios.size < _LEAST_JUDGED:
        return None
    if (efficiency := 1 / max(float(np.mean(ratios**2)), 1)) < _LEAST_EFFICIENCY:
        return f"only {efficiency:.1%} of the importance draws count"
    (shape,) = pareto_smooth(np.log(np.maximum(ratios, 1e-300))[None])[1]
    if shape > _MOST_SHAPE and ratios.max() > _FAR:
        return f"the importance weights have a heavy tail (Pareto k {shape:.2f})"
    return None


def _averaged(pairs: Indices, rough: Floats, points: Floats, logs: Floats) -> ImportanceSample:
    """Average the weights of each model's pairs of draws, given their logs."""
    owner, none = np.repeat(np.arange(len(pairs)), pairs), np.zeros(len(pairs), bool)
    top = np.maximum.reduceat(logs.reshape(-1, 2).max(axis=1), np.cumsum(pairs) - pairs)
    weights = np.exp(logs.reshape(-1, 2) - np.maximum(top, -1e300)[owner, None])
    mean = np.bincount(owner, weights.mean(axis=1)) / pairs
    ratios = np.nan_to_num(weights / mean[owner, None])
    variance = np.bincount(owner, (ratios.mean(axis=1) - 1) ** 2) / pairs / np.maximum(pairs - 1, 1)
    return ImportanceSample(top + np.log(mean), variance, rough, none, none, points, ratios.ravel())


def _log_student(squares: Floats, freedom: Floats | float, size: int) -> Floats:
    """Return Student's log density, up to a constant, at points with these squared lengths."""
    return -(freedom + size) / 2 * np.log1p(squares / freedom)


def _matched(points: Floats, logs: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Return the centre and scale of weighted draws, held near the old scale if few count."""
    weights = special.softmax(np.minimum(logs, np.sort(logs)[-4]))
    centre, trust = weights @ points, 1 / (1 + 3 * len(root) * weights @ weights)
    spread = trust * 0.8 * ((points - centre).T * weights) @ (points - centre)
    spread += (1 - trust) * root @ root.T
    if not np.isfinite(spread).all():
        return points.mean(axis=0), root
    unit = np.sqrt(spread.diagonal())
    values, vectors = np.linalg.eigh(spread / np.outer(unit, unit))
    return centre, unit[:, None] * vectors * np.sqrt(np.maximum(values, 1e-15))
