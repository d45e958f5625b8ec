"""Make the task of fitting a result's data under another prior, for `Posterior.sensitivity`."""

import itertools

import numpy as np

from bvsjax.design import terms
from bvsjax.design.building import aliased_warning
from bvsjax.design.design import Design
from bvsjax.errors import InputError
from bvsjax.fitting.specification import Recorded, Specification, Task
from bvsjax.model.aliasing import aliased
from bvsjax.model.assembly import Origin, assemble, imputing_objection, needs_full_rank, needs_rows
from bvsjax.model.prior import stated as priors
from bvsjax.model.prior.space import resolve_space
from bvsjax.model.problem import Problem
from bvsjax.model.sparse import only_columns
from bvsjax.numerics.arrays import Marks
from bvsjax.result.posterior import Posterior
from bvsjax.result.sensitivity import Prior


def task_under(post: Posterior, prior: Prior) -> Task:
    """Replace the prior on coefficients or on models, and leave all else as it was."""
    design, cases, setup, notes = post._design, post._cases, post._setup, []
    stated: tuple[priors.CoefficientPrior | Recorded, priors.ModelPrior | Recorded]
    if isinstance(prior, priors.ModelPrior):
        stated, problem = (Recorded(setup.prior), prior), _on_models(post, prior)
    else:
        stated, (problem, kept) = (prior, Recorded(setup.model_prior)), _on_slab(post, prior)
        if not kept.all():
            notes = aliased_warning(list(itertools.compress(design.columns, ~kept)))
            design = _narrowed(design, kept, problem.widths)
            cases = cases._replace(rows=cases.rows._replace(X=only_columns(cases.rows.X, kept)))
    if not design.family.linear and len(cases.positions) < problem.data.num_rows:
        # A large result holds only a few of its rows, and the checks need every response.
        rows = cases.rows._replace(y=problem.observed.y, offset=problem.observed.offset)
        cases = cases._replace(rows=rows, covariates=None)
    noise = None if setup.noise_prior is None else Recorded(setup.noise_prior)
    limits = list[str | int](setup.always), setup.heredity, setup.max_size
    model = Specification(design, stated[0], stated[1], noise, *limits, setup.standardize)
    # Whatever kept the checks from a fit without rows is a fact about its statistics.
    reason = None if design.has_rows else post.diagnostics.skipped.get("checks")
    return Task(model, cases, problem, notes, {"checks": reason} if reason else {})


def _narrowed(design: Design, kept: Marks, widths: tuple[int, ...]) -> Design:
    """Return the design with only some of its columns."""
    varying, flat = design.varying.copy(), design.adjusted
    varying[design.varying] = kept
    flat = flat and flat._replace(projection=flat.projection.take([*kept, True]))
    names = list(itertools.compress(design.columns, kept))
    return design._replace(columns=names, widths=widths, varying=varying, adjusted=flat)


def _on_models(post: Posterior, prior: priors.ModelPrior) -> Problem:
    design, space = post._design, post._problem.space
    stated = terms.stated_mask(design, post._setup.always)
    aligned, forced = terms.align_prior(design, prior, stated), stated[terms.in_design(design)]
    space = resolve_space(aligned, forced, post._setup.max_size, space.needs)
    return post._problem._replace(space=space)


def _on_slab(post: Posterior, prior: priors.CoefficientPrior) -> tuple[Problem, Marks]:
    """Return the problem, and which of the result's columns it keeps."""
    problem, design, cases = post._problem, post._design, post._cases
    problem = problem if problem.split is None else problem.dense()
    rows, data, fit = cases.rows, problem.data, design.adjusted and design.adjusted.projection
    if problem.holes is not None:
        if reason := imputing_objection(problem.law, prior, rows.X.shape, 1, 1):
            raise InputError(f"This fit imputes, and {reason}.")
    elif not problem.law.linear:
        X = problem.observed.X * data.scale[:-1] + data.mean[:-1]
        rows = problem.observed._replace(X=X, weights=problem.observed.row_weights)
    elif len(rows.y) != data.num_rows and needs_rows(prior):
        raise InputError(f"{prior!r} needs every row of the data, which this result does not hold.")
    widths, kept = problem.widths, np.ones(problem.num_columns, bool)
    if needs_full_rank(prior):
        repeats = aliased(problem.correlations.block, widths, design.nested)
        # A term that would lose every column keeps them, and is ruled out beside its margins.
        kept = ~repeats | problem.to_columns(np.bincount(problem.term_of_column, ~repeats) == 0)
        rows = rows._replace(X=only_columns(rows.X, kept))
        data = data.take(kept)
        fit = fit and fit.take([*kept, True])
        widths = tuple(np.bincount(problem.term_of_column[kept]).tolist())
    noise = None
    if problem.noise_shape > 0:
        noise = priors.InverseGamma(problem.noise_shape, problem.noise_scale * data.scale[-1] ** 2)
    seed = post._found.seed
    origin = Origin(design.labels, cases.positions, seed, cases.covariates, fit, design.imputed)
    parts = problem.family, widths, prior, problem.space, noise, post._setup.standardize, data
    result = assemble(rows, origin, *parts)
    return result._replace(flat=problem.flat) if kept.all() else result, kept
