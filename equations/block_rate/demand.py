"""What one draw says of some customers: their tastes, and their use under any tariff."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from econzoo.data.formulas import term_values
from econzoo.equations.block_rate import tastes as choices
from econzoo.equations.block_rate.bills import Bills, controls, interactions
from econzoo.equations.block_rate.budgets import response_of, use_of
from econzoo.equations.block_rate.choice import EXACT, METHODS
from econzoo.equations.block_rate.households import Households
from econzoo.equations.block_rate.mixture import mixture_scores
from econzoo.equations.block_rate.noise import noise_scores
from econzoo.equations.block_rate.response import Offer, Perceived, damping, effect_names, tier_name
from econzoo.equations.block_rate.shapes import spread_terms
from econzoo.equations.block_rate.spec import SHARED, BlockRateSpec
from econzoo.equations.block_rate.usual import means_by, within

_GRID, _TARIFFS = 41, 50  # the sizes and bills on which the fitted tariffs' mean price is taken


class Customers:
    """Bills to apply the draws to.

    ``rows`` are their positions in the fitted table, or None if they come from another ``table``.
    ``known`` has the place of each of their accounts among the fitted table's, or -1 for a new one.
    """

    def __init__(
        self,
        spec: BlockRateSpec,
        homes: Households,
        rows: np.ndarray | None,
        known: np.ndarray,
        table: pd.DataFrame | None = None,
    ) -> None:
        self.spec, self.known = spec, known
        self.bills = None if rows is None else Bills(spec, rows)
        self.homes, self.offer = homes, Offer(homes, spec.linear)
        self.own = self.bills is not None and (known >= 0).all()
        self.terms = None
        if (history := spec.history) is not None and history.elasticity_design is not None:
            if table is None:
                self.terms = history.elasticity_design[rows]
            else:
                formula, names = spec.homes.columns.elasticity, history.elasticity_terms[1:]
                self.terms = term_values(names, formula, table, history.categories)

    @cached_property
    def effects(self) -> list[Any]:
        """Bills from another table are of an average period."""
        if self.bills is not None:
            return self.bills.effects
        return controls(self.spec, self.homes)

    @cached_property
    def variables(self) -> list[str]:
        """The names of the draws that `Demand` reads."""
        spec, accounts, history = self.spec, self.homes.accounts is not None, self.spec.history
        names = [*spec.effects, "beta", "sigma_taste", "sigma_noise"]
        names += ["sigma_account", "account_taste"] * accounts
        if spec.options.tastes == "mixture":
            names += ["taste_components", *["account_components", "account_spread"] * accounts]
        names += ["average_price_weight"] * (spec.options.perceived_price == "learned")
        names += [tier_name(spec.linear)] * (spec.blur is not None)
        if history is not None:
            scales = spec.priors.scales
            names += [f"{stem}_effect" for stem in SHARED if f"sigma_{stem}" in scales]
            names += [name for name in scales if not name.startswith("sigma_")]
            names += ["sigma_wander", "wander_score"] * ("sigma_wander" in scales)
            names += ["elasticity_by"] * bool(history.elasticity_terms)
        return names

    @cached_property
    def places(self) -> np.ndarray:
        """Where each account is in the draws of ``account_taste``, or -1."""
        return pd.Index(np.unique(self.spec.homes.codes[self.spec.fitted])).get_indexer(self.known)

    @property
    def fitted(self) -> Bills:
        """``bills``, for code that runs only on rows of the fitted table."""
        assert self.bills is not None
        return self.bills

    @cached_property
    def usual(self) -> np.ndarray:
        """The usual use on each bill of the fitted table."""
        return self.spec.usual.bills[self.fitted.rows]

    @cached_property
    def fitted_prices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sizes, and at each the fitted bills' two mean prices; and each account's own two."""
        spec, usual = self.spec, self.spec.usual
        grid = usual.centre + usual.spread * np.linspace(-5, 5, _GRID)
        some = np.random.default_rng(0).integers(len(spec.y), size=_TARIFFS)
        offer = Offer(spec.homes.take(np.repeat(some, _GRID)), spec.linear)
        prices = offer.perceived(np.tile(grid, _TARIFFS), spec.blur_scale).prices
        levels = usual.levels[spec.homes.accounts]
        own = Offer(spec.homes, spec.linear).perceived(levels, spec.blur_scale)
        by_account = means_by(spec.homes.codes, own.prices.T)
        return grid, prices.reshape(2, _TARIFFS, _GRID).mean(axis=1), by_account


