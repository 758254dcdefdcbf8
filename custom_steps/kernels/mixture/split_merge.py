"""Splits and merges of whole clusters, which moves of single points rarely achieve."""

import math

import numpy as np

from econzoo.custom_steps.kernels.mixture.table import LOG_DET, MEAN, SIZE, clear, move
from econzoo.numerics.compiling import kernel


@kernel(fastmath=True, error_model="numpy")
def _distance(table: np.ndarray, m: int, points: np.ndarray, i: int, work: np.ndarray) -> float:
    """(x - mean)' S^-1 (x - mean)."""
    width = points.shape[1]
    total = 0.0
    for j in range(width):
        gap = points[i, j] - table[m, MEAN + j]
        work[j] = gap
        row = MEAN + width + j * width
        inner = 0.5 * table[m, row + j] * gap
        for k in range(j):
            inner += table[m, row + k] * work[k]
        total += inner * gap
    return 2.0 * total


@kernel(error_model="numpy")
def _log_join(
    size: float, log_det: float, distance: float, kappa: float, nu: float, evidence: np.ndarray
) -> float:
    """The log Student density of a further point of a cluster."""
    n = int(size)
    spread = 1.0 + distance * (kappa + size) / (kappa + size + 1.0)
    return evidence[n + 1] - evidence[n] - 0.5 * (log_det + (nu + size + 1.0) * math.log(spread))


@kernel(error_model="numpy")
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
    table = np.empty((3, MEAN + width + width * width))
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
            clear(table, m, width)
        log_odds = math.log(concentration)  # of the split, less its proposal's log probability
        for place in range(count):
            i, side = members[place], place
            if place > 1:
                gap = math.log(table[1, SIZE] / table[0, SIZE])
                for m in range(2):
                    distance = _distance(table, m, points, i, work)
                    size, log_det = table[m, SIZE], table[m, LOG_DET]
                    gap += (2 * m - 1) * _log_join(size, log_det, distance, kappa, nu, evidence)
                log_total = max(gap, 0.0) + math.log(1.0 + math.exp(-abs(gap)))
                if kept == other:
                    side = int(rng.standard_exponential() > log_total - gap)
                else:
                    side = int(labels[i] == other)
                log_odds += log_total - side * gap
            sides[place] = side
            move(table, side, points, i, 1.0, kappa, work)
            move(table, table.shape[0] - 1, points, i, 1.0, kappa, work)
        for m in range(3):
            size = table[m, SIZE]
            term = math.lgamma(size) + evidence[int(size)] - 0.5 * (nu + size) * table[m, LOG_DET]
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
