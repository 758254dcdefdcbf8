"""Updates of a sparse normal block under linear inequalities.

The block's move d has density exp(g'd - d'Pd/2) where s + Cd >= 0. One sparse matrix J holds
-P above C, and one vector holds g above s: the derivatives and the values of an affine function.
"""

import math

import numpy as np
from numba import njit

from econzoo.custom_steps.kernels.truncated_normal import (
    constrained_normal_sweep,
    truncated_exponential,
    truncated_normal,
)

_TRIES = 4  # unconstrained draws to try before a Markov update
_ALWAYS_ROTATED = 30  # the cubic cost of a rotated sweep is nothing up to this size,
_ROTATED = 200  # and worth paying up to this one if the elements are correlated
_FACTORISED = 2000


@njit(cache=True, error_model="numpy")
def coordinate_sweep(
    rng: np.random.Generator,
    members: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    J: np.ndarray,
    level: np.ndarray,
    move: np.ndarray,
) -> None:
    """Draw each of ``members`` given the rest, keeping ``level`` (g above s) up to date.

    J is stored by columns. An improper conditional gives NaN.
    """
    n = move.shape[0]
    for i in members:
        precision, low, high = 0.0, -math.inf, math.inf
        for k in range(starts[i], starts[i + 1]):
            if rows[k] == i:
                precision = -J[k]
            elif rows[k] >= n and J[k] > 0.0:
                low = max(low, -max(level[rows[k]], 0.0) / J[k])
            elif rows[k] >= n and J[k] < 0.0:
                high = min(high, -max(level[rows[k]], 0.0) / J[k])
        if precision == 0.0:
            d = truncated_exponential(rng, -level[i], low, high)
        else:
            d = truncated_normal(rng, level[i] / precision, precision**-0.5, low, high)
        move[i] += d
        for k in range(starts[i], starts[i + 1]):
            level[rows[k]] += J[k] * d


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _factorise(L: np.ndarray, first: np.ndarray) -> bool:
    """Cholesky in place, skipping the zeros that lead each row; False if it is singular."""
    for i in range(L.shape[0]):
        for j in range(first[i], i + 1):
            total = L[i, j]
            for k in range(np.uint64(max(first[i], first[j])), np.uint64(j)):
                total -= L[i, k] * L[j, k]
            if j < i:
                L[i, j] = total / L[j, j]
            elif total > 1e-13 * L[i, i] and total > 0.0:
                L[i, i] = math.sqrt(total)
            else:
                return False
    return True


@njit(cache=True, error_model="numpy")
def _solve(L: np.ndarray, first: np.ndarray, v: np.ndarray, transposed: bool) -> None:
    """Overwrite v with inv(L) v, or inv(L') v."""
    size = L.shape[0]
    for step in range(size):
        i = size - 1 - step if transposed else step
        if transposed:
            v[i] /= L[i, i]
            for j in range(first[i], i):
                v[j] -= L[i, j] * v[i]
        else:
            for j in range(first[i], i):
                v[i] -= L[i, j] * v[j]
            v[i] /= L[i, i]


@njit(cache=True, error_model="numpy")
def _rotated_sweep(
    rng: np.random.Generator, normals: np.ndarray, slack: np.ndarray, z: np.ndarray
) -> None:
    """Draw z, of N(z, I) on slack + normals z >= 0, by a Gibbs sweep from zero; in place.

    The axes follow the constraints, nearest the mean first, and so do not depend on the
    current point. With one constraint that binds, however hard, the draw is independent.
    """
    m, size = normals.shape
    distance = np.full(m, np.inf)
    for r in range(m):
        length, reach = 0.0, slack[r]
        for i in range(size):
            length += normals[r, i] ** 2
            reach += normals[r, i] * z[i]
        if length > 0.0:
            distance[r] = reach / math.sqrt(length)
    axes = np.zeros((size, size))
    found = 0
    for candidate in range(m + size):
        if found == size:
            break
        r = np.argmin(distance)
        for i in range(size):
            if candidate >= m:
                axes[found, i] = 1.0 if i == candidate - m else 0.0
            else:
                axes[found, i] = normals[r, i] if distance[r] < math.inf else 0.0
        distance[r] = math.inf
        for _ in range(2):  # Gram-Schmidt twice is orthogonal to rounding
            before, after = 0.0, 0.0
            for i in range(size):
                before += axes[found, i] ** 2
            for j in range(found):
                overlap = 0.0
                for i in range(size):
                    overlap += axes[j, i] * axes[found, i]
                for i in range(size):
                    axes[found, i] -= overlap * axes[j, i]
            for i in range(size):
                after += axes[found, i] ** 2
            for i in range(size):
                axes[found, i] = (
                    axes[found, i] / math.sqrt(after) if after > 1e-12 * before else 0.0
                )
        if after > 0.0:
            found += 1
    mean, turned, floor = np.zeros(size), np.zeros((m, size)), np.empty(m)
    identity = np.zeros((size, size))
    for j in range(size):
        identity[j, j] = 1.0
        for i in range(size):
            mean[j] += axes[j, i] * z[i]
    for r in range(m):
        floor[r] = -slack[r]
        for j in range(size):
            total = 0.0
            for i in range(size):
                total += normals[r, i] * axes[j, i]
            turned[r, j] = total
    w = np.zeros(size)
    constrained_normal_sweep(rng, w, mean, identity, turned, floor, np.full(m, np.inf))
    for i in range(size):
        z[i] = 0.0
        for j in range(size):
            z[i] += axes[j, i] * w[j]


