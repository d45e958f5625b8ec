"""Finished results of a batch, kept on the disk so that memory does not grow with their number."""

import contextlib
import json
import sqlite3
import threading
import weakref
import zlib

from bvsjax.errors import InputError
from bvsjax.runtime import archive
from bvsjax.runtime.identity import Identity, check_unchanged, differences

_KIND, _VERSION = "batch checkpoint", 2
_ABOUT = "about"


class Shelf:
    """This holds bytes by name in an SQLite file, which is temporary unless it has a path."""

    def __init__(self, path: object = None, identity: Identity | None = None) -> None:
        self._turn, self.failure, self.version = threading.Lock(), "", _VERSION
        self._path = None if path is None else archive.as_path("checkpoint", path)
        if self._path is not None:
            archive.check_writable(self._path)
        self._file = sqlite3.connect(self._path or "", check_same_thread=False)
        weakref.finalize(self, self._file.close)
        fresh = self._path is None or not self._path.stat().st_size
        kind = archive.Format(_KIND, _VERSION, {})
        with kind.blaming(self._path) if self._path else contextlib.nullcontext():
            if fresh:
                self._file.execute("BEGIN")
                self._file.execute("CREATE TABLE results (name TEXT PRIMARY KEY, content BLOB)")
                self.put(_ABOUT, json.dumps({"version": _VERSION, "identity": identity}).encode())
            else:
                about = json.loads(self.get(_ABOUT) or b"")
                self.version = about["version"]
                if self.version > _VERSION:
                    raise InputError(f"{self._path} is a {_KIND} from a newer bvsjax: upgrade it.")
                check_unchanged(self._path, differences(about["identity"], identity or {}))

    def get(self, name: str) -> bytes | None:
        """Return what was put under a name, if anything was."""
        with self._turn:
            row = self._file.execute("SELECT content FROM results WHERE name=?", [name]).fetchone()
        return row and zlib.decompress(row[0])

    def put(self, name: str, content: bytes) -> None:
        """Keep some bytes. If a checkpoint cannot take them, `failure` says so."""
        row = name, zlib.compress(content, 1)
        try:
            with self._turn, self._file:
                self._file.execute("REPLACE INTO results VALUES (?, ?)", row)
        except sqlite3.Error as error:
            if self._path is None:
                raise OSError(f"A temporary file could not be written: {error}") from error
            self.failure = f"The checkpoint {self._path} could not always be written: {error}."
