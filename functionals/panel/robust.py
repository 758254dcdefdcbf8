"""A panel's draws with the spread of clustered errors."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from econzoo.functionals.panel.effects import moved_effects
from econzoo.functionals.panel.equations import Equations, Values
from econzoo.functionals.panel.prior import normal_priors
from econzoo.functionals.panel.scores import Scores
from econzoo.functionals.panel.support import clearances, margins
from econzoo.functionals.robust import Adjusted, read_clusters, respread

_COVARIANCES = ("error_cov", "effect_cov")
_CONTROLS = ("effect_slope", "effect_slope_far")
# Nearer to an edge than this many sds, a posterior is narrower than its likelihood.
_NEAR_EDGE = 2.0
_RETREAT, _MOST_RETREATS = 0.2, 60


def _unbounded(drawn: Values) -> Values:
    """Each variable as (sample, entry), with a covariance as its log-Cholesky factor."""
    found = {}
    for name, draws in drawn.items():
        if name in _COVARIANCES:
            roots, size = np.linalg.cholesky(draws), draws.shape[1]
            roots[:, *np.diag_indices(size)] = np.log(roots.diagonal(axis1=1, axis2=2))
            draws = roots[:, *np.tril_indices(size)]
        found[name] = draws.reshape(len(draws), -1)
    return found


def _restored(draws: np.ndarray, names: np.ndarray, like: Values) -> Values:
    """The inverse of `_unbounded`, from its entries side by side."""
    found = {}
    for name, old in like.items():
        part, shape = draws[:, names == name], (len(draws), *old.shape[1:])
        if name in _COVARIANCES:
            roots = np.zeros(shape)
            roots[:, *np.tril_indices(shape[1])] = part
            roots[:, *np.diag_indices(shape[1])] = np.exp(roots.diagonal(axis1=1, axis2=2))
            part = roots @ roots.swapaxes(1, 2)
        found[name] = part.reshape(shape)
    return found


def _clusters(equations: Equations, cluster: Any) -> tuple[str, np.ndarray]:
    units, periods = np.indices(equations.seen.shape[:2]).reshape(2, -1)
    named = {"unit": units, "time": periods, "row": np.arange(units.size)}
    name, numbers = read_clusters(cluster, named, pd.Index(equations.units)[units])
    dummies = equations.has_periods and not equations.groups
    if dummies and np.array_equal(numbers, periods):
        raise ValueError(
            "Clusters of periods say nothing of the spread of period dummies. Pass "
            "time_effects=True in place of the dummies."
        )
    return name, numbers


def _check_draws(draws: int, parameters: int) -> None:
    cure = f"the covariance of {parameters} parameters. Sample at least {10 * parameters:,}."
    if draws <= parameters + 1:
        raise ValueError(f"{draws} draws cannot show {cure}")
    if draws < 10 * parameters:
        warnings.warn(f"{draws} draws give only a rough idea of {cure}", stacklevel=4)


def _splits_units(equations: Equations, numbers: np.ndarray) -> bool:
    return bool(np.ptp(numbers.reshape(-1, equations.periods), axis=1).any())


def _correction(equations: Equations, numbers: np.ndarray) -> float:
    """For few clusters, and for the coefficients and effects that have used up residuals."""
    clusters, rows = numbers.max() + 1, equations.seen.sum() / equations.size
    used = sum(places.size for places in equations.places.values()) / equations.size
    used += len(equations.groups) * equations.periods
    if equations.effects == "fixed" and _splits_units(equations, numbers):
        used += len(equations.units)
    if rows <= used:
        raise ValueError("This panel has too few rows for its residuals to show a spread.")
    return clusters / (clusters - 1) * rows / (rows - used)


def _covariance(
    scores: Scores, meat: np.ndarray, draws: np.ndarray, floored: np.ndarray
) -> np.ndarray:
    """The sandwich, whose bread is the draws' covariance with the scores' parameters.

    The ``floored`` entries keep at least the posterior's variance.
    """
    centred = draws - draws.mean(axis=0)
    bread = centred.T @ scores.draws / (len(draws) - 1)
    covariance, posterior = bread @ meat @ bread.T, centred.T @ centred / (len(draws) - 1)
    for k in np.flatnonzero(floored & (np.ptp(draws, axis=0) > 0)):
        along = posterior[k] / posterior[k, k]
        covariance += max(posterior[k, k] - covariance[k, k], 0.0) * np.outer(along, along)
    return covariance


def _inside(
    equations: Equations, drawn: Values, names: np.ndarray, old: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """The new draws, with spillovers that left their support taken back towards the old ones.

    The other parameters follow as they do in the posterior, and keep the rest of their spread.
    """
    places = np.concatenate([[], *(p.ravel() for p in equations.places.values())])
    confined = np.isin(names, ["psi", "effect_psi"])
    confined[: len(places)] = places < equations.rows["beta"].start * equations.size
    confined &= np.ptp(old, axis=0) > 0
    if not confined.any():
        return new
    centred, sds = old - old.mean(axis=0), old[:, confined].std(axis=0)
    slopes = np.linalg.lstsq(centred[:, confined] / sds, centred)[0]
    slopes[:, np.ptp(old, axis=0) == 0] = 0.0
    excess, outside = (new - old)[:, confined] / sds @ slopes, np.arange(len(new))
    for _ in range(_MOST_RETREATS):
        rooms = margins(equations, _restored(new[outside], names, drawn)).values()
        outside = outside[np.hstack([np.ones((len(outside), 1)), *rooms]).min(axis=1) <= 0]
        if not outside.size:
            break
        new[outside] -= _RETREAT * excess[outside]
        excess[outside] *= 1 - _RETREAT
    new[outside] = old[outside]
    return new


def adjust(idata: Any, cluster: Any, rng: np.random.Generator) -> Adjusted:
    """New draws of the parameters, and of the effects that follow them."""
    equations = Equations(idata)
    equations.require_initial()
    name, numbers = _clusters(equations, cluster)
    drawn = equations.parameters()
    parts = _unbounded(drawn)
    old = np.hstack(list(parts.values()))
    names = np.repeat(list(parts), [part.shape[1] for part in parts.values()])
    _check_draws(*old.shape)

    scores = Scores(equations, drawn)
    meat = scores.covariance(rng, numbers) * _correction(equations, numbers)
    # What a prior says stays as uncertain as it was. The coefficients come first in the scores.
    if slopes := {n: d for n, d in drawn.items() if n in (*equations.places, *_CONTROLS)}:
        precisions = normal_priors(equations, slopes)[1]
        meat[np.diag_indices(len(precisions))] += precisions
    # The scores miss what an edge, or a variance's prior, adds to the posterior.
    pressed = [n for n, room in clearances(equations, drawn).items() if room < _NEAR_EDGE]
    covariance = _covariance(scores, meat, old, np.isin(names, [*pressed, *_COVARIANCES]))
    new = respread(rng, old, covariance, numbers.max())
    new = _inside(equations, drawn, names, old, np.where(np.ptp(old, axis=0) > 0, new, old))
    values = _restored(new, names, drawn)
    values |= moved_effects(equations, drawn, values)
    kept = {n: draws for n, draws in values.items() if n in equations.result.posterior}
    return Adjusted(kept, name, int(numbers.max()) + 1)
