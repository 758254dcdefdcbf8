import numpy as np
import pytest
from matplotlib.figure import Figure

from econzoo import data, plots
from support.block_rate import build, result_at

NAME = r"$\broken$"
TARIFFS = {NAME: data.Tariff([100, 200, 300], [30, 5000], 500), "b": data.Tariff(120, (), 500)}
TOWN = data.simulate_block_rate(100, tariffs=TARIFFS, random_seed=0)


@pytest.fixture(scope="module")
def result():
    return result_at(build(TOWN), TOWN.truth, 5)


def test_tariff_shows_its_own_households_and_prices(result):
    ax = plots.block_rate.tariff(result, NAME, ax=Figure().subplots())
    assert sum(bar.get_height() for bar in ax.patches) == 50
    prices, edges, _ = ax.figure.axes[1].patches[0].get_data()
    assert (list(prices), list(edges[:2])) == ([100, 200], [0, 30])
    ax.figure.draw_without_rendering()  # the name is not read as math
    with pytest.raises(ValueError, match="Name the tariff"):
        plots.block_rate.tariff(result)


def test_winners_and_losers_of_a_lower_fixed_charge(result):
    cheaper = {name: data.Tariff(t.prices, t.thresholds, 200) for name, t in TARIFFS.items()}
    ax = plots.block_rate.winners_and_losers(result, cheaper, groups=4, ax=Figure().subplots())
    expected = (300 / np.sort(TOWN.data["income"])).reshape(4, 25).mean(axis=1)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    assert [text.get_text() for text in ax.texts] == ["100%"] * 4


@pytest.mark.parametrize("incomes", [[3e5], [2e5, 4e5]])
def test_equal_incomes_are_never_split_by_row_order(incomes):
    result = result_at(build(TOWN, TOWN.data.assign(income=np.resize(incomes, 100))), TOWN.truth, 2)
    cheaper = {name: data.Tariff(t.prices, t.thresholds, 200) for name, t in TARIFFS.items()}
    ax = plots.block_rate.winners_and_losers(result, cheaper, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 300 / np.array(incomes))
