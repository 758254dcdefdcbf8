"""Moves on a partition, with each cluster's mean and covariance integrated out.

The points are whitened, so that the base measure has mean zero and the identity as its scale.
A cluster is one row of a table: its size, the log determinant of its posterior scale, its
posterior mean, and the inverse of that scale. ``evidence[n]`` is the part of a cluster's log
marginal likelihood that depends on its size alone.
"""

import math

import numpy as np
from numba import njit
from scipy.special import gammaln

_SIZE, _LOG_DET, _MEAN = 0, 1, 2


def size_evidence(n_points: int, width: int, kappa: float, nu: float) -> np.ndarray:
    """``evidence``: a cluster's log marginal likelihood is evidence[n] - (nu + n) log|S| / 2."""
    n = np.arange(n_points + 1)
    joins = gammaln((nu + n + 1) / 2) - gammaln((nu + n + 1 - width) / 2)
    joins += width / 2 * np.log((kappa + n) / (kappa + n + 1) / np.pi)
    return np.concatenate([[0.0], np.cumsum(joins)])


@njit(cache=True)
def _clear(table: np.ndarray, m: int, width: int) -> None:
    for k in range(table.shape[1]):
        table[m, k] = 0.0
    for j in range(width):
        table[m, _MEAN + width + j * width + j] = 1.0


@njit(cache=True, fastmath=True, error_model="numpy")
def _distance(table: np.ndarray, m: int, points: np.ndarray, i: int, work: np.ndarray) -> float:
    """(x - mean)' S^-1 (x - mean)."""
    width = points.shape[1]
    total = 0.0
    for j in range(width):
        gap = points[i, j] - table[m, _MEAN + j]
        work[j] = gap
        row = _MEAN + width + j * width
        inner = 0.5 * table[m, row + j] * gap
        for k in range(j):
            inner += table[m, row + k] * work[k]
        total += inner * gap
    return 2.0 * total


@njit(cache=True, error_model="numpy")
def _move(
    table: np.ndarray,
    m: int,
    points: np.ndarray,
    i: int,
    sign: float,
    kappa: float,
    work: np.ndarray,
) -> None:
    """Add a point to a cluster (sign 1) or take it out (-1), by Sherman and Morrison."""
    width = points.shape[1]
    strength = kappa + table[m, _SIZE]
    step = sign / (strength + sign)
    for j in range(width):
        work[j] = points[i, j] - table[m, _MEAN + j]
        table[m, _MEAN + j] += step * work[j]
    distance = 0.0
    for j in range(width):
        total = 0.0
        for k in range(width):
            total += table[m, _MEAN + width + j * width + k] * work[k]
        work[width + j] = total
        distance += total * work[j]
    ratio = 1.0 + strength * step * distance
    weight = strength * step / ratio
    for j in range(width):
        for k in range(width):
            table[m, _MEAN + width + j * width + k] -= weight * (work[width + j] * work[width + k])
    table[m, _SIZE] += sign
    table[m, _LOG_DET] += math.log(ratio)


@njit(cache=True, error_model="numpy")
def _log_join(
    size: float, log_det: float, distance: float, kappa: float, nu: float, evidence: np.ndarray
) -> float:
    """The log Student density of a further point of a cluster."""
    n = int(size)
    spread = 1.0 + distance * (kappa + size) / (kappa + size + 1.0)
    return evidence[n + 1] - evidence[n] - 0.5 * (log_det + (nu + size + 1.0) * math.log(spread))


