"""Kernels as the first release built them, only so as to recognise its checkpoints.
Those know a kernel by its very bits, so this arithmetic must not change. They know each class
here by its name without "First".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import log_ndtr

from bvsjax.evidence import g_mixtures
from bvsjax.kernels._glm.common_moves import General
from bvsjax.kernels._jump.state import JumpParts
from bvsjax.kernels._shared.calls import without_stamps
from bvsjax.kernels._shared.contract import abilities_of
from bvsjax.kernels._shared.sizing import choose_capacity
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.problem import Problem, cast, to_device, to_host
from bvsjax.model.stored import as_stored
from bvsjax.numerics.arrays import Pytree, static
from bvsjax.numerics.compiling import compile_hastily
from bvsjax.numerics.elementary import dot

_MOST_ITERATIONS = 300


class FirstSplines(NamedTuple):
    coefficients: object
    a: object
    num_rows: object
    stretch: object
    density: object


class FirstSurrogate(NamedTuple):
    point: Array
    slope: Array
    curvature: Array
    centre: Array
    gram: Array
    cross: Array
    level: Array
    level_precision: Array


class FirstJumpKernel(Pytree):
    """The fields that the jump sampler had."""

    problem: Problem
    prior: object
    surrogate: FirstSurrogate
    dispersion_step: Array
    capacity: int = static()
    kind: str = static()


def as_released(kernel: object) -> object:
    """Return a pytree with the structure and the leaves that this kernel would have had."""
    source = abilities_of(kernel).source
    if source is not None and isinstance(kernel, General | JumpParts):
        host = to_host(source.problem).with_dense_rows()
        return as_stored(_general(kernel, host, source.problem.dtype))

    def is_table(part: object) -> bool:
        return isinstance(part, g_mixtures.Splines)

    def convert(part: Any) -> object:
        if not is_table(part):
            return part
        return FirstSplines(part.coefficients, part.law.parameter, part.law.num_rows, *part[2:])

    return as_stored(jax.tree.map(convert, without_stamps(kernel), is_leaf=is_table))


def _general(kernel: General | JumpParts, host: Problem, dtype: np.dtype) -> object:
    rows = host.observed
    if not host.law.separable or host.slab.by_design:
        return kernel
    if rows.weights is None:
        rows = rows._replace(weights=np.ones(len(rows.y)))
    problem = cast(host._replace(observed=rows, space=ModelSpace(None)), dtype)
    level, coef = 0.0, np.zeros(host.num_columns)
    if host.family != "gaussian":
        first = to_device(FAMILIES[host.family].first_level(rows), dtype)
        lowered = _find_mode.lower(problem, first)
        level, coef = compile_hastily(lowered, jax.default_backend() == "cpu")(problem, first)
    start = to_device((np.array([level]), np.array([coef]), np.zeros(1)), dtype)
    surrogate: Any = expand(problem, *start)
    if isinstance(kernel, General):
        return kernel._replace(problem=problem, surrogate=surrogate, columns=None)
    step, capacity = to_device(3 / np.sqrt(len(rows.y)), dtype), choose_capacity(host, "auto")
    capacity = capacity or host.num_columns
    return FirstJumpKernel(problem, kernel.prior, surrogate, step, capacity, "jump")


def log_likelihood(problem: Problem, eta: Array, log_dispersion: Array) -> Array:
    """Use JAX's own logarithms and exponentials, which round otherwise than ours."""
    rows = problem.observed
    y, extra, eta = rows.y, rows.extra, eta + rows.offset
    match problem.family:
        case "gaussian":
            values = -((y - eta) ** 2) / 2 * jnp.exp(-log_dispersion)
        case "probit":
            values = log_ndtr((2 * y - 1) * eta)
        case "poisson":
            gap = eta - jnp.log(count := jnp.maximum(y, 1))
            values = y * gap - count * jnp.expm1(gap)
        case "negative_binomial":
            odds = eta + log_dispersion
            values = -y * jax.nn.softplus(-odds) - jnp.exp(-log_dispersion) * jax.nn.softplus(odds)
        case "exponential":
            values = (extra - 1) * eta - jnp.exp(jnp.log(y) - eta)
        case "gamma":
            gap = jnp.log(y) - eta
            values = jnp.exp(-log_dispersion) * (gap - jnp.expm1(gap))
        case _:
            values = FAMILIES["logistic"].log_likelihood(eta, y, extra, log_dispersion)
    return dot(values, rows.weights)


