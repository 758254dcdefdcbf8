"""What a change of tariffs does to each bill, a draw at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

from econzoo.data.arguments import Seed, check_flag
from econzoo.data.tariff_table import TariffTable
from econzoo.equations.block_rate.billing import tally
from econzoo.equations.block_rate.budgets import INCOME, LIMIT, PRICE, build_budget
from econzoo.equations.block_rate.demand import Demand
from econzoo.equations.block_rate.households import Households
from econzoo.equations.block_rate.response import Offer
from econzoo.equations.block_rate.welfare import solve
from econzoo.functionals.block_rate.fit import Fit
from econzoo.functionals.totals import Groups, replicate_weights

# The search for a scale goes out from 1 by this factor, so many times.
_STRIDE, _STRIDES = 1.25, 18
_AT_KINK = 1e-7  # how near a threshold a reading counts as on it


class Billed(NamedTuple):
    """Each bill's use and cost; and for each group, its totals by tier and its fixed charges."""

    use: np.ndarray
    bills: np.ndarray
    tiers: np.ndarray  # the use, its revenue, and the bills that end there
    fixed: np.ndarray

    @property
    def revenue(self) -> np.ndarray:
        """Each group's."""
        return self.tiers[1].sum(axis=1) + self.fixed


class Billing:
    """Bills households under a table of tariffs, which may be one part of what they pay."""

    def __init__(self, homes: Households, table: TariffTable, groups: Groups) -> None:
        self.homes, self.table, self.groups = homes, TariffTable(*table.filled()), groups
        self.periods = np.array(homes.periods, float)
        charged = table.prices.any(axis=1) | (table.fixed_charges != 0)
        self.charged = charged[homes.rows] | (table is homes.tariffs)

    def __call__(self, use: np.ndarray, weights: np.ndarray, scale: float = 1.0) -> Billed:
        """``scale`` multiplies all but the fixed charges."""
        table = self.table if scale == 1 else self.table.scaled(scale)
        counted = weights * self.charged, self.groups.codes, len(self.groups.members)
        return Billed(use, *tally(table.filled(), self.homes.rows, self.periods, use, *counted))


class Reform:
    """The households of a fit, before and after a change of tariffs."""

    def __init__(
        self, fit: Fit, after: Households, sampling_error: bool, groups: Groups | None = None
    ) -> None:
        check_flag("sampling_error", sampling_error)
        before = fit.homes
        self.fit, self.groups = fit, groups or Groups(np.zeros(len(before.rows), np.int64))
        self.old, self.new = (Billing(h, h.tariffs, self.groups) for h in (before, after))
        self.old_offer, self.new_offer = fit.customers.offer, fit.offer(after)
        self.slope = 1.0  # of log revenue in the log scale, as the last search found it
        self.weights: Callable[[int], np.ndarray] = lambda draw: before.weights
        if sampling_error and fit.surveyed:
            self.weights = replicate_weights(fit.result.posterior, before.weights, before.accounts)

    @cached_property
    def nominal_budget(self) -> np.ndarray:
        """The new budget lines, in each bill's own money."""
        after = self.new.homes
        return build_budget(after.tariffs, after.rows, after.income, self.fit.linear)

    def outcomes(
        self, seed: Seed, task: str, progressbar: bool, own_noise: bool = True
    ) -> Iterator["Outcome"]:
        """Yield each draw's. A seed gives every functional the same tastes."""
        fit, rng = self.fit, np.random.default_rng(seed)
        noises, as_read = rng.spawn(1)[0], fit.seen and own_noise and fit.spec.blurred
        for draw, (_, demand) in enumerate(fit.draws(rng, task, progressbar)):
            tastes, noise = (None, None) if as_read else demand.draw(noises, fit.seen, own_noise)
            yield Outcome(self, demand, tastes, noise, self.weights(draw))


