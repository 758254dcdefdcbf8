"""The PyMC model of the EASI demand system."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from econzoo.equations.easi.coordinates import UNIT
from econzoo.equations.easi.markets import total_effects
from econzoo.equations.easi.spec import FIRST_STAGE_SD, EASISpec
from econzoo.equations.easi.system import System, build_system
from econzoo.models.common import new_model, stamp
from econzoo.models.distributions.bounded_matrix_normal import BoundedMatrixNormal
from econzoo.models.distributions.inverse_wishart import InverseWishart
from econzoo.models.distributions.labels import ChineseRestaurant, FiniteLabels
from econzoo.models.distributions.normal_mixture import NormalInverseWishart
from econzoo.models.easi_demand.first_stage import PaperStage
from econzoo.models.easi_demand.likelihood import (
    SHORTFALL_RATE,
    BudgetShares,
    OwnShares,
    Parameters,
)

Covariates = tuple[Any, Any, Any]  # log prices, log expenditure and any demographics
DIMS = {
    "A": ("good", "price"),
    "B": ("good", "price"),
    "Q": ("good",),
    "b": ("power", "good"),
    "C": ("demographic", "good"),
    "D": ("demographic", "good"),
}
_SQUARE, _PARTS = ("contrast", "other_contrast"), ("component", "moment", "contrast")


def _coords(spec: EASISpec) -> dict[str, Any]:
    frame, width = spec.coordinates, len(spec.goods) - 1
    sizes = {
        "power": frame.polynomials.shape[1],
        "coefficient": frame.size,
        "zero": spec.zeros.shape[1],
        "contrast": width,
        "other_contrast": width,
        "moment": width + 1,
        "component": spec.n_components,
        "spread_term": 2 + len(spec.demographic_names),
        "instrument": spec.stage_regressors.shape[1],
        "control": spec.stage_responses.shape[1],
    }
    coords: dict[str, Any] = {
        "household": spec.households,
        "good": spec.goods,
        "price": spec.goods,
        "demographic": spec.demographic_names,
        "market": spec.markets,
        "coefficient_block": list(frame.blocks),
    }
    sizes |= {level: at.max() + 1 for level, at in (spec.market_groups or {}).items()}
    coords |= {name: np.arange(size) for name, size in sizes.items()}
    return {name: labels for name, labels in coords.items() if len(labels)}


def _market_shift(spec: EASISpec) -> Any:
    if spec.market is None:
        return 0.0
    basis, tastes = spec.coordinates.basis, {}
    for level, places in spec.levels.items():
        multiplier = pm.Gamma(f"{level}_multiplier", 0.5, spec.priors.market_rate)
        scale = multiplier * spec.priors.market_scale
        cov = InverseWishart(f"{level}_cov", nu=float(len(basis)), scale=scale, dims=_SQUARE)
        zero, cov = np.zeros((places.max() + 1, len(basis) - 1)), spec.market_covariance(level, cov)
        tastes[level] = pm.MvNormal(f"{level}_tastes", zero, cov=cov, dims=(level, "contrast"))
        pm.Deterministic(f"sigma_{level}", pt.sqrt((basis @ cov * basis).sum(1)), dims="good")
    total = total_effects(spec.levels, tastes) @ basis.T
    effects = pm.Deterministic("market_effect", total, dims=("market", "good"))
    return effects[pm.Data("market_index", spec.market, dims="household")]


def _coefficients(spec: EASISpec) -> Any:
    frame = spec.coordinates
    if not spec.regular:
        return pm.Normal("coefficients", 0.0, UNIT, shape=frame.size, dims="coefficient")
    bounds = (np.full(frame.size, UNIT), frame.price_directions, spec.ceiling)
    return BoundedMatrixNormal("coefficients", *bounds, dims="coefficient")


def _controls(spec: EASISpec, stage: PaperStage | None, given: Covariates, theta: Any) -> Any:
    """Each household's errors in the first stage, with no columns if there is none."""
    if not spec.stage_responses.size:
        return np.zeros((1, 0))
    responses = pm.Data("stage_responses", spec.stage_responses, dims=("household", "control"))
    regressors = pm.Data(
        "stage_regressors", spec.stage_regressors, dims=("household", "instrument")
    )
    if stage is None:
        effect = spec.coordinates.basis @ spec.coordinates.loadings(theta)[0]
        pm.Deterministic("control_effect", effect, dims="good")
    else:
        responses, regressors = stage(pt, *given)
    first = pm.Normal("first_stage", 0.0, FIRST_STAGE_SD, dims=("instrument", "control"))
    return responses - regressors @ first


def _named_blocks(spec: EASISpec, theta: Any, mean: Any) -> dict[str, Any]:
    """A, B, Q, b, C and D as variables, where the intercepts' ``mean`` is part of ``b[0]``."""
    frame, blocks = spec.coordinates, spec.coordinates.natural(theta)
    blocks["b"] = blocks["b"][0].set(frame.origin + blocks["b"][0] + frame.basis @ mean)
    return {n: pm.Deterministic(n, blocks[n], dims=d) for n, d in DIMS.items() if n in blocks}


