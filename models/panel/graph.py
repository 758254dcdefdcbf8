"""The PyMC model of a specified panel."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from econzoo.custom_steps.panel.problem import Hyperparameters, Panel
from econzoo.data.stored import SPARSE_PARTS
from econzoo.models.common import new_model, stamp
from econzoo.models.distributions.inverse_wishart import InverseWishart
from econzoo.models.distributions.whole import drawn_in_python
from econzoo.models.panel.distributions import Rescale, ZeroSumRows, flat, stable_matrix
from econzoo.models.panel.likelihood import Responses, initial_responses, spatial_lag
from econzoo.models.panel.specification import Specification

_COVARIANCE = ("response", "other_response")


def _coords(spec: Specification) -> dict[str, Any]:
    panel, units, periods = spec.panel, spec.layout.units, spec.layout.periods
    coords = {"unit": units, "time": periods[panel.lags :]}
    coords |= dict.fromkeys(("response", "source", "other_response"), spec.responses)
    text = periods.astype(str)
    initial = [f"{name}[{period}]" for period in text[: panel.lags] for name in spec.responses]
    near = [] if panel.weights is None else [f"W {label}" for label in initial]
    optional = {
        "term": spec.terms,
        "durbin_term": [spec.terms[k] for k in panel.durbin],
        "initial_time": list(periods[: panel.lags]),
        "lag": range(1, panel.lags + 1),
        "control": [*initial, *near, *(f"mean({term})" for term in spec.mean_terms)]
        * panel.has_controls,
        "gap": [f"{spec.responses[q]}[{units[i]}, {text[t]}]" for i, t, q in panel.gaps],
        "absent": [f"[{units[i]}, {text[panel.lags + t]}]" for i, t in panel.absent.cells],
        "factor": range(len(panel.absent.loadings)),
    }
    return coords | {dim: list(labels) for dim, labels in optional.items() if labels}


def _record(name: str, values: np.ndarray, *dims: str) -> None:
    """Keep an array for the functionals. Other things derive from it, so it cannot be reset."""
    model = pm.modelcontext(None)
    for dim, length in zip(dims, values.shape, strict=True):
        if dim not in model.coords:
            model.add_coord(dim, length=length)
    model.register_data_var(pt.constant(values, name=name), dims=dims)


def _prior_record(priors: Hyperparameters) -> dict[str, Any]:
    """What a check needs to tell how much of a posterior is the prior's."""
    names = ("beta", "theta", "phi", "gamma", "eta", "effect_slope")
    sds = {name: getattr(priors, f"{name}_sd") for name in names}
    sds["effect_slope_far"] = priors.effect_slope_far_sd.reshape(-1, *priors.gamma_sd.shape)
    return {
        "sd": sds,
        "beta_mean": priors.beta_mean,
        "phi_bounds": priors.phi_bounds,
        "error_scale": priors.scales[0].diagonal(),
        "error_df": priors.degrees[0],
    }


def _record_all(spec: Specification, priors: Hyperparameters) -> None:
    panel, rule, layout = spec.panel, spec.panel.rule, spec.layout
    _record("spectrum", np.c_[rule.nodes.real, rule.nodes.imag, rule.counts], "node", "node_part")
    if panel.weights is not None:
        links = panel.weights.tocoo()
        for part, values in zip(SPARSE_PARTS, (links.row, links.col, links.data), strict=True):
            _record(f"weights_{part}", values, "weights_link")
    if panel.lags:
        recent = panel.responses[:, : -panel.lags - 1 : -1]
        _record("recent_y", np.ascontiguousarray(recent), "unit", "lag", "response")
        initial = np.ascontiguousarray(panel.responses[:, : panel.lags])
        _record("initial_y", initial, "unit", "initial_time", "response")
    if panel.spatial_effects:
        _record("all_y", panel.responses, "unit", "all_time", "response")
    if all(panel.absent.shape):
        _record("absent_position", panel.absent.cells, "absent", "absent_axis")
        _record("absent_loadings", panel.absent.loadings, "factor", "term")
    if len(panel.gaps):
        _record("gap_position", panel.gaps, "gap", "gap_axis")
    stamp(
        "spatial_panel",
        effects=panel.effects,
        spatial=panel.spatial,
        spatial_error=panel.spatial_error,
        spatial_effects=panel.spatial_effects,
        lags=panel.lags,
        space_time=panel.space_time,
        time_effects=[group.name for group in panel.groups],
        lagged_terms=panel.lagged_terms,
        spatial_terms=spec.spatial_terms,
        unit=None if layout.unit_name is None else str(layout.unit_name),
        time=None if layout.time_name is None else str(layout.time_name),
        terms=spec.reusable_terms,
        categories=spec.categories,
        log_determinant_error=rule.error,
        priors=_prior_record(priors),
        internal=["y_missing", "x_missing"],
    )


def _spillovers(panel: Panel, priors: Hyperparameters) -> dict[str, Any]:
    size = panel.shape[2]
    # Steps this small keep a jittered start inside the stable region.
    small = priors.response_sd / priors.response_sd[:, None] / (4 * size * (1 + panel.lags))
    small /= 1 + panel.space_time
    made = {}
    if panel.full:
        made["phi"] = stable_matrix(
            "phi",
            priors.phi_sd,
            priors.phi_bounds,
            default_transform=Rescale(small, ndim_supp=2),
            dims=("source", "response"),
        )
    elif panel.spatial:
        made["phi"] = pm.Uniform("phi", *priors.phi_bounds, dims="response")
    if panel.spatial_error:
        made["psi"] = pm.Uniform("psi", panel.rule.lower, 1.0, dims="response")
    if panel.spatial_effects:
        made["effect_psi"] = pm.Uniform("effect_psi", panel.rule.lower, 1.0, dims="response")
    lagged = {"gamma": priors.gamma_sd} if panel.lags else {}
    for name, sd in (lagged | ({"eta": priors.eta_sd} if panel.space_time else {})).items():
        made[name] = pm.Normal(
            name, 0.0, sd, default_transform=Rescale(small), dims=("lag", "source", "response")
        )
    return made


