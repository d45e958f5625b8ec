"""The methods that enumerate models."""

import dataclasses
import itertools
import math
from typing import Any, ClassVar, Literal

import numpy as np

from bvsjax.errors import check_count, counted, listed
from bvsjax.estimators import rounding
from bvsjax.estimators.diagnostics import Diagnostics, tables
from bvsjax.estimators.enumeration import Enumerated, check_possible
from bvsjax.estimators.expected_posterior import ExpectedEnumerated
from bvsjax.estimators.findings import Findings
from bvsjax.estimators.weighed import Listed
from bvsjax.evidence.conjugate import Conjugate, objection
from bvsjax.evidence.expected_posterior import Expected
from bvsjax.exact.expected import ExpectedPlan
from bvsjax.exact.plan import HostPlan
from bvsjax.exact.screening import screen
from bvsjax.exact.split import TermSplit, choose_split
from bvsjax.methods import weighing
from bvsjax.methods.method import Job, Method, Outcome
from bvsjax.model.prior.training import training_of
from bvsjax.model.problem import Problem, check_range
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.prediction.draws import num_draws
from bvsjax.runtime.enumeration import enumerate_models
from bvsjax.runtime.watch import Watch

_MOST_HOURS = 24
_MODELS_LISTED = 4096
_SECONDS_A_DRAW = 3e-7


