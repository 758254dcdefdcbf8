"""Products, solutions and the inverse's diagonal for I - rho W. Arrays are (unit, column)."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from econzoo.data.spillovers.pattern import Links, Pattern

# Iteration stops at this relative error, which is near that of the factorisation.
_TOLERANCE = 1e-12


class Factors(NamedTuple):
    """Room for I - rho W = L D U, with unit triangles; ``rho[0]`` is the one they now hold."""

    rho: np.ndarray
    pivot: np.ndarray
    upper: np.ndarray
    lower: np.ndarray


def new_factors(pattern: Pattern) -> Factors:
    """Factors that hold nothing yet."""
    entries = pattern.later.size
    return Factors(
        np.full(1, np.nan), np.ones(pattern.order.size), np.zeros(entries), np.zeros(entries)
    )


@njit(cache=True, error_model="numpy")
def multiply(links: Links, x: np.ndarray) -> np.ndarray:
    """W x."""
    start, index, value = links
    out = np.zeros(x.shape)
    for i in range(x.shape[0]):
        for p in range(start[i], start[i + 1]):
            j, weight = index[p], value[p]
            for t in range(x.shape[1]):
                out[i, t] += weight * x[j, t]
    return out


@njit(cache=True, error_model="numpy")
def factorise(pattern: Pattern, factors: Factors, rho: float) -> None:
    """Left-looking elimination.

    It needs no pivoting: I - rho W is diagonally dominant for |rho| < 1, and for weights with a
    symmetric form it is similar to a positive definite matrix on the whole range of rho.
    """
    if factors.rho[0] == rho:
        return
    held, pivot, upper, lower = factors
    order, start, later = pattern.order, pattern.start, pattern.later
    first, owner, position = pattern.earlier
    row, column = np.zeros(order.size), np.zeros(order.size)
    for i in range(order.size):
        for p in range(start[i], start[i + 1]):
            row[later[p]] = -rho * pattern.upper[p]
            column[later[p]] = -rho * pattern.lower[p]
        diagonal = 1.0
        for entry in range(first[i], first[i + 1]):
            k, p = owner[entry], position[entry]
            left, above = lower[p] * pivot[k], upper[p] * pivot[k]
            diagonal -= left * upper[p]
            for q in range(p + np.uint32(1), start[k + np.uint32(1)]):
                row[later[q]] -= left * upper[q]
                column[later[q]] -= above * lower[q]
        pivot[i] = diagonal
        inverse = 1.0 / diagonal
        for p in range(start[i], start[i + 1]):
            upper[p] = row[later[p]] * inverse
            lower[p] = column[later[p]] * inverse
    held[0] = rho


@njit(cache=True, error_model="numpy")
def _substitute(
    pattern: Pattern, pivot: np.ndarray, lower: np.ndarray, upper: np.ndarray, x: np.ndarray
) -> None:
    order, start, later = pattern.order, pattern.start, pattern.later
    for k in range(order.size):
        i = order[k]
        for p in range(start[k], start[k + 1]):
            j, weight = later[p], lower[p]
            for t in range(x.shape[1]):
                x[j, t] -= weight * x[i, t]
    for k in range(order.size - 1, -1, -1):
        i, inverse = order[k], 1.0 / pivot[k]
        for t in range(x.shape[1]):
            x[i, t] *= inverse
        for p in range(start[k], start[k + 1]):
            j, weight = later[p], upper[p]
            for t in range(x.shape[1]):
                x[i, t] -= weight * x[j, t]


@njit(cache=True, error_model="numpy")
def _gauss_seidel(links: Links, rho: float, right: np.ndarray, x: np.ndarray) -> None:
    """Each sweep shrinks the error by |rho| or more, which bounds it by the last change."""
    start, index, value = links
    row = np.empty(x.shape[1])
    change, size = np.inf, 1.0
    while change > _TOLERANCE * (1.0 - abs(rho)) * size:
        change = size = 0.0
        for i in range(x.shape[0]):
            for t in range(x.shape[1]):
                row[t] = right[i, t]
            for p in range(start[i], start[i + 1]):
                j, weight = index[p], rho * value[p]
                for t in range(x.shape[1]):
                    row[t] += weight * x[j, t]
            for t in range(x.shape[1]):
                change += abs(row[t] - x[i, t])
                size += abs(row[t])
                x[i, t] = row[t]


@njit(cache=True, error_model="numpy")
def solve(
    pattern: Pattern, factors: Factors, rho: float, right: np.ndarray, transposed: bool
) -> np.ndarray:
    """(I - rho W)^-1 right, or the same with W'.

    On a map, factorising costs units^1.5 and iterating costs units, so large maps iterate.
    """
    x = right.copy()
    if rho == 0.0:
        return x
    if abs(rho) < 0.99:
        sweeps = 0.5 * math.log(_TOLERANCE) / math.log(abs(rho))
        per_sweep = pattern.weights.value.size * right.shape[1]
        if sweeps * per_sweep < 2.0 * (pattern.factor_cost + pattern.later.size * right.shape[1]):
            _gauss_seidel(pattern.transposed if transposed else pattern.weights, rho, right, x)
            return x
    factorise(pattern, factors, rho)
    if transposed:
        _substitute(pattern, factors.pivot, factors.upper, factors.lower, x)
    else:
        _substitute(pattern, factors.pivot, factors.lower, factors.upper, x)
    return x


@njit(cache=True, error_model="numpy")
def inverse_diagonal(pattern: Pattern, factors: Factors, rho: float) -> np.ndarray:
    """The diagonal of Z = (I - rho W)^-1, from the entries of Z in the factors' pattern.

    Z = D^-1 L^-1 + (I - U) Z = U^-1 D^-1 + Z (I - L) (Erisman and Tinney 1975).
    """
    factorise(pattern, factors, rho)
    order, start, later = pattern.order, pattern.start, pattern.later
    _, pivot, upper, lower = factors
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
