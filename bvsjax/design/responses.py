"""The rows that a fit can use, and what goes with each: its response, offset, weight and trials."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from bvsjax.design.request import Request
from bvsjax.design.strata import Strata, column_names, read_labels
from bvsjax.errors import InputError, counted, listed
from bvsjax.formula import formulas
from bvsjax.formula.encoding import Encoding
from bvsjax.model import sufficient
from bvsjax.model.families.family import Family
from bvsjax.model.families.table import check_responses
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Indices, Marks
from bvsjax.reading import tables

Gaps = dict[str, Indices]  # for each column that has missing values, their rows


class ResponseRows(NamedTuple):
    name: str
    variables: list[str]
    encoding: Encoding | None
    outcomes: list[Any]  # the labels of 0 and 1
    derived: dict[str, Encoding]
    used: Marks
    rows: Rows  # without X
    notes: list[str]
    strata: Strata | None


def read_responses(
    request: Request, gaps: Gaps, family: Family, missing: str, imputable: list[str], **given: Any
) -> ResponseRows:
    """Read what goes with each row. `given` has `y` and the keywords; `gaps` are the predictors'.

    Rows that miss any value or count for nothing go. `imputable` names the predictors for
    which a warning of that can offer imputation.
    """
    table, term = request.table, request.response
    y = given["y"]
    name = formulas.name_of(term) if term else str(getattr(y, "name", None) or "y")
    label, labels = f"The response {name!r}", list[Any]()
    if "trials" in request.derived and family.extra != "trials":
        raise InputError("cbind(successes, failures) needs family='logistic'.")
    if "trials" in request.derived and given["trials"] is not None:
        raise InputError("cbind(successes, failures) gives the trials. Leave out trials=.")
    own = formulas.variables([term] if term else [], table.columns)
    others = formulas.variables(itertools.chain(*request.derived.values()), table.columns)
    sources = tables.select(table, list(dict.fromkeys(own + others)))
    if term is None:
        y, labels = encode_labels(y, label, family)
    elif own == [name]:
        values, labels = encode_labels(sources[name], label, family)
        sources = sources.assign(**{name: values})
    sources = tables.typed(sources, {})
    given["y"], strata = None if term else y, None
    if (stated := given.pop("strata", None)) is not None:
        names = column_names(stated)
        tables.select(table, names if isinstance(stated, str) else [])
        given["strata"], found = pd.factorize(read_labels(stated, table), sort=True)
        given["strata"] = np.where(given["strata"] < 0, np.nan, given["strata"])
    vectors = {k: tables.row_values(k, v, table) for k, v in given.items() if v is not None}

    absent = [gaps, tables.gaps(sources), tables.gaps(pd.DataFrame(vectors, table.index))]
    used, notes = _complete_rows(absent, table.index, missing, imputable)
    if "weights" in vectors:
        sufficient.check_weights(vectors["weights"][used], table.index[used])
        used &= vectors["weights"] > 0
    counts = "trials" in vectors or "trials" in request.derived
    if not (counts and used.any()):
        sufficient.check_rows(int(used.sum()), "" if used.all() else f" out of {used.size:,}")
    sources = tables.check_cells(sources if used.all() else sources[used])
    vectors = {key: values[used] for key, values in vectors.items()}
    encoding, derived = None, {}
    if term:
        encoding, values = Encoding.learn([term], sources)
        vectors["y"] = sufficient.as_floats("The response", values, 1)
    for key, terms in request.derived.items():
        derived[key], values = Encoding.learn(terms, sources)
        vectors[key] = vectors.get(key, 0) + values.sum(axis=1)

    ones = np.ones(len(sources))
    extra = vectors.get(family.extra or "", family.binary * ones)
    offset, weights = vectors.get("offset", 0 * ones), vectors.get("weights", ones)
    rows = Rows(ones, vectors["y"], offset, weights, extra)
    for values, what in ((rows.y, label), (rows.offset, "offset"), (extra, family.extra or "")):
        sufficient.check_finite(values, [what], sources.index)
    check_responses(family, rows.y, extra, label, sources.index)
    if stated is not None:
        present, codes = np.unique(vectors["strata"].astype(np.intp), return_inverse=True)
        strata = Strata([name for name in names if name in table], found[present].tolist())
        rows = rows._replace(strata=codes.astype(float))
    if counts:
        used[used], rows = extra > 0, rows.take(extra > 0)
        sufficient.check_trials(rows.extra)
    return ResponseRows(name, own, encoding, labels, derived, used, rows, notes, strata)


def encode_labels(
    values: Any, label: str, family: Family, known: list[Any] | None = None
) -> tuple[Any, list[Any]]:
    """Return a binary response as 0 and 1, and any labels that it has. The later is the event."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) != 1 or getattr(values, "dtype", np.dtype(object)).kind in "iuf":
        return values, []
    column = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values).tolist())
    kind, present = types.infer_dtype(column), column.dropna()
    if not family.binary:
        found = present.unique() if kind in ("string", "categorical") else []
        if len(found) == 2 and np.isnan(pd.to_numeric(list(found), errors="coerce")).any():
            raise InputError(
                f"{label} holds two labels, {listed(found)}, and not numbers. For a binary "
                "response, use family='logistic'."
            )
        return values, []
    if kind == "boolean":
        return values, [False, True]
    if kind not in ("string", "categorical", "mixed", "mixed-integer"):
        return values, []
    labels = known or list(present.unique())
    if not known and len(labels) <= 2:
        order = list(column.cat.categories) if kind == "categorical" else sorted(labels, key=str)
        labels = sorted(labels, key=order.index)
    elif not known:
        labels = list(present.value_counts().index[:2])
    if (stray := present[~present.isin(labels)]).size:
        raise InputError(
            f"{label} is {stray.iloc[0]!r} in row {stray.index[0]}, but a binary response has only "
            f"two labels, here {listed(labels)}."
        )
    labels = [x if isinstance(x, str | int | float) else np.asarray(x).item() for x in labels]
    codes = {name: float(code) for code, name in enumerate(labels)}
    return column.astype(object).map(codes).astype(float), labels


