"""The coefficients' conditional, and its precision where the system is a linear regression.

It is one, given the labels, the latent shares and y. With own slopes, a point holds K - 1 contrasts
between the clusters' coefficients, the K intercepts, and last the households' average coefficients,
on which the prior and the restriction of concavity bear. Market effects are integrated out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert

from econzoo.equations.easi.likelihood import Fit, Members, fit_system, likelihood_gradient
from econzoo.equations.easi.markets import ByLevel, MarketSystem, add_products, total_effects
from econzoo.equations.easi.spec import EASISpec

# Households at a time, in sums whose terms would not fit in the cache.
CHUNK = 1024
_helmert = cache(helmert)


class Position(NamedTuple):
    """A point, its log density and gradient, and whatever else was worked out on the way."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    found: Any = None


@dataclass(frozen=True)
class Conditional:
    """The density of a point, given everything else.

    Attributes
    ----------
    portions : numpy.ndarray
        Each cluster's part in the average.
    variances : numpy.ndarray
        Of the contrasts, for each coefficient.
    precisions : numpy.ndarray
        Of each cluster's standard errors.
    market_precisions : dict
        The prior's, for the tastes at each level of markets.
    """

    spec: EASISpec
    groups: list[Members]
    portions: np.ndarray
    variances: np.ndarray
    precisions: np.ndarray
    market_precisions: ByLevel

    @cached_property
    def _mixing(self) -> np.ndarray:
        """From the contrasts and the average to each cluster's coefficients."""
        contrasts = _helmert(len(self.portions)).T
        return np.column_stack([contrasts - self.portions @ contrasts, np.ones(len(contrasts))])

    def pack(self, thetas: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The point with these coefficients and intercepts, one row per cluster."""
        contrasts = _helmert(len(thetas)) @ thetas
        return np.concatenate([contrasts, means, self.portions @ thetas], axis=None)

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of :meth:`pack`."""
        count, size = len(self.portions), self.variances.size
        end = (count - 1) * size
        free = np.concatenate([point[:end], point[-size:]]).reshape(count, size)
        return self._mixing @ free, point[end:-size].reshape(count, -1).copy()

    def _to_point(self, by_cluster: np.ndarray) -> np.ndarray:
        """Derivatives in a point, from those in each cluster's coefficients and intercept."""
        size, flat = self.variances.size, by_cluster.reshape(len(by_cluster), -1)
        width = flat.shape[1] // by_cluster.shape[1] * size
        free = self._mixing.T @ flat[:, :width]
        parts = [free[:-1].ravel(), flat[:, width:].ravel(), free[-1]]
        return np.concatenate(parts).reshape(-1, *by_cluster.shape[2:])

    @cached_property
    def markets(self) -> MarketSystem:
        """The conditional of the markets' effects."""
        basis, count = self.spec.coordinates.basis, len(self.spec.markets)
        total = np.zeros((count, len(basis), len(basis)))
        for group in self.groups:
            products, shrink = np.zeros(total.shape), group.shrink.T.copy()
            add_products(shrink, shrink, group.markets, products)
            total += products * group.form
        return MarketSystem(self.spec.levels, self.market_precisions, basis.T @ total @ basis)

    def market_totals(self, gaps: list[np.ndarray]) -> np.ndarray:
        """Each market's sum of its households' precisions times their gaps."""
        totals = np.zeros((self.precisions.shape[1], len(self.spec.markets)))
        for group, gap in zip(self.groups, gaps, strict=True):
            for total, row in zip(totals, group.weigh(gap), strict=True):
                total += np.bincount(group.markets, row, total.size)
        return totals.T.copy()

    def less_markets(self, gaps: list[np.ndarray], tastes: ByLevel) -> list[np.ndarray]:
        """Each group's gaps, less the effects of its members' markets."""
        effects = total_effects(self.spec.levels, tastes).T
        return [gap - effects.take(g.markets, 1) for g, gap in zip(self.groups, gaps, strict=True)]

    def __call__(self, point: np.ndarray) -> Position:
        """The log density and its gradient. It finds each group's latent shares less their mean."""
        thetas, means = self.unpack(point)
        fits = [fit_system(g, thetas[g.label], g.exogenous, means[g.label]) for g in self.groups]
        pairs = list(zip(self.groups, fits, strict=True))
        found = gaps = [g.latent - fit.mean for g, fit in pairs]
        volumes = [g.stretch + fit.tilt for g, fit in pairs]
        margins = [fit.denominator.min() - self.spec.least_denominator for fit in fits]
        if not all(least > 0 for least in [*margins, *(volume.min() for volume in volumes)]):
            return Position(point, -np.inf, np.zeros(point.size), found)

        gradient = -(self.prior_precision @ point)
        value = 0.5 * gradient @ point
        if self.market_precisions:
            # A normal integral is its integrand at the mode, times a constant.
            tastes = self.markets.tastes(self.market_totals(gaps))
            gaps = self.less_markets(gaps, tastes)
            value -= sum(np.vdot(t @ self.market_precisions[n], t) for n, t in tastes.items()) / 2
        by_cluster = np.zeros((len(thetas), thetas.shape[1] + means.shape[1]))
        for (group, fit), gap, volume in zip(pairs, gaps, volumes, strict=True):
            weighted = group.weigh(gap)
            value += np.log(volume).sum() - 0.5 * np.vdot(gap, weighted)
            by_theta = likelihood_gradient(group, fit, group.exogenous, volume, weighted)
            by_cluster[group.label] = np.concatenate([by_theta, weighted.sum(axis=1)])
        return Position(point, float(value), gradient + self._to_point(by_cluster), found)

    @cached_property
    def prior_precision(self) -> np.ndarray:
        """The prior's precision of a point."""
        (count, width, _), size = self.precisions.shape, self.variances.size
        contrasts = [1 / self.variances] * (count - 1)
        precision = np.diag(np.concatenate([*contrasts, np.ones(count * width + size)]))
        for k, each in enumerate(self.precisions):
            own = slice(start := (count - 1) * size + k * width, start + width)
            precision[own, own] = self.spec.base.kappa * each
        return precision

    def information(self, design: np.ndarray) -> np.ndarray:
        """What a linear system adds to that precision; ``design`` has a column per household."""
        spec, basis, count = self.spec, self.spec.coordinates.basis, len(self.portions)
        effects, terms = spec.coordinates.effects, len(design)
        each, products = effects.shape[1], np.zeros((count, len(effects), len(effects)))
        for group in self.groups:
            for start in range(0, group.rows.size, CHUNK):
                part = slice(start, start + CHUNK)
                scaled = design.take(group.rows[part], 1)[:, None] * group.shrink[:, part]
                scaled = scaled.reshape(len(effects), -1)
                products[group.label] += scaled @ scaled.T

        def chunks() -> Iterator[tuple[slice, np.ndarray]]:
            # Whole markets at a time, so that nothing has a size of markets by parameters.
            assert spec.market is not None
            ends = np.bincount(spec.market).cumsum()
            edges = np.unique([*np.searchsorted(ends, np.arange(0, spec.size, CHUNK)), ends.size])
            for start, stop in pairwise(edges):
                cross = np.zeros((stop - start, basis.shape[1], count, each))
                for group in self.groups:
                    some = np.flatnonzero((group.markets >= start) & (group.markets < stop))
                    shrink = group.shrink.T[some]
                    scaled = design.T[group.rows[some], :, None] * shrink[:, None]
                    sums = np.zeros((stop - start, len(basis), len(effects)))
                    add_products(
                        shrink, scaled.reshape(-1, len(effects)), group.markets[some] - start, sums
                    )
                    sums = basis.T @ (sums * np.tile(group.form, terms))
                    cross[:, :, group.label] = np.tensordot(sums, effects, 1)
                yield slice(start, stop), cross.reshape(*cross.shape[:2], count * each)

        total = np.zeros((count, each, count, each))
        if spec.levels:
            total -= self.markets.absorbed(chunks()).reshape(total.shape)
        for group in self.groups:
            k, form = group.label, np.tile(group.form, (terms, terms))
            total[k, :, k] += effects.T @ (products[k] * form) @ effects
        half = self._to_point(total.reshape(count, each, -1))
        return self._to_point(half.T.reshape(count, each, -1))

    @cached_property
    def jacobians(self) -> np.ndarray:
        """For each cluster, the map from a point to its coefficients and intercept."""
        shape = (len(self.portions), len(self.spec.coordinates.tables), -1)
        return self._to_point(np.eye(shape[0] * shape[1]).reshape(shape)).T.reshape(shape)


@dataclass(frozen=True)
class CommonConditional:
    """The density of theta under the Dirichlet process, with the clusters' means integrated out.

    The arrays have a last axis of households, and ``precisions`` are those of their errors.
    """

    spec: EASISpec
    latent: np.ndarray
    stretch: np.ndarray
    exogenous: np.ndarray
    labels: np.ndarray
    precisions: np.ndarray

    def at(self, fit: Fit) -> Position:
        """-|theta|^2/2 - sum(error' weighted)/2 + sum(log(s + tilt)), and its gradient.

        ``weighted`` is precision (error - its cluster's sum / (kappa + size)).
        """
        spec, labels, theta, volume = self.spec, self.labels, fit.theta, self.stretch + fit.tilt
        if not (fit.denominator.min() > 0 and volume.min() > 0):
            return Position(theta, -np.inf, np.zeros(theta.size), fit)
        errors = self.latent - fit.mean
        centres = [np.bincount(labels, e) for e in errors] / (spec.base.kappa + np.bincount(labels))
        weighted = np.einsum("abi,bi->ai", self.precisions, errors - centres.take(labels, 1))
        value = np.log(volume).sum() - 0.5 * (np.vdot(errors, weighted) + theta @ theta)
        gradient = likelihood_gradient(spec, fit, self.exogenous, volume, weighted)
        return Position(theta, float(value), gradient - theta, fit)

    def __call__(self, theta: np.ndarray) -> Position:
        return self.at(fit_system(self.spec, theta, self.exogenous))


def common_precision(spec: EASISpec, scatter: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """I + sum over clusters of (regressors' scatter) kron (errors' precision), in theta."""
    frame, size = spec.coordinates, spec.coordinates.size
    entries = np.tensordot(scatter, precisions, (0, 0)).transpose(0, 2, 1, 3).ravel()
    places = np.add.outer(size * frame.index, frame.index).ravel()
    total = np.bincount(places, entries * np.outer(frame.weight, frame.weight).ravel())
    return total.reshape(size, size) + np.eye(size)
