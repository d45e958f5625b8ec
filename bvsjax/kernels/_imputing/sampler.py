"""Gibbs sampling of the missing cells, and of the model with its coefficients integrated out."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from bvsjax.kernels._imputing.latent import draw_errors
from bvsjax.kernels._imputing.predictors import Predictors
from bvsjax.kernels._shared.abilities import Abilities
from bvsjax.kernels._shared.contract import Info
from bvsjax.kernels._shared.model_prior import FlipPrior, untraceable
from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.problem import Problem, cast, to_device
from bvsjax.numerics import special
from bvsjax.numerics.elementary import dot, log
from bvsjax.numerics.sweep import Sweep, System
from bvsjax.numerics.variates import Source, key_words

_MOST_COLUMNS, _MOST_VALUES = 1000, 2**23


class ImputingState(NamedTuple):
    """One chain's position, in the problem's scaled units."""

    included: Array
    coef: Array
    level: Array
    variance: Array
    mixing: Array | None
    variables: Array  # as in `Predictors`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ImputingKernel:
    """Its rows are scaled for weights that average 1."""

    problem: Problem
    prior: FlipPrior
    predictors: Predictors
    columns: Any  # X', with stand-ins
    unit: Any  # the root of the weights' true mean

    @staticmethod
    def objection(problem: Problem) -> str | None:
        rows = problem.observed
        if problem.family not in ("gaussian", "logistic", "probit"):
            return "it takes the Gaussian, logistic and probit families"
        if problem.slab.by_design:
            return "this prior depends on the missing cells (use Normal or Cauchy, say)"
        if not problem.slab.point_mass or problem.slab.covaries:
            return "it takes neither TwoNormal nor a prior covariance"
        if not problem.law.linear and (rows.weights is not None or np.any(rows.extra != 1)):
            return "in a binary family it takes neither weights nor trials"
        if problem.num_columns > _MOST_COLUMNS or rows.X.size > _MOST_VALUES:
            return f"it takes at most {_MOST_COLUMNS:,} columns, and {_MOST_VALUES:,} cells"
        return untraceable(problem.space)

    @classmethod
    def build(cls, host: Problem, dtype: DTypeLike) -> Self:
        rows, data = host.observed, host.data._replace(bordered=None, rows=None)
        weights = host.observed.row_weights
        X = rows.X * (unit := np.sqrt(weights.mean()))
        bare = rows._replace(X=None, y=rows.y * unit, weights=weights / unit**2)
        changes: dict[str, Any] = {"space": ModelSpace(None), "holes": None}
        problem = dataclasses.replace(host, data=data, observed=bare, **changes)
        parts = FlipPrior.of(host.space), Predictors.of(host, X), X.T.copy(), unit
        return cls(cast(problem, dtype), *to_device(parts, dtype))

    @property
    def abilities(self) -> Abilities:
        (columns, rows), count = self.columns.shape, len(self.predictors.absent)
        by_row = 150 + 5 * columns + 0.05 * columns**2 + 60 * count + 3 * count**2
        seconds = 1e-9 * (5000 + rows * by_row + 100 * columns**2)
        # The runner budgets memory by the rows, and each chain has a design of its own.
        held = (self.columns.size + 3 * self.predictors.absent.size) // 2
        return Abilities(step_seconds=seconds, chains_last=False, num_rows=held)

    def init(self, key: Array) -> ImputingState:
        """Start at a random admissible model."""
        problem, zero = self.problem, 0 * self.unit
        with jax.numpy_rank_promotion("allow"):
            source = Source(key_words(key)[:, None], problem.dtype)
            uniform = source.uniform(problem.num_terms + 1)[:, 0]
            included = self.prior.disperse(uniform, problem.widths, zero + np.inf)
        mixing = problem.slab.first_mixing()
        start = 0 * problem.precision, zero, zero + 1, mixing, self.predictors.start
        return ImputingState(included, *start)

    def step(self, key: Array, state: ImputingState) -> tuple[ImputingState, Info]:
        """Redraw the missing cells, then the model and its coefficients, and then the scales."""
        with jax.numpy_rank_promotion("allow"):
            return self._step(Source(key_words(key)[:, None], self.problem.dtype), state)

    def completed(self, variables: Array) -> Array:
        """X', with the cells that one chain holds."""
        places = self.predictors.places.astype(jnp.int32)
        return self.columns.at[places].set(self.predictors.columns(variables))

    def _step(self, source: Source, state: ImputingState) -> tuple[ImputingState, Info]:
        problem, rows = self.problem, self.problem.observed
        for_errors, for_cells, for_scan, for_coef, for_scales = source.split(5)
        fitted = state.level + dot(state.coef, self.completed(state.variables))
        errors, weights = rows.y - fitted, rows.weights
        if not problem.law.linear:
            errors, weights = draw_errors(for_errors, problem.family, rows.y, fitted + rows.offset)
        given = state.variables, state.coef, errors, weights / state.variance
        variables = self.predictors.redraw(for_cells, *given)

        # The flat intercept is integrated out by centring.
        X, y, total = self.completed(variables), fitted + errors, weights.sum()
        centre, middle, roots = dot(X, weights) / total, dot(y, weights) / total, jnp.sqrt(weights)
        X, y = (X - centre[:, None]) * roots, (y - middle) * roots
        ridge = problem.precision * (1 if state.mixing is None else state.mixing)
        ridge *= 1 if problem.slab.scaled else state.variance
        gram, cross = dot(X, X.T), dot(X, y) + ridge * problem.slab.mean
        zero = 0 * total
        system = System(
            gram, None, jnp.diagonal(gram), ridge, cross, zero, zero, problem.widths, None
        )
        included, sweep, inclusion = self._scan(for_scan, system, state)

        # Noise in the data and in the prior's mean gives the solution its posterior covariance.
        inside, noise = problem.to_columns(included), for_coef.normal_pair(len(y) + len(X) + 1)[0]
        noise = noise[:, 0] * jnp.sqrt(state.variance)
        shake = dot(X, noise[: len(y)]) + jnp.sqrt(ridge) * noise[len(y) : -1]
        coef = jnp.where(inside, sweep.cross - dot(sweep.matrix, jnp.where(inside, shake, 0)), 0)
        shift, drift = middle - dot(centre, coef), noise[-1] / jnp.sqrt(total)
        squares = jnp.sum((y - dot(coef, X)) ** 2) + noise[-1] ** 2
        state = ImputingState(
            included, coef, shift + drift, state.variance, state.mixing, variables
        )
        state = self._rescaled(for_scales, state, squares)

        draw = {"coef": coef, "variance": state.variance}
        draw |= {"shift": shift / self.unit} if problem.law.linear else {"level": state.level}
        return state, Info(*self.prior.weigh(included, inclusion), coef, 0 * coef, draw)

    def _scan(
        self, source: Source, system: System, state: ImputingState
    ) -> tuple[Array, Sweep, Array]:
        """Each term in turn. Nothing changes until one flips, so a turn goes straight to that."""
        problem, count = self.problem, self.problem.num_terms
        uniform, terms = source.uniform(count)[:, 0], jnp.arange(count, dtype=jnp.int32)
        cost = log(system.ridge) - system.ridge * problem.slab.mean**2 / state.variance
        cost = problem.to_terms(cost)

        def turn(carry: Any) -> Any:
            first, included, sweep, inclusion = carry
            fit = system.changes(sweep, included)
            gain = (
                jnp.where(included, -cost, cost)
                - fit.log_determinant
                - fit.remainder / state.variance
            )
            chance = special.sigmoid(gain / 2 + self.prior.changes(included))
            term = jnp.min(jnp.where((terms >= first) & (uniform < chance), terms, count))
            inclusion = jnp.where(
                terms >= first, jnp.where(included, 1 - chance, chance), inclusion
            )
            sweep = system.flip(sweep, jnp.where(term < count, term, -1), ~included[term % count])
            return term + 1, included ^ (terms == term), sweep, inclusion

        start = jnp.int32(0), state.included, system.swept(state.included), uniform
        return lax.while_loop(lambda carry: carry[0] < count, turn, start)[1:]

    def _rescaled(self, source: Source, state: ImputingState, squares: Array) -> ImputingState:
        """With σ², given the residuals' sum of squares, and then any precisions."""
        problem, (for_variance, for_mixing) = self.problem, source.split(2)
        inside, variance, mixing = problem.to_columns(state.included), state.variance, state.mixing
        own = problem.precision * state.coef**2
        if problem.law.linear:
            count = problem.data.num_rows
            if problem.slab.scaled:
                count += jnp.sum(inside, dtype=own.dtype)
                squares += jnp.sum(own if mixing is None else own * mixing)
            logs, valid = for_variance.log_gamma(
                (count / 2 + problem.noise_shape)[None], attempts=2
            )
            drawn = (squares / 2 + problem.noise_scale) * special.exp(-logs[0])
            variance = jnp.where(valid[0], drawn, variance)
        mixing = problem.slab.redrawn(for_mixing, mixing, inside, state.coef**2 / variance)
        return state._replace(variance=variance, mixing=mixing)
