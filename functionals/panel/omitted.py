"""Tests for a column that one equation omits, robust to unequal variances and serial correlation.

They are Neyman's C(alpha) tests on the moments of spatial GMM (Lin and Lee 2010): the errors times
the columns' expected values, and times the neighbours' errors. A test takes the one combination of
the moments that the omitted column moves and that no estimated parameter does.
"""

import math

import numpy as np
from scipy import sparse

from econzoo.functionals.panel.residuals import Residuals, basis, beyond, flat

_FEWEST_SUMS = 40
# The share of a column's effect on the moments that the parameters must leave to test it.
_LEAST_LEFT = 1e-4


def independent_sums(values: np.ndarray) -> np.ndarray:
    """Sums of (unit, time) values by unit or, where units are few, by runs of a unit's periods."""
    runs = max(1, min(math.ceil(_FEWEST_SUMS / len(values)), values.shape[1] // 5))
    return np.concatenate([part.sum(axis=1) for part in np.array_split(values, runs, axis=1)])


class Pairs:
    """Products of different units' values, weighted by W less its mean, as in Moran's I.

    Values are (unit, time), add up to zero in each period over the linked units, and are
    independent between units but for that.
    """

    def __init__(self, weights: sparse.csr_array, linked: np.ndarray) -> None:
        self.linked = linked
        self.weights = sparse.csr_array(weights[linked][:, linked])
        size = linked.sum()
        self.mean = self.weights.sum() / max(size * (size - 1), 1)

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The centred weights times the values."""
        own, product = values[self.linked], np.zeros_like(values)
        product[self.linked] = (self.weights.T if transposed else self.weights) @ own
        product[self.linked] += self.mean * own
        return product

    def variance(self, left: np.ndarray, right: np.ndarray) -> float:
        """That of the sum of ``left * times(right)``, from each pair's own products."""
        left, right, links = left[self.linked], right[self.linked], self.weights.tocoo()
        forward, backward = np.zeros((2, links.nnz))
        for one, other in zip(left.T, right.T, strict=True):
            forward += one[links.row] * other[links.col]
            backward += one[links.col] * other[links.row]
        reverse = self.weights[links.col, links.row]
        linked = (links.data - 2 * self.mean) * forward**2
        linked += (reverse - 2 * self.mean) * forward * backward
        cross = left.T @ right
        everyone = ((left.T @ left) * (right.T @ right)).sum() + (cross * cross.T).sum()
        everyone -= 2 * ((left * right).sum(axis=1) ** 2).sum()
        return max(float(links.data @ linked + self.mean**2 * everyone), 0.0)

    def moran(self, errors: np.ndarray) -> tuple[float, float]:
        """Moran's I over all periods, less its mean under independence, and its z."""
        total, variance = (errors * self.times(errors)).sum(), self.variance(errors, errors)
        squares = (errors[self.linked] ** 2).sum()
        if not variance > 1e-12 * squares**2:
            return np.nan, np.nan
        return total / squares, total / np.sqrt(variance)


def _shifted(values: np.ndarray, steps: int) -> np.ndarray:
    """The values of that many periods before, or for a negative number after; else zero."""
    moved, periods = np.roll(values, steps, axis=1), np.arange(values.shape[1])
    return moved * ((periods - steps >= 0) & (periods - steps < len(periods)))


class Moments:
    """One response's moments, with every unit's and period's mean taken out."""

    def __init__(self, residuals: Residuals, response: int) -> None:
        equations = residuals.equations
        assert equations.weights is not None
        self.residuals, self.response = residuals, response
        self.pairs = Pairs(equations.weights, equations.linked)
        errors = residuals.prewhiten(residuals.contrasts(residuals.errors), response)[..., response]
        self.errors = errors / (errors.std() or 1.0)

        places = np.concatenate([[], *(p.ravel() for p in equations.places.values())]).astype(int)
        self.fitted = places[places % equations.size == response] // equations.size
        self.expected = equations.columns(residuals.expected, residuals.regressors)
        # How psi, whether or not the model has it, moves the errors.
        near = residuals.contrasts(equations.near(residuals.spilt[..., [response]]))
        self.by_psi = flat(residuals.prewhiten(near, response))

        self.steps = range(min(equations.lags + 1, equations.periods))
        unit = np.sqrt(self.pairs.variance(self.errors, self.errors)) or np.inf
        # A lagged product has half the variance, since a pair's two orders no longer coincide.
        self.scales = np.array([np.sqrt(2.0 if step else 1.0) / unit for step in self.steps])
        past = [self.pairs.times(_shifted(self.errors, step)) for step in self.steps]
        back = self.pairs.times(self.errors, transposed=True)
        self.products = self.scales * [(self.errors * near).sum() for near in past]
        self.gradients = self.scales[:, None] * np.array(
            [(near + _shifted(back, -step)).ravel() for step, near in enumerate(past)]
        )

    def _prepared(self, columns: np.ndarray) -> np.ndarray:
        contrasts = self.residuals.contrasts(self.residuals.unspill(columns, self.response))
        return flat(self.residuals.prewhiten(contrasts, self.response))

    def _test(self, added: np.ndarray, instrument: np.ndarray, fitted: np.ndarray) -> float:
        others = self._prepared(self.residuals.columns[..., fitted])
        if "psi" in self.residuals.values:
            others = np.hstack([others, self.by_psi])
        instruments = basis(np.hstack([self._prepared(self.expected[..., fitted]), instrument]))
        # Each moment has its due weight if these, like the products, have a variance near 1.
        terms = (
            instruments.reshape(*self.errors.shape, instruments.shape[1]) * self.errors[..., None]
        )
        if squares := (independent_sums(terms) ** 2).sum():
            instruments *= np.sqrt(instruments.shape[1] / squares)
        slopes = np.vstack([instruments.T, self.gradients])
        moved = slopes @ added
        contrast = beyond(moved, slopes @ others)[:, 0]
        if not np.linalg.norm(contrast) > _LEAST_LEFT * np.linalg.norm(moved):
            return np.nan
        linear, quadratic = np.split(contrast, [instruments.shape[1]])
        sums = independent_sums((instruments @ linear).reshape(self.errors.shape) * self.errors)
        mixed = sum(
            weight * _shifted(self.errors, step)
            for step, weight in enumerate(quadratic * self.scales)
        )
        variance = sums @ sums + self.pairs.variance(self.errors, np.asarray(mixed))
        return (sums.sum() + quadratic @ self.products) / np.sqrt(variance) if variance else np.nan

    def of_regressor(self, values: np.ndarray) -> float:
        """The z of an exogenous (unit, time) column, or NaN if the model spans it already."""
        column = self._prepared(values[..., None])
        return self._test(column, column, self.fitted)

    def of_column(self, column: int) -> float:
        """The z of a column of G: that its coefficient is zero, or if fitted, what it is now."""
        added = self._prepared(self.residuals.columns[..., [column]])
        instrument = self._prepared(self.expected[..., [column]])
        return self._test(added, instrument, self.fitted[self.fitted != column])

    def of_spatial_error(self) -> float:
        """The z of psi, or NaN if the model has it or cannot tell it from phi."""
        return self._test(self.by_psi, self.by_psi[:, :0], self.fitted)
