"""Order the terms, divide them into head and tail, and say what the enumeration will cost."""

import math

import numpy as np

from bvsjax.evidence.conjugate import Conjugate
from bvsjax.exact.subsets import Subsets
from bvsjax.exact.tree import values_a_head
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Frozen, Indices, Models

# A subtree should fit in the cache, and each of its columns takes a fifth of a second to compile.
MOST_VALUES, _MOST_COLUMNS = 2**18, 24
_TAIL_LENGTHS = (0, 3, 6, 10, 14)
# These are seconds on one CPU core, fitted to timings and good to a factor of two.
_HEAD, _HEAD_ENTRY, _HEAD_UPDATE = 200e-9, 20e-9, 4e-9
_HOST_VALUE, _DEVICE_VALUE, _COMPILE = 20e-9, 1.8e-9, 3.0
# The costs above decide the blocks, which checkpoints depend on. NumPy is quicker by this factor.
_HOST_SPEEDUP = 3.5
_TRACED_PRIOR, _LOOPED_PRIOR = 50e-9, 5e-6
_MOST_RANKED = 64
_COPIED_LEAF, _MOST_COPIED = 15e-9, 10


class TermSplit(Frozen):
    """A division of the terms into head and tail, with what its enumeration would cost."""

    head: Indices  # terms
    tail: Indices
    heads: Subsets  # of positions in `head`
    num_heads: int
    num_models: int
    counted: bool  # whether those are the numbers, rather than lower bounds
    compiled: bool  # whether its blocks are laid out for a compiled program
    seconds: float  # for one CPU core
    payoff: float  # the time that compiling would save if nothing were skipped, over what it takes

    @property
    def terms(self) -> Indices:
        return np.concatenate([self.head, self.tail])


def choose_split(
    problem: Problem,
    without: Models | bool = False,
    rank: Indices | None = None,
    repeats: int = 1,
    copies: int = 1,
) -> TermSplit:
    """Choose the quickest split of the models that lack the terms in `without`.

    `rank` orders the terms from the strongest. `repeats` like enumerations share one compilation.
    Each head may be the root of several `copies` of its subtree.
    """
    space, widths = problem.space, np.array(problem.widths)
    order, models = admissible(problem, without, rank)
    num_models, counted = models.total()

    def option(length: int) -> TermSplit:
        head, tail = np.split(order, [len(order) - length])
        heads = models.first(len(head))
        num_heads = heads.total()[0] if length and num_models < 1e20 else num_models
        size = min(models.most, len(head) / 2) * widths[head].sum() / max(len(head), 1)
        low = widths[tail].sum() + 1
        shared = _HEAD + _HEAD_ENTRY * (low + size) ** 2
        shared += _HEAD_UPDATE * ((low + size) ** 3 - low**3) / 3
        if copies > 1:
            shared += 2**length * _COPIED_LEAF
        elif space.custom is not None:
            shared += 2**length * (_TRACED_PRIOR if space.custom.traceable else _LOOPED_PRIOR)
        values, times = values_a_head(tuple(widths[tail])), float(min(num_heads, 10**200)) * copies
        host = times * (shared + values * _HOST_VALUE)
        device = times * (shared + values * _DEVICE_VALUE) + _COMPILE / repeats
        saved = times * values * (_HOST_VALUE / _HOST_SPEEDUP - _DEVICE_VALUE)
        costs = device < host, min(host, device), saved * repeats / _COMPILE
        return TermSplit(head, tail, heads, num_heads, num_models, counted, *costs)

    longest = 0
    while longest < len(order) and _fits(widths[order[-longest - 1 :]]):
        longest += 1
    if copies > 1:
        longest = min(longest, _MOST_COPIED, max(len(order) - 2, 0))  # leave blocks for each core
    lengths = sorted({min(length, longest) for length in _TAIL_LENGTHS})
    return min(map(option, lengths), key=lambda split: split.seconds)


def admissible(
    problem: Problem, without: Models | bool = False, rank: Indices | None = None
) -> tuple[Indices, Subsets]:
    """Return the terms that may be in or out, and the sets of them that the prior could allow."""
    space, widths = problem.space, np.array(problem.widths)
    depth = np.bincount([child for child, _ in space.needs], minlength=widths.size)
    # Parents must come first. Wide terms cost least near the root, and so do strong ones,
    # because a subtree that lacks one can be skipped whole.
    order = np.lexsort((np.arange(widths.size) if rank is None else rank, -widths, depth))
    required = space.required
    order = order[~(required | space.barred(without))[order]]
    place = {term: index for index, term in enumerate(order.tolist())}
    needs = tuple((place[a], place[b]) for a, b in space.needs if a in place and b in place)
    most = np.flatnonzero(space.by_size() > -np.inf)[-1] - np.sum(required & space.free)
    return order, Subsets(len(order), int(most), needs)


def rank_terms(conjugate: Conjugate, among: Indices) -> Indices:
    """Return each term's place in a forward selection from `among`. Those not reached are last."""
    problem, matrix = conjugate.problem, conjugate.matrix.whole
    columns = conjugate.columns_of(among[None])[:, 0]
    pivots, cross = matrix[columns, columns] + conjugate.ridge[columns], matrix[-1, columns]
    least, rows = 1e-9 * pivots, np.zeros((0, len(columns)))
    rank = np.full(problem.num_terms, _MOST_RANKED)
    for step in range(min(_MOST_RANKED, len(columns))):
        usable = np.flatnonzero(pivots > np.maximum(least, 0))
        if not usable.size:
            break
        best = usable[np.argmax(cross[usable] ** 2 / pivots[usable])]
        root = math.sqrt(pivots[best])
        row = (matrix[columns[best], columns] - rows[:, best] @ rows) / root
        pivots, cross = pivots - row**2, cross - row * cross[best] / root
        rows = np.vstack([rows, row])
        pivots[best], term = 0, problem.term_of_column[columns[best]]
        rank[term] = min(rank[term], step)
    return rank


def _fits(widths: Indices) -> bool:
    return widths.sum() <= _MOST_COLUMNS and values_a_head(tuple(widths)) <= MOST_VALUES
