"""The plain call, with the account and the month named, on rate histories from other models.

Run ``python -m benchmarks.block_rate_histories [--quick] [--data-sets N] [world ...]``. Each world
has 300 accounts with 12 bills, and an elasticity of -0.3 for the average bill. Unless it says
otherwise, all prices rise by 25% after six months. The truth under a reform is by brute force.
The last three worlds have one bill for each household, and so no account or month to name.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from econzoo import data, functionals, models
from econzoo.data.simulators.block_rate import best_use

BASE, PRICE = data.Tariff([2.0, 3.0, 4.5], [10, 25], 10), -0.3


class History:
    """Households that choose the best block or kink, or follow the ``average`` price."""

    def __init__(self, seed: Any, accounts: int = 300, months: int = 12) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.account, self.month = np.divmod(np.arange(accounts * months), months)
        self.own = rng.normal(0, 0.5, accounts)[self.account]
        self.taste = np.log(16) + self.own + rng.normal(0, 0.12, self.own.size)
        self.noise = rng.lognormal(0, 0.12, self.own.size)
        self.key, self.tariffs = (
            1 * (2 * self.month >= months),
            {0: BASE, 1: BASE.scale_prices(1.25)},
        )
        self.elasticity: Any = PRICE
        self.average: Any = False
        self.step: float | None = None  # the meter's
        self.columns: dict[str, Any] = {}
        self.call: dict[str, Any] = {"account": "account", "time": "month"}

    def survey(self, households: int, sd: float, **call: Any) -> None:
        """Start again, with one bill for each household."""
        self.account, self.month, self.call = np.arange(households), np.zeros(households), call
        self.taste = self.rng.normal(0, sd, households)
        self.noise = self.rng.lognormal(0, 0.15, households)

    def demand(self, tariff: data.Tariff) -> np.ndarray:
        """Every bill's use on one tariff."""
        wanted, a = np.exp(self.taste), self.elasticity
        if "income" in self.columns:
            return best_use(tariff, self.columns["income"], self.taste, a, 0.3) * self.noise
        with np.errstate(divide="ignore"):
            best, *others = (wanted * (np.float64(price) / 3) ** a for price in tariff.prices)
        for use, limit in zip(others, tariff.thresholds, strict=True):
            best = np.where(best > limit, np.maximum(limit, use), best)
        use = wanted
        for _ in range(40 * np.any(self.average)):
            use = wanted * (tariff.bill(use) / use / 3) ** a
        return np.where(self.average, use, best) * self.noise

    def outcome(self, tariffs: dict[int, data.Tariff]) -> np.ndarray:
        """Each bill's use and cost."""
        found = np.empty((2, self.key.size))
        for key, tariff in tariffs.items():
            use = self.demand(tariff)[its := self.key == key]
            found[:, its] = use, tariff.bill(use)
        return found

    def table(self) -> pd.DataFrame:
        """The billing file."""
        use = self.outcome(self.tariffs)[0]
        use = use if self.step is None else self.step * np.round(use / self.step)
        columns = {"use": use, "account": self.account, "month": self.month, "key": self.key}
        return pd.DataFrame(columns | self.columns)

    def model(self) -> Any:
        """The plain call."""
        table = self.table()
        given = {"formula": "use ~ 1", "tariffs": self.tariffs, "tariff": "key"}
        given |= {} if table["use"].all() else {"rounding": self.step}  # as zeros require
        return models.block_rate_demand(data=table, **given | self.call)

    def reforms(self) -> dict[str, dict[int, data.Tariff]]:
        """A rise of 20%, a flat rate at the mean price, a dearer top tier and a minimum bill."""
        found: dict[str, Any] = {"rise": {}, "flat": {}, "steep": {}, "minimum": {}}
        use, cost = self.outcome(self.tariffs)
        for k in np.unique(self.key):
            t, its = self.tariffs[k], self.key == k
            flat = (cost[its] - t.fixed_charge).sum() / use[its].sum()
            steep = np.multiply(t.prices, [0.9, 1.1, 1.5][-t.n_blocks :])
            found["rise"][k] = t.scale_prices(1.2)
            found["flat"][k] = data.Tariff(flat, [], t.fixed_charge)
            found["steep"][k] = data.Tariff(steep, t.thresholds, t.fixed_charge)
            found["minimum"][k] = t.with_minimum(t.bill(t.thresholds[0] / 2))
        return found


def plain(h: History) -> None:
    """Nothing else happens."""


def weather(h: History) -> None:
    """All share each month's weather."""
    h.taste += h.rng.normal(0, 0.08, h.month.max() + 1)[h.month]


def trend(h: History) -> None:
    """Prices rise by 6% every two bills, while use falls by 2% anyway."""
    h.key, h.tariffs = h.month // 2, {year: BASE.scale_prices(1.06**year) for year in range(6)}
    h.taste -= 0.01 * h.month


