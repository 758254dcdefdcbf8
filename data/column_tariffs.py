"""Tariffs whose prices, thresholds or fixed charge differ from row to row."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from econzoo.data.labels import first_few
from econzoo.data.tariff_table import TariffTable
from econzoo.data.tariffs import Floats

Entry: TypeAlias = float | str | pd.Series


def _entries(values: Any, name: str) -> tuple[Entry, ...]:
    several = isinstance(values, Iterable) and not isinstance(values, str | pd.Series)
    entries = tuple(values) if several else (values,)
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, Real | str | pd.Series):
            raise TypeError(
                f"Each of a ColumnTariff's {name} must be a number, a column's name or a Series, "
                f"not {type(entry).__name__}."
            )
    return entries


@dataclass(frozen=True, init=False, eq=False)
class ColumnTariff:
    """A block tariff with entries that differ by customer, such as a water budget.

    Each entry is a number, the name of a column, or a Series that is matched to the rows by label.

    Parameters
    ----------
    prices, thresholds, fixed_charge
        As for :class:`Tariff`. A threshold may equal the one before it, or be zero, for a customer
        who lacks that block.
    price_factor : float
        What every price is multiplied by.

    Examples
    --------
    >>> ColumnTariff([2.0, 3.0, 4.5], [8, "budget"], fixed_charge="meter_charge").columns
    ['budget', 'meter_charge']
    """

    prices: tuple[Entry, ...]
    thresholds: tuple[Entry, ...]
    fixed_charge: Entry
    price_factor: float

    def __init__(
        self, prices: Any, thresholds: Any = (), fixed_charge: Entry = 0, price_factor: float = 1.0
    ) -> None:
        rates, limits = _entries(prices, "prices"), _entries(thresholds, "thresholds")
        if len(limits) != len(rates) - 1:
            raise ValueError(
                f"A tariff with {len(rates)} price(s) needs one threshold fewer, not "
                f"{len(limits)}. Leave out the start of the first block and the end of the last."
            )
        object.__setattr__(self, "prices", rates)
        object.__setattr__(self, "thresholds", limits)
        object.__setattr__(self, "fixed_charge", _entries([fixed_charge], "charges")[0])
        object.__setattr__(self, "price_factor", float(price_factor))

    def scale_prices(self, factor: float) -> "ColumnTariff":
        """Return the tariff with every unit price times ``factor``, and the same fixed charge."""
        rest = (self.thresholds, self.fixed_charge, self.price_factor * factor)
        return ColumnTariff(self.prices, *rest)

    @property
    def columns(self) -> list[str]:
        """The columns that it names."""
        entries = (*self.prices, *self.thresholds, self.fixed_charge)
        return list(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))


def lay_out(
    tariffs: list[Any], groups: np.ndarray, labels: pd.Index, read: Callable[[Any, Any], Floats]
) -> TariffTable:
    """A table with a row for each household, from each group's Tariff or ColumnTariff.

    ``read(entry, rows)`` gives a column's or a Series' values for the households at those rows.
    """
    size, blocks = len(groups), max(len(tariff.prices) for tariff in tariffs)
    prices, limits, fixed = (
        np.empty((size, blocks)),
        np.full((size, blocks), np.inf),
        np.empty(size),
    )
    order = np.argsort(groups, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(groups, minlength=len(tariffs)))[:-1])
    for tariff, rows in zip(tariffs, members, strict=True):
        count, entries = (
            len(tariff.prices),
            (*tariff.prices, *tariff.thresholds, tariff.fixed_charge),
        )
        values = np.empty((rows.size, len(entries)))
        for place, entry in enumerate(entries):
            values[:, place] = entry if isinstance(entry, Real) else read(entry, rows)
        values[:, :count] *= getattr(tariff, "price_factor", 1.0)
        steps = np.diff(values[:, count:-1], prepend=0.0)
        for wrong, problem in (
            (~np.isfinite(values).all(axis=1), "has missing or infinite entries"),
            ((values < 0).any(axis=1), "has negative entries"),
            ((steps < 0).any(axis=1), "has a threshold below the one before it"),
        ):
            if wrong.any():
                raise ValueError(f"The tariff {problem} in rows {first_few(labels[rows[wrong]])}.")
        prices[rows], fixed[rows] = values[:, count - 1, None], values[:, -1]
        prices[rows, :count] = values[:, :count]
        # The kernels need every block to have some width.
        sliver = 1e-9 * (values[:, count:-1].max(initial=0.0) or 1.0)
        limits[rows, : count - 1] = values[:, count:-1] + sliver * np.cumsum(steps == 0, axis=1)
    return TariffTable(prices, limits, fixed)
