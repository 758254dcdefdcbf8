"""Updates of psi and every coefficient given the covariances, with the effects integrated out."""

import math
from typing import NamedTuple

import numpy as np

from econzoo.custom_steps.panel.kernels.coefficients import (
    Free,
    Moments,
    log_collapsed,
    normal_part_near_mode,
)
from econzoo.custom_steps.panel.kernels.jacobian import Spectrum, log_adjustment
from econzoo.numerics.compiling import kernel
from econzoo.numerics.linalg import solve_upper

_SLICE_WIDTH = 4.0
_SLICE_STEPS = 50


class Walks(NamedTuple):
    """Which spillovers of the errors move."""

    psi: bool
    against_phi: bool
    tied: bool  # whether the units' mean errors share psi
    effect_psi: bool


@kernel
def update_psi(
    rng: np.random.Generator,
    coef: np.ndarray,
    psi: np.ndarray,
    precisions: np.ndarray,
    moments: Moments,
    free: Free,
    spectrum: Spectrum,
    walks: Walks,
) -> float:
    """Metropolis moves on `log_collapsed`; returns the share of the first kind accepted.

    The data tell phi + psi far better than phi - psi, and may leave two modes with the pair
    swapped. So psi moves alone, then against phi, and then the two trade places. Last moves the
    spillover of the units' means. The normal coefficients are stale afterwards:
    `update_coefficients` must follow.
    """
    size = psi.shape[1]
    current = log_collapsed(coef, psi, precisions, moments, free, spectrum)
    wanted = (walks.psi, walks.against_phi, walks.against_phi, walks.effect_psi)
    accepted = 0.0
    for q in range(size):
        for move in range(4):
            if not wanted[move]:
                continue
            old_phi, within, between = coef[size + q, q], psi[0, q], psi[1, q]
            rows = spectrum.counts.sum() * (1.0 if move == 3 else spectrum.copies)
            step = 3.0 / math.sqrt(rows) * rng.standard_normal()
            step *= math.exp(3.0 * rng.random() - 1.0)
            if move == 2:
                step = old_phi - within
            if move < 3:
                psi[0, q] += step
            if move == 3 or walks.tied:
                psi[1, q] += step
            if move == 1 or move == 2:
                coef[size + q, q] -= step
            proposed = log_collapsed(coef, psi, precisions, moments, free, spectrum)
            if math.log(rng.random()) < proposed - current:
                current = proposed
                accepted += move == (0 if walks.psi else 3)
            else:
                coef[size + q, q], psi[0, q], psi[1, q] = old_phi, within, between
    return accepted / size


@kernel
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


@kernel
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
    _, factor, shift = normal_part_near_mode(coef, psi, precisions, moments, free)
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
