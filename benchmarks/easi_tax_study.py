"""A tax on top of another, by the plain call, against a population that no EASI model made.

python -m benchmarks.easi_tax_study [world ...] [--replications 30]

Households have Houthakker's addilog utility, so their true welfare is known.
"""

import argparse
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import newton

from benchmarks import harness, table
from econzoo import custom_steps, models
from econzoo.functionals import easi

GOODS, PRICES = ["fuel", "food", "rest"], ["p_fuel", "p_food", "p_rest"]
POWERS, RISE, TAXED = np.array([-0.6, -0.3, 0.2]), np.array([0.2, 0, 0]), np.array([0.6, 0, 0])
SIZE, COPIES = 2000, 200


class World(NamedTuple):
    """How a survey comes about, and the ``design`` that the call names."""

    design: dict[str, str]
    share: float = 0.05  # the typical one of fuel
    price_sd: float = 0.2
    market_size: int = 1  # households that share prices
    regions: int = 0  # if the population has only these markets
    liking: Any = 0.0  # the sd of a market's log taste, for each good
    noise: Any = 0.0  # the sd of the error in each log unit value
    quality: float = 0.0  # the part of real spending on fuel that goes on quality
    users: float = 1.0  # the share who ever use fuel
    buying: float = 1.0  # a user's chance of buying in the survey's weeks


MARKET, INCOME = {"market": "market"}, {"instruments": "income"}
STRATIFIED = MARKET | {"cluster": "market", "strata": "town", "survey_weights": "weight"}
VILLAGES = World(MARKET, price_sd=0.15, market_size=10)
WORLDS = {
    "households": World({}),
    "stratified": World(
        STRATIFIED | {"household_size": "size"}, market_size=10, liking=[0.2, 0.1, 0], noise=0.15
    ),
    "noisy-unit-values": VILLAGES._replace(noise=[0.25, 0, 0]),
    "quality": VILLAGES._replace(quality=0.2),
    "regions": World(MARKET, price_sd=0.15, regions=8, liking=[0.25, 0, 0], noise=0.005),
    "non-buyers": World({}, price_sd=0.25, users=0.3),
    "rare-purchases": World(INCOME, share=0.1, buying=0.25),
}


class People(NamedTuple):
    """Tastes, log prices, log expenditure and a survey of them.

    ``luck`` is what chance added to their recorded spending on fuel. Its expectation is zero.
    """

    tastes: np.ndarray
    prices: np.ndarray
    spending: np.ndarray
    survey: pd.DataFrame
    luck: np.ndarray


def shares(tastes: np.ndarray, p: np.ndarray, x: np.ndarray) -> np.ndarray:
    terms = tastes * np.exp(POWERS * (x[:, None] - p))
    return terms / terms.sum(axis=1, keepdims=True)


