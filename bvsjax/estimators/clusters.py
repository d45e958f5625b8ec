"""Summarise a posterior by a few models (Ruggieri and Lawrence 2012, §4.2.2 and §4.2.3)."""

import numpy as np

from bvsjax.estimators.findings import Findings
from bvsjax.numerics.arrays import Floats, Indices, Models

_STARTS, _MOST_ROUNDS = 16, 100
# Models this light in all cannot move a centre.
_NEGLIGIBLE = 1e-9
_CHUNK = 1024


def cluster(models: Models, weights: Floats, count: int) -> tuple[Models, Floats]:
    """Return each cluster's majority vote and weight, from the heaviest, by weighted k-means."""
    order = np.argsort(-weights, kind="stable")
    order = order[: 1 + np.searchsorted(np.cumsum(weights[order]), 1 - _NEGLIGIBLE)]
    models, weights = models[order], weights[order] / weights[order].sum()
    varying = models.any(axis=0) & ~models.all(axis=0)
    points, rng = models[:, varying].astype(float), np.random.default_rng(0)

    starts = [_scatter(points, weights, min(count, len(points)), rng) for _ in range(_STARTS)]
    if count == 2:
        # A good split is usually on one term, which random starts can miss.
        share = weights @ points
        for term in np.argsort(np.abs(share - 0.5), kind="stable")[:_STARTS]:
            starts.append(points[:, term].astype(np.intp))
    _, labels = max((_settle(points, weights, start) for start in starts), key=lambda run: run[0])
    centres, mass = _centres(points, weights, labels)
    order, centroids = np.argsort(-mass, kind="stable"), models[: len(mass)].copy()
    centroids[:, varying] = centres[order] > 0.5
    return centroids, mass[order]


def occams_window(findings: Findings, ratio: float, strict: bool) -> tuple[Models, Floats]:
    """Return the models within `ratio` of the best, and if `strict` with no better submodel."""
    count = _CHUNK
    while True:
        models, probability = findings.top(count, "rao_blackwell")
        inside = probability * ratio >= probability[0]
        if len(models) < count or not inside[-1]:
            break
        count *= 16
    models, probability = models[inside], probability[inside]
    if not strict:
        return models, probability
    # Whatever beats a model that is dropped also beats those that it would drop.
    kept, marks = np.zeros(0, np.intp), models[:, models.any(axis=0)].astype(np.float32)
    for start in range(0, len(models), _CHUNK):
        rows = np.arange(start, min(start + _CHUNK, len(models)))
        rivals = np.append(kept, rows)
        nested = (1 - marks[rows]) @ marks[rivals].T == 0
        beaten = np.any(nested & (probability[rivals] > probability[rows, None]), axis=1)
        kept = np.append(kept, rows[~beaten])
    return models[kept], probability[kept]


def _scatter(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Label the points by the k-means++ seeds of Arthur and Vassilvitskii (2007)."""
    labels, nearest = np.zeros(len(points), np.intp), np.full(len(points), points.shape[1] + 1.0)
    for label in range(count):
        seed = points[rng.choice(len(points), p=weights * nearest / (weights @ nearest))]
        distance = points @ (1 - 2 * seed) + seed.sum()
        labels[distance < nearest], nearest = label, np.minimum(distance, nearest)
    return labels


def _settle(points: Floats, weights: Floats, labels: Indices) -> tuple[float, Indices]:
    """Run Lloyd's iteration, and return the sum of squares that it explains and the labels."""
    explained = -np.inf
    for _ in range(_MOST_ROUNDS):
        centres, mass = _centres(points, weights, labels)
        squares = np.sum(centres**2, axis=1)
        before, explained = explained, float(mass @ squares)
        if explained - before < _NEGLIGIBLE:
            break
        labels = np.argmin(squares - 2 * points @ centres.T, axis=1)
    return explained, labels


def _centres(points: Floats, weights: Floats, labels: Indices) -> tuple[Floats, Floats]:
    members = (np.flatnonzero(np.bincount(labels))[:, None] == labels) * weights
    mass = members.sum(axis=1)
    return members @ points / mass[:, None], mass
