"""Whether z-scores and a matrix of correlations can come from the same sample (Zou et al. 2022).

Without any effect the scores are N(0, R). So they are fitted by N(0, (1 − s)R + sI), and each is
then compared with what the others predict. A long region is judged in overlapping windows.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bvsjax.errors import InputError, listed
from bvsjax.numerics.arrays import Floats, Marks

_WHOLE, _CORE, _MARGIN = 2000, 700, 150
_SHARES = np.geomspace(1e-8, 1, 400)
# Twice the log likelihood that a share must gain, and the share that rounding in files explains.
_SIGNIFICANT, _ROUNDING = 10.0, 1e-5
_DISORDER, _MOST_NEGATIVE, _SUSPECT = 0.5, 0.1, 2.0
_MOST_FLIPS, _SURE = 20, 10.0


class Linkage(NamedTuple):
    expected: Floats
    residual: Floats
    log_ratio: Floats
    suspect: Marks
    mismatch: float  # s, or 0 if chance or rounding explains it
    shrinkage: float  # what the matrix needs, to be safe to fit
    possible: bool  # whether some rows could have given these very statistics
    notes: list[str]  # the last of them about any mismatch
    indefinite: bool


class _Span(NamedTuple):
    span: slice
    core: slice  # within that
    values: Floats
    vectors: Floats
    seen: Floats  # the scores on the eigenvectors


def compare(z: Floats, ld: Floats, n: float, names: Sequence[str]) -> Linkage:
    """Compare `ld` with `z`, √(n − 1) times each variant's correlation with the trait."""
    windows = list(_windows(z, ld))
    lowest = min(window.values[0] / window.values[-1] for window in windows)
    fits = np.sum([_fit(window, _SHARES) for window in windows], axis=0)
    share, rounding = _SHARES[np.argmax(fits)], _ROUNDING * max(1, np.max(z**2) / 100)
    wrong = share > rounding and 2 * (fits.max() - fits[rounding >= _SHARES].max()) > _SIGNIFICANT
    notes = _squared(z, ld, windows, bool(wrong))
    if lowest < -_MOST_NEGATIVE:
        raise InputError(
            "ld is far from any matrix of correlations, as it has large negative eigenvalues. It "
            "may mix samples or allele codings, or have had its small entries set to 0."
        )

    allowed = share if wrong else min(share, rounding)
    parts = [_predict(window, z[window.span], allowed) for window in windows]
    expected, deviation = np.concatenate(parts, axis=1)
    residual = (z - expected) / deviation
    log_ratio = _flipped(residual, (z + expected) / deviation)
    if wrong:
        gains = np.concatenate([_gains(window, z[window.span]) for window in windows])
        log_ratio = np.where((log_ratio > _SUSPECT) | (gains == 0), log_ratio, gains)
    suspect = (log_ratio > _SUSPECT) & (np.abs(z) > _SUSPECT)
    negative = max(-min(window.values[0] for window in windows), 0)
    indefinite = negative / (1 + negative) * (negative > 10 * _ROUNDING)
    if suspect.any():
        notes.append(
            f"The z-scores of {listed(itertools.compress(names, suspect))} have the opposite sign "
            "to what ld predicts. Their alleles may be flipped, which makes false signals: see "
            "check_ld."
        )
    if wrong:
        cause = "It may be from a small or unlike reference panel, or alleles may be flipped"
        if share > _DISORDER:
            cause = "Its variants may be in another order, or many alleles may be flipped"
        notes.append(
            f"ld does not match the z-scores, so it was shrunk towards the identity by s = "
            f"{share:.2g}. {cause}. Signals after the strongest, and probabilities near 1, may be "
            "false."
        )
    elif indefinite:
        notes.append(f"ld is slightly indefinite, so it was shrunk by s = {indefinite:.2g}.")
    explained = max(np.sum(w.seen**2 / np.maximum(w.values, rounding)) for w in windows) / (n - 1)
    possible = not (wrong or indefinite) and bool(explained < 1 + 1e-3)
    by_variant, mismatch = (expected, residual, log_ratio, suspect), share * wrong
    shrinkage = max(mismatch, indefinite)
    return Linkage(*by_variant, mismatch, shrinkage, possible, notes, bool(indefinite))


