"""The joint model of the incomplete predictors, and Gibbs steps for it.

Each incomplete column has a variable: its own value if it is numeric, and otherwise a latent one.
A factor is at the level whose latent is highest, or at its first level if they are all negative
(McCulloch and Rossi 1994). Given the complete columns W, with any offset and strata, a row of
variables is N(B'w, Σ), with Σ ~ InverseWishart(q + 1, I), and B's rows N(0, Σ), or for the
intercept N(0, 100Σ).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from bvsjax.kernels._imputing.design import Recipe, held_columns
from bvsjax.model.families.likelihood import ByRow
from bvsjax.model.problem import Problem
from bvsjax.numerics import special
from bvsjax.numerics.arrays import Floats, Numeric
from bvsjax.numerics.elementary import dot, log
from bvsjax.numerics.variates import Source, box_muller, normal_excess

_INTERCEPT_PRECISION, _ATTEMPTS, _SCATTER = 0.01, 6, 0.5
# The shares of the proposals that are random walks, with widths that span so much in logs, and that
# come from the prior.
_WALKS, _WALK_RANGE, _PRIORS = 0.15, 5.0, 0.1


class Predictors(NamedTuple):
    """Arrays are by (incomplete column, row) unless they say. Marks and places are floats too."""

    absent: Numeric
    start: Numeric  # variables that agree with the cells that were seen
    owner: Numeric  # (q,): the first of these columns that is of the same term
    low: Numeric  # (q,): a dummy's value away from its level
    rise: Numeric  # (q,): what it gains at its level; 0 for a numeric column
    whitened: Numeric  # (1 + complete columns, rows): L⁻¹W', where LL' is W'W with its ridge

    @classmethod
    def of(cls, problem: Problem, recipe: Recipe) -> Self:
        """Return the model of a problem on the host."""
        assert problem.holes is not None
        holes, rows, start = problem.holes, problem.observed, np.array(recipe.reference)
        terms = problem.term_of_column[holes.columns[holes.own]]
        low, rise = start.min(axis=1), np.ptp(start, axis=1) * holes.factors[terms]
        rng = np.random.default_rng(0)
        for j in np.flatnonzero(rise):
            # Latents that are far from their level's frequency would take long to settle.
            marked, share = start[j] > low[j] + rise[j] / 2, rng.uniform(0.01, 0.99, len(rows.y))
            cut = 1 - marked.mean()
            quantile = np.where(marked, cut + share * (1 - cut), share * cut)
            start[j] = scipy.special.ndtri(quantile) - scipy.special.ndtri(cut)
        complete = np.setdiff1d(np.flatnonzero(~problem.slab.is_flat), holes.columns)
        X = rows.X.T[complete] * np.sqrt(rows.row_weights.mean())
        W = np.vstack([held_columns(problem), X, *_context(problem, recipe)])
        ridge = np.diag([_INTERCEPT_PRECISION, *np.ones(len(W) - 1)])
        whitened = scipy.linalg.solve_triangular(np.linalg.cholesky(W @ W.T + ridge), W, lower=True)
        owner = np.searchsorted(terms, terms)
        return cls(holes.absent[holes.own], start, owner, low, rise, whitened)

    def scattered(self, source: Source) -> Array:
        """Return variables whose missing cells are random, about a random centre for each."""
        normal = source.normal_pair(len(self.start), self.start.shape[1] + 1)[0][..., 0]
        return jnp.where(self.absent > 0, normal[:, 1:] + _SCATTER * normal[:, :1], self.start)

    def values(self, variables: Array) -> Array:
        """Return the incomplete predictors' standardised columns."""
        owner = self.owner.astype(jnp.int32)
        highest = jax.ops.segment_max(variables, owner, len(owner), indices_are_sorted=True)[owner]
        marked = (variables == highest) & (variables > 0)
        dummies = self.low[:, None] + jnp.where(marked, self.rise[:, None], 0)
        return jnp.where(self.rise[:, None] > 0, dummies, variables)

    def redraw(
        self,
        source: Source,
        variables: Array,
        eta: Array,
        slopes: Callable[[Array], Array],
        by_row: ByRow,
        normal: bool,
    ) -> Array:
        """Draw B and Σ, and then each variable in turn.

        `slopes` gives η's in each of some `values`, and `normal` says if `by_row` is quadratic.
        """
        for_model, for_cells = source.split(2)
        root, errors = self._draw_model(for_model, variables)
        numbers = jnp.arange(len(root), dtype=jnp.int32)

        def visit(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            variables, errors, eta = carry
            own, now, luck = jnp.sum(root[:, j] ** 2), variables[j], for_cells.numbered(j)
            mean, absent = now - dot(root[:, j], errors) / own, self.absent[j] > 0

            def numeric() -> tuple[Array, Array]:
                slope = slopes(self.values(variables))[j]
                change = _move(luck, now - mean, own, eta, slope, by_row, normal)
                return now + jnp.where(absent, change, 0), jnp.where(absent, slope * change, 0)

            def latent() -> tuple[Array, Array]:
                rivals = (self.owner == self.owner[j]) & (numbers != j)
                others = jnp.where(rivals[:, None], variables, -jnp.inf)
                bar, uniform = jnp.maximum(others.max(axis=0), 0), luck.uniform(2, len(eta))[..., 0]
                effects = slopes(self.values(variables)) * self.rise[:, None]
                gain = effects[j] - jnp.sum(jnp.where(others == bar, effects, 0), axis=0)
                held, gap = now > bar, (bar - mean) * own**0.5
                losing = eta - jnp.where(held, gain, 0)
                odds = by_row(losing + gain)[0] - by_row(losing)[0]
                odds -= special.normal_log_odds(gap)
                wins = jnp.where(absent, uniform[0] < special.sigmoid(odds), held)
                sign = jnp.where(wins, 1, -1).astype(bar.dtype)
                # Rounding must not make a tie, which would change a level that was seen.
                least = 4 * jnp.finfo(bar.dtype).eps * (1 + bar)
                beyond = jnp.maximum(normal_excess(sign * gap, uniform[1]) / own**0.5, least)
                return bar + sign * beyond, jnp.where(wins == held, 0, sign * gain)

            new, explained = lax.cond(self.rise[j] > 0, latent, numeric)
            errors += jnp.outer(root[:, j], new - now)
            return variables.at[j].set(new), errors, eta + explained

        return lax.fori_loop(jnp.int32(0), jnp.int32(len(root)), visit, (variables, errors, eta))[0]

    def _draw_model(self, source: Source, variables: Array) -> tuple[Array, Array]:
        """Return R with R'R = Σ⁻¹, by Bartlett's method, and the errors times R."""
        (count, rows), (for_gamma, for_below, for_means) = variables.shape, source.split(3)
        seen, eye = dot(variables, self.whitened.T), jnp.eye(count, dtype=variables.dtype)
        squares = eye + dot(variables, variables.T) - dot(seen, seen.T)
        half = (rows + count + 1 - jnp.arange(count, dtype=variables.dtype)[:, None]) / 2
        logs, valid = for_gamma.log_gamma(half, _ATTEMPTS)
        upper = jnp.triu(for_below.normal_pair(count, count)[0][..., 0], 1)
        upper += eye * jnp.sqrt(2 * jnp.where(valid, special.exp(logs), half))
        root = dot(upper, _inverse_root(squares))
        means = dot(root, seen) + for_means.normal_pair(*seen.shape)[0][..., 0]
        return root, dot(root, variables) - dot(means, self.whitened)


def _context(problem: Problem, recipe: Recipe) -> Iterator[Floats]:
    """Yield the strata and the offset as columns. Effects are biased if the model omits them."""
    holes = problem.holes
    assert holes is not None
    if (strata := problem.observed.strata) is not None:
        # The strata's effects must be as wide as they are seen to be, or they would inflate Σ.
        dummies, seen = np.unique(strata)[:, None] == strata, ~holes.absent[holes.own]
        counts = 1.0 * seen @ dummies.T
        means = (seen * recipe.reference) @ dummies.T / np.maximum(counts, 1) @ dummies
        squares = np.sum((recipe.reference - means) ** 2, axis=1, where=seen)
        freedom = np.maximum(counts - 1, 0).sum(axis=1)
        within = np.min(squares / np.maximum(freedom, 1), where=freedom > 0, initial=1)
        yield dummies / np.sqrt(within + 1e-4)
    if np.ptp(offset := problem.observed.offset):  # least squares has taken its own from y
        yield (offset - offset.mean()) / offset.std()


def _move(
    source: Source, gap: Array, own: Array, eta: Array, slope: Array, by_row: ByRow, normal: bool
) -> Array:
    """Return the changes in some cells, which are `gap` from a normal prior of precision `own`.

    Most are proposed by a step of Newton's method, which is exact if the likelihood is `normal`.
    The others come from the prior or by a random walk, which can leave a tail that it cannot.
    """
    radius, angle, *more = source.uniform(2 if normal else 4, len(gap))[..., 0]
    noise = box_muller(radius, angle)[0]

    def at(change: Array | float) -> tuple[Array, Array, Array]:
        """Return the log density after a change, and the mean and precision of a step from it."""
        value, rise, bend = by_row(eta + slope * change)
        precision, here = own + slope**2 * bend, gap + change
        step = (slope * rise - own * here) / precision
        if not normal:
            kind = more[0]
            width = special.exp(_WALK_RANGE * jnp.minimum(kind / _WALKS, 1) - _WALK_RANGE)
            step = jnp.where(kind < _WALKS, 0, jnp.where(kind < _WALKS + _PRIORS, -here, step))
            precision = jnp.where(kind < _WALKS + _PRIORS, own / width**2, precision)
        return value - own * here**2 / 2, step, precision

    before, step, precision = at(0.0)
    change = step + noise * precision**-0.5
    if normal:
        return change
    after, back, other = at(change)
    of_proposals = (log(other / precision) + noise**2 - other * (change + back) ** 2) / 2
    log_ratio = after - before + of_proposals
    return jnp.where((log(more[1]) < log_ratio) & jnp.isfinite(log_ratio), change, 0)


def _inverse_root(matrix: Array) -> Array:
    """Return L⁻¹, where LL' is a matrix that exceeds I. Batched LAPACK calls can deadlock."""
    count = len(matrix)

    def eliminate(j: Array, both: Array) -> Array:
        row = both[j] * jnp.maximum(both[j, j], 1) ** -0.5
        below = jnp.where(jnp.arange(count, dtype=j.dtype) > j, row[:count], 0)
        return (both - jnp.outer(below, row)).at[j].set(row)

    both = jnp.hstack([matrix, jnp.eye(count, dtype=matrix.dtype)])
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), eliminate, both)[:, count:]
