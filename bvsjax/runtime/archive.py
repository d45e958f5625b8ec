"""Versioned files that are either whole or absent."""

import contextlib
import glob
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from bvsjax.errors import InputError
from bvsjax.runtime import packing

PathLike = str | os.PathLike[str]


class Format(NamedTuple):
    """A kind of file. A release reads every version up to its own."""

    name: str
    version: int
    records: packing.Records

    def write(self, path: Path, value: object, parts: Iterable[object] = ()) -> None:
        with replacing(path) as stream:
            header = {"format": f"bvsjax {self.name}", "version": self.version}
            packing.write(stream, header, value, self.records, parts)

    def read(self, path: Path) -> Any:
        with self.blaming(path), path.open("rb") as stream:
            reader = packing.Reader(stream)
            kind, version = reader.header["format"], reader.header["version"]
            if kind != f"bvsjax {self.name}":
                raise InputError(f"{path} is a {kind}, not a bvsjax {self.name}.")
            if version > self.version:
                raise InputError(
                    f"{path} is a {self.name} of format version {version}, from a newer bvsjax. "
                    f"This one reads up to version {self.version}: upgrade it."
                )
            return reader.content(self.records)

    @contextlib.contextmanager
    def blaming(self, path: Path) -> Iterator[None]:
        """Put any failure to make sense of a file down to the file."""
        try:
            yield
        except InputError:
            raise
        except FileNotFoundError:
            raise InputError(f"There is no file {str(path)!r}.") from None
        except (PermissionError, IsADirectoryError) as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        except Exception as error:
            raise InputError(
                f"{path} is damaged, or is not a bvsjax {self.name} ({error}). It has been left as "
                "it is."
            ) from error


def as_path(name: str, path: object) -> Path:
    """Require a path."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{name} must be a file's path, not {path!r}.")
    return Path(path).expanduser()


def check_writable(path: Path) -> None:
    """Refuse, before any work is done, a place that no file could be put."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {folder}.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} cannot be written: it is a folder or a device, not a file.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{path} cannot be written: its folder is read-only.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a stream that takes the place of `path` only once all of it is on the disk."""
    path = path.resolve()
    partial = path.with_name(f"{_prefix(path)}{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as stream:
            if path.exists():
                partial.chmod(path.stat().st_mode)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(path: Path) -> None:
    """Delete what a process that was killed while writing this file has left."""
    path = path.resolve()
    for partial in path.parent.glob(f"{glob.escape(_prefix(path))}{'?' * 8}.partial"):
        partial.unlink(missing_ok=True)


def _prefix(path: Path) -> str:
    return f".{path.name[-48:]}."
