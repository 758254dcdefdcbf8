"""One partition that stands for the posterior of the clusters, and what its groups are like."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import xlogy

from econzoo.data.stored import Sampled
from econzoo.functionals.easi.fitted import Fitted
from econzoo.models.distributions.chinese_restaurant import number_by_size
from econzoo.models.easi_demand.reference import weighted_median

_CANDIDATES, _JUDGES, _ROUNDS = 50, 200, 10


def _overlaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rows, columns = first.max() + 1, second.max() + 1
    return np.bincount(first * columns + second, minlength=rows * columns).reshape(rows, columns)


def _loss(estimate: np.ndarray, partitions: np.ndarray) -> float:
    """The mean variation of information from the partitions, but for terms in them alone."""
    sizes = np.bincount(estimate)
    shared = [xlogy(table, table).sum() for table in (_overlaps(p, estimate) for p in partitions)]
    return float(xlogy(sizes, sizes).sum() - 2 * np.mean(shared))


def _votes(estimate: np.ndarray, partitions: np.ndarray) -> np.ndarray:
    """How often each household sits in a cluster that mostly belongs to each group."""
    votes, everyone = np.zeros((estimate.size, estimate.max() + 1)), np.arange(estimate.size)
    for labels in partitions:
        votes[everyone, _overlaps(labels, estimate).argmax(axis=1)[labels]] += 1
    return votes / len(partitions)


def _evenly(partitions: np.ndarray, count: int) -> np.ndarray:
    return partitions[:: -(-len(partitions) // count)]


def central_partition(partitions: np.ndarray) -> np.ndarray:
    """A partition with a low expected variation of information (Wade and Ghahramani 2018).

    It starts from the best of some draws, and moves households to the groups that they most often
    sit with for as long as that helps. Only overlaps enter, so the draws' labels play no part.
    """
    judges = _evenly(partitions, _JUDGES)
    best = min(_evenly(partitions, _CANDIDATES), key=lambda labels: _loss(labels, judges))
    loss = _loss(best := number_by_size(best), judges)
    for _ in range(_ROUNDS):
        moved = number_by_size(_votes(best, judges).argmax(axis=1))
        if (lower := _loss(moved, judges)) >= loss:
            break
        best, loss = moved, lower
    return best


def fitted_partition(fitted: Fitted) -> np.ndarray:
    """Each household's group in the central partition of a fit."""
    if fitted.settings["errors"] != "dp":
        raise ValueError("This fit has normal errors, and so no clusters. Fit with errors='dp'.")
    return central_partition(fitted["cluster"].astype(np.int64, copy=False))


def clusters(idata: Sampled, *, draws: int | None = None, progressbar: bool = True) -> xr.Dataset:
    """A point estimate of the taste clusters, with their profiles.

    A mixture also spends clusters on skewness and outliers, and their number is not consistently
    estimated (Miller and Harrison 2014): read small groups with care.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of ``models.easi`` with ``errors="dp"``.
    draws : int, optional
        Use this many evenly spaced draws of each chain.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        By household: its group (``cluster``, 0 the largest) and the ``probability`` of sitting
        with it. By ``group``: ``members``, their ``portion`` of the population, mean ``shares``,
        fraction of ``zeros``, median ``expenditure``, mean ``demographics`` less the reference
        household's, and draws of its ``taste``, which is its members' mean latent share less that
        of like households at large.
    """
    fitted = Fitted(idata, draws)
    labels, everyone = fitted_partition(fitted), fitted.everyone
    partitions, weights = fitted["cluster"].astype(np.int64, copy=False), everyone.weights
    sizes, masses, rows = np.bincount(labels), np.bincount(labels, weights), np.arange(labels.size)
    average = sparse.csr_array((weights / masses[labels], (labels, rows)))

    def compute(draw: int) -> dict[str, np.ndarray]:
        tastes = fitted.state(draw, everyone).tastes
        return {"taste": average @ tastes - weights @ tastes / weights.sum()}

    groups = np.arange(sizes.size)
    found = fitted.collect(compute, {"taste": ("good",)}, ("group", groups), progressbar)
    money = fitted.money(everyone)
    medians = [weighted_median(money[labels == g], weights[labels == g]) for g in groups]
    found = found.assign_coords(household=fitted.labels.to_numpy()).assign(
        cluster=("household", labels),
        probability=("household", _votes(labels, partitions)[rows, labels]),
        members=("group", sizes),
        portion=("group", masses / masses.sum()),
        shares=(("group", "good"), average @ everyone.shares),
        zeros=(("group", "good"), average @ (everyone.shares == 0).astype(float)),
        expenditure=("group", medians),
    )
    if not fitted.frame.has("C"):
        return found
    found["demographics"] = ("group", "demographic"), average @ everyone.traits
    return found.assign_coords(demographic=fitted.demographics.to_numpy())
