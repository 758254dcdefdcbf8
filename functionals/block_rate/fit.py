"""A sampling result, as households, tariffs and draws."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.arguments import check_choice
from econzoo.data.stored import Sampled
from econzoo.data.tables import read_table
from econzoo.equations.block_rate import units
from econzoo.equations.block_rate.demand import Customers, Demand
from econzoo.equations.block_rate.households import Households
from econzoo.equations.block_rate.reading import (
    check_income,
    known_accounts,
    on_new_tariffs,
    on_uniform_prices,
    other_households,
)
from econzoo.equations.block_rate.response import Offer
from econzoo.equations.block_rate.spec import BlockRateSpec
from econzoo.functionals.progress import when_slow
from econzoo.functionals.results import Result, read_result, thin
from econzoo.functionals.totals import Figures, collect


@dataclass(frozen=True)
class Fit:
    """The draws of a model, and the households to apply them to.

    ``seen`` says whether their use is known, and ``known`` has the place of each of their
    accounts among the fitted ones, or -1 for an account that gets a fresh taste.
    """

    result: Result[BlockRateSpec]
    homes: Households
    seen: bool
    known: np.ndarray
    table: pd.DataFrame | None = None  # that of households other than the fitted ones
    rows: np.ndarray | None = None  # in the fitted table, if these are only some of its bills

    @property
    def spec(self) -> BlockRateSpec:
        return self.result.spec

    @property
    def linear(self) -> bool:
        return self.spec.linear

    @property
    def surveyed(self) -> bool:
        """Whether the bills are a sample, which stands for more."""
        return self.homes.adjustments.survey_weights is not None

    @property
    def deflator(self) -> np.ndarray | float:
        """What turns real money into each bill's own."""
        return 1.0 if self.homes.deflator is None else self.homes.deflator

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and draws."""
        return self.result.posterior.sizes["chain"], self.result.posterior.sizes["draw"]

    @cached_property
    def customers(self) -> Customers:
        """What is worked out for these bills, once for all draws."""
        fitted = np.arange(len(self.spec.y)) if self.rows is None else self.rows
        rows = fitted if self.table is None else None
        return Customers(self.spec, self.homes, rows, self.known, self.table)

    def only_fitted(self) -> "Fit":
        """The fit for the bills in its likelihood, which in a large file are a sample."""
        if (sample := self.spec.sample) is None:
            return self
        return replace(self, homes=self.homes.take(sample.rows), rows=sample.rows)

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        names = self.customers.variables
        return {name: self.result[name].to_numpy().astype(float, copy=False) for name in names}

    def draws(
        self, rng: np.random.Generator, task: str, progressbar: bool, parametric: bool = False
    ) -> Iterator[tuple[Any, Demand]]:
        """Yield each draw with its position."""
        for at in when_slow(list(np.ndindex(self.shape)), task, progressbar):
            values = {name: draws[at] for name, draws in self._values.items()}
            yield at, Demand(self.customers, values, rng, parametric)

    def offer(self, homes: Households) -> Offer:
        """What a draw needs of these households' tariffs."""
        return self.customers.offer if homes is self.homes else Offer(homes, self.linear)

    def thinned(self, draws: int) -> "Fit":
        """The fit with at most so many draws in all, and as many of each chain."""
        posterior = thin(self.result.posterior, -(-draws // self.shape[0]))
        return replace(self, result=replace(self.result, posterior=posterior))

    def units(self, by: str) -> str:
        """The dimension of results by bill, or by account."""
        check_choice("by", by, ("bill", "account"))
        if by == "account" and self.homes.accounts is None:
            raise ValueError('by="account" needs a model that was built with account=.')
        return "household" if by == "bill" else by

    def add_up(self, values: np.ndarray, by: str) -> np.ndarray:
        """Values by bill as they are, or each account's total."""
        return values if self.units(by) == "household" else np.bincount(self.homes.codes, values)

    def average(self, values: np.ndarray, by: str) -> np.ndarray:
        """Values by bill as they are, or each account's mean."""
        return self.add_up(values, by) / self.add_up(np.ones(values.size), by)

    def collect(self, draws: Iterable[Figures], **coords: Any) -> xr.Dataset:
        """Each draw's figures together, with the labels of any bills or accounts."""
        coords |= {"household": self.homes.labels, "account": self.homes.account_names}
        return collect(self.result.posterior, draws, **coords)

    def reformed(self, tariffs: Any) -> Households:
        """The same households on new tariffs, or for None on the fitted ones."""
        if tariffs is None:
            return self.homes
        if not isinstance(tariffs, str):
            after, rate = on_new_tariffs(self.homes, tariffs, self.table), self.spec.rate
            own = (
                rate if self.table is None else units.usual_rate(self.spec.homes, rate, self.homes)
            )
            units.check_thresholds(after, own, reform=True)
            after = units.within_reach(after, rate)
            units.check_prices(self.homes, after)
        elif tariffs != "uniform":
            raise ValueError(f"The only tariffs with a name are 'uniform', not {tariffs!r}.")
        elif self.table is not None:
            raise ValueError("'uniform' takes prices from observed use, which new households lack.")
        else:
            after = on_uniform_prices(self.homes, self.spec.use)
        if not self.linear and (after.tariffs.prices[after.rows, -1] == 0).any():
            raise ValueError(
                "A new tariff's last block is free, where log-linear demand is infinite."
            )
        check_income(after)
        return after


def read_spec(idata: Sampled) -> BlockRateSpec:
    """The options and the bills of a result, whatever its method."""
    return read_result(idata, BlockRateSpec).spec


def read_fit(idata: Sampled, households: Any, draws: int | None) -> Fit:
    """Open a result, for the fitted households, new ones like them, or those of a table."""
    result = read_result(idata, BlockRateSpec, draws)
    if result.spec.options.method == "naive":
        raise ValueError(
            'method="naive" is a regression with no model of how households choose a block. '
            'Fit the model with method="exact".'
        )
    homes = result.spec.homes
    wanted = "households must be 'observed', 'new', or a pandas, Polars or Arrow table"
    if not isinstance(households, str):
        try:
            table = read_table(households, fitting=False)
        except TypeError:
            raise TypeError(f"{wanted}, not {type(households).__name__}.") from None
        others = other_households(homes, table)
        units.check_like_fitted(homes, others)
        if others.by_row:
            others = units.within_reach(others, result.spec.rate)
        return Fit(result, others, False, known_accounts(homes, others), table)
    if households not in ("observed", "new"):
        raise ValueError(f"{wanted}, not {households!r}.")
    seen, count = households == "observed", len(homes.account_names)
    return Fit(result, homes, seen, np.arange(count) if seen else np.full(count, -1))
