"""Demand and welfare along a straight path in log prices, for households with one cost function.

At the position t, log prices are p + t change and log expenditure is x + gain. Welfare stays level
where d gain / dt = w'change, for the censored shares w (Vartia 1983).
"""

from typing import NamedTuple

import numpy as np

from econzoo.equations.easi.spread import Spread
from econzoo.equations.easi.system import solve_columns
from econzoo.numerics.compiling import kernel

_BATCH = 160  # households, whose arrays then stay in the processor's cache


class CostFunction(NamedTuple):
    """One cluster's coefficients in one draw.

    ``matrix`` takes a household's change, p, x, z and a 1 to seven vectors by good: A change,
    B change, A p, B p, C'z, D'z and log D. The rows of ``spread`` are the slopes of log D in a
    good's relative price and in real expenditure, the typical shares, and Q.
    """

    b: np.ndarray
    matrix: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(
        cls, blocks: dict[str, np.ndarray], spread: Spread | None, slopes: np.ndarray | None
    ) -> "CostFunction":
        """From A, b and any of B, Q, C and D, and any coefficients of the errors' spread."""
        n, n_traits = len(blocks["A"]), len(blocks.get("C", ()))
        matrix, rows = np.zeros((7, n, 2 * n + n_traits + 2)), np.zeros((4, n))
        rows[2], rows[3] = 1.0, blocks.get("Q", 0.0)
        matrix[0, :, :n] = matrix[2, :, n : 2 * n] = blocks["A"]
        matrix[1, :, :n] = matrix[3, :, n : 2 * n] = blocks.get("B", 0.0)
        matrix[4, :, 2 * n + 1 : -1] = np.transpose(blocks.get("C", 0.0))
        matrix[5, :, 2 * n + 1 : -1] = np.transpose(blocks.get("D", 0.0))
        if spread is not None and slopes is not None:
            units = np.eye(n + n_traits + 2)  # the last is the origin
            logs = spread.logs(slopes, units[:, :n], units[:, n], units[:, n + 1 : -1])
            logs[:-1] -= logs[-1]
            matrix[6, :, n:], rows[:2], rows[2] = logs.T, slopes[:2], spread.shares
        return cls(np.array(blocks["b"], float, order="C"), matrix, rows)


class Consumers(NamedTuple):
    """Households in one draw, with a row each."""

    table: np.ndarray  # their shares, change, p, x, z and a 1
    zeros: np.ndarray  # each good's place in ``shortfall``
    shortfall: np.ndarray  # beginning with a zero, for goods that are bought
    shifts: np.ndarray  # what their markets and any first stage add to the latent shares


@kernel(fastmath={"contract"}, inline="always")
def _exp(x: float) -> float:
    """exp(x / 256) by its series, squared eight times: unlike a call, this uses vector units."""
    u = x / 256
    u = 1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720))))))
    for _ in range(8):
        u *= u
    return u


@kernel(fastmath=True, error_model="numpy")
def _add_curvature(own: CostFunction, prices: np.ndarray, sign: float, total: np.ndarray) -> None:
    """Add what Q gives the latent shares at these prices, or take it off."""
    (n, size), typical, curvature = prices.shape, own.spread[2], own.spread[3]
    if not curvature.any():
        return
    index, taken = np.zeros(size), np.zeros(size)
    for j in range(n):
        for i in range(size):
            index[i] += typical[j] * prices[j, i]
    for j in range(n):
        half = sign * curvature[j] / 2
        for i in range(size):
            bend = half * (prices[j, i] - index[i]) ** 2
            total[j, i] += bend
            taken[i] += bend
    for j in range(n):
        share = typical[j]
        for i in range(size):
            total[j, i] -= share * taken[i]


@kernel(fastmath=True, error_model="numpy")
def _tastes(own: CostFunction, consumers: Consumers, rows: np.ndarray) -> tuple:
    """The households' columns, the vectors of ``own.matrix``, their errors and their y.

    The fifth vector becomes all of the latent shares' level but A p, Q's part and the errors, and
    the last the proportions in which errors are taken back.
    """
    n, size, width = own.b.shape[1], rows.size, consumers.table.shape[1]
    columns, errors = np.empty((width, size)), np.empty((n, size))
    for i in range(size):
        row = consumers.table[rows[i]]
        for k in range(width):
            columns[k, i] = row[k]
    parts = np.zeros((7, n, size))
    for part in range(7):
        for k in range(width - n):
            column = columns[n + k]
            for j in range(n):
                entry, total = own.matrix[part, j, k], parts[part, j]
                if entry != 0.0:  # most are zero
                    for i in range(size):
                        total[i] += entry * column[i]
    utility, denominator, stretch = columns[3 * n].copy(), np.ones(size), np.ones(size)
    for i in range(size):
        zeros, shifts = consumers.zeros[rows[i]], consumers.shifts[rows[i]]
        for j in range(n):
            errors[j, i] = -consumers.shortfall[zeros[j]]
            parts[4, j, i] += own.b[0, j] + shifts[j]
    for j in range(n):
        prices, typical = columns[2 * n + j], own.spread[2, j]
        for i in range(size):
            utility[i] += prices[i] * (0.5 * parts[2, j, i] - columns[j, i])
            denominator[i] -= 0.5 * prices[i] * parts[3, j, i]
            stretch[i] -= errors[j, i]
            parts[6, j, i] = typical * _exp(parts[6, j, i])
    for i in range(size):
        utility[i] /= denominator[i]
    for j in range(n):
        curve = np.zeros(size)
        for power in range(own.b.shape[0] - 1, 0, -1):
            term = own.b[power, j]
            for i in range(size):
                curve[i] = curve[i] * utility[i] + term
        for i in range(size):
            slope = parts[3, j, i] + parts[5, j, i] + curve[i]
            fitted = parts[2, j, i] + parts[4, j, i] + slope * utility[i]
            errors[j, i] += columns[j, i] * stretch[i] - fitted
    _add_curvature(own, columns[2 * n : 3 * n], -1.0, errors)
    return columns, parts, errors, utility


