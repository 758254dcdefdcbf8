"""Blurred thresholds in results from before format 5, which have a free tier effect c.

Households choose their block by c. The rest of the price effect, a - c, goes to their tariff's
smoothed price near their usual use, less that of a typical tariff.
"""

from typing import NamedTuple

import numpy as np

from econzoo.equations.block_rate.budgets import LIMIT, PRICE
from econzoo.equations.block_rate.response import damping


class Blur(NamedTuple):
    """How tariffs were smoothed, on the scales of the demand equation."""

    typical: np.ndarray  # its prices and limits, by block
    centre: float  # the price at which usual use is taken
    width: float

    def price(self, schedule: np.ndarray, use: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The price at this use, with logistic steps, and its slope."""
        prices, limits = schedule
        price, slope = (prices[0] + prices[-1]) / 2 + 0 * use, 0 * use
        for half, limit in zip(np.diff(prices, axis=0) / 2, limits, strict=False):
            tanh = np.tanh((use - limit) / self.width)
            price, slope = price + half * tanh, slope + half / self.width * (1 - tanh * tanh)
        return price, slope

    def gap(self, budget: np.ndarray, linear: bool, use: np.ndarray, a: float) -> np.ndarray:
        """What a - c multiplies. A free block takes the next one's price."""
        prices, _ = schedule = np.array(budget[..., [PRICE, LIMIT]].T)
        for k in reversed(range(0 if linear else len(prices) - 1)):
            prices[k] = np.where(prices[k] == -np.inf, prices[k + 1], prices[k])
        price, slope = self.price(schedule, use)
        return (price - self.price(self.typical, use)[0]) * damping(a * slope)
