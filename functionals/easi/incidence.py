"""Who pays a tax, what it raises, and what it does to poverty and inequality."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.stored import Sampled
from econzoo.equations.easi.reference import weighted_median
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.groups import living_standards, log_deflator, read_groups
from econzoo.functionals.easi.reform import PriceChange, Recipients, Reform, Transfer, read_numbers
from econzoo.functionals.totals import Groups

_COUNTS = ("people", "households", "expenditure", "gaining", "losing")
_TOTALS = (*_COUNTS, "equivalent_variation", "revenue", "transfer")
_MEASURES = ("gini", "poverty_rate", "poverty_gap")


def _cut(totals: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """From totals by rank to those of groups that end at these parts of the first column's sum.

    Households on a boundary are divided between its two sides.
    """
    running = np.cumsum(totals[:, 0])
    ends = np.minimum(np.searchsorted(running, edges * running[-1]), len(totals) - 1)
    beyond = (running[ends] - edges * running[-1]) / np.maximum(totals[ends, 0], 1e-300)
    whole = [np.ones(len(part)) @ part for part in np.split(totals, ends + 1)[:-1]]
    return whole - np.diff(beyond[:, None] * totals[ends], axis=0, prepend=0.0)


def tax_incidence(
    idata: Sampled,
    price_change: PriceChange,
    *,
    existing: PriceChange | None = None,
    transfer: Transfer = None,
    recipients: Recipients = "household",
    group: Any = 5,
    sampling_error: bool = True,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """What a tax raises, what it costs households, and who gains, by group and in total.

    The tax is passed on in full. The survey's prices hold no other tax than ``existing``.

    Parameters
    ----------
    idata, draws, progressbar
        As for :func:`predict`.
    price_change : mapping
        Tax rates on the survey's prices, by good; negative for a subsidy. For a tax per unit, give
        it over each price, as in ``{"power": 0.02 / survey["power_price"]}``.
    existing : mapping, optional
        The part of each good's price in the survey that is tax already: 0.2 for a VAT of 25%, and
        negative for a subsidy. A Series gives it by household. ``revenue`` is then the change in
        all revenue, including that on every taxed good whose demand moves.
    transfer : float, pandas.Series or "revenue", optional
        Money paid to each recipient, who spends it. ``"revenue"`` sets it in each draw so that it
        costs what the whole population's taxes rise by, the tax on its own spending included.
        With ``time=`` it then has the same real value in each period.
    recipients : "household", "person" or pandas.Series
        Who gets the transfer. A Series has how many times each household does, or whether.
    group, sampling_error
        As for :func:`elasticities`; by default five groups, from poor to rich.

    Returns
    -------
    xarray.Dataset
        Draws of each group's totals: ``revenue``, ``transfer``, ``equivalent_variation``,
        ``deadweight_loss`` (what households lose beyond what the treasury keeps), ``expenditure``,
        ``households`` and ``people``. ``burden`` is the loss over expenditure, and ``gaining`` and
        ``losing`` are shares of the people; with ``instruments=`` these allow for goods that are
        consumed but were not bought. Each has its figure over all groups, as in ``total_revenue``.
    """
    fitted = Fitted(idata, draws, sampling_error)
    chosen, groups, _ = selection = read_groups(fitted, group)
    reform = Reform(fitted, chosen, price_change, existing, transfer, recipients)
    sizes, edges = np.where(chosen.rows < 0, 1.0, fitted.sizes[chosen.rows]), None
    if isinstance(group, int | np.integer):  # cut anew in each draw, where the weights then fall
        edges = np.bincount(
            groups.codes, chosen.weights * sizes / (chosen.weights @ sizes)
        ).cumsum()
        groups = Groups(np.unique(living_standards(fitted), return_inverse=True)[1])
    values = np.ones((sizes.size, len(_TOTALS)))
    values[:, 0], values[:, 2] = sizes, fitted.money(chosen)

    def compute(draw: int) -> dict[str, np.ndarray]:
        outcome = reform.outcome(draw, weights := fitted.weights(draw))
        gain = reform.borne(outcome, weights)
        values.T[3:] = sizes * (gain > 0), sizes * (gain < 0), *outcome[:3]
        totals = groups.totals(weights[chosen.rows]) @ values
        return dict(zip(_TOTALS, (totals if edges is None else _cut(totals, edges)).T, strict=True))

    found = fitted.collect(compute, dict.fromkeys(_TOTALS, ()), selection.along, progressbar)
    total = found.sum("group") if "group" in found.dims else found.copy()
    for each in (found, total):
        loss = -each["equivalent_variation"]
        each["deadweight_loss"] = loss - each["revenue"] + each["transfer"]
        each["burden"] = loss / each["expenditure"]
        each.update(each[["gaining", "losing"]] / each["people"])
    return found.assign({f"total_{name}": each for name, each in total.items()})


def _measures(means: np.ndarray, people: np.ndarray, lines: np.ndarray) -> list[float]:
    """The Gini coefficient, as one less twice the area under Lorenz's curve; and poverty."""
    order, people, gaps = np.argsort(means), people / people.sum(), np.maximum(1 - means / lines, 0)
    held = (people * means)[order] / (people @ means)
    return [1 - people[order] @ (2 * held.cumsum() - held), people @ (gaps > 1e-12), people @ gaps]


