"""The PyMC model of a specified panel."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from econzoo.equations.panel.initial import gap_root
from econzoo.equations.panel.spec import PanelSpec
from econzoo.equations.robust import ERROR
from econzoo.equations.spec import SPARSE_PARTS, Place, encode
from econzoo.models.common import new_model, stamp
from econzoo.models.distributions.inverse_wishart import InverseWishart
from econzoo.models.distributions.whole import drawn_in_python
from econzoo.models.panel.distributions import (
    Rescale,
    ZeroSumRows,
    flat,
    sparse_normal,
    spatial_lag,
    stable_matrix,
)
from econzoo.models.panel.likelihood import Responses, initial_responses
from econzoo.models.robust import robust_error

_COVARIANCE = ("response", "other_response")


def _coords(panel: PanelSpec) -> dict[str, Any]:
    units, names = panel.units, panel.response_names
    coords = {"unit": units, "time": panel.periods}
    coords |= dict.fromkeys(("response", "source", "other_response"), names)
    text = panel.initial_periods.append(panel.periods).astype(str)
    initial = [f"{name}[{period}]" for period in text[: panel.lags] for name in names]
    near = [] if panel.weights is None else [f"W {label}" for label in initial]
    optional = {
        "term": panel.terms,
        "durbin_term": [panel.terms[k] for k in panel.durbin],
        "initial_time": list(panel.initial_periods),
        "lag": range(1, panel.lags + 1),
        "control": [*initial, *near, *panel.mean_terms] * panel.has_controls,
        "gap": [f"{names[q]}[{units[i]}, {text[t]}]" for i, t, q in panel.gaps],
        "absent": [f"[{units[i]}, {text[panel.lags + t]}]" for i, t in panel.absent.cells],
        "factor": range(len(panel.absent.loadings)),
        "common_factor": range(panel.projection.factors.shape[1]),
        "observation": range(panel.y.size * (panel.y.ndim == 1)),
    }
    return coords | {dim: list(labels) for dim, labels in optional.items() if labels}


def _record(panel: PanelSpec) -> None:
    """Keep the Spec's arrays as constants. The graph derives from them, so they cannot be reset."""
    model, kept = pm.modelcontext(None), dict[Place, Any]()
    encode(panel, model.coords, kept)
    arrays = [(name, value, dims) for (kind, name, dims), value in kept.items() if kind == "data"]
    if panel.weights is not None:
        links = panel.weights.tocoo()
        parts = zip(SPARSE_PARTS, (links.row, links.col, links.data), strict=True)
        arrays += [(f"weights_{part}", values, ("weights_link",)) for part, values in parts]
    for name, values, dims in arrays:
        if name not in model.named_vars:
            for dim, length in zip(dims, values.shape, strict=True):
                if dim not in model.coords:
                    model.add_coord(dim, length=length)
            model.register_data_var(pt.constant(values, name=name), dims=dims)


def _spillovers(panel: PanelSpec) -> dict[str, Any]:
    size, priors = panel.shape[2], panel.priors
    # Steps this small keep a jittered start inside the stable region.
    small = priors.response_sd / priors.response_sd[:, None] / (4 * size * (1 + panel.lags))
    small /= 1 + panel.space_time
    made = {}
    if panel.full:
        options = {"default_transform": Rescale(small, ndim_supp=2), "dims": ("source", "response")}
        made["phi"] = stable_matrix("phi", priors.sds["phi"], priors.phi_bounds, **options)
    elif panel.spatial:
        made["phi"] = pm.Uniform("phi", *priors.phi_bounds, dims="response")
    if panel.spatial_error:
        made["psi"] = pm.Uniform("psi", panel.lower, 1.0, dims="response")
    if panel.spatial_effects:
        made["effect_psi"] = pm.Uniform("effect_psi", panel.lower, 1.0, dims="response")
    for name in ["gamma"] * bool(panel.lags) + ["eta"] * panel.space_time:
        sd, dims = priors.sds[name], ("lag", "source", "response")
        made[name] = pm.Normal(name, 0.0, sd, default_transform=Rescale(small), dims=dims)
    return made


