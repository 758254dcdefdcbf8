"""Reading the shares, prices and demographics of a household survey."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from econzoo.data.labels import first_few, natural_order, tidy
from econzoo.data.tables import (
    describe_rows,
    get_column,
    holds_numbers,
    label_column,
    numeric_column,
)

NUMERAIRE = "numeraire"

# Half a unit of the second decimal: the coarsest rounding of a share that is accepted.
_ROUNDING = 0.005
# What is left of a zero share when it is worked out as one less the others.
_RESIDUE, _SINGLE_RESIDUE = 1e-12, 5e-7
_LOG_NAME = re.compile(
    r"^(ln|log)([_ .(]|(p|w|x|y|cpi|prices?|exp\w*|inc\w*)(\d|_|$))|[_ .](ln|log)$", re.IGNORECASE
)


def as_names(argument: str, names: Any) -> list[Any]:
    """A list of distinct column names, from one name or several."""
    if isinstance(names, set | frozenset | Mapping | pd.DataFrame | pd.Series):
        raise TypeError(f"{argument} must be a list of names, not a {type(names).__name__}.")
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    listed = [tidy(name) for name in listed]
    if twice := [name for place, name in enumerate(listed) if name in listed[:place]]:
        raise ValueError(f"{argument} names {first_few(twice)} more than once.")
    return listed


def name_goods(shares: Any, prices: Any, incomplete: bool) -> tuple[list[str], list, list]:
    """The goods' names, their share columns and their price columns, in one order."""
    named = isinstance(shares, Mapping)
    columns = as_names("shares", list(shares.values()) if named else shares)
    goods = [str(good) for good in (shares if named else columns)]
    if isinstance(prices, Mapping):
        given = {str(good): column for good, column in prices.items()}
        if set(given) != set(goods[: len(given)]):
            raise ValueError(
                f"prices is keyed by {first_few(given, 12)}, but the goods are "
                f"{first_few(goods, 12)}."
            )
        prices = [given[good] for good in goods[: len(given)]]
    prices = as_names("prices", prices)
    if incomplete and len(columns) == len(prices):
        goods.append(NUMERAIRE)
    if len(goods) != len(prices) + incomplete:
        raise ValueError(
            f"There are {len(columns)} shares and {len(prices)} prices. Give one price for each "
            "share, in the same order. Only with price_index= may the last share, the "
            "numeraire's, go without one."
        )
    if len(set(goods)) < max(len(goods), 2):
        raise ValueError(f"A demand system needs two or more distinct goods, not {goods}.")
    return goods, columns, prices


def read_shares(table: pd.DataFrame, columns: list[Any], add_numeraire: bool) -> np.ndarray:
    """Shares that sum to one exactly."""
    shares = np.column_stack([numeric_column(table, name) for name in columns])
    for name, column in zip(columns, shares.T, strict=True):
        # A negative residue betrays single precision, and then the positive ones are as large.
        single = -_SINGLE_RESIDUE < column.min() < -_RESIDUE
        column[np.abs(column) < (_SINGLE_RESIDUE if single else _RESIDUE)] = 0.0
        if (column < 0).any():
            rows = describe_rows(table, column < 0)
            raise ValueError(f"Column {name!r} has negative shares in {rows}.")
        if not column.any():
            raise ValueError(f"No household buys {name!r}: its share is always zero. Leave it out.")
    totals = shares.sum(axis=1)
    typical = np.median(totals)
    if typical > 1.5:
        percent = abs(typical - 100) < 2 or (add_numeraire and totals.max() <= 100)
        raise ValueError(
            f"The shares sum to about {typical:.4g}. "
            + ("They look like percentages: divide them by 100." if percent else "")
            + ("" if percent else "If they are amounts spent, divide them by expenditure.")
        )
    if add_numeraire:
        if (spent := totals > 1 - 1e-6).any():
            raise ValueError(
                f"The shares leave nothing for the numeraire in {describe_rows(table, spent)}. "
                "With price_index=, they are shares of a budget that also buys other things."
            )
        return np.column_stack([shares, 1 - totals])
    advice = "Add the missing goods, or give price_index= for an incomplete system."
    if (off := np.abs(totals - 1) > _ROUNDING * len(columns) + 1e-9).any():
        raise ValueError(
            f"The shares do not sum to one in {describe_rows(table, off)}: the first such sum is "
            f"{totals[off][0]:.4g}. {advice}"
        )
    if abs(totals.mean() - 1) > _ROUNDING + 3 * totals.std() / np.sqrt(len(totals)):
        raise ValueError(
            f"The shares sum to {totals.mean():.4g} on average, which rounding does not explain. "
            + advice
        )
    return shares / totals[:, None]


def read_logs(table: pd.DataFrame, name: Any) -> np.ndarray:
    """The logarithm of a column of prices or expenditures."""
    values = numeric_column(table, name)
    if (values <= 0).any():
        raise ValueError(
            f"Column {name!r} is not above zero in {describe_rows(table, values <= 0)}. Prices "
            "and expenditure go in as levels, also for goods that a household does not buy. If "
            "these are logs, pass np.exp of them."
        )
    if _LOG_NAME.search(str(name)):
        raise ValueError(
            f"Column {name!r} looks like logs by its name, but prices and expenditure go in as "
            "levels. Pass np.exp of it under another name, or rename it if it holds levels."
        )
    return np.log(values)


def read_demographics(
    table: pd.DataFrame, names: list[Any]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Labels, values and the median household's values; a category has dummies and its mode."""
    labels: list[str] = []
    columns: list[np.ndarray] = []
    middle: list[float] = []
    for name in names:
        column = get_column(table, name)
        ordered = isinstance(column.dtype, pd.CategoricalDtype)
        if not ordered and holds_numbers(column):
            labels.append(str(name))
            columns.append(numeric_column(table, name))
            middle.append(float(np.median(columns[-1])))
            varies = np.ptp(columns[-1]) > 0
        else:
            values = label_column(table, name)
            levels = sorted(set(values), key=natural_order)
            if ordered:
                listed = dict.fromkeys(tidy(level) for level in column.cat.categories)
                levels = [level for level in listed if level in levels]
            if len({str(level).casefold() for level in levels}) < len(levels):
                raise ValueError(
                    f"Column {name!r} has categories that differ only in letter case, among "
                    f"{first_few(levels, 12)}. Spell each in one way."
                )
            if len(levels) > max(len(table) // 5, 2):
                raise ValueError(f"Column {name!r} has {len(levels):,} categories: is it an id?")
            dummies = [(values == level).astype(float) for level in levels]
            mode = int(np.argmax([dummy.sum() for dummy in dummies]))
            labels += [f"{name}[T.{level}]" for level in levels[1:]]
            columns += dummies[1:]
            middle += [float(place == mode) for place in range(1, len(levels))]
            varies = len(levels) > 1
        if not varies:
            raise ValueError(f"The demographic {name!r} is the same for every household.")
    return labels, np.array(columns).reshape(len(labels), len(table)).T, np.array(middle)
