"""Calibration of the spatial frontier: nine units on a grid, over three periods."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from benchmarks.calibration import Case
from econzoo import data, models, studies

PRIORS = models.FrontierPriors(
    median_efficiency=0.8, inefficiency_shape=4.0, beta_sd=1.0, noise_scale=0.3, effect_scale=0.3
)
FIRMS = data.simulate_frontier(units=9, periods=3, random_seed=0)


def _model(y: Any = None, rows: str = "time > 0", **options: Any) -> Any:
    table = FIRMS.data.query(rows)
    defaults = {"kind": "cost", "weights": FIRMS.weights, "unit": "unit", "time": "time"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The (least-squares )?residuals")
        table = table if y is None else table.assign(y=y)
        return models.spatial_frontier("y ~ x", table, priors=PRIORS, **defaults | options)


@cache
def _simulator(**options: Any) -> studies.PriorSimulator:
    return studies.PriorSimulator(_model(**options))


def simulate(random_seed: Any, **options: Any) -> studies.Simulation:
    return _simulator(**options)(random_seed)


def build(simulated: studies.Simulation, **options: Any) -> Any:
    return _model(simulated.data["y"], **options)


def derive(values: dict[str, np.ndarray], simulated: studies.Simulation) -> dict[str, np.ndarray]:
    """Two inefficiencies, and a quantity that involves the data: the level's distance from y."""
    own = values["inefficiency"].reshape(len(values["beta"]), -1)
    level = values["beta"][:, 0] - simulated.data["y"].mean()
    return {"first inefficiency": own[:, 0], "mean of own": own.mean(axis=1), "miss": np.abs(level)}


def _case(name: str, without: tuple[str, ...] = (), **options: Any) -> Case:
    names = ["beta", "rho", "mean_inefficiency", "sigma_noise", "sigma_effect"]
    kept = [variable for variable in names if variable not in without]
    return Case.with_options(
        name,
        simulate,
        build,
        var_names=kept,
        derive=derive,
        draws=300,
        tune=100,
        max_thin=3,
        **options,
    )


CASES = [
    _case("default"),
    _case(
        "production, half-normal, Mundlak, rho positive",
        kind="production",
        inefficiency="halfnormal",
        effects="mundlak",
        spillover="positive",
    ),
    _case("time-invariant", time_varying=False),
    _case("gaps, constraints", rows="(unit + time) % 4 != 0", constraints=("0 <= x <= 1",)),
    _case("no weights or effects", ("rho", "sigma_effect"), weights=None, effects="none"),
    _case("cross-section", ("sigma_effect",), rows="time == 1", time=None),
]
