"""Choice and welfare where the bill jumps at a threshold, against direct utility on a grid."""

import numpy as np
import pytest
from scipy import optimize

from econzoo.data.tariff_table import TariffTable
from econzoo.data.tariffs import Tariff
from econzoo.equations.block_rate.budgets import build_budget
from econzoo.equations.block_rate.choice import EXACT
from econzoo.equations.block_rate.mixture import mixture_scores
from econzoo.equations.block_rate.tastes import choose
from econzoo.functionals.welfare.variation import evaluate
from support.consumer import random_tariff, utility

INCOME = 3000.0
REGULAR = [(-0.6, 0.3, False), (-1.5, -0.2, False), (-0.15, 0.5, False), (-6.0, 0.003, True)]


def jumping(rng):
    """One price for all use, or jumps of either sign beside any change of price."""
    plain = random_tariff(rng, blocks=rng.integers(2, 5))
    if rng.random() < 0.5:
        return Tariff.from_two_part(plain.fixed_charge, plain.prices, plain.thresholds, tolerance=0)
    jumps = rng.normal(0, 3, plain.n_blocks - 1) * (rng.random(plain.n_blocks - 1) < 0.7)
    return Tariff(plain.prices, plain.thresholds, plain.fixed_charge, jumps=jumps)


def with_free_blocks(rng):
    """Any block but the last may be free, and in half of them the bill jumps."""
    tariff = jumping(rng)
    prices = np.multiply(tariff.prices, [*(rng.random(tariff.n_blocks - 1) < 0.4), 1])
    jumps = tariff.jumps if rng.random() < 0.5 else ()
    return Tariff(prices, tariff.thresholds, tariff.fixed_charge, jumps=jumps)


def budgets(tariff, count, linear):
    return build_budget(
        TariffTable.stack([tariff]), np.zeros(count, int), np.full(count, INCOME), linear
    )


def taste_for(use, a, b, linear):
    return use - a * 1.6 - b * INCOME if linear else np.log(use / 1.6**a / INCOME**b)


def value(tariff, use, income, taste, a, b, linear):
    """The utility of each use, on the cheaper side of a threshold."""
    bill = np.minimum(tariff.bill(use * (1 - 1e-12)), tariff.bill(use * (1 + 1e-12)))
    return utility(use, income - bill, taste if linear else np.exp(taste), a, b, linear)


def candidates(tariff, income, taste, a, b, linear):
    """The thresholds, and the demand on each block's line."""
    ends, prices = np.array([*tariff.thresholds, 1e3]), np.array(tariff.prices)
    virtual = income - tariff.bill(ends) + prices * ends
    if linear:
        return np.maximum([0, *ends[:-1], *(taste + a * prices + b * virtual)], 0)
    return np.array([*ends[:-1], *(np.exp(taste) * prices**a * virtual**b)])


def best(tariff, income, *demand):
    return value(tariff, candidates(tariff, income, *demand), income, *demand).max()


@pytest.mark.parametrize(("a", "b", "linear"), REGULAR)
def test_no_use_is_better_than_the_choice(a, b, linear):
    rng, bunched = np.random.default_rng(0), 0
    for _ in range(25):
        tariff, tastes = jumping(rng), taste_for(rng.uniform(1, 40, 40), a, b, linear)
        use = choose(budgets(tariff, 40, linear), linear, a, b, tastes)
        use = use if linear else np.exp(use)
        grid = np.array([candidates(tariff, INCOME, taste, a, b, linear) for taste in tastes])
        grid = np.column_stack([use, grid, np.tile(np.linspace(0.5, 60, 30), (40, 1))])
        found = value(tariff, grid, INCOME, tastes[:, None], a, b, linear)
        assert (found[:, 0] >= found.max(axis=1) - 1e-9 * abs(found[:, 0])).all(), tariff
        bunched += np.isclose(use[:, None], tariff.thresholds).sum()
    assert bunched > 100


@pytest.mark.parametrize(("a", "b"), [(-0.6, 0.3), (-1.5, -0.2), (-0.05, 0.0), (-1e-7, 0.0)])
def test_no_use_is_better_than_the_choice_among_free_blocks(a, b):
    rng = np.random.default_rng(3)
    for _ in range(60):
        tariff, tastes = with_free_blocks(rng), taste_for(rng.uniform(1, 40, 40), a, b, False)
        use = np.exp(choose(budgets(tariff, 40, False), False, a, b, tastes))
        with np.errstate(all="ignore"):
            grid = np.array([candidates(tariff, INCOME, taste, a, b, False) for taste in tastes])
            grid = np.column_stack([use, grid.clip(max=100)])
            found = value(tariff, grid, INCOME, tastes[:, None], a, b, False)
        assert (found[:, 0] >= found.max(axis=1) - 1e-9 * abs(found[:, 0])).all(), tariff


@pytest.mark.parametrize(("a", "b", "linear"), REGULAR)
def test_equivalent_variation_restores_the_utility(a, b, linear):
    rng = np.random.default_rng(1)
    for _ in range(15):
        old, new, taste = jumping(rng), jumping(rng), taste_for(rng.uniform(3, 25), a, b, linear)
        sides = [(TariffTable.stack([tariff]), 0) for tariff in (old, new)]
        scale, demand = taste if linear else np.exp(taste), (taste, a, b, linear)
        effects = {"price_effect": a, "income_effect": b, "linear": linear}
        gain, _ = evaluate(*sides, income=INCOME, scale=scale, **effects)

        def excess(extra, old=old, demand=demand, wanted=best(new, INCOME, *demand)):  # noqa: B008
            return best(old, INCOME + extra, *demand) - wanted

        assert gain == pytest.approx(optimize.brentq(excess, -900, 900, xtol=1e-6), abs=1e-4)


@pytest.mark.parametrize(
    ("a", "b", "linear"), [*REGULAR, (0.0, 0.0, False), (0.4, 0.5, False), (2.0, 0.01, True)]
)
@pytest.mark.parametrize("tariff", [jumping, with_free_blocks])
def test_density_integrates_to_one_and_has_its_derivatives(tariff, a, b, linear):
    rng = np.random.default_rng(2)
    y = np.linspace(-80, 140, 441) if linear else np.linspace(-6, 12, 721)
    table = np.array([[1.0, 0, 6, 0, 2] if linear else [1, 0, 0.5, 0, 0.1]])
    mean, ones = np.full(y.size, taste_for(15.0, a, b, linear)), np.ones(y.size)
    for _ in range(10):
        bills = budgets(tariff(rng), y.size, linear), EXACT, linear, y[None], mean, ones
        here, up, down = (
            mixture_scores(*bills, 0 * ones, a + step, b, table)[0][0] for step in (0, 1e-6, -1e-6)
        )
        assert np.exp(here).sum() * (y[1] - y[0]) == pytest.approx(1, abs=1e-9)
        if a < 0:
            weights = np.exp(here) * rng.random(y.size)
            slope = mixture_scores(*bills, weights, a, b, table)[1][0]
            assert slope == pytest.approx(weights @ (up - down) / 2e-6, abs=1e-4)
