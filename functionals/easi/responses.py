"""How shares and quantities respond to prices, expenditure and demographics."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from econzoo.data.labels import natural_order, storable
from econzoo.data.stored import Sampled
from econzoo.functionals.easi.fitted import Fitted, Households, State

_MATRIX = ("good", "price")
_ELASTICITIES = {
    "hicksian": _MATRIX,
    "marshallian": _MATRIX,
    "income": ("good",),
    "share_hicksian": _MATRIX,
    "share_marshallian": _MATRIX,
    "share_income": ("good",),
    "share_demographic": ("good", "demographic"),
}


def share_derivatives(state: State, chosen: Households) -> dict[str, np.ndarray]:
    """Derivatives of each household's observed shares, by the implicit function theorem.

    Latent shares move by (A + B y) dp + g dy, and observed ones by M times that, where M keeps the
    goods bought and rescales them. With no zeros and symmetry, dy = (dx - w'dp) / (d + p'g).
    """
    shares, prices, blocks = chosen.shares, chosen.prices, state.blocks
    utility = state.utility[:, None, None]
    scaled = ((shares > 0) / state.stretch[:, None])[:, :, None]

    def observed(latent: np.ndarray) -> np.ndarray:
        kept = scaled * latent
        return kept - shares[:, :, None] * kept.sum(axis=1, keepdims=True)

    price_effects = blocks["A"] + blocks.get("B", 0.0) * utility
    rise = observed(state.system.gradient(state.utility)[:, :, None])
    income = rise / (state.system.denominator[:, None, None] + prices[:, None] @ rise)
    direct = observed(price_effects)
    drift = prices[:, None] @ ((price_effects + price_effects.mT) / 2 - direct)
    hicksian = direct + income * drift
    derivatives = {
        "share_hicksian": hicksian,
        "share_marshallian": hicksian - income * shares[:, None],
        "share_income": income[:, :, 0],
        "slutsky": hicksian + shares[:, :, None] * (shares[:, None] - np.eye(shares.shape[1])),
    }
    if "C" in blocks:
        shift = observed((blocks["C"] + blocks.get("D", 0.0) * utility).mT)
        derivatives["share_demographic"] = shift - income * (prices[:, None] @ shift)
    return derivatives


def _groups(fitted: Fitted, group: Any) -> tuple[Households, np.ndarray, Any]:
    """The members, the number of each one's group, and the groups' names if there are several."""
    if isinstance(group, xr.DataArray):
        group = group.to_series()
    if isinstance(group, dict):
        group = pd.Series(group)
    if not isinstance(group, pd.Series):
        chosen = fitted.select(group)
        return chosen, np.zeros(chosen.rows.size, int), None
    if group.isna().any():
        raise ValueError("group has missing values. Leave those households out with dropna().")
    if pd.api.types.is_bool_dtype(group):
        return _groups(fitted, group.index[group.to_numpy(bool)])
    names = sorted(group.unique(), key=natural_order)
    if isinstance(group.dtype, pd.CategoricalDtype):
        names = list(group.cat.remove_unused_categories().cat.categories)
    numbers = {name: number for number, name in enumerate(names)}
    return fitted.select(group.index), np.array([numbers[name] for name in group]), storable(names)


def _responses(
    fitted: Fitted, household: Any, group: Any, dims: dict[str, Any], progressbar: bool
) -> xr.Dataset:
    if group is None:
        chosen = fitted.select(household)
        numbers, along = np.arange(chosen.rows.size), ("household", chosen.labels)
    elif not (isinstance(household, str) and household == "reference"):
        raise ValueError("Give household= or group=, not both.")
    else:
        chosen, numbers, names = _groups(fitted, group)
        along = ("group", names)
    budgets = np.exp(chosen.spending)
    weights = budgets / np.bincount(numbers, budgets)[numbers]
    average = sparse.csr_array((weights, (numbers, np.arange(numbers.size))))
    shares = average @ chosen.shares
    per_share = 1.0 / np.where(shares > 0, shares, np.nan)

    def compute(draw: int) -> dict[str, np.ndarray]:
        each = share_derivatives(fitted.state(draw, chosen), chosen)
        mean = {
            name: (average @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
            for name, values in each.items()
        }
        own = np.eye(shares.shape[1])
        return mean | {
            "hicksian": mean["slutsky"] * per_share[:, :, None],
            "marshallian": mean["share_marshallian"] * per_share[:, :, None] - own,
            "income": 1.0 + mean["share_income"] * per_share,
        }

    return fitted.collect(compute, dims, along, progressbar)


def elasticities(
    idata: Sampled,
    *,
    household: Any = "reference",
    group: Any = None,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Price and income elasticities, and the semi-elasticities of the shares.

    A household keeps its own tastes. For a good that it does not buy, its semi-elasticities are
    zero and its elasticities, being undefined, are NaN. Those of a group are of its total
    demand, so they exist as soon as one member buys the good.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi``.
    household : "reference", "all", label or list of labels
        The last and ``"all"`` add the dimension ``household``.
    group : "all", list of labels or pandas.Series, optional
        Households to pool instead. A boolean Series picks one group; any other names each
        household's group, and adds the dimension ``group``.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        ``hicksian`` and ``marshallian`` (good, price) and ``income`` (good) are elasticities of
        quantities. ``share_hicksian``, ``share_marshallian`` and ``share_income`` are derivatives
        of shares in log prices and log expenditure, and ``share_demographic`` in demographics.
    """
    return _responses(Fitted(idata, draws), household, group, _ELASTICITIES, progressbar)


def slutsky(
    idata: Sampled,
    *,
    household: Any = "reference",
    group: Any = None,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The normalised Slutsky matrix: ``A + B y + w w' - diag(w)`` where all goods are bought.

    Parameters
    ----------
    idata, household, group, draws, progressbar
        As for :func:`elasticities`. A group's matrix is the mean weighted by expenditure.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, good and price.
    """
    dims = {"slutsky": _MATRIX}
    return _responses(Fitted(idata, draws), household, group, dims, progressbar)["slutsky"]
