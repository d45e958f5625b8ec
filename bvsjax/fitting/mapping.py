"""Fine-map regions from their files, alone or as a batch."""

import json
from typing import Any, NamedTuple, Self

import pandas as pd

from bvsjax import priors
from bvsjax.fitting.batch import Batch, Entry
from bvsjax.fitting.options import Options
from bvsjax.fitting.statistics import summary_task
from bvsjax.model.problem import Problem
from bvsjax.reading.regions import Region, match
from bvsjax.result.posterior import Posterior
from bvsjax.runtime.identity import digest
from bvsjax.runtime.shelf import Shelf

_LEAST_PADDED, _MOST_PADDED = 32, 4096
_SHOWN = ["variant", "chromosome", "position", "allele", "z"]


class MappingOptions(NamedTuple):
    """The options that every region is mapped with."""

    fitting: dict[str, Any]  # the keywords of `fit_summary`
    sets: dict[str, Any]  # the keywords of `credible_sets`
    in_sample: bool | None


class Mapped(NamedTuple):
    """The tables that are written of a region, and what is said of its fit."""

    variants: pd.DataFrame
    sets: pd.DataFrame
    converged: bool
    notes: list[str]
    skipped: dict[str, str] | None = None  # A checkpoint of version 1 lacks this.

    @classmethod
    def unpacked(cls, content: bytes) -> Self:
        """Read what `RegionEntry.pack` wrote."""
        variants, sets, *rest = json.loads(content)
        return cls(pd.DataFrame(variants, dtype=object), pd.DataFrame(sets, dtype=object), *rest)


class RegionEntry(Entry):
    """A region whose files have been read, and its task."""

    def __init__(self, region: Region, asked: MappingOptions) -> None:
        matched, given = match(region), dict(asked.fitting)
        chances = matched.table["prior"][matched.table["dropped"] == ""]
        if chances.notna().any() and "model_prior" not in given:
            given["model_prior"] = priors.Bernoulli(chances.to_numpy())
        task, self.options = summary_task(matched.z, matched.ld, matched.n, asked.in_sample, given)
        self.task = task._replace(notes=matched.notes + task.notes)
        self._table, self._people, self._sets = matched.table, matched.n, asked.sets
        self.source = "" if self.options.checkpoint is None else matched.table.to_csv()

    def tables(self, post: Posterior) -> Mapped:
        """Lay out a result as a row for each variant, and a row for each credible set."""
        sets, table = post.credible_sets(**self._sets), self._table
        member = {name: number for number, names in enumerate(sets["terms"], 1) for name in names}
        names = table["variant"].where(table["dropped"] == "")
        absent = names.notna() & ~names.isin(post.inclusion.index)
        variants = table[_SHOWN].assign(
            position=table["position"].round().astype("Int64"),
            probability=names.map(post.inclusion),
            se=names.map(post.inclusion_se),
            set=names.map(member).astype("Int64"),
            dropped=table["dropped"].mask(absent, "no correlations"),
        )
        sets = sets.assign(size=sets["terms"].map(len), variants=sets["terms"].map(" ".join))
        sets = sets.drop(columns="terms").set_axis(sets.index + 1).reset_index()
        variants, sets = (t.astype(object).where(t.notna(), None) for t in (variants, sets))
        return Mapped(variants, sets, post.converged, post.warnings, post.diagnostics.skipped)

    def pack(self, post: Posterior) -> bytes:
        variants, sets, *rest = self.tables(post)
        return json.dumps([variants.to_dict("list"), sets.to_dict("list"), *rest]).encode()

    def from_version_1(self, kept: Shelf) -> bytes | None:
        return kept.get(digest([self.task.problem.split, self.source, self._people]))


class RegionBatch(Batch):
    """Regions that are mapped side by side, padded so that they share compiled code."""

    unit = "regions"

    def __init__(self, regions: list[Region], asked: MappingOptions) -> None:
        own = {"sets": digest(repr((asked.sets, asked.in_sample)))}
        super().__init__([region.name for region in regions], Options.of(asked.fitting), own)
        self._regions, self._asked = regions, asked

    def entry(self, place: int) -> Entry:
        entry = RegionEntry(self._regions[place], self._asked)
        entry.task = entry.task._replace(padding=_padding(entry.task.problem))
        return entry

    def verdict(self, content: bytes) -> tuple[bool, list[str]]:
        return tuple(json.loads(content)[2:4])


def _padding(problem: Problem) -> int:
    """Count the columns that bring a problem to a power of 2, or one and a half times one."""
    count = problem.num_columns
    if not (problem.conjugate and problem.slab.point_mass and _LEAST_PADDED < count < _MOST_PADDED):
        return 0
    power = 1 << (count - 1).bit_length()
    return (3 * power // 4 if 4 * count <= 3 * power else power) - count
