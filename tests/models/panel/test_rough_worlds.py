"""One large panel from outside the model for each option: skewed errors, trends, lost rows."""

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import lat2W
from scipy import sparse

from econzoo import models
from econzoo.custom_steps.sampling.chain import draw_chain
from support.proofs import z_limit


def _world(side, periods, truth, noise, lost=0.0):
    rng, size = np.random.default_rng(1), side * side
    weights = lat2W(side, side, rook=False).full()[0]
    weights /= weights.sum(axis=1, keepdims=True)
    multiplier = np.linalg.inv(np.eye(size) - truth["phi"] * weights)
    y, effect, frames = np.zeros(size), rng.uniform(-2, 2, size), []
    for t in range(-30, periods):
        x = effect / 2 + rng.laplace(size=size) + t / 5
        errors = effect + np.sin(t) + t / 3 + noise * (rng.gamma(8, size=size) - 8) / np.sqrt(8)
        near = truth.get("theta", 0) * x + truth.get("eta", 0) * y
        y = multiplier @ (truth.get("gamma", 0) * y + x + weights @ near + errors)
        frames.append(pd.DataFrame({"unit": range(size), "time": t, "y": y, "x": x}))
    table = pd.concat(frames[30:])
    return table[rng.random(len(table)) >= lost], pd.DataFrame(weights)


def _assert_recovered(truth, table, weights, formula="y ~ x", draws=150, **options):
    model = models.spatial_panel(
        formula, table, weights=weights, unit="unit", time="time", **options
    )
    drawn = draw_chain(model, draws, tune=30, random_seed=1)
    for name, value in truth.items():
        assert abs(drawn[name].mean() - value) < z_limit(len(truth)) * drawn[name].std() < 0.2


@pytest.mark.parametrize("options", [{"time_effects": True}, {"formula": "y ~ x + C(time)"}])
def test_few_units_and_many_periods(options):
    # The uncorrected likelihood gives 0.15.
    _assert_recovered({"phi": 0.4}, *_world(4, 60, {"phi": 0.4}, 1.0), robust=False, **options)


@pytest.mark.filterwarnings("ignore:.*rows are absent")
@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_every_option_with_a_tenth_of_the_rows_lost(effects):
    # With errors this small, taking the predicted regressors for known ones biases phi.
    truth = {"phi": 0.4, "gamma": 0.5, "eta": -0.2, "theta": -0.8}
    options = {"durbin": True, "time_effects": True, "space_time": True, "lags": 1}
    _assert_recovered(truth, *_world(25, 8, truth, 0.2, lost=0.1), effects=effects, **options)


@pytest.mark.filterwarnings("ignore:.*rows are absent")
@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_units_that_enter_late_with_a_persistent_regressor(effects):
    # Predicting absent rows from residuals about the units' means gives a beta of about 1.05.
    rng, units = np.random.default_rng(1), 4000
    (effect, x, y), entry, frames = rng.normal(size=(3, units)), rng.integers(0, 5, units), []
    for t in range(-20, 8):
        x = 0.7 * x + 0.7 * rng.normal(size=units)
        y = 0.6 * y + (x + effect) + effect + rng.normal(size=units)
        frame = pd.DataFrame({"unit": range(units), "time": t, "y": y, "x": x + effect})
        frames.append(frame[t >= entry])
    truth = {"beta": 1.0, "gamma": 0.6}
    _assert_recovered(truth, pd.concat(frames), None, draws=60, effects=effects, lags=1)


def test_a_short_panel_of_very_many_units_agrees_with_fixed_effects():
    # Effects that do not follow the neighbours' regressors put the two 0.018 apart.
    rng, block, shape = np.random.default_rng(1), lat2W(10, 10, rook=False).full()[0], (100, 200)
    block /= block.sum(axis=1, keepdims=True)
    smooth, multiplier = (np.linalg.inv(np.eye(100) - rho * block) for rho in (0.5, 0.2))
    (effect, swing, y), frames = smooth @ rng.normal(size=(3, *shape)), []
    for t in range(-40, 5):
        swing = 0.9 * swing + 0.44 * smooth @ rng.normal(size=shape)
        y = multiplier @ (0.7 * y + (x := swing + effect / 2) + effect + rng.normal(size=shape))
        columns = {"unit": range(y.size), "time": t, "y": y.ravel("F"), "x": x.ravel("F")}
        frames += [pd.DataFrame(columns)] * (t >= 0)
    layout = {"weights": sparse.block_diag([sparse.csr_array(block)] * 200), "lags": 1}
    phis = []
    for options in ({}, {"effects": "fixed", "robust": False}):
        model = models.spatial_panel(
            "y ~ x", pd.concat(frames), unit="unit", time="time", **layout, **options
        )
        phis.append(draw_chain(model, 150, tune=30, random_seed=1, var_names=["phi"])["phi"])
    assert abs(phis[0].mean() - phis[1].mean()) < 1.5 * phis[1].std()
