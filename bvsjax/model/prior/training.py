"""The training samples of an expected-posterior prior: a few rows of the design each."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import linalg

from bvsjax.errors import InputError, counted, listed
from bvsjax.model.prior.slabs import EvidenceKind, Slab
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Floats, Indices, Marks

_INSTEAD = "Normal() works on any design, as do GPrior(), ZellnerSiow() and HyperG()"
# A column depends on others, or a row does, when they explain all but this share of it.
_LEAST_COLUMN, _LEAST_ROW = 1e-10, 1e-9
_MOST_VALUES, _ATTEMPTS = 2**25, 8
Samples = int | tuple[tuple[int, ...], ...]  # how many to draw, or the rows of each


class Training(NamedTuple):
    """Samples, in units that give the data a weight of 1 and each column a mean square of 1."""

    rows: Any  # (samples, m, columns): centred within the sample, and times `roots`
    roots: Any  # (samples, m): of the rows' weights
    shift: Any  # (samples, columns): the sample's mean, less the data's
    positions: Any  # (samples, m): the rows' numbers in the data as given

    @property
    def num_samples(self) -> int:
        return self.roots.shape[0]

    @property
    def length(self) -> int:
        return self.roots.shape[1]


class ExpectedSlab(Slab):
    """The expected-posterior prior, whose training samples take the place of the precisions."""

    training: Training

    by_design: ClassVar[bool] = True

    def evidence(self, least_squares: bool) -> EvidenceKind:
        return "expected"


def training_of(slab: Slab) -> Training:
    """Return the training samples of a slab whose evidence is `"expected"`."""
    assert isinstance(slab, ExpectedSlab)
    return slab.training


def choose_training(
    asked: Samples,
    X: Floats,
    weights: Floats,
    data: Sufficient,
    labels: Sequence[str],
    positions: Indices,
    seed: int,
) -> Training:
    """Check or draw the samples. `positions` numbers X's rows as the user does."""
    spread = data.scale[:-1] / np.sqrt(weights.mean())
    rank = _Rank(X, data.mean[:-1], _whitening(data, labels) / spread[:, None])
    if isinstance(asked, int):
        rng = np.random.default_rng([seed, 2**32 + 1])
        chosen = np.sort(rank.draw(rng, asked), axis=1)
    else:
        chosen = _locate(np.array(asked), positions, rank)

    roots = np.sqrt(weights[chosen] / weights.sum())
    rows = (X[chosen] - data.mean[:-1]) / spread
    shift = np.einsum("km,kmp->kp", roots**2, rows) / np.sum(roots**2, axis=1, keepdims=True)
    return Training(roots[..., None] * (rows - shift[:, None]), roots, shift, positions[chosen])


def without_flat(training: Training, count: int) -> Training:
    """Shorten samples whose last `count` columns have a flat prior, keeping their evidence.

    That depends only on the Gram matrix of the other columns' residuals, and on its freedom.
    """
    samples, length, size = training.rows.shape
    flat_first = np.roll(training.rows, count, axis=2)
    root = np.asarray(np.linalg.qr(flat_first, mode="r"))[:, count:, count:]
    centred = linalg.helmert(length - count).T[:, : size - count]
    roots = np.linalg.norm(training.roots, axis=1, keepdims=True) / np.sqrt(length - count)
    shift = np.zeros((samples, size - count))
    return Training(centred @ root, roots.repeat(length - count, axis=1), shift, training.positions)


def check_size(asked: Samples, num_rows: int, num_columns: int) -> None:
    """Refuse samples that the data cannot supply, or that are too large to hold."""
    if num_rows < num_columns + 2:
        raise InputError(
            f"ExpectedPosterior needs training samples of p + 2 = {num_columns + 2:,} rows for "
            f"{counted(num_columns, 'column')}, but the data have {num_rows:,}. {_INSTEAD}."
        )
    count, length = (asked, num_columns + 2) if isinstance(asked, int) else np.shape(asked)
    if count * length * num_columns > _MOST_VALUES:
        raise InputError(
            f"{counted(count, 'training sample')} of {length:,} rows and {num_columns:,} columns "
            f"are too large. At most {_MOST_VALUES // (length * num_columns):,} would fit; "
            f"{_INSTEAD}."
        )


