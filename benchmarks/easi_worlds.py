"""Surveys that no EASI model made, with the elasticities of their total demand by brute force."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

GOODS = ["a", "b", "c", "d"]
COLUMNS = {"shares": GOODS, "prices": [f"p{good}" for good in GOODS], "expenditure": "total"}
TYPICAL = np.array([0.06, 0.12, 0.25, 0.57])
ENGEL = np.array([-0.6, 0.4, -0.2, 0.1])
THRESHOLDS = np.array([0.03, 0.06, 0.0, 0.0])

# From log prices and log expenditure, a row per household, to weights in proportion to its shares.
Demand = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _multiplied(rng: np.random.Generator, n: int, spread: float = 1.0) -> Demand:
    tastes = TYPICAL * rng.lognormal(0, spread * np.array([0.9, 0.7, 0.5, 0.3]), (n, 4))
    return lambda p, x: tastes * np.exp(0.6 * p + np.outer(x - p @ TYPICAL, ENGEL))


def _corners(rng: np.random.Generator, n: int) -> Demand:
    """A rise in all prices and in expenditure moves these shares, which no cost function allows."""
    wanted = _multiplied(rng, n)
    return lambda p, x: np.maximum(wanted(p, x) - THRESHOLDS, 0.0)


def _abstainers(rng: np.random.Generator, n: int) -> Demand:
    wanted, buys = _multiplied(rng, n, 0.7), rng.random((n, 4)) > [0.3, 0.15, 0.0, 0.0]
    return lambda p, x: buys * wanted(p, x)


def _own_responses(rng: np.random.Generator, n: int) -> Demand:
    tastes = TYPICAL * rng.gamma([2.0, 3.0, 5.0, 10.0], size=(n, 4)) / [2.0, 3.0, 5.0, 10.0]
    engel, price = ENGEL + rng.normal(0, 0.2, (n, 4)), rng.uniform(-0.2, 0.9, (n, 1))
    return lambda p, x: tastes * np.exp(price * p + (x - p @ TYPICAL)[:, None] * engel)


def _rare_purchases(rng: np.random.Generator, n: int) -> Demand:
    wanted, luck = _multiplied(rng, n, 0.7), rng.random((n, 4))

    def demand(p: np.ndarray, x: np.ndarray) -> np.ndarray:
        chance = 1 / (1 + np.exp(-np.array([1.5, 1.0, 2.0, 50.0]) - (x - p @ TYPICAL)[:, None]))
        return wanted(p, x) * (luck < chance) / chance

    return demand


WORLDS = {
    "multiplied tastes": _multiplied,
    "multiplied tastes, with corners": _corners,
    "some never buy": _abstainers,
    "skewed tastes, own responses": _own_responses,
    "the poor buy more rarely": _rare_purchases,
}


class World(NamedTuple):
    """A survey, and the income and own-price elasticities of total demand in its population."""

    table: pd.DataFrame
    income: np.ndarray
    own_price: np.ndarray


def _shares(demand: Demand, p: np.ndarray, x: np.ndarray) -> np.ndarray:
    weights = demand(p, x)
    return weights / weights.sum(axis=1, keepdims=True)


def draw_world(
    name: str, n: int, seed: object, copies: int = 50, skew: float = 0.0, mirror: bool = False
) -> World:
    """The truth holds at the survey's prices and expenditures, over many draws of tastes.

    A row stands for a number of households in proportion to its expenditure to the power ``skew``.
    """
    rng = np.random.default_rng(seed)
    p, x = rng.normal(0, 0.25, (n, 4)) * (-1 if mirror else 1), rng.normal(0, 0.5, n)
    values = np.c_[_shares(WORLDS[name](rng, n), p, x), np.exp(p), 1000 * np.exp(x)]
    table = pd.DataFrame(values, columns=[*GOODS, *COLUMNS["prices"], "total"])
    table["weight"] = np.exp(skew * x)
    weights = np.tile(table["weight"], copies)
    demand, p, x = WORLDS[name](rng, n * copies), np.tile(p, (copies, 1)), np.tile(x, copies)

    def slope(dp: np.ndarray, dx: float, step: float = 0.05) -> np.ndarray:
        ends = [(p + h * dp, x + h * dx) for h in (step, -step)]
        up, down = (weights @ (_shares(demand, q, y) * np.exp(y[:, None] - q + p)) for q, y in ends)
        return np.log(up / down) / (2 * step)

    return World(table, slope(np.zeros(4), 1.0), np.diag([slope(dp, 0.0) for dp in np.eye(4)]))


def draw_villages(
    seed: object,
    villages: int = 200,
    *,
    n: int = 2000,
    liking: float = 0.0,
    noise: float = 0.0,
    years: int = 1,
) -> World:
    """Houthakker's addilog, in villages that share prices and a ``liking`` for the first good.

    Its price is a unit value, with ``noise``. Over several ``years`` villages keep their liking and
    much of their prices, and each year has its own liking and prices too, which drift.
    """
    rng, copies = np.random.default_rng(seed), 20
    village, year = np.arange(n) % villages, np.arange(n) // villages % years
    p, x = rng.normal(0, 0.15, (villages, 4))[village], rng.normal(0, 0.5, n)
    shared = rng.normal(0, liking, villages)[village]
    if years > 1:
        drift = np.outer(year / years, [0.3, 0, 0, 0])
        p += rng.normal(0, 0.1, (years, 4))[year] + drift
        p += rng.normal(0, 0.05, (villages, years, 4))[village, year]
        shared += rng.normal(0, liking / 2, years)[year] - drift[:, 0]
    tastes = TYPICAL * rng.lognormal(0, [0.6, 0.4, 0.3, 0.2], (copies, n, 4))
    tastes[..., 0] *= np.exp(shared)

    def spent(p: np.ndarray, x: np.ndarray) -> np.ndarray:
        weights = tastes * np.exp(ENGEL * (x[:, None] - p))
        return weights / weights.sum(axis=2, keepdims=True) * np.exp(x)[:, None]

    def slope(dp: np.ndarray, dx: float, step: float = 0.01) -> np.ndarray:
        up, down = (spent(p + h * dp, x + h * dx).sum(axis=(0, 1)) for h in (step, -step))
        return np.log(up / down) / (2 * step) - dp

    money, values = spent(p, x)[0], np.exp(p)
    values[:, 0] *= rng.lognormal(0, noise, n)
    columns = np.c_[money / np.exp(x)[:, None], values, 1000 * np.exp(x), village, 2000 + year]
    table = pd.DataFrame(columns, columns=[*GOODS, *COLUMNS["prices"], "total", "village", "year"])
    return World(table, slope(np.zeros(4), 1.0), np.diag([slope(dp, 0.0) for dp in np.eye(4)]))
