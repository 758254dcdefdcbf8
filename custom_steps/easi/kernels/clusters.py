"""The conditional of all clusters' coefficients and intercepts, with market effects integrated out.

A point holds K - 1 contrasts between the clusters' coefficients, the K intercepts, and last the
households' average coefficients, on which the prior and the restriction of concavity bear.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from econzoo.custom_steps.easi.kernels.coefficients import Position
from econzoo.custom_steps.easi.kernels.coordinates import Coordinates
from econzoo.custom_steps.easi.kernels.system import fit_system, likelihood_gradient
from econzoo.custom_steps.easi.problem import Problem

# Households at a time, in sums whose terms would not fit in the cache.
CHUNK = 1024


class Members(NamedTuple):
    """One cluster's households, with a column each. ``shrink`` is 1 / D, for each good."""

    label: int
    rows: np.ndarray
    coordinates: Coordinates
    stone: np.ndarray
    prices: np.ndarray
    leverage: np.ndarray
    interacted: np.ndarray
    exogenous: np.ndarray
    latent: np.ndarray
    stretch: np.ndarray
    shrink: np.ndarray

    def weigh(self, form: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Each household's precision times its gap."""
        basis = self.coordinates.basis
        return basis.T @ (form @ (basis @ gaps * self.shrink) * self.shrink)

    def precisions(self, form: np.ndarray) -> np.ndarray:
        """Each household's precision."""
        scaled = self.shrink.T[:, :, None] * self.coordinates.basis
        return scaled.mT @ form @ scaled


def gather(
    problem: Problem, labels: np.ndarray, shrink: np.ndarray, *columns: np.ndarray
) -> list[Members]:
    """The clusters that have members; ``columns`` are ``exogenous``, ``latent`` and ``stretch``."""
    arrays = (problem.stone, problem.prices, problem.leverage, problem.interacted, *columns)
    each = (np.flatnonzero(labels == label) for label in range(len(shrink)))
    return [
        Members(
            label,
            rows,
            problem.coordinates,
            *(a.take(rows, axis=-1) for a in (*arrays, shrink[label])),
        )
        for label, rows in enumerate(each)
        if rows.size
    ]


@dataclass(frozen=True)
class Conditional:
    """The density, given everything else.

    Attributes
    ----------
    portions : numpy.ndarray
        Each cluster's part in the average.
    variances : numpy.ndarray
        Of the contrasts, for each coefficient.
    precisions, forms : numpy.ndarray
        Of each cluster's standard errors: in coordinates, and as a form in gaps over their scales.
    market_precision : numpy.ndarray or None
        The prior's, for a market's effect.
    """

    problem: Problem
    groups: list[Members]
    portions: np.ndarray
    variances: np.ndarray
    precisions: np.ndarray
    forms: np.ndarray
    market_precision: np.ndarray | None

    @cached_property
    def _contrasts(self) -> np.ndarray:
        return helmert(len(self.portions))

    @cached_property
    def _mixing(self) -> np.ndarray:
        """From the contrasts and the average to each cluster's coefficients."""
        about = self._contrasts.T - self._contrasts @ self.portions
        return np.column_stack([about, np.ones(len(about))])

    def pack(self, thetas: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The point with these coefficients and intercepts, one row per cluster."""
        return np.r_[(self._contrasts @ thetas).ravel(), means.ravel(), self.portions @ thetas]

    def _split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, size = len(self.portions), self.variances.size
        end = (count - 1) * size
        free = np.concatenate([point[:end], point[-size:]]).reshape(count, size)
        return free, point[end:-size].reshape(count, -1)

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of :meth:`pack`."""
        free, means = self._split(point)
        return self._mixing @ free, means.copy()

    @cached_property
    def _memberships(self) -> list[sparse.csr_array]:
        """For each group, a row per member with a one in its market's column."""
        markets = self.problem.markets
        assert markets is not None
        return [
            sparse.csr_array(
                (np.ones(rows.size), markets.codes[rows], np.arange(rows.size + 1)),
                shape=(rows.size, markets.size),
            )
            for rows in (group.rows for group in self.groups)
        ]

    @cached_property
    def market_roots(self) -> np.ndarray:
        """R for each market, where R'R is the conditional covariance of its effect."""
        assert self.market_precision is not None
        total = self.market_precision
        for group, members in zip(self.groups, self._memberships, strict=True):
            each = group.precisions(self.forms[group.label])
            total = total + (members.T @ each.reshape(len(each), -1)).reshape(-1, *each.shape[1:])
        return np.linalg.inv(np.linalg.cholesky(total))

    def market_means(self, gaps: list[np.ndarray]) -> np.ndarray:
        """The conditional mean of each market's effect, from gaps that still hold it."""
        total = sum(
            members.T @ group.weigh(self.forms[group.label], gap).T
            for group, members, gap in zip(self.groups, self._memberships, gaps, strict=True)
        )
        return np.einsum("mka,mkb,mb->ma", self.market_roots, self.market_roots, total)

    def __call__(self, point: np.ndarray) -> Position:
        """The log density and its gradient. It finds each group's latent shares less their mean."""
        free, means = self._split(point)
        thetas = self._mixing @ free
        fits = [fit_system(g, thetas[g.label], g.exogenous) for g in self.groups]
        pairs = list(zip(self.groups, fits, strict=True))
        found = gaps = [g.latent - fit.mean - means[g.label][:, None] for g, fit in pairs]
        volumes = [g.stretch + fit.tilt for g, fit in pairs]
        margins = [fit.denominator - self.problem.least_denominator for fit in fits]
        if not all(part.min() > 0 for part in [*volumes, *margins]):
            return Position(point, -np.inf, np.zeros(point.size), found)

        by_free = -np.vstack([free[:-1] / self.variances, free[-1]])
        by_means = -self.problem.base.kappa * np.einsum("kab,kb->ka", self.precisions, means)
        value = 0.5 * (np.vdot(free, by_free) + np.vdot(means, by_means))
        if self.market_precision is not None:
            # A normal integral is its integrand at the mode, times a constant.
            effects = self.market_means(gaps)
            gaps = [gap - (m @ effects).T for gap, m in zip(gaps, self._memberships, strict=True)]
            value -= 0.5 * np.vdot(effects @ self.market_precision, effects)
        by_thetas = np.zeros(thetas.shape)
        for (group, fit), gap, volume in zip(pairs, gaps, volumes, strict=True):
            pull = group.weigh(self.forms[group.label], gap)
            value += np.log(volume).sum() - 0.5 * np.vdot(gap, pull)
            by_thetas[group.label] = likelihood_gradient(group, fit, group.exogenous, volume, pull)
            by_means[group.label] += pull.sum(axis=1)
        by_free += self._mixing.T @ by_thetas
        gradient = np.concatenate([by_free[:-1].ravel(), by_means.ravel(), by_free[-1]])
        return Position(point, float(value), gradient, found)

    def _information(
        self, place: int, regressors: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A group's information on its coefficients and intercept, and between them and markets."""
        group, basis = self.groups[place], self.problem.coordinates.basis
        form, terms = self.forms[group.label], regressors.shape[1] + 1
        products = np.zeros((terms * len(form),) * 2)
        markets = self.problem.markets
        cross = np.zeros((len(form), markets.size if markets else 0, len(products)))
        for start in range(0, group.rows.size, CHUNK):
            part = slice(start, start + CHUNK)
            shrink = group.shrink[:, part]
            design = np.vstack([regressors[group.rows[part]].T, np.ones(shrink.shape[1])])
            scaled = (design[:, None] * shrink).reshape(len(products), -1)
            products += scaled @ scaled.T
            if markets is not None:
                members, rows = self._memberships[place][part].T, scaled.T.copy()
                for good, each in enumerate(shrink):
                    cross[good] += (members * each) @ rows
        own = effects.T @ (products * np.tile(form, (terms, terms))) @ effects
        if markets is None:
            return own, None
        cross = np.tensordot(basis.T, cross * np.tile(form, terms)[:, None], 1) @ effects
        return own, (self.market_roots @ cross.transpose(1, 0, 2)).reshape(-1, len(own))

    def precision(self, regressors: np.ndarray) -> np.ndarray:
        """That of the linear system in ``regressors``, which have one row per household."""
        frame, (count, width) = self.problem.coordinates, self.precisions.shape[:2]
        size, markets = frame.size, self.problem.markets
        tables = frame.table(np.eye(size + width, size))
        intercepts = np.eye(size + width)[:, None, size:]
        effects = (np.hstack([tables, intercepts]) @ frame.basis.T).reshape(size + width, -1).T
        middle, total = (count - 1) * size, count * (size + width)
        spans = [slice(c * size, (c + 1) * size) for c in range(count - 1)] + [slice(-size, None)]
        means = [slice(middle + k * width, middle + (k + 1) * width) for k in range(count)]

        precision = np.zeros((total, total))
        diagonal = [np.tile(1 / self.variances, count - 1), np.zeros(count * width), np.ones(size)]
        np.fill_diagonal(precision, np.concatenate(diagonal))
        for span, each in zip(means, self.precisions, strict=True):
            precision[span, span] = self.problem.base.kappa * each
        slopes = np.zeros((count, size, size))
        cross = np.zeros((markets.size * width if markets else 0, total))
        for place, group in enumerate(self.groups):
            (own, shared), mean = self._information(place, regressors, effects), means[group.label]
            slopes[group.label] = own[:size, :size]
            precision[mean, mean] += own[size:, size:]
            for span, weight in zip(spans, self._mixing[group.label], strict=True):
                precision[span, mean] = weight * own[:size, size:]
                precision[mean, span] = weight * own[size:, :size]
                if shared is not None:
                    cross[:, span] += weight * shared[:, :size]
                    cross[:, mean] = shared[:, size:]
        mixed = np.tensordot(self._mixing[:, :, None] * self._mixing[:, None], slopes, (0, 0))
        for (row, column), _ in np.ndenumerate(mixed[:, :, 0, 0]):
            precision[spans[row], spans[column]] += mixed[row, column]
        return precision if markets is None else precision - cross.T @ cross
