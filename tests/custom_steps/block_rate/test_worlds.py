"""The plain call, in worlds that are not the model's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.formula.api import ols

from econzoo import data, models
from support import proofs
from support.block_rate import RISING, build, chains, history


def distance(model, truth=-0.3):
    draws = chains(model, 200, 150, 1)["price_elasticity"]
    return abs(draws.mean() - truth) / draws.std(), draws.std()


def town_with_a_price_rise(size, **options):
    old = data.Tariff([2, 3, 4.5], [10, 25], 15)
    given = {"tariffs": {"old": old, "new": old.scale_prices(1.15)}, "price_elasticity": -0.3}
    given |= {"sigma_taste": 0.45, "sigma_noise": 0.2, "typical_use": 15, "typical_income": 6000}
    return data.simulate_block_rate(size, **given | options, random_seed=1)


def test_low_readings_wreck_only_normal_tastes():
    town, rng = town_with_a_price_rise(3000, income_elasticity=0.0), np.random.default_rng(0)
    use = town.data["use"].where(rng.random(3000) > 0.03, rng.uniform(0, 3, 3000)).round()
    frame, options = town.data.assign(use=use), {"rounding": 1, "income": None}
    mixed, normal = (
        distance(build(town, frame, "use ~ members", tastes=t, **options)) for t in (None, "normal")
    )
    assert mixed[0] < proofs.z_limit(1) < normal[0]
    assert mixed[1] < 0.25


def test_a_free_first_block_holds_its_households_at_the_kink_or_beyond():
    def tariffs(first):
        return {k: data.Tariff([first, k, 1.5 * k], [10, 25], 15) for k in (2, 3, 4)}

    town = town_with_a_price_rise(1000, tariffs=tariffs(1e-30), sigma_noise=0.1)
    assert (town.latent["use"] == 10).mean() > 0.1
    found, sd = distance(build(town, tariffs=tariffs(0), tastes=None))
    assert found < proofs.z_limit(1) and sd < 0.08


def of_history(table, tariffs, **options):
    given = {"tariff": "key", "account": "account", "time": "month"} | options
    return models.block_rate_demand("use ~ 1", table, tariffs=tariffs, **given)


def test_a_drift_in_use_does_not_pass_for_a_response_to_rising_prices():
    tariffs = {year: RISING.scale_prices(1.06**year) for year in range(6)}
    table = history(tariffs, lambda b: b.month // 2, lambda b: -0.01 * b.month)
    assert distance(of_history(table, tariffs))[0] < 2
    assert distance(of_history(table, tariffs, time=None, tariff_effects=False))[0] > 4


def test_with_a_control_group_the_estimate_is_that_of_two_way_fixed_effects():
    """Whatever the weather, and however thirsty the accounts that kept the old rates."""
    tariffs, weather = {0: data.Tariff(3.0), 1: data.Tariff(4.0)}, np.sin(np.arange(12) ** 2) / 10
    table = history(
        tariffs,
        lambda b: (b.month > 5) * (b.account % 2),
        lambda b: weather[b.month] - b.account % 2,
    )
    columns = table.assign(y=np.log(table["use"]), x=np.log(3.0 + table["key"]))[["y", "x"]]
    for by in ("account", "month"):
        columns -= columns.groupby(table[by]).transform("mean")
    theirs = sm.OLS(columns["y"], columns["x"]).fit()
    ours = chains(of_history(table, tariffs), 80, 80, 4)["price_elasticity"]
    assert abs(ours.mean() - theirs.params["x"]) < 0.5 * theirs.bse["x"]
    assert 0.9 < ours.std() / theirs.bse["x"] < 1.5


@pytest.mark.parametrize("time", [None, "month"])
def test_accounts_levels_say_nothing_of_the_elasticity(time):
    """The accounts whose prices rise are thirstier, and so are those that come late."""
    tariffs = {0: data.Tariff(3.0), 1: data.Tariff(4.0)}
    table = history(tariffs, lambda b: (b.month > 5) * (b.account % 2 | bool(time)))
    table = table[(table["account"] % 2 == 0) | (table["month"] > 4) | (time is None)]
    shifted = table.assign(use=table["use"] * np.exp(table["account"] % 2))
    priors = models.BlockRatePriors(taste_median=0.3)
    same, other = (
        chains(of_history(bills, tariffs, time=time, priors=priors), 300, 100, 1)[
            "price_elasticity"
        ]
        for bills in (table, shifted)
    )
    assert abs(other.mean() - same.mean()) < 0.5 * same.std()


def test_accounts_that_respond_differently_get_the_clustered_spread():
    rng, (account, month) = np.random.default_rng(0), np.divmod(np.arange(40 * 12), 12)
    table = pd.DataFrame({"account": account, "month": month, "x": rng.normal(0, 0.2, 480)})
    table["y"] = rng.normal(-0.3, 0.25, 40)[account] * table["x"] + rng.normal(0, 0.05, 480)
    table["y"] += rng.normal(0, 0.1, 12)[month]
    use = np.exp(table["y"] + rng.normal(0, 0.3, 40)[account])
    bills = table.assign(use=use, price=np.exp(table["x"]))
    model = of_history(bills, data.ColumnTariff("price"), tariff=None, tariff_effects=False)
    theirs = ols("y ~ x + C(account) + C(month)", table).fit()
    clustered = theirs.get_robustcov_results("cluster", groups=account).bse[-1]
    assert clustered > 2 * theirs.bse["x"]
    assert 0.75 < distance(model)[1] / clustered < 1.25


@pytest.mark.parametrize("average", [False, True])
def test_the_perceived_price_is_learned_where_the_two_prices_part(average):
    tariffs = {0: RISING, 1: RISING.scale_prices(1.4), 2: data.Tariff(RISING.prices, [10, 25], 40)}
    table = history(tariffs, lambda b: (b.month > 5) * (b.account % 3), average=average)
    fit = chains(of_history(table, tariffs), 200, 80, 1)
    assert abs(fit["average_price_weight"].mean() - average) < 0.15
    assert (
        abs(fit["price_elasticity"].mean() + 0.3)
        < proofs.z_limit(2) * fit["price_elasticity"].std()
        < 0.3
    )


def test_the_response_may_differ_by_season():
    tariffs = {0: data.Tariff(3.0), 1: data.Tariff(4.5)}
    table = history(tariffs, lambda b: (b.month > 5) * (b.account % 2))
    table = table.assign(summer=table["month"] % 3 == 0)
    table["use"] *= np.where(table["summer"], 1 + 0.5 * table["key"], 1.0) ** -0.4
    by = chains(of_history(table, tariffs, elasticity="summer"), 200, 80, 1)["elasticity_by"][0]
    assert (np.abs(by.mean(axis=0) - [0, -0.4]) < proofs.z_limit(2) * by.std(axis=0)).all()
    assert by[:, 1].max() < 0


def test_thresholds_that_grow_with_dwellings_do_not_pass_for_a_price_effect():
    rng, size = np.random.default_rng(0), 3200
    prices = np.exp(rng.integers(0, 8, size) / 7)
    bills = pd.DataFrame({"p": prices, "n": rng.integers(1, 13, size)})
    bills = bills.assign(high=1.8 * bills["p"], limit=12 * bills["n"])
    tastes = 16 * bills["n"] * rng.lognormal(0, 0.4, size)
    use = np.clip(bills["limit"], tastes * bills["high"] ** -0.4, tastes * bills["p"] ** -0.4)
    bills["use"] = use * rng.lognormal(0, 0.15, size)
    tariffs = data.ColumnTariff(["p", "high"], ["limit"])
    found, sd = distance(models.block_rate_demand("use ~ n", bills, tariffs=tariffs), -0.4)
    assert found < 3 and sd < 0.1
