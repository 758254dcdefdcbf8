"""The state and the moves of a chain in which each cluster has its own cost function.

One normal with market effects is the case of one cluster, whose spread is constant.
"""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from econzoo.custom_steps.easi.kernels import coefficients
from econzoo.custom_steps.easi.kernels.allocation import Average, Candidates, allocate
from econzoo.custom_steps.easi.kernels.clusters import CHUNK, Conditional, Members, gather
from econzoo.custom_steps.easi.kernels.coefficients import Position
from econzoo.custom_steps.easi.kernels.hierarchy import (
    draw_concentration,
    draw_log_weights,
    draw_market_covariance,
    draw_variances,
)
from econzoo.custom_steps.easi.kernels.latent import FIRST_STAGE_SD
from econzoo.custom_steps.easi.kernels.spread import spread_precision, spread_score
from econzoo.custom_steps.easi.kernels.system import fit_system
from econzoo.custom_steps.easi.problem import Problem
from econzoo.custom_steps.kernels.mixture.components import Moments, draw_roots


class Survey:
    """What the moves need of a problem, worked out once for all chains."""

    def __init__(self, problem: Problem) -> None:
        self.problem, frame, own = problem, problem.coordinates, problem.own
        self.size, n_goods = problem.shares.shape
        self.households, self.unbought = (part.copy() for part in np.nonzero(problem.shares == 0))
        self.first_zero = np.searchsorted(self.households, np.arange(self.size + 1))
        self.observed = frame.inverse @ (problem.shares - frame.origin).T
        self.growth = frame.inverse @ problem.shares.T
        self.weights = np.full(self.size, 1 / self.size) if own is None else own.weights
        self.typical = typical = frame.origin if own is None else own.spread.shares
        self.standardiser = frame.inverse @ (np.eye(n_goods) - typical[:, None])


