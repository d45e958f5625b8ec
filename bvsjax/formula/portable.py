"""The expressions that a saved formula may hold: arithmetic, and a fixed list of transforms.

They are checked on saving and again on loading, so that a file cannot bring code of its own.
"""

import ast
from collections.abc import Container

from bvsjax.formula import r_habits
from bvsjax.formula.formulas import Factor, unalias

_NUMPY = """abs absolute arccos arcsin arcsinh arctan arctanh cbrt ceil clip cos cosh exp exp2
expm1 floor log log10 log1p log2 maximum minimum power reciprocal round sign sin sinh sqrt square
tan tanh where"""
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_NAMED_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_NAMED_CONTRASTS |= {f"contr.{name}" for name in _CONTRASTS}
_VALUES = {"np.pi", "np.e", *r_habits.CONSTANTS} | _NAMED_CONTRASTS
_SIZED = {"poly", "bs", "cr", "cs", "cc"}
_CALLS = {"C", "I", "abs", "center", "exp", "exp2", "log", "log10", "log2", "scale", "standardize"}
_CALLS |= r_habits.ROW_WISE | _SIZED | _NAMED_CONTRASTS | {f"np.{name}" for name in _NUMPY.split()}
_TAKING_TEXT = {"C", "factor", "np.where", "ifelse", "place_among", "date_part"}
_OPERATORS = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow
_CONNECTIVES = ast.BitAnd, ast.BitOr
_MOST_LENGTH, _MOST_POWER, _MOST_SIZE = 10_000, 64, 1000


def foreign_part(expression: str, columns: Container[str]) -> str | None:
    """Return the first part of an expression that is not allowed, if there is one."""
    try:
        # This is the very text that will be evaluated: formulaic would rewrite a backtick.
        if len(expression) > _MOST_LENGTH or "`" in (code := Factor(expression, True).code):
            raise ValueError(expression[:80])
        _check(ast.parse(code, mode="eval").body, columns)
    except ValueError as error:
        return unalias(str(error))
    except (SyntaxError, RecursionError, MemoryError):
        return expression[:80]
    return None


def _check(node: ast.expr, columns: Container[str], argument: bool = False) -> bool:
    """Return whether a node reads a column. Text and lists are allowed only as arguments."""
    match node:
        case ast.Name(name) if unalias(name) in columns:
            return True
        case ast.Name() | ast.Attribute() if ast.unparse(node) in _VALUES:
            return False
        case ast.Constant(value) if isinstance(value, int | float) or argument:
            return False
        case ast.List(items) | ast.Tuple(items) if argument:
            return any([_check(item, columns, True) for item in items])  # noqa: C419
        case ast.UnaryOp(operand=operand):
            return _check(operand, columns)
        case ast.Compare(left, comparators=others):
            return any([_check(side, columns, True) for side in (left, *others)])  # noqa: C419
        case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS + _CONNECTIVES):
            reads = [_check(left, columns), _check(right, columns)]
            # Python's whole numbers have no limit, so a tower of them would never finish.
            simple = all(isinstance(getattr(s, "operand", s), ast.Constant) for s in (left, right))
            small = simple and _largest(right) <= _MOST_POWER
            if any(reads) or not isinstance(operator, ast.Pow) or small:
                return any(reads)
        case ast.Call(function, arguments, keywords) if (name := ast.unparse(function)) in _CALLS:
            given = [*arguments, *(keyword.value for keyword in keywords)]
            sizes = [k.value for k in keywords if k.arg in ("df", "degree")] + arguments[1:2]
            bounded = all(isinstance(s, ast.Constant) and _largest(s) <= _MOST_SIZE for s in sizes)
            if all(k.arg and k.arg[0] != "_" for k in keywords) and (bounded or name not in _SIZED):
                passive = name in _NAMED_CONTRASTS | _SIZED | _TAKING_TEXT
                return any([_check(part, columns, passive) for part in given])  # noqa: C419
    raise ValueError(ast.unparse(node))


def _largest(node: ast.expr) -> float:
    values = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
    return max((value for value in values if isinstance(value, int | float)), default=0)
