"""ODA for a binary response, through latent normals (Albert and Chib 1993)."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from bvsjax.kernels._jump.sampler import JumpKernel
from bvsjax.kernels._jump.state import JumpState
from bvsjax.kernels._oda import gaussian
from bvsjax.kernels._oda.augmentation import Augmentation
from bvsjax.kernels._shared.calls import starting, stepping
from bvsjax.kernels._shared.contract import Abilities, Guidance, Info
from bvsjax.model.problem import Problem, to_host
from bvsjax.numerics.arrays import Pytree, static
from bvsjax.numerics.batching import apply, batch_last
from bvsjax.numerics.cholesky import factorise, solve
from bvsjax.numerics.variates import Source, fold_in, key_words, normal_excess


class ProbitState(NamedTuple):
    """An ODA state with σ² = 1, and the intercept."""

    included: Array
    level: Array
    shift: Array
    mixing: Array | None
    coef: Array


class ProbitKernel(Pytree):
    """Given a normal behind each response, the problem is Gaussian (Ghosh and Clyde 2011, §7)."""

    problem: Problem
    augmentation: Augmentation
    form: str = static()

    @property
    def abilities(self) -> Abilities:
        rows = self.problem.observed.y.shape[-1]
        seconds = 1e-9 * rows * (60 + 0.15 * self.problem.num_columns)
        seconds += gaussian.step_seconds(self.problem, self.form)
        return Abilities(step_seconds=seconds, num_rows=rows, form=self.form, guided=True)

    @starting
    def init(self, key: Array, included: Array | None = None) -> ProbitState:
        """Start at `included` or at a random model, with its coefficients at 0."""
        start = gaussian.ODAKernel(self.problem, self.augmentation, None).init(key, included)
        coef = jnp.zeros_like(self.problem.precision)
        return ProbitState(start.included, start.shift, start.shift, start.mixing, coef)

    @stepping
    def step(self, key: Array, state: ProbitState) -> tuple[ProbitState, Info]:
        """Impute the latent normals, and take a step of ODA on them."""
        return _step(self, key_words(key), state)

    def guided(self, guidance: Guidance) -> "ProbitKernel | HoppingProbit":
        """Return the same sampler with hops."""
        if guidance.hops is None:
            return self
        jumps = JumpKernel.build(to_host(self.problem), self.problem.dtype)
        jumps = jumps.resized(self.problem.num_columns).guided(guidance._replace(rays=None))
        return HoppingProbit(self, jumps)


class HoppingProbit(Pytree):
    """Latent normals would hold a chain in its mode, so the jump sampler makes the hops."""

    inner: ProbitKernel
    jumps: JumpKernel

    @property
    def abilities(self) -> Abilities:
        rows = self.inner.abilities.num_rows
        seconds = self.inner.abilities.step_seconds + self.jumps.abilities.step_seconds
        return Abilities(step_seconds=seconds, chains_last=False, num_rows=rows, adapts=True)

    @starting
    def init(self, key: Array, included: Array | None = None) -> ProbitState:
        return self.inner.init(key, included)

    @stepping
    def step(self, key: Array, state: ProbitState) -> tuple[ProbitState, Info]:
        words = fold_in(key_words(key), jnp.uint32(0))
        other = jax.random.wrap_key_data(words, impl="threefry2x32")
        jumps = self.jumps if state.mixing is None else self.jumps.given(state.mixing)
        moved = jumps.step(other, self._general(state))[0]
        state = state._replace(included=moved.included, level=moved.level, coef=moved.coef)
        return self.inner.step(key, state)

    def adapted(self, states: ProbitState) -> Self:
        return self._replace(jumps=self.jumps.adapted(self._general(states)))

    def _general(self, state: ProbitState) -> JumpState:
        """Return the jump sampler's state. It is old, as a young chain's moves are not exact."""
        coef = jnp.where(state.included[..., self.inner.problem.term_of_column], state.coef, 0)
        parts = state.included, coef, state.level, 0 * state.level
        return JumpState(*parts, jnp.int32(2**20), jnp.array(False), 0 * state.level + 1)


@batch_last
def _step(kernel: ProbitKernel, words: Array, state: ProbitState) -> tuple[ProbitState, Info]:
    problem, rows = kernel.problem, kernel.problem.observed
    for_latent, for_normals, for_rest = Source(words, problem.dtype).split(3)
    mean, sign = state.level + apply(rows.X, state.coef) + rows.offset, 2 * rows.y - 1
    latent = sign * normal_excess(-sign * mean, for_latent.uniform(len(rows.y))) - rows.offset
    normals = for_normals.normal_pair(problem.num_columns + 1)
    level = latent.mean(axis=0) + normals[0][-1] / len(latent) ** 0.5
    cross, coef = apply(rows.X.transpose(1, 0, 2), latent), state.coef

    if kernel.form == "collapsed":
        bordered = jnp.broadcast_to(problem.data.bordered, (len(cross) + 1,) * 2 + cross.shape[1:])
        bordered = bordered.at[-1, :-1].set(cross).at[:-1, -1].set(cross)
        precision = problem.precision * (1 if state.mixing is None else state.mixing)
        factor = factorise(bordered, problem.to_columns(state.included), precision)
        coef = solve(factor, normals[0][:-1])
    given = gaussian.ODAState(state.included, jnp.ones_like(level), state.shift, state.mixing, coef)
    for_coef, *sources = for_rest.split(4)
    fresh = for_coef.normal_pair(problem.num_columns)
    after, info = gaussian.redraw_model(problem, kernel.augmentation, sources, fresh, cross, given)
    assert info.draw is not None
    assert after.coef is not None
    info = info._replace(draw=info.draw | {"level": level})
    return ProbitState(after.included, level, after.shift, after.mixing, after.coef), info