def _regression(panel: PanelSpec) -> dict[str, Any]:
    priors, made = panel.priors, {}
    made["regressors"] = pm.Data("regressors", panel.regressors, dims=("unit", "time", "term"))
    if all(panel.absent.shape):
        centre, root = np.zeros(panel.absent.shape), panel.absent.root(panel.weights)
        made["x_missing"] = sparse_normal("x_missing", centre, root, 1.0, ("absent", "factor"))
    dims = ("term", "response")
    made["beta"] = pm.Normal("beta", priors.beta_mean, priors.sds["beta"], dims=dims)
    if panel.durbin:
        dims = ("durbin_term", "response")
        made["theta"] = pm.Normal("theta", 0.0, priors.sds["theta"], dims=dims)
    return made


def _period_effects(panel: PanelSpec) -> dict[str, Any]:
    fixed, sd = panel.effects == "fixed", panel.priors.response_sd
    options = {"default_transform": ZeroSumRows(panel.projection.dual)} if fixed else {}
    shape, dims = panel.shape[1:], ("time", "response")
    return {name: flat(name, shape, sd, dims=dims, **options) for name, _, _ in panel.groups}


def _effects(panel: PanelSpec, missing: Any) -> dict[str, Any]:
    units, _, size = panel.shape
    priors, dims = panel.priors, ("unit", "response")
    if panel.effects == "pooled":
        return {}
    if panel.effects == "fixed":
        made = {"effect": flat("effect", (units, size), priors.response_sd, dims=dims)}
        if panel.factors is not None:
            shape, axes = (
                (units, panel.factors.shape[1], size),
                ("unit", "common_factor", "response"),
            )
            made["loading"] = flat("loading", shape, priors.response_sd, dims=axes)
        return made
    made, mean = {}, np.zeros(size)
    if panel.has_controls:
        initial = initial_responses(panel, missing).reshape((units, panel.lags * size))
        near = [] if panel.weights is None else [spatial_lag(panel.weights, initial)]
        means = [panel.regressor_means] if panel.regressor_means.size else []
        far = [spatial_lag(panel.weights, near[0])] if panel.spatial_effects else []
        controls = pt.concatenate([initial, *near, *means, *far], axis=1) - panel.control_centre
        rows = {"effect_slope": ("control",), "effect_slope_far": ("initial_time", "source")}
        for name in [name for name in rows if name in panel.places]:
            made[name] = pm.Normal(name, 0.0, priors.sds[name], dims=(*rows[name], "response"))
        slope = pt.concatenate([each.reshape((-1, size)) for each in made.values()])
        mean = pt.dot(controls, slope)
    covariance = InverseWishart("effect_cov", priors.degrees[1], priors.scales[1], dims=_COVARIANCE)
    spread = covariance if panel.survey is None else covariance / panel.unit_weights[:, None, None]
    effect = pm.MvNormal("effect", mean, spread, dims=dims)
    return made | {"effect_cov": covariance, "effect": effect}


def build_graph(panel: PanelSpec) -> pm.Model:
    """The whole joint distribution, right under any sampler."""
    priors = panel.priors
    with new_model(_coords(panel)) as model:
        given = _regression(panel) if panel.terms else {}
        given |= _period_effects(panel) | _spillovers(panel)
        if panel.robust is not None:
            given[ERROR] = robust_error(panel.robust)
        given["error_cov"] = InverseWishart(
            "error_cov", priors.degrees[0], priors.scales[0], dims=_COVARIANCE
        )
        if len(panel.gaps):
            mean, root = priors.gap_mean, gap_root(panel)
            given["y_missing"] = sparse_normal("y_missing", mean, root, priors.gap_sd, ("gap",))
        given |= _effects(panel, given.get("y_missing"))

        responses = Responses(panel, ("shape", *given))
        # Every axis is a core axis, and the first parameter only tells the value's shape.
        parameters = [pt.zeros(panel.y.shape), *given.values()]
        axes = [
            f"({','.join(f'p{i}_{k}' for k in range(p.ndim))})" for i, p in enumerate(parameters)
        ]
        pm.CustomDist(
            "y",
            *parameters,
            random=responses.random,
            logp=responses.logp,
            signature=f"{','.join(axes)}->{axes[0]}",
            class_name=drawn_in_python("PanelResponses"),
            observed=panel.y,
            dims=("unit", "time", "response") if panel.y.ndim == 3 else ("observation",),
        )
        _record(panel)
        stamp(panel)
    return model
