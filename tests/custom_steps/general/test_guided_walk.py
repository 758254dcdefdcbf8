import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from econzoo.custom_steps import GuidedWalkMetropolis
from support.general_steps import UNCOMPILED, assert_moments, effective_size, run


def walk(variables, **options):
    return GuidedWalkMetropolis(variables, compile_kwargs=UNCOMPILED, **options)


def test_independent_elements_move_at_once_and_each_tunes_its_own_scale():
    counts = np.array([0, 3, 40, 5_000, 2_000_000])
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2.0, 1.0, shape=5)
        pm.Poisson("counts", rate, observed=counts)
        step = GuidedWalkMetropolis([rate])
    draws = run(model, [step], 6_000, tune=1_500)["rate_log__"]
    assert step.n_groups == 1
    shape = counts + 2
    assert_moments(draws, special.digamma(shape) - np.log(2), special.polygamma(1, shape) ** 0.5)
    accepted = (np.diff(draws, axis=0) != 0).mean(axis=0)
    assert ((accepted > 0.5) & (accepted < 0.6)).all()


def test_neighbours_never_move_together():
    n = 6
    with pm.Model() as model:
        x = pm.Normal("x", np.arange(n), 1.0)
        pm.Potential("smooth", -0.5 * pt.sum(pt.diff(x) ** 2))
        step = GuidedWalkMetropolis([x])
    assert step.n_groups == 2
    D = np.diff(np.eye(n), axis=0)
    covariance = np.linalg.inv(np.eye(n) + D.T @ D)
    draws = run(model, [step], 20_000, tune=500)["x"]
    mean = covariance @ np.arange(n)
    assert_moments(draws, mean, np.diag(covariance) ** 0.5)
    assert_moments(draws @ D.T, D @ mean, np.diag(D @ covariance @ D.T) ** 0.5)


def test_a_check_on_all_elements_binds_each_alone():
    with pm.Model() as model:
        sigma = pm.Normal("sigma", 0.5, 1.0, shape=3)
        pm.Normal("y", 0.0, sigma, observed=[0.5, 0.5, 0.5])
        step = walk([sigma])
    assert step.n_groups == 1
    grid = np.linspace(1e-3, 8, 8_000)
    weights = stats.norm.pdf(grid, 0.5) * stats.norm.pdf(0.5, 0, grid)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_moments(run(model, [step], 3_000, tune=200)["sigma"], mean, sd)


def test_a_constraint_on_the_sum_ties_all_elements():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3, initval=np.ones(3))
        pm.Potential("positive", pt.switch(x.sum() > 0, 0.0, -np.inf))
        step = walk([x])
    assert step.n_groups == 3
    total = run(model, [step], 2_000, tune=200)["x"].sum(axis=1)
    assert total.min() > 0
    assert_moments(total, *(f(scale=3**0.5) for f in (stats.halfnorm.mean, stats.halfnorm.std)))


def test_a_term_that_sees_the_block_only_through_a_shape_counts():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("count", -1.0 * x[x > 0].size)
        step = walk([x])
    share = special.expit(-1.0)
    positive = run(model, [step], 1_500, tune=200)["x"] > 0
    assert_moments(positive, share, np.sqrt(share * (1 - share)))


def test_the_guided_walk_beats_the_random_walk():
    with pm.Model() as model:
        x = pm.Normal("x", shape=30)
        steps = [walk([x], guided=guided) for guided in (True, False)]
    guided, random = (
        np.mean([effective_size(d) for d in run(model, [step], 2_000, tune=300)["x"].T])
        for step in steps
    )
    assert guided > 1.1 * random


def test_set_data_changes_the_groups_and_the_size():
    with pm.Model() as model:
        X, y = pm.Data("X", np.eye(3)), pm.Data("y", np.zeros(3))
        x = pm.Normal("x", shape=X.shape[1])
        pm.Normal("fit", X @ x, 1.0, observed=y)
        step = walk([x])
        assert step.n_groups == 1
        pm.set_data({"X": np.eye(3) + np.eye(3, k=2)})
        step.step(model.initial_point())
        assert step.n_groups == 2
        pm.set_data({"X": np.eye(4), "y": np.full(4, 6.0)})
    assert_moments(run(model, [step], 1_500, tune=200)["x"], np.full(4, 3.0), 0.5**0.5)


def test_only_warm_up_disperses_and_adapts():
    with pm.Model() as model:
        step = walk([pm.Normal("x", 0.0, 1e-3, shape=50)], scale=1e-3)
    assert np.abs(run(model, [step], 20)["x"]).max() < 1e-2
    assert (step.scale == 1e-3).all()
    assert run(model, [step], 1, tune=1)["x"].std() > 0.3


def test_a_chain_owes_nothing_to_the_one_before():
    with pm.Model() as model:
        step = walk([pm.Normal("x", shape=2), pm.HalfNormal("s")], sweeps=2)
    first, _, again = (run(model, [step], 10, tune=10, seed=seed) for seed in (0, 1, 0))
    np.testing.assert_equal(first, again)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 0.0}, "scale must be"),
        ({"scale": [1.0, 2.0]}, "2 values for 3 elements"),
        ({"target_accept": 55}, "target_accept"),
        ({"sweeps": 0}, "sweeps"),
    ],
)
def test_bad_options_are_named(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        walk([pm.Normal("x", shape=3)], **options)


def test_a_discrete_variable_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="'k' is int64"):
        walk([pm.Poisson("k", 3.0)])
