"""A quadratic stand-in for a log likelihood, from which samplers draw their proposals.

It is expanded first at a mode, and during warm-up about the chains themselves. A sampler corrects
for it exactly, so its quality affects only how fast the chains mix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bvsjax.model.families import FAMILIES, LOG_DISPERSION_SCALE
from bvsjax.model.problem import Problem
from bvsjax.numerics import special
from bvsjax.numerics.compiling import compile_hastily
from bvsjax.numerics.elementary import divide, dot

_MOST_ITERATIONS = 300


class Surrogate(NamedTuple):
    """Σ slope·(η − point) − curvature·(η − point)²/2, which a proportional family divides by φ.

    About columns centred at `centre`, the intercept is independent of the coefficients.
    """

    point: Array  # (rows,)
    slope: Array
    curvature: Array
    centre: Array  # (columns,)
    gram: Array
    cross: Array
    level: Array  # the intercept's mean
    level_precision: Array


def log_likelihood(problem: Problem, eta: Array, log_dispersion: Array) -> Array:
    """The weighted sum over rows, without the parts that are free of η."""
    rows, family = problem.observed, FAMILIES[problem.family]
    values = family.log_likelihood(eta + rows.offset, rows.y, rows.extra, log_dispersion)
    # A product, since on a CPU a sum takes the likelihood into a slower loop of its own.
    return dot(values, rows.weights)


def dispersion_density(problem: Problem, eta: Array, log_dispersion: Array) -> Array:
    """The log density of log φ given η, outside the Gaussian family."""
    rows, family = problem.observed, FAMILIES[problem.family]
    given = -problem.noise_shape * log_dispersion - problem.noise_scale * special.exp(
        -log_dispersion
    )
    default = -((log_dispersion / LOG_DISPERSION_SCALE) ** 2) / 2
    normaliser = dot(family.log_normaliser(rows.y, log_dispersion), rows.weights)
    prior = jnp.where(problem.noise_shape > 0, given, default)
    return log_likelihood(problem, eta, log_dispersion) + normaliser + prior


def variance(problem: Problem, log_dispersion: Array) -> Array:
    """What the surrogate is divided by."""
    return special.exp(log_dispersion * float(FAMILIES[problem.family].proportional))


def excess(problem: Problem, surrogate: Surrogate, eta: Array, log_dispersion: Array) -> Array:
    """The log likelihood less its surrogate, up to a constant."""
    if problem.family == "gaussian":
        return jnp.zeros_like(log_dispersion)
    gap = eta - surrogate.point
    quadratic = dot(gap, surrogate.slope) - dot(gap * gap, surrogate.curvature) / 2
    value = log_likelihood(problem, eta, log_dispersion) - divide(
        quadratic, variance(problem, log_dispersion)
    )
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


@jax.jit
def excesses(
    problem: Problem, surrogate: Surrogate, level: Array, coef: Array, log_dispersion: Array
) -> Array:
    """`excess` at some draws."""
    with jax.numpy_rank_promotion("allow"):
        eta = level[:, None] + dot(coef, problem.observed.X.T)
    return jax.vmap(excess, (None, None, 0, 0))(problem, surrogate, eta, log_dispersion)


@jax.jit
def expand(problem: Problem, level: Array, coef: Array, log_dispersion: Array) -> Surrogate:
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
    return Surrogate(point, slope, curvature, centre, gram, cross, level, curvature.sum())


def find_mode(problem: Problem, level: Array) -> tuple[Any, Any]:
    """The intercept and coefficients that are most probable with every term in, at φ = 1."""
    lowered = _find_mode.lower(problem, level)
    return compile_hastily(lowered, jax.default_backend() == "cpu")(problem, level)


@jax.jit
def _find_mode(problem: Problem, level: Array) -> tuple[Array, Array]:
    X, zero = problem.observed.X, jnp.zeros_like(level)
    start = expand(problem, level[None], jnp.zeros_like(problem.precision)[None], zero[None])
    # In these coordinates the problem starts out round, whatever the units and correlations.
    rounding = 16 * X.shape[1] * jnp.finfo(X.dtype).eps * jnp.diagonal(start.gram)
    root = jnp.linalg.cholesky(start.gram + jnp.diag(problem.precision + rounding))

    def place(position: Array) -> tuple[Array, Array]:
        coef = solve_triangular(root, position[1:], lower=True, trans="T")
        return level + position[0] * lax.rsqrt(start.level_precision) - dot(
            start.centre, coef
        ), coef

    def loss(position: Array) -> Array:
        level, coef = place(position)
        penalty = jnp.sum(problem.precision * (coef - problem.prior_mean) ** 2) / 2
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
