"""Encode a formula's terms as columns."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvsjax.data.formulas import Factor, Term, alias, first_line, unalias
from bvsjax.errors import InputError
from bvsjax.model.sufficient import Floats, check_size


@dataclasses.dataclass(frozen=True)
class Encoding:
    """How some terms become columns. It is plain data, so that it can be saved.

    A term that is just a column is encoded here, as formulaic takes a millisecond over each.
    """

    terms: list[Term]
    columns: list[str]
    widths: list[int]
    state: dict[str, Any]  # what formulaic's transforms learned from the data
    categories: dict[str, list[Any]]  # and the levels that it found

    @classmethod
    def learn(cls, terms: list[Term], table: pd.DataFrame) -> tuple["Encoding", Floats]:
        """Encode a typed table that has no missing values."""
        draft, levels = cls(terms, [], [], {}, {}), _levels(table)
        bounds = (
            np.prod([len(levels.get(f.text, "a")) for f in term], dtype=float) for term in terms
        )
        check_size(len(table), int(min(sum(bounds), 1e30)))
        matrix, names = draft._delegate(table), []
        for term in terms:
            if term in draft._delegated:
                places = matrix.model_spec.term_indices[draft._delegated[term]]
                names.append(
                    [draft._shown(term, matrix.model_spec.column_names[p]) for p in places]
                )
            elif (name := term[0].text) in levels:
                names.append([f"{name}[T.{level}]" for level in levels[name][1:]])
            else:
                names.append([name])
        learned = dataclasses.replace(
            draft, columns=[name for part in names for name in part], widths=list(map(len, names))
        )
        if matrix is not None:
            learned.state.update(matrix.model_spec.transform_state)
            for text, (_, state) in matrix.model_spec.encoder_state.items():
                if "categories" in state:
                    learned.categories[text] = list(state["categories"])
        return learned, learned._assemble(table, matrix)

    def apply(self, table: pd.DataFrame) -> Floats:
        """Encode more rows in the same way."""
        return self._assemble(table, self._delegate(table))

    @functools.cached_property
    def _delegated(self) -> dict[Term, Any]:
        """In formulaic's form: expressions, interactions, and terms that decide their coding."""
        tangled = {f for term in self.terms for f in term if len(term) > 1 or f.is_code}
        if not tangled:
            return {}
        from formulaic.parser import types

        def convert(factor: Factor) -> Any:
            return types.Factor(factor.code, eval_method="python" if factor.is_code else "lookup")

        return {t: types.Term([*map(convert, t)]) for t in self.terms if tangled.intersection(t)}

    def _delegate(self, table: pd.DataFrame) -> Any:
        if not self._delegated:
            return None
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.errors import DataMismatchWarning, FormulaicError
        from formulaic.parser import types

        intercept = types.Term([types.Factor("1", eval_method="literal")])
        kind = types.Factor.Kind.CATEGORICAL
        spec = ModelSpec(
            SimpleFormula([intercept, *self._delegated.values()], _ordering="none"),
            output="numpy",
            na_action="ignore",
            transform_state=dict(self.state),
            encoder_state={text: (kind, {"categories": c}) for text, c in self.categories.items()},
        )
        factors = {factor for term in self._delegated for factor in term}
        columns = {alias(n): table[n].array for f in factors for n in f.reads(table.columns)}
        bare = {name for factor in factors for name in factor.names if name in table.columns}
        columns |= {name: table[name].array for name in bare}
        table = pd.DataFrame(columns, pd.RangeIndex(len(table)))
        try:
            # A transform outside its domain gives NaN, which the caller reports by row.
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(table, context={})
        except DataMismatchWarning as error:
            levels = str(error).replace("np.float64", "").partition("{")[2].partition("}")[0]
            raise InputError(
                f"A factor in C() has levels that the fit never saw: {levels}."
            ) from None
        except (FormulaicError, ValueError, TypeError) as error:
            cause = unalias(first_line(error))
            raise InputError(f"The formula cannot be evaluated: {cause}") from None

    def _assemble(self, table: pd.DataFrame, delegated: Any) -> Floats:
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
            name = name.replace(factor.code, factor.text)
        # Numeric columns are held as floats, but the level 2 of C(dose) should not read as 2.0.
        return re.sub(r"(C\([^\[]*\[(?:T\.)?-?\d+)\.0\]", r"\1]", name)


def _levels(table: pd.DataFrame) -> Mapping[str, Any]:
    kinds = table.dtypes.items()
    return {name: t.categories for name, t in kinds if isinstance(t, pd.CategoricalDtype)}
