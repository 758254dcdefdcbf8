"""Draws of each observation given the others, to match the frontier's pointwise likelihood."""

import numpy as np
import xarray as xr

from econzoo.data.stored import Sampled
from econzoo.functionals.frontier.errors import Errors
from econzoo.functionals.frontier.fit import Fit
from econzoo.functionals.progress import when_slow
from econzoo.models.frontier.held_out import Conditionals


def held_out_draws(
    idata: Sampled, draws: int | None, rng: np.random.Generator
) -> tuple[xr.DataArray, xr.DataArray]:
    """The response, and in each draw a prediction of each observation from all the others."""
    fit = Fit(idata, draws)
    errors = Errors(fit)
    links, predicted = errors.weights.tocoo(), np.empty((errors.count, errors.y.size))
    for draw in when_slow(range(errors.count), "Held-out predictions"):
        given = Conditionals(
            errors.family.exponents,
            *(errors.remainder(draw), errors.noise(draw), errors.effect_sd(draw)),
            *(errors.unit, errors.cell, errors.own(draw), errors.mean(draw)),
            *(errors.rho(draw), links.row, links.col, links.data),
        )
        predicted[draw] = errors.y + fit.sign * given.draw(rng)
    observed, posterior = fit.result.observed["y"], fit.result.posterior
    like = observed.expand_dims({dim: posterior[dim].to_numpy() for dim in ("chain", "draw")})
    return observed, like.copy(data=predicted.reshape(like.shape))