@dataclass(frozen=True, eq=False)
class Outcome:
    """A reform in one draw. Each bill's taste and noise are None where its reading serves."""

    reform: Reform
    demand: Demand
    tastes: Any
    noise: Any
    weights: np.ndarray

    @cached_property
    def old(self) -> Billed:
        """The bills under the fitted tariffs."""
        return self.reform.old(self.use(self.reform.old_offer), self.weights)

    @cached_property
    def new(self) -> Billed:
        """The bills under the new tariffs."""
        return self.reform.new(self.use(self.reform.new_offer), self.weights)

    def use(self, offer: Offer, noisy: bool = True) -> np.ndarray:
        """The use on each bill, with its noise or before it."""
        if self.tastes is None and noisy:
            return self.demand.billed_use(offer)
        y = self.demand.choose(offer, self.demand.mean if self.tastes is None else self.tastes)
        y = y + self.noise if noisy else y
        return offer.homes.periods * (np.maximum(y, 0.0) if offer.linear else np.exp(y))

    def gains(self, billed: bool = True) -> np.ndarray:
        """Each bill's equivalent variation, for the use that was billed or that before noise."""
        reform, fit = self.reform, self.reform.fit
        if not fit.spec.blurred:
            tastes = self._billed_tastes() if billed else self.demand.informed(self.tastes)
            return self._exact_gains(tastes)
        old, new = self.old, self.new
        if not billed:
            old = reform.old(self.use(reform.old_offer, noisy=False), self.weights)
            new = reform.new(self.use(reform.new_offer, noisy=False), self.weights)
        # The area under the demand curve between the two uses, less the change in the true bill.
        before, after = map(self.demand.perceived, (reform.old_offer, reform.new_offer))
        if fit.linear:
            worth = (before + after) / 2 * (new.use - old.use)
        else:  # the prices are logs
            step = np.log(np.divide(new.use, old.use, np.ones(old.use.size), where=old.use > 0))
            worth = np.exp(before) * old.use * step * exprel(step + after - before)
        return worth * fit.deflator - (new.bills - old.bills)

    def _billed_tastes(self) -> np.ndarray:
        """The nearest tastes that make each bill's use, noise included, the household's choice.

        Inside a block there is one such taste, and at a kink or at zero use a range of them.
        """
        demand, offer = self.demand, self.reform.old_offer
        budget, y = offer.budget, demand.choose(offer, self.tastes) + self.noise
        if offer.linear:
            y = np.maximum(y, 0.0)
        else:  # no taste stops inside a free block, so the reading counts as its end
            y = np.where(budget[:, 0, PRICE] == -np.inf, np.maximum(y, budget[:, 0, LIMIT]), y)
        ends, slack = [], _AT_KINK * np.maximum(abs(y), 1.0)
        for near in (y - slack, y + slack):
            line = budget[np.arange(y.size), (near[:, None] <= budget[..., LIMIT]).argmax(axis=1)]
            ends.append(y - demand.price * line[:, PRICE] - demand.income * line[:, INCOME])
        least = np.where(offer.linear & (y < slack), -np.inf, ends[0])
        return np.clip(demand.informed(self.tastes) + self.noise, least, ends[1])

    def _exact_gains(self, tastes: np.ndarray) -> np.ndarray:
        """For households that maximise utility. NaN where the demand is that of no preferences."""
        old, new, fit = self.reform.old, self.reform.new, self.reform.fit
        a, b = self.demand.price, self.demand.income
        if fit.linear:  # the same demand, in each bill's own money
            demand = tastes, a / fit.deflator, b / fit.deflator
        else:
            demand = np.exp(tastes) / fit.deflator ** (a + b), a, b
        consumers = np.column_stack(np.broadcast_arrays(fit.homes.income, *demand))
        rows, budget = (old.homes.rows, new.homes.rows), self.reform.nominal_budget
        return solve(fit.linear, old.table, new.table, *rows, consumers, budget)[:, 0] * old.periods

    def scale(self, target: float | None, fixed_too: bool) -> float:
        """The factor on the new prices that brings in the target, by default the old revenue.

        It is inf if no factor brings in enough, and -inf if every one brings in too much.
        """
        reform, fixed = self.reform, self.new.fixed.sum()
        wanted = (self.old.revenue.sum() if target is None else target) - fixed * (not fixed_too)
        if wanted <= 0:
            return -np.inf

        def ratio(log_scale: float) -> float:
            """What the scaled charges bring in, over what they should."""
            billed, scale = self.new, np.exp(log_scale)
            if log_scale:
                use = self.use(reform.new_offer.scaled(scale, fixed_too))
                billed = reform.new(use, self.weights, scale)
            return float(billed.tiers[1].sum() + fixed_too * scale * fixed) / wanted

        # In logs that is nearly a line, which the secant method solves in two or three steps.
        with np.errstate(all="ignore"):
            at, gap, slope = 0.0, np.log(ratio(0.0)), reform.slope
            for _ in range(6):
                if not abs(at := at - gap / slope) < _STRIDES * np.log(_STRIDE):
                    break
                if abs(gap) < 1e-5:
                    reform.slope = slope
                    return float(np.exp(at))
                last, gap = gap, np.log(ratio(at))
                slope *= 1 - gap / last
            return _nearest_scale(lambda x: ratio(x) - 1)


def _nearest_scale(excess: Callable[[float], float]) -> float:
    """A scale near one whose log leaves no excess; first where revenue rises with prices."""
    first = excess(0.0)
    for step in np.log(_STRIDE) * np.array([1, -1] if first < 0 else [-1, 1]):
        for near in step * np.arange(_STRIDES):
            if excess(near + step) * first <= 0:
                return float(np.exp(brentq(excess, near, near + step, xtol=1e-7)))
    return np.inf if first < 0 else -np.inf
