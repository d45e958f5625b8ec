"""`fit_many`: many responses on one design."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvsjax.errors import ConvergenceWarning, InputError, InputWarning, counted, listed, warn
from bvsjax.fitting.load import rebuild
from bvsjax.fitting.options import Options
from bvsjax.fitting.responses import Responses
from bvsjax.fitting.solving import Task, solve
from bvsjax.model.stored import StoredRows
from bvsjax.result import storage
from bvsjax.result.posterior import Posterior
from bvsjax.runtime.hardware import Hardware
from bvsjax.runtime.identity import Identity, digest
from bvsjax.runtime.lanes import in_lanes
from bvsjax.runtime.shelf import Shelf
from bvsjax.runtime.watch import Watch


class Posteriors(Mapping[Any, Posterior]):
    """The result of `bvsjax.fit_many`. A `Posterior` waits in a temporary file until asked for.

    Attributes:
        failed: For each response that has no result, the reason.
    """

    def __init__(
        self, responses: Responses, shelf: Shelf, verdicts: dict[int, bool], failed: dict[Any, str]
    ) -> None:
        self._responses, self._shelf, self.failed = responses, shelf, failed
        self._places = {responses.names[place]: place for place in sorted(verdicts)}
        self._verdicts = verdicts
        self._last: tuple[int, Posterior] | None = None

    def __getitem__(self, name: Any) -> Posterior:
        if name in self.failed:
            raise KeyError(f"{name!r} has no result: {self.failed[name]}")
        place, last = self._places[name], self._last
        if last is None or last[0] != place:
            (model, cases, problem, *_), _ = self._responses.task(place)
            part = storage.unpack_part(self._shelf.get(str(place)))
            self._last = last = place, rebuild(part.whole(model.design, cases.kept(), problem))
        return last[1]

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[Any]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        done = f"{counted(len(self), 'response')}, {self.converged.sum():,} converged"
        return f"<Posteriors of {done}, and {len(self.failed):,} more failed>"

    @property
    def converged(self) -> pd.Series:
        """Each response's verdict."""
        return pd.Series(
            [self._verdicts[place] for place in self._places.values()], list(self), bool
        )

    @property
    def inclusion(self) -> pd.DataFrame:
        """A row for each term, and a column for each response."""
        return pd.DataFrame({name: post.inclusion for name, post in self.items()})


def fit_many(X: Any, Y: Any, **options: Any) -> Posteriors:
    """Fit each column of Y on the same predictors, and map its name or number to its `Posterior`.

    The responses share the design's arithmetic and the compiled code, and run side by side over
    this process's cores or devices. One that cannot be fitted is warned of, and is in `failed`.

    Args:
        X: As in `fit`, but not a formula.
        Y: An array, a frame or a file's path. A response loses only its own incomplete rows.
        options: Those of `fit`. After `max_time` no further response is begun. A `checkpoint` keeps
            those that are finished.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("uscrime")
    >>> fit_many(table[["Ed", "GDP", "Po1"]], table[["y", "Ineq"]]).inclusion.idxmax().to_dict()
    {'y': 'Po1', 'Ineq': 'GDP'}
    """
    chosen = Options.of(options)
    responses, shelf, verdicts, failed = Responses(X, Y, chosen), Shelf(), {}, {}
    kept = None if chosen.checkpoint is None else Shelf(chosen.checkpoint, batch_identity(chosen))
    notes: dict[str, list[Any]] = collections.defaultdict(list)

    def work(place: int, lane: Hardware) -> bytes | str:
        try:
            task, dependence = responses.task(place)
            name = kept and _name(task)
            if kept and name and (content := kept.get(name)):
                return content
            post = solve_in_lane(task, chosen, watch, lane, known_dependence=dependence)
        except (InputError, FloatingPointError) as error:
            return str(error)
        if post.diagnostics.stopped_by == "interrupt":
            return "it was cut short by Ctrl-C."
        content = storage.pack_part(post._setup, post.diagnostics, post.warnings, post._found)
        if kept and name:
            kept.put(name, content)
        return content

    with Watch(chosen.max_time, chosen.progress) as watch:
        watch.begin("Fitting", len(responses.names), "responses")
        for place, found in in_lanes(range(len(responses.names)), work, chosen.hardware, watch):
            watch.advance(1)
            if isinstance(found, str):
                failed[responses.names[place]] = found
                continue
            shelf.put(str(place), found)
            part = storage.unpack_part(found)
            verdicts[place] = not part.diagnostics.problems
            for note in part.warnings[: None if verdicts[place] else -1]:
                notes[note].append(responses.names[place])
    if not verdicts and not watch.halt:
        raise InputError(f"No response can be fitted. {next(iter(failed.values()))}")
    cause = "Ctrl-C" if watch.halt == "interrupt" else "max_time"
    for name in (name for place, name in enumerate(responses.names) if place not in verdicts):
        failed.setdefault(name, f"it was not reached, for {cause}.")
    result = Posteriors(responses, shelf, verdicts, failed)
    warn(
        [
            *responses.notes,
            *_gathered(notes, result),
            *filter(None, [kept.failure if kept else ""]),
        ],
        InputWarning,
    )
    if unsure := result.converged.index[~result.converged].tolist():
        warn(
            [f"The fits of {listed(unsure)} have not converged. Do not rely on them."],
            ConvergenceWarning,
        )
    return result


def solve_in_lane(
    task: Task, options: Options, watch: Watch, lane: Hardware, **changes: Any
) -> Posterior:
    """With one core's worth of chains, in shapes that the other lanes share."""
    settings = dataclasses.replace(options.settings, max_time=None, in_lane=True)
    return solve(task, options, watch, settings=settings, hardware=lane, resumable=False, **changes)


def _gathered(notes: dict[str, list[Any]], result: Posteriors) -> list[str]:
    """What every response was warned of, and the rest in brief."""
    common = [note for note, names in notes.items() if len(names) == len(result)]
    own = {name: note for note, names in notes.items() if note not in common for name in names}
    if own:
        name, note = next(iter(own.items()))
        common.append(f"The fits of {listed(own)} have warnings of their own. For {name!r}: {note}")
    for name, reason in list(result.failed.items())[:1]:
        common.append(f"There is no result for {listed(result.failed)}. For {name!r}: {reason}")
    return common


def batch_identity(options: Options) -> Identity:
    stated = "family", "prior", "model_prior", "noise_prior", "always", "adjust", "heredity"
    stated += "max_size", "standardize", "missing", "seed"  # type: ignore[assignment]
    identity = {name: digest(repr(getattr(options, name))) for name in stated}
    identity |= {"method": digest(repr(options.asked)), "dtype": options.hardware.dtype.name}
    return identity | options.settings.identity


def _name(task: Task) -> str:
    """A result is known by its data, so that a checkpoint serves other sets of responses too."""
    space, design = task.problem.space, task.model.design
    custom = space.custom and space.custom.fingerprint(space.required)
    return digest(
        [
            StoredRows.of(task.cases.rows),
            np.array(design.widths),
            task.cases.covariates,
            custom,
            design.response,
        ]
    )
