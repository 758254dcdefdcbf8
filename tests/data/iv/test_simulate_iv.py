import numpy as np
import pandas as pd
import pytest

from econzoo.data.simulators.iv import simulate_iv


@pytest.mark.parametrize(
    ("run", "variance", "count"), [("I", 0.2, 1), ("II", 0.2, 2), ("III", 2, 1), ("IV", 2, 2)]
)
def test_runs_follow_their_equations(run, variance, count):
    size = 3000
    simulated = simulate_iv(run, size, random_seed=0)
    table, truth = simulated.data, simulated.truth
    instruments = table.filter(like="z").to_numpy()
    assert instruments.shape[1] == count
    tolerance = 5 * np.sqrt(2 / size)
    np.testing.assert_allclose(instruments.var(axis=0), variance, rtol=tolerance)
    effect = truth["spatial_effect"]
    errors = np.stack(
        [
            table.y - 0.7 + 1.2 * table.x - effect,
            table.x - 0.5 - instruments @ np.array([0.8, -1.0])[:count],
        ]
    )
    np.testing.assert_allclose(errors @ errors.T / size, [[1, -0.5], [-0.5, 1]], atol=tolerance)
    links = simulated.weights.sparse.tocoo()
    energy = ((effect[links.row] - effect[links.col]) ** 2).sum() / 2
    assert energy / (size - 1) == pytest.approx(truth["sigma_spatial"] ** 2, rel=tolerance)
    assert effect.sum() == pytest.approx(0, abs=1e-9)


def test_a_seed_repeats():
    pd.testing.assert_frame_equal(simulate_iv(random_seed=3).data, simulate_iv(random_seed=3).data)


@pytest.mark.parametrize(
    "option", [{"run": "V"}, {"n_units": 1}, {"correlation": 1.0}, {"sigma_spatial": -1.0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        simulate_iv(**option)
