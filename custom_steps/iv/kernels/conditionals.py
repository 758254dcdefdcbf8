"""The conditionals of the IV model, with the spatial effects integrated out.

Splitting the error covariance turns the outcome's equation into a regression on the first
stage's residuals::

    y = X beta + (x - Z phi) control + v + e,    control = Omega_22^-1 omega_21,
    var(e) = noise = omega_11 - omega_12 control,    sigma_spatial^2 = ratio * noise.

The slope and ``control`` are all but collinear, which is why they are drawn together.

Coefficients are held as departures from least squares in orthonormal bases, so that no
cross-product loses digits to the data's units or origins. The columns D are: the outcome's
least-squares residual, a basis of X, the first stage's least-squares residuals, a basis of Z.
"""

import math
from typing import NamedTuple

import numpy as np

from econzoo.custom_steps.iv.kernels.instruments import Instruments
from econzoo.custom_steps.iv.kernels.table import Table, locate, series
from econzoo.numerics.compiling import kernel


class Prior(NamedTuple):
    """The priors, in the sampler's coordinates. A shift is a precision times a mean."""

    beta_precision: np.ndarray
    beta_shift: np.ndarray
    stage_precision: np.ndarray  # one matrix per endogenous regressor
    stage_shift: np.ndarray
    # Omega ~ IW(df, S) makes Omega_22 ~ IW(df - 1, stage_scale), independent of
    # noise ~ IG(df / 2, noise_scale / 2) and control ~ N(control_mean, noise stage_scale^-1).
    df: float
    stage_scale: np.ndarray
    noise_scale: float
    control_mean: np.ndarray
    # sigma_spatial^2 ~ IG(spatial_shape, spatial_scale); both zero without spatial effects.
    spatial_shape: float
    spatial_scale: float
    # With a learned scale, stage_precision and stage_shift lack the excluded instruments' marginal.
    instruments: Instruments


@kernel
def residual_contrast(beta: np.ndarray, control: np.ndarray, stage: np.ndarray) -> np.ndarray:
    """Return c such that ``D c = v + e``."""
    k, m, width = beta.size, control.size, stage.shape[1]
    contrast = np.zeros(1 + k + m + width)
    contrast[0] = 1.0
    for i in range(k):
        contrast[1 + i] = -beta[i]
    for j in range(m):
        contrast[1 + k + j] = -control[j]
        for a in range(width):
            contrast[1 + k + m + a] += control[j] * stage[j, a]
    return contrast


@kernel
def outcome_conditional(
    prior: Prior, gram: np.ndarray, stage: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision and shift of (beta, control).

    With R = [X, x - Z phi]: R' V^-1 R / noise and R' V^-1 y / noise, plus the prior's.
    """
    k, (m, width) = prior.beta_shift.size, stage.shape
    size, start = k + m, 1 + k + m
    rows = np.empty((size, gram.shape[0]))  # R' V^-1 D / noise
    for i in range(size):
        for c in range(gram.shape[0]):
            total = gram[1 + i, c]
            if i >= k:
                for a in range(width):
                    total -= stage[i - k, a] * gram[start + a, c]
            rows[i, c] = total / noise
    precision, shift = np.empty((size, size)), np.empty(size)
    for i in range(size):
        shift[i] = rows[i, 0]
        for j in range(size):
            precision[i, j] = rows[i, 1 + j]
            if j >= k:
                for a in range(width):
                    precision[i, j] -= stage[j - k, a] * rows[i, start + a]
    for i in range(k):
        shift[i] += prior.beta_shift[i]
        for j in range(k):
            precision[i, j] += prior.beta_precision[i, j]
    for i in range(m):
        for j in range(m):
            precision[k + i, k + j] += prior.stage_scale[i, j] / noise
            shift[k + i] += prior.stage_scale[i, j] * prior.control_mean[j] / noise
    return precision, shift


@kernel
def stage_conditional(
    prior: Prior,
    gram: np.ndarray,
    beta: np.ndarray,
    control: np.ndarray,
    stage_inverse: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision and shift of the first stage's coefficients, equation by equation.

    The precision is Omega_22^-1 (x) Z'Z + control control' (x) Z' V^-1 Z / noise, plus the prior's.
    """
    k, (m, width) = beta.size, prior.stage_shift.shape
    start = 1 + k + m
    precision, shift = np.empty((m * width, m * width)), np.empty(m * width)
    for a in range(width):
        pull = gram[start + a, 0]
        for i in range(k):
            pull -= gram[start + a, 1 + i] * beta[i]
        for j in range(m):
            pull -= gram[start + a, 1 + k + j] * control[j]
        for i in range(m):
            row = i * width + a
            shift[row] = prior.stage_shift[i, a] - control[i] * pull / noise
            for j in range(m):
                for b in range(width):
                    entry = control[i] * control[j] * gram[start + a, start + b] / noise
                    if a == b:
                        entry += stage_inverse[i, j]
                    if i == j:
                        entry += prior.stage_precision[i, a, b]
                    precision[row, j * width + b] = entry
    return precision, shift


@kernel
def stage_cov_conditional(
    prior: Prior, count: int, stage_squares: np.ndarray, stage: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the parameters of Omega_22 ~ IW(df - 1 + N, S_22 + (x - Z phi)'(x - Z phi))."""
    scale = np.empty(stage_squares.shape)
    for i in range(stage.shape[0]):
        for j in range(stage.shape[0]):
            scale[i, j] = prior.stage_scale[i, j] + stage_squares[i, j]
            for a in range(stage.shape[1]):
                scale[i, j] += stage[i, a] * stage[j, a]
    return prior.df - 1.0 + count, scale


class Variances(NamedTuple):
    """What the joint conditional of noise and ratio depends on."""

    squares: np.ndarray  # the series of r' V^-1 r
    shape: float
    offset: float
    spatial_shape: float
    spatial_scale: float


@kernel
def variances_conditional(
    prior: Prior, count: int, squares: np.ndarray, control: np.ndarray
) -> Variances:
    """Collect the terms of noise | ratio ~ IG(shape, `noise_rate`)."""
    offset, mean = prior.noise_scale, prior.control_mean
    for i in range(control.size):
        for j in range(control.size):
            offset += (control[i] - mean[i]) * prior.stage_scale[i, j] * (control[j] - mean[j])
    shape = 0.5 * (count + prior.df + control.size) + prior.spatial_shape
    return Variances(squares, shape, offset, prior.spatial_shape, prior.spatial_scale)


@kernel
def noise_rate(table: Table, terms: Variances, ratio: float) -> float:
    """Return (r' V^-1 r + offset) / 2 + spatial_scale / ratio."""
    piece, place = locate(table, ratio)
    return _rate(terms, series(terms.squares, piece, place), ratio)


@kernel
def _rate(terms: Variances, squares: float, ratio: float) -> float:
    return 0.5 * (squares + terms.offset) + terms.spatial_scale / ratio


@kernel
def log_ratio_density(table: Table, terms: Variances, log_ratio: float) -> float:
    """Return the log density of log(ratio), with the noise integrated out too.

    It is ratio^-spatial_shape |V|^-1/2 rate^-shape, up to a constant.
    """
    ratio = math.exp(log_ratio)
    piece, place = locate(table, ratio)
    squares = series(terms.squares, piece, place)
    log_determinant = series(table.log_determinant, piece, place)
    log_determinant += table.rank * math.log1p(ratio / table.high)
    log_rate = math.log(_rate(terms, squares, ratio))
    return -terms.spatial_shape * log_ratio - 0.5 * log_determinant - terms.shape * log_rate
