"""Calibration of `easi` on 20 households and three goods, with zeros.

The instruments and ``price_index`` have no case: the first is a working likelihood that draws no
data, and the second takes as given a price that is computed from the shares.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.calibration import Case
from econzoo import models, studies

HOUSEHOLDS = 20
GOODS = ["w1", "w2", "w3"]
# Narrow enough for every draw of the prior to give one solution for the shares.
PRIORS = models.EASIPriors(
    engel_scale=0.15,
    demographic_scale=0.1,
    price_scale=0.7,
    price_interaction_scale=0.1,
    typical_shares=dict(zip(GOODS, (0.25, 0.35, 0.4), strict=True)),
    taste_scale=0.5,
    taste_degrees=10,
    mean_strength=8.0,
)


def model_of(shares: np.ndarray, **options: Any) -> pm.Model:
    """The model of these shares, at fixed prices, expenditures and demographics."""
    rng = np.random.default_rng(0)
    prices = np.exp(rng.normal([0.0, 0.5, -0.5], 0.3, (HOUSEHOLDS, 3)))
    table = pd.DataFrame(np.hstack([shares, prices]), columns=[*GOODS, "p1", "p2", "p3"])
    table["x"], table["z"] = np.exp(np.linspace(-1, 1, HOUSEHOLDS)), rng.uniform(-1, 1, HOUSEHOLDS)
    columns = {"shares": GOODS, "prices": ["p1", "p2", "p3"], "expenditure": "x"}
    fixed = {"demographics": ["z"], "degree": 2, "reference": None, "priors": PRIORS}
    return models.easi(table, **columns, **fixed, **options)


@cache
def simulator(**options: Any) -> studies.PriorSimulator:
    """Draws from the model's own prior."""
    return studies.PriorSimulator(model_of(np.full((HOUSEHOLDS, 3), 1 / 3), **options))


def simulate(random_seed: Any, **options: Any) -> studies.Simulation:
    """Shares from the prior. Passing over those in which a good is never bought biases no rank."""
    rng = np.random.default_rng(random_seed)
    while not (drawn := simulator(**options)(rng)).data["shares"].any(axis=0).all():
        pass
    return drawn


def build(simulated: studies.Simulation, **options: Any) -> pm.Model:
    """The model to fit."""
    return model_of(simulated.data["shares"], **options)


def derive(values: dict[str, np.ndarray], simulated: studies.Simulation) -> dict[str, np.ndarray]:
    """How far the Engel curves are from the shares: a sampler that ignores the data fails it."""
    powers = np.vander(np.linspace(-1, 1, HOUSEHOLDS), 3, increasing=True)
    return {"misfit": ((powers @ values["b"] - simulated.data["shares"]) ** 2).sum(axis=(1, 2))}


SHORT = {"derive": derive, "draws": 120, "tune": 20}
NORMAL = SHORT | {"errors": "normal", "var_names": ["coefficients", "b", "taste_cov"]}
CASES = [
    Case.with_options(
        "default",
        simulate,
        build,
        var_names=["coefficients", "b", "concentration", "n_clusters"],
        **SHORT | {"draws": 200},
    ),
    Case.with_options("normal errors", simulate, build, **NORMAL),
    Case.with_options("no symmetry", simulate, build, symmetry=False, **NORMAL),
    Case.with_options("regular", simulate, build, regular=True, interactions=(), **NORMAL),
]
