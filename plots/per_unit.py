"""Reading a posterior that has one value for each unit, for the plots that show one."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.arguments import check_share
from econzoo.plots.common import plain


def draws_by_unit(values: xr.DataArray) -> tuple[pd.Index, np.ndarray]:
    """Return the units' labels, and a matrix with a row per draw and a column per unit."""
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            "values must be an xarray.DataArray, such as a functional's result or "
            f"idata.posterior['spatial_effect'], not {type(values).__name__}."
        )
    sample = [dim for dim in ("chain", "draw", "sample") if dim in values.dims]
    others = [dim for dim in values.dims if dim not in sample]
    if len(others) != 1:
        raise ValueError(
            f"values must have one dimension besides chain and draw, but has {others}. "
            "Reduce the rest first, with .sel() or .mean()."
        )
    if others[0] not in values.indexes:
        raise ValueError(f"The dimension {others[0]!r} of values has no labels to match by.")
    units = values.indexes[others[0]]
    matrix = np.asarray(values.transpose(*sample, others[0]), dtype=float)
    if not np.isfinite(matrix).any():
        raise ValueError("There is nothing to plot: every value is missing or masked.")
    return units, matrix.reshape(-1, len(units))


def median_and_interval(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return each column's lower end, median and upper end, leaving out masked draws."""
    check_share("prob", prob)
    summary = np.full((3, draws.shape[1]), np.nan)
    known = ~np.isnan(draws).all(axis=0)
    summary[:, known] = np.nanquantile(draws[:, known], [(1 - prob) / 2, 0.5, (1 + prob) / 2], 0)
    return summary


def describe(values: xr.DataArray, label: Any) -> str:
    """Return the text of an axis: `label`, or else what the array calls itself."""
    if label is None:
        label = values.attrs.get("long_name") or str(values.name or "value").replace("_", " ")
    return plain(label)


def is_share(values: xr.DataArray) -> bool:
    """Whether the values are best printed as percentages."""
    return values.attrs.get("units") == "share of income"
