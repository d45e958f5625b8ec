"""Encode a formula's terms as columns."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, UnseenLevel, filtered
from bvsjax.formula import freezing, internals, r_habits
from bvsjax.formula.formulas import Factor, Term, first_line, name_of, unalias
from bvsjax.formula.freezing import Kinds
from bvsjax.model.sufficient import check_size
from bvsjax.numerics.arrays import Floats, Frozen


class Encoding(Frozen):
    """How some terms become columns. It is plain data, so that it can be saved.

    A term that is just a column is encoded here, as formulaic takes a millisecond over each.
    """

    terms: list[Term]
    columns: list[str]
    widths: list[int]
    state: dict[str, object]  # what formulaic's transforms learned from the data
    categories: dict[str, list[object]]  # and the levels that it found
    # These map an expression's text to what is evaluated in its place and, if its rows depend on
    # each other, to a fingerprint of the only rows that it can be applied to.
    rewritten: dict[str, str] = dataclasses.field(default_factory=dict)
    tied: dict[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def learn(
        cls, terms: list[Term], table: pd.DataFrame, kinds: Kinds | None = None
    ) -> tuple["Encoding", Floats]:
        """Encode a typed table that has no missing values."""
        draft, levels = cls(terms, [], [], {}, {}), _levels(table)
        bounds = (np.prod([len(levels.get(f.text, "a")) for f in t], dtype=float) for t in terms)
        check_size(len(table), int(min(sum(bounds), 1e30)))
        draft._settle(table, kinds or Kinds((), {}))
        matrix, names = draft._delegate(table), []
        for term in terms:
            if term in draft._delegated:
                places = matrix.model_spec.term_indices[draft._delegated[term]]
                theirs = matrix.model_spec.column_names
                names.append([draft._shown(term, theirs[place]) for place in places])
            elif (name := term[0].text) in levels:
                names.append([f"{name}[T.{level}]" for level in levels[name][1:]])
            else:
                names.append([name])
        columns, widths = [name for part in names for name in part], list(map(len, names))
        learned = draft._replace(columns=columns, widths=widths)
        if matrix is not None:
            state, categories = internals.learned_by(matrix.model_spec)
            learned.state.update(state)
            learned.categories.update(categories)
        return learned, learned._assemble(table, matrix)

    def apply(self, table: pd.DataFrame) -> Floats:
        """Encode more rows in the same way."""
        for text, fingerprint in self.tied.items():
            if freezing.fingerprint(Factor(text, True), table) != fingerprint:
                raise InputError(
                    f"A row's value of {text} depends on the other rows, so it is unknown for new "
                    "ones. Compute that column before the fit, or use center(), scale(), poly() or "
                    "bs(), which keep what they learn."
                )
        return self._assemble(table, self._delegate(table))

    def references(self, levels: Mapping[str, list[object]]) -> dict[str, str]:
        """Return the reference level of each factor that is coded against one."""
        found, names = {}, "\n".join(self.columns)
        for factor in dict.fromkeys(factor for term in self.terms for factor in term):
            known = self.categories.get(self.evaluated(factor).code) if factor.is_code else None
            known = known or ([] if factor.is_code else levels.get(factor.text, []))
            if known and f"{factor.text}[T." in names:
                labels = (str(x).removesuffix(".0") if factor.is_code else str(x) for x in known)
                absent = (x for x in labels if f"{factor.text}[T.{x}]" not in names)
                found[factor.text] = next(absent, str(known[0]))
        return found

    def evaluated(self, factor: Factor) -> Factor:
        """Return the factor that is evaluated in place of one that the user wrote."""
        code = self.rewritten.get(factor.text) if factor.is_code else None
        return factor if code is None else Factor(code, True)

    def _settle(self, table: pd.DataFrame, kinds: Kinds) -> None:
        factors = dict.fromkeys(f for term in self.terms for f in term if f.is_code)
        taken = {factor.code for factor in factors}
        for factor in factors:
            settled, tied = freezing.settle(factor, table, kinds)
            if tied:
                self.tied[factor.text] = freezing.fingerprint(factor, table)
            if settled != factor:
                code = settled.text
                while code in taken:  # or formulaic would take two terms for one
                    code = f"I({code})"
                taken.add(code)
                self.rewritten[factor.text] = code

    @functools.cached_property
    def _delegated(self) -> dict[Term, object]:
        """Map expressions, interactions and the terms that decide their coding to formulaic's."""
        tangled = {f for term in self.terms for f in term if len(term) > 1 or f.is_code}
        coded = {f: (self.evaluated(f).code, "python" if f.is_code else "lookup") for f in tangled}
        terms = (term for term in self.terms if tangled.intersection(term))
        return {term: internals.term_of(coded[f] for f in term) for term in terms}

    def _delegate(self, table: pd.DataFrame) -> Any:
        if not self._delegated:
            return None
        from formulaic.errors import DataMismatchWarning, FormulaicError

        spec = internals.specification(self._delegated.values(), self.state, self.categories)
        factors = {self.evaluated(factor) for term in self._delegated for factor in term}
        table = freezing.columns_for(factors, table)
        try:
            # A transform outside its domain gives NaN, which the caller reports by row.
            with filtered("error", DataMismatchWarning), np.errstate(all="ignore"):
                return spec.get_model_matrix(table, context=r_habits.functions())
        except DataMismatchWarning as error:
            levels = str(error).replace("np.float64", "").partition("{")[2].partition("}")[0]
            message = f"A factor in C() has levels that the fit never saw: {levels}."
            raise UnseenLevel(message) from None
        except (FormulaicError, ValueError, TypeError) as error:
            advice = r_habits.pointer(" ".join(name_of(term) for term in self._delegated))
            cause = f"{unalias(first_line(error))}{advice and '.'}{advice}"
            raise InputError(f"The formula cannot be evaluated: {cause}") from None

    def _assemble(self, table: pd.DataFrame, delegated: np.ndarray | None) -> Floats:
        levels = _levels(table)
        if delegated is None and not levels:
            return table[self.columns].to_numpy(float)
        matrix, starts = np.zeros((len(table), len(self.columns))), np.cumsum([0, *self.widths])
        theirs, numeric = list[int](), {}
        for term, start, width in zip(self.terms, starts, self.widths, strict=False):
            if term in self._delegated:
                theirs += range(start, start + width)
            elif (name := term[0].text) in levels:
                codes = table[name].array.codes.astype(np.intp)
                matrix[np.flatnonzero(codes), start + codes[codes > 0] - 1] = 1
            else:
                numeric[name] = start
        matrix[:, list(numeric.values())] = table[list(numeric)].to_numpy(float)
        if theirs:
            matrix[:, theirs] = np.asarray(delegated, float)[:, 1:]
        return matrix

    def _shown(self, term: Term, name: str) -> str:
        for factor in term:
            name = name.replace(self.evaluated(factor).code, factor.text)
        # Numeric columns are held as floats, but the level 2 of C(dose) should not read as 2.0.
        return re.sub(r"((?:C|factor)\([^\[]*\[(?:T\.)?-?\d+)\.0\]", r"\1]", name)


def _levels(table: pd.DataFrame) -> Mapping[str, pd.Index]:
    kinds = table.dtypes.items()
    return {name: t.categories for name, t in kinds if isinstance(t, pd.CategoricalDtype)}