@njit(cache=True, error_model="numpy")
def joint_update(
    rng: np.random.Generator,
    group_starts: np.ndarray,
    members: np.ndarray,
    limit_starts: np.ndarray,
    limits: np.ndarray,
    place: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    J: np.ndarray,
    level: np.ndarray,
    move: np.ndarray,
) -> int:
    """Move each group of linked elements as one; returns how many were drawn independently.

    A group has ``members`` and the constraints ``limits``; ``place`` is the position of a row of
    J among its own kind in its group. An unconstrained draw that lands inside is exact. Whether
    one does is independent of the current point, so a Markov update may stand in otherwise.
    """
    n = move.shape[0]
    independent = 0
    for group in range(group_starts.shape[0] - 1):
        own = members[group_starts[group] : group_starts[group + 1]]
        edges = limits[limit_starts[group] : limit_starts[group + 1]]
        size, m = own.shape[0], edges.shape[0]
        if size > _FACTORISED:
            continue
        L, first, centre = np.zeros((size, size)), np.empty(size, np.int64), np.empty(size)
        correlated = False
        for a in range(size):
            first[a], centre[a] = a, level[own[a]]
            for k in range(starts[own[a]], starts[own[a] + 1]):
                if rows[k] < n and place[rows[k]] <= a and J[k] != 0.0:
                    L[a, place[rows[k]]] = -J[k]
                    first[a] = min(first[a], place[rows[k]])
            correlated |= first[a] < a
        if not _factorise(L, first):
            continue
        _solve(L, first, centre, np.bool_(False))
        d, slack = np.empty(size), np.empty(m)
        inside = False
        for _ in range(_TRIES):
            for a in range(size):
                d[a] = centre[a] + rng.standard_normal()
            _solve(L, first, d, np.bool_(True))
            for r in range(m):
                slack[r] = level[edges[r]]
            for a in range(size if m else 0):
                for k in range(starts[own[a]], starts[own[a] + 1]):
                    if rows[k] >= n:
                        slack[place[rows[k]]] += J[k] * d[a]
            inside = True
            for r in range(m):
                inside &= slack[r] >= 0.0
            if inside:
                independent += size
                break
        if not inside:
            if size > (_ROTATED if correlated else _ALWAYS_ROTATED):
                continue
            normals = np.zeros((m, size))
            for a in range(size):
                d[a] = centre[a]
                for k in range(starts[own[a]], starts[own[a] + 1]):
                    if rows[k] >= n:
                        normals[place[rows[k]], a] = J[k]
            for r in range(m):
                slack[r] = level[edges[r]]
                _solve(L, first, normals[r], np.bool_(False))
            _rotated_sweep(rng, normals, slack, d)
            _solve(L, first, d, np.bool_(True))
        for a in range(size):
            move[own[a]] += d[a]
            for k in range(starts[own[a]], starts[own[a] + 1]):
                level[rows[k]] += J[k] * d[a]
    return independent


@njit(cache=True, error_model="numpy")
def follows_quadratic(
    starts: np.ndarray,
    rows: np.ndarray,
    J: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    move: np.ndarray,
    x: np.ndarray,
) -> bool:
    """Whether the slacks and the log density (last in each vector) changed as J foretells."""
    n, last = move.shape[0], before.shape[0] - 1
    change, size = np.zeros(last), np.zeros(last)
    for i in range(n):
        for k in range(starts[i], starts[i + 1]):
            change[rows[k]] += J[k] * move[i]
            size[rows[k]] += abs(J[k]) * (abs(move[i]) + 1e-3 * abs(x[i]))
    for r in range(n, last):
        error = abs(after[r] - before[r] - change[r])
        if before[r] < math.inf and not error <= 1e-9 + 1e-6 * (abs(before[r]) + size[r]):
            return False
    error, rounding = after[last] - before[last], abs(before[last])
    for i in range(n):
        error -= move[i] * (before[i] + 0.5 * change[i])
        rounding += abs(move[i]) * (abs(before[i]) + 1e-3 * size[i])
    return abs(error) <= 1e-4 + 1e-8 * rounding
