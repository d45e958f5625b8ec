"""Keep a job's progress in a file, so that the same call can take it up again."""

import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any

from bvsjax.errors import InputError
from bvsjax.exact import tally
from bvsjax.kernels._shared.contract import Guidance, Heat
from bvsjax.kernels._shared.hops import Hops
from bvsjax.runtime import archive
from bvsjax.runtime.hosts import Hosts
from bvsjax.runtime.identity import Identity, check_unchanged

RECORDS = tally.RECORDS | {"Guidance": Guidance, "Heat": Heat, "Hops": Hops}
FORMAT = archive.Format("checkpoint", 4, RECORDS)

# Writes are this far apart, or further if they would take more than a share of the time.
_LEAST_SECONDS, _MOST_SHARE = 1.0, 0.05


class CheckpointError(InputError):
    """A checkpoint cannot be used, though nothing need be wrong with the job."""


def conflicts(stored: Identity, current: Identity) -> list[str]:
    """Name what sets a job apart from a checkpoint's, passing over what an older one lacks."""
    return [name for name in stored if stored[name] != current.get(name)]


def stored_identity(path: object, hosts: Hosts) -> Identity | None:
    """Return the identity of the job in a file, or None if the file cannot be read."""
    found, file = None, archive.as_path("checkpoint", path)
    with contextlib.suppress(InputError), FORMAT.blaming(file):
        found = FORMAT.read(file)["identity"] if hosts.index == 0 else None
    return hosts.gather(found)[0]


class Checkpoint:
    """This keeps the state of each stage of a job. Only the first process uses the file."""

    def __init__(
        self, path: object, identity: Identity, hosts: Hosts, earlier: Callable[[], Identity] = dict
    ) -> None:
        """Read the file, if it exists. `earlier` returns the job's identity as format 1 had it."""
        self._path, self._identity = archive.as_path("checkpoint", path), identity
        self._writes, self._next_write = hosts.index == 0, 0.0
        self._layouts: dict[str, str] = {}
        self.failure: str | None = None
        try:
            stages = hosts.together(lambda: self._read(earlier) if self._writes else {})
        except InputError as error:
            raise CheckpointError(*error.args) from error.__cause__
        self._stages: dict[str, Any] = hosts.gather(stages, RECORDS)[0]

    @property
    def due(self) -> bool:
        return self._writes and time.monotonic() >= self._next_write

    def layout(self, stage: str) -> str | None:
        """Return the layout that a stage was saved with, or None if it had not begun."""
        return self._stages[stage][0] if stage in self._stages else None

    def resume(self, stage: str, layout: str) -> Any:
        """Return the stage's last state, or None if it had not begun.

        `layout` stands for how the work is divided, without which that state means nothing.
        """
        self._layouts[stage] = layout
        stored, state = self._stages.get(stage, (layout, None))
        if stored != layout:
            raise CheckpointError(
                f"The checkpoint {self._path} divides the work in another way than this run would. "
                "It has been left as it is. Resume it where it was made, or delete it."
            )
        return state

    def forget(self, stage: str) -> None:
        """Let a stage begin again. The file keeps it until the next write."""
        self._stages.pop(stage, None)

    def write(self, stage: str, state: object) -> None:
        """Save a stage. If that fails, the last save stays in place and the job goes on."""
        if not self._writes:
            return
        self._stages[stage], began = (self._layouts[stage], state), time.monotonic()
        try:
            FORMAT.write(self._path, {"identity": self._identity, "stages": self._stages})
        except OSError as error:
            if self.failure is None:  # Say so now, since the run may have hours to go.
                logging.getLogger("bvsjax").warning("Cannot write %s: %s", self._path, error)
            self.failure = (
                f"The checkpoint {self._path} could not always be written: "
                f"{error.strerror or error}. The run went on, and any earlier checkpoint is intact."
            )
        now = time.monotonic()
        self._next_write = now + max(_LEAST_SECONDS, (now - began) / _MOST_SHARE)

    def _read(self, earlier: Callable[[], Identity]) -> dict[str, Any]:
        archive.check_writable(self._path)
        stages = {}
        if self._path.exists():
            content = FORMAT.read(self._path)
            with FORMAT.blaming(self._path):
                stages, stored = dict(content["stages"]), content["identity"]
                former = earlier() if stored.keys() != self._identity.keys() else {}
                changed = conflicts(stored, former or self._identity)
            check_unchanged(self._path, changed)
        archive.remove_partials(self._path)
        return stages
