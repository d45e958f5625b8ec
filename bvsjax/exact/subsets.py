"""List and count the subsets of some items that are small enough and hold their own parents."""

import collections
import itertools
from collections.abc import Iterator

import numpy as np

from bvsjax.numerics.arrays import Frozen, Indices

_BATCH = 2**15
# Counting under heredity lists the sets of parents, and gives up after this much work.
_MOST_CHECKS = 2**27


class Subsets(Frozen):
    """Sets of at most `most` of the numbers below `count`."""

    count: int
    most: int
    needs: tuple[tuple[int, int], ...] = ()  # (item, an earlier item that it needs)

    def first(self, count: int) -> "Subsets":
        """Return the sets that hold only the first `count` items."""
        return Subsets(count, self.most, tuple(pair for pair in self.needs if pair[0] < count))

    def __iter__(self) -> Iterator[Indices]:
        """Yield every set once, as a sorted row, in batches whose sets have one size."""
        parents = self._parents()

        def extend(sets: Indices) -> Iterator[Indices]:
            yield sets
            if sets.shape[1] == self.most:
                return
            ends = np.cumsum(self.count - 1 - sets.max(axis=1, initial=-1))
            for start in range(0, ends[-1], _BATCH):
                place = np.arange(start, min(start + _BATCH, ends[-1]))
                owner = np.searchsorted(ends, place, side="right")
                # They are held by column, since NumPy is slow along short rows.
                longer = np.vstack([sets.T.take(owner, axis=1), place - ends[owner] + self.count]).T
                for parent in parents.T:
                    longer = longer[np.any(longer == parent[longer[:, -1:]], axis=1)]
                if len(longer):
                    yield from extend(longer)

        return extend(np.zeros((1, 0), np.intp))

    def total(self) -> tuple[int, bool]:
        """Return how many sets there are, and whether that is exact rather than a lower bound."""
        if not self.needs:
            return _within(self.count, self.most), True
        # Given the parents in a set, the childless items that they allow are free.
        items = np.unique([parent for _, parent in self.needs])
        place = {item: index for index, item in enumerate(items.tolist())}
        among = tuple((place[a], place[b]) for a, b in self.needs if a in place)
        children = np.unique([child for child, _ in self.needs if child not in place])
        parents = self._parents()[children]
        wanted = np.where(parents == children[:, None], len(items), np.searchsorted(items, parents))
        loose = self.count - len(items) - len(children)

        cases: collections.Counter[tuple[int, int]] = collections.Counter()
        checks = 0
        for batch in Subsets(len(items), self.most, among):
            room = self.most - batch.shape[1]
            for sets in np.array_split(batch, 1 + len(batch) * wanted.size // 2**22):
                held = np.zeros((len(items) + 1, len(sets)), bool)
                held[sets.T, np.arange(len(sets))] = held[-1] = True
                allowed = held[wanted].all(axis=1).sum(axis=0) if room else np.zeros(len(sets), int)
                for number, times in zip(*np.unique(allowed, return_counts=True), strict=True):
                    cases[loose + int(number), room] += int(times)
                checks += len(sets) * (wanted.size * bool(room) + 100)
            if checks > _MOST_CHECKS:
                break
        total = sum(times * _within(*case) for case, times in cases.items())
        return total, checks <= _MOST_CHECKS

    def _parents(self) -> Indices:
        """Return each item's parents, in a row padded with the item itself."""
        rows = [list(pairs) for _, pairs in itertools.groupby(sorted(self.needs), lambda n: n[0])]
        table = np.arange(self.count)[:, None].repeat(max(map(len, rows), default=0), axis=1)
        for pairs in rows:
            table[pairs[0][0], : len(pairs)] = [parent for _, parent in pairs]
        return table


def _within(count: int, most: int) -> int:
    """Return Σ C(count, k) for k up to `most`."""
    if most >= count:
        return 1 << count
    counts = itertools.accumulate(range(most), lambda c, k: c * (count - k) // (k + 1), initial=1)
    return sum(counts)
