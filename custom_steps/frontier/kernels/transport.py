"""The posterior under a transport map, in whose coordinates it is nearly a standard normal.

Given the latent values, the parameters can hardly move. So each layer in turn is replaced by its
scores in a rough conditional distribution, given the residuals that the earlier layers leave and
with the later ones at their expectations. That is a change of variables, and so exact however rough
the conditionals are. The closer they are, the less the scores depend on the parameters.

A position is the scalars' coordinates, the slopes of the log scales, beta and the scores. The data
pin the intercept plus the expected inefficiency, so that sum stands in for the intercept.
"""

import math
from typing import NamedTuple

import numpy as np

from econzoo.custom_steps.frontier.kernels.layers import (
    BY_EXPECTED,
    BY_INFORMATION,
    BY_MEAN,
    BY_SIGNAL,
    EXPECTED,
    INFORMATION,
    MEAN,
    SIGNAL,
    TAPE_ROWS,
    TOTAL,
    backward,
    forward,
    lag,
    spill,
)
from econzoo.custom_steps.frontier.kernels.scalars import (
    DECAY_RATE,
    DENSITY,
    DERIVED,
    LEVEL,
    LOG_NOISE,
    SCALE,
    SHARING,
    SPILLOVER,
    derive,
    locate,
    log_determinant,
)
from econzoo.custom_steps.frontier.kernels.types import (
    DECAY,
    FAST,
    LASTING,
    LAYERS,
    NOISE,
    NU,
    PSI,
    RHO,
    SHOCK,
    TRANSIENT,
    Arrays,
    Design,
    State,
    Target,
    add,
    dot,
    overwrite,
    precisions_of,
    scales_of,
    sum_of_logs,
    total_of,
)
from econzoo.numerics.compiling import kernel
from econzoo.numerics.spillovers.solver import TOLERANCE

# Where on a trajectory a position is. Only at its ends does the density count.
FIRST, BETWEEN, LAST = range(3)
# The rows of `Frame.cells`. A WEIGHT is an innovation's precision over that of an average one. The
# earlier layers see a cell through its transient inefficiency too, and give it a LOOSE weight.
REST, WEIGHT, LOOSE, LOADING, LOADED, ONES, LAGGED_NOISE = range(7)

# Leaves the force within about 0.02 of its standard deviation, on maps of any size.
_SLACK = 10.0
_NUDGE = 1e-6


class Frame(NamedTuple):
    """What `evaluate` leaves for `differentiate`."""

    tapes: Arrays  # for each layer
    cells: np.ndarray
    derived: np.ndarray


def new_frame(target: Target) -> Frame:
    """Room for one chain."""
    sizes, cells = np.diff(target.design.first_score), target.design.counted.size
    tapes = tuple(np.zeros((TAPE_ROWS, size)) for size in sizes)
    return Frame(tapes, np.ones((LAGGED_NOISE + 1, cells)), np.zeros(DERIVED))


@kernel(error_model="numpy")
def position_of(target: Target, state: State) -> np.ndarray:
    """A state's position, which the ``FIRST`` stage of `evaluate` completes."""
    position = np.zeros(target.design.first_score[-1])
    locate(target.prior, state.scalars, position)
    overwrite(state.slopes, position[NU:])
    return position


