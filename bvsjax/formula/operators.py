"""Notice where a formula's operator does nothing, or not what it would do in arithmetic."""

from collections.abc import Callable, Iterator, Sequence

from bvsjax.errors import InputError, suggestion
from bvsjax.formula.internals import Terms, factors_of, operations

_PRODUCTS = ("*", ":", "/", "in")


class Audit:
    """Checks each operator of a formula, in which `.` stands for the `available` columns."""

    def __init__(
        self, available: Sequence[str], columns: Sequence[str], is_number: Callable[[str], bool]
    ) -> None:
        self._available, self._columns, self._is_number = available, columns, is_number
        self._reserved = set(columns).difference(available)

    def notes(self, formula: str) -> list[str]:
        """Return warnings about the formula, and raise an error for what nobody could mean."""
        found = list[str]()
        for symbol, sides, result, dotted in operations(formula, self._available):
            if symbol == "-":
                found += self._of_removal(sides[0] if len(sides) > 1 else [], sides[-1])
            elif symbol in ("^", "**") and len(result) == len(sides[0]):
                found.append(_of_power(symbol, *sides))
            elif symbol in _PRODUCTS and not dotted:
                found += self._of_product(symbol, *sides)
        return list(dict.fromkeys(found))

    def _of_removal(self, present: Terms, removed: Terms) -> Iterator[str]:
        absent = [term for term in removed if term not in present]
        for term in absent:
            names = [text for text, _ in factors_of(term)]
            some_went = len(absent) < len(removed) and len(names) > 1
            if names == ["1"] or some_went or self._reserved.issuperset(names):
                continue
            name, kind = factors_of(term)[0]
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

    def _of_product(self, symbol: str, left: Terms, right: Terms) -> Iterator[str]:
        first, second = _written(left), _written(right)
        typed = f"{first}{symbol.replace('in', ' %in% ')}{second}"
        if symbol == "/" and first == "1":
            raise InputError(f"In a formula, {typed} is not a reciprocal. Write I({typed}).")
        ours, theirs = (dict(f for t in side for f in factors_of(t)) for side in (left, right))
        if "1" in (first, second):
            yield f"In the formula, the 1 in {typed} does nothing. Arithmetic goes inside I(...)."
        elif shared := sorted(ours.keys() & theirs.keys() - {"1"}):
            yield (
                f"In the formula, {typed} does not multiply {shared[0]} by itself, as a term's "
                f"interaction with itself is just the term. Its square is I({shared[0]}**2)."
            )
        elif symbol == "/" and all(self._is_quantity(*f) for f in (theirs | ours).items()):
            yield (
                f"In the formula, {typed} is not a ratio: it gives {first} and its interaction "
                f"with {second}. Write I({typed}) for the ratio."
            )

    def _is_quantity(self, text: str, kind: str) -> bool:
        return self._is_number(text) if kind == "lookup" else not text.startswith(("C(", "factor("))


def _of_power(symbol: str, base: Terms, power: Terms) -> str:
    first, second = _written(base), _written(power)
    return (
        f"In the formula, {first}{symbol}{second} is read as {first} alone, as {symbol} there "
        f"makes interactions. Write I({first}**{second}) for a power."
    )


def _written(terms: Terms) -> str:
    text = " + ".join(map(str, list(terms)[:8])) + " + ..." * (len(terms) > 8)
    return text if len(terms) == 1 else f"({text})"
