"""ODA with collapsed moves between its steps, for heavy-tailed slabs on correlated designs."""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvsjax.kernels._collapsed import given_scales, heavy_tails
from bvsjax.kernels._collapsed.given_scales import Loss, conditional_system, flip_for, from_slots
from bvsjax.kernels._collapsed.heavy_tails import ConditionalPosterior
from bvsjax.kernels._collapsed.informed import pace
from bvsjax.kernels._oda.gaussian import ODAKernel, ODAState
from bvsjax.kernels._shared.calls import chosen_start, starting, stepping
from bvsjax.kernels._shared.contract import Abilities, Guidance, Info, Redesign
from bvsjax.kernels._shared.hops import Hops
from bvsjax.kernels._shared.model_prior import FlipPrior
from bvsjax.kernels._shared.sizing import enlarge, flip_seconds
from bvsjax.model.problem import Problem, to_device, to_host
from bvsjax.numerics import special
from bvsjax.numerics.arrays import Pytree, optional, static
from bvsjax.numerics.batching import batch_last
from bvsjax.numerics.cholesky import factorise, solve
from bvsjax.numerics.elementary import divide, log, log1p
from bvsjax.numerics.sweep import Sweep, System
from bvsjax.numerics.variates import Source

# How long the informed sampler runs in a step: long enough for most terms in the model to flip,
# unless that would take more than so many flips.
_DURATION, _MOST_FLIPS = 0.5, 48
# Large effects are exchanged for one round, and one more for each so many terms in the model.
_TERMS_A_ROUND = 30
_FIRST_SLOTS, _MOST_UNPADDED = 32, 64


class InterleavedState(NamedTuple):
    """An ODA state, and whether its model has ever been too large for the slots."""

    included: Array
    variance: Array
    shift: Array
    mixing: Array | None
    coef: Array | None
    overflowed: Array


