"""Solve many tasks side by side, keep those that finish, and report on them together."""

import abc
import collections
import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence

from bvsjax.errors import ConvergenceWarning, InputError, InputWarning, listed, warn
from bvsjax.fitting.options import Options
from bvsjax.fitting.solving import Lane, job_of, solve
from bvsjax.fitting.specification import Task
from bvsjax.result.posterior import Posterior
from bvsjax.runtime.hosts import Hardware
from bvsjax.runtime.identity import Identity, digest
from bvsjax.runtime.lanes import in_lanes
from bvsjax.runtime.shelf import Shelf
from bvsjax.runtime.watch import Watch

Groups = dict[str, list[Hashable]]  # for each message, the names of the entries that it is about

_UNTIMED = "in a batch with a checkpoint, a fit that has begun runs to its end"


class Entry(abc.ABC):
    """One task of a batch, and what is kept of its result."""

    task: Task
    options: Options
    source: str = ""  # anything besides the task that decides what is kept

    @abc.abstractmethod
    def pack(self, post: Posterior) -> bytes:
        """Return what is kept of the result."""

    @abc.abstractmethod
    def from_version_1(self, kept: Shelf) -> bytes | None:
        """Return this entry's result, if a checkpoint of version 1 is sure to hold it."""


class Batch(abc.ABC):
    """Entries that are fitted with the same options.

    Attributes:
        converged: The verdict on each entry that has a result.
        failed: The reason why each other entry has none.
        interrupted: Whether Ctrl-C ended the batch.
    """

    unit: str  # what the progress bar calls the entries

    def __init__(self, names: Sequence[Hashable], options: Options, own: Identity) -> None:
        """Open the checkpoint, which belongs to these options and to the subclass's `own`."""
        self.names, self.options, self.interrupted = names, options, False
        self.converged: dict[Hashable, bool] = {}
        self.failed: dict[Hashable, str] = {}
        self._notes: Groups = collections.defaultdict(list)
        self._doubts: Groups = collections.defaultdict(list)
        path = options.checkpoint
        self._kept = None if path is None else Shelf(path, options.identity | own)

    @abc.abstractmethod
    def entry(self, place: int) -> Entry:
        """Prepare the entry that has this place among the names."""

    @abc.abstractmethod
    def verdict(self, content: bytes) -> tuple[bool, list[str]]:
        """Read whether an entry converged, and its warnings. If not, the last one says why."""

    def run(self) -> Iterator[tuple[int, bytes]]:
        """Yield the place and the packed result of each entry, in the order that they finish."""
        places, hardware = range(len(self.names)), self.options.hardware
        with Watch(progress=self.options.progress) as watch:
            watch.begin("Fitting", len(places), self.unit)
            attempt = functools.partial(self._attempt, watch)
            for place, found in in_lanes(places, attempt, hardware, watch):
                watch.advance(1)
                if isinstance(found, str):
                    self.failed[self.names[place]] = found
                    continue
                name = self.names[place]
                self.converged[name], notes = self.verdict(found)
                if not self.converged[name]:
                    self._doubts[notes.pop()].append(name)
                for note in dict.fromkeys(notes):
                    self._notes[note].append(name)
                yield place, found
        self.interrupted = watch.halt == "interrupt"
        cause = "Ctrl-C" if self.interrupted else "max_time"
        for name in (name for name in self.names if name not in self.converged):
            self.failed.setdefault(name, f"It was not reached, for {cause}.")

    def report(self, notes: list[str], most: int | None = None) -> None:
        """Issue `notes` and the entries' warnings, quoting at most `most` of each kind."""
        common = [note for note, names in self._notes.items() if len(names) == len(self.converged)]
        own = {note: names for note, names in self._notes.items() if note not in common}
        reasons: Groups = collections.defaultdict(list)
        for name, reason in self.failed.items():
            reasons[reason].append(name)
        notes = notes + common + _quoted("The fits of {} have warnings of their own.", own, most)
        notes += _quoted("There is no result for {}.", reasons, most)
        notes += filter(None, [self._kept.failure] if self._kept else [])
        warn(notes, InputWarning)
        doubts = _quoted("The fits of {} have not converged.", self._doubts, most)
        warn(doubts, ConvergenceWarning)

    def _attempt(self, watch: Watch, place: int, hardware: Hardware) -> bytes | str:
        """Return an entry's packed result, or the reason why it has none."""
        kept, limit = self._kept, self.options.max_time
        try:
            entry = self.entry(place)
            task, lane = entry.task, Lane(hardware, watch.part(None if kept else limit))
            if kept:
                name = _name_of(entry, lane)
                if content := kept.get(name) or (kept.version == 1 and entry.from_version_1(kept)):
                    return content
            if limit:
                # The batch stops only once it has begun a new fit, so every slice makes progress.
                watch.limit(limit)
                if kept:
                    task = task._replace(skipped={**task.skipped, "max_time": _UNTIMED})
            post = solve(task, entry.options, lane, quiet=True)
        except (InputError, FloatingPointError) as error:
            return str(error)
        if post.diagnostics.stopped_by == "interrupt":
            return "It was cut short by Ctrl-C."
        content = entry.pack(post)
        if kept and not post.diagnostics.cut_short:
            kept.put(name, content)
        return content


def _name_of(entry: Entry, lane: Lane) -> str:
    """Name an entry by its identity as a fit, and by the labels that its result carries.

    Its place is no part of the name, so a checkpoint serves other sets of entries too.
    """
    model, design = entry.task.model, entry.task.model.design
    job = job_of(entry.task, entry.options, lane)
    identity = model.identity(job, entry.options.asked, entry.task.cases)
    return digest(repr([identity, design.response, design.terms, design.columns, entry.source]))


def _quoted(heading: str, groups: Groups, most: int | None) -> list[str]:
    """Quote the first messages, after a heading that names every entry that has any."""
    lines = [f"For {listed(names)}: {text}" for text, names in groups.items()][:most]
    everyone = listed(dict.fromkeys(itertools.chain(*groups.values())))
    return [f"{heading.format(everyone)} {line}" for line in lines[:1]] + lines[1:]
