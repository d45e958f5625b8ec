"""Every use of a part of formulaic that is not documented. A test fails if one of them changes.

Its terms are opaque to other modules. It is slow to import, so each function imports what it needs.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

Terms = Collection[object]

_AVAILABLE = "__formulaic_variables_available__"  # the columns that `.` stands for


class Token(NamedTuple):
    """A piece of a formula's text, whose kind is one such as "name", "python" or "operator"."""

    text: str
    kind: str
    start: int


def tokens(formula: str) -> list[Token]:
    """Cut a formula into its names, expressions, operators and brackets."""
    from formulaic.parser.algos import tokenize

    return [Token(t.token, getattr(t.kind, "value", ""), t.source_start) for t in tokenize(formula)]


def sides(formula: str, available: Sequence[str]) -> tuple[Terms, Terms] | None:
    """Return the terms on each side of the ~, or None if the formula has some other shape."""
    from formulaic import Formula, SimpleFormula

    parsed = Formula(formula, _context={_AVAILABLE: available})
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula):
        return left, right
    return None


def operations(
    formula: str, available: Sequence[str]
) -> Iterator[tuple[str, list[Terms], Terms, bool]]:
    """Yield each operator after the ~, its operands, its result, and whether `.` is among them."""
    from formulaic.parser import DefaultFormulaParser

    parser, context = DefaultFormulaParser(), {_AVAILABLE: available}
    pieces = parser.get_tokens_from_formula(formula, context=context)
    order = [parser.get_ast_from_tokens(pieces, context=context).args[-1]]
    for node in order:  # a long sum is too deep for recursion
        order += getattr(node, "args", ())
    terms, dotted = dict[int, Terms](), dict[int, bool]()
    for node in reversed(order):
        if not hasattr(node, "operator"):
            terms[id(node)], dotted[id(node)] = node.to_terms(), False
            continue
        symbol, operands = node.operator.symbol, [terms.pop(id(side)) for side in node.args]
        dotted[id(node)] = symbol == "." or any(dotted[id(side)] for side in node.args)
        terms[id(node)] = node.operator.to_terms(*operands, context=context)
        yield symbol, operands, terms[id(node)], dotted[id(node)]


def factors_of(term: Any) -> list[tuple[str, str]]:
    """Return the text of each factor of a term, and its kind: "lookup", "python" or "literal"."""
    return [(factor.expr, factor.eval_method.value) for factor in term.factors]


def term_of(factors: Iterable[tuple[str, str]]) -> object:
    """Build a term from what `factors_of` would return for it."""
    from formulaic.parser import types

    return types.Term([types.Factor(text, eval_method=kind) for text, kind in factors])


def specification(terms: Terms, state: Mapping[str, object], levels: Mapping[str, object]) -> Any:
    """Return a `ModelSpec` for an intercept and the terms, in order, that has learned this much."""
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser import types

    kind = types.Factor.Kind.CATEGORICAL
    return ModelSpec(
        SimpleFormula([term_of([("1", "literal")]), *terms], _ordering="none"),
        output="numpy",
        na_action="ignore",
        transform_state=dict(state),
        encoder_state={text: (kind, {"categories": own}) for text, own in levels.items()},
    )


def learned_by(spec: Any) -> tuple[dict[str, object], dict[str, list[object]]]:
    """Return the state of a `ModelSpec`'s transforms, and the levels of its factors."""
    coded = ((text, own) for text, (_, own) in spec.encoder_state.items() if "categories" in own)
    return spec.transform_state, {text: list(own["categories"]) for text, own in coded}


def evaluate(code: str, names: Mapping[str, object], state: dict[str, object]) -> object:
    """Evaluate an expression as a formula would. Transforms keep what they learn in `state`."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    value = stateful_eval(code, TRANSFORMS | names, None, state, None)
    return getattr(value, "__wrapped__", value)
