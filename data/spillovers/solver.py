"""Products, solutions and the inverse's diagonal for I - rho W. Arrays are (unit, column)."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from econzoo.data.spillovers.pattern import Links, Pattern

# Iteration stops at this relative error, which is near that of the factorisation.
_TOLERANCE = 1e-12


class Factors(NamedTuple):
    """Room for I - rho W = L D U, with unit triangles; ``rho[0]`` is the one they now hold.

    ``upper`` and ``lower`` follow ``Pattern.later``. The other two hold the same entries in the
    order of ``Pattern.earlier``, so that a forward substitution also reads them in turn.
    """

    rho: np.ndarray
    pivot: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    upper_forward: np.ndarray
    lower_forward: np.ndarray


def new_factors(pattern: Pattern) -> Factors:
    """Factors that hold nothing yet."""
    triangles = (np.zeros(pattern.later.size) for _ in range(4))
    return Factors(np.full(1, np.nan), np.ones(pattern.order.size), *triangles)


@njit(cache=True, error_model="numpy", fastmath={"contract"})
def _accumulate(
    links: Links,
    order: np.ndarray,
    backward: bool,
    scale: float,
    base: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[i] = base[i] + scale * (row k of links) @ x, for each i = order[k] in turn.

    The arrays may be one and the same. Their rows are too short for the compiler's vector loops,
    so four columns at a time are summed in registers.
    """
    start, index, value = links
    columns = np.uint64(x.shape[1])
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for turn in range(order.size):
        k = np.uint64(order.size - 1 - turn if backward else turn)
        i, first, last, t = order[k], start[k], start[k + one], np.uint64(0)
        while t + four <= columns:
            a = b = c = d = 0.0
            for p in range(first, last):
                j, weight = index[p], value[p]
                a += weight * x[j, t]
                b += weight * x[j, t + one]
                c += weight * x[j, t + two]
                d += weight * x[j, t + three]
            out[i, t] = base[i, t] + scale * a
            out[i, t + one] = base[i, t + one] + scale * b
            out[i, t + two] = base[i, t + two] + scale * c
            out[i, t + three] = base[i, t + three] + scale * d
            t += four
        while t < columns:
            a = 0.0
            for p in range(first, last):
                a += value[p] * x[index[p], t]
            out[i, t] = base[i, t] + scale * a
            t += one


@njit(cache=True, error_model="numpy")
def multiply(pattern: Pattern, x: np.ndarray, transposed: bool) -> np.ndarray:
    """W x, or W'x."""
    links, out = pattern.transposed if transposed else pattern.weights, np.zeros(x.shape)
    _accumulate(links, pattern.units, np.bool_(False), 1.0, out, x, out)
    return out


@njit(cache=True, error_model="numpy", fastmath={"contract"})
def factorise(pattern: Pattern, factors: Factors, rho: float) -> None:
    """Left-looking elimination.

    It needs no pivoting: I - rho W is diagonally dominant for |rho| < 1, and for weights with a
    symmetric form it is similar to a positive definite matrix on the whole range of rho.
    """
    if factors.rho[0] == rho:
        return
    held, pivot, upper, lower, upper_forward, lower_forward = factors
    order, start, later = pattern.order, pattern.start, pattern.later
    first, owner, position = pattern.earlier
    row, column, pivot_of = np.zeros(order.size), np.zeros(order.size), np.zeros(order.size)
    end_of = np.zeros(order.size, np.uint32)
    for i in range(order.size):
        for p in range(start[i], start[i + 1]):
            row[later[p]] = -rho * pattern.upper[p]
            column[later[p]] = -rho * pattern.lower[p]
        diagonal = 1.0
        for entry in range(first[i], first[i + 1]):
            k, p = owner[entry], position[entry]
            upper_forward[entry], lower_forward[entry] = upper[p], lower[p]
            left, above = lower[p] * pivot_of[k], upper[p] * pivot_of[k]
            diagonal -= left * upper[p]
            for q in range(p + np.uint32(1), end_of[k]):
                row[later[q]] -= left * upper[q]
                column[later[q]] -= above * lower[q]
        pivot[i] = pivot_of[order[i]] = diagonal
        end_of[order[i]] = start[i + 1]
        inverse = 1.0 / diagonal
        for p in range(start[i], start[i + 1]):
            upper[p] = row[later[p]] * inverse
            lower[p] = column[later[p]] * inverse
    held[0] = rho


