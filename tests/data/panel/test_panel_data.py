import numpy as np
import pytest

from econzoo import data
from support import panel as support
from support.proofs import z_limit


def test_simulated_errors_have_the_stated_covariance():
    sim = data.simulate_panel(
        20, 30, 2, phi=support.FULL_PHI, psi=[0.5, -0.3], gamma=support.GAMMA, random_seed=1
    )
    grid = sim.data[["y1", "y2", "x1", "x2"]].to_numpy().reshape(20, 31, 4)
    weights = sim.weights.full()[0]
    weights /= weights.sum(axis=1, keepdims=True)
    mean, loading = support.reduced_form(
        sim.truth, weights, grid[:, :1, :2], grid[:, 1:, 2:], sim.truth["effect"]
    )
    errors = np.linalg.solve(loading, support.stack(grid[:, 1:, :2]) - mean).reshape(-1, 2)
    allowed = z_limit(3) * 0.05 * np.sqrt(2 / len(errors))
    np.testing.assert_allclose(
        errors.T @ errors / len(errors), sim.truth["error_cov"], atol=allowed
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": 1.0}, "unit circle"),
        ({"n_responses": 5}, "More than four"),
        ({"psi": [1, 2]}, "psi"),
    ],
)
def test_bad_designs(options, message):
    with pytest.raises(ValueError, match=message):
        data.simulate_panel(**options)


def test_us_states_match_their_map():
    states, shapes = data.load_us_states()
    assert len(states) == 48 * 17
    assert set(states["state"]) == set(shapes.index)
    assert shapes.loc["Tennessee", "code"] == "TN"
