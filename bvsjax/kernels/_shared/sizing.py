"""How many slots a sweep should have, and what a flip then costs."""

import numpy as np

from bvsjax.errors import InputError
from bvsjax.model.problem import Problem
from bvsjax.numerics.sweep import PIVOTS_A_PASS

MOST_SLOTS = 2048


def choose_capacity(problem: Problem, form: str) -> int | None:
    """Return the active form's first number of slots, or None if the swept form is quicker."""
    space, widths = problem.space, np.array(problem.widths)
    least, most = np.flatnonzero(space.by_size() > -np.inf)[[0, -1]]
    # Where the prior expects many terms, the data seldom agree, and the slots can still grow.
    terms = np.clip(2 * min(space.mean_size(), 25) + 12, least + 1, most)
    wanted = widths[space.required].sum() + max(terms * widths.mean(), widths.max())
    if problem.slab.by_design:
        wanted = min(wanted, problem.data.num_rows)
    capacity = int(min(8 * np.ceil(wanted / 8), problem.num_columns))
    if form == "auto":
        form = "active" if is_active_quicker(problem.num_columns, capacity) else "swept"
    return None if form == "swept" else capacity


def is_active_quicker(num_columns: int, slots: int) -> bool:
    """Say whether the active form with so many slots is quicker than the swept form."""
    return num_columns > max(2 * slots, 64)


def enlarge(capacity: int, num_columns: int) -> int:
    """Return half as many slots again."""
    if capacity >= MOST_SLOTS:
        raise InputError(
            f"The posterior holds models of more than {capacity:,} columns, which is too many for "
            "this sampler. Use a sparser model_prior, or max_size."
        )
    return min(8 * -(-3 * capacity // 16), num_columns)


def flip_seconds(widths: tuple[int, ...], slots: int | None, rows: int | None) -> float:
    """Estimate a CPU's time for one flip and the odds after it, to a factor of two."""
    p = sum(widths)
    blocks = sum(width**3 for width in widths if width > 1)
    if slots is None:
        update = 0.4 * p**2 * min(max(widths), PIVOTS_A_PASS) ** 0.6
    else:
        update = max(widths) * (1.5 * slots**2 + slots * (rows or p) + 0.06 * p * (rows or 0))
    return 1e-9 * (500 + 20 * p + update + blocks)
