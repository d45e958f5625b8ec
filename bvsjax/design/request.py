"""Read `fit`'s arguments into a table and the terms that they ask for."""

import numbers
import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd
from numpy.typing import ArrayLike

from bvsjax.errors import InputError, check_count, listed, unknown
from bvsjax.formula import formulas
from bvsjax.formula.formulas import Factor, Parsed, Term
from bvsjax.reading import tables
from bvsjax.reading.tables import SparseTable
from bvsjax.reading.unfit import find_unfit

ByRow = ArrayLike | str | None  # a value for each row, one for all, or a column's name
Terms = str | int | Iterable[str | int]


class Request(NamedTuple):
    table: pd.DataFrame
    response: Term | None  # if it is in the table
    stated: list[Term]  # as positions count them
    terms: list[Term]  # without those that are unfit, and with any that `adjust` adds
    flat: list[Term]  # those of `adjust`
    factors: set[str]  # columns that may have any number of labels
    derived: dict[str, list[Term]]  # the formula's "offset" or "trials", as a sum of terms
    notes: list[str]
    # The terms' columns, if they are sparse. `table` then has only those that keywords name.
    sparse: SparseTable | None


def read_request(
    X: object, y: object, data: object, reserved: list[str], always: list[Any], adjust: list[Any]
) -> Request:
    """Read the table and its terms. `reserved` names the columns that other keywords use."""
    sparse = X if isinstance(X, SparseTable) else None
    table, notes, formula = _read_table(X, y, data, reserved)
    if formula is None:
        response = formulas.plain_terms([y])[0] if isinstance(y, str) else None
        taken = [*reserved, *([y] if response else [])]
        columns = sparse.names if sparse else table.columns
        stated = formulas.plain_terms(name for name in columns if name not in taken)
        offsets, named = list[Term](), list[str]()
    else:
        response, stated, offsets, named, found = _parse(formula, table, reserved)
        notes += found
    derived = {"offset": offsets} if offsets else {}
    if response and (pair := _counts(response)):
        response = (pair[0],)
        derived["trials"] = [(part,) for part in pair]

    names = [formulas.name_of(term) for term in stated]
    flat = [t for given in adjust for t in _flat_terms(given, stated, names, table)]
    flat = list(dict.fromkeys(flat))
    if response in flat:
        raise InputError(f"The response {formulas.name_of(response)!r} is in adjust. Remove it.")
    # adjust="C(year)" says what the column is, which `.` has picked up as a number.
    recoded = formulas.plain_terms(formulas.declared_factors(flat).difference(named))
    places = (place_of(given, names) for given in always)
    held = [*flat, *(stated[place] for place in places if place is not None)]
    insisted = formulas.variables(held, table.columns)
    terms = [term for term in stated if term not in recoded or term in held]
    terms, left_out = _fit_to_use(table, sparse, terms, {*named, *insisted})
    notes += left_out
    if left_out and not terms:
        raise InputError(f"There are no predictors to select from. {' '.join(notes)}")
    terms += [term for term in flat if term not in stated]
    if flat and len(flat) == len(terms):
        raise InputError("Every term is in adjust, so there are no predictors to select from.")
    sparse = sparse and sparse.only(map(formulas.name_of, terms))
    return Request(table, response, stated, terms, flat, set(insisted), derived, notes, sparse)


def as_list(terms: Terms | None) -> list[Any]:
    if terms is None:
        return []
    return [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else list(terms)


def place_of(term: Any, names: list[str]) -> int | None:
    """Find among `names` a term that is given by its position, or by its name as typed."""
    if isinstance(term, numbers.Integral):
        return check_count("A term's position", term, 0, len(names) - 1)
    if term in names:
        return names.index(term)
    wanted = formulas.spelling(str(term))
    alike = [place for place, name in enumerate(names) if formulas.spelling(name) == wanted]
    return alike[0] if len(alike) == 1 else None


def _read_table(
    X: object, y: object, data: object, reserved: list[str]
) -> tuple[pd.DataFrame, list[str], str | None]:
    like_formula = isinstance(X, str) and "~" in X and not os.path.isfile(os.path.expanduser(X))
    if isinstance(X, str) and (data is not None or like_formula):
        if (y is None) == (data is None):
            raise InputError("A formula needs one table: fit('y ~ .', data=frame_or_path).")
        source = y if data is None else data
        if not tables.is_table(source):
            raise InputError("data must be a DataFrame, a dict of columns or a file's path.")
        return *tables.as_table(source, "data"), X
    if y is None or data is not None:
        raise InputError("Call fit(X, y), or fit('y ~ .', data=frame_or_path).")
    if isinstance(X, SparseTable):
        return X.dense([*reserved, y]), [], None
    return *tables.as_table(X, "X"), None


def _parse(formula: str, table: pd.DataFrame, reserved: list[str]) -> Parsed:
    def is_number(name: str) -> bool:
        return name in table and table[name].dtype.kind in "iuf" and table[name].nunique() > 2

    return formulas.parse(formula, list(table.columns), reserved, is_number)


def _counts(response: Term) -> list[Factor] | None:
    """Return the successes and the failures, if the response is R's cbind of them."""
    if len(response) > 1 or not (response[0].is_code and response[0].text.startswith("cbind(")):
        return None
    if len(pair := response[0].arguments("cbind") or []) != 2:
        raise InputError("cbind() takes two columns: the successes and the failures.")
    return pair


def _flat_terms(
    given: Any, stated: list[Term], names: list[str], table: pd.DataFrame
) -> list[Term]:
    """Read one entry of `adjust`: a stated term, a column, or a piece of a formula."""
    if (place := place_of(given, names)) is not None:
        return [stated[place]]
    if given in table.columns:
        return formulas.plain_terms([given])
    if not isinstance(given, str) or not any(sign in given for sign in "(+*:`"):
        raise unknown("term", given, dict.fromkeys([*names, *table.columns]))
    parsed = _parse(f"_ ~ {given}", table, [])
    if parsed.notes or parsed.offsets:
        raise InputError(f"adjust cannot take {given!r}. {' '.join(parsed.notes)}".strip())
    places = [place_of(formulas.name_of(term), names) for term in parsed.terms]
    return [t if p is None else stated[p] for t, p in zip(parsed.terms, places, strict=True)]


def _fit_to_use(
    table: pd.DataFrame, sparse: SparseTable | None, terms: list[Term], named: set[str]
) -> tuple[list[Term], list[str]]:
    """Return the terms without the columns that `.` should not have picked up, and warnings."""
    swept = [name for name in formulas.variables(terms, table.columns) if name not in named]
    if sparse:
        empty = {name for name, rows in sparse.gaps().items() if len(rows) == len(table)}
        unfit = {name: "empty" for name in swept if name in empty}
    else:
        unfit = find_unfit(table, swept)
    notes = []
    for kind in dict.fromkeys(unfit.values()):
        names = listed(name for name in unfit if unfit[name] == kind)
        notes.append(f"Left out {names}, as {kind}. A column that a formula names is kept.")
    if unfit:
        terms = [term for term in terms if not any(factor.text in unfit for factor in term)]
    return terms, notes
