"""Outside numbers: maximum likelihood on Produc, PySAL's spreg, and the paper's own design."""

import contextlib
import io

import numpy as np
import pytest
import spreg
from libpysal.weights import Queen

from econzoo import data, models
from econzoo.custom_steps.hooks.fused import draw_chain
from support.panel import build
from support.proofs import z_limit

FORMULA = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
# phi, then the slopes.
MAXIMUM_LIKELIHOOD = {
    "fixed": [0.275, -0.047, 0.187, 0.625, -0.0045],
    "random": [0.162, 0.013, 0.226, 0.671, -0.0058],
}


@pytest.fixture(scope="module")
def states():
    return data.load_us_states()


def _assert_within_half_a_deviation(states, effects, expected):
    table, shapes = states
    model = models.spatial_panel(
        FORMULA, table, weights=shapes, unit="state", time="year", effects=effects
    )
    drawn = draw_chain(model, 4000, tune=100, random_seed=1)
    drawn = np.c_[drawn["phi"], drawn["beta"][:, -4:, 0]]
    np.testing.assert_array_less(np.abs(drawn.mean(axis=0) - expected), drawn.std(axis=0) / 2)


def _spreg_inputs(states):
    table, shapes = states
    table = table.sort_values(["year", "state"])
    weights = Queen.from_dataframe(shapes, use_index=True)
    assert weights.id_order == list(table["state"][:48])
    weights.transform = "r"
    regressors = np.c_[np.log(table[["pcap", "pc", "emp"]]), table["unemp"]]
    return np.log(table[["gsp"]].to_numpy()), regressors, weights


@pytest.mark.parametrize("effects", MAXIMUM_LIKELIHOOD)
def test_produc(states, effects):
    _assert_within_half_a_deviation(states, effects, MAXIMUM_LIKELIHOOD[effects])


@pytest.mark.parametrize(
    ("effects", "estimator", "phi_and_slopes"),
    [("fixed", "Panel_FE_Lag", [4, 0, 1, 2, 3]), ("random", "Panel_RE_Lag", [5, 1, 2, 3, 4])],
)
def test_spreg_agrees(states, effects, estimator, phi_and_slopes):
    with contextlib.redirect_stdout(io.StringIO()):
        estimates = getattr(spreg, estimator)(*_spreg_inputs(states)).betas.ravel()
    _assert_within_half_a_deviation(states, effects, estimates[phi_and_slopes])


def test_the_papers_design_is_recovered():
    sim = data.simulate_panel(random_seed=1)
    drawn = draw_chain(build(sim), 1500, tune=100, random_seed=1)
    scores = np.concatenate(
        [((drawn[n].mean(axis=0) - x) / drawn[n].std(axis=0)).ravel() for n, x in sim.truth.items()]
    )
    assert np.abs(scores).max() < z_limit(scores.size)
    assert drawn["phi"].std(axis=0).max() < 0.05
    assert drawn["phi"][:, 2].max() < -0.4


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_the_lag_is_free_of_the_short_panel_bias(effects):
    # Without the two cures, gamma comes out near 0.2 and near 0.8.
    sim = data.simulate_panel(900, 4, 1, beta=[[1]], gamma=0.5, error_cov=1, random_seed=1)
    gamma = draw_chain(build(sim, effects=effects, lags=1), 400, tune=50, random_seed=1)["gamma"]
    assert abs(gamma.mean() - 0.5) < z_limit(2) * gamma.std() < 0.1
