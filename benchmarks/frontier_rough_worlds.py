"""The plain call on data from other models: ``python -m benchmarks.frontier_rough_worlds``.

All are costs over 8 years. A firm's score is its mean of exp(-u), with any spillovers.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import harness
from econzoo import models
from econzoo.functionals import frontier

YEARS = 8
# The table, the true inefficiency, the factory's options, and the parameters' true values.
Drawn = tuple[pd.DataFrame, np.ndarray, dict[str, Any], dict[str, float]]
Generator = np.random.Generator


def _firms(rng: Generator, count: int) -> pd.DataFrame:
    table = pd.DataFrame(np.indices((count, YEARS)).reshape(2, -1).T, columns=["firm", "year"])
    x, z, size = rng.normal(size=(3, len(table)))
    return table.assign(x=x, z=z, size=size[table["firm"]], public=table["firm"] % 2)


def _waste(rng: Generator, mean: Any, law: str) -> np.ndarray:
    if law == "half-normal":
        return np.abs(rng.normal(0, mean * np.sqrt(np.pi / 2)))
    shape = 1.5 if law == "gamma" else 1.0
    return rng.gamma(shape, mean / shape)


def lasting(
    rng: Generator, law: str, mean: float = 0.2, effect_sd: float = 0.04, slips: int = 0
) -> Drawn:
    """80 firms, with lasting waste beside effects, and perhaps misplaced decimal points."""
    table = _firms(rng, 80)
    u = _waste(rng, np.full(80, mean), law).repeat(YEARS)
    u += _waste(rng, np.full(u.size, 0.07), law)
    y = table["x"] + u + rng.normal(0, effect_sd, 80).repeat(YEARS) + rng.normal(0, 0.05, u.size)
    y[rng.choice(u.size, slips, replace=False)] += np.log(10) * rng.choice([-1, 1], slips)
    return table.assign(y=y), u, {}, {}


def scaled(rng: Generator, law: str) -> Drawn:
    """80 firms. Public ones have more lasting waste, the rest follows z, and noise their size."""
    table = _firms(rng, 80)
    u = _waste(rng, 0.1 * np.exp(np.arange(80) % 2), law).repeat(YEARS)
    u += _waste(rng, 0.15 * np.exp(0.5 * table["z"]), law)
    y = table["x"] + u + rng.laplace(0, 0.07 * np.exp(-0.4 * table["size"]))
    truth = {"delta": 0.5, "delta_persistent": 1.0, "noise_slope": -0.4}
    return table.assign(y=y), u, {"determinants": "z + public", "noise": "size"}, truth


def villages(rng: Generator) -> Drawn:
    """12 villages of 8 farms, with shared weather and no spillover."""
    table = _firms(rng, 96)
    u, weather = rng.exponential(0.15, len(table)), rng.normal(0, 0.2, (12, YEARS))
    y = table["x"] + u + weather[table["firm"] // 8, table["year"]] + rng.normal(0, 0.1, u.size)
    weights = np.kron(np.eye(12), np.ones((8, 8))) - np.eye(96)
    y += rng.normal(0, 0.1, 96).repeat(YEARS)
    return table.assign(y=y), u, {"weights": weights}, {"rho": 0.0}


def smooth(rng: Generator) -> Drawn:
    """64 farms on a grid, with weather that is smooth over the map and no spillover."""
    table, places = _firms(rng, 64), np.indices((8, 8)).reshape(2, -1).T
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    root = np.linalg.cholesky(np.exp(-((distance / 3) ** 2)) + 1e-8 * np.eye(64))
    u, weather = rng.exponential(0.25, len(table)), 0.25 * root @ rng.normal(size=(64, YEARS))
    y = table["x"] + u + weather.ravel() + rng.normal(0, 0.1, u.size)
    y += rng.normal(0, 0.2, 64).repeat(YEARS)
    return table.assign(y=y), u, {"weights": 1.0 * (distance == 1)}, {"rho": 0.0}


def section(rng: Generator, mode: float) -> Drawn:
    """500 firms in one year, with truncated normal waste of mean 0.25."""
    x, u = rng.normal(size=500), stats.truncnorm(-mode, np.inf, mode).rvs(500, rng)
    u *= 0.25 / stats.truncnorm.mean(-mode, np.inf, mode)
    table = pd.DataFrame({"firm": range(500), "x": x, "y": x + u + rng.normal(0, 0.07, 500)})
    return table, u, {"time": None}, {}


WORLDS: dict[str, Callable[[Generator], Drawn]] = {
    "lasting, exponential": partial(lasting, law="exponential"),
    "lasting, half-normal": partial(lasting, law="half-normal"),
    "lasting, gamma": partial(lasting, law="gamma"),
    "lasting, half-normal, three slips": partial(lasting, law="half-normal", slips=3),
    "none lasting, effects of sd 0.1": partial(lasting, law="exponential", mean=0, effect_sd=0.1),
    "none lasting, effects of sd 0.2": partial(lasting, law="exponential", mean=0, effect_sd=0.2),
    "determinants": partial(scaled, law="gamma"),
    "weather by village": villages,
    "smooth weather": smooth,
    "cross-section, mode -4": partial(section, mode=-4),
    "cross-section, mode 1.5": partial(section, mode=1.5),
}


def show(name: str, count: int, draws: int) -> None:
    """Print how well the firms are ranked and scored, and each parameter's bias and coverage."""
    orders, levels, errors = [], [], {}
    for rng in map(np.random.default_rng, range(100, 100 + count)):
        table, u, options, truth = WORLDS[name](rng)
        layout = {"unit": "firm", "time": "year", "weights": None}
        with warnings.catch_warnings(action="ignore"):
            model = models.spatial_frontier("y ~ x", table, kind="cost", **layout | options)
        idata = harness.one_chain(model, draws, draws // 2, rng)
        found = frontier.efficiency(idata).mean(("chain", "draw")).to_numpy()
        found, true = (
            x.reshape(len(found), -1).mean(axis=1) for x in (found, np.exp(-np.array(u)))
        )
        orders.append(stats.spearmanr(found, true).statistic)
        levels.append(found.mean() - true.mean())
        for variable, value in truth.items():
            drawn = idata.posterior[variable].to_numpy().reshape(draws, -1)
            errors.setdefault(variable, []).append(drawn[:, -("persistent" in variable)] - value)
    level = f"mean score {np.mean(levels):+.3f} (sd {np.std(levels):.3f})"
    harness.show(name, f"rank correlation {np.mean(orders):.2f}, {level}")
    for variable, each in errors.items():
        low, high = np.quantile(each, [0.025, 0.975], axis=1)
        covered = ((low < 0) & (high > 0)).mean()
        harness.show(f"  {variable}", f"bias {np.mean(each):+.3f}, coverage {covered:.2f}")


def main(quick: bool) -> None:
    """Print the figures."""
    for name in WORLDS:
        show(name, *((2, 30) if quick else (60 if "weather" in name else 25, 300)))


if __name__ == "__main__":
    harness.run(main)
