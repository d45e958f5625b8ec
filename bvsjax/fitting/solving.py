"""From a `Task` to its `Posterior`: the steps that every way of fitting ends with."""

from pathlib import Path
from typing import NamedTuple

from bvsjax.checks.review import Review
from bvsjax.errors import ConvergenceWarning, InputWarning, warn
from bvsjax.fitting.options import Options, completed_advice
from bvsjax.fitting.refit import task_under
from bvsjax.fitting.specification import Task
from bvsjax.methods import choice
from bvsjax.methods.method import Job, Method
from bvsjax.result.posterior import Posterior
from bvsjax.result.sensitivity import Prior, Refit
from bvsjax.runtime.checkpoint import conflicts, stored_identity
from bvsjax.runtime.hosts import Hardware, resolve_devices, resolve_hosts
from bvsjax.runtime.watch import Watch


class Lane(NamedTuple):
    """The share of the hardware that one task of a batch runs on, and the watch that it heeds."""

    hardware: Hardware
    watch: Watch


def solve(task: Task, options: Options, lane: Lane | None = None, quiet: bool = False) -> Posterior:
    """Compute and check a posterior. If `quiet`, its warnings are kept and not issued."""
    job, (model, cases, _, notes, skipped, *_) = job_of(task, options, lane), task
    rewording = task.rewording

    def say(messages: list[str], category: type[Warning] = InputWarning) -> list[str]:
        messages = [completed_advice(message, options) for message in messages]
        for old, new in rewording.items():
            messages = [message.replace(old, new) for message in messages]
        return messages if quiet else warn(messages, category)

    # Choose a method, and say at once if there is no posterior or the model does not suit the data.
    chosen = choice.choose(options.asked, job)
    if job.resumable and options.asked is None:
        chosen = _as_begun(chosen, job, task, options)
    review = None if "checks" in skipped else Review(job, cases)
    notes = say(notes + (review.warnings if review else []))

    if lane is None:
        shown = options.max_time, options.progress, resolve_hosts(options.devices)
        watch = Watch(*shown, options.checkpoint, lambda: model.identity(job, chosen, cases))
    else:
        watch = lane.watch
    cases = cases.kept()  # The problem has all that the methods need, so the rest can be freed.
    del task
    with watch:
        outcome = chosen._run(job, watch)

    # Say what should not be trusted, and label the result.
    outcome = review.judged(outcome) if review else outcome
    found = review.of(outcome.findings, model.prior, model.standardize) if review else []
    notes = notes + say([*outcome.notes, *watch.notes, *found])
    notes += say([outcome.distrust] if outcome.diagnostics.problems else [], ConvergenceWarning)
    skipped = {**outcome.diagnostics.skipped, **skipped, **(review.skipped if review else {})}
    diagnostics = outcome.diagnostics._replace(skipped=skipped)
    setup = model.setup(outcome.method or chosen, outcome.details, options.max_time)
    return Posterior(model.design, cases, setup, outcome.findings, diagnostics, notes, refit)


def job_of(task: Task, options: Options, lane: Lane | None) -> Job:
    """Say how a task is to be run. In a lane, only the watch knows of any time limit."""
    settings, hardware = options.settings, lane.hardware if lane else options.hardware
    if lane:
        settings = settings._replace(max_time=None, in_lane=True)
    resumable = options.checkpoint is not None and not lane
    run = settings, options.seed, hardware, resumable, task.dependence, task.padding
    return Job(task.model.design, task.problem, *run)


def refit(post: Posterior, prior: Prior, max_time: float | None, checkpoint: Path | None) -> Refit:
    """Fit a result's data under another prior, by `method="auto"` and on this process alone."""
    options = Options(
        tolerance=post.diagnostics.tolerance,
        max_time=max_time or post._setup.max_time,
        seed=post._found.seed,
        dtype=post.diagnostics.dtype,
        devices=resolve_devices(None),
        checkpoint=checkpoint,
    )
    other = solve(task_under(post, prior), options, quiet=True)
    if other.diagnostics.stopped_by == "interrupt":
        raise KeyboardInterrupt
    # The last warning of a fit that has not converged says so, which the table does for itself.
    notes = other.warnings if other.converged else other.warnings[:-1]
    new = [note for note in notes if note not in post.warnings]
    return Refit(other._found.inclusion, other._found.inclusion_se, other.diagnostics, new)


def _as_begun(chosen: Method, job: Job, task: Task, options: Options) -> Method:
    """Return the method that `auto` used to take, if the checkpoint holds that one's work."""
    former = choice.choose(None, job, as_released=True)
    if (type(former), repr(former)) == (type(chosen), repr(chosen)):
        return chosen
    assert options.checkpoint is not None
    stored = stored_identity(options.checkpoint, resolve_hosts(options.devices))
    begun = stored and not conflicts(stored, task.model.identity(job, former, task.cases))
    return former if begun else chosen
