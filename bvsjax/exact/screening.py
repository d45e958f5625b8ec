"""Choose a few terms from many by enumerating them a window at a time.

This is the iteration of Yeung et al. (2005) as Ruggieri and Lawrence (2012, §4.1) adapt it. Here
it passes over the terms again until the leaders settle, since a term may matter only beside
leaders that were found after its turn.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bvsjax.evidence.conjugate import Conjugate
from bvsjax.numerics.arrays import Floats, Indices, Models, spans

_MOST_PASSES = 4
_CHUNK = 256


class ScreeningState(NamedTuple):
    """The state of a screening after one more window."""

    number: int  # of the pass
    done: int  # terms that this pass has dealt with
    chosen: Models  # the best terms so far
    probability: Floats  # of each term, in the last window that held it


def screen(
    conjugate: Conjugate, size: int, keep: int, inclusion_among: Callable[[Models], Floats]
) -> Iterator[ScreeningState]:
    """Enumerate windows of `size` terms: the `keep` leaders, and the next in line."""
    space = conjugate.problem.space
    candidates = ~(conjugate.required | space.barred())
    families = {term: [term] for term in np.flatnonzero(candidates).tolist()}
    for child, parent in space.needs:
        if child in families and parent in families:
            families[child].append(parent)
    order = _by_own_merit(conjugate, families)
    probability = np.zeros(candidates.size)

    def fill(window: Models, queue: Indices, limit: int) -> int:
        """Add terms with their parents, at least one, and count those dealt with."""
        for count, term in enumerate(queue):
            if count and window.sum() + np.sum(~window[families[term]]) > limit:
                return count
            window[families[term]] = True
        return len(queue)

    def best(among: Models, limit: int) -> Models:
        ranked, window = order[among[order]], np.zeros_like(candidates)
        fill(window, ranked[np.argsort(-probability[ranked], kind="stable")], limit)
        return window

    leaders = np.zeros_like(candidates)
    for number in range(_MOST_PASSES):
        before, queue = leaders, order[~leaders[order]]
        while queue.size:
            window = leaders.copy()
            queue = queue[fill(window, queue, size) :]
            probability[window] = inclusion_among(window)[window]
            # Probable terms are all kept, as far as leaves room to make progress.
            room = np.clip(np.sum(probability[window] > 0.5), keep, size - 1 - (size - keep) // 4)
            leaders = best(window, int(room))
            done = len(order) - len(queue)
            yield ScreeningState(number, done, best(candidates, size), probability)
        if np.all(leaders == before):
            return


def _by_own_merit(conjugate: Conjugate, families: dict[int, list[int]]) -> Indices:
    """Order the terms, from the one that does best alone."""
    terms, scores = np.array(list(families)), []
    for some in spans(len(terms), _CHUNK):
        models = np.tile(conjugate.required, (len(terms[some]), 1))
        for model, term in zip(models, terms[some], strict=True):
            model[families[term]] = True
        scores.append(conjugate.log_bayes_factor(models))
    merit = np.concatenate(scores) + conjugate.problem.space.log_odds[terms]
    return terms[np.argsort(-merit, kind="stable")]
