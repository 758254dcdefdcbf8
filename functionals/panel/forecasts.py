"""Forecasts of the panel's responses for the periods after the sample."""

import warnings
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.arguments import check_count, check_flag
from econzoo.data.formulas import term_values
from econzoo.data.labels import first_few, match_labels
from econzoo.data.layout import Layout, read_layout
from econzoo.data.periods import order_periods
from econzoo.data.stored import Sampled
from econzoo.data.tables import read_table
from econzoo.functionals.panel.system import System
from econzoo.functionals.progress import when_slow
from econzoo.models.panel.multiplier import Multiplier


def _follows(system: System, layout: Layout) -> bool:
    """Whether the periods carry on from the sample's at the same pace."""
    known = list(pd.Index([*system.labels("initial_time"), *system.labels("time")]))
    if set(known) & set(layout.periods):
        return False
    order, positions = order_periods([*known[-2:], *layout.periods], layout.time_name)
    if positions is None:  # only an ordered categorical can then say which comes first
        return layout.positions is not None or len(layout.periods) == 1
    gaps = np.diff(positions)
    return bool((np.diff(order) == 1).all() and np.allclose(gaps, gaps[0], rtol=1e-6, atol=0))


def _check_periods(system: System, layout: Layout) -> None:
    """Lags and period effects go on from the sample's last period, one step to a period."""
    if not (system.lags or system.groups) or _follows(system, layout):
        return
    last, given = first_few(pd.Index(system.labels("time"))[-1:]), first_few(layout.periods)
    if system.lags:
        raise ValueError(
            "With lags, the table must hold the periods that come straight after the sample's "
            f"last, {last}, evenly spaced as there, with labels or ordered categories that tell "
            f"their order. It holds {given}."
        )
    warnings.warn(
        f"The table's periods ({given}) do not come straight after the sample's last, {last}, "
        "evenly spaced as there. Their period effects are forecast as if they did: from the "
        "last one's, by one step of a random walk each.",
        UserWarning,
        stacklevel=4,
    )


