"""The plain call, on data that misled the paper's model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from econzoo import data, models
from econzoo.custom_steps import FrontierGibbs
from econzoo.custom_steps.sampling.chain import draw_chain

pytestmark = pytest.mark.filterwarnings("ignore:The least-squares residuals")
YEARS = 8


def fit(y, start=None, **options):
    """Costs by firm and year, with a trend."""
    firm, year = np.indices(y.shape).reshape(2, -1)
    table = pd.DataFrame({"firm": firm, "year": year, "y": y.ravel(), "public": firm % 2})
    layout = {"kind": "cost", "weights": None, "unit": "firm", "time": "year"}
    step = FrontierGibbs(model=models.spatial_frontier("y ~ year", table, **layout | options))
    return draw_chain(step, 150, tune=150, random_seed=1, start=start and step.start() | start)


def scores(drawn):
    return np.exp(-drawn["inefficiency"] - drawn["persistent_inefficiency"][..., None]).mean((0, 2))


def covers(draws, truth):
    return abs(draws.mean() - truth) < 3.5 * draws.std()


def test_lasting_waste_is_scored_in_spite_of_decimal_slips():
    rng = np.random.default_rng(0)
    u = rng.gamma(1.3, 0.15, (80, 1)) + rng.exponential(0.07, (80, YEARS))
    y = u + rng.normal(0, 0.03, (80, 1)) + rng.normal(0, 0.05, u.shape)
    y[[3, 40], [1, 5]] += np.log([0.1, 10])
    found, truth = scores(fit(y)), np.exp(-u).mean(axis=1)
    assert stats.spearmanr(found, truth).statistic > 0.9
    assert found.mean() == pytest.approx(truth.mean(), abs=0.04)


def test_effects_are_not_taken_for_waste():
    rng = np.random.default_rng(0)
    u = rng.exponential(0.07, (80, YEARS))
    y = u + rng.normal(0, 0.1, (80, 1)) + rng.normal(0, 0.05, u.shape)
    assert scores(fit(y)).mean() == pytest.approx(np.exp(-u).mean(), abs=0.04)


def test_determinants_scale_lasting_waste_apart_from_the_rest():
    rng = np.random.default_rng(0)
    lasting = rng.exponential(np.tile([0.1, 0.35], 40))[:, None]
    y = lasting + rng.exponential(0.08, (80, YEARS)) + rng.normal(0, 0.05, (80, YEARS))
    drawn = fit(y, determinants="public")
    assert covers(drawn["delta_persistent"], np.log(3.5)) and covers(drawn["delta"], 0.0)
    assert (drawn["delta_persistent"] > 0).all()


def test_smooth_weather_is_no_spillover_even_from_a_start_that_says_so():
    rng, places = np.random.default_rng(0), np.indices((8, 8)).reshape(2, -1).T
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    root = np.linalg.cholesky(np.exp(-((distance / 3) ** 2)) + 1e-8 * np.eye(64))
    u = rng.exponential(0.25, (64, YEARS))
    y = u + 0.25 * root @ rng.normal(size=u.shape) + rng.normal(0, 0.1, u.shape)
    drawn = fit(y, {"rho": 0.85, "psi": -0.3}, weights=1.0 * (distance == 1))
    assert covers(drawn["rho"], 0.0) and drawn["psi"].min() > 0.6
    assert scores(drawn).mean() == pytest.approx(np.exp(-u).mean(), abs=0.06)


def test_a_true_spillover_and_decay_are_found():
    world = {"units": 64, "rho": 0.5, "sigma_effect": 0.0, "time_varying": "decay", "decay": 0.08}
    firms = data.simulate_frontier(**world, psi=0.4, nu=4, random_seed=0)
    layout = {"weights": firms.weights, "unit": "unit", "time": "time", "time_varying": "decay"}
    model = models.spatial_frontier("y ~ x", firms.data, kind="cost", **layout)
    drawn = draw_chain(model, 150, tune=150, random_seed=1)
    for name in ("rho", "decay", "psi", "nu", "sigma_noise"):
        assert covers(drawn[name], firms.truth[name]), name


def test_a_spillover_is_found_from_a_start_that_calls_it_weather():
    firms = data.simulate_frontier(units=64, periods=YEARS, rho=0.8, random_seed=0)
    y = (firms.data["y"] - firms.data["x"]).to_numpy().reshape(64, YEARS)
    assert fit(y, {"rho": 0.0, "psi": 0.85}, weights=firms.weights)["rho"].min() > 0.5


def test_little_noise_on_few_firms_gives_no_divergence():
    world = {"units": 30, "periods": 4, "rho": 0, "sigma_noise": 0.03, "mean_persistent": 0.2}
    firms = data.simulate_frontier(**world, sigma_effect=0.05, random_seed=0)
    layout = {"weights": None, "unit": "unit", "time": "time"}
    model = models.spatial_frontier("y ~ x", firms.data, kind="cost", **layout)
    step = FrontierGibbs(model=model, sweeps=1)
    draw_chain(step, 1, tune=300, random_seed=1)
    drawn, statistics = step.draw(1000)
    assert not statistics["diverging"].any() and covers(drawn["sigma_noise"], 0.03)


def test_waste_with_a_long_tail_is_found_from_a_start_that_calls_it_student_noise():
    """By quadrature, that start's peak has about exp(-20) of the mass."""
    rng, firm, year = np.random.default_rng(0), *np.indices((80, 6)).reshape(2, -1)
    u = rng.exponential(0.2 * np.exp(-0.6 * (year - 2)))
    table = pd.DataFrame({"firm": firm, "year": year, "y": u + rng.normal(0, 0.05, u.size)})
    layout = {"kind": "cost", "weights": None, "unit": "firm", "time": "year"}
    step = FrontierGibbs(model=models.spatial_frontier("y ~ C(year)", table, **layout))
    start = {"nu": 2.1, "sigma_noise": 0.11, "mean_inefficiency": 0.04, "mode_inefficiency": 1.5}
    drawn = draw_chain(step, 100, tune=100, random_seed=1, start=step.start() | start)
    assert drawn["mean_inefficiency"].mean() == pytest.approx(u.mean(), abs=0.04)


def test_a_cycle_beside_local_weather_is_no_spillover():
    world = {"units": 36, "periods": 16, "rho": 0, "psi": 0.5, "mean_inefficiency": 0.01}
    firms = data.simulate_frontier(**world, sigma_noise=0.03, random_seed=0)
    y = (firms.data["y"] - firms.data["x"]).to_numpy().reshape(36, 16)
    drawn = fit(y + np.random.default_rng(0).normal(0, 0.05, 16), weights=firms.weights)
    assert covers(drawn["sigma_shock"], 0.05) and covers(drawn["psi"], 0.5)
    assert np.median(drawn["rho"]) < 0.5


def test_the_prior_does_not_lift_passing_waste_above_what_varies():
    rng = np.random.default_rng(0)
    u = rng.exponential(0.15, (80, 1)) + (passing := rng.exponential(0.005, (80, 4)))
    drawn = fit(u + rng.normal(0, 0.01, u.shape))
    assert drawn["mean_inefficiency"].mean() == pytest.approx(passing.mean(), abs=0.005)
