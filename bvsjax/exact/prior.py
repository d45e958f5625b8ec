"""The model prior over a subtree, worked out for a few kinds of leaf rather than for each."""

import numpy as np

from bvsjax.model.prior.space import ModelSpace, every_model
from bvsjax.numerics.arrays import Floats, Indices, Models


class SubtreePrior:
    """Leaves are of one kind if they have one size and need the same terms of their head.

    Attributes:
        leaves: Which of the tail's terms each leaf holds.
        kind: Each leaf's kind.
        odds: Each term's log odds. The tail's are left for the tree to add.
        log_mass, number: For each kind, the log of its leaves' summed odds, and their number.
    """

    def __init__(self, space: ModelSpace, tail: Indices) -> None:
        self._space, self._tail, self._required = space, tail, space.required
        self.leaves: Models = every_model(len(tail))
        self.odds = np.where(space.free, space.log_odds, 0)

        holds = dict(zip(tail.tolist(), self.leaves.T, strict=True))
        needed: dict[int, Models] = {}
        broken = np.zeros(len(self.leaves), bool)
        for child, parent in space.needs:
            if child in holds and parent in holds:
                broken |= holds[child] & ~holds[parent]
            elif child in holds and not self._required[parent]:
                needed[parent] = needed.get(parent, False) | holds[child]

        size = self.leaves.sum(axis=1)
        kind = size if space.custom is None else np.arange(len(size))
        for mark in (broken, *needed.values()):
            _, first, kind = np.unique(2 * kind + mark, return_index=True, return_inverse=True)
        self.kind = kind.astype(np.int32)
        self._size, self._broken = size[first], broken[first]
        self._needed = {parent: mark[first] for parent, mark in needed.items()}

        odds = self.leaves @ self.odds[tail]
        self.log_mass, self.number = np.full(len(first), -np.inf), np.bincount(kind)
        np.logaddexp.at(self.log_mass, kind, odds)
        self._by_size = space.by_size()[np.sum(self._required & space.free) :]
        self._by_size += self.odds[self._required].sum()

    def by_kind(self, head_size: int) -> Floats:
        """Return each kind's log prior, but for the odds and what it needs of its head."""
        return np.where(self._broken, -np.inf, self._by_size[self._size + head_size])

    def table(self, heads: Indices) -> Floats:
        """Return the log prior by (kind, head), for heads given as rows of terms."""
        table = self.by_kind(heads.shape[1])[:, None] + self.odds[heads].sum(axis=1)
        for parent, needs in self._needed.items():
            table[np.ix_(needs, np.all(heads != parent, axis=1))] = -np.inf
        if self._space.custom is not None:
            models = self.models(heads, np.zeros(len(heads), int))[None].repeat(len(table), axis=0)
            models[:, :, self._tail] = self.leaves[:, None]
            extra = self._space.custom(models.reshape(table.size, -1), table.ravel() > -np.inf)
            table += extra.reshape(table.shape)
        return table

    def models(self, heads: Indices, leaves: Indices) -> Models:
        """Return the whole model for each pair of a head, which −1 may pad, and a leaf."""
        models = np.append(self._required, False)[None].repeat(len(heads), axis=0)
        models[np.arange(len(heads))[:, None], heads] = True
        models[:, self._tail] = self.leaves[leaves]
        return models[:, :-1]
