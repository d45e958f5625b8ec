"""The method behind `missing="impute"`: a sampler, with the missing cells redrawn at each step."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from bvsjax.errors import InputError
from bvsjax.kernels import Kernel
from bvsjax.kernels._glm.geweke import GewekeKernel
from bvsjax.kernels._glm.kuo_mallick import KuoMallickKernel
from bvsjax.kernels._imputing.design import Recipe
from bvsjax.kernels._imputing.predictors import Predictors
from bvsjax.kernels._imputing.sampler import ImputingKernel
from bvsjax.kernels._jump.sampler import JumpKernel
from bvsjax.kernels._oda.forms import suits_latent_normals
from bvsjax.kernels._oda.interleaved import InterleavedKernel
from bvsjax.kernels._shared.model_prior import untraceable
from bvsjax.methods.method import Job, Method, Outcome
from bvsjax.methods.sampling import Drawing
from bvsjax.model.problem import Problem, cast
from bvsjax.numerics.arrays import Floats
from bvsjax.runtime.chains.run import Run
from bvsjax.search.dependence import Dependence
from bvsjax.search.imputed import ImputedScout, starts_of
from bvsjax.search.scout import Scout

_MOST_COMPLETIONS, _KEPT_COMPLETIONS = 128, 16
# The samplers that can be given a new design, from the best. The first integrates β out.
_KERNELS: dict[str, Any] = {"informed": None, "jump": JumpKernel}
_KERNELS |= {"kuo_mallick": KuoMallickKernel, "geweke": GewekeKernel}


@dataclasses.dataclass(frozen=True, repr=False)
class Imputing(Drawing):
    """`sampler` names the one that moves the model. By default it is the best that can."""

    name = "impute"
    _advice = "If it is not, leave out the columns that are mostly missing."

    sampler: str | None = None

    def __repr__(self) -> str:
        return f"Imputing({self.sampler or ''})"

    @classmethod
    def choose(cls, method: Method | None, job: Job) -> "Imputing":
        """Return the method that imputes around the one asked for, or refuse it."""
        chosen, able = cls(None if method is None else method.name), _able(job.problem)
        if reason := chosen._objection(job):
            remedy = " or ".join(f"method={name!r}" for name in able) or "missing='drop'"
            raise InputError(f"missing='impute' cannot be used: {reason}. Use {remedy}.")
        return chosen

    def _objection(self, job: Job) -> str | None:
        if not (able := _able(job.problem)):
            return untraceable(job.problem.space) or "in this family it takes no prior covariance"
        suits = self.sampler in (None, *able)
        return None if suits else f"{self.sampler!r} cannot redraw this problem's missing cells"

    def _build(self, problem: Problem, dtype: np.dtype[Any]) -> Kernel:
        if (kind := _KERNELS[self.sampler or _able(problem)[0]]) is None:
            plain = problem._replace(observed=None, holes=None)
            inner = InterleavedKernel.around(cast(plain, dtype), None)
        else:
            inner = kind.build(problem, dtype)
        return ImputingKernel.around(inner, problem, starts_of(problem), dtype)

    def _describe(self, kernel: Any, state: Any) -> str:
        return f"the missing cells, in turn with {getattr(kernel.inner, 'name', 'informed')} moves"

    def _scout(self, job: Job, problem: Problem, names: list[str], dependence: Dependence) -> Scout:
        def design_of(states: Any) -> Floats:
            return _designs(job.problem)(states.variables[0])

        return ImputedScout(job.problem, names, job.settings.tolerance, design_of)

    def _outcome(self, job: Job, problem: Problem, chains: Run, details: str) -> Outcome:
        variables = chains.state.variables
        variables = variables[:: max(len(variables) // _MOST_COMPLETIONS, 1)]
        return super()._outcome(job, _sampled(problem, variables), chains, details)


def _able(problem: Problem) -> list[str]:
    """List the samplers that can take a problem with missing cells."""
    if problem.law.linear:  # where the scans take their least squares to be exact
        able = [] if problem.slab.covaries else ["informed" if problem.slab.scaled else "jump"]
    else:
        able = [name for name, kind in _KERNELS.items() if kind and not kind.objection(problem)]
        able = ["informed"] * suits_latent_normals(problem) + able
    return [] if untraceable(problem.space) else able


def _designs(problem: Problem) -> Any:
    """Return a function from one chain's variables to its whole design, on the host."""
    recipe = Recipe.of(problem)
    change = functools.partial(_change, recipe, Predictors.of(problem, recipe))

    def design(variables: Floats) -> Floats:
        X = problem.observed.X.copy()
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
            X[:, recipe.places] += np.asarray(change(np.asarray(variables, float))).T
        return X

    return design


@jax.jit
def _change(recipe: Recipe, predictors: Predictors, variables: jax.Array) -> jax.Array:
    with jax.numpy_rank_promotion("allow"):
        return recipe.change(predictors.values(variables))


def _sampled(problem: Problem, variables: Floats) -> Problem:
    """Return the problem with some chains' cells, and the means and correlations that they give."""
    assert problem.holes is not None
    rows, drawn, data, holes = problem.observed, [], problem.data, problem.holes
    share, centre = rows.row_weights / rows.row_weights.sum(), np.zeros(problem.num_columns + 1)
    products, unit = np.outer(centre, centre), np.sqrt(data.total_weight / data.num_rows)
    for X in map(_designs(problem), variables):
        values = unit * np.vstack([X.T, rows.y])
        centre += values @ share / len(variables)
        products += (values * share) @ values.T / len(variables)
        drawn.append(X.T[holes.columns][holes.absent])
    products = products - np.outer(centre, centre)
    spread = np.sqrt(np.maximum(np.diagonal(products), 1e-300))
    kept = np.array(drawn[:_KEPT_COMPLETIONS])
    holes = holes._replace(centre=centre[:-1], spread=spread[:-1], drawn=kept)
    data = data._replace(bordered=len(rows.y) * products / spread / spread[:, None])
    observed = rows._replace(X=holes.filled(rows.X, drawn[0]))
    return problem._replace(data=data, observed=observed, holes=holes)