def _regression(panel: Panel, priors: Hyperparameters) -> dict[str, Any]:
    """The part of the mean that is from regressors, and the slopes that are W Y's lags' too."""
    regressors = pm.Data("regressors", panel.regressors, dims=("unit", "time", "term"))
    regressors = pt.specify_shape(regressors, panel.regressors.shape)
    if all(panel.absent.shape):
        latent = pm.Normal("x_missing", 0.0, panel.absent.sds[:, None], dims=("absent", "factor"))
        regressors = regressors[*panel.absent.cells.T].inc(pt.dot(latent, panel.absent.loadings))
    options, made = {}, {}
    if panel.lagged_terms:  # as for gamma, a jittered start must be stable
        step = np.ones_like(priors.beta_sd)
        for term, _, source in panel.lagged_terms:
            step[term] = priors.gamma_sd[source] / (8 * panel.shape[2] * (1 + panel.lags))
        options["default_transform"] = Rescale(step)
    beta = pm.Normal("beta", priors.beta_mean, priors.beta_sd, dims=("term", "response"), **options)
    if panel.lagged_terms:
        places = np.arange(len(priors.beta_sd)) + panel.rows["beta"].start
        chosen = 1.0 * (panel.eta_rows[:, None] == places)
        made["eta"] = pt.dot(chosen, beta).reshape((panel.lags, *priors.gamma_sd.shape))
        beta = beta * (1 - chosen.sum(axis=0))[:, None]
    made["mean"] = pt.dot(regressors, beta)
    if panel.durbin:
        theta = pm.Normal("theta", 0.0, priors.theta_sd, dims=("durbin_term", "response"))
        made["mean"] += spatial_lag(
            panel.weights, pt.dot(regressors[..., list(panel.durbin)], theta)
        )
    return made


def _period_effects(panel: Panel, priors: Hyperparameters) -> Any:
    """Each unit's period effects."""
    units, periods, size = panel.shape
    options = {"default_transform": ZeroSumRows(periods)} if panel.effects == "fixed" else {}
    centre, dims = np.zeros((periods, size)), ("time", "response")
    return sum(
        np.isin(np.arange(units), members)[:, None, None]
        * flat(name, centre, priors.response_sd, dims, **options)
        for name, members, _ in panel.groups
    )


def _effects(panel: Panel, priors: Hyperparameters, missing: Any) -> dict[str, Any]:
    units, _, size = panel.shape
    dims = ("unit", "response")
    if panel.effects == "pooled":
        return {}
    if panel.effects == "fixed":
        return {"effect": flat("effect", np.zeros((units, size)), priors.response_sd, dims)}
    made = {}
    if panel.has_controls:
        initial = initial_responses(panel, missing).reshape((units, panel.lags * size))
        near = [] if panel.weights is None else [spatial_lag(panel.weights, initial)]
        means = [panel.regressor_means] if panel.regressor_means.size else []
        far = [spatial_lag(panel.weights, near[0])] if panel.spatial_effects else []
        controls = pt.concatenate([initial, *near, *means, *far], axis=1) - priors.control_centre
        slope = pm.Normal("effect_slope", 0.0, priors.effect_slope_sd, dims=("control", "response"))
        if far:
            sd = priors.effect_slope_far_sd.reshape(panel.lags, size, size)
            last = pm.Normal(
                "effect_slope_far", 0.0, sd, dims=("initial_time", "source", "response")
            )
            slope = pt.concatenate([slope, last.reshape((panel.lags * size, size))])
        made["effect_mean"] = pt.dot(controls, slope)
    covariance = InverseWishart("effect_cov", priors.degrees[1], priors.scales[1], dims=_COVARIANCE)
    effect = pm.MvNormal("effect", made.get("effect_mean", np.zeros(size)), covariance, dims=dims)
    return made | {"effect_cov": covariance, "effect": effect}


def build_graph(spec: Specification, priors: Hyperparameters) -> pm.Model:
    """The whole joint distribution, right under any sampler."""
    panel = spec.panel
    with new_model(_coords(spec)) as model:
        given = _regression(panel, priors) if spec.terms else {}
        if panel.groups:
            given["mean"] = given.get("mean", 0.0) + _period_effects(panel, priors)
        given |= _spillovers(panel, priors)
        given["error_cov"] = InverseWishart(
            "error_cov", priors.degrees[0], priors.scales[0], dims=_COVARIANCE
        )
        if len(panel.gaps):
            initial = panel.gaps[:, 1] < panel.lags
            given["y_missing"] = flat("y_missing", priors.gap_mean, priors.gap_sd, "gap", initial)
        given |= _effects(panel, priors, given.get("y_missing"))

        responses = Responses(panel, ("shape", *given))
        observed = responses.cells(panel.responses[:, panel.lags :])
        dims = ("unit", "time", "response") if responses.complete else ("observation",)
        if not responses.complete:
            model.add_coord("observation", range(observed.size))
        # Every axis is a core axis, and the first parameter only tells the value's shape.
        parameters = [pt.zeros(observed.shape), *given.values()]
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
            observed=observed,
            dims=dims,
        )
        _record_all(spec, priors)
    return model
