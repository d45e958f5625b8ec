"""What the collapsed samplers share: a walk over models, with β and σ² integrated out.
A step makes the flips that the last one chose, works out the posterior odds of every neighbouring
model, reports the present model, and chooses again. Only that choice differs between samplers.
"""

import abc
import functools
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from bvsjax.errors import check_choice
from bvsjax.evidence import conjugate as conjugates
from bvsjax.evidence.bayes_factor import Evidence
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.kernels._collapsed import upkeep
from bvsjax.kernels._shared.calls import chosen_start, stamp_of, starting, stepping
from bvsjax.kernels._shared.contract import (
    STACKING,
    Abilities,
    Guidance,
    Heat,
    Info,
    check_problem,
    remembering,
)
from bvsjax.kernels._shared.hops import Hops, Trial
from bvsjax.kernels._shared.model_prior import FlipPrior, untraceable
from bvsjax.kernels._shared.sizing import choose_capacity, enlarge, flip_seconds
from bvsjax.model.problem import Problem, converted, to_device, to_host
from bvsjax.numerics import special
from bvsjax.numerics.arrays import Numeric, Pytree, optional, static
from bvsjax.numerics.batching import choose_between
from bvsjax.numerics.compiling import streamlined
from bvsjax.numerics.elementary import divide
from bvsjax.numerics.jax_internals import is_traced
from bvsjax.numerics.sweep import Backlog, Sweep, System
from bvsjax.numerics.tracing import call_on_host, refuse_traced
from bvsjax.numerics.variates import Source

Form = Literal["auto", "swept", "active"]
Memory: TypeAlias = Any  # an array that a sampler keeps between steps, such as its clocks, or None
Limit = Array | float  # the most weight that a model may have, before a hop is due

Built = TypeVar("Built", bound="Walk")

_WAITING = 1 / 16
# Only a model far better than any that was known could have more, and a new warm-up would follow.
_MOST_LOG_WEIGHT = 40.0
_MOST_SWEPT_COLUMNS = 2048


class WalkState(NamedTuple):
    """One chain's position."""

    included: Array  # (terms,): γ
    sweep: Sweep
    pending: Array  # the terms that the next step will flip; −1 for none
    age: Array  # steps so far. At 0, `sweep` has yet to be made
    memory: Memory
    trial: Trial | None = None
    backlog: Backlog | None = None
    stamp: Array | None = None  # of the problem that `sweep` was made from

    @property
    def overflowed(self) -> Array:
        return self.sweep.overflowed


class Choice(NamedTuple):
    """What a sampler does at a model."""

    pending: Array
    weight: Array  # how long the chain stays
    chance: Array  # (terms,): of the other state of each term, given the rest
    memory: Memory


