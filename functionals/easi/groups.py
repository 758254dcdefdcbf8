"""What ``group=`` means in every functional."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from econzoo.data.arguments import check_count
from econzoo.data.labels import natural_order, storable
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.grouping import fitted_partition
from econzoo.functionals.easi.households import Households


class Groups(NamedTuple):
    """The members, the number of each one's group, and the groups' names if there are several."""

    members: Households
    numbers: np.ndarray
    names: pd.Index | None

    def totals(self, weights: np.ndarray) -> sparse.csc_array:
        """The matrix that adds up each group's members, with these weights."""
        return sparse.csc_array((weights, (self.numbers, np.arange(self.numbers.size))))

    def means(self, weights: np.ndarray) -> sparse.csc_array:
        """The same for their mean."""
        if not (sums := np.bincount(self.numbers, weights)).all():
            raise ValueError("In some group, every household has a survey weight of zero.")
        return self.totals(weights / sums[self.numbers])


def quantile_groups(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Numbers from 0 for groups of equal weight, by rising value; equal values stay together."""
    distinct = np.unique(values, return_inverse=True)[1]
    masses = np.bincount(distinct, weights)
    middles = (np.cumsum(masses) - masses / 2) / masses.sum()
    return np.minimum(middles * count, count - 1).astype(int)[distinct]


def read_groups(fitted: Fitted, group: Any, *, counts: bool = False) -> Groups:
    """With ``counts``, a whole number asks for that many groups by expenditure."""
    if isinstance(group, str) and group == "cluster":
        group = pd.Series(fitted_partition(fitted), fitted.labels)
    elif counts and isinstance(group, int | np.integer):
        check_count("group", group)
        numbers = quantile_groups(fitted.constant("log_expenditure"), fitted.weights, int(group))
        group = pd.Series(numbers + 1, fitted.labels)
    elif isinstance(group, xr.DataArray):
        group = group.to_series()
    elif isinstance(group, dict):
        group = pd.Series(group)
    if not isinstance(group, pd.Series):
        chosen = fitted.select(group)
        return Groups(chosen, np.zeros(chosen.rows.size, int), None)
    if group.isna().any():
        raise ValueError("group has missing values. Leave those households out with dropna().")
    if pd.api.types.is_bool_dtype(group):
        return read_groups(fitted, group.index[group.to_numpy(bool)])
    names = sorted(group.unique(), key=natural_order)
    if isinstance(group.dtype, pd.CategoricalDtype):
        names = list(group.cat.remove_unused_categories().cat.categories)
    places = {name: number for number, name in enumerate(names)}
    return Groups(fitted.select(group.index), np.array([places[n] for n in group]), storable(names))
