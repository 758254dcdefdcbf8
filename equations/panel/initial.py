"""The prior of missing initial responses, on which the lags are otherwise conditional.

Each initial period of each response is a spatial autoregression on summaries of the regressors,
with errors that are correlated within a unit. It is fitted to the values that were recorded, and
the prior is its conditional given those. A prior that ignores the regressors or the neighbours
biases the lags, since the units' effects follow the initial responses.
"""

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from econzoo.equations.panel.spec import ROUNDING, Panel, PanelSpec
from econzoo.numerics.two_way import two_way_fit

_UNITS_EACH = 5  # with a value, for each slope or correlation
_FEWEST_FOR_SPILLOVER, MOST_SPILLOVER = 30, 0.98


def _root(panel: Panel, spillovers: np.ndarray, cov: np.ndarray, sds: np.ndarray) -> sparse.sparray:
    """What whitens the autoregressions, stacked, if their errors have these (unit, column) sds."""
    identity, scales = panel.reach[0], np.sqrt(cov.diagonal())
    whitener = np.linalg.inv(np.linalg.cholesky(cov / np.outer(scales, scales)))
    filters = [identity - rho * panel.reach[1] if rho else identity for rho in spillovers]
    scaled = sparse.diags_array(1 / sds.T.ravel()) @ sparse.block_diag(filters)
    return sparse.csc_array(sparse.kron(whitener, identity) @ scaled)


def gap_root(panel: PanelSpec) -> sparse.csc_array:
    """A root of the prior precision of ``y_missing``, which is zero after the initial periods."""
    priors, (units, _, size) = panel.priors, panel.shape
    if priors.initial_spillovers is None or priors.initial_cov is None:
        return sparse.csc_array((1, len(panel.gaps)))
    unit, period, response = panel.gaps.T
    early, sds = period < panel.lags, np.tile(np.sqrt(priors.initial_cov.diagonal()), (units, 1))
    column = (period * size + response) * early
    sds[unit[early], column[early]] = priors.gap_sd[early]
    root = _root(panel, priors.initial_spillovers, priors.initial_cov, sds)
    return sparse.csc_array(root[:, column * units + unit] * early)


def completed(
    root: sparse.sparray, lost: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, float]:
    """Values whose ``lost`` rows have their conditional mean, and those rows' log precision."""
    moving = root @ sparse.diags_array(1.0 * lost)
    factors = splu(sparse.csc_array(moving.T @ moving + sparse.diags_array(1.0 * ~lost)))
    values = np.nan_to_num(values)
    change = factors.solve(moving.T @ (root @ values))
    return values - change, np.log(np.abs(factors.U.diagonal())).sum()


