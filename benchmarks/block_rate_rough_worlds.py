"""`block_rate_demand` on bills from other models.

Run ``python -m benchmarks.block_rate_rough_worlds [--quick] [world ...]``. Each world has 8,000
bills and a price elasticity of -0.3. Unless it says otherwise, half follow a rise of 15% in all
prices.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from econzoo import data, models
from econzoo.custom_steps.sampling.chain import draw_chain
from econzoo.data.simulators.block_rate import best_use

BILLS, PRICE, INCOME = 8000, -0.3, 0.2
OLD = data.Tariff([2.0, 3.0, 4.5], [10, 25], 15)
TARIFFS = {"old": OLD, "new": OLD.scale_prices(1.15)}

World = Callable[[np.random.Generator, int], tuple[pd.DataFrame, dict[str, Any]]]


def bills(
    rng: np.random.Generator, tastes: np.ndarray, each: int = 1, tariffs: dict = TARIFFS
) -> pd.DataFrame:
    """Use at these tastes, with ``each`` bills in a row from one account."""
    size = tastes.size
    income = np.repeat(rng.lognormal(np.log(6000), 0.4, size // each), each)
    members = np.repeat(rng.integers(1, 6, size // each), each)
    tariff, use = np.resize(list(tariffs), size), np.empty(size)
    for name, rates in tariffs.items():
        its = tariff == name
        use[its] = best_use(rates, income[its], (1 + 0.1 * members + tastes)[its], PRICE, INCOME)
    columns = {"income": income, "members": members, "tariff": tariff}
    use *= rng.lognormal(0, 0.2, size)
    return pd.DataFrame({"use": use, **columns, "account": np.arange(size) // each})


def _skewed(rng: np.random.Generator, size: int) -> np.ndarray:
    return (4.0 - rng.gamma(4.0, size=size)) / 2


def _away(rng: np.random.Generator, table: pd.DataFrame, share: float) -> pd.DataFrame:
    size = len(table)
    return table.assign(use=table["use"].where(rng.random(size) > share, rng.uniform(0.5, 3, size)))


def low_readings(rng: np.random.Generator, size: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Normal tastes, and 3% of homes stand nearly empty."""
    return _away(rng, bills(rng, rng.normal(0, 0.45, size)), 0.03), {}


