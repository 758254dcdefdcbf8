"""A sampling result, as households, tariffs and draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.formulas import Design, term_values
from econzoo.data.labels import first_few, match_labels, storable
from econzoo.data.stored import Sampled
from econzoo.data.tables import label_column, numeric_column, read_table
from econzoo.data.tariff_table import TariffTable, match_tariffs
from econzoo.data.tariffs import Tariff
from econzoo.functionals.progress import when_slow
from econzoo.functionals.results import Result, read_result
from econzoo.models.block_rate.behaviour import METHODS, build_budget, effect_names
from econzoo.models.block_rate.specification import (
    Households,
    check_income,
    household_labels,
    repeated_labels,
)

Theta = tuple[float, float, float, float]


def stored_households(result: Result) -> Households:
    """The households that the model was fitted to."""
    stored = result.constants

    def values(name: str, dtype: type = np.float64) -> np.ndarray:
        return np.array(stored[name], dtype=dtype, order="C")

    repeated = None
    if "row_label_index" in stored:
        repeated = stored.indexes["row_label"][values("row_label_index", np.int64)]
    return Households(
        labels=stored.indexes["household"],
        design=Design(values("design"), tuple(str(term) for term in stored["term"].to_numpy())),
        income=values("income"),
        tariff_names=stored.indexes["tariff"],
        tariffs=TariffTable(values("prices"), values("limits"), values("fixed_charge")),
        rows=values("tariff_index", np.int64),
        repeated=repeated,
    )


def observed_response(result: Result) -> np.ndarray:
    """Use as the model saw it: its log, unless demand is linear."""
    if "y" not in result.observed:
        raise ValueError("This result has lost its observed_data group, which holds the use.")
    return np.array(result.observed["y"], dtype=float)


def _other_households(fitted: Households, data: pd.DataFrame, settings: dict) -> Households:
    """Households from a table with the fitted model's columns."""
    table = read_table(data)
    terms = fitted.design.terms
    matrix = term_values(terms, settings.get("terms"), table)  # older results lack the formula
    rows = np.zeros(len(table), dtype=np.int64)
    if settings["tariff"] is not None:
        codes, names = pd.factorize(label_column(table, settings["tariff"]))
        rows = match_labels(
            names,
            fitted.tariff_names,
            wanted_in="the new households",
            offered_in="the fitted tariffs",
            allow_extra=True,
        )[codes]
    homes = replace(
        fitted,
        labels=household_labels(table),
        design=Design(matrix, terms),
        income=numeric_column(table, settings["income"]),
        rows=rows,
        repeated=repeated_labels(table),
    )
    check_income(homes, settings["income"])
    return homes


def _by_household(tariffs: pd.Series, homes: Households) -> tuple[pd.Index, pd.Series]:
    """The households' labels, and the tariffs under labels of the same kind.

    Where the table's labels repeat, a Series has a tariff for each label, or the same index, or
    exactly the row numbers that results carry.
    """
    given, numbers = storable(tariffs.index), pd.RangeIndex(len(tariffs))
    if given.is_unique:
        numbered = given.equals(homes.labels) or homes.repeated is None
        return homes.labels if numbered else homes.repeated, tariffs.set_axis(given)
    if not homes.labels.equals(numbers) or not (
        homes.repeated is None or given.equals(homes.repeated)
    ):
        raise ValueError(
            f"A Series of tariffs is matched to the households by its index, in which "
            f"{first_few(given[given.duplicated()].unique())} repeat. Give it the index of the "
            "households' table."
        )
    return numbers, tariffs.set_axis(numbers)


@dataclass(frozen=True)
class Fit:
    """The draws of a model, and the households to apply them to."""

    result: Result
    homes: Households
    y: np.ndarray  # NaN where use has not been seen

    @property
    def linear(self) -> bool:
        return bool(self.result.settings["linear"])

    @property
    def method(self) -> int:
        return METHODS[self.result.settings["method"]]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and draws."""
        return self.result.posterior.sizes["chain"], self.result.posterior.sizes["draw"]

    def budget(self, homes: Households) -> np.ndarray:
        """The array that the kernels read."""
        return build_budget(homes.tariffs, homes.rows, homes.income, self.linear)

    def draws(self, task: str, progressbar: bool) -> Iterator[tuple[Any, np.ndarray, Theta]]:
        """Yield each draw's position, the mean tastes, and (a, b, sigma_taste, sigma_noise)."""
        names = (*effect_names(self.linear), "sigma_taste", "sigma_noise")
        theta = np.stack([self.result[name].to_numpy() for name in names], axis=-1).astype(float)
        beta = self.result["beta"].to_numpy()
        for at in when_slow(list(np.ndindex(self.shape)), task, progressbar):
            yield at, self.homes.design.matrix @ beta[at], tuple(theta[at].tolist())

    def label(self, values: np.ndarray, name: str, **last: Any) -> xr.DataArray:
        """Label an array over chain, draw, and perhaps household and a last dimension."""
        coords = {dim: self.result.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        if values.ndim > 2:
            coords |= {"household": self.homes.labels.to_numpy(), **last}
        return xr.DataArray(values, coords=coords, dims=list(coords), name=name)

    def reformed(self, tariffs: Any) -> Households:
        """The same households on new tariffs."""
        homes = self.homes
        if isinstance(tariffs, Tariff):
            new, rows = [tariffs], np.zeros_like(homes.rows)
        else:
            if isinstance(tariffs, pd.Series):
                (labels, tariffs), side = _by_household(tariffs, homes), "the households"
                rows, wanted = labels.factorize()
            else:
                used, rows = np.unique(homes.rows, return_inverse=True)
                wanted, side = homes.tariff_names[used], "the fitted tariffs"
            sides = {"wanted_in": side, "offered_in": "the new tariffs"}
            pairs = match_tariffs(wanted, tariffs, "tariffs", allow_extra=True, **sides)
            new = [tariff for _, tariff in pairs]
        after = replace(homes, tariffs=TariffTable.stack(new), rows=rows)
        if not self.linear and (after.tariffs.prices[rows, -1] == 0).any():
            raise ValueError(
                "A new tariff's last block is free, where log-linear demand is infinite."
            )
        check_income(after, self.result.settings["income"])
        return after


def read_fit(idata: Sampled, households: Any, draws: int | None) -> Fit:
    """Open a result, for the fitted households, new ones like them, or those of a table."""
    result = read_result(idata, "block_rate_demand", draws)
    if result.settings["method"] == "naive":
        raise ValueError(
            'method="naive" is a regression with no model of how households choose a block. '
            'Fit the model with method="exact".'
        )
    homes = stored_households(result)
    if isinstance(households, pd.DataFrame):
        homes = _other_households(homes, households, result.settings)
    elif not isinstance(households, str) or households not in ("observed", "new"):
        raise ValueError(
            f"households must be 'observed', 'new' or a DataFrame, not {households!r}."
        )
    elif households == "observed":
        return Fit(result, homes, observed_response(result))
    return Fit(result, homes, np.full(len(homes.labels), np.nan))
