"""How bills respond to a tariff in one draw, whether thresholds are known or blurred."""

from typing import NamedTuple

import numpy as np

from econzoo.models.block_rate.behaviour import Blur, price_gap, schedule, smooth_price


class Response(NamedTuple):
    """The three effects. Without a blur, the tier effect is the price effect."""

    price: float
    income: float
    tier: float
    linear: bool
    blur: Blur | None
    usual_use: np.ndarray

    def shift(self, budget: np.ndarray) -> np.ndarray | float:
        """What the smoothed tariffs add to each bill's taste."""
        if self.blur is None:
            return 0.0
        tariffs = schedule(budget, self.linear)
        gap = price_gap(self.blur, tariffs, self.usual_use, self.price)[0]
        return (self.price - self.tier) * gap

    def informed(self, tastes: np.ndarray) -> np.ndarray:
        """The tastes to go with the whole price effect, as for a customer who knew the tariff."""
        if self.blur is None:
            return tastes
        typical = smooth_price(self.blur.typical, self.usual_use, self.blur.width)[0]
        return tastes - (self.price - self.tier) * typical
