"""What a tax study publishes, against a population with constant elasticity of substitution."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from econzoo import models, plots
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.functionals import diagnostics, easi
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.groups import living_standards
from support.proofs import z_limit
from support.results import one_chain

GOODS, PRICES = ["fuel", "food", "rest"], ["p_fuel", "p_food", "p_rest"]
SUBSTITUTION = 0.5


def population(rng, size, buyers=1.0):
    """Tastes, log prices and expenditure."""
    tastes = rng.lognormal(np.log([0.08, 0.32, 0.6]), [0.4, 0.2, 0.2], (size, 3))
    tastes[:, 0] *= rng.random(size) < buyers
    return tastes, rng.normal(0, 0.25, (size, 3)), rng.lognormal(5, 0.5, size)


def spent(tastes, prices, money):
    weights = tastes * np.exp((1 - SUBSTITUTION) * prices)
    return money[:, None] * weights / weights.sum(axis=1, keepdims=True)


def table_of(people):
    return pd.DataFrame(np.c_[spent(*people), np.exp(people[1])], columns=GOODS + PRICES)


@cache
def study(buyers=1.0):
    people = population(np.random.default_rng(0), 1500, buyers)
    model = models.easi(table_of(people), spending=GOODS, prices=PRICES, degree=1)
    return people, one_chain(model, 100, 100)


def distance(draws, truth):
    return float(abs((draws.mean(("chain", "draw")) - truth) / draws.std(("chain", "draw"))).max())


def test_elasticities_are_those_of_buyers_when_most_never_buy():
    people, idata = study(buyers=0.3)
    fuel = spent(*people)[:, 0]
    share = fuel @ (fuel / people[2]) / fuel.sum()
    truth = -SUBSTITUTION - (1 - SUBSTITUTION) * share
    xr.testing.assert_equal(easi.elasticities(idata), easi.elasticities(idata, group="all"))
    for whose in ({}, {"household": "reference"}):
        found = easi.elasticities(idata, **whose).sel(good="fuel", price="fuel")
        assert distance(found["marshallian"], truth) < z_limit(4)
        assert distance(found["income"], 1.0) < z_limit(4)
        assert found["marshallian"].std() < 0.1


def test_each_deciles_tax_rate_covers_that_of_the_population():
    tastes, prices, money = population(np.random.default_rng(1), 400_000)
    paid = spent(tastes, prices + np.log([1.1, 1, 1]), money)[:, 0] / 11
    tenth = pd.qcut(money, 10, labels=False)
    truth = np.bincount(tenth, paid) / np.bincount(tenth, money)
    gaps = []
    for sampling_error in (True, False):
        found = easi.tax_incidence(
            study()[1], {"fuel": 0.1}, group=10, sampling_error=sampling_error
        )
        gaps.append(distance(found["revenue"] / found["expenditure"], truth))
        np.testing.assert_allclose(found["households"], 150)
        if sampling_error:
            assert distance(
                found["revenue"], 1500 * np.bincount(tenth, paid) / tenth.size
            ) < z_limit(10)
    assert gaps[0] < z_limit(10) < gaps[1]


def test_a_draw_has_the_same_figures_at_every_call():
    idata = study()[1]
    for functional in (easi.elasticities, easi.engel_curves):
        xr.testing.assert_equal(
            functional(idata, draws=4)[{"draw": [0, 2]}], functional(idata, draws=2)
        )


@pytest.mark.parametrize("per_stratum", [2, 3, 60])
def test_a_total_has_the_variance_of_the_design(per_stratum):
    rng, village = np.random.default_rng(2), np.arange(240) // 4
    tastes, prices, money = population(rng, 240)
    money *= rng.lognormal(0, 0.5, 60)[village] * (1 + village // per_stratum % 3)
    design = {"area": village // per_stratum, "village": village % per_stratum}
    table = table_of((tastes, prices, money)).assign(**design, weight=rng.uniform(1, 3, 240))
    options = {"survey_weights": "weight", "cluster": "village", "strata": "area", "degree": 1}
    model = models.easi(table, spending=GOODS, prices=PRICES, errors="normal", **options)
    many = one_chain(model, 1, 5).isel(draw=np.zeros(2000, int))
    many["posterior"] = many["posterior"].to_dataset().assign_coords(draw=np.arange(2000))
    drawn = easi.tax_incidence(many, {}, group="all")["expenditure"].values.ravel()
    totals = np.bincount(village, table["weight"] * money).reshape(-1, per_stratum)
    variance = per_stratum * totals.var(axis=1, ddof=1).sum() * (0.96 if per_stratum == 2 else 1)
    squares = (drawn - totals.sum()) ** 2
    assert abs(squares.mean() - variance) < z_limit(3) * squares.std() / np.sqrt(drawn.size)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"cluster": "area", "strata": "area"}, "only one cluster in 0, 1, 2.*Merge"),
        ({"cluster": "country"}, "only one cluster"),
        ({"strata": "p_fuel"}, "only one household"),
    ],
)
def test_a_design_without_a_sampling_error_is_refused(design, message):
    table = table_of(population(np.random.default_rng(0), 60))
    table = table.assign(area=table.index % 3, country="x")
    with pytest.raises(ValueError, match=message):
        models.easi(table, spending=GOODS, prices=PRICES, **design)


def test_existing_taxes_enter_revenue_and_deadweight_loss():
    (tastes, prices, money), idata = study()
    rise, taxed = np.log([1.2, 1, 1]), np.array([0.6, 0.2, -1.5])
    before, after = spent(tastes, prices, money), spent(tastes, prices + rise, money)
    costs = np.exp(prices) * (1 - taxed)  # to producers: all that is paid above it is tax
    revenue = (costs * (before / np.exp(prices) - after / np.exp(prices + rise))).sum()
    index = (before / money[:, None] @ np.exp((1 - SUBSTITUTION) * rise)) ** (
        1 / (1 - SUBSTITUTION)
    )
    loss = money @ (1 - 1 / index)
    existing = dict(zip(GOODS, taxed, strict=True)) | {"food": pd.Series(0.2, range(1500))}
    found, plain = (
        easi.tax_incidence(idata, {"fuel": 0.2}, existing=given, sampling_error=False)
        for given in (existing, None)
    )
    for name, truth in {"total_revenue": revenue, "total_deadweight_loss": loss - revenue}.items():
        assert distance(found[name], truth) < z_limit(2) < distance(plain[name], truth)
    xr.testing.assert_equal(found["burden"], plain["burden"])
    with pytest.raises(ValueError, match="the part of the price that is tax"):
        easi.tax_incidence(idata, {"fuel": 0.2}, existing={"fuel": 1.5})


def price_index(people, rise):
    """Each household's true cost of living."""
    shares = spent(*people) / people[2][:, None]
    return (shares @ np.exp((1 - SUBSTITUTION) * rise)) ** (1 / (1 - SUBSTITUTION))


