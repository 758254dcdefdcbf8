"""Pictures of a frontier: the ranking, efficiency over time, and efficiency on a map."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from econzoo.data.arguments import check_count
from econzoo.data.labels import match_labels
from econzoo.data.stored import Sampled
from econzoo.functionals.frontier.efficiencies import measured
from econzoo.functionals.frontier.fit import Fit
from econzoo.functionals.results import read_result
from econzoo.plots.common import MAIN_COLOUR, get_axes, interval, plain
from econzoo.plots.maps import choropleth

_MOST_UNIT_LABELS = 40
_MOST_PERIOD_LABELS = 12


def _select(scores: xr.DataArray, dim: str, wanted: Sequence[Any]) -> xr.DataArray:
    sides = {"wanted_in": f"the {dim} asked for", "offered_in": "the result"}
    return scores.isel({dim: match_labels(wanted, scores.indexes[dim], allow_extra=True, **sides)})


def _observed(idata: Any, measure: str, draws: int | None) -> xr.DataArray:
    fit = Fit(idata, draws)
    return fit.where_observed(measured(fit, measure, progressbar=True))


def _by_unit(idata: Any, measure: str, time: Any, draws: int | None) -> xr.DataArray:
    scores = _observed(idata, measure, draws)
    if "time" in scores.dims:
        return (scores if time is None else _select(scores, "time", [time])).mean("time")
    if time is not None:
        raise ValueError("This model's inefficiency does not vary in time: leave out time=.")
    return scores


def ranking(
    idata: Sampled,
    measure: str = "absolute",
    *,
    time: Hashable = None,
    ends: int | None = None,
    prob: float = 0.9,
    draws: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The units from most to least efficient, each with its interval.

    Parameters
    ----------
    idata, measure, draws
        As for :func:`econzoo.functionals.frontier.efficiency`.
    time : label, optional
        One period, and the units observed in it. By default, the mean of each unit's own periods.
    ends : int, optional
        Show only this many of the best and of the worst. Up to 40 units are named.
    prob : float
        The probability of the central intervals.
    ax : matplotlib.axes.Axes, optional
    """
    if ends is not None:
        check_count("ends", ends)
    lower, mean, upper = interval(_by_unit(idata, measure, time, draws).dropna("unit"), prob)
    order = np.argsort(-mean.to_numpy(), kind="stable")
    places = np.arange(1, order.size + 1)
    cut = ends is not None and 2 * ends < order.size
    if ends is not None and cut:
        order, places = np.r_[order[:ends], order[-ends:]], np.r_[places[:ends], places[-ends:]]
    named, rows = order.size <= _MOST_UNIT_LABELS, np.arange(1, order.size + 1)

    ax = get_axes(ax, (6.5, max(3.0, 1.0 + 0.2 * order.size) if named else 5.5))
    ax.hlines(rows, lower[order], upper[order], color=MAIN_COLOUR, alpha=0.4, lw=2 if named else 1)
    ax.plot(mean[order], rows, "o", color=MAIN_COLOUR, markersize=4 if named else 2)
    if cut:
        ax.axhline(order.size / 2 + 0.5, color="0.6", linestyle=":")
    if named:
        units = mean.indexes["unit"][order]
        ax.set_yticks(
            rows, [f"{plain(u)}  ({place})" for u, place in zip(units, places, strict=True)]
        )
    else:
        ticks = np.unique(np.linspace(0, order.size - 1, 6).round().astype(int))
        ax.set_yticks(rows[ticks], places[ticks])
    ax.set_ylim(order.size + 1, 0)
    ax.set_ylabel("Unit (rank)" if named else "Rank")
    ax.set_xlabel(f"{measure.capitalize()} efficiency: mean and {prob:.0%} interval")
    return ax


def over_time(
    idata: Sampled,
    measure: str = "absolute",
    *,
    units: Sequence[Any] | None = None,
    prob: float = 0.9,
    draws: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean efficiency of the units observed in each period, or that of each of ``units``.

    The other arguments are those of :func:`ranking`.
    """
    scores = _observed(idata, measure, draws)
    if "time" not in scores.dims:
        raise ValueError("This model's inefficiency does not vary in time: use ranking instead.")
    lines = {"Mean of all units": scores.mean("unit")}
    if units is not None:
        chosen = _select(scores, "unit", list(np.atleast_1d(np.asarray(units, dtype=object))))
        lines = {plain(u): chosen.isel(unit=i) for i, u in enumerate(chosen.indexes["unit"])}

    ax, periods = get_axes(ax), scores.indexes["time"]
    numeric = periods.dtype.kind in "iufM"
    positions = periods.to_numpy() if numeric else np.arange(len(periods))
    for label, values in lines.items():
        lower, mean, upper = (
            x.reindex(time=periods) for x in interval(values.dropna("time"), prob)
        )
        [line] = ax.plot(positions, mean, "o-", markersize=4, label=label)
        ax.fill_between(positions, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    if not numeric:
        every = -(-len(periods) // _MOST_PERIOD_LABELS)
        ax.set_xticks(positions[::every], [plain(period) for period in periods[::every]])
    elif periods.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel(plain(read_result(idata, "spatial_frontier").settings["time"]))
    ax.set_ylabel(f"{measure.capitalize()} efficiency: mean and {prob:.0%} interval")
    ax.legend(frameon=False)
    return ax


def on_map(
    idata: Sampled,
    shapes: Any,
    measure: str = "absolute",
    *,
    time: Hashable = None,
    unit: Hashable = None,
    draws: int | None = None,
    **options: Any,
) -> Axes:
    """Efficiency on a map, with its uncertainty.

    ``shapes`` is a GeoDataFrame, matched by its column ``unit`` (by default the one named like
    the model's, or else its index). ``options`` go to :func:`~econzoo.plots.choropleth`, and the
    other arguments are those of :func:`ranking`.
    """
    scores = _by_unit(idata, measure, time, draws)
    name = read_result(idata, "spatial_frontier").settings["unit"]
    if unit is None and name in getattr(shapes, "columns", ()):
        unit = name
    options.setdefault("label", f"{measure.capitalize()} efficiency")
    return choropleth(scores, shapes, unit=unit, **options)
