"""What a change in prices does to shares and to welfare."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.arguments import check_choice, check_flag
from econzoo.data.labels import first_few
from econzoo.data.stored import Sampled
from econzoo.functionals.easi.fitted import Fitted, Households, State
from econzoo.functionals.easi.responses import share_derivatives
from econzoo.models.easi_demand.solve import System

# The longest step in a log price. Kinks then cost under a millionth of income.
_STEP = 0.02


def _read_change(fitted: Fitted, price_change: Any) -> np.ndarray:
    """The change in each log price."""
    if not isinstance(price_change, Mapping | pd.Series):
        raise TypeError("price_change must be a dict by good, such as {'gas': 0.1} for +10%.")
    places = {name: j for j, name in enumerate(fitted.settings["price_columns"])}
    places |= {str(good): j for j, good in enumerate(fitted.goods)}
    change, named = np.zeros(len(fitted.goods)), set()
    for good, rate in price_change.items():
        if str(good) not in places:
            raise ValueError(
                f"There is no good {good!r}. The goods are {first_few(fitted.goods, 12)}."
            )
        if not isinstance(rate, Real) or isinstance(rate, bool) or not -1 < float(rate) < np.inf:
            raise ValueError(
                f"The change in the price of {good!r} must be a number above -1, such as 0.1 for "
                f"+10%, not {rate!r}."
            )
        if (place := places[str(good)]) in named:
            raise ValueError(f"price_change names {fitted.goods[place]!r} twice.")
        named.add(place)
        change[place] = np.log1p(float(rate))
    return change


def _reprice(system: System, blocks: dict[str, np.ndarray], change: np.ndarray) -> System:
    """The same households, with ``change`` added to their log prices."""
    middle = system.prices + change / 2
    direct = blocks["A"]
    crossed = blocks.get("B", np.zeros_like(direct))
    moved = System(
        system.b,
        system.level + direct @ change,
        system.slope + crossed @ change,
        system.numerator + middle @ ((direct + direct.T) @ change / 2),
        system.denominator - middle @ ((crossed + crossed.T) @ change / 2),
        system.prices + change,
    )
    if not moved.denominator.min() > 0:
        raise ValueError(
            "At these prices the fitted cost function falls with utility in some draws, so demand "
            "is not defined. The change is too far beyond the prices in the survey."
        )
    return moved


def _along_path(
    system: System, blocks: dict[str, np.ndarray], change: np.ndarray, utility: np.ndarray
) -> np.ndarray:
    """The change in log expenditure that keeps welfare level as prices go from new to old.

    It solves d log C = w'dp for the censored shares (Vartia 1983), by Runge and Kutta's method.
    """

    def rate(position: float, gain: np.ndarray) -> np.ndarray:
        moved = _reprice(system, blocks, position * change)
        shares, utility[:] = moved._replace(numerator=moved.numerator + gain).solve(utility)
        return -(shares @ change)

    steps = max(int(np.ceil(np.abs(change).max() / _STEP)), 1)
    gain, step = np.zeros(utility.size), 1 / steps
    for position in 1 - step * np.arange(steps):
        first = rate(position, gain)
        second = rate(position - step / 2, gain + step / 2 * first)
        third = rate(position - step / 2, gain + step / 2 * second)
        fourth = rate(position - step, gain + step * third)
        gain += step / 6 * (first + 2 * second + 2 * third + fourth)
    return gain


def _exact(state: State, change: np.ndarray, symmetry: bool) -> np.ndarray:
    """EV over expenditure: solve log C(p1, y1) = x, and compare C(p0, y1) with it."""
    before, blocks = state.system, state.blocks
    shares, utility = _reprice(before, blocks, change).solve(state.utility)
    latent = before.latent(utility)
    gain = utility * before.denominator + (before.prices * latent).sum(axis=1) - before.numerator
    # The cost function holds only under symmetry, and while every good is bought.
    rest = np.flatnonzero((np.minimum(shares, latent) <= 0).any(axis=1) | (not symmetry))
    if rest.size:
        those = System(before.b, *(part[rest] for part in before[1:]))
        gain[rest] = _along_path(those, blocks, change, utility[rest])
    return np.expm1(gain)


def _published(state: State, chosen: Households, change: np.ndarray) -> np.ndarray:
    """The paper's equation 13 over expenditure, with its sign turned so that a gain is positive."""
    before = chosen.shares
    after = before + share_derivatives(state, chosen)["share_marshallian"] @ np.expm1(change)
    ratios = np.divide(after, before, out=np.ones_like(before), where=before > 0)
    logs = np.log(np.where(ratios > 0, ratios, np.nan)).sum(axis=1) + change.sum()
    curvature = _reprice(state.system, state.blocks, change).numerator - state.system.numerator
    return np.expm1(curvature - logs)


def predict(
    idata: Sampled,
    price_change: Mapping[str, float],
    *,
    household: Any = "all",
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Each household's shares after a change in prices, at its own expenditure and tastes.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi``.
    price_change : mapping
        Relative changes by good: ``{"gas": 0.1}`` is +10%. Other prices stay as they are.
    household : "all", "reference", label or list of labels
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    progressbar : bool

    Returns
    -------
    xarray.DataArray
        Over chain, draw, household and good. The shares are not negative and sum to one.
    """
    fitted = Fitted(idata, draws)
    change, chosen = _read_change(fitted, price_change), fitted.select(household)

    def compute(draw: int) -> dict[str, np.ndarray]:
        state = fitted.state(draw, chosen)
        return {"share": _reprice(state.system, state.blocks, change).solve(state.utility)[0]}

    along = ("household", chosen.labels)
    return fitted.collect(compute, {"share": ("good",)}, along, progressbar)["share"]


def equivalent_variation(
    idata: Sampled,
    price_change: Mapping[str, float],
    *,
    household: Any = "all",
    share_of_income: bool = False,
    formula: str = "exact",
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The change in money, at the old prices, that is as good as a change in prices.

    Positive is a gain. A household that buys none of a good, before or after, loses nothing
    from its price.

    Parameters
    ----------
    idata, price_change, household, draws, progressbar
        As for :func:`predict`.
    share_of_income : bool
        Give it as a fraction of the household's expenditure.
    formula : {"exact", "published"}
        ``"published"`` is equation 13 of Ramirez-Hassan and Lopez-Vera, for comparison only: it
        is not weighted by the shares, and overstates a small good's effect many times over.

    Returns
    -------
    xarray.DataArray
        Over chain, draw and household.
    """
    check_choice("formula", formula, ("exact", "published"))
    check_flag("share_of_income", share_of_income)
    fitted = Fitted(idata, draws)
    change, chosen = _read_change(fitted, price_change), fitted.select(household)
    budgets = fitted.settings["reference_expenditure"] * np.exp(chosen.spending)
    money = 1.0 if share_of_income else budgets
    name = "equivalent_variation"

    def compute(draw: int) -> dict[str, np.ndarray]:
        state = fitted.state(draw, chosen)
        if formula == "published":
            return {name: money * _published(state, chosen, change)}
        return {name: money * _exact(state, change, fitted.frame.symmetry)}

    values = fitted.collect(compute, {name: ()}, ("household", chosen.labels), progressbar)[name]
    return values.assign_attrs(units="share of income" if share_of_income else "money")
