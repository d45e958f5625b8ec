"""Rewrite a formula's expression so that each row's value depends on that row alone.

A statistic such as `x.mean()` becomes its value at the fit. Every column is a float or a factor
when it is evaluated, so what is asked of a date, a flag or an order is put in those terms.
"""

import ast
import contextlib
import hashlib
from collections.abc import Collection, Container, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvsjax.errors import InputError, filtered, unknown
from bvsjax.formula import internals, portable, r_habits
from bvsjax.formula.formulas import Factor, alias, unalias
from bvsjax.reading import dates

_ORDERINGS = ast.Lt, ast.LtE, ast.Gt, ast.GtE
_SINGLE_ROWS = 6


class Kinds(NamedTuple):
    """What was lost of some columns when they were turned into floats and factors."""

    dates: Container[str]
    orders: Mapping[str, list[object]]  # every level of each ordered factor


def settle(factor: Factor, table: pd.DataFrame, kinds: Kinds) -> tuple[Factor, bool]:
    """Return the factor to evaluate, and whether its rows still depend on each other."""
    before = ast.unparse(tree := ast.parse(factor.code, mode="eval"))
    code = ast.unparse(_Retyping(table, kinds).visit(tree))
    tied = False
    if portable.foreign_part(code, table.columns):
        # If this fails, formulaic will say what is wrong.
        with filtered("ignore"), np.errstate(all="ignore"), contextlib.suppress(Exception):
            whole = _values(code, table, {})
            frozen = ast.unparse(_freeze(_parse(code), table))
            with contextlib.suppress(Exception):
                code = frozen if _alike(_values(frozen, table, {}), whole) else code
            tied = not _is_row_wise(code, table)
    return factor if code == before else Factor(code, True), tied


def columns_for(factors: Collection[Factor], table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that some factors read, under the names that their code has for them."""
    columns = {alias(n): table[n].array for f in factors for n in f.reads(table.columns)}
    bare = {name for factor in factors for name in factor.names if name in table.columns}
    columns |= {name: table[name].array for name in bare}
    return pd.DataFrame(columns, pd.RangeIndex(len(table)))


def fingerprint(factor: Factor, table: pd.DataFrame) -> str:
    """Return a hash of the values that a factor reads."""
    rows = pd.util.hash_pandas_object(table[factor.reads(table.columns)], index=False)
    return hashlib.sha256(rows.to_numpy().tobytes()).hexdigest()


class _Retyping(ast.NodeTransformer):
    def __init__(self, table: pd.DataFrame, kinds: Kinds) -> None:
        self._table, self._kinds = table, kinds

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = self._condition(node.operand)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = self._condition(node.left), self._condition(node.right)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        names = [_column(side) for side in sides]
        if any(name in self._kinds.dates for name in names):
            sides = list(map(_as_day, sides))
        orders = [self._kinds.orders[name] for name in names if name in self._kinds.orders]
        if orders and isinstance(node.ops[0], _ORDERINGS):
            if any(order != orders[0] for order in orders):
                raise InputError(f"The factors in {unalias(ast.unparse(node))} differ in levels.")
            sides = [_place(side, orders[0]) for side in sides]
        return ast.Compare(sides[0], node.ops, sides[1:])

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        match node:
            case ast.Attribute(ast.Attribute(date, "dt"), part) if self._is_date(date):
                if part not in dates.PARTS:
                    raise unknown("part of a date", part, dates.PARTS)
                return _parse(f"date_part({ast.unparse(date)}, {part!r})")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = ast.unparse(node.func)
        function = r_habits.functions().get(name)
        if name in ("log2", "log10", "exp", "exp2") or name.startswith("np."):
            function = getattr(np, name.removeprefix("np."), None)
        # NumPy would write its result over the extra one.
        if isinstance(function, np.ufunc) and len(node.args) > function.nin:
            raise InputError(f"{unalias(ast.unparse(node))} has too many arguments.")
        if name in ("C", "factor") and node.args and self._is_date(node.args[0]):
            node.args[0] = _parse(f"date_label({ast.unparse(node.args[0])})")
        return node

    def _is_date(self, node: ast.expr) -> bool:
        return _column(node) in self._kinds.dates

    def _condition(self, node: ast.expr) -> ast.expr:
        column = self._table.get(_column(node))
        if column is None or column.dtype != float or not column.isin((0, 1)).all():
            return node
        return _parse(f"{ast.unparse(node)} != 0")


def _place(side: ast.expr, levels: list[object]) -> ast.expr:
    try:
        level = ast.literal_eval(side)
    except ValueError:
        return _parse(f"place_among({ast.unparse(side)}, {levels!r})")
    if level not in levels:
        raise unknown("level", level, map(str, levels))
    return ast.Constant(levels.index(level))


def _freeze(node: ast.AST, table: pd.DataFrame) -> ast.AST:
    """Replace each largest part of an expression that sums up the rows by its value."""
    if not any(_column(part) in table.columns for part in ast.walk(node)):
        return node
    if isinstance(node, ast.Call | ast.Subscript | ast.Attribute | ast.BinOp):
        with contextlib.suppress(Exception):
            value = np.asarray(_evaluate(ast.unparse(node), table, {}))
            if value.dtype.kind in "biufU" and value.ndim <= 1 and value.shape != (len(table),):
                return _parse(repr(value.tolist()))
    for name, part in ast.iter_fields(node):
        if isinstance(part, list):
            setattr(node, name, [_freeze(item, table) for item in part])
        elif isinstance(part, ast.AST):
            setattr(node, name, _freeze(part, table))
    return node


def _is_row_wise(code: str, table: pd.DataFrame) -> bool:
    """Return whether some rows keep their values alone, and in other company and order."""
    state: dict[str, object] = {}
    whole, order = _values(code, table, state), np.random.default_rng(0).permutation(len(table))
    try:
        subsets = [*np.array_split(order, 2), *order[:_SINGLE_ROWS, None]]
        return all(_alike(_values(code, table.iloc[s], state), whole[s]) for s in subsets)
    except Exception:
        return False


def _evaluate(code: str, table: pd.DataFrame, state: dict[str, object]) -> object:
    columns = dict(columns_for([Factor(code, True)], table).items())
    return internals.evaluate(code, r_habits.functions() | columns, state)


def _values(code: str, table: pd.DataFrame, state: dict[str, object]) -> np.ndarray:
    value = _evaluate(code, table, state)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or first.dtype.kind != "f":
        return np.array_equal(first, second)
    return np.allclose(first, second, 1e-9, 1e-12 * np.abs(second).max(), equal_nan=True)


def _column(node: ast.AST) -> str:
    return unalias(node.id) if isinstance(node, ast.Name) else "\0"


def _as_day(node: ast.expr) -> ast.expr:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return _parse(repr(dates.day_of(node.value)))
    return node


def _parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body
