"""Accept what R's users type in a formula where that is possible, and else point to ours."""

import ast
import functools
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from bvsjax.errors import InputWarning
from bvsjax.numerics.arrays import Indices
from bvsjax.reading import dates

CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}
_NUMPY = {"ceiling": "ceil", "ifelse": "where", "pmin": "minimum", "pmax": "maximum"}
_NUMPY |= {name: name for name in ("sqrt", "log1p", "expm1", "floor", "sign", "sin", "cos", "tan")}
# These give each row a value of its own. The last three are for rewritten comparisons and dates.
ROW_WISE = {*_NUMPY, "exp10", "factor", "place_among", "date_part", "date_label"}
# A cubic soon runs wild beyond this share of its range.
_SAFE_REACH = 0.1

_QUOTED = r"""(`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_POINTERS = {
    r"\|": "For fixed effects, give the factor as adjust=. Random effects need bvsjax.numpyro.",
    r"\b(ns|s|te|rcs|pspline)\(": "For a spline, write cr(x, df=4) or bs(x, df=4).",
    r"\brelevel\(": "To choose a reference level, write C(group, Treatment('level')).",
    r"\b(ordered|as\.ordered)\(": "For polynomial contrasts, write C(group, Poly).",
    r"\binteraction\(": "For an interaction, write a:b.",
    r"\bcut\(": "For bands, write C(np.digitize(x, [10, 20])).",
    r"\bas\.(numeric|integer|double)\(": "Numbers, Booleans and dates are numeric as they are.",
    r"\bSurv\(": "Make the time the response, and give the censored rows as censored=.",
    r"\bstrata\(": "Give the strata as strata=, with family='cox'.",
    r"\bweights\(": "Give the weights as weights=.",
    r"\w\$\w": "Name the column alone, and give its table as data=.",
    r"%in%\s*c\(": "To test for some levels, write I(group.isin(['a', 'b'])).",
    r"!(?!=)|~.*[+*:]\s*~": "To negate, write I(~flag).",
    r"&&|\b(and|or|not)\b": "Join conditions as in I((x > 1) & (z > 2)), with |, & and ~.",
    r"\b(max|min)\([^()]*,": "For the larger or smaller in each row, write pmax or pmin.",
    r"[-+*/^]\s*\(?-?[\d.]+(?![\w.])|(?<![\w.])[\d.]+\s*[*/]": "Arithmetic goes inside I(...).",
}


def pointer(text: str) -> str:
    """Return advice on a formula that failed, with a space before it, or else nothing."""
    bare = re.sub(_QUOTED, "q", text)
    return next((f" {advice}" for sign, advice in _POINTERS.items() if re.search(sign, bare)), "")


def respell(text: str, code: str) -> str:
    """Rewrite R's `^` and `as.factor` in an expression. `code` is the same without backticks."""
    try:
        nodes = ast.walk(ast.parse(code.replace("as.factor(", "factor("), mode="eval"))
    except SyntaxError:
        return text
    carets = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
    is_xor = all(_is_condition(side) for node in carets for side in (node.left, node.right))
    parts = re.split(_QUOTED, text)
    unquoted = (re.sub(r"\bas\.factor\(", "factor(", part) for part in parts[::2])
    parts[::2] = [part if is_xor else part.replace("^", "**") for part in unquoted]
    return "".join(parts)


@functools.cache
def functions() -> dict[str, object]:
    """Return the functions that a formula has besides formulaic's, or in their place."""
    from formulaic.transforms import C, basis_spline, stateful_transform

    @stateful_transform
    def bs(x: pd.Series, *arguments: object, _state: Any = None, **options: object) -> object:
        if "extrapolation" not in options and len(arguments) < 7:
            options["extrapolation"] = "extend"
            _warn_far_outside(np.asarray(x), _state)
        return basis_spline(x, *arguments, _state=_state, **options)

    def log(x: pd.Series, base: float | None = None) -> np.ndarray:
        return np.log(x) if base is None else np.log(x) / np.log(base)

    def place_among(column: pd.Series, levels: list[object]) -> Indices:
        return pd.Index(levels).get_indexer(np.asarray(column, object))

    own = {"bs": bs, "log": log, "factor": C, "exp10": lambda x: 10.0**x, "c": lambda *x: list(x)}
    own |= {"mean": np.mean, "median": np.median, "sd": functools.partial(np.std, ddof=1)}
    own |= {"quantile": np.quantile, "place_among": place_among}
    own |= {"date_part": dates.date_part, "date_label": dates.date_label}
    return own | CONSTANTS | {name: getattr(np, theirs) for name, theirs in _NUMPY.items()}


def _is_condition(node: ast.expr) -> bool:
    """Return whether a node could be a side of Python's exclusive or."""
    match node:
        case ast.UnaryOp(ast.Invert(), operand):
            return _is_condition(operand)
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
            return _is_condition(left) and _is_condition(right)
    test = isinstance(node, ast.Call) and re.search(r"\.(is|between|logical)", ast.unparse(node))
    return isinstance(node, ast.Compare) or bool(test)


def _warn_far_outside(x: np.ndarray, state: dict[str, float]) -> None:
    low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
    reach = _SAFE_REACH * (high - low)
    if np.any(far := (x < low - reach) | (x > high + reach)):
        message = (
            f"bs() was fitted from {low:g} to {high:g}, and is extended to {x[far][0]:g} as a "
            "polynomial, which is unreliable. cr() goes on in a straight line."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
