"""The two samplers in Kuo and Mallick (1998, §2 and §3): their own, and Geweke's (1996)."""

import abc
import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._glm import surrogate as surrogates
from bvsjax.kernels._glm.common_moves import General, GeneralState
from bvsjax.kernels._glm.far_moves import jump_between_models, jump_seconds
from bvsjax.model.problem import Problem
from bvsjax.numerics.batching import batch_last, choose_between
from bvsjax.numerics.cholesky import factorise, solve
from bvsjax.numerics.elementary import dot, safe_log
from bvsjax.numerics.elimination import eliminate, substitute
from bvsjax.numerics.special import sigmoid
from bvsjax.numerics.variates import Source

# A chain's first scans by Geweke's sampler follow the surrogate, to reach where it is good.
_FIRST_STEPS = 8


class Scanning(General):
    """The base of Kuo and Mallick's two samplers, which visit the terms in turn."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if problem.slab.heavy:
            return "it takes only the priors Normal and FixedNormal"
        return super().objection(problem)

    def _step_seconds(self) -> float:
        problem = self.problem
        scan = problem.num_terms * (300 + self.num_rows * (10 + 2 * max(problem.widths)))
        own = 1e-9 * (scan + 50 * self.num_rows + 0.1 * problem.num_columns**3)
        return own if self.hops is None else own + jump_seconds(self)

    def _move(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        if self.hops is not None:
            # A scan cannot hop, as it holds the other coefficients still.
            for_jumps = source.numbered(jnp.uint32(self.problem.num_terms))
            state = jump_between_models(self, for_jumps, state, self.takes_covariance)[0]
        return self._scan(source, state)

    @abc.abstractmethod
    def _scan(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        """Visit every term, and return what `_move` does."""

    def _add_effect(self, eta: Array, columns: Array, effect: Array) -> tuple[Array, Array]:
        """Return η after some coefficients grow by `effect`, and what the intercept gives up.

        The intercept takes up the term's mean, which leaves the two nearly independent.
        """
        shift = dot(self.surrogate.centre[columns], effect)
        return eta + dot(effect, self.columns[columns]) - shift, shift


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KuoMallickKernel(Scanning):
    """The sampler that `kuo_mallick` builds, which multiplies each coefficient by an indicator."""

    name: ClassVar[str] = "kuo_mallick"
    takes_covariance: ClassVar[bool] = True

    def _scan(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        problem, surrogate = self.problem, self.surrogate
        for_coef, for_slide, for_scan = source.split(3)
        prior = problem.slab.joint_precision
        inside, variance = problem.to_columns(state.included), self._variance(state)
        precision = prior + jnp.where(inside[:, None] & inside, surrogate.gram, 0) / variance
        cross = dot(prior, problem.slab.mean) + jnp.where(inside, surrogate.cross, 0) / variance
        mean, noise = _normal(precision, cross, for_coef.normal_pair(len(cross))[0][:, 0])
        state, eta = self._slide(for_slide, state, mean, noise)
        Carry = tuple[Array, Array, Array, Array]

        def visit(carry: Carry, turn: tuple[Array, Array]) -> tuple[Carry, Array]:
            (included, level, eta, fit), (term, uniform) = carry, turn
            columns, own = self._columns(term)
            effect = jnp.where(own, state.coef[columns], 0)
            effect = jnp.where(included[term], -effect, effect)
            other, shift = self._add_effect(eta, columns, effect)
            other_fit = surrogates.log_likelihood(problem, other, state.log_dispersion)
            chance = sigmoid(other_fit - fit + self.prior.changes(included)[term])
            chance = jnp.where(jnp.isnan(chance), 0, chance)
            flipped = included.at[term].set(~included[term]), level - shift, other, other_fit
            after = choose_between(uniform < chance, flipped, carry)
            return after, jnp.where(included[term], 1 - chance, chance)

        fit = surrogates.log_likelihood(problem, eta, state.log_dispersion)
        terms = jnp.arange(problem.num_terms, dtype=jnp.int32)
        start, uniforms = (state.included, state.level, eta, fit), for_scan.uniform(terms.size)
        (included, level, eta, _), inclusion = lax.scan(visit, start, (terms, uniforms[:, 0]))
        return state._replace(included=included, level=level), eta, inclusion


def kuo_mallick(problem: Problem) -> KuoMallickKernel:
    """Build the sampler that gives every term a coefficient, and an indicator to multiply it.

    A step redraws all the coefficients, the excluded ones from their prior, and then each
    indicator given the rest. A term enters only when its prior draw happens to fit, so this mixes
    slowly under a slab that is wide for the data. It alone takes a prior covariance.

    Args:
        problem: As in `jump`, without a heavy-tailed slab.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> problem = bvs.prepare(table[["x1", "x2"]], table["y"], prior=bvs.priors.FixedNormal(4))
    >>> kuo_mallick(problem).init(jax.random.key(0)).included.shape
    (2,)

    Reference: Kuo and Mallick (1998), Sankhyā B 60, 65-81.
    """
    return KuoMallickKernel.from_problem(problem)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GewekeKernel(Scanning):
    """The sampler that `geweke` builds, which redraws each indicator with its coefficients."""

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
            chance = sigmoid(log_factor + jnp.where(state.included[term], -change, change))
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

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> problem = bvs.prepare(table[["x1", "x2"]], table["y"], prior=bvs.priors.FixedNormal(4))
    >>> geweke(problem).init(jax.random.key(0)).included.shape
    (2,)

    Reference: Geweke (1996), in Bayesian Statistics 5, 609-620.
    """
    return GewekeKernel.from_problem(problem)


@batch_last
def _normal(precision: Array, cross: Array, normal: Array) -> tuple[Array, Array]:
    """Return the mean of the normal with this precision and linear term, and a draw about it."""
    batch = max(part.shape[-1] for part in (precision, cross, normal))
    bordered = surrogates.bordered(precision, cross, batch)
    factor = factorise(bordered, jnp.ones(cross.shape, bool), 0 * cross)
    return solve(factor, 0 * normal), solve(factor._replace(reduced=0 * factor.reduced), normal)
