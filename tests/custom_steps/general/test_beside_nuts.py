"""Both general steps in somebody else's model, through ``pm.sample``."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from econzoo.custom_steps import GuidedWalkMetropolis, TruncatedNormalBlock
from support.general_steps import run

Y = np.array([-1.2, 0.4, -0.3, 0.9, -2.0, 0.1])


@pytest.fixture(scope="module")
def scheme():
    with pm.Model() as model:
        level = pm.Normal("level")
        shift = pm.HalfNormal("shift")
        sigma = pm.LogNormal("sigma", 0.0, 0.5)
        pm.Normal("y", level + shift, sigma, observed=pm.Data("data", Y))
        return model, [TruncatedNormalBlock([shift], upper=1.0), GuidedWalkMetropolis([sigma])]


def sample(scheme, **options):
    model, steps = scheme  # PyMC adds a fresh NUTS for the variable that is left
    options = {"progressbar": False, "compute_convergence_checks": False} | options
    return pm.sample(model=model, step=list(steps), chains=2, random_seed=1, **options)


def test_the_posterior_matches_quadrature(scheme):
    idata = sample(scheme, draws=3_000, tune=500, cores=1)
    axes = {
        "level": np.linspace(-4, 3, 100),
        "shift": (np.arange(60) + 0.5) / 60,
        "sigma": np.linspace(0.2, 5, 100),
    }
    level, shift, sigma = grids = np.meshgrid(*axes.values())
    weights = stats.norm.pdf(level) * stats.norm.pdf(shift) * stats.lognorm.pdf(sigma, 0.5)
    for y in Y:
        weights *= stats.norm.pdf(y, level + shift, sigma)
    for name, grid in zip(axes, grids, strict=True):
        for power in (1, 2):
            draws = idata.posterior[name].values ** power
            error = draws.std() / np.sqrt(az.ess(draws, method="mean"))
            assert abs(draws.mean() - np.average(grid**power, weights=weights)) < 4.5 * error
    found = idata.sample_stats
    assert found["acceptance_rate"].shape == found["guided_walk_accept"].shape == (2, 3_000)
    assert 0.45 < found["guided_walk_accept"].mean() < 0.65
    assert (found["truncated_normal_accept"] == 1).all()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_the_draws_do_not_depend_on_cores(scheme, context):
    alone = sample(scheme, draws=20, tune=20, cores=1)
    apart = sample(scheme, draws=20, tune=20, cores=2, mp_ctx=context, progressbar=True)
    for name in ("level", "shift", "sigma"):
        # A spawned worker loads numba's code from disk, which may round otherwise than when fresh.
        np.testing.assert_allclose(alone.posterior[name], apart.posterior[name], rtol=1e-7)
    assert (alone.posterior["shift"][0] != alone.posterior["shift"][1]).all()


def test_a_pickled_step_follows_its_own_model_s_data(scheme):
    model, steps = cloudpickle.loads(cloudpickle.dumps((scheme[0], scheme[1][:1])))
    pm.set_data({"data": np.full(6, 500.0)}, model=model)
    assert (run(model, steps, 20)["shift_log__"] > np.log(0.99)).all()
