"""What the factory accepts, refuses and warns of. Nothing here samples."""

import warnings

import numpy as np
import pandas as pd
import pytest

from econzoo import data, models
from econzoo.custom_steps.hooks.plan import find_plan
from support.block_rate import build, history

TOWN = data.simulate_block_rate(200, design="rising", n_tariffs=6, random_seed=0)
FRAME, Tariff = TOWN.data, data.Tariff
PAID = [TOWN.tariffs[row.tariff].marginal_price(row.use) for row in FRAME.itertuples()]


def call(frame=FRAME, formula=TOWN.formula, **options):
    given = {"tariffs": TOWN.tariffs, "tariff": "tariff", "income": "income"} | options
    return models.block_rate_demand(formula, frame, **given)


def with_value(column, value):
    return FRAME.assign(**{column: FRAME[column].where(FRAME.index != 7, value)})


def with_tariff(tariff):
    return TOWN.tariffs | {"T2": tariff}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frame": with_value("tariff", "T99")}, "not in tariffs: 'T99'"),
        ({"frame": with_value("tariff", None)}, "missing values in row 7"),
        ({"frame": with_value("use", 0.0)}, "above zero.*row 7"),
        ({"frame": with_value("use", -1.0), "demand": "linear"}, "above zero.*row 7"),
        ({"frame": with_value("income", 100.0)}, "fixed charge in rows 7"),
        ({"frame": with_value("income", np.nan)}, "missing values in row 7"),
        ({"frame": FRAME.assign(use=5.0)}, "same in every row"),
        ({"tariffs": with_tariff(Tariff([90, 0, 200], [5, 10]))}, "'T2' has a zero price"),
        ({"tariffs": Tariff(0), "tariff": None, "demand": "linear"}, "Every price is zero"),
        ({"tariffs": with_tariff(Tariff([200, 100], [10])), "method": "duality"}, "rise and fall"),
        ({"tariffs": with_tariff(Tariff([1e6, 1], [1])), "method": "naive"}, "no virtual income"),
        ({"formula": "use ~ members + log(income)"}, r"income, as 'log\(income\)'"),
        ({"formula": "use ~ members + sqrt(income)"}, r"income, as 'sqrt\(income\)'"),
        ({"formula": "use ~ log(paid)", "frame": FRAME.assign(paid=PAID)}, "price, as 'log"),
        ({"frame": FRAME.assign(income=1500)}, "same period"),
        ({"frame": with_value("tariff", "t2")}, "one label in several ways"),
        (
            {"frame": FRAME.assign(id=["c1", "C1", "c2", "c3"] * 50), "account": "id"},
            "several ways",
        ),
        ({"tariff": None}, "must name the column"),
        ({"tariffs": Tariff(100)}, "one Tariff for everybody"),
        ({"formula": "log(use) ~ members"}, "takes the log"),
        ({"formula": "I(log(use)) ~ members"}, "takes the log"),
        ({"formula": "use + floor ~ members"}, "one column"),
        ({"formula": "use ~ 0 + members"}, "needs an intercept"),
        ({"income": "Income"}, "Did you mean 'income'"),
        ({"method": "dual"}, "method must be one of"),
        ({"demand": "log"}, "demand must be one of"),
        ({"sampler": "paper", "method": "exact"}, 'use sampler="auto"'),
        ({"thresholds": "blurred"}, "needs account="),
        ({"perceived_price": "learned"}, "needs account="),
        ({"elasticity": "floor"}, "needs account="),
        ({"time": "members", "priors": "paper"}, "cannot take time="),
        ({"frame": FRAME.assign(t=["wet", "dry"] * 100), "time": "t"}, "order of the periods"),
        ({"frame": FRAME.assign(t=1), "time": "t"}, "one period only"),
        ({"time": "members", "account": "tariff"}, "month of the year"),
        ({"priors": "flat"}, "priors must be"),
        ({"tastes": "t"}, "tastes must be one of"),
        ({"rounding": True}, "the meter's step"),
        ({"rounding": 1}, "multiple of that"),
        ({"frame": with_value("use", 0.0)}, "give rounding=1"),
        ({"account": "income"}, "some have several bills"),
        ({"frame": with_value("members", 0), "period": "members"}, "above zero.*row 7"),
        ({"method": "naive", "tastes": "mixture"}, 'needs method="exact"'),
        ({"priors": "paper", "account": "members"}, "cannot take account="),
        ({"method": "duality", "income": None}, "cannot take income=None"),
        ({"tariffs": data.ColumnTariff([1, 2], "lot"), "tariff": None}, "no column 'lot'"),
        ({"tariffs": data.ColumnTariff([1, 2, 3], [90, "floor"]), "tariff": None}, "below the one"),
        ({"tariffs": with_tariff(Tariff([0, 200], [60]))}, "stop well inside"),
        ({"frame": FRAME.assign(income=FRAME["income"] / 50)}, "Correct those rows"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        call(**options)


@pytest.mark.parametrize("tariffs", [[Tariff(1)], with_tariff(150.0)])
def test_tariffs_must_be_tariffs(tariffs):
    with pytest.raises(TypeError, match=r"tariffs (must be|holds something other than) a Tariff"):
        call(tariffs=tariffs)


@pytest.mark.parametrize(
    "fields",
    [{"price_sd": 0}, {"price_mean": None}, {"beta_sd": [1, 2]}, {"conjugate": True, "beta_sd": 1}],
)
def test_bad_priors(fields):
    with pytest.raises(ValueError, match=list(fields)[-1]):
        models.BlockRatePriors(**fields)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "duality"}, "is biased"),
        (
            {"frame": FRAME.assign(use=FRAME["use"].round()), "priors": "paper", "method": "exact"},
            "multiple of 1",
        ),
        (
            {
                "frame": FRAME.assign(year=FRAME.index % 12),
                "tariffs": {k: Tariff(100 + k**2) for k in range(12)},
                "tariff": "year",
                "formula": "use ~ year",
            },
            "as a trend may",
        ),
        ({"tariffs": TOWN.tariffs["T1"], "tariff": None}, "vary too little"),
        ({"tariffs": dict.fromkeys(TOWN.tariffs, TOWN.tariffs["T1"])}, "vary too little"),
        (
            {
                "tariffs": {f"T{k}": Tariff(50 * k) for k in range(1, 7)},
                "formula": "use ~ tariff",
            },
            "vary too little",
        ),
        ({"frame": FRAME.assign(use=FRAME["use"] ** 2 / 50), "demand": "linear"}, "zero or less"),
    ],
)
def test_warnings_point_at_the_caller(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        call(**options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("fields", "advice"),
    [
        ({"beta_sd": 1}, "give an outside estimate"),
        ({"price_sd": 0.1}, "the prior that you gave.$"),
    ],
)
def test_an_outside_prior_is_advised_only_until_there_is_one(fields, advice):
    with pytest.warns(UserWarning, match=f"vary too little.*{advice}"):
        call(tariffs=TOWN.tariffs["T1"], tariff=None, priors=models.BlockRatePriors(**fields))


def test_good_data_give_no_warning_and_are_left_alone():
    before = FRAME.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model = call()
        linear = data.simulate_block_rate(200, tariffs=TOWN.tariffs, demand="linear", random_seed=0)
        call(linear.data, tariffs=with_tariff(Tariff([0, 200], [10])), demand="linear")
    pd.testing.assert_frame_equal(FRAME, before)
    assert model.coords["term"] == ("Intercept", "members", "floor")


@pytest.mark.parametrize(("step", "read"), [(1, 1), (5, 5), (0.5, 0.5), (0.2, 0.2), (0.01, None)])
def test_a_coarse_meter_step_is_read_from_the_readings(step, read):
    frame = FRAME.assign(use=step * np.ceil(FRAME["use"] / step))
    assert find_plan(call(frame)).problem.options.rounding == read


def test_dates_counts_and_year_months_give_the_same_periods():
    months = FRAME.index.to_numpy() % 14 + (FRAME.index % 14 > 8)
    days = pd.to_datetime(
        {
            "year": 2020 + months // 12,
            "month": 1 + months % 12,
            "day": 1 + FRAME.index.to_numpy() % 27,
        }
    )
    forms = months, days, days.dt.date, days.dt.to_period("M"), 100 * days.dt.year + days.dt.month
    first, *rest = (find_plan(call(FRAME.assign(t=t), time="t")).problem.history for t in forms)
    for other in rest:
        np.testing.assert_array_equal(other.times, first.times)
        np.testing.assert_allclose(other.positions, first.positions)


def test_the_papers_priors_and_sampler_each_give_the_papers_model():
    for options in ({"priors": "paper"}, {"sampler": "paper"}):
        with pytest.warns(UserWarning, match="is biased"):
            found = find_plan(call(**options)).problem.options
        assert (found.method, found.tastes, found.tariff_effects) == ("duality", "normal", False)


def test_tariffs_are_matched_by_label():
    numbered = FRAME.assign(tariff=FRAME["tariff"].str[1:].astype(float).astype("category"))
    shuffled = numbered.convert_dtypes().sample(frac=1, random_state=0)
    tariffs = {f"00{k}": TOWN.tariffs[f"T{k}"] for k in range(6, 0, -1)} | {"spare": Tariff(0)}
    ours, plain = find_plan(call(shuffled, tariffs=tariffs)).problem, find_plan(call()).problem
    np.testing.assert_array_equal(
        ours.homes.budget(False), plain.homes.budget(False)[shuffled.index]
    )


@pytest.mark.parametrize("names", [("old", "new"), ("2019", "2020")])
def test_the_names_of_equally_common_tariffs_do_not_change_the_model(names):
    tariffs = dict(zip(names, (Tariff(3), Tariff(4)), strict=True))
    table = history(tariffs, lambda b: np.take(names, (b.month > 5) * (b.account % 2)), accounts=20)
    named = {"tariff": "key", "account": "account", "time": "month", "income": None}
    assert not np.ptp(
        find_plan(call(table, "use ~ 1", tariffs=tariffs, **named)).problem.history.tariffs
    )


def test_repeated_row_labels_become_positions():
    with pytest.warns(UserWarning, match="labelled by row number"):
        assert build(TOWN, pd.concat([FRAME, FRAME])).coords["household"] == tuple(range(400))
