"""The likelihood of bills under a mixture, rounded or not, and its gradient.

A component is a row of a table: its weight, the mean and sd of its taste, and the mean and sd of
its noise. A bill's ``scale`` multiplies the last four. With w the taste and u the noise, a block
adds B(upper) - B(lower), where B(t) = P(w <= t, w + u <= v) is differenced over a rounded reading
v, or else differentiated in it. A kink adds the chance of its tastes times that of the noise.

Bills go through in batches, with one row of ``_BATCH`` numbers for each field of each state and
of each component, so that the loops over bills are vectorised.
"""

import math

import numpy as np

from econzoo.equations.block_rate.budgets import INCOME, PRICE
from econzoo.equations.block_rate.choice import (
    LOWER,
    N_COLUMNS,
    STATE,
    UPPER,
    compiled,
    partition,
    use_in_state,
)
from econzoo.equations.block_rate.noise import ENDLESS, FAST, PEAK, SMALL_DENSITY, between
from econzoo.equations.block_rate.tastes import log_density
from econzoo.numerics.compiling import kernel
from econzoo.numerics.normal import bell, cdf_and_bell, log

# Columns of the table. The gradient in it is in the logs of the weight and of both sds.
WEIGHT, TASTE_MEAN, TASTE_SD, NOISE_MEAN, NOISE_SD = range(5)
_IN_LOGS = np.arange(5) % 2 == 0

_BATCH = 64
# A state's fields: the reading's two ends less its use, its tastes less their mean, all over the
# bill's scale; the density's derivatives in a shift of the reading and in the tastes' two ends;
# and the derivatives of those three in the price effect and then the income effect.
_LOW, _HIGH, _FROM, _TO, _BY_READING, _BY_FROM, _BY_TO, _SLOPES = range(0, 8 * _BATCH, _BATCH)
# A component's fields are the density's derivatives in the columns of the table.
_TERM, _BY_TASTE, _BY_TASTE_SD, _BY_NOISE, _BY_NOISE_SD = range(0, 5 * _BATCH, _BATCH)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)

_loop, _inlined = kernel(**FAST, _nrt=False), kernel(**FAST, _nrt=False, forceinline=True)


@_inlined
def _add(
    state: np.ndarray,
    part: np.ndarray,
    j: int,
    term: float,
    by_reading: float,
    by_from: float,
    by_to: float,
    by_taste_sd: float,
    by_noise_sd: float,
) -> None:
    state[_BY_READING + j] += by_reading
    state[_BY_FROM + j] += by_from
    state[_BY_TO + j] += by_to
    part[_TERM + j] += term
    part[_BY_TASTE + j] -= by_from + by_to
    part[_BY_NOISE + j] -= by_reading
    part[_BY_TASTE_SD + j] += by_taste_sd
    part[_BY_NOISE_SD + j] += by_noise_sd


@_loop
def _kink(state: np.ndarray, part: np.ndarray, row: np.ndarray, rounded: bool) -> None:
    weight, mean, per_taste = row[WEIGHT], row[TASTE_MEAN], 1 / row[TASTE_SD]
    shift, per_noise = row[NOISE_MEAN], 1 / row[NOISE_SD]
    for j in range(_BATCH):
        start, end = (state[_FROM + j] - mean) * per_taste, (state[_TO + j] - mean) * per_taste
        low, high = (state[_LOW + j] - shift) * per_noise, (state[_HIGH + j] - shift) * per_noise
        mass, at_start, at_end = between(start, end)
        chance, at_low, at_high = between(low, high)
        slope, stretch = at_high - at_low, low * at_low - high * at_high
        if not rounded:
            chance = at_high * per_noise
            slope, stretch = -high * chance, (high * high - 1.0) * chance
        mass, chance = weight * mass, weight * chance
        by_from, by_to = -at_start * chance, at_end * chance
        by_taste_sd = -start * by_from - end * by_to
        by_from, by_to = by_from * per_taste, by_to * per_taste
        term, by_reading = mass * chance / weight, mass * slope * per_noise
        _add(state, part, j, term, by_reading, by_from, by_to, by_taste_sd, mass * stretch)


