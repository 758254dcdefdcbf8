"""Use, bills, revenue and welfare under new tariffs."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.arguments import Seed, check_flag
from econzoo.data.stored import Sampled
from econzoo.data.tariffs import Tariff
from econzoo.functionals.block_rate.fit import Fit, Theta, read_fit
from econzoo.functionals.welfare.variation import describe_gain, evaluate
from econzoo.models.block_rate.behaviour import choose, draw_tastes


def _tastes(
    fit: Fit, rng: np.random.Generator, task: str, progressbar: bool
) -> Iterator[tuple[Any, np.ndarray, Theta]]:
    """Yield each draw's position, tastes drawn under the old tariffs, and theta."""
    budget, seen = fit.budget(fit.homes), not np.isnan(fit.y).all()
    for at, mean, theta in fit.draws(task, progressbar):
        if seen:
            yield at, draw_tastes(rng, budget, fit.method, fit.linear, fit.y, mean, theta)[0], theta
        else:
            yield at, rng.normal(mean, theta[2]), theta


def predict(
    idata: Sampled,
    tariffs: Tariff | Mapping[Any, Tariff] | pd.Series | None = None,
    *,
    households: str | pd.DataFrame = "observed",
    draws: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Predict use, bills and revenue under new tariffs.

    For each draw, every household gets a taste, chooses its best block or kink under the new
    tariff, and has fresh noise added. This is Algorithm 2 of Miyawaki and Omori (2007), except
    that tastes are inferred under the tariffs at which use was observed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling ``block_rate_demand``.
    tariffs : Tariff, mapping or pandas.Series, optional
        One tariff for all; a mapping from each fitted tariff's name to its successor; or a Series
        of Tariffs indexed by household. By default, the fitted tariffs.
    households : {"observed", "new"} or pandas.DataFrame
        ``"observed"`` infers the fitted households' tastes from their use. ``"new"`` gives
        households with the same incomes and terms fresh tastes. A DataFrame does so for its rows,
        and needs the income and tariff columns and those of the formula.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        ``use`` and ``bill`` by household; ``total_use`` and ``revenue``; and ``total_use_change``
        and ``revenue_change``, against the old tariffs with the same tastes and noise.
    """
    fit = read_fit(idata, households, draws)
    before, after = fit.homes, fit.homes if tariffs is None else fit.reformed(tariffs)
    budgets = fit.budget(before), fit.budget(after)
    rng = np.random.default_rng(random_seed)
    noises = rng.spawn(1)[0]  # so that a seed gives equivalent_variation the same tastes
    use, bill = np.empty((2, *fit.shape, len(fit.y)))
    old_use, old_revenue = np.empty((2, *fit.shape))
    for at, tastes, (a, b, _, noise_sd) in _tastes(fit, rng, "Predicting", progressbar):
        y = np.array([choose(budget, fit.linear, a, b, tastes) for budget in budgets])
        y += noises.normal(0, noise_sd, len(tastes))
        old, use[at] = np.maximum(y, 0.0) if fit.linear else np.exp(y)
        bill[at] = after.tariffs.bill(after.rows, use[at])
        old_use[at], old_revenue[at] = old.sum(), before.tariffs.bill(before.rows, old).sum()
    total, revenue = use.sum(axis=-1), bill.sum(axis=-1)
    if (over := (bill > after.income).mean()) > 0.001:
        warnings.warn(
            f"{over:.1%} of the predicted bills exceed the household's income, which the demand "
            "function does not prevent. Are the new tariffs in the fitted units?",
            stacklevel=2,
        )
    parts = {
        "use": use,
        "bill": bill,
        "total_use": total,
        "revenue": revenue,
        "total_use_change": total - old_use,
        "revenue_change": revenue - old_revenue,
    }
    return xr.Dataset({name: fit.label(values, name) for name, values in parts.items()})


def equivalent_variation(
    idata: Sampled,
    tariffs: Tariff | Mapping[Any, Tariff] | pd.Series,
    *,
    households: str | pd.DataFrame = "observed",
    share_of_income: bool = False,
    draws: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """What moving to new tariffs is worth to each household. Positive is a gain.

    Parameters
    ----------
    idata, tariffs, households, draws, random_seed, progressbar
        As for :func:`predict`.
    share_of_income : bool
        Divide by income. By default the result is money for one billing period.

    Returns
    -------
    xarray.DataArray
        Over chain, draw and household, with ``income`` as a coordinate. It is NaN, with a
        warning, where a draw breaks the Slutsky condition or spends the whole income;
        ``attrs["n_masked"]`` counts those values.
    """
    check_flag("share_of_income", share_of_income)
    fit = read_fit(idata, households, draws)
    before, after = fit.homes, fit.reformed(tariffs)
    rng = np.random.default_rng(random_seed)
    gain = np.empty((*fit.shape, len(fit.y)))
    for at, tastes, (a, b, *_) in _tastes(fit, rng, "Equivalent variation", progressbar):
        gain[at], _quantity = evaluate(
            (before.tariffs, before.rows),
            (after.tariffs, after.rows),
            income=before.income,
            scale=tastes if fit.linear else np.exp(tastes),
            price_effect=a,
            income_effect=b,
            linear=fit.linear,
        )
    if share_of_income:
        gain /= before.income
    if masked := int(np.isnan(gain).sum()):
        warnings.warn(
            f"{masked:,} of {gain.size:,} values ({masked / gain.size:.1%}) break the Slutsky "
            "condition or spend the whole income. They have no welfare meaning and are NaN; a "
            "sum over households that skips them is too small.",
            stacklevel=2,
        )
    result = fit.label(gain, "equivalent_variation")
    result.attrs = describe_gain(share_of_income, masked)
    return result.assign_coords(income=("household", before.income))
