"""Pictures of block tariffs, and of who gains from changing them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from econzoo.data.arguments import Seed
from econzoo.data.labels import first_few, match_labels
from econzoo.data.stored import Sampled
from econzoo.functionals.block_rate import equivalent_variation
from econzoo.functionals.block_rate.fit import observed_response, stored_households
from econzoo.functionals.results import read_result
from econzoo.plots.common import MAIN_COLOUR, SECOND_COLOUR, get_axes, interval, plain


def tariff(
    idata: Sampled, name: Hashable = None, *, bins: Any = 40, ax: Axes | None = None
) -> Axes:
    """Draw a tariff's marginal price over the histogram of its households' use.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling ``block_rate_demand``.
    name : optional
        Which tariff. It may be left out if there is only one.
    bins : int or sequence
        As for ``Axes.hist``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        The histogram's axes. The price is on a twin of them.
    """
    result = read_result(idata, "block_rate_demand")
    homes, row = stored_households(result), 0
    if name is not None:
        (row,) = match_labels(
            [name], homes.tariff_names, wanted_in="name", offered_in="the fit", allow_extra=True
        )
    elif len(homes.tariff_names) > 1:
        raise ValueError(f"Name the tariff to draw: one of {first_few(homes.tariff_names)}.")
    y = observed_response(result)[homes.rows == row]
    use = y if result.settings["linear"] else np.exp(y)

    ax = get_axes(ax)
    ax.hist(use, bins=bins, color=MAIN_COLOUR, alpha=0.55)
    end = 1.03 * use.max()
    edges = np.append(0.0, np.minimum(homes.tariffs.limits[row], end))
    shown = np.count_nonzero(np.diff(edges))
    prices = homes.tariffs.prices[row, :shown]
    twin = ax.twinx()
    twin.stairs(prices, edges[: shown + 1], baseline=None, color=SECOND_COLOUR, linewidth=2)
    twin.set_ylim(0, 1.1 * prices.max() or 1)
    twin.set_ylabel("Marginal price", color=SECOND_COLOUR)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlim=(0, end), xlabel=plain(result.settings["response"]), ylabel="Households")
    if name is not None:
        ax.set_title(plain(name))
    return ax


def winners_and_losers(
    idata: Sampled,
    tariffs: Any,
    *,
    groups: int = 10,
    share_of_income: bool = True,
    prob: float = 0.9,
    draws: int | None = 100,
    random_seed: Seed = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the equivalent variation of new tariffs in each income group.

    A bar spans the middle ``prob`` of a group's households. The point is their mean gain, with
    its central posterior interval, and the label is the share of them who gain.

    Parameters
    ----------
    idata, tariffs, share_of_income, draws, random_seed
        As for ``functionals.block_rate.equivalent_variation``.
    groups : int
        The number of income groups, of equal size. Equal incomes stay together, which may leave
        fewer.
    prob : float
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    gain = equivalent_variation(
        idata, tariffs, share_of_income=share_of_income, draws=draws, random_seed=random_seed
    )
    if not isinstance(groups, int | np.integer) or not 1 <= groups <= gain.sizes["household"]:
        raise ValueError(f"groups must be from 1 to the number of households, not {groups!r}.")
    income = gain["income"].to_numpy()
    cuts = np.unique([part[0] for part in np.array_split(np.sort(income), groups)])
    group, groups = np.searchsorted(cuts, income, side="right") - 1, len(cuts)
    parts = [gain.isel(household=group == g) for g in range(groups)]
    if any(part.isnull().all() for part in parts):
        raise ValueError("In some income group no draw has a welfare meaning: nothing to draw.")
    low, mean, high = interval(xr.concat([p.mean("household") for p in parts], "group"), prob)
    bottom, top = np.transpose([np.nanquantile(p, [(1 - prob) / 2, (1 + prob) / 2]) for p in parts])

    ax, places = get_axes(ax, (max(7.0, 1.2 + 0.45 * groups), 4.8)), np.arange(1, groups + 1)
    spread = f"Middle {prob:.0%} of households"
    ax.bar(places, top - bottom, 0.6, bottom, color=MAIN_COLOUR, alpha=0.3, label=spread)
    ax.vlines(places, low, high, color=SECOND_COLOUR)
    ax.plot(places, mean, "o", color=SECOND_COLOUR, ms=4, label=f"Mean, with {prob:.0%} interval")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.02, y=0.06)
    largest = 1.0 if share_of_income else float(gain["income"].max())  # the scale of rounding
    for place, part in enumerate(parts, start=1):
        winners = float((part > 1e-12 * largest).sum() / part.notnull().sum())
        ax.text(place, 1.01, f"{winners:.0%}", ha="center", transform=ax.get_xaxis_transform())
    ax.set_title("Share of households that gain", fontsize="medium", pad=18)
    ax.set(xticks=places, xlabel="Income group, poorest first")
    ax.set_ylabel("Equivalent variation" + (", share of income" if share_of_income else ""))
    if share_of_income:
        ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.13))
    return ax
