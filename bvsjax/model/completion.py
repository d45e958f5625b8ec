"""The ordinary problem that any values for the missing cells make."""

import numpy as np

from bvsjax.model.problem import Problem
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Floats, Marks

_LEAST_FREEDOM = 8


def completed(problem: Problem, X: Floats, which: Marks | slice = slice(None)) -> Problem:
    """Return the problem of some rows if X were their whole design, under the same prior."""
    assert problem.holes is not None
    law, data, flat, basis = problem.law, problem.data, problem.flat, problem.holes.basis
    rows = problem.observed._replace(X=X).take(which)
    count, weights = len(rows.y), rows.row_weights
    # Outside least squares any response that varies can stand in, as it does in every problem.
    values = np.column_stack([rows.X, rows.y if law.linear else np.sin(np.arange(count) ** 2.0)])
    values -= (centre := weights @ values / weights.sum())
    if law.linear and basis is not None:
        basis, roots = basis[which] - weights @ basis[which] / weights.sum(), np.sqrt(weights)
        values -= basis @ np.linalg.lstsq((basis.T * roots).T, (values.T * roots).T, rcond=None)[0]
    values /= (spread := np.maximum(np.sqrt(weights @ values**2 / count), 1e-8))
    bordered = (values.T * weights) @ values
    np.fill_diagonal(bordered, count)
    rows = rows._replace(X=values[:, :-1], y=values[:, -1] if law.linear else rows.y)
    if not law.linear:
        centre[-1], spread[-1] = 0, 1
    mean, scale = data.mean + centre * data.scale, data.scale * spread
    if flat is not None:
        basis = None if flat.basis is None else flat.basis[which]
        flat = flat._replace(spread=flat.spread / spread, basis=basis)
    return problem._replace(
        data=Sufficient(bordered, None, mean, scale, float(count), weights.sum()),
        observed=None if law.linear and problem.slab.scaled else law.prepared(rows),
        slab=problem.slab.rescaled(spread[:-1] / (1 if problem.slab.scaled else spread[-1])),
        noise_scale=problem.noise_scale / spread[-1] ** 2,
        flat=flat,
        holes=None,
    )


def complete_rows(problem: Problem) -> Marks | None:
    """Mark the rows that lack nothing, or return None if they are too few to say anything."""
    assert problem.holes is not None
    rows, marks = problem.observed, problem.holes.absent.sum(axis=0) == 0
    enough = problem.freedom - np.sum(~marks) >= _LEAST_FREEDOM
    return marks if enough and problem.law.informative(rows.y[marks], rows.extra[marks]) else None
