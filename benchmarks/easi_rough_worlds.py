"""`easi` on data from other models: ``python -m benchmarks.easi_rough_worlds [worlds]``."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.easi_worlds import COLUMNS, GOODS, WORLDS, World, draw_villages, draw_world
from econzoo import custom_steps, functionals, models

HOUSEHOLDS, CORNERS = 2000, "multiplied tastes, with corners"


def total_elasticities(table: pd.DataFrame, draws: int, seed: int, **options: Any) -> np.ndarray:
    """Draws of the income elasticities, and then the own-price ones."""
    with warnings.catch_warnings(action="ignore"):
        model = models.easi(table, **COLUMNS | options)
    step = custom_steps.EASIGibbs(model=model, sweeps=2)  # to bound the cost
    chain = {"chains": 1, "random_seed": seed, "step": step}
    idata = harness.sample(model, draws, draws // 3, custom_steps.sample, **chain)
    found = functionals.easi.elasticities(idata, group="all", progressbar=False).isel(chain=0)
    return np.c_[found["income"], np.einsum("djj->dj", found["marshallian"])]


def show(label: str, errors: list[np.ndarray]) -> None:
    """From each survey's draws less the truth: the largest biases, and the intervals' coverage."""
    means = np.mean(errors, axis=1)
    low, high = np.quantile(errors, [0.025, 0.975], axis=1)
    bias, error = means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(means))
    worst = np.argmax(np.abs(bias).reshape(2, -1), axis=1) + np.array([0, len(GOODS)])
    income, price = (f"{bias[j]:+.3f} ({error[j]:.3f})" for j in worst)
    covered = (low < 0) & (high > 0)
    coverage = f"{covered.mean():.2f}, and {covered[:, len(GOODS)].mean():.2f} for the first price"
    spread = np.std(errors, axis=1).mean(axis=0) / means.std(axis=0, ddof=1)
    coverage += f", whose sd is {spread[len(GOODS)]:.2f} of its error"
    harness.show(label, f"income {income}, own price {price}, coverage {coverage}")


def regions(seed: int) -> pd.DataFrame:
    """Twelve regions with their own prices and tastes. Shares respond to nothing."""
    rng, n = np.random.default_rng(seed), 1500
    region = rng.integers(12, size=n)
    weights = rng.lognormal(0, 0.25, (n, 4)) * rng.lognormal(0, 0.07, (12, 4))[region]
    prices, total = rng.lognormal(0, 0.15, (12, 4))[region], rng.lognormal(7, 0.5, n)
    values = np.c_[weights / weights.sum(axis=1, keepdims=True), prices, total]
    return pd.DataFrame(values, columns=[*GOODS, *COLUMNS["prices"], "total"]).assign(region=region)


def lumpy(seed: int) -> pd.DataFrame:
    """Spending is mismeasured through the first good. In truth shares respond to nothing."""
    rng = np.random.default_rng(seed)
    income, spreads = rng.lognormal(7, 0.4, HOUSEHOLDS), [0.8, 0.1, 0.1, 0.1]
    spent = income[:, None] * [0.2, 0.2, 0.3, 0.3] * rng.lognormal(0, spreads, (HOUSEHOLDS, 4))
    total = spent.sum(axis=1)
    values = np.c_[spent / total[:, None], rng.lognormal(0, 0.2, (HOUSEHOLDS, 4)), total, income]
    return pd.DataFrame(values, columns=[*GOODS, *COLUMNS["prices"], "total", "income"])


def skewed(seed: int) -> World:
    """The poor are sampled more heavily, and their zeros make their elasticities differ."""
    return draw_world(CORNERS, HOUSEHOLDS, seed, skew=1.5)


def unresponsive(table_of: Callable[[int], pd.DataFrame]) -> Callable[[int], World]:
    """The world of a table whose shares respond to nothing."""
    return lambda seed: World(table_of(seed), np.ones(4), -np.ones(4))


NORMAL = {"errors": "normal"}
# Each world, with the plain call's arguments and those to set beside them.
CASES: dict[str, tuple[Callable[[int], World], dict[str, Any], dict[str, Any]]] = {
    **{name: (partial(draw_world, name, HOUSEHOLDS), {}, NORMAL) for name in WORLDS},
    # The same surveys at the opposite prices, where chance moves a slope the other way.
    "corners, mirrored": (partial(draw_world, CORNERS, HOUSEHOLDS, mirror=True), {}, NORMAL),
    "regions": (unresponsive(regions), {}, {"market": False}),
    "lumpy": (unresponsive(lumpy), {"instruments": "income"}, {}),
    "skewed sample": (skewed, {"survey_weights": "weight"}, {}),
    "regions over years": (
        partial(draw_villages, villages=12, liking=0.15, years=10),
        {"market": "village", "time": "year"},
        {},
    ),
}


def measure(name: str, options: dict[str, Any], seeds: range, draws: int = 120) -> None:
    """Print a world's figures."""
    errors = []
    for seed in seeds:
        table, income, price = CASES[name][0](seed)
        errors.append(total_elasticities(table, draws, seed, **options) - np.r_[income, price])
    show(f"{name}: {options or 'default'}", errors)


def main(quick: bool, names: Any = CASES, calls: int = 2) -> None:
    """Print the figures of these worlds, for the plain call and perhaps the one beside it."""
    for name in names:
        for options in CASES[name][1:][: 1 if quick else calls]:
            measure(name, options, *((range(2), 10) if quick else (range(100, 130), 120)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", default=list(CASES), help="by default, all")
    parser.add_argument("--plain", action="store_true", help="only the plain call")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    arguments = parser.parse_args()
    harness.quieten()
    main(arguments.quick, arguments.worlds, 1 if arguments.plain else 2)
