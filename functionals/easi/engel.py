"""Engel curves: budget shares as expenditure grows."""

from typing import Any

import numpy as np
import xarray as xr

from econzoo.data.arguments import check_flag
from econzoo.data.stored import Sampled
from econzoo.functionals.easi.fitted import Fitted
from econzoo.models.common import check_positive
from econzoo.numerics.compiling import kernel

_POINTS = 40


@kernel(fastmath=True, error_model="numpy")
def _add_censored(curves: np.ndarray, tastes: np.ndarray, totals: np.ndarray) -> None:
    """Add up each household's observed shares; ``curves`` and ``totals`` are (good, point)."""
    n_goods, n_points = curves.shape
    scale = np.empty(n_points)
    for i in range(tastes.shape[0]):
        for point in range(n_points):
            scale[point] = 0.0
        for j in range(n_goods):
            for point in range(n_points):
                scale[point] += max(curves[j, point] + tastes[i, j], 0.0)
        for j in range(n_goods):
            for point in range(n_points):
                totals[j, point] += max(curves[j, point] + tastes[i, j], 0.0) / scale[point]


def engel_curves(
    idata: Sampled,
    expenditure: Any = None,
    *,
    latent: bool = False,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Mean budget shares by expenditure, at the reference prices and demographics.

    The mean is over the tastes of the households in the survey, with zeros counted as zeros, so
    the curves lie on the simplex.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi``.
    expenditure : array_like, optional
        In money. By default, 40 points from the 1st to the 99th percentile of real expenditure.
    latent : bool
        Give the polynomials ``sum(b[r] x^r)`` instead, which may fall below zero.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    progressbar : bool

    Returns
    -------
    xarray.DataArray
        Over chain, draw, expenditure and good.
    """
    check_flag("latent", latent)
    check_positive("expenditure", expenditure)
    fitted = Fitted(idata, draws)
    everyone, unit = fitted.select("all"), fitted.settings["reference_expenditure"]
    if expenditure is None:
        real = everyone.spending - (everyone.prices * everyone.shares).sum(axis=1)
        low, high = np.quantile(real, [0.01, 0.99])
        expenditure = unit * np.exp(np.linspace(low, high, _POINTS))
    expenditure = np.ravel(expenditure).astype(float)
    powers = np.vander(np.log(expenditure / unit), fitted["b"].shape[1], increasing=True)

    def compute(draw: int) -> dict[str, np.ndarray]:
        curves, unstored = powers @ fitted["b"][draw], fitted.unstored(draw)
        if latent and not unstored.any():
            return {"share": curves}
        # The mean taste comes from b[0], which carries its uncertainty but misses the unstored.
        tastes, totals = fitted.state(draw, everyone).tastes, np.zeros(curves.T.shape)
        curves += (tastes[unstored] - fitted["b"][draw, 0]).sum(axis=0) / len(tastes)
        if latent:
            return {"share": curves}
        _add_censored(curves.T.copy(), np.ascontiguousarray(tastes - tastes.mean(axis=0)), totals)
        return {"share": totals.T / len(tastes)}

    along = ("expenditure", expenditure)
    return fitted.collect(compute, {"share": ("good",)}, along, progressbar)["share"]