class Walk(Pytree, abc.ABC):
    """The base of the collapsed samplers, each of which supplies `_choose`."""

    system: System
    evidence: Evidence
    bonus: Numeric  # (terms,): what a term adds to the log Bayes factor, besides its pivots
    prior: FlipPrior
    spike: Numeric | None  # (columns,): under `TwoNormal`
    coef_unit: Numeric  # from the system's units to the problem's
    # JAX takes the structures of two dataclasses with the same fields for equal, and so could
    # hand one sampler another's compiled code.
    kind: str = static()
    hops: Hops | None = optional()
    heat: Heat | None = optional()
    stamp: Any = optional()  # a user's kernel has `stamp_of` its problem

    flips: ClassVar[int] = 1  # the most in a step

    @classmethod
    def build(cls, conjugate: Conjugate, form: Form, dtype: DTypeLike) -> Self:
        """Build the sampler for a problem whose required terms have not been swept out."""
        return to_device(
            cls._on_host(conjugate, choose_capacity(conjugate.problem, form), dtype), dtype
        )

    @classmethod
    def _on_host(cls, conjugate: Conjugate, capacity: int | None, dtype: DTypeLike) -> Self:
        problem = conjugate.problem
        evidence = conjugate.covering((capacity or problem.num_columns) + max(problem.widths))
        gram, rows = conjugate.matrix.parts(capacity is None, problem.widths)
        system = System(
            gram=gram,
            rows=rows,
            squares=conjugate.matrix.diagonal[:-1],
            ridge=conjugate.ridge,
            cross=conjugate.matrix.row(-1)[:-1],
            corner=conjugate.matrix.diagonal[-1],
            least=evidence.least_pivot(dtype),
            widths=problem.widths,
            capacity=capacity,
        )
        return cls(
            system=system,
            evidence=evidence,
            bonus=np.bincount(problem.term_of_column, conjugate.bonus),
            prior=FlipPrior.of(problem.space),
            spike=conjugate.spike,
            coef_unit=conjugate.scale,
            kind=cls.__name__,
        )

    @property
    def form(self) -> str:
        return "swept" if self.system.capacity is None else "active"

    @property
    def abilities(self) -> Abilities:
        system = self.system
        flip = flip_seconds(system.widths, system.capacity, system.depth)
        return Abilities(
            step_seconds=self.flips**1.5 * flip,
            chains_last=False,
            slots=system.capacity or sum(system.widths),
            form=self.form,
            reseeds=True,
            enlarges=True,
            adopts=True,
            refreshes=True,
            guided=True,
        )

    @starting
    def init(self, key: Array, included: Array | None = None) -> WalkState:
        """Start at `included`, or at a random model, anywhere from the smallest to the largest."""
        system, dtype = self.system, self.bonus.dtype
        for_model, for_memory = Source.of(key, dtype).split(2)
        room = jnp.asarray(self.evidence.most_columns)
        if system.capacity is not None and system.capacity < sum(system.widths):
            room = jnp.minimum(room, 0.75 * system.capacity)
        uniform = for_model.uniform(len(system.widths) + 1)[:, 0]
        drawn = self.prior.disperse(uniform, system.widths, room)
        slots = jnp.minimum(system.capacity or np.inf, self.evidence.most_columns)
        included = chosen_start(
            drawn, included, lambda m: self.prior.admits(m, system.widths, slots)
        )
        pending = jnp.full(self.flips, -1, jnp.int32)
        start = included, system.unswept(), pending, jnp.int32(0), self._remember(for_memory)
        return WalkState(*start, self.hops and self.hops.waiting(), self._backlog(), self.stamp)

    @stepping
    def step(self, key: Array, state: WalkState) -> tuple[WalkState, Info]:
        """Move to the next model. The weight is NaN if it has more columns than there are slots."""
        state = self._moved(self._own(state))
        if not streamlined.value:
            state = self._mended(state, upkeep.is_due(state.sweep, state.age, self.form))
        state = state._replace(age=state.age + 1)
        odds, fit = self._odds(state.included, state.sweep)
        if self.heat is None:
            choice, trial = self._choose_or_hop(key, state, odds)
        else:
            choice, trial = self._choose_heated(self.heat, key, state, odds, fit)
        info = self._report(state.included, state.sweep, choice)
        return state._replace(pending=choice.pending, memory=choice.memory, trial=trial), info

    def reseed(self, key: Array, state: WalkState) -> WalkState:
        """Redraw all of a first state but its model, for chains that share their start."""
        return state._replace(memory=self.init(key).memory)

    def resized(self, slots: int) -> Self:
        """Return the sampler with so many slots, or in the swept form if every column has one."""
        system = self.system._replace(capacity=slots)
        if slots == sum(system.widths):
            system = system._replace(gram=system.whole_gram(), rows=None, capacity=None)
        evidence = self.evidence.covering(slots + max(system.widths))
        evidence = to_device(evidence, self.bonus.dtype)
        return self._replace(system=system, evidence=evidence)

    def enlarged(self) -> Self:
        """Return the same sampler with more slots."""
        columns = sum(self.system.widths)
        return self.resized(enlarge(self.system.capacity or columns, columns))

    def guided(self, guidance: Guidance) -> Self:
        """Return the same sampler with hops."""
        if guidance.hops is None:
            return self
        period = self._period(float(guidance.hops.period), guidance.size)
        return self._replace(hops=guidance.hops.on_device(self.bonus.dtype, period))

    def adopt(self, state: WalkState) -> WalkState:
        """Take over a state from the same sampler with other slots or hops."""
        included = functools.reduce(upkeep.flipped, state.pending, state.included)
        trial = self.hops and self.hops.waiting()
        if jax.tree.map(jnp.shape, trial) == jax.tree.map(jnp.shape, state.trial):
            trial = state.trial
        elif state.trial is not None:  # a hop that was under way is called off
            undone = jnp.where(state.trial.begun, state.trial.terms, -1)
            origin = state.trial.origin
            included = included.at[undone].set(origin, mode="drop", wrap_negative_indices=False)
        afresh = included, self.system.unswept(), jnp.full_like(state.pending, -1), 0 * state.age
        return WalkState(*afresh, state.memory, trial, self._backlog(), self.stamp)

    def refreshed(self, state: WalkState) -> WalkState:
        """Mend the sweep, which on an accelerator is left to be done between runs of steps."""
        with jax.numpy_rank_promotion("allow"):
            if state.backlog is not None:
                sweep = state.sweep._replace(matrix=state.backlog.applied(state.sweep.matrix))
                state = state._replace(sweep=sweep)
            mended = self._mended(state, upkeep.has_fallen_due(state.sweep, state.age, self.form))
        # A dependent term that was dropped cannot be flipped out.
        pending = jnp.where(jnp.any(mended.included != state.included), -1, state.pending)
        return mended._replace(pending=pending, backlog=self._backlog())

    def log_ratios(self, included: Array, sweep: Sweep) -> Array:
        """Return the log posterior odds of flipping each term, or −inf where that is barred."""
        return self._odds(included, sweep)[0]

    def _odds(self, included: Array, sweep: Sweep) -> tuple[Array, Array]:
        """Return `log_ratios`, and the part of them that `Heat` calls the fit."""
        changes, widths = self.system.changes(sweep, included), self.system.widths
        sign = jnp.where(included, -1, 1).astype(self.bonus.dtype)
        columns = sign if max(widths) == 1 else sign * jnp.asarray(widths, sign.dtype)
        size = self.system.size(sweep, included)
        fit = self.evidence.change(sweep.remainder, size, changes.remainder, columns)
        if self.evidence.ridged:
            gain = fit + sign * self.bonus - changes.log_determinant / 2
        else:
            gain = jnp.where(changes.regular, fit, -jnp.inf)
        return gain + self.prior.changes(included), fit

    def _own(self, state: WalkState) -> WalkState:
        """Keep only the model of a state from another problem. At age 0 its sweep is made again."""
        if self.stamp is None or state.stamp is None:
            return state
        stale, odds = state.stamp != self.stamp, self.prior.log_odds
        included = functools.reduce(upkeep.flipped, state.pending, state.included)
        included = jnp.where(jnp.isfinite(odds), included, odds > 0)
        fresh = included, jnp.full_like(state.pending, -1), 0 * state.age, self._backlog()
        old = state.included, state.pending, state.age, state.backlog
        included, pending, age, backlog = choose_between(stale, fresh, old)
        return WalkState(included, state.sweep, pending, age, *state[4:6], backlog, self.stamp)

    def _moved(self, state: WalkState) -> WalkState:
        """Make the flips that the last step chose."""
        system, included, sweep, backlog = self.system, state.included, state.sweep, state.backlog
        for term in state.pending:
            if backlog is None or streamlined.value:
                included, sweep = upkeep.flip_term(system, included, sweep, term)
            else:
                entering = ~included[term]
                sweep, backlog = system.flip_lazily(sweep, backlog, term, entering, state.age)
                included = upkeep.flipped(included, term)
        return state._replace(included=included, sweep=sweep, backlog=backlog)

    def _mended(self, state: WalkState, due: Array) -> WalkState:
        """Make the sweep again from the data, if that is `due`."""
        system, required = self.system, self.prior.log_odds == jnp.inf
        included, sweep = upkeep.sweep_afresh(system, state.included, required, due, state.sweep)
        return state._replace(included=included, sweep=sweep)

    def _choose_heated(
        self, heat: Heat, key: Array, state: WalkState, odds: Array, fit: Array
    ) -> tuple[Choice, Trial | None]:
        """Choose under the tempered posterior, and weight the draw back to the true one."""
        included, sweep = state.included, state.sweep
        change = heat.share * fit - jnp.where(included, -heat.slope, heat.slope)
        score = self.evidence.judge(sweep.remainder, self.system.size(sweep, included)).score
        log_weight = heat.share * jnp.maximum(score, -1e30) - heat.offset
        log_weight -= heat.slope * jnp.sum(included, dtype=score.dtype)
        factor = special.exp(jnp.minimum(log_weight, _MOST_LOG_WEIGHT))
        tempered = jnp.where(jnp.isfinite(odds), odds - change, odds)
        choice, trial = self._choose_or_hop(key, state, tempered)
        return choice._replace(weight=factor * choice.weight, chance=special.sigmoid(odds)), trial

    def _choose_or_hop(
        self, key: Array, state: WalkState, odds: Array
    ) -> tuple[Choice, Trial | None]:
        """Take the sampler's own choice, or the next flip of a hop, which has no weight."""
        limit = np.inf if state.trial is None else state.trial.wait
        choice = self._choose(Source.of(key, odds.dtype), state, odds, limit)
        if self.hops is None or state.trial is None:
            return choice, state.trial
        source, stay = Source.of(key, odds.dtype, stream=2), choice.weight
        hopping, term, trial = self.hops.advance(state.trial, source, state.included, odds, stay)
        pending = jnp.where(np.arange(self.flips) == 0, term, -1)
        hop = Choice(pending, jnp.zeros_like(stay), choice.chance, state.memory)
        return choose_between(hopping, hop, choice), trial

    def _report(self, included: Array, sweep: Sweep, choice: Choice) -> Info:
        """Report the present model's weight, and each term's inclusion given the others."""
        # The chances are those of the prior that the chain moves under.
        chance = 0 * choice.chance if self.prior.bridged else choice.chance
        weight = jnp.where(self.prior.allows(included), choice.weight, 0)
        inclusion = jnp.where(included, 1 - chance, chance)
        # No sum of weights may be 0, as the runner divides by them.
        weight = jnp.where(sweep.overflowed, jnp.nan, jnp.maximum(weight, 1e-30))
        return Info(inclusion, weight, *self._coef_moments(included, sweep, inclusion))

    def _backlog(self) -> Backlog | None:
        return self.system.backlog() if self.flips == 1 else None

    def _remember(self, source: Source) -> Memory:
        """Draw the `memory` of a first state."""
        return None

    @abc.abstractmethod
    def _choose(self, source: Source, state: WalkState, log_ratios: Array, limit: Limit) -> Choice:
        """Choose the next flips, and the present model's weight, which is at most `limit`."""

    @abc.abstractmethod
    def _period(self, steps: float, size: float) -> float:
        """Return the time between hops that is about so many steps among models of this size."""

    def _coef_moments(self, included: Array, sweep: Sweep, inclusion: Array) -> tuple[Array, Array]:
        """Return each coefficient's mean and variance, given the model or else the other terms."""
        system, remainder, size = self.system, sweep.remainder, self.system.size(sweep, included)
        inside = system.to_columns(included)
        if self.spike is None:
            alone = system.to_columns(np.array(system.widths) == 1)
            chance = jnp.where(alone, system.to_columns(inclusion), inside.astype(size.dtype))
            entering = jnp.where(inside, 0, divide(1, system.pivots(sweep, inside)))
            estimate = jnp.where(inside, sweep.cross, sweep.cross * entering)
            inverse = jnp.where(inside, -sweep.diagonal, entering)
            remainder = remainder - sweep.cross**2 * entering
            size = jnp.where(inside, size, size + 1)
        else:
            # The sweep is of the slab's excess over the spike, from which the whole follows.
            chance, ratio = jnp.ones_like(size), 1 + system.ridge / self.spike
            estimate = sweep.cross * jnp.where(inside, ratio, 1 / self.spike)
            outside = (1 + (system.ridge - sweep.diagonal) / self.spike) / self.spike
            inverse = jnp.where(inside, -ratio * (ratio * sweep.diagonal + 1 / self.spike), outside)
        given = self.evidence.judge(remainder, size)
        doubt = given.square - chance * given.shrinkage**2
        variance = chance * jnp.maximum(given.spread * inverse + doubt * estimate**2, 0)
        return self.coef_unit * chance * given.shrinkage * estimate, self.coef_unit**2 * variance


