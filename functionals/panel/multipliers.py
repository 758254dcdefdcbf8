"""How a change in one unit spreads through space and time.

An average over units is a sum over W's eigenvalues, each with its own small matrix, so nothing
here inverts a matrix of the units' size.
"""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyval

from econzoo.data.arguments import check_choice, check_count, check_flag
from econzoo.data.labels import match_labels
from econzoo.data.stored import Sampled
from econzoo.functionals.panel.system import System, largest_root
from econzoo.functionals.progress import when_slow
from econzoo.models.panel.multiplier import Multiplier

_NEAR_UNIT_ROOT = 0.99


def _split(system: System, direct: np.ndarray, total: np.ndarray, **coords: Any) -> xr.Dataset:
    parts = {"direct": direct, "indirect": total - direct, "total": total}
    return xr.Dataset({name: system.label(part, **coords) for name, part in parts.items()})


def _radius(system: System, progressbar: bool) -> np.ndarray:
    nodes = when_slow(system.nodes if system.lags else [], "Stability", progressbar)
    return largest_root(system.phi, system.gamma, system.eta, nodes)


def stability(idata: Sampled, *, draws: int | None = None, progressbar: bool = True) -> xr.Dataset:
    """Whether shocks die out over time.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling `models.spatial_panel`.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Over chain and draw: ``radius``, the largest modulus among the roots of the whole system
        of units (0 without lags), and ``stable``, whether it is below 1. The attribute
        ``probability`` is the share of stable draws.
    """
    system = System(idata, draws)
    if system.lags and system.settings["effects"] == "fixed":
        warnings.warn(
            "Fixed effects with lags keep every draw stable, so the probability is 1 by "
            'construction. See whether radius piles up near 1, or test with effects="random".',
            UserWarning,
            stacklevel=2,
        )
    radius = system.label(_radius(system, progressbar))
    probability = float((radius < 1).mean())
    return xr.Dataset({"radius": radius, "stable": radius < 1}, attrs={"probability": probability})


def _slopes_by_power(system: System) -> np.ndarray:
    """What a rise in each term adds, by the power of W, through its own and its lags' columns."""
    slopes = system.slopes()
    links = np.zeros((slopes.shape[2],) * 2)
    for term, base, factor in system.spatial_terms():
        links[base, term] = factor
    powers = [slopes[0], slopes[1] + links @ slopes[0]]
    while (further := links @ powers[-1]).any() and len(powers) <= len(links):
        powers.append(further)
    return np.array(powers)


def impacts(
    idata: Sampled, *, horizon: str = "short", draws: int | None = None, progressbar: bool = True
) -> xr.Dataset:
    """The average impacts of each regressor on each response (LeSage and Pace 2009).

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling `models.spatial_panel`.
    horizon : {"short", "long"}
        Within the period, or once a lasting change has worked through the lags. An unstable
        draw has no long run: it is NaN, with a warning.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Over chain, draw, term and response. ``direct`` is the effect on a unit of a rise of 1 in
        its own regressor, feedback included. ``total`` is that of a rise in every unit, and
        ``indirect`` is the difference. All pass through the other equations, where they can, and
        through the regressor's spatial lag.
    """
    check_choice("horizon", horizon, ("short", "long"))
    system = System(idata, draws)
    terms = system.labels("term")
    if not (kept := terms != "Intercept").any():
        raise ValueError("This model has no regressors. See impulse_response for its spillovers.")
    slopes, near = _slopes_by_power(system)[:, :, kept], system.phi.copy()
    remaining = np.tile(system.identity, (system.count, 1, 1))
    stable = np.ones(system.count, dtype=bool)
    if horizon == "long":
        radius = _radius(system, progressbar)
        stable = radius < 1
        if system.settings["effects"] == "fixed" and (radius > _NEAR_UNIT_ROOT).mean() > 0.1:
            warnings.warn(
                "The draws press on the edge of the stable region, to which fixed effects with "
                "lags confine them, so the long run means little. Try differenced responses.",
                UserWarning,
                stacklevel=2,
            )
        remaining[stable] -= system.gamma[stable].sum(axis=1)
        near[stable] += system.eta[stable].sum(axis=1)

    def at(node: Any) -> np.ndarray:
        return polyval(node, slopes) @ np.linalg.inv(remaining - node * near)

    direct, total = system.mean_diagonal(at), system.mean_row_sum(at)
    if total is None:
        total, multiplier = np.empty_like(direct), Multiplier(system.weights)
        reached = [np.ones(len(system.units))]
        for _ in slopes[1:]:
            reached.append(multiplier.near(reached[-1]))
        for s in when_slow(range(system.count), "Impacts", progressbar):
            inverse = np.linalg.inv(remaining[s])
            everywhere = np.tensordot(np.transpose(reached), slopes[:, s] @ inverse, 1)
            total[s] = multiplier.solver(near[s] @ inverse)(everywhere).mean(axis=0)
    if not stable.all():
        direct[~stable] = total[~stable] = np.nan
        warnings.warn(
            f"{(~stable).sum():,} of {system.count:,} draws are not stable. They have no long "
            "run and are NaN, so summaries hold only if the system is stable.",
            UserWarning,
            stacklevel=2,
        )
    split = _split(system, direct, total, term=terms[kept], response=system.responses)
    return split.assign_attrs(horizon=horizon)


