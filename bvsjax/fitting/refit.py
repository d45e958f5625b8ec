"""The data of a result under another prior, for `Posterior.sensitivity`."""

import dataclasses
from typing import Any

import numpy as np

from bvsjax.checks import propriety
from bvsjax.checks.columns import Columns
from bvsjax.design import terms
from bvsjax.errors import InputError
from bvsjax.methods import choice
from bvsjax.methods.method import Job
from bvsjax.model.aliasing import aliased
from bvsjax.model.assembly import Origin, assemble, needs_full_rank
from bvsjax.model.prior import stated as priors
from bvsjax.model.prior.space import resolve_space
from bvsjax.model.problem import Problem
from bvsjax.model.sparse import only_columns
from bvsjax.result.posterior import Posterior
from bvsjax.result.sensitivity import Refit
from bvsjax.runtime.hardware import Hardware
from bvsjax.runtime.hosts import resolve_devices
from bvsjax.runtime.settings import Settings
from bvsjax.runtime.watch import Watch


def refit(post: Posterior, prior: Any) -> Refit:
    """Under a prior on coefficients or on models, with all else as it was, by `method="auto"`."""
    on_models, design = isinstance(prior, priors.ModelPrior), post._design
    problem = _on_models(post, prior) if on_models else _on_coefficients(post, prior)
    if problem.widths != design.widths:
        design = dataclasses.replace(design, columns=design.columns[: problem.num_columns])
    if problem.holes is None:
        propriety.check(Columns(design, problem, None))
    hardware = Hardware(resolve_devices(None), np.dtype(post.diagnostics.dtype))
    settings = Settings(tolerance=post.diagnostics.tolerance)
    job = Job(design, problem, settings, post._found.seed, hardware)
    with Watch() as watch:
        outcome = choice.choose(None, job)._run(job, watch)
    if outcome.diagnostics.stopped_by == "interrupt":
        raise KeyboardInterrupt
    found = outcome.findings
    return Refit(found.inclusion, found.inclusion_se, outcome.diagnostics.problems)


def _on_models(post: Posterior, prior: Any) -> Problem:
    design, space = post._design, post._problem.space
    stated = terms.stated_mask(design, post._setup.always)
    aligned, forced = terms.align_prior(design, prior, stated), stated[terms.in_design(design)]
    space = resolve_space(aligned, forced, post._setup.max_size, space.needs)
    return dataclasses.replace(post._problem, space=space)


def _on_coefficients(post: Posterior, prior: Any) -> Problem:
    problem, design, cases = post._problem, post._design, post._cases
    problem = problem if problem.split is None else problem.dense()
    rows, data, fit = cases.rows, problem.data, design.adjusted and design.adjusted.projection
    if problem.holes is not None:
        if needs_full_rank(prior):
            raise InputError(f"{prior!r} depends on the missing cells, which this fit imputes.")
    elif not problem.law.linear:
        rows = problem.observed._replace(X=problem.observed.X * data.scale[:-1] + data.mean[:-1])
        rows = rows._replace(weights=problem.observed.row_weights)
    elif len(rows.y) < data.num_rows and isinstance(
        prior, priors.FixedNormal | priors.ExpectedPosterior
    ):
        raise InputError(f"{prior!r} needs the rows, and this result is too large to hold them.")
    widths = problem.widths
    if needs_full_rank(prior):
        repeats = aliased(problem.correlations.block, widths, design.nested)
        # A term that would lose every column keeps them, and is ruled out beside its margins.
        kept = ~repeats | problem.to_columns(np.bincount(problem.term_of_column, ~repeats) == 0)
        rows, data, fit = (
            rows._replace(X=only_columns(rows.X, kept)),
            data.take(kept),
            fit and fit.take([*kept, True]),
        )
        widths = tuple(np.bincount(problem.term_of_column[kept]).tolist())
    noise = None
    if problem.noise_shape > 0:
        noise = priors.InverseGamma(problem.noise_shape, problem.noise_scale * data.scale[-1] ** 2)
    origin = Origin(
        design.labels, cases.positions, post._found.seed, cases.covariates, fit, design.imputed
    )
    parts = problem.family, widths, prior, problem.space, noise, post._setup.standardize, data
    result = assemble(rows, origin, *parts)
    return result if widths != problem.widths else dataclasses.replace(result, flat=problem.flat)