def _common_slopes(spec: EASISpec, given: Covariates, theta: Any) -> tuple[System, dict]:
    """The system and the parameters of tastes, where all households have one cost function."""
    frame, base = spec.coordinates, spec.base
    if spec.mixture:
        concentration = pm.Gamma("concentration", *spec.priors.concentration)
        labels: Any = ChineseRestaurant("cluster", concentration, n=spec.size, dims="household")
        components = NormalInverseWishart("components", *base, n=spec.n_components, dims=_PARTS)
        pm.Deterministic("n_clusters", labels.max() + 1)
        seats = pt.zeros(spec.n_components + 1)[pt.minimum(labels, spec.n_components)]
        # Adding a scalar would leave compiled code, and the trace's function could not be cached.
        sizes = pt.inc_subtensor(seats, pt.ones(labels.shape))
        mean = (sizes[:-1, None] * components[:, 0]).sum(axis=0) / sizes[:-1].sum()
    else:
        covariance = InverseWishart("taste_cov", nu=base.nu, scale=base.scale, dims=_SQUARE)
        mean = pm.MvNormal("taste_mean", base.mean, cov=covariance / base.kappa, dims="contrast")
        components = pt.concatenate([base.mean[None], covariance])[None]
        labels, concentration = np.zeros(spec.size, np.int64), np.float64(0.0)
    blocks = _named_blocks(spec, theta, mean)
    blocks["b"] = pt.specify_shape(blocks["b"], (frame.polynomials.shape[1], None))
    # A mixture's components carry their own means, which b[0] only sums up.
    intercept = frame.origin + frame.natural(theta)["b"][0] if spec.mixture else blocks["b"][0]
    return build_system(blocks, *given).with_tastes(intercept), {
        "labels": labels,
        "components": components,
        "concentration": concentration,
        "loadings": frame.loadings(theta),
        "tastes": tuple(np.asarray(value, float) for value in base[1:]),
    }


def _own_slopes(spec: EASISpec, given: Covariates, theta: Any) -> tuple[System, dict]:
    """The system and the parameters of tastes, where each cluster has its own cost function."""
    frame, base, own, count = spec.coordinates, spec.base, spec.spread, spec.n_components
    assert own is not None
    concentration = pm.Gamma("concentration", *spec.priors.concentration)
    cluster = FiniteLabels("cluster", concentration, count, spec.size, dims="household")
    members = pt.eq(cluster, np.arange(count)[:, None])
    pm.Deterministic("n_clusters", members.any(axis=1).sum())
    portions = (members * spec.weights).sum(axis=1)

    dims = ("component", *_SQUARE)
    # Whole parameters, since PyTensor 2 fails on the gradient where dims alone give the batch.
    nu, scale, zeros = (np.array([part] * count) for part in (base.nu, base.scale, base.mean))
    covariances = InverseWishart("cluster_cov", nu=nu, scale=scale, dims=dims)
    means = pm.MvNormal("cluster_mean", zeros, cov=covariances / base.kappa, dims=dims[:2])
    pm.Deterministic("components", pt.concatenate([means[:, None], covariances], 1), dims=_PARTS)
    variances = pm.InverseGamma(
        "slope_variance", *spec.priors.slope_variance, dims="coefficient_block"
    )
    # These two are in hundredths, like the coefficients and for the same reason.
    deviations = pm.Normal("deviations", 0.0, UNIT, dims=("component", "coefficient")) / UNIT
    spread = pm.Normal("spread", 0.0, UNIT * own.scale, dims=("component", "spread_term", "good"))

    apart = (deviations - portions @ deviations) * pt.sqrt(variances)[frame.block_of]
    average, gaps = _named_blocks(spec, theta, portions @ means), frame.natural(apart)
    intercepts = gaps["b"][:, 0] + (means - portions @ means) @ frame.basis.T
    gaps["b"] = pt.set_subtensor(gaps["b"][:, 0], intercepts)
    blocks = {
        name: pm.Deterministic(f"cluster_{name}", mean + gaps[name], dims=(dims[0], *DIMS[name]))
        for name, mean in average.items()
    }
    blocks["b"] = pt.specify_shape(blocks["b"], (count, frame.polynomials.shape[1], None))
    outliers = np.array([own.outlier_share, own.outlier_scale])  # a bare float becomes float32
    return build_system(blocks, *given, own.shares).with_tastes(blocks["b"][:, 0][:, None]), {
        "labels": cluster,
        "components": covariances,
        "concentration": concentration,
        "loadings": frame.loadings(theta + apart),
        "tastes": (pt.exp(own.logs(spread / UNIT, *given)), own.shares, *outliers),
    }


def build_graph(spec: EASISpec, stage: PaperStage | None) -> pm.Model:
    """The whole model, right by itself under any step method."""
    with new_model(_coords(spec)) as model:
        prices = pm.Data("log_prices", spec.log_prices, dims=("household", "price"))
        spending = pm.Data("log_expenditure", spec.log_expenditure, dims="household")
        traits, shortfall, own = None, np.zeros(0), spec.spread is not None
        if len(spec.demographic_names):
            traits = pm.Data("demographics", spec.demographics, dims=("household", "demographic"))
        given, theta = (prices, spending, traits), _coefficients(spec) / UNIT
        if spec.zeros.size:
            shortfall = pm.Exponential("shortfall", SHORTFALL_RATE, dims="zero")
        controls, shift = _controls(spec, stage, given, theta), _market_shift(spec)
        system, tastes = (_own_slopes if own else _common_slopes)(spec, given, theta)
        if stage is None and spec.index_weights == "fixed":
            # p'w is the index, which tastes do not move: a Jacobian for it would bias B.
            system = system.holding_index(spec.shares)
        parameters = Parameters(
            **system.with_tastes(shift)._asdict(),
            **tastes,
            shortfall=shortfall,
            basis=spec.coordinates.basis,
            inverse=spec.coordinates.inverse,
            controls=controls,
            stone=np.zeros(0) if stage is None else (prices * spec.shares).sum(axis=1),
            necessities=np.zeros(len(spec.goods), bool)
            if spec.necessities is None
            else spec.necessities,
        )
        distribution = OwnShares if own else BudgetShares
        distribution("shares", parameters, observed=spec.shares, dims=("household", "good"))
        stamp(spec)
    return model