def from_problem(name: str, kind: type[Built], problem: Problem, form: Form) -> Built:
    """Check the arguments of a public constructor, and build its kernel."""
    check_form(form)
    check_problem(name, problem, functools.partial(objection, form=form), traceable=True)
    dtype = problem.dtype

    def built(host: Problem, capacity: int | None) -> Built:
        kernel = kind._on_host(Conjugate(host, reduce=False), capacity, dtype)
        return converted(kernel._replace(stamp=stamp_of(host)), dtype)

    if not is_traced(problem):
        kernel = built(host := to_host(problem), choose_capacity(host, form))
        return remembering(jax.device_put(kernel), problem, name, form)
    capacity = choose_capacity(stand_in := _stand_in(name, problem), form)
    like = built(stand_in, capacity)
    return call_on_host(name, lambda given: built(to_host(given), capacity), problem, like)


def _stand_in(name: str, problem: Problem) -> Problem:
    """Return a problem on the host whose kernel has the shapes that a traced one's will have."""
    data, count = problem.data, problem.num_columns + 1
    if (
        problem.slab.adaptive
        or problem.space.size_weights is not None
        or (data.bordered is None and not hasattr(data.rows, "dtype"))
    ):
        refuse_traced(
            f"Under SizeWeights, a mixture of g-priors or a wide sparse X, {name}",
            problem,
            STACKING,
        )
    ones = jax.tree.map(lambda leaf: np.ones(np.shape(leaf)), problem)
    data = ones.data._replace(num_rows=2.0 * count + 8)
    if data.rows is None:
        data = data._replace(bordered=data.num_rows * np.eye(count))
    else:
        data = data._replace(rows=np.eye(len(data.rows.T))[np.arange(count) % len(data.rows.T)])
    slab = ones.slab if ones.slab.point_mass else ones.slab._replace(spike=2 * ones.precision)
    return ones._replace(data=data, slab=slab, noise_scale=0.0)


def check_form(form: object) -> None:
    """Refuse an unknown form."""
    check_choice("form", form, get_args(Form))


def objection(problem: Problem, form: Form) -> str | None:
    """Say why the coefficients cannot be integrated out, or the walk not compiled, if so."""
    if reason := conjugates.objection(problem) or untraceable(problem.space):
        return reason
    if form == "swept" and problem.num_columns > _MOST_SWEPT_COLUMNS:
        return f"the swept form takes at most {_MOST_SWEPT_COLUMNS:,} columns (use form='active')"
    return None


def sometimes_wait(uniform: Array, choice: Choice, memory: Memory) -> Choice:
    """Now and then, put a choice off for a step of no weight.

    A chain that flipped one term at every step would alternate between odd and even sizes, and
    any even thinning of it would be biased.
    """
    waits = uniform < _WAITING
    pending, weight = jnp.where(waits, -1, choice.pending), jnp.where(waits, 0, choice.weight)
    return Choice(pending, weight, choice.chance, jnp.where(waits, memory, choice.memory))
