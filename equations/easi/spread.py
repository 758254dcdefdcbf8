"""How the spread of the errors follows prices, expenditure and demographics.

Good j's error is multiplied by D_j, and what the errors then fail to add up to is taken back in
proportion to D_j w_j, for typical shares w. That is how shares move, to first order, when tastes
multiply them. The map has the inverse t / D - w sum(t / D), and the determinant prod(D) / w'D.

A few outliers have all their errors several times as wide. Without them, one misreported
purchase at an extreme expenditure would bend its cluster's Engel curves and spread to itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

_MOST_TRIES = 200


@dataclass(frozen=True)
class Spread:
    """log D, from coefficients with a column per good and a row per term.

    The terms are the good's own relative price, real expenditure and the demographics, all
    centred. The methods take arrays or tensors with one row per household.

    Attributes
    ----------
    shares : numpy.ndarray
        The typical shares w, which also weight the price index.
    price_centres, spending_centre, centres : numpy.ndarray
        What is subtracted from log prices, log expenditure and the demographics.
    whitener : numpy.ndarray
        What the demographics are then multiplied by.
    scale : float
        The prior standard deviation of each coefficient.
    outlier_share, outlier_scale : float
        The probability that a household is an outlier, and what its D is then multiplied by.
    """

    shares: np.ndarray
    price_centres: np.ndarray
    spending_centre: float
    centres: np.ndarray
    whitener: np.ndarray
    scale: float
    outlier_share: float
    outlier_scale: float

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one cluster's coefficients."""
        return 2 + len(self.centres), len(self.shares)

    def terms(self, prices: Any, spending: Any, traits: Any) -> tuple[Any, Any, Any]:
        """Relative prices, real expenditure and standardised demographics."""
        prices = prices - self.price_centres
        index = prices @ self.shares
        standard = (traits - self.centres) @ self.whitener if len(self.centres) else traits
        return prices - index[:, None], spending - self.spending_centre - index, standard

    def logs(self, coefficients: Any, prices: Any, spending: Any, traits: Any) -> Any:
        """log D, with any leading axes of the coefficients."""
        relative, real, standard = self.terms(prices, spending, traits)
        by_price, by_spending = (coefficients[..., row, :][..., None, :] for row in (0, 1))
        logs = relative * by_price + real[:, None] * by_spending
        return logs + standard @ coefficients[..., 2:, :] if len(self.centres) else logs

    def outlier_log_odds(self, squares: Any, width: int) -> Any:
        """The log odds of being an outlier, where ``width`` whitened errors have these squares."""
        prior = logit(self.outlier_share) - width * np.log(self.outlier_scale)
        return prior + 0.5 * (1 - self.outlier_scale**-2) * squares

    def draw_widths(self, rng: np.random.Generator, squares: np.ndarray) -> np.ndarray:
        """What each household's D is multiplied by, given its whitened errors' sum of squares."""
        odds = self.outlier_log_odds(squares, len(self.shares) - 1)
        return np.where(odds > rng.logistic(size=squares.size), self.outlier_scale, 1.0)


def draw_errors(
    rng: np.random.Generator, roots: np.ndarray, outlier_share: float, outlier_scale: float
) -> np.ndarray:
    """New standard errors, for households whose covariances have these roots."""
    errors = (roots @ rng.standard_normal((len(roots), roots.shape[2], 1)))[..., 0]
    if outlier_share:
        errors[rng.random(len(roots)) < outlier_share] *= outlier_scale
    return errors


def draw_buyers(
    draw: Callable[[np.ndarray], np.ndarray], size: int, necessities: np.ndarray | None
) -> np.ndarray:
    """Repeat ``draw(rows)``, whose rows begin with the shares, for those who lack a necessity.

    A zero stays only where the household has next to no chance of buying, as under a wide prior.
    """
    found, rows = draw(np.arange(size)), np.arange(size)
    goods = np.flatnonzero(() if necessities is None else necessities)
    for _ in range(_MOST_TRIES):
        if not (rows := rows[(found[np.ix_(rows, goods)] == 0).any(axis=1)]).size:
            break
        found[rows] = draw(rows)
    return found


def column_logs(coefficients: np.ndarray, relative: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """log D with a column per household, from their relative prices and their other terms."""
    return coefficients[..., 0, :, None] * relative + coefficients[..., 1:, :].mT @ terms


def scale_errors(errors: Any, scales: Any, shares: Any) -> Any:
    """What standard errors, one row per household, add to the latent shares."""
    scaled, taken = errors * scales, shares * scales
    return scaled - taken * (scaled.sum(axis=-1) / taken.sum(axis=-1))[..., None]


def standardise_errors(gaps: Any, scales: Any, shares: Any) -> Any:
    """The inverse of :func:`scale_errors`."""
    ratios = gaps / scales
    return ratios - shares * ratios.sum(axis=-1)[..., None]


@np.errstate(all="ignore")  # a wild proposal is rejected
def spread_score(
    flat: np.ndarray, spread: Spread, columns: tuple[np.ndarray, ...], form: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log conditional density of a cluster's coefficients, and its gradient.

    ``columns`` are its members' relative prices, their other terms and their gaps t over all
    goods. ``form`` is the matrix P for which (t / D)' P (t / D) is chi-squared.
    """
    (relative, terms, gaps), coefficients = columns, flat.reshape(spread.shape)
    logs = column_logs(coefficients, relative, terms)
    scales, gradient = np.exp(logs), -coefficients / spread.scale**2
    ratios, total = gaps / scales, spread.shares @ scales
    by_log = form @ ratios * ratios
    value = np.log(total).sum() - logs.sum() + (gradient.ravel() @ flat - by_log.sum()) / 2
    by_log += spread.shares[:, None] * scales / total - 1.0
    gradient[0] += np.einsum("ji,ji->j", relative, by_log)
    gradient[1:] += terms @ by_log.T
    return float(value), gradient.ravel()


def spread_precision(
    spread: Spread, columns: tuple[np.ndarray, ...], form: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """The prior's precision plus Fisher's information at D = 1; the covariance is over goods."""
    stacked, (count, goods) = np.vstack(columns[:2]), spread.shape
    rows = np.append(np.arange(goods), goods + np.repeat(np.arange(count - 1), goods))
    taking = np.eye(goods) - spread.shares[:, None]
    information = np.tile(form * covariance + taking * taking.T, (count, count))
    return (stacked @ stacked.T)[rows][:, rows] * information + np.eye(rows.size) / spread.scale**2
