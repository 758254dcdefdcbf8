"""How shares and quantities respond to prices, expenditure and demographics."""

from typing import Any

import numpy as np
import xarray as xr

from econzoo.data.stored import Sampled
from econzoo.equations.easi.system import curvature_effects
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.groups import read_selection
from econzoo.functionals.easi.households import State
from econzoo.functionals.easi.purchases import Purchases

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


def share_derivatives(state: State) -> np.ndarray:
    """Those of each household's shares in log prices, log expenditure and then demographics.

    Latent shares move by (A + B y) dp + g dy, by Q and by the errors' drift, and observed ones by
    M times that, where M keeps the goods bought and rescales them. With no zeros, no drift and
    symmetry, dy = (dx - w'dp) / (d + p'g).
    """
    shares, prices, blocks = state.households.shares, state.households.prices, state.blocks
    n_goods, utility = shares.shape[1], state.utility[:, None]
    level = np.column_stack(
        [blocks["A"], np.zeros(n_goods), blocks.get("C", np.zeros((0, n_goods))).T]
    )
    slope = np.zeros(level.shape)
    slope[:, :n_goods] = blocks.get("B", 0.0)
    slope[:, n_goods + 1 :] = np.transpose(blocks.get("D", 0.0))
    direct = level + slope * utility[:, :, None]
    direct += state.error_derivatives()
    if state.spread is not None and "Q" in blocks:
        direct[:, :, :n_goods] += curvature_effects(blocks["Q"], prices, state.spread.shares)
    kept = (shares > 0) / state.stretch[:, None]
    rise = kept * state.system.gradient(state.utility)
    rise -= shares * rise.sum(axis=1, keepdims=True)
    direct *= kept[:, :, None]
    direct -= shares[:, :, None] * direct.sum(axis=1, keepdims=True)

    # d dy = dx - w'dp - p'dw + p'(A + B y)dp, where only the symmetric parts count.
    push = -(prices[:, None] @ direct)[:, 0]
    even = [(part[:, :n_goods] + part[:, :n_goods].T) / 2 for part in (level, slope)]
    push[:, :n_goods] += prices @ even[0] + prices @ even[1] * utility - shares
    push[:, n_goods] += 1.0
    push /= (state.system.denominator + (prices * rise).sum(axis=1))[:, None]
    return direct + rise[:, :, None] * push[:, None]


def _responses(
    fitted: Fitted, household: Any, group: Any, dims: dict[str, Any], progressbar: bool
) -> xr.Dataset:
    chosen, groups, dim = selection = read_selection(fitted, household, group, "reference")
    alone, quality = dim == "household", fitted.spec.quality
    n_goods, purchases = len(fitted.goods), Purchases(fitted, chosen)
    held = purchases.consumed if alone else purchases.spent(chosen.shares)
    # In a total, a product of two shares of the same good counts its rare purchases twice over.
    once = 1.0 if alone else 1 - np.diag(1 - purchases.chances)
    covariances = held[:, :, None] * (np.eye(n_goods) - once * held[:, None])
    # The part of any further real spending on a good that buys more of it, and not a better kind.
    physical = np.ones(n_goods) if quality is None else 1 - quality

    def pooled(weights: Any, values: np.ndarray) -> np.ndarray:
        return (weights @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def compute(draw: int) -> dict[str, np.ndarray]:
        if alone:
            average = groups.totals(np.ones(chosen.rows.size))
        else:
            average = groups.means(np.exp(chosen.spending) * fitted.weights(draw)[chosen.rows])
        shares, curvature = average @ held, -pooled(average, covariances)
        per_share = physical / np.where(shares > 0, shares, np.nan)
        mean = compensation = np.zeros(1)
        for places, state in fitted.states(draw, chosen):
            each = purchases.derivatives(share_derivatives(state), places, alone)
            weights, paid = average[:, places], each[:, :, n_goods, None] * held[places, None]
            mean, compensation = mean + pooled(weights, each), compensation + pooled(weights, paid)
        compensation = once * compensation
        by_price, by_income = mean[:, :, :n_goods], mean[:, :, n_goods]
        found = {
            "share_hicksian": by_price + compensation,
            "share_marshallian": by_price,
            "share_income": by_income,
            "slutsky": by_price + compensation + curvature,
            "hicksian": (by_price + compensation + curvature) * per_share[:, :, None],
            "marshallian": by_price * per_share[:, :, None] - np.diag(physical),
            "income": physical + by_income * per_share,
        }
        if fitted.frame.has("C"):
            found["share_demographic"] = mean[:, :, n_goods + 1 :]
        return found

    found = fitted.collect(compute, dims, selection.along, progressbar)
    return fitted.with_weights(found, chosen) if alone else found


def elasticities(
    idata: Sampled,
    *,
    household: Any = None,
    group: Any = None,
    sampling_error: bool = True,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Price and income elasticities, and the semi-elasticities of the shares.

    By default they are those of total demand. A household keeps its own tastes and cost
    function, and the reference household buys every good. For a good that a household does not buy,
    its semi-elasticities are zero and its elasticities, being undefined, are NaN. Those of a group
    are of its total demand, so they exist as soon as one member buys the good.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi``.
    household : "reference", "all", label or list of labels, optional
        Households to take one by one. ``"all"`` and a list add the dimension ``household``.
    group : int, "all", "cluster", list of labels or pandas.Series, optional
        Households to pool, with their survey weights; by default all. A boolean Series picks one
        group, and any other names each household's. ``"cluster"`` gives those of :func:`clusters`.
        A number gives that many groups with as many people each, 1 being the poorest. They are
        ranked by expenditure for each person, deflated by period if the fit has ``time=``, and as
        predicted if it has ``instruments=``.
    sampling_error : bool
        Whether a group's figures are those of the population, with the survey's sampling error.
        If not, they are those of the surveyed households.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        ``hicksian`` and ``marshallian`` (good, price) and ``income`` (good) are elasticities of
        quantities, net of any response of quality that unit values show. ``share_hicksian``,
        ``share_marshallian`` and ``share_income`` are derivatives of shares in log prices and log
        expenditure, and ``share_demographic`` in demographics.
    """
    fitted = Fitted(idata, draws, sampling_error)
    return _responses(fitted, household, group, _ELASTICITIES, progressbar)


def slutsky(
    idata: Sampled,
    *,
    household: Any = "reference",
    group: Any = None,
    sampling_error: bool = True,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The normalised Slutsky matrix: ``A + B y + w w' - diag(w)`` where all goods are bought.

    Parameters
    ----------
    idata, household, group, sampling_error, draws, progressbar
        As for :func:`elasticities`, but the default is the reference household. A group's matrix
        is the mean weighted by expenditure.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, good and price.
    """
    fitted = Fitted(idata, draws, sampling_error)
    return _responses(fitted, household, group, {"slutsky": _MATRIX}, progressbar)["slutsky"]