def _autoregression(
    panel: Panel, y: np.ndarray, known: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The likeliest rho, sd and X b in y = rho W y + X b + e, where y has NaN."""
    lost, seen = np.isnan(y), ~np.isnan(y)
    known = known[:, known[seen].std(axis=0) > ROUNDING * np.abs(known).max(axis=0)]
    known = (known - known[seen].mean(axis=0)) / known[seen].std(axis=0)
    enough = seen.sum() >= _UNITS_EACH * (1 + known.shape[1])
    design = np.c_[np.ones(len(y)), known[:, : known.shape[1] * enough]]

    def fit(rho: float) -> tuple[float, float, np.ndarray]:
        root = _root(panel, np.array([rho]), np.eye(1), np.ones(len(y)))
        means = panel.multiplier.solver(np.array([[rho]]))(design[..., None])[..., 0]
        both, log_precision = completed(root, lost, np.c_[y, means])
        target, columns = np.hsplit(root @ both, [1])
        slopes = np.linalg.lstsq(columns, target, rcond=ROUNDING)[0]
        squares = max(((target - columns @ slopes) ** 2).sum(), np.finfo(float).tiny)
        jacobian = panel.rule.counts @ np.log(np.abs(1 - rho * panel.rule.nodes))
        deviance = seen.sum() * np.log(squares) + log_precision - 2 * jacobian
        return deviance, np.sqrt(squares / max(seen.sum() - len(slopes), 1)), design @ slopes[:, 0]

    rho, search = 0.0, {"bounds": (-MOST_SPILLOVER, MOST_SPILLOVER), "options": {"xatol": 0.01}}
    if panel.weights is not None and seen.sum() >= _FEWEST_FOR_SPILLOVER:
        rho = optimize.minimize_scalar(lambda rho: fit(rho)[0], **search).x
    return rho, *fit(rho)[1:]


def _from_absent_rows(panel: Panel, fitted: np.ndarray) -> np.ndarray | float:
    """The variance that each unit's absent regressors add to a value ``fitted`` to them."""
    if not all(panel.absent.shape):
        return 0.0
    terms, (units, periods), root = panel.regressors, panel.absent.cells.T, panel.absent.root(None)
    columns = np.c_[terms.mean(axis=1), terms[:, 0]]
    sizes = np.where((sizes := np.linalg.norm(columns, axis=0)) > 0, sizes, 1.0)
    slopes = np.linalg.lstsq((columns - columns.mean(axis=0)) / sizes, fitted, rcond=ROUNDING)[0]
    on_mean, on_first = np.split(slopes / sizes, 2)
    moved = (on_mean / panel.shape[1] + np.outer(periods == 0, on_first)) @ panel.absent.loadings.T
    spread = splu(sparse.csc_array(root.T @ root)).solve(moved)
    return np.bincount(units, (moved * spread).sum(axis=1), len(terms))


def gap_priors(panel: Panel, later_sds: np.ndarray) -> dict[str, np.ndarray]:
    """The gaps' `Hyperparameters`. After the initial periods they only give chains a start.

    Under fixed effects an initial response also follows its unit's later level.
    """
    (units, _, size), terms, (unit, period, response) = panel.shape, panel.regressors, panel.gaps.T
    found = {"gap_mean": panel.responses[*panel.gaps.T], "gap_sd": later_sds[response]}
    if not (early := period < panel.lags).any():
        return found
    known = panel.regressor_means if panel.has_controls else np.c_[terms.mean(axis=1), terms[:, 0]]
    initial = panel.recorded[:, : panel.lags].reshape(units, -1)
    (means, sds), (spillovers, scales) = (
        np.empty((2, *initial.shape)),
        np.empty((2, initial.shape[1])),
    )
    for k, y in enumerate(initial.T):
        later, seen = panel.observed[..., [k % size]], panel.seen[..., k % size]
        level = (panel.effects == "fixed") * two_way_fit(later, seen).mean(axis=(1, 2))
        level += np.nanmean(y - level)  # or islands would tie the fit to the response's origin
        spillovers[k], sd, fitted = _autoregression(panel, y - level, np.c_[known, level])
        scales[k] = sd if sd > ROUNDING * np.nanstd(later) else np.nanstd(later)
        sds[:, k] = np.sqrt(scales[k] ** 2 + _from_absent_rows(panel, fitted))
        means[:, k] = (
            level + panel.multiplier.solver(np.diag(spillovers[[k]]))(fitted[:, None])[:, 0]
        )

    rest, lost = initial - means, np.isnan(initial)
    whole, correlation = rest[~lost.any(axis=1)], np.eye(len(scales))
    if len(whole) >= _UNITS_EACH * len(scales) and np.ptp(whole, axis=0).all():
        correlation += (np.corrcoef(whole.T) - correlation) * (1 - 1 / len(whole))
    cov = correlation * np.outer(scales, scales)
    root = _root(panel, spillovers, cov, np.where(lost, sds, scales))
    means += completed(root, lost.T.ravel(), rest.T.ravel())[0].reshape(-1, units).T
    cells = unit[early], (period * size + response)[early]
    found["gap_mean"][early], found["gap_sd"][early] = means[cells], sds[cells]
    return found | {"initial_spillovers": spillovers, "initial_cov": cov}
