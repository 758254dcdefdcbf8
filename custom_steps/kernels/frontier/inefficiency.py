"""Each cell's total inefficiency from its full conditional, with the effects integrated out."""

import math

import numpy as np
from numba import njit

from econzoo.custom_steps.kernels.frontier.types import (
    EFFECT,
    FLOOR,
    MEAN,
    NOISE,
    RHO,
    Cells,
    Prior,
    State,
    cell_residuals,
    own_density,
)
from econzoo.custom_steps.kernels.truncated_normal import truncated_exponential, truncated_normal
from econzoo.data.spillovers.pattern import Links


@njit(cache=True, error_model="numpy", inline="always")
def prior_of_shift(
    start: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
    own: np.ndarray,
    i: int,
    t: int,
    rho: float,
    q: float,
    p: float,
) -> tuple[float, float, float, float]:
    """(b, c, lowest, highest) of the prior exp(b d - c d^2 / 2) of adding d to u_it.

    That adds d to e_it, and takes rho w_ji d from e_jt for each j that looks to i, as the rows
    of W' list them. All must stay positive, and the j with the least e_jt / w_ji binds first.
    """
    weights = squares = weighted = 0.0
    room = np.inf
    for link in range(start[i], start[i + 1]):
        weight, other = value[link], own[index[link], t]
        weights += weight
        squares += weight * weight
        weighted += weight * other
        room = min(room, other / weight)
    lowest = max(-own[i, t], room / rho) if rho < 0.0 else -own[i, t]
    highest = room / rho if rho > 0.0 else np.inf
    linear = q * (rho * weights - 1.0) + p * (rho * weighted - own[i, t])
    return linear, p * (1.0 + rho * rho * squares), lowest, highest


@njit(cache=True, error_model="numpy", inline="always")
def likelihood_of_shift(
    count: float, residual: float, unit_sum: float, pooling: float, noise_precision: float
) -> tuple[float, float]:
    """(b, c) of the likelihood exp(b d - c d^2 / 2) of adding d to one cell's u.

    Without a_i a unit's residuals have precision (I - k 1 1') / sigma^2, where k is ``pooling``,
    sigma_a^2 / (sigma^2 + n_i sigma_a^2), and ``unit_sum`` is their sum.
    """
    weight = count * noise_precision
    return weight * (residual - pooling * unit_sum), weight * (1.0 - pooling * count)


@njit(cache=True, error_model="numpy")
def update_inefficiencies(
    rng: np.random.Generator, cells: Cells, transposed: Links, prior: Prior, state: State
) -> None:
    """One sweep over the cells. The effects must be drawn again before they are next used."""
    own, total, count = state.own, state.total, cells.count
    start, index, value = transposed
    rho, variance = state.scalars[RHO], state.scalars[NOISE] ** 2
    effect_variance, noise_precision = state.scalars[EFFECT] ** 2, 1.0 / variance
    q, p = own_density(prior.half_normal, state.scalars[MEAN])
    residual = cell_residuals(cells, state.beta)
    units, slots = own.shape
    for i in range(units):
        pooling = effect_variance / (variance + cells.unit_count[i] * effect_variance)
        unit_sum = 0.0
        for t in range(slots):
            unit_sum += count[i, t] * (residual[i, t] - total[i, t])
        for t in range(slots):
            b, c, lowest, highest = prior_of_shift(start, index, value, own, i, t, rho, q, p)
            linear, precision = likelihood_of_shift(
                count[i, t], residual[i, t] - total[i, t], unit_sum, pooling, noise_precision
            )
            linear, spread = linear + b, 1.0 / (precision + c)
            if spread < np.inf:
                centre, sd = linear * spread, math.sqrt(spread)
                # Most draws fall inside at once, and are then exact.
                d = centre + sd * rng.standard_normal()
                if not lowest < d < highest:
                    d = truncated_normal(rng, centre, sd, lowest, highest)
            else:
                d = truncated_exponential(rng, -linear, lowest, highest)
            unit_sum -= count[i, t] * d
            total[i, t] += d
            own[i, t] = max(own[i, t] + d, FLOOR)
            for link in range(start[i], start[i + 1]):
                j = index[link]
                own[j, t] = max(own[j, t] - rho * d * value[link], FLOOR)
