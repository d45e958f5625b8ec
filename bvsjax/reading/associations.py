"""Tables of association statistics, as FINEMAP takes them and as PLINK 1.9 and 2 write them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, filtered, listed
from bvsjax.reading import delimited, files, tables, text
from bvsjax.reading.cells import Reading

# This maps our name for a column to those that files give it, from the one that is preferred.
_NAMES = {
    "variant": ("rsid", "id", "snp", "variant", "variant_id", "markername"),
    "chromosome": ("chromosome", "chrom", "chr"),
    "position": ("position", "pos", "bp", "base_pair_location"),
    "allele": ("a1", "allele1", "effect_allele", "allele"),
    "other": ("a2", "allele2", "other_allele", "omitted", "ax", "allele0"),
    "ref": ("ref",),
    "alt": ("alt", "alt1"),
    "test": ("test",),
    "z": ("t_stat", "z_stat", "t_or_z_stat", "stat", "t", "z", "zscore"),
    "beta": ("beta",),
    "or": ("or",),
    "se": ("se", "log(or)_se", "standard_error"),
    "n": ("obs_ct", "nmiss", "n"),
    "frequency": ("a1_freq", "a1freq", "effect_allele_frequency"),
    "alt_frequency": ("alt_freqs", "alt1_freq"),
    "prior": ("prob",),
}
_LABELS = "variant", "chromosome", "allele", "other", "ref", "alt", "test"


def read_columns(path: Path, names: list[str] | None = None) -> pd.DataFrame:
    """Read the columns that we know, under our names. A file with no header has these `names`."""
    reading = Reading(str(path), header_row=0 if names else 1, footer_rows=0)
    content = re.sub(r"\A(\s*##.*\n)*\s*", "", text.decode(files.contents(path, reading), reading))
    first_line = re.split(r"[\s,;]+", content.partition("\n")[0])
    is_header = any(name.strip('#"').casefold() in _NAMES["variant"] for name in first_line)
    if names is None and not is_header:
        reading.header_row = None  # for there may be a title
    with filtered("ignore"):
        table = delimited.parse(content, reading)
    if names and table.shape[1] != len(names):
        raise InputError(f"{path} should have {len(names)} columns, and has {table.shape[1]}.")
    given = dict(zip(names or [n.lstrip("#").casefold() for n in table], table, strict=True))
    found = {
        ours: table[given[theirs]]
        for ours, spellings in _NAMES.items()
        if (theirs := next(filter(given.__contains__, spellings), None))
    }
    if "variant" not in found:
        wanted = "column of names, such as rsid, ID or SNP"
        raise InputError(f"{path} has no {wanted}: {listed(table)}.")
    for name, column in found.items():
        label = f"{column.name!r} in {path}"
        found[name] = _labels(column) if name in _LABELS else tables.as_numbers(column, label)
    return pd.DataFrame(found).reset_index(drop=True)


def read_associations(path: Path) -> pd.DataFrame:
    """Read a row for each variant, with its `z` for its `allele`. What the file lacks is NaN."""
    table = read_columns(path)
    if table.empty:
        raise InputError(f"{path} has no variants.")
    if "test" in table:
        if not (additive := table["test"].map(str).str.upper() == "ADD").any():
            tests = listed(table["test"].unique())
            raise InputError(f"{path} has no additive test (ADD), but {tests}.")
        table = table[additive].reset_index(drop=True)
    if "z" not in table:
        if "se" not in table or not {"beta", "or"} & {*table}:
            raise InputError(f"{path} needs a column such as z, T_STAT or Z_STAT; or beta and se.")
        with np.errstate(all="ignore"):
            effect = table["beta"] if "beta" in table else np.log(table["or"])
        table["z"] = effect / table["se"].where(table["se"] > 0)
    table = table.reindex(columns=list(_NAMES)).astype(dict.fromkeys(_LABELS, object))
    facing = table["ref"].where(table["allele"] != table["ref"], table["alt"])
    return table.assign(other=table["other"].where(table["other"].notna(), facing))


def _labels(column: pd.Series) -> pd.Series:
    """Return a column's values as text, though they may have been read as numbers."""
    ending = ".0" * (column.dtype.kind == "f")
    return column.map(lambda x: str(x).removesuffix(ending), na_action="ignore").astype(object)