def test_the_revenue_is_handed_back_with_the_tax_on_its_own_spending():
    (tastes, prices, money), idata = study()
    rise, taxed = np.log([1.2, 1, 1]), np.array([0.3, 0.2, 0.2])
    rates = 1 - (1 - taxed) * np.exp(-rise)
    after = spent(tastes, prices + rise, np.ones(1500)) @ rates
    each = (money @ after - (spent(tastes, prices, money) @ taxed).sum()) / (1 - after).sum()
    gain = (money + each) / price_index((tastes, prices, money), rise) - money
    given = {"existing": dict(zip(GOODS, taxed, strict=True)), "transfer": "revenue"}
    found = easi.tax_incidence(idata, {"fuel": 0.2}, **given, sampling_error=False)
    assert distance(found["total_transfer"], 1500 * each) < z_limit(3)
    assert distance(found["total_gaining"], np.mean(gain > 0)) < z_limit(3)
    assert distance(found["total_deadweight_loss"], -gain.sum()) < z_limit(3)

    poor = pd.Series(money < np.median(money))
    found = easi.tax_incidence(idata, {"fuel": 0.2}, **given, recipients=poor, group=2, draws=5)
    np.testing.assert_allclose(found["total_transfer"], found["total_revenue"], rtol=1e-8)
    some = easi.tax_incidence(idata, {"fuel": 0.2}, **given, recipients=poor, group=poor, draws=5)
    np.testing.assert_allclose(some["transfer"], found["total_transfer"])
    nothing = easi.tax_incidence(idata, {}, **given, draws=5)
    assert not nothing[["total_gaining", "total_losing"]].to_dataarray().any()


