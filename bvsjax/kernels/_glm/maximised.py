"""Jumps between models under a g-prior, BIC or AIC, outside the Gaussian family.
The informed sampler proposes a model under the surrogate. Newton's method then finds its maximum,
which defines its evidence, and the coefficients are drawn given that.
"""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from bvsjax.evidence import laplace
from bvsjax.evidence.wald import MOST_STEPS, NO_GAIN, Wald
from bvsjax.kernels._collapsed.given_scales import conditional_system, flip_for
from bvsjax.kernels._collapsed.upkeep import sweep_afresh
from bvsjax.kernels._glm.common_moves import General, GeneralState
from bvsjax.kernels._glm.surrogate import full_log_likelihood
from bvsjax.kernels._shared.calls import stamp_of, starting
from bvsjax.kernels._shared.contract import Abilities
from bvsjax.kernels._shared.sizing import choose_capacity, enlarge, flip_seconds
from bvsjax.model.aliasing import LEAST_PIVOT
from bvsjax.model.problem import Problem, to_device, to_host
from bvsjax.numerics import special
from bvsjax.numerics.arrays import Models, Numeric, optional, static
from bvsjax.numerics.batching import choose_between, greatest
from bvsjax.numerics.cholesky import CholeskyFactor, factorise_one, reduction, solve_one
from bvsjax.numerics.elementary import dot, safe_log
from bvsjax.numerics.variates import Source

_SETTLED = {"float64": 1e-3, "float32": 1e-2}
_DURATION = 0.3  # for which the informed sampler runs to make a proposal
_HEEDLESS, _BATCH_VALUES = 0.2, 2**20
# Derivatives in log φ are differences over this gap, and these multiples of a step are tried.
_GAP, _MULTIPLES, _LEAST_LOG_DISPERSION = 0.1, (0.0, 0.3, 1.0, 3.0), -25.0


class _Ascent(NamedTuple):
    turn: Array
    going: Array
    found: Array
    coef: Array
    last: Array  # the best point so far
    log_dispersion: Array  # the best log φ there
    height: Array  # the log likelihood there
    factor: CholeskyFactor


class MaximisedState(NamedTuple):
    """The fields of `GeneralState`, and the model's log evidence, or −inf if it is impossible."""

    included: Array
    coef: Array
    level: Array
    log_dispersion: Array
    mixing: None
    age: Array
    overflowed: Array
    score: Array
    stamp: Array | None = None  # of the problem that gave that score


