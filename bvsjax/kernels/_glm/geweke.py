"""Redraw each indicator with its coefficients (Geweke 1996; Kuo and Mallick 1998, §2)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._glm.common_moves import GeneralState
from bvsjax.kernels._glm.kuo_mallick import Scanning
from bvsjax.model.problem import Problem
from bvsjax.numerics import special
from bvsjax.numerics.batching import choose_between
from bvsjax.numerics.elementary import dot, safe_log
from bvsjax.numerics.elimination import eliminate, substitute
from bvsjax.numerics.variates import Source

# A chain's first scans follow the surrogate, to reach where it is good.
_FIRST_STEPS = 8


class GewekeKernel(Scanning):
    """The sampler that `geweke` builds."""

    name: ClassVar[str] = "geweke"

    def _scan(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        problem, (for_slide, for_scan) = self.problem, source.split(2)
        state, eta = self._slide(for_slide, state, state.coef, 0 * state.coef)
        Carry = tuple[GeneralState, Array, Array]

        def visit(carry: Carry, term: Array) -> tuple[Carry, Array]:
            state, eta, excess = carry
            for_coef, for_tests = for_scan.numbered(term).split(2)
            (choice, test), (columns, own) = for_tests.uniform(2)[:, 0], self._columns(term)
            log_factor, drawn = self._given_others(for_coef, state, columns, own)
            change = self.prior.changes(state.included)[term]
            chance = special.sigmoid(log_factor + jnp.where(state.included[term], -change, change))
            values = jnp.where(choice < chance, drawn, 0)
            effect = jnp.where(own, values - state.coef[columns], 0)
            other, shift = self._add_effect(eta, columns, effect)
            included = state.included.at[term].set(choice < chance)
            places = jnp.where(own, columns, problem.num_columns)
            coef = state.coef.at[places].set(values, mode="drop")
            moved = state._replace(included=included, coef=coef, level=state.level - shift)
            proposal = moved, other, self._excess(state, moved.level, moved.coef, other)
            fresh = (state.age < _FIRST_STEPS) & (proposal[2] > -jnp.inf)
            accepted = fresh | (safe_log(test) < proposal[2] - excess)
            after = choose_between(accepted, proposal, carry)
            exact = problem.law.linear
            return after, chance if exact else after[0].included[term].astype(chance.dtype)

        terms = jnp.arange(problem.num_terms, dtype=jnp.int32)
        start = state, eta, self._excess(state, state.level, state.coef, eta)
        (state, eta, _), inclusion = lax.scan(visit, start, terms)
        return state, eta, inclusion

    def _given_others(
        self, source: Source, state: GeneralState, columns: Array, own: Array
    ) -> tuple[Array, Array]:
        """Return a term's log Bayes factor and a draw of its coefficients, by the surrogate."""
        problem, surrogate, variance = self.problem, self.surrogate, self._variance(state)
        precision, centre = problem.precision[columns], problem.slab.mean[columns]
        rows = surrogate.gram[columns]
        cross = surrogate.cross[columns] - dot(rows, state.coef.at[columns].set(0))
        cross = cross / variance + precision * centre
        matrix = jnp.block([[rows[:, columns] / variance, cross[:, None]], [cross, 0 * variance]])
        matrix, pivots = matrix[..., None], []
        for ridge in jnp.where(own, precision, jnp.inf):
            matrix, pivot = eliminate(matrix, ridge, 0)
            pivots.append(pivot)
        inverses = jnp.concatenate([pivot.inverse for pivot in pivots])
        penalty = jnp.where(own, safe_log(precision * inverses) - precision * centre**2, 0)
        z = substitute(pivots, -jnp.ones_like(matrix[0]), source.normal_pair(len(pivots))[0])
        return (penalty.sum() - matrix[0, 0, 0]) / 2, z[:-1, 0]


def geweke(problem: Problem) -> GewekeKernel:
    """Build the sampler that redraws each term's indicator and coefficients given the others'.

    In the Gaussian family that is a Gibbs step. Elsewhere it is proposed from a quadratic
    approximation to the log likelihood, and tested against the true one.

    Args:
        problem: As in `jump`, without a heavy-tailed slab.

    >>> import jax, bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> problem = bvs.prepare(table[["x1", "x2"]], table["y"], prior=bvs.priors.FixedNormal(4))
    >>> geweke(problem).init(jax.random.key(0)).included.shape
    (2,)

    Reference: Geweke (1996), in Bayesian Statistics 5, 609-620.
    """
    return GewekeKernel.from_problem(problem)