def _complete_rows(
    absent: list[Gaps], index: pd.Index, missing: str, imputable: list[str]
) -> tuple[Marks, list[str]]:
    incomplete, holed = np.zeros(len(index), bool), Gaps()
    for name, rows in itertools.chain.from_iterable(part.items() for part in absent):
        incomplete[rows] = True
        holed.setdefault(name, rows)
    if not holed:
        return ~incomplete, []
    worst = sorted(holed, key=lambda name: -len(holed[name]))
    names = listed(worst, quote=lambda name: f"{name!r} ({len(holed[name]):,})")
    count = f"{counted(int(incomplete.sum()), 'row')} of {len(index):,}"
    advice = _without_worst(holed, [name for name in worst if name in absent[0]], len(index))
    if advice and imputable:
        rest = [rows for name, rows in holed.items() if name not in imputable]
        kept = len(index) - np.unique(np.concatenate([[], *rest])).size
        advice = f"{advice[:-1]}, and missing='impute' would keep {kept:,}."
    if missing == "raise" or incomplete.all():
        remedy = "Leave out the empty columns" if incomplete.all() else "Pass missing='drop'"
        raise InputError(
            f"Values are missing from {count}, first in row {index[int(np.argmax(incomplete))]}, "
            f"in {names}. {remedy}, or fill them in.{advice}"
        )
    return ~incomplete, [f"Dropped {count} for missing values in {names}.{advice}"]


def _without_worst(holed: Gaps, worst: list[str], num_rows: int) -> str:
    """Name the fewest predictors, from the worst, without which half of the rows come back."""

    def by_row(names: Iterable[str]) -> Indices:
        rows = np.concatenate([np.zeros(0, int), *(holed[name] for name in names)])
        return np.bincount(rows, minlength=num_rows)

    holes = by_row(holed)
    first, most = np.sum(holes == 0), np.sum(holes == by_row(worst))
    if most == first:
        return ""
    count, kept = 0, int(first)
    while 2 * kept < first + most:
        holes[rows := holed[worst[count]]] -= 1
        count, kept = count + 1, kept + int(np.sum(holes[rows] == 0))
    return f" Leaving out {listed(worst[:count])} would keep {counted(kept, 'row')}."
