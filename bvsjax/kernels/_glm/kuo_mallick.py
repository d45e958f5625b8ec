"""Multiply each coefficient by an indicator (Kuo and Mallick 1998, §2 and §3)."""

import abc
import functools
from operator import itemgetter
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bvsjax.kernels._glm import surrogate as surrogates
from bvsjax.kernels._glm.common_moves import General, GeneralState
from bvsjax.kernels._shared.hops import Hops
from bvsjax.model.problem import Problem
from bvsjax.numerics.batching import choose_between
from bvsjax.numerics.cholesky import CholeskyFactor, factorise_one, reduction, solve_one
from bvsjax.numerics.elementary import dot, log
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
        algebra = 50 * self.num_rows + 0.1 * problem.num_columns**3
        return 1e-9 * (scan + algebra * (1 if self.hops is None else 3))

    def _move(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        if self.hops is not None:
            state = self._hop(self.hops, source.numbered(jnp.uint32(self.problem.num_terms)), state)
        return self._scan(source, state)

    def _hop(self, hops: Hops, source: Source, state: GeneralState) -> GeneralState:
        """Try another mode, which a scan cannot reach as it holds the other coefficients still.

        The coefficients keep their place within the normal that the surrogate gives each model.
        """
        problem, slab, (for_goal, for_excluded) = self.problem, self.problem.slab, source.split(2)
        trial, coef = hops.propose(for_goal, state.included), state.coef
        if not self.holds_excluded:
            drawn = slab.mean + for_excluded.normal_pair(len(coef))[0][:, 0] * slab.precision**-0.5
            coef = jnp.where(problem.to_columns(state.included), coef, drawn)
        models = jnp.stack([state.included, trial.reached(state.included)])
        factors = lax.map(functools.partial(self._factor, state), models)
        here, there = (jax.tree.map(itemgetter(side), factors) for side in (0, 1))
        noise = (reduction(here, coef) - here.reduced) * lax.rsqrt(here.pivot)
        coefs = jnp.stack([coef, solve_one(there, noise)])
        active = jnp.where(problem.to_columns(models.T).T, coefs, 0)
        levels = state.level + dot(active[0] - active, self.surrogate.centre)
        fit = jax.vmap(surrogates.log_likelihood, (None, 0, None))
        heights = fit(problem, levels[:, None] + dot(active, self.columns), state.log_dispersion)
        gaps = coefs - slab.mean
        heights -= jnp.sum(dot(gaps, slab.joint_precision) * gaps + log(factors.pivot), axis=1) / 2
        log_ratio = heights[1] - heights[0] + trial.credit + self.prior.change_to(*models)
        coef = (coefs if self.holds_excluded else active)[1]
        moved = state._replace(included=models[1], coef=coef, level=levels[1])
        return choose_between(log_ratio > 0, moved, state)

    def _factor(self, state: GeneralState, included: Array) -> CholeskyFactor:
        """Factorise the normal that the surrogate and the prior give to all the coefficients."""
        slab, surrogate = self.problem.slab, self.surrogate
        inside, variance = self.problem.to_columns(included), self._variance(state)
        gram = jnp.where(inside[:, None] & inside, surrogate.gram, 0) / variance
        cross = jnp.where(inside, surrogate.cross, 0) / variance
        cross += dot(slab.joint_precision, slab.mean)
        return factorise_one(slab.joint_precision + gram, cross, inside | True)

    @abc.abstractmethod
    def _scan(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        """Visit every term, and return what `_move` does."""

    def _add_effect(self, eta: Array, columns: Array, effect: Array) -> tuple[Array, Array]:
        """Return η after some coefficients grow by `effect`, and what the intercept gives up.

        The intercept takes up the term's mean, which leaves the two nearly independent.
        """
        shift = dot(self.surrogate.centre[columns], effect)
        return eta + dot(effect, self.columns[columns]) - shift, shift


class KuoMallickKernel(Scanning):
    """The sampler that `kuo_mallick` builds."""

    name: ClassVar[str] = "kuo_mallick"
    holds_excluded: ClassVar[bool] = True

    def _scan(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        problem, (for_coef, for_slide, for_scan) = self.problem, source.split(3)
        factor = self._factor(state, state.included)
        normal = for_coef.normal_pair(problem.num_columns)[0][:, 0]
        mean = solve_one(factor, 0 * normal)
        noise = solve_one(factor._replace(reduced=0 * normal), normal)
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
