"""Calibration cases of `spatial_iv`, on a map with two components and an island."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.linalg import block_diag

from benchmarks.calibration import Case
from econzoo import models
from econzoo.studies import Simulation

UNITS = 15
WEIGHTS = block_diag(np.roll(np.eye(9), 1, axis=1), np.eye(5, k=1), 0.0)
WEIGHTS += WEIGHTS.T
_values, _vectors = np.linalg.eigh(np.diag(np.maximum(WEIGHTS.sum(axis=1), 1.0)) - WEIGHTS)
CAR_ROOT = _vectors[:, 2:] / np.sqrt(_values[2:])

FORMULAS = ["y ~ w", "y ~ w + [x1 ~ z1 + z2]", "y ~ w + [x1 + x2 ~ z1 + z2]"]
PRIORS = models.IVPriors(
    beta_sd=1.0,
    first_stage_sd=1.0,
    intercept_sd=1.0,
    error_df=6,
    error_scale=3.0,
    spatial_shape=3.0,
    spatial_scale=2.0,
)
LEARNED = replace(PRIORS, first_stage_sd={"w": 1.0}, instrument_scale=1.0)


def simulate(
    random_seed: Any,
    endogenous: int = 1,
    spatial: bool = True,
    form: str = "structural",
    spatial_first_stage: bool = False,
    learned: bool = False,
) -> Simulation:
    """Draw the parameters from `PRIORS`, and the data given them."""
    rng, size = np.random.default_rng(random_seed), endogenous + 1
    instruments = np.c_[np.ones(UNITS), rng.standard_normal((UNITS, 3))]
    cov = np.atleast_2d(stats.invwishart.rvs(6, 3.0 * np.eye(size), random_state=rng))
    errors = rng.standard_normal((UNITS, size)) @ np.linalg.cholesky(cov).T
    stage = rng.standard_normal((endogenous, 4))
    if learned:
        root = rng.standard_normal((endogenous, endogenous))
        triangle = np.linalg.qr(instruments, mode="r")[2:, 2:] / np.sqrt(UNITS)
        stage[:, 2:] = root @ stage[:, 2:] @ np.linalg.inv(triangle).T
    x = instruments @ stage.T + errors[:, 1:]
    if spatial_first_stage:
        spatial_cov = stats.invwishart.rvs(6 + endogenous, 4.0 * np.eye(size), random_state=rng)
        effects = (
            np.linalg.cholesky(spatial_cov) @ rng.standard_normal((size, UNITS - 2)) @ CAR_ROOT.T
        )
        x += effects[1:].T
    design = instruments if form == "reduced" else np.c_[instruments[:, :2], x]
    coefficients = rng.standard_normal(design.shape[1])
    y = design @ coefficients + errors[:, 0]

    names = ("reduced_form", "reduced_cov") if form == "reduced" else ("beta", "error_cov")
    truth = dict(zip(names, (coefficients, cov), strict=True))
    if endogenous:
        truth["first_stage"] = stage
    if learned:
        truth["instrument_cov"] = root @ root.T
    if spatial_first_stage:
        truth |= {
            "spatial_cov": spatial_cov,
            "spatial_effect": effects[0],
            "stage_effect": effects[1:],
        }
        y += effects[0]
    elif spatial:
        truth["sigma_spatial"] = sigma = np.sqrt(2.0 / rng.gamma(3.0))
        truth["spatial_effect"] = sigma * CAR_ROOT @ rng.standard_normal(UNITS - 2)
        y += truth["spatial_effect"]
    columns = ["y", "w", "z1", "z2", "x1", "x2"][: 4 + endogenous]
    return Simulation(pd.DataFrame(np.c_[y, instruments[:, 1:], x], columns=columns), truth)


def build(
    simulated: Simulation,
    endogenous: int = 1,
    spatial: bool = True,
    learned: bool = False,
    **options: Any,
) -> pm.Model:
    """The model of those data; the prior often makes the instruments weak."""
    weights = WEIGHTS if spatial else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The instruments are weak|.*smooth on the map")
        return models.spatial_iv(
            FORMULAS[endogenous],
            simulated.data,
            weights=weights,
            priors=LEARNED if learned else PRIORS,
            **options,
        )


def misfit(values: dict[str, Any], simulated: Simulation) -> dict[str, Any]:
    """The outcome's sum of squared errors."""
    table = simulated.data
    reduced = "reduced_form" in simulated.truth
    design = np.c_[np.ones(UNITS), table.filter(regex="^[wz]" if reduced else "^[wx]")]
    fitted = values["reduced_form" if reduced else "beta"] @ design.T
    errors = table["y"].to_numpy() - fitted - values.get("spatial_effect", 0.0)
    return {"squared_errors": (errors**2).sum(axis=-1)}


CASES = [
    Case.with_options(name, simulate, build, derive=misfit, draws=200, tune=50, **options)
    for name, options in {
        "default": {},
        "two endogenous": {"endogenous": 2},
        "reduced form": {"form": "reduced"},
        "no weights": {"spatial": False},
        "no instruments": {"endogenous": 0},
        "spatial first stage": {"spatial_first_stage": True},
        "learned scale": {"learned": True},
    }.items()
]
