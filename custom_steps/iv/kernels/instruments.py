"""The learned scale of the excluded instruments' coefficients (Chamberlain and Imbens 2004).

On orthonormal instruments, each one's coefficients in the first-stage equations are N(0, Psi),
and Psi is Wishart with one degree of freedom for each equation. For one, that is a half-normal
scale. An empty Psi stands for a fixed prior, and changes nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from econzoo.numerics.compiling import kernel
from econzoo.numerics.linalg import (
    cholesky,
    inverse_from_cholesky,
    inverse_wishart,
    log_determinant,
)


class Instruments(NamedTuple):
    """The prior of Psi, and where the coefficients are measured from."""

    scale: np.ndarray  # the diagonal of the Wishart's
    least_squares: np.ndarray  # by equation and instrument; a state's `stage` departs from these
    exogenous: int  # how many instruments lead the excluded ones


@kernel
def add_instrument_prior(
    instruments: Instruments, covariance: np.ndarray, precision: np.ndarray, shift: np.ndarray
) -> None:
    """Add Psi^-1 (x) I to a conditional whose last entries are the first stage's coefficients."""
    inverse = inverse_from_cholesky(cholesky(covariance))
    centre = instruments.least_squares
    width, start = centre.shape[1], shift.size - centre.size
    for i in range(covariance.shape[0]):
        for j in range(covariance.shape[0]):
            for a in range(instruments.exogenous, width):
                precision[start + i * width + a, start + j * width + a] += inverse[i, j]
                shift[start + i * width + a] -= inverse[i, j] * centre[j, a]


@kernel
def instrument_cov_proposal(
    instruments: Instruments, stage: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the inverse Wishart that is Psi's conditional, but for `log_remainder`."""
    size, centre = instruments.scale.size, instruments.least_squares
    squares = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            for a in range(instruments.exogenous, stage.shape[1]):
                squares[i, j] += (centre[i, a] + stage[i, a]) * (centre[j, a] + stage[j, a])
    return float(max(stage.shape[1] - instruments.exogenous - size, size)), squares


@kernel
def log_remainder(instruments: Instruments, df: float, covariance: np.ndarray) -> float:
    """Return the log of Psi's conditional over its proposal, which is nearly constant."""
    size, excluded = covariance.shape[0], instruments.least_squares.shape[1] - instruments.exogenous
    total = (df + size - excluded) * log_determinant(cholesky(covariance))
    for i in range(size):
        total -= covariance[i, i] / instruments.scale[i]
    return 0.5 * total


@kernel
def update_instrument_cov(
    rng: np.random.Generator, instruments: Instruments, stage: np.ndarray, covariance: np.ndarray
) -> None:
    """Update Psi by an independence Metropolis step, in place."""
    df, squares = instrument_cov_proposal(instruments, stage)
    drawn = inverse_wishart(rng, df, squares)
    gain = log_remainder(instruments, df, drawn) - log_remainder(instruments, df, covariance)
    if gain > -rng.standard_exponential():
        for i in range(drawn.shape[0]):
            for j in range(drawn.shape[0]):
                covariance[i, j] = drawn[i, j]


@kernel
def log_stretch(instruments: Instruments, covariance: np.ndarray, j: int, s: float) -> float:
    """Return the log ratio of priors, times Psi's Jacobian, when equation j is multiplied by s.

    Its coefficients and its row and column of Psi are stretched together.
    """
    excluded = instruments.least_squares.shape[1] - instruments.exogenous
    change = (s * s - 1.0) * covariance[j, j] / instruments.scale[j]
    return (covariance.shape[0] - excluded) * math.log(abs(s)) - 0.5 * change
