"""A change in prices, with any taxes before it and any transfer, and how households take it."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import newton

from econzoo.data.arguments import check_choice
from econzoo.data.labels import first_few, match_labels, storable
from econzoo.equations.easi.purchases import consumed
from econzoo.equations.easi.welfare import Consumers, CostFunction, follow_path
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.groups import log_deflator
from econzoo.functionals.easi.households import UNDEFINED, Households, as_series
from econzoo.functionals.easi.purchases import Consumption, Purchases

PriceChange: TypeAlias = Mapping[str, float | pd.Series] | pd.Series | pd.DataFrame
Transfer: TypeAlias = float | pd.Series | Literal["revenue"] | None
Recipients: TypeAlias = Literal["household", "person"] | pd.Series

# By argument: the open range of its numbers, and what they are.
_NUMBERS = {
    "price_change": (-1.0, np.inf, "above -1, such as 0.1 for +10%"),
    "existing": (
        -np.inf,
        1.0,
        "below 1: the part of the price that is tax, t / (1 + t) for a rate t",
    ),
    "transfer": (-np.inf, np.inf, "in the money of expenditure, or 'revenue'"),
    "recipients": (-1e-300, np.inf, "of zero or more"),
    "poverty_line": (0.0, np.inf, "above zero, in money for each person"),
}
# The longest step in a log price, and that for a household whose demand has a kink on the way.
# Either costs a few millionths of income at most.
_STEP, _KINKED_STEP = 0.2, 0.02


def read_numbers(fitted: Fitted, given: Any, chosen: Households, name: str) -> np.ndarray:
    """A number for each household, from one for all or a Series."""
    low, high, meaning = _NUMBERS[name.partition("[")[0]]
    wanted = fitted.labels if chosen.rows[0] >= 0 or chosen.labels is None else chosen.labels
    given = as_series(given, wanted, name)
    if isinstance(given, pd.Series):
        if chosen.labels is None and chosen.rows[0] < 0:
            raise ValueError(f"The reference household is in no Series: give {name} as a number.")
        wanted = fitted.labels[chosen.rows] if chosen.labels is None else chosen.labels
        offered = storable(list(given.index))
        given = given.iloc[
            match_labels(
                wanted, offered, wanted_in="the households", offered_in=name, allow_extra=True
            )
        ]
        numeric = given.dtype.kind in "iuf" + "b" * (name == "recipients")
        values = given.to_numpy(float, na_value=np.nan) if numeric else np.array(np.nan)
        if np.all(valid := (values > low) & (values < high)):
            return values
        given = given.iloc[int(np.argmin(valid))]
    elif isinstance(given, Real) and not isinstance(given, bool) and low < float(given) < high:
        return np.full(chosen.rows.size, float(given))
    shown = f"a {type(given).__name__}" if np.ndim(given) else repr(given)
    raise ValueError(
        f"{name} must be a number {meaning}; or a Series of such numbers by household, not {shown}."
    )


def _read_by_good(fitted: Fitted, given: Any, chosen: Households, name: str) -> np.ndarray:
    """The rates in the argument of this name, by household and good; zero where none is given."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise TypeError(f"{name} must be a dict by good, such as {{'gas': 0.1}} for 10%.")
    places = {column: j for j, column in enumerate(fitted.spec.price_columns)}
    places |= {str(good): j for j, good in enumerate(fitted.goods)}
    rates, named = np.zeros(chosen.prices.shape), set()
    for good, rate in given.items():
        if str(good) not in places:
            raise ValueError(
                f"There is no good {good!r}. The goods are {first_few(fitted.goods, 12)}."
            )
        if (place := places[str(good)]) in named:
            raise ValueError(f"{name} names {fitted.goods[place]!r} twice.")
        named.add(place)
        rates[:, place] = read_numbers(fitted, rate, chosen, f"{name}[{good!r}]")
    return rates


class Outcome(NamedTuple):
    """Money for each household that was asked for; and what all who are followed then spend."""

    equivalent_variation: np.ndarray
    revenue: np.ndarray
    transfer: np.ndarray
    spent: np.ndarray  # by good, over their budgets


