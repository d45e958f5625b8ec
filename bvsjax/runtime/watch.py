"""What a run attends to between blocks: its bar, the clock, Ctrl-C, its peers and its file."""

import contextlib
import logging
import math
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import jax
from tqdm import tqdm

from bvsjax.errors import InputError, listed
from bvsjax.runtime.checkpoint import RECORDS, Checkpoint
from bvsjax.runtime.hosts import Hosts
from bvsjax.runtime.identity import Identity, differences

_BAR = (
    "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}<{remaining}{postfix}]"
)
# A wait of this many seconds is announced even where there is no bar.
_LONG_WAIT = 30.0


class _Status(NamedTuple):
    interrupted: bool
    time_used: float
    due: bool


class Watch:
    """Within this context Ctrl-C asks the run to stop after its block; a second one raises.

    Several processes must all decide alike, so they go by what they last exchanged.
    """

    def __init__(
        self,
        max_time: float | None = None,
        progress: bool | None = None,
        hosts: Hosts | None = None,
        checkpoint: object = None,
        identify: Callable[[], Identity] = dict,
        earlier: Callable[[], Identity] = dict,
    ) -> None:
        self._began, self.hosts = time.monotonic(), hosts or Hosts()
        saving = checkpoint is not None
        identity = identify() if saving or self.hosts.count > 1 else {}
        first, *others = self.hosts.gather(identity | {"checkpoint": str(not saving)})
        for changed in filter(None, (differences(first, other) for other in others)):
            raise InputError(
                f"The processes differ in {listed(changed)}. Make the same call on each, or give "
                "each its own job with devices=jax.local_devices()."
            )
        self._file = Checkpoint(checkpoint, identity, self.hosts, earlier) if saving else None
        self._whole: Watch | None = None
        self._agreed = _Status(False, 0.0, False)
        self._max_time = math.inf if max_time is None else max_time
        self._interrupted, self._quiet, self._announced = False, progress is not None, _LONG_WAIT
        self._notes = {"error": "", "time": ""}
        attended = progress is None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        shown = self.hosts.index == 0 and (progress or attended)
        self._bar = tqdm(
            desc="Compiling", total=1, unit="steps", bar_format=_BAR, leave=False, disable=not shown
        )

    def __enter__(self) -> Self:
        self._stack = contextlib.ExitStack()
        # An application's mesh would claim our arrays, which have meshes of their own.
        self._stack.enter_context(jax.set_mesh(None))
        self._stack.callback(self._bar.close)
        # A handler that the application installed is its own business.
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if usual and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, self._interrupt)
            self._stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def part(self, max_time: float | None = None) -> "Watch":
        """Return a silent watch for a job of a batch, with its own clock and our Ctrl-C."""
        part = Watch(max_time, progress=False)
        part._whole = self
        return part

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def halt(self) -> Literal["interrupt", "max_time"] | None:
        """The reason why the run must stop now, or None if it may go on."""
        if self._status.interrupted:
            return "interrupt"
        return "max_time" if self._status.time_used >= 1 else None

    @property
    def notes(self) -> list[str]:
        """The warnings that the user should be given after the run."""
        return list(filter(None, self.hosts.gather(self._file and self._file.failure)))

    def exchange(self, value: Any) -> list[Any]:
        """Return every process's value, in order. All of them must call this together."""
        statuses, values = zip(*self.hosts.gather((self._own_status, value), RECORDS), strict=True)
        self._agreed = _Status(*map(max, zip(*statuses, strict=True)))
        return list(values)

    def resume(self, stage: str | None, layout: str = "") -> Any:
        """Return the state in which an earlier run saved a stage, or None if none did."""
        return self._file and stage and self._file.resume(stage, layout)

    def forget(self, stage: str) -> None:
        """Drop what was saved of a stage."""
        if self._file:
            self._file.forget(stage)

    def layout(self, stage: str | None) -> str | None:
        """Say how an earlier run divided the work of a stage, if there was one."""
        return self._file.layout(stage) if self._file and stage else None

    def save(self, stage: str | None, state: Callable[[], object], last: bool = False) -> None:
        """Write the checkpoint, if there is one and it is time to."""
        if self._file and stage and (last or self._status.due):
            self._file.write(stage, state())

    def begin(self, phase: str, steps: int, unit: str = "steps", done: float = 0) -> None:
        """Start the bar again for a new phase."""
        self._bar.unit, self._bar.unit_scale = unit, unit == "models"
        self._bar.set_description_str(phase, refresh=False)
        self._bar.reset(total=steps)
        self._bar.n = self._bar.last_print_n = self._bar.initial = done

    def expect(self, steps: int, error: float) -> None:
        """Revise the phase's length, and show the error so far."""
        self._bar.total = steps
        self._show(error=f"error {error:.2g}")

    def forecast(self, likely: float, most: float) -> None:
        """Say how many more seconds the whole run should take, and the most that it can."""
        most = max(min(most, self._max_time - self.seconds), 0)
        likely = min(likely, most)
        self._show(time=(text := f"about {_span(likely)} more, at most {_span(most)}"))
        if likely > _LONG_WAIT and self.seconds + likely > self._announced and not self.hosts.index:
            self._announced = 2 * (self.seconds + likely)
            level = logging.INFO if self._quiet or not self._bar.disable else logging.WARNING
            logging.getLogger("bvsjax").log(level, "bvsjax expects this run to take %s.", text)

    def limit(self, seconds: float) -> None:
        """Act as if `max_time` had been given. One job of a batch keeps the limit that it has."""
        if self._whole is None:
            self._max_time = seconds

    def advance(self, steps: float) -> None:
        """Move the bar on."""
        self._bar.update(steps)

    def _show(self, **notes: str) -> None:
        self._notes |= notes
        self._bar.set_postfix_str(", ".join(filter(None, self._notes.values())), refresh=False)

    @property
    def _own_status(self) -> _Status:
        due = bool(self._file and self._file.due)
        return _Status((self._whole or self)._interrupted, self.seconds / self._max_time, due)

    @property
    def _status(self) -> _Status:
        return self._own_status if self.hosts.count == 1 else self._agreed

    def _interrupt(self, *_: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True


def _span(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:,.0f} min"
