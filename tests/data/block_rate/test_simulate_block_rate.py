import numpy as np
import pytest

from econzoo import data
from econzoo.data.simulators.block_rate import best_use
from support import consumer


@pytest.mark.parametrize(
    ("a", "b", "linear"), [(-0.6, 0.3, False), (-1, 1, False), (-6, 2e-3, True)]
)
def test_choices_maximise_direct_utility_on_a_grid(a, b, linear):
    rng = np.random.default_rng(0)
    for _ in range(40):
        tariff, use = consumer.random_tariff(rng), rng.uniform(2, 35)
        scale = use - 5 - 1.6 * a - 2000 * b if linear else use / 1.6**a / 2000.0**b
        taste = np.array([scale if linear else np.log(scale)])
        chosen = best_use(tariff, np.array([2000.0]), taste, a, b, linear)[0]
        assert chosen == pytest.approx(
            consumer.best(tariff, 2000, scale, a, b, linear)[0], abs=0.01
        )


@pytest.mark.parametrize("design", ["falling", "rising", "mixed"])
def test_designs_have_their_shape_and_bunch_only_where_prices_rise(design):
    town = data.simulate_block_rate(600, design=design, n_blocks=4, random_seed=0)
    assert {(t.shape, t.n_blocks) for t in town.tariffs.values()} == {(design, 4)}
    pairs = zip(town.latent["use"], town.data["tariff"], strict=True)
    bunched = sum(use in town.tariffs[name].thresholds for use, name in pairs)
    assert (bunched > 0) == (design != "falling")
    noise = np.log(town.data["use"] / town.latent["use"])
    assert noise.std() == pytest.approx(0.15, abs=4.5 * 0.15 / np.sqrt(1200))


def test_the_papers_design():
    town = data.simulate_block_rate(design="paper", random_seed=0)
    assert len(town.data) == len(town.tariffs) == 100
    assert {(t.shape, t.thresholds) for t in town.tariffs.values()} == {("falling", (3.5,))}
    assert town.data.equals(data.simulate_block_rate(design="paper", random_seed=0).data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "up"}, "design must be"),
        ({"demand": "log"}, "demand must be"),
        ({"design": "paper", "demand": "linear"}, "own tariffs"),
        ({"n_blocks": 0}, "at least 1"),
        ({"typical_income": 100}, "no best choice"),
        ({"demand": "linear", "sigma_noise": 50}, "zero or less"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        data.simulate_block_rate(100, random_seed=0, **options)
