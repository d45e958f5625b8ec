"""What the runner needs from a sampler, and a sampler from its caller."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array

from bvsjax.errors import InputError
from bvsjax.kernels._shared.abilities import Construction
from bvsjax.kernels._shared.streams import Streams, Uniform
from bvsjax.model.problem import Problem

Built = TypeVar("Built")
State: TypeAlias = Any  # a pytree of the kernel's own design, with a Boolean `included`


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
        """Return a starting state, more dispersed than the posterior."""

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


def remembering(kernel: Built, problem: Problem, *call: str) -> Built:
    """Let `run_chains` find the problem to search and name. It is no part of the pytree."""
    object.__setattr__(kernel, "_source", Construction(problem, call))
    return kernel


def check_problem(name: str, problem: object, objection: Callable[[Problem], str | None]) -> None:
    """Refuse what a public constructor cannot build its kernel for."""
    if not isinstance(problem, Problem):
        given = type(problem).__name__
        raise InputError(f"{name} takes the result of bvsjax.prepare, not a {given}.")
    if reason := objection(problem):
        raise InputError(f"{name} cannot be used: {reason}.")
