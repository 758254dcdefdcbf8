"""How each cluster of rows moves the average coefficients, in one draw of the latent values.

Given the labels, the latent shares and y, the system is a linear regression with a known precision
for each household. A point holds each taste cluster's coefficients and then its intercept.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.households import State
from econzoo.functionals.robust import cluster_sums

_CHUNK = 2048


class Rows(NamedTuple):
    """Every household, in the coordinates of the errors. ``gaps`` still hold market effects."""

    labels: np.ndarray
    regressors: np.ndarray
    precisions: np.ndarray
    gaps: np.ndarray


def taste_covariances(fitted: Fitted, draw: int) -> np.ndarray:
    """Each taste cluster's, or the one normal's."""
    return fitted["taste_cov"][draw][None] if fitted.spread is None else fitted["cluster_cov"][draw]


def _regressors(fitted: Fitted, draw: int, state: State) -> np.ndarray:
    frame, chosen, y = fitted.frame, state.households, state.utility[:, None]
    curves = np.vander(y[:, 0], frame.polynomials.shape[1], increasing=True) @ frame.polynomials.T
    traits = frame.standardise(chosen.traits) if frame.has("C") else chosen.traits
    prices, parts = chosen.prices @ frame.basis, [curves]
    parts += [traits * y / frame.utility_spread] * frame.has("D") + [prices * y] * frame.has("B")
    return np.hstack([*parts, traits, fitted.controls(draw, chosen.rows), prices, np.ones_like(y)])


def read_rows(rng: np.random.Generator, fitted: Fitted, draw: int) -> Rows:
    """The regression of one draw."""
    frame, everyone, spread = fitted.frame, fitted.everyone, fitted.spread
    size, width = len(everyone.rows), len(frame.inverse)
    labels = np.zeros(size, int) if spread is None else fitted["cluster"][draw].astype(int)
    regressors, gaps = np.empty((size, len(frame.index) + 1)), np.empty((size, width))
    maps, roots = (
        np.empty((size, width, width)),
        np.linalg.cholesky(taste_covariances(fitted, draw)),
    )
    for places, state in fitted.states(draw, everyone):
        regressors[places] = _regressors(fitted, draw, state)
        gaps[places] = state.errors @ frame.inverse.T
        standardiser = np.eye(width)
        if spread is not None and state.drift is not None:
            taking = frame.inverse @ (np.eye(width + 1) - spread.shares[:, None])
            standardiser = taking @ (np.exp(-state.drift.logs)[:, :, None] * frame.basis)
        maps[places] = np.linalg.inv(roots[labels[places[0]]]) @ standardiser
    if spread is not None and spread.odd_share:
        squares = ((maps @ gaps[:, :, None]) ** 2).sum(axis=(1, 2))
        maps[spread.odd_log_odds(squares, width) > rng.logistic(size=size)] /= spread.odd_scale
    if "market" in fitted.settings["dim_sizes"]:
        gaps += fitted["market_tastes"][draw][everyone.markets]
    return Rows(labels, regressors, maps.mT @ maps, gaps)


class Regression:
    """That regression, with any market effects integrated out."""

    def __init__(self, fitted: Fitted, draw: int, rows: Rows) -> None:
        frame, self.rows, self.markets = fitted.frame, rows, fitted.everyone.markets
        self.count, self.width = taste_covariances(fitted, draw).shape[:2]
        table = frame.table(np.eye(frame.size)).reshape(frame.size, -1)
        # From a cluster's coefficients and intercept to its effect of each regressor.
        self.effects = block_diag(table, np.eye(self.width))
        self.places = [np.flatnonzero(rows.labels == k) for k in range(self.count)]
        self.information = block_diag(*map(self._information, self.places))
        self.market_covariances = None
        if "market" in fitted.settings["dim_sizes"]:
            totals = cluster_sums(rows.precisions.reshape(len(self.markets), -1), self.markets)
            totals = totals.reshape(-1, self.width, self.width)
            self.market_covariances = np.linalg.inv(
                totals + np.linalg.inv(fitted["market_cov"][draw])
            )
            shared = np.stack(
                [self._sums(column, self.markets) for column in rows.precisions.transpose(1, 0, 2)],
                1,
            )
            self.information -= np.tensordot(
                shared, self.market_covariances @ shared, ((0, 1),) * 2
            )

    def _information(self, places: np.ndarray) -> np.ndarray:
        terms, width = self.rows.regressors.shape[1], self.width
        total = np.zeros((terms**2, width**2))
        for start in range(0, places.size, _CHUNK):
            some = places[start : start + _CHUNK]
            regressors = self.rows.regressors[some]
            pairs = (regressors[:, :, None] * regressors[:, None]).reshape(some.size, -1)
            total += pairs.T @ self.rows.precisions[some].reshape(some.size, -1)
        total = total.reshape(terms, terms, width, width).transpose(0, 2, 1, 3)
        return self.effects @ total.reshape(terms * width, -1) @ self.effects.T

    def _sums(self, pulls: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """For each cluster of rows, the sum of the regressors times these pulls on the mean."""
        each = (self.rows.regressors[:, :, None] * pulls[:, None]).reshape(len(pulls), -1)
        parts = [
            cluster_sums(each * (self.rows.labels == k)[:, None], numbers)
            for k in range(self.count)
        ]
        return np.hstack([part @ self.effects.T for part in parts])

    def scores(self, gaps: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The gradient of each cluster of rows, which must hold whole markets, at these gaps."""
        pulls = np.einsum("iab,ib->ia", self.rows.precisions, gaps)
        if self.market_covariances is not None:
            totals = cluster_sums(pulls, self.markets)
            effects = np.einsum("mab,mb->ma", self.market_covariances, totals)[self.markets]
            pulls -= np.einsum("iab,ib->ia", self.rows.precisions, effects)
        return self._sums(pulls, numbers)

    def fits(self, points: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Each household's mean, at the point of its own cluster of rows."""
        tables = points.reshape(len(points), self.count, -1) @ self.effects
        own = tables[numbers, self.rows.labels].reshape(len(numbers), -1, self.width)
        return np.einsum("it,ita->ia", self.rows.regressors, own)


def prior_precision(fitted: Fitted, draw: int, labels: np.ndarray) -> np.ndarray:
    """That of a point: of the households' average, of the clusters about it, and of intercepts."""
    frame, covariances = fitted.frame, taste_covariances(fitted, draw)
    count, width = covariances.shape[:2]
    portions = np.bincount(labels, fitted.weights, count) / fitted.weights.sum()
    slopes = np.r_[np.ones(frame.size), np.zeros(width)]
    precision = np.kron(np.outer(portions, portions), np.diag(slopes))
    if fitted.spread is not None:
        slopes[: frame.size] = 1 / fitted["slope_variance"][draw][frame.block_of]
        precision += np.kron(np.eye(count) - 1 / count, np.diag(slopes))
    kappa, blank = fitted.settings["base_measure"][1], np.zeros((frame.size,) * 2)
    return precision + block_diag(
        *(block_diag(blank, kappa * np.linalg.inv(c)) for c in covariances)
    )
