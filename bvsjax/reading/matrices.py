"""Read a matrix of correlations, its variants, and the allele that each of its rows counts.

PLINK's matrices name neither, so they come from the files that it leaves beside them. Version 1.9
counts the minor allele, and 2 the major one, unless the log shows otherwise. Counting the other
allele of every variant gives the same matrix, so those two need not be told apart.
"""

import gzip
import io
import math
import re
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from bvsjax.errors import InputError
from bvsjax.model.sufficient import MOST_GRAM_COLUMNS
from bvsjax.numerics.arrays import Floats
from bvsjax.reading import files
from bvsjax.reading.associations import read_columns
from bvsjax.reading.cells import is_number

MOST_VARIANTS = 2 * MOST_GRAM_COLUMNS
_SQUARE = "Write it with PLINK's --r square, or --r-unphased square"
_MISSING = re.compile(r"(?i)-?n/?an?")
_HEADLESS = {".bim": ["chr", "snp", "cm", "bp", "a1", "a2"], ".vars": ["id"], ".snplist": ["id"]}
_ENDING = re.compile(r"(\.(un)?phased)?(\.(ld|vcor1))?(\.(bin|gz|zst))?$")


class Panel(NamedTuple):
    names: list[str] | None  # in the matrix's order, or None if no file has them
    alleles: pd.DataFrame  # by name: the `allele` that is counted and the `other`, where known
    rule: str  # which is counted otherwise: "minor", "alt", or "" if nothing says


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
    for kind, width in ((np.float64, 8), (np.float32, 4)):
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


def find_panel(matrix: Path, count: int, names: list[str] | None, given: Path | None) -> Panel:
    """Find a matrix's variants, given any `names` in its header and a file that the user named."""
    stem = matrix.with_name(_ENDING.sub("", matrix.name))
    log, sources = _log(Path(f"{stem}.log"), matrix), [given] if given else []
    rule = ""
    if log or ".vcor1" in matrix.suffixes:
        fixed = re.search("--keep-allele-order|--a[12]-allele|--real-ref-alleles|ref-based", log)
        rule = "alt" if fixed else "minor"
        sources += [Path(f"{matrix}.vars"), matrix.with_suffix(".vars"), *_inputs(stem, log)]
    present = (path for path in sources if path == given or path.is_file())
    tables = [(path, read_columns(path, _HEADLESS.get(path.suffix))) for path in present]
    if given and len(tables[0][1]) != count:
        raise InputError(f"{given} has {len(tables[0][1]):,} variants, and {matrix} has {count:,}.")
    names = names or next((t["variant"].tolist() for _, t in tables if len(t) == count), None)
    if names is None and tables:
        raise InputError(
            f"{matrix} has {count:,} variants, and {tables[0][0]} has {len(tables[0][1]):,}. Add "
            "--freq to the PLINK command that writes the matrix, or name them with --variants."
        )
    for path, table in tables:
        table = table[table["variant"].isin(names or ()) & ~table["variant"].duplicated(keep=False)]
        if (alleles := _counted(path, table, rule)) is not None:
            return Panel(names, alleles.set_axis(table["variant"]), rule)
    return Panel(names, pd.DataFrame(columns=["allele", "other"], dtype=object), rule)


def _log(path: Path, matrix: Path) -> str:
    """Return the log of the PLINK run that wrote a matrix, or nothing."""
    log = path.read_text(errors="replace") if path.is_file() else ""
    if not (log.startswith("PLINK") and re.search(r"(?m)^\s+--r2?(-\w+)?\s", log)):
        return ""
    if re.search(r"(?m)^\s+--r2\s", log) and ".ld" in matrix.suffixes:
        raise InputError(f"{path} shows that {matrix} holds r² (r squared). Use --r, and not --r2.")
    return log


def _inputs(stem: Path, log: str) -> list[Path]:
    """List the files of variants that the same run wrote, and then those that it read."""
    paths = [Path(f"{stem}.{ending}") for ending in ("frq", "afreq", "snplist", "bim", "pvar")]
    folder = re.search(r"(?m)^Working directory: (.*)$", log)
    for kind, prefix in re.findall(r"(?m)^\s+--([bp])file (\S+)", log):
        name = f"{prefix}.{'bim' if kind == 'b' else 'pvar'}"
        paths += [Path(folder[1] if folder else ".", name), stem.parent / Path(name).name]
    return paths


def _counted(path: Path, table: pd.DataFrame, rule: str) -> pd.DataFrame | None:
    """Return each variant's counted allele and its other, or None if this file cannot tell."""
    pair = ["allele", "other"] if "allele" in table else ["alt", "ref"]
    if not {*pair} <= {*table}:
        return None
    alleles, swapped = table[pair].to_numpy(object), np.zeros(len(table), bool)
    if rule == "minor" and path.suffix != ".frq":  # whose A1 is the one that was counted
        if "alt_frequency" in table:
            swapped = table["alt_frequency"].to_numpy() > 0.5
        elif path.suffix == ".bim" and (found := _frequencies(path, table.index)) is not None:
            swapped = found > 0.5
        else:
            return None
    alleles = np.where(swapped[:, None], alleles[:, ::-1], alleles)
    return pd.DataFrame(alleles, columns=["allele", "other"])


def _frequencies(bim: Path, rows: pd.Index) -> Floats | None:
    """Work out the frequencies of some variants' first alleles from the genotypes beside them."""
    bed, fam = bim.with_suffix(".bed"), bim.with_suffix(".fam")
    if not (bed.is_file() and fam.is_file() and bed.stat().st_size > 3):
        return None
    people, data = len(fam.read_bytes().strip().splitlines()), np.memmap(bed, np.uint8, "r")
    width = -(-people // 4)
    if data[:3].tobytes() != b"\x6c\x1b\x01" or data.size < 3 + width * (max(rows, default=0) + 1):
        return None
    found = []
    for row in rows:
        codes = data[3 + row * width :][:width, None] >> np.arange(0, 8, 2, dtype=np.uint8) & 3
        two, _, one, none = np.bincount(codes.ravel()[:people], minlength=4)
        found.append((two + one / 2) / max(two + one + none, 1))
    return np.array(found)
