"""Parse formulas, through formulaic, into terms that are plain data."""

import ast
import itertools
import math
import re
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from bvsjax.errors import InputError
from bvsjax.model.sufficient import MOST_COLUMNS

# formulaic's parser takes a column named "1" for the intercept, so it sees another name.
_ONE = "__column_named_1__"
_STAND_INS = [f"__column_{number}__" for number in range(4)]
_NAMESPACES = {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"}


class Factor(NamedTuple):
    """A column's name, or a Python expression."""

    text: str
    is_code: bool

    @property
    def code(self) -> str:
        """What is evaluated, in which a quoted name has become an alias."""
        if not self.is_code:
            return alias(self.text)
        quoted = r"""`([^`]*)`|\bQ\('([^'\\]*)'\)|\bQ\("([^"\\]*)"\)"""
        return re.sub(quoted, lambda match: alias(match[match.lastindex or 0]), self.text)

    @property
    def names(self) -> list[str]:
        """The names in `code` that are not called."""
        nodes = list(ast.walk(ast.parse(self.code)))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        return [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]

    def reads(self, columns: Container[str]) -> list[str]:
        """The columns that it needs.

        formulaic's own list cuts a name such as `M.F` at the dot, and drops names such as `C`.
        """
        if not self.is_code:
            return [self.text]
        return [unalias(name) for name in self.names if name in columns or name not in _NAMESPACES]


Term = tuple[Factor, ...]


def parse(formula: str, available: Sequence[str]) -> tuple[Term, list[Term]]:
    """The response and the terms. `.` stands for the `available` columns the response leaves."""
    response, sketch = _sides(formula, _STAND_INS)
    taken = set(variables([response], available))
    columns = [name for name in available if name not in taken]
    degree = max((sum(f.text in _STAND_INS for f in term) for term in sketch), default=0)
    if degree and (count := math.comb(len(columns), degree)) > MOST_COLUMNS:
        raise InputError(
            f"The formula {formula!r} has at least {count:,} terms, and at most {MOST_COLUMNS:,} "
            "are supported."
        )
    if sketch == plain_terms(_STAND_INS) and formula.partition("~")[2].strip() == ".":
        return response, plain_terms(columns)
    terms = _sides(formula, columns)[1] if degree else sketch
    if response in terms:
        raise InputError(f"The response {name_of(response)!r} is among the predictors. Remove it.")
    return response, terms


def named_in(formula: str, columns: Iterable[str]) -> list[str]:
    """The columns that the terms read even if `.` stands for none."""
    return variables(_sides(formula, _STAND_INS)[1], columns)


def plain_terms(names: Iterable[str]) -> list[Term]:
    """A term for each column, with its name taken literally."""
    return [(Factor(name, False),) for name in names]


def name_of(term: Term) -> str:
    """A term as results label it."""
    return ":".join(factor.text for factor in term)


def nested(terms: Sequence[Term]) -> tuple[tuple[int, int], ...]:
    """The pairs (interaction, term whose factors are some of its own), by position."""
    position = {frozenset(term): index for index, term in enumerate(terms)}
    return tuple(
        (index, position[frozenset(subset)])
        for index, term in enumerate(terms)
        for size in range(1, len(term))
        for subset in itertools.combinations(sorted(term), size)
        if frozenset(subset) in position
    )


def variables(terms: Iterable[Term], available: Iterable[str]) -> list[str]:
    """The columns that the terms read."""
    known = set(available)
    return list(dict.fromkeys(name for term in terms for f in term for name in f.reads(known)))


def declared_factors(terms: Iterable[Term]) -> set[str]:
    """The columns that C() makes factors, whatever they hold."""
    factors = (f for term in terms for f in term if f.is_code and f.text.startswith("C("))
    return {name for factor in factors for name in factor.reads(())}


def alias(name: str) -> str:
    """formulaic confuses odd names with each other, "1" with the intercept, and C with C()."""
    return f"_{name.encode(errors='replace').hex()}_column_"


def unalias(text: str) -> str:
    """With each name in place of its alias."""
    pattern = r"\b_((?:[0-9a-f]{2})*)_column_\b"
    return re.sub(pattern, lambda match: bytes.fromhex(match[1]).decode(errors="replace"), text)


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _sides(formula: str, available: Sequence[str]) -> tuple[Term, list[Term]]:
    # Most formulas only list columns, and formulaic takes a while to import.
    if plain := re.fullmatch(r"\s*([^\W\d]\w*)\s*~\s*\.\s*", formula):
        return plain_terms([plain[1]])[0], plain_terms(available)
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        aliased = [_ONE if name == "1" else name for name in available]
        context = {"__formulaic_variables_available__": aliased}
        parsed = Formula(formula.replace("`1`", f"`{_ONE}`"), _context=context)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise InputError(f"The formula {formula!r} cannot be read: {first_line(error)}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)) or len(left) != 1:
        raise InputError(
            f"The formula {formula!r} must have one response, a ~ and the terms, as in 'y ~ .'."
        )
    response, *terms = (
        tuple(
            Factor(f.expr.replace(_ONE, "1"), f.eval_method.value != "lookup") for f in term.factors
        )
        for term in [left[0], *right]
    )
    if (intercept := (Factor("1", True),)) not in terms:
        raise InputError(
            f"The intercept is in every model. Take '- 1' or '0 +' out of {formula!r}."
        )
    return response, [term for term in terms if term != intercept]