@kernel(fastmath=True, error_model="numpy")
def _demand(
    own: CostFunction, tastes: tuple, t: float, gain: np.ndarray, shares: np.ndarray, slack: float
) -> bool:
    """Fill in the shares at the position t. False if cost falls with utility there."""
    (columns, parts, errors, utility), (n, size) = tastes, shares.shape
    level, slope, prices = np.empty((n, size)), np.empty((n, size)), np.empty((n, size))
    index, excess, mass = np.zeros(size), np.zeros(size), np.zeros(size)
    numerator, denominator = columns[3 * n].copy(), np.ones(size)
    for j in range(n):
        change, before, typical = columns[n + j], columns[2 * n + j], own.spread[2, j]
        for i in range(size):
            prices[j, i] = before[i] + t * change[i]
            index[i] += typical * t * change[i]
    for j in range(n):  # ``shares`` holds, for now, what each error is multiplied by
        change, by_price, by_spending = columns[n + j], own.spread[0, j], own.spread[1, j]
        for i in range(size):
            ratio = _exp(by_price * (t * change[i] - index[i]) + by_spending * (gain[i] - index[i]))
            excess[i] += errors[j, i] * (ratio - 1.0)
            mass[i] += parts[6, j, i] * ratio
            shares[j, i] = ratio
    for j in range(n):
        for i in range(size):
            by_level = parts[2, j, i] + t * parts[0, j, i]
            by_slope = parts[3, j, i] + t * parts[1, j, i]
            numerator[i] += 0.5 * prices[j, i] * by_level
            denominator[i] -= 0.5 * prices[j, i] * by_slope
            error = shares[j, i] * (errors[j, i] - parts[6, j, i] * excess[i] / mass[i])
            level[j, i], slope[j, i] = parts[4, j, i] + by_level + error, parts[5, j, i] + by_slope
    _add_curvature(own, prices, 1.0, level)
    falling = 0
    for i in range(size):
        numerator[i] += gain[i]
        falling += denominator[i] <= 0.0
    solve_columns(own.b, level, slope, numerator, denominator, prices, shares, utility, slack)
    return not falling


@kernel(fastmath=True, error_model="numpy")
def follow_path(
    own: CostFunction,
    consumers: Consumers,
    members: np.ndarray,
    path: tuple[float, float, float],
    gains: np.ndarray,
    shares: np.ndarray,
    kinked: np.ndarray,
) -> bool:
    """Move the ``gains`` of these members along a path, at level welfare. False as in `_demand`.

    ``path`` has the first and the last position, and the longest step in a log price. Each step is
    Simpson's rule, with Kutta's third-order guesses of the gain so far. ``shares`` get those at the
    first position, and ``kinked`` marks who starts or stops buying a good on the way.
    """
    (start, end, longest), n, defined = path, own.b.shape[1], True
    for first in range(0, members.size, _BATCH):
        rows = members[first : first + _BATCH]
        tastes, size, reach = _tastes(own, consumers, rows), rows.size, 0.0
        change, gain, trial = tastes[0][n : 2 * n], np.empty(size), np.empty(size)
        opening, bought, rates = np.empty((n, size)), np.empty((n, size)), np.zeros((3, size))
        switches = np.zeros(size)
        for i in range(size):
            gain[i] = gains[rows[i]]
        for value in change.ravel():
            reach = max(reach, abs(value * (end - start)))
        steps = int(np.ceil(reach / longest))
        step = (end - start) / max(steps, 1)
        for done in range(max(3 * steps, 1)):
            stage, now = done % 3, bought if done else opening
            one, two = ((0.0, 0.0), (0.5, 0.0), (-1.0, 2.0))[stage]
            for i in range(size):
                trial[i] = gain[i] + step * (one * rates[0, i] + two * rates[1, i])
                rates[stage, i] = 0.0
            position, slack = start + step * (done // 3 + stage / 2), 1e-6 if done else 1e-11
            defined &= _demand(own, tastes, position, trial, now, slack)
            for j in range(n):
                for i in range(size):
                    rates[stage, i] += now[j, i] * change[j, i]
                    switches[i] += (now[j, i] > 0.0) != (opening[j, i] > 0.0)
            for i in range(size if stage == 2 else 0):
                gain[i] += step / 6 * (rates[0, i] + 4 * rates[1, i] + rates[2, i])
        for i in range(size):
            gains[rows[i]], kinked[rows[i]] = gain[i], switches[i] > 0.0
            for j in range(n):
                shares[rows[i], j] = opening[j, i]
    return defined
