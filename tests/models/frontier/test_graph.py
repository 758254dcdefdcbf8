"""The frontier's graph is whole: its density, predictions and pointwise likelihood."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from econzoo.custom_steps.hooks.plan import find_plan
from support.frontier import VARIANTS, dense_weights, small_model, some_values, terms, total_of
from support.proofs import sample, z_limit


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_likelihood_is_the_papers(variant):
    model = small_model(**VARIANTS[variant])
    values, problem = some_values(model), find_plan(model).problem
    sign = -1 if VARIANTS[variant].get("kind") == "production" else 1
    fitted = problem.x @ values["beta"] + values["effect"][problem.unit]
    fitted += sign * total_of(values, dense_weights(variant))[problem.unit, problem.slot]
    expected = stats.norm.logpdf(problem.y, fitted, values["sigma_noise"]).sum()
    assert terms(model, values, vars=["y"]) == pytest.approx(expected)


def test_the_gradient_through_the_spillovers():
    model = small_model(constraints=["0 <= x <= 1.2", "Intercept + x <= 3"], sampler="nuts")
    point = model.initial_point()
    logp, slope = model.compile_logp(mode="FAST_COMPILE"), model.compile_dlogp(mode="FAST_COMPILE")
    numeric = []
    for name in (variable.name for variable in model.value_vars):
        for h in 1e-6 * np.eye(point[name].size):
            up, down = (
                point | {name: point[name] + s * h.reshape(point[name].shape)} for s in (1, -1)
            )
            numeric.append((logp(up) - logp(down)) / 2e-6)
    np.testing.assert_allclose(slope(point), numeric, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("inefficiency", ["exponential", "halfnormal"])
def test_prior_draws_have_the_median_efficiency_and_obey_the_constraints(inefficiency):
    model = small_model(inefficiency=inefficiency, constraints=["x >= 0.5"])
    quick = {"mode": "FAST_COMPILE"}
    prior = pm.sample_prior_predictive(600, model=model, random_seed=1, compile_kwargs=quick)
    assert prior.prior["beta"].sel(term="x").min() >= 0.5
    assert prior.prior_predictive["y"].sizes["observation"] == 27
    above = (np.exp(-prior.prior["inefficiency"]) > 0.8).mean(("unit", "time")).to_numpy()
    assert abs(above.mean() - 0.5) < z_limit(2) * above.std() / np.sqrt(600)


@pytest.mark.filterwarnings("error::UserWarning", "ignore:PyTensor could not link")
def test_posterior_predictive_and_log_likelihood():
    model = small_model(gaps=True)
    idata = sample(model, 100, 50)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    last = {name: idata.posterior[name].to_numpy()[1, -1] for name in idata.posterior.data_vars}
    [expected] = terms(model, last, vars=["y"], sum=False)
    np.testing.assert_allclose(idata.log_likelihood["y"][1, -1], expected)

    drawn = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False)
    error = (drawn.posterior_predictive["y"] - idata.observed_data["y"]) / idata.posterior[
        "sigma_noise"
    ]
    # A replicate and the observation each miss the fitted value by about one sigma.
    assert 1 < float((error**2).mean()) < 3
