"""A region to fine-map: its statistics matched to its matrix, by name and by allele."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, counted, listed
from bvsjax.numerics.arrays import Floats
from bvsjax.reading import files
from bvsjax.reading.associations import read_associations
from bvsjax.reading.matrices import Panel, find_panel, read_matrix

_OTHER_STRAND = str.maketrans("ACGT", "TGCA")
_SPELLINGS = {"z": "summary", "n_samples": "n"}  # in FINEMAP's master file


class Region(NamedTuple):
    name: str
    summary: Path
    ld: Path
    variants: Path | None = None
    n: float | None = None


class Matched(NamedTuple):
    table: pd.DataFrame  # a row for each variant, with why it was `dropped`, or ""
    z: pd.Series  # of the others, for the alleles that the matrix counts
    ld: np.ndarray
    n: float
    notes: list[str]


def read_regions(path: Path) -> list[Region]:
    """Read a table with `summary` and `ld`, and perhaps `region`, `n` and `variants`."""
    table = files.read(path)[0]
    table = table.rename(columns=lambda name: _SPELLINGS.get(name.casefold(), name.casefold()))
    paths = ["summary", "ld"]
    if table.empty or not {*paths} <= {*table} or table[paths].isna().any(axis=None):
        raise InputError(f"{path} needs a path in the columns summary (or z) and ld of each row.")

    def located(cell: object) -> Path:
        """Look for a file from the working folder, as FINEMAP does, or else from the list's."""
        file = Path(str(cell)).expanduser()
        return file if os.path.exists(file) else path.parent / file

    regions = []
    for row in table.to_dict("records"):
        name = str(row.get("region", Path(str(row["ld"])).name.partition(".")[0]))
        variants = None if pd.isna(row.get("variants")) else located(row["variants"])
        n = None if pd.isna(row.get("n")) else row["n"]
        regions.append(Region(name, located(row["summary"]), located(row["ld"]), variants, n))
    if len({region.name for region in regions}) < len(regions):
        return [r._replace(name=f"{r.name}-{number}") for number, r in enumerate(regions, 1)]
    return regions


def match(region: Region) -> Matched:
    """Match the statistics to the matrix, in its order, and drop those beyond the region."""
    table = _associations(region.summary, _version(region.summary))
    matrix, header = read_matrix(region.ld)
    panel, notes = find_panel(region.ld, len(matrix), header, region.variants), list[str]()
    if panel.names is None and len(table) != len(matrix):
        raise InputError(
            f"{region.ld} is of the wrong size: it has {len(matrix):,} variants, and "
            f"{region.summary} has {len(table):,}. To match them by name, give --variants."
        )
    names = pd.Series(table["variant"] if panel.names is None else panel.names, dtype=object)
    single = table[~table["variant"].duplicated(keep=False)].set_index("variant")
    found = single.reindex(pd.Index(names, name="variant")).reset_index()
    if not names.isin(table["variant"]).any():
        raise InputError(
            f"{region.summary} and {region.ld} have no variant in common. One has names such as "
            f"{table['variant'].iloc[0]!r}, and the other {names.iloc[0]!r}."
        )
    sign = _signs(found, panel, notes)
    faults = {
        "not in the summary": ~names.isin(table["variant"]),
        "no name of its own": names.duplicated(keep=False) | ~names.isin(single.index),
        "no statistic": ~np.isfinite(found["z"]),
        "no correlations": ~(np.diagonal(matrix) > 0),
        "other alleles than the matrix's": sign == 0,
        "strand in doubt": np.isnan(sign),
    }
    found["dropped"] = np.select(list(faults.values()), list(faults), "")
    kept = np.flatnonzero(found["dropped"] == "")
    extra = _within(table[~table["variant"].isin(names)], found)
    whole = pd.concat([found, extra.assign(dropped="not in the matrix")], ignore_index=True)
    for reason, some in whole[whole["dropped"] != ""].groupby("dropped", sort=False):
        count = counted(len(some), "variant")
        notes.append(f"Dropped {count} ({reason}): {listed(some['variant'])}.")
    if not kept.size:
        raise InputError(f"No variant is left. {' '.join(notes)}")
    z = pd.Series((found["z"] * sign).to_numpy()[kept], names[kept].to_numpy())
    ld = matrix if kept.size == len(matrix) else matrix[np.ix_(kept, kept)]
    return Matched(whole, z, ld, _people(region, found["n"][kept].dropna(), notes), notes)


def _version(path: Path) -> tuple[int, int]:
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    return path.stat().st_mtime_ns, path.stat().st_size


@functools.lru_cache(2)
def _associations(path: Path, version: tuple[int, int]) -> pd.DataFrame:
    """Read a table once, since regions often share one of the whole genome."""
    return read_associations(path)


def _within(others: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    """Keep the other variants that lie among the matrix's, if that can be told."""
    if found["position"].isna().all():
        return others
    inside = others["position"].between(found["position"].min(), found["position"].max())
    return others[inside & others["chromosome"].isin(found["chromosome"])]


def _signs(found: pd.DataFrame, panel: Panel, notes: list[str]) -> Floats:
    """Return −1 where the matrix counts the other allele, 0 for a mismatch, and NaN for doubt."""
    theirs = panel.alleles.reindex(found["variant"])
    columns = (table[name] for table in (found, theirs) for name in ("allele", "other"))
    upper = ([cell.upper() if isinstance(cell, str) else "" for cell in c] for c in columns)
    own, rest, first, second = (np.array(cells, object) for cells in upper)

    def compared(own: np.ndarray, rest: np.ndarray) -> Floats:
        same = (own == first) & ((rest == second) | (rest == ""))
        return 1.0 * same - (~same & (own == second) & ((rest == first) | (rest == "")))

    turned = [np.array([x[::-1].translate(_OTHER_STRAND) for x in a], object) for a in (own, rest)]
    known, direct, across = (own != "") & (first != ""), compared(own, rest), compared(*turned)
    sign = np.where(direct != 0, direct, across)
    if np.any(known & (direct == 0) & (across != 0)):
        # With both strands in use, A/T and C/G could be either way round.
        sign[(direct != 0) & (across == -direct)] = np.nan
    guess = np.where(found["frequency"] > 0.5, -1.0, 1.0)
    told = found["frequency"].notna().to_numpy() & (panel.rule == "minor")
    if panel.rule == "alt":
        guess = np.where(found["allele"] == found["ref"], -1.0, 1.0)
        told = found["ref"].notna().to_numpy()
    sign = np.where(known, sign, np.where(told, guess, 1))
    if count := int(np.sum(sign < 0)):
        notes.append(f"The matrix counts the other allele of {counted(count, 'variant')}: aligned.")
    if panel.rule and not np.any(known | told):
        notes.append(
            "The files do not tell which alleles the matrix counts, so the statistics are taken to "
            "be for those. Add --freq to the PLINK command that writes the matrix."
        )
    return sign


def _people(region: Region, counts: pd.Series, notes: list[str]) -> float:
    if region.n is not None:
        return region.n
    if counts.empty:
        raise InputError(f"{region.summary} does not say how many people it is from. Give --n.")
    if counts.min() < 0.9 * counts.max():
        notes.append(
            f"The variants are from {counts.min():,.0f} to {counts.max():,.0f} people. One matrix "
            "cannot describe such different samples, which can make false signals."
        )
    return float(counts.median())
