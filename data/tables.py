"""Reading columns from a table as pandas really yields it, without changing it."""

import difflib
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from econzoo.data.labels import first_few, looks_garbled, tidy

# Ways to write a number that read_csv leaves as text, each with its cure.
_NUMBER_FORMS = (
    (r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", None),
    (r"[+-]?[0-9]{1,3}(,[0-9]{3})*(\.[0-9]+)?", 'thousands=","'),
    (r"[+-]?[0-9]*(,[0-9]+)?([eE][+-]?[0-9]+)?", 'decimal=","'),
    (r"[+-]?[0-9]{1,3}(\.[0-9]{3})*(,[0-9]+)?", 'decimal="," and thousands="."'),
    (r"[+-]?[0-9]{1,3}(\s[0-9]{3})*(\.[0-9]+)?", 'thousands=" "'),
    (r"[+-]?[0-9]{1,3}(\s[0-9]{3})*(,[0-9]+)?", 'decimal="," and thousands=" "'),
    (r"[+-]?[0-9]{1,3}('[0-9]{3})*(\.[0-9]+)?", 'thousands="\'"'),
)
_NUMBER_LIKE = re.compile(r"[(+\-\u2212$€£¥\s]*[.,]?\d[\d.,'\uff0e\s]*([eE][+-]?\d+)?[-%$€£¥)\s]*")


def read_table(data: Any) -> pd.DataFrame:
    """The table to read from: index levels also as columns, and wholly empty rows left out.

    Row labels are kept for error messages. The result shares memory with ``data``: only read it.
    """
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas DataFrame, not {type(data).__name__}.")
    if isinstance(data.columns, pd.MultiIndex):
        raise ValueError("The table has several rows of column names. Give each column one name.")
    table = pd.DataFrame(data).copy(deep=False)
    table.columns = pd.Index([tidy(name) for name in table.columns], dtype=object)
    blank = np.ones(len(table), dtype=bool)
    for position in range(table.shape[1]):
        blank[blank] = is_missing(table.iloc[:, position][blank])
    for level, name in enumerate(data.index.names):
        if name is not None:
            values = pd.Series(data.index.get_level_values(level))
            # A labelled row without values is a gap in the data, not an empty line.
            blank[blank] = is_missing(values[blank])
            if tidy(name) not in table.columns:
                table[tidy(name)] = values.array
    table = table[~blank]
    if table.empty:
        raise ValueError("The table has no rows with data.")
    _check_not_shifted(data)
    return table


def _check_not_shifted(data: pd.DataFrame) -> None:
    """If each row of a file ends in a separator, read_csv moves every column one to the left."""
    index = data.index
    if index.names != [None] or index.equals(pd.RangeIndex(len(index))):
        return
    if data.shape[1] and data.iloc[:, -1].isna().all():
        message = (
            f"The last column, {data.columns[-1]!r}, is empty and the index has no name, as when "
            "each row of a file ends in a separator: every column then holds the next one's "
            "values. If so, give read_csv index_col=False; otherwise drop the empty column."
        )
        if index.dtype.kind == "f" and (index.dropna() % 1 != 0).any():  # surely not labels
            raise ValueError(message)
        warnings.warn(message, UserWarning, stacklevel=5)


def is_missing(column: pd.Series) -> np.ndarray:
    """Which entries are missing, blank text included."""
    missing = column.isna().to_numpy(dtype=bool, copy=True)
    if column.dtype.kind not in "biufmM":
        missing |= np.array([isinstance(v, str) and not tidy(v) for v in column], dtype=bool)
    return missing


def describe_rows(table: pd.DataFrame | pd.Series, rows: np.ndarray) -> str:
    """The labels of the rows flagged in ``rows``, as in "rows 3, 7 and 12 more"."""
    labels = table.index[np.asarray(rows)]
    return f"row{'s' if len(labels) > 1 else ''} {first_few(labels)}"


def _hint_for_missing_column(table: pd.DataFrame, name: str) -> str:
    names = [str(column) for column in table.columns]
    if any(looks_garbled(column) for column in names):
        return "The names look garbled: give read_csv the file's encoding=."
    for separator in (";", "\t", "|", ","):
        if len(names) <= 2 and separator in names[0]:
            return f"The columns were not split: give read_csv sep={separator!r}."
    close = [column for column in names if column.casefold() == name.casefold()]
    if close := close or difflib.get_close_matches(name, names, n=1, cutoff=0.8):
        return f"Did you mean {close[0]!r}?"
    if len(names) == 1 or sum(column.startswith("Unnamed: ") for column in names) > len(names) / 3:
        return "If the file has a title above its header, give read_csv skiprows=."
    return ""


def get_column(table: pd.DataFrame, name: Any) -> pd.Series:
    """One column, or an error that says why it may be absent."""
    if not pd.api.types.is_hashable(name):
        raise TypeError(f"Expected the name of a column, not {type(name).__name__}.")
    name = tidy(name)
    if name not in table.columns:
        raise ValueError(
            f"The table has no column {name!r}. Its columns are {first_few(table.columns, 12)}. "
            f"{_hint_for_missing_column(table, str(name))}".strip()
        )
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The table has {column.shape[1]} columns named {name!r}.")
    return column


def _refuse_missing(column: pd.Series, missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(
            f"Column {column.name!r} has missing values in {describe_rows(column, missing)}. "
            "Fill them or remove those rows."
        )


def _texts(column: pd.Series) -> list[str]:
    return [tidy(value) for value in column.unique() if isinstance(value, str) and tidy(value)]


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is numeric, or is mostly numbers that were read as text."""
    if column.dtype.kind in "biuf":
        return True
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return False
    values = column[~is_missing(column)].astype(object)
    words = [text for text in values.unique() if isinstance(text, str)]
    words = [text for text in words if not _NUMBER_LIKE.fullmatch(text)]
    return bool(values.isin(words).sum() * 2 <= len(values))


def _cure_for_text(texts: list[str]) -> str:
    numbers = [text for text in texts if _NUMBER_LIKE.fullmatch(text)]
    words = [text for text in texts if not _NUMBER_LIKE.fullmatch(text)]
    fits = [cure for form, cure in _NUMBER_FORMS if all(re.fullmatch(form, n) for n in numbers)]
    cures = []
    if not fits:
        cures.append("converters= to respell them as plain numbers, without signs such as % or $")
    elif fits[0] == 'thousands=","' and 'decimal=","' in fits:
        cures.append('thousands="," or decimal=",", whichever the comma means')
    elif fits[0] is not None:
        cures.append(fits[0])
    if words:
        cures.append(f"na_values={words[:5]!r}, if those mean a missing value")
    return "give read_csv " + " and ".join(cures or ["dtype=float, or use pd.to_numeric"])


def numeric_column(table: pd.DataFrame, name: Any, *, allow_missing: bool = False) -> np.ndarray:
    """A column as a new float array, finite throughout (NaN for gaps, if those are allowed)."""
    column = get_column(table, name)
    missing = is_missing(column)
    if column.dtype.kind not in "biuf" and (texts := _texts(column)):
        odd = sorted(texts, key=lambda text: bool(re.fullmatch(_NUMBER_FORMS[0][0], text)))[0]
        rows = describe_rows(column, np.array([str(tidy(value)) == odd for value in column]))
        cure = f" To read it as numbers, {_cure_for_text(texts)}." if holds_numbers(column) else ""
        raise ValueError(
            f"Column {column.name!r} holds text, such as {odd!r} in {rows}, "
            f"where numbers are needed.{cure}"
        )
    values = np.full(len(column), np.nan)
    try:
        if column.dtype.kind in "mMc":
            raise TypeError
        values[~missing] = column[~missing].to_numpy().astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"Column {column.name!r} is of type {column.dtype}, where numbers are needed."
        ) from None
    if not allow_missing:
        _refuse_missing(column, np.isnan(values))
    if np.isinf(values).any():
        rows = describe_rows(column, np.isinf(values))
        raise ValueError(f"Column {column.name!r} has infinite values in {rows}.")
    return values


def positive_column(table: pd.DataFrame, name: Any) -> np.ndarray:
    """A numeric column whose logarithm will be taken."""
    values = numeric_column(table, name)
    if (values <= 0).any():
        raise ValueError(
            f"Column {name!r} must be above zero, but is not in "
            f"{describe_rows(table, values <= 0)}."
        )
    return values


def label_column(table: pd.DataFrame, name: Any) -> np.ndarray:
    """A column of ids or categories as an object array: none missing, and text trimmed."""
    column = get_column(table, name)
    _refuse_missing(column, is_missing(column))
    codes, labels = pd.factorize(column.astype(object))
    return np.fromiter((tidy(label) for label in labels), dtype=object, count=len(labels))[codes]
