"""An exact test that ranks are uniform, with its band (Sailynoja, Burkner and Vehtari 2022).

The count of ranks at or below each level is binomial. The statistic is the least of those
binomial p-values, and its own distribution follows from a recursion over the levels.
"""

from functools import lru_cache

import numpy as np
from scipy import stats


@lru_cache(maxsize=4)
def _pointwise(n: int, levels: int) -> np.ndarray:
    """The two-sided p-value of each count (columns) at each level but the last (rows)."""
    counts, share = np.arange(n + 1), np.arange(1, levels)[:, None] / levels
    return 2 * np.minimum(stats.binom.cdf(counts, n, share), stats.binom.sf(counts - 1, n, share))


def _chance_of_leaving(allowed: np.ndarray) -> float:
    """The probability that uniform ranks have, at some level, a count that is not allowed."""
    levels, n = allowed.shape[0] + 1, allowed.shape[1] - 1
    # Independent Poisson counts are multinomial given their total.
    counts = np.arange(n + 1)
    arrivals = np.trim_zeros(stats.poisson.pmf(counts, n / levels), "b")
    to_come = stats.poisson.pmf(n - counts, n * (1 - np.arange(1, levels)[:, None] / levels))
    inside, left = np.zeros(n + 1), 0.0
    inside[0] = 1.0
    for level in range(levels - 1):
        inside = np.convolve(inside, arrivals)[: n + 1]
        left += inside[~allowed[level]] @ to_come[level, ~allowed[level]]
        inside *= allowed[level]
    return min(float(left / stats.poisson.pmf(n, n)), 1.0)


def cumulative_counts(ranks: np.ndarray, levels: int) -> np.ndarray:
    """How many of ``ranks`` are at or below each of 0, ..., levels - 2."""
    return np.cumsum(np.bincount(ranks, minlength=levels))[:-1]


def uniformity_p_value(ranks: np.ndarray, levels: int) -> float:
    """The p-value of independent ranks being uniform on 0, ..., levels - 1."""
    table = _pointwise(len(ranks), levels)
    least = table[np.arange(levels - 1), cumulative_counts(ranks, levels)].min()
    return _chance_of_leaving(table > least * (1 + 1e-9))


@lru_cache(maxsize=4)
def band(n: int, levels: int, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Limits that all the cumulative counts of n uniform ranks keep with probability ``prob``."""
    table = _pointwise(n, levels)
    safe, unsafe = (1 - prob) / levels, 1.0
    for _ in range(14):
        middle = np.sqrt(safe * unsafe)
        if _chance_of_leaving(table > middle) <= 1 - prob:
            safe = middle
        else:
            unsafe = middle
    allowed = table > safe
    return allowed.argmax(axis=1), n - allowed[:, ::-1].argmax(axis=1)


def holm(p_values: np.ndarray) -> np.ndarray:
    """P-values adjusted for their number (Holm 1979), whatever their dependence."""
    order = np.argsort(p_values)
    adjusted = np.empty(order.size)
    scaled = np.asarray(p_values)[order] * np.arange(order.size, 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1.0)
    return adjusted
