"""From the user's table and tariffs to checked arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from econzoo.data.arguments import check_options
from econzoo.data.formulas import Design, read_design, read_response, split_formula
from econzoo.data.labels import first_few, natural_order, storable, tidy
from econzoo.data.tables import describe_rows, label_column, numeric_column, read_table
from econzoo.data.tariff_table import TariffTable, match_tariffs
from econzoo.data.tariffs import Tariff

Method = Literal["exact", "duality", "naive"]
Demand = Literal["loglinear", "linear"]

# The name of the tariff when all households share one.
ONLY_TARIFF = "all"


@dataclass(frozen=True)
class Options:
    """The factory's choices of model."""

    method: Method
    demand: Demand

    def __post_init__(self) -> None:
        check_options(self)


@dataclass(frozen=True)
class Households:
    """Who the households are, and what they pay: all but their use."""

    labels: pd.Index
    design: Design
    income: np.ndarray
    tariff_names: pd.Index
    tariffs: TariffTable
    rows: np.ndarray  # each household's row in the tariffs
    repeated: pd.Index | None  # the table's own labels, if they repeat and `labels` are positions


@dataclass(frozen=True)
class Specification:
    """A checked model."""

    households: Households
    use: np.ndarray
    columns: dict[str, Any]  # the response, the formula's terms, and the income and tariff columns
    options: Options
    constant: np.ndarray  # the combination of terms that equals one

    @property
    def method(self) -> Method:
        """How a household's choice of block is modelled."""
        return self.options.method

    @property
    def linear(self) -> bool:
        """Whether demand is linear rather than log-linear."""
        return self.options.demand == "linear"

    @property
    def y(self) -> np.ndarray:
        """Use on the scale of the demand equation."""
        return self.use if self.linear else np.log(self.use)

    @property
    def observed_block(self) -> np.ndarray:
        """The block, from 0, in which each household's use falls."""
        return self.households.tariffs.block(self.households.rows, self.use)


def household_labels(table: pd.DataFrame | pd.Series) -> pd.Index:
    """The table's row labels, or the rows' positions if labels repeat."""
    labels = storable(table.index)
    return labels if labels.is_unique else pd.RangeIndex(len(table))


def repeated_labels(table: pd.DataFrame) -> pd.Index | None:
    """The table's row labels, if `household_labels` could not use them."""
    labels = storable(table.index)
    return None if labels.is_unique else labels


def check_income(households: Households, income: Any) -> None:
    """Raise unless every income exceeds the household's fixed charge."""
    short = households.income <= households.tariffs.fixed_charges[households.rows]
    if short.any():
        raise ValueError(
            f"Column {income!r} does not exceed the tariff's fixed charge in rows "
            f"{first_few(households.labels[short])}. Give income for the billing period, in the "
            "tariffs' money, and not its log."
        )


def _read_tariffs(
    table: pd.DataFrame, tariffs: Any, column: Any
) -> tuple[pd.Index, list[Tariff], np.ndarray]:
    """The names and the tariffs in use, and each household's position among them."""
    if isinstance(tariffs, Tariff):
        if column is not None:
            raise ValueError(
                f"tariff={column!r} names a column, but tariffs is one Tariff for everybody. "
                "Give a dict from that column's values to Tariffs, or leave tariff out."
            )
        return pd.Index([ONLY_TARIFF]), [tariffs], np.zeros(len(table), dtype=np.int64)
    if column is None and isinstance(tariffs, Mapping | pd.Series):
        raise ValueError("With several tariffs, tariff= must name the column that assigns them.")
    assigned = [] if column is None else list(label_column(table, column))
    names = sorted(set(assigned), key=natural_order)
    sides = {"wanted_in": f"column {column!r}", "offered_in": "tariffs"}
    pairs = match_tariffs(names, tariffs, "tariffs", allow_extra=True, **sides)
    row_of = {name: row for row, name in enumerate(names)}
    rows = np.array([row_of[name] for name in assigned], dtype=np.int64)
    return storable([key for key, _ in pairs]), [tariff for _, tariff in pairs], rows


def _read_use(text: str, table: pd.DataFrame) -> tuple[np.ndarray, str]:
    if re.search(r"\blog(10|2|1p)?\s*\(", re.sub(r"`[^`]*`", "", text)):
        raise ValueError(
            f"The response must be use itself, in the tariffs' units, not {text!r}: the model "
            "takes the log."
        )
    response = read_response(text, table)
    if len(response.terms) != 1:
        raise ValueError(f"The response must be one column of use, not {text!r}.")
    use, name = response.matrix[:, 0], response.terms[0]
    if (use <= 0).any():
        raise ValueError(
            f"Use must be above zero, but {name!r} is not in {describe_rows(table, use <= 0)}. "
            "Remove empty homes and corrections to earlier bills."
        )
    if np.ptp(use) == 0:
        raise ValueError(f"{name!r} is the same in every row: there is nothing to explain.")
    return use, name


def _find_constant(design: Design) -> np.ndarray:
    ones, lengths = np.ones(len(design.matrix)), np.linalg.norm(design.matrix, axis=0)
    weights = np.linalg.lstsq(design.matrix / lengths, ones, rcond=None)[0]
    weights = np.where(np.abs(weights) > 1e-6, weights, 0.0) / lengths
    if not np.allclose(design.matrix @ weights, 1.0):
        raise ValueError(
            "The formula needs an intercept: without one, the estimates would depend on the "
            "units of money and use."
        )
    return weights


def _check_prices(spec: Specification) -> None:
    names, prices = spec.households.tariff_names, spec.households.tariffs.prices
    free = (prices == 0).any(axis=1)
    if free.any() and not spec.linear:
        raise ValueError(
            f"Tariff {first_few(names[free])} has a zero price, at which log-linear demand is "
            'infinite. Use demand="linear".'
        )
    if not prices.any():
        raise ValueError("Every price is zero, so there is no price effect to estimate.")
    steps = np.diff(prices, axis=1)
    if spec.method == "duality" and (steps > 0).any() and (steps < 0).any():
        raise ValueError(
            'method="duality" cannot take prices that both rise and fall: its separability '
            'condition then leaves next to no price effect possible. Use method="exact".'
        )


def specify(
    formula: str, data: Any, tariffs: Any, income: Any, tariff: Any, options: Options
) -> Specification:
    """Read and check everything."""
    table = read_table(data)
    left, right = split_formula(formula)
    use, response = _read_use(left, table)
    design = read_design(right, table)
    names, used, rows = _read_tariffs(table, tariffs, tariff)
    incomes = numeric_column(table, income)
    households = Households(
        household_labels(table),
        design,
        incomes,
        names,
        TariffTable.stack(used),
        rows,
        repeated_labels(table),
    )
    check_income(households, income)
    columns = {"response": response, "terms": right, "income": tidy(income), "tariff": tidy(tariff)}
    spec = Specification(households, use, columns, options, _find_constant(design))
    _check_prices(spec)
    if spec.method == "naive" and not spec.linear:
        price = households.tariffs.prices[rows, spec.observed_block]
        broke = incomes - households.tariffs.bill(rows, use) + price * use <= 0
        if broke.any():
            raise ValueError(
                f"The bill so far exceeds {income!r} in {describe_rows(table, broke)} that the "
                "observed block has no virtual income to take the log of. Check the units."
            )
    return spec
