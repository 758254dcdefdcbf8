"""Products, solutions and the inverse's diagonal for I - rho W. Arrays are (unit, column).

Cliques have closed forms. On a map, factorising costs units^1.5 and iterating costs units, so
small maps are factorised and large ones iterate.
"""

import math

import numpy as np

from econzoo.numerics.compiling import kernel
from econzoo.numerics.spillovers import factors as lu
from econzoo.numerics.spillovers.factors import Factors, Pattern, new_factors
from econzoo.numerics.spillovers.rows import Links, accumulate

# An iteration that is to be exact stops at this relative error, near that of the factorisation.
TOLERANCE = 1e-12
# A wild trajectory may ask for values so small that rounding, no longer relative, never settles.
_LEAST_CHANGE = 1e-290
_MOST_SWEEPS = 100_000


@kernel(error_model="numpy")
def _clique_inverse(rho: float, weight: float) -> tuple[float, float]:
    """(a, b) such that (I - rho W)^-1 = a I + b 1 1', where W = weight (1 1' - I)."""
    own = 1.0 / (1.0 + rho * weight)
    return own, own * rho * weight / (1.0 - rho)


@kernel(error_model="numpy", fastmath={"contract"})
def _within_cliques(
    cliques: Links, rho: float, inverse: bool, x: np.ndarray, out: np.ndarray
) -> None:
    """out = (I - rho W)^-1 x if ``inverse``, and otherwise W x."""
    start, members, weight = cliques
    for g in range(weight.size):
        own, common = _clique_inverse(rho, weight[g]) if inverse else (-weight[g], weight[g])
        for t in range(x.shape[1]):
            total = 0.0
            for place in range(start[g], start[g + 1]):
                total += x[members[place], t]
            for place in range(start[g], start[g + 1]):
                out[members[place], t] = own * x[members[place], t] + common * total


@kernel(error_model="numpy")
def multiply(pattern: Pattern, x: np.ndarray, transposed: bool) -> np.ndarray:
    """W x, or W'x."""
    links, out = pattern.transposed if transposed else pattern.weights, np.zeros(x.shape)
    if pattern.cliques.value.size:
        _within_cliques(pattern.cliques, 0.0, False, x, out)
    else:
        accumulate(links, pattern.units, False, 1.0, out, x, out)
    return out


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _relax(
    links: Links,
    units: np.ndarray,
    rho: float,
    omega: float,
    right: np.ndarray,
    x: np.ndarray,
    tolerance: float,
) -> None:
    """Successive over-relaxation. The last change bounds the residual, and so the error."""
    flat, given, last = x.reshape(x.size), right.reshape(x.size), np.full(x.size, np.inf)
    base = np.empty(x.size)
    for _ in range(_MOST_SWEEPS):
        change = size = 0.0
        for c in range(flat.size):
            change += abs(flat[c] - last[c])
            size += abs(flat[c])
            last[c] = flat[c]
            base[c] = flat[c] + omega * (given[c] - flat[c])
        if not change > tolerance * (1.0 - abs(rho)) * size + _LEAST_CHANGE:
            return
        accumulate(links, units, False, omega * rho, base.reshape(x.shape), x, x)
    for c in range(flat.size):
        flat[c] = np.nan


@kernel(error_model="numpy")
def refine(
    pattern: Pattern,
    factors: Factors,
    rho: float,
    right: np.ndarray,
    x: np.ndarray,
    transposed: bool,
    tolerance: float,
) -> None:
    """Overwrite the guess x with (I - rho W)^-1 right, or the same with W', within a tolerance."""
    if pattern.cliques.value.size:
        _within_cliques(pattern.cliques, rho, True, right, x)
        return
    if 0.0 < abs(rho) < 0.99 and factors.rho[0] != rho:
        # Young's factor is sure to converge only for a positive definite matrix.
        root = math.sqrt(1.0 - rho * rho) if pattern.symmetric and rho > 0.0 else 0.0
        omega = 2.0 / (1.0 + root) if root > 0.0 else 1.0
        sweeps = 2.0 + 0.7 * math.log(TOLERANCE) / math.log(abs(rho) / (1.0 + root))
        extra = sweeps * pattern.weights.value.size - 4.0 * pattern.later.size
        if extra * (1.0 + right.shape[1] / 8.0) < pattern.factor_cost:
            links = pattern.transposed if transposed else pattern.weights
            _relax(links, pattern.units, rho, omega, right, x, tolerance)
            return
    flat, given = x.reshape(x.size), right.reshape(x.size)
    for c in range(flat.size):
        flat[c] = given[c]
    if rho != 0.0:
        lu.factorise(pattern, factors, rho)
        lu.substitute(pattern, factors, x, transposed)


def solve(pattern: Pattern, rho: float, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """(I - rho W)^-1 right, or the same with W'."""
    right = np.array(right, dtype=float, order="C")
    x = right.copy()
    refine(pattern, new_factors(pattern), float(rho), right, x, transposed, TOLERANCE)
    return x


def inverse_diagonal(pattern: Pattern, rho: float) -> np.ndarray:
    """The diagonal of (I - rho W)^-1."""
    start, members, weight = pattern.cliques
    if not weight.size:
        lu.factorise(pattern, factors := new_factors(pattern), float(rho))
        return lu.selected_inverse(pattern, factors)
    diagonal = np.empty(members.size)
    diagonal[members] = np.repeat(sum(_clique_inverse.py_func(rho, weight)), np.diff(start))
    return diagonal
