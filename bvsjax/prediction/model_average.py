"""Coefficients and predictions under a weighted list of models, for the conjugate priors."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import special

from bvsjax.evidence.conjugate import Conjugate, Fits
from bvsjax.numerics.arrays import Floats, Frozen, Indices, Models, spans
from bvsjax.numerics.elimination import substitute
from bvsjax.prediction.draws import Draws

_CHUNK_ELEMENTS = 2**20
# Lighter pairs of a model and a value of g are merged into pairs of this weight.
_LEAST_WEIGHT = 2.0**-17


class ModelMixture(Frozen):
    """Models with weights that sum to 1. Results are in the data's units."""

    conjugate: Conjugate
    models: Models
    weights: Floats

    @functools.cached_property
    def coef_mean(self) -> Floats:
        conjugate, among = self.conjugate, _columns_used(self.conjugate, self.models)
        z, mean = np.zeros((among.size + 1, 1)), np.zeros(conjugate.problem.num_columns)
        for rows, fits in conjugate.fit_models(self.models):
            last = self.weights[rows] * conjugate.judge(fits).shrinkage
            z[:, 0] += _spread_out(among, fits, last, np.zeros(fits.columns.shape)).sum(axis=1)
        mean[among] = conjugate.to_coef(z, among)[:, 0]
        return mean * conjugate.coef_unit

    def log_density(self, centred: Floats, y: Floats, share: Floats) -> Floats:
        """Score centred responses at centred rows, where `share`·σ² is the variance given β."""
        conjugate, total = self.conjugate, np.full(len(y), -np.inf)
        onto, shared = conjugate.project(centred * conjugate.coef_unit / conjugate.noise_unit)
        y = y / conjugate.noise_unit
        for fits, complement, weight in self._components():
            shrinkage, (rate, freedom) = 1 - complement, _noise(conjugate, fits, complement)
            for rows in spans(len(y), _CHUNK_ELEMENTS // (fits.columns.size + len(weight))):
                fitted, leverage = fitted_values(fits, onto[rows], shared[rows])
                width = rate * (share[rows, None] + shrinkage * leverage)
                gap = y[rows, None] - shrinkage * fitted
                logs = np.log(weight) + log_student(gap, width, freedom)
                total[rows] = np.logaddexp(total[rows], special.logsumexp(logs, axis=1))
        return total - np.log(conjugate.noise_unit)

    def _components(self) -> Iterator[tuple[Fits, Floats, Floats]]:
        """Yield batches of Student t components, each with its 1 − s and its weight."""
        used = self.weights > 0
        for rows, fits in self.conjugate.fit_models(self.models[used]):
            weights = self.weights[used][rows]
            if self.conjugate.evidence.splines is None:
                yield fits, np.full(len(rows), self.conjugate.evidence.complement), weights
                continue
            complements, shares = _posterior_of_g(self.conjugate, fits)
            joint = (shares * weights[:, None]).ravel()
            # Systematic resampling of the light ones keeps their total, and their spread.
            light = np.where(joint < _LEAST_WEIGHT, joint, 0)
            count = int(np.ceil(light.sum() / _LEAST_WEIGHT))
            marks = (np.arange(count) + 0.5) * (unit := light.sum() / max(count, 1))
            heavy = np.flatnonzero(joint >= _LEAST_WEIGHT)
            kept = np.append(heavy, np.searchsorted(np.cumsum(light), marks))
            model, node = np.divmod(kept, shares.shape[1])
            weights = np.append(joint[heavy], [unit] * count)
            yield fits.take(model), complements[model, node], weights


def fitted_values(fits: Fits, onto: Floats, shared: Floats) -> tuple[Floats, Floats]:
    """Return by (row, model) the unshrunk fit, and its variance over sσ², at projected rows."""
    index = np.vstack([fits.columns, np.full(len(fits.score), -1)])
    rest = np.moveaxis(onto.take(index, axis=1), 1, 0)
    leverage = np.broadcast_to(shared[:, None], rest.shape[1:])
    for pivot in fits.pivots:
        leverage = leverage + rest[0] ** 2 * pivot.inverse
        rest = rest[1:] - pivot.multipliers[:, None] * rest[0]
    return rest[0], leverage


def log_student(gap: Floats, width: Floats, freedom: Floats | float) -> Floats:
    """Return the log density of Student's t, whose `width` is its freedom times its scale²."""
    logs = np.log(width) + (freedom + 1) * np.log1p(gap**2 / width)
    return -logs / 2 - special.betaln(freedom / 2, 0.5)


def draw_given(
    conjugate: Conjugate, models: Models, which: Indices, seed: int, scores: Floats | None = None
) -> Draws:
    """Draw the coefficients and σ given each of `models[which]`.

    `scores` is filled in with the models' log Bayes factors, which cost little more.
    """
    rng, evidence = np.random.default_rng([seed, 2**32]), conjugate.evidence
    among = _columns_used(conjugate, models)
    coef, sigma = np.empty((len(which), among.size)), np.empty(len(which))
    for rows, fits in conjugate.fit_models(models):
        if scores is not None:
            scores[rows] = fits.score + conjugate.judge(fits).score
        place = np.full(len(models), -1)
        place[rows] = np.arange(len(rows))
        draws = np.flatnonzero(place[which] >= 0)
        model, complement = place[which[draws]], np.full(len(draws), evidence.complement)
        if evidence.splines is not None:
            complements, shares = _posterior_of_g(conjugate, fits)
            # Each model's distribution spans one unit of a single running sum.
            node = np.searchsorted(np.cumsum(shares), model + rng.random(len(draws)))
            length = shares.shape[1]
            complement = complements[model, np.clip(node - model * length, 0, length - 1)]
        fits = fits.take(model)
        rate, freedom = _noise(conjugate, fits, complement)
        sigma[draws] = np.sqrt(rate / rng.chisquare(freedom))
        deviation = sigma[draws] * np.sqrt(1 - complement)
        noise = deviation * rng.standard_normal(fits.columns.shape)
        drawn = conjugate.to_coef(_spread_out(among, fits, 1 - complement, noise), among)
        base = np.searchsorted(among, conjugate.base.columns)
        drawn[base] += deviation * conjugate.base.noise(rng, len(draws))
        coef[draws] = drawn.T
    coef *= conjugate.coef_unit[among]
    coef += 0.0  # which turns the −0 of an excluded column into 0
    return Draws(models[which], coef, sigma * conjugate.noise_unit, among)


def estimates(conjugate: Conjugate, fits: Fits) -> Floats:
    """Return the unshrunk coefficients of the used columns by model, in the reduced units."""
    among = np.union1d(conjugate.base.columns, fits.columns[fits.columns >= 0])
    ones, zeros = np.ones(len(fits.score)), np.zeros(fits.columns.shape)
    return conjugate.to_coef(_spread_out(among, fits, ones, zeros), among)


def _columns_used(conjugate: Conjugate, models: Models) -> Indices:
    used = np.flatnonzero(conjugate.problem.to_columns(models.any(axis=0)))
    return np.union1d(conjugate.base.columns, used)


def _spread_out(among: Indices, fits: Fits, last: Floats, noise: Floats) -> Floats:
    """Return z by (column of `among`, model), with zeros for the columns that a model lacks."""
    z, values = np.zeros((among.size + 1, len(last))), substitute(fits.pivots, last[None], noise)
    places = np.where(fits.columns < 0, -1, np.searchsorted(among, fits.columns))
    z[places, np.arange(len(last))], z[-1] = values[:-1], last
    return z


def _noise(conjugate: Conjugate, fits: Fits, complement: Floats) -> tuple[Floats, Floats]:
    """Return the r and f for which σ² is r / χ²(f)."""
    evidence = conjugate.evidence
    rate = complement + (1 - complement) * np.maximum(fits.remainder, np.finfo(float).eps)
    spent = evidence.spent * np.minimum(fits.size, evidence.most_columns)
    return rate, evidence.freedom + 2 - spent


def _posterior_of_g(conjugate: Conjugate, fits: Fits) -> tuple[Floats, Floats]:
    """Return values of 1 − s and their probabilities, each by (model, value)."""
    evidence, remainder = conjugate.evidence, np.clip(fits.remainder, np.finfo(float).eps, 1)
    assert evidence.splines is not None
    sizes, parts = np.minimum(fits.size, evidence.most_columns), []
    for size in np.unique(sizes):
        own = remainder[sizes == size]
        rest, mass = evidence.splines.support(own, int(size), int(sizes.max()))
        logs = mass + size / 2 * np.log(rest) - evidence.power * np.log(rest + (1 - rest) * own)
        parts.append((sizes == size, rest.T, special.softmax(logs, axis=0).T))
    shape = len(sizes), max(part[2].shape[1] for part in parts)
    complements, shares = np.ones(shape), np.zeros(shape)
    for models, rest, share in parts:
        complements[models, : share.shape[1]], shares[models, : share.shape[1]] = rest, share
    return complements, shares
