"""Which block or kink each taste chooses.

Use rises with taste, so each choice is made on one interval of tastes. A choice is called a
state: 2k + 1 is block k (from 0), 2k + 2 is the kink at its upper limit, and 0 is zero use.
The functions fill one row of ``states`` for each state that some taste chooses, in order of use,
and return the number of rows.
"""

import math

import numpy as np

from econzoo.custom_steps.block_rate.kernels.budgets import INCOME, LIMIT, LOG_RATIO, PRICE
from econzoo.custom_steps.block_rate.kernels.indifference import (
    compare,
    inlined,
    inner,
    loglinear_indifference,
    shadow_line,
)

EXACT, DUALITY, NAIVE = range(3)

# Columns of ``states``. Each end of the interval is followed by its derivatives in a and b.
STATE, LOWER, UPPER, N_COLUMNS = 0, 1, 4, 7


@inlined
def _put(states: np.ndarray, row: int, end: int, taste: float, by_a: float, by_b: float) -> None:
    states[row, end], states[row, end + 1], states[row, end + 2] = taste, by_a, by_b


@inlined
def _falling(
    budget: np.ndarray, i: int, blocks: int, a: float, b: float, states: np.ndarray
) -> int:
    """The upper envelope of the blocks' indirect utilities, which are lines in exp(taste)."""
    states[0, STATE] = 1
    _put(states, 0, LOWER, -math.inf, 0.0, 0.0)
    top = 0
    for k in range(1, blocks):
        while True:
            j = int(states[top, STATE]) // 2
            p, q = budget[i, j, PRICE], budget[i, j, INCOME]
            dp, dq = budget[i, k, PRICE] - p, budget[i, k, INCOME] - q
            log_ratio = budget[i, j, LOG_RATIO] if j == k - 1 else math.log(dq / dp)
            cutoff, by_a, by_b = loglinear_indifference(a, b, p, q, dp, dq, log_ratio)
            if top == 0 or cutoff > states[top, LOWER]:
                break
            top -= 1
        top += 1
        states[top, STATE] = 2 * k + 1
        _put(states, top, LOWER, cutoff, by_a, by_b)
    return top + 1


@inner
def _line(
    budget: np.ndarray, i: int, state: int, linear: bool, a: float, b: float, w: float
) -> tuple[float, float]:
    """The budget line that supports a state at taste ``w``."""
    k = max(state - 1, 0) // 2
    p, q = budget[i, k, PRICE], budget[i, k, INCOME]
    if state % 2:
        return p, q
    if state == 0:
        return shadow_line(linear, a, b, w, 0.0, p, q, p)
    return shadow_line(linear, a, b, w, budget[i, k, LIMIT], p, q, budget[i, k + 1, PRICE])


@inner
def _beats(
    budget: np.ndarray, i: int, new: int, old: int, linear: bool, a: float, b: float, w: float
) -> tuple[bool, float, float, float]:
    p0, q0 = _line(budget, i, old, linear, a, b, w)
    p1, q1 = _line(budget, i, new, linear, a, b, w)
    return compare(linear, a, b, w, p0, q0, p1, q1)


@inner
def _overtake(
    budget: np.ndarray,
    i: int,
    new: int,
    low: float,
    high: float,
    linear: bool,
    a: float,
    b: float,
    states: np.ndarray,
    top: int,
) -> tuple[int, float, float, float]:
    """Where a state that is a local optimum for tastes in [low, high] becomes the best.

    Returns the row that it takes over from, or -1 if it never does, and the taste.
    """
    never_last = high < states[top, UPPER]
    high = min(high, states[top, UPPER])
    while top > 0 and states[top, LOWER] >= high:
        top -= 1
    if never_last and not _beats(budget, i, new, int(states[top, STATE]), linear, a, b, high)[0]:
        return -1, 0.0, 0.0, 0.0
    while top > 0 and states[top, LOWER] > low:
        if not _beats(budget, i, new, int(states[top, STATE]), linear, a, b, states[top, LOWER])[0]:
            low = states[top, LOWER]
            break
        high = states[top, LOWER]
        top -= 1
    # The supporting lines' indifference is a Newton step, by the envelope theorem. For the same
    # reason its derivatives at the root are those of the root.
    w, by_a, by_b = 0.5 * (low + high), 0.0, 0.0
    tolerance = 1e-12 * (abs(low) + abs(high))
    for _ in range(60):
        wins, cutoff, by_a, by_b = _beats(budget, i, new, int(states[top, STATE]), linear, a, b, w)
        if abs(cutoff - w) <= tolerance or high - low <= tolerance:
            break
        if wins:
            high = w
        else:
            low = w
        w = cutoff if low < cutoff < high else 0.5 * (low + high)
    return top, w, by_a, by_b


