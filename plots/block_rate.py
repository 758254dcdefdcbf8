"""Pictures of block tariffs, and of who gains from changing them."""

import textwrap
from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from econzoo.data.arguments import Seed, check_choice, check_count, check_share
from econzoo.data.labels import first_few, match_labels
from econzoo.data.stored import Sampled
from econzoo.functionals.block_rate.fit import read_fit, read_spec
from econzoo.functionals.block_rate.groups import ranked
from econzoo.functionals.block_rate.outcomes import Outcome, Reform
from econzoo.functionals.totals import Figures, weighted_quantiles
from econzoo.plots.common import MAIN_COLOUR, SECOND_COLOUR, get_axes, interval, panels, plain

_MOST_PANELS = 24
_TITLE_WIDTH = 34  # letters that fit over a panel


def _find_tariffs(homes: Any, names: list[Any]) -> np.ndarray:
    sides = {"wanted_in": "name", "offered_in": "the fit"}
    return match_labels(names, homes.tariff_names, allow_extra=True, **sides)


def _typical_tariff(homes: Any, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prices and limits of these households, or their medians if each has its own."""
    rows = homes.rows[members]
    parts = (homes.tariffs.prices[rows], homes.tariffs.limits[rows])
    prices, limits = (np.quantile(part, 0.5, axis=0, method="lower") for part in parts)
    return prices, limits


def tariff(
    idata: Sampled, name: Hashable = None, *, bins: Any = 40, ax: Axes | None = None
) -> Axes:
    """Draw a tariff's marginal price over the histogram of its households' use.

    Use is for one billing period. Where households have their own tiers, the median ones are drawn.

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
    spec = read_spec(idata)
    homes, row = spec.homes, 0
    if name is not None:
        (row,) = _find_tariffs(homes, [name])
    elif len(homes.tariff_names) > 1:
        raise ValueError(f"Name the tariff to draw: one of {first_few(homes.tariff_names)}.")
    use = (spec.use / homes.periods)[homes.groups == row]
    prices, limits = _typical_tariff(homes, homes.groups == row)

    ax = get_axes(ax)
    ax.hist(use, bins=bins, color=MAIN_COLOUR, alpha=0.55)
    end = 1.03 * use.max()
    edges = np.append(0.0, np.minimum(limits, end))
    shown = np.count_nonzero(np.diff(edges))
    prices = prices[:shown]
    twin = ax.twinx()
    twin.stairs(prices, edges[: shown + 1], baseline=None, color=SECOND_COLOUR, linewidth=2)
    twin.set_ylim(0, 1.1 * prices.max() or 1)
    twin.set_ylabel("Marginal price", color=SECOND_COLOUR)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlim=(0, end), xlabel=plain(homes.columns.response), ylabel="Households")
    if name is not None:
        ax.set_title(plain(name))
    return ax


def fitted_use(
    idata: Sampled,
    names: Any = None,
    *,
    bins: int = 40,
    prob: float = 0.9,
    draws: int | None = 50,
    random_seed: Seed = None,
) -> np.ndarray:
    """Draw the observed use under each tariff against that of new households from the fit.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling ``block_rate_demand``.
    names : optional
        One tariff or a list. By default all, or the 24 with most bills.
    bins : int
        About how many bars a panel has. With rounding each covers whole steps of the meter.
    prob : float
        The probability of the band, within which a bar should end that often.
    draws, random_seed
        As for ``functionals.block_rate.predict``.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One for each tariff. Dotted lines mark its thresholds.
    """
    check_count("bins", bins)
    fitted = read_fit(idata, "new", draws)
    spec, homes, step = fitted.spec, fitted.homes, fitted.spec.options.rounding
    chosen = np.sort(np.argsort(-np.bincount(homes.groups), kind="stable")[:_MOST_PANELS])
    if names is not None:
        chosen = _find_tariffs(homes, names if isinstance(names, list) else [names])
    seen, cells = spec.use / homes.periods, []
    for members in (np.flatnonzero(homes.groups == group) for group in chosen):
        end = np.quantile(seen[members], 0.995)
        width = end / min(bins, 2 * members.size**0.5)
        width = width if step is None else step * np.ceil(width / step)
        cells.append((members, np.arange(0.0, end + 2 * width, width) - (step or 0.0) / 2))
    reform, counts = Reform(fitted, homes, sampling_error=False), []
    for outcome in reform.outcomes(random_seed, "New readings", True):
        new = outcome.use(reform.old_offer)
        new = (new if step is None else step * np.round(new / step)) / homes.periods
        counts.append([np.histogram(new[members], edges)[0] for members, edges in cells])
    axes = panels(len(chosen))
    for k, (ax, group, (members, edges)) in enumerate(zip(axes, chosen, cells, strict=True)):
        own = xr.DataArray([[each[k] for each in counts]], dims=("chain", "draw", "bin"))
        low, mean, high = interval(own, prob)
        ax.hist(seen[members], edges.tolist(), color=MAIN_COLOUR, alpha=0.45, label="Observed")
        ax.stairs(high, edges, baseline=low, fill=True, color=SECOND_COLOUR, alpha=0.3)
        label = f"Fitted, with {prob:.0%} band"
        ax.stairs(mean, edges, baseline=None, color=SECOND_COLOUR, label=label)
        for limit in _typical_tariff(homes, members)[1][:-1]:
            ax.axvline(min(limit, 2 * edges[-1]), color="0.3", linestyle=":", linewidth=1)
        ax.set_xlim(edges[0], edges[-1])
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        if len(homes.tariff_names) > 1:
            title = textwrap.fill(str(homes.tariff_names[group]), _TITLE_WIDTH)
            ax.set_title(plain(title), fontsize="medium")
    figure = axes[0].figure
    per = "" if homes.lengths is None else ", in one billing period"
    figure.supxlabel(plain(homes.columns.response) + per, size="medium")
    figure.supylabel("Bills", size="medium")
    keys = axes[0].get_legend_handles_labels()
    figure.legend(*keys, frameon=False, loc="outside upper center", ncols=2)
    return axes