def inequality(
    idata: Sampled,
    price_change: PriceChange,
    *,
    existing: PriceChange | None = None,
    transfer: Transfer = None,
    recipients: Recipients = "household",
    poverty_line: float | pd.Series | None = None,
    group: Any = "all",
    sampling_error: bool = True,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Poverty and the Gini coefficient among people, before and after a reform.

    Both are of expenditure for each person, and afterwards of that plus the equivalent variation:
    what would be as good at the old prices. With ``time=``, money is at the survey's mean prices.
    With ``instruments=``, a rare purchase counts as what is consumed of it.

    Parameters
    ----------
    idata, price_change, existing, transfer, recipients, sampling_error, draws, progressbar
        As for :func:`tax_incidence`.
    poverty_line : float or pandas.Series, optional
        In money for each person, or a Series of such lines by household. By default, 60% of the
        population's median before the reform.
    group
        As for :func:`elasticities`.

    Returns
    -------
    xarray.Dataset
        ``gini``, ``poverty_rate`` and ``poverty_gap`` (the mean shortfall, as a part of the line),
        over chain, draw, any groups and ``when``: ``"before"``, ``"after"`` and ``"change"``.
    """
    fitted = Fitted(idata, draws, sampling_error)
    chosen, groups, _ = selection = read_groups(fitted, group)
    if ((rows := chosen.rows) < 0).any():
        raise ValueError("The reference household has no inequality: name a group of the survey.")
    groups.means(chosen.weights)  # refuses a group without weight
    reform = Reform(fitted, chosen, price_change, existing, transfer, recipients)
    each = np.exp(-log_deflator(fitted)) / fitted.sizes
    means = each * fitted.money(fitted.everyone)
    given = 1.0 if poverty_line is None else poverty_line
    lines = read_numbers(fitted, given, chosen, "poverty_line")

    def compute(draw: int) -> dict[str, np.ndarray]:
        weights = fitted.weights(draw)
        gain = reform.borne(reform.outcome(draw, weights), weights)
        people = weights[:-1] * fitted.sizes
        unit = 0.6 * weighted_median(means, people) if poverty_line is None else 1.0
        people, members = people[rows], groups.members
        before, after = (
            np.transpose([_measures(values[at], people[at], unit * lines[at]) for at in members])
            for values in (means[rows], means[rows] + gain * each[rows])
        )
        return dict(zip(_MEASURES, np.dstack([before, after, after - before]), strict=True))

    dims, when = dict.fromkeys(_MEASURES, ("when",)), ["before", "after", "change"]
    return fitted.collect(compute, dims, selection.along, progressbar, when=when)
