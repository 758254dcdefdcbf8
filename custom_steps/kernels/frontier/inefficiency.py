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

LINEAR, LOWEST, HIGHEST = range(3)


@njit(cache=True, error_model="numpy", inline="always")
def prior_of_shift(
    transposed: Links, own: np.ndarray, i: int, rho: float, q: float, p: float, out: np.ndarray
) -> float:
    """The prior of adding d to u_it, for each t: exp(b d - c d^2 / 2) on an interval.

    That adds d to e_it, and takes rho w_ji d from e_jt for each j that looks to i; all of them
    must stay positive. Writes b and the interval's ends to the rows of ``out``, and returns c.
    """
    start, index, value = transposed
    slots = own.shape[1]
    for t in range(slots):
        out[LINEAR, t] = -q - p * own[i, t]
        out[LOWEST, t] = -own[i, t]
        out[HIGHEST, t] = np.inf
    precision = p
    for link in range(start[i], start[i + 1]):
        j, pull = index[link], rho * value[link]
        precision += p * pull * pull
        reach = 1.0 / pull
        for t in range(slots):
            out[LINEAR, t] += pull * (q + p * own[j, t])
        if pull > 0.0:
            for t in range(slots):
                out[HIGHEST, t] = min(out[HIGHEST, t], own[j, t] * reach)
        elif pull < 0.0:
            for t in range(slots):
                out[LOWEST, t] = max(out[LOWEST, t], own[j, t] * reach)
    return precision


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
    ahead, shift = np.empty((3, slots)), np.empty(slots)
    for i in range(units):
        prior_precision = prior_of_shift(transposed, own, i, rho, q, p, ahead)
        pooling = effect_variance / (variance + cells.unit_count[i] * effect_variance)
        unit_sum = 0.0
        for t in range(slots):
            unit_sum += count[i, t] * (residual[i, t] - total[i, t])
        for t in range(slots):
            linear, precision = likelihood_of_shift(
                count[i, t], residual[i, t] - total[i, t], unit_sum, pooling, noise_precision
            )
            linear, spread = linear + ahead[LINEAR, t], 1.0 / (precision + prior_precision)
            lowest, highest = ahead[LOWEST, t], ahead[HIGHEST, t]
            if spread < np.inf:
                centre, sd = linear * spread, math.sqrt(spread)
                # Most draws fall inside at once, and are then exact.
                d = centre + sd * rng.standard_normal()
                if not lowest < d < highest:
                    d = truncated_normal(rng, centre, sd, lowest, highest)
            else:
                d = truncated_exponential(rng, -linear, lowest, highest)
            shift[t] = d
            unit_sum -= count[i, t] * d
            total[i, t] += d
            own[i, t] = max(own[i, t] + d, FLOOR)
        for link in range(start[i], start[i + 1]):
            j, pull = index[link], rho * value[link]
            for t in range(slots):
                own[j, t] = max(own[j, t] - pull * shift[t], FLOOR)
