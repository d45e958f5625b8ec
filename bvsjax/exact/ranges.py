"""Divide the small subsets of some items into ranges, which a device can list for itself.

Sets are ranked so that those with no item before j come first. A set's first item can then be read
from its rank and a table of counts, and so can each later one, from what is left of the rank.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bvsjax.numerics.arrays import Floats, Indices, Numeric, SameArray, log_total, namespace

MOST_SETS = 2**30  # in a range, so that ranks fit in 32 bits


class Range(NamedTuple):
    """The sets that begin with `chosen` and go on with an item from `start` up to `stop`.

    The item after the last stands for none.
    """

    chosen: tuple[int, ...]
    start: int
    stop: int


class Ranges:
    """The sets of at most `most` items, each item with its log odds."""

    def __init__(self, odds: Floats, most: int, longest: int) -> None:
        self._odds, self._most, self._longest = odds, most, min(longest, MOST_SETS)
        # These hold, by size and item, the number and log odds of the sets with no earlier item.
        self._number = np.zeros((most + 1, len(odds) + 2), np.int64)
        self._log_mass = np.full(self._number.shape, -np.inf)
        self._number[0, :-1], self._log_mass[0, :-1] = 1, 0
        for size in range(most):
            fewer = np.minimum(self._number[size, 1:-1], MOST_SETS + 1)
            self._number[size + 1, :-2] = np.cumsum(fewer[::-1])[::-1]
            masses = odds + self._log_mass[size, 1:-1]
            self._log_mass[size + 1, :-2] = np.logaddexp.accumulate(masses[::-1])[::-1]
        self._within = np.cumsum(self._number, axis=0)

    def __iter__(self) -> Iterator[Range]:
        """Yield ranges that hold every set once, starting with those of the first items."""
        count = len(self._odds)

        def divide(chosen: tuple[int, ...], start: int) -> Iterator[Range]:
            ends = np.append(0, np.cumsum(self._following(len(chosen))))
            while start <= count:
                stop = int(np.searchsorted(ends, ends[start] + self._longest, side="right")) - 1
                if stop > start:
                    yield Range(chosen, start, stop)
                else:
                    yield from divide((*chosen, start), start + 1)
                start = max(stop, start + 1)

        return divide((), 0)

    def by_size(self, span: Range) -> tuple[Indices, Floats]:
        """Return the number of a range's sets of each size, and the log of their summed odds."""
        number, log_mass = np.zeros(self._most + 1, np.int64), np.full(self._most + 1, -np.inf)
        size, items = len(span.chosen), np.arange(span.start, min(span.stop, len(self._odds)))
        if span.stop > len(self._odds):
            number[size], log_mass[size] = 1, 0
        if items.size and (room := self._most - size):
            number[size + 1 :] = self._number[:room, items + 1].sum(axis=1)
            masses = self._log_mass[:room, items + 1] + self._odds[items]
            log_mass[size + 1 :] = log_total(masses.T)
        return number, log_mass + self._odds[list(span.chosen)].sum()

    def table(self, span: Range) -> NDArray[np.int32]:
        """Count for `unrank`, by place and item, the ranks that have no earlier item there."""
        size, items = len(span.chosen), np.arange(len(self._odds) + 2)
        table = self._within[:0:-1].copy()
        table[:size] = np.where(items <= np.array(span.chosen)[:, None], MOST_SETS, 0)
        inside = (items[:-1] >= span.start) & (items[:-1] < span.stop)
        table[size : size + 1, :-1] = np.cumsum((self._following(size) * inside)[::-1])[::-1]
        return np.minimum(table, MOST_SETS).astype(np.int32)

    def _following(self, size: int) -> Indices:
        """Count the sets that go on from `size` items with each item, or with none."""
        if size == self._most:
            return np.append(np.zeros(len(self._odds), np.int64), 1)
        return np.append(np.minimum(self._within[self._most - size - 1, 1:-1], MOST_SETS + 1), 1)


def unrank(table: Numeric, ranks: SameArray) -> SameArray:
    """Return the items of the sets by (place, rank). The item after the last pads them."""
    xp, items = namespace(ranks), []
    options = {} if xp is np else {"method": "scan_unrolled"}
    for row in table:
        items.append(xp.searchsorted(-row, -ranks, **options) - 1)
        ranks = ranks - row[items[-1] + 1]
    return xp.stack(items) if items else xp.zeros((0, len(ranks)), np.int32)