def skewed(rng: np.random.Generator, size: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Tastes have a skewness of -1."""
    return bills(rng, 0.45 * _skewed(rng, size)), {}


def heavy_tails(rng: np.random.Generator, size: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Tastes are Student's t with four degrees of freedom, but for those beyond any budget."""
    return bills(rng, np.minimum(0.35 * rng.standard_t(4, size), 3.0)), {}


def whole_units(rng: np.random.Generator, size: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A coarse meter, skewed tastes, and 2% of homes use nothing."""
    table = bills(rng, 0.5 * _skewed(rng, size))
    return table.assign(use=2 * (table["use"] / 2).round() * (rng.random(size) > 0.02)), {
        "rounding": 2
    }


def accounts(
    rng: np.random.Generator, size: int, each: int = 8
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Eight bills an account, skewed lasting tastes, and 2% of low readings."""
    tastes = np.repeat(0.45 * _skewed(rng, size // each), each) + rng.laplace(0, 0.12, size)
    return _away(rng, bills(rng, tastes, each), 0.02), {"account": "account"}


def lasting_noise(
    rng: np.random.Generator, size: int, tariffs: dict = TARIFFS
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Eight bills an account, which keeps a gap between the use it chooses and what it uses."""
    tastes = np.repeat(0.4 * _skewed(rng, size // 8), 8) + rng.laplace(0, 0.08, size)
    table = bills(rng, tastes, 8, tariffs)
    table["use"] *= np.repeat(rng.lognormal(0, 0.3, size // 8), 8)
    return _away(rng, table, 0.02), {"account": "account", "tariffs": tariffs}


def one_tariff(rng: np.random.Generator, size: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The same lasting noise with no change of price: only a wide interval is right."""
    return lasting_noise(rng, size, {"old": OLD})


def misplaced_thresholds(
    rng: np.random.Generator, size: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Each account misjudges its thresholds by about 50%; the tiers rise by 0, 20 and 30%."""
    tariffs = {"old": OLD, "new": data.Tariff([2.0, 3.6, 5.85], OLD.thresholds, OLD.fixed_charge)}
    errors = np.repeat(rng.normal(0, 0.5, size // 8), 8)
    tastes = np.repeat(rng.normal(0, 0.5, size // 8), 8) + rng.normal(0, 0.15, size)
    # Thresholds that seem too high by a factor act as a taste that is too low by it.
    table = bills(rng, tastes - errors, 8, tariffs)
    table["use"] *= np.exp(errors)
    return table, {"account": "account", "tariffs": tariffs}


def budgets(rng: np.random.Generator, size: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A free first block, a threshold that follows the lot, and bills of unequal length."""
    lot, rise = rng.choice(np.geomspace(0.4, 2.5, 25), size), np.resize([1.0, 1.15], size)
    table = pd.DataFrame({"lot": lot, "budget": 12 + 10 * lot, "low": 3 * rise, "high": 4.5 * rise})
    table = table.assign(income=rng.lognormal(np.log(6000), 0.4, size), use=0.0)
    tastes = 1.3 + 0.4 * np.log(lot) + 0.45 * _skewed(rng, size)
    for (budget, low, high), its in table.groupby(["budget", "low", "high"]).indices.items():
        rates = data.Tariff([1e-30, low, high], [6, budget], 15)
        income = table["income"].to_numpy()[its]
        table.loc[its, "use"] = best_use(rates, income, tastes[its], PRICE, INCOME)
    table["use"] *= rng.lognormal(0, 0.2, size)
    table = _away(rng, table, 0.02).assign(months=rng.uniform(0.8, 2.2, size))
    table["use"] *= table["months"]
    return table, {
        "formula": "use ~ log(lot)",
        "tariffs": data.ColumnTariff([0, "low", "high"], [6, "budget"], 15),
        "tariff": None,
        "period": "months",
    }


WORLDS: dict[str, World] = {
    world.__name__: world
    for world in (
        *(low_readings, skewed, heavy_tails, whole_units, budgets),
        *(accounts, lasting_noise, misplaced_thresholds, one_tariff),
    )
}


def elasticity(table: pd.DataFrame, draws: int, seed: Any, **options: Any) -> np.ndarray:
    """Draws of the price elasticity."""
    given = {"formula": "use ~ members", "tariffs": TARIFFS, "tariff": "tariff", "income": "income"}
    with warnings.catch_warnings(action="ignore"):
        model = models.block_rate_demand(data=table, **given | options)
    return draw_chain(model, draws, tune=draws // 2, random_seed=seed)["price_elasticity"]


def show(label: str, errors: list[np.ndarray]) -> None:
    """From each data set's draws less the truth."""
    means, (low, high) = np.mean(errors, axis=1), np.quantile(errors, [0.025, 0.975], axis=1)
    harness.show(
        label,
        f"bias {means.mean():+.3f} ({means.std() / np.sqrt(means.size):.3f}), "
        f"sd {np.std(errors, axis=1).mean():.3f}, "
        f"RMSE {np.sqrt((means**2).mean()):.4f}, coverage {((low < 0) & (high > 0)).mean():.2f}",
    )


def twenty_tariffs(replications: int, draws: int) -> None:
    """What the mixture costs where tastes are normal."""
    for design in ("falling", "rising"):
        towns = [
            data.simulate_block_rate(design=design, random_seed=s) for s in range(replications)
        ]
        for tastes in ("mixture", "normal"):
            errors = [
                elasticity(t.data, draws, 1, formula=t.formula, tariffs=t.tariffs, tastes=tastes)
                - t.truth["price_elasticity"]
                for t in towns
            ]
            show(f"20 {design} tariffs: {tastes}", errors)


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", help=f"any of {', '.join(WORLDS)}, normal")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--data-sets", type=int, default=40, help="how many of each world")
    options = parser.parse_args()
    replications, draws = (4, 200) if options.quick else (options.data_sets, 300)
    for name in options.worlds or [*WORLDS, "normal"]:
        if name == "normal":
            twenty_tariffs(replications, draws)
            continue
        drawn = [WORLDS[name](np.random.default_rng(seed), BILLS) for seed in range(replications)]
        show(name, [elasticity(table, draws, 1, **given) - PRICE for table, given in drawn])


if __name__ == "__main__":
    main()
