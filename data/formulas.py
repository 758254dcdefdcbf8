"""From a formula and a table to checked matrices, through formulaic.

The formula is the user's own code. Column names and category labels are never evaluated.
"""

import ast
import keyword
import re
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.transforms import TRANSFORMS

from econzoo.data.labels import first_few, natural_order, tidy
from econzoo.data.tables import (
    describe_rows,
    get_column,
    holds_numbers,
    label_column,
    numeric_column,
)

_FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}
_QUOTED = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'""")
_COLLINEAR = 1e-9
_ALIAS = "__column"


@dataclass(frozen=True)
class Design:
    """A float matrix with one row per row of the table, and the labels of its columns."""

    matrix: np.ndarray
    terms: tuple[str, ...]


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


def _code_columns(code: str, table: pd.DataFrame) -> dict[str, bool]:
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
            if name in table.columns or name not in {*TRANSFORMS, *_FUNCTIONS}:
                columns[name] = columns.get(name, False) or node not in as_labels
    for call in calls:
        if getattr(call.func, "id", "") == "Q" and isinstance(call.args[0], ast.Constant):
            columns[str(call.args[0].value)] = holds_numbers(get_column(table, call.args[0].value))
    return columns


def _categories(table: pd.DataFrame, name: str) -> pd.Categorical:
    values = label_column(table, name)
    levels = sorted(set(values), key=natural_order)
    dtype = get_column(table, name).dtype
    if isinstance(dtype, pd.CategoricalDtype):
        present = set(levels)
        levels = [x for x in dict.fromkeys(map(tidy, dtype.categories)) if x in present]
    folded = pd.Index([str(level).casefold() for level in levels])
    if folded.has_duplicates:
        alike = [x for x, same in zip(levels, folded.duplicated(False), strict=True) if same]
        raise ValueError(f"Column {name!r} spells a category in several ways: {first_few(alike)}.")
    return pd.Categorical(values, categories=pd.Index(levels, dtype=object))


def _clean_columns(
    formula: Formula, table: pd.DataFrame, allow_missing: bool, numbers_only: bool
) -> pd.DataFrame:
    numeric: dict[str, bool] = {}
    for factor in (factor for term in formula for factor in term.factors):
        used: dict[str, bool] = {}
        if factor.eval_method.value == "lookup":
            column = get_column(table, factor.expr.removesuffix(_ALIAS))
            categorical = isinstance(column.dtype, pd.CategoricalDtype)
            # Dates, and text that hardly repeats ("12.5 kg"), are refused, not made dummies.
            unfit = column.dtype.kind in "mM" or column.nunique() > max(10, len(column) / 2)
            used = {
                factor.expr: numbers_only or (not categorical and (unfit or holds_numbers(column)))
            }
        elif factor.eval_method.value == "python":
            used = _code_columns(factor.expr, table)
        for name, computed in used.items():
            numeric[name] = numeric.get(name, False) or computed
    columns = {
        name: numeric_column(table, name.removesuffix(_ALIAS), allow_missing=allow_missing)
        if is_numeric
        else _categories(table, name.removesuffix(_ALIAS))
        for name, is_numeric in numeric.items()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


def _unless_quoted(alias: str, match: re.Match[str]) -> str:
    return match[1] or alias


def _respell_columns(text: str, table: pd.DataFrame) -> str:
    """Respell columns such as ``yield`` and ``farm.size``, which Python misreads."""
    for name in (name for name in table.columns if isinstance(name, str) and "." in name):
        if re.fullmatch(r"[^\W\d][\w.]*", name):
            pattern = rf"({_QUOTED.pattern})|(?<![\w.]){re.escape(name)}(?![\w.(])"
            text = re.sub(pattern, partial(_unless_quoted, f"`{name}`"), text)
    for word in set(keyword.kwlist) & set(table.columns):
        pattern = rf"`{word}`|({_QUOTED.pattern})|(?<![\w.]){word}\b"
        text = re.sub(pattern, partial(_unless_quoted, word + _ALIAS), text)
    return text


def _refuse_arithmetic(text: str, formula: Formula, is_response: bool) -> None:
    """Formulas read x**2 and x*x as x, and a - b as a: refuse what would vanish in silence."""
    tokens = [(token.kind.value, token.token) for token in tokenize(text)]
    words = ["", *(word for _, word in tokens), ""]
    is_factor = [False, *(kind in ("name", "python") for kind, _ in tokens), False]
    kept = {factor.expr for term in formula for factor in term.factors}
    for i, (kind, word) in enumerate(tokens, start=1):
        if kind == "operator":
            alone = is_factor[i - 1] or (i > 3 and words[i - 3] + words[i - 1] == "()")
            squared = word in ("*", ":") and is_factor[i - 1] and words[i - 1] == words[i + 1]
            lost = squared or (word in ("**", "^") and alone) or (is_response and i > 2)
        else:
            spelled = f"`{word}`" if kind == "name" else f"{{{word}}}"
            lost = (
                is_factor[i] and next(iter(Formula(f"0 + {spelled}"))).factors[0].expr not in kept
            )
        if lost:
            shown = text.removeprefix("0 + ").replace(_ALIAS, "")
            raise ValueError(
                f"In a formula, {shown!r} is not arithmetic, "
                "and would lose a term. Write arithmetic inside I(), as in I(log(q)**2) or "
                "I(log(cost) - log(price))."
            )


def _evaluate(
    text: str, table: pd.DataFrame, *, allow_missing: bool = False, numbers_only: bool = False
) -> Design:
    try:
        respelled = _respell_columns(tidy(text), table)
        formula = Formula(respelled)
        if not hasattr(formula, "differentiate") or hasattr(formula, "_structure"):
            raise ValueError(f"The terms {text!r} must be one sum, without '~' or '|'.")
        _refuse_arithmetic(respelled, formula, numbers_only)
        columns = _clean_columns(formula, table, allow_missing, numbers_only)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            frame = formula.get_model_matrix(columns, context=_FUNCTIONS, na_action="ignore")
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula part {text!r} cannot be read: {str(error).splitlines()[0]} "
            "Put a column name with spaces or signs in backticks, as in `net income`."
        ) from error
    matrix = np.array(frame, dtype=float, order="C").reshape(len(table), -1)
    terms = tuple(str(term).replace(_ALIAS, "") for term in frame.columns)
    gaps = columns.isna().any(axis=1).to_numpy()
    for term, values in zip(terms, matrix.T, strict=True):
        if (bad := ~np.isfinite(values) & ~gaps).any():
            cause = "the log of zero or of a negative number" if "log" in term else "undefined"
            raise ValueError(
                f"The term {term!r} is not finite in {describe_rows(table, bad)}: it is {cause}."
            )
    matrix[gaps] = np.nan
    return Design(matrix, terms)


