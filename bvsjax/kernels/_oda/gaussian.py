"""Orthogonal data augmentation for the Gaussian family (Ghosh and Clyde 2011)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._oda.augmentation import Augmentation
from bvsjax.kernels._shared.calls import chosen_start, starting, stepping
from bvsjax.kernels._shared.contract import Abilities, Info
from bvsjax.model.problem import Problem
from bvsjax.numerics import special
from bvsjax.numerics.arrays import Pytree
from bvsjax.numerics.batching import apply, batch_last
from bvsjax.numerics.cholesky import factorise, solve
from bvsjax.numerics.elementary import divide, log
from bvsjax.numerics.variates import Source, key_words


class ODAState(NamedTuple):
    """One chain's position, in the problem's scaled units."""

    included: Array  # (terms,): γ
    variance: Array  # (): σ²
    shift: Array  # (): the log odds of inclusion that a beta-binomial prior shares among terms
    mixing: Array | None  # (columns,): λ, under a heavy-tailed slab
    coef: Array | None  # (columns,): β, in the uncollapsed form


class ODAKernel(Pytree):
    """The sampler that `oda` builds."""

    problem: Problem
    augmentation: Augmentation
    ridge_coef: Array | None  # where the uncollapsed form starts; None in the collapsed form

    @property
    def form(self) -> str:
        return "collapsed" if self.ridge_coef is None else "uncollapsed"

    @property
    def abilities(self) -> Abilities:
        return Abilities(step_seconds=step_seconds(self.problem, self.form), form=self.form)

    @starting
    def init(self, key: Array, included: Array | None = None) -> ODAState:
        """Start at `included`, or at random: empty or full a sixth of the time, or of any size."""
        state, odds = _init(self, key_words(key)), self.problem.space.log_odds
        if included is None:
            return state

        def admits(model: Array) -> Array:
            return jnp.all(jnp.isfinite(odds) | (model == (odds > 0)))

        state = state._replace(included=chosen_start(state.included, included, admits))
        if self.ridge_coef is None:
            return state
        inside = self.problem.to_columns(state.included)
        return state._replace(coef=jnp.where(inside, self.ridge_coef, 0))

    @stepping
    def step(self, key: Array, state: ODAState) -> tuple[ODAState, Info]:
        """Impute the augmented responses given the model, then redraw the whole model."""
        return _step(self, key_words(key), state)


def step_seconds(problem: Problem, form: str) -> float:
    """Estimate a CPU's time for one step, to a factor of two."""
    p = problem.num_columns
    nanoseconds = 400 + (80 if problem.slab.heavy else 45) * p + 0.2 * p**2
    return 1e-9 * (nanoseconds + (form == "collapsed") * 0.09 * p**2 * min(p, 400))


@batch_last
def _init(kernel: ODAKernel, words: Array) -> ODAState:
    problem = kernel.problem
    uniform = Source(words, problem.dtype).uniform(problem.num_terms + 1)
    prior_odds = problem.space.log_odds
    chosen = uniform[1:] < 1.5 * uniform[0] - 0.25
    included = jnp.where(jnp.isfinite(prior_odds), chosen, prior_odds > 0)
    one, coef = jnp.ones_like(uniform[0]), None
    if kernel.ridge_coef is not None:
        coef = jnp.where(problem.to_columns(included), kernel.ridge_coef, 0)
    return ODAState(included, one, 0 * one, problem.slab.first_mixing(), coef)


@batch_last
def _step(kernel: ODAKernel, words: Array, state: ODAState) -> tuple[ODAState, Info]:
    problem = kernel.problem
    for_normals, for_noise, *sources = Source(words, problem.dtype).split(5)
    normals = for_normals.normal_pair(problem.num_columns)
    inside, precision = problem.to_columns(state.included), _precision(problem, state.mixing)
    if (coef := state.coef) is None:  # draw σ² with β integrated out, as in (9a), and then β
        factor = factorise(problem.data.bordered, inside, precision)
        variance = _draw_variance(problem, for_noise, factor.remainder, 0, state)
        coef = solve(factor, jnp.sqrt(variance) * normals[0])
    else:  # draw σ² given β, with the augmented responses integrated out
        slope = apply(problem.gram, coef) + precision * coef - 2 * problem.cross
        squares = problem.data.bordered[-1, -1] + jnp.sum(coef * slope, axis=0)
        size = jnp.sum(inside, axis=0, dtype=problem.dtype)
        variance = _draw_variance(problem, for_noise, squares, size, state)
    given = state._replace(variance=variance, coef=coef)
    after, info = redraw_model(problem, kernel.augmentation, sources, normals, problem.cross, given)
    return after._replace(coef=None if state.coef is None else after.coef), info


def redraw_model(
    problem: Problem,
    augmentation: Augmentation,
    sources: list[Source],
    normals: tuple[Array, Array],
    cross: Array,
    state: ODAState,
) -> tuple[ODAState, Info]:
    """Given β and σ², impute the augmented responses, and draw the model and β again."""
    (diagonal, completion, root), (coef_normal, row_normal) = augmentation, normals
    (for_mixing, for_shift, for_model), variance, coef = sources, state.variance, state.coef
    assert coef is not None
    inside = problem.to_columns(state.included)
    mixing = problem.slab.redrawn(for_mixing, state.mixing, inside, coef**2 / variance)
    shift = problem.space.update_shift(for_shift, state.shift, state.included)

    # The augmented responses matter only through t = X_c'Y_c.
    score = cross + apply(completion, coef) + jnp.sqrt(variance) * apply(root, row_normal)

    # Given t the design is orthogonal, so the terms are independent: equation (7b).
    precision = _precision(problem, mixing)
    shrinkage = divide(1, diagonal + precision)
    slab_mean, slab_variance = score * shrinkage, variance * shrinkage
    evidence = (log(precision * shrinkage) + score * slab_mean * divide(1, variance)) / 2
    log_odds = problem.space.log_odds + shift + problem.to_terms(evidence)
    inclusion = special.sigmoid(log_odds)
    included = for_model.uniform(problem.num_terms) < inclusion

    in_slab = slab_mean + jnp.sqrt(slab_variance) * coef_normal
    next_coef = jnp.where(problem.to_columns(included), in_slab, 0)
    chance = problem.to_columns(inclusion)
    info = Info(
        inclusion=inclusion,
        weight=jnp.ones_like(variance),
        coef_mean=chance * slab_mean,
        coef_variance=chance * (slab_variance + (1 - chance) * slab_mean**2),
        draw={"included": state.included, "coef": coef, "variance": variance, "log_odds": log_odds},
    )
    return ODAState(included, variance, shift, mixing, next_coef), info


def _precision(problem: Problem, mixing: Array | None) -> Array:
    return problem.precision if mixing is None else problem.precision * mixing


def _draw_variance(
    problem: Problem, source: Source, squares: Array, size: Array | int, state: ODAState
) -> Array:
    # Rounding can take the sum of squares of a near-perfect fit below zero.
    squares = jnp.maximum(squares, jnp.finfo(problem.dtype).eps * problem.data.num_rows)
    shape = (problem.freedom + size) / 2 + problem.noise_shape
    log_gamma, valid = source.log_gamma(shape, attempts=2)
    variance = (squares / 2 + problem.noise_scale) * special.exp(-log_gamma)
    return jnp.where(valid, variance, state.variance)
