"""The priors of missing initial responses and of absent regressors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from libpysal.weights import lat2W
from scipy import sparse

from econzoo import data, models
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.custom_steps.sampling.chain import draw_chain
from econzoo.equations.panel.initial import gap_root
from support import panel as support
from support.proofs import z_limit

pytestmark = pytest.mark.filterwarnings("ignore:.*rows are absent")
SIM = data.simulate_panel(100, 4, 1, phi=0.4, gamma=0.5, random_seed=1)
TABLE = SIM.data.assign(x1=SIM.data.groupby("unit")["x1"].cumsum())
TABLE = TABLE[(TABLE["time"] > 2) | ~TABLE["unit"].isin([44, 45, 55])]


def build(table=TABLE):
    return support.build(SIM, table=table, weights=support.with_islands(SIM, 3), lags=1)


def test_prior_draws_have_the_precision_of_the_density():
    model, count = build(), 2000
    panel = find_plan(model).problem
    early, variables = panel.gaps[:, 1] == 0, [model["y_missing"], model["x_missing"]]
    responses, regressors = pm.draw(variables, count, random_seed=1, mode="FAST_COMPILE")
    for away, root in (
        ((responses - panel.priors.gap_mean)[:, early], gap_root(panel)[:, early]),
        (regressors[..., 0], panel.absent.root(panel.weights)),
    ):
        factor = np.linalg.cholesky((root.T @ root).toarray())
        assert np.abs(np.tril(factor, -1)).max() > 0.1 * factor.max()
        found, limit = np.cov((away @ factor).T), z_limit(factor.size) * np.sqrt(2 / count)
        np.testing.assert_allclose(found, np.eye(len(factor)), atol=limit)


def test_the_prior_follows_the_responses_origin_and_scale():
    plain, moved = (
        find_plan(build(table)).problem.priors
        for table in (TABLE, TABLE.assign(y1=1e6 + 1e3 * TABLE["y1"]))
    )
    assert plain.initial_spillovers > 0.5
    np.testing.assert_allclose(moved.initial_spillovers, plain.initial_spillovers, 1e-6)
    np.testing.assert_allclose((moved.gap_mean - 1e6) / 1e3, plain.gap_mean, atol=1e-6)


def smooth_panel():
    """Two thousand units, whose regressor is much like their neighbours'."""
    rng, block = np.random.default_rng(1), lat2W(10, 10, rook=False).full()[0]
    block /= block.sum(axis=1, keepdims=True)
    shape = block.shape[0], 8 * 20
    smooth, multiplier = (np.linalg.inv(np.eye(shape[0]) - rho * block) for rho in (0.85, 0.4))
    x = smooth @ rng.normal(size=shape)
    y = multiplier @ (x + 0.3 * rng.normal(size=shape))
    time, unit = np.divmod(np.arange(x.size), 20 * shape[0])
    table = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel("F"), "x": x.ravel("F")})
    table = table[(rng.random(x.size) > 0.25) | (time == unit % 8)]
    return table, sparse.block_diag([sparse.csr_array(block)] * 20)


def test_absent_regressors_follow_their_neighbours():
    # Predicted from the unit and the period alone, they put phi at 0.42.
    table, weights = smooth_panel()
    model = models.spatial_panel("y ~ x", table, weights=weights, unit="unit", time="time")
    assert find_plan(model).problem.absent.spillover == pytest.approx(0.85, abs=0.03)
    drawn = draw_chain(model, 100, tune=20, random_seed=1, var_names=["phi", "beta"])
    for name, truth in {"phi": 0.4, "beta": 1.0}.items():
        assert abs(drawn[name].mean() - truth) < z_limit(2) * drawn[name].std() < 0.02