class InterleavedKernel(Pytree):
    """Interleave ODA with collapsed moves, as any slab is normal given the columns' precisions.

    The informed sampler can move the model with β and σ² integrated out. It runs for a fixed
    time, which leaves draws of equal weight. Those two are then redrawn, and `inner` takes an
    uncollapsed step. There is no `inner` under a prior that ties the terms together, as ODA needs
    them independent; the precisions are then redrawn here. In a probit, whose latent normals an
    outer kernel supplies, σ² stays at 1.
    """

    problem: Problem
    inner: ODAKernel | None
    capacity: int = static()
    # Without this the terms are independent given the state's shift.
    prior: FlipPrior | None = optional()
    size: Any = optional()  # a typical model's terms
    widening: Any = optional()
    hops: Hops | None = optional()

    form: ClassVar[str] = "interleaved"

    @classmethod
    def around(cls, problem: Problem, inner: ODAKernel | None) -> Self:
        p = problem.num_columns
        kernel = cls(problem, inner, p if p <= _MOST_UNPADDED else _FIRST_SLOTS)
        return kernel._with_prior() if inner is None else kernel

    @property
    def abilities(self) -> Abilities:
        p, flips = self.problem.num_columns, min(1.5 * self.capacity, 1.5 * _MOST_FLIPS)
        flip = flip_seconds(self.problem.widths, self.capacity if self.capacity < p else None, None)
        flips *= 1 + (self.widening is not None) * 1.5
        inner = 0 if self.inner is None else self.inner.abilities.step_seconds
        return Abilities(
            step_seconds=inner + (flips + self.capacity / 2) * flip,
            chains_last=False,
            slots=self.capacity,
            form=self.form,
            enlarges=True,
            guided=True,
        )

    @starting
    def init(self, key: Array, included: Array | None = None) -> InterleavedState:
        """Start as ODA does, but with a random model thinned to fit the slots."""
        problem, padded = self.problem, self.capacity < self.problem.num_columns
        source = Source.of(key, problem.dtype, stream=2)
        uniform = source.uniform(problem.num_terms + 1)[:, 0]
        if self.inner is None:
            assert self.prior is not None
            one, room = jnp.ones_like(uniform[0]), 0.75 * self.capacity if padded else np.inf
            drawn = self.prior.disperse(uniform, problem.widths, room * one)
            admits = functools.partial(
                self.prior.admits, widths=problem.widths, slots=self.capacity
            )
            included = chosen_start(drawn, included, admits)
            start = one, 0 * one, problem.slab.first_mixing(), 0 * problem.precision
            return InterleavedState(included, *start, jnp.array(False))
        state = self.inner.init(key)
        kept = (uniform[1:] < self.capacity / 3 / problem.num_columns) | (not padded)
        drawn = state.included & (kept | (problem.space.log_odds == jnp.inf))
        if included is not None:
            state = self.inner.init(key, included)
        fits = jnp.sum(problem.to_columns(state.included)) <= self.capacity
        included = drawn if included is None else jnp.where(fits, state.included, drawn)
        return InterleavedState(included, *state[1:], jnp.array(False))

    @stepping
    def step(self, key: Array, state: InterleavedState) -> tuple[InterleavedState, Info]:
        """Take a step, whose weight is NaN once a model has had more columns than slots."""
        problem = self.problem
        for_moves, for_mixing = Source.of(key, problem.dtype, 2).split(2)
        state, inclusion = _move(self, for_moves, state)
        if self.inner is None:
            assert self.prior is not None
            assert state.coef is not None
            coef, inside = state.coef, problem.to_columns(state.included)
            square = coef**2 / state.variance
            mixing = problem.slab.redrawn(for_mixing, state.mixing, inside, square)
            state = state._replace(mixing=mixing)
            inclusion, weight = self.prior.weigh(state.included, inclusion)
            draw = {"coef": coef, "variance": state.variance}
            info = Info(inclusion, weight, coef, 0 * coef, draw)
        else:
            inner, info = self.inner.step(key, ODAState(*state[:5]))
            state = InterleavedState(*inner, state.overflowed)
            info = info._replace(inclusion=inclusion)
        return state, info._replace(weight=jnp.where(state.overflowed, jnp.nan, info.weight))

    def resized(self, slots: int) -> Self:
        return self._replace(capacity=slots)

    def enlarged(self) -> Self:
        """Return the same sampler with more slots."""
        return self.resized(enlarge(self.capacity, self.problem.num_columns))

    def guided(self, guidance: Guidance) -> Self:
        """Return the same sampler with hops, and with moves for large effects."""
        hops, dtype = guidance.hops, self.problem.dtype
        size, widening = to_device((guidance.size, guidance.widening), dtype)
        hops = hops and hops.on_device(dtype, hops.period / pace(guidance.size))
        return self._with_prior()._replace(size=size, widening=widening, hops=hops)

    def redesigned(self, design: Redesign) -> Self:
        """Return the same sampler for another design, if it has no `inner`."""
        data = self.problem.data._replace(bordered=design.bordered)
        return self._replace(problem=self.problem._replace(data=data))

    def _with_prior(self) -> Self:
        prior = FlipPrior.of(to_host(self.problem.space))
        return self._replace(prior=to_device(prior, self.problem.dtype))


