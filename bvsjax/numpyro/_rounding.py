"""Say before a run that the floats in use cannot resolve a Gaussian block's answer.

The chains make the same judgement at every step, but can tell of it only through `inclusion`.
"""

import numpy as np

from bvsjax.kernels._block import reducing
from bvsjax.kernels._block.data import MOST_CANDIDATES
from bvsjax.kernels._block.update import MOST_COLUMN_ERROR, MOST_ROW_ERROR
from bvsjax.numerics.arrays import Floats
from bvsjax.numerics.jax_internals import is_traced
from bvsjax.numpyro._arguments import Block, is_constant

_MOST_OUTCOMES, _LEAST_FREEDOM = 4, 5


def about_rounding(name: str, dtype: np.dtype) -> str:
    """Say that a block is unresolved, and what would help."""
    remedy = "Call numpyro.enable_x64() first, or centre" if dtype == np.float32 else "Centre"
    return (
        f"{dtype} cannot resolve the block {name!r}: rounding is too large beside its noise, or "
        f"beside the differences between its columns. {remedy} and scale X and y"
    )


def foresee_rounding(name: str, block: Block) -> list[str]:
    """Return a warning if rounding would spoil a good model, as far as the data can show that."""
    given = block.given
    if not (given.law.linear and reducing.has_basis(given.X.shape, MOST_CANDIDATES)):
        return []
    if is_traced(parts := (given.X, given.y, given.seen, given.offset, given.spread, given.scale)):
        return []
    X, y, seen, offset, noise, scale = (np.asarray(part, float) for part in parts)
    stated = block.stated
    known = stated.noise_scale is None or is_constant(stated.noise_scale)
    for place in list(np.ndindex(block.outcomes))[:_MOST_OUTCOMES]:
        own = (part[place] if part.ndim > 1 else part for part in (y, seen, offset, noise, scale))
        response, used, shift, deviation, slab = own
        design = X[place] if X.ndim > 2 else X
        roots = used / deviation + np.zeros(len(design))
        response = np.where(roots > 0, response - shift * is_constant(stated.offset), 0) * roots
        if _is_unresolved((design * slab).T * roots, response, known, np.finfo(given.X.dtype).eps):
            return [f"{about_rounding(name, given.X.dtype)}."]
    return []


def _is_unresolved(columns: Floats, response: Floats, known: bool, eps: float) -> bool:
    """Judge the model that forward selection finds. Least squares gives a noise not `known`."""
    count, rows = len(columns), max(int(np.count_nonzero(response)), 1)
    lower = np.transpose(np.linalg.qr(np.vstack([columns, response]).T, "r"))
    if not known:
        if rows < count + _LEAST_FREEDOM:
            return False
        lower /= max(abs(lower[-1, -1]) / np.sqrt(rows - count), 1e-30)
    first = np.hstack([np.eye(count + 1, count), lower])
    vectors, before, left = first.copy(), np.sum(first**2, axis=1)[:-1], np.ones(count, bool)
    inflation = 1.0
    for _ in range(min(count, MOST_CANDIDATES)):
        after = np.where(left, np.sum(vectors[:-1] ** 2, axis=1), np.inf)
        inflation = max(inflation, np.sqrt(np.max(before / after)))
        gains = (vectors[:-1] @ vectors[-1]) ** 2 / after - np.log(after)
        if gains[best := np.argmax(gains)] < 0:
            break
        vectors -= np.outer(vectors @ vectors[best] / after[best], vectors[best])
        left[best] = False
    by_row = np.sqrt(vectors[-1, :count] ** 2 @ before / rows)
    return eps * by_row > MOST_ROW_ERROR or eps * inflation > MOST_COLUMN_ERROR
