"""Cox's partial likelihood with Efron's ties, in a time linear in the rows, in NumPy or JAX.

Each stratum is held from its latest time to its earliest, so that a running total gives every
risk set. Arrays have the rows on their last axis.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from bvsjax.numerics.arrays import Floats, Indices, Marks, SameArray, exp, log, namespace, on_host

# The most that a log hazard may be below the greatest before its exponential is unsafe.
_WIDEST, _NOTHING = 600.0, -1e30


class Risk(NamedTuple):
    """Places in the running totals count from 1, and place 0 holds nothing."""

    members: tuple[Any, ...]  # for strata of like length, (strata, longest); padded with `rows`
    place: Any  # (rows,): the row's own
    before: Any  # for an event: of its risk set without the events that tie with it
    through: Any  # and of its risk set with them
    gone: Any  # the share of those that Efron takes to have left
    weight: Any  # their mean weight, or 0 for a censored row
    events: Any  # the row's own weight, or likewise 0

    @classmethod
    def of(cls, times: Floats, event: Marks, strata: Indices, weights: Floats) -> "Risk":
        """Arrange some rows into their risk sets."""
        count = len(times)
        order = np.lexsort((event, -times, strata))
        stratum = np.unique(strata[order], return_inverse=True)[1]
        lengths = np.bincount(stratum)
        starts, kinds = np.cumsum(lengths) - lengths, np.frexp(lengths - 1)[1]
        members, place, used = [], np.empty(count, np.intp), 1
        for kind in np.unique(kinds):
            own, steps = kinds == kind, np.arange(lengths[kinds == kind].max())
            real = steps < lengths[own, None]
            rows = np.where(real, order[np.minimum(starts[own, None] + steps, count - 1)], count)
            place[rows[real]], used = used + np.flatnonzero(real), used + rows.size
            members.append(rows)

        changes = np.diff([stratum, times[order], event[order]], prepend=-1).any(axis=0)
        tie, first, back = np.cumsum(changes) - 1, np.flatnonzero(changes), np.argsort(order)
        size, opening = np.bincount(tie), place[order][first]
        before = np.where(first == starts[stratum[first]], 0, opening - 1)
        gone = (np.arange(count) - first[tie]) / size[tie]
        mean = np.bincount(tie, weights[order]) / size
        parts = before[tie[back]], (opening + size - 1)[tie[back]], gone[back]
        return cls(tuple(members), place, *parts, event * mean[tie[back]], event * weights)

    def totals(self, values: Any, backward: bool = False) -> Any:
        """Sum some values over the stratum as far as each place, or from there to its end."""
        xp, step = namespace(values), -1 if backward else 1
        padded = xp.concatenate([values, nothing := xp.zeros_like(values[..., :1])], axis=-1)
        runs = (_at(padded, rows)[..., ::step] for rows in self.members)
        parts = (xp.cumsum(run, axis=-1)[..., ::step] for run in runs)
        return xp.concatenate([nothing, *(p.reshape(*p.shape[:-2], -1) for p in parts)], axis=-1)

    def at_risk(self, scores: SameArray) -> SameArray:
        """Return Efron's sum of some positive scores over each event's risk set."""
        xp, totals = namespace(scores), self.totals(scores)
        sums = self.gone * _at(totals, self.before) + (1 - self.gone) * _at(totals, self.through)
        return xp.maximum(sums, float(np.finfo(sums.dtype).tiny) ** 0.9)

    def log_likelihood(self, eta: Any, weights: Any, wide: bool = False) -> Any:
        """Sum the `parts`. In JAX, hazards whose ratios would underflow need the slower `wide`."""
        return self.parts(eta, weights, wide).sum(axis=-1)

    def parts(self, eta: Any, weights: Any, wide: bool = False) -> Any:
        """Return each row's part of the log likelihood."""
        shifted = eta - eta.max(axis=-1, keepdims=True)
        if wide and not on_host(eta):
            return self._parts_in_logs(eta, weights)
        parts = self.events * shifted - self.weight * log(self.at_risk(weights * exp(shifted)))
        if on_host(eta) and np.any(far := shifted.min(axis=-1) < -_WIDEST):
            parts[far] = self._parts_in_logs(eta[far], weights)
        return parts

    def _parts_in_logs(self, eta: Any, weights: Any) -> Any:
        xp = namespace(eta)
        accumulate = np.logaddexp.accumulate if on_host(eta) else lax.cumlogsumexp
        logs = xp.where(weights > 0, eta + log(xp.maximum(weights, 1e-30)), _NOTHING)
        padded = xp.concatenate([logs, none := xp.full_like(logs[..., :1], _NOTHING)], axis=-1)
        parts = (accumulate(_at(padded, rows), axis=padded.ndim) for rows in self.members)
        totals = xp.concatenate([none, *(p.reshape(*p.shape[:-2], -1) for p in parts)], axis=-1)
        before, through = _at(totals, self.before), _at(totals, self.through)
        ties = log(self.gone * exp(xp.minimum(before - through, 0)) + (1 - self.gone))
        return xp.where(self.weight > 0, self.events * eta - self.weight * (through + ties), 0)

    def expected(self, eta: Floats, weights: Floats) -> Floats:
        """Return in NumPy the weight of events that each row's time at risk should have given."""
        scores = weights * np.exp(eta - eta.max(axis=-1, keepdims=True))
        jumps, lost = self.weight / self.at_risk(scores), self.events > 0
        earlier, own = self.totals(jumps, backward=True), self.totals(jumps * self.gone)
        ties = _at(own, self.through) - _at(own, self.before)
        through = self.through.astype(np.intp)
        start = np.where(lost, through - np.bincount(through)[through] + 1, self.place)
        return scores * np.maximum(_at(earlier, start) - lost * ties, 0)

    def contrasts(self, scores: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Return each row's values less their mean over the later rows, and those rows' share.

        These are the steps of Welford's recursion, so they factorise the information.
        """
        whole = np.maximum(_at(self.totals(scores), self.place), 1e-280)
        mean = _at(self.totals(scores * values), self.place) / whole
        share = np.clip(1 - scores / whole, 0, 1)
        return (values - mean) / np.maximum(share, 1e-8), share * (share > 1e-8)

    def innovations(self, scores: Floats, slope: Floats) -> Floats:
        """Return what multiplies `contrasts` to give the product of any values with `slope`."""
        whole = np.maximum(_at(self.totals(scores), self.place), 1e-280)
        return slope - scores / whole * _at(self.totals(slope), self.place)


def _at(values: SameArray, places: np.ndarray | Array) -> SameArray:
    """Take the values at some places, which a `Problem` holds as floats."""
    return namespace(values).take(values, places.astype(np.int32), axis=-1, mode="clip")
