"""Compiled programs, kept on disk from one process to the next.

Loading one runs its code, so only files that no other user could have written are read. Any fault
just means that the program is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental.serialize_executable import serialize

from bvsjax.errors import InputError, InputWarning, warn
from bvsjax.numerics import compiling, jax_internals
from bvsjax.numerics.compiling import Programs
from bvsjax.runtime import archive
from bvsjax.runtime.identity import structure

MOST_BYTES = 2**27
_DIGEST_BYTES = 32
_MOST_IN_MEMORY = 32
# The folder may be the user's own, so nothing with another kind of name is ever deleted.
_OUR_FILES = "[0-9a-f]" * 64 + ".program", ".*.program.????????.partial"
_Maker = Callable[[], Programs]


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk from now on, so that later processes start sooner.

    The folder holds at most 128 MB of them, and those used longest ago make room. A file that is
    damaged, or that another user could have written, is ignored, and the program is compiled again.
    Programs that hold your own code, such as a `Custom` prior, are never kept.

    Args:
        path: A folder that only you can write to, which is made if need be. By default it is the
            command line's, such as `~/.cache/bvsjax`.

    Returns:
        The folder.

    Raises:
        InputError: If `path` cannot be used. If the default cannot, there is only a warning.

    Example:
        >>> import bvsjax as bvs
        >>> folder = bvs.enable_cache()  # doctest: +SKIP
    """
    cache = Cache(None if path is None else archive.as_path("path", path).absolute())
    if reason := cache.objection():
        message = f"Compiled programs cannot be kept in {cache.folder}: {reason}."
        if path is not None:
            raise InputError(message)
        warn([f"{message} Give enable_cache another folder."], InputWarning)
        return cache.folder
    if _jax_has_its_own():
        unused = f"JAX has a compilation cache of its own, which is used instead of {cache.folder}."
        warn([unused], InputWarning)
    _installation()  # now, as a long session may outlive the source that it imported
    compiling.keep_always(cache)
    return cache.folder


