"""Use, bills, revenue and welfare under new tariffs."""

import warnings
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.arguments import Seed, check_choice, check_flag
from econzoo.data.stored import SURVEY_WEIGHT, Sampled
from econzoo.equations.block_rate.households import Tariffs
from econzoo.functionals.block_rate.fit import Fit, read_fit
from econzoo.functionals.block_rate.outcomes import Outcome, Reform
from econzoo.functionals.totals import Figures
from econzoo.functionals.welfare.variation import describe_gain


def _with_weights(fit: Fit, found: xr.Dataset, by: str) -> xr.Dataset:
    if not fit.surveyed:
        return found
    return found.assign_coords({SURVEY_WEIGHT: (fit.units(by), fit.average(fit.homes.weights, by))})


def predict(
    idata: Sampled,
    tariffs: Tariffs | None = None,
    *,
    by: str = "bill",
    noise: str = "fresh",
    households: str | pd.DataFrame = "observed",
    sampling_error: bool = True,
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
    tariffs : Tariff, ColumnTariff, mapping, pandas.Series or "uniform", optional
        One tariff for all; a mapping from each fitted tariff's name to its successor; or a Series
        of Tariffs indexed by household, or by account if its index is named so. ``"uniform"``
        charges all of each bill's use at the price of the block that it was in. By default, the
        fitted tariffs.
    by : {"bill", "account"}
        Whether results are by ``household``, which is a row of the table, or each account's totals.
    noise : {"fresh", "own"}
        Whether observed households get new noise, as in another period, or keep that of their bill.
    households : {"observed", "new"} or table
        ``"observed"`` infers the fitted households' tastes from their use. ``"new"`` gives
        households with the same incomes and terms fresh tastes. A pandas, Polars or Arrow table
        does so for its rows, and needs the columns that the model named; an account that was
        fitted keeps its own part.
    sampling_error : bool
        With ``survey_weights=``, whether totals have the error of having sampled the accounts, or
        else the bills. Pass False if the weights count equal bills of a whole file.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        ``use`` and ``bill`` by household; ``total_use`` and ``revenue``; and ``total_use_change``
        and ``revenue_change``, against the old tariffs with the same tastes and noise. Totals
        count any survey weights. For totals alone, :func:`rate_case` takes far less memory.
    """
    check_choice("noise", noise, ("fresh", "own"))
    fit = read_fit(idata, households, draws)
    reform, units = Reform(fit, fit.reformed(tariffs), sampling_error), (fit.units(by),)

    def figures(outcome: Outcome) -> Figures:
        old, new, weights = outcome.old, outcome.new, outcome.weights
        return {
            "use": (units, fit.add_up(new.use, by)),
            "bill": (units, fit.add_up(new.bills, by)),
            "total_use": ((), weights @ new.use),
            "revenue": ((), weights @ new.bills),
            "total_use_change": ((), weights @ (new.use - old.use)),
            "revenue_change": ((), weights @ (new.bills - old.bills)),
            "over": ((), np.mean(new.bills > fit.homes.income * fit.homes.periods)),
        }

    outcomes = reform.outcomes(random_seed, "Predicting", progressbar, noise == "own")
    found = fit.collect(map(figures, outcomes))
    if (over := float(found["over"].mean())) > 0.001:
        warnings.warn(
            f"{over:.1%} of the predicted bills exceed the household's income, which the demand "
            "function does not prevent. Their use and the revenue from them are too high.",
            stacklevel=2,
        )
    return _with_weights(fit, found.drop_vars("over"), by)


def equivalent_variation(
    idata: Sampled,
    tariffs: Tariffs,
    *,
    by: str = "bill",
    households: str | pd.DataFrame = "observed",
    share_of_income: bool = False,
    use: Literal["billed", "chosen"] = "billed",
    draws: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """What moving to new tariffs is worth to each household. Positive is a gain.

    Parameters
    ----------
    idata, tariffs, by, households, draws, random_seed, progressbar
        As for :func:`predict`.
    share_of_income : bool
        Divide by income. By default the result is money over the time that the bills cover.
    use : {"billed", "chosen"}
        ``"billed"`` values the use on the bill, as if the household had chosen just that. A small
        rise in prices then costs what it adds to the bill. ``"chosen"`` leaves out the noise,
        which suits readings whose errors are not paid for.

    Returns
    -------
    xarray.DataArray
        Over chain, draw and household, with any ``income`` over that time as a coordinate.
        It is NaN, with a warning, where a draw breaks the Slutsky condition or spends the whole
        income; ``attrs["n_masked"]`` counts those values.
    """
    check_flag("share_of_income", share_of_income)
    check_choice("use", use, ("billed", "chosen"))
    fit = read_fit(idata, households, draws)
    reform = Reform(fit, fit.reformed(tariffs), sampling_error=False)
    has_income = fit.homes.columns.income is not None
    if share_of_income and not has_income:
        raise ValueError("This model has no incomes: give share_of_income=False.")
    name, unit = "equivalent_variation", fit.units(by)
    outcomes = reform.outcomes(random_seed, "Equivalent variation", progressbar)
    gains = (fit.add_up(outcome.gains(use == "billed"), by) for outcome in outcomes)
    gain = _with_weights(fit, fit.collect({name: ((unit,), each)} for each in gains), by)[name]
    income = fit.add_up(fit.homes.income * fit.homes.periods, by)
    if share_of_income:
        gain /= income
    if masked := int(np.isnan(gain).sum()):
        warnings.warn(
            f"{masked:,} of {gain.size:,} values ({masked / gain.size:.1%}) break the Slutsky "
            "condition or spend the whole income. They have no welfare meaning and are NaN; a "
            "sum over households that skips them is too small.",
            stacklevel=2,
        )
    gain.attrs = describe_gain(share_of_income, masked)
    return gain.assign_coords(income=(unit, income)) if has_income else gain
