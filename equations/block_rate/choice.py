"""Which block or kink each taste chooses.

Use rises with taste, so each choice is made on one interval of tastes. A choice is called a
state: 2k + 1 is block k (from 0), 2k + 2 is the kink at its upper limit, and 0 is zero use.
Where the bill jumps at a limit, the kink is on the cheaper side. Log-linear demand is never sated,
so whatever the price effect, a free block is used to its end and is no state.
``partition`` fills one row of ``states`` for each state that some taste chooses, in order of use.

Indirect utility (Hausman 1981) is linear in exp(taste) under log-linear demand, and in the taste
under linear demand, so one taste is indifferent between two budget lines. It comes with its
derivatives in the price effect ``a`` and the income effect ``b``.
"""

import math

import numpy as np

from econzoo.equations.block_rate.budgets import INCOME, JUMP, LIMIT, LOG_RATIO, PRICE
from econzoo.numerics.compiling import kernel

compiled = kernel(error_model="numpy")
# For what runs once per household and allocates nothing: no reference counts on its arrays.
inner = kernel(error_model="numpy", _nrt=False)
inlined = kernel(error_model="numpy", _nrt=False, forceinline=True, fastmath={"contract"})

EXACT, DUALITY, NAIVE = range(3)
METHODS = {"exact": EXACT, "duality": DUALITY, "naive": NAIVE}

# Columns of ``states``. Each end of the interval is followed by its derivatives in a and b.
STATE, LOWER, UPPER, N_COLUMNS = 0, 1, 4, 7


@inlined
def _log_exprel(x: float) -> tuple[float, float]:
    """log((e^x - 1) / x) and its derivative, which are smooth through the unit elasticities."""
    if abs(x) < 0.3:
        s = x * x
        even = 1 / 24 + s * (-1 / 2880 + s * (1 / 181440 + s * (-1 / 9676800 + s / 479001600)))
        odd = 1 / 12 + s * (-1 / 720 + s * (1 / 30240 - s * (1 / 1209600)))
        return 0.5 * x + s * even, 0.5 + x * odd
    size = abs(x)
    rest = -math.expm1(-size)
    slope = 1 / rest - 1 / size
    return max(x, 0.0) + math.log(rest / size), slope if x > 0 else 1 - slope


@inlined
def loglinear_indifference(
    a: float, b: float, p: float, q: float, dp: float, dq: float, log_ratio: float
) -> tuple[float, float, float]:
    """The taste indifferent between (p, q) and (p + dp, q + dq), in logs.

    ``log_ratio`` is log(dq / dp).

    exp(w) = [(Q1^(1-b) - Q0^(1-b)) / (1-b)] / [(P1^(1+a) - P0^(1+a)) / (1+a)]
    """
    by_price, price_slope = _log_exprel((1 + a) * dp)
    by_income, income_slope = _log_exprel((1 - b) * dq)
    taste = log_ratio + (1 - b) * q - (1 + a) * p + by_income - by_price
    return taste, -p - dp * price_slope, -q - dq * income_slope


@compiled
def linear_indifference(
    a: float, b: float, p: float, q: float, dp: float, dq: float
) -> tuple[float, float, float]:
    """The taste indifferent between the lines (p, q) and (p + dp, q + dq), in levels.

    With z = b dp, demand x on the first line solves dq = x (e^z - 1)/b + a (e^z - 1 - z)/b^2.
    """
    z = b * dp
    level, slope = _log_exprel(z)
    bend = 1 / 12 - z * z / 240 if abs(z) < 0.02 else 1 / z**2 - 0.25 / math.sinh(0.5 * z) ** 2
    damped = dq * math.exp(-level)
    taste = damped / dp - a * dp * (1 - slope) - a * p - b * q
    return taste, -dp * (1 - slope) - p, -damped * slope + a * dp * dp * bend - q


@compiled
def compare(
    linear: bool, a: float, b: float, w: float, p0: float, q0: float, p1: float, q1: float
) -> tuple[bool, float, float, float]:
    """Whether taste ``w`` prefers line 1 to line 0, and the indifferent taste (NaN if none)."""
    dp, dq = p1 - p0, q1 - q0
    if dp == 0 or not (linear or dp * dq > 0):
        return dq > 0 or (dq == 0 and dp < 0), math.nan, 0.0, 0.0
    if linear:
        cutoff, by_a, by_b = linear_indifference(a, b, p0, q0, dp, dq)
    else:
        cutoff, by_a, by_b = loglinear_indifference(a, b, p0, q0, dp, dq, math.log(dq / dp))
    return (w > cutoff) == (dp < 0), cutoff, by_a, by_b


@compiled
def _inside(low: float, high: float, reach: float) -> float:
    """The middle of a bracket, or if it has no end on one side, a point so far from the other."""
    if high == math.inf:
        return low + reach if low > -math.inf else 0.0
    return 0.5 * (low + high) if low > -math.inf else high - reach


@compiled
def _log_plus(x: float, other: float) -> float:
    """log(e^x + other), where a small price effect may put x beyond any exponential."""
    return x + math.log1p(other * math.exp(-x)) if x > 0 else math.log(math.exp(x) + other)