class Cache:
    """A `compiling.Store`. The files that were used longest ago make room for new ones."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder or Path(platformdirs.user_cache_dir("bvsjax"))
        # Loading takes tenths of a second, which a refit should not pay again.
        self._recent: dict[Path, Programs] = {}

    def objection(self) -> str | None:
        """Make the folder, and say why programs cannot be kept there, if so."""
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(self.folder.stat()):
                return "another user owns it or could write to it, and loading a program runs it"
        except (FileExistsError, NotADirectoryError):
            return "there is a file where the folder would be"
        except (OSError, ValueError) as error:
            return f"the folder cannot be made ({getattr(error, 'strerror', None) or error})"
        return None if os.access(self.folder, os.W_OK | os.X_OK) else "the folder is read-only"

    def __call__(self, about: object, devices: list[jax.Device], make: _Maker) -> Programs:
        path = None
        with contextlib.suppress(Exception):
            if not _jax_has_its_own() and _is_ours(jax.tree.structure(about)):
                path = self.folder / f"{_key(about, devices)}.program"
        if path is None:
            return make()

        @functools.cache
        def afresh() -> Programs:
            made = make()
            with contextlib.suppress(Exception):
                self._write(path, made)
            return made

        found = self._recent.get(path)
        if found is None:
            with contextlib.suppress(Exception):
                found = self._read(path, devices, afresh)
        found = afresh() if found is None else found
        self._recent = dict([*self._recent.items(), (path, found)][-_MOST_IN_MEMORY:])
        return found

    def _read(self, path: Path, devices: list[jax.Device], afresh: _Maker) -> Programs:
        with path.open("rb") as stream:
            if not (_is_private(self.folder.stat()) and _is_private(os.fstat(stream.fileno()))):
                raise PermissionError(path)
            stored, content = stream.read(_DIGEST_BYTES), stream.read(MOST_BYTES)
        if stored != _digest(path, content):
            raise ValueError(path)
        with contextlib.suppress(OSError):
            _touch(path)
        programs, rest = pickle.loads(content)
        loaded = {name: jax_internals.load(part, devices) for name, part in programs.items()}
        return {name: _UnprovenProgram(name, one, afresh) for name, one in loaded.items()} | rest

    def _write(self, path: Path, made: Programs) -> None:
        if self.objection() or path.is_symlink():
            return
        programs = {k: serialize(v) for k, v in made.items() if isinstance(v, jax.stages.Compiled)}
        content = pickle.dumps((programs, {k: v for k, v in made.items() if k not in programs}))
        with archive.replacing(path) as stream:
            stream.write(_digest(path, content) + content)
        path.chmod(0o600)
        _touch(path)
        ours = [file for pattern in _OUR_FILES for file in self.folder.glob(pattern)]
        room = MOST_BYTES
        for file in sorted(ours, key=lambda file: -file.stat().st_mtime_ns):
            if (room := room - file.stat().st_size) < 0:
                file.unlink(missing_ok=True)


class _UnprovenProgram:
    """A program from the disk, which gives way to a fresh one if its first call fails."""

    def __init__(self, name: str, program: jax.stages.Compiled, afresh: _Maker) -> None:
        self._name, self._program, self._turn = name, program, threading.Lock()
        self._afresh: _Maker | None = afresh

    def __call__(self, *arguments: object) -> object:
        with self._turn:
            if self._afresh is not None:
                try:
                    return jax.block_until_ready(self._program(*self._spared(arguments)))
                except jax.errors.JaxRuntimeError as error:
                    if "RESOURCE_EXHAUSTED" in str(error):  # no fault of the file's
                        raise
                    self._program = self._afresh()[self._name]
                finally:
                    self._afresh = None  # it holds the data of the fit that loaded it
        return self._program(*arguments)

    def _spared(self, arguments: tuple[object, ...]) -> tuple[object, ...]:
        """Return the arguments, with copies of those that a call uses up even when it fails."""

        def spare(donated: bool, leaf: object) -> object:
            if donated and isinstance(leaf, jax.Array):
                return jax.device_put(leaf, leaf.sharding, may_alias=False)
            return leaf

        leaves, structure = jax.tree.flatten(arguments)
        spared = map(spare, jax_internals.donated(self._program), leaves)
        return jax.tree.unflatten(structure, spared)


def _touch(path: Path) -> None:
    """Mark a file as used, by a finer clock than the file system's, which would make ties."""
    os.utime(path, ns=(time.time_ns(),) * 2)


def _jax_has_its_own() -> bool:
    """Return whether JAX's own cache is on, as what it loads cannot be written out again."""
    settings = jax_internals.settings()
    return bool(settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"])


def _is_ours(node: jax.tree_util.PyTreeDef) -> bool:
    """Return whether a pytree holds only our types and plain values. A key sees no other code."""

    def plain(part: object) -> bool:
        if isinstance(part, tuple | list):
            return all(map(plain, part))
        return isinstance(part, str | int | float | None)

    kind, static, children = jax_internals.node_parts(node)
    known = kind.__module__.partition(".")[0] in ("bvsjax", "builtins")
    return known and plain(static) and all(map(_is_ours, children))


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows, whose cache folder is the user's own
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _key(about: object, devices: list[jax.Device]) -> str:
    """Return a hash of all that a program depends on. Arrays count only by their types."""
    leaves = jax.tree.leaves(about)
    leaves = [repr(x) if isinstance(x, str | int) else str(jax.typeof(x)) for x in leaves]
    hardware = [(d.id, d.device_kind, jax_internals.backend_version(d)) for d in devices]
    settings = sorted((k, str(v)) for k, v in jax_internals.settings().items())
    parts = _installation(), structure(about), leaves, hardware, settings, os.getenv("XLA_FLAGS")
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@functools.cache
def _installation() -> tuple[object, ...]:
    """Identify the code, and the processor, since machines may share a home folder."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    processor = [platform.machine(), platform.node(), str(os.cpu_count())]
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        wanted = "model name", "flags", "Features"
        processor[1:2] = sorted({line for line in lines if line.startswith(wanted)})
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return source.hexdigest(), processor, versions
