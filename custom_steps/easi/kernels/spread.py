"""How the spread of the errors follows prices, expenditure and demographics.

Good j's error is multiplied by D_j, and what the errors then fail to add up to is taken back in
proportion to D_j w_j, for typical shares w. That is how shares move, to first order, when tastes
multiply them. The map has the inverse t / D - w sum(t / D), and the determinant prod(D) / w'D.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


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
    """

    shares: np.ndarray
    price_centres: np.ndarray
    spending_centre: float
    centres: np.ndarray
    whitener: np.ndarray
    scale: float

    @property
    def shape(self) -> tuple[int, int]:
        """That of the coefficients."""
        return 2 + len(self.centres), len(self.shares)

    def terms(self, prices: Any, spending: Any, traits: Any) -> tuple[Any, Any, Any]:
        """Relative prices, real expenditure and standardised demographics."""
        prices = prices - self.price_centres
        index = prices @ self.shares
        standard = (traits - self.centres) @ self.whitener if len(self.centres) else traits
        return prices - index[:, None], spending - self.spending_centre - index, standard

    def logs(self, coefficients: Any, prices: Any, spending: Any, traits: Any) -> Any:
        """log D."""
        relative, real, standard = self.terms(prices, spending, traits)
        logs = relative * coefficients[0] + real[:, None] * coefficients[1]
        return logs + standard @ coefficients[2:] if len(self.centres) else logs


def scale_errors(errors: Any, scales: Any, shares: Any) -> Any:
    """What standard errors, one row per household, add to the latent shares."""
    scaled, taken = errors * scales, shares * scales
    return scaled - taken * (scaled.sum(axis=-1) / taken.sum(axis=-1))[..., None]


def standardise_errors(gaps: Any, scales: Any, shares: Any) -> Any:
    """The inverse of :func:`scale_errors`."""
    ratios = gaps / scales
    return ratios - shares * ratios.sum(axis=-1)[..., None]


def spread_score(
    spread: Spread, coefficients: np.ndarray, groups: list[tuple[np.ndarray, ...]]
) -> tuple[float, np.ndarray]:
    """The log conditional density of the coefficients, up to a constant, and its gradient.

    Each group has its relative prices, its other terms and its gaps t over all goods, with a
    column per household, and the matrix P for which (t / D)' P (t / D) is chi-squared.
    """
    gradient = -coefficients / spread.scale**2
    value = 0.5 * np.vdot(gradient, coefficients)
    for relative, terms, gaps, form in groups:
        logs = coefficients[0][:, None] * relative + coefficients[1:].T @ terms
        scales = np.exp(logs)
        ratios, total = gaps / scales, spread.shares @ scales
        pull = form @ ratios * ratios
        value += np.log(total).sum() - logs.sum() - 0.5 * pull.sum()
        pull += spread.shares[:, None] * scales / total - 1.0
        gradient[0] += np.einsum("ji,ji->j", relative, pull)
        gradient[1:] += terms @ pull.T
    return float(value), gradient


def term_products(relative: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The mean product of each two coefficients' terms, from a column per household."""
    stacked, goods = np.vstack([relative, terms]), len(relative)
    rows = np.append(np.arange(goods), goods + np.repeat(np.arange(len(terms)), goods))
    return (stacked @ stacked.T)[np.ix_(rows, rows)] / stacked.shape[1]


def spread_precision(
    spread: Spread, products: np.ndarray, sizes: np.ndarray, forms: np.ndarray, wide: np.ndarray
) -> np.ndarray:
    """The prior's precision plus Fisher's information at D = 1; ``wide`` are the covariances."""
    taking = np.eye(len(spread.shares)) - spread.shares[:, None]
    information = np.tensordot(sizes, forms * wide + taking * taking.T, 1)
    tiled = np.tile(information, (spread.shape[0],) * 2)
    return products * tiled + np.eye(len(products)) / spread.scale**2
