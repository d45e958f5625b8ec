"""What a kernel's `init` and `step` do about the ways that a user may call them."""

import functools
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bvsjax.errors import InputError
from bvsjax.model.problem import Problem
from bvsjax.numerics.batching import jit_broadcasting
from bvsjax.numerics.elementary import dot
from bvsjax.numerics.jax_internals import is_traced
from bvsjax.numerics.tracing import check_x64, on_any_mesh

Function = TypeVar("Function", bound=Callable[..., object])


def stepping(step: Function) -> Function:
    """Compile a kernel's method, so that it works on any mesh and refuses the wrong precision."""
    compiled = on_any_mesh(jit_broadcasting(step))

    @functools.wraps(step)
    def checked(kernel: object, key: Array, state: object) -> object:
        check_x64(kernel)
        return compiled(kernel, key, state)

    return cast(Function, checked)


def starting(init: Function) -> Function:
    """Do the same for `init`, which must start elsewhere if it cannot at the model it is given."""
    compiled = stepping(init)

    @functools.wraps(init)
    def checked(kernel: object, key: Array, included: ArrayLike | None = None) -> object:
        marks = None if included is None else _as_marks(included)
        state: Any = compiled(kernel, key, marks)
        if not (marks is None or is_traced(state) or np.array_equal(state.included, marks)):
            raise InputError(
                "A chain cannot start at that model: the prior on models rules it out, or it has "
                "more columns than the kernel has slots."
            )
        return state

    return cast(Function, checked)


def chosen_start(drawn: Array, asked: Array | None, admits: Callable[[Array], Array]) -> Array:
    """Return the model that was asked for, if there is one that can be used, or else `drawn`."""
    if asked is None:
        return drawn
    if asked.shape != drawn.shape:
        raise InputError(
            f"included must have one Boolean for each of the {len(drawn):,} terms, but its shape "
            f"is {asked.shape}."
        )
    return jnp.where(admits(asked), asked, drawn)


def stamp_of(problem: Problem) -> float:
    """Return a number that tells a problem on the host from others, and that float32 can hold.

    A state that holds sums over the data keeps it, so that another problem's kernel remakes them.
    """
    total = zlib.crc32(
        repr((problem.family, problem.widths, getattr(problem.slab, "law", ""))).encode()
    )
    for leaf in jax.tree.leaves(problem):
        total = zlib.crc32(np.ascontiguousarray(leaf).data, total)
    return float(total >> 8)


def without_stamps(kernel: Any) -> Any:
    """Return a kernel, or a user's that holds some, for a runner that never changes its data."""

    def plain(part: Any) -> Any:
        return part._replace(stamp=None) if _is_stamped(part) else part

    stamped = any(map(_is_stamped, jax.tree.leaves(kernel, is_leaf=_is_stamped)))
    return jax.tree.map(plain, kernel, is_leaf=_is_stamped) if stamped else kernel


def stamped_by(kernel: Any, states: Any) -> Any:
    """Return the states from a runner, with the stamp of the kernel that it was given, if any."""
    if not _is_stamped(kernel):
        return states
    return states._replace(stamp=np.full(len(states.included), np.asarray(kernel.stamp)))


def in_data_units(problem: Problem, coef: ArrayLike, level: ArrayLike = 0.0) -> tuple[Array, Array]:
    """Take a kernel's coefficients, which are for scaled columns, back to the data's units.

    Args:
        problem: The one that the kernel was built from.
        coef: (..., columns), such as `info.coef_mean` or `run.draws["coef"]`.
        level: (...): the kernel's intercept, `info.draw["level"]`, if it has one. A Gaussian
            kernel that has none has integrated it out, and its mean is then 0.

    Returns:
        The intercept, which is 0 in Cox's family, and the coefficients.

    >>> import bvsjax as bvs
    >>> problem = bvs.prepare([[0], [10], [20], [30]], [1.0, 3.1, 4.9, 7.0])
    >>> intercept, coef = in_data_units(problem, np.ones(1))
    >>> round(float(intercept), 1), round(float(coef[0]), 1)
    (1.0, 0.2)
    """
    if not isinstance(problem, Problem) or np.shape(coef)[-1:] != (problem.num_columns,):
        raise InputError(
            "in_data_units takes a problem, and a coefficient for each of its columns."
        )
    mean, scale = problem.data.mean, problem.data.scale
    with jax.numpy_rank_promotion("allow"):
        slopes = jnp.asarray(coef, problem.dtype) * problem.coef_unit
        intercept = (
            mean[-1] + scale[-1] * jnp.asarray(level, problem.dtype) - dot(slopes, mean[:-1])
        )
    return intercept * float(problem.law.intercept), slopes


def _is_stamped(part: object) -> bool:
    return type(part).__module__.startswith("bvsjax.") and getattr(part, "stamp", None) is not None


def _as_marks(included: Any) -> Array:
    whole = is_traced(included) or np.isin(included, (0, 1)).all()
    if not whole:
        raise InputError("included must have one Boolean for each term, and not their numbers.")
    return jnp.asarray(included).astype(bool)
