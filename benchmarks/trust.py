"""How often a default fit converges on hard problems of every family, and whether it is right.

    python -m benchmarks.trust [--seed N] [--count 1000] [--jobs 2] [--max-time 60] [NUMBER...]
        [--family F,...] [--kind K,...] [--method M,...] [--slab S,...] [--list] [--csv FILE]
        [--keep FOLDER]

`benchmarks.trust_block` is the same survey for the NumPyro block.

A result is wrong if it is converged, and one of these is off by more than 0.02 and five errors:

- An inclusion probability. The error is the stated one.
- The probability of a credible set, at the levels 0.95 and 0.5. The error is the stated one.
- An end of a coefficient's 95% or 50% interval. What is compared is the true mass below the end,
  with the 2.5%, 25%, 75% or 97.5% that it should be. An end at 0 may count any part of the mass
  there. The error is that of a share of the effective draws, with that of the term's inclusion.

Every error also holds the truth's own, which is at most 0.002. Intercepts are not checked. The
problems of `benchmarks.hard` have a truth for inclusion alone, and those with BAS's priors have
none for the ends. A refusal, a crash or the want of a truth counts as not converged. The targets
are that none is wrong, and that 98% converge.

The first so many problems are a fair sample, and the filters choose among those. `--method` is the
one that `auto` is expected to pick, while a line gives the one that ran. A fit's seed is its
number, and `catalogue.case(catalogue.entry(seed, number))` has a problem's arguments and truth.
"""

import argparse
import functools
import sys
import time
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bvsjax as bvs
from benchmarks import catalogue, workers
from benchmarks.catalogue import Case, Entry
from benchmarks.common import describe_machine, verdict

LEAST_CONVERGED, MOST_GAP, MOST_ERRORS = 0.98, 0.02, 5
LEVELS, CHECKS = (0.95, 0.5), ("inclusion", "set", "end")
STATES = ("converged", "WRONG", "unconverged", "refused", "crashed", "no truth")
_FILTERS = ("family", "kind", "method", "slab")


def compare(post: bvs.Posterior, case: Case) -> pd.DataFrame:
    """A row for each number that is checked, with its `gap` from the truth, and that in errors."""
    terms, errors = post.inclusion.index, post.inclusion_se
    each = zip(terms, post.inclusion, case.inclusion, errors, strict=True)
    rows = [("inclusion", *row) for row in each]
    for level in LEVELS * (case.truth is not None):
        for one in post.credible_sets(level).itertuples():
            true = case.truth.any_included(terms.get_indexer(one.terms).tolist())
            rows.append(("set", "+".join(one.terms), one.probability, true, one.se))
    if case.truth is not None:
        columns, tails = post.diagnostics.by_column, (1 + np.outer(LEVELS, [-1, 1]).ravel()) / 2
        ends = [
            post.coef_interval(level).loc[columns.index, ["lower", "upper"]] for level in LEVELS
        ]
        for number, (name, values) in enumerate(zip(columns.index, np.hstack(ends), strict=True)):
            if (limits := case.truth.limits(number, values)) is None:
                break
            true = np.clip(tails, *limits)
            draws = np.fmin(columns.ess[name], post.diagnostics.num_draws)
            se = np.sqrt(tails * (1 - tails) / max(draws, 1) + errors[name.split("[")[0]] ** 2)
            labels = [f"{name} below {value:.4g}" for value in values]
            rows += [("end", *row) for row in zip(labels, tails, true, se, strict=True)]
    table = pd.DataFrame(rows, columns=["check", "of", "stated", "true", "se"])
    table["gap"] = np.abs(table.stated - table.true).fillna(1)
    table["z"] = table.gap / np.fmax(np.hypot(table.se, case.error), 1e-12)
    return table.assign(off=(table.gap > MOST_GAP) & (table.z > MOST_ERRORS))


def judge(case: Case, seed: int, max_time: float | None = None) -> dict[str, Any]:
    """One fit and its `state`. The `note` has its worst number, and why it did not converge."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        post = bvs.fit(**case.arguments, seed=seed, max_time=max_time, progress=False)
        seconds, table = time.perf_counter() - began, compare(post, case)
    worst = table.loc[np.minimum(table.gap / MOST_GAP, table.z / MOST_ERRORS).idxmax()]
    note = f"{worst.check} {worst.of}: {worst.stated:.4f} ± {worst.se:.4f}, truly {worst.true:.4f}"
    # What is computed without draws has no error to judge, and differs by rounding alone.
    middling = table[(np.abs(table.true - 0.5) < 0.49) & (table.se > 0)]
    return {
        "state": "unconverged" if not post.converged else "WRONG" if worst.off else "converged",
        "note": "; ".join([note, *post.diagnostics.problems]),
        "method": post.method,
        "seconds": seconds,
        "gap": table.gap.max(),
        "redrawn": case.redrawn,
        "z": {check: middling.z[middling.check == check].to_numpy() for check in CHECKS},
    }


def attempt(entry: Entry, max_time: float | None = None) -> dict[str, Any]:
    """Make a problem and judge its fit. Whatever goes wrong is the result's `state`."""
    began, case = time.perf_counter(), None
    try:
        case = catalogue.case(entry)
        return {"truth seconds": time.perf_counter() - began} | judge(case, entry.number, max_time)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        state = "refused" if isinstance(error, bvs.InputError) else "crashed"
        note = f"{error!r} at {place.filename}:{place.lineno}"
        return {"state": "no truth" if case is None else state, "note": note}


