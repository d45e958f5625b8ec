"""Turn a run of a problem as its chains saw it into a run of the user's own terms."""

import dataclasses

from bvsjax.model.problem import Problem
from bvsjax.model.twins import Twins
from bvsjax.runtime.chains.convergence import Estimates
from bvsjax.runtime.chains.run import Run


def folded(run: Run, problem: Problem) -> Run:
    """Drop the terms that `Problem.unfolded` added. Their coefficients become the draws `flat`."""
    if problem.flat is None or problem.flat.basis is None:
        return run
    flat = {"flat": run.draws["coef"][..., problem.num_columns :]}
    run = cut(run, problem, problem.flat.basis.shape[1])
    return dataclasses.replace(run, draws=run.draws | flat)


def cut(run: Run, problem: Problem, least: int = 0) -> Run:
    """Drop the terms after the problem's own, `least` of which were in every model."""
    terms, columns, found = problem.num_terms, problem.num_columns, run._assessment
    assert found.coef is not None
    found = found._replace(
        inclusion=Estimates(*(part[:terms] for part in found.inclusion)),
        coef=Estimates(*(part[:columns] for part in found.coef)),
        frequency=found.frequency[:terms],
        size_distribution=found.size_distribution[least:][: terms + 1],
    )
    ends = {"included": terms, "log_odds": terms, "coef": columns}
    draws = {k: v[..., : ends[k]] if k in ends else v for k, v in run.draws.items()}
    return dataclasses.replace(run, draws=draws, _assessment=found)


def pooled(run: Run, twins: Twins) -> Run:
    """Give terms that cannot be told apart their mean estimate, whose error is no larger."""
    found = run._assessment
    inclusion, coef = found.inclusion, found.coef
    assert coef is not None
    mean, se = twins.by_term(inclusion.mean), twins.by_term(inclusion.se)
    coef = coef._replace(mean=twins.by_column(coef.mean, signed=True), sd=twins.by_column(coef.sd))
    found = found._replace(inclusion=inclusion._replace(mean=mean, se=se), coef=coef)
    return dataclasses.replace(run, _assessment=found)
