"""A Gibbs update of all labels at once, given the clusters' means and covariances.

It opens and closes no cluster, but the points are independent, so it vectorises and costs a
fraction of ``reseat``. Put the points in a random order and hold each cluster's first member. The
restaurant's prod Gamma(size) is then the integral of prod weight^(size - 1) over the simplex, so
weights ~ Dirichlet(sizes), and any other point may join any cluster whose first member precedes it.
"""

import numpy as np

from econzoo.custom_steps.kernels.mixture.reseat import exp_of_negative
from econzoo.numerics.compiling import kernel

_CHUNK = 256


@kernel(fastmath=True, error_model="numpy")
def _pick(
    labels: np.ndarray, points: np.ndarray, forms: np.ndarray, turn: np.ndarray, luck: np.ndarray
) -> None:
    """Choose with log odds ``forms . (1, x, x x')``; ``turn`` and ``luck`` are uniform draws."""
    count, width = len(forms), points.shape[1]
    first = np.ones(count)
    for i in range(labels.size):
        first[labels[i]] = min(first[labels[i]], turn[i])
    features, odds = np.ones((forms.shape[1], _CHUNK)), np.empty((count, _CHUNK))
    best, total, chosen = np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK)
    for begin in range(0, labels.size, _CHUNK):
        own, turns, chunk = labels[begin:], turn[begin:], points[begin:]
        size, place = min(_CHUNK, own.size), 1 + width
        for j in range(width):
            for i in range(size):
                features[1 + j, i] = chunk[i, j]
            for k in range(j + 1):
                product, left, right = features[place], features[1 + j], features[1 + k]
                for i in range(size):
                    product[i] = left[i] * right[i]
                place += 1
        np.dot(forms, features, odds)
        for i in range(size):
            best[i], total[i], chosen[i] = -1e300, 0.0, 0.0
        for m in range(count):
            row, opens = odds[m], first[m]
            for i in range(size):
                best[i] = row[i] if (turns[i] >= opens) & (row[i] > best[i]) else best[i]
        for m in range(count):
            row, opens = odds[m], first[m]
            for i in range(size):
                share = exp_of_negative(row[i] - best[i] if row[i] < best[i] else 0.0)
                total[i] += share if turns[i] >= opens else 0.0
                row[i] = total[i]
        for i in range(size):
            total[i] *= luck[begin + i]
        for m in range(count - 1):
            row = odds[m]
            for i in range(size):
                chosen[i] += 1.0 if row[i] <= total[i] else 0.0
        for i in range(size):
            if turns[i] > first[own[i]]:
                own[i] = int(chosen[i])


def reallocate(
    rng: np.random.Generator,
    labels: np.ndarray,
    points: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """Redraw the labels in place; every cluster has members, a mean and a precision."""
    linear = (precisions @ means[:, :, None])[:, :, 0]
    constant = np.log(rng.standard_gamma(np.bincount(labels)))
    constant += 0.5 * (np.linalg.slogdet(precisions)[1] - (linear * means).sum(axis=1))
    rows, columns = np.nonzero(np.tri(points.shape[1]))
    quadratic = precisions[:, rows, columns] * np.where(rows == columns, -0.5, -1.0)
    forms = np.ascontiguousarray(np.column_stack([constant, linear, quadratic]))
    _pick(labels, points, forms, *rng.random((2, labels.size)))