@cache
def diaries(buyers, chance):
    rng = np.random.default_rng(5)
    *_, money = people = population(rng, 1500, buyers)
    table = table_of(people).assign(income=money * rng.lognormal(0, 0.1, 1500))
    table["fuel"] *= (rng.random(1500) < chance) / chance
    model = models.easi(table, spending=GOODS, prices=PRICES, instruments="income", degree=1)
    return people, table, one_chain(model, 40, 40)


@pytest.mark.parametrize(("buyers", "chance"), [(0.5, 1.0), (1.0, 0.5)], ids=["never", "rarely"])
def test_instruments_tell_who_gains_where_half_bought_none(buyers, chance):
    ((tastes, prices, money), _, idata), rise = diaries(buyers, chance), np.log([1.2, 1, 1])
    assert (Fitted(idata).spec.purchase_chance is None) == (chance == 1)
    truth = np.mean((money + 1.0) / price_index((tastes, prices, money), rise) > money)
    found = easi.tax_incidence(idata, {"fuel": 0.2}, transfer=1.0)["total_gaining"]
    assert distance(found, truth) < z_limit(2)
    assert found.std() < 0.05


def test_an_error_in_expenditure_is_not_taken_for_rare_purchases_of_what_the_rich_give_up():
    rng = np.random.default_rng(7)
    tastes, prices, money = population(rng, 5000)
    tastes[:, 0] = np.maximum(rng.normal(0.01, 0.04, 5000) - 0.03 * (np.log(money) - 5), 0)
    table = table_of((tastes, prices, money * rng.lognormal(0, 0.3, 5000)))
    table["income"] = money * rng.lognormal(0, 0.2, 5000)
    model = models.easi(table, spending=GOODS, prices=PRICES, instruments="income")
    assert find_plan(model).problem.purchase_chance is None


def test_rare_purchases_give_the_elasticities_and_welfare_of_consumption():
    (people, table, idata), rise = diaries(1.0, 0.5), np.log([1.2, 1, 1])
    used, found = spent(*people), easi.elasticities(idata)
    others = (used / used.sum(axis=0)).T @ (used / people[2][:, None])
    hicksian = SUBSTITUTION * (others - np.eye(3))
    for name, truth in {
        "hicksian": hicksian,
        "marshallian": hicksian - others,
        "income": 1,
    }.items():
        assert distance(found[name], truth) < z_limit(21)
    assert found["marshallian"][..., 0, 0].std() < 0.1
    assert "chance of buying 'fuel'" in str(diagnostics.check(idata))

    after = spent(people[0], people[1] + rise, people[2]).sum(axis=0)
    revenue = after @ [1 - 0.4 / 1.2, 0.2, 0.2] - used.sum(axis=0) @ [0.6, 0.2, 0.2]
    taxed = easi.tax_incidence(
        idata, {"fuel": 0.2}, existing={"fuel": 0.6, "food": 0.2, "rest": 0.2}
    )
    assert distance(taxed["total_revenue"], revenue) < z_limit(3)
    loss, plain = (
        people[2] @ (1 - 1 / price_index(people, rise)),
        easi.tax_incidence(idata, {"fuel": 0.2}),
    )
    assert distance(plain["total_deadweight_loss"], loss - after[0] / 6) < z_limit(3)
    gini = easi.inequality(idata, {})["gini"].sel(when="before")
    assert distance(
        gini, np.abs(people[2] - people[2][:, None]).mean() / 2 / people[2].mean()
    ) < z_limit(3)
    # A rise in all prices by a tenth costs a tenth of what was spent.
    owed = easi.compensating_variation(idata, dict.fromkeys(GOODS, 0.1), draws=1)[0, 0]
    np.testing.assert_allclose(owed, -0.1 * table[GOODS].sum(axis=1), rtol=1e-6)


