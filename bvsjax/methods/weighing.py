"""Enumeration of evidence with no closed form: what it costs, and when it is not to be trusted."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from bvsjax.errors import InputError, counted, listed
from bvsjax.estimators import rounding
from bvsjax.estimators.findings import Record
from bvsjax.estimators.weighed import Listed, Listing
from bvsjax.evidence import laplace
from bvsjax.exact.split import admissible
from bvsjax.methods.method import Enumeration, Job, Summed
from bvsjax.methods.sampling import ODA, Jump, KuoMallick
from bvsjax.model.problem import Problem
from bvsjax.model.separation import runs_away
from bvsjax.numerics.arrays import Models
from bvsjax.runtime.watch import Watch
from bvsjax.runtime.weighing import ModelEvidence, Weighing

_MOST_MODELS, _MOST_MARKS = 2**22, 2**29


class OneByOne(Enumeration):
    """Fits and lists each model on the host, for evidence that is maximised or fitted."""

    in_float64 = may_fail = True

    def objection(self, job: Job) -> str | None:
        most = min(_MOST_MODELS, _MOST_MARKS // job.problem.num_terms)
        if job.split.num_models <= most:
            return None
        return f"there are {job.models_in_words} models, and here it takes at most {most:,}"

    def seconds(self, job: Job) -> float:
        problem, (order, subsets) = job.problem, admissible(job.problem)
        widths, rows = np.array(problem.widths), problem.data.num_rows
        size = min(subsets.most, order.size / 2) * widths[order].sum() / max(order.size, 1)
        flat = 1 if problem.law.linear else rows - problem.freedom
        size += widths @ problem.space.required + flat
        rows = 0 if problem.observed is None else len(problem.observed.y)
        # These nanoseconds were fitted to timings, and are good to a factor of two.
        each = rows * (250 + 20 * size + 0.4 * size**2) * problem.law.fit_cost + 600 * size**2
        each = each if not problem.slab.heavy else 2 * each + 2e4 * size
        return 1e-9 * (each + 1e4) * min(job.split.num_models, 10**200)

    def patience(self, job: Job, sampling: float) -> float:
        """Allow no time in the Gaussian family, where this has to be asked for by name."""
        return 0 if job.problem.law.linear else sampling + 4 + job.problem.data.num_rows / 1000

    def rebuilt(self, problem: Problem, seed: int, dtype: np.dtype, record: Record) -> Listed:
        return Listed(problem, seed, **record)

    def summed(self, job: Job, watch: Watch) -> Summed:
        problem, weighing = job.problem, Weighing(job.problem, job.seed)
        models, tolerance = _every_model(problem), job.settings.tolerance
        log_prior = problem.space.log_prior(models)
        models, log_prior = models[log_prior > -np.inf], log_prior[log_prior > -np.inf]
        log_prior -= special.logsumexp(log_prior) if log_prior.size else 0
        found, reached, failure = weighing.enumerate(models, log_prior, tolerance, watch)
        if not (possible := np.flatnonzero(found.log_evidence > -np.inf)).size:
            raise InputError(
                "No model is possible: those that model_prior allows are all ruled out by heredity "
                "or max_size, or under this prior are rank-deficient or have no maximum."
            )
        null, variance, doubt = weighing.weigher.log_evidence(models[0] & False, job.seed)
        logs, finished = found.log_evidence + log_prior - null, reached == len(models)
        best = possible[np.argsort(-logs[possible], kind="stable")]
        listing = Listing(models[best], logs[best], found.variance[best], variance, finished)
        findings = Listed(problem, job.seed, listing)

        able = next((m for m in (Jump(), KuoMallick(), ODA()) if not m._objection(job)), None)
        remedy = f"use method={able.name!r}" if able else "use another prior"
        failure = _endless_tail(job, findings) or failure or doubt
        problems = [failure and f"{failure} ({remedy})"]
        if problem.law.linear:
            draws, dtype = findings.predictive.draws, job.hardware.dtype
            problems.append(rounding.lost_precision(problem, draws, dtype))
        details = "enumeration of Laplace approximations"
        details += "" if problem.slab.by_design else ", corrected by importance sampling"
        notes = tuple(_ruled_out(job, models, found))
        return Summed(findings, reached, finished, details, problems, notes, remedy)


def _every_model(problem: Problem) -> Models:
    (order, subsets), parts = admissible(problem), []
    for sets in subsets:
        parts.append(np.tile(problem.space.required, (len(sets), 1)))
        np.put_along_axis(parts[-1], order[sets], True, axis=1)
    return np.concatenate(parts)


def _endless_tail(job: Job, findings: Listed) -> str | None:
    """Object if the likelihood levels off, as draws then miss the tail that the slab gives."""
    problem = job.unfolded
    if problem.slab.light_tailed or problem.law.linear:
        return None
    flat = problem.num_terms - job.problem.num_terms
    terms = np.append(findings.inclusion > 0.005, np.ones(flat, bool))
    rows, columns = problem.observed, problem.to_columns(terms)
    if laplace.has_maximum(problem, terms) or not runs_away(problem.law, rows, rows.X[:, columns]):
        return None
    return "the likelihood has no maximum, and importance sampling cannot reach so heavy a tail"


def _ruled_out(job: Job, models: Models, found: ModelEvidence) -> Iterator[str]:
    """Yield a warning for each fault that gave some models probability 0."""
    for marks, fault in (
        (found.singular > 0, "have linearly dependent columns"),
        (found.unbounded > 0, "have a likelihood with no maximum, as when outcomes are separated"),
    ):
        if marks.any():
            least = models[marks][np.argmin(models[marks].sum(axis=1))]
            yield (
                f"Of {counted(len(models), 'model')}, {marks.sum():,} {fault}; the smallest holds "
                f"{listed(itertools.compress(job.design.terms, least))}. Under this prior such "
                "models have probability 0, however well they fit. prior=Normal() weighs them."
            )
