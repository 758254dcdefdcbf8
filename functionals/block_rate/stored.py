"""The households of a result, other households read in the same way, and their new tariffs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from econzoo.data.column_tariffs import ColumnTariff
from econzoo.data.formulas import Design, term_values
from econzoo.data.labels import match_labels
from econzoo.data.tables import label_column, numeric_column, read_table
from econzoo.data.tariff_table import TariffTable, match_tariffs
from econzoo.data.tariffs import Tariff
from econzoo.functionals.results import Result
from econzoo.models.block_rate.households import (
    Households,
    check_income,
    named_columns,
    read_bills,
    read_columns,
    tariff_fields,
)
from econzoo.models.block_rate.specification import use_of

Tariffs: TypeAlias = Tariff | ColumnTariff | Mapping[Any, Tariff | ColumnTariff] | pd.Series | str


def stored_households(result: Result) -> Households:
    """The households that the model was fitted to."""
    stored, size = result.constants, result.constants.sizes["household"]

    def values(name: str, dtype: type = np.float64) -> np.ndarray:
        return np.array(stored[name], dtype=dtype, order="C")

    repeated, columns, names = None, pd.DataFrame(), pd.Index([])
    if "row_label_index" in stored:
        repeated = stored.indexes["row_label"][values("row_label_index", np.int64)]
    if "tariff_columns" in stored:
        columns = pd.DataFrame(values("tariff_columns"), columns=stored.indexes["tariff_column"])
    if "account_index" in stored:
        names = stored.indexes["account"].rename(str(result.settings["account"]))
    groups = values("tariff_index", np.int64)
    return Households(
        labels=stored.indexes["household"],
        design=Design(values("design"), tuple(str(term) for term in stored["term"].to_numpy())),
        income=values("income"),
        tariff_names=stored.indexes["tariff"],
        groups=groups,
        tariffs=TariffTable(values("prices"), values("limits"), values("fixed_charge")),
        rows=groups if "tariff" in stored["prices"].dims else np.arange(size),
        tariff_columns=columns,
        entries=result.settings.get("tariff_entries"),
        repeated=repeated,
        periods=values("period") if "period" in stored else np.ones(size),
        account_names=names,
        accounts=values("account_index", np.int64) if len(names) else None,
    )


def observed_response(result: Result) -> np.ndarray:
    """Use as the model saw it: in one billing period, and its log unless demand is linear."""
    if "y" not in result.observed:
        raise ValueError("This result has lost its observed_data group, which holds the use.")
    return np.array(result.observed["y"], dtype=float)


def observed_use(result: Result, homes: Households) -> np.ndarray:
    """The reading on each bill."""
    meter = (homes.periods, result.settings.get("rounding"), result.settings["linear"])
    return use_of(observed_response(result), *meter)


def other_households(fitted: Households, data: pd.DataFrame, settings: dict) -> Households:
    """Households from a table with the fitted model's columns."""
    table = read_table(data)
    terms = fitted.design.terms
    # Older results lack the formula, or its categories.
    matrix = term_values(terms, settings.get("terms"), table, settings.get("categories"))
    groups = np.zeros(len(table), dtype=np.int64)
    if settings["tariff"] is not None:
        codes, names = pd.factorize(label_column(table, settings["tariff"]))
        sides = {"wanted_in": "the new households", "offered_in": "the fitted tariffs"}
        groups = match_labels(names, fitted.tariff_names, allow_extra=True, **sides)[codes]
    income = np.full(len(table), fitted.income[0])
    if settings["income"] is not None:
        income = numeric_column(table, settings["income"])
    homes = replace(
        fitted,
        design=Design(matrix, terms),
        income=income,
        groups=groups,
        rows=groups,
        tariff_columns=read_columns(table, fitted.tariff_columns.columns),
        **read_bills(table, settings),
    )
    if fitted.rows is not fitted.groups:
        if (entries := fitted.entries) is None:
            raise ValueError(
                "The fitted tariffs hold a Series, so those of other households are not known. "
                "Fit with that Series as a column of the table."
            )
        homes = replace(homes, **tariff_fields(homes, [ColumnTariff(*e) for e in entries], groups))
    check_income(homes, settings["income"])
    return homes


def on_new_tariffs(homes: Households, tariffs: Any, data: pd.DataFrame | None) -> Households:
    """The same households under any of ``Tariffs`` but a name; ``data`` may have more columns."""
    if isinstance(tariffs, Tariff | ColumnTariff):
        new, groups = [tariffs], np.zeros_like(homes.groups)
    else:
        if isinstance(tariffs, pd.Series):
            places = homes.places_in(tariffs.index, np.arange(len(homes.rows)), "the new tariffs")
            wanted, groups = np.unique(places, return_inverse=True)
            tariffs = tariffs.reset_index(drop=True)
        else:
            used, groups = np.unique(homes.groups, return_inverse=True)
            wanted = homes.tariff_names[used]
        sides = {"wanted_in": "the fitted tariffs", "offered_in": "the new tariffs"}
        kinds = (Tariff, ColumnTariff)
        pairs = match_tariffs(wanted, tariffs, "tariffs", kinds, allow_extra=True, **sides)
        new = [tariff for _, tariff in pairs]
    if data is not None:
        homes = replace(homes, tariff_columns=read_columns(read_table(data), named_columns(new)))
    return replace(homes, **tariff_fields(homes, new, groups))


def on_uniform_prices(homes: Households, use: np.ndarray) -> Households:
    """Each pays the price of the block that it was in for all its use, and its fixed charge."""
    table, rows = homes.tariffs, homes.rows
    # A reading at a threshold comes back from its log a hair above or below it.
    prices = table.prices[rows, table.block(rows, use / homes.periods * (1 - 1e-12))][:, None]
    flat = TariffTable(prices, np.full(prices.shape, np.inf), table.fixed_charges[rows])
    return replace(homes, tariffs=flat, rows=np.arange(len(rows)))
