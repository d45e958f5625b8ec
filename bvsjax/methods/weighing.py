"""Enumeration outside the Gaussian family: what it costs, and when it is not to be trusted."""

import dataclasses
import itertools

import numpy as np
from scipy import special

from bvsjax.errors import InputError, counted, listed
from bvsjax.estimators.weighed import Listed, Listing
from bvsjax.evidence import laplace
from bvsjax.exact.split import admissible
from bvsjax.methods.method import Job
from bvsjax.model.problem import Problem
from bvsjax.model.separation import runs_away
from bvsjax.numerics.arrays import Models
from bvsjax.prediction.weighed import log_evidence
from bvsjax.runtime.watch import Watch
from bvsjax.runtime.weighing import Weighing, Weights

_MOST_MODELS, _MOST_MARKS = 2**22, 2**29


def most_models(problem: Problem) -> int:
    """As each is listed."""
    return min(_MOST_MODELS, _MOST_MARKS // problem.num_terms)


def seconds(job: Job) -> float:
    """For one core. Fitted to timings, to a factor of two."""
    problem, (order, subsets) = job.problem, admissible(job.problem)
    widths, rows = np.array(problem.widths), problem.data.num_rows
    size = min(subsets.most, order.size / 2) * widths[order].sum() / max(order.size, 1)
    size += widths @ problem.space.required + rows - problem.freedom
    each = rows * (250 + 20 * size + 0.4 * size**2) * problem.law.fit_cost + 600 * size**2
    each = each if not problem.slab.heavy else 2 * each + 2e4 * size
    return 1e-9 * (each + 1e4) * min(job.split.num_models, 10**200)


@dataclasses.dataclass(frozen=True)
class Weighed:
    findings: Listed
    num_models: int
    problems: list[str]
    notes: list[str]


def weigh(job: Job, watch: Watch) -> Weighed:
    problem, weighing = job.problem, Weighing(job.problem, job.seed)
    models = _every_model(problem)
    log_prior = problem.space.log_prior(models)
    models, log_prior = models[log_prior > -np.inf], log_prior[log_prior > -np.inf]
    log_prior -= special.logsumexp(log_prior) if log_prior.size else 0
    found, reached, failure = weighing.enumerate(models, log_prior, job.settings.tolerance, watch)
    if not (possible := np.flatnonzero(found.log_evidence > -np.inf)).size:
        raise InputError(
            "No model is possible: those that model_prior allows are all ruled out by heredity or "
            "max_size, or under this prior are rank-deficient or have no maximum."
        )
    null, doubt = log_evidence(weighing, np.zeros(problem.num_terms, bool))
    logs = found.log_evidence + log_prior - null
    best = possible[np.argsort(-logs[possible], kind="stable")]
    listing = Listing(
        models[best], logs[best], found.variance[best], null.se**2, reached == len(models)
    )
    findings, error = Listed(problem, job.seed, listing), 0.0
    if listing.finished and (error := findings.inclusion_se.max()) > job.settings.tolerance:
        failure = failure or (
            f"the largest Monte Carlo error is {error:.2g}, above the tolerance of "
            f"{job.settings.tolerance:g}"
        )
    failure = _endless_tail(job, findings) or failure or doubt
    problems = [f"{failure} (use method='jump')"] if failure else []
    return Weighed(findings, reached, problems, _ruled_out(job, models, found))


def _every_model(problem: Problem) -> Models:
    (order, subsets), parts = admissible(problem), []
    for sets in subsets:
        parts.append(np.tile(problem.space.required, (len(sets), 1)))
        np.put_along_axis(parts[-1], order[sets], True, axis=1)
    return np.concatenate(parts)


def _endless_tail(job: Job, findings: Listed) -> str | None:
    """Where the likelihood levels off, the posterior has the slab's tail, unseen by draws."""
    problem = job.unfolded
    if problem.slab.light_tailed:
        return None
    terms = np.pad(
        findings.inclusion > 0.005,
        (0, problem.num_terms - job.problem.num_terms),
        constant_values=True,
    )
    rows, columns = problem.observed, problem.to_columns(terms)
    if laplace.has_maximum(problem, terms) or not runs_away(problem.law, rows, rows.X[:, columns]):
        return None
    return "the likelihood has no maximum, and importance sampling cannot reach so heavy a tail"


def _ruled_out(job: Job, models: Models, found: Weights) -> list[str]:
    notes = []
    for marks, fault in (
        (found.singular > 0, "have linearly dependent columns"),
        (found.unbounded > 0, "have a likelihood with no maximum, as when outcomes are separated"),
    ):
        if marks.any():
            least = models[marks][np.argmin(models[marks].sum(axis=1))]
            notes.append(
                f"Of {counted(len(models), 'model')}, {marks.sum():,} {fault}; the smallest holds "
                f"{listed(itertools.compress(job.design.terms, least))}. Under this prior such "
                "models have probability 0, however well they fit. prior=Normal() weighs them."
            )
    return notes
