"""Surveys as they come: other units, gaps, regions, errors in spending, multiplied tastes."""

import warnings

import numpy as np
import pandas as pd
import pytest

from econzoo import data, functionals, models
from econzoo.custom_steps.easi import search
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.custom_steps.sampling.chain import draw_chain
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.new_households import read_households
from support.easi import PLAIN
from support.proofs import sample, z_limit

SURVEY = data.simulate_easi(150, n_goods=3, random_seed=1)
GOODS, PRICES = SURVEY.columns["shares"], SURVEY.columns["prices"]
RNG = np.random.default_rng(0)
TABLE = SURVEY.data.assign(
    area=np.arange(150) % 6,
    weight=RNG.integers(1, 4, 150),
    income=SURVEY.data["expenditure"] * RNG.lognormal(0, 0.3, 150),
)
INDEXED = {"prices": PRICES[:2], "price_index": "index"}


def build(table=TABLE, **options):
    return models.easi(table, **SURVEY.columns | {"unit_values": False} | options)


def with_index(table, weights, base):
    shares = table[GOODS].to_numpy()
    logs = np.log(table[PRICES].to_numpy()) * (shares if weights == "own" else shares.mean(axis=0))
    return table.assign(index=base * np.exp(logs.sum(axis=1)))


@pytest.mark.parametrize(
    "options",
    [
        {"market": "area", "survey_weights": "weight", "instruments": "income", "regular": True},
        {"errors": "normal", "market": "area", "reference": 3, "symmetry": False},
        {"slopes": "common", "instruments": "income"},
        {"endogeneity": "instruments"},
        {"priors": "paper"},
        INDEXED | {"index_weights": "own"},
        INDEXED | {"index_weights": "own", "errors": "normal", "reference": 3},
        INDEXED | {"index_weights": "fixed", "market": "area"},
    ],
    ids=str,
)
def test_no_option_depends_on_units(options, monkeypatch):
    monkeypatch.setattr(search, "_ROUNDS", ((2, 3),))  # hundreds of sweeps would magnify rounding
    other = TABLE.copy()
    other[[*PRICES, "expenditure", "income", "weight"]] *= [0.16, 2.5, 12, 100, 0.01, 1000]
    weights = options.get("index_weights")
    tables = [
        with_index(TABLE, weights, 1),
        with_index(other, weights, 1 if weights == "own" else 9),
    ]
    first, second = (draw_chain(build(t, **options), 2, tune=1, random_seed=1) for t in tables)
    for name in "ABb":
        np.testing.assert_allclose(first[name], second[name], atol=1e-6)


def test_an_index_of_own_shares_on_another_base_is_refused():
    table = with_index(data.simulate_easi(2000, n_goods=3, random_seed=1).data, "own", 2.0)
    with pytest.raises(ValueError, match="divide it by its base"):
        build(table, **INDEXED, index_weights="own")


def test_spending_stands_for_shares():
    spent = TABLE.assign(**TABLE[GOODS].mul(TABLE["expenditure"], axis=0))
    plain, indexed = find_plan(build()).problem, spent.drop(columns="good3")
    for table, options in [
        (spent, {"shares": None, "spending": GOODS}),
        (spent, {"shares": None, "spending": GOODS, "expenditure": None}),
        (indexed.assign(index=TABLE["price3"]), INDEXED | {"shares": None, "spending": GOODS[:2]}),
    ]:
        model = build(table, **options)
        np.testing.assert_allclose(find_plan(model).problem.shares, plain.shares, atol=1e-12)
        np.testing.assert_allclose(
            model["log_expenditure"].get_value(), build()["log_expenditure"].get_value()
        )


@pytest.mark.parametrize("total", ["expenditure", None])
def test_money_is_not_taken_for_shares(total):
    spent = TABLE.assign(**TABLE[GOODS].mul(TABLE["expenditure"], axis=0))
    with pytest.raises(ValueError, match="spending="):
        build(spent, expenditure=total)


