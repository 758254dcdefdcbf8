"""What a consumer's choice under one tariff is worth under another.

Preferences are those that Hausman (1981) recovers from the demand ``s * p**a * Q**b``, or from
``s + a*p + b*Q`` when ``linear``. A bundle is described by the budget line that supports it: a
price ``p`` and a virtual income ``Q``. At a kink, ``p`` is the shadow price. Utility levels are
never formed, since they diverge at a = -1 and b = 1; lines are compared through expenditure.
"""

import math

import numpy as np
from numpy.typing import NDArray

from econzoo.data.tariff_table import TariffTable
from econzoo.data.tariffs import Floats
from econzoo.equations.block_rate.budgets import INCOME, JUMP, LIMIT, PRICE
from econzoo.equations.block_rate.choice import (
    EXACT,
    N_COLUMNS,
    compiled,
    inner,
    partition,
    state_of,
    supporting_line,
    use_in_state,
)

Taste = tuple[bool, float, float, float]  # linear, s, a, b
Row = tuple[Floats, Floats, float, Floats]  # of a TariffTable

# Prices are levels here, whose ratios must neither underflow nor overflow. So a shadow price stays
# within this factor of the tariff's last price, and a free block has the least such price.
_SPAN = 1e100


@compiled
def _demand(taste: Taste, p: float, income: float) -> float:
    linear, s, a, b = taste
    by_income = b * (income if linear else math.log(income)) if b else 0.0
    return s + a * p + by_income if linear else s * math.exp(a * math.log(p) + by_income)


@compiled
def _regular(taste: Taste, p: float, income: float, x: float) -> bool:
    """Whether the bundle leaves money for other goods and meets the Slutsky condition."""
    linear, _, a, b = taste
    slutsky = a + b * x if linear else a + b * p * x / income
    return slutsky <= 0 and p * x < income


@compiled
def _exprel(z: float) -> float:
    return math.expm1(z) / z if z != 0 else 1.0


@compiled
def _log1prel(z: float) -> float:
    return math.log1p(z) / z if z != 0 else 1.0


@compiled
def _compensation(taste: Taste, p0: float, income: float, x0: float, p: float) -> float:
    """The extra income that keeps the utility of the bundle (p0, income, x0) at price ``p``."""
    linear, _, a, b = taste
    if linear:
        d = p - p0
        z = b * d
        curve = (_exprel(z) - 1) / z if abs(z) > 1e-3 else 0.5 + z / 6 + z * z / 24 + z**3 / 120
        return x0 * d * _exprel(z) + a * d * d * curve
    step = math.log(p / p0)
    surplus = p0 * x0 * step * _exprel((1 + a) * step)  # Marshall's, which is exact if b is zero
    t = surplus / income
    if (1 - b) * t <= -1:  # the indifference curve never has this slope
        return -income if t < 0 else math.inf
    factor = _log1prel((1 - b) * t)
    return surplus * factor * _exprel(t * factor)


@compiled
def _hicksian(taste: Taste, p0: float, income: float, x0: float, p: float) -> tuple[float, float]:
    """Compensated demand and expenditure at ``p``.

    Past the regular stretch of the indifference curve, demand is infinite in the direction in
    which it was moving, so that it stays monotone in the price.
    """
    spending = income + _compensation(taste, p0, income, x0, p)
    x = _demand(taste, p, spending)
    if not _regular(taste, p, spending, x):
        x = math.inf if p < p0 else -math.inf
    return x, spending


@compiled
def _shadow_price(
    taste: Taste, kink: float, low: float, high: float, p0: float, income: float, x0: float
) -> float:
    """The price in [low, high] at which compensated demand equals ``kink``, or NaN."""
    linear, _, a, b = taste
    if linear:
        d = (kink - x0) / (a + b * x0)
        return p0 + d * _log1prel(b * d)
    left, right = math.log(low), math.log(high)
    at = max(0.5 * (left + right), right - 1)
    for _ in range(200):  # Newton's method in the log price, kept inside a bracket
        p = math.exp(at)
        x, spending = _hicksian(taste, p0, income, x0, p)
        excess = math.log(x / kink) if x > 0 else -math.inf
        if abs(excess) < 1e-12:
            return p
        if right - left < 1e-14:
            break
        if excess > 0:
            left = at
        else:
            right = at
        at -= excess / (a + b * p * x / spending)
        if not left < at < right:
            at = 0.5 * (left + right)
    return math.nan


@compiled
def _price(taste: Taste, prices: Floats, k: int) -> float:
    return prices[k] if taste[0] else max(prices[k], prices[-1] / _SPAN)


