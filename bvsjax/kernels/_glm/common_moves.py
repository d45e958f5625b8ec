"""What the samplers for any family share: a state that holds the coefficients, and its moves."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from bvsjax.kernels._collapsed.informed import pace
from bvsjax.kernels._glm import surrogate as surrogates
from bvsjax.kernels._glm.surrogate import Surrogate
from bvsjax.kernels._jump.tuning.squares import Points
from bvsjax.kernels._shared.calls import chosen_start, starting, stepping
from bvsjax.kernels._shared.contract import (
    Abilities,
    Guidance,
    Info,
    Redesign,
    check_problem,
    remembering,
)
from bvsjax.kernels._shared.hops import Hops
from bvsjax.kernels._shared.model_prior import FlipPrior, untraceable
from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.problem import Problem, cast, to_device, to_host
from bvsjax.numerics import special
from bvsjax.numerics.arrays import Pytree, optional, static
from bvsjax.numerics.batching import choose_between
from bvsjax.numerics.compiling import streamlined
from bvsjax.numerics.elementary import divide, dot, log
from bvsjax.numerics.variates import Source

_MOST_SHRINKS, _TRIED_AT_ONCE, _MOST_SWEPT = 40, 7, 512
_LEAST_TUNING_CHAINS, _MOST_TUNING_CHAINS, _MOST_TUNING_VALUES = 8, 256, 2**24


class GeneralState(NamedTuple):
    """One chain's position, in the problem's scaled units."""

    included: Array  # (terms,): γ
    coef: Array  # (columns,): β. Only Kuo and Mallick's sampler keeps it for an excluded term
    level: Array  # the intercept
    log_dispersion: Array  # log φ, which for a Gaussian is log σ²
    mixing: None  # these samplers take no heavy-tailed slab
    age: Array  # steps so far. The first few follow the surrogate, to reach where it is good
    overflowed: Array


class General(Pytree, abc.ABC):
    """The base of the samplers for any family, each of which supplies `_move`."""

    problem: Problem
    prior: FlipPrior
    surrogate: Surrogate[Array]
    dispersion_step: Array  # the deviation of a proposal for log φ
    capacity: int = static()  # the most columns in a model
    kind: str = static()  # as in `Walk`
    hops: Hops | None = optional()
    columns: Any = optional()  # X', which `problem` lacks

    name: ClassVar[str]
    holds_excluded: ClassVar[bool] = False  # whether excluded terms have coefficients too
    needs_gram: ClassVar[bool] = True  # even of wide data

    @classmethod
    def build(cls, host: Problem, dtype: DTypeLike) -> Self:
        """Build the sampler for a problem on the host."""
        host = host.with_dense_rows()
        rows, data = host.observed, host.data._replace(bordered=None, rows=None)
        # One structure, and so one compilation, with or without weights and for each model prior.
        bare = rows._replace(X=None, weights=rows.row_weights)
        problem = host._replace(data=data, observed=bare, space=ModelSpace(None), holes=None)
        at_mode, step = surrogates.at_mode(host, cls._dense(host)), 3 / np.sqrt(len(rows.y))
        parts = FlipPrior.of(host.space), at_mode, step, rows.X.T.copy()
        prior, surrogate, step, columns = to_device(parts, dtype)
        problem, capacity = cast(problem, dtype), host.num_columns
        return cls(problem, prior, surrogate, step, capacity, cls.name, columns=columns)

    @classmethod
    def from_problem(cls, problem: Problem) -> Self:
        """Check the argument of a public constructor, and build its kernel."""
        check_problem(cls.name, problem, cls.objection)
        kernel = cls.build(host := to_host(problem), problem.dtype)._stamped(host)
        return remembering(kernel, problem, cls.name)

    def _stamped(self, host: Problem) -> Self:
        """Return the kernel for a user, who may hand it the state of another problem's."""
        return self

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """Say why this sampler cannot be used, if so."""
        if problem.slab.covaries and not cls.holds_excluded:
            return "it takes no prior covariance"
        if problem.evidence == "maximised" and cls.name != "jump":
            return "it does not take the g-priors, BIC or AIC"
        if problem.observed is None:
            return "in the Gaussian family it takes only the prior FixedNormal"
        too_wide = problem.too_wide_for_gram if cls._dense(problem) else None
        return untraceable(problem.space) or too_wide

    @property
    def num_rows(self) -> int:
        return self.problem.observed.y.shape[-1]

    @property
    def abilities(self) -> Abilities:
        return Abilities(
            step_seconds=self._step_seconds(),
            chains_last=False,
            num_rows=self.num_rows,
            adapts=True,
            guided=True,
        )

    @starting
    def init(self, key: Array, included: Array | None = None) -> GeneralState:
        """Start at `included`, or at a random admissible model."""
        problem, zero = self.problem, jnp.zeros_like(self.dispersion_step)
        room = zero + (np.inf if self.capacity == problem.num_columns else 0.75 * self.capacity)
        uniform = Source.of(key, problem.dtype).uniform(problem.num_terms + 1)[:, 0]
        drawn, limits = (
            self.prior.disperse(uniform, problem.widths, room),
            (problem.widths, self.capacity),
        )
        included = chosen_start(drawn, included, lambda model: self.prior.admits(model, *limits))
        start = 0 * problem.precision, self.surrogate.level, zero, None
        return GeneralState(included, *start, jnp.int32(0), jnp.array(False))

    @stepping
    def step(self, key: Array, state: GeneralState) -> tuple[GeneralState, Info]:
        """Move the model and its coefficients, and then any dispersion."""
        problem, prior = self.problem, self.prior
        for_move, for_dispersion = Source.of(key, problem.dtype).split(2)
        state, eta, inclusion = self._move(for_move, state)
        coef = jnp.where(problem.to_columns(state.included), state.coef, 0)
        log_dispersion = _update_dispersion(self, for_dispersion, state, eta)
        state = state._replace(log_dispersion=log_dispersion, age=state.age + 1)
        inclusion, weight = prior.weigh(state.included, inclusion)
        weight = jnp.where(self._stands(state), weight, 1e-30)
        draw = {"coef": coef, "level": state.level, "variance": special.exp(log_dispersion)}
        weight = jnp.where(state.overflowed, jnp.nan, weight)
        return state, Info(inclusion, weight, coef, 0 * coef, draw)

    def guided(self, guidance: Guidance) -> Self:
        """Return the same sampler with hops."""
        hops, dtype = guidance.hops, self.problem.dtype
        hops = hops and hops.on_device(dtype, hops.period / pace(guidance.size))
        return self._replace(hops=hops)

    def redesigned(self, design: Redesign) -> Self:
        """Return the same sampler for another design, whose surrogate is then only rougher."""
        return self._replace(columns=self.columns.at[design.places].add(design.change))

    def adapted(self, states: GeneralState) -> Self:
        """Return the same sampler, with its proposals fitted to where some chains are now."""
        count = min(_MOST_TUNING_CHAINS, max(_MOST_TUNING_VALUES // self.num_rows, 16))
        if self.problem.law.linear:
            return self
        draws = jax.tree.map(lambda x: np.asarray(x)[:count] if np.ndim(x) else x, states)
        coef = draws.coef * self.problem.to_columns(draws.included.T).T
        draws, host = draws._replace(coef=coef.astype(float)), to_host(self.problem)
        rows = host.observed._replace(X=np.asarray(self.columns, float).T)
        host, dtype = host._replace(observed=rows), self.problem.dtype
        points = Points(draws.level.astype(float), draws.coef, draws.log_dispersion.astype(float))
        changes: dict[str, Any] = {"surrogate": surrogates.about(host, points, self._dense(host))}
        if len(coef) >= _LEAST_TUNING_CHAINS:
            changes["dispersion_step"] = max(2 * points[2].std(), 3 / np.sqrt(self.num_rows))
        return self._replace(**to_device(changes, dtype))._tuned(host, draws)

    def _tuned(self, host: Problem, draws: GeneralState) -> Self:
        """Fit anything else that the sampler tunes to some draws, which are on the host."""
        return self

    @classmethod
    def _dense(cls, problem: Problem) -> bool:
        """Say whether the surrogate holds a Gram matrix."""
        most = max(len(problem.observed.y), _MOST_SWEPT)
        return cls.needs_gram or problem.num_columns <= most

    @abc.abstractmethod
    def _step_seconds(self) -> float:
        """Estimate the time of one step on one core."""

    @abc.abstractmethod
    def _move(self, source: Source, state: GeneralState) -> tuple[GeneralState, Array, Array]:
        """Return the state with a new model and coefficients, its η, and inclusion estimates."""

    def _columns(self, term: Array) -> tuple[Array, Array]:
        """Return a term's columns, padded to the widest term's number, and mark its own."""
        widths = jnp.asarray(self.problem.widths, jnp.int32)
        offsets = jnp.arange(max(self.problem.widths), dtype=jnp.int32)
        start = (jnp.cumsum(widths) - widths)[term]
        return start + jnp.minimum(offsets, widths[term] - 1), offsets < widths[term]

    def _stands(self, state: GeneralState) -> Array | bool:
        """Say whether the chain has reached a model that the evidence allows."""
        return True

    def _excess(self, state: GeneralState, level: Array, coef: Array, eta: Array) -> Array:
        """Return the log likelihood less its surrogate, up to a constant."""
        problem, surrogate = self.problem, self.surrogate
        if problem.law.linear:
            return jnp.zeros_like(state.log_dispersion)
        gap = dot(coef, surrogate.root) - surrogate.target
        shift = level - surrogate.level + dot(coef, surrogate.centre)
        loss = jnp.sum(gap * gap) + surrogate.level_precision * shift**2
        value = surrogates.log_likelihood(problem, eta, state.log_dispersion)
        value += divide(loss / 2, self._variance(state))
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def _variance(self, state: GeneralState) -> Array:
        """Return what the surrogate is divided by, which is φ or else 1."""
        return special.exp(state.log_dispersion * float(self.problem.law.proportional))

    def _slide(
        self, source: Source, state: GeneralState, mean: Array, noise: Array
    ) -> tuple[GeneralState, Array]:
        """Move the intercept and coefficients by elliptical slice sampling (Murray et al. 2010).

        `mean` and `noise` describe the coefficients' distribution under the surrogate. Returns
        the state and its η.
        """
        problem, surrogate = self.problem, self.surrogate
        for_level, for_angle = source.split(2)
        shift = for_level.normal_pair(1)[0][0, 0]
        shift *= jnp.sqrt(self._variance(state) / surrogate.level_precision)
        coefs = jnp.stack([mean, state.coef - mean, noise])
        active = jnp.where(problem.to_columns(state.included), coefs, 0)
        first, _, last = dot(active, surrogate.centre)
        gap = state.level - surrogate.level + first
        levels = jnp.stack([surrogate.level - first, gap, shift - last])
        etas = levels[:, None] + dot(active, self.columns)

        def along(parts: Array, angle: Array) -> Array:
            return parts[0] + jnp.cos(angle) * parts[1] + jnp.sin(angle) * parts[2]

        def excess(angle: Array) -> Array:
            return self._excess(state, *(along(parts, angle) for parts in (levels, active, etas)))

        angle = _slice_angle(for_angle, excess)
        moved = state._replace(coef=along(coefs, angle), level=along(levels, angle))
        return moved, along(etas, angle)


def _slice_angle(source: Source, log_density: Callable[[Array], Array]) -> Array:
    """Draw an angle by slice sampling on the circle, starting from 0."""
    height, turn = source.uniform(2)[:, 0]
    first = 2 * np.pi * turn
    if streamlined.value:
        return _slice_at_once(source, log_density, height, first)
    floor = log_density(0 * turn) + log(height)
    Carry = tuple[Array, Array, Array, Array, Array]

    def attempt(carry: Carry) -> Carry:
        number, _, angle, low, high = carry
        found = log_density(angle) >= floor
        low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
        other = low + (high - low) * source.numbered(number).uniform(1)[0, 0]
        return number + 1, found, jnp.where(found, angle, other), low, high

    start = jnp.uint32(0), jnp.array(False), first, first - 2 * np.pi, first
    _, found, angle, _, _ = lax.while_loop(lambda c: ~c[1] & (c[0] < _MOST_SHRINKS), attempt, start)
    return jnp.where(found, angle, 0)


def _slice_at_once(
    source: Source, log_density: Callable[[Array], Array], height: Array, first: Array
) -> Array:
    """Draw it with no loop, as the angles that would be tried do not depend on the density."""
    angles, low, high = [0 * first, first], first - 2 * np.pi, first
    for uniform in source.split(1)[0].uniform(_TRIED_AT_ONCE - 1)[:, 0]:
        low = jnp.where(angles[-1] < 0, angles[-1], low)
        high = jnp.where(angles[-1] < 0, high, angles[-1])
        angles.append(low + (high - low) * uniform)
    values = jax.vmap(log_density)(tried := jnp.stack(angles))
    found = values[1:] >= values[0] + log(height)
    return jnp.where(found.any(), tried[1 + jnp.argmax(found)], 0)


def _update_dispersion(kernel: General, source: Source, state: GeneralState, eta: Array) -> Array:
    problem, now = kernel.problem, state.log_dispersion
    if problem.law.linear:
        rate = problem.noise_scale - surrogates.log_likelihood(problem, eta, 0 * now)
        shape = (problem.freedom + 1) / 2 + problem.noise_shape
        log_gamma, valid = source.log_gamma(shape[None], attempts=2)
        return jnp.where(valid[0], log(rate) - log_gamma[0], now)
    if not problem.law.dispersed or problem.slab.by_design:  # a maximum comes with its own φ
        return now
    # A random walk, half of whose steps are long enough to cross from a poor start.
    for_steps, for_tests = source.split(2)
    lengths = jnp.tile(jnp.stack([kernel.dispersion_step, 0 * now + 1]), 2)
    steps = for_steps.normal_pair(4)[0][:, 0] * lengths
    Pair = tuple[Array, Array]

    def density(at: Array) -> Array:
        return surrogates.full_log_likelihood(problem, eta, at) + problem.dispersion_prior(at)

    def walk(carry: Pair, turn: Pair) -> tuple[Pair, None]:
        proposed = carry[0] + turn[0]
        new = proposed, density(proposed)
        return choose_between(log(turn[1]) < new[1] - carry[1], new, carry), None

    return lax.scan(walk, (now, density(now)), (steps, for_tests.uniform(4)[:, 0]))[0][0]