@inner
def _any_shape(
    budget: np.ndarray, i: int, blocks: int, linear: bool, a: float, b: float, states: np.ndarray
) -> int:
    """Take the local optima in order of use, and keep each where it is the best so far.

    Until the last step, a row's UPPER is the greatest taste for which its state is a local optimum.
    """
    top = -1
    high, high_a, high_b = -math.inf, 0.0, 0.0
    for state in range(0 if linear else 1, 2 * blocks):
        k = state // 2  # the block itself, or the one above the kink
        p, q = budget[i, k, PRICE], budget[i, k, INCOME]
        demand = a * p + b * q
        floor = budget[i, k - 1, LIMIT] if k else 0.0 if linear else -math.inf
        rises = k == 0 or p > budget[i, k - 1, PRICE]
        if state % 2:
            low, low_a, low_b = floor - demand, -p, -q
            high, high_a, high_b = budget[i, k, LIMIT] - demand, -p, -q
        elif rises and floor - demand > high:
            low, low_a, low_b = high, high_a, high_b
            high, high_a, high_b = floor - demand, -p, -q
        else:
            continue
        if top >= 0 and low != states[top, UPPER]:
            if low > states[top, UPPER] or (rises and states[top, STATE] == state - 2):
                # Only a demand that breaks the Slutsky condition comes here. Splitting the gap
                # or the overlap keeps the likelihood continuous and normalised.
                low = 0.5 * (low + states[top, UPPER])
                low_a = 0.5 * (low_a + states[top, UPPER + 1])
                low_b = 0.5 * (low_b + states[top, UPPER + 2])
            else:
                row, low, low_a, low_b = _overtake(
                    budget, i, state, low, high, linear, a, b, states, top
                )
                if row < 0:
                    continue
                top = row
        if top >= 0 and low < states[top, LOWER]:
            low, low_a, low_b = states[top, LOWER], states[top, LOWER + 1], states[top, LOWER + 2]
        top += 1
        states[top, STATE] = state
        _put(states, top, LOWER, low, low_a, low_b)
        _put(states, top, UPPER, high, high_a, high_b)
    return top + 1


@inner
def partition(
    budget: np.ndarray, i: int, method: int, linear: bool, a: float, b: float, states: np.ndarray
) -> int:
    """Fill ``states`` for household ``i``. It needs two rows for each block."""
    blocks, falling = 1, not linear
    while budget[i, blocks - 1, LIMIT] < math.inf:
        falling = falling and not math.isnan(budget[i, blocks - 1, LOG_RATIO])
        blocks += 1
    if method != EXACT:
        # The duality bounds are averages of thresholds, so only the thresholds bind.
        floor = 0.0 if linear and method == DUALITY else -math.inf
        for k in range(blocks):
            p, q = budget[i, k, PRICE], budget[i, k, INCOME]
            states[k, STATE] = 2 * k + 1
            _put(states, k, LOWER, floor - a * p - b * q, -p, -q)
            floor = budget[i, k, LIMIT]
            _put(states, k, UPPER, floor - a * p - b * q, -p, -q)
        return blocks
    if falling:
        count = _falling(budget, i, blocks, a, b, states)
    else:
        count = _any_shape(budget, i, blocks, linear, a, b, states)
    for row in range(count - 1):
        for column in range(3):
            states[row, UPPER + column] = states[row + 1, LOWER + column]
    _put(states, count - 1, UPPER, math.inf, 0.0, 0.0)
    return count


@inlined
def use_in_state(budget: np.ndarray, i: int, state: int, a: float, b: float, w: float) -> float:
    """Use, or its log, at taste ``w`` in a state."""
    k = state // 2
    if state % 2:
        return a * budget[i, k, PRICE] + b * budget[i, k, INCOME] + w
    return budget[i, k - 1, LIMIT] if k else 0.0
