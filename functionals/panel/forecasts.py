"""Forecasts of the panel's responses for the periods after the sample."""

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


def _check_follows(system: System, layout: Layout) -> None:
    """With lags, the periods must carry on from the sample's at the same pace."""
    known = list(pd.Index([*system.labels("initial_time"), *system.labels("time")])[-2:])
    periods = [*known, *layout.periods]
    if not set(known) & set(layout.periods):
        order, positions = order_periods(periods, layout.time_name)
        if positions is None:  # an ordered categorical, whose order the table has stated
            return
        gaps = np.diff(positions)
        if (np.diff(order) == 1).all() and np.allclose(gaps, gaps[0], rtol=1e-6, atol=0):
            return
    raise ValueError(
        f"With lags, the table must hold the periods that come straight after the sample's last, "
        f"{first_few(known[-1:])}, evenly spaced as there. It holds {first_few(layout.periods)}."
    )


def _future(system: System, data: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
    table = read_table(data)
    layout = read_layout(table, system.settings["unit"], system.settings["time"])
    order = match_labels(system.units, layout.units, wanted_in="the model", offered_in="the table")
    if system.lags:
        _check_follows(system, layout)
    if (absent := np.argwhere(np.isnan(layout.to_grid(np.zeros(len(table)))))).size:
        cells = ((layout.units[i], layout.periods[t]) for i, t in absent)
        raise ValueError(f"The table has no row for {first_few(cells)}. Every unit needs one.")
    values = term_values(list(system.labels("term")), system.settings["terms"], table)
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
        False leaves out future innovations, and gives each draw's expected path.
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
    beta = system.draws("beta", "term", "response") if has_terms else np.empty((count, 0, size))
    pooled = system.settings["effects"] == "pooled"
    effect = np.zeros((count, 1, size)) if pooled else system.draws("effect", "unit", "response")
    roots = np.zeros((count, size, size))
    if noise:
        roots = np.linalg.cholesky(system.draws("error_cov", "response", "other_response"))
    recent, places, latent = _recent(system)

    rng, multiplier = np.random.default_rng(random_seed), Multiplier(system.weights)
    paths = np.empty((count, units, regressors.shape[1], size))
    for s in when_slow(range(count), "Forecasts", progressbar):
        recent[*places.T] = latent[s]
        errors = effect[s, :, None] + rng.standard_normal(paths.shape[1:]) @ roots[s].T
        matrices = system.phi[s], system.psi[s], system.gamma[s]
        paths[s] = multiplier.run(recent, regressors @ beta[s], errors, *matrices)
    labelled = system.label(paths, unit=system.units, **periods, response=system.responses)
    return labelled.rename("forecast")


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