def _paths(
    system: System, shocks: np.ndarray, origin: np.ndarray, steps: int, progressbar: bool
) -> Any:
    """Yield each draw's responses, as (step, shock, unit, response), to shocks at ``origin``."""
    multiplier = Multiplier(system.weights)
    for s in when_slow(range(system.count), "Impulse responses", progressbar):
        solve = multiplier.solver(system.phi[s])
        path = [solve(multiplier.solver(np.diag(system.psi[s]))(origin[:, None, None] * shocks[s]))]
        for _ in range(steps):
            carried = multiplier.carried(reversed(path), system.gamma[s], system.eta[s])
            path.append(solve(carried + np.zeros_like(path[0])))
        yield np.swapaxes(path, 1, 2)


def impulse_response(
    idata: Sampled,
    *,
    steps: int = 10,
    unit: Hashable = None,
    orthogonal: bool = False,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """The responses, through space and time, to one period's innovation in one equation.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling `models.spatial_panel`.
    steps : int
        Periods to follow after that of the shock, which is step 0.
    unit : label, optional
        Where the shock strikes. By default, the average over all the units that it might strike.
    orthogonal : bool
        False is a shock of 1 to one equation alone. True is one standard deviation, with the
        errors' correlation assigned in the order of the formula's responses (Cholesky).
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Over chain, draw, step, shock and response: ``direct`` in the unit struck, ``indirect``
        summed over all others, and ``total``. With ``unit``, also each one's, as ``by_unit``.
    """
    check_count("steps", steps, 0)
    check_flag("orthogonal", orthogonal)
    system = System(idata, draws)
    shocks = np.broadcast_to(system.identity, system.phi.shape)
    if orthogonal:
        covariance = system.draws("error_cov", "response", "other_response")
        shocks = np.linalg.cholesky(covariance).transpose(0, 2, 1)
    coords = {"step": np.arange(steps + 1), "shock": system.responses}
    size = len(system.units)

    if unit is not None:
        [where] = match_labels(
            [unit], system.units, wanted_in="unit=", offered_in="the model", allow_extra=True
        )
        paths = np.empty((system.count, steps + 1, len(shocks[0]), size, len(shocks[0])))
        origin = 1.0 * (np.arange(size) == where)
        for s, path in enumerate(_paths(system, shocks, origin, steps, progressbar)):
            paths[s] = path
        by_unit = system.label(paths, **coords, unit=system.units, response=system.responses)
        direct, total = paths[..., where, :], paths.sum(axis=3)
        split = _split(system, direct, total, **coords, response=system.responses)
        return split.assign(by_unit=by_unit)

    def at(node: Any) -> np.ndarray:
        inverse = np.linalg.inv(system.identity - node * system.phi)
        moves = np.swapaxes((system.gamma + node * system.eta) @ inverse[:, None], 0, 1)
        path = [(shocks / (1 - node * system.psi[:, None])) @ inverse]
        for _ in range(steps):
            pairs = zip(reversed(path), moves, strict=False)
            path.append(sum((y @ move for y, move in pairs), np.zeros_like(path[0])))
        return np.stack(path, axis=1)

    if (summed := system.mean_row_sum(at)) is None:
        everywhere = _paths(system, shocks, np.ones(size), steps, progressbar)
        summed = np.array([path.mean(axis=2) for path in everywhere])
    return _split(system, system.mean_diagonal(at), summed, **coords, response=system.responses)
