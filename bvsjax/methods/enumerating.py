"""The methods that enumerate models."""

import abc
import dataclasses
import itertools
import math
from typing import ClassVar

import numpy as np

from bvsjax.errors import check_count, counted, listed
from bvsjax.estimators import rounding
from bvsjax.estimators.diagnostics import Diagnostics, tables
from bvsjax.estimators.enumeration import Enumerated, check_possible
from bvsjax.estimators.expected_posterior import ExpectedEnumerated
from bvsjax.estimators.findings import Findings, Record
from bvsjax.evidence.conjugate import Conjugate, objection
from bvsjax.evidence.expected_posterior import Expected
from bvsjax.exact.expected import ExpectedPlan
from bvsjax.exact.plan import HostPlan
from bvsjax.exact.screening import screen
from bvsjax.exact.split import TermSplit, choose_split
from bvsjax.methods.method import Enumeration, Job, Method, Outcome, Summed
from bvsjax.methods.weighing import OneByOne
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
    """Runs an `Enumeration` of any kind, and judges and reports what it found."""

    @abc.abstractmethod
    def _kind(self, problem: Problem) -> Enumeration:
        """Choose the enumeration for a problem's kind of evidence."""

    def _findings(self, problem: Problem, seed: int, dtype: np.dtype, record: Record) -> Findings:
        return self._kind(problem).rebuilt(problem, seed, dtype, record)

    def _run(self, job: Job, watch: Watch) -> Outcome:
        if (kind := self._kind(job.problem)).in_float64:
            job = job._replace(hardware=job.hardware.in_float64())
        summed, tolerance = kind.summed(job, watch), job.settings.tolerance
        findings, problems = summed.findings, list(filter(None, summed.problems))
        error = float(findings.inclusion_se.max())
        if halted := None if summed.finished else watch.halt:
            cause = "max_time" if halted == "max_time" else "Ctrl-C"
            problems.insert(0, f"it was cut short by {cause}")
        elif summed.remedy and error > tolerance and not problems:
            problems.append(
                f"the largest Monte Carlo error is {error:.2g}, above the tolerance of "
                f"{tolerance:g} ({summed.remedy})"
            )
        # A mean with an error is worth as many independent draws as would have that error.
        se, sd = np.broadcast_arrays(findings.coef_se, findings.coef_sd[1:])
        ess = np.full(se.shape, findings.num_draws if se.any() else math.inf, float)
        ess = np.divide(sd, se, out=np.sqrt(ess), where=(se > 0) & (sd > 0)) ** 2
        diagnostics = Diagnostics(
            problems=tuple(problems),
            stopped_by=halted or "completion",
            max_se=error,
            min_ess=math.inf,
            max_rhat=1.0,
            tolerance=tolerance,
            num_chains=0,
            num_warmup=0,
            num_samples=0,
            num_draws=findings.num_draws,
            num_models=summed.num_models,
            dtype=job.hardware.dtype.name,
            seconds=watch.seconds,
            **tables(job.design, (findings.inclusion_se, math.inf, 1.0), (se, ess, 1.0)),
        )
        distrust = f"The result is approximate: {'; '.join(problems)}."
        return Outcome(findings, diagnostics, summed.details, distrust, summed.notes)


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

    def _kind(self, problem: Problem) -> Enumeration:
        own = {"conjugate": _Tree(), "expected": _TwoPasses(self.imaginary_draws)}
        return own.get(problem.evidence, OneByOne())

    def _objection(self, job: Job, most_hours: float = _MOST_HOURS) -> str | None:
        if self.imaginary_draws and job.problem.evidence != "expected":
            return "imaginary_draws is only for the prior ExpectedPosterior"
        if reason := (kind := self._kind(job.problem)).objection(job):
            return reason
        if (hours := kind.seconds(job) / job.hardware.cores / 3600) <= most_hours:
            return None
        return (
            f"there are {job.models_in_words} models, which would take {_duration(hours)} "
            "(max_size would make them fewer)"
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

    def _kind(self, problem: Problem) -> Enumeration:
        return _Windows(self.window, self.keep or self.window // 2)

    def _objection(self, job: Job) -> str | None:
        return objection(job.problem) or job.problem.too_wide_for_gram


class _Tree(Enumeration):
    """Sums evidence in closed form, down a tree in which a model reuses its parent's work."""

    def objection(self, job: Job) -> str | None:
        return job.problem.too_wide_for_gram

    def rebuilt(self, problem: Problem, seed: int, dtype: np.dtype, record: Record) -> Findings:
        return Enumerated(Conjugate(problem.dense()), seed, dtype, **record)

    def summed(self, job: Job, watch: Watch) -> Summed:
        check_range(job.problem, dtype := job.hardware.dtype)
        conjugate, count = Conjugate(job.problem.dense()), num_draws(job.problem)
        without, chances = self._left_out(job, conjugate, watch)
        # A screening that was halted still needs its last window, to have a result.
        halted = bool((screened := without.any()) and watch.halt)
        num_top = _num_listed(choose_split(job.problem, without) if screened else job.split, count)
        plan = HostPlan(conjugate, without, num_top=num_top, num_draws=count, seed=job.seed)
        tally, finished = enumerate_models(plan, job.hardware, None if halted else watch)
        doubt = np.maximum(chances, 0.5 * (screened and (halted or not finished)))
        findings = Enumerated(conjugate, job.seed, dtype, tally, without, finished, doubt)

        leading, notes = findings.listed(rounding.MODELS_CHECKED), []
        problems, details = [rounding.rounded_scores(conjugate, *leading, dtype)], "enumeration"
        if screened:
            details = "iterative screening, then enumeration"
            problems[:0] = [
                f"screening left out {counted(int(without.sum()), 'term')}, whose probabilities "
                f"are given as 0 but were up to {chances[without].max():.2g} in their last "
                f"windows, and {chances[without].sum():.2g} in all"
            ]
        if tally.singular is not None:
            if (terms := rounding.dependent_terms(conjugate, tally.singular)) is None:
                problems.append(f"the columns are too collinear for {dtype} (use dtype='float64')")
            else:
                notes.append(
                    f"The columns of {listed(itertools.compress(job.design.terms, terms))} are "
                    "linearly dependent, or too nearly so to tell. Under this prior such models "
                    "have probability 0. Remove a term, or use prior=Normal()."
                )
        finished = finished and not halted
        return Summed(findings, tally.num_models, finished, details, problems, tuple(notes))

    def _left_out(self, job: Job, conjugate: Conjugate, watch: Watch) -> tuple[Models, Floats]:
        """Mark the terms to leave out of every model, and give each term's rough probability."""
        return np.zeros(job.problem.num_terms, bool), np.zeros(job.problem.num_terms)


@dataclasses.dataclass(frozen=True)
class _Windows(_Tree):
    """Sums over the best terms alone, which it finds by enumerating a window at a time."""

    window: int
    keep: int

    def _left_out(self, job: Job, conjugate: Conjugate, watch: Watch) -> tuple[Models, Floats]:
        candidates = ~(conjugate.required | job.problem.space.barred())
        count, keep = int(candidates.sum()), self.keep
        if count <= self.window:
            return super()._left_out(job, conjugate, watch)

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
            repeats = 2 * count // (self.window - keep)
            plan = HostPlan(conjugate, candidates & ~window, repeats=repeats)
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
        return candidates & ~last.chosen, last.probability


@dataclasses.dataclass(frozen=True)
class _TwoPasses(Enumeration):
    """Finds each training sample's total, and then sums probabilities over the samples."""

    draws: int | None
    in_float64 = True  # as a sample's total is taken to be the same in both passes

    def seconds(self, job: Job) -> float:
        draws = training_of(job.problem.slab).num_samples * (self.draws or 0)
        models = float(min(job.split.num_models, 10**200))
        return job.split.seconds + models * draws * _SECONDS_A_DRAW

    def patience(self, job: Job, sampling: float) -> float:
        """Allow a minute or more, since a sampler would need chains for every training sample."""
        return max(sampling, 60)

    def rebuilt(self, problem: Problem, seed: int, dtype: np.dtype, record: Record) -> Findings:
        return ExpectedEnumerated(Expected(problem, self.draws, seed), seed, **record)

    def summed(self, job: Job, watch: Watch) -> Summed:
        expected, count = Expected(job.problem, self.draws, job.seed), num_draws(job.problem)
        first, whole = enumerate_models(ExpectedPlan(expected), job.hardware, watch, stage="totals")
        check_possible(first)
        totals, top = first.by_sample[:, 0], _num_listed(job.split, count)
        plan = ExpectedPlan(expected, False, totals, num_top=top, num_draws=count, seed=job.seed)
        # After a halt this pass stops at once, and what it has must not be taken up later.
        stage = "sums" if whole else None
        tally, finished = enumerate_models(plan, job.hardware, watch, stage=stage)
        findings = ExpectedEnumerated(expected, job.seed, first, tally, finished)
        lost = rounding.rounded_expected(expected, findings.listed(8)[0], job.hardware.dtype)
        details = "enumeration"
        details += f", with evidence from {self.draws:,} draws" if self.draws else ""
        remedy = "use more imaginary_draws, or none"
        return Summed(findings, tally.num_models, finished, details, [lost], remedy=remedy)


def _num_listed(split: TermSplit, count: int) -> int:
    """Count the models to list: all if they fit, since a long list that does not is only slow."""
    return count if split.num_models <= count else min(count, _MODELS_LISTED)


def _duration(hours: float) -> str:
    if hours < 48:
        return f"about {counted(round(hours), 'hour')}"
    return f"about {hours / 24:,.0f} days" if hours < 24_000 else "years"
