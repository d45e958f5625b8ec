"""The sampler that `auto` takes outside the conjugate priors."""

import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from bvsjax.kernels._glm.maximised import MaximisedKernel
from bvsjax.kernels._jump import step, stretching, target
from bvsjax.kernels._jump.columns import ShiftedColumns
from bvsjax.kernels._jump.quadratic import Layout
from bvsjax.kernels._jump.state import JumpParts, JumpState
from bvsjax.kernels._jump.tuning import fitting
from bvsjax.kernels._jump.tuning.fitting import Setting
from bvsjax.kernels._jump.tuning.squares import Points
from bvsjax.kernels._shared.calls import chosen_start, starting, stepping
from bvsjax.kernels._shared.contract import (
    MOST_RAYS,
    Abilities,
    Guidance,
    Info,
    Redesign,
    check_problem,
    remembering,
)
from bvsjax.kernels._shared.model_prior import FlipPrior, untraceable
from bvsjax.kernels._shared.sizing import choose_capacity, enlarge
from bvsjax.model.problem import Problem, check_range, to_device, to_host
from bvsjax.numerics import special
from bvsjax.numerics.compiling import rounded_up
from bvsjax.numerics.variates import Source

_MOST_TUNING_CHAINS, _MOST_TUNING_VALUES = 256, 2**21
_LENGTHS = np.array([1, 2, 3, 4, 6, 8, 12, 16])


