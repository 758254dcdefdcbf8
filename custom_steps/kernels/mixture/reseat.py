"""Gibbs updates of single labels, with the clusters' means and covariances integrated out.

The work is a Student density for each point and cluster. Its quadratic form is kept as one dot
product, and its logarithm and exponential are written out so that the compiler vectorises them.
A whole EASI fit takes a quarter longer with the library's functions.
"""

import math

import numpy as np

from econzoo.custom_steps.kernels.mixture.table import LOG_DET, MEAN, SIZE, clear, move
from econzoo.numerics.compiling import kernel

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_LOG_TWO = math.log(2.0)
_OFFSET, _POWER, _WEIGHT = 0, 1, 2


@kernel(fastmath={"contract"}, error_model="numpy")
def log_of_positive(value: float) -> float:
    """The logarithm to 13 digits, by the series of 2 artanh((m - 1) / (m + 1)) in the mantissa."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    u = ratio * ratio
    series = 1 / 7 + u * (1 / 9 + u * (1 / 11 + u * (1 / 13 + u * (1 / 15))))
    series = 1.0 + u * (1 / 3 + u * (1 / 5 + u * series))
    return float(np.int32(exponent)) * _LOG_TWO + 2.0 * ratio * series


@kernel(fastmath={"contract"})
def exp_of_negative(value: float) -> float:
    """The exponential within 1e-13, as the 256th power of a short series; never below e^-80."""
    u = (value if value > -80.0 else -80.0) * (1 / 256)
    result = 1 / 24 + u * (1 / 120 + u * (1 / 720 + u * (1 / 5040)))
    result = 1.0 + u * (1.0 + u * (1 / 2 + u * (1 / 6 + u * result)))
    for _ in range(8):
        result *= result
    return result


@kernel(error_model="numpy")
def _refresh(
    table: np.ndarray,
    m: int,
    width: int,
    kappa: float,
    nu: float,
    evidence: np.ndarray,
    forms: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Make a cluster's odds ``weight * exp(offset - power * log(form . features))``."""
    size = table[m, SIZE]
    shrink, constant, place = (kappa + size) / (kappa + size + 1.0), 1.0, 1
    for j in range(width):
        row, linear = MEAN + width + j * width, 0.0
        for k in range(width):
            linear += table[m, row + k] * table[m, MEAN + k]
        constant += shrink * linear * table[m, MEAN + j]
        forms[m, place] = -2.0 * shrink * linear
        for k in range(j + 1):
            forms[m, place + 1 + k] = (1.0 + (k < j)) * shrink * table[m, row + k]
        place += j + 2
    forms[m, 0] = constant
    terms[_OFFSET, m] = evidence[int(size) + 1] - evidence[int(size)] - 0.5 * table[m, LOG_DET]
    terms[_POWER, m], terms[_WEIGHT, m] = 0.5 * (nu + size + 1.0), size


@kernel(fastmath=True, error_model="numpy")
def _spreads(
    points: np.ndarray, i: int, forms: np.ndarray, used: int, features: np.ndarray, out: np.ndarray
) -> None:
    """Each form at one point, four clusters at a time; ``forms`` has rows to spare."""
    features[0], place = 1.0, 1
    for j in range(points.shape[1]):
        features[place] = points[i, j]
        for k in range(j + 1):
            features[place + 1 + k] = points[i, j] * points[i, k]
        place += j + 2
    for block in range((used + 3) // 4):
        a = b = c = d = 0.0
        for f in range(features.size):
            a += forms[4 * block, f] * features[f]
            b += forms[4 * block + 1, f] * features[f]
            c += forms[4 * block + 2, f] * features[f]
            d += forms[4 * block + 3, f] * features[f]
        out[4 * block], out[4 * block + 1], out[4 * block + 2], out[4 * block + 3] = a, b, c, d


@kernel(error_model="numpy")
def reseat(
    rng: np.random.Generator,
    labels: np.ndarray,
    visit: np.ndarray,
    points: np.ndarray,
    concentration: float,
    kappa: float,
    nu: float,
    evidence: np.ndarray,
) -> None:
    """Redraw the labels in ``visit``, one by one (Neal 2000, algorithm 3).

    A point joins a cluster with odds size times Student density, and opens a new one with odds
    concentration times the base measure's density. Labels stay below the number of points.
    """
    n_points, width = points.shape
    # Rows beyond those in use are never touched, so the room for one cluster a point is free.
    room = n_points + 5
    table = np.empty((room, MEAN + width + width * width))
    features, work = np.empty(1 + width * (width + 3) // 2), np.empty(2 * width)
    forms, terms, odds = np.empty((room, features.size)), np.empty((3, room)), np.empty(room)
    used = np.int64(0)  # the last row in use is always an empty cluster
    for i in range(n_points):
        while used <= labels[i] + 1:
            clear(table, used, width)
            used += 1
        move(table, labels[i], points, i, 1.0, kappa, work)
    for m in range(used):
        _refresh(table, m, width, kappa, nu, evidence, forms, terms)
    for i in visit:
        own = labels[i]
        _spreads(points, i, forms, used, features, odds)
        size = table[own, SIZE]
        # The determinant of its own cluster's scale without the point, over that with it.
        left = 1.0 - (odds[own] - 1.0) * (kappa + size + 1.0) / (kappa + size - 1.0)
        seated = size > 1.0 and left > 1e-3
        if not seated:  # alone, or so far out that subtracting it would lose digits
            clear(table, own, width)
            for other in range(n_points if size > 1.0 else 0):
                if labels[other] == own and other != i:
                    move(table, own, points, other, 1.0, kappa, work)
            _refresh(table, own, width, kappa, nu, evidence, forms, terms)
            _spreads(points, i, forms, used, features, odds)
        for m in range(used):
            odds[m] = terms[_OFFSET, m] - terms[_POWER, m] * log_of_positive(odds[m])
        if seated:
            odds[own] = evidence[int(size)] - evidence[int(size) - 1]
            odds[own] += 0.5 * ((nu + size - 1.0) * log_of_positive(left) - table[own, LOG_DET])
        best = odds[0]
        for m in range(used):
            best = odds[m] if odds[m] > best else best
        terms[_WEIGHT, own], terms[_WEIGHT, used - 1] = size - 1.0, concentration
        for m in range(used):
            odds[m] = terms[_WEIGHT, m] * exp_of_negative(odds[m] - best)
        terms[_WEIGHT, own] = table[own, SIZE]
        total = 0.0
        for m in range(used):
            total += odds[m]
        pick, chosen = rng.random() * total - odds[0], np.int64(0)
        while pick >= 0.0 and chosen < used - 1:
            chosen += 1
            pick -= odds[chosen]
        if chosen == used - 1:
            chosen = np.int64(0)
            while table[chosen, SIZE] > 0.0:
                chosen += 1
            if chosen == used - 1:
                clear(table, used, width)
                _refresh(table, used, width, kappa, nu, evidence, forms, terms)
                used += 1
        if not (seated and chosen == own):
            if seated:
                move(table, own, points, i, -1.0, kappa, work)
                _refresh(table, own, width, kappa, nu, evidence, forms, terms)
            move(table, chosen, points, i, 1.0, kappa, work)
            _refresh(table, chosen, width, kappa, nu, evidence, forms, terms)
            labels[i] = chosen
