"""The log posterior of the sigmas and shapes, with each bill's taste and component integrated out.

Unless thresholds are blurred, the coefficients lead its coordinates, and the rest are those of
`shapes`. As the coefficients move, the shared effects and the accounts' tastes follow them along a
regression. That shear has a Jacobian of one, and keeps the fit to each tariff and account as it is.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from econzoo.custom_steps.block_rate.effects import Effects
from econzoo.custom_steps.block_rate.resampling import resample
from econzoo.equations.block_rate.bills import Bills
from econzoo.equations.block_rate.budgets import INCOME, LIMIT, PRICE, separability
from econzoo.equations.block_rate.choice import METHODS
from econzoo.equations.block_rate.mixture import NOISE_SD, TASTE_SD, mixture_scores
from econzoo.equations.block_rate.noise import draw_noise, noise_scores
from econzoo.equations.block_rate.shapes import coordinate_gradient, expand, spread_terms
from econzoo.equations.block_rate.spec import BlockRateSpec
from econzoo.equations.block_rate.tastes import infer

_NOISE = np.array([0, 3, 4])  # the table's columns that `noise` takes


class Evaluation(NamedTuple):
    """A log density and its gradient."""

    value: float
    gradient: np.ndarray


def _smooth_lines(budget: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The price and income about each bill's use, blurred across thresholds."""
    paid = budget[:, 0, PRICE] > -np.inf  # a free block's price says nothing of its kink's
    lines = np.where(paid[:, None], budget[:, 0, :2], budget[:, min(1, budget.shape[1] - 1), :2])
    last, exists = lines.copy(), np.ones(len(y), bool)
    for k in range(1, budget.shape[1]):
        exists &= np.isfinite(budget[:, k - 1, LIMIT])
        line = np.where(exists[:, None], budget[:, k, [PRICE, INCOME]], last)
        lines += (line - last) * ndtr((y - budget[:, k - 1, LIMIT]) / (0.3 * y.std()))[:, None]
        last = line
    return lines


