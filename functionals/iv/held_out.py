"""Draws of each unit's response given its regressors and all the other units."""

import numpy as np
import xarray as xr
from scipy import sparse

from econzoo.data.stored import Sampled
from econzoo.functionals.iv.equations import NO_MAP, Equations, pooled, read_equations
from econzoo.functionals.results import read_result


def _given_first_stage(values: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the other equations leave of the first, by draw and unit, and its variance."""
    control = np.linalg.solve(covariance[:, 1:, 1:], covariance[:, 1:, :1]).mT
    variance = covariance[:, :1, :1] - control @ covariance[:, 1:, :1]
    return values[:, 0] - (control @ values[:, 1:])[:, 0], variance[:, 0]


def held_out_moments(equations: Equations) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the normal whose density the log-likelihood holds."""
    result, graph = equations.result, equations.graph
    if equations.lacks_map:
        raise ValueError(f"A unit is predicted from its neighbours. {NO_MAP}")
    if equations.reduced:
        own = pooled(result, "reduced_form") @ equations.instruments.T
    else:
        own = pooled(result, "beta") @ equations.regressors.T
    fitted = np.concatenate([own[:, None], equations.stage_draws() @ equations.instruments.T], 1)
    effects = np.zeros(fitted.shape) if graph is None else equations.effect_draws()
    covariance = pooled(result, "reduced_cov" if equations.reduced else "error_cov")
    errors, noise = _given_first_stage(equations.outcomes.T - fitted - effects, covariance)
    mean = equations.outcomes[:, 0] - errors
    if graph is None:
        return mean, noise

    modelled = None if "spatial_cov" in result else 1
    effect, spatial = _given_first_stage(
        effects[:, :modelled], equations.spatial_draws()[:, :modelled, :modelled]
    )
    # The effects sum to zero, so the move integrated out raises a unit and lowers its component.
    members = sparse.csr_array((np.ones(mean.shape[1]), (graph.component, range(mean.shape[1]))))
    others = (members @ errors.T)[graph.component].T - errors
    rest = 1 - graph.share
    precision = graph.degree / spatial + graph.share * rest / noise
    slope = -(graph.structure() @ effect.T).T / spatial - graph.share * others / noise
    return mean + rest * slope / precision, noise + rest**2 / precision


def held_out_draws(
    idata: Sampled, draws: int | None, rng: np.random.Generator
) -> tuple[xr.DataArray, xr.DataArray]:
    """The response, and draws that match its log-likelihood, for `diagnostics.leave_one_out`."""
    result = read_result(idata, "spatial_iv", draws)
    mean, variance = held_out_moments(read_equations(result))
    observed = result.observed["y"]
    predicted = observed.expand_dims({d: result.posterior[d].values for d in ("chain", "draw")})
    drawn = rng.normal(mean, np.sqrt(variance))
    return observed, predicted.copy(data=drawn.reshape(predicted.shape))
