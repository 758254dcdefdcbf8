"""Updates of every coefficient given the covariances, with the unit effects integrated out.

The data enter through triangular roots of cross-product matrices, so no cost grows with the
units. Part 0 is the variation within units, whose precision is Sigma^-1. Part 1 is that between
them, whose precision is (Sigma + T Omega)^-1, or zero under fixed effects.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from econzoo.custom_steps.kernels.linalg import cholesky, solve_lower, solve_upper
from econzoo.custom_steps.kernels.panel.jacobian import Spectrum, log_adjustment, log_determinant

_SLICE_WIDTH = 4.0
_SLICE_STEPS = 50


class Moments(NamedTuple):
    """Roots and cross-products of [G, W G]; of G alone if the errors are not spatial."""

    roots: np.ndarray  # part, row, column
    products: np.ndarray  # part, column, column


class Free(NamedTuple):
    """The free entries of the coefficient matrix. Those in `log_adjustment` come last."""

    rows: np.ndarray
    columns: np.ndarray
    prior_mean: np.ndarray
    prior_precision: np.ndarray
    n_normal: int  # how many have a normal conditional


@njit(cache=True)
def residuals(coef: np.ndarray, psi: np.ndarray, moments: Moments) -> np.ndarray:
    """Rows that have the cross-products of the residuals, -(G - psi_q W G) coef_q, by part."""
    roots = moments.roots
    height, size = coef.shape
    rest = np.zeros((2, roots.shape[1], size))
    for part in range(2):
        for row in range(roots.shape[1]):
            for q in range(size):
                total = 0.0
                for m in range(height):
                    total -= roots[part, row, m] * coef[m, q]
                for m in range(roots.shape[2] - height):
                    total += psi[q] * roots[part, row, height + m] * coef[m, q]
                rest[part, row, q] = total
    return rest


@njit(cache=True)
def normal_part(
    coef: np.ndarray, psi: np.ndarray, precisions: np.ndarray, moments: Moments, free: Free
) -> tuple[float, np.ndarray, np.ndarray]:
    """f, L and u such that the quadratic terms at coef + d are f + u'z - z'z / 2, for z = L'd.

    Expanding about the current value keeps the digits that large levels would cancel.
    """
    height, size = coef.shape
    roots, products = moments.roots, moments.products
    spatial = roots.shape[2] > height
    rest = residuals(coef, psi, moments)
    weighted = np.zeros(rest.shape)
    value = 0.0
    for part in range(2):
        for row in range(rest.shape[1]):
            for q in range(size):
                for r in range(size):
                    weighted[part, row, q] += rest[part, row, r] * precisions[part, r, q]
                value -= 0.5 * weighted[part, row, q] * rest[part, row, q]

    count = free.rows.size
    gradient, precision = np.zeros(count), np.zeros((count, count))
    for a in range(count):
        m, q = free.rows[a], free.columns[a]
        away = coef[m, q] - free.prior_mean[a]
        value -= 0.5 * free.prior_precision[a] * away**2
        gradient[a] = -free.prior_precision[a] * away
        precision[a, a] = free.prior_precision[a]
        for part in range(2):
            for row in range(rest.shape[1]):
                entry = roots[part, row, m]
                if spatial:
                    entry -= psi[q] * roots[part, row, height + m]
                gradient[a] += entry * weighted[part, row, q]
            for b in range(a + 1):
                n, r = free.rows[b], free.columns[b]
                entry = products[part, m, n]
                if spatial:
                    entry += psi[q] * psi[r] * products[part, height + m, height + n]
                    entry -= psi[q] * products[part, height + m, n]
                    entry -= psi[r] * products[part, m, height + n]
                precision[a, b] += entry * precisions[part, q, r]
    factor = cholesky(precision)
    return value, factor, solve_lower(factor, gradient)


@njit(cache=True)
def log_collapsed(
    coef: np.ndarray,
    psi: np.ndarray,
    precisions: np.ndarray,
    moments: Moments,
    free: Free,
    spectrum: Spectrum,
) -> float:
    """The log density of psi and the adjusted coefficients, with the normal ones integrated out."""
    total = log_adjustment(coef, spectrum)
    for value in psi:
        if not spectrum.psi_lower < value < 1.0:
            return -math.inf
        total += spectrum.copies * log_determinant(value, spectrum)
    if total == -math.inf:
        return total
    quadratic, factor, shift = normal_part(coef, psi, precisions, moments, free)
    for a in range(free.n_normal):
        total += 0.5 * shift[a] ** 2 - math.log(factor[a, a])
    return total + quadratic


@njit(cache=True)
def update_psi(
    rng: np.random.Generator,
    coef: np.ndarray,
    psi: np.ndarray,
    precisions: np.ndarray,
    moments: Moments,
    free: Free,
    spectrum: Spectrum,
) -> float:
    """Metropolis moves on `log_collapsed`; returns the share of the first kind accepted.

    The data tell phi + psi far better than phi - psi, and may leave two modes with the pair
    swapped. So psi moves alone, then against phi, and then the two trade places. The normal
    coefficients are stale afterwards: `update_coefficients` must follow.
    """
    size = psi.size
    current = log_collapsed(coef, psi, precisions, moments, free, spectrum)
    typical = 3.0 / math.sqrt(spectrum.copies * spectrum.counts.sum())
    accepted = 0.0
    for q in range(size):
        for move in range(3):
            old_phi, old_psi = coef[size + q, q], psi[q]
            step = typical * rng.standard_normal() * math.exp(3.0 * rng.random() - 1.0)
            if move == 2:
                step = old_phi - old_psi
            psi[q] += step
            if move > 0:
                coef[size + q, q] -= step
            proposed = log_collapsed(coef, psi, precisions, moments, free, spectrum)
            if math.log(rng.random()) < proposed - current:
                current = proposed
                accepted += move == 0
            else:
                coef[size + q, q], psi[q] = old_phi, old_psi
    return accepted / size


@njit(cache=True)
def _along(
    coef: np.ndarray,
    origin: np.ndarray,
    direction: np.ndarray,
    step: float,
    free: Free,
    spectrum: Spectrum,
) -> float:
    """Put the adjusted coefficients at origin + step * direction, and return the adjustment."""
    for a in range(free.n_normal, origin.size):
        coef[free.rows[a], free.columns[a]] = origin[a] + step * direction[a]
    return log_adjustment(coef, spectrum)


@njit(cache=True)
def update_coefficients(
    rng: np.random.Generator,
    coef: np.ndarray,
    psi: np.ndarray,
    precisions: np.ndarray,
    moments: Moments,
    free: Free,
    spectrum: Spectrum,
) -> None:
    """Slice sample the adjusted coefficients' marginal (Neal 2003), then draw the others exactly.

    The directions are those in which the normal part is white, so nothing needs tuning.
    """
    _, factor, shift = normal_part(coef, psi, precisions, moments, free)
    count = shift.size
    origin = np.zeros(count)
    for a in range(count):
        origin[a] = coef[free.rows[a], free.columns[a]]
    adjustment = log_adjustment(coef, spectrum)
    for a in range(free.n_normal, count):
        unit = np.zeros(count)
        unit[a] = 1.0
        direction = solve_upper(factor, unit)
        level = adjustment - rng.standard_exponential()
        ends = np.zeros(2)
        ends[0] = -_SLICE_WIDTH * rng.random()
        ends[1] = ends[0] + _SLICE_WIDTH
        leftwards = int(_SLICE_STEPS * rng.random())
        for side in range(2):
            for _step in range(leftwards if side == 0 else _SLICE_STEPS - 1 - leftwards):
                z = ends[side]
                density = _along(coef, origin, direction, z, free, spectrum)
                if not density + z * (shift[a] - 0.5 * z) > level:
                    break
                ends[side] += (2 * side - 1) * _SLICE_WIDTH
        while True:
            z = ends[0] + rng.random() * (ends[1] - ends[0])
            if not ends[1] - ends[0] > 1e-12:
                raise FloatingPointError("The panel's log density is not finite at this point.")
            adjustment = _along(coef, origin, direction, z, free, spectrum)
            if adjustment + z * (shift[a] - 0.5 * z) >= level:
                break
            ends[0 if z < 0.0 else 1] = z
        for b in range(count):
            origin[b] += z * direction[b]

    for a in range(count):
        shift[a] = shift[a] + rng.standard_normal() if a < free.n_normal else 0.0
    change = solve_upper(factor, shift)
    for a in range(free.n_normal):
        coef[free.rows[a], free.columns[a]] = origin[a] + change[a]
