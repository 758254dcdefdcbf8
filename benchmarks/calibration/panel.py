"""Calibration cases of `spatial_panel`.

Fixed effects with lags have none: Lancaster's correction aims at repeated samples, and is not
the posterior under a prior that data could be drawn from.
"""

from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from benchmarks.calibration import Case
from econzoo import data, models
from econzoo.studies import Simulation

UNITS, PERIODS, SIZE = 9, 4, 2
RESPONSES = ["y1", "y2"]
PRIORS = models.PanelPriors(
    beta_sd=1.0,
    phi_sd=0.4,
    gamma_sd=0.3,
    effect_slope_sd=0.3,
    theta_sd=0.7,
    eta_sd=0.2,
    error_df=6,
    error_scale=3.0,
    effect_df=6,
    effect_scale=3.0,
)
# Gives the grid, the regressor and, in period 0, the initial responses.
FRAME = data.simulate_panel(UNITS, PERIODS, SIZE, gamma=0.3, random_seed=0)
W = FRAME.weights.full()[0] / FRAME.weights.full()[0].sum(axis=1, keepdims=True)
X = FRAME.data["x1"].to_numpy().reshape(UNITS, -1)[:, 1:]
INITIAL = FRAME.data[RESPONSES].to_numpy().reshape(UNITS, -1, SIZE)[:, 0]
# Units, periods after the initial one, and responses, in the order of y_missing.
GAPS = ([0, 0, 4], [1, 2, 3], [0, 0, 1])


def _spill(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    system = np.eye(UNITS * SIZE) - np.kron(W, matrix.T)
    return np.linalg.solve(system, values.ravel()).reshape(values.shape)


def simulate(
    random_seed: int,
    effects: str = "random",
    spatial: str | None = "diagonal",
    spatial_error: bool = False,
    lags: int = 0,
    weights: Any = FRAME.weights,
    gaps: bool = False,
    durbin: bool = False,
    time_effects: bool = False,
    space_time: bool = False,
) -> Simulation:
    """Parameters from the prior, and responses from the equations."""
    rng = np.random.default_rng(random_seed)
    covariances = stats.invwishart.rvs(6, 3 * np.eye(SIZE), size=2, random_state=rng)
    truth = {"beta": rng.normal(size=(1, SIZE)), "error_cov": covariances[0]}
    phi, psi, gamma, eta = np.zeros((4, SIZE, SIZE))
    if spatial == "full":
        phi = np.eye(SIZE)
        while np.abs(np.linalg.eigvals(phi)).max() >= 1:
            truth["phi"] = phi = rng.normal(0, 0.4, (SIZE, SIZE))
    elif weights is not None and spatial:
        truth["phi"] = rng.uniform(-1, 1, SIZE)
        phi = np.diag(truth["phi"])
    if spatial_error:
        truth["psi"] = rng.uniform(-1, 1, SIZE)
        psi = np.diag(truth["psi"])
    if lags:
        gamma = rng.normal(0, 0.3, (SIZE, SIZE))
        truth["gamma"] = gamma[None]
    if space_time:
        eta = rng.normal(0, 0.2, (SIZE, SIZE))
        truth["eta"] = eta[None]
    theta = rng.normal(0, 0.7, (1, SIZE)) * durbin
    truth |= {"theta": theta} if durbin else {}
    between = psi

    effect = rng.multivariate_normal(np.zeros(SIZE), covariances[1], UNITS) * (effects != "pooled")
    if effects == "random":
        truth |= {"effect_cov": covariances[1]}
        if lags:
            means = [X.mean(axis=1), W @ X.mean(axis=1)][: 1 + durbin]
            controls = np.column_stack([INITIAL, W @ INITIAL, *means, W @ W @ INITIAL])
            slopes = rng.normal(0, 0.3, (controls.shape[1], SIZE))
            truth |= {"effect_slope": slopes[:-SIZE], "effect_slope_far": slopes[None, -SIZE:]}
            effect += (controls - controls.mean(axis=0)) @ slopes
            truth["effect_psi"] = rng.uniform(-1, 1, SIZE)
            between = np.diag(truth["effect_psi"])
        truth["effect"] = effect
    path = [INITIAL]
    innovations = rng.multivariate_normal(np.zeros(SIZE), covariances[0], (PERIODS, UNITS))
    lasting = _spill(between, effect + innovations.mean(axis=0))
    for x, innovation in zip(X.T, innovations - innovations.mean(axis=0), strict=True):
        drive = path[-1] @ gamma + W @ path[-1] @ eta + x[:, None] * truth["beta"]
        drive += (W @ x)[:, None] * theta + time_effects * rng.normal(size=SIZE)
        path.append(_spill(phi, drive + lasting + _spill(psi, innovation)))
    responses = np.stack(path, axis=1)
    if gaps:
        truth["y_missing"] = responses[:, 1:][GAPS]
        responses[:, 1:][GAPS] = np.nan
    table = FRAME.data.copy()
    table[RESPONSES] = responses.reshape(-1, SIZE)
    return Simulation(table[table["time"] > -lags], truth)


def build(
    sim: Simulation, weights: Any = FRAME.weights, gaps: bool = False, **options: Any
) -> pm.Model:
    """The model, with the priors that `simulate` draws from."""
    return models.spatial_panel(
        "y1 + y2 ~ 0 + x1",
        sim.data,
        weights=weights,
        unit="unit",
        time="time",
        priors=PRIORS,
        **options,
    )


def misfit(values: dict[str, Any], sim: Simulation) -> dict[str, Any]:
    """How far the regressor's part is from the responses: it fails a sampler that ignores them."""
    table = sim.data[sim.data["time"] > 0].dropna()
    table = table - table.groupby("unit").transform("mean")
    if "theta" in sim.truth:  # these cases have period effects, of which the ranks must be free
        table = table - table.groupby("time").transform("mean")
    rest = table[RESPONSES].to_numpy() - table[["x1"]].to_numpy() @ values["beta"]
    return {"misfit": (rest**2).sum(axis=(1, 2))}


OPTIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "pooled": {"effects": "pooled"},
    "fixed effects": {"effects": "fixed"},
    "full phi": {"spatial": "full"},
    "spatial errors": {"spatial_error": True},
    "no weights": {"weights": None},
    "one lag": {"lags": 1},
    "gaps and one lag": {"gaps": True, "lags": 1},
    "errors alone": {"spatial": None, "spatial_error": True},
    "two-way Durbin": {"effects": "fixed", "durbin": True, "time_effects": True},
    "dynamic two-way Durbin": {"durbin": True, "time_effects": True, "space_time": True, "lags": 1},
}
CASES = [
    Case.with_options(name, simulate, build, derive=misfit, draws=150, tune=50, **options)
    for name, options in OPTIONS.items()
]
