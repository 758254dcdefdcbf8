"""The demand system at given coefficients: its fit, log density, gradient and precision."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from econzoo.custom_steps.kernels.easi.coordinates import Coordinates
from econzoo.custom_steps.kernels.mixture.components import BaseMeasure


@dataclass(frozen=True)
class Problem:
    """What the sampler needs of the data and priors; regressors have a column per household.

    Attributes
    ----------
    shares, log_prices : numpy.ndarray
        One row per household.
    stone : numpy.ndarray
        Log expenditure less the Stone index, x - p'w.
    demographics : numpy.ndarray
        Standardised.
    concentration : tuple or None
        The shape and rate of its gamma prior; None for normal errors.
    stored : int
        How many components the model holds.
    ceiling : numpy.ndarray or None
        Under concavity, the matrix that A's symmetric part may not exceed.
    responses, instruments : numpy.ndarray
        The whitened first stage; without rows when the likelihood handles endogeneity.
    """

    coordinates: Coordinates
    shares: np.ndarray
    log_prices: np.ndarray
    stone: np.ndarray
    demographics: np.ndarray
    base: BaseMeasure
    concentration: tuple[float, float] | None
    stored: int
    ceiling: np.ndarray | None
    responses: np.ndarray
    instruments: np.ndarray

    @cached_property
    def prices(self) -> np.ndarray:
        """Relative log prices."""
        return self.coordinates.basis.T @ self.log_prices.T

    @cached_property
    def interacted(self) -> np.ndarray:
        """The regressors that multiply y."""
        frame = self.coordinates
        demographics = self.demographics[: len(frame.scales["D"])] / frame.utility_spread
        return np.vstack([demographics, self.prices[: len(frame.scales["B"])]])

    @cached_property
    def leverage(self) -> np.ndarray:
        """s times the derivative of the Stone index in the latent shares; 0 for no Jacobian."""
        index = (self.log_prices * self.shares).sum(axis=1, keepdims=True)
        gaps = (self.log_prices - index) * (self.shares > 0) * (len(self.responses) == 0)
        return self.coordinates.basis.T @ gaps.T

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        frame = self.coordinates
        left, right = np.s_[:, None, :, None], np.s_[None, :, None, :]
        index = frame.index[left] * frame.size + frame.index[right]
        return index.ravel(), (frame.weight[left] * frame.weight[right]).ravel()

    def exogenous(self, controls: np.ndarray) -> np.ndarray:
        """The regressors that do not involve y."""
        return np.vstack([self.demographics, controls, self.prices])

    def regressors(self, utility: np.ndarray, exogenous: np.ndarray) -> np.ndarray:
        """All regressors at a given y, with one row per household."""
        polynomials = self.coordinates.polynomials
        curves = polynomials @ _powers(utility, polynomials.shape[1])
        return np.vstack([curves, self.interacted * utility, exogenous]).T.copy()

    def precision(self, scatter: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """I + sum over clusters of (regressors' scatter) kron (errors' precision), in theta."""
        count, size = len(scatter), self.coordinates.size
        entries = scatter.reshape(count, -1).T @ precisions.reshape(count, -1)
        index, weight = self._pairs
        total = np.bincount(index, entries.ravel() * weight, size * size).reshape(size, size)
        return total + np.eye(size)


class Fit(NamedTuple):
    """All that depends on the coefficients alone.

    ``slope`` and ``bend`` are the first two derivatives of ``mean`` in y. The Jacobian from a
    household's errors to its data is s^(k-1) (1 + tilt / s).
    """

    theta: np.ndarray
    utility: np.ndarray
    denominator: np.ndarray
    powers: np.ndarray
    mean: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    tilt: np.ndarray


class Given(NamedTuple):
    """What the coefficients are conditioned on; the clusters' means are integrated out."""

    latent: np.ndarray
    stretch: np.ndarray
    exogenous: np.ndarray
    labels: np.ndarray
    precisions: np.ndarray


