"""`block_rate_demand` on bills from other models.

Run ``python -m benchmarks.block_rate_rough_worlds [--quick] [world ...]``. Each world has 8,000
bills, half of them after all prices rose by 15%, and a price elasticity of -0.3.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from econzoo import data, models
from econzoo.custom_steps.hooks.fused import draw_chain
from econzoo.data.simulators.block_rate import best_use

BILLS, PRICE, INCOME = 8000, -0.3, 0.2
OLD = data.Tariff([2.0, 3.0, 4.5], [10, 25], 15)
TARIFFS = {"old": OLD, "new": OLD.scale_prices(1.15)}

World = Callable[[np.random.Generator, int], tuple[pd.DataFrame, dict[str, Any]]]


def bills(rng: np.random.Generator, tastes: np.ndarray, each: int = 1) -> pd.DataFrame:
    """Use at these tastes, with ``each`` bills in a row from one account."""
    size = tastes.size
    income = np.repeat(rng.lognormal(np.log(6000), 0.4, size // each), each)
    members = np.repeat(rng.integers(1, 6, size // each), each)
    tariff, use = np.resize(list(TARIFFS), size), np.empty(size)
    for name, rates in TARIFFS.items():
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


WORLDS: dict[str, World] = {
    world.__name__: world for world in (low_readings, skewed, heavy_tails, whole_units, accounts)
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
    options = parser.parse_args()
    replications, draws = (4, 200) if options.quick else (40, 300)
    for name in options.worlds or [*WORLDS, "normal"]:
        if name == "normal":
            twenty_tariffs(replications, draws)
            continue
        drawn = [WORLDS[name](np.random.default_rng(seed), BILLS) for seed in range(replications)]
        for tastes, some in (("mixture", drawn), ("normal", drawn[: replications // 4])):
            found = [elasticity(table, draws, 1, **given, tastes=tastes) for table, given in some]
            show(f"{name}: {tastes}", [each - PRICE for each in found])


if __name__ == "__main__":
    main()