def _move(
    kernel: InterleavedKernel, source: Source, state: InterleavedState
) -> tuple[InterleavedState, Array]:
    """Move the model and any large effects, and draw σ² and β. Also estimates inclusion."""
    problem, included, mixing = kernel.problem, state.included, state.mixing
    for_widening, for_flips, for_exchange, for_noise, for_coef = source.split(5)
    power, odds = problem.freedom / 2 + problem.noise_shape, 0 * problem.precision
    # Rounding can take the sum of squares of a near-perfect fit below zero.
    least = jnp.finfo(problem.dtype).eps * problem.data.num_rows

    def rate(remainder: Array) -> Array:
        squares = jnp.maximum(problem.data.bordered[-1, -1] + remainder, least)
        return squares / 2 + problem.noise_scale

    def loss(remainder: Array, added: Array) -> Array:
        if not problem.law.linear:
            return added / 2
        added = jnp.maximum(added, least / 2 - 2 * (rate(remainder) - problem.noise_scale))
        return power * log1p(divide(added, 2 * rate(remainder)))

    widened = None
    if kernel.widening is not None and mixing is not None:
        inside = problem.to_columns(included)
        widened = heavy_tails.widen(problem.slab, kernel.widening, for_widening, mixing, inside)
        mixing, odds = widened.mixing, widened.log_odds
    system = _system(kernel, mixing)
    bonus = problem.to_terms(odds + log(system.ridge) / 2)

    def prior_changes(included: Array) -> Array:
        if kernel.prior is not None:
            return kernel.prior.changes(included) + jnp.where(included, -bonus, bonus)
        odds = problem.space.log_odds + state.shift + bonus
        return jnp.where(jnp.isfinite(odds), jnp.where(included, -odds, odds), -jnp.inf)

    duration = jnp.full_like(power, _DURATION)
    if kernel.size is not None:
        duration = jnp.minimum(duration, _MOST_FLIPS / pace(kernel.size))
    start = included, system.swept(included)
    moved = flip_for(duration, system, start, prior_changes, loss, for_flips, kernel.hops)
    included, sweep, inclusion = moved
    free = jnp.isfinite(problem.space.log_odds)
    inclusion = jnp.where(free, inclusion, included.astype(inclusion.dtype))
    inside, overflowed = problem.to_columns(included), state.overflowed | sweep.overflowed
    if widened is None:
        remainder = sweep.remainder
        mean, noise = given_scales.coef_given_model(system, included, sweep, for_coef)
    else:
        mixing = _exchange(kernel, for_exchange, sweep, widened.restored(inside), inside, loss)
        remainder, mean, noise = _solve(kernel, for_coef, sweep, mixing, inside)
    # Each try succeeds with a probability above 0.97.
    log_gamma, valid = for_noise.log_gamma(power[None], attempts=6)
    valid &= problem.law.linear
    variance = jnp.where(valid[0], rate(remainder) * special.exp(-log_gamma[0]), state.variance)
    coef = mean + jnp.sqrt(variance) * noise
    return InterleavedState(included, variance, state.shift, mixing, coef, overflowed), inclusion


def _system(kernel: InterleavedKernel, mixing: Array | None) -> System:
    problem = kernel.problem
    ridge = problem.precision * (1 if mixing is None else mixing)
    return conditional_system(problem.gram, problem.cross, ridge, problem.widths, kernel.capacity)


def _held(sweep: Sweep, inside: Array) -> tuple[Array | slice, Array]:
    """Return the columns of a sweep's matrix, and mark those that are the model's."""
    return (slice(None), inside) if sweep.slots is None else (sweep.slots, sweep.slots >= 0)


def _exchange(
    kernel: InterleavedKernel, source: Source, sweep: Sweep, start: Array, inside: Array, loss: Loss
) -> Array:
    """Return the precisions after some rounds of `heavy_tails.exchange`."""
    problem, (held, used) = kernel.problem, _held(sweep, inside)
    inverse = given_scales.inverse_of(sweep, inside)
    given = ConditionalPosterior(inverse, jnp.diagonal(inverse), sweep.cross[held], sweep.remainder)
    fixed = problem.slab, kernel.widening, source, problem.precision[held], used, loss
    once = functools.partial(heavy_tails.exchange, *fixed)
    rounds = jnp.minimum(1 + kernel.size // _TERMS_A_ROUND, heavy_tails.MOST_ROUNDS)
    _, after = lax.fori_loop(jnp.int32(0), rounds.astype(jnp.int32), once, (given, start[held]))
    return from_slots(sweep, after, start)


def _solve(
    kernel: InterleavedKernel, source: Source, sweep: Sweep, mixing: Array, inside: Array
) -> tuple[Array, Array, Array]:
    """Solve afresh for the change in the remainder, β's mean, and a draw about it for σ = 1."""
    problem, (held, used) = kernel.problem, _held(sweep, inside)
    bordered = problem.data.bordered
    if sweep.slots is not None:
        index = jnp.append(sweep.slots, jnp.int32(problem.num_columns))
        bordered = bordered[index[:, None], index]
    normal = source.normal_pair(used.size)[0][:, 0]
    remainder, *parts = _factorised(bordered, used, (problem.precision * mixing)[held], normal)
    mean, noise = (from_slots(sweep, part, 0 * mixing) for part in parts)
    return remainder - bordered[-1, -1], mean, noise


@batch_last
def _factorised(bordered: Array, mask: Array, ridge: Array, normal: Array) -> tuple[Array, ...]:
    # It is a small part of this step, and the plain form would be slow to compile.
    factor = factorise(bordered, mask, ridge, most_plain=32)
    noise = solve(factor._replace(reduced=0 * factor.reduced), normal)
    return factor.remainder, solve(factor, 0 * normal), noise
