"""A formula as text: its parts, the columns that it uses, and what in it would be misread."""

import ast
import keyword
import re
import warnings
from collections.abc import Collection
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.parser.algos import tokenize
from formulaic.transforms import TRANSFORMS

from econzoo.data.tables import get_column, holds_numbers

FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}
ALIAS = "__column"  # added to a column's name where that is a keyword of Python's

_QUOTED = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'""")
_UFUNCS = {
    **{f"np.{name}": f for name, f in vars(np).items() if isinstance(f, np.ufunc)},
    **{name: f for name, f in (TRANSFORMS | FUNCTIONS).items() if isinstance(f, np.ufunc)},
}


def split_top_level(text: str, separator: str) -> list[str]:
    """Split at ``separator`` where it stands outside all brackets and quotes."""
    masked = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    parts, start, depth = [], 0, 0
    for position, character in enumerate(masked):
        if character == separator and depth == 0:
            parts.append(text[start:position].strip())
            start = position + 1
        depth += (character in "([{") - (character in ")]}")
    return [*parts, text[start:].strip()]


def split_formula(formula: str) -> tuple[str, str]:
    """The two sides of ``"y ~ x"``."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    sides = split_top_level(formula, "~")
    if len(sides) != 2 or not all(sides):
        raise ValueError(f"The formula must have the form 'response ~ terms', not {formula!r}.")
    return sides[0], sides[1]


def split_sum(text: str) -> list[str]:
    """The parts of ``"a + log(b + c)"``."""
    return split_top_level(text, "+")


def code_columns(code: str, table: pd.DataFrame) -> dict[str, bool]:
    """The columns in a Python factor, and whether each is computed with (not just a category)."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[name := f"_quoted_{len(quoted)}"] = match[1]
        return name

    nodes = list(ast.walk(ast.parse(_QUOTED.sub(alias, code).strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {call.func for call in calls}
    as_labels = {c.args[0] for c in calls if getattr(c.func, "id", "") == "C" and c.args}
    for node in nodes:
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
            if any(isinstance(getattr(operand, "value", 0), str) for operand in operands):
                as_labels.update(operands)
    columns: dict[str, bool] = {}
    for node in nodes:
        if isinstance(node, ast.Name) and node not in called:
            name = quoted.get(node.id, node.id)
            if name in table.columns or name not in {*TRANSFORMS, *FUNCTIONS}:
                columns[name] = columns.get(name, False) or node not in as_labels
    for call in calls:
        # NumPy takes a further argument for the array to overwrite, and not for a base.
        ufunc = _UFUNCS.get(name := ast.unparse(call.func))
        if ufunc is not None and len(call.args) > ufunc.nin:
            raise ValueError(
                f"In {code.replace(ALIAS, '')!r}, {name} is given {len(call.args)} arguments, but "
                f"takes {ufunc.nin}."
            )
        if getattr(call.func, "id", "") == "Q" and isinstance(call.args[0], ast.Constant):
            columns[str(call.args[0].value)] = holds_numbers(get_column(table, call.args[0].value))
    return columns


def _unless_quoted(alias: str, match: re.Match[str]) -> str:
    return match[1] or alias


def respell_columns(text: str, table: pd.DataFrame) -> str:
    """Respell columns such as ``yield`` and ``farm.size``, which Python misreads."""
    for name in (name for name in table.columns if isinstance(name, str) and "." in name):
        if re.fullmatch(r"[^\W\d][\w.]*", name):
            pattern = rf"({_QUOTED.pattern})|(?<![\w.]){re.escape(name)}(?![\w.(])"
            text = re.sub(pattern, partial(_unless_quoted, f"`{name}`"), text)
    for word in set(keyword.kwlist) & set(table.columns):
        pattern = rf"`{word}`|({_QUOTED.pattern})|(?<![\w.]){word}\b"
        text = re.sub(pattern, partial(_unless_quoted, word + ALIAS), text)
    return text


def _factor(kind: str, word: str) -> str | None:
    """A token as formulaic spells that factor; None for an operator, a bracket or a number."""
    if kind not in ("name", "python"):
        return None
    spelled = f"`{word}`" if kind == "name" else f"{{{word}}}"
    return next(iter(Formula(f"0 + {spelled}"))).factors[0].expr


def _shown(text: str) -> str:
    return text.removeprefix("0 + ").replace(ALIAS, "")


def refuse_arithmetic(text: str, formula: Formula, is_response: bool) -> None:
    """Formulas read x**2 and x*x as x, and a - b as a: refuse what would vanish in silence."""
    tokens = [(token.kind.value, token.token) for token in tokenize(text)]
    words = ["", *(word for _, word in tokens), ""]
    factors = [None, *(_factor(*token) for token in tokens), None]
    kept = {factor.expr for term in formula for factor in term.factors}
    for i, (kind, word) in enumerate(tokens, start=1):
        if kind == "operator":
            alone = factors[i - 1] or (i > 3 and words[i - 3] + words[i - 1] == "()")
            squared = word in ("*", ":") and factors[i - 1] and factors[i - 1] == factors[i + 1]
            lost = squared or (word in ("**", "^") and alone) or (is_response and i > 2)
        else:
            added_one = is_response and kind == "value" and i > 1
            lost = added_one or (factors[i] is not None and factors[i] not in kept)
        if lost:
            raise ValueError(
                f"In a formula, {_shown(text)!r} is not arithmetic, "
                "and would lose a term. Write arithmetic inside I(), as in I(log(q)**2) or "
                "I(log(cost) - log(price))."
            )


def warn_of_ratios(text: str, numeric_terms: Collection[str]) -> None:
    """Formulas read a / b as a + a:b, which is seldom meant unless a is a category."""
    tokens = [(token.kind.value, token.token) for token in tokenize(text)]
    for left, sign in pairwise(tokens):
        if sign == ("operator", "/") and _factor(*left) in numeric_terms:
            warnings.warn(
                f"In a formula, a / b means a + a:b, so {_shown(text)!r} has no ratio. For one, "
                "write I(a / b).",
                UserWarning,
                stacklevel=6,
            )


def is_only_arithmetic(terms: str) -> bool:
    """Whether terms use only columns, operators and mathematical functions.

    A formula read back from a saved result is evaluated only if so: a file must not run code.
    """
    allowed = {"I", "C", *_UFUNCS}
    plain = (ast.Expression, ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call)
    signs = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
    for token in tokenize(terms):
        if token.kind.value != "python":
            continue
        # Quotes inside backticks, or the reverse, could hide code from this reading.
        if any(set(match[0][1:-1]) & set("`'\"\\") for match in _QUOTED.finditer(token.token)):
            return False
        code = _QUOTED.sub(lambda match: match[0] if match[1] is None else "column", token.token)
        try:
            nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
        except SyntaxError:
            return False
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        if any(ast.unparse(function) not in allowed for function in called):
            return False
        if not all(isinstance(node, plain + signs) or node in called for node in nodes):
            return False
    return True
