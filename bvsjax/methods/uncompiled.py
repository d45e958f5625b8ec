"""The forms of the jump sampler that need no compilation, and when each is worth trying first."""

from collections.abc import Iterator

from bvsjax.kernels._jump.columnwise.kernel import ColumnwiseKernel
from bvsjax.kernels._jump.independent.kernel import IndependentKernel, StepPlan
from bvsjax.model.problem import Problem
from bvsjax.numerics.workers import sparing_threads
from bvsjax.runtime import hosts
from bvsjax.runtime.chains.policy import Settings
from bvsjax.runtime.chains.run import Conditions
from bvsjax.runtime.hosts import Hardware
from bvsjax.search.scout import Scout

DETAILS = {
    IndependentKernel.form: "weighted independent draws from a Laplace approximation",
    ColumnwiseKernel.form: "each term redrawn on its own rows",
}
FORMS = tuple(DETAILS)

# The most seconds that a columnwise step may take, if the design is sparse and if it is not.
_DEAREST_STEP, _DEAREST_DENSE_STEP = 1e-3, 3e-4
# A form is given up after this many seconds of one core, and so many times its forecast. For
# independent draws the seconds are those of compiling, since a heavy weight only sets them back.
_LEAST_PATIENCE, _OVERRUN, _COMPILING, _SETBACK = 8.0, 3.0, 20.0, 8.0
_COLUMNWISE_STEPS = 1e5


def allowed(problem: Problem, hardware: Hardware) -> bool:
    """Say whether these forms are tried, in a run whose chains and steps are left to us."""
    return not problem.slab.by_design and hosts.is_cpu(hardware.devices[0])


def kernels(
    problem: Problem, how: Conditions, scout: Scout | None
) -> Iterator[IndependentKernel | ColumnwiseKernel]:
    """Yield those that look likely to converge, or go on from the one that a checkpoint has."""
    saved, columnwise = how.watch.layout("chains"), _columnwise(problem, how.settings)
    order = FORMS[:: -1 if columnwise and columnwise.sparse else 1]
    for form in order[order.index(saved) if saved in order else 0 :]:
        wanted = form == IndependentKernel.form
        if kernel := _independent(problem, how, scout) if wanted else columnwise:
            yield kernel
        how.watch.forget("chains")


def _columnwise(problem: Problem, settings: Settings) -> ColumnwiseKernel | None:
    if not ColumnwiseKernel.suits(problem):
        return None
    with sparing_threads(problem.num_columns):
        if (kernel := ColumnwiseKernel.build(problem, _DEAREST_STEP, _DEAREST_DENSE_STEP)) is None:
            return None
    steps = _COLUMNWISE_STEPS * max((0.005 / settings.tolerance) ** 2, 1)
    steps *= _OVERRUN if kernel.sparse else 0.5
    return kernel._replace(patience=_LEAST_PATIENCE + steps * kernel.step_seconds)


def _independent(
    problem: Problem, how: Conditions, scout: Scout | None
) -> IndependentKernel | None:
    """Return the kernel, if a pilot finds that its weights are even enough."""
    if not IndependentKernel.suits(problem):
        return None
    settings, seed, _, watch = how
    watch.begin("Searching", 1)
    scout = scout or Scout(problem, range(problem.num_terms), settings.tolerance)
    guidance, peaks, kernel = scout.anew().explore(), scout.peaks(), None
    # Where the likelihood levels off, the posterior has the slab's tails, which draws do not reach.
    level = guidance.skewed or (guidance.rays is not None and len(guidance.rays))
    if peaks[1].size and (not level or problem.slab.light_tailed):
        watch.begin("Tuning", 1)
        with sparing_threads(problem.num_columns):
            kernel = IndependentKernel.build(problem, peaks, seed, settings.tolerance)
    # Each process has a pilot of its own, and they must keep in step.
    plans = watch.hosts.gather(kernel and tuple(kernel.plan))
    if kernel is None or None in plans:
        return None
    plan = StepPlan(*plans[0])
    patience = _COMPILING + _SETBACK * plan.run_seconds
    return kernel._replace(plan=plan, patience=patience)