def _planned(entry: Entry) -> dict[str, Any]:
    return {"number": entry.number, "kind": entry.kind, **entry.shape._asdict()}


def _line(found: dict[str, Any]) -> str:
    traits = [name for name in ("grouped", "factors") if found[name]]
    traits += ["float32"] * (found["dtype"] == "float32")
    size = f"{found['rows']} x {found['terms']}" if found["rows"] else f"{found['terms']} terms"
    parts = [found[name] for name in ("family", "slab", "kind", "method")]
    return f"{found['number']} {', '.join([*parts, size, *traits])}"


def _outcome(found: dict[str, Any]) -> str:
    seconds = f" in {found['seconds']:.1f} s" if np.isfinite(found["seconds"]) else ""
    return f"{_line(found)}: {found['state']}{seconds}; {found['note']}"


def report(results: list[dict[str, Any]]) -> bool:
    """Print the tables and the problems that failed, and say whether the targets are met."""
    table = pd.DataFrame(results)
    passed = table.state.isin(["converged", "WRONG"])
    for by in (*_FILTERS, "dtype"):
        counts = pd.crosstab(table[by], table.state).reindex(columns=STATES, fill_value=0)
        counts["largest gap"] = table[passed].groupby(by).gap.max()
        counts["median s"] = table.groupby(by).seconds.median()
        print(counts.round(3).to_string(), end="\n\n")
    for check in CHECKS:
        z = np.concatenate([[], *(found[check] for found in table.z[passed])])
        within = ", ".join(f"{np.mean(z <= k):.2%} within {k}" for k in (1, 2, 3, 5) if z.size)
        print(f"Of {z.size:,} converged {check} checks between 0.01 and 0.99: {within} errors")
    for found in sorted(results, key=lambda found: (STATES.index(found["state"]), found["number"])):
        if found["state"] != "converged":
            print(_outcome(found))
    share, wrong = passed.mean(), np.sum(table.state == "WRONG")
    print(
        f"{len(table)} problems; {table.redrawn.sum()} tables were redrawn for want of a truth, "
        f"and a truth took a median of {table['truth seconds'].median():.2f} s.\n"
        f"Converged: {share:.1%}, target {LEAST_CONVERGED:.0%} "
        f"{verdict(share >= LEAST_CONVERGED)}. Wrong: {wrong}, target 0 {verdict(not wrong)}"
    )
    return bool(share >= LEAST_CONVERGED and not wrong)


def batches(entries: list[Entry]) -> list[list[Entry]]:
    """The problems of each shape, in the order of their first numbers."""
    by_shape: dict[Any, list[Entry]] = {}
    for entry in entries:
        by_shape.setdefault(entry.shape, []).append(entry)
    return list(by_shape.values())


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("numbers", nargs="*", type=int, help="only these problems")
    for name, default in (("seed", 10), ("count", 1000), ("jobs", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--max-time", type=float, default=60, help="of each fit, in seconds")
    for name in _FILTERS:
        parser.add_argument(f"--{name}", type=lambda text: text.split(","), help="only these")
    parser.add_argument("--list", action="store_true", help="name the problems, and fit none")
    parser.add_argument("--csv", help="write a row for each problem to this file")
    parser.add_argument("--keep", type=Path, help="save each outcome here, and skip those it has")
    return parser


def main(words: list[str] | None = None) -> bool:
    given = (parser := _parser()).parse_args(words)
    if given.jobs < 1 or min([given.seed, *given.numbers]) < 0:
        parser.error("--jobs must be at least 1, and --seed and the numbers at least 0")
    entries = [catalogue.entry(given.seed, n) for n in given.numbers or range(given.count)]
    for name in _FILTERS:
        if wanted := getattr(given, name):
            known = {_planned(entry)[name] for entry in entries}
            if unknown := set(wanted) - known:
                parser.error(f"no problem has the {name} {min(unknown)!r}, only {sorted(known)}")
            entries = [entry for entry in entries if _planned(entry)[name] in wanted]
    if not entries:
        parser.error("there are no problems to run")
    if given.list:
        print(*(_line(_planned(entry)) for entry in entries), sep="\n")
        return True

    describe_machine()
    run = functools.partial(attempt, max_time=given.max_time)
    files = {entry: given.keep / f"{given.seed}-{entry.number}" for entry in entries if given.keep}
    kept = {entry: pd.read_pickle(file) for entry, file in files.items() if file.exists()}
    results, entries = list(kept.values()), [entry for entry in entries if entry not in kept]
    blank = {"seconds": np.nan, "truth seconds": np.nan, "gap": np.nan, "redrawn": 0, "z": None}
    for entry, found in workers.deal(run, batches(entries), given.jobs, 3 * given.max_time + 120):
        if isinstance(found, ChildProcessError):
            found = {"state": "crashed", "note": str(found)}
        results.append(_planned(entry) | blank | found)
        print(_outcome(results[-1]), flush=True)
        if given.keep:
            given.keep.mkdir(parents=True, exist_ok=True)
            pd.to_pickle(results[-1], files[entry])
    if given.csv:
        pd.DataFrame(results).drop(columns="z").to_csv(given.csv, index=False)
    return report(results)


if __name__ == "__main__":
    sys.exit(not main())