@inner
def _has_preferences(taste: Taste, w: float, income: float, budget: np.ndarray, i: int) -> bool:
    """Whether every local optimum is regular. Blocks that are out of reach leave the budget."""
    linear, _, a, b = taste
    floor, last = 0.0 if linear else -math.inf, math.inf
    for k in range(budget.shape[1]):
        p, q, limit = budget[i, k, PRICE], budget[i, k, INCOME], budget[i, k, LIMIT]
        if (p * limit if linear else p + limit) >= q:
            limit = budget[i, k, LIMIT] = math.inf
        y = use_in_state(budget, i, 2 * k + 1, a, b, w)
        # Only a Slutsky violation stops at a corner where the price falls.
        falls = p < budget[i, k - 1, PRICE] and budget[i, k - 1, JUMP] == 0 if k else a >= 0
        if y < floor < last and falls:
            return False
        if not (y < floor or y > limit):
            q = q if income < math.inf else income
            line = (p, q, y) if linear else (math.exp(p - q + y), 1.0, 1.0)  # as a budget share
            if not _regular(taste, *line):
                return False
        if limit == math.inf:
            break
        floor, last = limit, y
    return True


@compiled
def _bundle(
    taste: Taste, state: int, shadow: float, tariff: Row, income: float
) -> tuple[float, float, float]:
    """A state's supporting price, virtual less actual income, and quantity.

    They come from the tariff and not from its logs, so that no change is worth exactly nothing.
    """
    prices, limits, bill, jumps = tariff
    start, jump = 0.0, 0.0
    for k in range(state // 2):
        bill += jump + _price(taste, prices, k) * (limits[k] - start)
        start, jump = limits[k], jumps[k]
    p = _price(taste, prices, state // 2) if state % 2 else shadow
    subsidy = p * start - (bill + (jump if state % 2 else min(jump, 0.0)))
    # Past a jump down, some buy more than they would want even at the lowest shadow price.
    return p, subsidy, _demand(taste, p, income + subsidy) if state % 2 or jump < 0 else start


@compiled
def _extra_income(
    taste: Taste, tariff: Row, income: float, bundle: tuple[float, float, float]
) -> float:
    """The least income that gives the utility of ``bundle`` under a tariff, less ``income``."""
    (prices, limits, bill, jumps), (p0, subsidy, x0) = tariff, bundle
    virtual, least = income + subsidy, math.inf
    start, jump, last_price, last_x = 0.0, 0.0, math.inf, math.inf
    for k in range(prices.size):
        price = _price(taste, prices, k)
        wanted, _ = _hicksian(taste, p0, virtual, x0, price)
        if (wanted < start or jump > 0) and (start < last_x or jump < 0):  # the kink below
            if k == 0 and not taste[0]:
                return math.nan
            low = last_price if jump >= 0 else prices[-1] / _SPAN
            high = price if jump <= 0 else prices[-1] * _SPAN
            p = _shadow_price(taste, start, low, high, p0, virtual, x0)
            p = low if jump < 0 and math.isnan(p) else p
            extra = _compensation(taste, p0, virtual, x0, p)
            if _regular(taste, p, virtual + extra, start):
                least = min(least, extra + (subsidy - (p * start - bill - min(jump, 0.0))))
            elif jump == 0:
                return math.nan
        bill += jump
        if start <= wanted <= limits[k]:
            extra = _compensation(taste, p0, virtual, x0, price)
            least = min(least, extra + (subsidy - (price * start - bill)))
        if limits[k] == math.inf:
            break
        bill += price * (limits[k] - start)
        start, jump, last_price, last_x = limits[k], jumps[k], price, wanted
    return least if least < math.inf else math.nan


def solve(linear: bool, before: tuple, after: tuple, *consumers: np.ndarray) -> Floats:
    """Return each consumer's equivalent variation, and the quantity chosen under ``after``.

    The tariffs are the arrays of a ``TariffTable``. Then come the consumers' rows in each; a row
    with each one's income, ``s``, ``a`` and ``b``; and their budgets under ``after``, from which
    blocks out of reach are removed. The result is NaN where the demand is that of no preferences.
    """
    return _solve(linear, TariffTable(*before).filled(), TariffTable(*after).filled(), *consumers)


@compiled
def _solve(
    linear: bool,
    before: tuple[Floats, ...],
    after: tuple[Floats, ...],
    rows_before: NDArray[np.int64],
    rows_after: NDArray[np.int64],
    consumers: Floats,
    budget: np.ndarray,
) -> Floats:
    out, states = np.full((len(consumers), 2), np.nan), np.empty((2 * budget.shape[1], N_COLUMNS))
    for i in range(len(consumers)):
        income, s, a, b = consumers[i, 0], consumers[i, 1], consumers[i, 2], consumers[i, 3]
        taste, w = (linear, s, a, b), s if linear else math.log(s)
        old, new = rows_before[i], rows_after[i]
        for k in range(0 if linear else budget.shape[1]):
            if budget[i, k, PRICE] == -math.inf:
                budget[i, k, PRICE] = math.log(_price(taste, after[0][new], k))
        if not _has_preferences(taste, w, income, budget, i):
            continue
        state = state_of(states, partition(budget, i, EXACT, linear, a, b, states), w)
        p, _ = supporting_line(budget, i, state, linear, a, b, w)
        shadow = p if linear else max(math.exp(p), after[0][new, -1] / _SPAN)
        tariff = after[0][new], after[1][new], after[2][new], after[3][new]
        bundle = _bundle(taste, state, shadow, tariff, income)
        tariff = before[0][old], before[1][old], before[2][old], before[3][old]
        gain = _extra_income(taste, tariff, income, bundle)
        out[i, 0], out[i, 1] = gain, bundle[2]
    return out
