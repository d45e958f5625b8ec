"""Turn nested data into JSON and plain arrays, and back, without pickle.

Unpacking builds only the record types that the caller lists, so a file cannot name code to run.
"""

import dataclasses
import functools
import hashlib
import io
import json
import math
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

Records = Mapping[str, type]  # NamedTuples and dataclasses, by the names that files know them by

MANIFEST = "manifest.json"


def write(
    stream: IO[bytes],
    header: Mapping[str, object],
    value: object,
    records: Records,
    parts: Iterable[object] = (),
) -> None:
    """Write a zip archive of NPY files and a manifest, which holds `header` and the structure.

    Each of `parts` is a further value, which can be read alone. They are written one at a time,
    and an array that several of them hold is stored once.
    """
    names = {kind: name for name, kind in records.items()}
    arrays: list[np.ndarray] = []
    stored: set[str] = set()

    def number_of(array: np.ndarray) -> int:
        arrays.append(array)
        return len(arrays) - 1

    def store(array: np.ndarray, name: str) -> str:
        if name not in stored:
            stored.add(name)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)
        return name

    manifest = json.dumps({**header, "content": _pack(value, number_of, names)}, allow_nan=False)
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), manifest)
        for number, array in enumerate(arrays):
            store(array, str(number))
        for number, part in enumerate(parts):
            content = _pack(part, lambda array: store(array, _fingerprint(array)), names)
            text = json.dumps(content, allow_nan=False)
            archive.writestr(zipfile.ZipInfo(f"{number}.json"), text)


class Reader:
    """This opens an archive, so that its header can be judged before its content is built."""

    def __init__(self, source: IO[bytes] | Path) -> None:
        self._archive = zipfile.ZipFile(source)
        if any(member.compress_type != zipfile.ZIP_STORED for member in self._archive.infolist()):
            raise ValueError("it is compressed")  # It could then unfold to any size.
        self.header = json.loads(self._archive.read(MANIFEST))

    def content(self, records: Records) -> Any:
        """Build the value that was written."""
        return self._unpack(self.header["content"], records)

    def part(self, number: int, records: Records) -> Any:
        """Build one of the further values."""
        return self._unpack(json.loads(self._archive.read(f"{number}.json")), records)

    def _unpack(self, value: Any, records: Records) -> Any:
        if isinstance(value, list):
            return [self._unpack(item, records) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, inner),) = value.items()
        if tag == "array":
            # Reading a member whole is what checks its CRC.
            member = io.BytesIO(self._archive.read(f"{inner}.npy"))
            return npy.read_array(member, allow_pickle=False)
        if tag == "bits":
            bits, shape = np.unpackbits(self._unpack(inner[0], records)), inner[1]
            return bits[: math.prod(shape)].view(bool).reshape(shape)
        if tag == "float":
            return float(inner)
        if tag == "tuple":
            return tuple(self._unpack(inner, records))
        if tag == "dict":
            return dict(self._unpack(inner, records))
        return records[tag](**{name: self._unpack(item, records) for name, item in inner.items()})


def _fingerprint(array: np.ndarray) -> str:
    total = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()[:32]


def _pack(value: Any, store: Callable[[np.ndarray], int | str], names: dict[type, str]) -> object:
    """Turn a value into JSON, in which each array has the name that `store` gives it."""
    pack = functools.partial(_pack, store=store, names=names)
    if type(value) in names:
        named = getattr(value, "_fields", None)
        fields = [f.name for f in dataclasses.fields(value)] if named is None else named
        return {names[type(value)]: {field: pack(getattr(value, field)) for field in fields}}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return {"bits": [pack(np.packbits(value)), list(value.shape)]}
    if isinstance(value, np.ndarray):
        return {"array": store(value)}
    if isinstance(value, list):
        return [pack(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [pack(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[pack(key), pack(item)] for key, item in value.items()]}
    raise TypeError(f"a {type(value).__name__} cannot be stored")
