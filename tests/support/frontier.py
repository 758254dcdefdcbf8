"""Small frontiers, and their density written out with dense algebra."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pymc as pm

from econzoo import data, functionals, models
from econzoo.custom_steps.hooks.fused import draw_chain
from econzoo.custom_steps.hooks.plan import find_plan

PARAMETERS = ["beta", "rho", "mean_inefficiency", "sigma_noise", "sigma_effect"]
PRIORS = models.FrontierPriors(
    median_efficiency=0.8,
    inefficiency_shape=5.0,
    beta_mean={"Intercept": 1.0},
    beta_sd=0.7,
    noise_scale=0.3,
    effect_scale=0.3,
)


def lopsided_weights():
    """Nine units: an asymmetric, unevenly weighted group of six, a pair, and an island."""
    matrix = np.zeros((9, 9))
    links = [(0, 1, 1), (0, 2, 3), (1, 2, 1), (2, 0, 1), (2, 3, 2), (3, 2, 1), (3, 4, 1), (4, 2, 1)]
    for origin, target, weight in [*links, (5, 2, 1), (4, 5, 4), (6, 7, 1), (7, 6, 1)]:
        matrix[origin, target] = weight
    return pd.DataFrame(matrix)


def clique_weights():
    """Nine units in mixed order: a clique of six, a pair, and an island."""
    group = np.array([0, 1, 0, 0, 2, 0, 1, 0, 0])
    return pd.DataFrame((group[:, None] == group) - np.eye(9))


def standardised(weights):
    matrix = weights.to_numpy()
    return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)


def small_model(gaps=False, cross_section=False, iterate=False, **options):
    """Nine units over three periods; with gaps, one of them is never observed."""
    table = data.simulate_frontier(units=9, periods=3, random_seed=3).data
    if gaps:
        table.loc[[4, 12, 13, 14], "y"] = np.nan
        table = table.drop(index=[0, 20])
    defaults = {"kind": "cost", "weights": lopsided_weights(), "time": "time", "priors": PRIORS}
    if cross_section:
        table, defaults["time"] = table[table["time"] == 1], None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The least-squares residuals are skewed")
        model = models.spatial_frontier("y ~ x", table, unit="unit", **defaults | options)
    if iterate:  # as on a large map
        plan = find_plan(model)
        pattern = plan.problem.pattern._replace(factor_cost=np.inf)
        plan.problem = dataclasses.replace(plan.problem, pattern=pattern)
    return model


VARIANTS = {
    "default": {},
    "production, half-normal, gaps": {
        "kind": "production",
        "inefficiency": "halfnormal",
        "gaps": True,
    },
    "time-invariant, gaps": {"time_varying": False, "gaps": True, "spillover": "positive"},
    "cross-section": {"cross_section": True, "inefficiency": "halfnormal"},
    "no weights or effects": {"weights": None, "effects": "none"},
    "constrained, gaps, iterating": {
        "constraints": ["0 <= x <= 1.2"],
        "gaps": True,
        "iterate": True,
    },
    "cliques, gaps": {"weights": clique_weights(), "gaps": True},
    "cliques, half-normal": {"weights": clique_weights(), "inefficiency": "halfnormal"},
}


def dense_weights(variant):
    weights = VARIANTS[variant].get("weights")
    return standardised(lopsided_weights() if weights is None else weights)


def some_values(model):
    return {name: x[0] for name, x in draw_chain(model, 1, tune=20, random_seed=2).items()}


def terms(model, values, **options):
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    logp = plain.compile_logp(
        mode="FAST_COMPILE", vars=[plain[n] for n in options.pop("vars")], **options
    )
    return logp({variable.name: values[variable.name] for variable in model.free_RVs})


def total_of(values, weights):
    spread = np.eye(9) - values["rho"] * weights
    return np.linalg.solve(spread, values["inefficiency"].reshape(9, -1))


def tiny_model():
    return small_model(spillover="positive")


def every_functional(idata):
    frontier = functionals.frontier
    return {
        "efficiency": frontier.efficiency(idata),
        "decompose": frontier.decompose(idata),
        "ranks": frontier.ranks(idata),
        "signal_to_noise": frontier.signal_to_noise(idata),
    }
