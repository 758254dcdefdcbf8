"""The taste at which a household is indifferent between two budget lines.

Indirect utility (Hausman 1981) is linear in exp(taste) under log-linear demand, and in the taste
under linear demand, so one taste is indifferent. It comes with its derivatives in the price
effect ``a`` and the income effect ``b``.
"""

import math

from econzoo.numerics.compiling import kernel

compiled = kernel(error_model="numpy")
# For what runs once per household and allocates nothing: no reference counts on its arrays.
inner = kernel(error_model="numpy", _nrt=False)
inlined = kernel(error_model="numpy", _nrt=False, forceinline=True, fastmath={"contract"})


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
def shadow_line(
    linear: bool, a: float, b: float, w: float, kink: float, p: float, q: float, p_above: float
) -> tuple[float, float]:
    """The budget line through a kink on which taste ``w`` demands exactly the kink.

    (p, q) is a line through the kink; the shadow price lies between ``p`` and ``p_above``.
    """
    if linear:
        shadow = p + (kink - w - a * p - b * q) / (a + b * kink)
        return shadow, q + (shadow - p) * kink
    other = math.exp(q) - math.exp(p + kink)
    left, right = p, p_above
    at, income = right, q
    for _ in range(100):  # Newton's method, kept inside a bracket
        spent = math.exp(at + kink)
        income = math.log(other + spent)
        excess = a * at + b * income + w - kink
        if abs(excess) < 1e-12 or right - left < 1e-12:
            break
        if excess > 0:
            left = at
        else:
            right = at
        at -= excess / (a + b * spent / (other + spent))
        if not left < at < right:
            at = 0.5 * (left + right)
    return at, income
