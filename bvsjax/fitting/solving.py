"""From a problem to its `Posterior`: the steps that every way of fitting ends with."""

import dataclasses
from typing import Any, NamedTuple

from bvsjax.checks.review import Review
from bvsjax.design.design import Cases
from bvsjax.errors import ConvergenceWarning, InputWarning, warn
from bvsjax.fitting.options import Options
from bvsjax.fitting.refit import refit
from bvsjax.fitting.specification import Specification
from bvsjax.methods import choice
from bvsjax.methods.method import Job, Method
from bvsjax.model.problem import Problem
from bvsjax.result.posterior import Posterior
from bvsjax.runtime.checkpoint import stored_identity
from bvsjax.runtime.hosts import resolve_hosts
from bvsjax.runtime.watch import Watch


class Task(NamedTuple):
    """A posterior to compute, and the warnings about its data so far."""

    model: Specification
    cases: Cases
    problem: Problem
    notes: list[str]
    reviewed: bool = True  # whether to compare the posterior with the likelihood


def solve(task: Task, options: Options, within: Watch | None = None, **changes: Any) -> Posterior:
    """One of a batch runs `within` its watch, with `changes` to its job, and issues no warning."""
    model, cases, problem, notes, reviewed = task
    parts = options.settings, options.seed, options.hardware, options.checkpoint is not None
    job = dataclasses.replace(Job(model.design, problem, *parts), **changes)

    def say(messages: list[str], category: type[Warning] = InputWarning) -> list[str]:
        return messages if within else warn(messages, category, depth=3)

    # Choose a method, and say at once if there is no posterior or the model does not suit the data.
    chosen = choice.choose(options.asked, job)
    if job.resumable and options.asked is None:
        chosen = _as_begun(chosen, job, task, options)
    review = Review(job, cases) if reviewed else None
    notes = say(notes + (review.warnings if review else []))

    if within is None:
        shown = options.max_time, options.progress, resolve_hosts(options.devices)
        watch = Watch(*shown, options.checkpoint, lambda: model.identity(job, chosen, cases))
    else:
        watch = within.part()
    cases = cases.kept()  # the problem has all that the methods need
    del task
    with watch:
        outcome = chosen._run(job, watch)

    # Say what should not be trusted, and label the result.
    outcome = review.judged(outcome) if review else outcome
    found = review.of(outcome.findings, model.prior, model.standardize) if review else []
    notes = notes + say([*outcome.notes, *watch.notes, *found])
    notes += say([outcome.distrust] if outcome.diagnostics.problems else [], ConvergenceWarning)
    setup = model.setup(outcome.method or chosen, outcome.details)
    return Posterior(
        model.design, cases, setup, outcome.findings, outcome.diagnostics, notes, refit
    )


def _as_begun(chosen: Method, job: Job, task: Task, options: Options) -> Method:
    """The method that `auto` used to take, if the checkpoint holds that one's work."""
    former = choice.choose(None, job, as_released=True)
    if (type(former), repr(former)) == (type(chosen), repr(chosen)):
        return chosen
    stored = stored_identity(options.checkpoint, resolve_hosts(options.devices))
    return former if stored == task.model.identity(job, former, task.cases) else chosen