def _windows(z: Floats, ld: Floats) -> Iterator[_Span]:
    edges = np.linspace(0, z.size, 2 if z.size <= _WHOLE else 1 + -(-z.size // _CORE)).astype(int)
    for start, stop in itertools.pairwise(edges):
        span = slice(max(start - _MARGIN, 0), stop + _MARGIN)
        values, vectors = linalg.eigh(ld[span, span], driver="evd")
        core = slice(start - span.start, stop - span.start)
        yield _Span(span, core, values, vectors, z[span] @ vectors)


def _variances(window: _Span, share: Floats | float) -> Floats:
    return (1 - share) * np.maximum(window.values, 0) + share


def _fit(window: _Span, shares: Floats) -> Floats:
    variances = _variances(window, shares[:, None])
    return -np.sum(np.log(variances) + window.seen**2 / variances, axis=1) / 2


def _predict(window: _Span, z: Floats, share: float) -> Floats:
    """Return the mean and deviation of each score in the core, given the window's others."""
    precision, vectors = 1 / _variances(window, share), window.vectors[window.core]
    own = vectors**2 @ precision
    return np.array([z[window.core] - vectors @ (precision * window.seen) / own, own**-0.5])


def _flipped(residual: Floats, opposite: Floats) -> Floats:
    """Return the log odds of the other sign, under a normal mixture fitted to the residuals."""
    scales = np.geomspace(0.8, max(2 * np.abs(residual).max(), 2), 48)

    def logs(values: Floats) -> Floats:
        return -((values[:, None] / scales) ** 2) / 2 - np.log(scales)

    densities = special.softmax(logs(residual), axis=1)
    weights = np.full(scales.size, 1 / scales.size)
    for _ in range(200):
        weights *= (1 / (densities @ weights)) @ densities / len(residual)
    first, second = (special.logsumexp(logs(v), 1, weights + 1e-15) for v in (opposite, residual))
    return first - second


def _gains(window: _Span, z: Floats) -> Floats:
    """Return the log likelihood that each of the best flips gains in turn, with s refitted.

    A flip in a strong signal can raise s so far that it hides itself from the residuals.
    """
    variances, gains = _variances(window, _SHARES[::8, None]), np.zeros(z.size)
    own, seen = (1 / variances) @ window.vectors.T**2, window.seen
    for _ in range(_MOST_FLIPS):
        fits = -np.sum(np.log(variances) + seen**2 / variances, axis=1, keepdims=True) / 2
        flipped = np.max(fits + 2 * z * ((seen / variances) @ window.vectors.T - z * own), axis=0)
        flipped[(gains > 0) | (np.abs(z) < _SUSPECT)] = -np.inf
        if (gain := flipped[best := np.argmax(flipped)] - fits.max()) < _SURE:
            break
        gains[best], seen = gain, seen - 2 * z[best] * window.vectors[best]
    return gains[window.core]


def _squared(z: Floats, ld: Floats, windows: list[_Span], wrong: bool) -> list[str]:
    """Refuse or warn of a matrix that looks like r². True correlations can all be positive."""
    if z.size < 3 or ld.min() < 0:
        return []
    window = max(windows, key=lambda window: np.abs(z[window.span]).max())
    z, m = z[window.span], np.minimum(ld[window.span, window.span], 0.999)
    gaps = (z[:, None] - m * z) ** 2 / (1 - m**2) - (z[:, None] + np.sqrt(m) * z) ** 2 / (1 - m)
    opposed = np.triu((gaps > 25) & (m > 0.2), 1)
    many = min(opposed.any(axis=0).sum(), opposed.any(axis=1).sum()) > 2
    clear = window.values > 1e-6
    chance = special.chdtr(clear.sum(), np.sum(window.seen[clear] ** 2 / window.values[clear]))
    noisy = np.unique(m[(m > 1e-9) & (m < 0.01)]).size > max(2 * z.size, m.size / 40)
    if many or (noisy and (wrong or chance < 0.05 or opposed.any())):
        raise InputError(
            "ld has no negative entry, and does not fit the z-scores: it looks like r² (r squared) "
            "or |r|. Give signed correlations, as from PLINK's --r rather than --r2."
        )
    return [
        "ld has no negative entry, and the z-scores are more alike than it allows. Check that it "
        "holds r, and not r² (r squared)."
    ] * bool(chance < 1e-4 and z.size > 10)
