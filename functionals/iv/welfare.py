"""What a tariff reform is worth to each unit of a fitted demand equation."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.arguments import check_choice, check_flag
from econzoo.data.stored import Sampled
from econzoo.data.tariff_table import TariffTable, match_tariffs
from econzoo.data.tariffs import Tariff
from econzoo.functionals.iv.demand import check_logged, find_term
from econzoo.functionals.progress import when_slow
from econzoo.functionals.results import Result, read_result
from econzoo.functionals.welfare.variation import describe_gain, evaluate

Tariffs: TypeAlias = Tariff | Mapping[Any, Tariff] | pd.Series

# Values solved between two updates of the progress bar.
_BATCH = 200_000
# A masked share above this is worth a warning.
_MANY_MASKED = 0.05
# Prices this many times off the data's suggest other units, such as cents for dollars.
_OTHER_UNITS = 10.0
# No price, income or quantity has a log beyond this.
_LARGEST_LOG = 40.0


def equivalent_variation(
    idata: Sampled,
    *,
    price: str,
    income: str,
    before: Tariffs,
    after: Tariffs,
    share_of_income: bool = False,
    demand: str = "fitted",
    draws: int | None = None,
    progressbar: bool = True,
    share: bool = False,
) -> xr.DataArray:
    """Return the equivalent variation of a change of tariff, for each unit and draw.

    The response must be the natural log of quantity, and two of the terms the natural logs of
    price and income, in the tariffs' money and billing period.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From sampling `spatial_iv`.
    price, income : str
        The two terms, as in ``"log(price)"``; or ``"price"`` for short.
    before, after : Tariff, or mapping or Series of Tariff
        One tariff for all, or one for each unit, matched by label.
    share_of_income : bool
        Divide by the unit's income.
    demand : {"fitted", "observed"}
        Whether a unit's demand curve passes through its fitted quantity, spatial effect
        included, or through the quantity observed.
    draws : int, optional
        Use this many draws of each chain.
    progressbar : bool
    share : bool
        Short for ``share_of_income``.

    Returns
    -------
    xarray.DataArray
        Over ``chain``, ``draw`` and ``unit``; positive is a gain. NaN where a draw breaks the
        Slutsky condition or spends the whole income. The coordinate ``masked`` counts those
        draws by unit, and the attribute ``n_masked`` in all.

    Warns
    -----
    UserWarning
        If over 5% of the values are masked, or the tariffs seem to be in other units.
    """
    check_flag("share_of_income", share_of_income)
    check_flag("share", share)
    share = share or share_of_income
    check_choice("demand", demand, ("fitted", "observed"))
    result = read_result(idata, "spatial_iv", draws)
    regressors = result.constants["regressors"].transpose("unit", "term")
    terms, units = [str(term) for term in regressors["term"].values], regressors.indexes["unit"]
    check_logged(result.settings["response"], "response")
    price, income = find_term(price, "price", terms), find_term(income, "income", terms)
    if price == income:
        raise ValueError(f"price and income must be different terms, but both are {price!r}.")
    log_price, log_income = (_logs(regressors.sel(term=term), term) for term in (price, income))
    if "y" in result.observed:
        _logs(result.observed["y"], result.settings["response"])
    old, new = _assign(before, "before", units), _assign(after, "after", units)
    _warn_if_other_units([old, new], log_price, price)

    beta = result["beta"].sel(term=terms)
    log_quantity = _log_quantity(result, beta, regressors, demand).reshape(-1, len(units))
    price_effect, income_effect = (beta.sel(term=t).values.reshape(-1, 1) for t in (price, income))
    gains, level = np.empty(log_quantity.shape), np.exp(log_income)
    step = max(_BATCH // len(units), 1)
    for first in when_slow(range(0, len(gains), step), "Equivalent variation", progressbar):
        at = slice(first, first + step)
        log_scale = log_quantity[at] - price_effect[at] * log_price - income_effect[at] * log_income
        # A ratio of near-zero draws can give elasticities in the hundreds.
        usable = np.abs(log_scale) < 700
        solved, _ = evaluate(
            old,
            new,
            income=level,
            scale=np.exp(np.where(usable, log_scale, 0.0)),
            price_effect=price_effect[at],
            income_effect=income_effect[at],
        )
        gains[at] = np.where(usable & np.isfinite(solved), solved, np.nan)
    if share:
        gains /= level

    masked = np.isnan(gains).sum(axis=0)
    if masked.sum() > _MANY_MASKED * gains.size:
        warnings.warn(
            f"{masked.sum():,} of {gains.size:,} values ({masked.sum() / gains.size:.1%}) break "
            "the Slutsky condition or spend the whole income, and are masked. The rest are "
            "conditional on the theory. Are quantity, income and tariffs for the same period?",
            UserWarning,
            stacklevel=2,
        )
    return xr.DataArray(
        gains.reshape(beta.sizes["chain"], beta.sizes["draw"], -1),
        dims=("chain", "draw", "unit"),
        coords={
            "chain": beta["chain"],
            "draw": beta["draw"],
            "unit": units,
            "masked": ("unit", masked),
        },
        name="equivalent_variation",
        attrs=describe_gain(share, int(masked.sum())),
    )


def _logs(column: xr.DataArray, term: str) -> np.ndarray:
    values = column.to_numpy()
    if np.abs(values).max() > _LARGEST_LOG:
        raise ValueError(
            f"The term {term!r} reaches {np.abs(values).max():g}, so it cannot be a log. Fit the "
            "model with log(...) of quantity, price and income."
        )
    return values


def _log_quantity(
    result: Result, beta: xr.DataArray, regressors: xr.DataArray, demand: str
) -> np.ndarray:
    """Return each unit's log demand at its own price and income, by chain, draw and unit."""
    units = regressors["unit"]
    if demand == "observed":
        observed = result.observed["y"].sel(unit=units).to_numpy()
        return np.broadcast_to(observed, (*beta.shape[:2], len(units)))
    fitted = beta.to_numpy() @ regressors.to_numpy().T
    if result.settings["spatial"]:
        fitted += result["spatial_effect"].sel(unit=units).to_numpy()
    return fitted


def _assign(tariffs: Tariffs, name: str, units: pd.Index) -> tuple[TariffTable, np.ndarray]:
    """Return the tariffs as a table, and each unit's row in it."""
    if isinstance(tariffs, Tariff):
        return TariffTable.stack([tariffs]), np.zeros(len(units), dtype=np.int64)
    pairs = match_tariffs(units, tariffs, name, wanted_in="the model", offered_in=f"{name}=")
    return TariffTable.stack([tariff for _, tariff in pairs]), np.arange(len(units))


def _warn_if_other_units(
    sides: list[tuple[TariffTable, np.ndarray]], log_price: np.ndarray, term: str
) -> None:
    low, high = np.exp([log_price.min(), log_price.max()])
    for name, (table, _) in zip(("before", "after"), sides, strict=True):
        paid = table.prices[table.prices > 0]
        if paid.size and (paid.min() > _OTHER_UNITS * high or paid.max() < low / _OTHER_UNITS):
            warnings.warn(
                f"The prices of {name}= run from {paid.min():g} to {paid.max():g}, but those "
                f"behind {term!r} from {low:g} to {high:g}. Are they in the same units?",
                UserWarning,
                stacklevel=3,
            )
