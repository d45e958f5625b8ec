"""Parse formulas, through formulaic, into terms that are plain data."""

import ast
import contextlib
import itertools
import math
import re
from collections.abc import Callable, Container, Iterable, Sequence
from typing import NamedTuple

from bvsjax.errors import InputError
from bvsjax.formula import internals, operators, r_habits
from bvsjax.model.sufficient import MOST_COLUMNS

# formulaic's parser takes a column named "1" for the intercept, so it sees another name.
_ONE = "__column_named_1__"
_STAND_INS = [f"__column_{number}__" for number in range(4)]
_ALIAS = r"\b_((?:[0-9a-f]{2})*)_column_\b"
_FACTORS = "C(", "factor("
_NAMESPACES = {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff", "int", "float"}
_NAMESPACES |= set(r_habits.CONSTANTS)


class Factor(NamedTuple):
    """A column's name, or a Python expression."""

    text: str
    is_code: bool

    @property
    def code(self) -> str:
        """Return the text to evaluate, in which each quoted name has become an alias."""
        if not self.is_code:
            return alias(self.text)
        quoted = r"""`([^`]*)`|\bQ\('([^'\\]*)'\)|\bQ\("([^"\\]*)"\)"""
        return re.sub(quoted, lambda match: alias(match[match.lastindex or 0]), self.text)

    @property
    def names(self) -> list[str]:
        """Return the names in `code` that are not called."""
        nodes = list(ast.walk(ast.parse(self.code)))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        return [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]

    def arguments(self, *functions: str) -> list["Factor"] | None:
        """Return its arguments if it calls one of those functions with no keywords, else None."""
        match ast.parse(self.code, mode="eval").body:
            case ast.Call(ast.Name(name), given, []) if name in functions:
                return [_factor_of(argument) for argument in given]
        return None

    def reads(self, columns: Container[str]) -> list[str]:
        """Return the columns that it needs.

        formulaic's own list cuts a name such as `M.F` at the dot, and drops names such as `C`.
        """
        if not self.is_code:
            return [self.text]
        return [unalias(name) for name in self.names if name in columns or name not in _NAMESPACES]


Term = tuple[Factor, ...]


class Parsed(NamedTuple):
    response: Term
    terms: list[Term]
    offsets: list[Term]
    named: list[str]  # the columns that the terms read even if `.` stands for none
    notes: list[str]


def parse(
    formula: str, columns: Sequence[str], reserved: Container[str], is_number: Callable[[str], bool]
) -> Parsed:
    """Parse a formula. Its `.` omits the `reserved` columns, the response and any offsets."""
    # Most formulas only list columns, and formulaic takes a while to import.
    if plain := re.fullmatch(r"\s*([^\W\d]\w*)\s*~\s*\.\s*", formula):
        others = (name for name in columns if name != plain[1] and name not in reserved)
        return Parsed(plain_terms([plain[1]])[0], plain_terms(others), [], [], [])
    formula = _respelt(formula)
    response, sketch = _sides(formula, _STAND_INS)
    offsets, sketch = _without_offsets(sketch)
    taken = set(variables([response, *offsets], columns))
    available = [name for name in columns if name not in taken and name not in reserved]
    degree = max((sum(f.text in _STAND_INS for f in term) for term in sketch), default=0)
    if degree and (count := math.comb(len(available), degree)) > MOST_COLUMNS:
        raise InputError(
            f"The formula {formula!r} has at least {count:,} terms, and at most {MOST_COLUMNS:,} "
            "are supported."
        )
    if sketch == plain_terms(_STAND_INS) and formula.partition("~")[2].strip() == ".":
        return Parsed(response, plain_terms(available), [], [], [])
    terms = _without_offsets(_sides(formula, available)[1])[1] if degree else sketch
    if response in terms:
        raise InputError(f"The response {name_of(response)!r} is among the predictors. Remove it.")
    audit = operators.Audit(_for_formulaic(available), _for_formulaic(columns), is_number)
    notes = audit.notes(formula.replace("`1`", f"`{_ONE}`"))
    return Parsed(response, terms, offsets, variables(sketch, columns), notes)


def spelling(term: str) -> frozenset[str]:
    """Return a term's name without its spacing or its factors' order, which formulaic changes."""
    return frozenset(re.sub(r"[\s`]", "", term).replace("^", "**").replace('"', "'").split(":"))


def plain_terms(names: Iterable[str]) -> list[Term]:
    """Return a term for each column, with its name taken literally."""
    return [(Factor(name, False),) for name in names]


def name_of(term: Term) -> str:
    """Return the name that results give to a term."""
    return ":".join(factor.text for factor in term)


def nested(terms: Sequence[Term]) -> tuple[tuple[int, int], ...]:
    """Return the pairs (interaction, term whose factors are some of its own), by position."""
    position = {frozenset(term): index for index, term in enumerate(terms)}
    return tuple(
        (index, position[frozenset(subset)])
        for index, term in enumerate(terms)
        for size in range(1, len(term))
        for subset in itertools.combinations(sorted(term), size)
        if frozenset(subset) in position
    )


def variables(terms: Iterable[Term], available: Iterable[str]) -> list[str]:
    """Return the columns that the terms read."""
    known = set(available)
    return list(dict.fromkeys(name for term in terms for f in term for name in f.reads(known)))


def declared_factors(terms: Iterable[Term]) -> set[str]:
    """Return the columns that C() makes factors, whatever they hold."""
    factors = (f for term in terms for f in term if f.is_code and f.text.startswith(_FACTORS))
    return {name for factor in factors for name in factor.reads(())}


def alias(name: str) -> str:
    """Encode a name, as formulaic confuses odd ones, "1" with the intercept, and C with C()."""
    return f"_{name.encode(errors='replace').hex()}_column_"


def unalias(text: str) -> str:
    """Put each column's name back in place of its alias."""
    return re.sub(_ALIAS, lambda match: bytes.fromhex(match[1]).decode(errors="replace"), text)


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _factor_of(node: ast.expr) -> Factor:
    if isinstance(node, ast.Name):
        return Factor(unalias(node.id), False)
    text = re.sub(_ALIAS, lambda match: f"`{unalias(match[0])}`", ast.unparse(node))
    return Factor(text if isinstance(node, ast.Call) else f"I({text})", True)


def _without_offsets(terms: list[Term]) -> tuple[list[Term], list[Term]]:
    offsets, others = list[Term](), []
    for term in terms:
        if not any(f.is_code and f.text.startswith("offset(") for f in term):
            others.append(term)
        elif len(term) == 1 and len(inner := term[0].arguments("offset") or []) == 1:
            offsets.append((inner[0],))
        else:
            raise InputError(f"{name_of(term)} cannot be used: offset(x) must stand alone.")
    return offsets, others


def _respelt(formula: str) -> str:
    """Respell R's operators first, as formulaic's rewriting loses the brackets of (a + b)^2."""
    from formulaic.errors import FormulaicError

    with contextlib.suppress(FormulaicError):  # which the parser will raise again
        for text in [token.text for token in internals.tokens(formula) if token.kind == "python"]:
            formula = formula.replace(text, r_habits.respell(text, Factor(text, True).code.strip()))
    return formula


def _for_formulaic(names: Iterable[str]) -> list[str]:
    return [_ONE if name == "1" else name for name in names]


def _check_response(formula: str) -> None:
    """Refuse arithmetic on the response outside I(), which would drop all but one column."""
    signs = [token for token in internals.tokens(formula) if token.kind == "operator"]
    end = next((token.start for token in signs if "~" in token.text), 0)
    signs = signs[1:] if formula.lstrip().startswith("+") else signs
    if any(token.start < end and token.text != ":" for token in signs):
        raise InputError(
            f"The formula {formula!r} must have one response. For arithmetic on it, write "
            f"I({formula[:end].strip().replace('^', '**')}) ~ ..."
        )


def _sides(formula: str, available: Sequence[str]) -> tuple[Term, list[Term]]:
    from formulaic.errors import FormulaicError

    try:
        _check_response(formula)
        parsed = internals.sides(formula.replace("`1`", f"`{_ONE}`"), _for_formulaic(available))
    except AttributeError:  # which is how its parser meets "[)"
        raise InputError(f"The formula {formula!r} cannot be read: check its brackets.") from None
    except (FormulaicError, SyntaxError, RecursionError, StopIteration, TypeError) as error:
        cause = f"{first_line(error).rstrip('.')}.{r_habits.pointer(formula)}"
        raise InputError(f"The formula {formula!r} cannot be read: {cause}") from None
    if parsed is None or len(parsed[0]) != 1:
        raise InputError(
            f"The formula {formula!r} must have one response, a ~ and the terms, as in 'y ~ .'."
            + r_habits.pointer(formula)
        )
    found = map(internals.factors_of, itertools.chain(*parsed))
    plain = ([Factor(text.replace(_ONE, "1"), how != "lookup") for text, how in f] for f in found)
    response, *terms = map(tuple, plain)
    if (intercept := (Factor("1", True),)) not in terms:
        remedy = f"Take '- 1' or '0 +' out of {formula!r}."
        raise InputError(f"The intercept is in every model. {remedy}")
    return response, [term for term in terms if term != intercept]
