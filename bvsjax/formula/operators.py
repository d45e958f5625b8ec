"""Notice where a formula's operator does nothing, or not what it would do in arithmetic."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from bvsjax.errors import InputError, suggestion

_PRODUCTS = ("*", ":", "/", "in")


class Audit:
    """Works through formulaic's tree. `.` stands for the `available` ones of the `columns`."""

    def __init__(
        self, available: Sequence[str], columns: Sequence[str], is_number: Callable[[str], bool]
    ) -> None:
        self._context = {"__formulaic_variables_available__": list(available)}
        self._columns, self._is_number = columns, is_number
        self._reserved = set(columns).difference(available)

    def notes(self, formula: str) -> list[str]:
        """Warnings. What nobody could have meant is an error."""
        from formulaic.parser import DefaultFormulaParser

        parser = DefaultFormulaParser()
        tokens = parser.get_tokens_from_formula(formula, context=self._context)
        tree = parser.get_ast_from_tokens(tokens, context=self._context)
        order, found = [tree.args[-1]], list[str]()
        for node in order:  # a long sum is too deep for recursion
            order += getattr(node, "args", ())
        terms: dict[int, Any] = {}
        dotted: dict[int, bool] = {}
        for node in reversed(order):
            if not hasattr(node, "operator"):
                terms[id(node)], dotted[id(node)] = node.to_terms(), False
                continue
            symbol, sides = node.operator.symbol, [terms.pop(id(side)) for side in node.args]
            dotted[id(node)] = symbol == "." or any(dotted[id(side)] for side in node.args)
            terms[id(node)] = result = node.operator.to_terms(*sides, context=self._context)
            if symbol == "-":
                found += self._of_removal(sides[0] if len(sides) > 1 else [], sides[-1])
            elif symbol in ("^", "**") and len(result) == len(sides[0]):
                found.append(_of_power(symbol, *sides))
            elif symbol in _PRODUCTS and not dotted[id(node)]:
                found += self._of_product(symbol, *sides)
        return list(dict.fromkeys(found))

    def _of_removal(self, present: Any, removed: Any) -> Iterator[str]:
        absent = [term for term in removed if term not in present]
        for term in absent:
            names = [factor.expr for factor in term.factors]
            some_went = len(absent) < len(removed) and len(names) > 1
            if names == ["1"] or some_went or self._reserved.issuperset(names):
                continue
            kind, name = term.factors[0].eval_method.value, names[0]
            advice = f"A difference is written I(a - {term})."
            if len(names) > 1:
                advice = "Only a term that comes before it can be taken out."
            elif kind == "literal" and name[0] in "'\"":
                advice = f"Write a column's name without quotes: - `{name[1:-1]}`."
            elif kind == "python" and name.startswith("c("):
                advice = f"To take out several, write - {name[2:-1].replace(', ', ' - ')}."
            elif kind == "lookup" and name not in self._columns:
                advice = f"There is no such column. {suggestion(name, self._columns)}".strip()
            yield f"In the formula, '- {term}' takes out nothing, as it is not a term. {advice}"

    def _of_product(self, symbol: str, left: Any, right: Any) -> Iterator[str]:
        first, second = _written(left), _written(right)
        typed = f"{first}{symbol.replace('in', ' %in% ')}{second}"
        if symbol == "/" and first == "1":
            raise InputError(f"In a formula, {typed} is not a reciprocal. Write I({typed}).")
        ours, theirs = ({f for term in side for f in term.factors} for side in (left, right))
        if "1" in (first, second):
            yield f"In the formula, the 1 in {typed} does nothing. Arithmetic goes inside I(...)."
        elif shared := sorted(f.expr for f in ours & theirs if f.expr != "1"):
            yield (
                f"In the formula, {typed} does not multiply {shared[0]} by itself, as a term's "
                f"interaction with itself is just the term. Its square is I({shared[0]}**2)."
            )
        elif symbol == "/" and all(map(self._is_quantity, ours | theirs)):
            yield (
                f"In the formula, {typed} is not a ratio: it gives {first} and its interaction "
                f"with {second}. Write I({typed}) for the ratio."
            )

    def _is_quantity(self, factor: Any) -> bool:
        if factor.eval_method.value == "lookup":
            return self._is_number(factor.expr)
        return not factor.expr.startswith(("C(", "factor("))


def _of_power(symbol: str, base: Any, power: Any) -> str:
    first, second = _written(base), _written(power)
    return (
        f"In the formula, {first}{symbol}{second} is read as {first} alone, as {symbol} there "
        f"makes interactions. Write I({first}**{second}) for a power."
    )


def _written(terms: Any) -> str:
    text = " + ".join(map(str, list(terms)[:8])) + " + ..." * (len(terms) > 8)
    return text if len(terms) == 1 else f"({text})"
