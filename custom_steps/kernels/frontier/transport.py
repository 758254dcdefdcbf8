"""The posterior of the parameters when each inefficiency is carried along with them.

Given the inefficiencies, the noise, the intercept and rho can hardly move. Without spillovers
each e would be a truncated normal given the parameters, and holding its quantile fixed in place
of its value would integrate it out exactly. Here the same is done with the filtered residual
(I - rho W) r, and with the scores z of ``quantiles``. That is only a change of variables, so it is
exact whatever the spillovers; they just make it a little less effective.

A position is (change in the free coefficients, logit rho, log lambda, log sigma, log sigma_a).
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from econzoo.custom_steps.kernels.frontier.quantiles import score_of, value_of
from econzoo.custom_steps.kernels.frontier.types import (
    EFFECT,
    MEAN,
    NOISE,
    RHO,
    Cells,
    Prior,
    State,
    own_density,
    within_squares,
)
from econzoo.data.spillovers.pattern import Pattern
from econzoo.data.spillovers.solver import Factors, multiply, solve

# Sums may be reordered, but infinities and NaNs must survive to be rejected.
_FAST = {"reassoc", "contract", "arcp", "nsz"}


class Frame(NamedTuple):
    """What stays fixed while the parameters move.

    With one cell per unit the effects are integrated out, and sigma_a moves too. Otherwise they
    are held, inside ``residual``. An empty cell is given a drawn response.
    """

    basis: np.ndarray  # (term, free) the changes in beta that no constraint feels
    beta: np.ndarray
    residual: np.ndarray  # (unit, slot) y - x'beta - a at that beta
    share: np.ndarray  # (cell,) a cell's noise variance, as a share of sigma^2
    scores: np.ndarray  # (cell,) z
    pooled: bool  # whether the effects are integrated out
    spare: float  # observations beyond one per cell


@njit(cache=True, error_model="numpy")
def place(position: np.ndarray, frame: Frame, prior: Prior, state: State) -> None:
    """Set the parameters of ``state`` from a position."""
    free = frame.basis.shape[1]
    for k in range(state.beta.size):
        state.beta[k] = frame.beta[k]
        for j in range(free):
            state.beta[k] += frame.basis[k, j] * position[j]
    width = prior.rho_upper - prior.rho_lower
    state.scalars[RHO] = prior.rho_lower + width / (1.0 + math.exp(-position[free + RHO]))
    state.scalars[MEAN] = math.exp(position[free + MEAN])
    state.scalars[NOISE] = math.exp(position[free + NOISE])
    if frame.pooled:
        state.scalars[EFFECT] = math.exp(position[free + EFFECT])


@njit(cache=True, error_model="numpy")
def _log_prior(
    frame: Frame, prior: Prior, state: State, slope: np.ndarray, beta_slope: np.ndarray
) -> float:
    """The priors, on the position's scale. Adds to the derivatives in the scalars and in beta."""
    rho, mean = state.scalars[RHO], state.scalars[MEAN]
    density = -prior.shape * math.log(mean) - prior.scale / mean
    slope[MEAN] += prior.scale / mean - prior.shape
    for which, scale in ((NOISE, prior.noise_scale), (EFFECT, prior.effect_scale)):
        if which == NOISE or frame.pooled:
            ratio = state.scalars[which] / scale
            density += math.log(ratio) - 0.5 * ratio * ratio
            slope[which] += 1.0 - ratio * ratio
    if prior.rho_upper > prior.rho_lower:
        below, above = rho - prior.rho_lower, prior.rho_upper - rho
        density += math.log(below * above)
        slope[RHO] = (slope[RHO] * below * above + above - below) / (below + above)
    else:
        slope[RHO] = 0.0
    for k in range(state.beta.size):
        for j in range(state.beta.size):
            pull = prior.beta_precision[k, j] * (state.beta[j] - prior.beta_mean[j])
            density -= 0.5 * pull * (state.beta[k] - prior.beta_mean[k])
            beta_slope[k] -= pull
    return density


@njit(cache=True, error_model="numpy", fastmath=_FAST)
def _sum_of_logs(values: np.ndarray) -> float:
    """A log costs more than all else in a cell, so take one for every four values."""
    total, blocks = 0.0, values.size // 4
    for b in range(blocks):
        total += math.log(values[4 * b] * values[4 * b + 1] * values[4 * b + 2] * values[4 * b + 3])
    for c in range(4 * blocks, values.size):
        total += math.log(values[c])
    return total


