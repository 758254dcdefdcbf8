"""A panel's regressors on its grid, with a prior for those of absent rows.

Each is a period's mean, plus a path through time for each unit, and the paths are a spatial
autoregression. What the prior left out of the neighbours' regressors would pass for a spillover.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, cg

from econzoo.data.labels import first_few
from econzoo.data.layout import Layout
from econzoo.equations.panel.initial import MOST_SPILLOVER, completed
from econzoo.equations.panel.multiplier import is_dense
from econzoo.equations.panel.records import Absent, unit_filter
from econzoo.equations.panel.spec import ROUNDING
from econzoo.numerics.log_determinant import SpectralRule
from econzoo.numerics.two_way import two_way_fit

_PERSISTENCES = np.array([0.0, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_WIDEST_LEVEL = 1e10  # times the variance within units, so that precisions can be inverted
_NEGLIGIBLE = 1e-6
_FEWEST_UNITS, _ENOUGH_CELLS = 10, 5000  # to tell a regressor's spillover


def _path_precision(
    rest: np.ndarray, seen: np.ndarray, apart: np.ndarray, variance: float
) -> np.ndarray:
    """The (time, time) precision of a regressor: a level for each unit, plus autoregressions.

    Those are fitted to the squared changes between periods ``apart``, which are free of the levels.
    Residuals about the units' means would understate both the persistence and the spread.
    """
    squares, steps = (rest**2).T @ seen, np.arange(apart.max() + 1)
    pairs, halves = (
        np.bincount(apart.ravel(), each.ravel())[1:]
        for each in (1.0 * seen.T @ seen, squares - rest.T @ rest)
    )
    # Changes over a single distance cannot tell persistence.
    correlations = _PERSISTENCES[: None if len(steps) > 2 else 1] ** steps[:, None]
    weights = np.sqrt(pairs) / steps[1:]  # the nearest rows matter most
    scale = halves.sum() / pairs.sum()
    changes = halves / np.maximum(pairs, 1) / scale
    parts = scale * optimize.nnls((1 - correlations[1:]) * weights[:, None], changes * weights)[0]
    level = np.clip(variance - parts.sum(), 0.0, _WIDEST_LEVEL * scale)
    precision = np.linalg.inv((correlations @ parts)[apart])
    sums = precision.sum(axis=0)
    return precision - np.outer(sums, sums) * level / (1 + level * sums.sum())


def _spillover(
    rest: np.ndarray, seen: np.ndarray, weights: sparse.csr_array, rule: SpectralRule
) -> tuple[float, float]:
    """The likeliest rho in these residuals, and the share of their variance that the filter keeps.

    The periods are taken as independent, and in a large panel those that vary most serve.
    """
    periods = np.argsort(-(rest**2).sum(axis=0).round(6), kind="stable")
    periods = periods[: 1 + _ENOUGH_CELLS // len(seen)]
    values, lost = rest.T[periods].ravel(), ~seen.T[periods].ravel()

    def fit(rho: float) -> tuple[float, float]:
        root = sparse.kron(sparse.eye_array(len(periods)), unit_filter(weights, rho), "csc")
        whole, log_precision = completed(root, lost, values)
        share = ((root @ whole) ** 2).sum() / (values @ values)
        # A period's mean takes W's unit eigenvalue along. The filter's diagonal is its scale.
        jacobian = rule.counts @ np.log(np.abs(1 - rho * rule.nodes)) - np.log(1 - rho)
        jacobian = len(periods) * jacobian + np.log(root.diagonal()).sum()
        return (~lost).sum() * np.log(share) + log_precision - 2 * jacobian, share

    search = {"bounds": (-MOST_SPILLOVER, MOST_SPILLOVER), "options": {"xatol": 0.01}}
    rho = optimize.minimize_scalar(lambda rho: fit(rho)[0], **search).x
    return rho, fit(rho)[1]


def _given_neighbours(
    path: np.ndarray, lost: np.ndarray, precision: np.ndarray, root: sparse.csr_array
) -> np.ndarray:
    """Move a (unit, time) path's ``lost`` cells to their conditional mean, in place.

    Returns the path times its precision, which is ``root.T @ root`` over the units.
    """

    def weigh(values: np.ndarray) -> np.ndarray:
        return root.T @ (root @ values) @ precision

    def among_lost(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(path.shape)
        spread[lost] = values
        return weigh(spread)[lost]

    system = LinearOperator((lost.sum(),) * 2, among_lost, dtype=float)
    path[lost] -= cg(system, weigh(path)[lost], rtol=1e-10)[0]
    return weigh(path)


def _predict_absent(
    grid: np.ndarray,
    seen: np.ndarray,
    ordered: bool,
    lags: int,
    weights: sparse.csr_array | None,
    rule: SpectralRule,
) -> tuple[np.ndarray, Absent]:
    """Each absent row's best linear prediction from the other rows."""
    cells, count = np.argwhere(~seen), grid.shape[2]
    if seen.all():
        return grid, Absent(cells, np.empty((0, count)))
    fit = two_way_fit(grid, seen)
    rest = np.where(seen[..., None], grid - fit, 0.0)
    varies = np.abs(rest).max(axis=(0, 1)) > ROUNDING * np.abs(grid[seen]).max(axis=0)
    if not varies.any():
        return np.where(seen[..., None], grid, fit), Absent(cells, np.empty((0, count)))
    periods, centre = np.arange(seen.shape[1]), fit[..., varies].mean(axis=0)
    apart = np.abs(periods - periods[:, None]).clip(max=len(periods) if ordered else 1)
    paths = np.where(seen, (grid[..., varies] - centre).transpose(2, 0, 1), 0.0)
    rest = rest.transpose(2, 0, 1)[varies]
    columns = zip(rest, (paths[:, seen] ** 2).mean(axis=1), strict=True)
    precisions = np.array([_path_precision(one, seen, apart, total) for one, total in columns])

    # The factors share the regressors' mean correlation through time, which comes last here.
    shared = (precisions / precisions.trace(axis1=1, axis2=2)[:, None, None]).mean(axis=0)
    variances = np.zeros(len(precisions) + 1)
    for units in pd.DataFrame(seen).groupby(list(periods)).indices.values():
        lost = np.flatnonzero(~seen[units[0]])
        covariances = np.linalg.inv(np.r_[precisions, shared[None]][:, lost[:, None], lost])
        paths[:, units[:, None], lost] = -paths[:, units] @ precisions[..., lost] @ covariances[:-1]
        # Lags add up a unit's absent rows in its next response, so that sum must have its variance.
        summed = covariances.sum(axis=(1, 2)) if lags else covariances.trace(axis1=1, axis2=2)
        variances += len(units) * summed / len(cells)
    errors, spillovers = paths @ precisions, np.zeros(len(paths))
    # Under dense weights no neighbour says much, and the prior would be dense too.
    if weights is not None and len(seen) >= _FEWEST_UNITS and not is_dense(weights):
        for k, one in enumerate(rest):
            spillovers[k], share = _spillover(one / one.std(), seen, weights, rule)
            root = unit_filter(weights, spillovers[k])
            errors[k] = _given_neighbours(paths[k], ~seen, precisions[k], root)
            variances[k] *= share
    fit[..., varies] = centre + paths.transpose(1, 2, 0)

    errors = errors[:, seen].T
    _, spreads, axes = np.linalg.svd(errors / np.linalg.norm(errors, axis=0), full_matrices=False)
    loadings = (spreads[:, None] * axes * np.sqrt(variances[:-1]))[spreads > _NEGLIGIBLE]
    whitener = np.linalg.cholesky(shared * variances[-1]).T
    absent = Absent(cells, loadings @ np.eye(count)[varies], whitener, float(spillovers.mean()))
    return np.where(seen[..., None], grid, fit), absent


