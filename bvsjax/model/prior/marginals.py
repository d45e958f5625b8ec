"""The prior probability of each term and of each size, under every restriction on models."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.errors import InputError
from bvsjax.model.prior.space import ModelSpace, every_model
from bvsjax.numerics.arrays import Floats, Models

_MOST_LISTED_TERMS, _MOST_MARKS, _MOST_TABULATED = 16, 2**23, 2**25
_SAMPLED_MODELS, _LEAST_EFFECTIVE = 2**16, 1000


class Marginals(NamedTuple):
    """The prior probabilities of terms and of sizes. Either is None if it would cost too much."""

    inclusion: Floats | None
    sizes: Floats | None  # counting the terms that are in every model


def marginals(space: ModelSpace) -> Marginals:
    """Find the marginals, exactly unless over 16 terms are needed by others or under `Custom`."""
    required = space.required
    movable = ~required & ~space.barred()
    odds = space.log_odds[movable]
    by_size = space.by_size()[np.sum(required & space.free) :][: odds.size + 1]
    unequal = odds.size and np.ptp(odds) > 0
    if unequal and not space.needs and space.custom is None:
        inclusion, sizes = _of_unequal(odds, by_size)
    else:
        heads = np.zeros_like(movable)
        heads[[parent for _, parent in space.needs]] = True
        heads = movable if unequal or space.custom is not None else heads & movable
        inclusion, sizes = _by_heads(space, heads, movable, by_size)
    whole = required.astype(float)
    whole[movable] = 0 if inclusion is None else inclusion
    padding = required.sum(), movable.size - required.sum() - odds.size
    sizes = None if sizes is None else np.pad(sizes, padding)
    return Marginals(None if inclusion is None else whole, sizes)


def _of_unequal(odds: Floats, by_size: Floats) -> Marginals:
    """Find the marginals from sums over the terms before and after each, for each size."""
    most = np.flatnonzero(by_size > -np.inf)[-1]
    plain = special.expit(odds) if most == odds.size else None
    if odds.size * most > _MOST_TABULATED // 8:
        return Marginals(plain, None)
    before = np.full((odds.size + 1, most + 2), -np.inf)
    before[0, 0], after = 0, np.append(by_size[: most + 1], -np.inf)
    for j, term in enumerate(odds):
        before[j + 1] = np.logaddexp(before[j], np.append(-np.inf, before[j, :-1] + term))
    total, inclusion = special.logsumexp(logs := before[-1] + after), np.empty(odds.size)
    for j in reversed(range(odds.size)):
        with_it = np.append(after[1:] + odds[j], -np.inf)
        inclusion[j] = np.exp(before[j] + with_it - total).sum()
        after = np.logaddexp(after, with_it)
    return Marginals(inclusion, np.pad(np.exp(logs - total)[:-1], (0, odds.size - most)))


def _by_heads(space: ModelSpace, heads: Models, movable: Models, by_size: Floats) -> Marginals:
    """Sum over subsets of `heads`, given which only the number of other terms matters."""
    tied = heads.copy()
    tied[np.array(space.needs, int).ravel()] = True
    tied |= space.custom is not None
    subsets, logs, exact = _subsets(int(heads.sum()), int(tied.sum()))
    place = np.cumsum(tied) - 1
    marks = np.tile((space.required | (movable & ~heads))[tied], (len(subsets), 1))
    marks[:, heads[tied]] = subsets
    for child, parent in space.needs:
        if heads[child]:
            logs[marks[:, place[child]] & ~marks[:, place[parent]]] = -np.inf
        else:
            marks[:, place[child]] &= marks[:, place[parent]]
    logs += subsets @ space.log_odds[heads]
    size, leaves = subsets.sum(axis=1), movable & ~heads
    if space.custom is not None:
        try:
            logs += space.custom(marks, (logs > -np.inf) & (by_size[size] > -np.inf))
        except InputError:  # a saved result knows it only on some models
            return Marginals(None, None)

    allowed = marks[:, leaves[tied]].sum(axis=1) + np.sum(leaves & ~tied)
    pairs, which = np.unique(size * by_size.size + allowed, return_inverse=True)
    if pairs.size * by_size.size > _MOST_TABULATED:
        return Marginals(None, None)
    table = np.full((pairs.size, by_size.size), -np.inf)
    chance, odds = np.zeros(pairs.size), space.log_odds[leaves].max(initial=-np.inf)
    for row, (held, room) in enumerate(zip(*np.divmod(pairs, by_size.size), strict=True)):
        count = np.arange(room + 1)
        ways = -np.log(room + 1) - special.betaln(1 + count, 1 + room - count)
        own = ways + count * (odds if room else 0) + by_size[held + count]
        table[row, held + count] = own
        chance[row] = special.softmax(own) @ count / room if room and own.max() > -np.inf else 0
    totals = np.logaddexp.reduce(table, axis=1)
    if np.all((logs := logs + totals[which]) == -np.inf):
        return Marginals(None, None)
    weights = special.softmax(logs)
    if not exact and 1 / (weights @ weights) < _LEAST_EFFECTIVE:
        return Marginals(None, None)
    inclusion = np.full(movable.size, weights @ chance[which])
    inclusion[tied] = np.einsum("m,mt->t", weights * chance[which], marks)
    inclusion[heads] = np.einsum("m,mt->t", weights, subsets)
    sizes = np.bincount(which, weights) @ np.exp(table - np.maximum(totals, -1e300)[:, None])
    return Marginals(inclusion[movable], sizes)


def _subsets(count: int, width: int) -> tuple[Models, Floats, bool]:
    """List all subsets, or some of each size, with the log of the number that each stands for."""
    if count <= _MOST_LISTED_TERMS and 2**count * width <= 4 * _MOST_MARKS:
        every = every_model(count)
        return every, np.zeros(len(every)), True
    each = max(min(_SAMPLED_MODELS, _MOST_MARKS // width) // (count + 1), 1)
    sizes = np.repeat(np.arange(count + 1), each)[: max(_MOST_MARKS // width, 1)]
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (len(sizes), 1)), axis=1)
    return ranks < sizes[:, None], -special.betaln(1 + sizes, 1 + count - sizes), False