@kernel(error_model="numpy", fastmath=FAST)
def _collect(design: Design, layer: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Sum a b over each value's cells. A unit's are adjacent, and need no index."""
    owner, run = design.owner[layer], np.uint64(a.size // out.size)
    if layer == TRANSIENT:
        for c in range(out.size):
            out[c] = a[c] * b[c]
    elif layer == SHOCK:
        out[:] = 0.0
        for c in range(owner.size):
            out[owner[c]] += a[c] * b[c]
    else:
        for j in range(np.uint64(out.size)):
            out[j] = dot(a[j * run : j * run + run], b[j * run : j * run + run])


@kernel(error_model="numpy", fastmath=FAST)
def _spread(
    design: Design, layer: int, scale: float, a: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Add scale a times its value to each cell."""
    owner = design.owner[layer]
    if layer == TRANSIENT:
        for c in range(out.size):
            out[c] += scale * a[c] * values[c]
    else:
        for c in range(out.size):
            out[c] += scale * a[c] * values[owner[c]]


@kernel(error_model="numpy")
def _weights(frame: Frame, layer: int) -> tuple[np.ndarray, np.ndarray]:
    """How a layer's values load on the cells, and that times the weights that it gives them."""
    if layer == LASTING:
        return frame.cells[LOADING], frame.cells[LOADED]
    return frame.cells[ONES], frame.cells[WEIGHT if layer == TRANSIENT else LOOSE]


@kernel(error_model="numpy", fastmath=FAST)
def _weigh(target: Target, frame: Frame, state: State) -> None:
    """Write the cells' weights, and the information that they give on each layer's values."""
    design, precision, cells = target.design, precisions_of(target.design, state), frame.cells
    weight, loose, loading, loaded = cells[WEIGHT], cells[LOOSE], cells[LOADING], cells[LOADED]
    variance, share = state.scalars[NOISE] ** 2, 0.5 * target.prior.present[TRANSIENT]
    for c in range(precision.size if target.prior.present[DECAY] else 0):
        loading[c] = math.exp(state.scalars[DECAY] * design.age[c])
    for c in range(precision.size):
        weight[c] = precision[c] * variance
        loose[c] = weight[c] / (1.0 - share + share * weight[c])
        loaded[c] = loose[c] * loading[c]
    for layer in range(LAYERS):
        if target.prior.present[layer]:
            _collect(design, layer, *_weights(frame, layer), frame.tapes[layer][INFORMATION])


@kernel(error_model="numpy")
def _tolerance(state: State) -> float:
    """For solutions that only steer. The gradient's terms cancel more, the less the noise."""
    values = state.scalars
    waste = (values[LASTING] + values[TRANSIENT]) / (1.0 - values[RHO]) / values[NOISE]
    return min(max(_SLACK / (1.0 + waste * waste) / math.sqrt(state.y.size), TOLERANCE), 0.01)


@kernel(error_model="numpy")
def _set_coefficients(
    position: np.ndarray, target: Target, frame: Frame, state: State, first: bool
) -> float:
    """Write beta and the slopes; returns their log prior."""
    design, prior, beta, slopes = target.design, target.prior, state.beta, state.slopes
    density = 0.0
    for k in range(slopes.size):
        slopes[k] = position[NU + k]
        density -= 0.5 * (slopes[k] / prior.slope_sd[k]) ** 2
    away, along, level = beta.copy(), position[NU + slopes.size :], frame.derived[LAYERS, LEVEL]
    for k in range(beta.size):
        if first:
            along[k] = beta[k] + level * design.intercept[k]
        else:
            beta[k] = along[k] - level * design.intercept[k]
        away[k] = beta[k] - prior.beta_mean[k]
    for k in range(beta.size):
        density -= 0.5 * away[k] * dot(prior.beta_precision[k], away)
    return density


@kernel(error_model="numpy", fastmath=FAST)
def _deviance(state: State, weight: np.ndarray) -> float:
    """Of the innovations. Given `latent.draw_weights`, Student ones have two more degrees."""
    degrees, precision = state.scalars[NU] + 2.0, state.scalars[NOISE] ** -2.0
    terms = weight * state.innovation * state.innovation
    if degrees == np.inf:
        return precision * total_of(terms)
    for c in range(terms.size):
        terms[c] = 1.0 + precision / degrees * terms[c]
    return (degrees + 1.0) * sum_of_logs(terms)


@kernel(error_model="numpy", fastmath=FAST)
def evaluate(position: np.ndarray, target: Target, frame: Frame, state: State, stage: int) -> float:
    """The log density at a position, to which this sets ``state``.

    At the ``FIRST`` stage ``state`` is there already, and the position is completed from it. In
    ``BETWEEN`` systems are solved roughly: any force that depends on the position alone leaves a
    trajectory reversible.
    """
    design, present, derived = target.design, target.prior.present, frame.derived
    derive(position, target, state.scalars, derived)
    density = derived[LAYERS, DENSITY]
    density += _set_coefficients(position, target, frame, state, stage == FIRST)
    rho, psi, rest = state.scalars[RHO], state.scalars[PSI], frame.cells[REST]
    tolerance = _tolerance(state) if stage == BETWEEN else TOLERANCE
    if stage == FIRST or present[DECAY] or len(design.terms[NOISE]):
        _weigh(target, frame, state)
    overwrite(state.y, rest)
    for k in range(state.beta.size):
        add(-state.beta[k], design.x[k], rest)
    for layer in range(LAYERS):
        tape = frame.tapes[layer]
        overwrite(scales_of(design, state, layer), tape[MEAN])
        if present[layer] and layer in (LASTING, TRANSIENT):
            overwrite(tape[MEAN], tape[EXPECTED])  # and roughly what spills over
            spilt = total_of(tape[MEAN]) / tape.shape[1] * rho / (1.0 - rho)
            add(spilt, design.spills[layer], tape[EXPECTED])
            _spread(design, layer, -1.0, _weights(frame, layer)[0], tape[EXPECTED], rest)
    for layer in range(LAYERS):
        if not present[layer]:
            continue
        tape, values = frame.tapes[layer], state[layer]
        (loading, weight), signal, total = _weights(frame, layer), tape[SIGNAL], tape[TOTAL]
        information, expected = tape[INFORMATION], tape[EXPECTED]
        bounded, spatial = layer in (LASTING, TRANSIENT), present[RHO] and layer != SHOCK
        _collect(design, layer, weight, rest, signal)
        for j in range(signal.size):
            signal[j] /= information[j] + 1e-100
        scores, first = position[design.first_score[layer] :][: values.size], stage == FIRST
        density += forward(target, derived[layer], tape, scores, values, bounded, spatial, first)
        overwrite(values, total)
        if bounded and spatial:
            add(1.0, expected, total)
            add(-1.0, tape[MEAN], total)
            spill(target, rho, values, total, False, tolerance)
        add(-1.0, expected, total)  # from here on, the total less its expectation
        _spread(design, layer, -1.0, loading, total, rest)

    innovation = state.innovation
    overwrite(rest, innovation)
    if present[PSI]:
        overwrite(lag(target, rest, False), frame.cells[LAGGED_NOISE])
        add(-psi, frame.cells[LAGGED_NOISE], innovation)
        density += log_determinant(target.spectrum, psi)[0] * rest.size / design.units
    for g in range(design.gaps.size):
        state.gap_noise[g] = rest[design.gaps[g]]
    # The noise's terms are centred, so their slopes drop out of the sum of its log scales.
    density -= total_of(design.counted) * derived[LAYERS, LOG_NOISE]
    return density - 0.5 * _deviance(state, frame.cells[WEIGHT])


@kernel(error_model="numpy", fastmath=FAST)
def _through_weights(
    target: Target, frame: Frame, layer: int, by_rest: np.ndarray, by_log_weight: np.ndarray
) -> float:
    """A layer's part in the derivatives in the log weights; returns its part in the decay's.

    With weights w and loadings h, information is sum(w h^2) and signal sum(w h rest) over that.
    """
    design, tape, (loading, weight) = target.design, frame.tapes[layer], _weights(frame, layer)
    signal, total, by_signal = tape[SIGNAL], tape[TOTAL], tape[BY_SIGNAL]
    rest, owner, by_information = frame.cells[REST], design.owner[layer], tape[BY_INFORMATION]
    share = 0.5 * (target.prior.present[TRANSIENT] and layer != TRANSIENT)
    by_decay, loose = 0.0, frame.cells[LOOSE]
    for c in range(rest.size):
        j = owner[c]
        rest[c] += loading[c] * total[j]  # as this layer saw it
        linear = weight[c] * by_signal[j] * rest[c]
        square = weight[c] * loading[c] * (by_information[j] - by_signal[j] * signal[j])
        by_log_weight[c] += (linear + square) * (1.0 - share * loose[c])
        by_decay += design.age[c] * (linear + 2.0 * square - by_rest[c] * loading[c] * total[j])
    return by_decay if layer == LASTING else 0.0


@kernel(error_model="numpy", fastmath=FAST)
def _through_layers(
    target: Target,
    frame: Frame,
    state: State,
    by_rest: np.ndarray,
    by_log_weight: np.ndarray,
    by_derived: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Turn the derivatives in the last residuals into those in the first."""
    design, present, rho = target.design, target.prior.present, state.scalars[RHO]
    for layer in range(LAYERS - 1, -1, -1):
        if not present[layer]:
            continue
        tape = frame.tapes[layer]
        (loading, weight), by_signal = _weights(frame, layer), tape[BY_SIGNAL]
        bounded, spatial = layer in (LASTING, TRANSIENT), present[RHO] and layer != SHOCK
        _collect(design, layer, loading, by_rest, tape[BY_EXPECTED])
        by_value = np.zeros(by_signal.size)
        add(-1.0, tape[BY_EXPECTED], by_value)
        if bounded and spatial:
            spill(target, rho, by_value.copy(), by_value, True, _tolerance(state))
            # W u is (u - e) / rho. The gradient only steers, so its loss at zero harms nothing.
            spilt = dot(by_value, tape[TOTAL]) + dot(by_value, tape[EXPECTED])
            spilt -= dot(by_value, state[layer])
            by_derived[LAYERS, SPILLOVER] += spilt / rho if abs(rho) > 1e-9 else 0.0
        derived, by_scores = frame.derived[layer], gradient[design.first_score[layer] :]
        backward(
            target,
            derived,
            tape,
            state[layer],
            by_value,
            bounded,
            spatial,
            by_derived[layer],
            by_scores,
        )
        information = tape[INFORMATION]
        for j in range(by_signal.size):
            by_signal[j] = by_signal[j] / information[j] if information[j] > 0.0 else 0.0
        if present[DECAY] or len(design.terms[NOISE]):
            by_decay = _through_weights(target, frame, layer, by_rest, by_log_weight)
            by_derived[LAYERS, DECAY_RATE] += by_decay
        _spread(design, layer, 1.0, weight, by_signal, by_rest)


@kernel(error_model="numpy", fastmath=FAST)
def _through_means(
    target: Target,
    frame: Frame,
    state: State,
    by_rest: np.ndarray,
    by_derived: np.ndarray,
    by_slopes: np.ndarray,
) -> None:
    """The derivatives in the layers' scales and slopes, through their expectations too."""
    design, present, rho = target.design, target.prior.present, state.scalars[RHO]
    for layer in range(LAYERS):
        if not present[layer]:
            continue
        tape, owner, loading = frame.tapes[layer], design.owner[layer], _weights(frame, layer)[0]
        mean, by_mean, by_expected = tape[MEAN], tape[BY_MEAN], tape[BY_EXPECTED]
        common = 0.0
        if layer in (LASTING, TRANSIENT):
            at_first = np.empty(mean.size)
            _collect(design, layer, loading, by_rest, at_first)
            add(-1.0, at_first, by_expected)
            add(1.0, by_expected, by_mean)
            by_spilt = dot(design.spills[layer], by_expected) / (1.0 - rho)
            by_derived[LAYERS, SPILLOVER] += by_spilt * total_of(mean) / mean.size / (1.0 - rho)
            common = by_spilt * rho / mean.size
        for c in range(by_rest.size if layer == LASTING and present[DECAY] else 0):
            change = design.age[c] * loading[c] * tape[EXPECTED, owner[c]]
            by_derived[LAYERS, DECAY_RATE] -= by_rest[c] * change
        for j in range(mean.size):
            by_mean[j] = (by_mean[j] + common) * mean[j]
        by_derived[layer, SCALE] = total_of(by_mean) / state.scalars[layer]
        for k in range(len(design.terms[layer])):
            by_slopes[design.first_slope[layer] + k] += dot(design.terms[layer][k], by_mean)


@kernel(error_model="numpy", fastmath=FAST)
def differentiate(position: np.ndarray, target: Target, frame: Frame, state: State) -> np.ndarray:
    """The gradient where `evaluate` has just been, by the chain rule backwards."""
    design, prior, weight = target.design, target.prior, frame.cells[WEIGHT]
    gradient, by_derived = np.zeros(position.size), np.zeros(DERIVED)
    innovation, by_slopes, general = state.innovation, gradient[NU:], by_derived[LAYERS]
    by_rest, by_log_weight = np.empty(weight.size), np.empty(weight.size)
    precision, per_degree = state.scalars[NOISE] ** -2.0, 1.0 / (state.scalars[NU] + 2.0)
    for c in range(weight.size):
        pull = precision * weight[c] * innovation[c]
        by_rest[c] = -pull * (1.0 + per_degree) / (1.0 + per_degree * pull * innovation[c])
        by_log_weight[c] = 0.5 * by_rest[c] * innovation[c]
    general[DENSITY] = 1.0
    general[LOG_NOISE] = -dot(by_rest, innovation) - total_of(design.counted)
    if prior.present[PSI]:
        slope = log_determinant(target.spectrum, state.scalars[PSI])[1]
        general[SHARING] = slope * weight.size / design.units
        general[SHARING] -= dot(by_rest, frame.cells[LAGGED_NOISE])
        add(-state.scalars[PSI], lag(target, by_rest, True), by_rest)
    _through_layers(target, frame, state, by_rest, by_log_weight, by_derived, gradient)
    _through_means(target, frame, state, by_rest, by_derived, by_slopes)
    for k in range(len(design.terms[NOISE])):
        by_slopes[design.first_slope[NOISE] + k] -= 2.0 * dot(design.terms[NOISE][k], by_log_weight)
    for k in range(state.slopes.size):
        by_slopes[k] -= state.slopes[k] / prior.slope_sd[k] ** 2
    away = state.beta.copy()
    add(-1.0, prior.beta_mean, away)
    for k in range(away.size):
        by_beta = -dot(design.x[k], by_rest) - dot(prior.beta_precision[k], away)
        gradient[NU + state.slopes.size + k] = by_beta
        general[LEVEL] -= by_beta * design.intercept[k]

    # `derive` costs nothing beside the cells, so differences serve for its derivatives.
    nudged, values, changed = position[:NU].copy(), state.scalars.copy(), np.zeros(DERIVED)
    for j in range(NU):
        if prior.present[j]:
            nudged[j] += _NUDGE
            derive(nudged, target, values, changed)
            add(-1.0, frame.derived.ravel(), changed.ravel())
            gradient[j], nudged[j] = dot(changed.ravel(), by_derived.ravel()) / _NUDGE, position[j]
    return gradient
