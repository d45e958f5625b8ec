"""`oda`: choose and build one of the forms of orthogonal data augmentation."""

import functools
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvsjax.errors import check_choice
from bvsjax.kernels._oda.augmentation import Augmentation, augment
from bvsjax.kernels._oda.gaussian import ODAKernel
from bvsjax.kernels._oda.interleaved import InterleavedKernel
from bvsjax.kernels._oda.probit import ProbitKernel
from bvsjax.kernels._shared.contract import STACKING, check_problem, remembering
from bvsjax.kernels._shared.model_prior import untraceable
from bvsjax.model import separation
from bvsjax.model.problem import Problem
from bvsjax.model.sparse import SparseColumns, SparseSquares
from bvsjax.numerics.tracing import refuse_traced

Form = Literal["auto", "collapsed", "uncollapsed", "interleaved"]
Diagonal = Literal["tuned", "scalar"]
AnyODAKernel = ODAKernel | InterleavedKernel | ProbitKernel

# Beyond this many columns a factorisation each step costs more than it gains in mixing.
_MOST_COLLAPSED, MOST_TRIED_COLLAPSED = 96, 256
# So a step of each form is worth about this much.
WORTH = {"collapsed": 12.0, "uncollapsed": 1.0}
_MOST_DEVIATIONS = 8.0


def oda(problem: Problem, *, form: Form = "auto", diagonal: Diagonal = "tuned") -> AnyODAKernel:
    """Build the orthogonal data augmentation sampler.

    Rows are added to X so that the complete design has a diagonal Gram matrix D, and their
    responses are imputed. With t = b + (D − G)β + σLz, where LL' = D − G and z is standard
    normal, the terms are then independent, and column j adds to its term's log odds

        ½ log(λ_j / (δ_j + λ_j)) + t_j² / (2σ² (δ_j + λ_j)).

    Args:
        problem: From `bvsjax.prepare`.
        form: `"collapsed"` is the paper's sampler, which draws σ² and β given the model at the
            cost of a factorisation a step. `"uncollapsed"` draws β with the model from t, and
            needs only products with matrices that all chains share. `"auto"` picks one of those
            two by size. `"interleaved"` adds collapsed moves, which strong correlations need.
            Under a heavy-tailed slab it takes any prior on models, and `"auto"` picks it for those
            that the other forms do not.
        diagonal: `"scalar"` is the paper's D = δI. `"tuned"` minimises Σ log δ_j.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> kernel = oda(bvs.prepare(table.drop(columns="y"), table["y"]))
    >>> state, info = kernel.step(jax.random.key(1), kernel.init(jax.random.key(0)))
    >>> state.included.shape, info.inclusion.shape
    ((4,), (4,))

    Reference: Ghosh and Clyde (2011), Journal of the American Statistical Association 106,
    1041-1052.
    """
    check_options(form, diagonal)
    check_problem("oda", problem, functools.partial(objection, form=form), traceable=True)
    sparse = any(
        isinstance(part, SparseColumns | SparseSquares)
        for part in (problem.data.rows, problem.observed and problem.observed.X)
    )
    if sparse or not problem.space.independent:
        refuse_traced(
            "With a sparse X, or a prior that ties the terms together, oda", problem, STACKING
        )
    kernel = _build(problem.dense().with_dense_rows(), form, diagonal)
    return remembering(kernel, problem, "oda", form, diagonal)


def _build(problem: Problem, form: Form, diagonal: Diagonal) -> AnyODAKernel:
    if not problem.space.independent:
        return InterleavedKernel.around(problem, None)
    collapsed = problem.num_columns <= _MOST_COLLAPSED if form == "auto" else form == "collapsed"
    augmentation = _augment(problem.data.bordered, per_column=diagonal == "tuned")
    if problem.law.latent_normal:
        return ProbitKernel(problem, augmentation, "collapsed" if collapsed else "uncollapsed")
    ridge_coef = None if collapsed else _ridge_coef(problem.data.bordered, problem.precision)
    kernel = ODAKernel(problem, augmentation, ridge_coef)
    return InterleavedKernel.around(problem, kernel) if form == "interleaved" else kernel


def objection(problem: Problem, form: Form) -> str | None:
    """Say why the terms would not be independent given the augmented data, if so."""
    linear, probit = problem.law.linear, problem.law.latent_normal
    if not (linear or probit):
        return "it takes only the Gaussian and probit families"
    if probit and (form == "interleaved" or problem.observed.weights is not None):
        return "in the probit family it takes no weights, and is not interleaved"
    if problem.slab.by_design or not (problem.slab.point_mass and problem.slab.scaled):
        return "it takes only the priors Normal, StudentT, Cauchy, Laplace and Horseshoe"
    interleaves = linear and form in ("auto", "interleaved")
    if not (problem.space.independent or (interleaves and problem.slab.heavy)):
        return "it takes only Bernoulli and BetaBinomial, without heredity or max_size"
    return untraceable(problem.space) or problem.too_wide_for_gram


def suits_latent_normals(problem: Problem, as_released: bool = False) -> bool:
    """Say if a problem is a probit that is small and mild enough for latent normals to mix well.

    Outliers and separation slow them, though the rule `as_released` did not look for those.
    """
    if not problem.law.latent_normal or objection(problem, "auto") or problem.num_columns > 32:
        return False
    y, X = problem.observed.y, problem.observed.X[:, :]
    usual = len(y) <= 2000 and 0.15 < y.mean() < 0.85
    if not usual or np.linalg.eigvalsh(problem.gram)[-1] >= 4 * len(y):
        return False
    outlying = np.any(np.abs(X) > _MOST_DEVIATIONS * X.std(axis=0))
    return as_released or not (outlying or separation.rays(problem, problem.space.required, 1).size)


def check_options(form: object, diagonal: object) -> None:
    """Refuse an unknown form or diagonal."""
    check_choice("form", form, get_args(Form))
    check_choice("diagonal", diagonal, get_args(Diagonal))


@functools.partial(jax.jit, static_argnames="per_column")
def _augment(bordered: Array, per_column: bool) -> Augmentation:
    return augment(bordered[:-1, :-1], per_column)


@jax.jit
def _ridge_coef(bordered: Array, precision: Array) -> Array:
    gram = bordered[:-1, :-1]
    ridge = precision + jnp.sqrt(jnp.finfo(gram.dtype).eps) * jnp.diagonal(gram)
    return jnp.linalg.solve(gram + jnp.diag(ridge), bordered[-1, :-1])
