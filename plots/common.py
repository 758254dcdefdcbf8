"""What the plots share: axes, labels that stay text, and intervals."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from econzoo.data.arguments import check_share
from econzoo.data.labels import label_text

MAIN_COLOUR = "#1f6fa8"
SECOND_COLOUR = "#c8553d"


def get_axes(ax: Axes | None, figsize: tuple[float, float] = (7.0, 4.5)) -> Axes:
    """``ax``, or the axes of a new figure."""
    return plt.subplots(figsize=figsize, layout="constrained")[1] if ax is None else ax


def plain(label: Any) -> str:
    """A user's label as text that Matplotlib prints as it stands, and never reads as math."""
    text = label_text(label)
    # A legend leaves out labels that begin with an underscore.
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def interval(draws: xr.DataArray, prob: float) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """The lower end, the mean and the upper end of a central interval over chains and draws."""
    check_share("prob", prob)
    sample = ["chain", "draw"]
    ends = draws.quantile([(1 - prob) / 2, (1 + prob) / 2], dim=sample)
    return ends.isel(quantile=0, drop=True), draws.mean(sample), ends.isel(quantile=1, drop=True)


def panels(count: int) -> np.ndarray:
    """That many axes in a new figure, at most three or four to a row."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = -(-count // columns)
    size = (0.6 + 3.2 * columns, 0.8 + 2.5 * rows) if count > 1 else (7.0, 4.5)
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]
