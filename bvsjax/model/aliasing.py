"""Find the columns that least squares would drop, as they repeat those before them."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg

from bvsjax.numerics.arrays import Floats, Indices, Marks

# A column counts as dependent when others explain all but this share of it.
LEAST_PIVOT = 1e-10


def independent(gram: Floats, least: Floats) -> tuple[Marks, Floats]:
    """Mark columns that keep over `least` given those before, and give their Cholesky factor."""
    kept = np.ones(len(gram), bool)
    lower, failed = linalg.lapack.dpotrf(gram, lower=True) if kept.size else (gram, 0)
    if not failed and np.all(lower.diagonal() ** 2 > least):
        return kept, lower
    lower = np.zeros_like(gram)
    for j in range(len(gram)):
        rest = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        kept[j] = rest[0] > least[j]
        lower[j:, j] = rest / np.sqrt(rest[0]) if kept[j] else 0
    return kept, lower[np.ix_(kept, kept)]


def aliased(
    gram_of: Callable[[Indices], Floats],
    widths: Iterable[int],
    nested: Iterable[tuple[int, int]],
    sound: Iterable[int] = (),
) -> Marks:
    """Mark the columns that depend on their own term's, on its margins' and on the intercept.

    `gram_of` gives the centred Gram matrix of some columns. The terms in `sound` need no check.
    """
    ends = np.cumsum(list(widths))
    columns = np.split(np.arange(ends[-1]), ends[:-1])
    wide = {term for term, own in enumerate(columns) if own.size > 1}
    margins = {term: list[int]() for term in wide.difference(sound)}
    for term, margin in nested:
        margins.setdefault(term, []).append(margin)
    marks = np.zeros(ends[-1], bool)
    for term, others in margins.items():
        if (own := columns[term]).size:
            gram = gram_of(np.concatenate([*(columns[other] for other in sorted(others)), own]))
            marks[own] = ~independent(gram, LEAST_PIVOT * gram.diagonal())[0][-own.size :]
    return marks
