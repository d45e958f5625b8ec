"""Parse formulas, and encode their terms as columns, through formulaic."""

import ast
import dataclasses
import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from bvsjax.errors import InputError
from bvsjax.model.sufficient import Floats

_INTERCEPT = Term([Factor("1", eval_method="literal")])
# formulaic takes a column named "1" for the intercept, so it sees that column under an alias.
_ONE = "__column_named_1__"


def parse(formula: str, available: Sequence[str]) -> tuple[Term, list[Term]]:
    """The response and the terms. `.` stands for the `available` columns the response leaves."""
    response, _ = _sides(formula, ["_"])
    taken = set(variables([response], available))
    _, terms = _sides(formula, [name for name in available if name not in taken])
    if response in terms:
        raise InputError(f"The response {name_of(response)!r} is among the predictors. Remove it.")
    return response, terms


def plain_terms(names: Iterable[str]) -> list[Term]:
    """A term for each column, with its name taken literally."""
    return [Term([Factor(_alias(name), eval_method="lookup")]) for name in names]


def name_of(term: Term) -> str:
    """A term as results label it."""
    return _shown(":".join(factor.expr for factor in term.factors))


def nested(terms: Sequence[Term]) -> tuple[tuple[int, int], ...]:
    """The pairs (interaction, term whose factors are some of its own), by position."""
    factors = [frozenset(factor.expr for factor in term.factors) for term in terms]
    position = {parts: index for index, parts in enumerate(factors)}
    return tuple(
        (index, position[frozenset(subset)])
        for index, parts in enumerate(factors)
        for size in range(1, len(parts))
        for subset in itertools.combinations(sorted(parts), size)
        if frozenset(subset) in position
    )


def variables(terms: Iterable[Term], available: Iterable[str]) -> list[str]:
    """The columns that the terms read.

    formulaic's own list cuts a name such as `M.F` at the dot, and drops names such as `C`.
    """
    known, names = set(available), []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            names.append(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            names += [n for n in _names_in(factor.expr) if n in known or n not in TRANSFORMS]
    return list(dict.fromkeys(map(_shown, names)))


@dataclasses.dataclass(frozen=True)
class Encoding:
    """How some terms become columns, with whatever their transforms learned from the data."""

    columns: list[str]
    widths: list[int]
    spec: ModelSpec | None  # None if every term is a numeric column, which needs no work

    @classmethod
    def learn(cls, terms: list[Term], table: pd.DataFrame) -> tuple["Encoding", Floats]:
        """Encode a typed table that has no missing values."""
        numeric = {name for name, dtype in table.dtypes.items() if dtype == np.float64}
        if all(_is_plain(term) and name_of(term) in numeric for term in terms):
            encoding = cls([name_of(term) for term in terms], [1] * len(terms), None)
            return encoding, encoding.apply(table)
        formula = SimpleFormula([_INTERCEPT, *terms], _ordering="none")
        matrix = _materialise(ModelSpec(formula, output="numpy", na_action="ignore"), table)
        spec = matrix.model_spec
        widths = [len(spec.term_indices[term]) for term in terms]
        return cls(
            [_column_name(n) for n in spec.column_names[1:]], widths, spec
        ), _without_intercept(matrix)

    def apply(self, table: pd.DataFrame) -> Floats:
        """Encode more rows in the same way."""
        if self.spec is None:
            return table[self.columns].to_numpy(float)
        return _without_intercept(_materialise(self.spec, table))


def _alias(name: str) -> str:
    return _ONE if name == "1" else name


def _shown(text: str) -> str:
    return text.replace(_ONE, "1")


def _column_name(name: str) -> str:
    """Numeric columns are held as floats, but the level 2 of C(dose) should not read as 2.0."""
    return _shown(re.sub(r"(C\([^\[]*\[(?:T\.)?-?\d+)\.0\]", r"\1]", name))


def _is_plain(term: Term) -> bool:
    return len(term.factors) == 1 and term.factors[0].eval_method is Factor.EvalMethod.LOOKUP


def _sides(formula: str, available: Sequence[str]) -> tuple[Term, list[Term]]:
    try:
        context = {"__formulaic_variables_available__": [_alias(name) for name in available]}
        parsed = Formula(formula.replace("`1`", f"`{_ONE}`"), _context=context)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"The formula {formula!r} cannot be read: {_first_line(error)}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)) or len(left) != 1:
        raise InputError(
            f"The formula {formula!r} must have one response, a ~ and the terms, as in 'y ~ .'."
        )
    if _INTERCEPT not in right:
        raise InputError(
            f"The intercept is in every model. Take '- 1' or '0 +' out of {formula!r}."
        )
    return left[0], [term for term in right if term != _INTERCEPT]


def _names_in(expression: str) -> list[str]:
    """The values that a Python expression reads, whether bare, in backticks or in Q()."""
    code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", expression)
    nodes = list(ast.walk(ast.parse(code)))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {call.func for call in calls}
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    for call in calls:
        match call:
            case ast.Call(func=ast.Name("Q"), args=[ast.Constant(str(name))]):
                names.append(name)
    return names


def _materialise(spec: ModelSpec, table: pd.DataFrame) -> Any:
    aliased = table.reset_index(drop=True).rename(columns=_alias)
    try:
        # A transform outside its domain gives NaN, which the caller reports by row.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(aliased, context={})
    except DataMismatchWarning as error:
        levels = str(error).replace("np.float64", "").partition("{")[2].partition("}")[0]
        raise InputError(f"A factor in C() has levels that the fit never saw: {levels}.") from None
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"The formula cannot be evaluated: {_first_line(error)}") from None


def _without_intercept(matrix: Any) -> Floats:
    return np.asarray(matrix, dtype=float)[:, 1:]


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
