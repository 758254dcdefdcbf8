"""One value of every variable, for clusters with their own cost functions or for one normal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from econzoo.equations.easi.coordinates import UNIT
from econzoo.equations.easi.likelihood import Members, fit_system
from econzoo.equations.easi.markets import total_effects
from econzoo.equations.easi.regression import CHUNK, Conditional
from econzoo.equations.easi.spec import FIRST_STAGE_SD, EASISpec
from econzoo.equations.easi.spread import column_logs


def cluster_thetas(spec: EASISpec, value: Callable[[str], Any]) -> np.ndarray:
    """A row of coefficients for each cost function, from the ``value`` of each variable."""
    theta = np.array(value("coefficients"), float)[None] / UNIT
    if spec.spread is None:
        return theta
    apart = value("deviations") * np.sqrt(value("slope_variance"))[spec.coordinates.block_of] / UNIT
    portions = np.bincount(np.asarray(value("cluster"), int), spec.weights, len(apart))
    return theta + apart - portions @ apart


class Draw:
    """It begins with everyone in one cluster and all coefficients at zero.

    Attributes
    ----------
    thetas, means, roots : numpy.ndarray
        Each cluster's coefficients, its intercept, and a root of its errors' covariance.
    variances : numpy.ndarray
        Of the clusters' coefficients about their centre, by block.
    widths : numpy.ndarray
        What each household's errors are multiplied by: more than 1 for outliers.
    tastes, covariances, multipliers : dict
        At each level of markets: the effects, their covariance, and the multiplier of its prior.
    """

    def __init__(self, spec: EASISpec) -> None:
        self.spec, frame, count = spec, spec.coordinates, spec.n_components
        width, own = len(frame.inverse), spec.spread
        self.labels, self.widths = np.zeros(spec.size, np.int64), np.ones(spec.size)
        self.observed, self.shortfall = spec.observed, np.zeros(spec.zeros.shape[1])
        self.thetas, self.means = np.zeros((count, frame.size)), np.zeros((count, width))
        self.roots = np.tile(np.linalg.cholesky(spec.base.scale), (count, 1, 1))
        self.variances, self.concentration = np.full(len(frame.blocks), 0.05), 1.0
        self.tastes = {name: np.zeros((at.max() + 1, width)) for name, at in spec.levels.items()}
        self.covariances = {name: spec.base.scale / 10 for name in spec.levels}
        self.multipliers = dict.fromkeys(spec.levels, 0.1)
        self.set_spread(np.zeros((count, *own.shape) if own else 0))
        self.set_first_stage(spec.stage_regressors.T @ spec.stage_responses / spec.size)

    def load(self, value: Callable[[str], Any]) -> None:
        """Take the ``value`` of each of the model's variables."""
        spec, self.thetas = self.spec, cluster_thetas(self.spec, value)
        if spec.spread is None:
            means, covariances = value("taste_mean")[None], value("taste_cov")[None]
        else:
            means, covariances = value("cluster_mean"), value("cluster_cov")
            self.labels = np.array(value("cluster"), np.int64)
            self.concentration = float(value("concentration"))
            self.variances = np.array(value("slope_variance"), float)
            self.set_spread(value("spread") / UNIT)
        self.means, self.roots = np.array(means, float), np.linalg.cholesky(covariances)
        if self.shortfall.size:
            self.shortfall = np.array(value("shortfall"), float)
        if self.first_stage.size:
            self.set_first_stage(np.array(value("first_stage"), float))
        for level in spec.levels:
            self.tastes[level] = np.array(value(f"{level}_tastes"), float)
            self.covariances[level] = np.array(value(f"{level}_cov"), float)
            self.multipliers[level] = float(value(f"{level}_multiplier"))

    def set_spread(self, spread: np.ndarray) -> None:
        """Set the coefficients of each cluster's spread."""
        self.spread = spread
        if self.spec.spread is None:
            self.log_scales = np.zeros((1, *self.spec.shares.shape[::-1]))
        else:
            self.log_scales = column_logs(spread, *self.spec.spread_terms)
        with np.errstate(over="ignore"):  # in an empty cluster, which that household cannot join
            self.shrink = np.exp(-self.log_scales)

    def set_first_stage(self, first_stage: np.ndarray) -> None:
        """Set the first stage's coefficients."""
        self.first_stage, self.exogenous = first_stage, self.spec.exogenous(first_stage)

    @property
    def sizes(self) -> np.ndarray:
        """How many households each cluster has."""
        return np.bincount(self.labels, minlength=self.spec.n_components)

    @property
    def portions(self) -> np.ndarray:
        """Each cluster's part in the households' average."""
        return np.bincount(self.labels, self.spec.weights, self.spec.n_components)

    @property
    def whiteners(self) -> np.ndarray:
        """Each cluster's map from errors over their scales to whitened ones."""
        return np.linalg.solve(self.roots, self.spec.standardiser[None])

    def market_effects(self, rows: np.ndarray | slice) -> np.ndarray | float:
        """What their markets add to these households' coordinates."""
        if self.spec.market is None:
            return 0.0
        return total_effects(self.spec.levels, self.tastes).T.take(self.spec.market[rows], 1)

    def shortfalls(self) -> np.ndarray:
        """The shortfalls, by good and household."""
        below = np.zeros(self.shrink.shape[1:])
        below[*self.spec.zeros[::-1]] = self.shortfall
        return below

    def groups(self) -> list[Members]:
        """The members of each cluster that has some, with their latent shares."""
        spec, frame, below = self.spec, self.spec.coordinates, self.shortfalls()
        total, whiteners = below.sum(axis=0), self.whiteners
        latent = self.observed + frame.inverse @ (spec.shares.T * total - below)
        markets = np.arange(spec.size) if spec.market is None else spec.market.astype(np.int64)
        shared = (spec.stone, spec.prices, spec.leverage, spec.interacted, self.exogenous, latent)
        groups = []
        for k in np.flatnonzero(self.sizes):
            rows, form = np.flatnonzero(self.labels == k), whiteners[k].T @ whiteners[k]
            columns = [part.take(rows, -1) for part in (*shared, 1.0 + total, self.shrink[k])]
            columns[-1] /= self.widths[rows]
            groups.append(Members._make([k, rows, frame, form, *columns, markets[rows]]))
        return groups

    def conditional(self, groups: list[Members]) -> Conditional:
        """The conditional of the coefficients and intercepts."""
        spec, inverses = self.spec, np.linalg.inv(self.roots)
        whole = {n: spec.market_covariance(n, each) for n, each in self.covariances.items()}
        market = {level: np.linalg.inv(each) for level, each in whole.items()}
        variances = self.variances[spec.coordinates.block_of]
        return Conditional(spec, groups, self.portions, variances, inverses.mT @ inverses, market)

    def errors(self, group: Members) -> np.ndarray:
        """A group's latent shares, less all that explains them."""
        fit = fit_system(group, self.thetas[group.label], group.exogenous, self.means[group.label])
        return group.latent - fit.mean - self.market_effects(group.rows)

    def standard_errors(self, group: Members, errors: np.ndarray) -> np.ndarray:
        """A group's errors, with their spread taken out."""
        return self.spec.standardiser @ (group.coordinates.basis @ errors * group.shrink)

    def first_stage_conditional(self) -> tuple[np.ndarray, np.ndarray]:
        """The precision of the first stage's coefficients, and its product with their mean.

        A household's errors rise by ``loadings' change' instruments`` when those change.
        """
        spec, frame, (count, width) = self.spec, self.spec.coordinates, self.first_stage.shape
        given, products = spec.stage_regressors.T, np.zeros((count**2, width**2))
        shift = given @ spec.stage_responses
        for group in self.groups():
            loadings, instruments = frame.loadings(self.thetas[group.label]), given[:, group.rows]
            errors = self.errors(group) - loadings.T @ self.first_stage.T @ instruments
            shift -= instruments @ (loadings @ group.weigh(errors)).T
            goods = loadings @ frame.basis.T
            weights = np.einsum("aj,jk,bk->jkab", goods, group.form, goods).reshape(-1, width**2)
            for start in range(0, group.rows.size, CHUNK):
                part = slice(start, start + CHUNK)
                scaled = instruments[:, None, part] * group.shrink[:, part]
                pairs = np.tensordot(scaled, scaled, (2, 2)).transpose(0, 2, 1, 3)
                products += pairs.reshape(count**2, -1) @ weights
        alone = given @ given.T + np.eye(count) / FIRST_STAGE_SD**2
        precision = products.reshape(count, count, width, width).transpose(0, 2, 1, 3)
        return precision.reshape(shift.size, -1) + np.kron(alone, np.eye(width)), shift.ravel()
