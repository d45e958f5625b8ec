"""`fit_many`: many responses on one design."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from bvsjax.errors import InputError
from bvsjax.fitting.batch import Batch, Entry
from bvsjax.fitting.load import Posteriors, rebuild
from bvsjax.fitting.options import Options
from bvsjax.fitting.responses import Responses
from bvsjax.fitting.specification import Task
from bvsjax.model.stored import StoredRows
from bvsjax.numerics.tracing import refuse_traced
from bvsjax.result import storage
from bvsjax.result.posterior import Posterior
from bvsjax.runtime.identity import digest
from bvsjax.runtime.shelf import Shelf


def fit_many(X: object, Y: object, *, data: object = None, **options: Any) -> Posteriors:
    """Fit each column of Y on the same predictors, and map its name or number to its `Posterior`.

    The responses share the design's arithmetic and the compiled code, and run side by side over
    this process's cores or devices. One that cannot be fitted is warned of, and is in `failed`.

    Args:
        X: The predictors, as in `fit`; or the right side of a formula, such as `"~ a + b"`.
        Y: An array, a frame or a file's path; or the names of columns of `data` or of X, which
            `.` then leaves out. A response loses only its own incomplete rows.
        data: A formula's table, as in `fit`.
        options: Those of `fit`. After `max_time` no further response is begun, and no fit runs for
            longer than that. A `checkpoint` keeps the finished ones, and lets begun ones finish.

    Returns:
        A mapping, which also has the tables `inclusion` and `converged`, and can be saved.

    >>> import bvsjax as bvs
    >>> posts = fit_many("~ Ed + GDP + Po1", ["y", "Ineq"], data=bvs.datasets.load("uscrime"))
    >>> posts.inclusion.idxmax().to_dict()
    {'y': 'Po1', 'Ineq': 'GDP'}
    """
    chosen = Options.of(options, also=["data"])
    refuse_traced("fit_many", [X, Y])
    responses, shelf = Responses(X, Y, data, chosen), Shelf()
    batch, places = _ResponseBatch(responses, chosen), {}
    for place, content in batch.run():
        shelf.put(str(place), content)
        places[responses.names[place]] = place
    if not places and not batch.interrupted:
        raise InputError(f"No response can be fitted. {next(iter(batch.failed.values()))}")
    batch.report(responses.notes, most=1)

    def read(name: Hashable) -> Posterior:
        return _rebuilt(responses.task(places[name]), shelf.get(str(places[name])) or b"")

    converged = {name: batch.converged[name] for name in responses.names if name in places}
    return Posteriors(read, converged, batch.failed)


class _ResponseBatch(Batch):
    unit = "responses"

    def __init__(self, responses: Responses, options: Options) -> None:
        super().__init__(responses.names, options, {})
        self._responses = responses

    def entry(self, place: int) -> Entry:
        return _ResponseEntry(self._responses.task(place), self.options)

    def verdict(self, content: bytes) -> tuple[bool, list[str]]:
        part: storage.Finished = storage.unpack(content)
        return not part.diagnostics.problems, part.warnings


@dataclasses.dataclass
class _ResponseEntry(Entry):
    task: Task
    options: Options

    def pack(self, post: Posterior) -> bytes:
        return storage.pack(storage.Finished.of(post))

    def from_version_1(self, kept: Shelf) -> bytes | None:
        """Version 1 left out the terms' names, so an option may have meant other columns."""
        model, cases, space = self.task.model, self.task.cases, self.task.problem.space
        custom = space.custom and space.custom.fingerprint(space.required)
        widths, response = np.array(model.design.widths), model.design.response
        former = [StoredRows.of(cases.rows), widths, cases.covariates, custom, response]
        content = kept.get(digest(former))
        if content is None or model.has_prior_by_name:
            return None
        if not any(isinstance(term, str) for term in model.always):
            return content
        # The terms that were forced are in every stored model. If the terms in every stored model
        # are just those that are forced now, and are as many, then the same ones were forced.
        post = _rebuilt(self.task, content)
        certain = post.inclusion.index[post._found.known_models().all(axis=0)].tolist()
        return content if certain == model.forced_terms == post._setup.always else None


def _rebuilt(task: Task, content: bytes) -> Posterior:
    part: storage.Finished = storage.unpack(content)
    return rebuild(part.whole(task.model.design, task.cases.kept(), task.problem))