def _whitening(data: Sufficient, labels: Sequence[str]) -> Floats:
    """Return the matrix that makes the scaled columns orthonormal."""
    upper, failed = linalg.lapack.dpotrf(data.bordered[:-1, :-1] / data.num_rows)
    weak = np.flatnonzero(np.diagonal(upper)[: failed - 1 if failed else None] ** 2 < _LEAST_COLUMN)
    if failed or weak.size:
        label = labels[weak[0] if weak.size else failed - 1]
        raise InputError(
            f"No training sample has full rank, which ExpectedPosterior needs. {label} is a "
            f"linear combination of those before it: remove it, or change the prior. {_INSTEAD}."
        )
    return linalg.solve_triangular(upper, np.eye(len(upper)))


class _Rank:
    """Judges rows in orthonormal columns, where no direction is faint by an accident of scale."""

    def __init__(self, X: Floats, centre: Floats, whitening: Floats) -> None:
        self._X, self._centre, self._whitening = X, centre, whitening
        self.length = X.shape[1] + 2

    def is_full(self, samples: Indices) -> Marks:
        values = np.linalg.svd(self._unit(samples), compute_uv=False)
        return values[:, -1] ** 2 > _LEAST_ROW / self.length

    def draw(self, rng: np.random.Generator, count: int) -> Indices:
        """Draw samples. One that lacks full rank is drawn again, and in the end repaired."""
        samples, lacking = np.empty((count, self.length), np.intp), np.arange(count)
        for _ in range(_ATTEMPTS):
            for sample in lacking:
                samples[sample] = rng.choice(len(self._X), self.length, replace=False)
            if not (lacking := lacking[~self.is_full(samples[lacking])]).size:
                break
        for sample in lacking:
            samples[sample] = self._repair(rng, samples[sample])
        return samples

    def _repair(self, rng: np.random.Generator, first: Indices) -> Indices:
        """Go on through the other rows at random, keeping those that raise the rank."""
        total = len(self._X)
        order = np.append(first, rng.permutation(np.delete(np.arange(total), first)))
        unspanned, taken = np.eye(self.length - 1), np.zeros(total, bool)
        start, reach = 0, 1
        while unspanned.size and start < total:
            rest = self._unit(order[start : start + reach]) @ unspanned
            fresh = np.flatnonzero(np.sum(rest**2, axis=1) > _LEAST_ROW * self.length)
            if fresh.size:
                taken[start + fresh[0]], start, reach = True, start + fresh[0] + 1, 1
                unspanned = unspanned @ linalg.null_space(rest[fresh[:1]])
            else:
                start, reach = start + reach, min(4 * reach, 4096)
        if unspanned.size:
            raise InputError(f"No training sample of full rank was found. {_INSTEAD}.")
        taken[np.argmin(taken)] = True
        return order[taken]

    def _unit(self, rows: Indices) -> Floats:
        design = np.insert((self._X[rows] - self._centre) @ self._whitening, 0, 1, axis=-1)
        return design / np.linalg.norm(design, axis=-1, keepdims=True)


def _locate(asked: Indices, positions: Indices, rank: _Rank) -> Indices:
    if asked.shape[1] < rank.length:
        raise InputError(
            f"Each training sample needs at least p + 2 = {rank.length} rows, but those given "
            f"have {asked.shape[1]}. Give more, or change the prior: {_INSTEAD}."
        )
    if not (usable := np.isin(asked, positions)).all():
        raise InputError(
            f"training_samples names the rows {listed(np.unique(asked[~usable]).tolist())}, which "
            "the data lack or which were dropped. Rows are counted from 0."
        )
    chosen = np.searchsorted(positions, asked)
    for number in np.flatnonzero(~rank.is_full(chosen)):
        raise InputError(
            f"Training sample {number} (rows {listed(asked[number].tolist())}) does not have full "
            "rank. Give other rows, or a number of samples, which are then drawn at full rank. "
            f"{_INSTEAD}."
        )
    return chosen