def regressor_grid(
    rows: np.ndarray,
    layout: Layout,
    modelled: np.ndarray,
    lags: int,
    effects: str,
    weights: sparse.csr_array | None,
    rule: SpectralRule,
) -> tuple[np.ndarray, Absent]:
    """The regressors of every cell, from the ``modelled`` rows', and those that were predicted."""
    values = np.full((len(modelled), rows.shape[1]), np.nan)
    values[modelled] = rows
    grid = layout.to_grid(values)[:, lags:]
    grid[..., (rows == 1).all(axis=0)] = 1.0  # an intercept is known in absent rows too
    seen = ~np.isnan(grid).any(axis=2)
    if effects == "pooled" and (unknown := ~seen.any(axis=1)).any():
        raise ValueError(
            f"Units {first_few(layout.units[unknown])} have no row with all its regressors. "
            "Fill them in, or remove those units."
        )
    if not seen.all():
        cells = ((layout.units[i], layout.periods[lags + t]) for i, t in np.argwhere(~seen))
        warnings.warn(
            f"{(~seen).sum():,} of {seen.size:,} rows are absent: {first_few(cells)}. They are "
            "taken as missing at random: their responses are latent, and so are their regressors, "
            "about what the other rows predict.",
            UserWarning,
            stacklevel=4,
        )
    grid, absent = _predict_absent(grid, seen, layout.positions is not None, lags, weights, rule)
    return np.ascontiguousarray(grid), absent
