"""Draws of each response given all the others, with the unit effects integrated out."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from econzoo.functionals.panel.equations import Equations, Values, between
from econzoo.functionals.progress import when_slow
from econzoo.models.panel.multiplier import Multiplier


def _errors(equations: Equations, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The modelled responses, and their effects plus innovations, about the effects' mean."""
    responses, regressors = equations.filled(values)
    now = responses[:, equations.lags :]
    errors = now - equations.columns(responses, regressors) @ equations.coefficients(values)
    for name, members in equations.groups.items():
        errors[members] -= values[name]
    mean = equations.controls(responses) @ equations.control_slopes(values)
    return now, equations.unspill(errors, *equations.spillovers(values)) - mean[:, None]


def _slopes(equations: Equations, values: Values) -> list[np.ndarray]:
    """For each power k of W, how y[i, t, q] moves error [j, s, r] per unit of (W^k)[j, i].

    Each is ((t, q), s, r).
    """
    periods, size = equations.periods, equations.size
    (phi, gamma, eta), (psi, effect_psi) = equations.matrices(values), equations.spillovers(values)

    def through_time(now: np.ndarray, lagged: np.ndarray) -> np.ndarray:
        steps = enumerate([now, *-lagged])
        total = sum(np.kron(np.eye(periods, k=lag), matrix) for lag, matrix in steps)
        return np.reshape(total, (-1, periods, size))

    def spilt(slope: np.ndarray) -> np.ndarray:
        return slope * psi + between(slope) * (effect_psi - psi)

    own, near = through_time(np.eye(size), gamma), through_time(-phi, eta)
    return [own, near - spilt(own), -spilt(near)]


def conditionals(equations: Equations) -> tuple[np.ndarray, np.ndarray]:
    """The (sample, unit, time, response) mean and sd of each response given all the others.

    The log density is quadratic in it, so a step of its gradient over its curvature is the mean.
    """
    equations.require_initial()
    drawn = equations.parameters() | equations.read(*equations.latent, *equations.groups)
    weights, units = equations.weights, len(equations.units)
    powers = [sparse.eye_array(units, format="csr")]
    if weights is not None:
        powers += [weights, *([weights @ weights] if {"psi", "effect_psi"} & set(drawn) else [])]
    overlaps = np.array([[one.multiply(other).sum(axis=0) for other in powers] for one in powers])
    back = Multiplier(None if weights is None else sparse.csr_array(weights.T)).near

    means, sds = np.empty((2, equations.count, *equations.seen.shape))
    for s in when_slow(range(equations.count), "Held-out draws"):
        values = {name: draws[s] for name, draws in drawn.items()}
        now, errors = _errors(equations, values)
        slopes = _slopes(equations, values)[: len(powers)]
        pulled, gradient = _weigh(equations, values, errors).reshape(units, -1), 0.0
        for slope in slopes:
            gradient += pulled @ slope.reshape(len(slope), -1).T
            pulled = back(pulled)
        weighed = [_weigh(equations, values, slope) for slope in slopes]
        products = np.einsum("acsr,bcsr->abc", slopes, weighed)
        curvature = np.tensordot(overlaps, products, ([0, 1], [0, 1]))
        means[s] = now - (gradient / curvature).reshape(now.shape)
        sds[s] = curvature.reshape(now.shape) ** -0.5
    return means, sds


def _weigh(equations: Equations, values: Values, errors: np.ndarray) -> np.ndarray:
    """Errors times their precision, under which fixed effects leave a unit's mean no weight."""
    precision = np.linalg.inv(values["error_cov"])
    of_means = precision * (equations.effects == "pooled")
    if equations.effects == "random":
        of_means = np.linalg.inv(values["error_cov"] + equations.periods * values["effect_cov"])
    return errors @ precision + between(errors) @ (of_means - precision)


def held_out_draws(
    idata: Any, draws: int | None, rng: np.random.Generator
) -> tuple[xr.DataArray, xr.DataArray]:
    """The responses, and draws from the densities that the pointwise log-likelihood holds."""
    equations = Equations(idata, draws)
    observed = equations.result.observed["y"]
    predicted = rng.normal(*conditionals(equations))[:, equations.seen]
    coords = {str(dim): observed[dim].to_numpy() for dim in observed.dims}
    return observed, equations.label(predicted, **coords)