def is_only_arithmetic(terms: str) -> bool:
    """Whether terms use only columns, operators and mathematical functions.

    A formula read back from a saved result is evaluated only if so: a file must not run code.
    """
    ufuncs = {f"np.{name}" for name in dir(np) if isinstance(getattr(np, name, None), np.ufunc)}
    allowed = {"I", "C", "log", "log2", "log10", "exp", *_FUNCTIONS, *ufuncs}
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


def read_design(terms: str, table: pd.DataFrame, *, check: bool = True) -> Design:
    """The regressors of a right-hand side, with an intercept unless it says ``0 +``.

    ``check=False`` leaves :func:`check_rank` to the caller, who may have more columns to add.
    """
    design = _evaluate(terms, table)
    if check:
        check_rank(design.matrix, design.terms)
    return design


def read_response(text: str, table: pd.DataFrame, *, allow_missing: bool = False) -> Design:
    """One numeric column for each part of a left-hand side; NaN in gaps, if those are allowed."""
    parts = [
        _evaluate(f"0 + {part}", table, allow_missing=allow_missing, numbers_only=True)
        for part in split_sum(text)
    ]
    terms = tuple(term for part in parts for term in part.terms)
    if len(set(terms)) != len(parts) or len(terms) != len(parts):
        raise ValueError(
            f"Each part of the left-hand side {text!r} must be a different numeric column. "
            "Write arithmetic inside I(), as in I(cost / output)."
        )
    return Design(np.hstack([part.matrix for part in parts]), terms)


def check_rank(matrix: np.ndarray, terms: Any) -> None:
    """Raise if a column is a linear combination of earlier ones, naming them all."""
    rows, size = matrix.shape
    if size == 0:
        return
    if rows < size:
        raise ValueError(f"There are {size} terms but only {rows} rows to estimate them from.")
    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1.0), mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR):
        if lengths[j] == 0:
            raise ValueError(f"The term {terms[j]!r} is zero in every row: remove it.")
        loadings = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = [terms[i] for i in np.flatnonzero(np.abs(loadings) > 1e-6)]
        raise ValueError(
            f"The term {terms[j]!r} is collinear with {first_few(others)}: remove one of them."
        )
