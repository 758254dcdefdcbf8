"""Households' tastes and choices at one draw of the parameters.

Where ``y`` is NaN, the household is a new one whose use has not been seen.
"""

import math

import numpy as np

from econzoo.custom_steps.block_rate.kernels.choice import (
    EXACT,
    LOWER,
    STATE,
    UPPER,
    partition,
    use_in_state,
)
from econzoo.custom_steps.block_rate.kernels.indifference import compiled
from econzoo.custom_steps.block_rate.kernels.likelihood import (
    CENTRE,
    SPREAD,
    WEIGHT,
    Theta,
    new_states,
    weigh,
)
from econzoo.custom_steps.kernels.truncated_normal import log_normal_mass, truncated_normal


@compiled
def state_probabilities(
    budget: np.ndarray, method: int, linear: bool, y: np.ndarray, mean: np.ndarray, theta: Theta
) -> np.ndarray:
    """The probability of each state, by household."""
    states = new_states(budget)
    out = np.zeros((y.size, states.shape[0]))
    for i in range(y.size):
        count = partition(budget, i, method, linear, theta[0], theta[1], states)
        weigh(budget, i, y[i], mean[i], theta, states, count)
        for row in range(count):
            out[i, int(states[row, STATE])] = states[row, WEIGHT]
    return out


@compiled
def draw_tastes(
    rng: np.random.Generator,
    budget: np.ndarray,
    method: int,
    linear: bool,
    y: np.ndarray,
    mean: np.ndarray,
    theta: Theta,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the state, then the taste within it (Miyawaki and Omori 2007, step 5).

    Returns the tastes, and the use before noise on the scale of ``y``.
    """
    states = new_states(budget)
    tastes, use = np.empty(y.size), np.empty(y.size)
    for i in range(y.size):
        count = partition(budget, i, method, linear, theta[0], theta[1], states)
        weigh(budget, i, y[i], mean[i], theta, states, count)
        row, left = 0, rng.random()
        for candidate in range(count):
            if states[candidate, WEIGHT] > 0 and left >= 0:
                row = candidate
                left -= states[row, WEIGHT]
        tastes[i] = truncated_normal(
            rng, states[row, CENTRE], states[row, SPREAD], states[row, LOWER], states[row, UPPER]
        )
        use[i] = use_in_state(budget, i, int(states[row, STATE]), theta[0], theta[1], tastes[i])
    return tastes, use


@compiled
def choose(budget: np.ndarray, linear: bool, a: float, b: float, tastes: np.ndarray) -> np.ndarray:
    """The use, or its log, that maximises each household's utility."""
    states = new_states(budget)
    use = np.empty(tastes.size)
    for i in range(tastes.size):
        row = partition(budget, i, np.int64(EXACT), linear, a, b, states) - 1
        while row > 0 and states[row, LOWER] > tastes[i]:
            row -= 1
        use[i] = use_in_state(budget, i, int(states[row, STATE]), a, b, tastes[i])
    return use


@compiled
def expected_use(budget: np.ndarray, linear: bool, mean: np.ndarray, theta: Theta) -> float:
    """Total use before noise, in levels, averaged over the tastes of new households."""
    a, b, sd, _ = theta
    states = new_states(budget)
    total = 0.0
    for i in range(mean.size):
        for row in range(partition(budget, i, np.int64(EXACT), linear, a, b, states)):
            state = int(states[row, STATE])
            level = use_in_state(budget, i, state, a, b, mean[i])
            low, high = (states[row, LOWER] - mean[i]) / sd, (states[row, UPPER] - mean[i]) / sd
            slope = sd * (state % 2)  # at a kink, use does not move with taste
            if linear:
                ends = math.exp(-0.5 * low * low) - math.exp(-0.5 * high * high)
                total += level * math.exp(log_normal_mass(low, high))
                total += slope * ends / math.sqrt(2 * math.pi)
            else:
                mass = log_normal_mass(low - slope, high - slope)
                total += math.exp(level + 0.5 * slope * slope + mass)
    return total