@_loop
def _block(state: np.ndarray, part: np.ndarray, row: np.ndarray) -> None:
    """The derivative in sigma_noise comes from the heat equation, and the other by homogeneity."""
    mean, shift = row[TASTE_MEAN], row[TASTE_MEAN] + row[NOISE_MEAN]
    per_total = 1 / math.hypot(row[TASTE_SD], row[NOISE_SD])
    share, variance = (row[TASTE_SD] * per_total) ** 2, row[NOISE_SD] ** 2
    per_spread = 1 / (row[TASTE_SD] * row[NOISE_SD] * per_total)
    peak = row[WEIGHT] * PEAK * per_total
    for j in range(_BATCH):
        gap, start, end = state[_HIGH + j] - shift, state[_FROM + j] - mean, state[_TO + j] - mean
        z = gap * per_total
        low, high = (start - share * gap) * per_spread, (end - share * gap) * per_spread
        mass, at_low, at_high = between(low, high)
        height = peak * bell(z * z)
        term = height * mass
        by_from, by_to = -height * at_low * per_spread, height * at_high * per_spread
        edges = share * (by_from + by_to)
        by_reading = -z * per_total * term - edges
        bend = ((z * z - 1.0) * per_total * term + 2.0 * z * edges) * per_total
        by_noise_sd = variance * (
            bend - share * share * per_spread * (low * by_from + high * by_to)
        )
        by_taste_sd = -term - gap * by_reading - start * by_from - end * by_to - by_noise_sd
        _add(state, part, j, term, by_reading, by_from, by_to, by_taste_sd, by_noise_sd)
        part[_BY_TASTE + j] -= by_reading


@_inlined
def _excess(h: float, k: float, rule: tuple[float, ...]) -> float:
    """Phi2(h, k) - Phi(h) Phi(k), as an integral over the correlation (Genz 2004)."""
    squares, product = h * h + k * k, h * k
    total = rule[0] * bell(rule[1] * squares - rule[2] * product)
    total += rule[3] * bell(rule[4] * squares - rule[5] * product)
    total += rule[6] * bell(rule[7] * squares - rule[8] * product)
    total += rule[9] * bell(rule[10] * squares - rule[11] * product)
    total += rule[12] * bell(rule[13] * squares - rule[14] * product)
    return total + rule[15] * bell(rule[16] * squares - rule[17] * product)


@_inlined
def _node(angle: float, node: int) -> tuple[float, float, float]:
    sine = math.sin(0.5 * angle * (1.0 + _NODES[node]))
    per = 1.0 / (1.0 - sine * sine)
    return _WEIGHTS[node] * angle / (4.0 * math.pi), per, 2.0 * sine * per


@_loop
def _corner(state: np.ndarray, part: np.ndarray, row: np.ndarray, upper: bool, top: bool) -> None:
    """Add one of a rounded block's four values of B, with its sign.

    Above the component's centre all four are turned about, which keeps the upper tail's digits.
    The integral runs over the correlation of the total with its lesser part, at most 0.71.
    """
    mean, shift = row[TASTE_MEAN], row[TASTE_MEAN] + row[NOISE_MEAN]
    taste_sd, noise_sd = row[TASTE_SD], row[NOISE_SD]
    per_total, per_taste, per_noise = 1 / math.hypot(taste_sd, noise_sd), 1 / taste_sd, 1 / noise_sd
    share, per_spread = (taste_sd * per_total) ** 2, per_taste * per_noise / per_total
    angle = math.asin(min(taste_sd, noise_sd) * per_total)
    rule = _node(angle, 0) + _node(angle, 1) + _node(angle, 2)
    whole = rule + _node(angle, 3) + _node(angle, 4) + _node(angle, 5)
    weight, mostly_taste = row[WEIGHT] * (1.0 if upper == top else -1.0), taste_sd > noise_sd
    for j in range(_BATCH):
        low, high, start, end = state[_LOW + j], state[_HIGH + j], state[_FROM + j], state[_TO + j]
        side = -1.0 if low + high > 2.0 * shift else 1.0
        gap = side * ((high if top else low) - shift)
        taste = side * ((end if upper else start) - mean)
        h, k, n = taste * per_taste, gap * per_total, (gap - taste) * per_noise
        (below_h, at_h), (below_k, at_k) = cdf_and_bell(h), cdf_and_bell(k)
        below_n = cdf_and_bell(n)[0]
        below_m, at_m = cdf_and_bell((taste - share * gap) * per_spread)
        excess = _excess(n if mostly_taste else h, k, whole)
        term = below_h * below_k + excess
        if mostly_taste:
            term = below_n * below_h + (1.0 - below_n) * below_k - excess
        height = weight * PEAK * at_k * per_total
        by_gap, by_taste = height * below_m, weight * PEAK * at_h * per_taste * below_n
        bend = -k * per_total * by_gap - height * PEAK * at_m * share * per_spread
        by_noise_sd = noise_sd * noise_sd * bend
        by_taste_sd = -gap * by_gap - taste * by_taste - by_noise_sd
        by_from, by_to = 0.0 if upper else side * by_taste, side * by_taste if upper else 0.0
        _add(state, part, j, weight * term, side * by_gap, by_from, by_to, by_taste_sd, by_noise_sd)
        part[_BY_TASTE + j] -= side * by_gap


