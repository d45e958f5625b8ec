"""Fine-map regions from their files, side by side."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from bvsjax import priors
from bvsjax.errors import InputError
from bvsjax.fitting.many import batch_identity, solve_in_lane
from bvsjax.fitting.options import Options
from bvsjax.fitting.solving import Task, solve
from bvsjax.fitting.statistics import summary_task
from bvsjax.reading.regions import Matched, Region, match
from bvsjax.result.posterior import Posterior
from bvsjax.runtime.hardware import Hardware
from bvsjax.runtime.identity import digest
from bvsjax.runtime.lanes import in_lanes
from bvsjax.runtime.shelf import Shelf
from bvsjax.runtime.watch import Watch

_LEAST_PADDED, _MOST_PADDED = 32, 4096
_SHOWN = ["variant", "chromosome", "position", "allele", "z"]


@dataclasses.dataclass
class Mapper:
    """`options` are those of `fit_summary`, and `sets` those of `credible_sets`."""

    options: dict[str, Any]
    sets: dict[str, Any]
    in_sample: bool | None = None
    interrupted: bool = False

    def one(self, region: Region) -> tuple[Posterior, "Mapped"]:
        matched, task, options = self._prepared(region)
        post = solve(task, options)
        return post, self._tables(matched, post)

    def many(self, regions: list[Region]) -> Iterator[tuple[Region, "Mapped | str"]]:
        """Each as it finishes, or the reason that it cannot be done."""
        shared = Options.of(self.options)
        identity = batch_identity(shared) | {"sets": digest(repr((self.sets, self.in_sample)))}
        kept = None if shared.checkpoint is None else Shelf(shared.checkpoint, identity)

        def work(region: Region, lane: Hardware) -> Mapped | str:
            try:
                matched, task, options = self._prepared(region)
                name = (
                    digest([task.problem.split, matched.table.to_csv(), matched.n]) if kept else ""
                )
                if kept and (content := kept.get(name)):
                    return Mapped.unpacked(content)
                post = solve_in_lane(task, options, watch, lane, padding=_padding(task))
            except (InputError, FloatingPointError) as error:
                return str(error)
            if post.diagnostics.stopped_by == "interrupt":
                return "It was cut short by Ctrl-C."
            found = self._tables(matched, post)
            if kept:
                kept.put(name, found.packed())
                found.notes.extend(filter(None, [kept.failure]))
            return found

        with Watch(shared.max_time, shared.progress) as watch:
            watch.begin("Fitting", len(regions), "regions")
            for pair in in_lanes(regions, work, shared.hardware, watch):
                watch.advance(1)
                yield pair
        self.interrupted = watch.halt == "interrupt"

    def _prepared(self, region: Region) -> tuple[Matched, Task, Options]:
        matched, given = match(region), dict(self.options)
        chances = matched.table["prior"][matched.table["dropped"] == ""]
        if chances.notna().any() and "model_prior" not in given:
            given["model_prior"] = priors.Bernoulli(chances.to_numpy())
        task, options = summary_task(matched.z, matched.ld, matched.n, self.in_sample, given)
        return matched._replace(ld=None), task._replace(notes=matched.notes + task.notes), options

    def _tables(self, matched: Matched, post: Posterior) -> "Mapped":
        sets, table = post.credible_sets(**self.sets), matched.table
        member = {name: number for number, names in enumerate(sets["terms"], 1) for name in names}
        names = table["variant"].where(table["dropped"] == "")
        variants = table[_SHOWN].assign(
            position=table["position"].round().astype("Int64"),
            probability=names.map(post.inclusion),
            se=names.map(post.inclusion_se),
            set=names.map(member).astype("Int64"),
            dropped=table["dropped"].mask(
                names.notna() & ~names.isin(post.inclusion.index), "no correlations"
            ),
        )
        sets = sets.assign(size=sets["terms"].map(len), variants=sets["terms"].map(" ".join))
        sets = sets.drop(columns="terms").set_axis(sets.index + 1).reset_index()
        variants, sets = (t.astype(object).where(t.notna(), None) for t in (variants, sets))
        return Mapped(variants, sets, post.converged, list(post.warnings))


class Mapped(NamedTuple):
    """What is written of a region."""

    variants: pd.DataFrame
    sets: pd.DataFrame
    converged: bool
    notes: list[str]

    def packed(self) -> bytes:
        return json.dumps(
            [self.variants.to_dict("list"), self.sets.to_dict("list"), *self[2:]]
        ).encode()

    @classmethod
    def unpacked(cls, content: bytes) -> "Mapped":
        variants, sets, converged, notes = json.loads(content)
        return cls(
            pd.DataFrame(variants, dtype=object), pd.DataFrame(sets, dtype=object), converged, notes
        )


def _padding(task: Task) -> int:
    """Up to a power of 2, or one and a half times one, so that few sizes are compiled for."""
    problem, count = task.problem, task.problem.num_columns
    if not (problem.conjugate and problem.slab.point_mass and _LEAST_PADDED < count < _MOST_PADDED):
        return 0
    power = 1 << (count - 1).bit_length()
    return (3 * power // 4 if 4 * count <= 3 * power else power) - count