def variance(problem: Problem, log_dispersion: Array) -> Array:
    return jnp.exp(log_dispersion * float(FAMILIES[problem.family].proportional))


@jax.jit
def expand(problem: Problem, level: Array, coef: Array, log_dispersion: Array) -> FirstSurrogate:
    """Average the slope and curvature over some draws, as a Gaussian variational fit would."""
    X = problem.observed.X

    def derivatives(eta: Array, log_dispersion: Array) -> tuple[Array, Array, Array]:
        def total(eta: Array) -> Array:
            return log_likelihood(problem, eta, log_dispersion) * variance(problem, log_dispersion)

        slope, bend = jax.jvp(jax.grad(total), (eta,), (jnp.ones_like(eta),))
        return total(eta), slope, jnp.maximum(-bend, 0)

    with jax.numpy_rank_promotion("allow"):
        eta = level[:, None] + dot(coef, X.T)
        fit, *parts = jax.vmap(derivatives)(eta, log_dispersion)
        # The worst fits are left out, as one stray chain could swamp the average.
        kept = (fit >= jnp.sort(fit)[len(fit) // 8])[:, None]
        point, slope, curvature = (jnp.mean(part, axis=0, where=kept) for part in (eta, *parts))
        curvature = jnp.maximum(curvature, 1e-6 * curvature.mean())
        centre = dot(curvature, X) / curvature.sum()
        centred, response = X - centre, slope + curvature * point
        gram = dot(centred.T * curvature, centred)
    level = response.sum() / curvature.sum()
    cross = dot(response - curvature * level, centred)
    return FirstSurrogate(point, slope, curvature, centre, gram, cross, level, curvature.sum())


@jax.jit
def _find_mode(problem: Problem, level: Array) -> tuple[Array, Array]:
    X, zero = problem.observed.X, jnp.zeros_like(level)
    start = expand(problem, level[None], jnp.zeros_like(problem.precision)[None], zero[None])
    # In these coordinates the problem starts out round, whatever the units and correlations.
    rounding = 16 * X.shape[1] * jnp.finfo(X.dtype).eps * jnp.diagonal(start.gram)
    root = jnp.linalg.cholesky(start.gram + jnp.diag(problem.precision + rounding))

    def place(position: Array) -> tuple[Array, Array]:
        coef = solve_triangular(root, position[1:], lower=True, trans="T")
        centred = level + position[0] * lax.rsqrt(start.level_precision)
        return centred - dot(start.centre, coef), coef

    def loss(position: Array) -> Array:
        level, coef = place(position)
        penalty = jnp.sum(problem.precision * (coef - problem.slab.mean) ** 2) / 2
        return penalty - log_likelihood(problem, level + dot(X, coef), zero)

    import optax  # here, as it is slow to import

    solver = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, increase_factor=4.0))

    def improve(carry: tuple) -> tuple:
        count, position, state, _ = carry
        value, slope = jax.value_and_grad(loss)(position)
        step, state = solver.update(slope, state, position, value=value, grad=slope, value_fn=loss)
        gain = value - loss(position + step)
        return count + 1, jnp.where(gain > 0, position + step, position), state, gain

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        position = jnp.zeros(X.shape[1] + 1, X.dtype)
        carry = 0, position, solver.init(position), jnp.ones_like(level)
        _, position, _, _ = lax.while_loop(
            lambda carry: (carry[0] < _MOST_ITERATIONS) & (carry[3] > 1e-3), improve, carry
        )
    return place(position)
