"""What the runner needs from a sampler, what a sampler declares, and what it asks of a caller."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array

from bvsjax.errors import InputError
from bvsjax.kernels._shared.hops import Hops
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Frozen, Numeric
from bvsjax.numerics.tracing import check_x64, refuse_traced

MOST_RAYS = 32
STACKING = ", once for each problem, and stack the kernels to map over them"
# This takes one chain's shape, and returns such uniforms for each chain along a first axis.
Uniform = Callable[..., Floats]
FIRST_WINDOW = 64
Built = TypeVar("Built")
State: TypeAlias = Any  # a pytree of the kernel's own design, with a Boolean `included`


class Streams(NamedTuple):
    """The random numbers of the `chains` with these numbers, in a run of `num_chains`."""

    key: Numeric
    chains: np.ndarray
    num_chains: int

    def apart(self, chain: int, step: int) -> np.random.Generator:
        """Return one chain's generator for a step."""
        return np.random.default_rng([*self.key, chain, step])

    def together(self, step: int) -> Uniform:
        """Return every chain's numbers for a step from one generator, which is quicker."""
        rng, own = np.random.default_rng([*self.key, step]), self.chains % self.num_chains
        return lambda *shape: rng.random((self.num_chains, *shape))[own]


class Construction(NamedTuple):
    """What one of our constructors was given."""

    problem: Problem
    call: tuple[str, ...]  # the constructor's name and its options
    # This builds a quicker form for the runner, whose shapes may depend on the data's values.
    specialised: Callable[[], Any] | None = None


class Patience(NamedTuple):
    """When to give up a kernel that has another standing behind it."""

    seconds: float  # of one core, which the whole run may take
    uneven: bool = False  # whether one heavy weight can make the error, which then falls as 1/n

    def is_hopeless(self, needed: float, used: int, limit: int) -> bool:
        """Say whether to give up early, if an error that falls as 1/√n calls for `needed` steps."""
        return (math.sqrt(needed * used) if self.uneven else needed) > 2 * limit


class Abilities(Frozen, kw_only=True):
    """A kernel's declaration. `Kernel` explains the fields that a user's kernel can set too."""

    step_seconds: float = 5e-6
    chains_last: bool = True
    num_rows: int | None = None
    width: int = 1
    least_warmup: int = FIRST_WINDOW
    independent: bool = False  # its steps ignore the state, so it needs no warm-up
    slots: int | None = None  # the columns that it has room for, which `resized(slots)` changes
    form: str = ""  # tells the forms of one sampler apart in a checkpoint
    num_chains: int | None = None  # the number that suits it, if the runner should not choose
    patience: Patience | None = None
    on_host: bool = False  # it is a `HostKernel`
    reseeds: bool = False  # it has `reseed`
    adapts: bool = False  # it has `adapted`
    enlarges: bool = False  # it has `enlarged`
    adopts: bool = False  # it has `adopt`, as new slots or guidance change the shape of its state
    refreshes: bool = False  # it has `refreshed`
    guided: bool = False  # it has `guided(guidance)`, to take what the search has found
    source: Construction | None = None  # `abilities_of` fills this in


def abilities_of(kernel: Any) -> Abilities:
    """Return what one of our kernels declares, or read it from the attributes of a user's.

    Call this outside `jit`, since a user's attributes may be leaves of the pytree.
    """
    # The class is asked, so that a fault inside the property is not taken for its absence.
    if hasattr(type(kernel), "abilities") and isinstance(declared := kernel.abilities, Abilities):
        return declared._replace(source=getattr(kernel, "_source", None))
    if not hasattr(kernel, "step"):
        raise InputError("run_chains takes a key, such as jax.random.key(0), and then a kernel.")
    least_warmup = int(getattr(kernel, "least_warmup", FIRST_WINDOW))
    return Abilities(
        step_seconds=float(getattr(kernel, "step_seconds", Abilities.step_seconds)),
        chains_last=bool(getattr(kernel, "chains_last", True)),
        num_rows=int(kernel.num_rows) if hasattr(kernel, "num_rows") else None,
        width=int(getattr(kernel, "width", 1)),
        least_warmup=least_warmup,
        independent=least_warmup == 0,
        form=form if isinstance(form := getattr(kernel, "form", ""), str) else "",
        reseeds=bool(getattr(kernel, "reseed", None)),
        adapts=hasattr(kernel, "adapted"),
        enlarges=hasattr(kernel, "enlarged"),
        adopts=hasattr(kernel, "adopt"),
        refreshes=hasattr(kernel, "refreshed"),
    )


