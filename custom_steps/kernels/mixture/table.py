"""Clusters whose means and covariances are integrated out, kept up to date point by point.

The points are whitened, so that the base measure has mean zero and the identity as its scale.
A cluster is one row of a table: its size, the log determinant of its posterior scale, its
posterior mean, and the inverse of that scale. ``evidence[n]`` is the part of a cluster's log
marginal likelihood that depends on its size alone.
"""

import math

import numpy as np
from scipy.special import gammaln

from econzoo.numerics.compiling import kernel

SIZE, LOG_DET, MEAN = 0, 1, 2


def size_evidence(n_points: int, width: int, kappa: float, nu: float) -> np.ndarray:
    """``evidence``: a cluster's log marginal likelihood is evidence[n] - (nu + n) log|S| / 2."""
    n = np.arange(n_points + 1)
    joins = gammaln((nu + n + 1) / 2) - gammaln((nu + n + 1 - width) / 2)
    joins += width / 2 * np.log((kappa + n) / (kappa + n + 1) / np.pi)
    return np.concatenate([[0.0], np.cumsum(joins)])


@kernel
def clear(table: np.ndarray, m: int, width: int) -> None:
    for k in range(table.shape[1]):
        table[m, k] = 0.0
    for j in range(width):
        table[m, MEAN + width + j * width + j] = 1.0


@kernel(error_model="numpy")
def move(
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
    strength = kappa + table[m, SIZE]
    step = sign / (strength + sign)
    for j in range(width):
        work[j] = points[i, j] - table[m, MEAN + j]
        table[m, MEAN + j] += step * work[j]
    distance = 0.0
    for j in range(width):
        total = 0.0
        for k in range(width):
            total += table[m, MEAN + width + j * width + k] * work[k]
        work[width + j] = total
        distance += total * work[j]
    ratio = 1.0 + strength * step * distance
    weight = strength * step / ratio
    for j in range(width):
        for k in range(width):
            table[m, MEAN + width + j * width + k] -= weight * (work[width + j] * work[width + k])
    table[m, SIZE] += sign
    table[m, LOG_DET] += math.log(ratio)