def _future(system: System, data: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
    table = read_table(data)
    layout = read_layout(table, system.settings["unit"], system.settings["time"])
    order = match_labels(system.units, layout.units, wanted_in="the model", offered_in="the table")
    _check_periods(system, layout)
    if (absent := np.argwhere(np.isnan(layout.to_grid(np.zeros(len(table)))))).size:
        cells = ((layout.units[i], layout.periods[t]) for i, t in absent)
        raise ValueError(f"The table has no row for {first_few(cells)}. Every unit needs one.")
    terms = system.labels("term").tolist()
    # Columns of W Y's lags follow from the path, so the table need not have them.
    table = table.assign(**{terms[k]: 0.0 for k in system.lagged_terms})
    values = term_values(terms, system.settings["terms"], table, system.settings.get("categories"))
    return layout.to_grid(values)[order], layout.periods


def forecast(
    idata: Sampled,
    data: pd.DataFrame | None = None,
    *,
    steps: int | None = None,
    noise: bool = True,
    draws: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Draws of every unit's responses in the periods after the sample.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling `models.spatial_panel`.
    data : pandas.DataFrame, optional
        The regressors of every unit in the periods to forecast, in the sample's columns. The
        model's formula, which travels in ``idata``, is run on it.
    steps : int, optional
        Without ``data``: how many periods to forecast (by default 1), with the regressors
        held at their last values.
    noise : bool
        False leaves out future innovations, and gives each draw's expected path. Period effects
        stay at their last values, and with noise wander from there as much as they have done.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.DataArray
        Over chain, draw, unit, time and response, on the scale of the formula's left side.
        Without ``data``, ``step`` (from 1) stands in place of ``time``.
    """
    check_flag("noise", noise)
    if data is not None and steps is not None:
        raise ValueError("Give data or steps, not both: the table's periods are those forecast.")
    system = System(idata, draws)
    constants, (units, size) = system.result.constants, (len(system.units), len(system.responses))
    has_terms = len(system.labels("term")) > 0
    periods: dict[str, Any]
    if data is None:
        check_count("steps", steps := 1 if steps is None else steps)
        last = constants["regressors"].to_numpy()[:, -1:] if has_terms else np.empty((units, 1, 0))
        regressors, periods = np.repeat(last, steps, axis=1), {"step": np.arange(1, steps + 1)}
    else:
        regressors, labels = _future(system, data)
        periods = {"time": labels}

    count = system.count
    beta, theta = system.slopes()
    beta[:, system.lagged_terms] = 0.0
    pooled = system.settings["effects"] == "pooled"
    effect = np.zeros((count, 1, size)) if pooled else system.draws("effect", "unit", "response")
    roots = np.zeros((count, size, size))
    if noise:
        roots = np.linalg.cholesky(system.draws("error_cov", "response", "other_response"))
    recent, places, latent = _recent(system)

    rng, multiplier = np.random.default_rng(random_seed), Multiplier(system.weights)
    paths = np.empty((count, units, regressors.shape[1], size))
    lasting = _lasting_effects(system, multiplier, effect)
    periodic = _period_effects(system, paths.shape[2], rng if noise else None)
    for s in when_slow(range(count), "Forecasts", progressbar):
        recent[*places.T] = latent[s]
        errors = next(lasting)[:, None] + rng.standard_normal(paths.shape[1:]) @ roots[s].T
        mean = regressors @ beta[s] + multiplier.near(regressors @ theta[s])
        mean += sum(members[:, None, None] * path[s] for members, path in periodic)
        matrices = system.phi[s], system.psi[s], system.gamma[s], system.eta[s]
        paths[s] = multiplier.run(recent, mean, errors, *matrices)
    labelled = system.label(paths, unit=system.units, **periods, response=system.responses)
    return labelled.rename("forecast")


def _period_effects(
    system: System, steps: int, rng: np.random.Generator | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each group's members, and its period effects as a random walk from the last."""
    groups: list[tuple[np.ndarray, np.ndarray]] = []
    for name, members in system.groups.items():
        past = system.draws(name, "time", "response")
        path, changes = np.repeat(past[:, -1:], steps, axis=1), np.diff(past, axis=1)
        if not groups and rng is not None:  # the same mix of past changes for every group
            mix = rng.standard_normal((system.count, steps, changes.shape[1]))
        if rng is not None:
            path += (mix @ changes).cumsum(axis=1) / np.sqrt(max(changes.shape[1], 1))
        groups.append((members, path))
    return groups


def _regressor_means(system: System) -> Iterator[np.ndarray]:
    """Each draw's (unit, term) means over the sample, which differ only through absent rows."""
    constants, means = system.result.constants, np.empty((len(system.units), 0))
    if "regressors" in constants:
        means = constants["regressors"].to_numpy().mean(axis=1)
    if "x_missing" not in system.result:
        yield from repeat(means)
    loadings = constants["absent_loadings"].to_numpy() / len(system.labels("time"))
    for latent in system.draws("x_missing", "absent", "factor"):
        moved = means.copy()
        np.add.at(moved, constants["absent_position"].to_numpy()[:, 0], latent @ loadings)
        yield moved


def _lasting_effects(
    system: System, multiplier: Multiplier, effect: np.ndarray
) -> Iterator[np.ndarray]:
    """Each draw's effects, with what the neighbours' mean errors add under spatial effects."""
    if not system.settings.get("spatial_effects"):
        yield from effect
        return
    constants, (beta, theta), lags = system.result.constants, system.slopes(), system.lags
    beta[:, system.lagged_terms] = 0.0
    responses, periods = constants["all_y"].to_numpy().copy(), len(system.labels("time"))
    means = _regressor_means(system)
    gaps, latent = np.empty((0, 3), dtype=int), np.empty((system.count, 0))
    if "gap_position" in constants and "y_missing" in system.result:
        gaps, latent = constants["gap_position"].to_numpy(), system.draws("y_missing", "gap")
    # Islands are no one's neighbours, so their period effects never count.
    level = np.zeros_like(system.psi)
    if system.settings["time_effects"]:
        level = system.draws("time_effect", "time", "response").mean(axis=1)
    spillover = system.draws("effect_psi", "response") if "effect_psi" in system.result else None
    if spillover is None:
        warnings.warn(
            "This result has no draws of 'effect_psi', so each unit's mean error stands in for its "
            "effect. Add it to pm.sample's var_names for closer forecasts.",
            UserWarning,
            stacklevel=3,
        )
    for s in range(system.count):
        responses[*gaps.T], regressors = latent[s], next(means)
        now, *past = (responses[:, lags - k : lags - k + periods].mean(1) for k in range(lags + 1))
        errors = now - multiplier.near(now @ system.phi[s] + regressors @ theta[s]) - level[s]
        errors -= regressors @ beta[s] + multiplier.carried(past, system.gamma[s], system.eta[s])
        if spillover is None:
            yield errors - multiplier.near(errors) * system.psi[s]
        else:
            yield effect[s] + multiplier.near(errors) * (spillover[s] - system.psi[s])


def _recent(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sample's last ``lags`` periods, the places of gaps in them, and those gaps' draws."""
    constants = system.result.constants
    recent = np.empty((len(system.units), 0, len(system.responses)))
    places, latent = np.empty((0, 3), dtype=int), np.empty((system.count, 0))
    if system.lags:
        recent = constants["recent_y"].to_numpy()[:, ::-1].copy()
    if system.lags and "gap_position" in constants:
        gaps = constants["gap_position"].to_numpy() - [0, len(system.labels("time")), 0]
        if (late := gaps[:, 1] >= 0).any():
            places, latent = gaps[late], system.draws("y_missing", "gap")[:, late]
    return recent, places, latent
