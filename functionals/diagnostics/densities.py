"""What needs a model's own log density at each draw: DIC, and power-scaling."""

import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from econzoo.data.arguments import check_choice, check_flag
from econzoo.data.labels import first_few
from econzoo.data.stored import Sampled
from econzoo.equations.spec import RECORD_DIM, model_roles
from econzoo.functionals.diagnostics.draws import (
    SAMPLE,
    VarNames,
    like,
    model_part,
    parameter_draws,
    read_draws,
)
from econzoo.functionals.results import read_group, read_result, spec_class, thin


def dic(
    idata: Sampled,
    model: Any = None,
    *,
    var_names: VarNames = None,
    penalty: str | None = None,
    pooled: bool = False,
    draws: int | None = None,
) -> xr.Dataset:
    """The deviance information criterion (Spiegelhalter and others 2002). Lower is better.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model, optional
        The model that was sampled. The deviance is then -2 times the log density of its observed
        variables given all its free ones. Without it, the deviance is -2 times the sum of the
        ``log_likelihood`` group, which is right when the observations are independent.
    var_names : str or list of str, optional
        The observed variables that count. By default, all.
    penalty : {"plug-in", "variance"}, optional
        The mean deviance less the deviance at the posterior mean, as in the original; or half
        the deviance's variance (Gelman and others 2004). The first needs ``model``, and is the
        default with it. Compare models under one penalty.
    pooled : bool
        Join the chains.
    draws : int, optional
        Use this many evenly spaced draws of each chain.

    Returns
    -------
    xarray.Dataset
        ``dic``, ``mean_deviance`` and ``effective_parameters`` by chain, with the penalty in
        ``attrs``.
    """
    if hasattr(idata, "observed_RVs"):
        raise TypeError("dic takes the result first and the model second: dic(idata, model).")
    if penalty is None:
        penalty = "variance" if model is None else "plug-in"
    check_choice("penalty", penalty, ("plug-in", "variance"))
    check_flag("pooled", pooled)
    sample = ["chain", "draw"] if pooled else ["draw"]
    if model is None:
        if penalty == "plug-in":
            raise ValueError("The plug-in penalty needs model=, for the deviance at the mean.")
        if read_group(idata, "log_likelihood") is None:
            raise ValueError("Give model=, or run pm.compute_log_likelihood on the result first.")
        if spec_class(idata) is not None and not _terms_add_up(idata):
            raise ValueError(
                "This model's log_likelihood holds each observation given the others, for az.loo. "
                "Where they depend on each other its sum is not a deviance: give dic model=."
            )
        deviance = -2 * _total(thin(read_draws(idata, var_names, "log_likelihood"), draws))
    else:
        _check_model(idata, model)
        observed = [variable.name for variable in model.observed_RVs]
        wanted = [var_names] if isinstance(var_names, str) else list(var_names or observed)
        if not wanted or not set(wanted) <= set(observed):
            raise ValueError(f"The model's observed variables are {observed}, not {wanted}.")
        density_at, inputs = _compile_density(model, wanted)
        discrete = [value.name for value in inputs if not value.dtype.startswith("float")]
        if discrete and penalty == "plug-in":
            raise ValueError(
                f"{discrete[0]!r} is discrete, so its posterior mean cannot be plugged in. "
                "Use penalty='variance'."
            )
        posterior = thin(read_draws(idata, [value.name for value in inputs]), draws)
        deviance = -2 * density_at(posterior)
    if not np.isfinite(deviance).all():
        raise ValueError("The deviance is not finite at every draw. Is this the model's result?")
    mean = deviance.mean(sample)
    if penalty == "variance":
        effective = deviance.var(sample, ddof=1) / 2
    else:
        effective = mean + 2 * density_at(posterior.mean(sample))
        if not (np.isfinite(effective) & (effective >= 0)).all():
            warnings.warn(
                "The effective number of parameters is negative or undefined: the posterior "
                "mean fits worse than the draws. Use penalty='variance', or az.loo.",
                stacklevel=2,
            )
    parts = {"dic": mean + effective, "mean_deviance": mean, "effective_parameters": effective}
    return xr.Dataset(parts).drop_attrs().assign_attrs(penalty=penalty)


