"""A short Hamiltonian trajectory for the parameters, under the density of ``transport``."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from econzoo.custom_steps.kernels.frontier.transport import Frame, evaluate
from econzoo.custom_steps.kernels.frontier.types import (
    EFFECT,
    FLOOR,
    MEAN,
    NOISE,
    RHO,
    Cells,
    Directions,
    Prior,
    State,
    cell_residuals,
)
from econzoo.custom_steps.kernels.linalg import cholesky, solve_lower, solve_upper
from econzoo.data.spillovers.pattern import Pattern
from econzoo.data.spillovers.solver import Factors

# Positions in Tuning.values.
LEAP, LEVEL_STEP, ROUNDS = range(3)

# In whitened units, a little over a quarter of an orbit.
_LENGTH = 1.8
_MOST_LEAPS = 8


class Tuning(NamedTuple):
    """What warm-up adapts: the mass matrix, two step sizes, and a count of its rounds."""

    mass: np.ndarray
    values: np.ndarray


@njit(cache=True, error_model="numpy")
def fix_frame(
    rng: np.random.Generator, cells: Cells, directions: Directions, prior: Prior, state: State
) -> tuple[Frame, np.ndarray]:
    """The frame around ``state``, without its scores yet, and the position of ``state`` in it."""
    units, slots = cells.count.shape
    pooled = slots == 1 and prior.effect_scale > 0.0
    noise, pooled_variance = state.scalars[NOISE], state.scalars[EFFECT] ** 2 if pooled else 0.0
    beta, average = state.beta.copy(), state.total.mean()
    for k in range(beta.size):
        beta[k] += average * directions.intercept[k]
    residual, share, spare = cell_residuals(cells, beta), np.ones(units * slots), cells.observations
    for i in range(units):
        for t in range(slots):
            if cells.count[i, t] > 0.0:
                share[i * slots + t] = 1.0 / cells.count[i, t]
                residual[i, t] -= 0.0 if pooled else state.effect[i]
                spare -= 1.0
            else:
                sd = math.sqrt(noise * noise + pooled_variance)
                fitted = state.total[i, t] - average * directions.level[i, t]
                residual[i, t] = fitted + sd * rng.standard_normal()
    free, rho = directions.basis.shape[1], state.scalars[RHO]
    position = np.zeros(free + 4)
    if prior.rho_upper > prior.rho_lower:
        position[free + RHO] = math.log((rho - prior.rho_lower) / (prior.rho_upper - rho))
    position[free + MEAN] = math.log(state.scalars[MEAN])
    position[free + NOISE] = math.log(noise)
    position[free + EFFECT] = 0.5 * math.log(pooled_variance) if pooled else 0.0
    scores = np.empty(units * slots)
    return Frame(beta, residual.reshape(share.size), share, scores, pooled, spare), position


@njit(cache=True, error_model="numpy")
def _learn_mass(tuning: Tuning, gradient: np.ndarray, whitened: np.ndarray) -> None:
    """At equilibrium the gradient's outer product averages to the curvature.

    Early rounds are forgotten, and a huge gradient, as at a poor start, counts as a large one.
    """
    size, length = gradient.size, 0.0
    for j in range(size):
        length += whitened[j] ** 2
    if not length < np.inf:
        return
    rate = 3.0 / (tuning.values[ROUNDS] + 12.0 * size)
    weight = rate * min(1.0, 5.0 * size / length)
    for j in range(size):
        if gradient[j] != 0.0:  # a parameter that this model lacks keeps its unit mass
            for k in range(size):
                tuning.mass[j, k] += weight * gradient[j] * gradient[k] - rate * tuning.mass[j, k]
            tuning.mass[j, j] *= 1.0 + 1e-9


@njit(cache=True, error_model="numpy")
def update_jointly(
    rng: np.random.Generator,
    cells: Cells,
    pattern: Pattern,
    factors: Factors,
    directions: Directions,
    prior: Prior,
    state: State,
    tuning: Tuning,
    tune: bool,
) -> float:
    """Move the parameters and the inefficiencies together; returns the chance of acceptance.

    With one cell per unit, the effects must be drawn again before they are next used.
    """
    frame, position = fix_frame(rng, cells, directions, prior, state)
    size = position.size
    trial = State(
        state.beta.copy(), state.scalars.copy(), state.effect, state.own.copy(), state.total.copy()
    )
    gradient, momentum = np.empty(size), np.empty(size)
    factor = cholesky(tuning.mass)
    leap = tuning.values[LEAP] * (0.85 + 0.3 * rng.random())
    leaps = min(math.ceil(_LENGTH / tuning.values[LEAP]), _MOST_LEAPS)

    gain = 0.0
    for j in range(size):
        momentum[j] = rng.standard_normal()
        gain += 0.5 * momentum[j] ** 2
    for count in range(leaps + 1):
        density = evaluate(
            position, cells, pattern, factors, directions, frame, prior, trial, gradient, count == 0
        )
        force = solve_lower(factor, gradient)
        if count == 0:
            gain -= density
            if tune:
                _learn_mass(tuning, gradient, force)
        if not abs(density) < np.inf:
            return 0.0
        for j in range(size):
            momentum[j] += (0.5 if count == 0 or count == leaps else 1.0) * leap * force[j]
        if count == leaps:
            gain += density
            break
        velocity = solve_upper(factor, momentum)
        for j in range(size):
            position[j] += leap * velocity[j]
    for j in range(size):
        gain -= 0.5 * momentum[j] ** 2

    if -rng.standard_exponential() < gain:
        for k in range(state.beta.size):
            state.beta[k] = trial.beta[k]
        for k in range(state.scalars.size):
            state.scalars[k] = trial.scalars[k]
        for i in range(state.own.shape[0]):
            for t in range(state.own.shape[1]):
                state.own[i, t] = max(trial.own[i, t], FLOOR)
                state.total[i, t] = trial.total[i, t]
    return math.exp(min(gain, 0.0)) if gain > -np.inf else 0.0
