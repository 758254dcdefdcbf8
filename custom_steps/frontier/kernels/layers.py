"""The transport map of one layer, from scores to values, and its chain rule.

The residuals give each value a ``signal``, of some ``information``. If that were all the data, a
value of prior scale m and density exp(-l value / m - q (value / m)^2 / 2) would be N(t sd, sd^2),

    sd = (precision + q / m^2)^(-1/2),   t = (guess precision - l / m) sd,

truncated at zero if it is an inefficiency. The guess is its prior mean plus (I - kappa W) signal.
The map takes that distribution's quantile at z = scores + chi W (scores + pushes), where a
push stands for the noise that a neighbour near its bound must have had. See also ``cliques``.
"""

import math

import numpy as np

from econzoo.custom_steps.frontier.kernels import cliques
from econzoo.custom_steps.frontier.kernels import scalars as at
from econzoo.custom_steps.frontier.kernels.quantiles import score_of, value_of
from econzoo.custom_steps.frontier.kernels.types import (
    FAST,
    Target,
    add,
    dot,
    overwrite,
    sum_of_logs,
    total_of,
)
from econzoo.numerics.compiling import kernel
from econzoo.numerics.spillovers.solver import TOLERANCE, multiply, refine

# The rows of a layer's tape: what the map reads, and what it leaves for the chain rule. W is a
# value over sd, and J its derivative in z.
MEAN, INFORMATION, SIGNAL, EXPECTED, TOTAL, LAGGED_SCORES, LAGGED_SIGNAL = range(7)
PRECISION, GUESS, SD, T, W, W_BY_T, J, LOG_J_BY_T, LOG_J_BY_Z = range(7, 16)
PUSH_BY_T, BY_MEAN, BY_INFORMATION, BY_SIGNAL, BY_EXPECTED = range(16, 21)
TAPE_ROWS = 21

# Added to q, so that an exponential without data has an sd too.
_LEAST_CURVATURE = 1e-3
# Two to first order. This left the scores least tied to rho and psi, on real and simulated data.
_PUSH = 1.5