class MaximisedKernel(General):
    """The sampler that `jump` builds under these priors, with room for `capacity` columns."""

    wald: Any = None
    slopes: Any = None  # (2,): what the surrogate's score gains by a unit of W, and by a column
    flat: int = static(default=0)  # the last columns
    stamp: Any = optional()  # a user's kernel has `stamp_of` its problem

    name: ClassVar[str] = "jump"
    needs_gram: ClassVar[bool] = False

    @classmethod
    def build(cls, host: Problem, dtype: DTypeLike) -> Self:
        kernel = super().build(host, dtype)._replace(flat=int(host.slab.is_flat.sum()))
        # Every proposal would be drawn to such a term, and then refused.
        log_odds = np.where(_impossible(host), -np.inf, kernel.prior.log_odds)
        prior = kernel.prior._replace(log_odds=to_device(log_odds, dtype))
        kernel = kernel._replace(prior=prior)
        capacity = choose_capacity(host, "auto") or host.num_columns
        return kernel.resized(capacity)._sloped(host.data.num_rows / 4, 1)

    @property
    def abilities(self) -> Abilities:
        return super().abilities._replace(slots=self.capacity, enlarges=True)

    def _step_seconds(self) -> float:
        problem, rows, slots = self.problem, self.num_rows, self.capacity
        wide = rows if self.surrogate.gram is None else None
        flip = flip_seconds(problem.widths, slots if slots < problem.num_columns else None, wide)
        newton = rows * (23 + 1.2 * slots + 0.07 * slots**2) + 0.3 * slots**3
        return (slots + 4) * flip + 4e-9 * newton * problem.law.fit_cost

    def resized(self, slots: int) -> Self:
        wald = to_device(Wald.of(to_host(self.problem), slots), self.problem.dtype)
        return self._replace(capacity=slots, wald=wald)

    def enlarged(self) -> Self:
        """Return the same sampler with more slots."""
        return self.resized(enlarge(self.capacity, self.problem.num_columns))

    @starting
    def init(self, key: Array, included: Array | None = None) -> Any:
        """Start at `included` or a random model, or if that proves impossible, at the smallest."""
        start = General.init(self, key, included)
        return MaximisedState(*start, jnp.full_like(start.level, -jnp.inf), self.stamp)

    def _stamped(self, host: Problem) -> Self:
        return self._replace(stamp=to_device(stamp_of(host), self.problem.dtype))

    def _tuned(self, host: Problem, draws: GeneralState) -> Self:
        root = np.asarray(self.surrogate.root, float)
        size = host.to_columns(draws.included.T).sum(axis=0)
        scale = np.exp(np.median(draws.log_dispersion) * host.law.proportional)
        statistic = np.median(np.sum((draws.coef @ root) ** 2, axis=1)) / scale
        return self._sloped(statistic, np.median(size) - self.flat, scale)

    def _sloped(self, statistic: float, size: float, scale: float = 1.0) -> Self:
        """Match the evidence's slopes at a typical model, whose φ divides W by `scale`."""
        wald = to_host(self.wald)
        size = max(min(np.round(size), self.capacity - 1, wald.most_columns - 1), 0)
        found = wald.judge(np.full(2, float(statistic)), size + np.arange(2.0), 0.0)
        slopes = np.array([max(found.shrinkage[1], 0.1) / scale, found.score[1] - found.score[0]])
        return self._replace(slopes=to_device(slopes, self.problem.dtype))

    def _stands(self, state: Any) -> Array:
        return state.score > -jnp.inf

    def _move(self, source: Source, state: Any) -> tuple[Any, Array, Array]:
        problem, surrogate = self.problem, self.surrogate
        if self.stamp is not None and state.stamp is not None:
            stale = state.stamp != self.stamp  # it then starts again at its model
            score, age = jnp.where(stale, -jnp.inf, state.score), jnp.where(stale, 0, state.age)
            state = state._replace(score=score, age=age, stamp=self.stamp)
        for_flips, for_tests, for_draw = source.split(3)
        length, heat, test = for_tests.uniform(3)[:, 0]
        # Some proposals take little heed of the surrogate, whose favourites may have no maximum.
        pull, each = self.slopes * jnp.minimum(heat / _HEEDLESS, 1) ** 3
        parts = surrogate.cross, 0 * surrogate.cross, problem.widths, self.capacity
        system = conditional_system(surrogate.gram, *parts, surrogate.root)
        least = max(LEAST_PIVOT, 200 * float(jnp.finfo(problem.dtype).eps))
        system = system._replace(least=least * system.squares.mean())
        bonus = each * jnp.asarray(problem.widths, each.dtype)

        def loss(_: Array, added: Array) -> Array:
            return pull * added / 2

        stands, prior_changes = self._stands(state), self.prior.tilted(bonus)
        required, terms = self.prior.log_odds == jnp.inf, jnp.arange(problem.num_terms, dtype=int)
        origin = jnp.where(stands | (state.age == 0), state.included, required)
        flat = terms >= problem.num_terms - self.flat
        start = sweep_afresh(system, origin, flat, jnp.array(True), system.unswept())
        duration = _DURATION * jnp.minimum(3 * surrogate.reach * length / (1 - length), 1)
        included, sweep, _ = flip_for(
            duration, system, start, prior_changes, loss, for_flips, self.hops, ridged=False
        )
        inside = problem.to_columns(included)
        every = np.roll(np.arange(inside.size, dtype=np.int32), self.flat)
        slots = every if sweep.slots is None else sweep.slots
        guess = jnp.where(inside, sweep.cross, 0)
        used = inside[slots] & (slots >= 0)
        score, level, coef, log_dispersion = self._maximise(for_draw, slots, used, guess, least)
        # A start that lost a dependent term may have lost what another term needs.
        score = jnp.where(stands | jnp.all(start[0] == origin), score, -jnp.inf)
        intact = jnp.all((system.holds(sweep) == included) & (included | ~required))
        score = jnp.where(intact, score, -jnp.inf)

        rough = jnp.sum(jnp.where(included, bonus, 0) - jnp.where(origin, bonus, 0))
        rough -= pull * (sweep.remainder - start[1].remainder) / 2
        chance = jnp.where(stands, special.exp(jnp.minimum(score - state.score - rough, 0)), 1)
        chance = jnp.where(score > -jnp.inf, chance, 0)
        inclusion = jnp.where(included, chance, 0) + jnp.where(state.included, 1 - chance, 0)
        there = state._replace(included=included, coef=coef, level=level, score=score)
        there = there._replace(log_dispersion=log_dispersion)
        after = choose_between(test < chance, there, state)
        return after._replace(overflowed=state.overflowed | sweep.overflowed), 0 * level, inclusion

    def _maximise(
        self, source: Source, slots: Numeric, used: Array, guess: Array, least: float
    ) -> tuple[Array, Array, Array, Array]:
        """Return a model's log evidence, a draw of its intercept and slopes, and its log φ."""
        problem, surrogate, rows = self.problem, self.surrogate, self.problem.observed
        name, zero, centre = problem.dtype.name, jnp.zeros_like(guess[0]), surrogate.centre[slots]
        X = jnp.vstack([jnp.ones_like(rows.y), self.columns[slots] - centre[:, None]])
        used = jnp.append(True, used)

        def improve(now: _Ascent) -> _Ascent:
            eta = dot(now.coef, X)
            height, log_dispersion, rise = _best_dispersion(problem, eta, now.log_dispersion)
            matrix, gradient = _derivatives(problem, X, eta, log_dispersion)
            step = solve_one(factor := factorise_one(matrix, gradient, used), 0 * gradient)
            reach, gain = jnp.abs(dot(step, X)).max(), dot(step, gradient)
            worse = ~(height >= now.height - 1e-5 * (1 + jnp.abs(now.height)))
            regular = jnp.all(factor.pivot > least * jnp.diagonal(matrix))
            found = ~worse & regular & (reach < _SETTLED[name]) & (rise < _SETTLED[name] / 10)
            lost = ~worse & (~regular | (gain < NO_GAIN[name]) & (reach > 0.5))
            after = _Ascent(
                now.turn + 1,
                ~(found | lost) & (now.turn + 1 < MOST_STEPS),
                found,
                jnp.where(worse, (now.coef + now.last) / 2, now.coef + step),
                jnp.where(worse, now.last, now.coef),
                jnp.where(worse, now.log_dispersion, log_dispersion),
                jnp.where(worse, now.height, height + jnp.where(found, gain / 2, 0)),
                factor._replace(reduced=reduction(factor, now.coef + step)),
            )
            return choose_between(now.going, after, now)

        # It falls back on the intercept alone, since a surrogate can be far out.
        coef = jnp.where(used, jnp.append(surrogate.level, guess[slots]), 0)
        plain = jnp.zeros_like(coef).at[0].set(surrogate.level)
        like = jax.eval_shape(factorise_one, jnp.diag(coef), coef, used)
        empty = CholeskyFactor(*(jnp.ones(part.shape, part.dtype) for part in like))
        height = full_log_likelihood(problem, surrogate.level + 0 * rows.y, zero) - 1
        flags = jnp.array(True), jnp.array(False)
        begun = _Ascent(jnp.int32(0), *flags, coef, plain, zero, height, empty)
        end = lax.while_loop(lambda now: greatest(now.going), improve, begun)

        factor, slopes = end.factor, np.arange(len(coef)) > self.flat
        statistic = jnp.sum(jnp.where(slopes & used, factor.reduced**2 / factor.pivot, 0))
        size = jnp.sum(slopes & used, dtype=zero.dtype)
        shrunk = self.wald.judge(statistic, size, safe_log(factor.pivot[: 1 + self.flat]).sum())
        for_shrinkage, for_noise = source.split(2)
        drawn, valid = for_shrinkage.log_gamma(jnp.stack(shrunk.beta())[:, None], attempts=4)
        share = special.sigmoid(drawn[0, 0] - drawn[1, 0])
        kept = jnp.where(valid.all() & (shrunk.doubt > 0), share, shrunk.shrinkage)
        kept = jnp.where(slopes, kept, 1)
        noise = jnp.sqrt(kept) * for_noise.normal_pair(len(coef))[0][:, 0]
        coef = solve_one(factor._replace(reduced=kept * factor.reduced), noise)
        whole = jnp.zeros_like(guess)
        whole = whole.at[slots].set(coef[1:], mode="drop", wrap_negative_indices=False)
        score = jnp.where(end.found, end.height + shrunk.score, -jnp.inf)
        return score, coef[0] - dot(centre, coef[1:]), whole, end.log_dispersion


