"""What the factory accepts and refuses."""

import numpy as np
import pandas as pd
import pytest

from econzoo import data, models
from econzoo.custom_steps.hooks.plan import find_plan
from econzoo.custom_steps.sampling.chain import draw_chain
from econzoo.models import EASIPriors

SURVEY = data.simulate_easi(90, n_goods=3, random_seed=1)
TABLE, GOODS, PRICES = SURVEY.data, SURVEY.columns["shares"], SURVEY.columns["prices"]
WIDE = {"max_clusters": 50, "degree": 15}


def build(table=TABLE, **options):
    return models.easi(table, **SURVEY.columns | options)


def changed(columns, change):
    table = TABLE.copy()
    table[columns] = change(table[columns])
    return table


def draws(model):
    return draw_chain(model, 3, tune=2, random_seed=1)


def test_variables_and_dims():
    before = TABLE.copy()
    model = build()
    dims = {name: tuple(model.named_vars_to_dims[name]) for name in [*"ABbCD", "cluster", "shares"]}
    assert dims == {
        "A": ("good", "price"),
        "B": ("good", "price"),
        "b": ("power", "good"),
        "C": ("demographic", "good"),
        "D": ("demographic", "good"),
        "cluster": ("household",),
        "shares": ("household", "good"),
    }
    assert {"concentration", "n_clusters"} <= set(model.named_vars)
    pd.testing.assert_frame_equal(TABLE, before)