class Reform:
    """The arguments that describe a reform, read for the ``chosen`` households."""

    def __init__(
        self,
        fitted: Fitted,
        chosen: Households,
        price_change: PriceChange,
        existing: PriceChange | None = None,
        transfer: Transfer = None,
        recipients: Recipients = "household",
    ) -> None:
        self.fitted, self.places = fitted, np.arange(chosen.rows.size)
        self.handed_back = isinstance(transfer, str) and transfer == "revenue"
        if self.handed_back:  # the revenue is that from everyone
            if chosen.rows[0] < 0:
                raise ValueError("Give the reference household's transfer as a number.")
            self.places, chosen = chosen.rows, fitted.everyone
        self.chosen, self.money = chosen, fitted.money(chosen)
        self.change = np.log1p(_read_by_good(fitted, price_change, chosen, "price_change"))
        taxed = _read_by_good(fitted, {} if existing is None else existing, chosen, "existing")
        # Producers get what they did for each unit, and the rest of the new price is tax.
        self.taxed = 1 - (1 - taxed) * np.exp(-self.change)
        self.purchases = Purchases(fitted, chosen)
        self.spent = self.purchases.spent(chosen.shares)
        self.paid_before = self.money * (taxed * self.spent).sum(axis=1)
        self.parts = self._read_parts(transfer, recipients)
        given = (chosen.shares, self.change, chosen.prices, chosen.spending, chosen.traits)
        self.table = np.ascontiguousarray(np.column_stack([*given, np.ones(chosen.rows.size)]))
        self.zeros = np.ascontiguousarray(chosen.zeros, np.uint32)

    def _read_parts(self, transfer: Any, recipients: Any) -> np.ndarray:
        """Each household's transfer; or, if the revenue is handed back, its number of parts."""
        fitted, chosen = self.fitted, self.chosen
        if transfer is None and not (isinstance(recipients, str) and recipients == "household"):
            raise ValueError("recipients= needs a transfer=, such as 'revenue'.")
        if isinstance(recipients, str):
            check_choice("recipients", recipients, ("household", "person"))
            if recipients == "person" and fitted.spec.household_size is None:
                raise ValueError("recipients='person' needs a fit with household_size=.")
            if recipients == "person" and chosen.rows[0] < 0:
                raise ValueError("The reference household has no size: give its whole transfer.")
            parts = fitted.sizes[chosen.rows] ** (recipients == "person")
        else:
            parts = read_numbers(fitted, recipients, chosen, "recipients")
        if not self.handed_back:
            amounts = 0.0 if transfer is None else transfer
            return parts * read_numbers(fitted, amounts, chosen, "transfer")
        if not chosen.weights @ parts > 0:
            raise ValueError("recipients= names nobody to hand the revenue back to.")
        return parts * np.exp(log_deflator(fitted))

    def follow(self, draw: int, start: float, end: float, transfer: Any = 0.0) -> tuple:
        """The shares at ``start``, and the further money that is as good at ``end`` as then.

        The position 0 is the old prices, and 1 the new. The transfer is had at ``start``.
        """
        fitted, chosen, size = self.fitted, self.chosen, self.chosen.rows.size
        if (lowest := np.min(ratios := transfer / self.money)) <= -1:
            raise ValueError(f"The transfer takes {-lowest:.0%} of some household's expenditure.")
        opening, kinked = np.log1p(ratios), np.zeros(size, bool)
        gains, shares, shifts = opening.copy(), *np.zeros((2, *chosen.shares.shape))
        shifts += fitted.market_effects(draw, chosen.markets)
        consumers = Consumers(self.table, self.zeros, fitted.shortfall(draw), shifts)
        for cluster, members in fitted.members(draw, chosen):
            slopes = fitted.spread_slopes(draw, cluster)
            if cluster is not None and slopes is not None and fitted.spec.stage_responses.size:
                shifts[members] += fitted.control_effects(draw, cluster, chosen.rows[members])
            own = CostFunction.of(fitted.own_blocks(draw, cluster), fitted.spread, slopes)
            for step in (_STEP, _KINKED_STEP):
                gains[members], path = opening[members], (start, end, step)
                if not follow_path(own, consumers, members, path, gains, shares, kinked):
                    raise ValueError(UNDEFINED)
                members = members[kinked[members]]
        return shares, self.money * np.expm1(gains)

    def _spend(self, draw: int, start: float, end: float, transfer: Any) -> tuple:
        """As :meth:`follow`, but with `Purchases.spent` for the shares.

        With rare purchases, welfare stays level by the shares consumed, and its cost is the
        integral of what is spent, by Simpson's rule.
        """
        if not (purchases := self.purchases).rare:
            return self.follow(draw, start, end, transfer)
        shares, cost = self.follow(draw, start, start, transfer)[0], 0.0
        rate = (consumed(shares, purchases.chances) * self.change).sum(axis=1)
        for part, weight in ((0.0, 1 / 6), (0.5, 4 / 6), (1.0, 1 / 6)) if end != start else ():
            gone = part * (end - start)
            means = (self.money + transfer) * np.exp(gone * rate)
            there = self.follow(draw, start + gone, start + gone, means - self.money)[0]
            cost += weight * means * (purchases.spent(there) * self.change).sum(axis=1)
        return purchases.spent(shares), transfer + (end - start) * cost

    def _revenue(self, spent: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        paid = (self.money + transfer) * np.einsum("ij,ij->i", spent, self.taxed)
        return paid - self.paid_before

    def _transfer(self, draw: int, weights: np.ndarray) -> np.ndarray:
        """What is handed back is spent and taxed in turn, so the budget is solved for it."""
        if not self.handed_back:
            return self.parts
        weights = weights[self.chosen.rows] / (weights[self.chosen.rows] @ self.money)
        unit = self.parts / (weights @ self.parts)  # costs as much as all expenditure

        def surplus(part: float) -> float:
            spent = self._spend(draw, 1.0, 1.0, part * unit)[0]
            return weights @ self._revenue(spent, part * unit) - part

        # Rounding alone must not make everyone a winner, where nothing changes.
        return unit * round(newton(surplus, 0.0, x1=1e-4, tol=1e-7), 13)

    def outcome(self, draw: int, weights: np.ndarray) -> Outcome:
        """What happens in a draw, where the survey has these weights."""
        transfer = self._transfer(draw, weights)
        spent, gain = self._spend(draw, 1.0, 0.0, transfer)
        revenue = self._revenue(spent, transfer)
        return Outcome(gain[self.places], revenue[self.places], transfer[self.places], spent)

    @cached_property
    def _consumption(self) -> Consumption:
        return Consumption(self.fitted, self.chosen, self.change)

    def borne(self, outcome: Outcome, weights: np.ndarray) -> np.ndarray:
        """The equivalent variations, with the change in prices borne on what is consumed."""
        if not self._consumption.goods.size:
            return outcome.equivalent_variation
        relief = self._consumption.relief((self.spent + outcome.spent) / 2, weights)
        return outcome.equivalent_variation + (self.money * relief)[self.places]

    def compensating_variation(self, draw: int, weights: np.ndarray) -> np.ndarray:
        """The transfer, less the rise in the cost of living as well as before."""
        return (self._transfer(draw, weights) - self._spend(draw, 0.0, 1.0, 0.0)[1])[self.places]