def _best_dispersion(problem: Problem, eta: Array, start: Array) -> tuple[Array, Array, Array]:
    """Step towards the best log φ. Return the log likelihood there, that log φ, and the gain."""
    if not problem.law.dispersed:
        return full_log_likelihood(problem, eta, start), start, jnp.zeros_like(start)
    heights = jax.vmap(functools.partial(full_log_likelihood, problem, eta))
    low, here, high = heights(start + jnp.array([-_GAP, 0, _GAP], start.dtype))
    slope, bend = (high - low) / (2 * _GAP), (2 * here - low - high) / _GAP**2
    step = slope / jnp.maximum(jnp.maximum(bend, jnp.abs(slope) / 2), 1e-9)
    tried = jnp.maximum(start + step * jnp.array(_MULTIPLES, start.dtype), _LEAST_LOG_DISPERSION)
    values = heights(tried)
    return values.max(), tried[jnp.argmax(values)], values.max() - values[0]


def _derivatives(problem: Problem, X: Array, eta: Array, dispersion: Array) -> tuple[Array, Array]:
    """Return the information and the gradient of the coefficients of the rows of X."""
    if not problem.law.separable:
        gradient = jax.grad(lambda at: full_log_likelihood(problem, at, dispersion))
        slope, bend = jax.linearize(gradient, eta)
        return -dot(jax.vmap(bend)(X), X.T), dot(X, slope)
    rows = problem.observed
    slope, weight = problem.law.derivatives(eta + rows.offset, rows.y, rows.extra, dispersion)
    return dot(X * (rows.weights * weight), X.T), dot(X, rows.weights * slope)


def _impossible(problem: Problem) -> Models:
    """Mark the terms whose likelihood has no maximum even in the smallest model that holds them."""
    widths, required = np.array(problem.widths), problem.space.required
    base, marks = np.flatnonzero(problem.to_columns(required)), np.zeros(widths.size, bool)
    for width in np.unique(widths[~required]):
        terms = np.flatnonzero((widths == width) & ~required)
        values = terms.size * (base.size + width) * len(problem.observed.y)
        for some in np.array_split(terms, min(1 + values // _BATCH_VALUES, terms.size)):
            own = (np.cumsum(widths) - widths)[some, None] + np.arange(width)
            columns = np.hstack([np.tile(base, (some.size, 1)), own])
            marks[some] = laplace.fit_models(problem, columns).log_evidence == -np.inf
    return marks
