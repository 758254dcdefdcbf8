"""Households of a fit: who they are, and their tastes in one draw."""

from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.tables import read_table
from econzoo.equations.easi.spread import Spread, scale_errors, standardise_errors
from econzoo.equations.easi.system import System, build_system

UNDEFINED = (
    "At these prices the fitted cost function falls with utility in some draws, so demand is not "
    "defined. They are too far beyond the prices in the survey."
)


class Households(NamedTuple):
    """Some households. ``labels`` is None for a single one, which gets no dimension.

    ``rows`` are their positions in the table, and -1 for a reference household outside it, as
    ``markets`` is for none. ``zeros`` counts from 1 along the variable ``shortfall``, and is 0 for
    a good that is bought.
    """

    labels: pd.Index | None
    rows: np.ndarray
    shares: np.ndarray
    prices: np.ndarray
    spending: np.ndarray
    traits: np.ndarray
    zeros: np.ndarray
    weights: np.ndarray
    markets: np.ndarray

    def take(self, places: np.ndarray) -> "Households":
        """Some of them, without their labels."""
        return Households(None, *(part.take(places, axis=0) for part in self[1:]))


def as_series(values: Any, labels: pd.Index, name: str) -> Any:
    """Values by household as a Series that is safe to match to ``labels``; others as they are."""
    column = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(values, dict):
        return pd.Series(values)
    if isinstance(values, xr.DataArray) and values.ndim == 1:
        values = values.to_series()
    elif isinstance(column, nw.Series) and not isinstance(values, pd.Series):
        if not labels.equals(pd.RangeIndex(len(column))):
            raise ValueError(
                f"{name} has no index, so it must be a whole column of a table without one. "
                "Give a pandas Series or a dict, by household."
            )
        table = column.alias(name).to_frame().with_row_index("row")  # so that no row is blank
        return read_table(table.to_native())[name]
    if isinstance(values, pd.Series) and values.index.name is None:
        numbered, both = values.index.equals(pd.RangeIndex(len(values))), len(labels[: len(values)])
        if numbered and not labels[:both].equals(pd.RangeIndex(both)):
            raise ValueError(
                f"{name} is indexed by row numbers, and the households are not. If it is in "
                "their order, give it .set_axis(table.index); if those numbers are their labels, "
                "give it .rename_axis('household')."
            )
    return values


class State(NamedTuple):
    """Households with one cost function in one draw: their system, their y and their s.

    The system's level holds their ``tastes``. Those are the intercept, what the market and the
    first stage add, and the ``errors``, whose size alone follows the ``spread`` and any ``slopes``.
    """

    households: Households
    blocks: dict[str, np.ndarray]
    system: System
    utility: np.ndarray
    stretch: np.ndarray
    tastes: np.ndarray
    errors: np.ndarray
    spread: Spread | None
    slopes: Any

    def spread_at(self, prices: Any, spending: Any, traits: Any) -> tuple[np.ndarray, np.ndarray]:
        """The errors at other p, x and z, and the proportions in which they are taken back."""
        if (spread := self.spread) is None or self.slopes is None:
            return self.errors, np.ones(self.errors.shape)
        own = self.households
        before = np.exp(spread.logs(self.slopes, own.prices, own.spending, own.traits))
        after = np.exp(spread.logs(self.slopes, prices, spending, traits))
        standard = standardise_errors(self.errors, before, spread.shares)
        return scale_errors(standard, after, spread.shares), spread.shares * after

    def error_derivatives(self) -> np.ndarray | float:
        """Those in log prices, log expenditure and demographics, on a last axis."""
        if (spread := self.spread) is None or self.slopes is None:
            return 0.0
        own, (by_price, by_spending) = self.households, self.slopes[:2]
        rates = [np.diag(by_price) - np.outer(by_price + by_spending, spread.shares), by_spending]
        if len(spread.centres):
            rates.append((spread.whitener @ self.slopes[2:]).T)
        logs = np.column_stack(rates)
        taken = spread.shares * np.exp(
            spread.logs(self.slopes, own.prices, own.spending, own.traits)
        )
        taken /= taken.sum(axis=1, keepdims=True)
        return self.errors[:, :, None] * logs - taken[:, :, None] * (self.errors @ logs)[:, None]

    def moved(self, prices: np.ndarray, spending: np.ndarray, traits: np.ndarray) -> System:
        """The system of households with these tastes, at other prices, means and demographics."""
        typical = None if self.spread is None else self.spread.shares
        system = build_system(self.blocks, prices, spending, traits, typical)
        if not system.denominator.min() > 0:
            raise ValueError(UNDEFINED)
        errors, _ = self.spread_at(prices, spending, traits)
        return system.with_tastes(self.tastes + errors - self.errors)
