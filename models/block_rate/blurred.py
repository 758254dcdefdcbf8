"""The part of the graph for blurred thresholds, which ``custom_steps.block_rate.blurred`` tells."""

from typing import Any

import pytensor.tensor as pt

from econzoo.custom_steps.block_rate.blurred import Blur
from econzoo.custom_steps.block_rate.kernels.budgets import FREE_FIRST, INCOME, LIMIT, PRICE


def _smooth_price(prices: Any, limits: Any, use: Any, width: float) -> tuple[Any, Any]:
    """The price at this use and its slope. Blocks are on the last axis."""
    steps = prices[..., 1:] - prices[..., :-1]
    beyond = (1 + pt.tanh((use[:, None] - limits[..., :-1]) / width)) / 2
    slope = 2 / width * (steps * beyond * (1 - beyond)).sum(axis=1)
    return prices[..., 0] + (steps * beyond).sum(axis=1), slope


def blurred_mean(blur: Blur, budget: Any, mean: Any, a: Any, b: Any, tier: Any) -> Any:
    """The mean taste to go with the tier effect: it takes in the rest of the response."""
    prices = budget[:, :, PRICE]
    prices = pt.switch(pt.eq(prices, FREE_FIRST), prices[:, :2][:, -1, None], prices)
    use = mean + a * blur.centre + b * budget[:, 0, INCOME]
    price, slope = _smooth_price(prices, budget[:, :, LIMIT], use, blur.width)
    typical, _ = _smooth_price(blur.typical[0], blur.typical[1], use, blur.width)
    factor = pt.switch(a * slope < 0, 1 / (1 + pt.abs(a * slope)), 1 + a * slope)
    return mean + (a - tier) * (blur.centre + (price - typical) * factor)
