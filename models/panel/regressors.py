"""A panel's regressors on its grid, with stand-ins for absent rows, and those derived from them."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from econzoo.data.collinearity import rounding_of
from econzoo.data.labels import first_few
from econzoo.data.layout import Layout
from econzoo.equations.panel.multiplier import Multiplier
from econzoo.equations.panel.records import Absent
from econzoo.equations.panel.spec import ROUNDING, Panel
from econzoo.models.panel.checks import beyond_rounding
from econzoo.numerics.two_way import two_way_fit

_PERSISTENCES = np.array([0.0, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_WIDEST_LEVEL = 1e10  # times the variance within units, so that precisions can be inverted
_NEGLIGIBLE = 1e-6
_UNITS_EACH = 30  # for each summary; every one adds a little of the bias of fixed effects
Durbin = bool | str | Sequence[str]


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
    parts = scale * nnls((1 - correlations[1:]) * weights[:, None], changes * weights)[0]
    level = np.clip(variance - parts.sum(), 0.0, _WIDEST_LEVEL * scale)
    precision = np.linalg.inv((correlations @ parts)[apart])
    sums = precision.sum(axis=0)
    return precision - np.outer(sums, sums) * level / (1 + level * sums.sum())


def _predict_absent(
    grid: np.ndarray, seen: np.ndarray, ordered: bool, lags: int
) -> tuple[np.ndarray, Absent]:
    """Each absent row's best linear prediction from its period and its unit's other rows."""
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
    columns = zip(rest.transpose(2, 0, 1)[varies], (paths[:, seen] ** 2).mean(axis=1), strict=True)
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
    fit[..., varies] = centre + paths.transpose(1, 2, 0)

    errors = (paths @ precisions)[:, seen].T
    _, spreads, axes = np.linalg.svd(errors / np.linalg.norm(errors, axis=0), full_matrices=False)
    loadings = (spreads[:, None] * axes * np.sqrt(variances[:-1]))[spreads > _NEGLIGIBLE]
    whitener = np.linalg.cholesky(shared * variances[-1]).T
    absent = Absent(cells, loadings @ np.eye(count)[varies], whitener)
    return np.where(seen[..., None], grid, fit), absent


def regressor_grid(
    rows: np.ndarray, layout: Layout, modelled: np.ndarray, lags: int, effects: str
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
            "about what the same unit's and the same period's predict.",
            UserWarning,
            stacklevel=4,
        )
    grid, absent = _predict_absent(grid, seen, layout.positions is not None, lags)
    return np.ascontiguousarray(grid), absent


def durbin_terms(
    durbin: Durbin, regressors: np.ndarray, terms: tuple[str, ...], weights: Any
) -> tuple[int, ...]:
    """The positions of the terms named, or of all that differ from their own spatial lag."""
    if not durbin:
        return ()
    linked = weights.sum(axis=1) > 0
    apart = Multiplier(weights).spatial_lag(regressors) - regressors
    usable = beyond_rounding(apart[linked], regressors[linked])
    if durbin is True:
        if not usable.any():
            raise ValueError("durbin=True needs a regressor that differs between neighbours.")
        return tuple(np.flatnonzero(usable).tolist())
    chosen: set[int] = set()
    for name in durbin:
        # A categorical term has a column for each level, as in C(region)[T.2].
        wanted, labels = _bare(name), [_bare(term) for term in terms]
        found = [k for k, label in enumerate(labels) if wanted in (label, _without_levels(label))]
        if not found:
            raise ValueError(f"durbin names {name!r}, but the terms are {first_few(terms, 10)}.")
        if not usable[found].all():
            raise ValueError(
                f"{name!r} is the same among neighbours, so it has no spatial lag of its own. "
                "Remove it from durbin."
            )
        chosen.update(found)
    return tuple(sorted(chosen))


def _bare(term: str) -> str:
    return re.sub(r"[\s`]", "", term)


def _without_levels(term: str) -> str:
    return re.sub(r"\[[^\]]*\](?=:|$)", "", term)


def with_unit_summaries(panel: Panel, paths: bool) -> Panel:
    """The panel with the (unit, summary) values on which dynamic random effects depend.

    These are the regressors' means. With ``paths``, and units enough, their first values and trends
    follow: given the initial responses, an effect goes with those of a persistent regressor
    (Rabe-Hesketh and Skrondal 2013). Then come W and W^2 times all three, since the neighbours'
    regressors are in those responses too, and without them phi is biased however many the units.
    Each must add to the regressors and the earlier summaries.
    """
    regressors, terms = panel.exogenous(), panel.exogenous_terms
    units, periods, count = regressors.shape
    steps = np.arange(periods) - (periods - 1) / 2
    kinds = {"mean": regressors.mean(axis=1), "first": regressors[:, 0]}
    kinds["trend"] = steps / (steps @ steps) @ regressors
    for power in ("", "W ") if panel.spatial else ():
        for kind in ("mean", "first", "trend"):
            kinds[f"W {power}{kind}"] = panel.spatial_lag(kinds[power + kind])
    wanted = list(kinds)[: max(1, paths * units // (_UNITS_EACH * max(count, 1)))]
    found = np.hstack([kinds[kind] for kind in wanted])
    labels = [f"{kind}({term})" for kind in wanted for term in terms]

    lengths = np.tile(np.linalg.norm(regressors, axis=(0, 1)), 1 + len(wanted))
    errors = np.tile(rounding_of(regressors.reshape(units * periods, count)), 1 + len(wanted))
    rest = np.dstack([regressors, np.repeat(found[:, None], periods, axis=1)]) / lengths
    rest -= rest.mean(axis=0 if panel.time_effects else (0, 1))
    root, errors = np.linalg.qr(rest.reshape(units * periods, -1), mode="r"), errors / lengths
    known = list(range(count))
    for k in range(count, len(lengths)):
        loadings = np.linalg.lstsq(root[:, known], root[:, k], rcond=ROUNDING / 100)[0]
        rounding = ROUNDING + np.hypot(errors[k], np.linalg.norm(loadings * errors[known]))
        if np.linalg.norm(root[:, k] - root[:, known] @ loadings) > rounding:
            known.append(k)
    kept = [k - count for k in known[count:]]
    return replace(panel, regressor_means=found[:, kept], mean_terms=tuple(labels[k] for k in kept))
