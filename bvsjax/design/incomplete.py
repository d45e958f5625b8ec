"""Tables with missing predictors, for `missing="impute"`."""

import functools
import itertools
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, listed
from bvsjax.formula import formulas
from bvsjax.formula.encoding import Encoding
from bvsjax.formula.formulas import Term
from bvsjax.model.holes import Products, donors
from bvsjax.numerics.arrays import Floats, Indices, Marks


class Incomplete(NamedTuple):
    """What a design that imputes knows of its predictors."""

    counts: dict[str, int]  # of missing cells, for the variables that had any
    stand_ins: dict[str, Any]  # a value of each variable, with which a new row can be encoded
    factors: Any  # (terms,): whether a term's columns are dummies
    products: Products | None = None


def filled(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with other rows' values standing in, so that it can be encoded."""
    absent = table.isna()
    if (empty := absent.all()).any():
        columns = listed(table.columns[empty])
        raise InputError(f"{columns} has no value to impute from. Leave it out.")
    names = table.columns[absent.any()]
    return table.assign(**{n: table[n].array.take(donors(absent[n].to_numpy())) for n in names})


def blank(encoding: Encoding, matrix: Floats, absent: pd.DataFrame) -> Floats:
    """Return the encoded rows, with NaN in each column that rests on an absent cell."""
    matrix, ends = matrix.copy(), np.cumsum(encoding.widths)
    absent = absent.loc[:, absent.any()]
    for term, end, width in zip(encoding.terms, ends, encoding.widths, strict=True):
        if names := [n for n in formulas.variables([term], absent.columns) if n in absent]:
            matrix[absent[names].to_numpy().any(axis=1), end - width : end] = np.nan
    return matrix


def describe(
    encoding: Encoding, varying: Marks, matrix: Floats, table: pd.DataFrame, absent: pd.DataFrame
) -> Incomplete:
    """Describe the `varying` columns of a table that was `filled`, and encoded as `matrix`."""
    owner = np.repeat(np.arange(len(encoding.terms)), encoding.widths)[varying]
    columns = {encoding.terms[j]: np.flatnonzero(owner == j) for j in np.unique(owner)}
    X = matrix[:, varying]
    seen = np.nan_to_num(blank(encoding, matrix, absent)[:, varying])
    factors = {t: _are_dummies(seen[:, own]) for t, own in columns.items()}
    single = [term for term, own in columns.items() if factors[term] or own.size == 1]
    counts = {name: int(count) for name, count in absent.sum().items() if count}
    mains = main_terms(list(columns), single, list(counts), table.columns)
    if faulty := [name for name, main in mains.items() if main is None]:
        raise InputError(
            f"{faulty[0]!r} has missing values, and makes several columns. To be imputed it must "
            "be a term of its own, with one column or with dummies, and otherwise be only in that "
            "term's interactions. Simplify the formula, or drop the rows that lack it."
        )
    # The rows that span each predictor's values: its least and greatest, or one at each level.
    corners = {}
    for name, main in mains.items():
        rows = np.unique(X[:, columns[main]], axis=0, return_index=True)[1]
        corners[name] = rows if factors[main] else rows[[0, -1]]

    @functools.lru_cache(64)
    def encoded(chosen: tuple[int, ...]) -> Floats:
        pairs = zip(corners, chosen, strict=True)
        cells = {name: table[name].array.take(np.full(len(X), row)) for name, row in pairs}
        return encoding.apply(table.assign(**cells))[:, varying]

    parts = []
    for term in (term for term in columns if term not in mains.values()):
        if names := [name for name in mains if name in formulas.variables([term], table.columns)]:
            tried = (own if name in names else own[:1] for name, own in corners.items())
            values = np.array([encoded(at)[:, columns[term]] for at in itertools.product(*tried)])
            members = [columns[mains[name]] for name in names]
            spans = [X[np.ix_(corners[n], own)] for n, own in zip(names, members, strict=True)]
            parts += _expanded(values, columns[term], members, spans)
    products = None
    if parts:
        column, chosen, base = zip(*parts, strict=True)
        padded = np.array([*itertools.zip_longest(*chosen, fillvalue=-1)]).T
        products = Products(np.array(column), padded, np.array(base))
    first = table.iloc[:1].to_dict("records")[0]
    counts = {name: counts[name] for name in mains}
    return Incomplete(counts, first, np.array([*factors.values()]), products)


def main_terms(
    terms: list[Term], single: Container[Term], names: list[str], known: pd.Index
) -> dict[str, Any]:
    """Find the term that is imputed for each of some variables that the terms use.

    It is one of the `single` ones, and any other term that uses the variable is its interaction.
    A variable that has no such term gets None.
    """
    used = {f: formulas.variables([(f,)], known) for term in terms for f in term}
    uses = {name: [t for t in terms if any(name in used[f] for f in t)] for name in names}
    shared = {term for own in uses.values() if len(own) > 1 for term in own}
    found: dict[str, Term | None] = {}
    for name in filter(uses.get, names):
        factor, *others = {f for term in uses[name] for f in term if name in used[f]}
        alone = not others and len(used[factor]) == 1
        main = (factor,) if shared.intersection(uses[name]) else uses[name][0]
        found[name] = main if main in single and (alone or main not in shared) else None
    return found


def _are_dummies(X: Floats) -> bool:
    return bool(np.isin(X, (0, 1)).all() and X.sum(axis=1).max() <= 1)


def _expanded(
    values: Floats, columns: Indices, members: list[Indices], spans: list[Floats]
) -> list[tuple[int, tuple[int, ...], Floats]]:
    """Write some columns as sums of products of their `members`, in each of which they are linear.

    `values` has them by (combination, row, column), at each combination of the members' `spans`.
    """
    with_ones: list[np.ndarray] = [np.insert(span, 0, 1, axis=1) for span in spans]
    matrix = functools.reduce(np.kron, with_ones)
    bases = np.tensordot(np.linalg.inv(matrix), values, 1)
    sizes = np.abs(bases).max(axis=1) * np.abs(matrix).max(axis=0)[:, None]
    products = list(itertools.product(*([-1, *own] for own in members)))
    found = np.argwhere(sizes > 1e-13 * sizes.max(axis=0))
    return [(columns[j], products[k], bases[k, :, j]) for k, j in found]
