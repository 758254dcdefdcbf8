"""The collapsed Gibbs sweep of the IV model, whose cost does not grow with the areas."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from econzoo.custom_steps.kernels.iv.conditionals import (
    Prior,
    Variances,
    log_ratio_density,
    noise_rate,
    outcome_conditional,
    residual_contrast,
    stage_conditional,
    stage_cov_conditional,
    variances_conditional,
)
from econzoo.custom_steps.kernels.iv.table import Table, gram_at, squares_series
from econzoo.custom_steps.kernels.linalg import (
    cholesky,
    inverse_from_cholesky,
    inverse_wishart,
    normal_from_precision,
)

# The slice sampler's step in log(ratio), and its most steps: Neal's (2003) w and m.
SLICE_WIDTH = 2.0
SLICE_STEPS = 32
NOISE, RATIO = 0, 1


class State(NamedTuple):
    """The parameters in the sampler's coordinates, which a sweep overwrites."""

    beta: np.ndarray
    control: np.ndarray
    stage: np.ndarray
    stage_cov: np.ndarray
    scales: np.ndarray  # indexed by NOISE and RATIO


@njit(cache=True)
def slice_ratio(rng: np.random.Generator, table: Table, terms: Variances, ratio: float) -> float:
    """Update the ratio by slice sampling its logarithm, with stepping out (Neal 2003)."""
    here = math.log(ratio)
    level = log_ratio_density(table, terms, here) - rng.standard_exponential()
    if not math.isfinite(level):
        raise FloatingPointError("The posterior density is not finite at the chain's state.")
    left = here - SLICE_WIDTH * rng.random()
    right = left + SLICE_WIDTH
    leftward = int(SLICE_STEPS * rng.random())
    for _ in range(leftward):
        if not log_ratio_density(table, terms, left) > level:
            break
        left -= SLICE_WIDTH
    for _ in range(SLICE_STEPS - 1 - leftward):
        if not log_ratio_density(table, terms, right) > level:
            break
        right += SLICE_WIDTH
    while True:
        trial = left + (right - left) * rng.random()
        if log_ratio_density(table, terms, trial) >= level:
            return math.exp(trial)
        if trial < here:
            left = trial
        else:
            right = trial


@njit(cache=True)
def sweep(
    rng: np.random.Generator,
    table: Table,
    prior: Prior,
    count: int,
    stage_squares: np.ndarray,
    state: State,
    sweeps: int,
) -> np.ndarray:
    """Update every parameter `sweeps` times; return the last `residual_contrast`."""
    beta, control, stage, stage_cov, scales = state
    m, width = stage.shape
    contrast = np.empty(0)
    for _ in range(sweeps):
        gram = gram_at(table, scales[RATIO])
        precision, shift = outcome_conditional(prior, gram, stage, scales[NOISE])
        drawn = normal_from_precision(rng, cholesky(precision), shift)
        for i in range(beta.size):
            beta[i] = drawn[i]
        for j in range(m):
            control[j] = drawn[beta.size + j]

        if m > 0:
            inverse = inverse_from_cholesky(cholesky(stage_cov))
            precision, shift = stage_conditional(prior, gram, beta, control, inverse, scales[NOISE])
            drawn = normal_from_precision(rng, cholesky(precision), shift)
            for j in range(m):
                for a in range(width):
                    stage[j, a] = drawn[j * width + a]
            df, scale = stage_cov_conditional(prior, count, stage_squares, stage)
            covariance = inverse_wishart(rng, df, scale)
            for i in range(m):
                for j in range(m):
                    stage_cov[i, j] = covariance[i, j]

        contrast = residual_contrast(beta, control, stage)
        terms = variances_conditional(prior, count, squares_series(table, contrast), control)
        if table.rank > 0:
            scales[RATIO] = slice_ratio(rng, table, terms, scales[RATIO])
        scales[NOISE] = noise_rate(table, terms, scales[RATIO]) / rng.standard_gamma(terms.shape)
        if not math.isfinite(scales[NOISE]):
            raise FloatingPointError("The posterior density is not finite at the chain's state.")
    return contrast


@njit(cache=True)
def error_covariance(state: State) -> np.ndarray:
    """Put Omega together from the noise, the control and Omega_22."""
    m = state.control.size
    covariance = np.empty((1 + m, 1 + m))
    covariance[0, 0] = state.scales[NOISE]
    for i in range(m):
        cross = 0.0
        for j in range(m):
            covariance[1 + i, 1 + j] = state.stage_cov[i, j]
            cross += state.stage_cov[i, j] * state.control[j]
        covariance[0, 1 + i] = covariance[1 + i, 0] = cross
        covariance[0, 0] += cross * state.control[i]
    return covariance
