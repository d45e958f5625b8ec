"""A square matrix of correlations in a file, as text or as PLINK's binary floats."""

import gzip
import io
import math
import re
from pathlib import Path
from typing import IO

import numpy as np

from bvsjax.errors import InputError
from bvsjax.model.sufficient import MOST_GRAM_COLUMNS
from bvsjax.reading import files
from bvsjax.reading.cells import is_number

MOST_VARIANTS = 2 * MOST_GRAM_COLUMNS
_SQUARE = "Write it with PLINK's --r square, or --r-unphased square"
_MISSING = re.compile(r"(?i)-?n/?an?")


def read_matrix(path: Path) -> tuple[np.ndarray, list[str] | None]:
    """Return the matrix in a file, and its names if it has a header."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    if ".vcor2" in path.suffixes:
        raise InputError(f"{path} holds r² (r squared), which has no signs. {_SQUARE}.")
    with files.blaming(str(path)):
        if path.suffix == ".bin":
            return _binary(path), None
        with _open(path) as stream:
            return _text(stream, path)


def _open(path: Path) -> IO[str]:
    with path.open("rb") as stream:
        start = stream.read(4)
    if start == b"\x28\xb5\x2f\xfd":
        import pyarrow

        return io.TextIOWrapper(pyarrow.input_stream(str(path), "zstd"), "utf-8")
    encoding = "utf-16" if start[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return (gzip.open if start[:2] == b"\x1f\x8b" else open)(path, "rt", encoding=encoding)


def _binary(path: Path) -> np.ndarray:
    for kind in (np.float64, np.float32):
        width = np.dtype(kind).itemsize
        if (count := math.isqrt((size := path.stat().st_size) // width)) ** 2 * width == size > 0:
            _check_count(count, path)
            return np.fromfile(path, kind).reshape(count, count)
    raise InputError(f"{path} is not the size of a square of floats. {_SQUARE}.")


def _text(stream: IO[str], path: Path) -> tuple[np.ndarray, list[str] | None]:
    """Read a line at a time, as the text is several times the size of the matrix."""
    spaced = (re.sub('[,;"]', " ", line) if re.search('[,;"]', line) else line for line in stream)
    lines = filter(None, map(str.split, spaced))
    if not (first := next(lines, [])):
        raise InputError(f"{path} is empty.")
    if {"R", "R2", "UNPHASED_R", "UNPHASED_R2", "PHASED_R", "PHASED_R2"} & {*first}:
        raise InputError(f"{path} lists pairs of variants, and leaves many out. {_SQUARE}.")
    names = None if all(is_number(x, ".") or _MISSING.fullmatch(x) for x in first) else first
    _check_count(count := len(first), path)
    # Files have six digits or so, and only a large matrix needs the memory back.
    matrix, done = np.empty((count, count), np.float32 if count > 4096 else float), 0
    for cells in lines if names else (x for part in ([first], lines) for x in part):
        cells = cells[1:] if names and len(cells) == count + 1 else cells
        if len(cells) != count or done == count:
            raise InputError(
                f"{path} is not square: its first line has {count:,} values, and row {done + 1:,} "
                f"has {len(cells):,}. {_SQUARE}."
            )
        try:
            matrix[done] = cells
        except ValueError:
            matrix[done] = ["nan" if _MISSING.fullmatch(cell) else cell for cell in cells]
        done += 1
    if done < count:
        raise InputError(f"{path} is not square: it has {count:,} columns and {done:,} rows.")
    return matrix, names


def _check_count(count: int, path: Path) -> None:
    if count > MOST_VARIANTS:
        raise InputError(f"{path} has more than {MOST_VARIANTS:,} variants. Cut the region.")