def test_revenue_follows_a_share_that_curves_in_its_log_price():
    """Each household comes at two opposite prices, so that no slope is due to chance."""
    tastes, prices, money = (
        np.concatenate([a, a]) for a in population(np.random.default_rng(6), 1000)
    )
    prices = 2 * prices * np.repeat([1, -1], 1000)[:, None]
    model = models.easi(table_of((tastes, prices, money)), spending=GOODS, prices=PRICES, degree=1)
    idata, before = one_chain(model, 40, 40), spent(tastes, prices, money)[:, 0].sum()
    after = spent(tastes, prices + np.log([2, 1, 1]), money)[:, 0].sum()
    found = easi.tax_incidence(idata, {"fuel": 1.0}, existing={"fuel": 0.6}, sampling_error=False)
    assert distance(found["total_revenue"], 0.8 * after - 0.6 * before) < z_limit(1)
    assert distance(idata.posterior["Q"].sel(good="fuel"), 0.0) > 2


def test_compensation_leaves_everyone_as_well_off():
    (people, idata), tax = study(), {"fuel": 0.2, "food": -0.1}
    owed = -easi.compensating_variation(idata, tax, draws=1)[0, 0]
    left = easi.equivalent_variation(idata, tax, transfer=owed, share_of_income=True, draws=1)
    np.testing.assert_allclose(left, 0.0, atol=1e-6)
    each = easi.cost_of_living(idata, tax, household="all", draws=1)[0, 0]
    np.testing.assert_allclose(each, 1 + owed / people[2])
    halves = pd.Series(people[2] > np.median(people[2])).map({False: "poor", True: "rich"})
    costs = pd.Series(people[2] * price_index(people, np.log([1.2, 0.9, 1]))).groupby(halves)
    truth = costs.sum() / pd.Series(people[2]).groupby(halves).sum()
    found = easi.cost_of_living(idata, tax, group=halves, sampling_error=False)
    assert distance(found, truth.to_numpy()) < z_limit(2)
    means = easi.compensating_variation(idata, tax, group=halves, sampling_error=False, draws=1)
    np.testing.assert_allclose(means[0, 0], -owed.to_series().groupby(halves).mean())


@cache
def families():
    """Two years between which all prices and means double, with sizes, weights and an income."""
    rng = np.random.default_rng(3)
    tastes, prices, money = population(rng, 300)
    year, size = np.arange(300) % 2, rng.integers(1, 6, 300)
    table = table_of((tastes, prices + np.log(2) * year[:, None], money * 2**year))
    table = table.assign(year=2020 + year, size=size, weight=rng.integers(1, 4, 300))
    table["income"] = money * rng.lognormal(0, 0.3, 300)
    options = {"household_size": "size", "survey_weights": "weight", "time": "year", "degree": 1}
    options |= {"spending": GOODS, "prices": PRICES, "market": False, "interactions": ()}
    return table, money, partial(models.easi, table, **options)


@cache
def families_fit(**options):
    return one_chain(families()[2](**options), 2, 20)


