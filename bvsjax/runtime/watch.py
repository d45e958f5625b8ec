"""What a run shows and listens for while it goes: the progress bar, the clock and Ctrl-C."""

import math
import signal
import sys
import threading
import time
from typing import Literal, Self

from tqdm import tqdm

_BAR = (
    "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}<{remaining}{postfix}]"
)


class Watch:
    """Within this context Ctrl-C asks the run to stop after its block; a second one raises."""

    def __init__(self, max_time: float | None, progress: bool | None) -> None:
        self._began = time.monotonic()
        self._max_time = math.inf if max_time is None else max_time
        self._interrupted = False
        self._shown = (
            (sys.stderr.isatty() or "ipykernel" in sys.modules) if progress is None else progress
        )
        # A handler that the application installed is its own business.
        self._listening = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def __enter__(self) -> Self:
        self._bar = tqdm(
            desc="Compiling",
            total=1,
            unit="steps",
            bar_format=_BAR,
            leave=False,
            disable=not self._shown,
        )
        if self._listening:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self._bar.close()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def time_used(self) -> float:
        """The share of `max_time` that has passed."""
        return self.seconds / self._max_time

    @property
    def halt(self) -> Literal["interrupt", "max_time"] | None:
        """Why the run must stop now, if it must."""
        if self._interrupted:
            return "interrupt"
        return "max_time" if self.time_used >= 1 else None

    def begin(self, phase: str, steps: int, unit: str = "steps") -> None:
        """Start the bar again for a new phase."""
        self._bar.unit, self._bar.unit_scale = unit, unit == "models"
        self._bar.set_description_str(phase, refresh=False)
        self._bar.reset(total=steps)

    def expect(self, steps: int, error: float) -> None:
        """Revise the phase's length, and show the error so far."""
        self._bar.total = steps
        self._bar.set_postfix_str(f"error {error:.2g}", refresh=False)

    def advance(self, steps: float) -> None:
        self._bar.update(steps)

    def _interrupt(self, *_: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True
