"""Maps of anything that has a posterior for each unit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from econzoo.data.arguments import check_choice
from econzoo.data.labels import first_few, match_labels, tidy
from econzoo.data.weights import shapes_by_unit
from econzoo.plots.common import get_axes
from econzoo.plots.per_unit import describe, draws_by_unit, is_share, median_and_interval

_RING: dict[str, Any] = {"facecolors": "white", "edgecolors": "black", "alpha": 0.75}
_BORDER: dict[str, Any] = {"edgecolor": "0.45", "linewidth": 0.3}


def choropleth(
    values: xr.DataArray,
    shapes: Any,
    *,
    unit: Hashable = None,
    show: str = "both",
    prob: float = 0.9,
    label: str | None = None,
    cmap: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Map each unit's posterior median, with a circle as large as its interval is wide.

    Parameters
    ----------
    values : xarray.DataArray
        With ``chain``, ``draw`` and one labelled dimension of units. Masked (NaN) draws are left
        out, and a unit with none left is hatched. Without draws, only the colours are drawn.
    shapes : geopandas.GeoDataFrame or GeoSeries
        Matched to the units by label. Shapes that have no value are hatched.
    unit : hashable, optional
        The column of `shapes` that holds the ids. By default, its index.
    show : {"both", "median", "width"}
        ``"median"`` leaves out the circles, and ``"width"`` colours by the interval's width.
        Side by side, those two suit a map of many small areas.
    prob : float
        The probability of the central interval.
    label : str, optional
        The colour bar's text. By default, the name of `values`.
    cmap : str or Colormap, optional
        By default sequential, or diverging about zero if the medians have both signs.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_choice("show", show, ("both", "median", "width"))
    units, draws = draws_by_unit(values)
    if show == "width" and len(draws) == 1:
        raise ValueError("show='width' needs values with chain and draw.")
    geometry, order = _match(units, shapes, unit)
    lower, median, upper = median_and_interval(draws, prob)
    width, text = upper - lower, describe(values, label)
    if show == "width":
        colours, text, default = width, f"{text}:\nwidth of {prob:.0%} interval", "Oranges"
    else:
        # Darker is further from zero, for losses as for gains.
        colours, default = median, "YlGnBu_r" if np.nanmedian(median) < 0 else "YlGnBu"
    norm = Normalize(np.nanmin(colours), np.nanmax(colours))
    # A sliver on the other side of zero is not worth half the colours.
    if min(-np.nanmin(colours), np.nanmax(colours)) > 0.05 * np.nanmax(np.abs(colours)):
        norm, default = CenteredNorm(halfrange=np.nanmax(np.abs(colours))), "RdBu"
    scale = ScalarMappable(norm, default if cmap is None else cmap)

    if ax is None:
        west, south, east, north = geometry.total_bounds
        shape = (north - south) / (east - west or 1)
        ax = get_axes(None, (7.5, np.clip(1.2 + 5.0 * shape, 3.5, 6.5)))
        ax.set_anchor("E")  # else the layout leaves too little room for the colour bar's text
        figure: Any = ax.figure
        figure.get_layout_engine().set(rect=(0, 0, 0.97, 1))
    known = ~np.isnan(colours)
    filled, empty = geometry.iloc[order[known]], np.setdiff1d(range(len(geometry)), order[known])
    if empty.size:
        geometry.iloc[empty].plot(ax=ax, facecolor="0.95", hatch="////", **_BORDER)
        ax.set_title("Hatched: no value", loc="left", fontsize="medium")
    filled.plot(ax=ax, color=scale.to_rgba(colours[known]), **_BORDER)
    percent = PercentFormatter(1.0) if is_share(values) else None
    bar = ax.inset_axes((1.02, 0.1, 0.03, 0.8))
    ax.figure.colorbar(scale, cax=bar, label=text, format=percent)
    if show == "both" and np.nanmax(width) > 0:
        _draw_widths(ax, filled, width[known], prob, is_share(values))
    ax.set_axis_off()
    return ax


def _match(units: pd.Index, shapes: Any, unit: Any) -> tuple[Any, np.ndarray]:
    if not hasattr(shapes, "geom_type"):
        raise TypeError(f"shapes must be a GeoDataFrame or GeoSeries, not {type(shapes).__name__}.")
    names = [tidy(name) for name in (*getattr(shapes, "columns", ()), *shapes.index.names)]
    if unit is not None and tidy(unit) not in names:
        raise ValueError(f"The map has no column {unit!r}. It has {first_few(names[:-1], 12)}.")
    geometry = shapes_by_unit(shapes, unit)
    # Row numbers can contain the ids by chance, so they count only if they are exactly the ids.
    numbered = unit is None and geometry.index.equals(pd.RangeIndex(len(geometry)))
    try:
        order = match_labels(
            units,
            geometry.index,
            wanted_in="the values",
            offered_in="the map",
            allow_extra=not numbered,
        )
    except ValueError as error:
        hint = " If the map's ids are in a column, name it with unit=." if unit is None else ""
        raise ValueError(f"{error}{hint}") from None
    return geometry, order


def _draw_widths(ax: Axes, geometry: Any, widths: np.ndarray, prob: float, percent: bool) -> None:
    """Draw a circle in each area, with a diameter in proportion to its interval's width."""
    points = geometry.representative_point()
    # In points, so that the largest takes about a third of a typical area's breadth.
    breadth = ax.get_position().width * ax.figure.bbox.width * 72 / ax.figure.dpi
    largest = float(np.clip(0.3 * breadth / np.sqrt(len(widths)), 2.0, 16.0))
    per_width = largest / widths.max()
    ax.scatter(points.x, points.y, s=(per_width * widths) ** 2, linewidths=0.6, zorder=3, **_RING)
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, widths.max()))
    ticks = ticks[(ticks > 0) & (ticks <= widths.max())]
    style: dict[str, Any] = {"marker": "o", "ls": "", "mfc": "white", "mec": "black", "mew": 0.6}
    ax.legend(
        [Line2D([], [], markersize=per_width * tick, **style) for tick in ticks],
        [f"{100 * tick:g}%" if percent else f"{tick:g}" for tick in ticks],
        title=f"Width of {prob:.0%} interval",
        loc="upper center",
        bbox_to_anchor=(0.5, 0.0),
        ncols=len(ticks),
        frameon=False,
    )