def fit(idata: Sampled) -> np.ndarray:
    """Draw observed use against the fit's under each tariff, as ``plots.fit`` does."""
    return fitted_use(idata, random_seed=0)


def winners_and_losers(
    idata: Sampled,
    tariffs: Any,
    *,
    groups: int = 10,
    by: str = "bill",
    share_of_income: bool = True,
    use: Literal["billed", "chosen"] = "billed",
    prob: float = 0.9,
    draws: int | None = 100,
    random_seed: Seed = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the equivalent variation of new tariffs in each income group.

    A bar spans the middle ``prob`` of a group's households. The point is their mean gain, with
    its central posterior interval, and the label is the share of them who gain. A model
    without incomes is grouped by use, and drawn in money.

    Parameters
    ----------
    idata, tariffs, by, share_of_income, use, draws, random_seed
        As for ``functionals.block_rate.equivalent_variation``.
    groups : int
        The number of income groups, of equal size. Equal incomes stay together, which may leave
        fewer.
    prob : float
    ax : matplotlib.axes.Axes, optional
    """
    check_choice("use", use, ("billed", "chosen"))
    check_share("prob", prob)
    fitted = read_fit(idata, "observed", draws)
    homes, has_income = fitted.homes, fitted.homes.columns.income is not None
    weights = fitted.average(homes.weights, by)
    if not isinstance(groups, int | np.integer) or not 1 <= groups <= weights.size:
        raise ValueError(f"groups must be from 1 to the number of households, not {groups!r}.")
    share_of_income = share_of_income and has_income
    amounts = homes.income * homes.periods if has_income else fitted.spec.use
    real = fitted.add_up(amounts / fitted.deflator if has_income else amounts, by)
    members = ranked(real / fitted.add_up(homes.periods, by), weights, groups).members
    reform = Reform(fitted, fitted.reformed(tariffs), sampling_error=True)
    groups, levels = len(members), np.array([1 - prob, 1 + prob]) / 2

    def figures(outcome: Outcome) -> Figures:
        gain = fitted.add_up(outcome.gains(use == "billed"), by)
        wins = gain > 1e-9 * abs(outcome.old.bills.mean())
        counts = fitted.average(outcome.weights, by)
        gain = gain / fitted.add_up(amounts, by) if share_of_income else gain
        rows = np.full((groups, 4), np.nan)
        for row, everyone in zip(rows, members, strict=True):
            if counts[at := everyone[~np.isnan(gain[everyone])]].any():
                row[:2] = np.average([gain[at], wins[at]], axis=1, weights=counts[at])
                row[2:] = weighted_quantiles(gain[at], counts[at], levels)
        return {"rows": (("group", "figure"), rows)}

    outcomes = reform.outcomes(random_seed, "Equivalent variation", True)
    found = fitted.collect(map(figures, outcomes), group=range(groups), figure=range(4))["rows"]
    if found.isnull().all(("chain", "draw")).any():
        raise ValueError("In some income group no draw has a welfare meaning: nothing to draw.")
    low, mean, high = interval(found.sel(figure=0), prob)
    _, winners, bottom, top = found.mean(("chain", "draw")).to_numpy().T

    ax, places = get_axes(ax, (max(7.0, 1.2 + 0.45 * groups), 4.8)), np.arange(1, groups + 1)
    spread = f"Middle {prob:.0%} of households"
    ax.bar(places, top - bottom, 0.6, bottom, color=MAIN_COLOUR, alpha=0.3, label=spread)
    ax.vlines(places, low, high, color=SECOND_COLOUR)
    ax.plot(places, mean, "o", color=SECOND_COLOUR, ms=4, label=f"Mean, with {prob:.0%} interval")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.02, y=0.06)
    for place, share in enumerate(winners, start=1):
        ax.text(place, 1.01, f"{share:.0%}", ha="center", transform=ax.get_xaxis_transform())
    ax.set_title("Share of households that gain", fontsize="medium", pad=18)
    ax.set(
        xticks=places,
        xlabel="Income group, poorest first" if has_income else "Group by use, least first",
    )
    ax.set_ylabel("Equivalent variation" + (", share of income" if share_of_income else ""))
    if share_of_income:
        ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.13))
    return ax