def test_new_households_spend_what_their_goods_add_up_to():
    spent = TABLE.assign(**TABLE[GOODS].mul(TABLE["expenditure"], axis=0))
    model = build(spent, shares=None, spending=GOODS, expenditure=None, errors="normal")
    fitted = Fitted(sample(model, 2, 2, 1, compile_kwargs={**PLAIN}))
    new = read_households(fitted, spent.assign(expenditure=1.0))
    np.testing.assert_allclose(new.spending, model["log_expenditure"].get_value(), atol=1e-12)
    with pytest.raises(ValueError, match="Name the column of total"):
        build(shares=GOODS[:2], prices=PRICES[:2], expenditure=None)


def test_new_households_give_the_numeraires_price_for_an_index_of_own_shares():
    table = TABLE.assign(**TABLE[PRICES] * [0.1, 1000, 1])
    options = INDEXED | {"index_weights": "own", "errors": "normal"}
    model = build(with_index(table, "own", 1), **options)
    idata = sample(model, 2, 2, 1, compile_kwargs={**PLAIN})
    with pytest.raises(ValueError, match=r"column 'numeraire_price'.* is 1 "):
        read_households(Fitted(idata), with_index(table, "own", 1))
    new = read_households(Fitted(idata), table.assign(numeraire_price=table["price3"]))
    np.testing.assert_allclose(new.prices, model["log_prices"].get_value(), atol=1e-10)


def test_a_non_buyers_price_comes_from_its_market():
    full = TABLE.assign(price1=1 + TABLE["area"] / 10)
    gaps = full.assign(price1=full["price1"].where(full["good1"] > 0))
    before, count = gaps.copy(), (full["good1"] == 0).sum()
    with pytest.warns(UserWarning, match=f"filled from their markets: {count} in 'price1'"):
        filled = build(gaps, market="area")["log_prices"].get_value()
    np.testing.assert_allclose(filled, build(full)["log_prices"].get_value(), atol=1e-12)
    pd.testing.assert_frame_equal(gaps, before)
    with pytest.raises(ValueError, match="no price for anyone in the market"):
        build(gaps.assign(area=gaps["area"].where(gaps["good1"] > 0, 9)), market="area")


def test_weights_place_the_reference_household_as_repeated_rows_would():
    repeated = build(TABLE.loc[TABLE.index.repeat(TABLE["weight"])].reset_index())
    weighted, first = build(survey_weights="weight"), TABLE["weight"].cumsum() - 1
    for name in ("log_prices", "log_expenditure", "demographics"):
        np.testing.assert_allclose(weighted[name].get_value(), repeated[name].get_value()[first])


def test_binned_shares_leave_out_demographics_that_go_with_expenditure():
    rng = np.random.default_rng(1)
    size = np.log(TABLE["expenditure"]) + rng.normal(0, 0.3, 150)
    table = TABLE.assign(
        z1=size, good1=0.3 + 0.05 * (size - size.mean()) + rng.normal(0, 1e-4, 150)
    )
    table[GOODS[1:]] *= ((1 - table["good1"]) / table[GOODS[1:]].sum(axis=1)).to_numpy()[:, None]
    idata = sample(build(table, errors="normal"), 2, 2, 1, compile_kwargs={**PLAIN})
    points = functionals.easi.binned_shares(idata, 5)["share"].sel(good="good1")
    np.testing.assert_allclose(points, 0.3, atol=1e-4 * z_limit(5))


def test_weak_instruments_are_refused():
    with pytest.raises(ValueError, match="instruments are weak"):
        build(instruments="weight")


def elasticities(table, group=None, **options):
    goods = [name for name in "abcd" if name in table]
    columns = {"spending": goods, "prices": [f"p{good}" for good in goods], "expenditure": "total"}
    idata = sample(models.easi(table, **columns, **options), 100, 60, 1, compile_kwargs={**PLAIN})
    return functionals.easi.elasticities(idata, household="reference", group=group).isel(chain=0)


def distance(draws, truth):
    return float(np.abs((draws.mean("draw") - truth) / draws.std("draw")).max())


def frame(spent, prices, **more):
    goods = list("abcd"[: spent.shape[1]])
    values = np.c_[spent, prices, spent.sum(axis=1)]
    return pd.DataFrame(values, columns=[*goods, *(f"p{g}" for g in goods), "total"]).assign(**more)