@njit(cache=True, error_model="numpy", fastmath={"reassoc"})
def _gauss_seidel(
    links: Links, units: np.ndarray, rho: float, right: np.ndarray, x: np.ndarray
) -> None:
    """Each sweep shrinks the error by |rho| or more, which bounds it by the last change."""
    flat, last = x.reshape(x.size), np.zeros(x.size)
    change, size = np.inf, 1.0
    while change > _TOLERANCE * (1.0 - abs(rho)) * size:
        _accumulate(links, units, np.bool_(False), rho, right, x, x)
        change = size = 0.0
        for c in range(flat.size):
            change += abs(flat[c] - last[c])
            size += abs(flat[c])
            last[c] = flat[c]


@njit(cache=True, error_model="numpy")
def solve(
    pattern: Pattern, factors: Factors, rho: float, right: np.ndarray, transposed: bool
) -> np.ndarray:
    """(I - rho W)^-1 right, or the same with W'.

    On a map, factorising costs units^1.5 and iterating costs units, so large maps iterate.
    """
    x, order = right.copy(), pattern.order
    if rho == 0.0:
        return x
    if abs(rho) < 0.99:
        sweeps = 0.6 * math.log(_TOLERANCE) / math.log(abs(rho)) + 2.0
        per_sweep = pattern.weights.value.size * (right.shape[1] + 2.0)
        if sweeps * per_sweep < 2.0 * (pattern.factor_cost + pattern.later.size * right.shape[1]):
            links = pattern.transposed if transposed else pattern.weights
            _gauss_seidel(links, pattern.units, rho, right, x)
            return x
    factorise(pattern, factors, rho)
    forward = factors.upper_forward if transposed else factors.lower_forward
    links = Links(pattern.earlier.start, pattern.earlier.index, forward)
    _accumulate(links, order, np.bool_(False), -1.0, x, x, x)
    for k in range(order.size):
        inverse = 1.0 / factors.pivot[k]
        for t in range(x.shape[1]):
            x[order[k], t] *= inverse
    links = Links(pattern.start, pattern.later, factors.lower if transposed else factors.upper)
    _accumulate(links, order, np.bool_(True), -1.0, x, x, x)
    return x


@njit(cache=True, error_model="numpy")
def inverse_diagonal(pattern: Pattern, factors: Factors, rho: float) -> np.ndarray:
    """The diagonal of Z = (I - rho W)^-1, from the entries of Z in the factors' pattern.

    Z = D^-1 L^-1 + (I - U) Z = U^-1 D^-1 + Z (I - L) (Erisman and Tinney 1975).
    """
    factorise(pattern, factors, rho)
    order, start, later = pattern.order, pattern.start, pattern.later
    pivot, upper, lower = factors.pivot, factors.upper, factors.lower
    rank = np.empty(order.size, np.int64)
    for k in range(order.size):
        rank[order[k]] = k
    diagonal, above, below = np.empty(order.size), np.zeros(later.size), np.zeros(later.size)
    slot = np.full(order.size, -1)
    for i in range(order.size - 1, -1, -1):
        for p in range(start[i], start[i + 1]):
            slot[later[p]] = p
        for p in range(start[i], start[i + 1]):
            k = rank[later[p]]
            above[p] -= upper[p] * diagonal[later[p]]
            below[p] -= lower[p] * diagonal[later[p]]
            for q in range(start[k], start[k + 1]):
                s = slot[later[q]]
                if s >= 0:
                    above[s] -= upper[p] * above[q]
                    above[p] -= upper[s] * below[q]
                    below[s] -= lower[p] * below[q]
                    below[p] -= lower[s] * above[q]
        total = 1.0 / pivot[i]
        for p in range(start[i], start[i + 1]):
            total -= upper[p] * below[p]
            slot[later[p]] = -1
        diagonal[order[i]] = total
    return diagonal