@compiled
def shadow_line(
    linear: bool, a: float, b: float, w: float, kink: float, p: float, q: float, end: float
) -> tuple[float, float]:
    """The budget line through a kink on which taste ``w`` demands exactly the kink.

    (p, q) is a line through the kink; the shadow price lies between ``p`` and ``end``, which may
    be infinite.
    """
    if linear:
        shadow = p + (kink - w - a * p - b * q) / (a + b * kink)
        return shadow, q + (shadow - p) * kink
    other = math.exp(q) - math.exp(p + kink)
    left, right = min(p, end), max(p, end)
    at, income, reach = right if right < math.inf else left if left > -math.inf else 0.0, q, 1.0
    for _ in range(100):  # Newton's method, kept inside a bracket
        income = _log_plus(at + kink, other)
        excess = a * at + b * income + w - kink
        if abs(excess) < 1e-12 or right - left < 1e-12 or (a >= 0 and left == -math.inf):
            break
        if excess > 0:
            left = at
        else:
            right = at
        at -= excess / (a + b * math.exp(at + kink - income))
        if not left < at < right:
            at, reach = _inside(left, right, reach), 2 * reach
    return at, income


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
def _steepest(budget: np.ndarray, i: int, k: int, linear: bool, a: float, b: float) -> float:
    """The highest shadow price at which anybody stays below the jump up that ends block ``k``.

    Above it the Slutsky condition fails.
    """
    p, kink = budget[i, k, PRICE], budget[i, k, LIMIT]
    if linear:
        return math.inf if a + b * kink < 0 else p
    other = math.exp(budget[i, k, INCOME]) - math.exp(p + kink)
    if a >= 0 or other <= 0:
        return p
    return max(p, math.log(-a / (a + b) * other) - kink) if a + b > 0 else math.inf


@inner
def supporting_line(
    budget: np.ndarray, i: int, state: int, linear: bool, a: float, b: float, w: float
) -> tuple[float, float]:
    """The budget line that supports a state at taste ``w``."""
    k = max(state - 1, 0) // 2
    p, q = budget[i, k, PRICE], budget[i, k, INCOME]
    if state % 2:
        return p, q
    if state == 0:
        return shadow_line(linear, a, b, w, 0.0, p, q, p)
    end = budget[i, k + 1, PRICE]
    if budget[i, k, JUMP] > 0:
        end = _steepest(budget, i, k, linear, a, b) if p > -math.inf or a < 0 else end
    elif budget[i, k, JUMP] < 0:
        p, q, end = end, budget[i, k + 1, INCOME], -math.inf
    return shadow_line(linear, a, b, w, budget[i, k, LIMIT], p, q, end)


@inner
def _beats(
    budget: np.ndarray, i: int, new: int, old: int, linear: bool, a: float, b: float, w: float
) -> tuple[bool, float, float, float]:
    p0, q0 = supporting_line(budget, i, old, linear, a, b, w)
    p1, q1 = supporting_line(budget, i, new, linear, a, b, w)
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
    reach = budget[i, 0, LIMIT] if linear else 1.0
    w, by_a, by_b, step = _inside(low, high, reach), 0.0, 0.0, 2 * reach
    tolerance = 2e-12 * (abs(w) + reach)
    for _ in range(150):
        wins, cutoff, by_a, by_b = _beats(budget, i, new, int(states[top, STATE]), linear, a, b, w)
        if abs(cutoff - w) <= tolerance or high - low <= tolerance:
            break
        if wins:
            high = w
        else:
            low = w
        if not (low < cutoff < high and abs(cutoff - w) < 0.5 * step):  # it may creep or leap
            cutoff, reach = _inside(low, high, reach), 2 * reach
        w, step = cutoff, abs(cutoff - w)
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
        jump = budget[i, k - 1, JUMP] if k else 0.0
        below = budget[i, k - 1, PRICE] if k else math.nan
        shadow = _steepest(budget, i, k - 1, linear, a, b) if jump > 0 else below
        if p == -math.inf and (state % 2 or jump <= 0):  # all who come here go on to its end
            high, high_a, high_b = -math.inf, 0.0, 0.0
            continue
        if state % 2:
            low, low_a, low_b = floor - demand, -p, -q
            high, high_a, high_b = budget[i, k, LIMIT] - demand, -p, -q
        elif shadow == math.inf:  # those who would pass a jump up may stop at it
            low, low_a, low_b = high, high_a, high_b
            high, high_a, high_b = math.inf, 0.0, 0.0
        elif shadow > below:  # as long as their demand is regular
            income = math.exp(budget[i, k - 1, INCOME]) - math.exp(below + floor)
            income = _log_plus(shadow + floor, income)
            low, low_a, low_b = high, high_a, high_b
            high, high_a, high_b = floor - a * shadow - b * income, -shadow, -income
        elif jump < 0 and (a + b * floor < 0 if linear else p + floor < q):
            # Those who would stop short of a jump down may go to it.
            low, low_a, low_b, high, high_a, high_b = -math.inf, 0.0, 0.0, floor - demand, -p, -q
        elif rises and floor - demand > high and (jump == 0 or below == -math.inf):
            low, low_a, low_b = high, high_a, high_b
            high, high_a, high_b = floor - demand, -p, -q
        else:
            continue
        if top >= 0 and low != states[top, UPPER]:
            skipped = rises and state % 2 == 1 and states[top, STATE] == state - 2
            if low > states[top, UPPER] or skipped:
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
    """Fill ``states`` for household ``i``, and count the rows. It needs two for each block."""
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


@inlined
def state_of(states: np.ndarray, count: int, w: float) -> int:
    """The state that taste ``w`` chooses, among the rows that ``partition`` filled."""
    row = count - 1
    while row > 0 and states[row, LOWER] > w:
        row -= 1
    return int(states[row, STATE])
