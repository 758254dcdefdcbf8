"""What the factory builds and refuses. Nothing here samples with PyMC."""

import numpy as np
import pandas as pd
import pytest

from econzoo import data, models
from econzoo.custom_steps.hooks.fused import draw_chain
from support.panel import build, with_gaps
from support.proofs import z_limit

SIM = data.simulate_panel(9, 5, 2, random_seed=1)
TABLE = SIM.data


def _draws(model):
    return draw_chain(model, 3, tune=3, random_seed=1)


def test_variables_and_dims():
    model = build(
        SIM, table=with_gaps(SIM, (3, 2, "y2")), spatial="full", spatial_error=True, lags=1
    )
    assert {rv.name: model.named_vars_to_dims[rv.name] for rv in model.basic_RVs} == {
        "beta": ("term", "response"),
        "phi": ("source", "response"),
        "psi": ("response",),
        "gamma": ("lag", "source", "response"),
        "error_cov": ("response", "other_response"),
        "effect_cov": ("response", "other_response"),
        "effect_slope": ("control", "response"),
        "effect": ("unit", "response"),
        "y_missing": ("gap",),
        "y": ("observation",),
    }
    assert model.coords["time"] == (2, 3, 4, 5)
    assert model.coords["gap"] == ("y2[3, 2]",)
    assert model.coords["control"] == (
        "y1[1]",
        "y2[1]",
        "W y1[1]",
        "W y2[1]",
        "mean(x1)",
        "mean(x2)",
    )


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"weights": None, "effects": "pooled"}, {"beta", "error_cov"}),
        (
            {"formula": "y1 ~ 1", "effects": "fixed", "lags": 1},
            {"phi", "gamma", "error_cov", "effect"},
        ),
        ({"table": TABLE[TABLE["time"] == 1], "time": None}, {"beta", "phi", "error_cov"}),
    ],
)
def test_smaller_models(options, names):
    model = build(SIM, **options)
    assert {rv.name for rv in model.free_RVs} == set(_draws(model)) == names


def test_order_and_spelling_do_not_matter():
    table = TABLE.sample(frac=1, random_state=0).convert_dtypes()
    table["unit"] = table["unit"].map("{:03d}".format)
    table["time"] = pd.to_datetime({"year": 2000, "month": table["time"], "day": 1})
    order = np.random.default_rng(0).permutation(9)
    weights = pd.DataFrame(SIM.weights.full()[0]).iloc[order, order[::-1]]
    untouched = table.copy()
    other = _draws(build(SIM, table=table.set_index(["unit", "time"]), weights=weights, lags=1))
    for name, value in _draws(build(SIM, lags=1)).items():
        np.testing.assert_allclose(other[name], value, atol=1e-9)
    pd.testing.assert_frame_equal(table, untouched)


def test_units_of_measurement_do_not_matter():
    options = {"formula": "y1 + y2 ~ x1 + x2", "spatial": "full", "lags": 1}
    plain = _draws(build(SIM, **options))
    scaled = _draws(build(SIM, table=TABLE.assign(y1=TABLE.y1 * 1e6, x2=TABLE.x2 / 1e4), **options))
    np.testing.assert_allclose(
        scaled["beta"], plain["beta"] * np.outer([1, 1, 1e4], [1e6, 1]), 1e-6
    )
    np.testing.assert_allclose(scaled["phi"], plain["phi"] * [[1, 1e-6], [1e6, 1]], 1e-6)


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_the_prior_leaves_a_year_and_its_square_free(effects):
    table = TABLE.assign(y1=TABLE.y1 + (TABLE.time - 3) ** 2, year=TABLE.time + 1980)
    model = build(SIM, "y1 ~ x1 + x2 + year + I(year**2)", table, effects=effects, weights=None)
    square = draw_chain(model, 300, tune=30, random_seed=1)["beta"][:, -1]
    assert abs(square.mean() - 1) < z_limit(2) * square.std() < 0.2


def test_an_absent_row_is_a_gap_when_no_regressor_needs_it():
    assert build(SIM, "y1 ~ 1", TABLE.drop(index=7), lags=1).coords["gap"] == ("y1[1, 3]",)


def test_initial_periods_need_no_regressors():
    table = TABLE.assign(x1=TABLE.x1.mask(TABLE.time == 1))
    np.testing.assert_array_equal(
        _draws(build(SIM, table=table, lags=1))["beta"], _draws(build(SIM, lags=1))["beta"]
    )


def test_the_papers_prior_keeps_phi_positive():
    sim = data.simulate_panel(random_seed=1)
    assert (draw_chain(build(sim, priors="paper"), 50, tune=20, random_seed=1)["phi"] > 0).all()


CENSUS = TABLE.assign(time=TABLE.time.map({1: 1970, 2: 1975, 3: 1980, 4: 1985, 5: 1996}))
FIXED = {"effects": "fixed"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (FIXED | {"table": TABLE.assign(x2=TABLE.unit)}, "'x2' does not vary.*random"),
        (FIXED | {"table": TABLE.assign(x2=TABLE.x1 + TABLE.unit)}, "collinear.*fixed effects"),
        ({"lags": 4}, "at least 6 periods.*fewer lags"),
        ({"table": CENSUS, "lags": 1}, "evenly spaced.*1985, 1996.*number the periods"),
        ({"table": TABLE.assign(time=list("abcde") * 9), "lags": 1}, "periods' order"),
        ({"table": TABLE.drop(index=7)}, r"no row for \(1, 3\)"),
        ({"table": TABLE.assign(x1=TABLE.x1.mask(TABLE.index == 4))}, "'x1' has missing"),
        ({"table": TABLE.assign(y2=1 - TABLE.y1), "formula": "y1 + y2 ~ x1"}, "'y2'.*exactly"),
        ({"table": TABLE.assign(y2=TABLE.unit)}, "'y2' is constant"),
        ({"table": TABLE.assign(y2=np.nan)}, "'y2' has no values"),
        (FIXED | {"table": TABLE.assign(y1=TABLE.y1.mask(TABLE.unit == 2))}, "Units 2 have no"),
        (FIXED | {"table": with_gaps(SIM, (3, 1, "y1")), "lags": 1}, "as given.*units 3"),
        ({"table": TABLE[TABLE.unit < 2], "weights": None}, "need more units"),
        ({"table": TABLE.assign(x2=TABLE.x1 + 3e-8 * TABLE.x2)}, "too nearly collinear"),
        ({"formula": "y1 + y2 ~ y1"}, "both sides"),
        ({"formula": "y1 ~ 1", "spatial_error": True}, "cannot tell"),
        ({"time": None, "lags": 1}, "need a panel"),
        ({"lags": 1.5}, "whole number"),
        ({"effects": "within"}, "effects must be one of"),
        ({"spatial_error": "no"}, "True or False"),
        ({"priors": "paper", "spatial": "full"}, "phi_sd"),
        ({"priors": models.PanelPriors(phi_bounds=(-2, 1))}, "stable range"),
        ({"priors": models.PanelPriors(beta_sd=[1, 2])}, "column for each response"),
        ({"priors": models.PanelPriors(error_df=1)}, "must exceed 1"),
        ({"priors": models.PanelPriors(error_scale=[[1, 2], [2, 1]])}, "positive definite"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        build(SIM, **options)
