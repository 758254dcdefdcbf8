"""Calibration cases of `easi`, on 20 households and three goods.

Two options have working likelihoods that can draw no survey, and are calibrated only under what
they assume. Both take x - p'w as given. ``price_index`` takes the numeraire's price as given too,
and both kinds of instruments take the first stage's responses as data of their own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.tensor.random.type import RandomGeneratorType

from benchmarks.calibration import Case
from econzoo import models
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.equations.easi.coordinates import UNIT
from econzoo.equations.easi.spec import EASISpec
from econzoo.studies import PriorSimulator, Simulation

HOUSEHOLDS = 20
GOODS = ["w1", "w2", "w3"]
_rng = np.random.default_rng(0)
LOG_PRICES = _rng.normal([0.0, 0.5, -0.5], 0.3, (HOUSEHOLDS, 3))
LOG_EXPENDITURE, TRAIT = np.linspace(-1, 1, HOUSEHOLDS), _rng.uniform(-1, 1, HOUSEHOLDS)
ANY_SHARES = _rng.dirichlet([5.0, 7.0, 8.0], HOUSEHOLDS)
INCOME = np.exp(LOG_EXPENDITURE + _rng.normal(0, 0.2, HOUSEHOLDS))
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
    slope_scale=0.4,
    slope_degrees=20,
    spread_scale=0.3,
    market_scale=0.2,
    odd_share=0.1,
    odd_scale=2.0,
)
# Narrow enough for many surveys to have no zeros at all.
NO_ZEROS = replace(PRIORS, engel_scale=0.08, price_scale=0.25, taste_scale=0.2)


def model_of(
    shares: np.ndarray, zeros: bool = True, price_index: str | None = None, **options: Any
) -> pm.Model:
    """The model of these shares, at fixed prices, expenditures and demographics."""
    levels = np.exp(np.c_[LOG_PRICES, (LOG_PRICES * shares).sum(axis=1), LOG_EXPENDITURE])
    names = [*GOODS, "p1", "p2", "p3", "stone", "x", "z"]
    table = pd.DataFrame(np.c_[shares, levels, TRAIT], columns=names)
    table = table.assign(area=table.index % 4, weight=1 + table.index % 3, income=INCOME)
    table["year"] = 2000 + table.index // 7
    prices = ["p1", "p2"] if price_index else ["p1", "p2", "p3"]
    columns = {"shares": GOODS, "prices": prices, "expenditure": "x", "demographics": ["z"]}
    fixed = {"degree": 2, "reference": None, "stored_clusters": HOUSEHOLDS, "unit_values": False}
    priors = PRIORS if zeros else NO_ZEROS
    if "errors" not in options and "slopes" not in options:  # for both clusters to have members
        priors = replace(priors, concentration_shape=8.0)
    options |= {"priors": priors, "price_index": price_index}
    return models.easi(table, **columns, **fixed, **options)


@cache
def simulator(**options: Any) -> PriorSimulator:
    """Draws from the model's own prior."""
    return PriorSimulator(model_of(ANY_SHARES, **options))


def simulate(random_seed: Any, **options: Any) -> Simulation:
    """Shares from the prior. Passing over some surveys, by their data alone, biases no rank."""
    rng = np.random.default_rng(random_seed)
    while True:
        drawn = simulator(**options)(rng)
        bought = drawn.data["shares"] > 0
        if bought.any(axis=0).all() and (options.get("zeros", True) or bought.all()):
            return drawn


def build(simulated: Simulation, **options: Any) -> pm.Model:
    """The model to fit."""
    return model_of(simulated.data["shares"], **options)


def build_given(simulated: Simulation, **options: Any) -> pm.Model:
    """A model whose step is handed the data, since no table would leave the rest as it is."""
    plan = find_plan(model := model_of(ANY_SHARES, **options))
    spec, shares = narrowed(plan.problem), simulated.data["shares"]
    spending = spec.stone + (spec.log_prices * shares).sum(axis=1)  # keeps x - p'w as it is
    plan.problem = replace(spec, log_expenditure=spending, **simulated.data)
    return model


def narrowed(problem: EASISpec) -> EASISpec:
    """A prior for the controls as narrow as the others; no field of `EASIPriors` sets it."""
    frame = problem.coordinates
    scales = frame.scales | {"controls": [0.15] * problem.stage_responses.shape[1]}
    return replace(problem, coordinates=replace(frame, scales=scales))


def simulate_instruments(random_seed: Any, **options: Any) -> Simulation:
    """The first stage's responses, and the shares given them and a fixed x - p'w."""
    rng, prior = np.random.default_rng(random_seed), simulator(**options)
    truth, problem = prior(rng).truth, narrowed(find_plan(prior.model).problem)
    frame, theta = problem.coordinates, truth["coefficients"] / UNIT
    controls = rng.standard_normal(problem.stage_responses.shape)
    errors = rng.multivariate_normal(truth["taste_mean"], truth["taste_cov"], HOUSEHOLDS)
    errors += controls @ frame.loadings(theta)
    blocks, p, z = frame.natural(theta), LOG_PRICES, TRAIT[:, None]
    y = problem.stone + ((p @ blocks["A"]) * p).sum(axis=1) / 2
    latent = np.vander(y, 3, increasing=True) @ blocks["b"] + p @ blocks["A"] + z @ blocks["C"]
    latent += y[:, None] * z @ blocks["D"] + frame.origin + errors @ frame.basis.T
    shares = np.maximum(latent, 0) / np.maximum(latent, 0).sum(axis=1, keepdims=True)
    responses = problem.stage_regressors @ truth["first_stage"] + controls
    return Simulation({"shares": shares, "stage_responses": responses}, truth)


