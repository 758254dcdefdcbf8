"""One word means one thing in every model."""

import numpy as np
import pytest
from libpysal.weights import KNN

from econzoo import data, models

FIRMS = data.simulate_frontier(n_units=9, n_periods=3, random_seed=1)
LAYOUT = {"weights": FIRMS.weights, "unit": "unit", "time": "time"}
FACTORIES = [(models.spatial_frontier, {"kind": "cost"}), (models.spatial_panel, {})]


@pytest.mark.parametrize(("factory", "more"), FACTORIES)
def test_none_and_pooled_are_one_model(factory, more):
    none, pooled = (
        factory("y ~ x", FIRMS.data, effects=word, **LAYOUT, **more) for word in ("none", "pooled")
    )
    assert none.coords == pooled.coords and "effect" not in none.named_vars


def test_simulators_take_both_names_of_their_sizes():
    assert FIRMS.data.equals(data.simulate_frontier(units=9, periods=3, random_seed=1).data)
    assert len(data.simulate_panel(units=9, periods=3).data) == 27
    assert len(data.simulate_iv(units=16).data) == 16
    with pytest.raises(ValueError, match="another name"):
        data.simulate_iv(n_units=25, units=16)


def test_leaving_out_the_weights_must_be_a_choice():
    with pytest.raises(TypeError, match="weights=None"):
        models.spatial_frontier("y ~ x", FIRMS.data, kind="cost")


def test_a_degree_beyond_rounding_is_refused():
    survey = data.simulate_easi(100, random_seed=1)
    with pytest.raises(ValueError, match="degree may be at most 15"):
        models.easi(survey.data, **survey.columns, degree=60)


def test_weights_built_from_a_sorted_table_get_both_cures():
    rows = FIRMS.data[["y", "x"]].sort_values("x")
    weights = KNN(np.random.default_rng(0).random((len(rows), 2)), k=6)
    with pytest.warns(UserWarning, match=r"ambiguous.*reset_index.*sort_index"):
        models.spatial_panel("y ~ x", rows, weights=weights, unit=None, time=None)


def test_weights_with_spare_units_say_how_to_subset():
    with pytest.raises(ValueError, match="w_subset"):
        models.spatial_panel("y ~ x", FIRMS.data.query("unit != 3"), **LAYOUT)
