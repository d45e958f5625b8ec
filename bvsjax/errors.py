"""The library's exception and warnings, and the argument checks that raise it."""

import contextlib
import difflib
import inspect
import itertools
import math
import numbers
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal

_FILTERING = threading.RLock()


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class UnseenLevel(InputError):
    """A new row has a level that the fit never saw."""


class InputWarning(UserWarning):
    """The analysis went ahead, but part of the input was left out or suits it badly."""


class ConvergenceWarning(UserWarning):
    """The chains have not converged, so the result should not be trusted."""


def listed(names: Iterable[object], most: int = 8, quote: Callable[[Any], str] = repr) -> str:
    """Quote the first few names and count the rest."""
    quoted = [quote(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def counted(number: int, noun: str) -> str:
    """Write a number with its noun in the singular or the plural."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Build the error for a name that is not among `known`, suggesting the nearest."""
    hint = suggestion(name, choices := list(known))
    return InputError(f"Unknown {kind} {name!r}. {hint}The choices are {listed(choices)}.")


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a question that names the nearest of `known`, and a space, or else nothing."""
    folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    return f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""


def check_choice(kind: str, value: object, choices: Sequence[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(kind, value, choices)


def check_count(name: str, value: object, least: int, most: int = 2**31 - 1) -> int:
    """Require a whole number in a range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise InputError(f"{name} must be between {least} and {most:,}, not {value}.")
    return int(value)


def check_positive(name: str, value: object, below: float = math.inf) -> float:
    """Require a number strictly between zero and `below`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < below:
        wanted = "positive and finite" if below == math.inf else f"above 0 and below {below:g}"
        raise InputError(f"{name} must be {wanted}, not {value}.")
    return float(value)


def check_flag(name: str, value: object) -> bool:
    """Require True or False, since any non-empty string would pass for True."""
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def warn(messages: list[str], category: type[Warning]) -> list[str]:
    """Issue each as from the user's line that called the library, and return them to be kept."""
    callers = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    ours = itertools.takewhile(lambda name: name.startswith(("bvsjax.", "functools")), callers)
    level = 1 + len(list(ours))
    for message in messages:
        warnings.warn(message, category, stacklevel=level)
    return messages


@contextlib.contextmanager
def filtered(
    action: Literal["ignore", "error"], category: type[Warning] = Warning
) -> Iterator[None]:
    """Filter warnings in this thread alone, where `catch_warnings` would silence the others too.

    Threads take turns, since pandas saves and restores the filters too.
    """
    threads = {threading.get_ident()}

    class Here(type):
        def __subclasscheck__(cls, kind: type) -> bool:
            return threading.get_ident() in threads and issubclass(kind, category)

    with _FILTERING:
        ours: Any = Here("Ours", (Warning,), {})
        warnings.filterwarnings(action, category=ours)
        try:
            yield
        finally:
            threads.clear()
            with contextlib.suppress(ValueError):
                warnings.filters.remove((action, None, ours, None, 0))  # type: ignore[attr-defined]