@njit(cache=True, error_model="numpy")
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
    table = np.empty((n_points + 1, _MEAN + width + width * width))
    odds, work = np.empty(n_points + 1), np.empty(2 * width)
    used = 0
    for i in range(n_points):
        while used <= labels[i]:
            _clear(table, used, width)
            used += 1
        _move(table, labels[i], points, i, 1.0, kappa, work)
    for i in visit:
        own = labels[i]
        strength = kappa + table[own, _SIZE]
        left = 1.0 - _distance(table, own, points, i, work) * strength / (strength - 1.0)
        seated = table[own, _SIZE] > 1.0 and left > 1e-6
        if not seated:  # alone, or so far out that subtracting it would lose all digits
            others = table[own, _SIZE] > 1.0
            _clear(table, own, width)
            for other in range(n_points if others else 0):
                if labels[other] == own and other != i:
                    _move(table, own, points, other, 1.0, kappa, work)
        length = 0.0
        for j in range(width):
            length += points[i, j] * points[i, j]
        best = odds[used] = _log_join(0.0, 0.0, length, kappa, nu, evidence)
        vacant = used
        for m in range(used):
            size = table[m, _SIZE]
            if size == 0.0:
                vacant, odds[m] = m, -np.inf
            elif seated and m == own:
                odds[m] = evidence[int(size)] - evidence[int(size) - 1]
                odds[m] += 0.5 * ((nu + size - 1.0) * math.log(left) - table[m, _LOG_DET])
            else:
                distance = _distance(table, m, points, i, work)
                odds[m] = _log_join(size, table[m, _LOG_DET], distance, kappa, nu, evidence)
            best = max(best, odds[m])
        total = 0.0
        for m in range(used):
            if odds[m] > best - 60.0:
                total += (table[m, _SIZE] - (seated and m == own)) * math.exp(odds[m] - best)
            odds[m] = total
        pick = rng.random() * (total + concentration * math.exp(odds[used] - best))
        chosen = 0
        while chosen < used and odds[chosen] <= pick:
            chosen += 1
        if chosen == used:
            chosen = vacant
            if vacant == used:
                _clear(table, used, width)
                used += 1
        if not (seated and chosen == own):
            if seated:
                _move(table, own, points, i, -1.0, kappa, work)
            _move(table, chosen, points, i, 1.0, kappa, work)
            labels[i] = chosen


@njit(cache=True, error_model="numpy")
def split_merge(
    rng: np.random.Generator,
    labels: np.ndarray,
    attempts: int,
    points: np.ndarray,
    concentration: float,
    kappa: float,
    nu: float,
    evidence: np.ndarray,
) -> int:
    """Try sequentially allocated splits and merges (Dahl 2003); returns how many were accepted.

    Two points are picked. If they share a cluster, its other points are dealt between them in
    random order by their predictive odds; if not, the merger is weighed against that dealing.
    """
    n_points, width = points.shape
    table = np.empty((3, _MEAN + width + width * width))
    members, sides = np.empty(n_points, np.int64), np.empty(n_points, np.int64)
    work = np.empty(2 * width)
    accepted = 0
    for _ in range(attempts if n_points > 1 else 0):
        first = int(rng.random() * n_points)
        second = (first + 1 + int(rng.random() * (n_points - 1))) % n_points
        kept, other = labels[first], labels[second]
        members[0], members[1], count = first, second, 2
        for i in range(n_points):
            if (labels[i] == kept or labels[i] == other) and i != first and i != second:
                place = 2 + int(rng.random() * (count - 1))
                members[count] = members[place]
                members[place] = i
                count += 1
        for m in range(3):
            _clear(table, m, width)
        log_odds = math.log(concentration)  # of the split, less its proposal's log probability
        for place in range(count):
            i, side = members[place], place
            if place > 1:
                gap = math.log(table[1, _SIZE] / table[0, _SIZE])
                for m in range(2):
                    distance = _distance(table, m, points, i, work)
                    size, log_det = table[m, _SIZE], table[m, _LOG_DET]
                    gap += (2 * m - 1) * _log_join(size, log_det, distance, kappa, nu, evidence)
                log_total = max(gap, 0.0) + math.log(1.0 + math.exp(-abs(gap)))
                if kept == other:
                    side = int(rng.standard_exponential() > log_total - gap)
                else:
                    side = int(labels[i] == other)
                log_odds += log_total - side * gap
            sides[place] = side
            _move(table, side, points, i, 1.0, kappa, work)
            _move(table, table.shape[0] - 1, points, i, 1.0, kappa, work)
        for m in range(3):
            size = table[m, _SIZE]
            term = math.lgamma(size) + evidence[int(size)] - 0.5 * (nu + size) * table[m, _LOG_DET]
            log_odds += term if m < 2 else -term
        if rng.standard_exponential() > (-log_odds if kept == other else log_odds):
            accepted += 1
            new = kept
            if kept == other:
                taken = np.zeros(n_points, np.int64)
                for i in range(n_points):
                    taken[labels[i]] = 1
                new = 0
                while taken[new]:
                    new += 1
            for place in range(count):
                if sides[place]:
                    labels[members[place]] = new
    return accepted
