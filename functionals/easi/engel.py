"""Engel curves: budget shares as expenditure grows."""

from typing import Any

import numpy as np
import xarray as xr

from econzoo.data.arguments import check_count, check_flag, check_positive
from econzoo.data.stored import Sampled
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.groups import read_groups
from econzoo.functionals.easi.households import State
from econzoo.functionals.totals import Groups
from econzoo.numerics.compiling import kernel

_POINTS = 40


@kernel(fastmath=True, error_model="numpy")
def _add_censored(
    points: np.ndarray,
    curves: np.ndarray,
    scales: np.ndarray,
    parts: np.ndarray,
    numbers: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each household's observed shares to its group's ``totals``, by good and point.

    ``parts`` are the households' levels, slopes, errors and the shares that take those back.
    """
    n_goods, n_points = curves.shape
    latent, sums = np.empty((n_goods, n_points)), np.empty((3, n_points))
    for i in range(numbers.size):
        for point in range(n_points):
            sums[0, point] = sums[1, point] = sums[2, point] = 0.0
        for j in range(n_goods):
            error, taken = parts[2, i, j], parts[3, i, j]
            for point in range(n_points):
                sums[0, point] += scales[j, point] * error
                sums[1, point] += scales[j, point] * taken
        for point in range(n_points):
            sums[0, point] /= sums[1, point]
        for j in range(n_goods):
            level, slope = parts[0, i, j], parts[1, i, j]
            error, taken = parts[2, i, j], parts[3, i, j]
            for point in range(n_points):
                taste = scales[j, point] * (error - taken * sums[0, point])
                latent[j, point] = max(
                    curves[j, point] + level + slope * points[point] + taste, 0.0
                )
                sums[2, point] += latent[j, point]
        for point in range(n_points):
            sums[2, point] = weights[i] / sums[2, point]
        for j in range(n_goods):
            for point in range(n_points):
                totals[numbers[i], j, point] += latent[j, point] * sums[2, point]


def _at_reference_prices(state: State, own_traits: bool, points: np.ndarray) -> tuple[Any, Any]:
    """The ``scales`` and ``parts`` of :func:`_add_censored`.

    Households keep their whole tastes, so that the curve's height has only the sampling error that
    the weights bring, and not the intercept's as well.
    """
    traits = state.households.traits * own_traits
    prices, spending = np.zeros(state.errors.shape), np.zeros(len(traits))
    system = state.moved(prices, spending, traits)
    errors, taken = state.spread_at(prices, spending, traits)
    slopes = np.zeros(errors.shape[1]) if state.slopes is None else state.slopes[1]
    parts = system.level - errors - state.blocks["b"][0], system.slope, errors, taken
    return np.exp(np.outer(slopes, points)), np.array(parts)


def engel_curves(
    idata: Sampled,
    expenditure: Any = None,
    *,
    group: Any = None,
    latent: bool = False,
    sampling_error: bool = True,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Mean budget shares by expenditure, at the reference prices.

    The mean is over the tastes of the households in the survey, with zeros counted as zeros, so
    the curves lie on the simplex.

    Parameters
    ----------
    idata, sampling_error, draws, progressbar
        As for :func:`elasticities`.
    expenditure : array_like, optional
        In money. By default, 40 points from the 1st to the 99th percentile of real expenditure.
    group : "all", "cluster", list of labels or pandas.Series, optional
        As for :func:`elasticities`. Members keep their demographics; without a group, everyone
        gets those of the reference household.
    latent : bool
        Give the polynomials ``sum(b[r] x^r)`` instead, which may fall below zero.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, any groups, expenditure and good.
    """
    check_flag("latent", latent)
    check_positive("expenditure", expenditure)
    if latent and group is not None:
        raise ValueError("latent=True gives the average polynomials, and takes no group.")
    fitted = Fitted(idata, draws, sampling_error)
    everyone, unit = fitted.everyone, fitted.spec.reference_expenditure
    chosen, groups, _ = selection = read_groups(fitted, "all" if group is None else group)
    if (chosen.rows < 0).any():
        raise ValueError("For the reference household's curves, leave group out.")
    if expenditure is None:
        weights = fitted.spec.survey_weights
        method: Any = "linear" if weights is None else "inverted_cdf"
        low, high = np.quantile(fitted.spec.stone, [0.01, 0.99], method=method, weights=weights)
        expenditure = unit * np.exp(np.linspace(low, high, _POINTS))
    expenditure = np.ravel(expenditure).astype(float)
    points = np.log(expenditure / unit)
    powers = np.vander(points, fitted["b"].shape[1], increasing=True)

    def compute(draw: int) -> dict[str, np.ndarray]:
        if latent:
            # b[0] misses the clusters that were not stored.
            missed, unstored = 0.0, fitted.unstored(draw)
            if unstored.any():
                errors = fitted.state(draw, everyone, 0).errors
                missed = errors[unstored].sum(axis=0) / unstored.size
            return {"share": (powers @ fitted["b"][draw] + missed)[None]}
        weights = groups.means(fitted.weights(draw)[chosen.rows]).sum(axis=0)
        totals = np.zeros((len(groups.members), len(fitted.goods), points.size))
        for places, state in fitted.states(draw, chosen):
            curves = (powers @ state.blocks["b"]).T.copy()
            scales, parts = _at_reference_prices(state, group is not None, points)
            _add_censored(
                points, curves, scales, parts, groups.codes[places], weights[places], totals
            )
        return {"share": totals.mT}

    dims, along = {"share": ("expenditure", "good")}, selection.along
    return fitted.collect(compute, dims, along, progressbar, expenditure=expenditure)["share"]


def binned_shares(idata: Sampled, bins: int = 12, *, group: Any = None) -> xr.Dataset:
    """The survey's own mean shares by real expenditure, to set beside the Engel curves.

    The curves hold prices and demographics fixed, and in a survey those go with expenditure. So
    each group's shares are first moved to the reference prices and its mean demographics, by a
    linear regression with a level for each bin.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi``.
    bins : int
        How many bins of equal weight each group is cut into.
    group
        As for :func:`engel_curves`.

    Returns
    -------
    xarray.Dataset
        By any groups and ``bin``: the geometric mean ``expenditure`` at the reference prices, and
        each good's mean ``share``. An empty bin has NaN.
    """
    check_count("bins", bins)
    fitted = Fitted(idata)
    chosen, groups, _ = read_groups(fitted, "all" if group is None else group)
    real = fitted.spec.stone[chosen.rows] * (chosen.rows >= 0)
    terms = np.c_[chosen.prices[:, :-1] - chosen.prices[:, -1:], chosen.traits]
    terms /= np.abs(terms).max(axis=0) + 1e-300
    means = np.full((len(groups.members), bins, 1 + len(fitted.goods)), np.nan)
    for table, rows in zip(means, groups.members, strict=True):
        weights, centred, shares = chosen.weights[rows], terms[rows], chosen.shares[rows]
        traits = centred[:, len(fitted.goods) - 1 :]
        traits -= weights @ traits / weights.sum()
        cells, root = Groups.by_rank(real[rows], weights, bins), np.sqrt(weights)[:, None]
        design = np.c_[centred, np.eye(bins)[cells.codes]]
        shares -= centred @ np.linalg.lstsq(root * design, root * shares)[0][:-bins]
        totals = cells.totals(weights) @ np.c_[np.ones(rows.size), real[rows], shares]
        with np.errstate(invalid="ignore"):
            table[np.asarray(cells.labels) - 1] = totals[:, 1:] / totals[:, :1]
    money, names = fitted.spec.reference_expenditure * np.exp(means[..., 0]), groups.labels
    found = xr.Dataset(
        {
            "expenditure": (("group", "bin"), money),
            "share": (("group", "bin", "good"), means[..., 1:]),
        },
        {"good": fitted.goods.to_numpy()},
    )
    return found.squeeze("group") if names is None else found.assign_coords(group=names.to_numpy())
