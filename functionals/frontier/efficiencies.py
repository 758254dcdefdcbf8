"""Efficiency scores, and their direct and indirect parts."""

import warnings

import numpy as np
import xarray as xr

from econzoo.data.arguments import check_choice
from econzoo.data.stored import Sampled
from econzoo.functionals.progress import when_slow
from econzoo.functionals.results import Result, read_result
from econzoo.numerics.spillovers.factors import new_factors
from econzoo.numerics.spillovers.pattern import analyse
from econzoo.numerics.spillovers.solver import inverse_diagonal, solve


def _own(result: Result) -> xr.DataArray:
    return xr.apply_ufunc(np.exp, -result["inefficiency"].transpose("chain", "draw", "unit", ...))


def _spread(
    result: Result, own: xr.DataArray, with_direct: bool, progressbar: bool
) -> tuple[xr.DataArray, xr.DataArray]:
    """Absolute efficiency, and the weight in it of each unit's own efficiency."""
    own_weight = xr.ones_like(own.isel(time=0, drop=True) if "time" in own.dims else own)
    if not result.settings["spatial"]:
        return own, own_weight
    rho, units = result["rho"].to_numpy().ravel(), own.sizes["unit"]
    if (rho < 0).any():
        warnings.warn(
            f"rho is negative in {(rho < 0).sum():,} of {rho.size:,} draws. In those, efficiency "
            "with spillovers need not lie between 0 and 1. Use measure='own', or fit the model "
            "with spillover='positive'.",
            UserWarning,
            stacklevel=4,
        )
    pattern = analyse(result.sparse("weights", units))
    factors = new_factors(pattern)
    scores = own.to_numpy().reshape(rho.size, units, -1)
    absolute, weight = np.empty(scores.shape), np.ones((rho.size, units))
    # A last column of ones gives what each unit would score if all were fully efficient.
    right = np.ones((units, scores.shape[2] + 1))
    for draw in when_slow(range(rho.size), "Efficiency", progressbar):
        right[:, :-1] = scores[draw]
        solved = solve(pattern, factors, rho[draw], right)
        absolute[draw] = solved[:, :-1] / solved[:, -1:]
        if with_direct:
            weight[draw] = inverse_diagonal(pattern, factors, rho[draw]) / solved[:, -1]
    return own.copy(data=absolute.reshape(own.shape)), own_weight.copy(
        data=weight.reshape(own_weight.shape)
    )


def _best(scores: xr.DataArray) -> xr.DataArray:
    return scores.max([dim for dim in scores.dims if dim not in ("chain", "draw")])


def _measure(result: Result, measure: str, progressbar: bool) -> xr.DataArray:
    own = _own(result)
    if measure == "own":
        return own
    absolute, _ = _spread(result, own, False, progressbar)
    return absolute if measure == "absolute" else absolute / _best(absolute)


def efficiency(
    idata: Sampled, measure: str = "absolute", *, draws: int | None = None, progressbar: bool = True
) -> xr.DataArray:
    """Each unit's efficiency in each draw, where 1 is the frontier.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling :func:`~econzoo.models.spatial_frontier`.
    measure : {"absolute", "relative", "own"}
        ``"own"`` is ``exp(-inefficiency)``, before spillovers. ``"absolute"`` is the average of
        all units' own efficiencies, weighted by the unit's row of ``(I - rho W)^-1``.
        ``"relative"`` divides that by its largest value over units and periods in the draw.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    progressbar : bool
        Whether to show progress when this is slow.

    Returns
    -------
    xarray.DataArray
        With dims (chain, draw, unit, time); without time if inefficiency does not vary in it.
    """
    check_choice("measure", measure, ("absolute", "relative", "own"))
    result = read_result(idata, "spatial_frontier", draws)
    return _measure(result, measure, progressbar).rename("efficiency")


def _parts(result: Result, measure: str, progressbar: bool) -> xr.Dataset:
    own = _own(result)
    total, own_weight = _spread(result, own, True, progressbar)
    direct = own * own_weight
    parts = xr.Dataset({"direct": direct, "indirect": total - direct, "total": total})
    return parts if measure == "absolute" else parts / _best(total)


def decompose(
    idata: Sampled, measure: str = "absolute", *, draws: int | None = None, progressbar: bool = True
) -> xr.Dataset:
    """Split efficiency into the part that is a unit's own and the part that comes from others.

    The arguments are those of :func:`efficiency`, except that ``"own"`` has nothing to split.

    Returns
    -------
    xarray.Dataset
        ``direct`` (the diagonal of ``(I - rho W)^-1``, so including what comes back to a unit
        through its neighbours), ``indirect``, and their sum ``total``.
    """
    check_choice("measure", measure, ("absolute", "relative"))
    return _parts(read_result(idata, "spatial_frontier", draws), measure, progressbar)