def test_groups_have_as_many_people_and_are_ranked_by_real_expenditure_for_each():
    table, money, _ = families()
    found = easi.tax_incidence(families_fit(), {}, transfer=1.0, recipients="person", group=3)
    np.testing.assert_allclose(found["people"] / found["total_people"], 1 / 3, atol=0.005)
    np.testing.assert_allclose(found["transfer"], found["people"])
    years = easi.tax_incidence(families_fit(), {"food": 0.1}, transfer="revenue", group=table.year)
    each = years["transfer"] / years["households"]
    np.testing.assert_allclose(each.sel(group=2021) / each.sel(group=2020), 2, rtol=0.05)
    ranks = living_standards(Fitted(families_fit()))
    assert np.std(ranks - np.log(money / table["size"])) < 0.02
    instrumented = living_standards(Fitted(families_fit(instruments="income")))
    known = np.log(table["income"] / table["size"])
    assert np.corrcoef(instrumented, known)[0, 1] > 0.98 > np.corrcoef(ranks, known)[0, 1]


def test_poverty_and_the_gini_are_those_of_a_list_of_people():
    table, idata = families()[0], families_fit()
    reform = {"price_change": {"food": 0.3}, "transfer": "revenue", "sampling_error": False}
    gain = easi.equivalent_variation(idata, **reform, share_of_income=True, draws=1).values[0, 0]
    fitted = Fitted(idata)
    before = fitted.spec.reference_expenditure * np.exp(living_standards(fitted))
    people = (table["size"] * table["weight"]).to_numpy()
    for line, group in ((None, "all"), (70.0 + table["size"], table["size"] > 2)):
        found = easi.inequality(idata, **reform, poverty_line=line, group=group, draws=1)
        members = people * (1 if isinstance(group, str) else group.to_numpy())
        median = np.median(np.repeat(before, people))
        line = 0.6 * median if line is None else np.repeat(line.to_numpy(), members)
        for when, means in {"before": before, "after": before * (1 + gain)}.items():
            each = np.repeat(means, members)
            gini = np.abs(each - each[:, None]).mean() / (2 * each.mean())
            expected = [gini, np.mean(each < line), np.maximum(1 - each / line, 0).mean()]
            np.testing.assert_allclose(found.sel(when=when).to_dataarray().squeeze(), expected)
    assert (easi.inequality(idata, {}, group=2).sel(when="change").to_dataarray() == 0).all()


def test_the_plot_has_the_burden_with_and_without_the_transfer():
    ax = plots.easi.tax_incidence(study()[1], {"fuel": 0.2}, transfer="revenue", draws=5)
    for bars, transfer in zip(ax.containers, (None, "revenue"), strict=True):
        found = easi.tax_incidence(study()[1], {"fuel": 0.2}, transfer=transfer, group=10, draws=5)
        np.testing.assert_allclose(bars.datavalues, found["burden"].mean(("chain", "draw")))


def test_elasticities_are_of_litres_where_unit_values_hold_quality():
    rng, village = np.random.default_rng(4), np.arange(1500) // 10
    tastes, prices, money = population(rng, 1500)
    table = table_of((tastes, prices[village], money)).assign(village=village)
    table["p_fuel"] *= (table["fuel"] / table["p_fuel"]) ** 0.3
    model = models.easi(table, spending=GOODS, prices=PRICES, market="village", degree=1)
    found = easi.elasticities(one_chain(model, 60, 60)).sel(good="fuel", price="fuel")
    share = table["fuel"] @ (table["fuel"] / money) / table["fuel"].sum()
    truth = -SUBSTITUTION - (1 - SUBSTITUTION) * share
    assert distance(found["marshallian"], 0.7 * truth) < z_limit(2)
    assert distance(found["income"], 0.7) < z_limit(2) < distance(found["income"], 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transfer": "all"}, "or 'revenue'"),
        ({"transfer": -1e6}, "of some household's expenditure"),
        ({"transfer": pd.Series(1.0, range(5))}, "not in transfer"),
        ({"recipients": "person"}, "needs a transfer="),
        ({"transfer": 1, "recipients": "person"}, "household_size="),
        ({"transfer": 1, "recipients": pd.Series(-1, range(1500))}, "zero or more"),
        ({"transfer": "revenue", "recipients": pd.Series(False, range(1500))}, "names nobody"),
        ({"poverty_line": 0}, "above zero"),
    ],
)
def test_a_bad_reform_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        easi.inequality(study()[1], {"fuel": 0.1}, **options)
