"""Works out a factor by walking its syntax tree, so that text from a file never reaches ``eval``.

It knows columns, numbers, operators, comparisons and NumPy's elementwise functions.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

# Formulaic's own exp10 is the tenth power.
FUNCTIONS = {
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "abs": np.abs,
    "ln": np.log,
    "exp10": lambda x: 10.0**x,
}
UFUNCS = {
    **{f"np.{name}": f for name, f in vars(np).items() if isinstance(f, np.ufunc)},
    **{name: f for name, f in (TRANSFORMS | FUNCTIONS).items() if isinstance(f, np.ufunc)},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class NotArithmetic(ValueError):
    """The factor needs more than this module knows."""


def interpret(code: str | ast.expr, columns: pd.DataFrame) -> pd.Series:
    """The values of a factor such as ``I(log(x) ** 2)``; ``C(...)`` gives categories."""
    node = ast.parse(code, mode="eval").body if isinstance(code, str) else code
    try:
        with np.errstate(all="ignore"):
            values = _value(node, columns)
    except (TypeError, KeyError, OverflowError) as error:
        raise NotArithmetic from error
    if not isinstance(values, pd.Series):
        raise NotArithmetic
    return values


def _value(node: ast.expr, columns: pd.DataFrame) -> Any:
    match node:
        case ast.Name(id=name):
            return columns[name]
        case ast.Constant(value=bool(flag)):
            return np.bool_(flag)
        case ast.Constant(value=int(number) | float(number)):
            return np.float64(number)  # Python's own 9**9**9 would take hours
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATORS[type(sign)](_value(operand, columns))
        case ast.BinOp(left=left, op=sign, right=right):
            return _OPERATORS[type(sign)](_value(left, columns), _value(right, columns))
        case ast.Compare(left=left, ops=[comparison], comparators=[right]):
            sides = (
                side.value if isinstance(side, ast.Constant) else _value(side, columns)
                for side in (left, right)
            )
            return _OPERATORS[type(comparison)](*sides)
        case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
            return _value(inner, columns)
        case ast.Call(func=ast.Name(id="C"), args=[inner], keywords=[]):
            return interpret(inner, columns).astype("category")
        case ast.Call(func=function, args=arguments, keywords=[]):
            ufunc = UFUNCS[ast.unparse(function)]
            if len(arguments) == ufunc.nin and ufunc.signature is None:
                return ufunc(*(_value(argument, columns) for argument in arguments))
    raise NotArithmetic