@kernel(error_model="numpy")
def lag(target: Target, values: np.ndarray, transposed: bool) -> np.ndarray:
    """W, or its transpose, times flat values by unit."""
    units = target.design.units
    return multiply(target.pattern, values.reshape(units, values.size // units), transposed).ravel()


@kernel(error_model="numpy")
def spill(
    target: Target, m: float, right: np.ndarray, x: np.ndarray, transposed: bool, tolerance: float
) -> None:
    """Overwrite the flat guess x with (I - m W)^-1 right, or the same with the transpose."""
    shape = target.design.units, x.size // target.design.units
    right, x = right.reshape(shape), x.reshape(shape)
    refine(target.pattern, target.factors, m, right, x, transposed, tolerance)


@kernel(error_model="numpy", fastmath=FAST)
def _condition(derived: np.ndarray, tape: np.ndarray, bounded: bool) -> None:
    """Write sd and t."""
    linear, curvature = derived[at.LINEAR], derived[at.QUADRATIC] + _LEAST_CURVATURE
    kappa, variance, blur = derived[at.FILTER], derived[at.VARIANCE], derived[at.BLUR]
    mean, information, signal = tape[MEAN], tape[INFORMATION], tape[SIGNAL]
    lagged, precision, guess = tape[LAGGED_SIGNAL], tape[PRECISION], tape[GUESS]
    sd, t = tape[SD], tape[T]
    for j in range(mean.size):
        guess[j] = bounded * mean[j] + signal[j] - kappa * lagged[j]
    for j in range(mean.size):
        precision[j] = information[j] / (blur * information[j] + variance)
    for j in range(mean.size):
        rate = 1.0 / mean[j]
        sd[j] = 1.0 / math.sqrt(precision[j] + curvature * rate * rate)
        t[j] = (guess[j] * precision[j] - linear * rate) * sd[j]


@kernel(error_model="numpy", fastmath=FAST)
def _pushes(derived: np.ndarray, tape: np.ndarray) -> np.ndarray:
    """A hyperbola for phi(t) / Phi(t), by which the bound lifts a value's mean.

    Its mean goes, and so does its regression on t, for which kappa allows: that slope is -tilt.
    """
    t, by_t, tilt, pushes = tape[T], tape[PUSH_BY_T], derived[at.TILT], np.empty(tape.shape[1])
    for j in range(t.size):
        below = 0.75 - t[j]
        root = math.sqrt(below * below + 0.6)
        pushes[j] = _PUSH * (0.425 * (below + root) + tilt * t[j])
        by_t[j] = _PUSH * (tilt - 0.425 * (1.0 + below / root))
    mean = total_of(pushes) / t.size
    for j in range(t.size):
        pushes[j] -= mean
    return pushes


@kernel(error_model="numpy", fastmath=FAST)
def forward(
    target: Target,
    derived: np.ndarray,
    tape: np.ndarray,
    scores: np.ndarray,
    values: np.ndarray,
    bounded: bool,
    spatial: bool,
    first: bool,
) -> float:
    """Write the values; returns their log prior and Jacobian. ``first`` finds their scores."""
    if spatial:
        overwrite(lag(target, tape[SIGNAL], False), tape[LAGGED_SIGNAL])
    _condition(derived, tape, bounded)
    linear, quadratic, chi = derived[at.LINEAR], derived[at.QUADRATIC], derived[at.COLOUR]
    mean, lagged, sd, t = tape[MEAN], tape[LAGGED_SCORES], tape[SD], tape[T]
    if first:
        cliques.shrink(target.pattern.cliques, derived, mean, tape[SIGNAL], values, first)
        for j in range(values.size):
            scores[j] = score_of(values[j] / sd[j], t[j]) if bounded else values[j] / sd[j] - t[j]
    if chi:
        pushed = _pushes(derived, tape)
        if first:
            add(-chi, lag(target, pushed, False), scores)
            spill(target, -chi, scores.copy(), scores, False, TOLERANCE)
        add(1.0, scores, pushed)
        overwrite(lag(target, pushed, False), lagged)
    w, w_t, w_z, j_t, j_z = tape[W], tape[W_BY_T], tape[J], tape[LOG_J_BY_T], tape[LOG_J_BY_Z]
    if bounded:
        for j in range(values.size):
            w[j], w_t[j], w_z[j], j_t[j], j_z[j] = value_of(scores[j] + chi * lagged[j], t[j])
    else:
        for j in range(values.size):
            w[j], w_t[j], w_z[j] = t[j] + scores[j], 1.0, 1.0
    jacobian = np.empty(values.size)
    for j in range(values.size):
        values[j], jacobian[j] = sd[j] * w[j], sd[j] * w_z[j] / mean[j]
    density = cliques.shrink(target.pattern.cliques, derived, mean, tape[SIGNAL], values, False)
    for j in range(values.size):
        ratio = values[j] / mean[j]
        density -= ratio * (linear + 0.5 * quadratic * ratio)
    colouring = at.log_determinant(target.spectrum, -chi)[0]
    return density + sum_of_logs(jacobian) + colouring * values.size / target.design.units


@kernel(error_model="numpy", fastmath=FAST)
def backward(
    target: Target,
    derived: np.ndarray,
    tape: np.ndarray,
    values: np.ndarray,
    by_value: np.ndarray,
    bounded: bool,
    spatial: bool,
    by_derived: np.ndarray,
    by_scores: np.ndarray,
) -> None:
    """From the derivatives of all later terms in the values, those in what `forward` read."""
    linear, quadratic, kappa = derived[at.LINEAR], derived[at.QUADRATIC], derived[at.FILTER]
    variance, blur, size = derived[at.VARIANCE], derived[at.BLUR], by_value.size
    mean, information, precision = tape[MEAN], tape[INFORMATION], tape[PRECISION]
    guess, sd, t, w, w_t, w_z = tape[GUESS], tape[SD], tape[T], tape[W], tape[W_BY_T], tape[J]
    j_t, j_z = tape[LOG_J_BY_T], tape[LOG_J_BY_Z]
    lagged_scores, lagged_signal = tape[LAGGED_SCORES], tape[LAGGED_SIGNAL]
    by_guess, by_mean, by_information = np.empty(size), np.empty(size), np.empty(size)
    by_z, by_signal = np.empty(size), np.zeros(size)
    by_linear = by_quadratic = by_kappa = by_tilt = by_variance = by_blur = 0.0
    for j in range(size):  # the prior
        rate = 1.0 / mean[j]
        ratio = values[j] * rate
        pull = (linear + quadratic * ratio) * rate
        by_value[j] -= pull
        by_mean[j] = pull * ratio - rate
        by_linear -= ratio
        by_quadratic -= 0.5 * ratio * ratio
    by = by_derived, by_mean, by_signal, by_value
    cliques.pull_back(target.pattern.cliques, derived, mean, tape[SIGNAL], values, by)
    for j in range(size):
        by_z[j] = by_value[j] * sd[j] * w_z[j] + j_z[j]
    chi, by_push, push_t = derived[at.COLOUR], np.zeros(size), tape[PUSH_BY_T]
    overwrite(by_z, by_scores)
    if chi:
        add(chi, lag(target, by_z, True), by_push)
        add(1.0, by_push, by_scores)
    by_chi, by_centre = dot(by_z, lagged_scores), total_of(by_push) / size
    for j in range(size):
        rate = 1.0 / mean[j]
        ratio, by_w = sd[j] * rate, by_value[j] * sd[j]
        by_t = by_w * w_t[j] + j_t[j] + (by_push[j] - by_centre) * push_t[j]
        by_tilt += (by_push[j] - by_centre) * t[j]
        by_log_sd = by_w * w[j] + 1.0 + by_t * t[j]
        by_precision = sd[j] * (by_t * guess[j] - 0.5 * by_log_sd * sd[j])
        by_guess[j] = by_t * precision[j] * sd[j]
        by_log_rate = by_t * linear + by_log_sd * ratio * (quadratic + _LEAST_CURVATURE)
        by_mean[j] += bounded * by_guess[j] + by_log_rate * ratio * rate
        per_variance = 1.0 / (blur * information[j] + variance)
        by_information[j] = by_precision * variance * per_variance * per_variance
        by_variance -= by_precision * precision[j] * per_variance
        by_blur -= by_precision * precision[j] * precision[j]
        by_linear -= ratio * by_t
        by_quadratic -= 0.5 * ratio * ratio * by_log_sd
        by_kappa -= by_guess[j] * lagged_signal[j]
    overwrite(by_mean, tape[BY_MEAN])
    overwrite(by_information, tape[BY_INFORMATION])
    overwrite(by_guess, tape[BY_SIGNAL])
    add(1.0, by_signal, tape[BY_SIGNAL])
    if spatial:
        add(-kappa, lag(target, by_guess, True), tape[BY_SIGNAL])
    colouring = at.log_determinant(target.spectrum, -chi)[1]
    by_derived[at.COLOUR] = by_chi - colouring * size / target.design.units
    by_derived[at.LINEAR], by_derived[at.QUADRATIC] = by_linear, by_quadratic
    by_derived[at.VARIANCE], by_derived[at.BLUR] = by_variance, by_blur
    by_derived[at.FILTER], by_derived[at.TILT] = by_kappa, _PUSH * by_tilt
