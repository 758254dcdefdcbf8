"""A weighted regression with normal priors, whose coefficients and accounts are integrated out.

The cross products are those of `equations.block_rate.regression`.

``scales`` holds what the coefficients are conditioned on: the price effect, the log odds of the
average price's weight, the periods' persistence, and then each sigma.
"""

import math
from typing import NamedTuple

import numpy as np

from econzoo.custom_steps.moves.slices import between, judge, on_line
from econzoo.equations.block_rate.regression import whiten
from econzoo.numerics.compiling import kernel

PRICE, ODDS, PERSISTENCE, SIGMAS = range(4)
_STEPS = 3  # outwards, in a slice move

_fast = kernel(error_model="numpy", fastmath={"contract", "reassoc"})


class Prior(NamedTuple):
    """A coefficient is a standard score times ``sd``, and times the sigma at ``owner``, if not 0.

    The last ``2 * prices`` columns are the marginal price and its interactions, and then those of
    the average price. The scores of the periods' columns are an AR(1) series.
    """

    sd: np.ndarray
    owner: np.ndarray
    first_period: int
    periods: int
    prices: int
    slopes: np.ndarray  # of the two prices, in use
    moments: np.ndarray  # by scale: a normal's mean and sd, or a gamma's shape and rate


@_fast
def combine(index: np.ndarray, value: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Each row times the coefficients."""
    total = np.empty(len(index))
    for i in range(len(index)):
        own = 0.0
        for j in range(index.shape[1]):
            own += value[i, j] * coefficients[index[i, j]]
        total[i] = own
    return total


@kernel(error_model="numpy")
def _to_share(sigma: float, shape: float, rate: float) -> float:
    """A map to (0, 1) under which a gamma prior is nearly flat, so that one slice spans it."""
    return (sigma / (sigma + shape / rate)) ** shape


@kernel(error_model="numpy")
def _from_share(share: float, shape: float, rate: float) -> tuple[float, float]:
    """The inverse of that map, and the log prior of the share."""
    root = share ** (1 / shape)
    sigma = shape / rate * root / (1 - root)
    return sigma, -rate * sigma - (shape + 1) * math.log1p(-root)


@kernel(error_model="numpy")
def draw_wander(
    rng: np.random.Generator,
    own: np.ndarray,
    cross: np.ndarray,
    level_sds: np.ndarray,
    sd: float,
    rate: float,
) -> float:
    """The sd of wandering, under an exponential prior, with the accounts integrated out."""
    share = _to_share(sd, 1.0, rate)
    density = whiten(own, cross, level_sds, sd)[2] + _from_share(share, 1.0, rate)[1]
    trial = between(rng, density, -share, 1 - share)
    while not trial.taken:
        sd, prior = _from_share(share + trial.at, 1.0, rate)
        trial = judge(rng, trial, whiten(own, cross, level_sds, sd)[2] + prior)
    return sd


@kernel(error_model="numpy")
def stretches(prior: Prior, scales: np.ndarray) -> np.ndarray:
    """What each score is multiplied by. The price effect stands where its own score would."""
    found, first = prior.sd.copy(), prior.sd.size - 2 * prior.prices
    for j in range(first):
        if prior.owner[j]:
            found[j] *= scales[prior.owner[j]]
    if prior.prices:
        found[first + prior.prices :] = 0.0  # those columns share the marginal price's scores
        weight = 1 / (1 + math.exp(-scales[ODDS]))
        feedback = scales[PRICE] * ((1 - weight) * prior.slopes[0] + weight * prior.slopes[1])
        found[first] = scales[PRICE]
        for j in range(first, first + prior.prices):
            found[j] *= 1 / (1 - feedback) if feedback < 0 else 1 + feedback
    return found


@_fast
def precision(prior: Prior, scales: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The scores' precision, bordered by their products with the response net of the price."""
    found, stretch, size = gram.copy(), stretches(prior, scales), prior.sd.size
    first, weight = size - 2 * prior.prices, 1 / (1 + math.exp(-scales[ODDS]))
    for _ in range(2 * (prior.prices > 0)):  # the rows, and then the columns
        for k in range(size + 1):
            for j in range(first, first + prior.prices):
                found[j, k] += weight * (found[j + prior.prices, k] - found[j, k])
            found[size, k] -= stretch[first] * found[first, k]
        found = found.T.copy()
    if prior.prices:
        stretch[first] = 0.0
    for j in range(size):
        for k in range(size):
            found[j, k] *= stretch[j] * stretch[k]
        found[j, size] = found[size, j] = found[size, j] * stretch[j]
        found[j, j] += 1.0
    found[size, size] += 1.0  # a constant, which keeps a perfect fit positive
    rho = scales[PERSISTENCE]
    for j in range(prior.first_period + 1, prior.first_period + prior.periods):
        found[j, j] += rho * rho / (1 - rho * rho)
        found[j - 1, j - 1] += rho * rho / (1 - rho * rho)
        found[j, j - 1] -= rho / (1 - rho * rho)
        found[j - 1, j] = found[j, j - 1]
    return found


@kernel(error_model="numpy")
def evidence(prior: Prior, scales: np.ndarray, gram: np.ndarray) -> float:
    """With the scores integrated out: -log|P|/2 less half the sum of squares, so never positive."""
    root = np.linalg.cholesky(precision(prior, scales, gram))
    total = -0.5 * root[-1, -1] ** 2
    total -= 0.5 * max(prior.periods - 1, 0) * math.log1p(-(scales[PERSISTENCE] ** 2))
    for j in range(len(root) - 1):
        total -= math.log(root[j, j])
    return total


@kernel(error_model="numpy")
def _scale_at(j: int, place: float, moments: np.ndarray) -> tuple[float, float]:
    """A scale and its log prior, at a place on the line along which it is sampled."""
    if j >= SIGMAS:
        return _from_share(place, moments[j, 0], moments[j, 1])
    return place, -0.5 * ((place - moments[j, 0]) / moments[j, 1]) ** 2 if j <= ODDS else 0.0


@kernel(error_model="numpy")
def draw_scales(
    rng: np.random.Generator, prior: Prior, scales: np.ndarray, free: np.ndarray, gram: np.ndarray
) -> None:
    """A slice move of each of the ``free`` scales, in place."""
    fit, moments = evidence(prior, scales, gram), prior.moments
    for j in free:
        old = _to_share(scales[j], moments[j, 0], moments[j, 1]) if j >= SIGMAS else scales[j]
        density = fit + _scale_at(j, old, moments)[1]
        if j <= ODDS:
            trial = on_line(rng, density, moments[j, 1], _STEPS)
        else:
            trial = between(rng, density, -old, 1 - old)
        while not trial.taken:
            scales[j], own = _scale_at(j, old + trial.at, moments)
            fit = evidence(prior, scales, gram) if own > trial.level else -math.inf
            trial = judge(rng, trial, fit + own)