def power_scaling(idata: Sampled, model: Any, *, draws: int | None = None) -> Any:
    """A result on which ``az.psense`` (Kallioinen and others 2024) scales the right densities.

    On the plain result it would add up leave-one-out terms, which are not the likelihood of a
    spatial model, and count the distribution of latent values as prior. Potentials count as prior.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of any of the five models. It is left as it is.
    model : pymc.Model
        The model that was sampled.
    draws : int, optional
        Use this many evenly spaced draws of each chain.

    Returns
    -------
    InferenceData or DataTree
        The parameters' draws, with one ``log_prior`` and one ``log_likelihood`` for each. It is of
        no use to ``az.loo``.
    """
    import pymc as pm  # slow to import, and the other diagnostics do without

    _check_model(idata, model)
    add_up, roles = _terms_add_up(idata), model_roles(model)
    free = [variable.name for variable in model.free_RVs]
    posterior = thin(read_draws(idata, free), draws)
    if not add_up:
        likelihood = _compile_density(model, [x.name for x in model.observed_RVs])[0](posterior)
    elif (stored := read_group(idata, "log_likelihood")) is not None:
        likelihood = _total(thin(stored, draws))
    else:
        options = {"model": model, "extend_inferencedata": False, "progressbar": False}
        terms = pm.compute_log_likelihood(like(idata, {"posterior": posterior}), **options)
        likelihood = _total(read_draws(terms))
    believed = [name for name in free if roles[name] != "latent"]
    believed += [potential.name for potential in model.potentials]
    groups = {
        "posterior": thin(parameter_draws(idata), draws),
        "log_prior": _compile_density(model, believed)[0](posterior).to_dataset(name="prior"),
        "log_likelihood": likelihood.to_dataset(name="joint"),
    }
    return like(idata, groups)


def _terms_add_up(idata: Sampled) -> bool:
    """Whether the pointwise terms sum to the log-likelihood, as the model's ``held_out`` says."""
    return getattr(model_part(idata, "held_out"), "TERMS_ADD_UP", False)


def _total(terms: xr.Dataset) -> xr.DataArray:
    totals = terms.sum([dim for dim in terms.dims if dim not in SAMPLE], skipna=False)
    return totals.to_dataarray().sum("variable", skipna=False)


def _check_model(idata: Any, model: Any) -> None:
    """One model's draws fit another's variables, as when only the weights differ."""
    from pymc.pytensorf import extract_obs_data

    if not hasattr(model, "observed_RVs"):
        raise TypeError(f"model must be the sampled pymc.Model, not {type(model).__name__}.")
    if isinstance(idata, np.ndarray | xr.DataArray | xr.Dataset):
        return
    tensors = {
        "constant_data": {variable.name: variable for variable in model.data_vars},
        "observed_data": {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs},
    }
    changed = []
    for group, named in tensors.items():
        for name, stored in (read_group(idata, group) or {}).items():
            if name in named:
                then, now = np.ravel(stored), np.ravel(extract_obs_data(named[name]))
                if then.size != now.size or not np.allclose(then, now, atol=0, equal_nan=True):
                    changed.append(name)
    if (kind := spec_class(idata)) is not None and RECORD_DIM in model.coords:
        record, spec = json.loads(model.coords[RECORD_DIM][0]), read_result(idata, kind).spec
        same = record["model"] == kind.factory
        changed += _changed_options(record["spec"], spec) if same else ["model"]
    if changed:
        raise ValueError(
            f"The model is not the one that was sampled: {first_few(changed)} differ from what the "
            "result holds. Build it again with the data and options of the fit."
        )


def _changed_options(now: dict[str, Any], then: Any) -> list[str]:
    """The words, flags and counts in a model's record that differ from those in a result's."""
    kept, changed = getattr(then, "__dict__", {}), []
    for name, value in now.items():
        if isinstance(value, dict):
            changed += _changed_options(value, kept.get(name))
        elif isinstance(value, str | int) and kept.get(name, value) != value:
            changed.append(name)
    return changed


def _compile_density(model: Any, names: list[str]) -> tuple[Callable[..., xr.DataArray], list[Any]]:
    """These variables' log density on their own scales, as a function of draws; and its inputs."""
    from pymc.model.transform.conditioning import remove_value_transforms
    from pytensor.graph.traversal import ancestors

    model = remove_value_transforms(model)
    logp = model.logp([model[name] for name in names])
    used = set(ancestors([logp]))
    inputs = [value for value in model.value_vars if value in used]
    function = model.compile_fn(logp, inputs=inputs, point_fn=False, on_unused_input="ignore")

    def density_at(values: xr.Dataset) -> xr.DataArray:
        sample = [dim for dim in SAMPLE if dim in values.dims]
        arrays = [values[value.name].transpose(*sample, ...).to_numpy() for value in inputs]
        out = np.empty([values.sizes[dim] for dim in sample])
        for index in np.ndindex(out.shape):
            out[index] = function(*(array[index] for array in arrays))
        return xr.DataArray(out, {dim: values[dim] for dim in sample}, sample)

    return density_at, inputs