class Chain:
    """A state, which begins with everyone in one cluster and all coefficients at zero.

    Attributes
    ----------
    thetas, means, roots : numpy.ndarray
        Each cluster's coefficients, its intercept, and a root of its errors' covariance.
    variances : numpy.ndarray
        Of the clusters' coefficients about their centre, by block.
    widths : numpy.ndarray
        What each household's errors are multiplied by: more than 1 for the odd. The model sums
        them out, so :meth:`move_households` draws them afresh before any other move.
    anchor, utility : numpy.ndarray
        The average coefficients and the y about which the system is linearised.
    """

    def __init__(self, survey: Survey, rng: np.random.Generator) -> None:
        self.survey, self.problem, self.rng = survey, survey.problem, rng
        problem, frame, count = self.problem, self.problem.coordinates, self.problem.stored
        width, markets = len(frame.inverse), problem.markets
        self.labels, self.widths = np.zeros(survey.size, np.int64), np.ones(survey.size)
        self.shortfall = rng.exponential(0.01, survey.households.size)
        self.thetas, self.means = np.zeros((count, frame.size)), np.zeros((count, width))
        self.roots = np.tile(np.linalg.cholesky(problem.base.scale), (count, 1, 1))
        self.variances, self.concentration = np.full(len(frame.blocks), 0.05), 1.0
        self.effects = np.zeros((markets.size if markets else 0, width))
        self.market_covariance = markets.scale / 10 if markets else np.eye(width)
        self.market_multiplier = 0.1
        self.anchor, self.utility = np.zeros(frame.size), problem.stone
        self.set_spread(np.zeros((count, *problem.own.spread.shape) if problem.own else 0))
        self.set_first_stage(problem.instruments @ problem.responses.T / survey.size)

    def set_spread(self, spread: np.ndarray) -> None:
        """Set the coefficients of each cluster's spread."""
        self.spread, own = spread, self.problem.own
        if own is None:
            self.shrink = np.ones((1, *self.problem.shares.shape[::-1]))
        else:
            logs = spread[:, 0, :, None] * own.relative + spread[:, 1:].mT @ own.terms
            # An empty cluster's coefficients come from the prior, and an outlier could overflow.
            self.shrink = np.exp(-np.clip(logs, -30.0, 30.0))

    def set_first_stage(self, first_stage: np.ndarray) -> None:
        """Set the first stage's coefficients."""
        problem, self.first_stage = self.problem, first_stage
        self.exogenous = problem.exogenous(problem.responses - first_stage.T @ problem.instruments)

    @property
    def sizes(self) -> np.ndarray:
        """How many households each cluster has."""
        return np.bincount(self.labels, minlength=self.problem.stored)

    @property
    def portions(self) -> np.ndarray:
        """Each cluster's part in the households' average."""
        return np.bincount(self.labels, self.survey.weights, self.problem.stored)

    def linearise(self) -> None:
        """Move the point about which the system is linearised to the present one."""
        self.anchor = self.portions @ self.thetas
        self.utility = fit_system(self.problem, self.anchor, self.exogenous).utility

    def make_concave(self, ceiling: np.ndarray) -> None:
        """Shrink the average price effects until they lie below the ceiling."""
        directions = self.problem.coordinates.price_directions
        prices = self.thetas[:, -len(directions) :]
        while True:
            average = self.portions @ prices
            if np.linalg.eigvalsh(ceiling - np.tensordot(average, directions, 1))[0] > 0:
                return self.linearise()
            prices -= average / 10

    def _market_effects(self, rows: np.ndarray | slice) -> np.ndarray | float:
        markets = self.problem.markets
        return 0.0 if markets is None else self.effects[markets.codes[rows]].T

    def _below(self) -> np.ndarray:
        """The shortfalls, by good and household."""
        below = np.zeros(self.shrink.shape[1:])
        below[self.survey.unbought, self.survey.households] = self.shortfall
        return below

    def _draw_widths(self, white: np.ndarray, whiteners: np.ndarray) -> float:
        """Choose the odd households, from their whitened errors at shortfalls of zero.

        Returns what they add to the log density, besides their errors' squares.
        """
        own = self.problem.own
        if own is None or not own.spread.odd_share:
            return 0.0
        below = self._below()
        added = self.problem.shares.T * below.sum(axis=0) - below
        whole = white + whiteners @ (added * self.shrink)
        squares = np.einsum("kai,kai->ki", whole, whole)[self.labels, np.arange(self.labels.size)]
        spread, width = own.spread, white.shape[1]
        odd = spread.odd_log_odds(squares, width) > self.rng.logistic(size=squares.size)
        self.widths = np.where(odd, spread.odd_scale, 1.0)
        return float(spread.odd_log_odds(np.zeros(odd.sum()), width).sum())

    def move_households(self) -> float:
        """Update the concentration, the widths, the labels and the shortfalls.

        Returns an estimate of the log-likelihood with those summed out, up to a constant.
        """
        problem, survey, frame = self.problem, self.survey, self.problem.coordinates
        count, width = self.means.shape
        log_odds = -np.linalg.slogdet(self.roots)[1]
        if problem.concentration is not None:
            given = (self.sizes, *problem.concentration)
            self.concentration = draw_concentration(self.rng, self.concentration, *given)
            log_odds += draw_log_weights(self.rng, self.concentration, self.sizes)
        whiteners = np.linalg.solve(self.roots, survey.standardiser[None])
        white, tilt = np.empty((count, width, survey.size)), np.empty((count, survey.size))
        observed = survey.observed - self._market_effects(slice(None))
        for k in range(count):
            fit = fit_system(problem, self.thetas[k], self.exogenous)
            gaps = frame.basis @ (observed - fit.mean - self.means[k][:, None])
            np.matmul(whiteners[k], gaps * self.shrink[k], out=white[k])
            tilt[k] = np.where(fit.denominator > problem.least_denominator, fit.tilt, -np.inf)
        slacks = np.zeros((count, 0, 0))
        if problem.ceiling is not None:
            directions = frame.price_directions
            slacks = problem.ceiling - np.tensordot(
                self.thetas[:, -len(directions) :], directions, 1
            )
        volumes = np.log(survey.typical @ (1 / self.shrink) * self.shrink.prod(axis=1))
        total = self._draw_widths(white, whiteners)
        white, shrink = white / self.widths, self.shrink / self.widths
        return total + allocate(
            self.rng,
            *(self.labels, self.shortfall, survey.first_zero, survey.unbought, problem.shares),
            Candidates(white, tilt, shrink, whiteners, log_odds[:, None] + volumes),
            Average(survey.weights, self.portions, self.thetas @ self.thetas.T, slacks),
        )

    def groups(self) -> list[Members]:
        """The clusters' members, with their latent shares."""
        survey, frame, below = self.survey, self.problem.coordinates, self._below()
        total, shrink = below.sum(axis=0), self.shrink / self.widths
        latent = survey.observed + survey.growth * total - frame.inverse @ below
        return gather(self.problem, self.labels, shrink, self.exogenous, latent, 1.0 + total)

    def conditional(self, groups: list[Members]) -> Conditional:
        """The conditional of the coefficients and intercepts."""
        problem, inverses = self.problem, np.linalg.inv(self.roots)
        precisions = inverses.mT @ inverses
        forms = self.survey.standardiser.T @ precisions @ self.survey.standardiser
        market = np.linalg.inv(self.market_covariance) if problem.markets else None
        variances = self.variances[problem.coordinates.block_of]
        return Conditional(problem, groups, self.portions, variances, precisions, forms, market)

    def factor(self, density: Conditional) -> np.ndarray:
        """The Cholesky factor of the precision of the linearised system."""
        regressors = self.problem.regressors(self.utility, self.exogenous)
        return coefficients.factorise(density.precision(regressors))

    def move_coefficients(
        self, density: Conditional, factor: np.ndarray, steps: int | None
    ) -> tuple[list[np.ndarray], float]:
        """Update the coefficients, the intercepts and the markets; without ``steps``, climb.

        Returns each group's errors, in coordinates and not standardised, and the chance of
        acceptance.
        """
        problem, rng = self.problem, self.rng
        old, chance = density(density.pack(self.thetas, self.means)), 1.0
        if steps is None:
            new = coefficients.climb(density, old, factor)
        else:
            new, chance = coefficients.update(
                rng, problem, density, old, factor, steps, self.anchor
            )
        self.thetas, self.means = density.unpack(new.theta)
        if problem.own is not None and steps is not None:
            given = (self.thetas, problem.coordinates.block_of, *problem.own.variance_prior)
            self.variances = draw_variances(rng, *given)
        if problem.markets is None:
            return new.found, chance
        noise = np.einsum("mka,mk->ma", density.market_roots, rng.normal(size=self.effects.shape))
        self.effects = density.market_means(new.found) + noise
        self.market_covariance, self.market_multiplier = draw_market_covariance(
            rng, problem.markets, self.effects, self.market_multiplier
        )
        pairs = zip(density.groups, new.found, strict=True)
        return [gaps - self._market_effects(group.rows) for group, gaps in pairs], chance

    def standard_errors(self, group: Members, errors: np.ndarray) -> np.ndarray:
        """A group's errors, with their spread taken out."""
        return self.survey.standardiser @ (group.coordinates.basis @ errors * group.shrink)

    def draw_covariances(self, groups: list[Members], errors: list[np.ndarray]) -> None:
        """Each is inverse Wishart, and its intercept's prior counts as one more error."""
        base = self.problem.base
        products = base.kappa * self.means[:, :, None] * self.means[:, None]
        for group, each in zip(groups, errors, strict=True):
            standard = self.standard_errors(group, each)
            products[group.label] += standard @ standard.T
        moments = Moments(self.sizes + 1.0, np.zeros(self.means.shape), products)
        self.roots = draw_roots(self.rng, moments, base)

    def move_spread(
        self, groups: list[Members], errors: list[np.ndarray], steps: int | None
    ) -> float:
        """Update the spread's coefficients, or climb; returns the chance of acceptance."""
        if (own := self.problem.own) is None:
            return 1.0
        basis, chance = self.problem.coordinates.basis, 0.0
        spread = own.spread.scale * self.rng.standard_normal(self.spread.shape)  # for the empty
        for group, each in zip(groups, errors, strict=True):
            root, rows = self.roots[group.label], group.rows
            whitener, wide = np.linalg.solve(root, self.survey.standardiser), basis @ root
            gaps = basis @ each / self.widths[rows]
            columns = (own.relative.take(rows, 1), own.terms.take(rows, 1), gaps)
            given = (columns, whitener.T @ whitener)

            def density(flat: np.ndarray, given: Any = given) -> Position:
                with np.errstate(all="ignore"):  # a wild proposal is rejected
                    value, gradient = spread_score(
                        own.spread, flat.reshape(spread[0].shape), *given
                    )
                return Position(flat, value, gradient.ravel())

            factor = coefficients.factorise(spread_precision(own.spread, *given, wide @ wide.T))
            old = density(self.spread[group.label].ravel())
            if steps is None:
                new = coefficients.climb(density, old, factor)
            else:
                new, accepted = coefficients.rotate(self.rng, density, old, factor, steps)
                chance += accepted / len(groups)
            spread[group.label] = new.theta.reshape(spread[0].shape)
        self.set_spread(spread)
        return chance

    def first_stage_conditional(self) -> tuple[np.ndarray, np.ndarray]:
        """The precision of the first stage's coefficients, and its product with their mean.

        A household's errors rise by ``loadings' change' instruments`` when those change.
        """
        problem, frame, groups = self.problem, self.problem.coordinates, self.groups()
        forms, (count, width) = self.conditional(groups).forms, self.first_stage.shape
        products, shift = np.zeros((count**2, width**2)), np.zeros((count, width))
        for group in groups:
            theta, form = self.thetas[group.label], forms[group.label]
            loadings = frame.table(theta)[frame.rows["controls"]]
            errors = group.latent - fit_system(group, theta, group.exogenous).mean
            errors -= self.means[group.label][:, None] + self._market_effects(group.rows)
            instruments = problem.instruments[:, group.rows]
            errors -= loadings.T @ self.first_stage.T @ instruments
            shift -= instruments @ (loadings @ group.weigh(form, errors)).T
            weights = (loadings @ group.precisions(form) @ loadings.T).reshape(-1, width**2)
            for start in range(0, group.rows.size, CHUNK):
                some = instruments[:, start : start + CHUNK]
                pairs = (some[:, None] * some).reshape(count**2, -1)
                products += pairs @ weights[start : start + CHUNK]
        alone = problem.instruments @ problem.instruments.T + np.eye(count) / FIRST_STAGE_SD**2
        precision = products.reshape(count, count, width, width).transpose(0, 2, 1, 3)
        precision = precision.reshape(shift.size, -1) + np.kron(alone, np.eye(width))
        return precision, (shift + problem.instruments @ problem.responses.T).ravel()

    def draw_first_stage(self) -> None:
        """Draw the first stage's coefficients, if there are any."""
        if self.first_stage.size:
            precision, shift = self.first_stage_conditional()
            factor, noise = np.linalg.cholesky(precision), self.rng.standard_normal(shift.size)
            drawn = cho_solve((factor, True), shift) + solve_triangular(factor.T, noise)
            self.set_first_stage(drawn.reshape(self.first_stage.shape))

    def move_parameters(
        self, steps: tuple[int | None, int | None], factor: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Update all but the households and the first stage.

        ``steps`` are those of the trajectories of the coefficients and of the spread. A ``factor``
        fixed in advance saves making one. Returns the factor, and the two chances of acceptance.
        """
        groups = self.groups()
        density = self.conditional(groups)
        factor = self.factor(density) if factor is None else factor
        errors, chance = self.move_coefficients(density, factor, steps[0])
        self.draw_covariances(groups, errors)
        return factor, np.array([chance, self.move_spread(groups, errors, steps[1])])