class JumpKernel(JumpParts):
    """The sampler that `jump` builds."""

    name: ClassVar[str] = "jump"

    @classmethod
    def build(cls, host: Problem, dtype: DTypeLike, uniform: bool = False) -> Self:
        """Return the sampler for a problem on the host.

        If `uniform`, its shapes do not depend on the values of dense data, so that kernels stack.
        """
        check_range(host, dtype)
        problem, family, layout = target.stripped(host), host.law, Layout.of(host)
        columns = ShiftedColumns.of(
            host.observed.X,
            len(problem.observed.y),
            family.intercept,
            dense=uniform or bool(host.holes),
        )
        setting = Setting(problem, columns.on_host(), layout, host.to_columns(host.space.barred()))
        quadratic, level, pairs = fitting.first_fit(setting, uniform)
        parts = {
            "responses": target.ResponseCounts.of(host, uniform) if family.dispersed else None,
            "columns": columns,
            "layout": layout,
            "prior": FlipPrior.of(host.space),
            "quadratic": quadratic,
            "first_level": level,
            "pairs": pairs,
        }
        placed = _placed(parts, dtype)
        kernel = cls(to_device(problem, dtype), capacity=0, singles=max(host.widths) == 1, **placed)
        return kernel.resized(choose_capacity(host, "active") or 0)

    @staticmethod
    def objection(problem: Problem) -> str | None:
        """Say why this sampler cannot be used, if so."""
        if problem.slab.covaries:
            return "it takes no prior covariance"
        if problem.observed is None:
            return "in the Gaussian family it takes only the prior FixedNormal"
        return untraceable(problem.space)

    @property
    def num_rows(self) -> int:
        return self.problem.observed.y.shape[-1]

    @property
    def abilities(self) -> Abilities:
        visit, test = self._seconds
        tests = self.num_visits / min(1 + test / visit, _LENGTHS[-1]) + step.SHIFTS
        tests += 4 * (self.pairs is not None) + 16 * (self.rays is not None)
        return Abilities(
            step_seconds=1.3 * self.num_visits * visit + tests * test,
            chains_last=False,
            num_rows=self.num_rows,
            least_warmup=16,
            slots=self.capacity,
            adapts=True,
            enlarges=True,
            guided=True,
        )

    @property
    def _seconds(self) -> tuple[float, float]:
        """Estimate a CPU's times for a visit and for a test, to a factor of two."""
        columns, size = self.columns, self.layout.owner.size
        listed = 0 if columns.cells is None else columns.cells.cells.size
        design = 0.1 * columns.whole.size + listed
        pivot = 1.5 * self.capacity**2 + 5 * size
        pivot += 0.3 * self.capacity * size if self.quadratic.gram is not None else 3 * design
        test = design + self.num_rows * (10 if self.problem.law.separable else 40) + pivot
        return 1e-9 * (4000 + 20 * size + pivot * (2 if self.singles else 5)), 1e-9 * (2000 + test)

    @starting
    def init(self, key: Array, included: Array | None = None) -> JumpState:
        """Start at `included`, or at a random admissible model."""
        layout, start = self.layout, self.quadratic.log_dispersion
        held = jnp.sum(layout.held >= 0, dtype=start.dtype) - 1
        room = held + (np.inf if self.capacity >= layout.owner.size else 0.75 * self.capacity)
        uniform = Source.of(key, start.dtype).uniform(layout.starts.size + 1)[:, 0]
        drawn, limits = (
            self.prior.disperse(uniform, layout.widths, room),
            (layout.widths, held + self.capacity),
        )
        included = chosen_start(drawn, included, lambda model: self.prior.admits(model, *limits))
        coef, age, overflowed = jnp.zeros_like(self.quadratic.cross), jnp.int32(0), jnp.array(False)
        return JumpState(included, coef, self.first_level, start, age, overflowed, coef[0])

    @stepping
    def step(self, key: Array, state: JumpState) -> tuple[JumpState, Info]:
        """Move the model and its coefficients. The weight is NaN once the slots have run out."""
        for_visits, for_stretches = Source.of(key, state.level.dtype).split(2)
        state, inclusion = step.advance(self, for_visits, state)
        if self.pairs is not None or self.rays is not None:
            state = stretching.stretch(self, for_stretches, state)
        inclusion, weight = self.prior.weigh(state.included, inclusion)
        draw = {"coef": state.coef, "level": state.level}
        draw["variance"] = special.exp(state.log_dispersion)
        weight = jnp.where(state.overflowed, jnp.nan, weight)
        return state, Info(inclusion, weight, state.coef, 0 * state.coef, draw)

    def resized(self, slots: int) -> Self:
        """Return the same sampler with room for this many columns, or for all."""
        return self._replace(capacity=rounded_up(min(slots, self.layout.owner.size)))

    def enlarged(self) -> Self:
        """Return the same sampler with more slots."""
        return self.resized(enlarge(self.capacity, self.layout.owner.size))

    def guided(self, guidance: Guidance) -> Self:
        """Return the same sampler with hops, and with moves along any rays."""
        dtype, rays = self.problem.dtype, guidance.rays
        if rays is not None and (len(rays) or guidance.skewed or self.pairs is not None):
            rays = np.pad(rays, ((0, MOST_RAYS - len(rays)), (0, 0)))
        else:
            rays = None
        hops = guidance.hops and guidance.hops.on_device(dtype, guidance.hops.period)
        return self._replace(hops=hops, rays=to_device(rays, dtype))

    def given(self, mixing: Array) -> Self:
        """Return the sampler for a heavy-tailed slab whose precisions are held at these values."""
        slab = self.problem.slab.normal(self.problem.precision.at[:-1].multiply(mixing))
        return self._replace(problem=self.problem._replace(slab=slab))

    def redesigned(self, design: Redesign) -> Self:
        """Return the same sampler for another design, whose proposals are then only rougher."""
        change = jnp.pad(design.change, ((0, 0), (0, self.num_rows - design.change.shape[1])))
        return self._replace(design=design._replace(change=change))

    def adapted(self, states: JumpState) -> Self:
        """Return the same sampler, with its proposals fitted to where some chains are now."""
        if self.design is not None:
            whole = self.columns.whole.at[self.design.places].add(self.design.change)
            columns = self.columns._replace(whole=whole)
            return self._replace(columns=columns, design=None).adapted(states)
        count = min(_MOST_TUNING_CHAINS, max(_MOST_TUNING_VALUES // self.num_rows, 16))
        draws = to_host(jax.tree.map(lambda x: np.asarray(x)[:count] if np.ndim(x) else x, states))
        layout, origin = jax.device_get(self.layout), np.asarray(self.columns.origin, float)[:-1]
        points = Points(draws.level + draws.coef @ origin, draws.coef, draws.log_dispersion)
        barred = np.asarray(self.prior.log_odds)[layout.owner] == -np.inf
        setting = Setting(to_host(self.problem), self.columns.on_host(), layout, barred)
        length = self._best_length(float(np.mean(draws.refused)))
        found = fitting.fit(setting, points, self.quadratic.quantiles is not None, length)
        return self._replace(quadratic=_placed(found, self.problem.dtype))

    def _best_length(self, refused: float) -> int:
        """Return the length of a jump that should get the most visits accepted in a second."""
        now, (visit, test) = int(self.quadratic.length), self._seconds
        lengths = _LENGTHS[np.less_equal(_LENGTHS, min(4 * now, self.num_visits))]
        # A refusal also undoes some of what the queue has gained, and so counts twice.
        kept = max(1 - refused, 0.01) ** (2 * (lengths / now) ** 0.7)
        return int(lengths[np.argmax(lengths * kept / (lengths * visit + test))])


def _placed(tree: Any, dtype: DTypeLike) -> Any:
    """Move a pytree to the default device, where whole numbers and marks stay what they are."""
    kinds: dict[str, DTypeLike] = {"b": bool, "i": np.int32, "f": dtype}
    with np.errstate(over="ignore"):
        tree = jax.tree.map(lambda x: np.asarray(x, kinds[np.asarray(x).dtype.kind]), tree)
    return jax.device_put(tree)


def kind_for(problem: object) -> type[JumpKernel] | type[MaximisedKernel]:
    """Return the class of the kernel that `jump` builds for a problem."""
    maximised = isinstance(problem, Problem) and problem.evidence == "maximised"
    return MaximisedKernel if maximised else JumpKernel


def jump(problem: Problem) -> JumpKernel | MaximisedKernel:
    """Build the sampler that mixes best outside the conjugate priors.

    Under a normal approximation to the likelihood, the coefficients can be integrated out and the
    odds of every term are known. From those the sampler proposes that a term enter, leave or take
    another's place, with coefficients to match. A Metropolis–Hastings test with the true likelihood
    makes that exact. A column that rests on a few rows has a proposal of its own, found by
    quadrature. A step is a few dozen such moves, with moves of the coefficients among them.

    Under a g-prior, BIC or AIC a step is one jump, tested by the new model's maximum.

    Args:
        problem: From `bvsjax.prepare`, with any family but the Gaussian, or with `FixedNormal`.

    Returns:
        A `Kernel`. One step's estimate of inclusion is unbiased, and may lie outside 0 to 1.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("pima_train")
    >>> problem = bvs.prepare(table[["glu", "bp"]], table["type"] == "Yes", family="logistic")
    >>> jump(problem).init(jax.random.key(0)).included.shape
    (2,)
    """
    if kind_for(problem) is MaximisedKernel:
        return MaximisedKernel.from_problem(problem)
    check_problem("jump", problem, JumpKernel.objection)
    build = functools.partial(JumpKernel.build, to_host(problem), problem.dtype)
    return remembering(build(uniform=True), problem, "jump", specialised=build)
