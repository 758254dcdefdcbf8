"""The collapsed Gibbs sweep of the IV model, whose cost does not grow with the areas."""

import math
from typing import NamedTuple

import numpy as np

from econzoo.custom_steps.iv.kernels.conditionals import (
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
from econzoo.custom_steps.iv.kernels.effects import Modes, draw_effects, draw_effects_by_modes
from econzoo.custom_steps.iv.kernels.ridge import ridge_move
from econzoo.custom_steps.iv.kernels.table import Table, gram_at, squares_series
from econzoo.numerics.adjacency import Adjacency
from econzoo.numerics.compiling import kernel
from econzoo.numerics.linalg import (
    cholesky,
    inverse_from_cholesky,
    inverse_wishart,
    normal_from_precision,
)

# The slice sampler's step in log(ratio), and its most steps: Neal's (2003) w and m.
SLICE_WIDTH = 2.0
SLICE_STEPS = 32
NOISE, RATIO = 0, 1


class Data(NamedTuple):
    """The data in the sampler's coordinates."""

    columns: np.ndarray  # D
    stage_squares: np.ndarray  # cross-products of the first stage's least-squares residuals
    # The endogenous regressors' coordinates in the two bases. The reduced form has no rows
    # in the first, and no ridge to move along.
    on_regressors: np.ndarray
    on_instruments: np.ndarray
    table: Table
    graph: Adjacency  # not read when the table has rank zero
    modes: Modes


class State(NamedTuple):
    """The parameters in the sampler's coordinates. A trace has a leading axis of draws."""

    beta: np.ndarray
    control: np.ndarray
    stage: np.ndarray
    stage_cov: np.ndarray
    scales: np.ndarray  # indexed by NOISE and RATIO


@kernel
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
        if trial == here or right - left < 1e-15:  # shrunk to nothing: only rounding is left
            return ratio
        if trial < here:
            left = trial
        else:
            right = trial


@kernel
def update_outcome(rng: np.random.Generator, prior: Prior, gram: np.ndarray, state: State) -> None:
    """Draw the outcome's coefficients and the control together."""
    precision, shift = outcome_conditional(prior, gram, state.stage, state.scales[NOISE])
    drawn = normal_from_precision(rng, cholesky(precision), shift)
    for i in range(state.beta.size):
        state.beta[i] = drawn[i]
    for j in range(state.control.size):
        state.control[j] = drawn[state.beta.size + j]


@kernel
def update_stage(
    rng: np.random.Generator,
    prior: Prior,
    gram: np.ndarray,
    data: Data,
    state: State,
) -> None:
    """Draw the first stage's coefficients, move along the ridge, and draw its covariance."""
    beta, control, stage, stage_cov, scales = state
    m, width = stage.shape
    inverse = inverse_from_cholesky(cholesky(stage_cov))
    precision, shift = stage_conditional(prior, gram, beta, control, inverse, scales[NOISE])
    drawn = normal_from_precision(rng, cholesky(precision), shift)
    for j in range(m):
        for a in range(width):
            stage[j, a] = drawn[j * width + a]
    bases = data.on_regressors, data.on_instruments
    ridge_move(rng, prior, bases[0], bases[1], beta, control, stage, inverse, scales[NOISE])
    df, scale = stage_cov_conditional(prior, data.columns.shape[0], data.stage_squares, stage)
    covariance = inverse_wishart(rng, df, scale)
    for i in range(m):
        for j in range(m):
            stage_cov[i, j] = covariance[i, j]


@kernel
def run(
    rng: np.random.Generator,
    data: Data,
    prior: Prior,
    state: State,
    sweeps: int,
    trace: State,
    effects: np.ndarray,
) -> None:
    """Fill each row of `trace` and of `effects` with a draw, `sweeps` sweeps after the last."""
    columns, table, graph = data.columns, data.table, data.graph
    beta, control, stage, stage_cov, scales = state
    count = columns.shape[0]
    contrast, residual = np.empty(0), np.empty(count)
    for draw in range(effects.shape[0]):
        for _ in range(sweeps):
            gram = gram_at(table, scales[RATIO])
            update_outcome(rng, prior, gram, state)
            if control.size:
                update_stage(rng, prior, gram, data, state)
            contrast = residual_contrast(beta, control, stage)
            terms = variances_conditional(prior, count, squares_series(table, contrast), control)
            if table.rank > 0:
                scales[RATIO] = slice_ratio(rng, table, terms, scales[RATIO])
            rate = noise_rate(table, terms, scales[RATIO])
            if not math.isfinite(rate):
                raise FloatingPointError(
                    "The posterior density is not finite at the chain's state."
                )
            scales[NOISE] = rate / rng.standard_gamma(terms.shape)

        noise, ratio = scales[NOISE], scales[RATIO]
        if data.modes.values.size:
            _record(draw_effects_by_modes(rng, data.modes, contrast, noise, ratio), effects[draw])
        elif table.rank > 0:
            for i in range(count):
                residual[i] = 0.0
                for c in range(contrast.size):
                    residual[i] += columns[i, c] * contrast[c]
            _record(draw_effects(rng, graph, residual, noise, ratio), effects[draw])
        _record(beta, trace.beta[draw])
        _record(control, trace.control[draw])
        _record(scales, trace.scales[draw])
        for j in range(control.size):
            _record(stage[j], trace.stage[draw, j])
            _record(stage_cov[j], trace.stage_cov[draw, j])


@kernel
def _record(values: np.ndarray, row: np.ndarray) -> None:
    for i in range(values.size):
        row[i] = values[i]