class Marginal:
    """The log posterior, given the effects at the last `anchor`.

    Attributes
    ----------
    size : int
        How many coefficients lead x.
    terms : numpy.ndarray
        What all the coefficients multiply in the mean of a taste, or where nobody chooses, of y.
    regressors : numpy.ndarray
        What they multiply near each bill's own use, which roughly explains y.
    effects : Effects or None
    first : int
        The first of the coefficients that ``effects`` draws too.
    walls : numpy.ndarray or None
        The duality model's separability condition. The price effect's coordinate is then the log
        of its distance from the nearer wall.
    """

    def __init__(self, spec: BlockRateSpec) -> None:
        bills, priors, count = Bills(spec, spec.fitted), spec.priors, spec.homes.n_effects
        self.spec, self.shapes, self.size = spec, spec.shapes, 0 if spec.blurred else priors.sd.size
        self.readings, self._ones = spec.readings.take(bills.rows, 1), np.ones(len(bills.rows))
        terms = np.hstack([np.zeros((len(bills.rows), count)), bills.homes.design @ priors.basis])
        self.terms = self.regressors = terms - priors.centre
        if spec.blurred:
            lines = np.column_stack([spec.price_centre * self._ones, bills.offer.income])
        elif spec.chooses:
            self.budget, self.regressors = bills.offer.budget, self.terms.copy()
            lines = _smooth_lines(self.budget, spec.observed)
        else:
            lines = bills.offer.budget[bills.rows, spec.observed_block, :2]
        self.regressors[:, :count] += lines[:, :count]
        self.first, self.effects, self.walls = 1 if spec.blurred else count, None, None
        if bills.effects or self.shapes.account_parts:
            self.effects = Effects(bills, self.terms[:, self.first :], priors.sd[self.first :])
            if spec.chooses:
                self.effects.prepare_slopes(self.regressors)
        varies = self.shapes.account_parts > 1
        self.spread = np.asfortranarray(spread_terms(bills.sizes)) if varies else None
        if spec.options.method == "duality" and (walls := separability(self.budget)).any():
            self.walls = walls
        self._kept: slice | np.ndarray = slice(None)
        self._counts = self._ones
        if spec.chooses and not self.shapes.account_parts and len(self.readings) == 2:
            # Equal bills are evaluated once.
            parts = [self.readings.T, self.terms, self.budget[..., :3].reshape(len(bills.rows), -1)]
            rows = np.column_stack([*parts, *(a for e in bills.effects for a in e[2:4])])
            rows = np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}")[:, 0]
            _, self._kept, counts = np.unique(rows, return_index=True, return_counts=True)
            self._counts = counts.astype(float)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """The coefficients at x."""
        found = x[: self.size].copy() if self.size else self._start
        if self.walls is not None:
            found[0] = -self.walls[0, 0] * ((self.walls[:, 1] * x[1]).max() + np.exp(x[0]))
        return found

    def coordinates(self, coefficients: np.ndarray) -> np.ndarray:
        """What leads x; a point on or beyond the wall is taken to just inside it."""
        found = coefficients[: self.size].copy()
        if self.walls is not None:
            room = -(self.walls @ coefficients[:2]).max()
            found[0] = np.log(room if room > 0 else 1e-3 * self.spec.priors.sd[0])
        return found

    def anchor(self, coefficients: np.ndarray) -> None:
        """Take the effects as they now are, at these coefficients."""
        self._start, self._mean, self._moves = coefficients, self.terms @ coefficients, self.terms
        if self.effects is not None:
            self._mean += self.effects.total()
            self._scores, self._tastes = self.effects.scores, self.effects.accounts[:, :1].T.copy()
        if self.effects is not None and self.size:
            self._by_scores, self._by_tastes, added, self._precision = self.effects.slopes()
            self._moves = self.terms - added
        self._gaps = self.readings - self._mean
        if self.spec.chooses:
            readings = np.ascontiguousarray(self.readings[:, self._kept])
            model = METHODS[self.spec.options.method], self.spec.linear
            self._bills = self.budget[self._kept], *model, readings
            self._mean, self._moves = self._mean[self._kept], self._moves[self._kept]

    def settle(self, x: np.ndarray) -> np.ndarray:
        """The coefficients at x, with the effects moved to follow them."""
        change = (coefficients := self.coefficients(x)) - self._start
        if self.size and self.effects is not None:
            self.effects.scores = self._scores - self._by_scores @ change
            self.effects.accounts[:, :1] = (self._tastes - self._by_tastes @ change).T
        return coefficients

    def _scale(self, x: np.ndarray) -> np.ndarray:
        return self._ones if self.spread is None else np.exp(self.spread @ x[-2:])

    def _effects_of(self, coefficients: np.ndarray) -> tuple[float, float]:
        return coefficients[0], coefficients[1] if self.spec.homes.n_effects == 2 else 0.0

    def draw_effects(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        """Draw what is integrated out here, and then the effects. Returns the new coefficients."""
        assert self.effects is not None
        spec, effects, first, shapes = self.spec, self.effects, self.first, self.shapes
        table, scale, coefficients = (
            expand(shapes, x[self.size :])[0],
            self._scale(x),
            self.settle(x),
        )
        bills = table[: len(table) - shapes.account_parts]
        if spec.blurred:
            noise = bills.take(_NOISE, 1)
            gaps, centres, sds = draw_noise(rng, self._gaps, scale, noise, shapes.bill_parts)
            response = self._mean + gaps - centres
        else:
            mean = self.terms @ coefficients + effects.total()
            draw = self.readings, mean, scale, *self._effects_of(coefficients), bills
            tastes, _, parts, _ = infer(rng, self.budget, METHODS["exact"], spec.linear, *draw)
            response, sds = tastes - scale * bills[parts, 1], scale * bills[parts, 2]
        levels = np.zeros(1), np.ones(1)
        if shapes.account_parts:
            tastes, accounts = effects.accounts[:, :1].T.copy(), table[len(bills) :, :3].copy()
            levels = draw_noise(rng, tastes, np.ones(tastes.size), accounts, 0)[1:]
        centre = np.append(coefficients[:first], spec.priors.mean[first:])
        unit, response = spec.priors.sd[first:], response - self.terms @ centre
        old = (coefficients - centre)[first:] / unit
        centre[first:] += unit * effects.update(rng, response, sds**-2, levels, old)
        if spec.blurred:
            centre[0] = effects.scales[0]
        return centre

    def other_shape(
        self, rng: np.random.Generator, x: np.ndarray, first: int
    ) -> tuple[np.ndarray, float]:
        """With blurred thresholds, what `resample` proposes."""
        return resample(rng, self.shapes, x, first, self._gaps, self._scale(x))

    def __call__(self, x: np.ndarray) -> Evaluation:
        size, shapes, priors = self.size, self.shapes, self.spec.priors
        table, value = expand(shapes, x[size:])
        by_table, gradient = np.zeros(table.shape), np.zeros(x.size)
        if not np.isfinite(value + table.sum() + x.sum()):
            return Evaluation(-np.inf, gradient)
        coefficients, last = self.coefficients(x), len(table) - shapes.account_parts
        change, scale = coefficients - self._start, self._scale(x)[: self._counts.size]
        if self.spec.chooses:
            draw = self._mean + self._moves @ change, scale, self._counts
            each, by_effects, by_table[:last] = mixture_scores(
                *self._bills, *draw, *self._effects_of(coefficients), table[:last]
            )
            gradient[: self.first] = by_effects[: self.first]
        else:
            gaps = self._gaps - self._moves @ change if size else self._gaps
            noise = table[:last].take(_NOISE, 1)
            each, by_table[:last, _NOISE], _ = noise_scores(gaps, scale, noise, shapes.bill_parts)
        value += each[0] @ self._counts
        if self.spread is not None:
            gradient[-2:] = each[2] @ self.spread
        if size:
            sds = priors.sd
            if priors.conjugate:  # in units of sigma_noise, and for the terms of sigma_taste
                unit = np.where((np.arange(size) < 2) | (not shapes.split), NOISE_SD, TASTE_SD)
                sds, value = sds * table[0, unit], value - np.log(table[0, unit]).sum()
                by_table[0] += np.bincount(unit, (coefficients / sds) ** 2 - 1, 5)
            standard = (coefficients - priors.mean) / sds
            value -= 0.5 * standard @ standard
            gradient[:size] += (self._counts * each[1]) @ self._moves - standard / sds
        if size and self.effects is not None:
            scores = self._scores - self._by_scores @ change
            value -= 0.5 * scores @ (force := self._precision @ scores)
            gradient[:size] += force @ self._by_scores
        if shapes.account_parts:
            tastes = self._tastes - self._by_tastes @ change if size else self._tastes
            ones, accounts = self._ones[: tastes.size], table[last:, :3].copy()
            each, by_table[last:, :3], _ = noise_scores(tastes, ones, accounts, 0)
            value += each[0].sum()
            gradient[:size] += each[1] @ self._by_tastes if size else 0.0
        if self.walls is not None:
            by_room, wall = -self.walls[0, 0] * gradient[0], (self.walls[:, 1] * x[1]).argmax()
            value += x[0]
            gradient[:2] = by_room * np.exp(x[0]) + 1, gradient[1] + by_room * self.walls[wall, 1]
        gradient[size:] += coordinate_gradient(shapes, x[size:], by_table)
        return Evaluation(value if np.isfinite(value) else -np.inf, gradient)
