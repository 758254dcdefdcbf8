"""Thresholds that households know only roughly, and blocks that cost nothing."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from econzoo import data, models
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.equations.block_rate import summary
from econzoo.equations.block_rate.response import Offer
from econzoo.functionals import block_rate, diagnostics
from support.bills import SEED, TOWN
from support.block_rate import RISING, build, chains, history, result_at
from support.results import one_chain

TARIFFS = {0: RISING, 1: RISING.scale_prices(1.25)}
NAMED = {"tariffs": TARIFFS, "tariff": "key", "account": "account"}


def later(bills):
    return 1 * (bills.month > 5)


def result_for(table, weight):
    """The true elasticity and perceived price, for accounts that have no noise."""
    model = models.block_rate_demand(
        "use ~ 1", table, tastes="normal", tariff_effects=False, **NAMED
    )
    levels = np.log(table["use"]).groupby(table["account"]).mean().to_numpy()
    values = {
        "price_elasticity": -0.3,
        "average_price_weight": weight,
        "elasticity_by": np.zeros(1),
    }
    values |= {
        "beta": np.array([0.3 * find_plan(model).problem.price_centre]),
        "account_taste": levels,
    }
    return result_at(
        model, values | {"sigma_taste": 0.5, "sigma_account": 0.5, "sigma_noise": 1e-9}
    )


@pytest.mark.parametrize("average", [False, True])
def test_reforms_move_use_as_they_do_for_households_that_follow_that_price(average):
    table = history(TARIFFS, later, average=average)
    result = result_for(table, 1.0 * average)
    steep = data.Tariff([1.5, 3.5, 7.0], [10, 25], 10)
    for new in (data.Tariff(3.0, [], 10), steep, data.Tariff(RISING.prices, [10, 25], 30)):
        truth = history({0: new, 1: new}, later, average=average)["use"].sum() / table["use"].sum()
        found = (
            block_rate.predict(result, new, noise="own")["total_use"].item() / table["use"].sum()
        )
        assert found == pytest.approx(truth, abs=0.01)
    np.testing.assert_allclose(block_rate.predict(result, noise="own")["use"][0, 0], table["use"])


def test_fitted_accounts_in_another_table_respond_to_its_tariffs():
    table = history(TARIFFS, later)
    result = result_for(table, 0.0)
    uses = [
        block_rate.predict(result, households=table.assign(key=key), **SEED)["total_use"].item()
        for key in (0, 1)
    ]
    assert np.log(uses[1] / uses[0]) / np.log(1.25) == pytest.approx(
        block_rate.overall_elasticity(result).item(), abs=0.01
    )
    assert np.mean(uses) == pytest.approx(table["use"].sum(), rel=0.02)


@pytest.mark.parametrize(
    "tariff",
    [
        data.Tariff([0, 3, 2, 5], [4, 12, 30], 7),
        data.Tariff.from_two_part([7] * 3, [3, 4, 3.8], [12, 30]),
    ],
    ids=["free", "jumps"],
)
def test_perceived_prices_are_the_tariffs_own_with_each_threshold_misplaced(tariff):
    table = pd.DataFrame({"use": np.geomspace(2, 80, 30), "cpi": 1.25})
    with warnings.catch_warnings(action="ignore"):
        model = models.block_rate_demand("use ~ 1", table, tariffs=tariff, deflator="cpi")
    offer, usual = Offer(find_plan(model).problem.homes, False), np.log(table["use"].to_numpy())
    prices, slopes = offer.perceived(usual, 0.1)
    misplaced = np.exp(usual[:, None] + stats.logistic.ppf(np.arange(0.5, 4000) / 4000, 0, 0.1))
    paid = tariff.marginal_price(misplaced).mean(axis=1)
    if not np.any(tariff.jumps):
        np.testing.assert_allclose(np.exp(prices[0]), paid / 1.25, atol=1e-3)
    average = tariff.bill(table["use"].to_numpy()) / table["use"] / 1.25
    np.testing.assert_allclose(prices[1], np.log(average), atol=0.15)
    moved = offer.perceived(usual + 1e-6, 0.1).prices
    np.testing.assert_allclose(slopes, (moved - prices) / 1e-6, atol=1e-3)
    dearer = Offer(offer.homes.on_table(offer.homes.tariffs.scaled(1.3)), False)
    np.testing.assert_allclose(
        offer.scaled(1.3).perceived(usual, 0.1), dearer.perceived(usual, 0.1)
    )


def test_a_large_file_is_fitted_on_a_sample_and_counted_whole(monkeypatch):
    monkeypatch.setattr(summary, "_SAMPLED_BILLS", 1500)
    table, options = history(TARIFFS, later, accounts=1500), {"time": "month", **NAMED}
    idata = one_chain(models.block_rate_demand("use ~ 1", table, **options), 60, 40)
    assert 100 <= idata.posterior.sizes["fitted_account"] < 750
    case = block_rate.rate_case(idata, None, draws=5)
    np.testing.assert_allclose(case["total_use"], table["use"].sum())
    for households in ("observed", "new", table):
        fresh = block_rate.predict(idata, households=households, draws=10, **SEED)
        assert fresh["total_use"].mean() == pytest.approx(table["use"].sum(), rel=0.1)
    assert diagnostics.check(idata).loc["distribution", "passed"]
    with pytest.raises(ValueError, match="fitted by its summary"):
        diagnostics.sandwich(idata)


def test_a_sample_and_its_summary_give_the_whole_files_posterior(monkeypatch):
    """With a small control group, accounts that come and go, incomes, outliers and whole units."""
    rng = np.random.default_rng(0)
    table = history(TARIFFS, lambda b: later(b) * (b.account >= 100), accounts=800)
    table = table[abs(table["month"] - table["account"] % 12) < 9]
    income, summer = rng.lognormal(8, 0.3, len(table)), table["month"] % 4 == 0
    use = table["use"] * np.where(rng.random(len(table)) < 0.02, 0.1, 1) * (income / 3000) ** 0.3
    table = table.assign(use=use.round(), income=income, guests=rng.poisson(1.0 + summer))
    options, fits = {"time": "month", "income": "income", "rounding": 1, **NAMED}, []
    for bills in (50_000, 1500):
        monkeypatch.setattr(summary, "_SAMPLED_BILLS", bills)
        fits.append(chains(models.block_rate_demand("use ~ guests", table, **options), 500, 100, 1))
    whole, sampled = fits
    assert sampled["account_taste"].shape[-1] < 200
    for name in ("price_elasticity", "income_elasticity", "trend"):
        assert abs(sampled[name].mean() - whole[name].mean()) < whole[name].std()
    for name in ("price_elasticity", "income_elasticity"):
        assert sampled[name].std() == pytest.approx(whole[name].std(), rel=0.2)


def test_a_reading_inside_a_free_block_loses_no_more_than_the_block_would_cost():
    free, priced = data.Tariff([0, 150], [22]), data.Tariff([50, 150], [22])
    with warnings.catch_warnings(action="ignore"):
        model = models.block_rate_demand(
            TOWN.formula, TOWN.data, tariffs=free, income="income", tastes="normal"
        )
    loss = -block_rate.equivalent_variation(result_at(model, TOWN.truth), priced, **SEED)[0, 0]
    inside = loss[TOWN.data["use"].to_numpy() < 22]
    assert inside.size and (inside > 0).all() and (inside < 50 * 22 + 1e-6).all()


@pytest.mark.parametrize("elasticity", [-1e-9, 0.0, 0.02])
def test_a_new_free_block_is_used_to_its_end_whatever_the_sign_of_the_elasticity(elasticity):
    truth = TOWN.truth | {"price_elasticity": elasticity, "income_elasticity": 0.0}
    truth |= {"beta": np.array([3.0, 0, 0]), "sigma_noise": 1e-12}
    result, given = result_at(build(TOWN), truth), {"households": "new", **SEED}
    flat, free = (
        block_rate.predict(result, tariff, **given)["use"]
        for tariff in (data.Tariff(150), data.Tariff([0, 150], [20]))
    )
    assert (flat < 20).any() and (flat > 20).any()
    np.testing.assert_allclose(free, np.maximum(flat, 20))


def test_mixed_tastes_need_their_components():
    with pytest.raises(ValueError, match="no draws of 'taste_components'"):
        block_rate.predict(result_at(build(TOWN, tastes="mixture"), TOWN.truth))
