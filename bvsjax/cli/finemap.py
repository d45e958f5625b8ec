"""The command `bvsjax finemap`, which maps one region or a list of them."""

from pathlib import Path
from typing import Any

import pandas as pd

from bvsjax.cli import output
from bvsjax.errors import InputError, check_positive, counted, listed
from bvsjax.fitting.mapping import Mapped, MappingOptions, RegionBatch, RegionEntry
from bvsjax.fitting.solving import solve
from bvsjax.reading.regions import Region, read_regions
from bvsjax.runtime import archive


def finemap(options: dict[str, Any]) -> bool:
    """Run the command, and return whether Ctrl-C cut it short."""
    names = "summary", "ld", "variants", "regions", "save", "plot"
    given = {name: options.pop(name, None) for name in names}
    paths = (path and archive.as_path(f"--{name}", path) for name, path in given.items())
    summary, ld, variants, listing, saved, plot = paths
    n, prefix = options.pop("n", None), options.pop("out", "finemap")
    if listing and not (summary or variants or saved or plot):
        regions = [r if r.n else r._replace(n=n) for r in read_regions(listing)]
    elif summary and ld and not listing:
        regions = [Region(ld.name.partition(".")[0], summary, ld, variants, n)]
    else:
        raise InputError(
            "Give SUMMARY and LD, or else --regions, which takes no --variants, --save or --plot."
        )
    tables = [archive.as_path("--out", f"{prefix}.{name}.csv") for name in ("variants", "sets")]
    read = [listing, options.get("checkpoint"), *(path for r in regions for path in r[1:4])]
    output.check_places([*(("out", t) for t in tables), ("save", saved), ("plot", plot)], read)
    sets: dict[str, float] = {k: options.pop(k) for k in ("level", "purity") if k in options}
    check_positive("level", sets.get("level", 0.5), below=1)
    check_positive("purity", sets.get("purity") or 0.5, below=1 + 1e-9)
    asked = MappingOptions(options, sets, options.pop("in_sample", None))
    if listing:
        return _many(RegionBatch(regions, asked), tables)
    return _one(regions[0], asked, tables, saved, plot)


def _one(
    region: Region, asked: MappingOptions, tables: list[Path], saved: Path | None, plot: Path | None
) -> bool:
    with output.collecting():
        entry = RegionEntry(region, asked)
        found = entry.tables(post := solve(entry.task, entry.options))
    try:
        output.show(post.summary())
    finally:
        output.warn(post.warnings)
        _write({region.name: found}, tables)
        if saved:
            post.save(saved)
        if plot:
            places = found.variants["position"][found.variants["probability"].notna()]
            positions = None if places.isna().any() else places.to_numpy(float)
            output.write_plots({plot: lambda: post.plot_sets(positions=positions, **asked.sets)})
    return post.diagnostics.stopped_by == "interrupt"


def _many(batch: RegionBatch, tables: list[Path]) -> bool:
    done: dict[int, Mapped] = {}
    try:
        for place, content in batch.run():
            done[place] = found = Mapped.unpacked(content)
            verdict = "converged" if found.converged else "NOT CONVERGED"
            facts = [counted(len(found.sets), "set"), verdict]
            facts += (f"{name} skipped ({why})" for name, why in (found.skipped or {}).items())
            output.show(f"{batch.names[place]}: {', '.join(facts)}")
    finally:
        with output.collecting() as notes:
            batch.report([])
        output.warn(notes)
        if done:
            _write({str(batch.names[place]): done[place] for place in sorted(done)}, tables)
    if batch.failed and not batch.interrupted:
        written = " The others were written." * bool(done)
        raise InputError(f"There is no result for {listed(batch.failed)}.{written}")
    return batch.interrupted


def _write(done: dict[str, Mapped], paths: list[Path]) -> None:
    for kind, path in zip(("variants", "sets"), paths, strict=True):
        parts = {k: getattr(v, kind).assign(converged=v.converged) for k, v in done.items()}
        output.write_csv(pd.concat(parts, names=["region"]).reset_index(0), path)
