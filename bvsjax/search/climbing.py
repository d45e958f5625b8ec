"""Moves on a quadratic: uphill by single flips, down from the full model, and by whole sets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bvsjax.evidence.laplace import factors
from bvsjax.model.prior.space import ModelSpace
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.numerics.wide_terms import group_by_width
from bvsjax.search.quadratic import QuadraticScore, Swept

# A climb works on the model's terms and this many columns of the most promising others.
_POOL, _MOST_POOLS = 96, 8
_MOST_FLIPS, _MOST_UPDATED_VALUES = 400, 2**28
# What a step away from the sizes or models that the prior allows costs, so a climb can return.
_OUT_OF_BOUNDS = 1e5
_MOST_BATCHED = 16
_LEAST_GAIN = 1e-6
_SHARE_DROPPED = 0.3


class HostPrior:
    """The changes in a log prior from single flips."""

    def __init__(self, space: ModelSpace) -> None:
        self.space, self.required, self.free = space, space.required, space.free
        self.movable = ~self.required & ~space.barred()
        self.log_odds = np.where(self.movable, space.log_odds, 0)
        by_size = space.by_size()
        sizes, allowed = np.arange(-1, by_size.size + 1), np.flatnonzero(by_size > -np.inf)
        beyond = np.maximum(np.maximum(allowed[0] - sizes, sizes - allowed[-1]), 0)
        values = np.interp(sizes, allowed, by_size[allowed]) - _OUT_OF_BOUNDS * beyond
        self.growth = np.diff(values)  # at k, from size k − 1 to size k
        self._child, self._parent = np.array(space.needs, int).reshape(-1, 2).T

    def size(self, model: Models) -> int:
        return int(np.count_nonzero(model & self.free))

    def closed(self, model: Models) -> Models:
        """Return the model with its required and needed terms, and without any barred ones."""
        model = (model & self.movable) | self.required
        model[self._parent[model[self._child]]] = True
        return model

    def changes(self, model: Models, terms: Indices, custom: bool = True) -> Floats:
        """Return the change in the log prior from flipping each of `terms`."""
        size, blocked, odds = self.size(model), ~self.movable, self.log_odds[terms]
        change = np.where(model[terms], -odds - self.growth[size], odds + self.growth[size + 1])
        if self._child.size:
            blocked[self._child[~model[self._parent]]] = True
            blocked[self._parent[model[self._child]]] = True
        change[blocked[terms]] = -np.inf
        if custom and self.space.custom is not None:
            models = np.tile(model, (len(terms) + 1, 1))
            models[np.arange(len(terms)), terms] ^= True
            # The function need only be defined on admissible models.
            wanted = self.space.log_prior(models, custom=False) > -np.inf
            values = np.maximum(self.space.custom(models, wanted), -_OUT_OF_BOUNDS)
            change += values[:-1] - values[-1]
        return change


class Terms:
    """Some terms whose columns lie side by side, and the effect of flipping each."""

    def __init__(self, quadratic: QuadraticScore, terms: Indices) -> None:
        self.quadratic, self.terms, self.widths = quadratic, terms, quadratic.widths[terms]
        self.starts = np.cumsum(self.widths) - self.widths
        marked = np.zeros(quadratic.widths.size, bool)
        marked[terms] = True
        self.columns = quadratic.columns(marked)
        self._bonus = np.add.reduceat(quadratic.bonus[self.columns], self.starts)
        self.wide = group_by_width(self.widths)

    def gains(
        self, inside: Models, size: int, diagonal: Floats, cross: Floats, blocks: list[Floats]
    ) -> Floats:
        """Return each flip's gain, from a swept matrix's entries and its blocks on `wide`."""
        quadratic, sign = self.quadratic, np.where(inside, -1.0, 1.0)
        least = sign * diagonal[self.starts]
        pivot = np.maximum(least, 1e-300)
        explained, volume = cross[self.starts] ** 2 / np.maximum(pivot, 1e-100), np.log(pivot)
        for (which, index, real), block in zip(self.wide, blocks, strict=True):
            block = np.where(real[:, :, None] & real[:, None], sign[which, None, None] * block, 0)
            lower = _roots(block + np.eye(real.shape[1]) * ~real[:, None])
            pivots = np.diagonal(lower, axis1=1, axis2=2) ** 2
            explained[which] = np.sum(_whitened(lower, real * cross[index]) ** 2, axis=1)
            volume[which], least[which] = np.log(pivots).sum(axis=1), pivots.min(axis=1)
        remainders = np.append(cross[-1] - sign * explained, cross[-1])
        fits = quadratic.fit(remainders, np.append(size + sign * self.widths, size))
        if fits[-1] == -np.inf:  # from a model with too many columns, any way down will do
            fits = -_OUT_OF_BOUNDS * np.append(sign * self.widths, 0)
        gain = fits[:-1] - fits[-1] + sign * self._bonus - quadratic.ridged * volume / 2
        return np.where(least > np.where(inside, 1e-90, max(quadratic.least, 1e-90)), gain, -np.inf)


class Patch:
    """A swept matrix held whole on some terms, among which flips are cheap."""

    def __init__(self, swept: Swept, prior: HostPrior, terms: Indices) -> None:
        self.model, self.terms, self._size = swept.model.copy(), terms, swept.size
        self._prior, self._layout = prior, Terms(swept.quadratic, terms)
        index = np.append(self._layout.columns, swept.inside.size - 1)
        self._matrix = np.asfortranarray(swept.blocks(index[None])[0])
        self.most_flips = min(_MOST_FLIPS, _MOST_UPDATED_VALUES // self._matrix.size + 1)

    def gains(self) -> Floats:
        """Return the log posterior odds of flipping each of its terms."""
        matrix, layout = self._matrix, self._layout
        blocks = [matrix[index[:, :, None], index[:, None]] for _, index, _ in layout.wide]
        inside = self.model[self.terms]
        gains = layout.gains(inside, self._size, matrix.diagonal(), matrix[:, -1], blocks)
        return gains + self._prior.changes(self.model, self.terms)

    def flip(self, place: int) -> None:
        start, width = self._layout.starts[place], self._layout.widths[place]
        sign = -1 if self.model[self.terms[place]] else 1
        own = slice(start, start + width)
        rows = self._matrix[:, own].copy(order="F")
        pivots, rows[own] = sign * rows[own], -sign * np.eye(width)
        self._matrix[own] = self._matrix[:, own] = 0
        if width == 1:
            scale, row = -sign / pivots[0, 0], rows[:, 0]
            self._matrix = linalg.blas.dger(scale, row, row, a=self._matrix, overwrite_a=True)
        else:  # one pass over the matrix serves all of a factor's columns
            lower = _roots(pivots[None])[0]
            rows = linalg.blas.dtrsm(1.0, lower, rows, side=1, lower=True, trans_a=1)
            self._matrix = linalg.blas.dgemm(
                -sign, rows, rows, 1.0, self._matrix, trans_b=True, overwrite_c=True
            )
        self.model[self.terms[place]] ^= True
        self._size += sign * width


class Summit(NamedTuple):
    """A model that no single flip improves, or the furthest that a climb got."""

    swept: Swept
    gains: Floats  # (terms,): the log odds of each flip from there


class Climber:
    """The search's moves, all on one quadratic."""

    def __init__(self, quadratic: QuadraticScore, prior: HostPrior) -> None:
        self.quadratic, self._prior = quadratic, prior
        self._all = Terms(quadratic, np.arange(quadratic.widths.size))

    def at(self, model: Models) -> Summit | None:
        """Judge the flips from a model, less any dependent terms. Return None if singular."""
        quadratic = self.quadratic
        if (root := quadratic.root(quadratic.columns(model))) is None:
            model = self._prior.closed(quadratic.independent_part(model, self._prior.required))
            if (root := quadratic.root(quadratic.columns(model))) is None:
                return None
        swept = Swept(quadratic, model, root[0])
        return Summit(swept, self.gains(swept, swept.diagonal, swept.cross))

    def gains(self, swept: Swept, diagonal: Floats, cross: Floats) -> Floats:
        """Return every flip's gain by these swept entries, without a `Custom` prior's part."""
        blocks = [swept.blocks(index) for _, index, _ in self._all.wide]
        gains = self._all.gains(swept.model, swept.size, diagonal, cross, blocks)
        return gains + self._prior.changes(swept.model, self._all.terms, custom=False)

    def climb(self, model: Models) -> Summit | None:
        """Take the best flip for as long as it gains."""
        here = self.at(model)
        for _ in range(_MOST_POOLS):
            if here is None:
                break
            others = np.flatnonzero(~here.swept.model)
            others = others[np.argsort(-here.gains[others], kind="stable")]
            widths = self.quadratic.widths[others]
            pool = here.swept.model.copy()
            pool[others[np.cumsum(widths) - widths < _POOL]] = True
            patch = Patch(here.swept, self._prior, np.flatnonzero(pool))
            for _ in range(patch.most_flips):
                if (gains := patch.gains()).max() < _LEAST_GAIN:
                    break
                patch.flip(int(gains.argmax()))
            if np.array_equal(patch.model, here.swept.model):
                here.gains[patch.terms] = gains
                break
            if (there := self.at(patch.model)) is None:
                break
            if np.array_equal(there.swept.model, patch.model):
                there.gains[patch.terms] = gains
            here = there
            if here.gains.max() < _LEAST_GAIN or gains.max() >= _LEAST_GAIN:
                break
        return here

    def descend(self) -> Iterator[Models]:
        """Yield the full model, and then ever fewer of its strongest terms."""
        model = self._prior.closed(self._prior.movable)
        while (here := self.at(model)) is not None:
            yield (model := here.swept.model)
            removable = np.flatnonzero(model & (here.gains > -np.inf))
            if removable.size < 2:
                return
            order = np.argsort(-here.gains[removable], kind="stable")
            model = model.copy()
            model[removable[order[: max(int(_SHARE_DROPPED * order.size), 1)]]] = False

    def valley(self, start: Models, goal: Models) -> float:
        """Return how far the greedy path from one model to another sinks below the first."""
        if (here := self.at(start)) is None or np.any(here.swept.model != start):
            return np.inf
        patch = Patch(here.swept, self._prior, np.flatnonzero(start != goal))
        height = lowest = 0.0
        for _ in range(min(patch.terms.size, patch.most_flips)):
            left = patch.model[patch.terms] != goal[patch.terms]
            if (gains := np.where(left, patch.gains(), -np.inf)).max() == -np.inf:
                return np.inf
            patch.flip(int(gains.argmax()))
            lowest = min(lowest, height := height + gains.max())
        return -lowest

    def leaps(
        self, here: Summit, sets: Indices, blocks: Floats | None
    ) -> tuple[Floats, Floats, Indices]:
        """Flip the best first part of each set of columns, or else only add it.

        `sets` ends with the response, and `blocks` has the matrix on each. Returns the gains, how
        much of each the flips would not give one by one, and the columns, padded with −1.
        """
        swept, prior, quadratic = here.swept, self._prior, self.quadratic
        columns, matrix = sets[:, :-1].T, swept.blocks(sets, blocks).transpose(1, 2, 0)
        used = (columns >= 0) & prior.movable[quadratic.term_of_column[columns]]
        again = np.any(used & swept.inside[columns], axis=0)
        used = np.hstack([used, (used & ~swept.inside[columns])[:, again]])
        columns = np.hstack([columns, columns[:, again]])
        matrix = np.concatenate([matrix, matrix[..., again]], axis=2)
        terms = quadratic.term_of_column[columns]
        sign = np.where(swept.inside[columns], -1, 1) * used
        pivots, remainders = np.ones((2, *columns.shape))
        for step in range(len(columns)):
            pivot = sign[step] * matrix[0, 0]
            good = pivot > max(quadratic.least, 1e-90)
            sign[step] *= good
            pivots[step] = np.where(good, pivot, 1)
            multiples = sign[step] / pivots[step] * matrix[0, 1:]
            matrix = matrix[1:, 1:] - matrix[0, 1:, None] * multiples
            remainders[step] = matrix[-1, -1]
        net, size = np.cumsum(sign, axis=0), prior.size(swept.model)
        sizes = np.append(swept.size + net, swept.size) * 1.0
        fits = quadratic.fit(np.append(remainders, swept.cross[-1]), sizes)
        # Within the sizes that are allowed, as a climb will drop other terms to make room.
        growth = prior.growth[[size + 1, size]]
        growth = next(iter(growth[np.abs(growth) < _OUT_OF_BOUNDS / 2]), 0)
        each = sign * (quadratic.bonus[columns] + prior.log_odds[terms] + growth)
        gains = np.cumsum(each - quadratic.ridged * np.log(pivots) / 2, axis=0)
        gains += fits[:-1].reshape(gains.shape) - (fits[-1] if fits[-1] > -np.inf else np.inf)
        flips = np.cumsum(np.abs(sign), axis=0)
        # Single flips do swap one term for another.
        gains[(flips < 2) | ((flips == 2) & (net == 0) & (gains <= 0))] = -np.inf
        last = gains.argmax(axis=0)
        taken = (np.arange(len(columns))[:, None] <= last) & (sign != 0)
        alone = np.sum(np.maximum(here.gains[terms], -_OUT_OF_BOUNDS), axis=0, where=taken)
        return gains.max(axis=0), gains.max(axis=0) - alone, np.where(taken, columns, -1).T


def _whitened(lower: Floats, vectors: Floats) -> Floats:
    """Solve a stack of triangular systems: together if they are small, or else each in its turn."""
    if lower.shape[-1] <= _MOST_BATCHED:
        return np.asarray(np.linalg.solve(lower, vectors[..., None])[..., 0], float)
    systems = zip(lower, vectors, strict=True)
    return np.array([linalg.blas.dtrsv(root.T, vector, trans=1) for root, vector in systems])


def _roots(blocks: Floats) -> Floats:
    """Return Cholesky factors, which are all but 0 for a block that has none."""
    return np.nan_to_num(factors(blocks), copy=False, nan=1e-50)