def towns(h: History) -> None:
    """Thirsty towns are cheap, and half of the 15 raise their prices by 10%."""
    level, town = np.linspace(-0.35, 0.35, 15), h.account % 15
    h.taste, h.key = h.taste - 0.2 * h.own + level[town], 2 * town + h.key
    h.tariffs = {
        k: BASE.scale_prices(np.exp(-level[k // 2]) * (1.1 if k % 4 == 3 else 1)) for k in range(30)
    }


def average_price(h: History) -> None:
    """Households follow the bill over the use."""
    h.average = True


def large_users(h: History) -> None:
    """The elasticity runs from -0.05 for small users to -0.55 for large ones."""
    h.elasticity = -0.05 - 0.5 / (1 + np.exp(-h.own / 0.2))


def wandering(h: History) -> None:
    """Tastes are AR(1), while the first price falls by 20% and the last rises by 44%."""
    root = np.linalg.cholesky(0.35**2 * 0.85 ** abs(np.subtract.outer(range(12), range(12))))
    h.taste = (
        np.log(16) + 0.75 * h.own + (h.rng.normal(size=(h.own.size // 12, 12)) @ root.T).ravel()
    )
    h.tariffs[1] = data.Tariff([1.6, 3, 6.5], [10, 25], 10)


def control(h: History) -> None:
    """Half the accounts keep the old rates."""
    h.key = h.key * (h.account % 2)


def towns_weather(h: History) -> None:
    """Each of the 15 towns has its own weather."""
    towns(h)
    h.taste += h.rng.normal(0, 0.06, (15, 12))[h.account % 15, h.month]


def drought(h: History) -> None:
    """A cut of 15% comes two months before the rise, and fades; large users cut more."""
    h.taste -= 0.15 * (h.month >= 4) * 0.9 ** (h.month - 4.0) * (1 + h.own)


def rough_control(h: History) -> None:
    """A control group, seasons, whole units, 2% of empty homes, and half follow the average."""
    control(h)
    h.taste += 0.3 * np.sin(np.pi * h.month / 6)
    h.average, h.step = h.account % 4 < 2, 1.0
    h.noise *= np.where(h.rng.random(h.noise.size) < 0.02, h.rng.uniform(0, 0.2, h.noise.size), 1)


def rounded_readings(h: History) -> None:
    """Whole readings of about 8 units, under whole thresholds; an elasticity of -0.6."""
    town = data.simulate_block_rate(1000, design="rising", typical_use=8, random_seed=h.rng)
    h.survey(1000, 0.35, formula=town.formula, income="income")
    h.columns = {name: town.data[name].to_numpy() for name in ("income", "members", "floor")}
    h.taste, h.key, h.elasticity, h.step = town.latent["taste"].to_numpy(), h.account % 20, -0.6, 1
    h.tariffs = {
        k: data.Tariff(t.prices, np.round(t.thresholds), t.fixed_charge)
        for k, t in enumerate(town.tariffs.values())
    }


def dwellings(h: History) -> None:
    """Needs and thresholds scale with a count that the formula has in levels; -0.4."""
    tariffs = data.ColumnTariff(["p1", "p2", "p3"], ["t1", "t2"])
    h.survey(800, 0.4, formula="use ~ dwellings", tariffs=tariffs, tariff=None)
    level, count = h.rng.integers(0, 8, 800), h.rng.integers(1, 13, 800)
    prices, limits = np.outer(np.exp(level / 7), [1, 1.5, 2.2]), np.outer(count, [10, 20])
    h.columns = dict(zip(tariffs.columns, [*prices.T, *limits.T], strict=True), dwellings=count)
    h.taste, h.key, h.elasticity = h.taste + np.log(18 * count / 3**0.4), 8 * count + level, -0.4
    h.tariffs = {k: data.Tariff(*each) for k, *each in zip(h.key, prices, limits, strict=True)}


def summer_prices(h: History) -> None:
    """The dearer tariff is that of a thirsty summer, which the formula lacks; -0.4."""
    h.survey(1000, 0.4)
    h.key, h.elasticity = h.rng.integers(0, 2, 1000), -0.4
    h.taste += np.log(15 / 3**0.4) + 0.4 * h.key
    h.tariffs = {0: data.Tariff([2, 3], [12]), 1: data.Tariff([2.6, 3.9], [12])}


WORLDS: dict[str, Callable[[History], None]] = {
    world.__name__: world
    for world in (
        *(plain, weather, trend, towns, average_price, large_users, wandering),
        *(control, towns_weather, drought, rough_control),
        *(rounded_readings, dwellings, summer_prices),
    )
}


def errors(history: History, draws: int, seed: int) -> dict[str, np.ndarray]:
    """Draws less the truth: of the elasticity, and of revenue's change in points by reform."""
    with warnings.catch_warnings(action="ignore"):
        idata = harness.one_chain(history.model(), draws, draws // 3, seed)
    found = {
        "elasticity": idata.posterior["price_elasticity"].values[0] - np.mean(history.elasticity)
    }
    old = history.outcome(history.tariffs)[1].sum()
    for name, new in history.reforms().items():
        given = new if history.call.get("tariff", "key") else pd.Series(history.key).map(new)
        case = functionals.block_rate.predict(idata, given, noise="own", progressbar=False)
        change = case["revenue_change"] / (case["revenue"] - case["revenue_change"])
        found[name] = 100 * (change.values[0] - history.outcome(new)[1].sum() / old + 1)
    return found


def main() -> None:
    """Print each figure's bias, posterior sd and coverage."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", help=f"any of {', '.join(WORLDS)}")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--data-sets", type=int, default=40, help="how many of each world")
    parser.add_argument("--seed", type=int, default=0, help="that of the first data set")
    options = parser.parse_args()
    for name in options.worlds or WORLDS:
        found = []
        for seed in range(options.seed, options.seed + (2 if options.quick else options.data_sets)):
            WORLDS[name](history := History(seed))
            found.append(errors(history, 200, seed))
        for figure in found[0]:
            draws = np.array([each[figure] for each in found])
            low, high = np.quantile(draws, [0.025, 0.975], axis=1)
            covered = f"covers {((low < 0) & (high > 0)).sum()} of {len(draws)}"
            text = f"bias {draws.mean():+.3f}, sd {draws.std(axis=1).mean():.3f}, {covered}"
            harness.show(f"{name}: {figure}", text)


if __name__ == "__main__":
    main()
