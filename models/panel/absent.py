"""Stand-ins for what an unbalanced panel lacks: regressors in absent rows, and initial values."""

import numpy as np

from econzoo.custom_steps.panel.problem import Absent
from econzoo.models.panel.checks import ROUNDING
from econzoo.numerics.two_way import two_way_fit

_MOST_PERSISTENT = 0.99
_NEGLIGIBLE = 1e-6


def _persistence(rest: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each column's correlation between one period and the next."""
    both = (seen[:, 1:] & seen[:, :-1])[..., None]
    squares = (both * (rest[:, 1:] ** 2 + rest[:, :-1] ** 2)).sum(axis=(0, 1)) / 2
    rho = (rest[:, 1:] * rest[:, :-1]).sum(axis=(0, 1)) / np.where(squares > 0, squares, 1.0)
    return np.clip(rho, 0.0, _MOST_PERSISTENT)


def _interpolate(rest: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An autoregression's mean and relative variance, given the nearest other row on each side."""
    rho, (units, periods) = _persistence(rest, seen), seen.shape
    sides = []
    for way in (1, -1):
        steps = np.arange(periods)
        latest = np.maximum.accumulate(np.where(seen[:, ::way], steps, -1), axis=1)
        latest = np.c_[np.full(units, -1), latest[:, :-1]]
        kept = rho ** (steps - latest)[..., None] * (latest >= 0)[..., None]
        sides += [kept[:, ::way], rest[:, ::way][np.arange(units)[:, None], latest][:, ::way]]
    left, earlier, right, later = sides
    total, scale = (
        left * (1 - right**2) * earlier + right * (1 - left**2) * later,
        (left * right) ** 2,
    )
    return total / (1 - scale), (1 - left**2) * (1 - right**2) / (1 - scale)


def predict_absent(grid: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, Absent]:
    """Predict each absent row from its unit, its period and its unit's nearest rows.

    The prediction's errors are sized by those that it makes for the rows that are there.
    """
    if seen.all():
        return grid, Absent(np.empty((0, 2), int), np.empty(0), np.empty((0, grid.shape[2])))
    fit = two_way_fit(grid, seen)
    rest = np.where(seen[..., None], grid - fit, 0.0)
    varies = np.abs(rest).max(axis=(0, 1)) > ROUNDING * np.abs(grid[seen]).max(axis=0)
    mean, variance = _interpolate(rest * varies, seen)
    errors = (rest * varies - mean)[seen]
    sizes = np.sqrt((errors**2).mean(axis=0))
    _, spreads, axes = np.linalg.svd(errors / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    spreads /= np.sqrt(len(errors))
    loadings = (spreads[:, None] * axes * sizes)[spreads > _NEGLIGIBLE]
    variance = variance[..., varies if varies.any() else slice(None)].mean(axis=2)
    # A row that is there has helped to fit its unit's level, and an absent one has not.
    rows = max(seen.sum(axis=1).mean(), 1.5)
    sds = np.sqrt(variance[~seen] / variance[seen].mean() * (rows + 1) / (rows - 1))
    return np.where(seen[..., None], grid, fit + mean), Absent(np.argwhere(~seen), sds, loadings)


def backcast(observed: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a spread for each initial response, from its unit's later ones."""
    means, sds = np.empty((2, *observed[:, :lags].shape))
    for q in range(observed.shape[2]):
        later = observed[:, lags:, q]
        level = two_way_fit(later[..., None], ~np.isnan(later)).mean(axis=1)
        rest = observed[:, :lags, q] - level
        means[..., q] = level + np.nanmean(rest, axis=0)
        sds[..., q] = np.maximum(np.nanstd(rest, axis=0, ddof=1), 1e-6 * np.nanstd(later))
    return means, sds