def _powers(utility: np.ndarray, count: int) -> np.ndarray:
    powers = np.ones((count, utility.size))
    for power in range(1, count):
        np.multiply(powers[power - 1], utility, out=powers[power])
    return powers


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ji,ji->i", left, right)


def fit_system(problem: Problem, theta: np.ndarray, exogenous: np.ndarray) -> Fit:
    """y = (x - p'w + p'Ap/2) / (1 - p'Bp/2), and the mean of the latent shares at that y."""
    frame, prices = problem.coordinates, problem.prices
    table, rows = frame.table(theta), frame.rows
    denominator = np.ones(problem.stone.size)
    if frame.has("B"):
        denominator -= 0.5 * _dot(prices, table[rows["B"]] @ prices)
    utility = (problem.stone + 0.5 * _dot(prices, table[rows["A"]] @ prices)) / denominator
    curve = table[rows["b"]].T @ frame.polynomials
    order = np.arange(curve.shape[1])
    powers = _powers(utility, order.size)
    slope = table[rows["D"].start : rows["B"].stop].T @ problem.interacted
    mean = slope * utility
    mean += curve @ powers
    mean += table[rows["C"].start :].T @ exogenous
    slope += (curve * order)[:, 1:] @ powers[:-1]
    bend = (curve * order * (order - 1))[:, 2:] @ powers[:-2]
    tilt = _dot(problem.leverage, slope) / denominator
    return Fit(theta, utility, denominator, powers, mean, slope, bend, tilt)


@njit(cache=True, fastmath=True)
def _weigh(
    errors: np.ndarray, labels: np.ndarray, precisions: np.ndarray, kappa: float, pull: np.ndarray
) -> None:
    """pull = precision (error - its cluster's sum / (kappa + size))."""
    width, n_households = errors.shape
    centres, sizes = np.zeros((len(precisions), width)), np.zeros(len(precisions))
    for i in range(n_households):
        sizes[labels[i]] += 1.0
        for j in range(width):
            centres[labels[i], j] += errors[j, i]
    for m in range(len(precisions)):
        for j in range(width):
            centres[m, j] /= kappa + sizes[m]
    gap = np.empty(width)
    for i in range(n_households):
        m = labels[i]
        for j in range(width):
            gap[j] = errors[j, i] - centres[m, j]
        for j in range(width):
            total = 0.0
            for k in range(width):
                total += precisions[m, j, k] * gap[k]
            pull[j, i] = total


def score(problem: Problem, fit: Fit, given: Given) -> tuple[float, np.ndarray]:
    """The log conditional density of theta, up to a constant, and its gradient.

    It is -|theta|^2/2 - sum(error' pull)/2 + sum(log(s + tilt)). The gradient follows each of
    the routes from A and B: through the mean, through y, and through the Jacobian.
    """
    frame, prices = problem.coordinates, problem.prices
    volume = given.stretch + fit.tilt
    if not (fit.denominator.min() > 0 and volume.min() > 0):
        return -np.inf, np.zeros(frame.size)
    errors = given.latent - fit.mean
    pull = np.empty_like(errors)
    _weigh(errors, given.labels, given.precisions, problem.base.kappa, pull)
    value = np.log(volume).sum() - 0.5 * (np.vdot(errors, pull) + fit.theta @ fit.theta)

    push = problem.leverage / (volume * fit.denominator)
    curve = fit.powers @ pull.T
    curve[1:] += np.arange(1, len(curve))[:, None] * (fit.powers[:-1] @ push.T)
    interactions = problem.interacted @ (pull * fit.utility + push).T
    table = np.vstack([frame.polynomials @ curve, interactions, given.exogenous @ pull.T])
    through_utility = _dot(pull, fit.slope) + _dot(push, fit.bend)
    half = prices * (0.5 / fit.denominator)
    table[frame.rows["A"]] += (half * through_utility) @ prices.T
    if frame.has("B"):
        through_denominator = through_utility * fit.utility + fit.tilt / volume
        table[frame.rows["B"]] += (half * through_denominator) @ prices.T
    gradient = np.bincount(frame.index.ravel(), (table * frame.weight).ravel(), frame.size)
    return float(value), gradient - fit.theta