@_inlined
def _finite(value: float, most: float) -> float:
    return max(min(value, most), -most)


@compiled
def _near_scores(
    budget: np.ndarray,
    method: int,
    linear: bool,
    readings: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    counts: np.ndarray,
    a: float,
    b: float,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `mixture_scores`, but a bill that is far from every component is NaN and adds nothing."""
    size, n_states, rounded = mean.size, 2 * budget.shape[1], len(readings) == 2
    each, by_effects, by_table = np.zeros((3, size)), np.zeros(2), np.zeros(table.shape)
    found, used = np.empty((n_states, N_COLUMNS)), np.zeros(n_states, np.bool_)
    states, parts = np.zeros((n_states, 13 * _BATCH)), np.zeros((len(table), 5 * _BATCH))
    sums = np.zeros(parts.shape)
    density, weight, moves = np.empty(_BATCH), np.empty(_BATCH), np.zeros((2, _BATCH))
    for first in range(0, size, _BATCH):
        count = min(_BATCH, size - first)
        for s in range(n_states):
            if used[s]:  # a state that a bill lacks has no tastes, and adds nothing
                for j in range(states.shape[1]):
                    states[s, j] = 0.0
            used[s] = False
        for j in range(count):
            i, per = first + j, 1.0 / scale[first + j]
            for r in range(partition(budget, i, method, linear, a, b, found)):
                s = int(found[r, STATE])
                used[s], use = True, use_in_state(budget, i, s, a, b, mean[i])
                states[s, _LOW + j] = _finite((readings[0, i] - use) * per, ENDLESS)
                states[s, _HIGH + j] = _finite((readings[-1, i] - use) * per, ENDLESS)
                states[s, _FROM + j] = _finite((found[r, LOWER] - mean[i]) * per, 2 * ENDLESS)
                states[s, _TO + j] = _finite((found[r, UPPER] - mean[i]) * per, 2 * ENDLESS)
                for e in range(2):
                    at = _SLOPES + 3 * e * _BATCH + j
                    states[s, at] = -budget[i, s // 2, INCOME if e else PRICE] if s % 2 else 0.0
                    states[s, at + _BATCH] = found[r, LOWER + 1 + e]
                    states[s, at + 2 * _BATCH] = found[r, UPPER + 1 + e]

        for j in range(_BATCH):
            density[j] = weight[j] = 0.0
        for c in range(len(table)):
            part, row = parts[c], table[c]
            for j in range(part.size):
                part[j] = 0.0
            for s in range(n_states):
                if used[s] and s % 2 == 0:
                    _kink(states[s], part, row, rounded)
                elif used[s] and rounded:
                    for corner in range(4):
                        _corner(states[s], part, row, corner % 2 == 1, corner > 1)
                elif used[s]:
                    _block(states[s], part, row)
            for j in range(_BATCH):
                density[j] += part[j]

        end = first + count
        logs, by_mean, by_scale = each[0, first:end], each[1, first:end], each[2, first:end]
        scales, times = scale[first:end], counts[first:end]
        for j in range(count):
            possible, unit = density[j] > SMALL_DENSITY, 1.0 if rounded else scales[j]
            logs[j] = log(density[j] / unit) if possible else math.nan
            density[j] = 1.0 / density[j] if possible else 0.0
        for j in range(count):
            weight[j] = times[j] * density[j]
        for c in range(len(table)):
            part, total = parts[c], sums[c]
            taste_mean, noise_mean = table[c, TASTE_MEAN], table[c, NOISE_MEAN]
            for field in range(0, 5 * _BATCH, _BATCH):
                for j in range(_BATCH):
                    total[field + j] += part[field + j] * weight[j]
            for j in range(count):
                stretch = part[_BY_TASTE_SD + j] + taste_mean * part[_BY_TASTE + j]
                stretch += part[_BY_NOISE_SD + j] + noise_mean * part[_BY_NOISE + j]
                by_mean[j] += part[_BY_TASTE + j] * density[j] / scales[j]
                by_scale[j] += stretch * density[j]
        for j in range(count):
            weight[j] /= scales[j]
        for s in range(n_states):
            if used[s]:
                state = states[s]
                for field in range(6):
                    by, slope = _BY_READING + field % 3 * _BATCH, _SLOPES + field * _BATCH
                    for j in range(_BATCH):
                        moves[field // 3, j] += weight[j] * state[by + j] * state[slope + j]
    for j in range(_BATCH):
        for e in range(2):
            by_effects[e] += moves[e, j]
        for c in range(len(table)):
            for field in range(5):
                by_table[c, field] += sums[c, field * _BATCH + j]
    return each, by_effects, by_table


def mixture_scores(
    budget: np.ndarray,
    method: int,
    linear: bool,
    readings: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    counts: np.ndarray,
    a: float,
    b: float,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The likelihood of ``readings``, which has one row of values or two of rounded ones' ends.

    Returns each bill's log-likelihood with its derivatives in its mean and its log scale, as three
    rows; and, summed with the ``counts``, the gradients in the two effects and in the table.
    Counts of zero ask for the log-likelihood alone.
    """
    found = _near_scores(budget, method, linear, readings, mean, scale, counts, a, b, table)
    if not (far := np.isnan(found[0][0])).any():
        return found
    budget, ends, unit = budget[far], readings[:, far], table[:, NOISE_SD].min()

    def logs(x: np.ndarray) -> np.ndarray:
        """The far bills' terms, once x is added to all that the gradients are in."""
        moved, own = x[4:].reshape(table.shape), scale[far] * np.exp(x[1])
        moved = np.where(_IN_LOGS, table * np.exp(moved), table + moved)
        draw = mean[far] + x[0], own, a + x[2], b + x[3], moved
        top = log_density(budget, method, linear, ends[-1].copy(), *draw)
        if len(ends) == 1:
            return top
        # So far out, the density falls exponentially from a rounded reading's likelier end.
        width, bottom = ends[1] - ends[0], np.where(ends[0] > -np.inf, ends[0], ends[1])
        level = np.maximum(top, log_density(budget, method, linear, bottom, *draw))
        step = np.minimum(width, 0.01 * unit)
        inside = np.where(level > top, bottom + step, ends[1] - step)
        slope = np.abs(level - log_density(budget, method, linear, inside, *draw)) / step
        return level + np.log(-np.expm1(-slope * width) / slope)

    found[0][0, far] = logs(np.zeros(4 + table.size))
    if not counts[far].any():
        return found
    # Such bills are rare, so central differences serve.
    lines = np.abs(budget[..., [PRICE, INCOME]]).max(axis=(0, 1)) if linear else np.ones(2)
    steps = 1e-5 * np.r_[unit, 1, unit / lines, np.tile(np.where(_IN_LOGS, 1, unit), len(table))]
    slopes = np.array([logs(x) - logs(-x) for x in np.diag(steps)]) / (2 * steps[:, None])
    found[0][1:, far], totals = slopes[:2], slopes @ counts[far]
    return found[0], found[1] + totals[2:4], found[2] + totals[4:].reshape(table.shape)