@pytest.mark.parametrize(
    ("options", "blocks"),
    [
        ({"interactions": ()}, "AbC"),
        ({"interactions": "prices", "degree": 1, "endogeneity": "instruments"}, "ABbC"),
        ({"interactions": ["demographics"], "degree": 7, "regular": True}, "AbCD"),
        ({"demographics": (), "priors": "paper", "symmetry": False}, "ABb"),
        ({"demographics": (), "interactions": (), "degree": 1, "endogeneity": "instruments"}, "Ab"),
    ],
    ids=str,
)
def test_options_give_their_blocks_and_keep_adding_up_and_homogeneity(options, blocks):
    drawn = draws(build(**options))
    assert set(drawn) & set("ABbCD") == set(blocks)
    np.testing.assert_allclose(drawn["A"].sum(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(drawn["A"].sum(axis=2), 0, atol=1e-12)
    np.testing.assert_allclose(drawn["b"][:, 0].sum(axis=1), 1)
    assert np.allclose(drawn["A"], drawn["A"].mT) == options.get("symmetry", True)


def test_two_goods_without_zeros():
    survey = data.simulate_easi(300, n_goods=2, n_demographics=0, zeros=0, random_seed=1)
    model = models.easi(survey.data, **survey.columns, regular=True)
    assert "shortfall" not in model.named_vars
    drawn = draw_chain(model, 60, tune=20, random_seed=1)["A"][:, 0, 0]
    assert abs(drawn.mean() - survey.truth["A"][0, 0]) < 4.5 * drawn.std()


def test_units_of_money_and_of_goods_do_not_matter():
    rescaled = changed([*PRICES, "expenditure"], lambda part: part * [100, 0.3, 7, 100])
    np.testing.assert_allclose(draws(build(rescaled))["A"], draws(build())["A"], atol=1e-8)


def test_goods_are_named_by_dicts_in_any_order():
    names = ["gas", "food", "rest"]
    prices = dict(reversed(list(zip(names, PRICES, strict=True))))
    model = build(shares=dict(zip(names, GOODS, strict=True)), prices=prices)
    assert model.coords["good"] == tuple(names)
    np.testing.assert_array_equal(draws(model)["A"], draws(build())["A"])


def test_categories_become_dummies_about_the_commonest():
    region = np.array(["south", "north", "west", "west", "west"])[np.arange(90) % 5]
    table = TABLE.assign(region=region, stratum=pd.Categorical(np.arange(90) % 2 + 4, [9, 5, 4]))
    model = build(table, demographics=["z1", "region", "stratum"])
    names = ("z1", "region[T.south]", "region[T.west]", "stratum[T.4]")
    assert model.coords["demographic"] == names
    values = model["demographics"].get_value()
    np.testing.assert_array_equal(values[:3, 1:3], [[1, -1], [0, -1], [0, 0]])


def test_a_row_can_be_the_reference():
    model = build(TABLE.set_axis(np.arange(90) + 100), reference="107")
    for name in ("log_prices", "log_expenditure", "demographics"):
        assert not model[name].get_value()[7].any()
    with pytest.raises(ValueError, match="outside these data"):
        build(reference=None)


def test_the_numeraires_price_makes_the_stone_index_the_price_index():
    table = TABLE.assign(cpi=120 * TABLE["price3"])
    implied = build(table, shares=GOODS[:2], prices=PRICES[:2], price_index="cpi")
    assert implied.coords["good"] == ("good1", "good2", "numeraire")
    problem = find_plan(implied).problem
    index = np.log(table["cpi"]) - np.log(table["cpi"]).median()
    np.testing.assert_allclose((problem.shares * problem.log_prices).sum(axis=1), index)
    named = build(table, prices=PRICES[:2], price_index="cpi")
    np.testing.assert_allclose(named["log_prices"].get_value(), problem.log_prices)
    with pytest.raises(ValueError, match="biases B"):
        build(table, prices=PRICES[:2], price_index="cpi", endogeneity="instruments")
    with pytest.warns(UserWarning, match="biases B"):
        build(table, prices=PRICES[:2], price_index="cpi", priors="paper")
    table["expenditure"] /= table["expenditure"].median()
    with pytest.raises(ValueError, match="price_index is far from 1"):
        build(table, prices=PRICES[:2], price_index="cpi", reference=None)


def test_rounded_shares_are_accepted():
    shares = find_plan(build(changed(GOODS, lambda part: part.round(2)))).problem.shares
    np.testing.assert_allclose(shares.sum(axis=1), 1.0)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed(GOODS, lambda w: 100 * w), {}, "percentages"),
        (changed(GOODS, lambda w: 2000 * w), {}, "amounts spent"),
        (TABLE, {"spending": GOODS}, "one of shares= and spending="),
        (TABLE, {"expenditure": None}, "Name the column of total"),
        (TABLE, {"shares": None, "spending": GOODS}, "does not add up"),
        (changed("price1", lambda p: p.where(TABLE.good1 > 0)), {}, "market=.*Keep those rows"),
        (changed("price2", lambda p: p.where(p.index != 3)), {}, "row 3, where the good is bought"),
        (TABLE, {"market": "z1"}, "several households share"),
        (TABLE, {"market": "z1", "slopes": "common"}, "works with slopes='cluster'"),
        (TABLE, {"slopes": "cluster", "errors": "normal"}, "errors='dp'"),
        (TABLE, {"slopes": "cluster", "sampler": "paper"}, "Use sampler='auto'"),
        (TABLE, {"survey_weights": "z1"}, "negative"),
        (TABLE, {"instruments": "z1"}, "add nothing"),
        (TABLE, {"instruments": "expenditure"}, "explain expenditure exactly"),
        (TABLE, {"instruments": "z1", "endogeneity": "instruments"}, "takes none"),
        (TABLE, {"max_clusters": 1}, "at least 2"),
        (TABLE, {"max_clusters": 1000}, "max_clusters may be at most 50"),
        (TABLE.assign(z2=np.arange(90) % 18).astype({"z2": "category"}), WIDE, "at most 4[0-9] "),
        (changed(GOODS, lambda w: w - [0.01, -0.01, 0]), {}, "'good1' has negative shares"),
        (changed(GOODS, lambda w: 0.9 * w), {}, "do not sum to one"),
        (changed(GOODS, lambda w: 0.99 * w), {}, "rounding does not explain"),
        (changed("good1", lambda w: 0 * w), {}, "No household buys 'good1'"),
        (changed(PRICES, np.log), {}, "'price1' is not above zero.*logs"),
        (TABLE.assign(lnp1=3.0 + TABLE.z1 / 9), {"prices": ["lnp1", *PRICES[1:]]}, "like logs"),
        (TABLE.assign(log_x=np.log(TABLE.expenditure)), {"expenditure": "log_x"}, "like logs"),
        (changed(PRICES, lambda p: 0 * p + 2), {}, "never vary"),
        (TABLE.assign(price2=3 * TABLE.price1), {}, "'price1', 'price2' move together"),
        (TABLE.assign(expenditure=5.0), {}, "same for every household"),
        (TABLE.assign(z2=1 - TABLE.z1), {}, "'z2' is collinear"),
        (TABLE.assign(z2="north"), {}, "same for every household"),
        (TABLE.assign(z2=["North", "north"] * 45), {}, "several ways"),
        (changed("z1", lambda z: z.where(z.index != 4)), {}, "missing values in row 4"),
        (TABLE.set_axis([1] * 90), {}, "reset_index"),
        (TABLE[:5], {}, "too few"),
        (TABLE, {"prices": PRICES[:2]}, "3 shares and 2 prices"),
        (TABLE, {"shares": ["good1"] * 3}, "more than once"),
        (TABLE, {"price_index": "expenditure"}, "nothing for the numeraire"),
        (TABLE, {"reference": "mean_shares"}, "must be 'median'.*no row is labelled 'mean_shares'"),
        (TABLE, {"reference": TABLE.good1.idxmin(), "regular": True}, "buys every good"),
        (TABLE, {"degree": 0}, "degree"),
        (TABLE, {"interactions": ["price"]}, "interactions"),
        (TABLE, {"errors": "t"}, "'dp', 'normal'"),
        (TABLE, {"sampler": "nuts"}, "Use sampler='auto'"),
        (TABLE, {"priors": EASIPriors(typical_shares={"good1": 1.0})}, "typical_shares"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        build(table, **options)


@pytest.mark.parametrize("bad", [{"price_scale": 0}, {"engel_scale": None}, {"taste_scale": [1]}])
def test_bad_priors_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        EASIPriors(**bad)


def test_the_coding_of_demographics_does_not_change_their_prior():
    def prior_covariance_of_effects(first, second):
        model = build(TABLE.assign(z1=first, z2=second))
        frame = find_plan(model).problem.coordinates
        effects = frame.natural(np.eye(frame.size))["C"][..., 0]
        effects = effects @ (model["demographics"].get_value() - frame.centres).T
        return effects.T @ effects

    year = 2005.0 + np.arange(90) % 15
    centred = prior_covariance_of_effects(year - 2012, (year - 2012) ** 2)
    np.testing.assert_allclose(prior_covariance_of_effects(year, year**2), centred, atol=1e-9)


def test_a_rarely_bought_good_has_the_prior_of_its_buyers():
    table = TABLE.copy()
    table["good1"] = np.where(np.arange(90) % 10 == 0, 0.03, 0.0)
    table[GOODS[1:]] *= ((1 - table["good1"]) / table[GOODS[1:]].sum(axis=1)).to_numpy()[:, None]
    frame = find_plan(build(table)).problem.coordinates
    spread = np.linalg.norm(frame.natural(np.eye(frame.size))["A"][:, 0, 0])
    # Total demand's own-price elasticity is -1 + A * (fraction who buy) / (mean share).
    assert spread * 0.1 / table["good1"].mean() == pytest.approx(2.0, rel=0.1)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_zeros_survive_being_worked_out_as_the_rest(precision):
    table = TABLE.astype(precision)
    table["good1"] = 1 - table["good2"] - table["good3"]
    zeros = TABLE[GOODS].to_numpy() == 0
    assert table["good1"][zeros[:, 0]].any()
    np.testing.assert_array_equal(find_plan(build(table)).problem.shares == 0, zeros)
