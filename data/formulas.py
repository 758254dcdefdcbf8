"""From a formula and a table to checked matrices, through formulaic.

The formula is the user's own code. Column names and category labels are never evaluated.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from econzoo.data.formula_text import (
    ALIAS,
    FUNCTIONS,
    code_columns,
    is_only_arithmetic,
    refuse_arithmetic,
    respell_columns,
    split_formula,
    split_sum,
    split_top_level,
    warn_of_ratios,
)
from econzoo.data.labels import first_few, loose_key, natural_order, tidy
from econzoo.data.tables import (
    describe_rows,
    get_column,
    holds_numbers,
    label_column,
    numeric_column,
)

__all__ = [
    "Design",
    "check_rank",
    "read_design",
    "read_response",
    "split_formula",
    "split_sum",
    "split_top_level",
    "term_values",
]

_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Design:
    """A float matrix with one row per row of the table, and the labels of its columns."""

    matrix: np.ndarray
    terms: tuple[str, ...]


def _categories(table: pd.DataFrame, name: str) -> pd.Categorical:
    values = label_column(table, name)
    levels = sorted(set(values), key=natural_order)
    dtype = get_column(table, name).dtype
    if isinstance(dtype, pd.CategoricalDtype):
        present = set(levels)
        levels = [x for x in dict.fromkeys(map(tidy, dtype.categories)) if x in present]
    folded = pd.Index([loose_key(level) for level in levels])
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
            column = get_column(table, factor.expr.removesuffix(ALIAS))
            categorical = isinstance(column.dtype, pd.CategoricalDtype)
            # Dates, and text that hardly repeats ("12.5 kg"), are refused, not made dummies.
            unfit = column.dtype.kind in "mM" or column.nunique() > max(10, len(column) / 2)
            used = {
                factor.expr: numbers_only or (not categorical and (unfit or holds_numbers(column)))
            }
        elif factor.eval_method.value == "python":
            used = code_columns(factor.expr, table)
        for name, computed in used.items():
            numeric[name] = numeric.get(name, False) or computed
    columns = {
        name: numeric_column(table, name.removesuffix(ALIAS), allow_missing=allow_missing)
        if is_numeric
        else _categories(table, name.removesuffix(ALIAS))
        for name, is_numeric in numeric.items()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


def _evaluate(
    text: str, table: pd.DataFrame, *, allow_missing: bool = False, numbers_only: bool = False
) -> Design:
    try:
        respelled = respell_columns(tidy(text), table)
        formula = Formula(respelled)
        if not hasattr(formula, "differentiate") or hasattr(formula, "_structure"):
            raise ValueError(f"The terms {text!r} must be one sum, without '~' or '|'.")
        refuse_arithmetic(respelled, formula, numbers_only)
        columns = _clean_columns(formula, table, allow_missing, numbers_only)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            frame = formula.get_model_matrix(columns, context=FUNCTIONS, na_action="ignore")
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula part {text!r} cannot be read: {str(error).splitlines()[0]} "
            "Put a column name with spaces or signs in backticks, as in `net income`."
        ) from error
    warn_of_ratios(respelled, frame.columns)
    matrix = np.array(frame, dtype=float, order="C").reshape(len(table), -1)
    terms = tuple(str(term).replace(ALIAS, "") for term in frame.columns)
    gaps = columns.isna().any(axis=1).to_numpy()
    for term, values in zip(terms, matrix.T, strict=True):
        if (bad := ~np.isfinite(values) & ~gaps).any():
            cause = "the log of zero or of a negative number" if "log" in term else "undefined"
            raise ValueError(
                f"The term {term!r} is not finite in {describe_rows(table, bad)}: it is {cause}."
            )
    matrix[gaps] = np.nan
    return Design(matrix, terms)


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


def term_values(terms: Sequence[str], formula: str | None, table: pd.DataFrame) -> np.ndarray:
    """A fitted model's terms in a new table: its columns of those names, or else the formula's.

    ``formula`` is the right-hand side, as a sampling result stored it, or None if it did not.
    """
    absent = [term for term in terms if term != "Intercept" and term not in table.columns]
    if not absent:
        values = np.ones((len(table), len(terms)))
        for k, term in enumerate(terms):
            if term != "Intercept":
                values[:, k] = numeric_column(table, term)
        return values
    if formula is not None and is_only_arithmetic(formula):
        design = read_design(formula, table, check=False)
        if set(design.terms) | {"Intercept"} == {*terms, "Intercept"}:
            return design.matrix[:, [design.terms.index(term) for term in terms]]
    raise ValueError(
        "The formula's terms depend on the sample, through its categories or a transform such as "
        "center(), or are more than arithmetic, so they are not worked out for this table. "
        f"Give it columns named {first_few(absent)}, holding those terms' values."
    )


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