def draw_people(world: World, n: int, seed: int) -> People:
    """A seed's regions are the same for any number of households."""
    places, rng = np.random.default_rng([1, seed]), np.random.default_rng([2, seed, n])
    market = np.arange(n) % (world.regions or n // world.market_size)
    p, liking = (
        places.normal(0, sd, (market.max() + 1, 3))[market] for sd in (world.price_sd, world.liking)
    )
    logs, x = liking + rng.normal(0, [0.6, 0.3, 0.2], (n, 3)), rng.normal(0, 0.5, n)
    survey = pd.DataFrame({"market": market, "town": market % 2, "size": 1, "weight": 1.0})
    if "strata" in world.design:  # towns are richer and oversampled
        survey["size"], survey["weight"] = rng.integers(1, 7, n), 1.5 - survey["town"]
        x = 0.7 * x + (0.4 * survey["town"] + 0.4 * np.log(survey["size"])).to_numpy()
        x += rng.normal(-0.6, 0.25, n)[market]
    uses, buys = rng.random((2, n)) < [[world.users], [world.buying]]
    tastes = np.exp(logs) * [world.share, 0.4 - world.share, 0.6]
    tastes[:, 0] *= uses
    survey[GOODS] = shares(tastes, p, x) * np.exp(x)[:, None]
    survey[PRICES] = np.exp(p + rng.normal(0, world.noise, (n, 3)))
    survey["p_fuel"] *= (survey["fuel"] / np.exp(p[:, 0])) ** world.quality
    survey["fuel"] *= buys / world.buying
    survey["income"] = np.exp(x + rng.normal(0, 0.3, n))
    luck = (1 + logs[:, 0] - logs[:, 1:].mean(axis=1)) * uses * buys / (world.users * world.buying)
    return People(tastes, p, x, survey, luck - 1)


@cache
def truth(name: str, seed: int, copies: int) -> dict[str, Any]:
    world = WORLDS[name]
    tastes, p, x, survey, _ = draw_people(world, SIZE * copies, seed)
    weights, money, after = survey["weight"].to_numpy() / copies, np.exp(x), p + np.log1p(RISE)
    people = weights * survey["size"].to_numpy()
    order = np.argsort(survey["income"] if world.design == INCOME else money / survey["size"])
    deciles = np.empty(x.size, int)
    deciles[order] = np.minimum(10 * people[order].cumsum() / people.sum(), 9)

    def log_quantity(change: float) -> float:
        real = money * shares(tastes, p + change * np.eye(3)[0], x)[:, 0] / np.exp(change)
        return np.log(weights @ real ** (1 - world.quality))

    def revenue(each: float) -> float:
        paid = shares(tastes, after, np.log(money + each)) @ ((TAXED + RISE) / (1 + RISE))
        return weights @ ((money + each) * paid - money * (shares(tastes, p, x) @ TAXED))

    def gain(each: float) -> np.ndarray:
        def utility(prices: np.ndarray, means: np.ndarray) -> np.ndarray:
            return (tastes * np.exp(POWERS * (means[:, None] - prices))) @ (1 / POWERS)

        reached = utility(after, np.log(money + each))
        return np.exp(newton(lambda means: utility(p, means) - reached, x)) - money

    each = newton(lambda each: revenue(each) - each * weights.sum(), 0.0)
    return {
        "own price": (log_quantity(0.01) - log_quantity(-0.01)) / 0.02,
        "burden": -np.bincount(deciles, weights * gain(0)) / np.bincount(deciles, weights * money),
        "revenue": revenue(0.0),
        "gaining": people @ (gain(each) > 0) / people.sum(),
    }


def study(name: str, seed: int) -> dict[str, np.ndarray]:
    """Draws of each figure's error, which is relative but for the elasticity; and the luck."""
    world, quiet = WORLDS[name], {"progressbar": False}
    people = draw_people(world, SIZE, seed)
    model = models.easi(people.survey, spending=GOODS, prices=PRICES, **world.design)
    step = custom_steps.EASIGibbs(model=model, sweeps=2)  # to bound the cost
    idata = harness.sample(
        model, 150, 50, custom_steps.sample, chains=1, random_seed=seed, step=step
    )
    reform = {"price_change": {"fuel": RISE[0]}, "existing": {"fuel": TAXED[0]}} | quiet
    alone = easi.tax_incidence(idata, **reform, group=10)
    both = easi.tax_incidence(idata, **reform, transfer="revenue", group="all", draws=75)
    found = {
        "burden": alone["burden"],
        "revenue": alone["total_revenue"],
        "gaining": both["gaining"],
    }
    true = truth(name, seed, COPIES // 4) if world.regions else truth(name, 0, COPIES)
    errors = {figure: draws.to_numpy()[0] / true[figure] - 1 for figure, draws in found.items()}
    own = easi.elasticities(idata, **quiet)["marshallian"].to_numpy()[0, :, 0, 0]
    return errors | {"own price": own - true["own price"], "luck": luck_of(people)}


def luck_of(people: People) -> np.ndarray:
    """What chance did to the level of fuel's share, and to its slope and curve in its price."""
    relative = people.prices[:, :2] - people.prices[:, 2:]
    relative -= relative.mean(axis=0)
    level, slope, _ = np.linalg.lstsq(np.c_[np.ones(SIZE), relative], people.luck)[0]
    return np.array([level, slope, people.luck @ (relative @ [1.0, -0.4]) ** 2])


def summary(found: list[dict[str, np.ndarray]], figure: str) -> str:
    """The bias, its Monte Carlo error, and how often 95% intervals cover.

    The surveys' luck is a control variate: the bias is the intercept of a regression on it.
    """
    errors = np.array([each[figure] for each in found])
    low, high = np.quantile(errors, [0.025, 0.975], axis=1)
    design = np.array([[1.0, *each["luck"]] for each in found])
    fit, squares, *_ = np.linalg.lstsq(design, errors.reshape(len(found), -1).mean(axis=1))
    variance = squares[0] / (len(found) - fit.size) * np.linalg.inv(design.T @ design)[0, 0]
    style = ".3f" if figure == "own price" else ".1%"
    return f"{fit[0]:+{style}} ({variance**0.5:{style}}), {np.mean((low < 0) & (high > 0)):.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", default=list(WORLDS))
    parser.add_argument("--replications", type=int, default=30, help="at least 5")
    options, rows = parser.parse_args(), []
    figures = ["own price", "burden", "revenue", "gaining"]
    harness.quieten()
    for name in options.worlds:
        found = [study(name, seed) for seed in range(options.replications)]
        rows.append([name, *(summary(found, figure) for figure in figures)])
    print(table.markdown(["world", *figures], rows))


if __name__ == "__main__":
    main()
