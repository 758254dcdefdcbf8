"""The likelihood in the free coefficients: the system's fit, the log density and its gradient."""

from typing import Any, NamedTuple

import numpy as np

from econzoo.equations.easi.coordinates import Coordinates
from econzoo.equations.easi.spec import EASISpec
from econzoo.numerics.compiling import kernel


class Members(NamedTuple):
    """One cluster's households, with a column each.

    ``shrink`` is 1 / D for each good, and ``form`` the errors' precision as a form in gaps times
    that. Without ``markets``, each household stands for its own.
    """

    label: int
    rows: np.ndarray
    coordinates: Coordinates
    form: np.ndarray
    stone: np.ndarray
    prices: np.ndarray
    leverage: np.ndarray
    interacted: np.ndarray
    exogenous: np.ndarray
    latent: np.ndarray
    stretch: np.ndarray
    shrink: np.ndarray
    markets: np.ndarray

    def weigh(self, gaps: np.ndarray) -> np.ndarray:
        """Each household's precision times its gap."""
        basis = self.coordinates.basis
        return basis.T @ (self.form @ (basis @ gaps * self.shrink) * self.shrink)


class Fit(NamedTuple):
    """All that depends on the coefficients alone.

    ``slope`` is the derivative of ``mean`` in y, and ``bend`` that of ``tilt``. The Jacobian from a
    household's errors to its data is s^(k-1) (1 + tilt / s).
    """

    theta: np.ndarray
    mean: np.ndarray
    slope: np.ndarray
    powers: np.ndarray
    denominator: np.ndarray
    tilt: np.ndarray
    bend: np.ndarray

    @property
    def utility(self) -> np.ndarray:
        """y."""
        return self.powers[1]


@kernel(fastmath={"contract"}, error_model="numpy")
def _add_utility(
    stone: np.ndarray,
    prices: np.ndarray,
    leverage: np.ndarray,
    direct: np.ndarray,
    interaction: np.ndarray,
    curve: np.ndarray,
    mean: np.ndarray,
    slope: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Find y, add its terms to ``mean`` and ``slope``, and return the rest of a ``Fit``."""
    width, size = prices.shape
    powers, denominator = np.ones((curve.shape[1], size)), np.ones(size)
    tilt, bend, y = np.zeros(size), np.zeros(size), powers[1]
    for i in range(size):
        y[i] = stone[i]
    for j in range(width):
        for k in range(j + 1):
            part = 0.5 if k < j else 0.25
            up = part * (direct[j, k] + direct[k, j])
            down = part * (interaction[j, k] + interaction[k, j]) if len(interaction) else 0.0
            for i in range(size):
                product = prices[j, i] * prices[k, i]
                y[i] += up * product
                denominator[i] -= down * product
    for i in range(size):
        y[i] /= denominator[i]
    for r in range(2, len(powers)):
        higher, lower = powers[r], powers[r - 1]
        for i in range(size):
            higher[i] = lower[i] * y[i]
    for j in range(width):
        level, rise = curve[j, 0], curve[j, 1]
        for i in range(size):
            slope[j, i] += rise
            mean[j, i] += level + slope[j, i] * y[i]
        for r in range(2, len(powers)):
            weight = curve[j, r]
            for i in range(size):
                term = weight * powers[r - 2, i]
                mean[j, i] += term * y[i] * y[i]
                slope[j, i] += r * term * y[i]
                bend[i] += r * (r - 1) * term * leverage[j, i]
        for i in range(size):
            tilt[i] += leverage[j, i] * slope[j, i]
    for i in range(size):
        tilt[i] /= denominator[i]
        bend[i] /= denominator[i]
    return powers, denominator, tilt, bend


def fit_system(
    spec: EASISpec | Members, theta: np.ndarray, exogenous: np.ndarray, intercept: Any = 0.0
) -> Fit:
    """y = (x - p'w + p'Ap/2) / (1 - p'Bp/2), and the mean of the latent shares at that y."""
    frame = spec.coordinates
    table, rows = frame.table(theta), frame.rows
    curve = table[rows["b"]].T @ frame.polynomials
    curve[:, 0] += intercept
    slope = table[rows["D"].start : rows["B"].stop].T @ spec.interacted
    mean = table[rows["C"].start :].T @ exogenous
    direct, crossed = table[rows["A"]], table[rows["B"]]
    rest = _add_utility(spec.stone, spec.prices, spec.leverage, direct, crossed, curve, mean, slope)
    return Fit(theta, mean, slope, *rest)


@kernel(fastmath=True, error_model="numpy")
def _chain_rule(
    fit: Fit, prices: np.ndarray, leverage: np.ndarray, volume: np.ndarray, weighted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gradient in the curves, in each household's slope, and in A and B through y and tilt."""
    _, _, slope, powers, denominator, tilt, bend = fit
    width, size = weighted.shape
    curve, in_slope = np.zeros((len(powers), width)), np.empty((width, size))
    scale, by_direct, by_interaction = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        scale[i] = 1.0 / (volume[i] * denominator[i])
        by_direct[i] = bend[i] * denominator[i] * scale[i]
    for j in range(width):
        level = 0.0
        for i in range(size):
            in_slope[j, i] = weighted[j, i] * powers[1, i] + leverage[j, i] * scale[i]
            by_direct[i] += weighted[j, i] * slope[j, i]
            level += weighted[j, i]
        curve[0, j] = level
        for r in range(len(powers) - 1):
            total = 0.0
            for i in range(size):
                total += powers[r, i] * (in_slope[j, i] + r * leverage[j, i] * scale[i])
            curve[r + 1, j] = total
    for i in range(size):
        by_direct[i] /= denominator[i]
        by_interaction[i] = by_direct[i] * powers[1, i] + tilt[i] * scale[i]
    forms = np.empty((2, width, width))
    for j in range(width):
        for k in range(j + 1):
            direct = interaction = 0.0
            for i in range(size):
                direct += prices[j, i] * prices[k, i] * by_direct[i]
                interaction += prices[j, i] * prices[k, i] * by_interaction[i]
            forms[0, j, k] = forms[0, k, j] = 0.5 * direct
            forms[1, j, k] = forms[1, k, j] = 0.5 * interaction
    return curve, in_slope, forms


def likelihood_gradient(
    spec: EASISpec | Members,
    fit: Fit,
    exogenous: np.ndarray,
    volume: np.ndarray,
    weighted: np.ndarray,
) -> np.ndarray:
    """The gradient in theta, where ``weighted`` is that in the mean and ``volume`` is s + tilt.

    It follows each of the routes from A and B: through the mean, through y, and through the
    Jacobian.
    """
    frame = spec.coordinates
    curve, in_slope, forms = _chain_rule(fit, spec.prices, spec.leverage, volume, weighted)
    parts = [frame.polynomials @ curve, spec.interacted @ in_slope.T, exogenous @ weighted.T]
    table = np.concatenate(parts)
    table[frame.rows["A"]] += forms[0]
    if frame.has("B"):
        table[frame.rows["B"]] += forms[1]
    return np.bincount(frame.index.ravel(), (table * frame.weight).ravel(), frame.size)