class _Enumerating(Method):
    def _findings(
        self, problem: Problem, seed: int, dtype: np.dtype[Any], record: dict[str, Any]
    ) -> Findings:
        if not problem.law.linear:
            return Listed(problem, seed, **record)
        if problem.evidence != "expected":
            return Enumerated(Conjugate(problem.dense()), seed, dtype, **record)
        draws = getattr(self, "imaginary_draws", None)
        return ExpectedEnumerated(Expected(problem, draws, seed), seed, **record)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exact(_Enumerating):
    """Options for enumerating every admissible model, to pass as `method`.

    Attributes:
        imaginary_draws: Under `ExpectedPosterior`, take each Bayes factor from this many draws of
            Fouskakis and Ntzoufras's (2013) estimator (12), in place of the integral.
    """

    name: ClassVar[str] = "exact"
    imaginary_draws: int | None = None

    def __post_init__(self) -> None:
        if self.imaginary_draws is not None:
            check_count("imaginary_draws", self.imaginary_draws, 2, 2**22)

    def _objection(self, job: Job, most_hours: float = _MOST_HOURS) -> str | None:
        training = training_of(job.problem.slab) if job.problem.evidence == "expected" else None
        if training is None and self.imaginary_draws:
            return "imaginary_draws is only for the prior ExpectedPosterior"
        gaussian = job.problem.law.linear
        if training is None and gaussian and (reason := _objection(job)):
            return reason
        split = job.split
        draws = training.num_samples * (self.imaginary_draws or 0) if training else 0
        seconds = (
            self._seconds(job) + float(min(split.num_models, 10**200)) * draws * _SECONDS_A_DRAW
        )
        hours = seconds / job.hardware.cores / 3600
        if hours <= most_hours:
            most = math.inf if gaussian else weighing.most_models(job.problem)
            if split.num_models <= most:
                return None
            return f"there are {_number(split)} models, and in this family it takes {most:,}"
        return (
            f"there are {_number(split)} models, which would take {_duration(hours)} "
            "(max_size would make them fewer)"
        )

    def _seconds(self, job: Job) -> float:
        """Roughly, for one core."""
        return job.split.seconds if job.problem.law.linear else weighing.seconds(job)

    def _run(self, job: Job, watch: Watch) -> Outcome:
        if not job.problem.law.linear:
            return _weigh(job, watch)
        if job.problem.evidence == "expected":
            return _enumerate_expected(job, self.imaginary_draws, watch)
        check_range(job.problem, job.hardware.dtype)
        return _enumerate(
            job, Conjugate(job.problem.dense()), watch, np.zeros(job.problem.num_terms, bool)
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Screen(_Enumerating):
    """Options for iterative screening, to pass as `method`. Its result is approximate.

    Attributes:
        window: How many terms are enumerated at once, and in the end.
        keep: How many of the best stay when the others are swapped out. By default, half.
    """

    name: ClassVar[str] = "screen"
    window: int = 20
    keep: int | None = None

    def __post_init__(self) -> None:
        check_count("window", self.window, 2, 32)
        if self.keep is not None:
            check_count("keep", self.keep, 1, self.window - 1)

    def _objection(self, job: Job) -> str | None:
        return _objection(job)

    def _run(self, job: Job, watch: Watch) -> Outcome:
        check_range(job.problem, job.hardware.dtype)
        conjugate = Conjugate(job.problem.dense())
        candidates = ~(conjugate.required | job.problem.space.barred())
        count, keep = int(candidates.sum()), self.keep or self.window // 2
        if count <= self.window:
            return _enumerate(job, conjugate, watch, np.zeros_like(candidates))

        # The windows follow from their results, so a run that is resumed only needs those.
        results, turns = watch.resume("screening") or [], itertools.count()
        known = len(results)

        def inclusion_among(window: Models) -> Floats:
            if (turn := next(turns)) == len(results):
                results.append(watch.exchange(enumerate_window(window)[window])[0])
                watch.save("screening", lambda: results)
            inclusion = conjugate.required.astype(float)
            inclusion[window] = results[turn]
            return inclusion

        def enumerate_window(window: Models) -> Floats:
            plan = HostPlan(
                conjugate, candidates & ~window, repeats=2 * count // (self.window - keep)
            )
            tally, _ = enumerate_models(plan, job.hardware)
            return tally.inclusion / max(tally.by_size.sum(), np.finfo(float).tiny)

        number = done = -1
        for last in screen(conjugate, self.window, keep, inclusion_among):
            if last.number != number:
                watch.begin(f"Screening, pass {last.number + 1}", count, "terms")
                number, done = last.number, 0
            watch.advance(last.done - done)
            done = last.done
            if watch.halt and len(results) > known:
                break
        watch.save("screening", lambda: results, last=True)
        return _enumerate(job, conjugate, watch, candidates & ~last.chosen, last.probability)


def _objection(job: Job) -> str | None:
    return objection(job.problem) or job.problem.too_wide_for_gram


def _enumerate(
    job: Job, conjugate: Conjugate, watch: Watch, without: Models, screened: Floats | None = None
) -> Outcome:
    """Enumerate the models that lack `without`, given any probabilities from screening."""
    count = num_draws(job.problem)
    dtype = job.hardware.dtype
    halted = None if screened is None else watch.halt
    num_top = _num_listed(choose_split(job.problem, without) if without.any() else job.split, count)
    plan = HostPlan(conjugate, without, num_top=num_top, num_draws=count, seed=job.seed)
    # A screening that was halted still needs its last window, to have a result.
    tally, finished = enumerate_models(plan, job.hardware, None if halted else watch)
    halted = halted or (None if finished else watch.halt)

    doubt, problems, notes = np.zeros(without.size), [], []
    if screened is not None:
        doubt = np.maximum(screened, 0.5 * bool(halted))
        problems.append(
            f"screening left out {counted(int(without.sum()), 'term')}, whose probabilities are "
            f"given as 0 but were up to {screened[without].max():.2g} in their last windows, and "
            f"{screened[without].sum():.2g} in all"
        )
    findings = Enumerated(conjugate, job.seed, dtype, tally, without, finished, doubt)
    leading = findings.listed(rounding.MODELS_CHECKED)
    if lost := rounding.rounded_scores(conjugate, *leading, dtype):
        problems.append(lost)
    if tally.singular is not None:
        terms = rounding.dependent_terms(conjugate, tally.singular)
        if terms is None:
            problems.append(f"the columns are too collinear for {dtype} (use dtype='float64')")
        else:
            notes.append(
                f"The columns of {listed(itertools.compress(job.design.terms, terms))} are "
                "linearly dependent, or too nearly so to tell. Under this prior such models have "
                "probability 0. Remove a term, or use prior=Normal()."
            )
    details = "enumeration" if screened is None else "iterative screening, then enumeration"
    outcome = _outcome(job, watch, findings, tally.num_models, halted, problems, details)
    return outcome._replace(notes=tuple(notes))


def _enumerate_expected(job: Job, draws: int | None, watch: Watch) -> Outcome:
    """In float64, as a sample's total is taken to be the same in both passes."""
    expected, count = Expected(job.problem, draws, job.seed), num_draws(job.problem)
    job = dataclasses.replace(job, hardware=job.hardware.in_float64())
    first, whole = enumerate_models(ExpectedPlan(expected), job.hardware, watch, stage="totals")
    check_possible(first)
    plan = ExpectedPlan(
        expected,
        log_totals=first.by_sample[:, 0],
        num_top=_num_listed(job.split, count),
        num_draws=count,
        seed=job.seed,
    )
    # After a halt this pass stops at once, and what it has must not be taken up later.
    tally, finished = enumerate_models(plan, job.hardware, watch, stage="sums" if whole else None)
    findings, problems = ExpectedEnumerated(expected, job.seed, first, tally, finished), []
    if lost := rounding.rounded_expected(expected, findings.listed(8)[0], job.hardware.dtype):
        problems.append(lost)
    if finished and (error := findings.inclusion_se.max()) > job.settings.tolerance:
        problems.append(
            f"the largest Monte Carlo error is {error:.2g}, above the tolerance of "
            f"{job.settings.tolerance:g} (use more imaginary_draws, or none)"
        )
    details = f"enumeration, with evidence from {draws:,} draws" if draws else "enumeration"
    return _outcome(
        job, watch, findings, tally.num_models, None if finished else watch.halt, problems, details
    )


def _weigh(job: Job, watch: Watch) -> Outcome:
    """On the host, and so in float64."""
    found = weighing.weigh(job, watch)
    details = "enumeration of Laplace approximations"
    details += "" if job.problem.slab.by_design else ", corrected by importance sampling"
    halted = watch.halt if found.findings.log_evidence is None else None
    job = dataclasses.replace(job, hardware=job.hardware.in_float64())
    parts = found.findings, found.num_models, halted, found.problems, details
    return _outcome(job, watch, *parts)._replace(notes=tuple(found.notes))


def _num_listed(split: TermSplit, count: int) -> int:
    """A list of every model answers any question. Short of that, a long list is only slow."""
    return count if split.num_models <= count else min(count, _MODELS_LISTED)


def _outcome(
    job: Job,
    watch: Watch,
    findings: Findings,
    num_models: int,
    halted: Literal["interrupt", "max_time"] | None,
    problems: list[str],
    details: str,
) -> Outcome:
    if halted:
        cause = "Ctrl-C" if halted == "interrupt" else "max_time"
        problems = [f"it was cut short by {cause}", *problems]
    diagnostics = Diagnostics(
        problems=tuple(problems),
        stopped_by=halted or "completion",
        max_se=float(findings.inclusion_se.max()),
        min_ess=math.inf,
        max_rhat=1.0,
        tolerance=job.settings.tolerance,
        num_chains=0,
        num_warmup=0,
        num_samples=0,
        num_draws=findings.num_draws,
        num_models=num_models,
        dtype=job.hardware.dtype.name,
        seconds=watch.seconds,
        **tables(
            job.design, (findings.inclusion_se, math.inf, 1.0), (findings.coef_se, math.inf, 1.0)
        ),
    )
    return Outcome(
        findings, diagnostics, details, f"The result is approximate: {'; '.join(problems)}."
    )


def _number(split: TermSplit) -> str:
    exponent = math.log10(split.num_models)
    rounded = f"about {10 ** (exponent % 1):.2f}e{int(exponent)}"
    return "at least " * (not split.counted) + (
        f"{split.num_models:,}" if exponent < 21 else rounded
    )


def _duration(hours: float) -> str:
    if hours < 48:
        return f"about {counted(round(hours), 'hour')}"
    return f"about {hours / 24:,.0f} days" if hours < 24_000 else "years"
