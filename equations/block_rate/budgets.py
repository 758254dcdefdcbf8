"""Each household's budget lines and meter readings, as the arrays that the kernels read.

``budget[household, block]`` holds the fields below. Under log-linear demand the first three are
logs, so that demand in a block is ``a * PRICE + b * INCOME + taste`` under either form. A free
block's log price is -inf.
"""

from typing import Any

import numpy as np

from econzoo.data.tariff_table import TariffTable

PRICE = 0
INCOME = 1  # virtual income: where the block's budget line meets zero use
LIMIT = 2  # the block's upper limit; infinite in the household's last block
LOG_RATIO = 3  # log(step in INCOME / step in PRICE) to the next block; NaN unless both fall
JUMP = 4  # what the bill rises by just past the limit


def build_budget(
    table: TariffTable,
    rows: np.ndarray,
    income: np.ndarray,
    linear: bool,
    deflator: np.ndarray | None = None,
) -> np.ndarray:
    """The budgets of households with these incomes, on these rows of the table.

    Blocks end before the first whose virtual income is not positive (Miyawaki and Omori 2007,
    footnote 1). Entries past a household's last block mean nothing. A ``deflator`` divides each
    household's money. An income is infinite where demand has no income effect.
    """
    prices = table.prices.copy()
    for k in range(1, prices.shape[1]):  # 0.1 + 0.2 is not a step up from 0.3
        same = np.abs(prices[:, k] - prices[:, k - 1]) <= 1e-12 * prices[:, k]
        prices[same, k] = prices[same, k - 1]
    limits = table.limits[:, :-1]
    steps = np.diff(prices, axis=1) * np.where(np.isfinite(limits), limits, 0.0)
    jumps = table.filled()[3]
    shifts = np.cumsum(np.column_stack([-table.fixed_charges, steps - jumps[:, :-1]]), axis=1)
    # Without an income effect only differences between virtual incomes count. They are measured
    # from above the bill at every threshold, so that no block or kink is out of reach.
    most = prices.max(axis=1) * (1 + limits.max(axis=1, where=np.isfinite(limits), initial=0.0))
    origin = 2 * (most + np.abs(table.fixed_charges) + np.abs(jumps).sum(axis=1))
    virtual = np.where(np.isinf(income), origin[rows], income)[:, None] + shifts[rows]

    budget = np.empty((*virtual.shape, 5))
    budget[..., JUMP] = jumps[rows]
    with np.errstate(divide="ignore", invalid="ignore"):
        if linear:
            budget[..., PRICE], budget[..., INCOME] = prices[rows], virtual
            budget[..., LIMIT], budget[..., LOG_RATIO] = table.limits[rows], np.nan
        else:
            log_prices = np.log(prices)
            budget[..., PRICE], budget[..., INCOME] = log_prices[rows], np.log(virtual)
            budget[..., LIMIT] = np.log(table.limits)[rows]
            falls = np.where((steps < 0) & (jumps[:, :-1] == 0), np.diff(log_prices), np.nan)
            ratios = np.log1p(steps[rows] / virtual[:, :-1]) / falls[rows]
            budget[:, :-1, LOG_RATIO] = np.log(ratios)
            budget[:, -1, LOG_RATIO] = np.nan
    if (budget[:, :-1, PRICE][beyond := virtual[:, 1:] <= 0] == -np.inf).any():
        raise ValueError("The bill just past a free block exceeds some incomes. Check the units.")
    budget[:, :-1, LIMIT][beyond] = np.inf
    if deflator is not None and linear:
        budget[..., [PRICE, INCOME, JUMP]] /= deflator[:, None, None]
    elif deflator is not None:
        budget[..., [PRICE, INCOME]] -= np.log(deflator)[:, None, None]
    return budget


def separability(budget: np.ndarray) -> np.ndarray:
    """Two rows A such that the duality model's separability condition is ``A @ (a, b) <= 0``.

    The condition is that no block's demand exceeds the one before it. All prices must step the
    same way, and then the steps with the least and the greatest income effect imply the rest.
    """
    exists = np.logical_and.accumulate(np.isfinite(budget[:, :-1, LIMIT]), axis=1)
    steps = np.diff(budget[..., [PRICE, INCOME]], axis=1)[exists]
    steps = steps[steps[:, 0] != 0]
    if not len(steps):
        return np.zeros((2, 2))
    steps /= np.abs(steps[:, :1])
    return steps[[steps[:, 1].argmin(), steps[:, 1].argmax()]]


def response_of(use: np.ndarray, periods: Any, rounding: float | None, linear: bool) -> np.ndarray:
    """y: use in one billing period, or its log, in which a zero counts as a quarter of a step."""
    return use / periods if linear else np.log(np.maximum(use, (rounding or 0) / 4) / periods)


def use_of(y: np.ndarray, periods: Any, rounding: float | None, linear: bool) -> np.ndarray:
    """The reading that a meter shows at y; the inverse of :func:`response_of`."""
    use = periods * (y if linear else np.exp(y))
    return use if rounding is None else rounding * np.maximum(np.round(use / rounding), 0.0)


def readings_of(y: np.ndarray, periods: Any, rounding: float | None, linear: bool) -> np.ndarray:
    """y as a row; or for rounded readings, two rows with the ends of what they stand for."""
    if rounding is None:
        return np.array([y], float)
    use = use_of(y, periods, rounding, linear)
    low, high = (np.abs(use + side * rounding / 2) / periods for side in (-1, 1))
    ends = np.array([low, high]) if linear else np.log([low, high])
    ends[0, use == 0] = -np.inf
    return ends
