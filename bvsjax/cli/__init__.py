"""The command line."""

import contextlib
import gc
import os
import sys
from collections.abc import Sequence

from bvsjax.cli import arguments, commands, finemap
from bvsjax.errors import InputError
from bvsjax.numerics.compiling import keeping
from bvsjax.result.rendering import printable
from bvsjax.runtime.cache import Cache

_BAD_INPUT, _FAILED, _INTERRUPTED = 2, 1, 130
_COMMANDS = {"fit": commands.fit, "predict": commands.predict, "finemap": finemap.finemap}


def main(words: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        options = arguments.parse(words)
        command = _COMMANDS[options.pop("command")]
        with keeping(Cache()) if options.pop("cache", True) else contextlib.nullcontext():
            return _INTERRUPTED if command(options) else 0
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Keep Python from complaining again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (InputError, FloatingPointError, OSError, MemoryError) as error:
        message = printable(" ".join(str(error).split())) or "out of memory"
        print(f"bvsjax: error: {message}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED


def run() -> int:
    """Run `main` in a process that does nothing else."""
    # Looking for garbage among the modules' objects takes a tenth of a short run, mostly at exit.
    gc.freeze()
    status = main()
    gc.freeze()
    return status