def simulate_outside(random_seed: Any, **options: Any) -> Simulation:
    """The response of the first stage of ``instruments=``, and the shares given its errors."""
    rng = np.random.default_rng(random_seed)
    while True:
        drawn = outside_sampler(**options)(rng)
        if not (drawn["shares"] > 0).any(axis=0).all():
            continue
        # A survey that seems to have rare purchases would be fitted at other expenditures.
        if find_plan(model_of(drawn["shares"], **options)).problem.purchase_chance is None:
            return Simulation({name: drawn.pop(name) for name in ("shares", "responses")}, drawn)


@cache
def outside_sampler(**options: Any) -> Callable[[np.random.Generator], dict[str, np.ndarray]]:
    """Draws from the model's own graph, in which that response is otherwise data."""
    model = model_of(ANY_SHARES, **options)
    noise = pm.Normal.dist(shape=(HOUSEHOLDS, 1))
    responses = model["stage_regressors"] @ model["first_stage"] + noise
    named = {v.name: v for v in [*model.basic_RVs, *model.deterministics]}
    outputs = graph_replace(list(named.values()), {model["stage_responses"]: responses})
    function = pm.compile([], [*outputs, responses.T], mode="FAST_COMPILE")
    generators = [s for s in function.get_shared() if isinstance(s.type, RandomGeneratorType)]

    def draw(rng: np.random.Generator) -> dict[str, np.ndarray]:
        for shared, own in zip(generators, rng.spawn(len(generators)), strict=True):
            shared.set_value(own)
        return dict(zip([*named, "responses"], function(), strict=True))

    return draw


def build_outside(simulated: Simulation, **options: Any) -> pm.Model:
    """A model whose step is handed that response."""
    plan = find_plan(model := build(simulated, **options))
    plan.problem = replace(plan.problem, stage_responses=simulated.data["responses"].T)
    return model


def misfit(values: dict[str, Any], simulated: Simulation) -> dict[str, Any]:
    """How far the Engel curves are from the shares: a sampler that ignores the data fails it."""
    curves = np.vander(LOG_EXPENDITURE, 3, increasing=True) @ values["b"]
    return {"misfit": ((curves - simulated.data["shares"]) ** 2).sum(axis=(1, 2))}


SHORT = {"derive": misfit, "draws": 150, "tune": 40}
MIXTURE = ["coefficients", "b", "concentration", "n_clusters"]
OWN = SHORT | {"draws": 120, "tune": 20, "max_thin": 4, "replications": 100}
NORMAL = SHORT | {"errors": "normal", "var_names": ["coefficients", "b", "taste_cov"]}
CASES = [
    Case.with_options(
        "own slopes",
        simulate,
        build,
        var_names=[*MIXTURE[:3], "slope_variance"],
        **OWN | {"replications": 200},
    ),
    Case.with_options(
        "own slopes, markets, weights",
        simulate,
        build,
        market="area",
        survey_weights="weight",
        interactions=(),
        **OWN | {"var_names": [*MIXTURE[:3], "sigma_market", "market_effect"]},
    ),
    Case.with_options(
        "normal errors, markets by period",
        simulate,
        build,
        market="area",
        time="year",
        max_thin=4,
        replications=50,
        interactions=(),
        **NORMAL | {"var_names": ["coefficients", "sigma_area", "sigma_period", "market_effect"]},
    ),
    Case.with_options(
        "own slopes, outside instrument",
        simulate_outside,
        build_outside,
        instruments="income",
        interactions=(),
        var_names=[*MIXTURE[:3], "first_stage", "control_effect"],
        **OWN | {"replications": 50},
    ),
    Case.with_options(
        "common slopes",
        simulate,
        build,
        slopes="common",
        var_names=MIXTURE,
        **SHORT | {"draws": 300, "replications": 100},
    ),
    *(
        Case.with_options(name, simulate, build, **NORMAL, **options)
        for name, options in {
            "normal errors, no zeros": {"zeros": False},
            "no symmetry, B alone": {"symmetry": False, "interactions": ("prices",)},
            "regular, no interactions": {"regular": True, "interactions": ()},
        }.items()
    ),
    Case.with_options(
        "price index", simulate, build_given, price_index="stone", index_weights="fixed", **NORMAL
    ),
    Case.with_options(
        "instruments, D alone",
        simulate_instruments,
        build_given,
        endogeneity="instruments",
        interactions=("demographics",),
        **NORMAL | {"var_names": ["coefficients", "b", "taste_cov", "first_stage"]},
    ),
]
