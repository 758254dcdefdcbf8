"""A move along the ridge that weak instruments or strong endogeneity leave in the posterior.

The outcome's fit fixes only ``slope + control`` and ``control * phi``, where phi is the excluded
instruments' effect. So phi may be multiplied by s, the control divided by s, and the outcome's
coefficients shifted to match, with no change in that fit. Gibbs steps creep along this curve.
"""

import math

import numpy as np

from econzoo.custom_steps.iv.kernels.conditionals import Prior
from econzoo.custom_steps.iv.kernels.instruments import log_stretch
from econzoo.numerics.compiling import kernel


@kernel
def log_prior(
    prior: Prior, beta: np.ndarray, control: np.ndarray, j: int, row: np.ndarray, noise: float
) -> float:
    """Return the log prior of what the move changes; `row` is first-stage equation `j`."""
    total = 0.0
    for a in range(beta.size):
        total += beta[a] * prior.beta_shift[a]
        for b in range(beta.size):
            total -= 0.5 * beta[a] * prior.beta_precision[a, b] * beta[b]
    for a in range(row.size):
        total += row[a] * prior.stage_shift[j, a]
        for b in range(row.size):
            total -= 0.5 * row[a] * prior.stage_precision[j, a, b] * row[b]
    for a in range(control.size):
        gap = (control[a] - prior.control_mean[a]) / noise
        for b in range(control.size):
            total -= 0.5 * gap * prior.stage_scale[a, b] * (control[b] - prior.control_mean[b])
    return total


@kernel
def ridge_move(
    rng: np.random.Generator,
    prior: Prior,
    on_regressors: np.ndarray,
    beta: np.ndarray,
    control: np.ndarray,
    stage: np.ndarray,
    stage_inverse: np.ndarray,
    instrument_cov: np.ndarray,
    noise: float,
) -> None:
    """Try the move once for each endogenous regressor, in place.

    s is proposed from the first stage's likelihood. With L excluded instruments, the map's
    Jacobian and the group's measure (Liu and Sabatti 2000) leave |s|^(L - 2) times the priors'
    ratio to accept by. A learned scale of phi is stretched along. `on_regressors` has the
    endogenous regressors' coordinates in X's basis, which shares its exogenous columns with Z's.
    """
    m, width = stage.shape
    on_instruments, exogenous = prior.instruments.least_squares, prior.instruments.exogenous
    for j in range(on_regressors.shape[0]):
        precision = shift = 0.0
        for a in range(exogenous, width):
            phi = on_instruments[j, a] + stage[j, a]
            precision += stage_inverse[j, j] * phi * phi
            shift += stage_inverse[j, j] * phi * phi
            for i in range(m):
                shift -= stage_inverse[j, i] * phi * stage[i, a]
        if not precision > 0.0:
            continue
        s = shift / precision + rng.standard_normal() / math.sqrt(precision)

        new_beta, new_control, row = beta.copy(), control.copy(), stage[j].copy()
        new_control[j] /= s
        for a in range(beta.size):
            along = -stage[j, a] if a < exogenous else on_regressors[j, a]
            new_beta[a] -= (new_control[j] - control[j]) * along
        for a in range(exogenous, width):
            row[a] = s * (on_instruments[j, a] + stage[j, a]) - on_instruments[j, a]
        gain = (width - exogenous - 2) * math.log(abs(s))
        gain += log_prior(prior, new_beta, new_control, j, row, noise)
        gain -= log_prior(prior, beta, control, j, stage[j], noise)
        if instrument_cov.size:
            gain += log_stretch(prior.instruments, instrument_cov, j, s)
        if gain > -rng.standard_exponential():
            for i in range(instrument_cov.shape[0]):
                instrument_cov[i, j] *= s
                instrument_cov[j, i] *= s
            control[j] = new_control[j]
            for a in range(beta.size):
                beta[a] = new_beta[a]
            for a in range(width):
                stage[j, a] = row[a]
