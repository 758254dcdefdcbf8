"""One transition from a draw of the prior and its data must leave their joint law alone."""

from dataclasses import replace

import numpy as np
import pytest

from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.custom_steps.iv import paper as iv_paper
from econzoo.custom_steps.iv.gibbs import IVGibbs
from support.iv import STRUCTURE, draw_from_prior, ragged_model
from support.proofs import is_invariant

REPLICATIONS = 1000


def statistics(problem, values):
    """Light-tailed functions of the parameters, and of how they fit the data."""
    cov = values[problem.covariance_name]
    errors = iv_paper._errors(problem, values)
    found = [np.log(np.diag(cov)), np.arctan(cov[np.triu_indices(len(cov), 1)])]
    if problem.graph is not None:
        effect, sigma = values["spatial_effect"], values["sigma_spatial"]
        errors[:, 0] -= effect
        found += [
            np.log([sigma, effect @ STRUCTURE @ effect / sigma**2]),
            np.tanh(effect[-3:]) ** 2,
        ]
    white = np.linalg.solve(np.linalg.cholesky(cov), errors.T)
    found.append(np.log((white**2).sum(axis=1)))
    for name in sorted({problem.outcome_name, "first_stage"} & set(values)):
        found += [np.ravel(values[name]), np.ravel(values[name]) ** 2]
    return np.concatenate(found)


def leaves_the_joint_alone(model, transition):
    rng, template = np.random.default_rng(0), find_plan(model).problem
    before, after = [], []
    for _ in range(REPLICATIONS):
        values, y, regressors = draw_from_prior(rng, template)
        problem = replace(template, response=y, regressors=regressors)
        before.append(statistics(problem, values))
        after.append(statistics(problem, transition(rng, problem, values)))
    moved = np.ptp(np.subtract(after, before), axis=0) > 0
    return is_invariant(np.array(before)[:, moved], np.array(after)[:, moved]), moved


def fused(model, extra_shape=0.0):
    step = IVGibbs(model=model)

    def transition(rng, problem, values):
        prior = replace(problem.prior, spatial_shape=problem.prior.spatial_shape + extra_shape)
        step.problem, step.rng = replace(problem, prior=prior), rng
        step.prepare()
        step.load(values)
        return step.advance()[0]

    return transition


@pytest.mark.parametrize(
    "options",
    [
        {"n_endogenous": 2},
        {"n_endogenous": 1, "form": "reduced", "spatial": False},
    ],
    ids=["spatial", "reduced without weights"],
)
def test_fused_step(options):
    model = ragged_model(**options)
    invariant, moved = leaves_the_joint_alone(model, fused(model))
    assert moved.all()
    assert invariant


def test_the_papers_count_of_effects_is_caught():
    # Adding N / 2 to the shape, for (N - components) / 2, is one too many on this map.
    model = ragged_model(0)
    assert not leaves_the_joint_alone(model, fused(model, extra_shape=1.0))[0]


def test_conjugate_steps_of_the_papers_scheme():
    def transition(rng, problem, values):
        for name in ("error_cov", "spatial_effect", "sigma_spatial"):
            values = values | {name: iv_paper.CONDITIONALS[name](rng, problem, values)}
        return values

    invariant, moved = leaves_the_joint_alone(ragged_model(2), transition)
    assert moved.sum() == 14
    assert invariant