class Info(NamedTuple):
    """What one step reports. Coefficients are in the problem's scaled units.

    Attributes:
        inclusion: (terms,) conditional inclusion probabilities, whose weighted average
            estimates the posterior ones.
        weight: The draw's importance weight.
        coef_mean, coef_variance: (columns,) conditional moments of the coefficients, if any.
        draw: Named arrays of which the runner keeps a bounded sample. Its `"included"`, if
            present, is kept in place of the state's. The verdict covers a scalar `"level"`, the
            intercept, and a scalar `"variance"`, the dispersion.
    """

    inclusion: Array
    weight: Array
    coef_mean: Array | None = None
    coef_variance: Array | None = None
    draw: dict[str, Array] | None = None


class Redesign(NamedTuple):
    """A design that differs in some columns from a kernel's own, for its method `redesigned`."""

    places: Array  # (columns,)
    change: Array  # (columns, rows)
    bordered: Array | None  # in least squares, the new design's cross-products


class Kernel(Protocol):
    """A pytree that moves one chain, whose state has a Boolean `included` for each term.

    The runner also uses these, if a kernel has them:

    - `step_seconds`, a rough time for one step on one CPU core. Blocks and the step cap are sized
      by it, so that results never depend on a clock.
    - `chains_last`, false if the chains should not lie on the last axis of a batched state.
    - `reseed(key, state)`, to redraw what chains that share a start must not share.
    - `num_rows`, if each chain works on every row, to keep the chains within memory.
    - `width`, if a chain is that many chains side by side. Fewer are then run, for fewer steps.
    - `least_warmup`, the steps in the first window of a warm-up that is left to the runner.
    - `adapted(states)`, for the same kernel tuned to those chains. It is called in warm-up only.
    - `enlarged()`, for a kernel with more room, and that kernel's `adopt(state)`. They are called
      when a weight is NaN and a state's `overflowed` is true.
    - `refreshed(state)`, for rare work that its step leaves out on an accelerator.
    """

    def init(self, key: Array) -> State:
        """Return a starting state, more dispersed than the posterior.

        Our own kernels also take `included`, a model to start at.
        """

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """Make one transition that leaves the posterior invariant."""


class HostKernel(Protocol):
    """A kernel in NumPy, which has nothing to compile and moves all of a process's chains at once.

    It has no leaves as a pytree, and its `abilities` say that it is `on_host`.
    """

    def init(self, uniform: Uniform) -> State:
        """Return the chains' starting states, along a leading axis."""

    def advance(self, state: State, streams: Streams, steps: np.ndarray) -> tuple[State, Info]:
        """Return the states and reports of the steps with these numbers, by (step, chain)."""


def remembering(
    kernel: Built, problem: Problem, *call: str, specialised: Callable[[], Built] | None = None
) -> Built:
    """Let `run_chains` find the problem to search and name. It is no part of the pytree."""
    object.__setattr__(kernel, "_source", Construction(problem, call, specialised))
    return kernel


def check_problem(
    name: str, problem: object, objection: Callable[[Problem], str | None], traceable: bool = False
) -> None:
    """Refuse what a public constructor cannot build its kernel for."""
    if not isinstance(problem, Problem):
        given = type(problem).__name__
        raise InputError(f"{name} takes the result of bvsjax.prepare, not a {given}.")
    if not traceable:
        refuse_traced(name, problem, STACKING)
    check_x64(problem)
    if reason := objection(problem):
        raise InputError(f"{name} cannot be used: {reason}.")


class Heat(NamedTuple):
    """A chain moves under the posterior over exp(share · fit − slope · size − offset).

    That is then a factor of its weight, as in importance tempering. `fit` is the part of the
    log evidence that depends on the residual. `slope` keeps the usual size of a model as it was.
    """

    share: Numeric | float
    slope: Numeric | float
    offset: Numeric | float


class Guidance(NamedTuple):
    """The search's advice, of which a kernel takes the parts that it has a use for."""

    hops: Hops | None  # whose period is in flips
    size: float  # the number of terms at the largest mode that matters
    widening: Floats | None = None  # (columns,): the λ of large effects under a heavy-tailed slab
    heat: Heat | None = None
    dense: bool = False  # whether most terms are in, though the modes that were found are sparse
    skewed: bool = False  # whether the rows say so little that coefficients have the slab's tails
    shapeless: bool = False  # read by nothing, but checkpoints of format 3 hold it
    rays: Floats | None = None  # (rays, 1 + columns): directions in which the likelihood is level
