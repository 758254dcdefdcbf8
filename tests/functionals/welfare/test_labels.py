"""Labelled inputs give labelled results, or an error."""

import numpy as np
import pandas as pd
import pytest

from econzoo.data import Tariff
from econzoo.functionals import welfare

INCOME = pd.Series([1000.0, 5000.0, 2000.0], index=["b", "a", "b"])


def call(function=welfare.equivalent_variation, **arrays):
    effects = {"price_elasticity": -0.5, "income_elasticity": 0.3}
    return function(Tariff([2.0, 3.0], [10]), Tariff(2.0), **effects | arrays)


@pytest.mark.parametrize("function", [welfare.equivalent_variation, welfare.compensating_variation])
def test_series_give_a_series(function):
    scale = np.array([4.0, 5.0, 6.0])
    expected = pd.Series(call(function, income=INCOME.to_numpy(), scale=scale), INCOME.index)
    for given in (scale, pd.Series(scale, INCOME.index)):
        pd.testing.assert_series_equal(call(function, income=INCOME, scale=given), expected)


def test_labels_that_cannot_be_matched_are_refused():
    scale = pd.Series([4.0, 5.0, 6.0], index=["a", "b", "c"])
    with pytest.raises(ValueError, match="different indexes"):
        call(income=INCOME, scale=scale)
    with pytest.raises(TypeError, match="to_xarray"):
        call(income=INCOME, scale=scale.to_xarray())
