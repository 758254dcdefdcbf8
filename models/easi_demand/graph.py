"""The PyMC model of the EASI demand system."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from econzoo.custom_steps.easi.kernels.coordinates import UNIT
from econzoo.custom_steps.easi.kernels.latent import FIRST_STAGE_SD
from econzoo.custom_steps.easi.problem import Problem
from econzoo.models.common import new_model, stamp
from econzoo.models.distributions.bounded_matrix_normal import BoundedMatrixNormal
from econzoo.models.distributions.chinese_restaurant import ChineseRestaurant
from econzoo.models.distributions.inverse_wishart import InverseWishart
from econzoo.models.distributions.normal_mixture import NormalInverseWishart
from econzoo.models.easi_demand import likelihood
from econzoo.models.easi_demand.first_stage import FirstStage
from econzoo.models.easi_demand.solve import build_system
from econzoo.models.easi_demand.specification import Specification

# In the sampler's own coordinates, and of no use in a published table.
INTERNAL = ["coefficients", "components", "shortfall", "first_stage", "taste_mean", "taste_cov"]
DIMS = {
    "A": ("good", "price"),
    "B": ("good", "price"),
    "b": ("power", "good"),
    "C": ("demographic", "good"),
    "D": ("demographic", "good"),
}


def _coords(spec: Specification, problem: Problem) -> dict[str, Any]:
    frame, width = problem.coordinates, len(spec.goods) - 1
    sizes = {
        "power": frame.polynomials.shape[1],
        "coefficient": frame.size,
        "zero": int((spec.shares == 0).sum()),
        "contrast": width,
        "instrument": len(problem.instruments),
        "control": len(problem.responses),
    }
    if problem.concentration is None:
        sizes["other_contrast"] = width
    else:
        sizes |= {"component": problem.stored, "moment": width + 1}
    coords = {
        "household": spec.households,
        "good": spec.goods,
        "price": spec.goods,
        "demographic": spec.demographic_names,
    } | {name: np.arange(size) for name, size in sizes.items()}
    return {name: labels for name, labels in coords.items() if len(labels)}


def _coefficients(problem: Problem) -> Any:
    frame = problem.coordinates
    if problem.ceiling is None:
        return pm.Normal("coefficients", 0.0, UNIT, shape=frame.size, dims="coefficient")
    bounds = (np.full(frame.size, UNIT), frame.price_directions, problem.ceiling)
    return BoundedMatrixNormal("coefficients", *bounds, dims="coefficient")


def _normal_tastes(problem: Problem) -> tuple[Any, Any, Any, Any]:
    """Labels, components, concentration and the errors' mean, which ``b[0]`` carries."""
    base = problem.base
    dims = ("contrast", "other_contrast")
    covariance = InverseWishart("taste_cov", nu=base.nu, scale=base.scale, dims=dims)
    mean = pm.MvNormal("taste_mean", base.mean, cov=covariance / base.kappa, dims="contrast")
    components = pt.concatenate([base.mean[None], covariance])[None]
    return np.zeros(len(problem.shares), np.int64), components, np.float64(0.0), mean


def _clustered_tastes(problem: Problem) -> tuple[Any, Any, Any, Any]:
    """The same for the mixture, where the mean is over households and only a summary."""
    assert problem.concentration is not None
    concentration = pm.Gamma("concentration", *problem.concentration)
    cluster = ChineseRestaurant("cluster", concentration, n=len(problem.shares), dims="household")
    dims = ("component", "moment", "contrast")
    components = NormalInverseWishart("components", *problem.base, n=problem.stored, dims=dims)
    pm.Deterministic("n_clusters", cluster.max() + 1)
    seats = pt.zeros(problem.stored + 1)[pt.minimum(cluster, problem.stored)]
    # Adding a scalar would leave compiled code, and the trace's function could not be cached.
    sizes = pt.inc_subtensor(seats, pt.ones(cluster.shape))
    mean = (sizes[:-1, None] * components[:, 0]).sum(axis=0) / sizes[:-1].sum()
    return cluster, components, concentration, mean


def build_graph(
    spec: Specification, problem: Problem, stage: FirstStage | None, settings: dict[str, Any]
) -> pm.Model:
    """The whole model, right by itself under any step method."""
    frame, mixture = problem.coordinates, problem.concentration is not None
    with new_model(_coords(spec, problem)) as model:
        prices = pm.Data("log_prices", spec.log_prices, dims=("household", "price"))
        spending = pm.Data("log_expenditure", spec.log_expenditure, dims="household")
        traits = None
        if spec.demographic_names:
            traits = pm.Data("demographics", spec.demographics, dims=("household", "demographic"))

        theta = _coefficients(problem) / UNIT
        tastes = _clustered_tastes if mixture else _normal_tastes
        labels, components, concentration, mean = tastes(problem)
        blocks = frame.natural(theta)
        intercept = frame.origin + blocks["b"][0]
        blocks["b"] = pt.set_subtensor(blocks["b"][0], intercept + frame.basis @ mean)
        blocks = {
            name: pm.Deterministic(name, blocks[name], dims=dims)
            for name, dims in DIMS.items()
            if name in blocks
        }
        blocks["b"] = pt.specify_shape(blocks["b"], (frame.polynomials.shape[1], None))
        system = build_system(blocks, prices, spending, traits)
        system = system._replace(level=system.level + (intercept if mixture else blocks["b"][0]))

        shortfall: Any = np.zeros(0)
        if "zero" in model.coords:
            shortfall = pm.Exponential("shortfall", likelihood.SHORTFALL_RATE, dims="zero")
        controls, loadings, stone = np.zeros((1, 1)), np.zeros((1, 1)), np.zeros(1)
        distribution = likelihood.BudgetShares
        if stage is not None:
            distribution = likelihood.InstrumentedShares
            responses, instruments = stage.build(pt, spec.shares, prices, spending, traits)
            first = pm.Normal("first_stage", 0.0, FIRST_STAGE_SD, dims=("instrument", "control"))
            controls = responses - instruments @ first
            loadings = frame.table(theta)[frame.rows["controls"]]
            stone = (prices * spec.shares).sum(axis=1)
        elif spec.index_weights == "fixed":
            # p'w is the index, which tastes do not move: a Jacobian for it would bias B.
            system = system.holding_index(spec.shares)
        kappa, nu, scale = (np.asarray(value, float) for value in problem.base[1:])
        parameters = likelihood.Parameters(
            labels,
            components,
            *system,
            shortfall,
            frame.basis,
            frame.inverse,
            kappa,
            nu,
            scale,
            concentration,
            controls,
            loadings,
            stone,
        )
        distribution("shares", parameters, observed=spec.shares, dims=("household", "good"))
        stamp("easi", internal=INTERNAL, **settings)
    return model