@njit(cache=True, error_model="numpy", fastmath=_FAST)
def evaluate(
    cells: Cells,
    pattern: Pattern,
    factors: Factors,
    frame: Frame,
    prior: Prior,
    state: State,
    gradient: np.ndarray,
    anchor: bool,
) -> float:
    """The log density at the parameters of ``state``, and its gradient in the position.

    With ``anchor`` the scores are first computed from the inefficiencies of ``state``. Then those
    are set from the scores.
    """
    shape, size, terms = state.own.shape, state.own.size, state.beta.size
    rho, mean, variance = state.scalars[RHO], state.scalars[MEAN], state.scalars[NOISE] ** 2
    pooled = state.scalars[EFFECT] ** 2 if frame.pooled else 0.0
    q, p = own_density(prior.half_normal, mean)
    x, share, scores = cells.x.reshape(terms, size), frame.share, frame.scores
    own, total = state.own.reshape(size), state.total.reshape(size)

    plain, transposed = np.bool_(False), np.bool_(True)  # literals would each be compiled apart
    r = frame.residual.copy().reshape(size)
    for k in range(terms):
        change = state.beta[k] - frame.beta[k]
        for c in range(size):
            r[c] -= change * x[k, c]
    lagged = multiply(pattern, r.reshape(shape), plain).reshape(size)

    # e is roughly N(t sd, sd^2) truncated at zero; weight is one over a cell's noise variance.
    weight, sd, t = np.empty(size), np.empty(size), np.empty(size)
    for c in range(size):
        weight[c] = 1.0 / (variance * share[c] + pooled)
        sd[c] = 1.0 / math.sqrt(weight[c] + p)
        t[c] = ((r[c] - rho * lagged[c]) * weight[c] - q) * sd[c]
    if anchor:
        for c in range(size):
            scores[c] = score_of(own[c] / sd[c], t[c])
    stretch, w_t, stretch_t = np.empty(size), np.empty(size), np.empty(size)
    for c in range(size):
        w, dz, w_t[c], stretch_t[c] = value_of(scores[c], t[c])
        own[c] = sd[c] * w
        # de/dz, times the noise density's own factor.
        stretch[c] = dz * sd[c] * math.sqrt(weight[c])
    if not anchor:
        solved = solve(pattern, factors, rho, state.own, plain).reshape(size)
        for c in range(size):
            total[c] = solved[c]

    pull = np.empty(size)
    squares = own_sum = own_squares = 0.0
    for c in range(size):
        pull[c] = (r[c] - total[c]) * weight[c]
        squares += (r[c] - total[c]) * pull[c]
        own_sum += own[c]
        own_squares += own[c] * own[c]
    within = within_squares(cells, state.beta) / variance
    density = _sum_of_logs(stretch) - 0.5 * (squares + within + frame.spare * math.log(variance))
    density -= q * own_sum + 0.5 * p * own_squares + size * math.log(mean)

    # The chain rule, backwards: through u and e, to t and sd, to the residuals.
    adjoint = solve(pattern, factors, rho, pull.reshape(shape), transposed).reshape(size)
    total_lagged = multiply(pattern, state.total, plain).reshape(size)
    by_filtered = np.empty(size)
    by_rho = by_mean = by_noise = by_effect = 0.0
    for c in range(size):
        by_own = adjoint[c] - q - p * own[c]
        by_t = by_own * sd[c] * w_t[c] + stretch_t[c]
        by_log_sd = by_own * own[c] + 1.0 + by_t * t[c]
        by_filtered[c] = by_t * sd[c] * weight[c]
        by_weight = by_t * sd[c] * (r[c] - rho * lagged[c]) - 0.5 * by_log_sd * sd[c] * sd[c]
        by_variance = 0.5 * (pull[c] * pull[c] - weight[c]) - by_weight * weight[c] * weight[c]
        by_rho += adjoint[c] * total_lagged[c] - by_filtered[c] * lagged[c]
        by_mean += by_t * sd[c] * q + by_log_sd * sd[c] * sd[c] * p
        by_noise += by_variance * share[c]
        by_effect += by_variance
    slope, beta_slope = np.empty(4), np.zeros(terms)
    slope[RHO] = by_rho
    slope[MEAN] = by_mean + q * own_sum + p * own_squares - size
    slope[NOISE] = 2.0 * variance * by_noise + within - frame.spare
    slope[EFFECT] = 2.0 * pooled * by_effect
    spread = multiply(pattern, by_filtered.reshape(shape), transposed).reshape(size)
    for k in range(terms):
        by_beta = cells.within_cell[k, terms] / variance
        for j in range(terms):
            by_beta -= cells.within_cell[k, j] * state.beta[j] / variance
        for c in range(size):
            by_beta += x[k, c] * (pull[c] - by_filtered[c] + rho * spread[c])
        beta_slope[k] = by_beta

    density += _log_prior(frame, prior, state, slope, beta_slope)
    free = frame.basis.shape[1]
    for j in range(free):
        gradient[j] = 0.0
        for k in range(terms):
            gradient[j] += frame.basis[k, j] * beta_slope[k]
    for j in range(4):
        gradient[free + j] = slope[j]
    return density
