"""Pictures of a fitted EASI demand system."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from econzoo.data.arguments import check_choice
from econzoo.data.stored import Sampled
from econzoo.functionals import easi
from econzoo.plots import groups as group_plots
from econzoo.plots.common import get_axes, interval, plain


def engel_curves(
    idata: Sampled,
    goods: str | Sequence[str] | None = None,
    *,
    prob: float = 0.9,
    draws: int | None = 200,
    ax: Axes | None = None,
) -> Axes:
    """Draw mean budget shares against expenditure, with pointwise bands.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi``.
    goods : str or list of str, optional
        The goods to draw; by default all.
    prob : float
        The probability of the central bands.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    curves = easi.engel_curves(idata, draws=draws)
    known = curves["good"].to_numpy().tolist()
    goods = known if goods is None else [goods] if isinstance(goods, str) else list(goods)
    if not goods or not set(goods) <= set(known):
        raise ValueError(f"goods must be among {known}, not {goods}.")
    lower, mean, upper = interval(curves, prob)
    ax, money = get_axes(ax), curves["expenditure"].to_numpy()
    for good in goods:
        place = known.index(good)
        colour, dashes = f"C{place % 10}", ("-", "--", ":")[place // 10 % 3]
        ax.plot(money, mean.sel(good=good), label=plain(good), color=colour, linestyle=dashes)
        band = lower.sel(good=good), upper.sel(good=good)
        ax.fill_between(money, *band, color=colour, alpha=0.25, linewidth=0)
    ax.set(xscale="log", xlabel="Expenditure at reference prices", ylabel="Budget share")
    ax.set_ylim(bottom=0.0)
    ticks = (1, 2, 5) if money[-1] > 6 * money[0] else (1, 1.5, 2, 3, 4, 5, 6, 8)
    ax.xaxis.set_major_locator(LogLocator(subs=ticks))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1.0, 0.5))
    return ax


def elasticities(
    idata: Sampled,
    kind: str = "marshallian",
    *,
    household: Any = "reference",
    group: Any = None,
    prob: float = 0.9,
    draws: int | None = 200,
    ax: Axes | None = None,
) -> Axes:
    """Draw the matrix of price elasticities; those whose interval excludes zero are bold.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi``.
    kind : {"marshallian", "hicksian"}
    household, group
        One household or one group, as for ``functionals.easi.elasticities``.
    prob : float
        The probability of the central interval.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_choice("kind", kind, ("marshallian", "hicksian"))
    values = easi.elasticities(idata, household=household, group=group, draws=draws)[kind]
    if values.ndim > 4:
        raise ValueError("The matrix is drawn for one household or one group at a time.")
    bought = values.notnull().all(("chain", "draw")).to_numpy()
    lower, mean, upper = (part.to_numpy() for part in interval(values.fillna(0.0), prob))
    names, reach = [plain(good) for good in values["good"].to_numpy()], np.abs(mean).max()
    side = 2.5 + 0.55 * len(names)
    ax = get_axes(ax, (side + 1.0, side))
    colours = plt.get_cmap("RdBu").with_extremes(bad="0.85")
    image = ax.imshow(np.where(bought, mean, np.nan), colours, vmin=-reach, vmax=reach)
    for row, column in zip(*np.nonzero(bought), strict=True):
        ax.text(
            column,
            row,
            f"{mean[row, column]:z.2f}",
            ha="center",
            va="center",
            color="white" if abs(mean[row, column]) > 0.6 * reach else "black",
            weight="bold" if lower[row, column] * upper[row, column] > 0 else "normal",
        )
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="Price of", ylabel="Demand for")
    ax.set_title(f"Bold: the {prob:.0%} interval excludes zero", fontsize="medium")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label=f"{kind.capitalize()} elasticity")
    return ax


def welfare_by_group(
    idata: Sampled,
    price_change: Mapping[str, float],
    groups: Any = None,
    *,
    share_of_income: bool = True,
    prob: float = 0.9,
    draws: int | None = 100,
    ax: Axes | None = None,
) -> Axes:
    """Draw the equivalent variation of a change in prices, group by group.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi``.
    price_change : mapping
        Relative changes by good: ``{"gas": 0.1}`` is +10%.
    groups : pandas.Series, optional
        Each household's group, matched by label.
    share_of_income : bool
        Whether to show it as a share of expenditure, or in money.
    prob : float
        The probability of the central interval of each group's mean.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = easi.equivalent_variation(
        idata, price_change, share_of_income=share_of_income, draws=draws
    )
    return group_plots.welfare_by_group(values, groups, prob=prob, ax=ax)