def test_tastes_that_multiply_the_shares_mislead_only_common_slopes():
    rng, n = np.random.default_rng(0), 2000
    tastes = rng.lognormal(np.log([0.06, 0.12, 0.25, 0.57]), [0.9, 0.7, 0.5, 0.3], (n, 4))
    p, x = rng.normal(0, 0.25, (n, 4)), rng.normal(0, 0.5, n)

    def spent(x):
        weights = tastes * np.exp(0.6 * p + np.outer(x - p.mean(axis=1), [-0.6, 0.4, -0.2, 0.1]))
        return np.exp(x)[:, None] * weights / weights.sum(axis=1, keepdims=True)

    truth = np.log(spent(x + 1e-6).sum(axis=0) / spent(x).sum(axis=0)) / 1e-6
    own, common = (
        elasticities(frame(spent(x), np.exp(p)), "all", slopes=s) for s in (None, "common")
    )
    assert distance(own["income"], truth) < z_limit(4) < distance(common["income"], truth)


def test_wide_enough_outliers_keep_one_misreported_purchase_from_bending_the_fit():
    """Its error is 15 standard deviations, so the default width of 4 still lets it pull."""
    rng, n = np.random.default_rng(0), 1500
    tight = rng.random(n) < 0.5
    spent = rng.lognormal(0, np.where(tight, 0.05, 0.15)[:, None], (n, 3))
    spent *= (rng.lognormal(7, 0.4, n) / spent.sum(axis=1))[:, None]
    spent[0, 0] *= 30
    table = frame(spent, rng.lognormal(0, 0.2, (n, 3)))
    columns = {"spending": list("abc"), "prices": ["pa", "pb", "pc"], "expenditure": "total"}
    wide, none = (
        draw_chain(models.easi(table, **columns, priors=priors), 100, tune=60, random_seed=1)["b"]
        for priors in (models.EASIPriors(odd_scale=16), models.EASIPriors(odd_share=0))
    )
    curves = wide[:, 1:]  # flat in truth
    assert np.abs(curves.mean(axis=0) / curves.std(axis=0)).max() < z_limit(9)
    assert abs(wide[:, 3, 0].mean()) < none[:, 3, 0].mean() / 2


def test_the_reference_household_has_the_shares_of_those_like_it():
    rng = np.random.default_rng(0)
    income, price = rng.lognormal(0, 0.9, 2000), rng.lognormal(0, 0.25, 2000)
    power = 0.017 * price**0.6 * income**0.1 * rng.lognormal(0, 0.4, 2000)
    table = frame(np.c_[power, income - power], np.c_[price, np.ones(2000)])
    typical = table[["a", "b"]].div(table["total"], axis=0).mean().to_dict()
    at_mean = models.EASIPriors(typical_shares=typical)
    alike, mean = (elasticities(table, priors=priors, degree=5) for priors in (None, at_mean))
    assert distance(alike["income"][:, 0], 0.1) < z_limit(1) < distance(mean["income"][:, 0], 0.1)


def test_income_corrects_for_errors_in_expenditure():
    rng = np.random.default_rng(0)
    income, errors = rng.lognormal(7, 0.4, 1500), rng.lognormal(0, [0.1, 0.1, 0.8], (1500, 3))
    spent = income[:, None] * [0.4, 0.4, 0.2] * errors
    table = frame(spent, rng.lognormal(0, 0.2, (1500, 3)), income=income)
    plain, cured = (elasticities(table, "all", instruments=i, degree=1) for i in (None, "income"))
    assert distance(cured["income"], 1.0) < z_limit(3) < distance(plain["income"], 1.0)


@pytest.mark.parametrize("errors", ["dp", "normal"])
def test_market_effects_widen_the_intervals_of_regional_prices(errors):
    rng, region = np.random.default_rng(0), np.arange(1200) % 12
    spent = rng.lognormal(0, 0.15, (1200, 4)) * rng.lognormal(0, 0.15, (12, 4))[region]
    spent *= (rng.lognormal(7, 0.5, 1200) / spent.sum(axis=1))[:, None]
    table = frame(spent, rng.lognormal(0, 0.15, (12, 4))[region], region=region)
    options = {"errors": errors, "degree": 1, "interactions": ()}
    with warnings.catch_warnings(action="error", category=UserWarning):
        plain, cured = (elasticities(table, market=m, **options) for m in (False, None))
    name = "share_hicksian"
    assert distance(cured[name], 0.0) < z_limit(10) < distance(plain[name], 0.0)
