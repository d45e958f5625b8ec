"""Multiply each coefficient by an indicator (Kuo and Mallick 1998, §2 and §3)."""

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
from bvsjax.numerics.elementary import dot
from bvsjax.numerics.special import sigmoid
from bvsjax.numerics.variates import Source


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
    """The sampler that `kuo_mallick` builds."""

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


@batch_last
def _normal(precision: Array, cross: Array, normal: Array) -> tuple[Array, Array]:
    """Return the mean of the normal with this precision and linear term, and a draw about it."""
    batch = max(part.shape[-1] for part in (precision, cross, normal))
    bordered = surrogates.bordered(precision, cross, batch)
    factor = factorise(bordered, jnp.ones(cross.shape, bool), 0 * cross)
    return solve(factor, 0 * normal), solve(factor._replace(reduced=0 * factor.reduced), normal)