class Demand:
    """Customers at one draw. All that it works out is on the scale of y, and on demand.

    New accounts take the lasting tastes of fitted ones. Under ``parametric`` they are drawn from
    the model's mixture, whose widest normal has an upper tail that no account supports.
    """

    def __init__(
        self,
        customers: Customers,
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        parametric: bool = False,
    ) -> None:
        self.customers, self.spec, self.values, self.rng = customers, customers.spec, values, rng
        self.parametric, self.codes = parametric, customers.homes.accounts
        self.a, self.income = (float(values.get(n, 0.0)) for n in effect_names(self.spec.linear))
        self.tier = self.a if self.spec.blur is None else float(values[tier_name(self.spec.linear)])
        weight = float(values.get("average_price_weight", 0.0))
        self.weights = np.array([1 - weight, weight])

    @cached_property
    def table(self) -> np.ndarray:
        """The components of a bill's taste and noise."""
        values = self.values
        own = 0.0
        if not self.spec.blurred:
            own = np.sqrt(values["sigma_taste"] ** 2 - values.get("sigma_account", 0.0) ** 2)
        table = values.get("taste_components", [[1.0, 0.0, own, 0.0, values["sigma_noise"]]])
        return np.array(table, order="C")

    @cached_property
    def _before_prices(self) -> np.ndarray:
        """The mean taste; with blurred thresholds, mean y at the account's mean prices."""
        who, values, spec = self.customers, self.values, self.spec
        mean = who.homes.design @ values["beta"]
        for effect in who.effects:
            mean += effect.at(np.atleast_1d(values[effect.variable]), who.bills and who.bills.codes)
        # Under blurred thresholds an account's taste holds the mean of its tariffs' effects.
        if who.bills is None and not spec.blurred and spec.history and spec.history.by_name:
            mean += values["tariff_effect"][who.homes.groups]
        if spec.blurred:
            mean += self.a * spec.price_centre + self.income * who.offer.income
        if self.codes is None:
            return mean
        drawn, places = values["account_taste"], who.places
        tastes = drawn[places]
        if (places < 0).any():
            new = self.rng.choice(drawn, places.size)
            if self.parametric or "account_components" not in values:
                parts = values.get("account_components", np.c_[1, 0, values["sigma_account"]])
                picked = parts[choices.draw_components(self.rng, parts[:, 0], places.size)]
                new = self.rng.normal(picked[:, 1], picked[:, 2])
            # An account that was left out of the fit has the taste that its level shows.
            rest = np.zeros(places.size)
            rest[: self.codes.max() + 1] = means_by(self.codes, mean)
            new = np.where(who.known < 0, new, spec.usual.levels[who.known] - rest)
            tastes = np.where(places < 0, new, tastes)
        if "wander_score" in values and who.bills is not None:
            scores = values["wander_score"][places]
            scores[places < 0] = self.rng.standard_normal(((places < 0).sum(), scores.shape[1]))
            wander = np.einsum("ij,ij->i", scores[self.codes], who.bills.waves)
            mean += values["sigma_wander"] * wander
        return mean + tastes[self.codes]

    def _rest(self, offer: Offer | None) -> Any:
        """In older results, what the price effect beyond the tier effect adds to a taste.

        That is under an offer; or for None, what a customer who knew the tariff would not have.
        """
        if (blur := self.spec.blur) is None:
            return 0.0
        use = self._before_prices + self.a * blur.centre + self.income * self.customers.offer.income
        if offer is None:
            return (self.a - self.tier) * (blur.price(blur.typical, use)[0] - blur.centre)
        return (self.a - self.tier) * blur.gap(offer.budget, self.spec.linear, use, self.a)

    def _shift(self, offer: Offer) -> Any:
        return self._rest(offer) - self._rest(self.customers.offer)

    def informed(self, tastes: np.ndarray) -> np.ndarray:
        """The tastes that go with the whole price effect."""
        return tastes - (self.mean - self._before_prices) - self._rest(None)

    @cached_property
    def _levels(self) -> np.ndarray:
        """The usual use of each bill's account."""
        who = self.customers
        if who.own:
            return who.fitted.levels
        level = self._before_prices - within(who.homes.codes, self._before_prices)
        if not self.spec.blurred:
            level += self.a * self.spec.price_centre + self.income * who.offer.income
        known = who.known[self.codes]
        return np.where(known < 0, level, self.spec.usual.levels[known])

    @cached_property
    def scale(self) -> np.ndarray:
        """What each bill's components are multiplied by."""
        if "account_spread" not in self.values:
            return np.ones(len(self.customers.homes.rows))
        if self.spec.history is None:  # in older results a size is the account's taste
            tastes = self._before_prices - self.customers.homes.design @ self.values["beta"]
            sizes = tastes / self.values["sigma_account"]
        else:
            sizes = self.spec.usual.sizes(self._levels)
        return np.exp(spread_terms(sizes) @ self.values["account_spread"])

    @cached_property
    def price(self) -> Any:
        """The price effect: one number, or one for each bill."""
        who = self.customers
        if "elasticity_by" not in self.values:
            return self.a
        if who.own:
            return self.a + who.fitted.interactions @ self.values["elasticity_by"]
        terms = interactions(self.spec, self.spec.usual.sizes(self._levels), who.terms)
        return self.a + terms @ self.values["elasticity_by"]

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean taste; with blurred thresholds, mean y under the bills' own tariffs."""
        who = self.customers
        if not self.spec.blurred:
            centre = 0.0 if self.spec.blur is None else (self.a - self.tier) * self.spec.blur.centre
            return self._before_prices + centre + self._rest(who.offer)
        if who.own:
            effects = np.append(self.a, self.values.get("elasticity_by", []))
            response = self.weights @ (who.fitted.prices @ effects)
            feedback = self.a * who.fitted.slopes @ self.weights
            return self._before_prices + damping(feedback) * response
        offer = Offer(who.homes, self.spec.linear)  # the bills' own keeps its prices for `response`
        prices, slopes = offer.perceived(self._levels, self.spec.blur_scale)
        gap = within(who.homes.codes, price := self.weights @ prices)
        if who.bills is None:
            grid, typical, own = who.fitted_prices
            known = who.known[self.codes]
            typical = np.interp(self._levels, grid, self.weights @ typical)
            gap = price - np.where(known < 0, typical, own[known] @ self.weights)
        feedback = self.price * (self.weights @ slopes)
        return self._before_prices + self.price * damping(feedback) * gap

    def _prices(self, offer: Offer) -> Perceived:
        who = self.customers
        return offer.perceived(who.usual if who.own else self.mean, self.spec.blur_scale)

    def perceived(self, offer: Offer) -> np.ndarray:
        """The price that each bill responds to."""
        return self.weights @ self._prices(offer).prices

    def response(self, offer: Offer) -> np.ndarray | float:
        """With blurred thresholds, how far an offer moves y: one Newton step to the new use."""
        if offer is (own := self.customers.offer):
            return 0.0
        change = self.price * (self.perceived(offer) - self.perceived(own))
        if self.income:
            change += self.income * (offer.income - own.income)
        return change * damping(self.price * (self.weights @ self._prices(offer).slopes))

    def billed_use(self, offer: Offer) -> np.ndarray:
        """With blurred thresholds, the fitted table's readings once they have responded."""
        change, use = self.response(offer), self.spec.use
        if self.spec.linear:
            return np.maximum(use + self.customers.homes.periods * change, 0.0)
        return use * np.exp(change)

    def choose(self, offer: Offer, tastes: np.ndarray) -> np.ndarray:
        """y before noise. With blurred thresholds, a taste is that under the bill's own tariff."""
        if self.spec.blurred:
            return tastes + self.response(offer)
        tastes = tastes + self._shift(offer)
        return choices.choose(offer.budget, self.spec.linear, self.tier, self.income, tastes)

    def fresh_scale(self, parts: np.ndarray | int) -> np.ndarray:
        """The scale of new bills from these components.

        Outliers do not widen with it. Under the choice of block they do in the fit, where zeros
        make them so wide in small accounts that their upper tail would swamp every total.
        """
        outlier = (parts == len(self.table) - 1) & (parts > 0)
        own = 1.0 if self.spec.blurred else np.minimum(self.scale, 1.0)
        return np.where(outlier, own, self.scale)

    @property
    def _draw(self) -> tuple[np.ndarray, np.ndarray, float, float, np.ndarray]:
        """What the kernels of the choice of block take of a draw."""
        return self.mean, self.scale, self.tier, self.income, self.table

    def infer(self, readings: np.ndarray) -> tuple[np.ndarray, ...]:
        """Under the choice of block: tastes, noise, components and the states' probabilities."""
        model = self.customers.offer.budget, METHODS[self.spec.options.method], self.spec.linear
        return choices.infer(self.rng, *model, readings, *self._draw)

    def draw(
        self, noises: np.random.Generator, seen: bool, own_noise: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each bill's taste and noise, which the choice of block infers for those ``seen``."""
        inferred = seen and not self.spec.blurred
        if inferred:
            tastes, noise, parts, _ = self.infer(self.spec.readings)
        else:
            parts = choices.draw_components(self.rng, self.table[:, 0], self.mean.size)
        own = self.table[parts].T * self.fresh_scale(parts)
        if not inferred:
            tastes = self.rng.normal(self.mean + own[1], own[2])
        return tastes, noise if inferred and own_noise else noises.normal(own[3], own[4])

    def expected_use(self, offer: Offer, rows: np.ndarray) -> np.ndarray:
        """Under the choice of block, some bills' use in one period, over new tastes and noise."""
        budget, mean, total = offer.budget[rows], (self.mean + self._shift(offer))[rows], 0.0
        for part, component in enumerate(self.table):
            spreads = np.outer(self.fresh_scale(part)[rows], component[1:])
            total += component[0] * choices.expected_use(
                budget, self.spec.linear, mean, self.tier, self.income, spreads
            )
        return np.asarray(total)

    def new_readings(self) -> np.ndarray:
        """y as the model would give it, with the meter's rounding."""
        spec, who = self.spec, self.customers
        meter = who.homes.periods, spec.options.rounding, spec.linear
        if not spec.blurred:
            return choices.draw_readings(self.rng, who.offer.budget, meter, *self._draw)
        y = np.add(*self.draw(self.rng, False, False))
        return y if meter[1] is None else response_of(use_of(y, *meter), *meter)

    def log_likelihood(self, readings: np.ndarray) -> np.ndarray:
        """Each bill's, given its account's taste and the shared effects."""
        if self.spec.blurred:
            noise, scaled = self.table[:, [0, 3, 4]].copy(), max(len(self.table) - 1, 1)
            return noise_scores(readings - self.mean, self.scale, noise, scaled)[0][0]
        bills = self.customers.offer.budget, EXACT, self.spec.linear, readings, self.mean
        counts, effects = np.zeros(self.mean.size), (self.tier, self.income)
        return mixture_scores(*bills, self.scale, counts, *effects, self.table)[0][0]
